"""`wind.compare`: has a turbine changed?"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Severity, above_notes, collected, in_per_cent, warn
from fastkm.base.errors import InputError, naming
from fastkm.data.series import Series
from fastkm.data.times import seconds_in
from fastkm.data.units import same_unit
from fastkm.models.steered.calendar import DAY
from fastkm.wind import air
from fastkm.wind.change.equal_wind import AtEqualWind, NormalRows, at_equal_wind
from fastkm.wind.change.normal_rows import NAMES, normal_rows_and_yields
from fastkm.wind.change.records import have_air_temperature, is_date, read_with_air, split_at
from fastkm.wind.change.result import SEASONS_DIFFER, Change
from fastkm.wind.change.seasons import in_like_seasons, seasonal_margin, slow_weather_margin
from fastkm.wind.conventions import NO_BIN, POWER, SPEED, speed_bins, speed_step, with_evident_units
from fastkm.wind.curves import PowerCurve
from fastkm.wind.inputs import as_turbine, turbine_series

_BLOCK_DAYS = 14, 7, 3, 1
"""The jackknife's block lengths. The longest that gives each record enough blocks is used. Two
weeks outlast nearly all weather."""
_FEWEST_BLOCKS = 6
_USUAL_STEP = 600
"""The time step in seconds that is assumed for a series without a clock."""
_NOTABLE_SEASONS = 0.015
_OTHER_UNIT = 5
"""A ratio of top powers that no change of a turbine explains, but a change of unit does."""
_LEAST_SHARED = 0.9
"""The share of each record's energy that should lie at speeds that the other has too."""
_IDLE = 0.02
"""The share of the top power below which no relative change is given."""


def _check_alike(before: Series, after: Series) -> None:
    for k in SPEED, POWER:
        units = before.units[k], after.units[k]
        if not same_unit(*units):
            raise InputError(
                f"{before.names[k]!r} is in {units[0]} before, and in {units[1]} after. Convert "
                "one."
            )
    low, high = sorted(np.nanmax(series.values[:, POWER]) for series in (before, after))
    if low <= 0 or high > _OTHER_UNIT * low:
        raise InputError(
            f"The power reaches {high:,.4g} in one record, and {low:,.4g} in the other. Are they "
            "of one turbine, and in one unit?"
        )
    if before.time_unit == after.time_unit == "s" and not np.isclose(before.dt, after.dt):
        raise InputError(
            f"The time step is {before.dt:g} s before, and {after.dt:g} s after. Longer means "
            "flatten a power curve, so average both to one step first."
        )
    if air.is_normalised(before) != air.is_normalised(after):
        raise InputError(
            "Only one record is normalised to an air density. Do that for both or none."
        )


def _days(before: Series, after: Series) -> list[Array]:
    """Return each row's time in days on one calendar. Undated records are placed end to end."""
    step = before.dt if before.time_unit == "s" else _USUAL_STEP
    first, second = (np.arange(len(series)) * step for series in (before, after))
    if before.start is None or after.start is None:
        return [first / DAY, (second + first[-1] + step) / DAY]
    ahead = seconds_in(after.start - before.start)
    return [(first - min(ahead, 0)) / DAY, (second + max(ahead, 0)) / DAY]


