"""Streaming an HDF5, netCDF or zarr store that is too large to be read at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows
from fastkm.data.account import noting
from fastkm.data.labels import Labels
from fastkm.data.layout import NO_CODES, STREAMED, Codes
from fastkm.data.lazy import Lazy
from fastkm.data.samples import Samples
from fastkm.data.series import Series
from fastkm.files import assemble, codes, groups
from fastkm.files.options import Options, Purpose
from fastkm.files.stores import Store, is_store, is_text, open_store
from fastkm.files.variables import WEIGHTS, Chooser

LARGE = 2**24
"""The number of values from which a file is streamed."""
_HEAD = 2**17
"""The number of first rows from which the layout is inferred."""
_WITNESSES = 256
"""The number of those rows that are added to each later window, which may by itself be too short
to show whether a value is a code."""
_MOST_OFF = 0.1
"""Times are even if none is off its slot by this share of a step, as on a grid."""


@dataclass(frozen=True, eq=False)
class _Cleaned(Lazy):
    """A lazy table whose codes read as NaN, also codes that its first rows did not show."""

    judged: tuple[tuple[int, str, Codes, Array], ...] = ()
    """The position, name and codes of each variable, and some of its values."""

    def __getitem__(self, rows: slice) -> Array:
        table = super().__getitem__(rows)
        for k, name, known, witnesses in self.judged:
            if known != NO_CODES or codes.may_end_in_a_code(table[:, k]):
                table = table.astype(np.float64)  # a copy, as it may be the user's own memory
                known.hide(table[:, k])
            if codes.may_end_in_a_code(table[:, k]):
                codes.codes_of([np.append(table[:, k], witnesses)], [name], [""], ())[0].hide(
                    table[:, k]
                )
        return table


def _is_even(times: Lazy) -> bool:
    """Tell whether a column of times rises by one step throughout."""
    first = times[0:1][0, 0]
    last = times[times.rows - 1 : times.rows][0, 0]
    if not last > first:
        return False
    for begin in range(0, times.rows, times.window):
        chunk = times[begin : begin + times.window][:, 0]
        slots = (chunk - first) / (last - first) * (times.rows - 1)
        if not (abs(slots - np.arange(begin, begin + chunk.size)) < _MOST_OFF).all():
            return False
    return True


def stream(
    store: Store,
    choose: Chooser | None,
    options: Options,
    purpose: Purpose,
    path: Path | None = None,
) -> tuple[Samples, Series] | None:
    """Return the lazy data, and their first rows as a series. None means: read all rows."""
    selects_rows = options.where or options.by or options.has_period or options.backwards
    if selects_rows or purpose.own_times or options.missing or options.timezone or store.packings:
        return None
    table = store.table(_HEAD)
    if any(map(groups.is_called_a_label, table.columns)):
        return None  # only all the rows can show whether there are several series
    # A column that is constant at first may change later.
    head, *others = assemble.read_parts(
        table, choose, options, replace(purpose, needs_change=False, is_chunk=True)
    )
    layout = head.layout
    assert layout is not None
    owners = store.owners
    clocks = [store.arrays[owners[table.find(name)]] for name in layout.time]
    is_even = all(not is_text(clock) and _is_even(Lazy([clock], store.rows)) for clock in clocks)
    if others or not is_even or layout.backwards or len(head) != min(_HEAD, store.rows):
        return None

    chosen = list(map(table.find, head.names))
    names = [name for name in store.arrays if name in {owners[k] for k in chosen}]
    loaded = [k for k, name in enumerate(owners) if name in names]
    within = tuple(map(loaded.index, chosen))
    witnesses = head.values[:: len(head) // _WITNESSES + 1].T
    judged = tuple(zip(within, head.names, layout.missing, witnesses, strict=True))
    judged = tuple(x for x in judged if x[1] != layout.roles.get(WEIGHTS))
    arrays = [store.streamed(name) for name in names]
    lazy = _Cleaned(arrays, store.rows, path=path, judged=judged if options.sentinels else ())
    text = (
        f"It is streamed. Its layout is that of the first {len(head):,} of its {store.rows:,} rows."
    )
    head = head.replace(account=head.account + noting(STREAMED, text))
    return Samples((Rows(lazy, within),), Labels.of(head), (head.start,), head.circular), head


def open_large(
    paths: Sequence[Path], choose: Chooser | None, options: Options
) -> tuple[Samples, Series] | None:
    """Stream the files of a command, if they are one large store."""
    if len(paths) > 1 or not is_store(paths[0]):
        return None
    store = open_store(paths[0], options.scaling)
    is_large = store.rows * len(store.owners) >= LARGE
    return stream(store, choose, options, Purpose(pools=True), paths[0]) if is_large else None
