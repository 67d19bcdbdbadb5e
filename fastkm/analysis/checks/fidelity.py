"""Comparisons of a model with the data that it was fitted to."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.analysis.checks.measured import axes_of, source_like
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, cell_numbers, shape_of, wrap_change
from fastkm.data.variables import positions
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source, joined
from fastkm.models.chain.model import MarkovChain
from fastkm.models.run import Simulation, model_of
from fastkm.stats.summary import result_of

_DAY = 86_400
_HOURS = 24
_FEWEST_IN_A_DAY = 4
_MOST_LAGS = 10**6
_CHUNK_ROWS = 2**20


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


class _Sources(NamedTuple):
    """The same variables of a run and of the data. Both have the model's axes."""

    simulated: Source
    measured: Source

    @classmethod
    def of(cls, run: Any, data: Any, variables: Any) -> "_Sources":
        if not isinstance(run, Simulation):
            raise InputError(
                "This needs a run, from the model's simulate or ensemble, not "
                f"{type(run).__name__}."
            )
        simulated = as_source(run, variables, most_variables=limits.COLUMNS)
        measured = source_like(model_of(run), simulated.labels, data)
        return cls(simulated, replace(measured, axes=simulated.axes))

    @classmethod
    def of_either(cls, chain: Any, data: Any, variables: Any) -> "_Sources":
        """Take a run, or a chain, of which a run of one step serves to name the variables."""
        if not isinstance(chain, MarkovChain):
            return cls.of(chain, data, variables)
        axes_of(chain)  # which refuses a chain that was not fitted
        return cls.of(chain.simulate(1, seed=0, start=0), data, variables)

    @property
    def circle(self) -> Axis | None:
        """The axis of the first variable, if that is circular."""
        axis = self.simulated.axes[0]
        return axis if axis and axis.circular else None


def _shares(axes: tuple[Axis, ...], chunks: Iterable[tuple[Array, Array | None]]) -> Array:
    """Return the probability of each cell, from chunks of values and their optional weights."""
    shape = shape_of(axes)
    size = math.prod(shape)
    totals = np.zeros(size)
    for values, weights in chunks:
        totals += np.bincount(cell_numbers(axes, values) + 1, weights, size + 1)[1:]
    return (totals / (totals.sum() or 1)).reshape(shape)


def _unweighted_chunks(source: Source) -> Iterator[tuple[Array, None]]:
    for chunk in Executor().chunks(source, chunk_rows=_CHUNK_ROWS):
        yield chunk.rows.host(0, chunk.size), None


def compare_density(
    chain: MarkovChain | Simulation, data: Any, variables: Any = None
) -> Comparison:
    """Compare the stationary probability of each cell with the histogram of the data.

    One variable gives a marginal distribution, and several give the joint one. `x` holds the cell
    centres, with a last axis of K for several variables.

    Parameters
    ----------
    chain : MarkovChain or Run
        A chain from `fit`, for the exact result; or a run of any model that has axes.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    variables : int, str or list of them, optional
        Positions or names. By default, all.

    Returns
    -------
    Comparison
    """
    simulated, measured = _Sources.of_either(chain, data, variables)
    axes = tuple(axis for axis in simulated.axes if axis)
    if len(axes) < len(simulated.axes):
        raise InputError("The model has no axes, and so no cells. Use stats.Histogram instead.")
    of_data = _shares(axes, _unweighted_chunks(measured))
    if isinstance(chain, MarkovChain):
        values = chain.values[:, positions(variables, chain.names)]
        of_model = _shares(axes, [(values, chain.stationary)])
    else:
        of_model = _shares(axes, _unweighted_chunks(simulated))
    centres = np.stack(np.meshgrid(*(axis.centres for axis in axes), indexing="ij"), axis=-1)
    distance = float(np.abs(of_data - of_model).sum() / 2)
    return Comparison(centres if len(axes) > 1 else centres[:, 0], of_data, of_model, distance)


def _exact_correlations(chain: MarkovChain, values: Array, lags: int) -> Array:
    """Compute the autocorrelation of a real or complex function of the state, from the matrix."""
    centred = values - chain.stationary @ values
    expected = centred  # a lag later, from each state
    matrix = chain.matrix
    covariances = np.empty(lags + 1)
    for lag in range(lags + 1):
        covariances[lag] = np.vdot(chain.stationary * centred, expected).real
        expected = matrix @ expected
    with np.errstate(invalid="ignore"):  # a constant has none
        return covariances / covariances[0]


