"""What the user has declared about a table, and what the caller wants of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.decoding import SCALINGS

DATE_ORDERS = ("dmy", "mdy", "ymd")
NUMBER_FORMATS = ELAPSED, UNIX, SPREADSHEET = "elapsed", "unix", "spreadsheet"
"""The values of `time_format` that say what plain numbers mean."""
NONE = "none"
"""Given as `header` or `time`, it says that the table has none."""
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "\\s+": " "}


@dataclass
class Options:
    """The arguments of `fastkm.read`, checked, and the `by` of the commands."""

    where: Mapping[str, object] | None = None
    sep: str | None = None
    header: int | str | None = None
    time: str | Sequence[str] | None = None
    time_format: str | None = None
    dt: float | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    missing: Any = ()
    sentinels: bool = True
    scaling: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    units: Sequence[str] | Mapping[Any, str] | None = None
    backwards: bool = False
    since: Any = None
    until: Any = None
    by: str | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            self.dt = checks.positive(self.dt, "dt")
        choices = {"decimal": (".", ","), "date_order": DATE_ORDERS, "scaling": SCALINGS}
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                checks.one_of(getattr(self, name), name, allowed)
        if self.time_format is not None and "%" not in str(self.time_format):
            checks.one_of(self.time_format, "time_format, without a %,", NUMBER_FORMATS)
        for name in "sep", "timezone", "encoding":
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {getattr(self, name)!r}.")
        if not isinstance(self.units, Iterable | None):
            raise InputError(f"units must be text, a list or a dict, not {self.units!r}.")
        if self.sep is not None:
            self.sep = _SEPARATORS.get(self.sep, self.sep)
            if len(self.sep.encode()) != 1 or self.sep in '"\r\n':
                raise InputError(f"sep must be one ASCII character or 'tab', not {self.sep!r}.")
        if self.header not in (None, NONE):
            self.header = checks.whole(self.header, "header, unless it is 'none',", 0)
        if isinstance(self.missing, str | int | float):
            self.missing = [self.missing]

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> "Options":
        """Take these options from among others, such as those of `read_turbine`."""
        return cls(
            **{field.name: given[field.name] for field in fields(cls) if field.name in given}
        )

    @property
    def has_period(self) -> bool:
        return self.since is not None or self.until is not None


@dataclass(frozen=True)
class Purpose:
    """How a caller differs from `fastkm.read`, which gives one series of all numeric columns."""

    pools: bool = False
    """It takes several trajectories."""
    needs_change: bool = False
    """It has no use for a column that is constant or only counts, unless that was asked for."""
    has_dt: bool = False
    """It has a time step of its own for rows that are only counted."""
    is_chunk: bool = False
    """The rows go on from others, so they may be few, or all missing."""
    own_times: bool = False
    """It wants the rows at their own times, even if those fit a grid."""
    is_in_order: bool = False
    """The caller has said which column holds those times, so they must not go back."""
    step: float | None = None
    """The time step of those others, if it is known."""
