"""The CPU sampler of plain chains. See "Guess, walk, repair" in docs/code.md.

A long run is taken one window at a time. Each thread gets a share of the window, moves its segments
in interleaved lanes, and repairs the joins between them. The joins between threads are then
repaired in order. A repair walks the guessed and the true state together, so it can also take the
guess's transitions out of the counts.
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
from _fastkm_kernels.protocol import Array, Span, Transitions
from _fastkm_kernels.tables import Tables, tables_for

_WINDOW_SECONDS = 0.08
"""The duration of a window: the steps that are cut into segments and joined in one go.

If all its segments need redoing it takes ten times as long, and Ctrl-C must still be heard within a
second.
"""
_MIN_WINDOW = 2**19
_MAX_WINDOW = 2**28
"""The most steps in a window, which keeps its counts within int32."""
_MOST_SPEED_UP = 8
"""The largest growth from one window to the next, lest a quick one make the next too long."""
_STEPS_FOR_A_PROBED_STEP = 32
"""The steps that pay for one step of probing the coalescence time."""
_MIN_SEGMENT = 256
_FEWEST_CUT = 16 * _MIN_SEGMENT
"""The fewest steps to cut into segments. A shorter walk takes less time than the planning."""
_MIN_TRIMMED_SEGMENT = 64 * _MIN_SEGMENT
"""The shortest segment to trim to odd cache lines. What is trimmed off is walked serially."""
_MIN_STEPS_PER_THREAD = 2**16
_MOVES_AT_ONCE = 2**22
"""The steps in one call of the kernel for independent runs."""


class _Cut(NamedTuple):
    """The division of a window: each thread has `lanes` segments of this `length`."""

    threads: int
    lanes: int
    length: int


@dataclass
class _Share:
    """A thread's share: a valid walk from `span.state`, which may yet be the wrong start."""

    span: Span
    out: Array | None
    counts: Array | None
    end: int = -1
    repaired: int = 0
    coalescences: int = 0

    def walk(self, tables: Tables, lanes: int, length: int) -> None:
        """Walk the segments in interleaved lanes, and then what is left over serially."""
        key, row, state, steps = self.span
        done = 0
        if lanes > 1:
            state = self._vectorized(tables, lanes, length)
            done = lanes * length
        rest = None if self.out is None else self.out[done:]
        counter, gamma = key.words(row + done)
        self.end = kernels.serial(tables, counter, gamma, state, steps - done, rest, self.counts)

    def _vectorized(self, tables: Tables, lanes: int, length: int) -> int:
        """Walk each segment from the same guess, join them, and return the last state."""
        key, row, guess, _ = self.span
        counters = np.array([key.counter(row + i * length) for i in range(lanes)], np.uint64)
        gammas = np.full(lanes, key.gamma, np.uint64)
        ends = np.full(lanes, guess, np.uint64)
        moving = counters.copy()
        kernels.advance(tables, moving, gammas, ends, length, self.out, length, self.counts)
        state, self.repaired, self.coalescences = kernels.join(
            tables, counters, np.uint64(key.gamma), guess, ends, length, self.out, self.counts
        )
        return state

    def repair(self, tables: Tables, start: int) -> None:
        """Make this the walk from `start`."""
        key, row, guess, steps = self.span
        counter, gamma = key.words(row)
        used, end = kernels.repair(
            tables, counter, gamma, guess, start, steps, self.out, self.counts
        )
        self.repaired += used
        if end == kernels.COALESCED:
            self.coalescences += 1
        else:
            self.end = end


def _cut(chain: Transitions, span: Span, threads: int) -> _Cut:
    steps = span.steps
    coalescence = Pace.of(chain).coalescence_steps(
        chain, span.state, steps // _STEPS_FOR_A_PROBED_STEP
    )
    # m segments cost about steps / m + m * coalescence serial steps, which is least at this m.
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
    chain: Transitions, span: Span, out: Array | None, counts: Array | None, threads: int
) -> int:
    tables = tables_for(chain)
    cut = _cut(chain, span, threads)
    begins = [thread * cut.lanes * cut.length for thread in range(cut.threads)]

    def walked(bounds: tuple[int, int]) -> _Share:
        begin, end = bounds
        part = Span(span.key, span.row + begin, span.state, end - begin)
        share = _Share(part, None if out is None else out[begin:end], _private(counts))
        share.walk(tables, cut.lanes, cut.length)
        return share

    state = span.state
    repaired = 0
    coalescences = 0
    shares = ordered_map(walked, pairwise([*begins, span.steps]), cut.threads)
    for number, share in enumerate(shares):
        if number > 0:
            share.repair(tables, state)
        state = share.end
        repaired += share.repaired
        coalescences += share.coalescences
        if counts is not None:
            counts += share.counts
    pace = Pace.of(chain)
    if cut.lanes * cut.threads > 1:
        pace.record(repaired, coalescences)
    else:
        pace.coalescences /= 2  # so that segments get tried again
    return state


def _window_steps(chain: Transitions) -> int:
    """Return as many steps as can run without holding up Ctrl-C."""
    return int(np.clip(_WINDOW_SECONDS / Pace.of(chain).step_seconds, _MIN_WINDOW, _MAX_WINDOW))


def move(
    chain: Transitions, span: Span, out: Array | None, counts: Array | None, threads: int
) -> int:
    """Walk a span into `out` or `counts`, and return its last state."""
    key, row, state, steps = span
    if steps < _FEWEST_CUT:
        share = _Share(span, out, _private(counts))
        share.walk(tables_for(chain), lanes=1, length=0)
        if counts is not None:
            counts += share.counts
        return share.end
    pace = Pace.of(chain)
    done = 0
    while done < steps:
        size = min(_window_steps(chain), steps - done)
        part = None if out is None else out[done : done + size]
        began = perf_counter()
        state = _window(chain, Span(key, row + done, state, size), part, counts, threads)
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
        runs = slice(first, first + group)
        moves = min(batch, steps - done)
        part = None if flat is None else flat[first * stride + 1 + done :]
        private = _private(counts)
        kernels.advance_all(
            tables, counters[runs], gammas[runs], states[runs], moves, part, stride, private
        )
        return private

    for done in range(0, steps, batch):
        for private in ordered_map(partial(move_group, done), range(0, len(keys), group), threads):
            if counts is not None and private is not None:
                np.add(counts, private, out=counts)
    return states.astype(np.int64)
