"""From files or tables to one series, with an account of all that was done to them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.core import checks
from fastkm.core.errors import InputError, warn
from fastkm.core.series import Account, Series
from fastkm.core.timegrid import SharedStampsError
from fastkm.files import groups, numbers, stamps, timeline
from fastkm.files.formats import open_table
from fastkm.files.sensors import stuck_sensors
from fastkm.files.table import Table

Chooser = Callable[[Table, Sequence[int]], Sequence[int]]
"""Picks the columns of values from a table, given those that serve another purpose."""
_MOST_MISFITS = 0.05


@dataclass
class _Part:
    """What one table gave."""

    table: Table
    chosen: Sequence[int]
    timed: Sequence[int]
    times: list[list[Any]]
    values: Array
    ids: dict[str, list[str]]
    account: Account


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
    table: Table, wanted: Sequence[int], where: Mapping[int, object], stamped: bool
) -> tuple[dict[int, list[Any]], Account]:
    """The selected rows of some columns, in chunks. Without stamps, a bad row stays as a gap."""
    dropped: Counter[str] = Counter()
    chunks: dict[int, list[Any]] = {k: [] for k in wanted}
    rows = misfits = 0
    for batch in table.batches(wanted, dropped):
        batch = [numbers.trimmed(array) for array in batch]
        size = len(batch[0])
        misfit = batch[0].is_null().to_numpy(zero_copy_only=False) & bool(table.separator)
        keep, misfits = np.ones(size, bool), misfits + int(misfit.sum())
        if stamped:
            keep = ~(blank := _is_blank(batch)) & ~misfit
            dropped.update({"blank": int(blank.sum()), "wrong number of fields": int(misfit.sum())})
        for k, value in where.items():
            found = groups.matches(batch[wanted.index(k)], value).to_numpy(zero_copy_only=False)
            found |= misfit
            dropped[f"{table.names[k]!r} is not {value!r}"] += int((keep & ~found).sum())
            keep &= found
        rows += int(keep.sum())
        for k, array in zip(wanted, batch, strict=True):
            chunks[k].append(array if keep.all() else array.filter(keep))
    total = rows + dropped.total()
    if misfits > max(_MOST_MISFITS * total, 3):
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
) -> _Part:
    timed, selected = (
        timeline.time_columns(table, time),
        {table.find(n): x for n, x in where.items()},
    )
    ids = groups.id_columns(table)
    chosen = choose(table, [*timed, *selected, *ids])
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"Choose at least one column of numbers in {table.label}, and none twice. It has "
            f"{checks.listed(table.names, 40)}."
        )
    if time is None and set(timed) & set(chosen):
        timed = []
    ids = [k for k in ids if k not in chosen and k not in selected]
    chunks, account = _load(
        table, list(dict.fromkeys([*timed, *chosen, *selected, *ids])), selected, bool(timed)
    )
    names, columns = [table.names[k] for k in chosen], [chunks[k] for k in chosen]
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
    return _Part(table, chosen, timed, [chunks[k] for k in timed], values, found, account)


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
        if layout(part) != layout(first) or len(part.timed) != len(first.timed):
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
    names, units = (
        [texts[k] for k in first.chosen] for texts in (first.table.names, first.table.units)
    )
    account = sum((part.account for part in parts), Account())
    if sentinels:
        account += numbers.remove_sentinels(values, names)
    return Series(values, names=names, units=units, account=account)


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
) -> Series:
    """`read`, with the columns picked by a function. Its warnings are only in the account."""
    dt = None if dt is None else checks.positive(dt, "dt")
    decimal = None if decimal is None else checks.one_of(decimal, "decimal", (".", ","))
    date_order, where = stamps.checked_order(date_order), where or {}
    words = [missing] if isinstance(missing, str | int | float) else list(missing)
    parts = [
        _read_part(table, choose, where, time, decimal, words)
        for table in open_tables(source, encoding, sheet)
    ]
    series, first = _joined(parts, where, sentinels), parts[0]
    if first.timed:
        times = [
            [chunk for part in parts for chunk in part.times[k]] for k in range(len(first.timed))
        ]
        del parts
        try:
            series = timeline.on_grid(
                series, first.table, first.timed, times, dt, date_order, timezone
            )
        except SharedStampsError as error:
            raise groups.why_shared(
                first.table, first.timed, [*first.timed, *first.chosen], error
            ) from None
    else:
        known = np.flatnonzero(np.isfinite(series.values).any(axis=1))
        end = int(known[-1]) + 1 if known.size and first.table.separator else len(series)
        step = "one step (give dt, --dt)" if dt is None else f"{dt:g} s"
        note = f"There are no time stamps, so the rows are taken in order, {step} apart."
        account = series.account + Account(dropped={"blank": len(series) - end}, notes=(note,))
        series = series.replace(values=series.values[:end], dt=dt, time_unit=None, account=account)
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
    return series.replace(
        values=series.values[:, kept],
        names=[series.names[k] for k in kept],
        units=[series.units[k] for k in kept],
        account=series.account + Account(notes=(note,)),
    )


def announced(series: Series) -> Series:
    for message in series.account.warnings:
        warn(message)
    return series
