"""The record of how a table was understood."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks

GIVEN = "given"
DECLARED = "declared"
FOUND = "found"
STREAMED = "streamed"
"""The diagnostic code which says that a layout was inferred from the first rows only."""
_OPTIONS = {
    "encoding": "--encoding",
    "sheet": "--sheet",
    "sep": "--sep",
    "header": "--header",
    "decimal": "--decimal",
    "time": "--time",
    "time_format": "--time-format",
    "date_order": "--date-order",
    "timezone": "--timezone",
    "backwards": "--backwards",
    "dt": "--dt",
    "by": "--by",
    "columns": "--column",
    "units": "--units",
    "missing": "--missing, --keep-sentinels",
}
"""The command-line flags that change each decision, by the name of its argument."""


class Codes(NamedTuple):
    """The numbers that stand for a missing value in one column."""

    values: tuple[float, ...] = ()
    garbled_from: float = np.inf
    """The magnitude from which values are corrupted bits, and not measurements."""

    def hide(self, column: Array) -> dict[str, int]:
        """Make the codes missing, in place, and count the rows of each."""
        masks = {f"holds the code {code:g}": column == code for code in self.values}
        if np.isfinite(self.garbled_from):
            masks["is garbled"] = np.abs(column) >= self.garbled_from
        for rows in masks.values():
            column[rows] = np.nan
        return {what: int(rows.sum()) for what, rows in masks.items()}

    def __str__(self) -> str:
        garbled = [f"sizes from {self.garbled_from:g}"] if np.isfinite(self.garbled_from) else []
        return ", ".join([*(f"{code:g}" for code in self.values), *garbled])


NO_CODES = Codes()


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The decisions by which a table was read, and where each came from.

    Printing it shows the option that would change each. A decision that does not apply to a
    table, such as the separator of a workbook, is None.

    Attributes
    ----------
    encoding, sheet, sep, decimal, time_format, date_order, timezone : str or None
        The values that were used for these arguments of `read`.
    header : int, "none" or None
        The line that holds the column names, counted from 0.
    time : tuple of str
        The columns of the clock. Without any, the rows were taken in their order.
    backwards : bool
    dt : float or None
        The time step, in `time_unit`. It is None if rates are per step.
    time_unit : str
    is_even : bool
        Whether the rows were put on a grid. If not, they keep their times, and `dt` is the median.
    counter_step : float or None
        If the clock only counts frames or steps, how far it moves from one row to the next.
    by : tuple of str
        The columns that tell series apart.
    series : int
        The number of series.
    columns, units : tuple of str
        The names and units of the variables.
    roles : dict
        The column of each role, such as "power".
    circular : dict
        The limits of each periodic variable.
    missing : tuple
        For each variable, the sentinel values that were found to mean missing.
    origins : dict
        For each decision: "given" as an option, "declared" by the data, or "found" from them.
    """

    encoding: str | None = None
    sheet: str | None = None
    sep: str | None = None
    header: int | str | None = None
    decimal: str | None = None
    time: tuple[str, ...] = ()
    time_format: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    backwards: bool = False
    dt: float | None = None
    time_unit: str = "step"
    is_even: bool = True
    counter_step: float | None = None
    by: tuple[str, ...] = ()
    series: int = 1
    columns: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    circular: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    missing: tuple[Codes, ...] = ()
    origins: Mapping[str, str] = field(default_factory=dict)

    def _shown(self, decision: str) -> str | None:
        value: Any = getattr(self, decision)
        if decision == "dt" and not self.is_even:
            return f"uneven, with a median of {value:g} {self.time_unit}"
        if decision == "dt":
            return "none: rates are per step" if value is None else f"{value:g} {self.time_unit}"
        if decision == "missing":
            coded = zip(self.columns, map(str, value), strict=True)
            return "; ".join(f"{codes} in {name!r}" for name, codes in coded if codes) or "no codes"
        if isinstance(value, tuple):
            return checks.listed(value) if any(value) else "none"
        return None if value is None else repr(value)

    def __str__(self) -> str:
        return "\n".join(
            f"{decision}: {shown} ({self.origins.get(decision, FOUND)}; {flag})"
            for decision, flag in _OPTIONS.items()
            if (shown := self._shown(decision))
        )
