"""Applying a `Layout` to a table's rows, which gives series and an account of what was changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.diagnostics import Severity
from fastkm.base.errors import InputError, naming
from fastkm.data.account import Account, noting
from fastkm.data.layout import Layout
from fastkm.data.series import Series
from fastkm.data.timegrid import in_time_order, to_grid
from fastkm.files.formats import open_tables
from fastkm.files.options import Options, Purpose
from fastkm.files.sensors import stuck_sensors
from fastkm.files.sniffing import ParsedRows, sniff
from fastkm.files.timeline import TableClock
from fastkm.files.variables import WEIGHTS, Chooser

_MOST_EMPTY = 0.8
"""The share of empty time slots above which the clock may have been misread."""


def joined(parts: Sequence[Series]) -> Series:
    """Concatenate series for plotting, with a row of NaN after each to break the line."""
    if len(parts) == 1:
        return parts[0]
    gap = np.full((1, len(parts[0].names)), np.nan)
    values = np.concatenate([rows for part in parts for rows in (part.values, gap)])
    return parts[0].replace(values=values, start=None, times=None)


def _placed(
    layout: Layout, clock: TableClock | None, values: Array, rows: Any
) -> tuple[Array, dict[str, Any], Account]:
    """Return one series' values in time order, its `start` or `times`, and an account."""
    if clock is None:
        return values[rows][:: -1 if layout.backwards else 1], {}, Account()
    if not layout.is_even:
        kept, account = in_time_order(clock.times[rows], values[rows], clock.tick, clock.unit)
        return values[rows][kept], {"times": clock.exact()[rows][kept]}, account
    step = layout.counter_step or layout.dt or 1.0
    gridded, start, account = to_grid(clock.times[rows], values[rows], step, clock.tick, clock.unit)
    return gridded, {"start": start}, account


def _account_of_gaps(layout: Layout, rows: int, slots: int) -> Account:
    if not layout.time or rows >= slots:
        return Account()
    text = f"{slots - rows:,} of {slots:,} time slots have no row, and are gaps."
    if rows >= (1 - _MOST_EMPTY) * slots:
        return noting("gaps", text)
    advice = (
        "If the clock was misread, see time (--time), date_order (--date-order) and dt (--dt). If "
        "the steps are uneven, give max_step (--max-step) to estimate."
    )
    return noting("mostly-gaps", f"{text} {advice}", Severity.DOUBTFUL_ROWS)


def follow(layout: Layout, rows: ParsedRows) -> list[Series]:
    """Build the series as the layout prescribes. All decisions were made by `sniff`."""
    changed = {
        f"{name!r} {what}, made missing": count
        for name, codes, column in zip(layout.columns, layout.missing, rows.values, strict=True)
        for what, count in codes.hide(column).items()
    }
    account = rows.account + Account(changed=changed)
    values = np.column_stack(rows.values)
    members: dict[str, Any] = {"": slice(None) if rows.kept.all() else np.flatnonzero(rows.kept)}
    if rows.labels:
        kept_rows = (indices[rows.kept[indices]] for indices in rows.labels.rows())
        named_rows = zip(rows.labels.names, kept_rows, strict=True)
        members = {name: indices for name, indices in named_rows if indices.size}
    placed = []
    for name, member_rows in members.items():
        with naming(name or (rows.clock.name if rows.clock else "")):
            placed.append(_placed(layout, rows.clock, values, member_rows))
        account += placed[-1][2]
    used = account.rows - sum(account.dropped.values())
    account += _account_of_gaps(layout, used, sum(len(values) for values, _, _ in placed))
    labels: dict[str, Any] = {
        "names": layout.columns,
        "units": layout.units,
        "dt": layout.dt,
        "time_unit": layout.time_unit,
        "circular": layout.circular,
        "roles": {role: name for role, name in layout.roles.items() if role != WEIGHTS},
    }
    return [
        Series(x, account=account, layout=layout, **timing, **labels) for x, timing, _ in placed
    ]


def read_parts(
    source: Any, choose: Chooser | None, options: Options, purpose: Purpose
) -> list[Series]:
    """Read each series of a table. Diagnostics go into its account, and are not announced."""
    tables = open_tables(source, options)
    with tables[0].naming_its_encoding():
        parsed = sniff(tables, choose, options, purpose)
        # Arrow would keep the memory of the text, which is several times that of the numbers.
        pa.default_memory_pool().release_unused()
        parts = follow(*parsed)
    if all(np.isnan(part.values).all() for part in parts) and not purpose.is_chunk:
        raise InputError(f"The columns {checks.listed(parts[0].names)} hold no numbers.")
    layout = parts[0].layout
    # `sniff` has already applied the period to rows that have real times.
    if layout and (layout.counter_step or not layout.time) and options.has_period:
        return [part.between(options.since, options.until) for part in parts]
    return parts


def read_series(source: Any, choose: Chooser | None, options: Options) -> Series:
    (series,) = read_parts(source, choose, options, Purpose())
    return series.replace(account=series.account + stuck_sensors(series))
