"""The part of a record, and of its reference, that stands for the years to come."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Severity, warn
from fastkm.data.series import Series
from fastkm.models.steered.records import Record, common_record
from fastkm.wind.conventions import POWER, SECONDS_PER_DAY, SPEED
from fastkm.wind.operation.rows import MEDIAN, TurbineRows
from fastkm.wind.risk.record import EQUIVALENT_SPEED
from fastkm.wind.risk.shifts import (
    MONTHS,
    Detection,
    Months,
    Search,
    Shift,
    find_shift,
    relative_spread,
    worded,
)
from fastkm.wind.stretches import count_in, covered, stretches_of

ENDS_STOPPED = "ends-stopped"
POSSIBLE_FALL = "possible-fall"
_LEVEL_OF_A_POSSIBLE_FALL = 0.05
"""It holds for one test. The likeliest of all steps is taken, so false alarms are more common."""
_DAYS_OUT_OF_SERVICE = 28
"""No calm lasts this long."""
_TRIAL = 0.03
"""The relative change of the speeds in the finite difference that gives `History.exponent`."""
_EXPONENTS = (0.5, 5.0)
"""The plausible range of k, where the energy is proportional to (mean speed)^k."""
_SPREAD_AT_EQUAL_WIND = 0.02
"""The relative spread between years at equal wind, which is due only to air and a few faults."""
_LARGEST_SPREAD = 0.2
_FEWEST_REFERENCE_MONTHS = 36
_LARGE_IN_A_REFERENCE = 0.06
"""The smallest relative shift of a reference's speed that counts. Decades differ by up to 4 %."""
_STEADY_REFERENCE = 0.04
_FULL_LOAD = 0.995
_SURE = 1.64
"""The one-sided 95 % quantile of the standard normal distribution."""


def mean_turbine(park: Mapping[str, Series]) -> Series:
    if len(park) == 1:
        return next(iter(park.values()))
    return common_record({name: Record.of(series) for name, series in park.items()}).mean.series


def _warn_of_a_possible_fall(months: Months, search: Search) -> None:
    """Name a fall that is too uncertain to discard the earlier years for."""
    fall = find_shift(months, search._replace(is_cheap=True, level=_LEVEL_OF_A_POSSIBLE_FALL))
    if fall is not None and fall.size < 0:
        warn(
            POSSIBLE_FALL,
            f"The energy {worded(fall.kind, fall.size, months.name(fall.month))}. The weather can "
            "do that, so the whole record is used. If the plant is the cause, the figures are too "
            "high: give only the later part (--from).",
            Severity.MAJOR,
        )


