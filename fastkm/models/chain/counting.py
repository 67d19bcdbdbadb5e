"""Counting the transitions of some data within their largest strongly connected set of cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.engine.sources import whole_axes
from fastkm.models.chain.pairs import Pairs
from fastkm.models.chain.structure import largest_class

_MOST_LOST_SHARE = 0.5
DISCONNECTED = "disconnected-states"
_NOTABLE_LOST_SHARE = 0.05
_NOTABLE_LOST_ROWS = 10
"""The rows that dropped states must exceed, as well as `_NOTABLE_LOST_SHARE`, for a warning."""


class Counted(NamedTuple):
    """The strongly connected cells of some data, and the transition counts between them."""

    axes: tuple[Axis, ...]
    cells: Array
    observations: Array
    """The number of rows in each cell."""
    one: Any
    """The counts C1 of pairs one step apart, as a CSR matrix."""
    two: Any
    """The counts C2 of pairs two steps apart, as a CSR matrix."""
    account: dict[str, Any]
    """The fields of a `FitAccount` that counting decides."""

    @property
    def centres(self) -> Array:
        bins = np.unravel_index(self.cells, shape_of(self.axes))
        return np.column_stack([axis.centres[bins[k]] for k, axis in enumerate(self.axes)])


def _visited(one_step: Array, no_cell: int) -> tuple[Array, Array]:
    """Return the visited cells and their row counts. Each row starts a pair, if only to no cell."""
    codes, counts = one_step
    starts = codes // (no_cell + 1)
    firsts = np.flatnonzero(np.diff(starts, prepend=-1))
    cells = starts[firsts]
    observations = np.add.reduceat(counts, firsts)
    real = cells < no_cell
    return cells[real], observations[real]


def _matrix(table: Array, state_of_cell: Array) -> Any:
    """Convert a table of `Pairs` to a CSR count matrix, without the cells whose state is -1."""
    from scipy.sparse import csr_array

    codes, counts = table
    start_cells, end_cells = np.divmod(codes, state_of_cell.size)
    starts = state_of_cell[start_cells]
    ends = state_of_cell[end_cells]
    is_counted = (starts >= 0) & (ends >= 0)
    size = int(state_of_cell.max()) + 1
    indptr = np.searchsorted(starts[is_counted], np.arange(size + 1))
    return csr_array((counts[is_counted], ends[is_counted], indptr), shape=(size, size))


def _warn_if_stretched(
    wishes: Sequence[int | Axis],
    axes: tuple[Axis, ...],
    names: Sequence[str],
    cells: Array,
    observations: Array,
) -> None:
    for k, bins in enumerate(np.unravel_index(cells, shape_of(axes))):
        range_is_given = isinstance(wishes[k], Axis)
        if not range_is_given and binning.stretched(np.bincount(bins, observations, axes[k].bins)):
            binning.warn_of_outliers(names[k], axes[k])


def _check_rows_lost(lost: int, rows: int) -> None:
    if lost > _MOST_LOST_SHARE * rows and lost > _NOTABLE_LOST_ROWS:
        raise InputError(
            f"{lost:,} of {rows:,} rows lie in states that are not connected to the rest, so a "
            "chain would describe only a part of the data. They have a trend, lie in parts that "
            "never meet, or are too few for these bins. Use fewer bins, or fit each part by itself."
        )
    if lost > max(_NOTABLE_LOST_SHARE * rows, _NOTABLE_LOST_ROWS):
        warn(
            DISCONNECTED,
            f"{lost:,} of {rows:,} rows lie in states that are not connected to "
            "the rest, and are left out of the chain. Fewer bins would keep more.",
        )


def count_steps(source: Source, bins: binning.Bins, executor: Executor, lag: int = 1) -> Counted:
    """Count the pairs one and two steps apart, within the largest strongly connected set.

    A two-step pair's middle lies in the same set as its ends, so one pass is enough.
    """
    names = source.labels.names
    wishes = binning.per_variable(bins, len(names))
    axes = binning.resolve(wishes, whole_axes(source, executor), source.axes)
    pairs = Pairs(axes, lag)
    totals = executor.run(source, pairs).result

    cells, observations = _visited(totals["one"], pairs.cells)
    if not cells.size:
        why = "lies inside the axes" if totals["outside"] else "is complete: each has a NaN"
        raise InputError(f"No row {why}, so there is nothing to fit.")
    checks.whole(cells.size, "The number of states", 1, limits.STATES)
    _warn_if_stretched(wishes, axes, names, cells, observations)

    # Every visited cell is a state at first. Then the connected ones are renumbered.
    state_of_cell = np.full(pairs.cells + 1, -1, np.int32)
    state_of_cell[cells] = np.arange(cells.size)
    is_connected = largest_class(_matrix(totals["one"], state_of_cell), observations)
    state_of_cell[cells] = np.where(is_connected, np.cumsum(is_connected) - 1, -1)
    one = _matrix(totals["one"], state_of_cell)
    two = _matrix(totals["two"], state_of_cell)

    rows_inside = int(observations.sum())
    rows_lost = int(observations[~is_connected].sum())
    _check_rows_lost(rows_lost, rows_inside)
    account = {
        "rows": source.size,
        "complete_rows": rows_inside + totals["outside"],
        "rows_out_of_range": totals["outside"],
        "states_visited": cells.size,
        "states_kept": int(is_connected.sum()),
        "rows_in_dropped_states": rows_lost,
        "one_step_pairs": int(one.sum()),
        "two_step_pairs": int(two.sum()),
    }
    return Counted(axes, cells[is_connected], observations[is_connected], one, two, account)
