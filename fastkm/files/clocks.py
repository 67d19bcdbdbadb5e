"""Deciding which of the candidates tell the time.

A column is part of the clock if the clock is more regular with it. Where the data leave two
readings, the user is asked.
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
from fastkm.files.timeline import Clock

_GOOD_ENOUGH = 0.3
"""Gaps are usual, so a clock with this share of the best regularity is a candidate too."""
_REGULAR = 0.5
_NOTABLE_REPEATS = 0.01
_FEWER_REPEATS = 10
_NO_CLOCK = f"If it is none, give {advice('time', NONE)}."


@dataclass
class Finder:
    records: Records
    members: Array | None
    """The series of each row, as far as that is known without the clock."""
    has_dt: bool
    used: set[int] = field(default_factory=set)
    """The columns of every clock that was found. None of them is a variable."""

    def __post_init__(self) -> None:
        self.columns = self.records.table.columns
        self.options = self.records.options

    def _regularity(self, clock: Clock) -> float:
        return regularity(clock.times, self.members)

    def _resolves(self, coarse: Clock, fine: Clock) -> bool:
        """Tell whether a finer clock parts rows of equal time, and keeps them in their order.

        That shows a part of the time also where the steps are uneven.
        """
        before, after = (steps_within(clock.times, self.members) for clock in (coarse, fine))
        turns = [min((steps < 0).sum(), (steps > 0).sum()) for steps in (before, after)]
        faults = (after == 0).sum() + turns[1] - turns[0]
        repeats = (before == 0).sum()
        return bool(repeats > max(_NOTABLE_REPEATS * before.size, _FEWER_REPEATS * faults))

    def _with_time_of_day(self, days: Clock, finer: Sequence[int]) -> Clock:
        """Add to a clock of whole days those of the `finer` columns that make it most regular."""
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
        # Of equally regular ones the longest is taken, as a constant minute still sets the start.
        # No jitter is allowed, or else measured minutes beside a date would pass for it.
        best = max(reversed(clocks), key=lambda clock: regularity(clock.times, self.members, 0))
        for clock in clocks:
            best = clock if self._resolves(best, clock) else best
        return best

    def given(self, columns: list[int], finer: Sequence[int]) -> Clock:
        """Read the columns that the user named. Each divides the steps of those before it."""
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

    def _of_the_format(self, form: str) -> Clock:
        """Find the column, or the two neighbours, whose first cells have the given format."""
        every = range(len(self.columns))
        for columns in *zip(every), *pairwise(every):
            cells = zip(*(self.columns[k].preview for k in columns), strict=True)
            texts = pa.array([" ".join(map(str.strip, row)) for row in cells])
            if (timestamps.from_format(texts, form).times != NO_TIME).mean() > _REGULAR:
                return timeline.of_format(self.records, columns)
        raise InputError(f"No column of {self.records.table.label} holds times such as {form!r}.")

    def _most_regular(self, clocks: list[Clock]) -> Clock:
        """Choose among several clocks. Dates go first, and regular ones of one unit must agree."""
        scores = np.array(list(map(self._regularity, clocks)) if clocks[1:] else [0])
        good = [clocks[n] for n in np.flatnonzero(scores >= _GOOD_ENOUGH * scores.max())]
        best, *others = sorted(good, key=lambda clock: clock.tick is not None)
        for other in others:
            steps = [usual_step(x.times) * (x.tick or 1) / timestamps.SECOND for x in (best, other)]
            if other.unit == best.unit and not np.isclose(steps[0], steps[1], rtol=STEP_TOLERANCE):
                readings = (
                    f"For a step of {step:g} {best.unit}, give {advice('time', name)}."
                    for step, name in zip(steps, (best.name, other.name), strict=True)
                )
                raise AmbiguousError(f"There are two clocks, which differ. {' '.join(readings)}")
        return best

    def _runs(self, clock: Clock, members: Array | None) -> bool:
        """Tell whether a column goes one way in each series, or is regular once it is sorted."""
        steps = steps_within(clock.times, members)
        if candidates.is_called_a_clock(self.columns[clock.columns[0]]):
            steps = steps[steps != 0]  # if series take turns, an error will say so
        if max((steps > 0).sum(), (steps < 0).sum()) >= RUNNING_SHARE * steps.size:
            return True
        return clock.times.size >= FEWEST_ROWS and regularity(clock.times, members) > _REGULAR

    def _series_of(self, clock: Clock) -> Array | None:
        """Give the series of each row, with the labels that this clock would bring to light."""
        found = groups.telling_apart(self.records, clock, self.members)
        return self.members if found is None else found.codes

    def _of_index(self, clock: Clock) -> Clock | None:
        """Row numbers show where rows were taken out. They never change the order of the rest."""
        steps = steps_within(clock.times, self.members)
        if (steps > 0).all():
            return clock
        if (steps < 0).all():  # as after iloc[::-1]
            return replace(clock.turned(), is_turned=False) if np.ptp(steps) else None
        are_joined = np.count_nonzero(steps <= 0) == restarts(clock.times, self.members).size
        return clock if are_joined and np.ptp(steps[steps > 0]) else None

    def _of_even(self, clock: Clock) -> Clock | None:
        """A column whose name tells nothing may be measured, so it places no row unasked."""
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
            # A counter skips whole steps or starts again. A walk or a sweep does otherwise.
            skips = steps[steps > 0] / usual
            is_whole = np.allclose(skips, np.rint(skips), rtol=0, atol=STEP_TOLERANCE)
            if not is_whole or steps.size - skips.size > restarts(clock.times, members).size:
                return None
        raise AmbiguousError(
            f"{clock.name!r} moves evenly, by {step:g}, so it may be the clock. If it is, give "
            f"{advice('time', clock.name)}. {advice_on_dt}{_NO_CLOCK}"
        )

    def _of_hint(self, hint: Hint, k: int) -> Clock | None:
        """Give the clock of a column that may be one, None if it is not, or else ask."""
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

    def found(self, among: Candidates) -> Clock | None:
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
            # Beside it, a time that does not run is measured, as that of a lap is.
            running = [
                x for x in clocks if x is best or x.tick is None or self._runs(x, self.members)
            ]
            self.used = {k for clock in running for k in clock.columns}
            return best
        hinted = (self._of_hint(hint, k) for hint, k in among.hinted)
        return next(filter(None, hinted), None)
