"""A test of whether a run is stationary, from its means over windows of time."""

from dataclasses import dataclass, replace

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.engine.sources import as_source
from fastkm.models.model import long_run_means
from fastkm.models.run import Simulation, model_of
from fastkm.stats.summary import summarize

_FEWEST_WINDOWS = 4
"""The minimum, as a line through the means must leave some scatter to judge it by."""
_LEVEL = 0.001
_TESTS_OF_A_VARIABLE = 4
"""The tests that share the level: a trend and an offset, each in two directions."""
_MOST_VARIANCE_INFLATION = 3
"""The allowed variance of the members' means, as a multiple of that for independent windows.

Neighbouring windows are correlated, which inflates it.
"""
_ROUNDING = 1e-9
"""The least scatter assumed, relative to a variable's size, so that a constant is stationary."""


@dataclass(frozen=True, eq=False)
class Stationarity:
    """The outcome of a test of whether a run's means are steady.

    Attributes
    ----------
    means : ndarray
        Each window's mean, windows x K. Of an ensemble, those of the member with the worst score.
    expected : ndarray
        The mean under the stationary distribution. That of a steered chain or an equation is not
        known, so the run's own mean stands in for it, and only a trend can show.
    score : float
        The largest t statistic, over the variables, of a trend or of an offset from `expected`.
    stationary : bool
        Whether the score is insignificant at the 0.1 % level. Where the stationary mean is not
        known, neighbouring windows must also show no significant correlation.
    """

    means: Array
    expected: Array
    score: float
    stationary: bool


def _window_means(run: Simulation, windows: int) -> Array:
    """Compute the mean of each window, as members x windows x K."""
    source = as_source(run, most_variables=limits.COLUMNS)
    width = len(source.labels.names)
    # Any function of a steady run is steady, so a direction's plain mean serves as well.
    plain = replace(source, axes=(None,) * width)
    wanted = {str(k): stats.Windows(k, run.steps // windows) for k in range(width)}
    summaries = summarize(plain, wanted).values()
    return np.stack(
        [summary.means.reshape(run.members, -1)[:, :windows] for summary in summaries], axis=-1
    )


def _wanders(means: Array, level: float) -> bool:
    """Test successive means for a random walk's correlation, by von Neumann's ratio."""
    from scipy.special import ndtri

    count, width = means.shape
    squares = ((means - means.mean(axis=0)) ** 2).sum(axis=0)
    steps = (np.diff(means, axis=0) ** 2).sum(axis=0)
    varies = squares > count * (_ROUNDING * np.abs(means).max(axis=0)) ** 2
    correlation = 1 - steps[varies] / (2 * squares[varies])
    standard_error = np.sqrt((count - 2) / (count**2 - 1))
    return bool((correlation > ndtri(1 - level / width) * standard_error).any())


def stationarity(run: Simulation, *, windows: int = 20) -> Stationarity:
    """Test whether a run's window means stay at the stationary mean, in constant memory.

    Parameters
    ----------
    run : Run
        A run of any model. Each member of an ensemble is tested, and all share the level.
    windows : int
        The number of windows into which the run is cut.

    Returns
    -------
    Stationarity
    """
    if not isinstance(run, Simulation):
        raise InputError(f"stationarity needs a run of a model, not {run!r:.60}.")
    windows = checks.whole(windows, "windows", _FEWEST_WINDOWS, run.steps)
    known = long_run_means(model_of(run))
    by_member = _window_means(run, windows)
    judged = [_judged(means, known, _LEVEL / run.members) for means in by_member]
    worst = max(judged, key=lambda member: (not member.stationary, member.score))
    return replace(worst, stationary=worst.stationary and _agree(by_member))


def _agree(by_member: Array) -> bool:
    """F-test whether the members share one mean, unlike members stuck in separate wells."""
    from scipy.special import fdtri

    members, windows, width = by_member.shape
    if members == 1:
        return True
    between = windows * by_member.mean(axis=1).var(axis=0, ddof=1)
    within = by_member.var(axis=1, ddof=1).mean(axis=0) + (_ROUNDING * np.abs(by_member).max()) ** 2
    critical_value = fdtri(members - 1, members * (windows - 1), 1 - _LEVEL / width)
    return bool((between <= _MOST_VARIANCE_INFLATION * critical_value * within).all())


def _judged(means: Array, known: Array | None, level: float) -> Stationarity:
    from scipy.special import stdtrit

    windows = len(means)
    overall = means.mean(axis=0)
    expected = overall if known is None else known

    time = np.arange(windows) - (windows - 1) / 2
    slope = time @ means / (time @ time)
    freedom = windows - 2
    scatter = np.sqrt(((means - overall - np.outer(time, slope)) ** 2).sum(axis=0) / freedom)
    least_scatter = _ROUNDING * np.abs(means).max(axis=0) + np.finfo(float).tiny
    # Each is scaled so that, over the scatter, it follows Student's t.
    trend = abs(slope) * np.sqrt(time @ time)
    offset = abs(overall - expected) * windows**0.5
    score = float((np.maximum(trend, offset) / np.maximum(scatter, least_scatter)).max())
    bound = stdtrit(freedom, 1 - level / (_TESTS_OF_A_VARIABLE * len(expected)))
    is_steady = score < bound and (known is not None or not _wanders(means, level))
    return Stationarity(means, expected, score, bool(is_steady))
