"""From files or tables to one series, with an account of all that was done to them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError, warn
from fastkm.data.account import Account
from fastkm.data.series import Series
from fastkm.data.timegrid import DISPUTED, SharedStampsError
from fastkm.data.variables import positions
from fastkm.files import clocks, codes, groups, restarts, stamps, timeline
from fastkm.files.columns import Chooser, Part, numeric_columns, read_part
from fastkm.files.formats import open_table
from fastkm.files.options import Options
from fastkm.files.sensors import stuck_sensors
from fastkm.files.table import Table

_MOST_UNCOUNTED = 0.25
_MOST_EMPTY = 0.8
"""With a larger share of slots without a row, a counter, or any other clock, is in doubt."""
_FEWEST_FOR_A_TOTAL = 20
_TOTAL_ROUNDING = 1e-3
_DAY_ROUNDING = 1e-9
"""Of a day, so that midnight does not round to the day before."""


def open_tables(source: Any, encoding: str | None = None, sheet: str | None = None) -> list[Table]:
    if not (sources := list(source) if isinstance(source, list | tuple) else [source]):
        raise InputError("The list of files is empty.")
    return [open_table(each, encoding, sheet) for each in sources]


def _joined(parts: Sequence[Part], options: Options) -> Series:
    """The rows of all the parts, not yet placed in time."""
    first = parts[0]

    def layout(part: Part) -> list[str]:
        return [
            f"{part.table.names[k]} {part.table.units[k]}".casefold().strip() for k in part.chosen
        ]

    for part in parts:
        if layout(part) != layout(first) or list(part.timed) != list(first.timed):
            raise InputError(
                f"{part.table.label} has the columns {checks.listed(layout(part))} and "
                f"{len(part.timed)} for time, but {first.table.label} has "
                f"{checks.listed(layout(first))} and {len(first.timed)}. Files of one series must "
                "match."
            )
    values = np.concatenate([part.values for part in parts]) if parts[1:] else first.values
    if not len(values):
        tables = [part.table for part in parts]
        where = dict(options.where or {})
        held = (f"{n!r} is {checks.listed(groups.labels_in(tables, n).names)}" for n in where)
        raise InputError(f"No row of {first.table.label} matches {where}: {'; '.join(held)}.")
    names = [first.table.names[k] for k in first.chosen]
    units = [first.table.units[k] for k in first.chosen]
    account = sum((part.account for part in parts), Account())
    if options.sentinels:
        account += codes.remove_codes(values, names)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        doubt = f"Several columns are called {checks.listed(twice)}. Choose them by position."
        account += Account(warnings=(doubt,))
    circles = {name: ends for name, ends in first.table.circles.items() if name in names}
    if circles:
        account += Account(notes=(f"Circular, as the header says: {checks.listed(circles)}.",))
    values = np.ascontiguousarray(values)
    return Series(values, names=names, units=units, account=account, circular=circles)


def labels_of(parts: Sequence[Part], name: str, keeps_short: bool = False) -> groups.Labels:
    having = [part for part in parts if name in [part.table.names[k] for k in part.ids]]
    chunks = [chunk for part in having for chunk in part.chunks[part.table.find(name)]]
    return groups.labels(chunks, name, keeps_short)


def timeline_of(series: Series, parts: Sequence[Part], options: Options) -> timeline.Timeline:
    first = parts[0]
    columns = {
        role: [chunk for part in parts for chunk in part.chunks[part.timed[role]]]
        for role in first.timed
    }
    filled: Any = np.isfinite(series.values).any(axis=1)
    return timeline.read_times(first.table, first.timed, columns, filled, options)


def _with_doubts_of_gaps(series: Series, line: timeline.Timeline) -> Series:
    empty = 1 - line.times.size / len(series)
    # A log may hold several runs, each with a count and an interval of its own.
    if line.is_counter and (empty > _MOST_UNCOUNTED or DISPUTED in series.account.dropped):
        gaps = np.isnan(series.values).all(axis=1).mean()
        doubt = (
            f"The counter skips or repeats, so {gaps:.0%} of the slots are gaps. If it starts "
            "again or changes its interval, split the file there."
        )
    elif empty > _MOST_EMPTY:
        doubt = (
            f"At a step of {series.dt:g} {series.time_unit}, {empty:.0%} of the slots have no row. "
            "If the clock was misread, see time (--time), date_order (--date-order) and dt (--dt)."
        )
    else:
        return series
    return series.replace(account=series.account + Account(warnings=(doubt,)))


def _by_time(series: Series, parts: Sequence[Part], options: Options) -> Series:
    line = timeline_of(series, parts, options)
    ends = np.cumsum([len(part.values) for part in parts])
    for part, times in zip(parts, np.split(line.times, ends[:-1]), strict=True):
        used = [*part.timed.values(), *part.selected]
        restarts.refuse_groups(part.table, times, used, part.load)
        if "time" in part.timed and part.table.kinds[part.timed["time"]] == "clock":
            seconds = times * (line.tick or 1) / stamps.SECOND
            days = np.floor(seconds / stamps.DAY_SECONDS + _DAY_ROUNDING)
            doubts = restarts.midnight_doubts(part.table, days, used, part.load)
            line = line._replace(account=line.account + Account(warnings=tuple(doubts)))
    try:
        return _with_doubts_of_gaps(timeline.on_grid(series, line, options.dt), line)
    except InputError as error:
        if line.is_counter:
            doubt = f"The rows were taken in their order, and not by their counter. {error}"
            series = series.replace(account=series.account + Account(warnings=(doubt,)))
            return _in_order(series, parts[0].table, options, range(len(parts[0].table.names)))
        if not isinstance(error, SharedStampsError):
            raise
        raise InputError(
            f"{error} If they are several series, read each by itself (--where NAME=VALUE). If "
            "the stamps are too coarse, ignore them with --time none and give --dt."
        ) from None


def _doubts_of_a_total(values: Array) -> tuple[str, ...]:
    """With a clock, such a row is dropped for having no stamp."""
    if len(values) < _FEWEST_FOR_A_TOTAL:
        return ()
    is_sum = np.isclose(values[-1], np.nansum(values[:-1], axis=0), _TOTAL_ROUNDING, atol=0)
    stands_out = (np.abs(values[:-1]) >= np.abs(values[-1])).sum(axis=0) == 0
    doubt = "The last row holds the sum of the others. If it is a total, remove it."
    return (doubt,) if (is_sum & stands_out).any() else ()


def _in_order(series: Series, table: Table, options: Options, sure: Sequence[int]) -> Series:
    """The columns that are `sure` to be no clock earn no warning."""
    known = np.flatnonzero(np.isfinite(series.values).any(axis=1))
    end = int(known[-1]) + 1 if known.size and table.separator else len(series)
    order = "in reverse order" if options.backwards else "in order"
    account = series.account + Account(
        dropped={"blank": len(series) - end},
        notes=(
            f"There are no time stamps, so the rows are taken {order}, {options.spacing} apart.",
        ),
        warnings=clocks.overlooked_clocks(table, sure) + _doubts_of_a_total(series.values[:end]),
    )
    values = series.values[:end][:: -1 if options.backwards else 1]
    return series.replace(values=values, dt=options.dt, time_unit=None, account=account)


def loaded(
    source: Any, choose: Chooser, options: Options, by: str | None = None
) -> tuple[Series, list[Part]]:
    """All rows, with the values of those that belong to no series made missing."""
    tables = open_tables(source, options.encoding, options.sheet)
    parts = [read_part(table, choose, options, by) for table in tables]
    series = _joined(parts, options)
    table = parts[0].table
    for k in parts[0].ids:
        name = table.names[k]
        if by is not None and k == table.find(by):
            continue
        found = labels_of(parts, name)
        if not groups.could_part(name, found.codes):
            continue
        if len(found.names) > 1:
            raise groups.several(name, found.names)
        if found.warnings and found.codes.size == len(series):
            values = np.where(found.codes[:, None] < 0, np.nan, series.values)
            account = series.account + Account(warnings=found.warnings)
            series = series.replace(values=values, account=account)
    return series, parts


def read_chosen(source: Any, choose: Chooser, **given: Any) -> Series:
    """`read`, with the columns picked by a function. Its warnings are only in the account."""
    options = Options(**given)
    series, parts = loaded(source, choose, options)
    first = parts[0]
    if first.timed:
        series = _by_time(series, parts, options)
    elif options.time is None:
        sure = () if choose is numeric_columns else first.chosen
        series = _in_order(series, first.table, options, sure)
    else:
        series = _in_order(series, first.table, options, range(len(first.table.names)))
    if options.since is not None or options.until is not None:
        series = series.between(options.since, options.until)
    return series.replace(account=series.account + Account(warnings=tuple(stuck_sensors(series))))


def without_empty(series: Series, optional: Sequence[int]) -> Series:
    """The series without those of its `optional` columns that hold no value."""
    empty = [k for k in optional if np.isnan(series.values[:, k]).all()]
    if len(empty) == len(series.names):
        raise InputError(f"The columns {checks.listed(series.names)} hold no numbers.")
    if not empty:
        return series
    kept = [k for k in range(len(series.names)) if k not in empty]
    note = f"Left out for holding no values: {checks.listed(series.names[k] for k in empty)}."
    return series.select(kept).replace(account=series.account + Account(notes=(note,)))


def with_units(
    series: Series, units: Sequence[str] | Mapping[Any, str] | None, roles: Sequence[str] = ()
) -> Series:
    """The series with the user's units: one for each variable in turn, or by name or role."""
    if not units:
        return series
    if isinstance(units, str):  # as on the command line
        parts = [part.strip().rpartition("=") for part in units.split(",")]
        units = {name or k: unit for k, (name, _, unit) in enumerate(parts)}
    elif not isinstance(units, Mapping):
        units = dict(enumerate(units))
    if len(units) > len(series.names):
        raise InputError(f"There are {len(units)} units for {checks.listed(series.names)}.")
    texts = list(series.units)
    notes = []
    for name, unit in units.items():
        k = positions([roles.index(name) if name in roles else name], series.names)[0]
        if unit and texts[k] and texts[k] != unit:
            notes.append(
                f"{series.names[k]!r} is in {unit}, as given, where the file says {texts[k]}."
            )
        texts[k] = unit or texts[k]
    return series.replace(units=texts, account=series.account + Account(notes=tuple(notes)))


def announced(series: Series) -> Series:
    for message in series.account.warnings:
        warn(message)
    return series
