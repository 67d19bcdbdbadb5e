"""The runs of any model as a source. A single run is an ensemble of one."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any, Self

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceMemory, DeviceStates, DeviceValues, StateColumn
from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.pool import widening
from _fastkm_kernels.protocol import Array, Marks, Outputs, Phases, Start
from _fastkm_kernels.rows import NO_CUTS, Rows, on_device
from fastkm.base import checks, limits, old_formats, storage
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.engine import backends
from fastkm.engine.chunk import Chunk
from fastkm.engine.decoded import Decoded, StateValues, by_column
from fastkm.engine.faults import explaining_faults
from fastkm.engine.identity import Identity
from fastkm.engine.source import Answer, Cursor, Needs, RunState, Source, Spread, States
from fastkm.engine.walker import Origin, Walker

_BURN_IN_COALESCENCES = 30
"""The burn-in, in mean coalescence times. A guess outlasts it with a probability of about e^-30."""
_LONGEST_PROBE = 2**24
"""The most steps that may be spent on measuring the coalescence time."""
_MARKS_IN_A_CHUNK = 256
"""The segments that a chunk is cut into: enough for four threads, with 64 lanes each."""
_MARKED_FOR_A_THREAD = 64
_MOST_MARKS = 2**22
_FILLING_MEMBERS = 16
"""The fewest members in a task if runs cannot be cut into segments, so that the lanes are full."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Runs(Source):
    """Some columns of a model's runs: `steps` rows for each of some streams of a seed."""

    walker: Walker
    origin: Origin
    columns: tuple[int, ...]
    steps: int
    seed: int
    streams: range
    single: bool
    """Whether this is a `Run`. Its files differ from those of an ensemble with one member."""
    skipped: int = 0
    """The rows of each run that come before this source's first row, as in a slice."""
    is_simulated = True
    _last_answer: dict[Hashable, Any] = field(default_factory=dict)
    """The cache of `remembered`, which a selection of columns shares with its original run."""

    @property
    def members(self) -> int:
        return len(self.streams)

    @property
    def size(self) -> int:
        return self.members * self.steps

    def pairs(self, lag: int) -> int:
        return self.members * max(self.steps - lag, 0)

    def _with_columns(self, chosen: tuple[int, ...]) -> Self:
        return replace(self, columns=tuple(self.columns[k] for k in chosen))

    @cached_property
    def tables(self) -> Sequence[StateValues]:
        whole = self.walker.tables
        if not whole:
            return ()
        places = [(track, k) for track, table in enumerate(whole) for k in range(table.shape[1])]
        chosen = [places[column] for column in self.columns]
        tables = []
        for track, neighbours in groupby(chosen, lambda place: place[0]):
            columns = [column for _, column in neighbours]
            tables.append(StateValues(track, np.ascontiguousarray(whole[track][:, columns])))
        return tables

    @property
    def states(self) -> States | None:
        if len(self.tables) != 1:
            return None
        track, values = self.tables[0]
        transitions = self.walker.transitions
        first = sum(earlier.targets.size for earlier in transitions[:track])
        counted_at = slice(first, first + transitions[track].targets.size)
        return States(track, values, transitions[track], counted_at, self.walker.counts_beside_rows)

    def cached(self, question: Hashable, answer: Callable[[], Answer]) -> Answer:
        key = question, self.streams, self.skipped, self.steps
        cached = self._last_answer.get(key)
        if cached is None:
            cached = answer()
            self._last_answer.clear()
            self._last_answer[key] = cached
        return cached

    # Walking. Here rows count from the start of the whole run, the skipped ones included.

    def _walk(
        self, backend: Backend, member: int, start: Start, steps: int, outputs: Outputs
    ) -> Array:
        """Move the members from `member` on by some steps, and return their new run states."""
        if outputs.path is not None and not on_device(outputs.path):
            outputs.path[:, :, 0] = self.walker.first_row(start.run_states)
        with explaining_faults(None if self.single else self.streams[member:]):
            return backend.walk(self.walker.kernel_model, start, steps, outputs)

    def _moved(self, backend: Backend, member: int, start: Start, row: int) -> Start:
        """Walk on to a row without storing the path."""
        if row == start.row:
            return start
        if self.skipped - start.row > limits.SKIPPED_STEPS:
            raise InputError(
                f"The {self.skipped:,} steps before this slice would all have to be walked, and at "
                f"most {limits.SKIPPED_STEPS:.0e} are. For other values, take another stream."
            )
        run_states = self._walk(backend, member, start, row - start.row, Outputs())
        return start._replace(row=row, run_states=run_states)

    def keys(self, member: int, count: int) -> Array:
        return keys_for(self.seed, self.streams[member : member + count])

    @cached_property
    def _phases(self) -> Phases:
        return self.walker.phases(self.origin.begin)

    @property
    def known_origin(self) -> Origin:
        """The origin, with the start filled in if a single run draws it and has no burn-in."""
        if not self.single or self.origin.run_states is not None or self.origin.burn_in:
            return self.origin
        return self.origin._replace(run_states=self._at_origin(0, 1).run_states[0])

    def _at_origin(self, member: int, count: int) -> Start:
        keys = self.keys(member, count)
        origin = self.origin.of_members(slice(member, member + count))
        if origin.run_states is None:
            run_states = self.walker.drawn(keys, origin)
        else:
            run_states = np.broadcast_to(
                origin.run_states, (len(keys), origin.run_states.shape[-1])
            )
        return Start(keys, -origin.burn_in, run_states, self._phases)

    def at_first_row(self, backend: Backend, member: int, count: int) -> Start:
        return self._moved(backend, member, self._at_origin(member, count), self.skipped)

    def _at_cursor(self, backend: Backend, cursor: Cursor) -> Start:
        member, row = divmod(cursor.at, self.steps)
        if not row:
            return self.at_first_row(backend, member, 1)
        run_states = np.array([cursor.run_state], np.int64)
        return Start(self.keys(member, 1), self.skipped + row, run_states, self._phases)

    def fill(self, path: Array, backend: Backend) -> None:
        """Walk all members into the walker's `empty_path`."""
        members_at_once = (
            backend.most_vectorized if self.members >= self.walker.fewest_vectorized else 1
        )
        with backend.job():
            for member in range(0, self.members, members_at_once):
                start = self.at_first_row(backend, member, members_at_once)
                outputs = Outputs(path[:, member : member + members_at_once])
                self._walk(backend, member, start, self.steps - 1, outputs)

    # Serving chunks

    def work(self, needs: Needs, rows: int) -> backends.Walks | None:
        model = self.walker.kernel_model
        if not self.walker.coalesces and self.members < self.walker.fewest_vectorized:
            return None
        fetched = needs.rows and not needs.on_device
        chunk_rows = min(rows, needs.chunk_rows or self.chunk_rows) if fetched else rows
        return backends.Walks(
            model,
            steps=max(1, min(rows, self.steps)),
            members_at_once=self._members_at_once(chunk_rows, self.members, needs.on_device) or 1,
            total=rows,
            fetched=fetched,
            reduced=needs.on_device,
        )

    def _members_at_once(self, chunk_rows: int, members: int, is_on_device: bool) -> int:
        """Count the members to walk side by side, or return 0 if they go one by one."""
        if is_on_device and not self.walker.coalesces:  # no member can be cut into segments
            return min(chunk_rows // self.steps, members)
        count = min(self.walker.most_vectorized(self.steps, chunk_rows), members)
        return count if count >= self.walker.fewest_vectorized else 0

    def _outputs(
        self, needs: Needs, device_memory: DeviceMemory | None, runs: int, rows: int
    ) -> Outputs:
        path = None
        if device_memory:
            like = self.walker.empty_path(0, 0)
            path = device_memory.empty((len(like), runs, rows, *like.shape[3:]), like.dtype)
        elif needs.rows:
            path = self.walker.empty_path(runs, rows)
        if not needs.counts:
            return Outputs(path)
        transitions = sum(track.targets.size for track in self.walker.transitions)
        return Outputs(path, np.zeros(transitions, np.int64))

    def _chunk(
        self, at: int, size: int, outputs: Outputs, device_memory: DeviceMemory | None, cuts: Array
    ) -> Chunk:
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
        chunk = Chunk(member, row, size, last, rows, states, outputs.counts)
        if not device_memory:
            return chunk
        if not self.tables:
            return replace(chunk, device_chunk=DeviceValues(device_memory, rows, size))
        columns = [StateColumn(track, values[:, 0]) for track, values in by_column(self.tables)]
        return replace(chunk, device_chunk=DeviceStates(device_memory, rows, size, states, columns))

    def _whole_members(self, member: int, count: int, needs: Needs, backend: Backend) -> Chunk:
        device_memory = backend.device_memory if needs.on_device else None
        outputs = self._outputs(needs, device_memory, count, self.steps)
        start = self.at_first_row(backend, member, count)
        self._walk(backend, member, start, self.steps - 1, outputs)
        cuts = np.arange(1, count) * self.steps if needs.rows else NO_CUTS
        return self._chunk(member * self.steps, count * self.steps, outputs, device_memory, cuts)

    def _part_of_member(
        self, cursor: Cursor, size: int, needs: Needs, marks: Marks | None, backend: Backend
    ) -> tuple[Chunk, RunState]:
        """Walk `size` rows of one member. Return them, and the next row's run state if any."""
        member, row = divmod(cursor.at, self.steps)
        moves_left = self.steps - 1 - row
        moves = min(size, moves_left)
        # The last move makes the first row of the overlap. The rest of the overlap takes a second
        # walk, whose transitions are not counted, because the next chunk makes them again.
        beyond = min(max(needs.overlap - 1, 0), moves_left - moves) if needs.rows else 0
        device_memory = backend.device_memory if needs.on_device else None
        outputs = self._outputs(needs, device_memory, 1, 1 + moves + beyond)
        path = outputs.path
        start = self._at_cursor(backend, cursor)._replace(marks=marks)
        counted = None if path is None else path[:, :, : 1 + moves]
        run_states = self._walk(backend, member, start, moves, Outputs(counted, outputs.counts))
        if path is not None and beyond:
            end = start._replace(row=start.row + moves, run_states=run_states)
            self._walk(backend, member, end, beyond, Outputs(path[:, :, moves:]))
        run_state = tuple(run_states[0].tolist()) if size <= moves_left else ()
        return self._chunk(cursor.at, size, outputs, device_memory, NO_CUTS), run_state

    def _marks(self, member: int, members: int, backend: Backend) -> dict[int, Marks]:
        """Find the run states at evenly spaced rows of long members whose walks never coalesce.

        Chunks come member by member, and one such member alone must be walked serially. It is
        faster to walk them all twice: first side by side, to find these marks, and then one by one,
        with the segments between the marks side by side.
        """
        spacing = max(self.chunk_rows // _MARKS_IN_A_CHUNK, 1)
        fitting = _MOST_MARKS * spacing // self.steps
        count = min(members, _MARKED_FOR_A_THREAD * backend.threads, fitting)
        if self.walker.coalesces or count < self.walker.fewest_vectorized:
            return {}
        start = self.at_first_row(backend, member, count)
        run_states = [start.run_states]
        for row in range(spacing, self.steps, spacing):
            start = self._moved(backend, member, start, self.skipped + row)
            run_states.append(start.run_states)
        by_member = enumerate(np.stack(run_states, axis=1), member)
        return {number: Marks(self.skipped, spacing, states) for number, states in by_member}

    def chunks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Chunk, Cursor]]:
        chunk_rows = needs.chunk_rows or (self.chunk_rows if needs.rows else backend.counted_rows)
        device_memory = backend.device_memory if needs.on_device else None
        row_bytes = self.walker.empty_path(1, 1).nbytes
        device_rows = device_memory.chunk_rows(row_bytes, needs.overlap) if device_memory else 0
        if device_memory and not device_rows:
            warn(
                "gpu-memory",
                "The GPU has too little free memory to reduce these rows, so the CPU does it.",
            )
        needs = needs._replace(on_device=device_rows > 0)
        chunk_rows = device_rows or chunk_rows
        # Many threads need a longer chunk. It is made of sections of the usual length, so that the
        # totals do not depend on the number of threads.
        is_widened = needs.piece_rows and self.walker.coalesces and not needs.on_device
        sections = widening(backend.threads) if is_widened else 1
        marks: dict[int, Marks] = {}
        while cursor.at < stop:
            member, row = divmod(cursor.at, self.steps)
            whole_members = 0 if row else (stop - cursor.at) // self.steps
            run_state: RunState = ()
            members = min(whole_members, backend.most_vectorized)
            if members_at_once := self._members_at_once(chunk_rows, members, needs.on_device):
                chunk = self._whole_members(member, members_at_once, needs, backend)
            else:
                if whole_members and member not in marks and not needs.on_device:
                    marks = self._marks(member, whole_members, backend)
                to_an_end = sections * chunk_rows - row % chunk_rows
                size = min(to_an_end, self.steps - row, stop - cursor.at)
                chunk, run_state = self._part_of_member(
                    cursor, size, needs, marks.get(member), backend
                )
                chunk = replace(chunk, section_rows=chunk_rows)
            cursor = Cursor(cursor.at + chunk.size, run_state)
            yield chunk, cursor
            del chunk  # so that two chunks are never in memory at once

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
        return replace(self, walker=old_formats.resuming(self.walker, saved))

    def stored_cursor(self, at: Any, run_state: Any) -> Cursor:
        rows = checks.whole(at, "its position", 0, self.size)
        return Cursor(rows, self.walker.stored_run_state(run_state) if rows % self.steps else ())

    def advanced(self, cursor: Cursor, rows: int) -> Cursor:
        """Return the cursor some rows further on in the same member."""
        backend = backends.cpu(1)
        return self._cursor_at(backend, cursor.at + rows, self._at_cursor(backend, cursor))

    # On a cluster

    @property
    def row_cost(self) -> float:
        return self.walker.row_cost

    def spread(self, needs: Needs, task_rows: int) -> Spread:
        fitting = task_rows // self.steps
        # A member whose walks never coalesce cannot be cut, so each task takes whole members.
        if not self.walker.coalesces and self.members > 1:
            filling = min(_FILLING_MEMBERS, self.members // _FILLING_MEMBERS)
            return Spread(max(fitting, filling, 1) * self.steps, burn_in=0)
        if fitting:  # whole members, which need no joining
            return Spread(fitting * self.steps, burn_in=0)
        run_state = tuple(self._at_origin(0, 1).run_states[0].tolist())
        burn_in = _BURN_IN_COALESCENCES * self.walker.coalescence_steps(
            run_state, min(task_rows // 4, _LONGEST_PROBE)
        )
        if burn_in <= task_rows:
            return Spread(task_rows, burn_in)
        if self.members > 1:
            return Spread(self.steps, burn_in=0)
        warn(
            "serial-run",
            "Walks of this model from different states do not coalesce, so one run cannot be "
            "split. It runs serially. An ensemble would use the whole cluster.",
        )
        return Spread(task_rows, np.inf)

    def _cursor_at(self, backend: Backend, at: int, earlier: Start) -> Cursor:
        member, row = divmod(at, self.steps)
        start = self._moved(backend, member, earlier, self.skipped + row)
        return Cursor(at, tuple(start.run_states[0].tolist()))

    def seek(self, at: int, burn_in: int, backend: Backend) -> Cursor:
        member, row = divmod(at, self.steps)
        if not row:
            return Cursor(at)
        # The guess is the member's state in row 0. It is placed a whole number of periods later,
        # because walks that are out of phase never coalesce.
        guess = self._moved(backend, member, self._at_origin(member, 1), 0)
        guessed_row = max(self.skipped + row - burn_in, 0)
        in_phase = guessed_row - guessed_row % self.walker.period
        return self._cursor_at(backend, at, guess._replace(row=in_phase))