class History:
    """The year-to-year behaviour of a record. `assumed` is the prior spread of annual speeds."""

    def __init__(self, record: Series, assumed: float) -> None:
        self._record = record
        self._assumed = assumed
        self._rows = TurbineRows(record)
        self._curve = self._rows.quantile_points(self._rows.running, MEDIAN)

    @cached_property
    def exponent(self) -> float:
        """The elasticity d ln(energy) / d ln(speed), from the record's power curve."""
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

    def _affects_the_power(self, detection: Detection) -> bool:
        """Tell whether the energy or the full load moved too. A new anemometer moves neither."""
        months = self._record.times.astype("datetime64[M]") - self._months.first
        numbers = months.astype(int)[self._rows.running]
        power = self._rows.power[self._rows.running]
        is_step = detection.kind == "step"
        edge = detection.month if is_step else numbers[-1] / 2
        before, after = power[numbers < edge], power[numbers >= edge]
        full_load_change = np.quantile(after, _FULL_LOAD) / np.quantile(before, _FULL_LOAD) - 1
        # The halves of a trend lie half its size apart, and the full load shows the top of each.
        expected = detection.size if is_step else detection.size / 2
        energy_change = self._months.like_for_like(edge)
        years = np.bincount(self._months.numbers >= edge, minlength=2).clip(1) / MONTHS
        weather_limit = _SURE * self._assumed * self.exponent * np.sqrt((1 / years).sum())
        energy_change *= abs(energy_change) > weather_limit
        return bool(max(full_load_change / expected, energy_change / expected) > 1 / 2)

    def _at_equal_wind(self) -> Detection | None:
        rows = self._rows
        if self._record.names[SPEED] == EQUIVALENT_SPEED:
            return None
        on_curve = np.where(rows.running, np.interp(rows.speed, *self._curve), np.nan)
        months = Months(self._record, rows.power, on_curve)
        detection = find_shift(months, Search(_SPREAD_AT_EQUAL_WIND, is_weather=False))
        if detection is None or self._affects_the_power(detection):
            return detection
        change = worded(detection.kind, detection.size, months.name(detection.month))
        warn(
            "anemometer",
            f"At equal measured wind, the power {change}. Neither the energy nor the full load "
            "shows that, so it may be a change of the anemometer, and the whole record is used. If "
            "it was the turbine, give only the later part (--from).",
            Severity.MAJOR,
        )
        return None

    def _months_in_service(self) -> Months:
        """Leave out each standstill of weeks. It is an outage and no new level, even at the end."""
        rows = self._rows
        stretches = stretches_of(rows.idle | ~rows.complete)
        days = count_in(rows.idle, stretches) * self._record.dt / SECONDS_PER_DAY
        is_out = covered(stretches[days >= _DAYS_OUT_OF_SERVICE], rows.idle.size)
        if is_out[-1]:
            since = self._record.times[stretches[-1, 0]].astype("datetime64[D]")
            warn(
                ENDS_STOPPED,
                f"There has been no power since {since}. The figures take that for an outage that "
                "ends, and that may come again.",
                Severity.MAJOR,
            )
        return Months(self._record, np.where(is_out, np.nan, self._record.values[:, POWER]))

    def shift(self) -> Shift | None:
        """Look for a shift at equal wind, where weather cannot hide it, and then in the energy."""
        if self._record.start is None:
            return None
        months = self._months_in_service()
        search = Search(self._assumed * self.exponent)
        detection = self._at_equal_wind() or find_shift(months, search)
        if detection is None:
            _warn_of_a_possible_fall(months, search)
            return None
        # Under a trend no part is steady, and the last year is the nearest to the next.
        first = detection.month if detection.kind == "step" else months.numbers[-1] - MONTHS + 1
        used = months.name(first), str(self._record.times[-1].astype("datetime64[M]"))
        return Shift(detection.kind, detection.size, months.name(detection.month), used)

    def shift_of_reference(self, reference: Series) -> Shift | None:
        """Find a shift in the reference, and its steady part that holds most of the record."""
        months = Months(reference, reference.values[:, 0])
        detection = find_shift(months, Search(self._assumed, _LARGE_IN_A_REFERENCE, is_cheap=True))
        if detection is None:
            return None
        measured = self._record.times[self._rows.complete].astype("datetime64[M]")
        steady_part = _beside_a_step if detection.kind == "step" else _within_a_trend
        used = steady_part(
            detection, (measured - months.first).astype(int), int(months.numbers[-1])
        )
        first, last = map(months.name, used)
        return Shift(detection.kind, detection.size, months.name(detection.month), (first, last))


def _beside_a_step(detection: Detection, measured: Array, last: int) -> tuple[int, int]:
    """Give the first and last month of a reference on the side that has most `measured` months.

    Whole years are kept if they can be. The odd months go at the step, whose date is uncertain.
    """
    step = detection.month
    if np.median(measured) >= step:
        odd = (last + 1 - step) % MONTHS
        return min(step + odd, max(step, measured[0])), last
    odd = step % MONTHS
    return 0, max(step - 1 - odd, min(step - 1, measured[-1]))


def _within_a_trend(detection: Detection, measured: Array, last: int) -> tuple[int, int]:
    """Return the first and last month of whole years around the record with little trend."""
    steady = last * _STEADY_REFERENCE / abs(detection.size)
    years = np.ceil(max(steady, _FEWEST_REFERENCE_MONTHS, np.ptp(measured) + 1) / MONTHS)
    length = min(MONTHS * int(years), last + 1)
    middle = int(measured[0] + measured[-1]) // 2
    first = int(np.clip(middle - length // 2 + 1, 0, last + 1 - length))
    return first, first + length - 1
