"""A file of arrays that is too large to be read, as data that stream."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.frames import evenly_spaced
from fastkm.data.labels import Labels
from fastkm.data.lazy import Lazy
from fastkm.data.samples import Samples
from fastkm.data.series import Series
from fastkm.engine.measured import Measured
from fastkm.engine.sources import Streamed
from fastkm.files import assemble, clocks, codes, groups
from fastkm.files.columns import named_columns
from fastkm.files.formats import from_store
from fastkm.files.stores import is_store, is_text, open_store

LARGE = 2**24
"""The values from which on a file is streamed."""
_HEAD = 2**17
_SAMPLE = 2**18
"""The rows against which a code is judged."""
_STREAMABLE = ("time", "dt", "units", "sentinels")


@dataclass(frozen=True, eq=False)
class _Cleaned(Lazy):
    """A table without the values that `read` would make missing."""

    gone: tuple[tuple[int, Array], ...] = ()
    """Those of each column that has any."""

    def __getitem__(self, rows: slice) -> Array:
        table = super().__getitem__(rows)
        table = table.astype(np.float64) if self.gone else table
        for k, values in self.gone:
            table[np.isin(table[:, k], values), k] = np.nan
        return table


@dataclass(frozen=True, eq=False)
class LargeFile(Streamed):
    head: Series
    """The first rows, read as any table is."""
    rows: Rows

    def _source(self) -> Measured:
        return Measured.of(Samples((self.rows,), Labels.of(self.head), (self.head.start,)))


def _sample(table: Lazy, columns: list[int]) -> Iterator[Array]:
    """Evenly spaced rows that hold a value, and a row of each value that may be a code."""
    for begin in range(0, table.rows, table.window):
        window = table[begin : begin + table.window][:, columns].astype(np.float64)
        known = np.flatnonzero(np.isfinite(window).any(axis=1))
        rows = [known[:: max(1, known.size * table.rows // (table.window * _SAMPLE))]]
        for column in window.T:
            odd = codes.suspect_rows(column)
            rows.append(odd[np.unique(column[odd], return_index=True)[1]])
        yield window[np.unique(np.concatenate(rows))]


def open_large(paths: Any, columns: Any, options: Mapping[str, Any]) -> LargeFile | None:
    """None unless this is one large file of arrays that can stream. `options` are `read`'s."""
    if len(paths) > 1 or not is_store(paths[0]):
        return None
    store = open_store(paths[0])
    owners = [array for array, _ in store.columns]
    needs_all_rows = any(value for name, value in options.items() if name not in _STREAMABLE)
    if store.rows * len(owners) < LARGE or needs_all_rows:
        return None
    first_rows = from_store(store, _HEAD)
    if groups.id_columns(first_rows):  # only all the rows can show whether there are several series
        return None
    for k in clocks.time_columns(first_rows, options["time"], False).values():
        clock = store.arrays[owners[k]]
        if is_text(clock) or not evenly_spaced(Lazy([clock], store.rows)):
            return None
    timing = {"time": options["time"], "dt": options["dt"]}
    head = assemble.read_chosen(first_rows, named_columns(columns), sentinels=False, **timing)
    if len(head) != min(_HEAD, store.rows):  # the given dt is not the step of the rows
        return None
    chosen = [first_rows.find(name) for name in head.names]
    used = [k for k, array in enumerate(owners) if array in {owners[own] for own in chosen}]
    within = [used.index(k) for k in chosen]
    arrays = [store.arrays[array] for array in dict.fromkeys(owners[k] for k in used)]

    sample = np.concatenate(list(_sample(Lazy(arrays, store.rows), within)))
    cleaned = sample.copy()
    found = codes.remove_codes(cleaned, head.names) if options.get("sentinels") else Account()
    gone = [
        np.setdiff1d(own[~np.isnan(own)], clean)
        for own, clean in zip(sample.T, cleaned.T, strict=True)
    ]
    lost = tuple((k, values) for k, values in zip(within, gone, strict=True) if values.size)
    table = _Cleaned(arrays, store.rows, path=Path(paths[0]), gone=lost)
    notes = (*head.account.notes, "The file is streamed.", *(f"{why}." for why in found.changed))
    account = Account(store.rows, notes=notes, warnings=head.account.warnings + found.warnings)
    head = head.replace(values=table[0:_HEAD][:, within], account=account)
    head = assemble.announced(assemble.with_units(head, options["units"]))
    filled = np.flatnonzero(np.isfinite(cleaned).any(axis=0)).tolist()
    if not filled:
        raise InputError(f"{store.label} holds no numbers.")
    return LargeFile(head.select(filled), Rows(table, tuple(within[k] for k in filled)))
