"""The base of the statistics that have one number for each window of time."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceChunk
from _fastkm_kernels.cuda.statistics import DeviceSignal
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits, storage
from fastkm.base.errors import InputError
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Saved, Totals
from fastkm.engine.source import Cursor, Needs, Source
from fastkm.stats.clock import CalendarClock
from fastkm.stats.statistic import Observable

_DAY = 86_400
_CALENDAR = {"day": ("D", _DAY), "month": ("M", 28 * _DAY), "year": ("Y", 365 * _DAY)}
"""NumPy's unit for each period, and its seconds when it is shortest."""
_SMALL_TABLE = 1000
"""The rows of a table that is cheaper to copy than to keep apart."""
_MOST_TABLES = 48
"""The most separate tables: two for each piece of a chunk, and a few for the rows before it."""
_BYTES_FOR_A_NUMBER = 3 * 8
"""The memory for one number, which is held in the totals, their concatenation and the result."""

# The columns of a table of windows: the first row, the full length, the rows seen so far, and the
# known values among those. A statistic's own columns begin at `SUM`.
FIRST = 0
LENGTH = 1
SEEN = 2
KNOWN = 3
SUM = 4


def check_window(window: Any, name: str) -> None:
    if isinstance(window, str):
        checks.one_of(window, name, _CALENDAR)
    else:
        checks.whole(window, name, 1, limits.STEPS)


def _of_falling_length(tables: list[Array]) -> list[Array]:
    """Join tables until each is under half as long as the one before, so that copies are rare."""
    fewer: list[Array] = []
    rest = list(tables)
    while rest:
        joined = [rest.pop()]
        rows = len(joined[0])
        while rest and len(rest[-1]) <= max(2 * rows, _SMALL_TABLE):
            rows += len(rest[-1])
            joined.insert(0, rest.pop())
        fewer.insert(0, np.concatenate(joined) if len(joined) > 1 else joined[0])
    return fewer


class Windowed(Reducer):
    """A reducer whose totals hold a row for each window, or part of a window.

    The rows lie in several tables, so that a merge seldom copies many of them. "goes on" says
    whether the first row continues an earlier window. A `window` of None is a whole member.
    """

    width: int
    needs = Needs(on_device=True)

    def __init__(self, variable: Observable, source: Source, window: int | str | None) -> None:
        self.variable = variable
        self.window = window
        self.clock = None
        shortest: float = limits.STEPS
        if isinstance(window, str):
            self.clock = CalendarClock.of(source, f"A window of a {window}")
            shortest = _CALENDAR[window][1] / self.clock.dt
            if shortest < 1:
                raise InputError(f"A {window} is shorter than a step.")
        elif window is not None:
            shortest = window
        count = int(source.size // shortest) + source.members
        checks.whole(count, "The number of windows", 0, limits.WINDOWS)
        size = _BYTES_FOR_A_NUMBER * self.width * count
        limits.check_memory(size, "The windows", "Use longer ones.")

    @abstractmethod
    def summed(self, values: Array, bounds: Array) -> Array:
        """Return the columns from `KNOWN` on, for the values between consecutive bounds."""

    def summed_on_device(self, signal: DeviceSignal, bounds: Array) -> Array:
        """Return what `summed` does, from a GPU. It is called only if `needs.on_device` is set."""
        raise NotImplementedError

    def _summed(self, piece: Chunk, bounds: Array) -> Array:
        if piece.device_chunk:
            return self.summed_on_device(self.variable.on_device(piece.device_chunk), bounds)
        return self.summed(self.variable.values(piece), bounds)

    def joined(self, first: Array, second: Array) -> Array:
        """Return the row of a window, given the rows of two consecutive parts of it."""
        return np.concatenate([first[:SEEN], first[SEEN:] + second[SEEN:]])

    def _first_rows(self, piece: Chunk) -> Array:
        """Return the first rows of the windows that a piece touches, and of the next window."""
        if self.clock and isinstance(self.window, str):
            return self.clock.periods(piece, _CALENDAR[self.window][0])[1]
        steps = int(self.window or limits.STEPS)
        last_row = piece.at + piece.size - 1
        return np.arange(piece.at // steps, last_row // steps + 2) * steps

    def empty(self) -> Totals:
        return {"rows": [np.empty((0, self.width))], "goes on": False}

    def of(self, piece: Chunk, backend: Backend) -> Totals:
        return self._of_one(piece)

    def of_members(self, members: Chunk, backend: Backend) -> Totals:
        if np.ptp(members.member_lengths) or (self.clock and len(self.clock.begins) > 1):
            return super().of_members(members, backend)
        return self._of_alike(members)

    def of_device(self, chunk: Chunk, on_device: DeviceChunk) -> Totals:
        return self._of_alike(chunk) if on_device.cuts.size else self._of_one(chunk)

    def _of_one(self, piece: Chunk) -> Totals:
        first_rows = self._first_rows(piece)
        bounds = first_rows - piece.at
        bounds[0] = 0
        bounds[-1] = piece.size
        table = np.empty((bounds.size - 1, self.width))
        table[:, FIRST] = first_rows[:-1]
        table[:, LENGTH] = first_rows[1:] - first_rows[:-1]
        table[:, SEEN] = bounds[1:] - bounds[:-1]
        table[:, KNOWN:] = self._summed(piece, bounds)
        # A period of the calendar may have begun before its member did.
        return {"rows": [table], "goes on": bool(max(first_rows[0], 0) < piece.at)}

    def _of_alike(self, members: Chunk) -> Totals:
        """Reduce members of one length and one clock, whose windows lie in the same places."""
        lengths = members.member_lengths
        length = int(lengths[0])
        first_rows = self._first_rows(replace(members, size=length))
        within = np.clip(first_rows, 0, length)
        bounds = np.append(within[:-1] + length * np.arange(lengths.size)[:, None], members.size)
        of_one = np.column_stack([first_rows[:-1], np.diff(first_rows), np.diff(within)])
        sums = self._summed(members, bounds)
        return {"rows": [np.hstack([np.tile(of_one, (lengths.size, 1)), sums])], "goes on": False}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        before = list(totals["rows"])
        after = list(later["rows"])
        if later["goes on"]:
            shared = self.joined(before[-1][-1], after[0][0])
            before[-1] = before[-1][:-1]
            before.append(shared[None])
            after[0] = after[0][1:]
        tables = [table for table in before + after if len(table)]
        if len(tables) > _MOST_TABLES:
            tables = _of_falling_length(tables)
        return {"rows": tables, "goes on": totals["goes on"]}

    def whole_windows(self, totals: Totals) -> Array:
        table = np.concatenate(totals["rows"])
        return table if self.window is None else table[table[:, SEEN] == table[:, LENGTH]]

    def save(self, totals: Totals) -> Saved:
        return super().save(totals | {"rows": np.concatenate(totals["rows"])})

    def restore(self, saved: Saved, cursor: Cursor) -> Totals:
        table = storage.stored(saved.arrays, "rows", "f", (-1, self.width))
        return {"rows": [table], "goes on": bool(storage.stored(saved.arrays, "goes on", "b", ()))}
