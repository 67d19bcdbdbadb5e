"""Integration of Langevin paths: one at a time, or vectorized with one path to a lane.

Two paths that share their draws never become equal, so "Guess, walk, repair" (docs/code.md) does
not apply. One path can be cut into segments only where its points at some later rows are known from
an earlier walk, as `Marks`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.cpu import euler
from _fastkm_kernels.cpu.normals import normal_tables, normals
from _fastkm_kernels.draws import counters
from _fastkm_kernels.dynamics import FEWEST_VECTORIZED, Dynamics
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Marks, PathError, Start

_CACHED_DRAWS = 2**15
"""The draws of one path that are made at a time, so that they are still in cache when used."""
_DRAWS_AT_ONCE = 2**22
"""The draws in one kernel call: few enough that Ctrl-C gets through."""
_APART = 0
"""The group size which says that paths are not interleaved in the output."""
_VECTOR = 8
"""The doubles in the widest vector. Groups of paths are multiples of it."""


class _PathLanes(NamedTuple):
    """Paths, or segments of one, that are vectorized. Each field has an entry per lane."""

    runs: Array
    """The position in the `Start` of the run that it belongs to."""
    keys: Array
    rows: Array
    points: Array
    places: Array
    """The row of the output that takes its next point."""


def _along(model: Dynamics, run: int, row: int, point: Array, draws: Array, out: Array) -> None:
    """Move one path's `point` on from a row with these normal draws, once for each row of `out`."""
    with euler.explained():
        fault, moved = model.stepper.along(
            point, row, model.dt / model.substeps, model.substeps, draws, out, model.values
        )
    if fault:
        raise PathError(euler.cause_of(fault, point.size), run, row + moved + 1, point)


