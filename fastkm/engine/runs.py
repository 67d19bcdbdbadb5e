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
from _fastkm_kernels.cuda.chunks import Column, DeviceMemory, DeviceStates, DeviceValues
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
"""A guess is still wrong after this many mean merge times with a chance of about e^-30."""
_LONGEST_PROBE = 2**24
"""The steps that may be spent on finding the merge time."""
_MARKS_IN_A_CHUNK = 256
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
        transitions = self.walker.transitions
        first = sum(earlier.targets.size for earlier in transitions[:track])
        counted_at = slice(first, first + transitions[track].targets.size)
        return States(track, values, transitions[track], counted_at, self.walker.counts_beside_rows)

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
            outputs.path[:, :, 0] = self.walker.first_row(start.run_states)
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
        run_states = self._walk(backend, member, start, row - start.row, Outputs())
        return start._replace(row=row, run_states=run_states)

    def keys(self, member: int, count: int) -> Array:
        return keys_for(self.seed, self.streams[member : member + count])

    @cached_property
    def _phases(self) -> Phases:
        return self.walker.phases(self.origin.begin)

    @property
    def known_origin(self) -> Origin:
        """The origin, with the start of a single run if that is only a draw away."""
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
        vectorized = backend.most_vectorized if self.members >= self.walker.fewest_vectorized else 1
        with backend.job():
            for member in range(0, self.members, vectorized):
                start = self.at_first_row(backend, member, vectorized)
                own = Outputs(path[:, member : member + vectorized])
                self._walk(backend, member, start, self.steps - 1, own)

    # Serving blocks

    def work(self, needs: Needs, rows: int) -> backends.Walks | None:
        model = self.walker.kernel_model
        if not self.walker.coalesces and self.members < self.walker.fewest_vectorized:
            return None
        fetched = needs.rows and not needs.on_device
        chunk_rows = min(rows, needs.chunk_rows or self.chunk_rows) if fetched else rows
        return backends.Walks(
            model,
            steps=max(1, min(rows, self.steps)),
            vectorized=self._vectorized(chunk_rows, self.members, needs.on_device) or 1,
            total=rows,
            fetched=fetched,
            reduced=needs.on_device,
        )

    def _vectorized(self, chunk_rows: int, members: int, is_kept: bool) -> int:
        """Count the members to walk side by side, or give 0 if they go one by one."""
        if is_kept and not self.walker.coalesces:  # such a member cannot be cut into segments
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
            return replace(chunk, on_device=DeviceValues(device_memory, rows, size))
        columns = [Column(track, values[:, 0]) for track, values in by_column(self.tables)]
        return replace(chunk, on_device=DeviceStates(device_memory, rows, size, states, columns))

    def _whole_members(self, member: int, count: int, needs: Needs, backend: Backend) -> Chunk:
        device_memory = backend.device_memory if needs.on_device else None
        outputs = self._outputs(needs, device_memory, count, self.steps)
        start = self.at_first_row(backend, member, count)
        self._walk(backend, member, start, self.steps - 1, outputs)
        cuts = np.arange(1, count) * self.steps if needs.rows else NO_CUTS
        return self._chunk(member * self.steps, count * self.steps, outputs, device_memory, cuts)

    def _stretch(
        self, cursor: Cursor, size: int, needs: Needs, marks: Marks | None, backend: Backend
    ) -> tuple[Chunk, RunState]:
        """`size` rows of one member, and the carry at the row after them if it has one."""
        member, row = divmod(cursor.at, self.steps)
        moves_left = self.steps - 1 - row
        moves = min(size, moves_left)
        # The last move makes the first row beyond the block. Any others are not counted, and are
        # made again for the next block.
        beyond = min(max(needs.overlap - 1, 0), moves_left - moves) if needs.rows else 0
        device_memory = backend.device_memory if needs.on_device else None
        outputs = self._outputs(needs, device_memory, 1, 1 + moves + beyond)
        path = outputs.path
        start = self._at_cursor(backend, cursor)._replace(marks=marks)
        own = None if path is None else path[:, :, : 1 + moves]
        run_states = self._walk(backend, member, start, moves, Outputs(own, outputs.counts))
        if path is not None and beyond:
            end = start._replace(row=start.row + moves, run_states=run_states)
            self._walk(backend, member, end, beyond, Outputs(path[:, :, moves:]))
        run_state = tuple(run_states[0].tolist()) if size <= moves_left else ()
        return self._chunk(cursor.at, size, outputs, device_memory, NO_CUTS), run_state

    def _marks(self, member: int, members: int, backend: Backend) -> dict[int, Marks]:
        """For long members that do not merge: their carries along the way, from a walk abreast.

        Blocks come member by member, and one such member alone is serial. Walking all of them
        twice, first side by side and then each with its segments side by side, is faster.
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
        return {number: Marks(self.skipped, spacing, own) for number, own in by_member}

    def chunks(
        self, cursor: Cursor, stop: int, needs: Needs, backend: Backend
    ) -> Iterator[tuple[Chunk, Cursor]]:
        chunk_rows = needs.chunk_rows or (self.chunk_rows if needs.rows else backend.counted_rows)
        device_memory = backend.device_memory if needs.on_device else None
        row_bytes = self.walker.empty_path(1, 1).nbytes
        kept_rows = device_memory.chunk_rows(row_bytes, needs.overlap) if device_memory else 0
        if device_memory and not kept_rows:
            warn(
                "gpu-memory",
                "The GPU has too little free memory to reduce these rows, so the CPU does it.",
            )
        needs = needs._replace(on_device=kept_rows > 0)
        chunk_rows = kept_rows or chunk_rows
        is_widened = needs.piece_rows and self.walker.coalesces and not needs.on_device
        sections = widening(backend.threads) if is_widened else 1
        marks: dict[int, Marks] = {}
        while cursor.at < stop:
            member, row = divmod(cursor.at, self.steps)
            whole_members = 0 if row else (stop - cursor.at) // self.steps
            run_state: RunState = ()
            members = min(whole_members, backend.most_vectorized)
            if vectorized := self._vectorized(chunk_rows, members, needs.on_device):
                chunk = self._whole_members(member, vectorized, needs, backend)
            else:
                if whole_members and member not in marks and not needs.on_device:
                    marks = self._marks(member, whole_members, backend)
                to_an_end = sections * chunk_rows - row % chunk_rows
                size = min(to_an_end, self.steps - row, stop - cursor.at)
                chunk, run_state = self._stretch(cursor, size, needs, marks.get(member), backend)
                chunk = replace(chunk, section_rows=chunk_rows)
            cursor = Cursor(cursor.at + chunk.size, run_state)
            yield chunk, cursor
            del chunk  # before the next is made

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
        """Give the cursor some rows further on in the same member."""
        backend = backends.cpu(1)
        return self._cursor_at(backend, cursor.at + rows, self._at_cursor(backend, cursor))

    # On a cluster

    @property
    def row_cost(self) -> float:
        return self.walker.row_cost

    def spread(self, needs: Needs, task_rows: int) -> Spread:
        fitting = task_rows // self.steps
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
            "Walks of this model do not merge, so one run cannot be split. It runs serially. An "
            "ensemble would use the whole cluster.",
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
        guess = self._moved(backend, member, self._at_origin(member, 1), 0)
        guessed_row = max(self.skipped + row - burn_in, 0)
        in_phase = guessed_row - guessed_row % self.walker.period
        return self._cursor_at(backend, at, guess._replace(row=in_phase))
