"""One long chain, cut into segments that run side by side and are then joined exactly.

Two walks that share their draws merge sooner or later, and agree from then on. So each segment
starts from a guess, and its head is then repaired from the true end of the segment before. How
a stretch is cut changes its speed, never its states.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import sqrt
from time import perf_counter

import numpy as np

from _fastkm_kernels import draws
from _fastkm_kernels.cpu import steps as kernels
from _fastkm_kernels.pace import Pace
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Stretch, Transitions
from _fastkm_kernels.tables import Tables, tables_for

_WINDOW_SECONDS = 0.08  # a window whose segments all need redoing takes ten times as long
_MIN_WINDOW = 2**19
_MAX_WINDOW = 2**28  # keeps a window's counts within int32
_MIN_SEGMENT = 256
_MIN_STEPS_PER_THREAD = 2**16


@dataclass
class _Piece:
    """A valid walk from `stretch.state`, which may yet turn out to be the wrong start."""

    stretch: Stretch
    end: int
    out: Array | None
    counts: Array | None
    repaired: int = 0
    merges: int = 0

    def follow(self, tables: Tables, start: int) -> int:
        """Make this the walk from `start`, and return its last state."""
        key, at, guess, steps = self.stretch
        used, end = kernels.repair(
            tables, *key.words(at), guess, start, steps, self.out, self.counts
        )
        self.repaired += used
        self.merges += end < 0
        return self.end if end < 0 else end


def _run_lanes(tables: Tables, piece: _Piece, lanes: int, length: int) -> _Piece:
    key, at, guess, steps = piece.stretch
    done, state = 0, guess
    if lanes > 1:
        counters = np.array([key.counter(at + i * length) for i in range(lanes)], np.uint64)
        ends = np.full(lanes, guess, np.uint64)
        gammas = np.full(lanes, key.gamma, np.uint64)
        firsts = counters.copy()
        kernels.advance(tables, counters, gammas, ends, length, piece.out, length, piece.counts)
        state, piece.repaired, piece.merges = kernels.join(
            tables, firsts, np.uint64(key.gamma), guess, ends, length, piece.out, piece.counts
        )
        done = lanes * length
    rest = None if piece.out is None else piece.out[done:]
    piece.end = kernels.serial(
        tables, *key.words(at + done), state, steps - done, rest, piece.counts
    )
    return piece


def _window(
    chain: Transitions, stretch: Stretch, out: Array | None, counts: Array | None, threads: int
) -> int:
    key, at, state, steps = stretch
    tables, pace = tables_for(chain), Pace.of(chain)
    # m segments cost about steps / m + m * merge serial steps, which is least at this m.
    segments = int(sqrt(steps / pace.merge_steps(chain, state, steps // 32)))
    segments = min(segments, steps // max(_MIN_SEGMENT, chain.period))
    threads = max(1, min(threads, segments, steps // _MIN_STEPS_PER_THREAD))
    lanes = max(1, min(kernels.LANES, segments // threads))
    # Whole periods keep each guess in the right phase. An odd number of cache lines keeps the
    # lanes' writes out of each other's cache sets.
    length = steps // (lanes * threads)
    if length > 64 * _MIN_SEGMENT and chain.period == 1:
        length -= (length - 16) % 32
    length -= length % chain.period
    cuts = [*(i * lanes * length for i in range(threads)), steps]

    def run(bounds: tuple[int, int]) -> _Piece:
        begin, end = bounds
        piece = _Piece(
            Stretch(key, at + begin, stretch.state, end - begin),
            -1,
            None if out is None else out[begin:end],
            None if counts is None else np.zeros(counts.size, np.int32),
        )
        return _run_lanes(tables, piece, lanes, length)

    repaired = merges = 0
    for number, piece in enumerate(ordered_map(run, pairwise(cuts), threads)):
        state = piece.follow(tables, state) if number else piece.end
        repaired, merges = repaired + piece.repaired, merges + piece.merges
        if counts is not None:
            counts += piece.counts
    if lanes * threads > 1:
        pace.record(repaired, merges)
    else:
        pace.merges /= 2  # so that segments get tried again
    return state


def window_steps(chain: Transitions) -> int:
    """As many steps as can run without holding up Ctrl-C."""
    return int(np.clip(_WINDOW_SECONDS / Pace.of(chain).step_seconds, _MIN_WINDOW, _MAX_WINDOW))


def move(
    chain: Transitions, stretch: Stretch, out: Array | None, counts: Array | None, threads: int
) -> int:
    """Walk a stretch into `out` or `counts`, and return its last state."""
    key, at, state, steps = stretch
    pace, done = Pace.of(chain), 0
    while done < steps:
        size = min(window_steps(chain), steps - done)
        part = None if out is None else out[done : done + size]
        began = perf_counter()
        state = _window(chain, Stretch(key, at + done, state, size), part, counts, threads)
        if size >= _MIN_WINDOW:
            pace.step_seconds = max((perf_counter() - began) / size, pace.step_seconds / 8)
        done += size
    return state


def move_many(
    chain: Transitions,
    keys: Array,
    at: int,
    starts: Array,
    steps: int,
    out: Array | None,
    counts: Array | None,
    threads: int,
) -> Array:
    """Walk independent chains, one to a lane, and return their last states."""
    tables = tables_for(chain)
    counters = draws.counters(keys, at)
    gammas = keys[:, 1].copy()
    states = starts.astype(np.uint64)
    flat = None if out is None else out.reshape(-1)
    size = min(steps, _MIN_WINDOW // kernels.LANES)
    group = min(-(-len(keys) // threads), min(window_steps(chain), 2**22) // max(size, 1))
    for done in range(0, steps, max(size, 1)):

        def run(first: int, done: int = done) -> Array | None:
            private = None if counts is None else np.zeros(counts.size, np.int32)
            own, moves = slice(first, first + group), min(size, steps - done)
            part = None if flat is None else flat[first * (steps + 1) + 1 + done :]
            lanes = counters[own], gammas[own], states[own]
            kernels.advance_all(tables, *lanes, moves, part, steps + 1, private)
            return private

        for private in ordered_map(run, range(0, len(keys), group), threads):
            if counts is not None and private is not None:
                np.add(counts, private, out=counts)
    return states.astype(np.int64)
