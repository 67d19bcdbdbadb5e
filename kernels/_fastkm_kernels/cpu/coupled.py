"""A steered chain, alone or as the driver of followers.

The driver moves first, and records its transitions. Those give the followers' inputs, and the
inputs give each follower a shift for every step. It can then move as any steered track does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from _fastkm_kernels.cpu.steered import Destination, Walk, clocks_for, list_inputs
from _fastkm_kernels.cpu.steered_paths import FIRST_MEMORY, count_transitions, weighted_inputs
from _fastkm_kernels.cpu.steered_stages import PHASE_A, PHASES, PLACE
from _fastkm_kernels.pool import even_parts, ordered_map, widening
from _fastkm_kernels.protocol import Array, Outputs, Phases
from _fastkm_kernels.scratch import Scratch
from _fastkm_kernels.steering import TARGET_MASK, Coupling, Steering, TrackStart, follower_keys

_BATCH_ROWS = 2**24
"""The rows in a batch, over all its runs, which bounds the memory of the transitions."""
_FOLLOWED_ROWS = 2**22
"""The rows in a batch with followers, whose inputs take three times the memory of a path."""
_MOST_RUNS_IN_A_BATCH = 2**8
_FEWEST_SHIFTS_FOR_A_THREAD = 2**18
_FEWEST_FOLLOWERS_FOR_A_THREAD = 2
"""The fewest followers per thread. With fewer, the threads share each follower in turn."""
_DRIVER = -1
"""The driver's index among the tracks."""
_NOWHERE = np.empty(0, np.int32)


def move_driver(
    coupling: Coupling,
    start: TrackStart,
    steps: int,
    out: Array,
    stride: int,
    transitions: bool,
    threads: int,
) -> Array:
    """Move the driver of some runs. Each writes to the flat `out`, `stride` after the last."""
    driver = coupling.walks[_DRIVER]
    clocks = clocks_for(start.keys, start.row, start.phases, stride)
    clocks[PHASES][-1] += coupling.covariate_offsets(start.keys)
    to = Destination(out, transitions)
    return driver.move(coupling.steering, start.run_states[_DRIVER], clocks, steps, to, threads)


def inputs_of(
    driver: Walk,
    scores: Array,
    run_states: Array,
    paths: Array,
    threads: int = 1,
    scratch: Scratch | None = None,
) -> Array:
    """Return the followers' inputs from their driver's transitions, given as runs x steps.

    The transitions in `paths` are replaced by the states that they lead to.
    """
    shape = (FIRST_MEMORY + len(driver.rule.rates), *paths.shape)
    inputs = (scratch or Scratch()).array("inputs", shape, np.int16)
    scores = scores.astype(np.int16)
    for run, run_state in enumerate(np.ascontiguousarray(run_states.T, np.int32)):
        list_inputs(driver.rule, scores, run_state, paths[run], inputs[:, run], threads)
    return inputs.reshape(len(inputs), -1)


