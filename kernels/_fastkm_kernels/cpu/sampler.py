"""One long chain, cut into segments that run side by side and are then joined exactly.

Two walks that share their draws merge sooner or later, and agree from then on. So each segment
starts from a guess, and its head is then repaired from the true end of the segment before. How
a stretch is cut changes its speed, never its states.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import sqrt
from time import perf_counter
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import draws
from _fastkm_kernels.cpu import steps as kernels
from _fastkm_kernels.cpu.cache_lines import in_odd_lines
from _fastkm_kernels.pace import Pace
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Stretch, Transitions
from _fastkm_kernels.tables import Tables, tables_for

_WINDOW_SECONDS = 0.08
"""A window is what is cut and joined in one go. If all its segments need redoing it takes ten times
as long, and Ctrl-C must still be heard within a second."""
_MIN_WINDOW = 2**19
_MAX_WINDOW = 2**28
"""Keeps a window's counts within int32."""
_MOST_SPEED_UP = 8
"""From one window to the next, so that one quick window does not make the next too long."""
_STEPS_FOR_A_PROBED_STEP = 32
"""Finding the merge time may add one step in this many."""
_MIN_SEGMENT = 256
_FEWEST_CUT = 16 * _MIN_SEGMENT
"""A shorter walk is done before segments have been planned for it."""
_MIN_TRIMMED_SEGMENT = 64 * _MIN_SEGMENT
"""What is trimmed off the segments is walked serially, which only long ones repay."""
_MIN_STEPS_PER_THREAD = 2**16
_MOVES_AT_ONCE = 2**22
"""In one call of the kernel for independent chains."""


class _Cut(NamedTuple):
    """How a window is shared out: each thread has `lanes` segments of this `length`."""

    threads: int
    lanes: int
    length: int


@dataclass
class _Piece:
    """A thread's share: a valid walk from `stretch.state`, which may yet be the wrong start."""

    stretch: Stretch
    out: Array | None
    counts: Array | None
    end: int = -1
    repaired: int = 0
    coalesces: int = 0

    def walk(self, tables: Tables, lanes: int, length: int) -> None:
        """Move some segments abreast, and then what is left over."""
        key, row, state, steps = self.stretch
        done = 0
        if lanes > 1:
            state = self._vectorized(tables, lanes, length)
            done = lanes * length
        rest = None if self.out is None else self.out[done:]
        counter, gamma = key.words(row + done)
        self.end = kernels.serial(tables, counter, gamma, state, steps - done, rest, self.counts)

    def _vectorized(self, tables: Tables, lanes: int, length: int) -> int:
        """Walk each segment from the same guess, join them, and return the last state."""
        key, row, guess, _ = self.stretch
        counters = np.array([key.counter(row + i * length) for i in range(lanes)], np.uint64)
        gammas = np.full(lanes, key.gamma, np.uint64)
        ends = np.full(lanes, guess, np.uint64)
        moving = counters.copy()
        kernels.advance(tables, moving, gammas, ends, length, self.out, length, self.counts)
        state, self.repaired, self.coalesces = kernels.join(
            tables, counters, np.uint64(key.gamma), guess, ends, length, self.out, self.counts
        )
        return state

    def repair(self, tables: Tables, start: int) -> None:
        """Make this the walk from `start`."""
        key, row, guess, steps = self.stretch
        counter, gamma = key.words(row)
        used, end = kernels.repair(
            tables, counter, gamma, guess, start, steps, self.out, self.counts
        )
        self.repaired += used
        if end == kernels.COALESCED:
            self.coalesces += 1
        else:
            self.end = end


