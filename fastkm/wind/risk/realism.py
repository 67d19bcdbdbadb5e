"""Sixteen statistics of a power record, on which synthetic records are judged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.data.axis import Axis
from fastkm.stats.summary import summarize
from fastkm.wind.risk.lulls import lulls_in

HOUR = 3600
LULL = 0.1
"""The share of the rated power under which the checks count a lull."""
_YEAR_HOURS = 8760
_MEMORY_HOURS = (1, 6, 24, 72)
_WINDOW_HOURS = {"day": 24, "week": 168, "month": 730}
_FEWEST_WINDOWS = 5
_LONG_LULL_HOURS = (24, 48)
_RAMP_SHARES = {1 / 6: 0.999, 1: 0.99, 4: 0.99}
"""The quantile of the absolute change in power that is compared, for each time in hours."""
_RAMP_BINS = 2**13 + 1
_LARGEST_RAMP = 1.5
"""The range of the ramp histogram, in rated powers. A turbine may exceed its rating a little."""
_FIRM_FOR_A_YEAR = 0.5
_FIRM_FOR_THE_RECORD = 0.8
_PERCENTILES = (2.5, 50, 97.5)
MEANINGS = {
    "mean": "Mean power, % of rated",
    **{f"acf {h} h": f"Autocorrelation after {h} h" for h in _MEMORY_HOURS},
    **{f"cv {x}": f"Spread of a {x}'s energy, % of its mean" for x in _WINDOW_HOURS},
    "mean lull": "Mean lull under 10 % of rated, h",
    **{f"lulls > {h} h": f"Lulls over {h} h, a year" for h in _LONG_LULL_HOURS},
    "ramp 10 min": "Largest 0.1 % of changes in a step (10 min or more), % of rated",
    **{f"ramp {h} h": f"Largest 1 % of changes in {h} h, % of rated" for h in (1, 4)},
    "storage 50 %": "Storage to firm 50 % for a year, h of mean power",
    "storage 80 %": "Storage to firm 80 % for the record, h of mean power",
}


@dataclass(frozen=True)
class Check:
    """One statistic of the measured record, beside synthetic records with the same gaps.

    Attributes
    ----------
    name : str
    measured, low, median, high : float
        95 % of the synthetic records lie from `low` to `high`. All are NaN if the record is too
        short for the statistic.
    """

    name: str
    measured: float
    low: float
    median: float
    high: float

    @property
    def passed(self) -> bool:
        """Whether the measured value lies within that range."""
        return bool(self.low <= self.measured <= self.high)

    @property
    def failed(self) -> bool:
        """Whether the measured value lies outside the range. A NaN neither passes nor fails."""
        return bool(self.measured < self.low or self.measured > self.high)


def steps_in(hours: float, dt: float) -> int:
    return max(round(hours * HOUR / dt), 1)


def _spread(means: Array) -> float:
    """Return the standard deviation of window means, in per cent of their mean."""
    if np.isfinite(means).sum() < _FEWEST_WINDOWS:
        return np.nan
    return 100 * np.nanstd(means, ddof=1) / np.nanmean(means)


def _lull_figures(hours: Array, known_hours: float) -> list[float]:
    """The mean hours of a lull, and how many long ones come in a year."""
    years = known_hours / _YEAR_HOURS
    mean = hours.mean() if hours.size else 0
    return [mean, *((hours > long).sum() / years for long in _LONG_LULL_HOURS)]


def check_statistics(power: Array, dt: float, rated: float) -> Array:
    """Compute the sixteen statistics of a power record, in the order of `MEANINGS`."""
    known = power[np.isfinite(power)]
    mean = known.mean()
    year = min(steps_in(_YEAR_HOURS, dt), power.size)
    bins = Axis(_RAMP_BINS, -_LARGEST_RAMP * rated, _LARGEST_RAMP * rated)
    wanted = {
        "memory": stats.Autocorrelation(0, [steps_in(hours, dt) for hours in _MEMORY_HOURS]),
        **{name: stats.Windows(0, steps_in(h, dt)) for name, h in _WINDOW_HOURS.items()},
        **{f"ramp {h}": stats.Ramps(0, steps_in(h, dt), bins=bins) for h in _RAMP_SHARES},
        "store": stats.Deficit(0, _FIRM_FOR_A_YEAR * mean, window=year),
        "whole store": stats.Deficit(0, _FIRM_FOR_THE_RECORD * mean),
    }
    results = summarize(power, wanted, threads=1)
    ramps = [results[f"ramp {h}"].magnitude.quantile(share) for h, share in _RAMP_SHARES.items()]
    stores = results["store"].largest
    stores = stores[np.isfinite(stores)]
    yearly_store = stores.mean() if stores.size else np.nan
    return np.array(
        [
            100 * mean / rated,
            *results["memory"].correlations,
            *(_spread(results[name].means) for name in _WINDOW_HOURS),
            *_lull_figures(lulls_in(power, dt, LULL * rated), known.size * dt / HOUR),
            *(100 * ramp / rated for ramp in ramps),
            yearly_store / mean * dt / HOUR,
            results["whole store"].largest / mean * dt / HOUR,
        ]
    )


def placed(measured: Array, synthetic: Sequence[Array]) -> list[Check]:
    """Place each measured statistic in the central 95 % range of the synthetic ones."""
    ranges = np.percentile(synthetic, _PERCENTILES, axis=0).T
    rows = zip(MEANINGS, measured, ranges, strict=True)
    return [Check(name, float(value), *percentiles.tolist()) for name, value, percentiles in rows]


def compare_with_model(
    measured: Array, records: Iterable[Array], dt: float, rated: float
) -> list[Check]:
    """Check a measured record against synthetic ones, after giving those the same gaps."""
    gaps = ~np.isfinite(measured)
    synthetic = [check_statistics(np.where(gaps, np.nan, record), dt, rated) for record in records]
    return placed(check_statistics(measured, dt, rated), synthetic)
