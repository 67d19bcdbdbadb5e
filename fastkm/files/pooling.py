"""A table of several trajectories, read so that no step joins two."""

from dataclasses import replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError, naming
from fastkm.data.account import Account
from fastkm.data.ranges import Ranges, restrict
from fastkm.data.series import Series
from fastkm.data.timegrid import NO_TIME
from fastkm.data.trajectories import Trajectories
from fastkm.files import assemble, clocks, stamps, timeline
from fastkm.files.columns import named_columns
from fastkm.files.options import Options


def _on_grids(
    parts: dict[str, Series], rows: dict[str, Array], line: timeline.Timeline, dt: float | None
) -> list[Series]:
    """All get the step that is usual among them, as a short one cannot show its own."""
    times = {name: line.times[own] for name, own in rows.items()}
    steps = np.concatenate([np.diff(np.unique(own[own != NO_TIME])) for own in times.values()])
    if not steps.size:
        raise InputError("No trajectory has two rows at different times.")
    usual = np.quantile(steps, 0.5, method="lower") / stamps.SECOND
    gridded = []
    for name, part in parts.items():
        with naming(name):
            gridded.append(timeline.on_grid(part, line._replace(times=times[name]), dt, usual))
    return gridded


def read_pooled(
    source: Any, by: str, columns: Any, ranges: Ranges, units: Any = None, **given: Any
) -> tuple[Trajectories, Series]:
    """A trajectory for each value of the column `by`; and to draw, all with a gap after each."""
    options = Options(**given)
    if options.since is not None or options.until is not None:
        raise InputError("Trajectories are pooled whole. Leave out --from and --to.")
    series, tables = assemble.loaded(source, named_columns(columns), options, by)
    series = restrict(assemble.with_units(series, units), ranges)
    series = assemble.without_empty(series, () if columns else range(len(series.names)))
    table = tables[0].table
    found = assemble.labels_of(tables, table.names[table.find(by)], keeps_short=True)
    rows = found.rows()
    account = series.account + Account(
        dropped={f"no {by!r}": int((found.codes < 0).sum())},
        notes=(f"Pooled: {len(rows):,} trajectories, by {by!r}. No step joins two.",),
        warnings=found.warnings,
    )
    bare = series.replace(account=Account(), dt=options.dt, time_unit=None)
    unplaced = {name: bare.replace(values=series.values[own]) for name, own in rows.items()}
    if tables[0].timed:
        line = assemble.timeline_of(series, tables, options)
        parts = _on_grids(unplaced, rows, line, options.dt)
        placing = sum((part.account for part in parts), Account())
        account += line.account + replace(placing, rows=0, notes=())
    else:
        parts = list(unplaced.values())
        doubts = () if options.time else clocks.overlooked_clocks(table, [table.find(by)])
        account += Account(notes=("There is no clock, so rows count in order.",), warnings=doubts)
    gap = np.full((1, len(series.names)), np.nan)
    values = np.concatenate([rows for part in parts for rows in (part.values, gap)])
    joined = parts[0].replace(values=values, start=None, account=account)
    return Trajectories(parts), assemble.announced(joined)
