"""From measured series to a Markov chain."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError, warn
from fastkm.data import binning
from fastkm.data.axis import Axis, cell_numbers, shape_of
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source, whole_axes
from fastkm.models.chain.likelihood import Likelihood, objective
from fastkm.models.chain.model import FitAccount, MarkovChain, fitted_chain
from fastkm.models.chain.pairs import Pairs
from fastkm.models.chain.structure import entry_rows, law_near

ESTIMATORS = ("two-step", "one-step")
_TOLERANCE = 1e-8
_SOLVED_TRANSITIONS = 2**18
_UNLIKE, _WIDENED = 0.1, 1.5
_PROBED_ROWS = 2**15


def lookup(ordered: Array, numbers: Array) -> Array:
    """The position of each number in a sorted array, or -1."""
    if not ordered.size:
        return np.full(numbers.shape, -1)
    if ordered[0] >= 0 and ordered[-1] < numbers.size:
        table = np.full(ordered[-1] + 2, -1)
        table[ordered] = np.arange(ordered.size)
        return table[np.clip(numbers, -1, table.size - 1)]
    position = np.minimum(np.searchsorted(ordered, numbers), ordered.size - 1)
    return np.where(ordered[position] == numbers, position, -1)


def pair_codes(states: Array, size: int, lag: int) -> Array:
    """start * size + end for each pair at lag 1 or 2, or -1 unless all its rows are states."""
    known = states >= 0
    whole = known[:-lag] & known[lag:] & known[1 : len(known) - lag + 1]
    return np.where(whole, states[:-lag].astype(np.int64) * size + states[lag:], -1)


def largest_class(counts: Any, observations: Array) -> Array:
    """Which states form the strongly connected set with the most observations."""
    from scipy.sparse.csgraph import connected_components

    _, label = connected_components(counts, connection="strong")
    recurrent = (np.bincount(label)[label] > 1) | (counts.diagonal() > 0)
    if not recurrent.any():
        raise InputError(
            "The series never returns to a state that it has left, so no chain can be fitted. "
            "Use fewer bins or a longer series, with consecutive complete rows."
        )
    return label == np.argmax(np.bincount(label, observations * recurrent))


def state_means(source: Source, axes: tuple[Axis, ...], cells: Array, centres: Array) -> Array:
    offsets, rows = np.zeros(centres.shape), np.zeros(cells.size)
    for piece in Executor().blocks(source, block_rows=2**20):
        block = piece.rows.host(0, piece.size).astype(np.float64, copy=False)
        states = lookup(cells, cell_numbers(axes, block))
        if states.min() < 0:
            block, states = block.compress(states >= 0, axis=0), states[states >= 0]
        rows += np.bincount(states, minlength=cells.size)
        for k, axis in enumerate(axes):
            offset = axis.wrap(block[:, k]) - centres[states, k]
            offsets[:, k] += np.bincount(states, offset, cells.size)
    means = centres + offsets / rows[:, None]
    for k, (axis, at) in enumerate(zip(axes, np.unravel_index(cells, shape_of(axes)), strict=True)):
        # Rounding must not carry a mean out of its cell.
        top = np.nextafter(axis.edges[at + 1], -np.inf)
        means[:, k] = np.clip(means[:, k], axis.edges[at], top)
    return means


class Counted(NamedTuple):
    """The connected cells of some data, and the steps between them."""

    axes: tuple[Axis, ...]
    cells: Array
    observations: Array
    one: Any
    two: Any
    account: dict[str, Any]

    @property
    def centres(self) -> Array:
        index = np.unravel_index(self.cells, shape_of(self.axes))
        return np.column_stack([a.centres[at] for a, at in zip(self.axes, index, strict=True)])


def _matrix(table: Array, number: Array) -> Any:
    """Coded counts, between the cells that have a `number`."""
    from scipy.sparse import csr_array

    size, (starts, ends) = int(number.max()) + 1, number[np.array(np.divmod(table[0], number.size))]
    kept = (starts >= 0) & (ends >= 0)
    indptr = np.searchsorted(starts[kept], np.arange(size + 1))
    return csr_array((table[1][kept], ends[kept], indptr), shape=(size, size))


def count_steps(source: Source, bins: binning.Bins, executor: Executor, lag: int = 1) -> Counted:
    """A step's middle lies in the same connected set as its ends, so one pass is enough."""
    names = source.labels.names
    entries = binning.per_variable(bins, len(names))
    axes = binning.resolve(entries, whole_axes(source, executor))
    pairs = Pairs(axes, lag)
    totals = executor.run(source, pairs).result
    starts, counts = totals["one"][0] // (pairs.cells + 1), totals["one"][1]
    begins = np.flatnonzero(np.diff(starts, prepend=-1))
    cells, observations = starts[begins], np.add.reduceat(counts, begins)
    cells, observations = cells[cells < pairs.cells], observations[cells < pairs.cells]
    if not cells.size:
        why = "lies inside the axes" if totals["outside"] else "is complete: each has a NaN"
        raise InputError(f"No row {why}, so there is nothing to fit.")
    checks.whole(cells.size, "The number of states", 1, limits.STATES)
    for k, index in enumerate(np.unravel_index(cells, shape_of(axes))):
        along = np.bincount(index, observations, axes[k].bins)
        if not isinstance(entries[k], Axis) and binning.stretched(along):
            binning.warn_of_outliers(names[k], axes[k])

    number = np.full(pairs.cells + 1, -1, np.int32)
    number[cells] = np.arange(cells.size)
    kept = largest_class(_matrix(totals["one"], number), observations)
    if (lost := int(observations[~kept].sum())) > max(0.05 * observations.sum(), 10):
        warn(
            f"{lost:,} of {observations.sum():,} rows lie in states that are not connected to "
            "the rest, and are left out of the chain. Fewer bins would keep more."
        )
    number[cells] = np.where(kept, np.cumsum(kept) - 1, -1)
    one, two = (_matrix(totals[name], number) for name in ("one", "two"))
    account = {
        "rows": source.size,
        "complete_rows": int(observations.sum()) + totals["outside"],
        "rows_out_of_range": totals["outside"],
        "states_visited": cells.size,
        "states_kept": int(kept.sum()),
        "rows_in_dropped_states": lost,
        "one_step_pairs": int(one.sum()),
        "two_step_pairs": int(two.sum()),
    }
    return Counted(axes, cells[kept], observations[kept], one, two, account)


