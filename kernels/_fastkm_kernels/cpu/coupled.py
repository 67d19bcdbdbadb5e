"""A steered chain, alone or as the driver of members. The driver moves first, and they follow."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from _fastkm_kernels.cpu.steered import NOWHERE, Walk, clocks_for, list_inputs
from _fastkm_kernels.cpu.steered_steps import count_exits, weighted_inputs
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import Coupling, Steering, TrackStart, member_keys

DRIVEN_ROWS = 2**22


def lead(
    park: Coupling,
    start: TrackStart,
    steps: int,
    out: Array,
    stride: int,
    exits: bool,
    threads: int,
) -> Array:
    """Move the driver of some runs. Each writes to the flat `out`, `stride` after the last."""
    clocks = clocks_for(start.keys, start.at, start.phases)
    clocks[4] = np.arange(len(start.keys)) * stride
    return park.walks[-1].many(park.steering, start.carries[-1], clocks, steps, out, exits, threads)


def inputs_of(driver: Walk, scores: Array, carries: Array, paths: Array, threads: int = 1) -> Array:
    """What members see of their driver's exits, runs x steps, which become its states."""
    inputs = np.empty((3 + len(driver.rule.rates), *paths.shape), np.int16)
    for run, carry in enumerate(np.ascontiguousarray(carries.T, np.int32)):
        list_inputs(
            driver.rule, scores.astype(np.int16), carry, paths[run], inputs[:, run], threads
        )
    return inputs.reshape(len(inputs), -1)


def driven(
    walk: Walk,
    weights: Array,
    inputs: Array,
    keys: Array,
    at: int,
    carries: Array,
    steps: int,
    out: Array,
    exits: bool,
    threads: int,
) -> Array:
    """Move a member of some runs. Their driver's `inputs` lie end to end, or serve them all."""
    shifts, size = np.empty(inputs.shape[1], np.int32), max(-(-inputs.shape[1] // threads), 2**18)
    weigh = partial(weighted_inputs, inputs, weights.astype(np.int32), shifts, size=size)
    list(ordered_map(weigh, range(0, shifts.size, size), threads))
    clocks = clocks_for(keys, at, (0, 0))
    clocks[4] = np.arange(len(keys)) * steps
    clocks[2] = clocks[4] * (shifts.size > steps)
    return walk.many(Steering.by_step(shifts), carries, clocks, steps, out, exits, threads)


def _together(
    park: Coupling,
    start: TrackStart,
    steps: int,
    out: Array | None,
    counts: Sequence[Array],
    threads: int,
) -> list[Array]:
    runs, members = len(start.keys), len(park.weights)

    def room(track: int) -> Array:
        if out is not None and runs == 1:
            return out[track, 0]
        return np.empty(runs * steps * bool(out is not None or counts or track < 0), np.int32)

    def keep(track: int, path: Array, as_exits: bool = False) -> None:
        if out is not None and as_exits:
            path[:] = park.walks[track].rule.records[path] & 0xFFFF
        if out is not None and runs > 1:
            out[track] = path.reshape(runs, steps)

    def follow(k: int) -> Array:
        own = member_keys(start.keys, k), start.at, start.carries[k], steps, (path := room(k))
        ends = driven(park.walks[k], park.weights[k], inputs, *own, bool(counts), threads // outer)
        if counts:
            count_exits(path, counts[k])
        keep(k, path, as_exits=bool(counts))
        return ends

    ends = lead(park, start, steps, path := room(-1), steps, True, threads)
    if counts:
        count_exits(path, counts[-1])
    if not members:
        keep(-1, path, as_exits=True)
        return [ends]
    inputs = inputs_of(
        park.walks[-1], park.scores, start.carries[-1], path.reshape(runs, -1), threads
    )
    keep(-1, path)
    outer = threads if members >= 2 * threads else 1
    return [*ordered_map(follow, range(members), outer), ends]


def move(
    park: Coupling,
    start: TrackStart,
    steps: int,
    out: Array | None,
    counts: Array | None,
    threads: int,
) -> list[Array]:
    if not park.weights and counts is None:
        flat = NOWHERE if out is None else out.reshape(-1)[1:]
        return [lead(park, start, steps, flat, steps + 1, False, threads)]
    ends = np.cumsum([walk.rule.records.size for walk in park.walks])
    by_track = [] if counts is None else np.split(counts, ends[:-1])
    group, found = min(len(start.keys), 2**8), []
    size = DRIVEN_ROWS * (1 if park.weights else 4) // group
    for first in range(0, len(start.keys), group):
        runs = slice(first, first + group)
        carries = [own[:, runs] for own in start.carries]
        for done in range(0, steps, size):
            moves = min(size, steps - done)
            part = None if out is None else out[:, runs, 1 + done : 1 + done + moves]
            now = TrackStart(
                start.keys[runs], start.at + done, park.later(start.phases, done), carries
            )
            carries = _together(park, now, moves, part, by_track, threads)
        found.append(carries)
    return [np.hstack(own) for own in zip(*found, strict=True)]
