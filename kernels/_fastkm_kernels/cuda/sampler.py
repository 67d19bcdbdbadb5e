"""The GPU sampler of chains, which launches `walk.cu`. See "Guess, walk, repair" in docs/code.md.

Each track of each run is a chain, and each of its segments is a lane: one thread of the device. All
joins are repaired at once, in rounds. If the repairs do not die out, the CPU takes over.

`clocks` is clocks x (value, increment) x tracks x runs, and `run_states` is numbers x tracks x
runs.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy import int32, int64

from _fastkm_kernels.cuda.device import Device
from _fastkm_kernels.cuda.models import INCREMENT, VALUE, DeviceModel, program_for
from _fastkm_kernels.pace import Pace
from _fastkm_kernels.protocol import Array, Transitions
from _fastkm_kernels.rows import on_device
from _fastkm_kernels.steering import Coupling

LAUNCH_STEPS = 2**14
"""The most steps of a lane in one launch, so that Ctrl-C gets through."""
_LAUNCH_WORK = 2**30
"""The most steps times numbers of a run state in one launch. More numbers make a slower step."""
_MOST_WRITTEN = 2**32
_FREE_BYTES_FOR_A_STATE = 16
"""A written state takes up to 12 bytes of the device."""
_UNLIMITED = 2**62

_SEGMENT_COALESCENCES = 4
_SHORTEST_SEGMENT = 64
_STEPS_FOR_A_PROBED_STEP = 16
"""The steps that pay for one step of probing the coalescence time on the host."""
_LONGEST_PROBE = 2**24

MOST_ROUNDS = 16
"""The most rounds of repairs. If walks coalesce as expected, four or five suffice."""

_SHARED_COUNT_BYTES = 4
_GLOBAL_COUNT_BYTES = 8
_TILE_LANES = 32
_TILE_STEPS = 256
_STATE_BYTES = 4


class SerialWalkError(Exception):
    """The repairs do not die out, so a device would go through the segments one after another."""


def segment_length(model: Transitions | Coupling, state: int, steps: int) -> int:
    """Return the shortest segment that is worth a lane, or all the steps if walks do not coalesce.

    It is 4 to 8 coalescence times, and a power of two so that chunks end where lanes do.
    """
    if isinstance(model, Transitions):
        budget = min(steps // _STEPS_FOR_A_PROBED_STEP, _LONGEST_PROBE)
        pace = Pace.of(model)
        coalescence = max(
            pace.coalescence_steps(model, state, budget), pace.distant_steps(model, budget)
        )
    else:
        coalescence = model.coalescence
    shortest = max(_SEGMENT_COALESCENCES * coalescence, _SHORTEST_SEGMENT)
    return int(min(2 ** np.ceil(np.log2(shortest)), steps))


def _later(clocks: Array, steps: int) -> Array:
    later = clocks.copy()
    later[:, VALUE] += np.uint64(steps) * clocks[:, INCREMENT]
    return later


def _fetch(states: Any, out: Array) -> None:
    for track, part in enumerate(out):
        if part.flags.c_contiguous:
            states[track].get(out=part)
        else:
            part[...] = states[track].get()


class _Tally(NamedTuple):
    """Counts of the transitions on the device: the kernels' three arguments of these names."""

    counts: Any
    entries: int64
    copies: int32
    """The number of copies of the counts, or 0 if nothing is counted."""

    def add_to(self, counts: Array | None) -> None:
        if counts is not None:
            # A repair takes counts back, so one copy by itself can be negative.
            by_copy = self.counts.get().view(np.int64).reshape(-1, self.entries)
            counts += by_copy.sum(axis=0)