def _shifts(inputs: Array, weights: Array, threads: int, scratch: Scratch) -> Array:
    shifts = scratch.array("shifts", inputs.shape[1:], np.int32)
    size = max(-(-shifts.size // threads), _FEWEST_SHIFTS_FOR_A_THREAD)
    weigh = partial(weighted_inputs, inputs, tuple(weights.astype(np.int32)), shifts, size=size)
    list(ordered_map(weigh, range(0, shifts.size, size), threads))
    return shifts


def driven(
    walk: Walk,
    weights: Array,
    inputs: Array,
    keys: Array,
    at: int,
    run_states: Array,
    steps: int,
    out: Array,
    transitions: bool,
    threads: int,
    scratch: Scratch | None = None,
) -> Array:
    """Move a follower of some runs on from row `at`.

    Their driver's `inputs` lie end to end, or are those of one run and serve them all.
    """
    shifts = _shifts(inputs, weights, threads, scratch or Scratch())
    clocks = clocks_for(keys, at, Phases(), stride=steps)
    if shifts.size > steps:  # each run finds its own shifts where it writes its own path
        clocks[PHASE_A] = clocks[PLACE]
    to = Destination(out, transitions)
    return walk.move(Steering.by_step(shifts), run_states, clocks, steps, to, threads)


def _count(path: Array, counts: Array, threads: int) -> None:
    def counted(part: slice) -> Array:
        part_counts = np.zeros_like(counts)
        count_transitions(path[part], part_counts)
        return part_counts

    parts = even_parts(path.size, min(threads, path.size // _FEWEST_SHIFTS_FOR_A_THREAD + 1))
    counts += sum(ordered_map(counted, parts, threads))


@dataclass
class _TrackBatch:
    """Some steps of some runs, through which all the tracks move."""

    coupling: Coupling
    start: TrackStart
    steps: int
    out: Array | None
    """Tracks x runs x steps."""
    counts: Sequence[Array] | None
    """The counts of transitions for each track."""
    scratch: Scratch

    @property
    def _runs(self) -> int:
        return len(self.start.keys)

    def _room(self, track: int) -> Array:
        """Return memory for a track's flat path. Only a single run is written straight to `out`."""
        if self.out is not None and self._runs == 1:
            return self.out[track, 0]
        if self.out is None and self.counts is None and track != _DRIVER:
            return _NOWHERE
        name = "driver" if track == _DRIVER else "follower"
        return self.scratch.array(name, (self._runs * self.steps,), np.int32)

    def _write_states(self, track: int, path: Array) -> None:
        if self.out is not None and self._runs > 1:
            self.out[track] = path.reshape(self._runs, self.steps)

    def _write_targets(self, track: int, path: Array) -> None:
        if self.out is not None:
            path[:] = self.coupling.walks[track].rule.records[path] & TARGET_MASK
            self._write_states(track, path)

    def _follow(self, inputs: Array, threads: int, track: int) -> Array:
        path = self._room(track)
        ends = driven(
            walk=self.coupling.walks[track],
            weights=self.coupling.weights[track],
            inputs=inputs,
            keys=follower_keys(self.start.keys, track),
            at=self.start.row,
            run_states=self.start.run_states[track],
            steps=self.steps,
            out=path,
            transitions=self.counts is not None,
            threads=threads,
            scratch=self.scratch,
        )
        if self.counts is None:
            self._write_states(track, path)
        else:
            _count(path, self.counts[track], threads)
            self._write_targets(track, path)
        return ends

    def move(self, threads: int) -> list[Array]:
        """Return each track's new run states."""
        coupling = self.coupling
        path = self._room(_DRIVER)
        ends = move_driver(
            coupling,
            self.start,
            self.steps,
            path,
            stride=self.steps,
            transitions=True,
            threads=threads,
        )
        if self.counts is not None:
            _count(path, self.counts[_DRIVER], threads)
        followers = len(coupling.weights)
        if not followers:
            self._write_targets(_DRIVER, path)
            return [ends]
        driver = coupling.walks[_DRIVER]
        paths = path.reshape(self._runs, -1)
        run_states = self.start.run_states[_DRIVER]
        inputs = inputs_of(driver, coupling.scores, run_states, paths, threads, self.scratch)
        self._write_states(_DRIVER, path)
        # A job of the pool may not use the pool, so threads go either across followers or within.
        across = threads if followers >= _FEWEST_FOLLOWERS_FOR_A_THREAD * threads else 1
        follow = partial(self._follow, inputs, threads // across)
        return [*ordered_map(follow, range(followers), across), ends]


def _counts_by_track(coupling: Coupling, counts: Array | None) -> list[Array] | None:
    if counts is None:
        return None
    ends = np.cumsum([walk.rule.records.size for walk in coupling.walks])
    return np.split(counts, ends[:-1])


def move(
    coupling: Coupling, start: TrackStart, steps: int, outputs: Outputs, threads: int
) -> list[Array]:
    """Move some runs on, and return each track's new run states."""
    out = outputs.path
    if not coupling.weights and outputs.counts is None:
        # Nothing needs the transitions, so the states go straight to their places.
        flat = _NOWHERE if out is None else out.reshape(-1)[1:]
        return [
            move_driver(
                coupling, start, steps, flat, stride=1 + steps, transitions=False, threads=threads
            )
        ]
    counts = _counts_by_track(coupling, outputs.counts)
    group = min(len(start.keys), _MOST_RUNS_IN_A_BATCH)
    usual_rows = _FOLLOWED_ROWS if coupling.weights else _BATCH_ROWS
    size = usual_rows * widening(threads) // group
    scratch = Scratch()
    by_group = []
    for first in range(0, len(start.keys), group):
        runs = slice(first, first + group)
        run_states = [track[:, runs] for track in start.run_states]
        for done in range(0, steps, size):
            moves = min(size, steps - done)
            part = None if out is None else out[:, runs, 1 + done : 1 + done + moves]
            phases = coupling.later(start.phases, done)
            now = TrackStart(start.keys[runs], start.row + done, phases, run_states)
            run_states = _TrackBatch(coupling, now, moves, part, counts, scratch).move(threads)
        by_group.append(run_states)
    return [np.hstack(of_a_track) for of_a_track in zip(*by_group, strict=True)]
