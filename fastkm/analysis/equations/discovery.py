"""Choosing the method that the data allow, and fitting an equation by it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastkm.analysis.equations import binned, symptoms
from fastkm.analysis.equations.assembly import equation_of
from fastkm.analysis.equations.binned import BinnedStretch
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Fit, Stretch, dynkin
from fastkm.analysis.equations.equation import Equation
from fastkm.analysis.equations.findings import Findings, Method, Outcome, Symptoms, Treatment
from fastkm.analysis.equations.forward import checked_forwards
from fastkm.analysis.equations.generator import exact_step
from fastkm.analysis.equations.pathwise import PathStretch
from fastkm.analysis.equations.sums import (
    FEWEST_PAIRS,
    Resolution,
    SumsAt,
    check_periods,
    summed,
    with_periods,
)
from fastkm.analysis.equations.terms import Basis, Libraries
from fastkm.base.diagnostics import Severity, warn
from fastkm.base.errors import InputError
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source
from fastkm.moments.coefficients import Coefficients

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
_LEAST_UNBROKEN = 0.5
"""The share of the pairs that must begin five rows without a gap, for terms to be taken at rows."""


class _Candidates(NamedTuple):
    """The terms that the drift and the diffusion may have: a highest degree, or functions."""

    drift: int | Basis
    diffusion: int | Basis

    def on(self, bins: Bins) -> Libraries:
        return Libraries(
            bins.library(self.drift, "drift"), bins.library(self.diffusion, "diffusion")
        )


_DEGREES_OF_ONE = _Candidates(drift=5, diffusion=4)
_DEGREES_OF_SEVERAL = _Candidates(drift=3, diffusion=2)


class _Solved(NamedTuple):
    """A fit, the bins that it rests on, and how it was made."""

    fit: Fit
    bins: Bins
    treatment: Treatment
    leniently: Callable[[], Fit]
    """Gives the same with every term that the data hint at."""


def _by_dynkin(stretch: Stretch, libraries: Libraries, treatment: Treatment) -> _Solved:
    fit = partial(dynkin, stretch, libraries)
    return _Solved(fit(), stretch.bins, treatment, partial(fit, lenient=True))


def _symptoms(bins: Bins) -> Symptoms:
    two_lags = 2 in bins.lags
    return Symptoms(
        memory=symptoms.memory(bins) if two_lags else np.zeros(bins.width),
        kurtosis=symptoms.heavy_tails(bins),
        memory_tested=two_lags,
        noise_testable=len(bins.lags) >= symptoms.LAGS_FOR_NOISE,
    )


def _pace(bins: Bins, fit: Fit) -> float:
    return float(bins.pooled(symptoms.paces(bins, fit.drift)))


class _Search(NamedTuple):
    """The ways to fit some data. Ready coefficients have no `source`."""

    source: Source | None
    executor: Executor
    sums_at: SumsAt
    candidates: _Candidates

    def _by_a_rule(self, bins: Bins, too_fast: float = 0.0) -> _Solved:
        libraries = self.candidates.on(bins)
        if 2 not in bins.lags:
            treatment = Treatment(Method.TRAPEZOID, too_fast=too_fast)
            return _by_dynkin(BinnedStretch(bins, binned.TRAPEZOID), libraries, treatment)
        treatment = Treatment(Method.SIMPSON, too_fast=too_fast)
        if self.source and bins.width > 1:
            stretch = PathStretch(self.source, self.executor, bins, libraries)
            if stretch.counts.sum() > _LEAST_UNBROKEN * bins.counts.sum():
                return _by_dynkin(stretch, libraries, treatment)
        return _by_dynkin(BinnedStretch(bins, binned.SIMPSON), libraries, treatment)

    def _clean(self, bins: Bins) -> _Solved:
        """Of a diffusion that is measured without noise."""
        solved = self._by_a_rule(bins)
        pace = max(_pace(bins, solved.fit), symptoms.forgetting(bins))
        if bins.width == 1 and pace > _FINE_PACE:
            fit = partial(exact_step, bins, solved.fit, pace)
            return _Solved(fit(), bins, Treatment(Method.EXACT_STEP), partial(fit, lenient=True))
        too_fast = symptoms.paces(bins, solved.fit.drift) > _FASTEST_FOR_A_RULE
        share = float(bins.pooled(too_fast))
        return (
            self._by_a_rule(bins.only(~too_fast), share) if 0 < share < _MOST_LEFT_OUT else solved
        )

    def _noisy(self, noise: symptoms.WhiteNoise) -> _Solved:
        """From a second pass, at longer lags."""
        wanted = np.linspace(1, noise.reach, _LAGS_AGAINST_NOISE).round().astype(int)
        bins = self.sums_at(np.unique(wanted).tolist())
        # Ready coefficients have lags of their own, of which an integral needs at least two.
        reach = max(noise.reach, bins.lags[1])
        lags = [lag for lag in bins.lags if lag <= reach]
        stretch = BinnedStretch(bins, binned.trapezoid(lags), noise.variances)
        treatment = Treatment(Method.WITHOUT_NOISE, noise=noise.variances, last_lag=lags[-1])
        return _by_dynkin(stretch, self.candidates.on(bins), treatment)

    def solved(self, bins: Bins, seen: Symptoms) -> _Solved:
        """By the method that the symptoms allow."""
        if not seen.kurtosis:
            if not seen.memory.any():
                return self._clean(bins)
            if seen.noise_testable and (noise := symptoms.white_noise(bins, seen.memory)):
                return self._noisy(noise)
        stretch = BinnedStretch(bins, binned.TRAPEZOID, robust=True)
        return _by_dynkin(stretch, self.candidates.on(bins), Treatment(Method.SINGLE_STEPS))

    def checked(self, solved: _Solved) -> tuple[Fit, Outcome]:
        """If its run fails, weak terms are let in, and stay if the run then passes."""
        fit, bins, treatment, leniently = solved

        def run(own: Fit) -> Outcome:
            return checked_forwards(own, bins, treatment.noise, self.source, self.executor.threads)

        outcome = run(fit)
        if outcome.passed or treatment.method is Method.SINGLE_STEPS:
            return fit, outcome
        fuller = leniently()
        if _terms_of(fuller) != _terms_of(fit) and (second := run(fuller)).passed:
            return fuller, second
        return fit, outcome


def _terms_of(fit: Fit) -> list[list[int]]:
    return [own.kept for own in (*fit.drift, *fit.diffusion.values())]


def _too_coarse(solved: _Solved, pace: float) -> bool:
    if solved.treatment.method is not Method.EXACT_STEP:
        return pace > _FASTEST_FOR_A_RULE
    return pace > _FASTEST_FOR_EXACT_STEP or symptoms.forgetting(solved.bins) > _MOST_FORGETTING


def find_equation(
    data: Any,
    *,
    variables: Any = None,
    dt: float | None = None,
    drift: int | Basis | None = None,
    diffusion: int | Basis | None = None,
    period: Any = None,
    **engine: Any,
) -> Equation:
    """What `discover` finds, for a caller that shows the notes itself and so wants no warning."""
    if isinstance(data, Coefficients):
        source = None
        sums_at = summed(data, variables, dt, _RESOLUTIONS)
    else:
        source = with_periods(as_source(data, variables, dt), period)
        sums_at = summed(source, None, None, _RESOLUTIONS, **engine)
    all_bins = sums_at(range(1, symptoms.LAGS_FOR_NOISE + 1))
    check_periods(all_bins.km, period)
    pairs = all_bins.counts.sum()
    if pairs < FEWEST_PAIRS:
        raise InputError(f"This needs {FEWEST_PAIRS} complete pairs, not {pairs:.0f}.")
    default = _DEGREES_OF_ONE if all_bins.width == 1 else _DEGREES_OF_SEVERAL
    candidates = _Candidates(
        drift=default.drift if drift is None else drift,
        diffusion=default.diffusion if diffusion is None else diffusion,
    )

    search = _Search(source, Executor(**engine), sums_at, candidates)
    seen = _symptoms(all_bins)
    solved = search.solved(all_bins, seen)
    fit, forward = search.checked(solved)
    pace = _pace(solved.bins, fit)
    findings = Findings(
        symptoms=seen,
        treatment=solved.treatment,
        too_coarse=_too_coarse(solved, pace),
        misfit=fit.misfit,
        has_drift=any(h.kept for h in fit.drift),
        vagueness=fit.vagueness,
        lead=min(own.lead for own in (*fit.drift, *fit.diffusion.values())),
        forward=forward,
        needed_terms=fit is not solved.fit,
        names=all_bins.km.names,
    )
    return equation_of(fit, solved.bins, all_bins, findings, rate=pace / all_bins.dt)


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
    period: Any = None,
) -> Equation:
    """The sparse equation dx = h dt + sqrt(2 D) dW that binned sums support, in 1 to 3 variables.

    It corrects for the sampling step, and finds and removes white measurement noise. Then it
    runs the equation beside the data. Where the two differ, or the data are beyond it, it warns,
    and the result is not `trusted`. docs/equations.md has the method.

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
    period : float, or list of float or None, optional
        Of all variables, or of each. The terms of a periodic one are sines and cosines. By default,
        that of a circular axis or of the series.

    Returns
    -------
    Equation
    """
    equation = find_equation(
        source,
        variables=variables,
        dt=dt,
        drift=drift,
        diffusion=diffusion,
        threads=threads,
        progress=progress,
        client=client,
        period=period,
    )
    if not equation.trusted:
        warn(
            "untrusted-equation",
            f"This equation is not to be trusted. {' '.join(equation.doubts)}",
            Severity.MAJOR,
        )
    return equation
