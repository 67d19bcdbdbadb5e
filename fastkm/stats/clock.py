"""The rows of a source at which the calendar's hours, days, months and years begin."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.engine.chunk import Chunk
from fastkm.engine.source import Source

_SLACK = 1e-6
"""A tolerance in seconds, so that a row that is rounded to just before midnight opens the day."""
_SECONDS = {"h": 3600, "D": 86_400, "M": 31 * 86_400, "Y": 366 * 86_400}
"""The longest duration of each period."""
_PERIODS_AT_ONCE = 2**12
"""The number of periods to compute at once.

This many months last for 17 pieces of ten-minute rows, and take under a millisecond.
"""


@lru_cache(maxsize=8)
def _periods(begin: np.datetime64, dt: float, unit: str, rows: range) -> tuple[Array, Array]:
    """Return the periods around some rows, and the row at which each begins.

    Time is counted in whole seconds, which reach far beyond the 300,000 years of microseconds.
    """
    second = begin.astype("datetime64[s]")
    fraction = (begin - second) / np.timedelta64(1, "s")
    end_rows = np.array([rows[0], rows[-1]])
    elapsed = np.floor(end_rows * dt + fraction + _SLACK).astype("timedelta64[s]")
    first, last = (second + elapsed).astype(f"datetime64[{unit}]")
    one: Any = np.array(1, f"timedelta64[{unit}]")  # one more at each end, for rounding
    periods = np.arange(first - one, last + 3 * one, one)
    seconds = (periods.astype("datetime64[s]") - second).astype(np.int64) - fraction
    first_rows = np.ceil((seconds - _SLACK) / dt).astype(np.int64)
    return checks.frozen(periods), checks.frozen(first_rows)


@dataclass(frozen=True)
class CalendarClock:
    begins: tuple[np.datetime64, ...]
    """The time of the first row: one for all members, or one for each."""
    dt: float

    @classmethod
    def of(cls, source: Source, what: str) -> CalendarClock:
        begins = tuple(begin for begin in source.begins if begin is not None)
        if len(begins) < len(source.begins) or source.labels.time_unit != "s":
            raise InputError(
                f"{what} needs timestamps. Give a number of steps instead, or a run its begin=."
            )
        return cls(begins, source.labels.dt)

    def periods(self, piece: Chunk, unit: str) -> tuple[Array, Array]:
        """Return the periods that a piece touches, and the rows at which they begin.

        The rows count within the member, and include the start of the next period. `unit` is one of
        NumPy's: "h", "D", "M" or "Y".
        """
        begin = self.begins[piece.member if len(self.begins) > 1 else 0]
        end = piece.at + piece.size
        rows = range(piece.at, end)
        if piece.at:
            # NumPy's calendar is slow and holds the GIL, so the pieces of a long member share it.
            span = math.ceil(_PERIODS_AT_ONCE * _SECONDS[unit] / self.dt)
            rows = range(piece.at - piece.at % span, end - end % span + span)
        periods, first_rows = _periods(begin, self.dt, unit, rows)
        first = first_rows.searchsorted(piece.at, "right") - 1
        stop = first_rows.searchsorted(end)
        return periods[first:stop], first_rows[first : stop + 1]
