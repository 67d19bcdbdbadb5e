"""Choosing the method that the data allow, and fitting an equation by it."""

from typing import Any, NamedTuple

import numpy as np

from fastkm.analysis.equations import dynkin, symptoms
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Fit
from fastkm.analysis.equations.equation import Equation
from fastkm.analysis.equations.findings import (
    Findings,
    Method,
    Symptoms,
    Treatment,
    doubts,
    remarks,
)
from fastkm.analysis.equations.generator import exact_step
from fastkm.analysis.equations.profiles import profiles_of
from fastkm.analysis.equations.sums import FEWEST_PAIRS, Resolution, SumsAt, summed
from fastkm.analysis.equations.terms import Basis, Libraries, Library
from fastkm.base.errors import InputError, warn

_RESOLUTIONS = {
    1: Resolution(bins=256, order=6),
    2: Resolution(bins=128, order=4),
    3: Resolution(bins=32, order=4),
}
"""By the number of variables."""
_LAGS_AGAINST_NOISE = 12
"""At most this many are summed, evenly spread up to the reach of the integral."""

# A pace is the drift's rate of relaxation times the step.
_FINE_PACE = 0.15
"""Above it, the step of one variable is solved for exactly."""
_FASTEST_FOR_A_RULE = 0.5
"""The pace up to which a rule of integration is trusted."""
_FASTEST_FOR_EXACT_STEP = 2.0
_MOST_FORGETTING = 0.85
"""About what that pace undoes of a displacement, 1 - exp(-2), but measured without a fit."""
_MOST_LEFT_OUT = 0.5
"""Bins that are too fast are left out only if they hold less than this share of the pairs."""


class _Candidates(NamedTuple):
    """The terms that the drift and the diffusion may have: a highest degree, or functions."""

    drift: int | Basis
    diffusion: int | Basis

    def on(self, bins: Bins) -> Libraries:
        return Libraries(
            Library(self.drift, bins.points, bins.counts, "drift"),
            Library(self.diffusion, bins.points, bins.counts, "diffusion"),
        )


_DEGREES_OF_ONE = _Candidates(drift=5, diffusion=4)
_DEGREES_OF_SEVERAL = _Candidates(drift=3, diffusion=2)


class _Outcome(NamedTuple):
    """A fit, the bins that it rests on, and how it was made."""

    fit: Fit
    bins: Bins
    treatment: Treatment


def _symptoms(bins: Bins) -> Symptoms:
    two_lags = 2 in bins.lags
    return Symptoms(
        memory=symptoms.memory(bins) if two_lags else np.zeros(bins.width),
        kurtosis=symptoms.heavy_tails(bins),
        memory_tested=two_lags,
        noise_testable=len(bins.lags) >= symptoms.LAGS_FOR_NOISE,
    )


def _pace(bins: Bins, fit: Fit) -> float:
    return float(bins.pooled(symptoms.paces(bins, fit)))


def _fit_clean(bins: Bins, candidates: _Candidates) -> _Outcome:
    """Of a diffusion that is measured without noise."""
    method = Method.SIMPSON if 2 in bins.lags else Method.TRAPEZOID
    rule = dynkin.SIMPSON if method is Method.SIMPSON else dynkin.TRAPEZOID
    fit = dynkin.dynkin(bins, candidates.on(bins), rule)
    if bins.width == 1 and max(_pace(bins, fit), symptoms.forgetting(bins)) > _FINE_PACE:
        return _Outcome(exact_step(bins, fit), bins, Treatment(Method.EXACT_STEP))

    too_fast = symptoms.paces(bins, fit) > _FASTEST_FOR_A_RULE
    share = float(bins.pooled(too_fast))
    if not 0 < share < _MOST_LEFT_OUT:
        return _Outcome(fit, bins, Treatment(method))
    slow = bins.only(~too_fast)
    fit = dynkin.dynkin(slow, candidates.on(slow), rule)
    return _Outcome(fit, slow, Treatment(method, too_fast=share))


def _fit_noisy(sums_at: SumsAt, noise: symptoms.WhiteNoise, candidates: _Candidates) -> _Outcome:
    """From a second pass, at longer lags."""
    wanted = np.linspace(1, noise.reach, _LAGS_AGAINST_NOISE).round().astype(int)
    bins = sums_at(np.unique(wanted).tolist())
    # Ready coefficients have lags of their own, of which an integral needs at least two.
    reach = max(noise.reach, bins.lags[1])
    lags = [lag for lag in bins.lags if lag <= reach]
    fit = dynkin.dynkin(bins, candidates.on(bins), dynkin.trapezoid(lags), noise.variances)
    treatment = Treatment(Method.WITHOUT_NOISE, noise=noise.variances, last_lag=lags[-1])
    return _Outcome(fit, bins, treatment)


