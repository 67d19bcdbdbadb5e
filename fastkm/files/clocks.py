"""Deciding which of the candidate columns make up the clock, that is, the time of each row.

A column is part of the clock if the time steps are more regular with it. If the data allow two
readings, an error asks the user to choose.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np
import pyarrow as pa

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import AmbiguousError, InputError
from fastkm.data.timegrid import (
    NO_TIME,
    STEP_TOLERANCE,
    regularity,
    restarts,
    steps_within,
    usual_step,
)
from fastkm.files import candidates, groups, timeline, timestamps
from fastkm.files.candidates import FEWEST_ROWS, RUNNING_SHARE, Candidates, Hint
from fastkm.files.groups import advice
from fastkm.files.options import ELAPSED, NONE
from fastkm.files.records import Records
from fastkm.files.timeline import TableClock

_GOOD_ENOUGH = 0.3
"""The share of the best regularity that keeps a clock a candidate. Gaps are common."""
_REGULAR = 0.5
_NOTABLE_REPEATS = 0.01
_FEWER_REPEATS = 10
_NO_CLOCK = f"If it is none, give {advice('time', NONE)}."


@dataclass
class ClockFinder:
    """The search for a table's clock. `given` follows the user's `time`, and `infer` guesses."""

    records: Records
    members: Array | None
    """The series that each row belongs to, as far as that is known without the clock."""
    has_dt: bool
    used: set[int] = field(default_factory=set)
    """The columns of every clock that was found. None of them is a variable."""

    def __post_init__(self) -> None:
        self.columns = self.records.table.columns
        self.options = self.records.options

    def _regularity(self, clock: TableClock) -> float:
        return regularity(clock.times, self.members)

    def _resolves(self, coarse: TableClock, fine: TableClock) -> bool:
        """Tell whether a finer clock separates rows of equal time, and keeps their order.

        Unlike regularity, this test also works where the time steps are uneven.
        """
        before, after = (steps_within(clock.times, self.members) for clock in (coarse, fine))
        turns = [min((steps < 0).sum(), (steps > 0).sum()) for steps in (before, after)]
        faults = (after == 0).sum() + turns[1] - turns[0]
        repeats = (before == 0).sum()
        return bool(repeats > max(_NOTABLE_REPEATS * before.size, _FEWER_REPEATS * faults))

    def _with_time_of_day(self, days: TableClock, finer: Sequence[int]) -> TableClock:
        """Extend a clock of whole days by the `finer` columns that make it most regular."""
        finer = [k for k in finer if k not in days.columns]
        is_daily = finer and days.unit == "s" and days.time_format != ELAPSED
        if not is_daily or (days.times[days.times != NO_TIME] % timestamps.DAY).any():
            return days
        halves = [k for k in finer if candidates.is_half_of_a_day(self.columns[k])]
        sizes = {k: candidates.size_of_part(self.columns[k]) for k in finer if k not in halves}
        clocks = [days]
        coarser = [days]
        for size in candidates.PARTS_OF_A_DAY:  # hours, then minutes, then seconds
            added = []
            for clock, k in product(coarser, (k for k in sizes if (sizes[k] or 3600) == size)):
                with suppress(InputError):  # it holds something else
                    longer = timeline.refined(clock, self.records, k)
                    for half in halves[:1] if clock is days else ():
                        longer = timeline.refined(longer, self.records, half)
                    if (longer.times != NO_TIME).mean() > _REGULAR:
                        added.append(longer)
            clocks += added
            coarser = added or coarser
        # Among equally regular clocks the one with most columns wins, as a constant minute still
        # sets the start. The tolerance is 0, or a measured quantity in minutes would pass for
        # jitter of the date.
        best = max(reversed(clocks), key=lambda clock: regularity(clock.times, self.members, 0))
        for clock in clocks:
            best = clock if self._resolves(best, clock) else best
        return best

    def given(self, columns: list[int], finer: Sequence[int]) -> TableClock:
        """Read the time columns that the user named. Each subdivides the steps of those before."""
        first = self.columns[columns[0]]
        if "%" in (self.options.time_format or ""):
            return timeline.of_format(self.records, columns)
        if len(columns) == 1 and candidates.is_counter(first) and not first.unit:
            return timeline.of_counter(self.records, columns[0])
        if len(columns) == 1:
            return self._with_time_of_day(timeline.of_column(self.records, columns[0]), finer)
        if first.kind != "number" or candidates.is_dated(first):
            clock = timeline.of_column(self.records, columns[0])
        else:
            parts = candidates.calendar_in(self.columns, columns)
            if columns[0] not in parts.values():
                by_position = ("year", "month", "day") if len(columns) > 2 else ("day",)
                parts = dict(zip(by_position, columns, strict=False))
            clock = timeline.of_calendar(self.records, parts)
        for k in (k for k in columns if k not in clock.columns):
            clock = timeline.refined(clock, self.records, k)
        return clock

    def _of_the_format(self, form: str) -> TableClock:
        """Find the column, or the two neighbours, whose first cells have the given format."""
        every = range(len(self.columns))
        for columns in *zip(every), *pairwise(every):
            cells = zip(*(self.columns[k].preview for k in columns), strict=True)
            texts = pa.array([" ".join(map(str.strip, row)) for row in cells])
            if (timestamps.from_format(texts, form).times != NO_TIME).mean() > _REGULAR:
                return timeline.of_format(self.records, columns)
        raise InputError(f"No column of {self.records.table.label} holds times such as {form!r}.")

    def _most_regular(self, clocks: list[TableClock]) -> TableClock:
        """Choose among several clocks. Dates go first, and regular ones of one unit must agree."""
        scores = np.array(list(map(self._regularity, clocks)) if clocks[1:] else [0])
        good = [clocks[n] for n in np.flatnonzero(scores >= _GOOD_ENOUGH * scores.max())]
        best, *others = sorted(good, key=lambda clock: clock.tick is not None)
        for other in others:
            steps = [usual_step(x.times) * (x.tick or 1) / timestamps.SECOND for x in (best, other)]
            if other.unit == best.unit and not np.isclose(
                steps[0], steps[1], rtol=STEP_TOLERANCE, atol=0
            ):
                readings = (
                    f"For a step of {step:g} {best.unit}, give {advice('time', name)}."
                    for step, name in zip(steps, (best.name, other.name), strict=True)
                )
                raise AmbiguousError(f"There are two clocks, which differ. {' '.join(readings)}")
        return best

    def _runs(self, clock: TableClock, members: Array | None) -> bool:
        """Tell whether a clock is nearly monotonic in each series, or regular once it is sorted."""
        steps = steps_within(clock.times, members)
        if candidates.is_called_a_clock(self.columns[clock.columns[0]]):
            steps = steps[steps != 0]  # interleaved series are reported later, by an error
        if max((steps > 0).sum(), (steps < 0).sum()) >= RUNNING_SHARE * steps.size:
            return True
        return clock.times.size >= FEWEST_ROWS and regularity(clock.times, members) > _REGULAR

    def _series_of(self, clock: TableClock) -> Array | None:
        """Return the series of each row, using any label column that this clock reveals."""
        labels = groups.telling_apart(self.records, clock, self.members)
        return self.members if labels is None else labels.codes

    def _of_index(self, clock: TableClock) -> TableClock | None:
        """Use row numbers as the clock if they show removed rows, but never to reorder rows."""
        steps = steps_within(clock.times, self.members)
        if (steps > 0).all():
            return clock
        if (steps < 0).all():  # as after iloc[::-1]
            return replace(clock.turned(), is_turned=False) if np.ptp(steps) else None
        are_joined = np.count_nonzero(steps <= 0) == restarts(clock.times, self.members).size
        return clock if are_joined and np.ptp(steps[steps > 0]) else None

    def _of_even(self, clock: TableClock) -> TableClock | None:
        """Accept, reject or ask about an evenly rising column whose name does not say "time".

        Such a column may be a measured quantity, so it moves no row without the user's consent.
        """
        members = self._series_of(clock)
        steps = steps_within(clock.times, members)
        usual = usual_step(clock.times, members)
        step = usual * (clock.tick or 1) / timestamps.SECOND
        advice_on_dt = "If it only counts the rows, give their step with dt (--dt). "
        # Counted in ones, a clock and a counter give the same numbers.
        if step == 1 or self.has_dt:
            advice_on_dt = ""
            if np.allclose(steps, usual, rtol=STEP_TOLERANCE, atol=0):
                return clock
            # A counter skips whole steps or starts again. A random walk or a sweep does not.
            skips = steps[steps > 0] / usual
            is_whole = np.allclose(skips, np.rint(skips), rtol=0, atol=STEP_TOLERANCE)
            if not is_whole or steps.size - skips.size > restarts(clock.times, members).size:
                return None
        raise AmbiguousError(
            f"{clock.name!r} moves evenly, by {step:g}, so it may be the clock. If it is, give "
            f"{advice('time', clock.name)}. {advice_on_dt}{_NO_CLOCK}"
        )

    def _of_hint(self, hint: Hint, k: int) -> TableClock | None:
        """Return the clock of a hinted column, or None if it is no clock. Ask if in doubt."""
        name = self.columns[k].name
        if hint is Hint.SPELLING:
            raise AmbiguousError(
                f"{name!r} looks like a clock, but its cells, such as "
                f"{self.columns[k].preview[0]!r}, cannot be read. Give their format with "
                f"time_format (--time-format). {_NO_CLOCK}"
            )
        is_timed = hint in (Hint.NAME, Hint.TIME_OF_DAY, Hint.AGE)
        clock = (timeline.of_column if is_timed else timeline.of_counter)(self.records, k)
        if hint is Hint.INDEX:
            return self._of_index(clock)
        steps = steps_within(clock.times, self.members)
        is_falling = (steps < 0).sum() > (steps > 0).sum()
        if hint is Hint.TIME_OF_DAY and (is_falling or self._regularity(clock) < _GOOD_ENOUGH):
            return None  # such as the time that a simulation has used, or has left
        if not (self._runs(clock, self.members) or self._runs(clock, self._series_of(clock))):
            return None
        if hint is Hint.AGE and (is_falling or self.options.backwards):
            return clock.turned()
        if hint is Hint.AGE:
            raise AmbiguousError(
                f"{name!r} is called an age. If it counts back from the present, give "
                f"backwards=True (--backwards). If it runs forwards, give {advice('time', name)}."
            )
        return self._of_even(clock) if hint is Hint.EVEN else clock

    def infer(self, among: Candidates) -> TableClock | None:
        """Choose the clock among the candidates: the sure ones first, and then the hinted ones."""
        if "%" in (form := self.options.time_format or ""):
            return self._of_the_format(form)
        clocks = [timeline.of_calendar(self.records, among.calendar)] if among.calendar else []
        if len(among.calendar) == 1:  # "dd" may be a direction, but a day's number moves on
            moves = np.sign(steps_within(clocks[0].times, self.members))
            clocks = clocks if abs(moves.sum()) >= np.count_nonzero(moves) / 2 else []
        clocks += [timeline.of_column(self.records, k) for k in among.sure if k not in among.finer]
        clocks = [self._with_time_of_day(clock, among.finer) for clock in clocks]
        clocks = [x for x in clocks if len(x.columns) > 1 or x.columns[0] in among.sure]
        # A time of day is a clock by itself only if no date has taken it.
        taken = {k for clock in clocks for k in clock.columns}
        alone = [k for k in among.sure if k in among.finer and k not in taken]
        clocks += [timeline.of_column(self.records, k) for k in alone]
        if clocks:
            best = self._most_regular(clocks)
            # Another time column that does not advance, such as a lap time, is a variable.
            running = [
                x for x in clocks if x is best or x.tick is None or self._runs(x, self.members)
            ]
            self.used = {k for clock in running for k in clock.columns}
            return best
        hinted = (self._of_hint(hint, k) for hint, k in among.hinted)
        return next(filter(None, hinted), None)