def _block_days(days: list[Array]) -> int:
    for length in _BLOCK_DAYS:
        if min(np.unique(times // length).size for times in days) >= _FEWEST_BLOCKS:
            return length
    raise InputError(
        f"Each record needs normal operation on {_FEWEST_BLOCKS} days at least. Stops, curtailment "
        "and underperformance do not count."
    )


def _warn_of_seasons(margin: float, is_dated: bool, is_density_corrected: bool) -> None:
    cause = "lie in different seasons" if is_dated else "have no dates, so their seasons may differ"
    advice = "" if is_density_corrected else ", or give their temperature (--temperature)"
    warn(
        SEASONS_DIFFER,
        f"The records {cause}. That alone can move the energy by {in_per_cent(margin)}, and the "
        "interval allows for it. To see a smaller change, compare the same months of two "
        f"years{advice}.",
        Severity.LIMITED,
    )


def _warn_of_other_winds(matched: AtEqualWind, rows: list[NormalRows]) -> None:
    for name, record, power, counts in zip(
        NAMES, rows, (matched.before, matched.after), matched.counts, strict=True
    ):
        shared = power @ counts / record.power.sum()
        if shared < _LEAST_SHARED:
            warn(
                "other-winds",
                f"Only {math.floor(100 * shared)}% of the energy {name} comes at speeds that both "
                "records have. The change is for those.",
            )


def _change(before: Series, after: Series) -> Change:
    _check_alike(before, after)
    records = before, after
    normal, yields = normal_rows_and_yields(before, after)
    bins = [speed_bins(series, speed_step(before)) for series in records]
    used = [rows & (row_bins != NO_BIN) for rows, row_bins in zip(normal, bins, strict=True)]
    used, compared_shares = in_like_seasons(records, used)
    days = [times[rows] for times, rows in zip(_days(before, after), used, strict=True)]
    block_days = _block_days(days)
    rows = []
    for series, is_used, its_bins, its_days in zip(records, used, bins, days, strict=True):
        speed, power = series.values[is_used, :2].T
        rows.append(
            NormalRows(speed, power, its_bins[is_used], (its_days // block_days).astype(np.int64))
        )
    matched = at_equal_wind(*rows)
    _warn_of_other_winds(matched, rows)

    change, weather_margin = map(float, matched.overall)
    is_dated = before.start is not None and after.start is not None
    season_margin = seasonal_margin(days, is_dated, air.is_normalised(before))
    if season_margin > _NOTABLE_SEASONS:
        _warn_of_seasons(season_margin, is_dated, air.is_normalised(before))
    # The jackknife cannot see weather that outlasts its blocks, so that sets a floor.
    least_margin = slow_weather_margin(days)
    margin = math.hypot(max(weather_margin, least_margin), season_margin)
    scale = np.where(matched.before > _IDLE * matched.before.max(), matched.before, np.nan)
    by_speed, margins = np.array(matched.by_speed) / scale
    margins = np.hypot(np.maximum(margins, least_margin), season_margin)
    units = before.units[SPEED], before.units[POWER]
    return Change(
        change=change,
        interval=(change - margin, change + margin),
        speeds=matched.speeds,
        by_speed=by_speed,
        by_speed_interval=(by_speed - margins, by_speed + margins),
        curves=(
            PowerCurve(matched.speeds, matched.before, matched.counts[0], units),
            PowerCurve(matched.speeds, matched.after, matched.counts[1], units),
        ),
        yields=(yields[0], yields[1]),
        series=records,
        density_corrected=air.is_normalised(before),
        block_days=block_days,
        seasonal_margin=season_margin,
        compared_shares=compared_shares,
    )


def compare(before: Any, after: Any) -> Change:
    """Estimate the change in a turbine's energy at equal wind, with a 95 % interval.

    The interval comes from a block jackknife, and so allows for weather. Only normal operation
    counts, and the losses are reported beside it. If the records have enough calendar months in
    common, only those are compared. Otherwise the interval is widened by what the seasons can do.

    Parameters
    ----------
    before, after : Series, DataFrame or path
        Speed, power and optionally direction. To correct a series for the air density, read it
        with its `temperature`. Tables that both have an air temperature are corrected anyway.
        In place of `after`, a date such as "2024-06-01" splits `before` there.

    Returns
    -------
    Change

    Notes
    -----
    The wind is that of the turbine's own anemometer. If that reads 1 % more than it did, the
    turbine seems to make some 2 % less.
    """
    with collected() as noted:
        if is_date(after):
            (whole,) = (
                read_with_air([before], {})
                if have_air_temperature(before)
                else [turbine_series(before)]
            )
            before, after = split_at(whole, after)
        elif have_air_temperature(before, after):
            before, after = read_with_air([before, after], {})
        records = []
        for name, given in zip(NAMES, (before, after), strict=True):
            with naming(name):
                records.append(with_evident_units(as_turbine(given)))
        change = _change(*records)
    reading_warnings = above_notes(
        note for series in records for note in series.account.diagnostics
    )
    return replace(change, diagnostics=tuple(dict.fromkeys([*noted, *reading_warnings])))
