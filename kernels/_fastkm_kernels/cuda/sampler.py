"""Launching `walk.cu`: segments of one chain with their repair, or many chains at once."""

from typing import Any

import numpy as np
from numpy import int32, int64

from _fastkm_kernels.cuda.device import Device
from _fastkm_kernels.draws import counters
from _fastkm_kernels.pace import Pace
from _fastkm_kernels.protocol import Array, Stretch, Transitions
from _fastkm_kernels.tables import tables_for

LAUNCH_STEPS = 2**14
LAUNCH_WORK = 2**28
_SEGMENT_MERGES = 6


def segment_length(chain: Transitions, state: int, steps: int) -> int:
    """The shortest that is worth a lane: a few merge times, or all if walks do not merge."""
    merge = Pace.of(chain).merge_steps(chain, state, min(steps // 16, 2**24))
    return int(min(max(_SEGMENT_MERGES * merge, 64), steps))


def _tables(device: Device, chain: Transitions) -> tuple[Any, ...]:
    if (key := (device.cupy, device.number)) not in chain.derived:
        host = tables_for(chain)
        arrays = host.rows, host.guide.astype(np.uint32, copy=False), host.limits, chain.targets
        chain.derived[key] = tuple(map(device.cupy.asarray, arrays))
    return chain.derived[key]


class _Lanes:
    """The device memory for `total` moves, `length` to a lane."""

    def __init__(
        self,
        device: Device,
        chain: Transitions,
        keys: Array,
        length: int,
        total: int,
        writing: bool,
        counting: bool,
    ) -> None:
        cupy, self.entries = device.cupy, chain.targets.size
        self.device, self.length, self.total, self.count = device, length, total, len(keys)
        self.blocks = -(-self.count // device.block)
        self.kernel = device.kernel("walk.cu", "walk")
        self.inputs = *_tables(device, chain), *(cupy.asarray(k.copy()) for k in keys.T)
        self.writing = writing
        self.out = cupy.empty(self.count * length if writing else 1, np.int32)
        self.copies = device.copies(8 * self.entries, self.blocks) if counting else 0
        self.counts = cupy.zeros(max(1, self.copies * self.entries), np.uint64)
        self.shared = 4 * self.entries * (counting and 4 * self.entries <= device.shared_bytes)

    def walk(self, starts: Array, guesses: Array | None = None) -> tuple[Array, Array]:
        """Walk from `starts`, or replace the walks from `guesses`. Return where both stopped."""
        repairing = guesses is not None
        right, wrong = (
            self.device.cupy.asarray(states.astype(np.int32))
            for states in (starts, starts if guesses is None else guesses)
        )
        size = max(1, min(LAUNCH_STEPS, LAUNCH_WORK // self.count))
        for begin in range(0, self.length, size):
            span = self.count, self.length, self.total, begin, min(begin + size, self.length)
            arguments = (
                *self.inputs,
                right,
                wrong,
                int32(repairing),
                *map(int64, span),
                self.out,
                int32(self.writing),
                self.counts,
                int64(self.entries),
                int32(self.copies),
                int32(self.shared > 0),
            )
            self.device.launch(self.kernel, self.blocks, arguments, self.shared)
            if repairing and np.array_equal(right.get(), wrong.get()):
                break
        return right.get(), wrong.get()

    def settle(self, starts: Array) -> Array:
        """Walk chains that each have as many lanes in a row, and return where they end.

        All joins are repaired at once. A lane that ends unmerged has a new end, so the next one is
        repaired again; each round settles at least the first lane of a chain that was wrong.
        """
        each = self.count // starts.size
        used = starts.repeat(each)
        ends = self.walk(used)[0]
        while True:
            wanted = np.roll(ends, 1)
            wanted[::each] = starts
            if np.array_equal(wanted, used):
                return ends[each - 1 :: each]
            right, wrong = self.walk(wanted, used)
            used, ends = wanted, np.where(right == wrong, ends, right)

    def states(self) -> Any:
        """The states on the device, lane after lane."""
        ordered = self.device.cupy.empty(self.total, np.int32)
        tiles = -(-self.count // 32) * -(-self.length // 32)
        self.device.launch(
            self.device.kernel("walk.cu", "transpose"),
            min(tiles, max(1, self.device.resident // self.device.block)),
            (self.out, ordered, *map(int64, (self.count, self.length, self.total))),
            32 * 33 * 4,
        )
        return ordered

    def add_counts(self, counts: Array | None) -> None:
        if counts is not None:
            counts += self.counts.get().view(np.int64).reshape(self.copies, -1).sum(axis=0)


def _window_steps(device: Device, chain: Transitions, writing: bool) -> int:
    """Written states take up to 12 bytes of the device each, beside the chain's tables."""
    _tables(device, chain)
    return max(1, min(2**28, device.free_bytes() // 32)) if writing else 2**40


def _segment_keys(keys: Array, at: int, count: int, length: int) -> Array:
    """For each stream in turn, `count` keys whose draws begin `length` apart from step `at`."""
    firsts = counters(keys, at)[:, None] + keys[:, 1:] * (
        np.arange(count, dtype=np.uint64) * np.uint64(length)
    )
    return np.column_stack([firsts.ravel(), keys[:, 1].repeat(count)])


def _window(
    device: Device, chain: Transitions, stretch: Stretch, out: Array | None, counts: Array | None
) -> int:
    key, at, start, steps = stretch
    length = max(segment_length(chain, start, steps), -(-steps // device.resident))
    length = min(-(-length // chain.period) * chain.period, steps)
    count = -(-steps // length)
    keys = _segment_keys(np.array([key], np.uint64), at, count, length)
    lanes = _Lanes(device, chain, keys, length, steps, out is not None, counts is not None)
    end = lanes.settle(np.array([start]))[0]
    if out is not None:
        lanes.states().get(out=out)
    lanes.add_counts(counts)
    return int(end)


def move(
    device: Device, chain: Transitions, stretch: Stretch, out: Array | None, counts: Array | None
) -> int:
    key, at, state, steps = stretch
    size = _window_steps(device, chain, out is not None)
    for done in range(0, steps, size):
        part = Stretch(key, at + done, state, min(size, steps - done))
        state = _window(
            device, chain, part, None if out is None else out[done : done + size], counts
        )
    return state


def move_many(
    device: Device,
    chain: Transitions,
    keys: Array,
    starts: Array,
    steps: int,
    out: Array | None,
    counts: Array | None,
) -> None:
    room = _window_steps(device, chain, out is not None)
    group = min(len(keys), device.resident, room)
    size = room // group
    for first in range(0, len(keys), group):
        members, done = slice(first, first + group), 0
        states = starts[members]
        while done < steps:
            moves, cuts = min(size, steps - done), device.resident // len(states)
            if cuts > 1:
                cuts = min(
                    cuts, moves // max(segment_length(chain, int(states[0]), moves), chain.period)
                )
            length = moves // cuts // chain.period * chain.period if cuts > 1 else moves
            moved, moves = (
                _segment_keys(keys[members], done, cuts or 1, length),
                length * (cuts or 1),
            )
            flags = out is not None, counts is not None
            lanes = _Lanes(device, chain, moved, length, length * len(moved), *flags)
            states = lanes.settle(states)
            if out is not None:
                out[members, 1 + done : 1 + done + moves] = lanes.states().get().reshape(-1, moves)
            lanes.add_counts(counts)
            done += moves
            del lanes
