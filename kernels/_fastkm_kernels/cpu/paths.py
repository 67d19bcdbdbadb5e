"""Moving the paths of a Langevin equation: alone, or abreast in the lanes of a vector.

Two paths that share their draws never become equal, so one path cannot be cut into segments and
repaired as a chain is. Only where its points at some later rows are known from an earlier walk, as
`Marks`, do its segments move abreast.
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.cpu import euler
from _fastkm_kernels.cpu.normals import normal_tables, normals
from _fastkm_kernels.dynamics import FEWEST_ABREAST, Dynamics
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Marks, PathError, Start

_CACHED_DRAWS = 2**15
"""The draws of one path that are made at a time, so that they are still in cache when used."""
_DRAWS_AT_ONCE = 2**22
"""In one call of a kernel, so that Ctrl-C gets through."""
_APART = 0
"""In place of the size of a group that is interleaved in the output."""
_VECTOR = 8
"""The doubles in the widest vector. Groups of paths are multiples of it."""


class _Lanes(NamedTuple):
    """Paths, or segments of one, that move abreast. Each field has an entry for each."""

    runs: Array
    """The position in the `Start` of the run that it belongs to."""
    keys: Array
    rows: Array
    points: Array
    places: Array
    """The row of the output that takes its next point."""


def _clocks(model: Dynamics, keys: Array, rows: Array) -> Array:
    """The counter of each path's draws at its row, and below it that counter's increment."""
    draws_in_a_row = np.uint64(model.substeps * model.stepper.width)
    increments = keys[:, 1]
    counters = keys[:, 0] + rows.astype(np.uint64) * draws_in_a_row * increments
    return np.array([counters, increments])


def along(model: Dynamics, run: int, row: int, point: Array, draws: Array, out: Array) -> None:
    """Move one path's `point` on from a row with these normal draws, once for each row of `out`."""
    with euler.explained():
        fault, moved = model.stepper.along(
            point, row, model.dt / model.substeps, model.substeps, draws, out, model.values
        )
    if fault:
        raise PathError(euler.cause_of(fault, point.size), run, row + moved + 1, point)


def _alone(
    model: Dynamics, run: int, key: Array, row: int, point: Array, steps: int, out: Array | None
) -> None:
    """Move one path's `point` on from a row, and write its next points to `out`."""
    draws_in_a_row = model.substeps * point.size
    batch = max(_CACHED_DRAWS // draws_in_a_row, 1)
    counters, increments = _clocks(model, key[None], np.array([row]))
    draws = np.empty(min(batch, steps) * draws_in_a_row)
    discarded = np.empty((batch, point.size))
    for done in range(0, steps, batch):
        room = discarded if out is None else out[done:]
        normals(counters, increments, normal_tables(), draws)
        along(model, run, row + done, point, draws, room[: min(batch, steps - done)])


def _group_size(paths: int, threads: int) -> int:
    """As many paths as fit the lanes, in groups that the threads share evenly."""
    groups = -(-paths // (euler.LANES * threads)) * threads
    return -(-paths // (_VECTOR * groups)) * _VECTOR


def _abreast(model: Dynamics, lanes: _Lanes, steps: int, out: Array | None, threads: int) -> None:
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
        own = slice(first, first + group)
        rows = lanes.rows[own] + done
        by_variable = np.zeros((width, euler.LANES))
        by_variable[:, : rows.size] = lanes.points[own].T
        beside(
            by_variable.reshape(-1),
            _clocks(model, lanes.keys[own], rows),
            rows,
            min(batch, steps - done),
            model.dt / model.substeps,
            model.substeps,
            tables,
            flat,
            lanes.places[own] + done,
            _APART,
            model.values,
        )
        lanes.points[own] = by_variable[:, : rows.size].T

    for done in range(0, steps, batch):
        jobs = [(first, done) for first in range(0, count, group)]
        with euler.explained():
            list(ordered_map(move_group, jobs, threads))
        # A lane that goes wrong only turns to NaN. Moved again alone, it raises with the cause.
        for lane in np.flatnonzero(~np.isfinite(lanes.points).all(axis=1)):
            run = int(lanes.runs[lane])
            row = int(lanes.rows[lane])
            _alone(model, run, lanes.keys[lane], row, first_points[lane], steps, None)


def _in_segments(
    model: Dynamics, start: Start, marks: Marks, point: Array, out: Array, threads: int
) -> None:
    """Fill one path's `out`: up to the next mark alone, then whole segments abreast, then alone."""
    key = start.keys[0]
    steps = len(out) - 1
    head = -(start.row - marks.first_row) % marks.spacing
    segments = (steps - head) // marks.spacing
    done = 0
    if segments >= FEWEST_ABREAST:
        _alone(model, 0, key, start.row, point, head, out[1:])
        offsets = head + marks.spacing * np.arange(segments)
        rows = start.row + offsets
        lanes = _Lanes(
            runs=np.zeros(segments, int),
            keys=start.keys.repeat(segments, axis=0),
            rows=rows,
            points=marks.carries[(rows - marks.first_row) // marks.spacing].view(np.float64),
            places=offsets + 1,
        )
        _abreast(model, lanes, marks.spacing, out, threads)
        point[:] = lanes.points[-1]
        done = head + marks.spacing * segments
    _alone(model, 0, key, start.row + done, point, steps - done, out[1 + done :])


def fill_slabs(model: Dynamics, start: Start, slabs: Array) -> Array:
    """Move some paths on from the first row of their slabs through the others.

    Return their carries.
    """
    groups, length, group, width = slabs.shape
    first_points = slabs[:, 0].reshape(-1, width)
    rows = np.full(len(first_points), start.row)
    by_variable = np.zeros((width, euler.LANES))
    by_variable[:, : rows.size] = first_points.T
    with euler.explained():
        model.stepper.beside(
            by_variable.reshape(-1),
            _clocks(model, start.keys, rows),
            rows,
            length - 1,
            model.dt / model.substeps,
            model.substeps,
            normal_tables(),
            slabs.reshape(-1),
            np.arange(group, groups * length * group + 1, length * group),  # each second row
            group,
            model.values,
        )
    last_points = slabs[:, -1].reshape(-1, width)
    if not np.isfinite(last_points).all():  # moved again alone, a path raises with the cause
        run = int(np.argmin(np.isfinite(last_points).all(axis=1)))
        _alone(model, run, start.keys[run], start.row, first_points[run].copy(), length - 1, None)
    return last_points.view(np.int64)


def move(model: Dynamics, start: Start, steps: int, path: Array | None, threads: int) -> Array:
    """Move some paths on, and return their new carries."""
    carries = start.carries.copy()
    points = carries.view(np.float64)
    out = None if path is None else path[0]
    if len(points) >= FEWEST_ABREAST:
        runs = np.arange(len(points))
        rows = np.full(runs.size, start.row)
        lanes = _Lanes(runs, start.keys, rows, points, places=runs * (1 + steps) + 1)
        _abreast(model, lanes, steps, out, threads)
    elif start.marks and out is not None:
        _in_segments(model, start, start.marks, points[0], out[0], threads)
    else:
        for run, (key, point) in enumerate(zip(start.keys, points, strict=True)):
            _alone(model, run, key, start.row, point, steps, None if out is None else out[run, 1:])
    return carries
