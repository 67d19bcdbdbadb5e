"""The user's options for reading a table, and the needs of the function that reads it."""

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
"""The value of `header` or `time` which says that the table has none."""
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "\\s+": " "}


@dataclass
class Options:
    """The validated arguments of `fastkm.read`, and the commands' `--by`."""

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
        """Pick the reading options out of a function's arguments, such as `read_turbine`'s."""
        return cls(
            **{field.name: given[field.name] for field in fields(cls) if field.name in given}
        )

    @property
    def has_period(self) -> bool:
        return self.since is not None or self.until is not None


@dataclass(frozen=True)
class Purpose:
    """The ways in which a caller differs from `fastkm.read`, which returns a single series."""

    pools: bool = False
    """Whether the caller accepts several trajectories."""
    needs_change: bool = False
    """Whether to leave out columns that are constant or only count, unless they were named."""
    has_dt: bool = False
    """Whether the caller supplies the time step for rows that are only counted."""
    is_chunk: bool = False
    """Whether the rows are one chunk of a longer record, and so may be few or all missing."""
    own_times: bool = False
    """Whether the rows keep their measured times, even if those fit a regular grid."""
    is_in_order: bool = False
    """Whether the caller has named the column of those times, so they must not decrease."""
    step: float | None = None
    """The time step of the earlier chunks, if it is known."""
