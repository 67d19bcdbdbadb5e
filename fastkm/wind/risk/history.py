"""The part of a record, and of its reference, that stands for the years to come."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from fastkm.data.series import Series
from fastkm.models.steered.records import Record, common_record
from fastkm.wind.conventions import POWER, SPEED
from fastkm.wind.operation.rows import MEDIAN, Rows
from fastkm.wind.risk.record import EQUIVALENT_SPEED
from fastkm.wind.risk.shifts import LARGE, MONTHS, Months, Shift, find_shift, relative_spread

_TRIAL = 0.03
"""The share by which the speeds are moved, to see how the energy answers."""
_EXPONENTS = (0.5, 5.0)
"""The energy goes as some power of the mean speed. No site lies outside these."""
_SPREAD_AT_EQUAL_WIND = 0.02
"""At equal wind, years differ only by their air and by a few faults."""
_LARGEST_SPREAD = 0.2
_FEWEST_REFERENCE_MONTHS = 36


def mean_turbine(park: Mapping[str, Series]) -> Series:
    if len(park) == 1:
        return next(iter(park.values()))
    return common_record({name: Record.of(own) for name, own in park.items()}).mean.series


class History:
    """The years of a record. `assumed` is the prior spread of their mean speeds."""

    def __init__(self, record: Series, assumed: float) -> None:
        self._record = record
        self._assumed = assumed
        self._rows = Rows(record)
        self._curve = self._rows.quantile_points(self._rows.running, MEDIAN)

    @cached_property
    def exponent(self) -> float:
        """By how many per cent the energy grows with one per cent of the speed."""
        speed = self._rows.speed[self._rows.complete]
        less, more = (
            np.interp(speed * factor, *self._curve, left=0.0).sum()
            for factor in (1 - _TRIAL, 1 + _TRIAL)
        )
        return float(np.clip((more - less) / (_TRIAL * (more + less) or 1), *_EXPONENTS))

    @cached_property
    def _months(self) -> Months:
        return Months(self._record, self._record.values[:, POWER])

    def spread(self) -> float:
        """Give the spread of annual mean speeds that makes the energy vary as its years suggest."""
        if self._record.start is None:
            return self._assumed
        of_energy = relative_spread(self._months, self._assumed * self.exponent)
        return min(of_energy / self.exponent, max(_LARGEST_SPREAD, self._assumed))

    def shift(self) -> Shift | None:
        """Look for a shift at equal wind, where weather cannot hide it, and then in the energy."""
        record, rows = self._record, self._rows
        if record.start is None:
            return None
        found = None
        if record.names[SPEED] != EQUIVALENT_SPEED:
            on_curve = np.where(rows.running, np.interp(rows.speed, *self._curve), np.nan)
            found = find_shift(Months(record, rows.power, on_curve), _SPREAD_AT_EQUAL_WIND)
        found = found or find_shift(self._months, self._assumed * self.exponent)
        if found is None:
            return None
        last = self._months.numbers[-1]
        # Under a trend no part is steady, and the last year is the nearest to the next.
        first = found.month if found.kind == "step" else self._months.name(last - MONTHS + 1)
        return replace(found, used=(first, str(record.times[-1].astype("datetime64[M]"))))

    def shift_of_reference(self, reference: Series) -> Shift | None:
        """Find one, and the steady part of the reference that holds most of the record."""
        months = Months(reference, reference.values[:, 0])
        found = find_shift(months, self._assumed, self.exponent)
        if found is None:
            return None
        measured = self._record.times[self._rows.complete].astype("datetime64[M]")
        numbers = (measured - months.first).astype(int)
        first, last = 0, int(months.numbers[-1])
        if found.kind == "step":
            step = int((np.datetime64(found.month) - months.first).astype(int))
            # Whole years are kept, and the odd months go at the step, whose date is uncertain.
            if np.median(numbers) >= step:
                first = min(step + (last + 1 - step) % MONTHS, max(step, numbers[0]))
            else:
                last = max(step - step % MONTHS - 1, min(step - 1, numbers[-1]))
        else:
            steady = max(
                last * LARGE / abs(found.size), _FEWEST_REFERENCE_MONTHS, np.ptp(numbers) + 1
            )
            length = MONTHS * int(np.ceil(steady / MONTHS))
            first = max(min(int(numbers[0] + numbers[-1] - length) // 2 + 1, last - length + 1), 0)
            last = min(first + length - 1, last)
        return replace(found, used=(months.name(first), months.name(last)))
