"""Inferring a table's `Layout`.

What the user or the file declares is obeyed. Anything else is inferred only if the data allow one
reading. Otherwise the error lists the readings, each with the option that selects it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Severity
from fastkm.base.errors import InputError, naming
from fastkm.data.account import Account, noting
from fastkm.data.layout import DECLARED, GIVEN, Layout
from fastkm.data.timegrid import NO_TIME, find_step, median_step, usual_step
from fastkm.data.times import OUTSIDE_THE_PERIOD, SECOND, in_period
from fastkm.files import candidates, groups, local_time, variables
from fastkm.files.clocks import ClockFinder
from fastkm.files.division import Division
from fastkm.files.groups import SeriesLabels
from fastkm.files.options import NONE, Options, Purpose
from fastkm.files.records import Records
from fastkm.files.table import Table, are_too_many, as_text
from fastkm.files.timeline import COUNTED, TableClock
from fastkm.files.variables import Chooser, ChosenColumn

_SAME_STEP = 1e-5
"""The relative tolerance on a declared time step, as `to_pandas` rounds a frame's times."""
_MOST_PACKETS_OFF = 3
_TOTAL_ROUNDING = 1e-3


class ParsedRows(NamedTuple):
    """A table's rows as numbers, before any is moved or changed."""

    values: list[Array]
    """The column of each variable."""
    clock: TableClock | None
    labels: SeriesLabels | None
    kept: Array
    """A mask of the rows that belong to a series. The account says why the others do not."""
    account: Account


def _find_columns(
    records: Records, choose: Chooser | None, purpose: Purpose
) -> tuple[TableClock | None, Division, dict[int, str]]:
    """Find the clock, the series that column names reveal, and the variables with their roles."""
    table, options = records.table, records.options
    columns = table.columns
    has_no_clock = options.time == NONE and NONE not in table.names
    timed = [] if options.time is None or has_no_clock else table.find_all(options.time)
    by = [] if options.by is None else table.find_all(options.by)
    unclaimed = [k for k in range(len(columns)) if k not in (*by, *records.where)]
    labelling = [k for k in unclaimed if k not in timed and groups.is_called_a_label(columns[k])]
    free = [k for k in unclaimed if k not in labelling]
    if choose is None:
        wanted = [k for k in variables.numeric_columns(table) if k in unclaimed]
        chosen = {}
    else:
        dating = candidates.find_candidates(columns, free).dating()
        taken = [*by, *labelling, *records.where, *timed, *dating]
        chosen = variables.checked(table, choose(table, taken))
        wanted = list(chosen)
    named = [k for k in labelling if k not in chosen]
    # A variable that was asked for, or is the only one, must look like a clock to be one too.
    needed = wanted if chosen or len(wanted) == 1 else []
    among = candidates.find_candidates(
        columns, [k for k in free if k not in needed or variables.is_plainly_a_clock(columns[k])]
    )
    records.load([*wanted, *by, *named, *timed, *among.columns()])

    division = Division(records, purpose.pools)
    division.by_names(by, named)
    finder = ClockFinder(records, division.members, has_dt=purpose.has_dt or options.dt is not None)
    clock = (
        None if has_no_clock else finder.given(timed, among.finer) if timed else finder.infer(among)
    )
    if choose is None:
        used = {*finder.used, *division.used, *(clock.columns if clock else ())}
        left = [k for k in wanted if k not in used and not variables.is_plainly_a_clock(columns[k])]
        chosen = variables.checked(table, [(k, "") for k in left])
    return clock, division, chosen


def _checked(clock: TableClock, records: Records, filled: Array) -> TableClock:
    """Refuse too many unreadable times. Return the clock running forwards, in UTC if possible."""
    options = records.options
    lost = (clock.times == NO_TIME) & filled
    if are_too_many(int(lost.sum()), lost.size):
        cells = pa.chunked_array(map(as_text, records.chunks(clock.columns[0])))
        raise InputError(
            f"{lost.sum():,} of {lost.size:,} timestamps in {clock.name!r} cannot be read, such "
            f"as {cells[int(np.argmax(lost))].as_py()!r}. Give their format with time_format "
            "(--time-format), or name another column with time (--time), or use 'none' there."
        )
    if clock.tick is not None:
        return clock.turned() if options.backwards and not clock.is_turned else clock
    if options.backwards:
        raise InputError(f"{clock.name!r} holds dates, which cannot run backwards (--backwards).")
    return local_time.in_utc(clock, options.timezone)


