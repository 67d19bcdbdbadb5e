"""How a table is to be read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastkm.base import checks
from fastkm.files.stamps import DATE_ORDERS


@dataclass
class Options:
    """Those of `fastkm.read`, checked."""

    where: Mapping[str, object] | None = None
    time: str | Sequence[str] | None = None
    dt: float | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    missing: Any = ()
    sentinels: bool = True
    encoding: str | None = None
    sheet: str | None = None
    backwards: bool = False
    since: Any = None
    until: Any = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            self.dt = checks.positive(self.dt, "dt")
        if self.decimal is not None:
            checks.one_of(self.decimal, "decimal", (".", ","))
        if self.date_order is not None:
            checks.one_of(self.date_order, "date_order", DATE_ORDERS)
        if isinstance(self.missing, str | int | float):
            self.missing = [self.missing]

    @property
    def spacing(self) -> str:
        """In words, that of rows whose table does not tell it."""
        return "one step (give dt, --dt)" if self.dt is None else f"{self.dt:g} s"
