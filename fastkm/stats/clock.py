"""Where the hours, days, months and years of the calendar begin among the rows of a source."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.engine.block import Block
from fastkm.engine.source import Source

_SLACK = 1e-6
"""In seconds: a row that rounding puts just before midnight still opens the day."""


@dataclass(frozen=True)
class Clock:
    begins: tuple[np.datetime64, ...]
    """The time of the first row: one for all members, or one for each."""
    dt: float

    @classmethod
    def of(cls, source: Source, what: str) -> Clock:
        begins = tuple(begin for begin in source.begins if begin is not None)
        if len(begins) < len(source.begins) or source.labels.time_unit != "s":
            raise InputError(
                f"{what} needs time stamps. Give a number of steps instead, or a run its begin=."
            )
        return cls(begins, source.labels.dt)

    def periods(self, piece: Block, unit: str) -> tuple[Array, Array]:
        """The periods that a piece touches, and the member's row at which each and the next begins.

        `unit` is one of NumPy's: "h", "D", "M" or "Y". Time is counted in whole seconds, which
        reach far beyond the 300,000 years that microseconds do.
        """
        begin = self.begins[piece.member if len(self.begins) > 1 else 0]
        second = begin.astype("datetime64[s]")
        fraction = (begin - second) / np.timedelta64(1, "s")
        end_rows = np.array([piece.at, piece.at + piece.size - 1])
        elapsed = np.floor(end_rows * self.dt + fraction + _SLACK).astype("timedelta64[s]")
        first, last = (second + elapsed).astype(f"datetime64[{unit}]")
        periods = np.arange(first, last + 2)
        seconds = (periods.astype("datetime64[s]") - second).astype(np.int64) - fraction
        return periods[:-1], np.ceil((seconds - _SLACK) / self.dt).astype(np.int64)