def _timed_rows(clock: TableClock, records: Records, filled: Array) -> tuple[Array, Account]:
    """Keep the rows that have a time, and lie in the chosen period."""
    kept = clock.times != NO_TIME
    dropped: dict[str, Any] = {
        "wrong number of fields": records.misfits,
        "blank": np.count_nonzero(~kept & ~filled) - records.misfits,
        "no readable time stamp": np.count_nonzero(~kept & filled),
    }
    if records.options.has_period and not clock.is_counter:
        times = clock.times[kept]
        times = (
            times.view("M8[us]")
            if clock.tick is None
            else (times - times.min()) * clock.tick / SECOND
        )
        inside = in_period(times, records.options.since, records.options.until)
        dropped[OUTSIDE_THE_PERIOD] = np.count_nonzero(~inside)
        kept[kept] = inside
    return kept, Account(dropped=dropped)


def _ordered_rows(
    values: Sequence[Array], records: Records, filled: Array
) -> tuple[Array, Account]:
    """Keep all rows but the blank ones and the total at the end. A bad row stays as a gap."""
    is_text = "header" in records.table.syntax
    end = int(np.flatnonzero(filled).max(initial=0)) + 1 if is_text else filled.size
    account = Account(
        dropped={"blank": filled.size - end},
        changed={"wrong number of fields, made missing": records.misfits},
    )
    if not is_text or end < candidates.FEWEST_ROWS:
        return np.arange(filled.size) < end, account
    for column in (x[:end] for x in values):
        stands_out = not (np.abs(column[:-1]) >= abs(column[-1])).any()
        if stands_out and np.isclose(column[-1], np.nansum(column[:-1]), _TOTAL_ROUNDING, atol=0):
            text = "The last row holds the sum of the others, so it was left out as a total."
            account += Account(dropped={"total": 1}) + noting("total-row", text, Severity.MINOR)
            return np.arange(filled.size) < end - 1, account
    return np.arange(filled.size) < end, account


def _is_timestamped_in_packets(clock: TableClock, dt: float | None) -> bool:
    """Tell whether rows share timestamps in packets, but on average advance by `dt`."""
    if dt is None or clock.is_counter:
        return False
    times = clock.times[clock.times != NO_TIME]
    steps = np.diff(times)
    if (steps < 0).any() or 3 * np.count_nonzero(steps == 0) <= steps.size:
        return False
    paced = np.arange(times.size) * dt / (clock.tick or 1) * SECOND
    return bool(np.abs(times - times[0] - paced).max() <= _MOST_PACKETS_OFF * usual_step(times))


def _timing(
    clock: TableClock | None, members: Array | None, records: Records, purpose: Purpose
) -> dict[str, Any]:
    """Give the fields of the layout that place the rows in time."""
    options = records.options
    fields: dict[str, Any] = {"dt": options.dt, "time_unit": "s" if options.dt else COUNTED}
    if clock is None:
        return fields | {"backwards": options.backwards}
    fields |= {
        "time": tuple(records.table.names[k] for k in clock.columns),
        "time_format": clock.time_format,
        "date_order": clock.date_order,
        "timezone": options.timezone,
        "backwards": clock.is_turned,
    }
    is_lone = np.count_nonzero(clock.times != NO_TIME) < 2
    dt = None if clock.is_counter else options.dt or purpose.step
    if is_lone and (clock.is_counter or purpose.own_times):
        dt = 1.0
    if not (dt or purpose.own_times):
        dt = find_step(clock.times, members, clock.tick, clock.unit)
    if not dt or purpose.own_times:
        if options.dt:  # which is that of a counter's step, or at odds with their own times
            raise InputError(
                "The steps are uneven. To ignore them and use dt, give time='none' (--time none)."
            )
        median = 1.0 if is_lone else median_step(clock.times, members, clock.tick)
        return fields | {"dt": median, "time_unit": clock.unit, "is_even": False}
    if clock.is_counter:
        return fields | {"counter_step": dt}
    declared = records.table.declared.get("dt", np.nan)
    is_declared = np.isclose(dt, declared, rtol=_SAME_STEP, atol=0)
    return fields | {"dt": declared if is_declared else dt, "time_unit": clock.unit}