def _warn_if_unlike(chain: MarkovChain, observations: Array) -> None:
    """Warn if a long run would not visit some variable's values as often as the data did."""
    seen = observations / observations.sum()
    if observations.sum() < 200:
        return
    if chain.matrix.nnz <= _SOLVED_TRANSITIONS:
        law = law_near(chain.matrix, seen)
    else:  # how far the data's law moves in some steps, which is no further than it would in all
        law, backwards = seen, chain.matrix.T.tocsr()
        for _ in range(100):
            law = backwards @ law
    for name, values in zip(chain.names, chain.values.T, strict=True):
        level = np.unique(values, return_inverse=True)[1]
        if (gap := np.abs(np.cumsum(np.bincount(level, law - seen))).max()) > _UNLIKE:
            warn(
                f"The chain's long runs are unlike the data: the mean of {name!r} is "
                f"{law @ values:.4g} for a measured {seen @ values:.4g}, and the distributions "
                f"differ by {gap:.0%}. The record is in short pieces, has a trend, or is too short."
            )
            return


def _warn_if_coarse(chain: MarkovChain, source: Source) -> None:
    """A chain moves by whole cells, which widens steps that are much smaller. Directions are left
    alone, as a few sectors are what is wanted of them."""
    lag, counts, axes = chain.lag, chain.counts, chain.axes or ()
    leaving = entry_rows(counts.indptr)
    squares = (chain.values[counts.indices] - chain.values[leaving]) ** 2
    fitted = (chain.matrix.data * counts.sum(axis=1)[leaving]) @ squares
    shifts = fitted / np.maximum(counts.data @ squares, 1e-300)  # which a two-step fit makes
    rows = next(Executor().blocks(source, lag, block_rows=_PROBED_ROWS)).rows
    values, starts = rows.host(0, len(rows)).astype(np.float64), np.arange(len(rows) - lag)
    member = np.searchsorted(rows.cuts, np.arange(len(rows)), "right")
    for name, axis, x, shift in zip(chain.names, axes, values.T, shifts, strict=True):
        cells = axis.index(x)
        at = starts[(cells[lag:] >= 0) & (cells[:-lag] >= 0) & (member[lag:] == member[:-lag])]
        measured, own = (np.sum((y[at + lag] - y[at]) ** 2) for y in (x, axis.centres[cells]))
        if at.size >= 1000 and not axis.circular and own * shift > _WIDENED * measured:
            warn(
                f"The steps of {name!r} are small beside its cells, so the chain's diffusion is "
                f"about {own * shift / measured:.2g} times the data's, and its drift is off too. "
                "Use more bins, or a longer lag=."
            )