def _fit(bins: Bins, sums_at: SumsAt, seen: Symptoms, candidates: _Candidates) -> _Outcome:
    """By the method that the symptoms allow."""
    if not seen.kurtosis:
        if not seen.memory.any():
            return _fit_clean(bins, candidates)
        if seen.noise_testable and (noise := symptoms.white_noise(bins, seen.memory)):
            return _fit_noisy(sums_at, noise, candidates)
    fit = dynkin.dynkin(bins, candidates.on(bins), dynkin.TRAPEZOID, robust=True)
    return _Outcome(fit, bins, Treatment(Method.SINGLE_STEPS))


def _too_coarse(outcome: _Outcome, pace: float) -> bool:
    if outcome.treatment.method is not Method.EXACT_STEP:
        return pace > _FASTEST_FOR_A_RULE
    return pace > _FASTEST_FOR_EXACT_STEP or symptoms.forgetting(outcome.bins) > _MOST_FORGETTING


def find_equation(
    source: Any,
    *,
    variables: Any = None,
    dt: float | None = None,
    drift: int | Basis | None = None,
    diffusion: int | Basis | None = None,
    **engine: Any,
) -> tuple[Equation, Findings]:
    """What `discover` finds, for a caller that shows the notes itself and so wants no warning."""
    sums_at = summed(source, variables, dt, _RESOLUTIONS, **engine)
    all_bins = sums_at(range(1, symptoms.LAGS_FOR_NOISE + 1))
    pairs = all_bins.counts.sum()
    if pairs < FEWEST_PAIRS:
        raise InputError(f"This needs {FEWEST_PAIRS} complete pairs, not {pairs:.0f}.")
    default = _DEGREES_OF_ONE if all_bins.width == 1 else _DEGREES_OF_SEVERAL
    candidates = _Candidates(
        drift=default.drift if drift is None else drift,
        diffusion=default.diffusion if diffusion is None else diffusion,
    )

    seen = _symptoms(all_bins)
    outcome = _fit(all_bins, sums_at, seen, candidates)
    fit, bins, treatment = outcome
    pace = _pace(bins, fit)
    findings = Findings(
        symptoms=seen,
        treatment=treatment,
        too_coarse=_too_coarse(outcome, pace),
        misfit=fit.misfit,
        has_drift=any(h.kept for h in fit.drift),
        has_rivals=any(each.close for each in (*fit.drift, *fit.diffusion.values())),
    )

    failed = doubts(findings)
    symmetric = fit.diffusion | {(j, i): d for (i, j), d in fit.diffusion.items()}
    equation = Equation(
        drift_terms=[h.by_term(h.sizes) for h in fit.drift],
        diffusion_terms={pair: d.by_term(d.sizes) for pair, d in symmetric.items()},
        drift_errors=[h.by_term(h.errors) for h in fit.drift],
        diffusion_errors={pair: d.by_term(d.errors) for pair, d in symmetric.items()},
        noise=np.sqrt(treatment.noise) if treatment.noise else np.zeros(bins.width),
        trusted=not failed,
        notes=(*failed, *remarks(findings)),
        labels=all_bins.km.labels,
        ranges=np.column_stack([all_bins.points.min(axis=0), all_bins.points.max(axis=0)]),
        profiles=profiles_of(bins, fit),
        rate=pace / bins.dt,
        basis={**fit.drift[0].library.basis, **fit.diffusion[0, 0].library.basis},
    )
    return equation, findings


def discover(
    source: Any,
    *,
    variables: Any = None,
    dt: float | None = None,
    drift: int | Basis | None = None,
    diffusion: int | Basis | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: Any = None,
) -> Equation:
    """The sparse equation dx = h dt + sqrt(2 D) dW that binned sums support, in 1 to 3 variables.

    It corrects for the sampling step, and finds and removes white measurement noise. Where the
    data are beyond it, it warns, and the result is not `trusted`. docs/equations.md has the method.

    Parameters
    ----------
    source : data or Coefficients
        Whatever `estimate` takes, or its result. That is best with fine bins, `lags=[1, 2, 3, 4,
        5]` and `order=6`.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    drift : int or dict, optional
        The highest degree of its terms, by default 5 for one variable and 3 for more. Or names
        and functions of arrays, such as `{"sin x": np.sin}`; for several variables they are given
        x, with `x[0]` the first.
    diffusion : int or dict, optional
        The same, by default 4 or 2.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    client : distributed.Client, optional
        A cluster to spread a run, an ensemble or a dask array over.

    Returns
    -------
    Equation
    """
    equation, findings = find_equation(
        source,
        variables=variables,
        dt=dt,
        drift=drift,
        diffusion=diffusion,
        threads=threads,
        progress=progress,
        client=client,
    )
    if not equation.trusted:
        warn(f"This equation is not to be trusted. {' '.join(doubts(findings))}")
    return equation
