"""The runs of a model as a source. A single run is an ensemble of one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, Self

import numpy as np

from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Backend
from _fastkm_kernels.rows import Rows
from fastkm.base import checks
from fastkm.base.errors import warn
from fastkm.data.axis import Axis
from fastkm.data.samples import Labels
from fastkm.data.series import positions
from fastkm.engine import backends
from fastkm.engine.checkpoint import digest
from fastkm.engine.protocols import Block, Cursor, Model, Needs, Origin, Source, Walker

_BATCH = 2**16
_FEWEST_TOGETHER = 16  # fewer members are faster one by one, each cut into segments
_LEAD_MERGES = 30
_DECODED_ROWS = 2**18


@dataclass(frozen=True, eq=False)
class Decoded:
    """The values of a path, which are looked up only when they are asked for."""

    states: Array
    tables: Sequence[tuple[int, Array]]
    """For each stretch of columns on one track: the track, and the values of its states."""
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return self.states.shape[1], sum(table.shape[1] for _, table in self.tables)

    def __getitem__(self, rows: slice) -> Decoded:
        return Decoded(self.states[:, rows], self.tables)

    def fill(self, out: Array) -> Array:
        from _fastkm_kernels.cpu.lookup import decode

        first = 0
        for track, table in self.tables:
            width = (0,) * table.shape[1]
            decode(self.states[track], table.ravel(), width, out.reshape(-1), first, out.shape[1])
            first += table.shape[1]
        return out

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.fill(np.empty(self.shape))

    def values(self, threads: int) -> Array:
        out = np.empty(self.shape)

        def fill(begin: int) -> None:
            self[begin : begin + _DECODED_ROWS].fill(out[begin : begin + _DECODED_ROWS])

        list(ordered_map(fill, range(0, len(out), _DECODED_ROWS), threads))
        return out

    def total(self, columns: Sequence[int]) -> Array:
        """The sum of some columns."""
        from _fastkm_kernels.cpu.lookup import add_decoded

        every = [(track, column) for track, table in self.tables for column in table.T]
        chosen = [(every[k][0], np.ascontiguousarray(every[k][1])) for k in columns]
        out = Decoded(self.states, [(chosen[0][0], chosen[0][1][:, None])]).__array__()[:, 0]
        for track, column in chosen[1:]:
            add_decoded(self.states[track], column, out)
        return out


@dataclass(frozen=True, eq=False)
class Streams(Source):
    """Some columns of a model, over `steps` rows for each of some streams of a seed."""

    model: Any
    labels: Labels
    columns: tuple[int, ...]
    steps: int
    seed: int
    streams: range

    @property
    def members(self) -> int:  # type: ignore[override]
        return self.streams.stop - self.streams.start

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.members * self.steps

    def select(self, variables: Any) -> Self:
        kept = positions(variables, self.labels.names)
        columns = tuple(self.columns[k] for k in kept)
        return replace(self, labels=Labels.of(self.labels, kept), columns=columns)

    def pairs(self, lag: int) -> int:
        return self.members * max(self.steps - lag, 0)

    def span(self, variable: int) -> Axis | None:
        return self.model.axes[self.columns[variable]] if self.model.axes else None


@dataclass(frozen=True, eq=False)
class Simulated(Streams):
    model: Model
    origin: Origin
    single: bool
    """Whether this is a `Run`, which its checkpoints tell from an ensemble of one."""
    starts: Array | None = None
    """The first state of each member, if they were given one each."""

    @property
    def walker(self) -> Walker:  # type: ignore[override]
        return self.model.walker

    @cached_property
    def tables(self) -> list[tuple[int, Array]]:
        every = [
            (t, k) for t, table in enumerate(self.walker.tables) for k in range(table.shape[1])
        ]
        return [
            (track, np.ascontiguousarray(self.walker.tables[track][:, [k for _, k in group]]))
            for track, group in groupby((every[c] for c in self.columns), lambda each: each[0])
        ]

    def begin(self, member: int) -> np.datetime64 | None:
        return self.origin.begin

    def extremes(self, variable: int) -> tuple[float, float]:
        values = [column for _, table in self.tables for column in table.T][variable]
        return values.min(), values.max()

    def identity(self) -> dict[str, Any]:
        carry, lead, begin = self.origin
        start: Any = carry and (carry[0] if len(carry) == 1 else [*carry, lead])
        return {
            "model": self.walker.digest(),
            "seed": self.seed,
            "number of members": None if self.single else self.members,
            "stream": self.streams[0] if self.single else None,
            "start": start if self.starts is None else digest([self.starts]),
            "number of steps": self.steps,
            "first time stamp": None if begin is None else str(begin),
        }

    def work(self, needs: Needs, rows: int) -> backends.Walks:
        span = min(rows, needs.span or self.walker.span) if needs.rows else rows
        together = span // self.steps if span >= _FEWEST_TOGETHER * self.steps else 1
        steps = max(1, min(rows, self.steps))
        return backends.Walks(self.walker.kernel_model, steps, together, rows, needs.rows)

    def keys(self, member: int, count: int = 1) -> Array:
        return keys_for(self.seed, self.streams[member : member + count])

    def _first(self, member: int, keys: Array, backend: Backend) -> Array:
        if self.starts is None:
            return self.walker.first(keys, self.origin, backend)
        return self.starts[member : member + len(keys), None].copy()

    def _counts(self, needs: Needs) -> Array | None:
        size = sum(track.targets.size for track in self.walker.exits) if needs.counts else 0
        return np.zeros(size, np.int64) if size else None

    def whole_members(
        self, member: int, count: int, out: Array | None, counts: Array | None, backend: Backend
    ) -> None:
        """Walk some members side by side. `out` is tracks x members x steps."""
        keys = self.keys(member, count)
        carries = self._first(member, keys, backend)
        if out is not None:
            out[:, :, 0] = carries[:, : len(out)].T
        self.walker.walk(keys, self.origin, 0, carries, self.steps - 1, out, counts, backend)

    def fill(self, out: Array, backend: Backend) -> None:
        """All the states: tracks x members x steps."""
        together = _BATCH if self.members >= _FEWEST_TOGETHER else 1
        for first in range(0, self.members, together):
            self.whole_members(first, together, out[:, first : first + together], None, backend)

    def _stretch(
        self, cursor: Cursor, size: int, needs: Needs, counts: Array | None, backend: Backend
    ) -> tuple[Array | None, tuple[int, ...]]:
        """The path of `size` rows of one member and those within reach, and the carry after it."""
        (member, row), walker = divmod(cursor.at, self.steps), self.walker
        keys, left = self.keys(member), self.steps - 1 - row
        carry = np.array([cursor.carry]) if row else self._first(member, keys, backend)
        moves, out = min(size, left), None
        beyond = min(max(needs.reach - 1, 0), left - moves)
        if needs.rows:
            out = np.empty((len(walker.tables), 1, 1 + moves + beyond), np.int32)
            out[:, 0, 0] = carry[0, : len(out)]
        own = None if out is None else out[:, :, : 1 + moves]
        end = walker.walk(keys, self.origin, row, carry, moves, own, counts, backend)
        assert end is not None
        if out is not None and beyond:
            ahead = out[:, :, moves:]
            walker.walk(keys, self.origin, row + moves, end[None], beyond, ahead, None, backend)
        return out, tuple(end.tolist()) if size <= left else ()

    def blocks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Block, Cursor]]:
        span = needs.span or (self.walker.span if needs.rows else backend.span)
        tracks = len(self.walker.tables)
        while cursor.at < stop:
            (member, row), counts = divmod(cursor.at, self.steps), self._counts(needs)
            together = min(min(span, stop - cursor.at) // self.steps, _BATCH)
            if not row and together >= _FEWEST_TOGETHER:
                size, carry = together * self.steps, ()
                out = np.empty((tracks, together, self.steps), np.int32) if needs.rows else None
                self.whole_members(member, together, out, counts, backend)
                cuts = np.arange(1, together * needs.rows) * self.steps
            else:
                size = min(span - row % span, self.steps - row, stop - cursor.at)
                out, carry = self._stretch(cursor, size, needs, counts, backend)  # type: ignore[assignment]
                cuts = np.empty(0, np.int64)
            states = np.empty((tracks, 0), np.int32) if out is None else out.reshape(tracks, -1)
            rows = Rows(Decoded(states, self.tables), tuple(range(len(self.columns))), cuts)
            cursor = Cursor(cursor.at + size, carry)
            yield Block(member, row, size, not carry, rows, states, counts), cursor

    def spread(self, needs: Needs, size: int) -> tuple[int, float]:
        if self.steps <= size:
            return size - size % self.steps, 0  # whole members, which need no joining
        carry = self.walker.first(self.keys(0), self.origin, backends.cpu(1))[0]
        lead = _LEAD_MERGES * self.walker.merge_steps(tuple(carry), min(size // 4, 2**24))
        if lead > size and self.members > 1:
            return self.steps, 0
        if lead > size:
            warn("Walks of this chain do not merge, so it cannot be split. It runs serially.")
        return size, lead

    def seek(self, at: int, lead: int, backend: Backend) -> Cursor:
        member, row = divmod(at, self.steps)
        if not row:
            return Cursor(at)
        keys, period = self.keys(member), self.walker.period
        first = max(row - lead, 0) // period * period  # in phase with the start
        guess = self._first(member, keys, backend)
        end = self.walker.walk(keys, self.origin, first, guess, row - first, None, None, backend)
        return Cursor(at, tuple(np.asarray(end).tolist()))

    def checked(self, at: Any, carry: Any) -> Cursor:
        row = checks.whole(at, "its position", 0, self.size)
        return Cursor(row, self.walker.checked(carry) if row % self.steps else ())
