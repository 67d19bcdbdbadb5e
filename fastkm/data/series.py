"""Measured variables on a regular time grid, or at uneven times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.diagnostics import Severity
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.axis import Axis
from fastkm.data.labels import Labels
from fastkm.data.layout import Layout
from fastkm.data.times import OUTSIDE_THE_PERIOD, SECOND, as_elapsed, duration, in_period
from fastkm.data.to_frames import labelled_frame
from fastkm.data.variables import default_names, positions


def _checked_circles(circular: Any, names: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    circular = circular or {}
    if not isinstance(circular, Mapping) or any(np.shape(x) != (2,) for x in circular.values()):
        raise InputError(f'circular must be a dict such as {{"phi": (0, 360)}}, not {circular!r}.')
    circles = {}
    for variable, ends in circular.items():
        (position,) = positions([variable], names)
        axis = Axis(1, *ends, circular=True)
        circles[names[position]] = axis.lo, axis.hi
    return circles


def _checked_times(times: ArrayLike, rows: int) -> tuple[Array, Any, str]:
    given, origin, unit = as_elapsed(times)
    elapsed = checks.real_array(given, "times")
    if elapsed.shape != (rows,) or not np.isfinite(elapsed).all():
        raise InputError(f"times must hold a time for each of the {rows:,} rows.")
    if (is_earlier := np.diff(elapsed) <= 0).any():
        raise InputError(f"times must rise, but do not at row {np.argmax(is_earlier) + 1:,}.")
    return checks.frozen(elapsed), origin, unit


def uneven_error() -> InputError:
    return InputError(
        "The timestamps are not regular, and this needs even steps. Only binned coefficients "
        "can be estimated from uneven ones. If the sampling was even and only the timestamps are "
        "not, ignore them with time='none' (--time none), and give the step with dt (--dt)."
    )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Series:
    """Variables over time: `values` is N x K float64, with NaN where missing.

    `start` is the first row's time (UTC, if the timestamps had offsets), or None. `dt` is the step
    in `time_unit`, which is "s" for timestamps and "step" when no step is known. If the rows have
    uneven `times`, `is_even` is False and `dt` is their median step. Only Kramers-Moyal
    coefficients can be estimated from such a series.

    Parameters
    ----------
    values : array
        N or N x K, with time down the rows and NaN where missing.
    names : list of str, optional
        The names of the variables. By default x0, x1 and so on.
    units : list of str, optional
        The units of the variables.
    start : str or datetime, optional
        The time of the first row.
    dt : float, optional
        The time step; in seconds, unless `time_unit` says otherwise.
    times : array, optional
        The time of each row, as increasing dates or numbers, in place of `dt`.
    time_unit : str, optional
        The unit of `dt`.
    account : Account, optional
        The record of the rows that reading dropped or changed.
    circular : dict, optional
        The periodic variables with their limits, such as `{"phi": (-pi, pi)}`. Every function
        that takes the series wraps them.
    roles : dict, optional
        Aliases for some variables, such as `{"power": "P_avg"}`. `read_turbine` gives them.
    layout : Layout, optional
        How the table was read, if the series comes from one.
    """

    values: Array
    names: tuple[str, ...]
    units: tuple[str, ...]
    start: np.datetime64 | None
    dt: float
    time_unit: str
    account: Account
    circular: dict[str, tuple[float, float]]
    roles: dict[str, str]
    layout: Layout | None
    _elapsed: Array | None
    """The time of each row, since `start` if there is one. It is None on a regular grid."""

    def __init__(
        self,
        values: ArrayLike,
        *,
        names: Iterable[str] | None = None,
        units: Iterable[str] | None = None,
        start: Any = None,
        dt: float | None = None,
        times: ArrayLike | None = None,
        time_unit: str | None = None,
        account: Account | None = None,
        circular: Mapping[Any, tuple[float, float]] | None = None,
        roles: Mapping[str, str] | None = None,
        layout: Layout | None = None,
    ) -> None:
        table = checks.real_array(values, "values")
        if table.ndim == 1:
            table = table[:, None]
        if table.ndim != 2 or not table.shape[1]:
            raise InputError(f"values must have the shape N or N x K, not {table.shape}.")
        variables = table.shape[1]
        default_time_unit = "step" if dt is None else "s"
        elapsed = None
        if times is not None:
            elapsed, origin, default_time_unit = _checked_times(times, len(table))
            start = start if origin is None else origin
            dt = float(np.median(np.diff(elapsed))) if len(table) > 1 else dt
        vars(self).update(
            _elapsed=elapsed,
            values=checks.frozen(table),
            names=checks.labels(names, "names", default_names(variables)),
            units=checks.labels(units, "units", [""] * variables),
            start=None if start is None else checks.timestamp(start, "start"),
            dt=1.0 if dt is None else checks.positive(dt, "dt"),
            time_unit=time_unit or default_time_unit,
            account=account or Account(len(table)),
            layout=layout,
        )
        vars(self).update(
            circular=_checked_circles(circular, self.names),
            roles={role: name for role, name in (roles or {}).items() if name in self.names},
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_even(self) -> bool:
        """Whether the rows lie on a regular grid."""
        return self._elapsed is None

    @property
    def elapsed(self) -> Array:
        """Each row's time in `time_unit`: since the first row, or as uneven numbers were given."""
        return np.arange(len(self)) * self.dt if self._elapsed is None else self._elapsed

    @property
    def times(self) -> Array:
        """Each row's timestamp, or its `elapsed` time if there are no timestamps."""
        return self.times_at(slice(None))

    def times_at(self, rows: Sequence[int] | slice) -> Array:
        """Return `times[rows]`, without making the times of all the other rows.

        Parameters
        ----------
        rows : list of int, or slice
            Positions. Negative ones count from the end.
        """
        places = np.arange(len(self))[rows]
        elapsed = places * self.dt if self._elapsed is None else self._elapsed[places]
        if self.start is None:
            return elapsed
        return self.start + np.rint(elapsed * SECOND).astype("timedelta64[us]")

    def replace(self, **changes: Any) -> Series:
        """Return a copy with some constructor arguments changed.

        A circular variable stays so, unless it gets new values along with another name or unit.

        Parameters
        ----------
        **changes
            Arguments of the constructor.
        """
        kept: dict[str, Any] = vars(self) | {"circular": None}
        kept["times"] = kept.pop("_elapsed")
        series = Series(**kept | changes)
        if "circular" not in changes:
            vars(series).update(circular=self._circles_in(series, "values" in changes))
        return series

    def _circles_in(self, changed: Series, has_new_values: bool) -> dict[str, tuple[float, float]]:
        if not has_new_values:
            renamed = zip(self.names, changed.names, strict=True)
            return {new: self.circular[old] for old, new in renamed if old in self.circular}
        alike = {*zip(self.names, self.units, strict=True)} & {
            *zip(changed.names, changed.units, strict=True)
        }
        return {name: ends for name, ends in self.circular.items() if name in dict(alike)}

    def select(self, variables: Any) -> Series:
        """Select some variables, as `series["power"]` and `series[["speed", "power"]]` do.

        Parameters
        ----------
        variables : str, int or list of them
            Names or positions, in the order wanted.

        Returns
        -------
        Series
        """
        kept = positions(variables, self.names, self.roles)
        names = [self.names[k] for k in kept]
        units = [self.units[k] for k in kept]
        return self.replace(values=self.values[:, kept], names=names, units=units)

    def between(self, since: Any = None, until: Any = None) -> Series:
        """Select a period, both ends included, as `series["2014-03":"2014-05"]` does.

        Parameters
        ----------
        since, until : str, datetime or float, optional
            A date counts in full, so `until="2014"` reaches to the end of that year. Times are
            those of `times`: UTC if the timestamps had offsets, or the time since the first row if
            there are no timestamps.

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
        rows = np.flatnonzero(in_period(self.times, since, until))
        return self._rows(int(rows[0]), int(rows[-1]) + 1)

    def _rows(self, begin: int, end: int) -> Series:
        known: Any = np.isfinite(self.values).any(axis=1)
        outside = {OUTSIDE_THE_PERIOD: int(known.sum() - known[begin:end].sum())}
        if self._elapsed is None:
            timing: dict[str, Any] = {
                "start": None if self.start is None else self.start + duration(begin * self.dt)
            }
        else:
            timing = {"times": self.times[begin:end]}
        return self.replace(
            **timing,
            values=self.values[begin:end],
            account=self.account + Account(dropped=outside),
        )

    def __getitem__(self, key: Any) -> Series:
        """Select variables by a name or a list, or rows by a slice of integers or of times."""
        if isinstance(key, str | list):
            return self.select(key)
        if not isinstance(key, slice) or key.step not in (None, 1):
            raise InputError(
                f"A series takes a name, a list of variables or a slice without a step, not "
                f"{key!r}. The numbers themselves are in .values."
            )
        if all(end is None or isinstance(end, Integral) for end in (key.start, key.stop)):
            begin, end, _ = key.indices(len(self))
            return self._rows(begin, end)
        return self.between(key.start, key.stop)

    def to_pandas(self) -> Any:
        """Convert to a DataFrame indexed by time, which is accepted wherever a series is.

        Returns
        -------
        pandas.DataFrame
            Its `attrs` hold the units and the time step.
        """
        frame = labelled_frame(self.values, Labels.of(self), self.start, elapsed=self._elapsed)
        # As plain lists, since pandas writes the attributes into Parquet as JSON.
        notes = [[x.code, x.text] for x in self.account.diagnostics if x.severity == Severity.NOTE]
        frame.attrs |= {"circular": self.circular, "roles": self.roles, "coded_notes": notes}
        return frame

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        complete = int(np.isfinite(self.values).all(axis=1).sum())
        since = "" if self.start is None else f" from {self.start.astype('datetime64[s]')}"
        return (
            f"<Series of {checks.listed(self.names)}: {len(self):,} rows ({complete:,} "
            f"complete){since}, {'dt =' if self.is_even else 'uneven steps of about'} {self.dt:g} "
            f"{self.time_unit}>"
        )


def are_complete(values: Array) -> Array:
    """Mark the rows that have every value. NumPy is slow to reduce along short rows."""
    return reduce(np.logical_and, np.isfinite(values).T)