def fit(
    data: Any,
    bins: binning.Bins,
    *,
    variables: Any = None,
    dt: float | None = None,
    lag: int = 1,
    estimator: str = "two-step",
    state_values: str = "centre",
    threads: int | None = None,
    progress: bool = False,
) -> MarkovChain:
    """Fit a chain whose states are the visited cells of a grid, in C order.

    Only the strongly connected set with the most observations is kept; `chain.account` says
    what that dropped. With C1 and C2 the counts of pairs one and two steps apart, "one-step" is
    C1 normalised, and "two-step" minimises -sum C1 log P - sum C2 log (P P) over the transitions
    seen at one step. A state's value is its cell's "centre", or the "mean" of its samples.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. A flat list that holds a float is one variable's edges.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    lag : int
        The rows in one step of the chain, whose `dt` grows with it. Every row starts a pair.
    estimator : {"two-step", "one-step"}
        Whether pairs two steps apart count too.
    state_values : {"centre", "mean"}
        What a state stands for: its cell's centre, or the mean of the data in it.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.

    Returns
    -------
    MarkovChain

    Examples
    --------
    >>> chain = fit([0, 0, 1, 0, 0, 1, 0], 2, estimator="one-step")
    >>> chain.matrix.toarray().tolist()
    [[0.5, 0.5], [1.0, 0.0]]
    """
    checks.one_of(estimator, "estimator", ESTIMATORS)
    checks.one_of(state_values, "state_values", ("centre", "mean"))
    source = as_source(data, variables, dt)
    lag = checks.whole(lag, "lag", 1, limits.LAG // 2)
    counted = count_steps(source, bins, Executor("cpu", threads, progress), lag)
    one, two, values = counted.one, counted.two, counted.centres
    if state_values == "mean":
        values = state_means(source, counted.axes, counted.cells, values)
    c1, c2 = one.data.astype(np.float64), two.data.astype(np.float64)
    p, iterations, converged = c1 / np.repeat(one.sum(axis=1), np.diff(one.indptr)), 0, True
    if estimator == "two-step":
        p, iterations, converged = Likelihood(one, two).minimise(c1, c2, _TOLERANCE)
    matrix = type(one)((p, one.indices, one.indptr), shape=one.shape)
    if not converged:
        warn(f"The two-step fit was still moving after {iterations:,} iterations.")
    account = FitAccount(
        estimator=estimator,
        state_values=state_values,
        objective=objective(matrix, one, two),
        iterations=iterations,
        converged=converged,
        **counted.account,
    )
    labels = replace(source.labels, dt=source.labels.dt * lag)
    chain = fitted_chain(matrix, values, labels, counted.axes, (one, two), account)
    vars(chain)["lag"] = lag
    _warn_if_unlike(chain, counted.observations)
    _warn_if_coarse(chain, source)
    return chain