def alone(
    model: Dynamics, run: int, key: Array, row: int, point: Array, steps: int, out: Array | None
) -> None:
    """Move one path's `point` on from a row, and write its next points to `out`."""
    draws_in_a_row = model.substeps * point.size
    batch = max(_CACHED_DRAWS // draws_in_a_row, 1)
    counter = counters(key[None], row * draws_in_a_row)
    increment = key[1:].copy()
    draws = np.empty(min(batch, steps) * draws_in_a_row)
    discarded = np.empty((batch, point.size))
    for done in range(0, steps, batch):
        room = discarded if out is None else out[done:]
        normals(counter, increment, normal_tables(), draws)
        _along(model, run, row + done, point, draws, room[: min(batch, steps - done)])


def _group_size(paths: int, threads: int) -> int:
    """Return the paths in a group: at most the lanes, and such that threads share groups evenly."""
    groups = -(-paths // (euler.LANES * threads)) * threads
    return -(-paths // (_VECTOR * groups)) * _VECTOR


def _vectorized(
    model: Dynamics, lanes: _PathLanes, steps: int, out: Array | None, threads: int
) -> None:
    """Move the points of some lanes on, and write the next ones to their places in `out`."""
    count, width = lanes.points.shape
    group = _group_size(count, threads)
    batch = max(_DRAWS_AT_ONCE // (group * model.substeps * width), 1)
    flat = np.empty(0) if out is None else out.reshape(-1)
    first_points = lanes.points.copy()
    tables = normal_tables()
    beside = model.stepper.beside

    def move_group(job: tuple[int, int]) -> None:
        first, done = job
        members = slice(first, first + group)
        rows = lanes.rows[members] + done
        by_variable = np.zeros((width, euler.LANES))
        by_variable[:, : rows.size] = lanes.points[members].T
        beside(
            by_variable.reshape(-1),
            lanes.keys[members],
            rows,
            min(batch, steps - done),
            model.dt / model.substeps,
            model.substeps,
            tables,
            flat,
            lanes.places[members] + done,
            _APART,
            model.values,
        )
        lanes.points[members] = by_variable[:, : rows.size].T

    for done in range(0, steps, batch):
        jobs = [(first, done) for first in range(0, count, group)]
        with euler.explained():
            list(ordered_map(move_group, jobs, threads))
        # A lane that goes wrong only turns to NaN. Moved again alone, it raises with the cause.
        for lane in np.flatnonzero(~np.isfinite(lanes.points).all(axis=1)):
            run = int(lanes.runs[lane])
            row = int(lanes.rows[lane])
            alone(model, run, lanes.keys[lane], row, first_points[lane], steps, None)


def _in_segments(
    model: Dynamics, start: Start, marks: Marks, point: Array, out: Array, threads: int
) -> None:
    """Fill one path's `out`: whole segments between marks are vectorized, and the ends are not."""
    key = start.keys[0]
    steps = len(out) - 1
    head = -(start.row - marks.first_row) % marks.spacing
    segments = (steps - head) // marks.spacing
    done = 0
    if segments >= FEWEST_VECTORIZED:
        alone(model, 0, key, start.row, point, head, out[1:])
        offsets = head + marks.spacing * np.arange(segments)
        rows = start.row + offsets
        lanes = _PathLanes(
            runs=np.zeros(segments, int),
            keys=start.keys.repeat(segments, axis=0),
            rows=rows,
            points=marks.run_states[(rows - marks.first_row) // marks.spacing].view(np.float64),
            places=offsets + 1,
        )
        _vectorized(model, lanes, marks.spacing, out, threads)
        point[:] = lanes.points[-1]
        done = head + marks.spacing * segments
    alone(model, 0, key, start.row + done, point, steps - done, out[1 + done :])


def through_tiles(
    model: Dynamics, start: Start, steps: int, tiles: Array, overlap: int
) -> Iterator[int]:
    """Advance some paths, refilling the same tiles. Yield the number of rows filled each time.

    `tiles` is groups x rows x runs x coordinates, and all runs must fit the lanes. A tile begins
    with the last `overlap` rows of the one before.

    The loop does as little as it can. After a tile the caches are cold, and each line of Python
    holds the GIL for many times as long as usual.
    """
    groups, length, group, width = tiles.shape
    first_points = start.run_states.view(np.float64)
    runs = len(first_points)
    by_variable = np.zeros((width, euler.LANES))
    by_variable[:, :runs] = first_points.T
    points = by_variable.reshape(-1)
    keys = np.ascontiguousarray(start.keys)
    rows = np.full(runs, start.row)
    flat = tiles.reshape(-1)
    first_places = np.arange(groups) * length * group
    beside = model.stepper.beside
    substeps = model.substeps
    dt = model.dt / substeps
    tables = normal_tables()

    tiles[:, 0] = first_points.reshape(groups, group, width)
    filled = 1
    places = first_places + group
    after_overlap = first_places + overlap * group
    top = tiles[:, :overlap]
    bottom = tiles[:, -overlap:]
    left = steps
    with euler.explained():
        while True:
            moves = min(left, length - filled)
            beside(
                points, keys, rows, moves, dt, substeps, tables, flat, places, group, model.values
            )
            left -= moves
            if not left:
                break
            yield length
            top[...] = bottom
            filled = overlap
            places = after_overlap
    # A lane that goes wrong only turns to NaN. Moved again alone, it raises with the cause.
    for run in np.flatnonzero(~np.isfinite(by_variable).all(axis=0)).tolist():
        alone(model, run, keys[run], start.row, first_points[run].copy(), steps, None)
    yield filled + moves


def move(model: Dynamics, start: Start, steps: int, path: Array | None, threads: int) -> Array:
    """Move some paths on, and return their new run states."""
    run_states = start.run_states.copy()
    points = run_states.view(np.float64)
    out = None if path is None else path[0]
    if len(points) >= FEWEST_VECTORIZED:
        runs = np.arange(len(points))
        rows = np.full(runs.size, start.row)
        lanes = _PathLanes(runs, start.keys, rows, points, places=runs * (1 + steps) + 1)
        _vectorized(model, lanes, steps, out, threads)
    elif start.marks and out is not None:
        _in_segments(model, start, start.marks, points[0], out[0], threads)
    else:
        for run, (key, point) in enumerate(zip(start.keys, points, strict=True)):
            alone(model, run, key, start.row, point, steps, None if out is None else out[run, 1:])
    return run_states
