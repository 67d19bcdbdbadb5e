"""Measured series, and what happened to them on their way in."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{number}" for number in range(count))


def positions(variables: Any, names: Sequence[str]) -> tuple[int, ...]:
    """The columns meant by `variables`: positions or names, one or several, or None for all."""
    if variables is None:
        return tuple(range(len(names)))
    chosen = []
    for variable in [variables] if np.ndim(variables) == 0 else variables:
        if not isinstance(variable, str):
            chosen.append(checks.whole(variable, "A variable's position", 0, len(names) - 1))
        elif names.count(variable) == 1:
            chosen.append(names.index(variable))
        else:
            how = "more than one" if variable in names else "no"
            raise InputError(
                f"There is {how} variable {variable!r}. The variables are {checks.listed(names)}."
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"variables must name at least one, and none twice, not {variables!r}.")
    return tuple(chosen)


@dataclass(frozen=True)
class Account:
    """What reading did to the input. `rows` less all that were `dropped` are in the series.

    Attributes
    ----------
    rows : int
    dropped : dict
        Rows left out, by reason.
    changed : dict
        Rows kept but altered, by reason.
    notes : tuple of str
        How the input was understood.
    warnings : tuple of str
    """

    rows: int = 0
    dropped: Mapping[str, int] = field(default_factory=dict)
    changed: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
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

    Parameters
    ----------
    values : array
        N or N x K, with time down the rows and NaN where missing.
    names : list of str, optional
        Of the variables. By default x0, x1 and so on.
    units : list of str, optional
        Of the variables.
    start : str or datetime, optional
        The time of the first row.
    dt : float, optional
        The time step; in seconds, unless `time_unit` says otherwise.
    time_unit : str, optional
        That of `dt`.
    account : Account, optional
        What was done to the rows on their way in.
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
            start=None if start is None else checks.stamp(start, "start"),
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
        """A copy with some constructor arguments changed.

        Parameters
        ----------
        **changes
            Arguments of the constructor.
        """
        return Series(**{**vars(self), **changes})

    def select(self, variables: Any) -> Series:
        """Some of the variables. `series["power"]` and `series[["speed", "power"]]` do the same.

        Parameters
        ----------
        variables : str, int or list of them
            Names or positions, in the order wanted.

        Returns
        -------
        Series
        """
        kept = positions(variables, self.names)
        names, units = ([texts[k] for k in kept] for texts in (self.names, self.units))
        return self.replace(values=self.values[:, kept], names=names, units=units)

    def between(self, since: Any = None, until: Any = None) -> Series:
        """The rows of a period, both ends included. `series["2014-03":"2014-05"]` does the same.

        Parameters
        ----------
        since, until : str, datetime or float, optional
            A date counts in full, so `until="2014"` reaches to the end of that year. Times are
            those of `times`: UTC if the stamps had offsets, or the time since the first row if
            there are no stamps.

        Returns
        -------
        Series
            Its account counts the rows that were left out.

        Examples
        --------
        >>> hours = Series(range(72), start="2020-01-01", dt=3600)
        >>> len(hours.between("2020-01-02", "2020-01-02"))
        24
        """
        begin = 0 if since is None else self._row_at(since, False)
        end = len(self) if until is None else self._row_at(until, True)
        if begin >= end:
            first, last = self.times[[0, -1]].astype(float if self.start is None else "M8[s]")
            raise InputError(
                f"No row lies between {since or 'the start'} and {until or 'the end'}. The series "
                f"runs from {first} to {last}."
            )
        return self._rows(begin, end)

    def _row_at(self, time: Any, after: bool) -> int:
        """The first row at or after a time; or, if `after`, beyond all that it covers."""
        try:
            if self.start is None:
                slack = 1e-9 * self.dt * (1 if after else -1)
                return int(
                    np.searchsorted(self.times, checks.finite(float(time), "A time") + slack)
                )
            time = str(time).strip()
            if re.search(r"\d:\d\d.*(Z|[+-]\d\d:?\d\d)$", time):
                time = str(datetime.fromisoformat(time).astimezone(UTC).replace(tzinfo=None))
            if not re.match(r"\d{4}(-|$)", time):
                raise ValueError
            return int(np.searchsorted(self.times, np.datetime64(time) + int(after)))
        except (TypeError, ValueError):
            form = (
                "The series has no dates, so give a number: the time since its first row."
                if self.start is None
                else "Write it as 2014, 2014-03, 2014-03-09 or 2014-03-09T12:00."
            )
            raise InputError(f"Cannot read the time {time!r}. {form}") from None

    def _rows(self, begin: int, end: int) -> Series:
        known: Any = np.isfinite(self.values).any(axis=1)
        outside = {"outside the chosen period": int(known.sum() - known[begin:end].sum())}
        shift = np.timedelta64(round(begin * self.dt * 1e6) * (self.start is not None), "us")
        return self.replace(
            values=self.values[begin:end],
            start=None if self.start is None else self.start + shift,
            account=self.account + Account(dropped=outside),
        )

    def __getitem__(self, key: Any) -> Series:
        """Variables by name or in a list; rows by a slice of whole numbers or of times."""
        if isinstance(key, str | list):
            return self.select(key)
        if not isinstance(key, slice) or key.step not in (None, 1):
            raise InputError(
                f"A series takes a name, a list of variables or a slice without a step, not "
                f"{key!r}. The numbers themselves are in .values."
            )
        if all(end is None or isinstance(end, Integral) for end in (key.start, key.stop)):
            return self._rows(*key.indices(len(self))[:2])
        return self.between(key.start, key.stop)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        complete = int(np.isfinite(self.values).all(axis=1).sum())
        since = "" if self.start is None else f" from {self.start.astype('datetime64[s]')}"
        return (
            f"<Series of {checks.listed(self.names)}: {len(self):,} rows ({complete:,} complete)"
            f"{since}, dt = {self.dt:g} {self.time_unit}>"
        )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Trajectories:
    """Separate recordings of the same variables. No pair reaches from one to the next.

    Parameters
    ----------
    parts : list or array
        The data of each recording, or one array of members x steps x K.
    """

    parts: Any

    def __init__(self, parts: Any) -> None:
        stacked = len(getattr(parts, "shape", ())) > 1 and not hasattr(parts, "columns")
        if not stacked:
            parts = tuple(parts) if isinstance(parts, Iterable) else ()
        if not (parts.shape[0] if stacked else len(parts)):
            raise InputError("Trajectories needs a list with at least one array or series in it.")
        object.__setattr__(self, "parts", parts)

    def __len__(self) -> int:
        return len(self.parts) if isinstance(self.parts, tuple) else int(self.parts.shape[0])

    def __iter__(self) -> Iterator[Any]:
        return (self.parts[k] for k in range(len(self)))

    def __repr__(self) -> str:
        return f"<Trajectories: {len(self):,} parts>"
