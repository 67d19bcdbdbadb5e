"""Loading the columns of one table that a series needs."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.files import clocks, groups, numbers, restarts
from fastkm.files.options import Options
from fastkm.files.rows import EXTRA, FEWER, SPILLED, holds
from fastkm.files.table import LISTED_COLUMNS, Table, are_too_many
from fastkm.files.timeline import Parts

Chooser = Callable[[Table, Sequence[int]], Sequence[int]]
"""Picks the columns of values from a table, given those that serve another purpose."""
_BYTES_FOR_A_CELL = 32
"""Allowed for its text and for the numbers that are made of it."""


@dataclass
class Part:
    """What one table gave."""

    table: Table
    chosen: Sequence[int]
    timed: Parts
    selected: Sequence[int]
    ids: Sequence[int]
    """The columns that may tell series apart."""
    chunks: dict[int, list[Any]]
    values: Array
    """Stored column by column, as codes are looked for in each."""
    account: Account
    load: restarts.Loader


def numeric_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """All but an unnamed row number, as pandas and R write it."""
    taken = [*taken, *table.labels]
    found = [
        k for k, kind in enumerate(table.kinds) if k not in taken and kind in ("number", "missing")
    ]
    counting = list(table.preview[0][:3]) in (["0", "1", "2"], ["1", "2", "3"])
    return [k for k in found if k or not (counting and table.unnamed[0] and not all(table.unnamed))]


def named_columns(columns: Sequence[str | int] | str | None) -> Chooser:
    """By default, the numeric ones."""
    if columns is None:
        return numeric_columns
    names = [columns] if isinstance(columns, str | int) else columns
    return lambda table, _: [table.find(name) for name in names]


def _is_blank(batch: Sequence[Any]) -> Array:
    if not all(pa.types.is_string(array.type) for array in batch):
        return np.zeros(len(batch[0]), bool)
    return np.all([holds(pc.equal(array, "")) for array in batch], axis=0)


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
        misfit = holds(batch[0].is_null()) if table.separator else np.zeros(size, bool)
        misfits += int(misfit.sum())
        keep = np.ones(size, bool)
        if stamped:
            blank = _is_blank(batch[:deciding])
            keep = ~blank & ~misfit
            dropped.update({"blank": int(blank.sum()), "wrong number of fields": int(misfit.sum())})
        for k, value in where.items():
            found = holds(groups.matches(batch[wanted.index(k)], value)) | misfit
            dropped[f"{table.names[k]!r} is not {value!r}"] += int((keep & ~found).sum())
            keep &= found
        rows += int(keep.sum())
        checks.whole(rows, f"The number of rows in {table.label}", 0, limits.TIME_SLOTS)
        needed = _BYTES_FOR_A_CELL * rows * len(wanted)
        limits.check_memory(needed, table.label, "Read fewer columns or rows.")
        for k, array in zip(wanted, batch, strict=True):
            chunks[k].append(array if keep.all() else array.filter(keep))
    changed = {why: dropped.pop(why, 0) for why in (EXTRA, SPILLED, FEWER)}
    total = rows + dropped.total()
    if are_too_many(misfits, total):
        raise InputError(
            f"{misfits:,} of the {total:,} rows of {table.label} do not have {len(table.names)} "
            "fields like the rest. Look for separators inside cells that are not quoted."
        )
    if not stamped:
        changed["wrong number of fields, made missing"] = misfits
    doubts = [
        f"{changed[why]:,} rows of {table.label} have {why}. If they differ from it anywhere but "
        "at the end, their numbers are in the wrong columns."
        for why in (SPILLED, FEWER)
        if changed[why]
    ]
    return chunks, Account(total, dropped, changed, tuple(table.notes), tuple(doubts))


def read_part(table: Table, choose: Chooser, options: Options, by: str | None) -> Part:
    timed = clocks.time_columns(table, options.time, options.backwards)
    selected = {table.find(name): value for name, value in (options.where or {}).items()}
    ids = [*([] if by is None else [table.find(by)]), *groups.id_columns(table)]
    # A counter places the rows, but tells no time, and stays a column like any other.
    is_counted = "counter" in timed
    taken = [] if is_counted and by is None else clocks.telling_the_time(table, timed)
    chosen = choose(table, [*taken, *selected, *ids])
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"Choose at least one column of numbers in {table.label}, and none twice. It has "
            f"{checks.listed(table.names, LISTED_COLUMNS)}."
        )
    if options.time is None and not is_counted and set(timed.values()) & set(chosen):
        timed = {}
    ids = [k for k in dict.fromkeys(ids) if k not in chosen and k not in selected]
    wanted = list(dict.fromkeys([*timed.values(), *chosen, *selected, *ids]))
    chunks, account = _load(table, wanted, selected, bool(timed))

    def load(more: Sequence[int]) -> dict[int, list[Any]]:
        found = _load(table, wanted, selected, bool(timed), more)[0]
        return {k: found[k] for k in more}

    names = [table.names[k] for k in chosen]
    columns = [chunks[k] for k in chosen]
    marks = [options.decimal or "."] * len(chosen)
    if options.decimal is None:
        marks = numbers.decimal_marks(columns, names, table.separator)
    if "," in marks:
        account += Account(notes=("The decimal mark is a comma.",))
    values = []
    for column, name, mark in zip(columns, names, marks, strict=True):
        converted, more = numbers.to_numbers(column, name, mark, options.missing)
        values.append(converted)
        account += more
    kept = {k: chunks[k] for k in (*timed.values(), *ids)}
    return Part(table, chosen, timed, [*selected], ids, kept, np.array(values).T, account, load)
