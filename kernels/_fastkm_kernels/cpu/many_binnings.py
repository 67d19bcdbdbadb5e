"""The sums of many binnings by a sweep line, where the union of their grids is too large to hold.

The union's bins on the first axis are called slices here, and the rows are sorted by them. Some
edges are chosen as posts, such that every bin of every binning touches one. So between two posts, a
binning has one edge at most:

    posts        |               |               |
    a binning       |        |          |     |
                 <-- before --><after>

The line sweeps from one post to the next, and keeps the running sums of the union's cells on the
other axes. When it meets a binning's edge, those are added up into the bin before that edge. It
then sweeps back, for the bins after the edges. No sum is ever subtracted, which would lose digits.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import float64, uint64

from _fastkm_kernels.cpu.moments import Setting, wrap_increments
from _fastkm_kernels.cpu.simd import Memory, Vector, on_vectors
from _fastkm_kernels.cpu.sorting import (
    CELL,
    LONGEST_LAG,
    ROW,
    SortedRows,
    gather_starts,
    gather_weights,
    sorted_rows,
    summed_in,
)
from _fastkm_kernels.cpu.sums import Adder
from _fastkm_kernels.cpu.vectors import add_products, cell_width, constants, prefetch
from _fastkm_kernels.grid import places_in_union, union_edges
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import KERNEL_ROWS, Array, Binning
from _fastkm_kernels.rows import Rows

_BEFORE, _AFTER = range(2)
_OUTSIDE = -1
_MOST_CELLS = 2**31 - 2
_MOST_MAPPED = 2**25
"""The limit on a slice's cells times the number of binnings."""
_CHUNK_ROWS = 2**22
_PIECE_ROWS = 2**19

# Costs, in units of adding one row to one binning by the plain kernel.
_COST_OF_A_ROW = 8
_COST_OF_A_SPAN = 10**4


class _Line(NamedTuple):
    """The plan of a sweep: how the cells of the union add up to those of the binnings."""

    union: list[Array]
    posts: Array
    stops: Array
    """The slice where a binning's next bin begins or else the span ends (spans x binnings)."""
    targets: Array
    """Each bin's first cell among those of all binnings: spans x binnings x (before, after)."""
    section_firsts: Array
    """The first cell of each binning in a cross-section, which has one first-axis bin of each."""
    maps: Array
    """The place of each cell of a slice in a cross-section, as binnings x cells.

    The last place is for cells that lie outside a binning.
    """


@on_vectors
def _add_cell(out: Memory, to: Vector, table: Memory, at: Vector, setting: Any, rooms: Any) -> None:
    """Add one cell to another. The types of `setting` and `rooms` say how wide they are."""
    width = cell_width(len(summed_in(setting, *rooms[1:])))
    out[to * width] = out[to * width, width] + table[at * width, width]


@inline
def _gather_increments(
    samples: Array, entries: Array, lag: int, setting: Setting, out: Array, counts: Array
) -> None:
    """Write the increments of some entries' pairs, and whether each pair `counts`."""
    variables = constants(setting.variables)
    width = uint64(len(setting.row))
    for i in range(uint64(len(entries))):
        is_pair = lag <= entries[i, LONGEST_LAG]
        here = uint64(entries[i, ROW]) * width
        later = here + uint64(lag * is_pair) * width
        for k in range(len(variables)):
            start = float64(samples[here + variables[k]])
            end = float64(samples[later + variables[k]])
            out[i * uint64(len(variables)) + uint64(k)] = end - start
            is_pair &= (abs(start) < np.inf) & (abs(end) < np.inf)
        counts[i] = is_pair
    wrap_increments(out, uint64(len(entries)), setting.periods)


@inline
def _gather_durations(
    times: Any, entries: Array, lag: int, longest: float, out: Any, counts: Array
) -> None:
    if times is not None:
        for i in range(uint64(len(entries))):
            row = entries[i, ROW]
            out[i] = times[row + lag * counts[i]] - times[row]
            counts[i] = (out[i] > 0) & (out[i] <= longest) & (out[i] < np.inf)


