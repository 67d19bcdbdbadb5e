"""Equation discovery: the choice of a method that the data allow, and the fit by it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastkm.analysis.equations import binned, symptoms
from fastkm.analysis.equations.assembly import equation_of
from fastkm.analysis.equations.binned import BinnedSides
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Fit, Sides, dynkin
from fastkm.analysis.equations.equation import Equation
from fastkm.analysis.equations.findings import FitFindings, Method, Outcome, Symptoms, Treatment
from fastkm.analysis.equations.forward import checked_forwards
from fastkm.analysis.equations.generator import exact_step
from fastkm.analysis.equations.pathwise import PathSides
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
"""The bins and the order of moments, by the number of variables."""
_LAGS_AGAINST_NOISE = 12
"""The most lags that are summed to remove noise, evenly spread up to the integral's last lag."""

# A pace is the drift's rate of relaxation times the step.
_FINE_PACE = 0.15
"""The pace above which the transition probabilities of one variable are solved for exactly."""
_FASTEST_FOR_A_RULE = 0.5
"""The pace up to which a rule of integration is trusted."""
_FASTEST_FOR_EXACT_STEP = 2.0
_MOST_FORGETTING = 0.85
"""The share of a displacement lost at that pace, about 1 - exp(-2), measured without a fit."""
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
    """A function that repeats the fit with a lower penalty, which admits weak terms."""


def _by_dynkin(sides: Sides, libraries: Libraries, treatment: Treatment) -> _Solved:
    fit = partial(dynkin, sides, libraries)
    return _Solved(fit(), sides.bins, treatment, partial(fit, lenient=True))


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
            return _by_dynkin(BinnedSides(bins, binned.TRAPEZOID), libraries, treatment)
        treatment = Treatment(Method.SIMPSON, too_fast=too_fast)
        if self.source and bins.width > 1:
            sides = PathSides(self.source, self.executor, bins, libraries)
            if sides.counts.sum() > _LEAST_UNBROKEN * bins.counts.sum():
                return _by_dynkin(sides, libraries, treatment)
        return _by_dynkin(BinnedSides(bins, binned.SIMPSON), libraries, treatment)

    def _clean(self, bins: Bins) -> _Solved:
        """Fit a diffusion that is measured without noise."""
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
        """Fit data with white measurement noise, from a second pass at longer lags."""
        wanted = np.linspace(1, noise.last_lag, _LAGS_AGAINST_NOISE).round().astype(int)
        bins = self.sums_at(np.unique(wanted).tolist())
        # Ready coefficients have lags of their own, of which an integral needs at least two.
        last_lag = max(noise.last_lag, bins.lags[1])
        lags = [lag for lag in bins.lags if lag <= last_lag]
        sides = BinnedSides(bins, binned.trapezoid(lags), noise.variances)
        treatment = Treatment(Method.WITHOUT_NOISE, noise=noise.variances, last_lag=lags[-1])
        return _by_dynkin(sides, self.candidates.on(bins), treatment)

    def solved(self, bins: Bins, seen: Symptoms) -> _Solved:
        """Fit by the method that the symptoms allow."""
        if not seen.kurtosis:
            if not seen.memory.any():
                return self._clean(bins)
            if seen.noise_testable and (noise := symptoms.white_noise(bins, seen.memory)):
                return self._noisy(noise)
        sides = BinnedSides(bins, binned.TRAPEZOID, robust=True)
        return _by_dynkin(sides, self.candidates.on(bins), Treatment(Method.SINGLE_STEPS))

    def checked(self, solved: _Solved) -> tuple[Fit, Outcome]:
        """Simulate the fit. If that check fails, admit weak terms, and keep them if it passes."""
        fit, bins, treatment, leniently = solved

        def run(candidate: Fit) -> Outcome:
            return checked_forwards(
                candidate, bins, treatment.noise, self.source, self.executor.threads
            )

        outcome = run(fit)
        if outcome.passed or treatment.method is Method.SINGLE_STEPS:
            return fit, outcome
        fuller = leniently()
        if _terms_of(fuller) != _terms_of(fit) and (second := run(fuller)).passed:
            return fuller, second
        return fit, outcome


def _terms_of(fit: Fit) -> list[list[int]]:
    return [function.kept for function in (*fit.drift, *fit.diffusion.values())]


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
    """Do as `discover` does, but without its warning, for a caller that shows the notes itself."""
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
    findings = FitFindings(
        symptoms=seen,
        treatment=solved.treatment,
        too_coarse=_too_coarse(solved, pace),
        misfit=fit.misfit,
        has_drift=any(h.kept for h in fit.drift),
        vagueness=fit.vagueness,
        margin=min(function.margin for function in (*fit.drift, *fit.diffusion.values())),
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
    """Find a sparse equation dx = h dt + sqrt(2 D) dW for data of one to three variables.

    Terms are chosen by sparse regression, as in SINDy. The fit corrects for the sampling step, and
    finds and removes white measurement noise. The equation is then simulated and compared with the
    data. If the two differ, or the method does not suit the data, there is a warning and the result
    is not `trusted`. docs/equations.md has the method.

    Parameters
    ----------
    source : data or Coefficients
        Whatever `estimate` takes, or its result. Coefficients serve best with fine bins, `lags=[1,
        2, 3, 4, 5]` and `order=6`.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    drift : int or dict, optional
        The highest degree of its terms, by default 5 for one variable and 3 for more. Or names
        and functions of arrays, such as `{"sin x": np.sin}`; for several variables they are given
        x, with `x[0]` the first.
    diffusion : int or dict, optional
        The terms of the diffusion, given like `drift`. By default, degree 4 or 2.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    client : distributed.Client, optional
        A cluster to spread a run, an ensemble or a dask array over.
    period : float, or list of float or None, optional
        The period of all variables, or of each. The terms of a periodic variable are sines and
        cosines. By default, that of a circular axis or of the series.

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
