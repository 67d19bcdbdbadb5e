"""Launching `walk.cu`: chains in segments, with their repair.

`clocks` is clocks x (value, increment) x tracks x runs, and `carries` is carry x tracks x runs.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import int32, int64

from _fastkm_kernels.cuda.device import Device
from _fastkm_kernels.cuda.models import Program, program_for
from _fastkm_kernels.pace import Pace
from _fastkm_kernels.protocol import Array, Transitions
from _fastkm_kernels.steering import Coupling

LAUNCH_STEPS = 2**14
LAUNCH_WORK = 2**30
"""Moves times the numbers in a carry, as a longer carry makes a slower step."""
_WRITTEN = 2**32


def segment_length(model: Transitions | Coupling, state: int, steps: int) -> int:
    """The shortest that is worth a lane: the power of two within 4 to 8 merge times, so that blocks
    end where lanes do; or all the steps, if walks do not merge."""
    if isinstance(model, Transitions):
        merge = Pace.of(model).merge_steps(model, state, min(steps // 16, 2**24))
    else:
        merge = model.merge
    return int(min(2 ** np.ceil(np.log2(max(4 * merge, 64))), steps))


def _later(clocks: Array, steps: int) -> Array:
    later = clocks.copy()
    later[:, 0] += np.uint64(steps) * clocks[:, 1]
    return later


@dataclass
class _Walker:
    """The kernels of a program, for walks that are written, counted or neither."""

    device: Device
    program: Program
    writing: bool
    counting: bool

    def __post_init__(self) -> None:
        program, self.entries = self.program, self.program.targets.shape[0]
        files = "model.cuh", program.file, "walk.cu"
        self.kernels = [
            self.device.kernel(files, "walk", REPAIRING=k, **program.defines) for k in (0, 1)
        ]
        fits = self.counting and 4 * self.entries <= self.device.shared_bytes
        self.shared = 4 * self.entries * fits
        self.resident = self.device.resident(self.kernels[0], self.shared) * self.device.block

    def tally(self, counting: bool, blocks: int) -> tuple[Any, int64, int32]:
        """The kernels' arguments `counts`, `entries` and `copies`."""
        copies = self.device.copies(8 * self.entries, blocks) if counting else 0
        counts = self.device.cupy.zeros(max(1, copies * self.entries), np.uint64)
        return counts, int64(self.entries), int32(copies)

    def add(self, tally: tuple[Any, int64, int32], counts: Array | None) -> None:
        if counts is not None:
            counts += tally[0].get().view(np.int64).reshape(-1, self.entries).sum(axis=0)

    def segment(self, carries: Array, steps: int) -> int:
        return segment_length(self.program.model, int(carries.flat[0]), steps)