class _Kernels:
    """The kernels of a model, for walks that are written, counted or neither."""

    def __init__(
        self, device: Device, program: DeviceModel, *, writing: bool, counting: bool
    ) -> None:
        self.program = program
        self.writing = writing
        self.counting = counting
        self.entries = program.tables.targets.shape[0]
        table_bytes = _SHARED_COUNT_BYTES * self.entries
        fits_only_once = device.shared_bytes // 2 < table_bytes <= device.shared_bytes
        # Only a plain walk is sure to have few enough registers for a wide block.
        if counting and fits_only_once and isinstance(program.model, Transitions):
            device = device.widest()
        self.device = device
        files = "model.cuh", program.file, "walk.cu"
        self.walk = device.kernel(files, "walk", REPAIRING=0, **program.defines)
        self.repair = device.kernel(files, "walk", REPAIRING=1, **program.defines)
        self.in_shared = counting and table_bytes <= device.shared_bytes
        self.shared = table_bytes if self.in_shared else 0
        self.resident_lanes = device.resident(self.walk, self.shared) * device.block

    def tally(self, counting: bool, blocks: int) -> _Tally:
        copies = self.device.copies(_GLOBAL_COUNT_BYTES * self.entries, blocks) if counting else 0
        counts = self.device.cupy.zeros(max(1, copies * self.entries), np.uint64)
        return _Tally(counts, int64(self.entries), int32(copies))

    def filling_lanes(self, chains: int) -> int:
        """Return the lanes that each of some chains needs, for all to fill the device."""
        return max(self.resident_lanes // chains, 1)

    def shortest_segment(self, run_states: Array, steps: int) -> int:
        return segment_length(self.program.model, int(run_states.flat[0]), steps)


class _DeviceLanes:
    """Some chains, each moved `steps` times in as many lanes as are worth it and fit."""

    def __init__(self, kernels: _Kernels, clocks: Array, run_states: Array, steps: int) -> None:
        self.kernels = kernels
        self.clocks = clocks
        self.steps = steps
        device = kernels.device
        chains = run_states[0].size

        filling = -(-steps // kernels.filling_lanes(chains))
        length = max(kernels.shortest_segment(run_states, steps), filling)
        period = kernels.program.model.period  # whole periods keep each guess in the right phase
        self.length = min(-(-length // period) * period, steps)
        self.segments = -(-steps // self.length)
        self.count = chains * self.segments
        self.blocks = -(-self.count // device.block)

        self.device_clocks = device.cupy.asarray(np.ascontiguousarray(clocks))
        self.out = device.cupy.empty(self.count * self.length if kernels.writing else 1, np.uint32)
        self.tally = kernels.tally(kernels.counting, self.blocks)
        # The lanes' run states stay on the device. At first each is its chain's, as a guess.
        self.starts = device.cupy.empty((*run_states.shape, self.segments), np.int32)
        self.starts[...] = device.cupy.asarray(
            np.ascontiguousarray(run_states[..., None], np.int32)
        )
        self.ends = self._settle()[..., -1].get()

    def _launches(self) -> list[tuple[int, int]]:
        """The moves of a lane that each launch makes."""
        size = max(1, min(LAUNCH_STEPS, _LAUNCH_WORK // self.starts.size))
        return [(begin, min(begin + size, self.length)) for begin in range(0, self.length, size)]

    def _launch(self, kernel: Any, run_states: tuple[Any, ...], begin: int, end: int) -> None:
        """Launch a kernel. `run_states` are its `right`, `wrong`, `ends` and `apart`."""
        kernels = self.kernels
        tables = kernels.program.tables
        arguments = (
            tables.records,
            tables.guide,
            tables.by_state,
            tables.constants,
            self.device_clocks,
            *run_states,
            int64(self.count),
            int64(self.segments),
            int64(self.length),
            int64(self.steps),
            int64(begin),
            int64(end),
            self.out,
            int32(kernels.writing),
            *self.tally,
            int32(kernels.in_shared),
        )
        kernels.device.launch(kernel, self.blocks, arguments, kernels.shared)

    def _walk(self) -> Any:
        """Walk each lane from its start, and return its end."""
        moving = self.starts.copy()
        unread = self.kernels.device.cupy.zeros(1, np.int32)
        for begin, end in self._launches():
            self._launch(self.kernels.walk, (moving, unread, unread, unread), begin, end)
        return moving

    def _repair(self, ends: Any) -> bool:
        """Start each lane where the one before it ends. Return whether all met their old walks."""
        wrong = self.starts.copy()
        self.starts[..., 1:] = ends[..., :-1]
        right = self.starts.copy()
        for begin, end in self._launches():
            apart = self.kernels.device.cupy.zeros(1, np.int32)
            self._launch(self.kernels.repair, (right, wrong, ends, apart), begin, end)
            if not apart.get()[0]:
                return True
        return False

    def _settle(self) -> Any:
        """Find the true start of each lane, and return its true end.

        All joins are repaired at once. A lane that ends without coalescing has a new end, so the
        next one is repaired again. Each round settles at least the first wrong lane of each chain.
        """
        ends = self._walk()
        if self.segments == 1 or any(self._repair(ends) for _ in range(MOST_ROUNDS)):
            return ends
        raise SerialWalkError

    def run_states_after(self, moves: int) -> Array:
        """Return the run states after some moves, walking again from the start of that segment."""
        if moves == self.steps:
            return self.ends
        segment, rest = divmod(moves, self.length)
        run_states = self.starts[..., segment].get()
        if not rest:
            return run_states
        idle = _Kernels(self.kernels.device, self.kernels.program, writing=False, counting=False)
        return _DeviceLanes(idle, _later(self.clocks, moves - rest), run_states, rest).ends

    def deliver(self, first: int, out: Array, counts: Array | None) -> None:
        """Put the states after the moves from `first` on into `out`, and count those moves."""
        device = self.kernels.device
        kernel = device.kernel(["deliver.cu"], "deliver", COUNTING=int(counts is not None))
        tile_steps = min(_TILE_STEPS, device.shared_bytes // (_STATE_BYTES * _TILE_LANES) - 1)
        shared = _STATE_BYTES * _TILE_LANES * (tile_steps | 1)
        tiles = -(-out.size // (_TILE_LANES * min(tile_steps, self.length)))
        blocks = min(tiles, device.resident(kernel, shared))
        states = out if on_device(out) else device.cupy.empty(out.shape, np.int32)
        # A kernel follows no strides, so it gets them as numbers, with all that the states span.
        strides = [stride // _STATE_BYTES for stride in states.strides]
        span = 1 + sum((n - 1) * stride for n, stride in zip(out.shape, strides, strict=True))
        tally = self.kernels.tally(counts is not None, blocks)
        arguments = (
            self.out,
            self.kernels.program.tables.targets,
            device.cupy.lib.stride_tricks.as_strided(states, (span,), (_STATE_BYTES,)),
            *tally,
            *map(int64, (self.count, self.segments, self.length, first, out.shape[-1])),
            np.uint32(out.shape[1]),
            *map(int64, strides[:2]),
            int32(tile_steps),
        )
        device.launch(kernel, blocks, arguments, shared)
        if states is not out:
            _fetch(states, out)
        tally.add_to(counts)


def filling_steps(cupy: Any, model: Transitions | Coupling, most: int) -> int:
    """The shortest run that has a segment for every thread; 0 if that is more than `most`."""
    device = Device(cupy)
    kernels = _Kernels(device, program_for(device, model), writing=False, counting=True)
    steps = kernels.filling_lanes(model.tracks) * segment_length(model, 0, most)
    return steps if steps <= most else 0


def _room(device: Device) -> int:
    """The states that may be written at a time."""
    return max(1, min(_MOST_WRITTEN, device.free_bytes() // _FREE_BYTES_FOR_A_STATE))


def _move_in_batches(
    kernels: _Kernels,
    clocks: Array,
    run_states: Array,
    steps: int,
    out: Array | None,
    counts: Array | None,
) -> None:
    """Move `run_states` on, with as many runs and steps at a time as the device has room for."""
    tracks, runs = run_states.shape[1:]
    room = _UNLIMITED if out is None else _room(kernels.device)
    fitting_runs = min(kernels.resident_lanes, room) // tracks
    group = max(min(runs, fitting_runs), 1)
    size = max(room // (group * tracks), 1)
    for first in range(0, runs, group):
        some_runs = slice(first, first + group)
        for done in range(0, steps, size):
            moves = min(size, steps - done)
            lanes = _DeviceLanes(
                kernels, _later(clocks[..., some_runs], done), run_states[..., some_runs], moves
            )
            if out is None:
                lanes.tally.add_to(counts)
            else:
                lanes.deliver(0, out[:, some_runs, done : done + moves], counts)
            run_states[..., some_runs] = lanes.ends
            del lanes  # before the next are allocated


def _fingerprint(clocks: Array, run_states: Array) -> bytes:
    """Return the bytes that decide how some chains continue."""
    return clocks.tobytes() + run_states.tobytes()


@dataclass
class Sampler:
    """A sampler that walks ahead of what is asked for.

    The host asks for a run in chunks, and one is too short to fill a device. So up to `ahead` moves
    are made at once, and stay there until they are asked for.
    """

    ahead: int = 0
    _held: _DeviceLanes | None = None
    _resumes: dict[bytes, int] = field(default_factory=dict)
    """The place in the held moves at which each served chunk ended, by its fingerprint."""

    def _place_of(
        self, program: DeviceModel, clocks: Array, run_states: Array, steps: int
    ) -> int | None:
        """Find where these moves begin among the held ones, if all of them are there."""
        if self._held is None or self._held.kernels.program.model is not program.model:
            return None
        first = self._resumes.get(_fingerprint(clocks, run_states))
        if first is None or first + steps > self._held.steps:
            return None
        return first

    def _hold(self, kernels: _Kernels, clocks: Array, run_states: Array, steps: int) -> None:
        """Let the held moves go, and make new ones if they could outlast a chunk of `steps`."""
        self._held = None
        self._resumes = {}
        chains = run_states[0].size
        filling = kernels.filling_lanes(chains) * kernels.shortest_segment(run_states, self.ahead)
        size = min(self.ahead, filling, _room(kernels.device) // chains)
        if size > steps:
            self._held = _DeviceLanes(kernels, clocks, run_states, size)

    def _from_held(
        self, kernels: _Kernels, clocks: Array, run_states: Array, out: Array, counts: Array | None
    ) -> Array | None:
        """Serve a chunk and return the new run states, unless holding moves would not help."""
        steps = out.shape[-1]
        first = self._place_of(kernels.program, clocks, run_states, steps)
        if first is None:
            self._hold(kernels, clocks, run_states, steps)
            first = 0
        if self._held is None:
            return None
        self._held.deliver(first, out, counts)
        is_plain = len(run_states) == 1  # so its run state is its last state
        ends = out[None, :, :, -1] if is_plain else self._held.run_states_after(first + steps)
        self._resumes[_fingerprint(_later(clocks, steps), ends)] = first + steps
        return ends.copy()

    def move(
        self,
        device: Device,
        program: DeviceModel,
        clocks: Array,
        run_states: Array,
        steps: int,
        out: Array | None,
        counts: Array | None,
    ) -> Array:
        """Move some chains, and return their new run states. `out` is tracks x runs x steps."""
        # Moves that are written are counted as they are delivered.
        counting = out is None and counts is not None
        kernels = _Kernels(device, program, writing=out is not None, counting=counting)
        run_states = run_states.astype(np.int32)
        is_a_chunk = run_states.shape[-1] == 1 and 0 < steps < self.ahead
        if out is not None and is_a_chunk and not on_device(out):
            ends = self._from_held(kernels, clocks, run_states, out, counts)
            if ends is not None:
                return ends
        _move_in_batches(kernels, clocks, run_states, steps, out, counts)
        return run_states