@kernel
def _sweep_span(
    rows: SortedRows,
    setting: Setting,
    rooms: tuple[Any, Any, Any],
    lag: int,
    posts: tuple[int, int],
    stops: Array,
    in_order: Array,
    maps: Array,
    sections: Array,
) -> None:
    """Fill the cross-sections before and after the `stops`. `in_order` sorts the stops."""
    left, right = posts
    _, weight_room, time_room = rooms
    increments = np.empty(KERNEL_ROWS * len(setting.periods))
    starts = np.empty(KERNEL_ROWS * len(setting.given_periods))
    batch = increments, starts, None, weight_room, time_room
    counts = np.empty(KERNEL_ROWS, np.bool_)
    # Most cells of a slice are empty, so a cell gets a slot of the table only when it is first met.
    # Slot 0 takes the pairs that do not count.
    most = 0
    for firsts in rows.firsts:
        most = min(most + firsts[right] - firsts[left], maps.shape[1])
    for side in (_BEFORE, _AFTER):
        table = np.zeros((1 + most, sections.shape[2]))
        slots = np.zeros(maps.shape[1], np.uint32)
        cells = np.empty(1 + most, np.uint32)
        used = 1
        section = sections[side]
        line = left if side == _BEFORE else right
        for number in range(stops.size):
            binning = in_order[number if side == _BEFORE else stops.size - 1 - number]
            lo, hi = min(line, stops[binning]), max(line, stops[binning])
            line = stops[binning]
            for firsts in rows.firsts:
                for begin in range(firsts[lo], firsts[hi], KERNEL_ROWS):
                    entries = rows.entries[begin : min(begin + KERNEL_ROWS, firsts[hi])]
                    _gather_increments(rows.samples, entries, lag, setting, increments, counts)
                    longest = lag * setting.max_step
                    _gather_durations(rows.times, entries, lag, longest, time_room, counts)
                    gather_starts(rows.samples, entries, setting, starts)
                    gather_weights(rows.weights, entries, weight_room)
                    # The rows lie all over the memory, so those of the next stop are asked for now.
                    ahead = (
                        begin + len(entries) if side == _BEFORE else max(begin - len(entries), 0)
                    )
                    upcoming = rows.entries[min(ahead, len(rows.entries) - len(entries)) :]
                    for i in range(uint64(len(entries))):
                        prefetch(rows.samples, uint64(upcoming[i, ROW]) * uint64(len(setting.row)))
                        cell = entries[i, CELL]
                        if not slots[cell]:
                            slots[cell] = used
                            cells[used] = cell
                            used += 1
                        slot = uint64(slots[cell] * counts[i])
                        periods, given = setting.periods, setting.given_periods
                        add_products(table, slot, i, batch, periods, given, setting.orders)
            places = maps[binning]
            for at in range(uint64(1), uint64(used)):
                _add_cell(section, uint64(places[cells[at]]), table, at, setting, rooms)


@kernel
def _add_sections(sections: Array, firsts: Array, targets: Array, table: Array) -> None:
    """Add each binning's part of the two cross-sections to its bins, in a table of all binnings."""
    for binning in range(len(targets)):
        for side in (_BEFORE, _AFTER):
            target = targets[binning, side]
            for cell in range(firsts[binning + 1] - firsts[binning] if target != _OUTSIDE else 0):
                source = uint64(firsts[binning] + cell)
                for m in range(uint64(table.shape[1])):
                    table[uint64(target + cell), m] += sections[side, source, m]


def _posts(bounds: Sequence[Array], slices: int) -> Array:
    """Choose the fewest posts: each is the earliest end of a bin that begins after the last."""
    earliest_end = np.full(slices + 1, slices)
    for places in bounds:
        earliest_end[places[:-1]] = np.minimum(earliest_end[places[:-1]], places[1:])
    earliest_end = np.minimum.accumulate(earliest_end[::-1])[::-1]
    posts = [0]
    while posts[-1] < slices:
        posts.append(int(earliest_end[posts[-1] + 1]))
    return np.array(posts)


def _bins_of(slices: Array, bounds: Array) -> Array:
    bins = bounds.searchsorted(slices, "right") - 1
    return np.where(bins < bounds.size - 1, bins, _OUTSIDE)


def _cells_of_a_slice(edges: Sequence[Array], union: Sequence[Array]) -> Array:
    """Give a binning's cell for each of the union's, on all axes but the first."""
    cells = np.zeros(1, np.int64)
    for coarse, fine in zip(edges[1:], union[1:], strict=True):
        bins = _bins_of(np.arange(fine.size - 1), places_in_union(coarse, fine))
        is_inside = np.logical_and.outer(cells != _OUTSIDE, bins != _OUTSIDE)
        cells = np.where(is_inside, np.add.outer(cells * (coarse.size - 1), bins), _OUTSIDE).ravel()
    return cells


