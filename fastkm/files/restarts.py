"""Noticing several series in one table from its clock, whatever their column is called."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.timegrid import NO_TIME
from fastkm.data.trajectories import names_trajectories
from fastkm.files import groups
from fastkm.files.table import Table

Loader = Callable[[Sequence[int]], dict[int, list[Any]]]
"""Gives more columns, for the same rows as the times."""
_MOST_COLUMNS = 12
"""Only so many are loaded to see whether they tell series apart."""
_FEWEST_ROWS_IN_A_GROUP = 3
"""On average."""
_SHARED = 0.02
"""If over this share of the stamps repeat, several series may share the clock."""
_FEWER_REPEATS = 10
"""A column explains those repeats if this many times fewer are left within its groups."""
_RESTART_STEPS = 6
"""A clock starts again if it goes back by more than this many usual steps."""


def _labels(
    table: Table, skip: Collection[int], load: Loader
) -> Iterator[tuple[int, groups.Labels]]:
    """Each column with few values: its position, and its values as labels."""
    few = [
        k
        for k, (cells, kind) in enumerate(zip(table.preview, table.kinds, strict=True))
        if k not in skip and (kind == "text" or len(set(cells)) <= max(len(cells) / 2, 1))
    ]
    few = sorted(few, key=lambda k: (table.kinds[k] != "text", len(set(table.preview[k]))))
    named = [k for k, name in enumerate(table.names) if names_trajectories(name) and k not in skip]
    # Of hundreds of series that take turns, the first rows show none twice.
    ids = [k for k, name in enumerate(table.names) if name.lower().endswith("id") and k not in skip]
    few = list(dict.fromkeys(named + few + ids))
    for k, chunks in (load(few[:_MOST_COLUMNS]) if few else {}).items():
        found = groups.labels(chunks, table.names[k])
        if 1 < len(found.names) <= found.codes.size / _FEWEST_ROWS_IN_A_GROUP:
            yield k, found


def _repeats(times: Array, codes: Array | None = None) -> int:
    order = np.argsort(times, kind="stable") if codes is None else np.lexsort((times, codes))
    same = np.diff(times[order]) == 0
    return int((same if codes is None else same & (np.diff(codes[order]) == 0)).sum())


def _blocks_overlap(times: Array, codes: Array) -> bool:
    """Whether each value fills one stretch of rows, and two of them cover the same period."""
    begins = np.flatnonzero(np.diff(codes, prepend=-1))
    if begins.size != np.unique(codes).size or begins.size < 2:
        return False
    lo, hi = np.minimum.reduceat(times, begins), np.maximum.reduceat(times, begins)
    shared = np.minimum(hi[1:], hi[:-1]) - np.maximum(lo[1:], lo[:-1])
    return bool((shared > np.minimum((hi - lo)[1:], (hi - lo)[:-1]) / 2).any())


def refuse_groups(table: Table, times: Array, skip: Collection[int], load: Loader) -> None:
    """Refuse rows whose clock starts again, or repeats, with the values of some column."""
    known = times != NO_TIME
    times = times[known]
    steps = np.diff(times)
    against = steps < 0 if (steps < 0).sum() < (steps > 0).sum() else steps > 0
    if not against.any() and steps.all():
        return
    repeats = _repeats(times)
    shared = repeats > _SHARED * times.size
    if (
        not shared
        and not (np.abs(steps[against]) > _RESTART_STEPS * np.median(np.abs(steps))).any()
    ):
        return
    most_left = min(_SHARED * times.size, repeats / _FEWER_REPEATS)
    for k, found in _labels(table, skip, load):
        codes = found.codes[known] + 1
        # Series that share a clock share most of it. A forecast that is issued again does not.
        share_most = shared and repeats >= (codes.size - np.bincount(codes).max()) / 2
        if (share_most and _repeats(times, codes) <= most_left) or _blocks_overlap(times, codes):
            raise groups.several(table.names[k], found.names)


def midnight_doubts(table: Table, days: Array, skip: Collection[int], load: Loader) -> list[str]:
    """For a clock without a date: warn of a column that changes only when the clock restarts."""
    restart = np.diff(days) != 0
    for k, found in _labels(table, skip, load) if restart.any() else ():
        if not np.diff(found.codes)[~restart].any():
            return [
                f"The clock starts again when {table.names[k]!r} changes, and each restart was "
                "taken as the next day. If that column tells series apart, choose one with "
                "where (--where). If it counts days, name it and the clock with time (--time)."
            ]
    return []