class _Lanes:
    """Some chains, each moved `steps` times in as many lanes as are worth it and fit."""

    def __init__(self, walker: _Walker, clocks: Array, carries: Array, steps: int) -> None:
        self.walker, self.clocks, self.steps, device = walker, clocks, steps, walker.device
        chains, period = carries[0].size, walker.program.model.period
        length = max(walker.segment(carries, steps), -(-steps // max(walker.resident // chains, 1)))
        self.length = min(-(-length // period) * period, steps)
        each = -(-steps // self.length)
        self.blocks = -(-chains * each // device.block)
        self.layout = tuple(map(int64, (chains * each, each, self.length)))
        self.uploaded = device.cupy.asarray(np.ascontiguousarray(clocks))
        self.out = device.cupy.empty(
            chains * each * self.length if walker.writing else 1, np.uint32
        )
        self.tally = walker.tally(walker.counting, self.blocks)
        self.starts, self.ends = self._settle(carries[..., None].repeat(each, axis=-1))

    def _walk(self, *carries: Array) -> list[Array]:
        """Walk from some carries, or replace the walks from a second lot. Return where all stop."""
        walker, cupy, repairing = self.walker, self.walker.device.cupy, len(carries) - 1
        moved = [cupy.asarray(np.ascontiguousarray(own, np.int32)) for own in carries]
        size = max(1, min(LAUNCH_STEPS, LAUNCH_WORK // carries[0].size))
        for begin in range(0, self.length, size):
            apart = cupy.zeros(1, np.int32)
            span = map(int64, (self.steps, begin, min(begin + size, self.length)))
            wrong = moved[1] if repairing else apart  # which is then not read
            inputs = *walker.program.tables, self.uploaded, moved[0], wrong, apart
            outputs = self.out, int32(walker.writing), *self.tally, int32(walker.shared > 0)
            arguments = *inputs, *self.layout, *span, *outputs
            walker.device.launch(walker.kernels[repairing], self.blocks, arguments, walker.shared)
            if repairing and not apart.get()[0]:
                break
        return [own.get() for own in moved]

    def _settle(self, starts: Array) -> tuple[Array, Array]:
        """The true start of each lane, and the end of each chain.

        All joins are repaired at once. A lane that ends unmerged has a new end, so the next one is
        repaired again; each round settles at least the first lane of a chain that was wrong.
        """
        (ends,) = self._walk(starts)
        while not np.array_equal(starts[..., 1:], ends[..., :-1]):
            wanted = np.concatenate([starts[..., :1], ends[..., :-1]], axis=-1)
            right, wrong = self._walk(wanted, starts)
            starts, ends = wanted, np.where((right == wrong).all(axis=0), ends, right)
        return starts, ends[..., -1]

    def carries_after(self, moves: int) -> Array:
        lane, rest = divmod(moves, self.length)
        if moves == self.steps or not rest:
            return self.ends if moves == self.steps else self.starts[..., lane]
        idle = _Walker(self.walker.device, self.walker.program, False, False)
        return _Lanes(idle, _later(self.clocks, moves - rest), self.starts[..., lane], rest).ends

    def deliver(self, first: int, out: Array, counts: Array | None) -> None:
        """Fetch the states after the moves from `first` on, and count those moves."""
        walker, device, tile = self.walker, self.walker.device, 32 * 33 * 4
        kernel = device.kernel(["deliver.cu"], "deliver")
        blocks = min(-(-out.size // 1024), device.resident(kernel, tile))
        states, tally = (
            device.cupy.empty(out.shape, np.int32),
            walker.tally(counts is not None, blocks),
        )
        span = int64(first), int64(out.shape[-1])
        arguments = self.out, walker.program.targets, states, *tally, *self.layout, *span
        device.launch(kernel, blocks, arguments, tile)
        for track, part in enumerate(out):
            if part.flags.c_contiguous:
                states[track].get(out=part)
            else:
                part[...] = states[track].get()
        walker.add(tally, counts)


def filling_steps(cupy: Any, model: Transitions | Coupling, most: int) -> int:
    """The shortest run that has a segment for every thread; 0 if that is more than `most`."""
    device = Device(cupy)
    lanes = _Walker(device, program_for(device, model), False, True).resident // model.tracks
    steps = max(lanes, 1) * segment_length(model, 0, most)
    return steps * (steps <= most)


def _room(device: Device) -> int:
    """The states that may be written at a time. Each takes up to 12 bytes of the device."""
    return max(1, min(_WRITTEN, device.free_bytes() // 16))


@dataclass
class Sampler:
    """A run is asked for in blocks, and one is too short to fill a device. So up to `ahead` moves
    are made at once, and stay there until they are asked for."""

    ahead: int = 0
    _held: _Lanes | None = None
    _resumes: dict[bytes, int] = field(default_factory=dict)
    """By the clocks and carries at the end of each block that was served, its place."""

    def _from_held(
        self, walker: _Walker, clocks: Array, carries: Array, out: Array, counts: Array | None
    ) -> Array | None:
        steps, chains = out.shape[-1], carries[0].size
        first = self._resumes.get(clocks.tobytes() + carries.tobytes())
        known = self._held and self._held.walker.program.model is walker.program.model
        if not (self._held and known and first is not None and first + steps <= self._held.steps):
            self._held, self._resumes, first = None, {}, 0
            filling = max(walker.resident // chains, 1) * walker.segment(carries, self.ahead)
            if (size := min(self.ahead, filling, _room(walker.device) // chains)) <= steps:
                return None
            self._held = _Lanes(walker, clocks, carries, size)
        self._held.deliver(first, out, counts)
        ends = out[None, :, :, -1] if len(carries) == 1 else self._held.carries_after(first + steps)
        self._resumes[_later(clocks, steps).tobytes() + ends.tobytes()] = first + steps
        return ends.copy()

    def move(
        self,
        device: Device,
        program: Program,
        clocks: Array,
        carries: Array,
        steps: int,
        out: Array | None,
        counts: Array | None,
    ) -> Array:
        """Move some chains, and return their new carries. `out` is tracks x runs x steps."""
        walker = _Walker(device, program, out is not None, out is None and counts is not None)
        carries, (tracks, runs) = carries.astype(np.int32), carries.shape[1:]
        in_blocks = runs == 1 and 0 < steps < self.ahead
        if out is not None and in_blocks:
            ends = self._from_held(walker, clocks, carries, out, counts)
            if ends is not None:
                return ends
        room = 2**62 if out is None else _room(device)
        group = max(min(runs, min(walker.resident, room) // tracks), 1)
        size = max(room // (group * tracks), 1)
        for first in range(0, runs, group):
            some = np.s_[..., first : first + group]
            for done in range(0, steps, size):
                moves = min(size, steps - done)
                lanes = _Lanes(walker, _later(clocks[some], done), carries[some], moves)
                if out is None:
                    walker.add(lanes.tally, counts)
                else:
                    lanes.deliver(0, out[:, some[1], done : done + moves], counts)
                carries[some] = lanes.ends
                del lanes
        return carries
