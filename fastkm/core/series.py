"""Measured series, and what happened to them on their way in."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.core import checks
from fastkm.core.errors import InputError


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{number}" for number in range(count))


@dataclass(frozen=True)
class Account:
    """What reading did to the input. `rows` less all that were `dropped` are in the series."""

    rows: int = 0
    dropped: Mapping[str, int] = field(default_factory=dict)
    """Rows left out, by reason."""
    changed: Mapping[str, int] = field(default_factory=dict)
    """Rows kept but altered, by reason."""
    notes: tuple[str, ...] = ()
    """How the input was understood."""
    warnings: tuple[str, ...] = ()

    def __add__(self, later: Account) -> Account:
        def merged(first: Mapping[str, int], second: Mapping[str, int]) -> dict[str, int]:
            both = {why: first.get(why, 0) + second.get(why, 0) for why in {**first, **second}}
            return {why: int(count) for why, count in both.items() if count}

        return Account(
            self.rows + later.rows,
            merged(self.dropped, later.dropped),
            merged(self.changed, later.changed),
            tuple(dict.fromkeys(self.notes + later.notes)),
            tuple(dict.fromkeys(self.warnings + later.warnings)),
        )

    def __str__(self) -> str:
        return "\n".join(
            [
                f"{self.rows:,} rows read",
                *(f"{count:,} dropped: {why}" for why, count in self.dropped.items()),
                *(f"{count:,} changed: {why}" for why, count in self.changed.items()),
                *self.notes,
            ]
        )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Series:
    """Variables on a regular time grid: `values` is N x K float64, with NaN where missing.

    `start` is the first row's time (UTC, if the stamps had offsets), or None. `dt` is the step
    in `time_unit`, which is "s" for time stamps and "step" when no step is known.
    """

    values: Array
    names: tuple[str, ...]
    units: tuple[str, ...]
    start: np.datetime64 | None
    dt: float
    time_unit: str
    account: Account

    def __init__(
        self,
        values: ArrayLike,
        *,
        names: Iterable[str] | None = None,
        units: Iterable[str] | None = None,
        start: Any = None,
        dt: float | None = None,
        time_unit: str | None = None,
        account: Account | None = None,
    ) -> None:
        table = checks.real_array(values, "values")
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or not table.shape[1]:
            raise InputError(f"values must have the shape N or N x K, not {table.shape}.")
        width = table.shape[1]
        vars(self).update(
            values=checks.frozen(table),
            names=checks.labels(names, "names", default_names(width)),
            units=checks.labels(units, "units", [""] * width),
            start=None if start is None else np.datetime64(start, "us"),
            dt=1.0 if dt is None else checks.positive(dt, "dt"),
            time_unit=time_unit or ("step" if dt is None else "s"),
            account=account or Account(len(table)),
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def times(self) -> Array:
        """Each row's time stamp, or its time since the first row if there are no stamps."""
        elapsed = np.arange(len(self)) * self.dt
        if self.start is None:
            return elapsed
        return self.start + np.rint(elapsed * 1e6).astype("timedelta64[us]")

    def replace(self, **changes: Any) -> Series:
        """A copy with some constructor arguments changed."""
        return Series(**{**vars(self), **changes})

    def __repr__(self) -> str:
        complete = int(np.isfinite(self.values).all(axis=1).sum())
        since = "" if self.start is None else f" from {self.start.astype('datetime64[s]')}"
        return (
            f"<Series of {checks.listed(self.names)}: {len(self):,} rows ({complete:,} complete)"
            f"{since}, dt = {self.dt:g} {self.time_unit}>"
        )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Trajectories:
    """Separate recordings of the same variables. No pair reaches from one to the next."""

    parts: Sequence[Any]

    def __init__(self, parts: Iterable[Any]) -> None:
        if not isinstance(parts, Iterable) or not (parts := tuple(parts)):
            raise InputError("Trajectories needs a list with at least one array or series in it.")
        object.__setattr__(self, "parts", parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts)

    def __repr__(self) -> str:
        return f"<Trajectories: {len(self):,} parts>"