def _cut(chain: Transitions, stretch: Stretch, threads: int) -> _Cut:
    steps = stretch.steps
    coalescence = Pace.of(chain).coalescence_steps(
        chain, stretch.state, steps // _STEPS_FOR_A_PROBED_STEP
    )
    # m segments cost about steps / m + m * merge serial steps, which is least at this m.
    segments = int(sqrt(steps / coalescence))
    segments = min(segments, steps // max(_MIN_SEGMENT, chain.period))
    threads = max(1, min(threads, segments, steps // _MIN_STEPS_PER_THREAD))
    lanes = max(1, min(kernels.LANES, segments // threads))
    length = steps // (lanes * threads)
    if length > _MIN_TRIMMED_SEGMENT and chain.period == 1:
        length = in_odd_lines(length)
    length -= length % chain.period  # whole periods keep each guess in the right phase
    return _Cut(threads, lanes, length)


def _private(counts: Array | None) -> Array | None:
    """Counts for one thread alone."""
    return None if counts is None else np.zeros(counts.size, np.int32)


def _window(
    chain: Transitions, stretch: Stretch, out: Array | None, counts: Array | None, threads: int
) -> int:
    tables = tables_for(chain)
    cut = _cut(chain, stretch, threads)
    begins = [thread * cut.lanes * cut.length for thread in range(cut.threads)]

    def walked(bounds: tuple[int, int]) -> _Piece:
        begin, end = bounds
        own = Stretch(stretch.key, stretch.row + begin, stretch.state, end - begin)
        piece = _Piece(own, None if out is None else out[begin:end], _private(counts))
        piece.walk(tables, cut.lanes, cut.length)
        return piece

    state = stretch.state
    repaired = 0
    coalesces = 0
    pieces = ordered_map(walked, pairwise([*begins, stretch.steps]), cut.threads)
    for number, piece in enumerate(pieces):
        if number > 0:
            piece.repair(tables, state)
        state = piece.end
        repaired += piece.repaired
        coalesces += piece.coalesces
        if counts is not None:
            counts += piece.counts
    pace = Pace.of(chain)
    if cut.lanes * cut.threads > 1:
        pace.record(repaired, coalesces)
    else:
        pace.coalesces /= 2  # so that segments get tried again
    return state


def _window_steps(chain: Transitions) -> int:
    """As many steps as can run without holding up Ctrl-C."""
    return int(np.clip(_WINDOW_SECONDS / Pace.of(chain).step_seconds, _MIN_WINDOW, _MAX_WINDOW))


def move(
    chain: Transitions, stretch: Stretch, out: Array | None, counts: Array | None, threads: int
) -> int:
    """Walk a stretch into `out` or `counts`, and return its last state."""
    key, row, state, steps = stretch
    if steps < _FEWEST_CUT:
        piece = _Piece(stretch, out, _private(counts))
        piece.walk(tables_for(chain), lanes=1, length=0)
        if counts is not None:
            counts += piece.counts
        return piece.end
    pace = Pace.of(chain)
    done = 0
    while done < steps:
        size = min(_window_steps(chain), steps - done)
        part = None if out is None else out[done : done + size]
        began = perf_counter()
        state = _window(chain, Stretch(key, row + done, state, size), part, counts, threads)
        if size >= _MIN_WINDOW:
            measured = (perf_counter() - began) / size
            pace.step_seconds = max(measured, pace.step_seconds / _MOST_SPEED_UP)
        done += size
    return state


def move_many(
    chain: Transitions,
    keys: Array,
    row: int,
    starts: Array,
    steps: int,
    out: Array | None,
    counts: Array | None,
    threads: int,
) -> Array:
    """Walk independent runs, one to a lane, and return their last states.

    `out` is runs x (1 + steps).
    """
    tables = tables_for(chain)
    counters = draws.counters(keys, row)
    gammas = keys[:, 1].copy()
    states = starts.astype(np.uint64)
    flat = None if out is None else out.reshape(-1)
    stride = 1 + steps
    # One call moves a group of runs by a batch of steps, and is no longer than a window.
    batch = max(min(steps, _MIN_WINDOW // kernels.LANES), 1)
    runs_in_a_call = min(_window_steps(chain), _MOVES_AT_ONCE) // batch
    group = min(-(-len(keys) // threads), runs_in_a_call)

    def move_group(done: int, first: int) -> Array | None:
        own = slice(first, first + group)
        moves = min(batch, steps - done)
        part = None if flat is None else flat[first * stride + 1 + done :]
        private = _private(counts)
        kernels.advance_all(
            tables, counters[own], gammas[own], states[own], moves, part, stride, private
        )
        return private

    for done in range(0, steps, batch):
        for private in ordered_map(partial(move_group, done), range(0, len(keys), group), threads):
            if counts is not None and private is not None:
                np.add(counts, private, out=counts)
    return states.astype(np.int64)
