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

from _fastkm_kernels.cpu.cache_lines import aligned
from _fastkm_kernels.cpu.cells import wrap_starts
from _fastkm_kernels.cpu.moments import Setting, wrap_increments
from _fastkm_kernels.cpu.simd import Memory, Vector, on_vectors
from _fastkm_kernels.cpu.sorting import (
    CELL,
    LONGEST_LAG,
    ROW,
    SortedRows,
    gather_weights,
    sorted_rows,
    summed_in,
)
from _fastkm_kernels.cpu.sums import Adder
from _fastkm_kernels.cpu.vectors import add_products, cell_width, constants, prefetch
from _fastkm_kernels.grid import places_in_union, union_edges
from _fastkm_kernels.jit import inline, kernel
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Binning
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.scratch import Scratch

_BEFORE, _AFTER = range(2)
_OUTSIDE = -1
_NO_SLOT = 2**32 - 1
_ROWS_AHEAD = 48
_MOST_CELLS = 2**31 - 2
_MOST_MAPPED = 2**25
"""The limit on a slice's cells times the number of binnings."""
_CHUNK_ROWS = 2**22
_PIECE_ROWS = 2**19

# Costs, in units of adding one row to one binning by the plain kernel.
_COST_OF_A_ROW = 8
_COST_OF_A_SPAN = 10**4


class _Pairs(NamedTuple):
    """The pairs of a span, as the flat arrays that `add_products` takes."""

    increments: Array
    starts: Array
    wrapped_starts: None
    weights: Any
    times: Any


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
def _add_cell(out: Memory, to: Vector, table: Memory, at: Vector, setting: Any, pairs: Any) -> None:
    """Add one cell to another. The types of `setting` and `pairs` say how wide they are."""
    width = cell_width(len(summed_in(setting, *pairs[-2:])))
    out[to * width] = out[to * width, width] + table[at * width, width]


@inline
def _gather_pairs(
    samples: Array,
    entries: Array,
    lag: int,
    setting: Setting,
    increments: Array,
    starts: Array,
    cells: Array,
) -> None:
    """Write the increments, the starts and the cells of some entries' pairs.

    `gather_starts` would fetch each row from memory a second time.
    """
    variables, given = constants(setting.variables), constants(setting.given)
    width = uint64(len(setting.row))
    for i in range(uint64(cells.size)):
        upcoming = uint64(entries[i + uint64(_ROWS_AHEAD), ROW])
        prefetch(samples, upcoming * width)
        prefetch(samples, (upcoming + uint64(lag)) * width)
        is_pair = lag <= entries[i, LONGEST_LAG]
        here = uint64(entries[i, ROW]) * width
        later = here + uint64(lag * is_pair) * width
        for k in range(len(variables)):
            start = float64(samples[here + variables[k]])
            end = float64(samples[later + variables[k]])
            increments[i * uint64(len(variables)) + uint64(k)] = end - start
            is_pair &= (abs(start) < np.inf) & (abs(end) < np.inf)
        for k in range(len(given)):
            starts[i * uint64(len(given)) + uint64(k)] = samples[here + given[k]]
        cells[i] = (entries[i, CELL] + 1) * is_pair
    wrap_increments(increments, uint64(cells.size), setting.periods)


@inline
def _gather_durations(
    times: Any, entries: Array, lag: int, longest: float, out: Any, cells: Array
) -> None:
    if times is not None:
        for i in range(uint64(cells.size)):
            row = entries[i, ROW]
            out[i] = times[row + lag * (cells[i] > 0)] - times[row]
            cells[i] *= (out[i] > 0) & (out[i] <= longest) & (out[i] < np.inf)


@kernel
def _gather_span(
    rows: SortedRows,
    setting: Setting,
    lag: int,
    bounds: Array,
    pairs: _Pairs,
    cells: Array,
    ends: Array,
) -> None:
    """Copy a span's pairs in the order of their slices, so that both sweeps read them in sequence.

    `ends` gets the number of pairs before each of the `bounds`. A pair that does not count gets
    cell 0, and the other cells count from 1.
    """
    increments, starts, _, weights, times = pairs
    entries = np.empty((cells.size + _ROWS_AHEAD, LONGEST_LAG + 1), np.uint32)
    entries[cells.size :] = 0
    done = uint64(0)
    for number in range(1, bounds.size):
        for firsts in rows.firsts:
            for at in range(uint64(firsts[bounds[number - 1]]), uint64(firsts[bounds[number]])):
                for column in range(LONGEST_LAG + 1):
                    entries[done, column] = rows.entries[at, column]
                done += uint64(1)
        ends[number] = done
    _gather_pairs(rows.samples, entries, lag, setting, increments, starts, cells)
    wrap_starts(starts, done, setting.grid, setting.given_periods)
    _gather_durations(rows.times, entries, lag, lag * setting.max_step, times, cells)
    gather_weights(rows.weights, entries[: cells.size], weights)