def _share_a_union(binnings: Sequence[Binning]) -> bool:
    """Tell whether the binnings have one plan, and the same range on each circular axis.

    A circular variable is wrapped onto its axis once, for all the binnings.
    """
    plan = binnings[0].plan
    circular = [k for k, period in enumerate(plan.given_periods) if period]
    ends = {tuple((x.edges[k][0], x.edges[k][-1]) for k in circular) for x in binnings}
    return len(ends) == 1 and all(binning.plan == plan for binning in binnings)


def line_for(starts: int, binnings: Sequence[Binning]) -> _Line | None:
    """Plan the sweep, unless the plain kernel would be faster."""
    count = len(binnings)
    if count <= _COST_OF_A_ROW or not _share_a_union(binnings):
        return None
    union = [union_edges(axes) for axes in zip(*(x.edges for x in binnings), strict=True)]
    slices = union[0].size - 1
    in_a_slice = math.prod(edges.size - 1 for edges in union[1:])
    rows = min(starts, _CHUNK_ROWS)
    if slices * in_a_slice > _MOST_CELLS or count * in_a_slice > min(_MOST_MAPPED, count * rows):
        return None
    bounds = [places_in_union(x.edges[0], union[0]) for x in binnings]
    posts = _posts(bounds, slices)
    sizes = np.array([math.prod(edges.size - 1 for edges in x.edges[1:]) for x in binnings])
    spans = posts.size - 1
    of_a_span = _COST_OF_A_SPAN + 2 * sizes.sum() + count * min(in_a_slice, rows / spans) / 2
    if _COST_OF_A_ROW * rows + spans * of_a_span > count * rows:
        return None

    section_firsts = np.append(0, sizes.cumsum())
    stops = np.empty((spans, count), np.int64)
    targets = np.empty((spans, count, 2), np.int64)
    maps = np.empty((count, in_a_slice), np.uint32)
    first_cell = 0
    for number, (binning, places) in enumerate(zip(binnings, bounds, strict=True)):
        next_edges = np.append(places, slices)[places.searchsorted(posts[:-1], "right")]
        stops[:, number] = np.minimum(next_edges, posts[1:])
        bins = _bins_of(np.column_stack([posts[:-1], stops[:, number]]), places)
        targets[:, number] = np.where(bins == _OUTSIDE, _OUTSIDE, first_cell + bins * sizes[number])
        cells = _cells_of_a_slice(binning.edges, union)
        maps[number] = np.where(cells == _OUTSIDE, sizes.sum(), section_firsts[number] + cells)
        first_cell += binning.sums.counts.shape[1]
    return _Line(union, posts, stops, targets, section_firsts, maps)


def add_rows(
    rows: Rows, starts: int, binnings: Sequence[Binning], line: _Line, threads: int
) -> None:
    """Add, by bin, the pairs that begin in the first `starts` rows."""
    plan = binnings[0].plan
    adder = Adder(rows, line.union, plan)
    firsts = np.cumsum([0, *(binning.sums.counts.shape[1] for binning in binnings)])
    table = np.zeros((len(plan.lags), firsts[-1], plan.width))
    shape = 2, line.section_firsts[-1] + 1, cell_width(plan.width)

    def add_chunk(begin: int, end: int) -> None:
        by_slice = sorted_rows(adder, begin, end, _PIECE_ROWS, line.maps.shape[1], threads)

        def swept(job: tuple[int, int]) -> Array:
            number, span = job
            posts = line.posts[span], line.posts[span + 1]
            stops = line.stops[span], line.stops[span].argsort()
            sections = np.zeros(shape)
            lag = plan.lags[number]
            _sweep_span(
                by_slice, adder.setting, adder.rooms(), lag, posts, *stops, line.maps, sections
            )
            return sections

        filled = np.flatnonzero(np.diff(by_slice.firsts[:, line.posts]).any(axis=0)).tolist()
        jobs = [(number, span) for number in range(len(plan.lags)) for span in filled]
        for (number, span), sections in zip(jobs, ordered_map(swept, jobs, threads), strict=True):
            _add_sections(sections, line.section_firsts, line.targets[span], table[number])

    for begin in range(0, starts, _CHUNK_ROWS):
        add_chunk(begin, min(begin + _CHUNK_ROWS, starts))
    for (_, _, (counts, totals)), part in zip(
        binnings, np.split(table, firsts[1:-1], 1), strict=True
    ):
        counts += part[..., 0].astype(np.int64)
        totals += part[..., 1:]
