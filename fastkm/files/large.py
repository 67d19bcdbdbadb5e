"""A file of arrays that is too large to be read, as data that stream."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from _fastkm_kernels.rows import Rows
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.labels import Labels
from fastkm.data.lazy import WINDOW_VALUES, Lazy
from fastkm.data.samples import Samples
from fastkm.data.series import Series
from fastkm.data.variables import positions
from fastkm.engine.measured import Measured
from fastkm.engine.sources import Streamed
from fastkm.files import clocks, read
from fastkm.files.assemble import open_tables
from fastkm.files.cells import split_unit
from fastkm.files.stores import Store, is_store, open_store

LARGE = 2**24
"""The values from which on a file is streamed."""
_HEAD = 2**17
_STREAMABLE = ("time", "dt", "units")


@dataclass(frozen=True, eq=False)
class LargeFile(Streamed):
    head: Series
    """The first rows, read as any table is."""
    table: Lazy
    columns: tuple[int, ...]

    def _source(self) -> Measured:
        rows = Rows(self.table, self.columns)
        return Measured.of(Samples((rows,), Labels.of(self.head), (self.head.start,)))


def _check_even(store: Store, name: str) -> None:
    times = Lazy([store.arrays[name]], store.rows)
    step = (times[store.rows - 1 : store.rows] - times[0:1])[0, 0] / (store.rows - 1)
    for begin in range(0, store.rows - 1, WINDOW_VALUES):
        if not (
            abs(np.diff(times[begin : begin + WINDOW_VALUES + 1][:, 0]) - step) < step / 10
        ).all():
            raise InputError(
                f"{name!r} does not rise evenly after row {begin:,}, and the file is too large to "
                "be put on a grid. Fill its gaps with NaN, or ignore it with --time none."
            )


def _check_clock(store: Store, first_rows: Any, time: Any) -> None:
    """The arrays that tell the time in the first rows must go on evenly in all the others."""
    (table,) = open_tables(first_rows)
    owners = [array for array in store.arrays for _ in store.names(array)]
    for column in clocks.time_columns(table, time, False).values():
        _check_even(store, owners[column])


def open_large(paths: Any, columns: Any, options: Mapping[str, Any]) -> LargeFile | None:
    """None unless this is one large file of arrays. `options` are those of `read`."""
    if len(paths) > 1 or not is_store(paths[0]):
        return None
    store = open_store(paths[0])
    owners = [(array, name) for array in store.arrays for name in store.names(array)]
    if store.rows * len(owners) < LARGE:
        return None
    if given := [k for k, x in options.items() if x and k not in (*_STREAMABLE, "sentinels")]:
        raise InputError(f"A file this large is streamed, and cannot take {checks.listed(given)}.")
    chosen = {key: options[key] for key in _STREAMABLE}
    first_rows = store.frame(0, _HEAD)
    head = read(first_rows, columns=columns, sentinels=False, **chosen)
    _check_clock(store, first_rows, options["time"])
    names = [name for _, name in owners]
    wanted = [name if name in names else split_unit(name)[0] for name in head.names]
    arrays = list(dict.fromkeys(owners[k][0] for k in positions(wanted, names)))
    table = Lazy([store.arrays[array] for array in arrays], store.rows, path=Path(paths[0]))
    note = "The file is streamed. Its values are taken as they are, with NaN for missing."
    account = Account(store.rows, notes=(*head.account.notes, note), warnings=head.account.warnings)
    within = positions(wanted, [name for array in arrays for name in store.names(array)])
    return LargeFile(head.replace(account=account), table, within)