@kernel
def _sweep_span(
    pairs: _Pairs,
    cells: Array,
    ends: Array,
    setting: Setting,
    in_order: Array,
    maps: Array,
    table: Array,
    sections: Array,
) -> None:
    """Fill each binning's cross-sections before and after its edge in a span.

    `in_order` sorts the binnings by that edge, and `ends` counts the pairs before each edge.
    """
    periods, given, orders = setting.periods, setting.given_periods, setting.orders
    cells_of_slots = np.empty(len(table), np.uint32)
    for side in (_BEFORE, _AFTER):
        # Most cells of a slice are empty, so a cell gets a slot of the table only when it is first
        # met. Slot 0 takes the pairs that do not count.
        slots = np.full(maps.shape[1] + 1, _NO_SLOT, np.uint32)
        slots[0] = 0
        used = 1
        section = sections[side]
        for number in range(in_order.size):
            stop = number if side == _BEFORE else in_order.size - 1 - number
            first, end = uint64(ends[stop + side]), uint64(ends[stop + side + 1])
            for i in range(first, end):
                if slots[cells[i]] == _NO_SLOT:
                    slots[cells[i]] = used
                    cells_of_slots[used] = cells[i] - 1
                    used += 1
            for i in range(first, end):
                add_products(table, uint64(slots[cells[i]]), i, pairs, periods, given, orders)
            places = maps[in_order[stop]]
            for at in range(uint64(1), uint64(used)):
                _add_cell(section, uint64(places[cells_of_slots[at]]), table, at, setting, pairs)
        table[:used] = 0.0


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
    scratch = Scratch()

    def add_chunk(begin: int, end: int) -> None:
        by_slice = sorted_rows(adder, begin, end, _PIECE_ROWS, line.maps.shape[1], threads)

        def swept(job: tuple[int, int, Array]) -> Array:
            number, span, pieces = job
            left, right = line.posts[span : span + 2]
            in_order = line.stops[span].argsort()
            bounds = np.concatenate([[left], line.stops[span, in_order], [right]])
            size = int((pieces[:, right] - pieces[:, left]).sum())
            beside = [None if x is None else np.empty(size) for x in adder.beside]
            increments = scratch.array("increments", (size * len(plan.periods),), np.float64)
            origins = scratch.array("starts", (size * len(plan.given_periods),), np.float64)
            pairs = _Pairs(increments, origins, None, *beside)
            cells, ends = np.empty(size, np.uint32), np.zeros(bounds.size, np.int64)
            some = by_slice._replace(firsts=pieces)
            _gather_span(some, adder.setting, plan.lags[number], bounds, pairs, cells, ends)
            running = aligned(np.zeros, (1 + min(size, line.maps.shape[1]), shape[2]))
            sections = aligned(np.zeros, shape)
            _sweep_span(pairs, cells, ends, adder.setting, in_order, line.maps, running, sections)
            return sections

        # A crowded span is swept in parts, which bounds the memory for its pairs.
        sizes = np.diff(by_slice.firsts[:, line.posts]).sum(axis=0)
        jobs = [
            (number, span, pieces)
            for number in range(len(plan.lags))
            for span in np.flatnonzero(sizes).tolist()
            for pieces in np.array_split(by_slice.firsts, math.ceil(sizes[span] / _PIECE_ROWS))
        ]
        for (number, span, _), sections in zip(
            jobs, ordered_map(swept, jobs, threads), strict=True
        ):
            _add_sections(sections, line.section_firsts, line.targets[span], table[number])

    for begin in range(0, starts, _CHUNK_ROWS):
        add_chunk(begin, min(begin + _CHUNK_ROWS, starts))
    for (_, _, (counts, totals)), part in zip(
        binnings, np.split(table, firsts[1:-1], 1), strict=True
    ):
        counts += part[..., 0].astype(np.int64)
        totals += part[..., 1:]
