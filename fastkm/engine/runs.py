"""The runs of any model as a source. A single run is an ensemble of one."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, groupby
from typing import Any, Self

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.kept import Column, Keeper, KeptStates, KeptValues
from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.pool import widening
from _fastkm_kernels.protocol import Array, Marks, Outputs, Phases, Start
from _fastkm_kernels.rows import NO_CUTS, Rows, on_device
from fastkm.base import checks, limits, storage
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.engine import backends, slabs
from fastkm.engine.block import Block
from fastkm.engine.decoded import Decoded, StateValues, by_column
from fastkm.engine.faults import explaining_faults
from fastkm.engine.identity import Identity
from fastkm.engine.source import Answer, Carry, Cursor, Needs, SlabWork, Source, Spread, States
from fastkm.engine.walker import Origin, Walker

_LEAD_MERGES = 30
"""A guess is still wrong after this many mean merge times with a chance of about e^-30."""
_LONGEST_PROBE = 2**24
"""The steps that may be spent on finding the merge time."""
_MARKS_IN_A_BLOCK = 256
"""Segments for four threads, with 64 lanes each."""
_MARKED_FOR_A_THREAD = 64
_MOST_MARKS = 2**22
_FILLING_MEMBERS = 16
"""Where only members can fill the lanes, a cluster's piece has this many, if there are enough."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Runs(Source):
    """Some columns of a model, over `steps` rows for each of some streams of a seed."""

    walker: Walker
    origin: Origin
    columns: tuple[int, ...]
    steps: int
    seed: int
    streams: range
    single: bool
    """Whether this is a `Run`, which its files tell from an ensemble of one."""
    skipped: int = 0
    """The rows of each run that come before those of this source."""
    is_simulated = True
    _last_answer: dict[Hashable, Any] = field(default_factory=dict)
    """A choice of columns shares it with the run that it was made from."""

    @property
    def members(self) -> int:
        return len(self.streams)

    @property
    def size(self) -> int:
        return self.members * self.steps

    def pairs(self, lag: int) -> int:
        return self.members * max(self.steps - lag, 0)

    def _with_columns(self, kept: tuple[int, ...]) -> Self:
        return replace(self, columns=tuple(self.columns[k] for k in kept))

    @cached_property
    def tables(self) -> Sequence[StateValues]:
        whole = self.walker.tables
        if not whole:
            return ()
        homes = [(track, k) for track, table in enumerate(whole) for k in range(table.shape[1])]
        chosen = [homes[column] for column in self.columns]
        tables = []
        for track, neighbours in groupby(chosen, lambda home: home[0]):
            columns = [column for _, column in neighbours]
            tables.append(StateValues(track, np.ascontiguousarray(whole[track][:, columns])))
        return tables

    @property
    def states(self) -> States | None:
        if len(self.tables) != 1:
            return None
        track, values = self.tables[0]
        exits = self.walker.exits
        first = sum(earlier.targets.size for earlier in exits[:track])
        counted_at = slice(first, first + exits[track].targets.size)
        return States(track, values, exits[track], counted_at, self.walker.counts_beside_rows)

    def remembered(self, question: Hashable, answer: Callable[[], Answer]) -> Answer:
        key = question, self.streams, self.skipped, self.steps
        found = self._last_answer.get(key)
        if found is None:
            found = answer()
            self._last_answer.clear()
            self._last_answer[key] = found
        return found

    # Walking. Its rows count from the first of the whole run, the skipped ones included.

    def _walk(
        self, backend: Backend, member: int, start: Start, steps: int, outputs: Outputs
    ) -> Array:
        """Move the members from this one on, and return their new carries."""
        if outputs.path is not None and not on_device(outputs.path):
            outputs.path[:, :, 0] = self.walker.first_row(start.carries)
        with explaining_faults(None if self.single else self.streams[member:]):
            return backend.walk(self.walker.kernel_model, start, steps, outputs)

    def _moved(self, backend: Backend, member: int, start: Start, row: int) -> Start:
        if row == start.row:
            return start
        if self.skipped - start.row > limits.SKIPPED_STEPS:
            raise InputError(
                f"The {self.skipped:,} steps before this slice would all have to be walked, and at "
                f"most {limits.SKIPPED_STEPS:.0e} are. For other values, take another stream."
            )
        carries = self._walk(backend, member, start, row - start.row, Outputs())
        return start._replace(row=row, carries=carries)

    def _keys(self, member: int, count: int) -> Array:
        return keys_for(self.seed, self.streams[member : member + count])

    @cached_property
    def _phases(self) -> Phases:
        return self.walker.phases(self.origin.begin)

    @property
    def known_origin(self) -> Origin:
        """The origin, with the start of a single run if that is only a draw away."""
        if not self.single or self.origin.carries is not None or self.origin.lead:
            return self.origin
        return self.origin._replace(carries=self._at_origin(0, 1).carries[0])

    def _at_origin(self, member: int, count: int) -> Start:
        keys = self._keys(member, count)
        origin = self.origin.of_members(slice(member, member + count))
        if origin.carries is None:
            carries = self.walker.drawn(keys, origin)
        else:
            carries = np.broadcast_to(origin.carries, (len(keys), origin.carries.shape[-1]))
        return Start(keys, -origin.lead, carries, self._phases)

    def _at_first_row(self, backend: Backend, member: int, count: int) -> Start:
        return self._moved(backend, member, self._at_origin(member, count), self.skipped)

    def _at_cursor(self, backend: Backend, cursor: Cursor) -> Start:
        member, row = divmod(cursor.at, self.steps)
        if not row:
            return self._at_first_row(backend, member, 1)
        carries = np.array([cursor.carry], np.int64)
        return Start(self._keys(member, 1), self.skipped + row, carries, self._phases)

    def fill(self, path: Array, backend: Backend) -> None:
        """Walk all members into the walker's `empty_path`."""
        abreast = backend.most_abreast if self.members >= self.walker.fewest_abreast else 1
        with backend.job():
            for member in range(0, self.members, abreast):
                start = self._at_first_row(backend, member, abreast)
                own = Outputs(path[:, member : member + abreast])
                self._walk(backend, member, start, self.steps - 1, own)

    # Serving blocks

    def work(self, needs: Needs, rows: int) -> backends.Walks | None:
        model = self.walker.kernel_model
        if not self.walker.merges and self.members < self.walker.fewest_abreast:
            return None
        fetched = needs.rows and not needs.kept
        block_rows = min(rows, needs.block_rows or self.block_rows) if fetched else rows
        return backends.Walks(
            model,
            steps=max(1, min(rows, self.steps)),
            abreast=self._abreast(block_rows, self.members, needs.kept) or 1,
            total=rows,
            fetched=fetched,
            reduced=needs.kept,
        )

    def _abreast(self, block_rows: int, members: int, is_kept: bool) -> int:
        """Count the members to walk side by side, or give 0 if they go one by one."""
        if is_kept and not self.walker.merges:  # such a member cannot be cut into segments
            return min(block_rows // self.steps, members)
        count = min(self.walker.most_abreast(self.steps, block_rows), members)
        return count if count >= self.walker.fewest_abreast else 0

    def _outputs(self, needs: Needs, keeper: Keeper | None, runs: int, rows: int) -> Outputs:
        path = None
        if keeper:
            like = self.walker.empty_path(0, 0)
            path = keeper.empty((len(like), runs, rows, *like.shape[3:]), like.dtype)
        elif needs.rows:
            path = self.walker.empty_path(runs, rows)
        if not needs.counts:
            return Outputs(path)
        exits = sum(track.targets.size for track in self.walker.exits)
        return Outputs(path, np.zeros(exits, np.int64))

    def _block(
        self, at: int, size: int, outputs: Outputs, keeper: Keeper | None, cuts: Array
    ) -> Block:
        member, row = divmod(at, self.steps)
        path = self.walker.empty_path(0, 0) if outputs.path is None else outputs.path
        tracks, runs, length = path.shape[:3]
        end_to_end = path.reshape(tracks, runs * length, *path.shape[3:])
        if self.tables:
            states = end_to_end
            rows = Rows(Decoded(states, self.tables), tuple(range(len(self.columns))), cuts)
        else:
            states = None
            rows = Rows(end_to_end[0], self.columns, cuts)
        last = (row + size) % self.steps == 0
        block = Block(member, row, size, last, rows, states, outputs.counts)
        if not keeper:
            return block
        if not self.tables:
            return replace(block, kept=KeptValues(keeper, rows, size))
        columns = [Column(track, values[:, 0]) for track, values in by_column(self.tables)]
        return replace(block, kept=KeptStates(keeper, rows, size, states, columns))

    def _whole_members(self, member: int, count: int, needs: Needs, backend: Backend) -> Block:
        keeper = backend.keeper if needs.kept else None
        outputs = self._outputs(needs, keeper, count, self.steps)
        start = self._at_first_row(backend, member, count)
        self._walk(backend, member, start, self.steps - 1, outputs)
        cuts = np.arange(1, count) * self.steps if needs.rows else NO_CUTS
        return self._block(member * self.steps, count * self.steps, outputs, keeper, cuts)

    def _stretch(
        self, cursor: Cursor, size: int, needs: Needs, marks: Marks | None, backend: Backend
    ) -> tuple[Block, Carry]:
        """`size` rows of one member, and the carry at the row after them if it has one."""
        member, row = divmod(cursor.at, self.steps)
        moves_left = self.steps - 1 - row
        moves = min(size, moves_left)
        # The last move makes the first row beyond the block. Any others are not counted, and are
        # made again for the next block.
        beyond = min(max(needs.reach - 1, 0), moves_left - moves) if needs.rows else 0
        keeper = backend.keeper if needs.kept else None
        outputs = self._outputs(needs, keeper, 1, 1 + moves + beyond)
        path = outputs.path
        start = self._at_cursor(backend, cursor)._replace(marks=marks)
        own = None if path is None else path[:, :, : 1 + moves]
        carries = self._walk(backend, member, start, moves, Outputs(own, outputs.counts))
        if path is not None and beyond:
            end = start._replace(row=start.row + moves, carries=carries)
            self._walk(backend, member, end, beyond, Outputs(path[:, :, moves:]))
        carry = tuple(carries[0].tolist()) if size <= moves_left else ()
        return self._block(cursor.at, size, outputs, keeper, NO_CUTS), carry

    def _marks(self, member: int, members: int, backend: Backend) -> dict[int, Marks]:
        """For long members that do not merge: their carries along the way, from a walk abreast.

        Blocks come member by member, and one such member alone is serial. Walking all of them
        twice, first side by side and then each with its segments side by side, is faster.
        """
        spacing = max(self.block_rows // _MARKS_IN_A_BLOCK, 1)
        fitting = _MOST_MARKS * spacing // self.steps
        count = min(members, _MARKED_FOR_A_THREAD * backend.threads, fitting)
        if self.walker.merges or count < self.walker.fewest_abreast:
            return {}
        start = self._at_first_row(backend, member, count)
        carries = [start.carries]
        for row in range(spacing, self.steps, spacing):
            start = self._moved(backend, member, start, self.skipped + row)
            carries.append(start.carries)
        by_member = enumerate(np.stack(carries, axis=1), member)
        return {number: Marks(self.skipped, spacing, own) for number, own in by_member}

    def blocks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Block, Cursor]]:
        block_rows = needs.block_rows or (self.block_rows if needs.rows else backend.counted_rows)
        keeper = backend.keeper if needs.kept else None
        row_bytes = self.walker.empty_path(1, 1).nbytes
        kept_rows = keeper.block_rows(row_bytes, needs.reach) if keeper else 0
        if keeper and not kept_rows:
            warn(
                "gpu-memory",
                "The GPU has too little free memory to reduce these rows, so the CPU does it.",
            )
        needs = needs._replace(kept=kept_rows > 0)
        block_rows = kept_rows or block_rows
        is_widened = needs.grain and self.walker.merges and not needs.kept
        sections = widening(backend.threads) if is_widened else 1
        marks: dict[int, Marks] = {}
        while cursor.at < stop:
            member, row = divmod(cursor.at, self.steps)
            whole_members = 0 if row else (stop - cursor.at) // self.steps
            carry: Carry = ()
            members = min(whole_members, backend.most_abreast)
            if abreast := self._abreast(block_rows, members, needs.kept):
                block = self._whole_members(member, abreast, needs, backend)
            else:
                if whole_members and member not in marks and not needs.kept:
                    marks = self._marks(member, whole_members, backend)
                to_an_end = sections * block_rows - row % block_rows
                size = min(to_an_end, self.steps - row, stop - cursor.at)
                block, carry = self._stretch(cursor, size, needs, marks.get(member), backend)
                block = replace(block, section_rows=block_rows)
            cursor = Cursor(cursor.at + block.size, carry)
            yield block, cursor
            del block  # before the next is made

    def _through_slabs(
        self, member: int, start: Start, steps: int, slabs: Array, overlap: int
    ) -> Iterator[int]:
        with explaining_faults(self.streams[member:]):
            yield from host.through_slabs(self.walker.kernel_model, start, steps, slabs, overlap)

    def _is_in_a_team(self, carry: Sequence[Any]) -> bool:
        """A team's carry holds those of all its members, so it is longer than one member's."""
        return bool(self.walker.slab_width) and len(carry) > self.walker.slab_width

    def in_slabs(
        self, cursor: Cursor, stop: int, needs: Needs, threads: int, work: SlabWork
    ) -> Iterator[tuple[Any, Cursor]]:
        while self.walker.slab_width and cursor.at < stop:
            if self._is_in_a_team(cursor.carry):
                team = slabs.Team.at(cursor, self.steps, self.walker.slab_width)
                start = Start(self._keys(team.first, len(team.carries)), self.skipped, team.carries)
            else:
                member, row = divmod(cursor.at, self.steps)
                whole_members = 0 if row else (stop - cursor.at) // self.steps
                size = slabs.team_size(whole_members, self.steps, needs)
                if not size:
                    return
                start = self._at_first_row(backends.cpu(threads), member, size)
                team = slabs.Team(member, 0, start.carries.copy())
            turns = slabs.Turns(
                steps=self.steps,
                columns=self.columns,
                needs=needs,
                block_rows=self.block_rows,
                row_cost=self.row_cost,
                start=start,
                walk=self._through_slabs,
            )
            for totals, after in turns.taken(team, threads, work):
                cursor = after
                yield totals, after

    def provenance(self) -> dict[str, Any]:
        streams = {
            "start": self.streams.start,
            "stop": self.streams.stop,
            "step": self.streams.step,
        }
        run = {
            "seed": self.seed,
            "streams": streams,
            "steps": self.steps,
            "first_row": self.skipped,
        }
        return self.walker.provenance() | run

    # Resuming

    def identity(self) -> Identity:
        streams = self.streams
        is_slice = not self.single and streams != range(self.members)
        begin = self.begin(0)
        return self.walker.identity(self.known_origin) | {
            "seed": self.seed,
            "number of members": None if self.single else self.members,
            "choice of members": [streams.start, streams.step] if is_slice else None,
            "stream": streams.start if self.single else None,
            "number of steps": self.steps,
            "first row": self.skipped or None,
            "first time stamp": None if begin is None else str(begin),
            "choice of variables": self.columns,
        }

    def resuming(self, checkpoint: storage.FilePath | None) -> Self:
        if checkpoint is None or not os.path.isfile(checkpoint):
            return self
        saved = storage.load(checkpoint, "checkpoint", lambda header, _: dict(header["identity"]))
        return replace(self, walker=self.walker.resuming(saved))

    def identity_in_version_1(self) -> Identity:
        return self.walker.identity_in_version_1(self.labels.names, self.streams)

    def _stored_team(self, at: int, carry: Sequence[Any]) -> Cursor:
        width = self.walker.slab_width
        carries = [
            self.walker.stored_carry(carry[k : k + width]) for k in range(1, len(carry), width)
        ]
        first = checks.whole(carry[0], "its first member", 0, self.members - len(carries))
        checks.whole((at - first * self.steps) / len(carries), "its row", 1, self.steps - 1)
        return Cursor(at, (first, *chain.from_iterable(carries)))

    def stored_cursor(self, at: Any, carry: Any) -> Cursor:
        rows = checks.whole(at, "its position", 0, self.size)
        if self._is_in_a_team(carry):
            return self._stored_team(rows, carry)
        return Cursor(rows, self.walker.stored_carry(carry) if rows % self.steps else ())

    def cursor_in_version_1(self, progress: storage.Header) -> Cursor:
        """A plain chain's had a state in place of a carry, in two ways."""
        if "carry" in progress:
            return super().cursor_in_version_1(progress)
        if "at" in progress:  # in moves, of which a member has one less than rows
            moves = checks.whole(progress["at"], "its position", 0, self.pairs(1))
            return self.stored_cursor(moves + moves // max(self.steps - 1, 1), [progress["state"]])
        rows = checks.whole(progress["rows"], "its position", 0, self.size)
        member, row = divmod(rows, self.steps)
        if not row:
            return Cursor(rows)
        last_written = np.array([self.walker.stored_carry([progress["state"]])])
        start = Start(self._keys(member, 1), row - 1, last_written)
        return self._cursor_at(backends.cpu(1), rows, start)

    # On a cluster

    @property
    def row_cost(self) -> float:
        return self.walker.row_cost

    def spread(self, needs: Needs, piece_rows: int) -> Spread:
        fitting = piece_rows // self.steps
        if not self.walker.merges and self.members > 1:
            filling = min(_FILLING_MEMBERS, self.members // _FILLING_MEMBERS)
            return Spread(max(fitting, filling, 1) * self.steps, lead=0)
        if fitting:  # whole members, which need no joining
            return Spread(fitting * self.steps, lead=0)
        carry = tuple(self._at_origin(0, 1).carries[0].tolist())
        lead = _LEAD_MERGES * self.walker.merge_steps(carry, min(piece_rows // 4, _LONGEST_PROBE))
        if lead <= piece_rows:
            return Spread(piece_rows, lead)
        if self.members > 1:
            return Spread(self.steps, lead=0)
        warn(
            "serial-run",
            "Walks of this model do not merge, so one run cannot be split. It runs serially. An "
            "ensemble would use the whole cluster.",
        )
        return Spread(piece_rows, np.inf)

    def _cursor_at(self, backend: Backend, at: int, earlier: Start) -> Cursor:
        member, row = divmod(at, self.steps)
        start = self._moved(backend, member, earlier, self.skipped + row)
        return Cursor(at, tuple(start.carries[0].tolist()))

    def seek(self, at: int, lead: int, backend: Backend) -> Cursor:
        member, row = divmod(at, self.steps)
        if not row:
            return Cursor(at)
        guess = self._moved(backend, member, self._at_origin(member, 1), 0)
        guessed_row = max(self.skipped + row - lead, 0)
        in_phase = guessed_row - guessed_row % self.walker.period
        return self._cursor_at(backend, at, guess._replace(row=in_phase))