def compare_autocorrelation(
    chain: MarkovChain | Simulation, data: Any, variable: int | str, *, lags: int = 144
) -> Comparison:
    """Compare the autocorrelations of a model and of the data, at lags 0 to `lags`.

    A circular variable counts as a unit vector.

    Parameters
    ----------
    chain : MarkovChain or Run
        A chain from `fit`, for the exact result; or a run of any model.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    variable : int or str
        Its position or name.
    lags : int
        The longest lag, in steps.

    Returns
    -------
    Comparison
    """
    lags = checks.whole(lags, "lags", 1, _MOST_LAGS)
    sources = _Sources.of_either(chain, data, [variable])
    statistic = stats.Autocorrelation(0, lags)
    if isinstance(chain, MarkovChain):
        values = chain.values[:, positions([variable], chain.names)[0]]
        if sources.circle:
            values = np.exp(2j * np.pi / sources.circle.period * values)
        of_model = _exact_correlations(chain, values, lags)
    else:
        of_model = result_of(sources.simulated, statistic).correlations
    of_data = result_of(sources.measured, statistic).correlations
    return _compared(np.arange(lags + 1), of_data, of_model)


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
    lengths = result_of(data, spells)
    if not lengths.counts.size:
        raise InputError(f"No spell beyond {threshold:g} is seen from its start to its end.")
    return lengths


def compare_persistence(
    run: Simulation,
    data: Any,
    variable: int | str,
    *,
    threshold: float | None = None,
    longest: int = 500,
    lulls: bool = False,
) -> Persistence:
    """Compare how long a variable stays above a threshold in a run and in the data.

    Parameters
    ----------
    run : Run or Ensemble
        A run of any model.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    variable : int or str
        Its position or name.
    threshold : float, optional
        In the variable's unit. By default, the cell edge nearest to the median.
    longest : int
        The last length of the survival curves, in steps.
    lulls : bool
        Whether to take the spells below the threshold, and not those at or above it.

    Returns
    -------
    Persistence
    """
    longest = checks.whole(longest, "longest", 1, limits.LAG)
    sources = _Sources.of(run, data, [variable])
    measured = joined(sources.measured, 1)[:, 0]
    if sources.circle:
        measured = sources.circle.wrap(measured)
    if threshold is None:
        threshold = np.nanmedian(measured)
        # A threshold inside a cell would split its measured values, but not its state.
        if cells := sources.simulated.cells(0):
            threshold = cells.edges[np.argmin(np.abs(cells.edges - threshold))]
    threshold = checks.finite(threshold, "threshold")
    if lulls:
        spells = stats.Spells(0, below=threshold)
    else:
        spells = stats.Spells(0, above=np.nextafter(threshold, -np.inf))
    of_data = _spells(measured, spells, threshold)
    of_run = _spells(sources.simulated, spells, threshold)
    lengths = np.arange(1, longest + 1)
    survival = _compared(lengths, of_data.survival(longest), of_run.survival(longest))
    return Persistence(threshold, of_data.mean, of_run.mean, survival)


def compare_daily_cycle(run: Simulation, data: Any, variable: int | str) -> Comparison:
    """Compare the means by hour of the day. A run without timestamps takes those of the data.

    Parameters
    ----------
    run : Run or Ensemble
        A run of any model.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    variable : int or str
        Its position or name.

    Returns
    -------
    Comparison
    """
    sources = _Sources.of(run, data, [variable])
    simulated, measured = sources
    begin = measured.begin(0)
    dt = measured.labels.dt
    is_dated = begin is not None and measured.members == 1
    if not is_dated or dt > _DAY / _FEWEST_IN_A_DAY or measured.size * dt < _DAY:
        raise InputError("A daily cycle needs timestamps, at least four a day, over a whole day.")
    if simulated.begin(0) is None:
        labels = replace(simulated.labels, dt=dt, time_unit="s")
        simulated = replace(simulated, begins=(begin,), labels=labels)
    of_data, of_run = (
        result_of(source, stats.Profile(0, "day")).means for source in (measured, simulated)
    )
    period = sources.circle.period if sources.circle else 0
    return _compared(np.arange(_HOURS) + 0.5, of_data, of_run, period)
