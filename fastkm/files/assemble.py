"""From files or tables to one series, with an account of all that was done to them."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError, warn
from fastkm.data.account import Account
from fastkm.data.series import Series
from fastkm.data.timegrid import SharedStampsError
from fastkm.data.variables import positions
from fastkm.files import clocks, codes, groups, numbers, restarts, stamps, timeline
from fastkm.files.formats import open_table
from fastkm.files.sensors import stuck_sensors
from fastkm.files.table import LISTED_COLUMNS, Table

Chooser = Callable[[Table, Sequence[int]], Sequence[int]]
"""Picks the columns of values from a table, given those that serve another purpose."""
_MOST_MISFITS = 0.05
_MISFITS_FORGIVEN = 3
"""Rows with the wrong number of fields are an error if they exceed that share and this number."""
_BYTES_FOR_A_CELL = 32
"""Allowed for its text and for the numbers that are made of it."""
_MOST_CLOCK_WARNINGS = 3
_DAY_ROUNDING = 1e-9
"""Of a day, so that midnight does not round to the day before."""


@dataclass
class _Part:
    """What one table gave."""

    table: Table
    chosen: Sequence[int]
    timed: clocks.Parts
    times: list[list[Any]]
    values: Array
    ids: dict[str, list[str]]
    account: Account
    selected: Sequence[int]
    load: restarts.Loader


def numeric_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """All but an unnamed row number, as pandas and R write it."""
    found = [
        k for k, kind in enumerate(table.kinds) if k not in taken and kind in ("number", "missing")
    ]
    counting = list(table.preview[0][:3]) in (["0", "1", "2"], ["1", "2", "3"])
    return [k for k in found if k or not (counting and table.unnamed[0] and not all(table.unnamed))]


def _is_blank(batch: Sequence[Any]) -> Array:
    if not all(pa.types.is_string(array.type) for array in batch):
        return np.zeros(len(batch[0]), bool)
    return np.all(
        [pc.equal(array, "").fill_null(False).to_numpy(zero_copy_only=False) for array in batch],
        axis=0,
    )


def _load(
    table: Table,
    wanted: Sequence[int],
    where: Mapping[int, object],
    stamped: bool,
    more: Sequence[int] = (),
) -> tuple[dict[int, list[Any]], Account]:
    """The selected rows of some columns, in chunks. Without stamps, a bad row stays as a gap."""
    dropped: Counter[str] = Counter()
    deciding = len(wanted)
    wanted = list(dict.fromkeys([*wanted, *more]))
    chunks: dict[int, list[Any]] = {k: [] for k in wanted}
    rows = misfits = 0
    for batch in table.batches(wanted, dropped):
        batch = [numbers.trimmed(array) for array in batch]
        size = len(batch[0])
        misfit = np.zeros(size, bool)
        if table.separator:
            misfit = batch[0].is_null().to_numpy(zero_copy_only=False)
        misfits += int(misfit.sum())
        keep = np.ones(size, bool)
        if stamped:
            blank = _is_blank(batch[:deciding])
            keep = ~blank & ~misfit
            dropped.update({"blank": int(blank.sum()), "wrong number of fields": int(misfit.sum())})
        for k, value in where.items():
            found = groups.matches(batch[wanted.index(k)], value).to_numpy(zero_copy_only=False)
            found |= misfit
            dropped[f"{table.names[k]!r} is not {value!r}"] += int((keep & ~found).sum())
            keep &= found
        rows += int(keep.sum())
        checks.whole(rows, f"The number of rows in {table.label}", 0, limits.TIME_SLOTS)
        needed = _BYTES_FOR_A_CELL * rows * len(wanted)
        limits.check_memory(needed, table.label, "Read fewer columns or rows.")
        for k, array in zip(wanted, batch, strict=True):
            chunks[k].append(array if keep.all() else array.filter(keep))
    total = rows + dropped.total()
    if misfits > max(_MOST_MISFITS * total, _MISFITS_FORGIVEN):
        raise InputError(
            f"{misfits:,} of the {total:,} rows of {table.label} do not have {len(table.names)} "
            "fields like the rest. Look for separators inside cells that are not quoted."
        )
    changed = {} if stamped else {"wrong number of fields, made missing": misfits}
    return chunks, Account(total, dropped, changed, tuple(table.notes))


def _read_part(
    table: Table,
    choose: Chooser,
    where: Mapping[str, object],
    time: Any,
    decimal: str | None,
    missing: Sequence[object],
    backwards: bool,
) -> _Part:
    timed = clocks.time_columns(table, time, backwards)
    selected = {table.find(n): x for n, x in where.items()}
    ids = groups.id_columns(table)
    chosen = choose(table, [*timed.values(), *selected, *ids])
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"Choose at least one column of numbers in {table.label}, and none twice. It has "
            f"{checks.listed(table.names, LISTED_COLUMNS)}."
        )
    if time is None and set(timed.values()) & set(chosen):
        timed = {}
    ids = [k for k in ids if k not in chosen and k not in selected]
    wanted = list(dict.fromkeys([*timed.values(), *chosen, *selected, *ids]))
    chunks, account = _load(table, wanted, selected, bool(timed))

    def load(more: Sequence[int]) -> dict[int, list[Any]]:
        found = _load(table, wanted, selected, bool(timed), more)[0]
        return {k: found[k] for k in more}

    names = [table.names[k] for k in chosen]
    columns = [chunks[k] for k in chosen]
    marks = (
        [decimal] * len(chosen)
        if decimal
        else numbers.decimal_marks(columns, names, table.separator)
    )
    converted = [
        numbers.to_numbers(*column, missing) for column in zip(columns, names, marks, strict=True)
    ]
    account = sum((more for _, more in converted), account)
    if "," in marks:
        account += Account(notes=("The decimal mark is a comma.",))
    found = {
        table.names[k]: [x for x in groups.distinct(chunks[k]) if x != table.names[k]] for k in ids
    }
    values = np.column_stack([column for column, _ in converted])
    times = [chunks[k] for k in timed.values()]
    return _Part(table, chosen, timed, times, values, found, account, list(selected), load)


def open_tables(source: Any, encoding: str | None = None, sheet: str | None = None) -> list[Table]:
    if not (sources := list(source) if isinstance(source, list | tuple) else [source]):
        raise InputError("The list of files is empty.")
    return [open_table(each, encoding, sheet) for each in sources]


def _joined(parts: Sequence[_Part], where: Mapping[str, object], sentinels: bool) -> Series:
    """The rows of all the parts, not yet placed in time."""
    first = parts[0]

    def layout(part: _Part) -> list[str]:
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
    for name in first.ids:
        if len(found := sorted({value for part in parts for value in part.ids.get(name, ())})) > 1:
            raise groups.several(name, found)
    values = np.concatenate([part.values for part in parts])
    if not len(values):
        tables = [part.table for part in parts]
        held = (f"{name!r} is {checks.listed(groups.values_of(tables, name))}" for name in where)
        raise InputError(f"No row of {first.table.label} matches {dict(where)}: {'; '.join(held)}.")
    names = [first.table.names[k] for k in first.chosen]
    units = [first.table.units[k] for k in first.chosen]
    account = sum((part.account for part in parts), Account())
    if sentinels:
        account += codes.remove_codes(values, names)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        doubt = f"Several columns are called {checks.listed(twice)}. Choose them by position."
        account += Account(warnings=(doubt,))
    circles = {name: ends for name, ends in first.table.circles.items() if name in names}
    if circles:
        account += Account(notes=(f"Circular, as the header says: {checks.listed(circles)}.",))
    return Series(values, names=names, units=units, account=account, circular=circles)


def _by_time(series: Series, parts: Sequence[_Part], dt: float | None, *settings: Any) -> Series:
    first = parts[0]
    columns = {
        role: [chunk for part in parts for chunk in part.times[k]]
        for k, role in enumerate(first.timed)
    }
    filled: Any = np.isfinite(series.values).any(axis=1)
    line = timeline.read_times(first.table, first.timed, columns, filled, *settings)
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
        return timeline.on_grid(series, line, dt)
    except SharedStampsError as error:
        raise InputError(
            f"{error} If they are several series, read each by itself (--where NAME=VALUE). If "
            "the stamps are too coarse, ignore them with --time none and give --dt."
        ) from None


def _in_order(
    series: Series, table: Table, dt: float | None, sure: Collection[int], backwards: bool
) -> Series:
    """The columns that are `sure` to be no clock earn no warning."""
    known = np.flatnonzero(np.isfinite(series.values).any(axis=1))
    end = int(known[-1]) + 1 if known.size and table.separator else len(series)
    step = "one step (give dt, --dt)" if dt is None else f"{dt:g} s"
    order = "in reverse order" if backwards else "in order"
    account = series.account + Account(
        dropped={"blank": len(series) - end},
        notes=(f"There are no time stamps, so the rows are taken {order}, {step} apart.",),
        warnings=tuple(clocks.overlooked_clocks(table, sure))[:_MOST_CLOCK_WARNINGS],
    )
    values = series.values[:end][:: -1 if backwards else 1]
    return series.replace(values=values, dt=dt, time_unit=None, account=account)


def read_chosen(
    source: Any,
    choose: Chooser,
    *,
    where: Mapping[str, object] | None = None,
    time: str | Sequence[str] | None = None,
    dt: float | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    missing: Sequence[object] | str | float = (),
    sentinels: bool = True,
    encoding: str | None = None,
    sheet: str | None = None,
    backwards: bool = False,
    since: Any = None,
    until: Any = None,
) -> Series:
    """`read`, with the columns picked by a function. Its warnings are only in the account."""
    dt = None if dt is None else checks.positive(dt, "dt")
    decimal = None if decimal is None else checks.one_of(decimal, "decimal", (".", ","))
    date_order = stamps.checked_order(date_order)
    where = where or {}
    words = [missing] if isinstance(missing, str | int | float) else list(missing)
    parts = [
        _read_part(table, choose, where, time, decimal, words, backwards)
        for table in open_tables(source, encoding, sheet)
    ]
    series = _joined(parts, where, sentinels)
    if parts[0].timed:
        series = _by_time(series, parts, dt, date_order, timezone, backwards)
    else:
        sure = () if choose is numeric_columns else parts[0].chosen
        sure = sure if time is None else range(len(parts[0].table.names))
        series = _in_order(series, parts[0].table, dt, sure, backwards)
    if since is not None or until is not None:
        series = series.between(since, until)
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
