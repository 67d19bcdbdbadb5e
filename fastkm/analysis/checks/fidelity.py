"""Does a fitted chain behave like the data that it was fitted to?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.analysis.checks.measured import axes_of, correlation, source_for
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, cell_numbers, wrap_change
from fastkm.data.series import Series, positions
from fastkm.engine.sources import joined
from fastkm.models.chain.fit import pair_codes
from fastkm.models.chain.model import MarkovChain
from fastkm.models.run import Run
from fastkm.stats.summary import summarize

_DAY = 86400


@dataclass(frozen=True, eq=False)
class Comparison:
    """One quantity over `x`, for the `data` and for the `chain`.

    Attributes
    ----------
    x, data, chain : ndarray
    distance : float
        Total variation for probabilities; otherwise the largest absolute difference.
    """

    x: Array
    data: Array
    chain: Array
    distance: float


def _compared(x: Array, data: Array, chain: Array, period: float = 0) -> Comparison:
    gaps = np.abs(wrap_change(data - chain, period))
    return Comparison(x, data, chain, float(np.nanmax(gaps)) if np.isfinite(gaps).any() else np.nan)


def _one(chain: MarkovChain, variable: int | str) -> tuple[int, Axis]:
    column = positions([variable], chain.names)[0]
    return column, axes_of(chain)[column]


def _components(values: Array, axis: Axis) -> list[Array]:
    """A variable as itself, or as a unit vector if it is circular."""
    if not axis.circular:
        return [values]
    return [wave(2 * np.pi / axis.period * values) for wave in (np.cos, np.sin)]


def compare_density(chain: MarkovChain, data: Any, variables: Any = None) -> Comparison:
    """The probability of each cell: a marginal for one variable, else the joint. `x` holds the
    cell centres, with a last axis of K for several variables.

    Parameters
    ----------
    chain : MarkovChain
        From `fit`.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    variables : int, str or list of them, optional
        Positions or names. By default, all.

    Returns
    -------
    Comparison
    """
    columns = positions(variables, chain.names)
    axes = tuple(axes_of(chain)[column] for column in columns)
    centres = np.stack(np.meshgrid(*(axis.centres for axis in axes), indexing="ij"), axis=-1)
    shape, laws = centres.shape[:-1], []
    measured = joined(source_for(chain, data), 0)
    for values, weights in ((measured, None), (chain.values, chain.stationary)):
        cells = cell_numbers(axes, values[:, columns]) + 1
        law = np.bincount(cells, weights, centres[..., 0].size + 1)[1:]
        laws.append((law / max(law.sum(), 1e-300)).reshape(shape))
    distance = float(np.abs(laws[0] - laws[1]).sum() / 2)
    return Comparison(centres if columns[1:] else centres[:, 0], laws[0], laws[1], distance)


def compare_autocorrelation(
    chain: MarkovChain, data: Any, variable: int | str, *, lags: int = 144
) -> Comparison:
    """At lags 0 to `lags`; exact for the chain. A circular variable counts as a unit vector.

    Parameters
    ----------
    chain : MarkovChain
        From `fit`.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    variable : int or str
        Its position or name.
    lags : int
        The longest, in steps.

    Returns
    -------
    Comparison
    """
    (column, axis), most = _one(chain, variable), checks.whole(lags, "lags", 1, 10**6)
    measured, values = joined(source_for(chain, data), most)[:, column], chain.values[:, column]
    if axis.circular:
        values = np.exp(2j * np.pi / axis.period * values)
    later = centred = values - chain.stationary @ values
    matrix, covariance = chain.matrix, np.empty(most + 1)
    for lag in range(most + 1):
        covariance[lag], later = np.vdot(chain.stationary * centred, later).real, matrix @ later
    with np.errstate(invalid="ignore"):
        modelled = covariance / covariance[0]
    return _compared(np.arange(most + 1), correlation(_components(measured, axis), most), modelled)


@dataclass(frozen=True, eq=False)
class Persistence:
    """Spells during which a variable stays at or above `threshold`, or below it, in steps.

    Attributes
    ----------
    threshold, mean_data, mean_chain : float
    survival : Comparison
        The share of spells that last at least `x` steps.
    """

    threshold: float
    mean_data: float
    mean_chain: float
    survival: Comparison


def _spells(data: Any, spells: stats.Spells, threshold: float) -> stats.SpellCounts:
    found = summarize(data, {"": spells})[""]
    if not found.counts.size:
        raise InputError(f"No spell beyond {threshold:g} is seen from its start to its end.")
    return found


def compare_persistence(
    run: Run,
    data: Any,
    variable: int | str,
    *,
    threshold: float | None = None,
    longest: int = 500,
    lulls: bool = False,
) -> Persistence:
    """Spell lengths in a run and in the data; by default above the cell edge nearest the median.

    Parameters
    ----------
    run : Run
        Of a fitted `MarkovChain`.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    variable : int or str
        Its position or name.
    threshold : float, optional
        In the variable's unit.
    longest : int
        The last length of the survival curves, in steps.
    lulls : bool
        Whether to take the spells below the threshold, and not those at or above it.

    Returns
    -------
    Persistence
    """
    (column, axis), longest = _one(run.chain, variable), checks.whole(longest, "longest", 1, 10**7)
    measured = axis.wrap(joined(source_for(run.chain, data), 1)[:, column])
    if threshold is None:
        threshold = axis.edges[np.argmin(np.abs(axis.edges - np.nanmedian(measured)))]
    threshold = checks.finite(threshold, "threshold")
    side = {"below": threshold} if lulls else {"above": np.nextafter(threshold, -np.inf)}
    of_data = _spells(measured, stats.Spells(0, **side), threshold)
    of_run = _spells(run, stats.Spells(column, **side), threshold)
    lengths = np.arange(1, longest + 1)
    survival = _compared(lengths, of_data.survival(longest), of_run.survival(longest))
    return Persistence(threshold, of_data.mean, of_run.mean, survival)


def compare_daily_cycle(run: Run, data: Any, variable: int | str) -> Comparison:
    """The mean by hour of the day. The chain has no clock, so its cycle is flat.

    Parameters
    ----------
    run : Run
        Of a fitted `MarkovChain`.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    variable : int or str
        Its position or name.

    Returns
    -------
    Comparison
    """
    (column, axis), source = _one(run.chain, variable), source_for(run.chain, data)
    start, dt = source.begin(0), source.labels.dt
    if start is None or source.members > 1 or dt > _DAY / 4 or source.size * dt < _DAY:
        raise InputError("A daily cycle needs time stamps, at least four a day, over a whole day.")

    def by_hour(data: Any, width: int) -> Array:
        found = summarize(data, {str(k): stats.Profile(k, "day") for k in range(width)})
        means = [each.means for each in found.values()]
        return (
            axis.wrap(np.arctan2(*means[::-1]) * axis.period / (2 * np.pi))
            if means[1:]
            else means[0]
        )

    parts = _components(joined(source, 0)[:, column], axis)
    measured = by_hour(Series(np.column_stack(parts), start=start, dt=dt), len(parts))
    values = np.column_stack(_components(run.chain.values[:, column], axis))
    like = MarkovChain(run.chain.matrix, values, dt=dt, time_unit="s")
    draws: dict[str, Any] = {"seed": run.seed, "stream": run.stream, "start": run.start}
    simulated = by_hour(Run(like, run.steps, begin=start, **draws), len(parts))
    return _compared(np.arange(24) + 0.5, measured, simulated, axis.period)


@dataclass(frozen=True)
class Coverage:
    """The share of held-out rows, and of held-out steps, that the rest of the data had seen.

    Attributes
    ----------
    states, transitions : float
    """

    states: float
    transitions: float


def held_out_coverage(chain: MarkovChain, data: Any, *, folds: int = 5) -> Coverage:
    """On the chain's cells, holding out each of `folds` contiguous stretches in turn.

    Parameters
    ----------
    chain : MarkovChain
        From `fit`.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    folds : int
        The number of stretches that are held out in turn.

    Returns
    -------
    Coverage
    """
    count = checks.whole(folds, "folds", 2, 1000)
    cells = cell_numbers(axes_of(chain), joined(source_for(chain, data), 1))

    def seen_elsewhere(codes: Array) -> float:
        codes = codes[codes >= 0]
        ends = -(-np.arange(1, count) * codes.size // count)
        each = [np.unique(fold, return_counts=True) for fold in np.split(codes, ends)]
        found, rows = map(np.concatenate, zip(*each, strict=True))
        _, which, folds = np.unique(found, return_inverse=True, return_counts=True)
        return float(rows[folds[which] > 1].sum() / max(codes.size, 1))

    return Coverage(seen_elsewhere(cells), seen_elsewhere(pair_codes(cells, cells.max() + 1, 1)))


@dataclass(frozen=True, eq=False)
class Stationarity:
    """How steady a run's means are.

    Attributes
    ----------
    means : ndarray
        Each window's mean, windows x K.
    expected : ndarray
        The mean under the stationary law.
    score : float
        The largest t statistic, over the variables, of a trend or of an offset from `expected`.
    stationary : bool
        Whether that is within chance at the 0.1 % level.
    """

    means: Array
    expected: Array
    score: float
    stationary: bool


def stationarity(run: Run, *, windows: int = 20) -> Stationarity:
    """Whether a run's window means hold steady at the stationary mean. Uses constant memory.

    Parameters
    ----------
    run : Run
        Of a fitted `MarkovChain`.
    windows : int
        Into how many the run is cut.

    Returns
    -------
    Stationarity
    """
    from scipy.special import stdtrit

    count, chain = checks.whole(windows, "windows", 4, run.steps), run.chain
    windows_of = {str(k): stats.Windows(k, run.steps // count) for k in range(len(chain.names))}
    means = np.column_stack([each.means[:count] for each in summarize(run, windows_of).values()])
    expected = chain.stationary @ chain.values
    time = np.arange(count) - (count - 1) / 2
    slope = time @ means / (time @ time)
    scatter = np.sqrt(
        ((means - means.mean(axis=0) - np.outer(time, slope)) ** 2).sum(axis=0) / (count - 2)
    )
    shift = np.maximum(
        abs(slope) * np.sqrt(time @ time), abs(means.mean(axis=0) - expected) * count**0.5
    )
    floor = 1e-9 * np.abs(chain.values).max(axis=0) + 1e-300
    score = float((shift / np.maximum(scatter, floor)).max())
    bound = stdtrit(count - 2, 1 - 0.001 / (4 * len(expected)))
    return Stationarity(means, expected, score, bool(score < bound))
