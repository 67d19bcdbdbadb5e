"""The names and units of some variables, and their time step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.times import duration

_ROUNDING = 1e-9
"""A duration within this share of a whole number of steps is taken to be that number."""


@dataclass(frozen=True)
class Labels:
    """The names and units of some variables, with their time step and its unit."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    dt: float
    time_unit: str

    @classmethod
    def of(cls, source: Any, columns: Sequence[int] | None = None) -> Labels:
        """Take the labels of some columns of a series, a model or a result."""
        names, units = tuple(source.names), tuple(source.units)
        if columns is not None:
            names = tuple(names[k] for k in columns)
            units = tuple(units[k] for k in columns)
        return cls(names, units, source.dt, source.time_unit)

    @classmethod
    def stored(cls, header: dict[str, Any], count: int) -> Labels:
        """Read and validate the labels of `count` variables from a saved file's header."""
        blank = [""] * count
        return cls(
            names=checks.labels(header["names"], "names", blank),
            units=checks.labels(header["units"], "units", blank),
            dt=checks.positive(header["dt"], "dt"),
            time_unit=checks.text(header["time_unit"], "time_unit"),
        )

    def steps(self, length: Any, name: str) -> int:
        """Convert a count, or a duration such as "1h", to a whole number of steps."""
        if isinstance(length, str) and length.isdecimal():
            length = int(length)
        # NumPy counts its durations among the integers.
        if not isinstance(length, Real) or isinstance(length, np.timedelta64):
            length = self._steps_in(length, name)
        return checks.whole(length, name, 1)

    def _steps_in(self, duration: Any, name: str) -> int:
        if self.time_unit != "s":
            raise InputError(f"The time step is not in seconds, so give {name} in steps.")
        steps = checks.seconds(duration, name) / self.dt
        if abs(steps - round(steps)) > _ROUNDING * steps:
            raise InputError(f"{name} must be a multiple of the step, {self.dt:g} s.")
        return round(steps)

    def elapsed(self, rows: int) -> np.timedelta64:
        """Return the duration of some rows. The time step must be in seconds."""
        if rows * self.dt > limits.DATED_SECONDS:
            raise InputError("Timestamps reach only 250,000 years ahead.")
        return duration(rows * self.dt)

    def with_dt(self, dt: float | None) -> Labels:
        """Apply the user's time step. Its unit is unknown, unless it equals the known step."""
        if dt is None:
            return self
        step = checks.positive(dt, "dt")
        if step == self.dt and self.time_unit != "step":
            return self
        return replace(self, dt=step, time_unit="time unit")
