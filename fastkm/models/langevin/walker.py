"""The paths of a Langevin equation as a source.

Members move side by side, but blocks come member by member. Where members are too long to be
held, they are therefore moved twice: together, to mark where each is every `SEGMENT` rows, and
then each alone, with its segments side by side.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Backend
from _fastkm_kernels.rows import Rows
from fastkm.base import checks
from fastkm.base.errors import InputError, warn
from fastkm.engine.checkpoint import digest
from fastkm.engine.protocols import Block, Cursor, Needs
from fastkm.engine.runs import Streams
from fastkm.models.langevin.functions import Functions, compiling, failure

HELD_VALUES = 2**24
SEGMENT = 2**14
_CACHED_VALUES, _MARKED_VALUES = 2**21, 2**22
_FEWEST_TOGETHER = 8
_DRAWS_AT_ONCE = 2**22
"""In one call of a kernel, so that Ctrl-C gets through."""


@dataclass(frozen=True, eq=False)
class Integrated(Streams):
    starts: Array
    """One row for all members, or one for each."""
    functions: Functions
    single: bool

    def begin(self, member: int) -> None:
        return None

    def identity(self) -> dict[str, Any]:
        return {
            "model": repr((self.functions.key, self.model.dt, self.model.substeps)),
            "seed": self.seed,
            "number of members": None if self.single else self.members,
            "stream": self.streams[0],
            "start": digest([self.starts]),
            "number of steps": self.steps,
        }

    def work(self, needs: Needs, rows: int) -> None:
        return None

    def _begun(self, member: int, count: int) -> tuple[Array, Array]:
        """The keys and starts of some members."""
        keys = keys_for(self.seed, self.streams[member : member + count])
        own = self.starts[member : member + count] if len(self.starts) > 1 else self.starts
        return keys, np.broadcast_to(own, (len(keys), own.shape[1])).copy()

    def _clocks(self, keys: Array, rows: Array) -> Array:
        done = rows.astype(np.uint64) * np.uint64(self.model.substeps * self.starts.shape[1])
        return np.array([keys[:, 0] + done * keys[:, 1], keys[:, 1]])

    def _alone(self, member: int, row: int, x: Array, moves: int, out: Array | None) -> None:
        """Move one path's `x` on from a row."""
        from _fastkm_kernels.cpu.normals import normal_tables, normals

        substeps = self.model.substeps
        size = max(2**15 // (substeps * x.size), 1)
        clocks = self._clocks(self._begun(member, 1)[0], np.array([row]))
        z, spare = np.empty(min(size, moves) * substeps * x.size), np.empty((size, x.size))
        step = self.model.dt / substeps
        for done in range(0, moves, size):
            part = (spare if out is None else out[done:])[: min(size, moves - done)]
            normals(clocks[0], clocks[1], normal_tables(), z)
            with compiling():
                fault, at = self.functions.stepper.along(x, row + done, step, substeps, z, part)
            if fault:
                who = "" if self.single else f"member {member:,}, "
                raise failure(fault, f"{who}step {row + done + at + 1:,}", x)

    def _together(
        self,
        members: Array,
        keys: Array,
        rows: Array,
        x: Array,
        moves: int,
        out: tuple[Array, Array] | None,
        threads: int,
    ) -> None:
        """Move some paths' `x` on from their rows. `out` is an array, and their places in it."""
        from _fastkm_kernels.cpu.euler import LANES
        from _fastkm_kernels.cpu.normals import normal_tables

        substeps, width, tables = self.model.substeps, x.shape[1], normal_tables()
        groups = -(-len(x) // (LANES * threads)) * threads
        group = -(-len(x) // (8 * groups)) * 8
        size, beside = (
            max(_DRAWS_AT_ONCE // (group * substeps * width), 1),
            self.functions.stepper.beside,
        )
        flat, places = (np.empty(0), rows) if out is None else (out[0].reshape(-1), out[1])
        before = x.copy()

        def move(job: tuple[int, int]) -> None:
            first, done = job
            some, lanes = slice(first, first + group), np.zeros((width, LANES))
            at, count = rows[some] + done, min(size, moves - done)
            lanes[:, : at.size] = x[some].T
            how = self.model.dt / substeps, substeps, tables, flat, places[some] + done
            beside(lanes.reshape(-1), self._clocks(keys[some], at), at, count, *how)
            x[some] = lanes[:, : at.size].T

        for done in range(0, moves, size):
            with compiling():
                list(ordered_map(move, [(k, done) for k in range(0, len(x), group)], threads))
            for k in np.flatnonzero(~np.isfinite(x).all(axis=1))[:1]:
                self._alone(int(members[k]), int(rows[k]), before[k], moves, None)  # which raises

    def whole_members(self, member: int, count: int, threads: int) -> Array:
        """Members x steps x variables."""
        keys, x = self._begun(member, count)
        out, number = np.empty((len(x), self.steps, x.shape[1])), np.arange(len(x))
        out[:, 0] = x
        if len(x) >= _FEWEST_TOGETHER:
            places = out, number * self.steps + 1
            self._together(member + number, keys, 0 * number, x, self.steps - 1, places, threads)
        else:
            for k in range(len(x)):
                self._alone(member + k, 0, x[k], self.steps - 1, out[k, 1:])
        return out

    def _marks(self, member: int, count: int, threads: int) -> dict[int, Array]:
        """For some members, the point at each multiple of `SEGMENT`."""
        keys, x = self._begun(member, count)
        marks, number = [x.copy()], np.arange(len(x))
        for row in range(0, self.steps - SEGMENT, SEGMENT):
            self._together(member + number, keys, 0 * number + row, x, SEGMENT, None, threads)
            marks.append(x.copy())
        return dict(enumerate(np.stack(marks, axis=1), member))

    def _stretch(self, cursor: Cursor, rows: int, marks: Array | None, threads: int) -> Array:
        member, row = divmod(cursor.at, self.steps)
        keys, start = self._begun(member, 1)
        out = np.empty((rows, start.shape[1]))
        out[0] = np.array(cursor.carry, np.int64).view(np.float64) if row else start[0]
        lead = min(-row % SEGMENT, rows - 1)
        count = 0 if marks is None else (rows - 1 - lead) // SEGMENT
        done = 0
        if marks is not None and count >= _FEWEST_TOGETHER:
            self._alone(member, row, out[0].copy(), lead, out[1:])
            places, done = lead + SEGMENT * np.arange(count), lead + SEGMENT * count
            lanes = np.full(count, member), keys.repeat(count, axis=0), row + places
            x = marks[(row + places) // SEGMENT]
            self._together(*lanes, x, SEGMENT, (out, places + 1), threads)
        self._alone(member, row + done, out[done].copy(), rows - 1 - done, out[done + 1 :])
        return out

    def blocks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Block, Cursor]]:
        width, threads = self.starts.shape[1], backend.threads
        held, marks = max(HELD_VALUES // width, 1), {}
        while cursor.at < stop:
            member, row = divmod(cursor.at, self.steps)
            carry: tuple[int, ...]
            left = (stop - cursor.at) // self.steps
            together = min(max(held, needs.span) // self.steps, left, 2**16)
            together = min(together, max(_CACHED_VALUES // (self.steps * width), 64))
            if not row and together >= _FEWEST_TOGETHER:
                values = self.whole_members(member, together, threads).reshape(-1, width)
                size, carry, cuts = len(values), (), np.arange(1, together) * self.steps
            else:
                count = min(left, 64 * threads, _MARKED_VALUES * SEGMENT // (self.steps * width))
                if not row and member not in marks and count >= _FEWEST_TOGETHER:
                    marks = self._marks(member, count, threads)
                span = needs.span or max(held // 4, 1)
                size = min(span - row % span, self.steps - row, stop - cursor.at)
                rows = min(size + max(needs.reach, 1), self.steps - row)
                values = self._stretch(cursor, rows, marks.get(member), threads)
                carry = tuple(values[size:][:1].view(np.int64).ravel().tolist())
                values, cuts = values[: size + needs.reach], np.empty(0, np.int64)
            cursor = Cursor(cursor.at + size, carry)
            yield Block(member, row, size, not carry, Rows(values, self.columns, cuts)), cursor
            del values

    def spread(self, needs: Needs, size: int) -> tuple[int, float]:
        if self.members > 1:
            return max(size // self.steps, min(16, self.members // 16), 1) * self.steps, 0
        if self.steps > size:
            warn("One Langevin path cannot be split, so it runs serially. An ensemble can.")
        return size, np.inf

    def checked(self, at: Any, carry: Sequence[Any]) -> Cursor:
        row = checks.whole(at, "its position", 0, self.size)
        if not row % self.steps:
            return Cursor(row)
        bits = tuple(checks.whole(x, "its point", -(2**63), 2**63 - 1) for x in carry)
        if len(bits) != self.starts.shape[1] or not np.isfinite(np.array(bits).view(float)).all():
            raise InputError("its point is not one of this model")
        return Cursor(row, bits)