def _origins(
    records: Records, clock: TableClock | None, selected: Sequence[ChosenColumn], are_named: bool
) -> dict[str, str]:
    options = records.options
    declared = {
        "time": clock and records.table.columns[clock.columns[0]].is_index,
        "units": any(variable.column.unit for variable in selected),
        "missing": "codes" in records.table.declared,
    }
    given = {name: bool(value) for name, value in vars(options).items()}
    given |= {"header": options.header is not None, "columns": are_named}
    given["missing"] |= not options.sentinels
    origins = {name: DECLARED for name, is_so in declared.items() if is_so}
    return origins | {
        name: GIVEN for name, is_so in given.items() if is_so and hasattr(Layout, name)
    }


def sniff(
    tables: Sequence[Table], choose: Chooser | None, options: Options, purpose: Purpose
) -> tuple[Layout, ParsedRows]:
    """Decide how some tables are read. By default, the variables are all columns of numbers."""
    records = Records(tables, options)
    table = records.table
    clock, division, chosen = _find_columns(records, choose, purpose)
    values, account, decimal = records.values(list(chosen))

    filled = ~np.logical_and.reduce([np.isnan(column) for column in values])
    if clock is None:
        kept, of_rows = _ordered_rows(values, records, filled)
    else:
        clock = _checked(clock, records, filled)
        kept, of_rows = _timed_rows(clock, records, filled)
        clock = replace(clock, times=np.where(kept, clock.times, NO_TIME))
    if not kept.all():
        for column in values:
            column[~kept] = np.nan
    account += of_rows

    is_in_packets = clock and not division.labels and _is_timestamped_in_packets(clock, options.dt)
    if clock and is_in_packets:
        account += noting("packets", f"Rows share their times in {clock.name!r}, which fit dt.")
        clock = None
    elif clock and purpose.is_in_order:
        division.by_given_times(clock)
    elif clock:
        division.by_the_clock(clock, values)
    if clock and clock.tick is None and options.timezone is None:
        local_time.ask_about_autumn(clock, division.members, values)
    if not is_in_packets and (clock is None or clock.tick is not None):
        division.without_dates(clock, values)
    with naming(clock.name if clock else ""):
        timing = _timing(clock, division.members, records, purpose)
        if clock and not timing.get("is_even", True) and division.by_open_labels():
            timing = _timing(clock, division.members, records, purpose)
    if labels := division.labels:
        unlabelled = kept & (labels.codes < 0)
        account += Account(
            0, {"no label of a series": int(unlabelled.sum())}, {}, labels.diagnostics
        )
        kept &= ~unlabelled

    selected = [
        ChosenColumn(k, table.columns[k], role, column)
        for (k, role), column in zip(chosen.items(), values, strict=True)
        if choose is not None or k not in division.used
    ]
    selected = variables.with_codes(selected, table, options)
    are_optional = choose is None and not purpose.is_chunk
    optional = [k for k, role in chosen.items() if are_optional or role == "direction"]
    selected, of_columns = variables.without_useless(
        selected, optional, division.members, purpose.needs_change
    )
    units, of_units = variables.units_of(selected, options.units)
    circles = {
        x.column.name: variables.circle_of(x, unit) for x, unit in zip(selected, units, strict=True)
    }
    layout = Layout(
        **table.syntax,
        **timing,
        decimal=decimal if "sep" in table.syntax else None,
        by=tuple(table.names[k] for k in labels.columns) if labels else (),
        series=len(labels.names) if labels else 1,
        columns=tuple(x.column.name for x in selected),
        units=tuple(units),
        roles=table.declared.get("roles", {}) | {x.role: x.column.name for x in selected if x.role},
        circular={name: ends for name, ends in circles.items() if ends},
        missing=tuple(x.codes for x in selected),
        origins=_origins(
            records, clock, selected, are_named=choose is not None and not any(chosen.values())
        ),
    )
    account = records.account + account + of_columns + of_units
    return layout, ParsedRows([x.values for x in selected], clock, labels, kept, account)
