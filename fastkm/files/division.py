"""Deciding which rows of a table belong to which series."""

from collections.abc import Sequence

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import AmbiguousError, InputError
from fastkm.data.timegrid import clashes, restarts, steps_within
from fastkm.data.trajectories import names_trajectories
from fastkm.files import candidates, groups
from fastkm.files.groups import SeriesLabels, advice
from fastkm.files.options import ELAPSED, NONE
from fastkm.files.records import Records
from fastkm.files.timeline import TableClock


class Division:
    """A division of a table's rows into series. Each method refines it by one kind of evidence."""

    def __init__(self, records: Records, pools: bool) -> None:
        self.records = records
        self.columns = records.table.columns
        self.pools = pools
        self.labels: SeriesLabels | None = None
        self.used: set[int] = set()
        """The columns that hold labels, and so are no variables."""
        self._unconfirmed: list[SeriesLabels] = []
        """Columns that are named like labels, but whose values have not yet shown that."""

    @property
    def members(self) -> Array | None:
        return None if self.labels is None else self.labels.codes

    def _divide(self, labels: SeriesLabels, is_given: bool = False, or_else: str = "") -> None:
        """Split the rows by some labels. Raise unless the caller surely wants every part."""
        column = self.columns[labels.columns[0]]
        self.used.update(labels.columns)
        if len(labels.names) < 2 and not (labels.names and labels.diagnostics):
            return
        joint = groups.divided(self.labels, labels)
        # An index level whose values are interleaved may number the hours of a day instead.
        are_tracks = names_trajectories(column.name) or (
            column.is_index and labels.are_contiguous()
        )
        is_pooled = self.pools and are_tracks
        are_more = len(joint.names) > (len(self.labels.names) if self.labels else 1)
        if are_more and not (is_given or is_pooled):
            raise groups.several(column, labels, or_else)
        self.labels = joint

    def by_names(self, given: Sequence[int], named: Sequence[int]) -> None:
        """Split by the columns `given` as `by`, and by those that are `named` like labels."""
        for k in given:
            self._divide(groups.labels_of(self.records, k, keeps_short=True), is_given=True)
        for k in named:
            labels = groups.labels_of(self.records, k)
            column = self.columns[k]
            if column.is_index or groups.names_machines(column) or labels.are_contiguous():
                self._divide(labels)
            else:  # "track" may also be a compass heading, and "particle" a count
                self._unconfirmed.append(labels)

    def _other_reading(self, clock: TableClock, k: int) -> str:
        """Advise on reading column `k` as part of the clock, and not as labels of series."""
        name = self.columns[k].name
        if self.columns[k].is_index:
            return (
                f"If the rows are one series, give {advice('time', NONE)}. To pool the series, "
                "call that level 'member'."
            )
        if self.columns[k].kind != "number":
            return ""
        if clock.unit == "s":
            return (
                f"If it numbers the parts of a step, give {advice('time', f'{clock.name},{name}')}."
            )
        if candidates.is_called_a_clock(self.columns[clock.columns[0]]):
            return ""
        return f"If it is the clock, give {advice('time', name)}, and the other as the series."

    def by_the_clock(self, clock: TableClock, values: Sequence[Array]) -> None:
        """Split the rows where the clock repeats its times, or starts again."""
        if labels := groups.telling_apart(self.records, clock, self.members):
            self._divide(labels, or_else=self._other_reading(clock, labels.columns[0]))
        # Dates say for themselves where a row belongs.
        if clock.tick is None or not (again := restarts(clock.times, self.members)).size:
            return
        repeats, differing = clashes(clock.times, self.members, values)
        # Files may be given in any order, and rows may have been saved twice.
        if not differing.size and (repeats or np.isin(again, np.cumsum(self.records.sizes)).all()):
            return
        if not self.pools:
            raise AmbiguousError(
                f"{clock.name!r} starts again in row {again[0]:,}. If it only wraps round, take "
                f"the rows in their order with {advice('time', NONE)}. If a new series begins "
                "there, split the table, or give it to estimate, sweep or fit, which pool such "
                "parts."
            )
        self.labels = groups.split_at_restarts(clock, self.labels, again)

    def by_open_labels(self) -> bool:
        """Split by the unconfirmed labels, as tracks with uneven times need share no time."""
        is_open = bool(self._unconfirmed) and self.labels is None
        for labels in self._unconfirmed if is_open else ():
            self._divide(labels)
        return is_open

    def by_given_times(self, clock: TableClock) -> None:
        """Split by the unconfirmed labels, and refuse times that go back within a series."""
        self.by_open_labels()
        if (steps_within(clock.times, self.members) < 0).any():
            raise InputError(
                f"The time goes back in {clock.name!r}. Sort the rows. If there are several "
                "series, give fastkm.Trajectories the parts."
            )

    def without_dates(self, clock: TableClock | None, values: Sequence[Array]) -> None:
        """Look for several series in the labels and values, where no dates would reveal them."""
        is_open = self.records.options.time is None
        or_else = f"If it is one series, give {advice('time', clock.name if clock else NONE)}."
        is_timed = clock and any(
            candidates.is_called_a_clock(self.columns[k]) for k in clock.columns
        )
        for labels in self._unconfirmed if not is_timed and self.labels is None else ():
            if labels.are_interleaved():
                self._divide(labels)
            elif is_open:
                raise groups.several(self.columns[labels.columns[0]], labels, or_else)
        # Under an elapsed time that runs on, values may jump with a setting, such as a force.
        if not is_open or self.labels or (clock and is_timed and clock.time_format == ELAPSED):
            return
        if jumping := groups.parted_by_jumps(self.records, values, clock.columns if clock else ()):
            raise groups.several(self.columns[jumping.columns[0]], jumping, or_else)
