"""Sixteen statistics of a power record, on which synthetic records are judged."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.data.axis import Axis
from fastkm.stats.summary import summarize

HOUR = 3600
LULL = 0.1
MEANINGS = {
    "mean": "Mean power, % of rated",
    **{f"acf {h} h": f"Autocorrelation after {h} h" for h in (1, 6, 24, 72)},
    **{f"cv {x}": f"Spread of a {x}'s energy, % of its mean" for x in ("day", "week", "month")},
    "mean lull": "Mean lull under 10 % of rated, h",
    **{f"lulls > {h} h": f"Lulls over {h} h, a year" for h in (24, 48)},
    "ramp 10 min": "Largest 0.1 % of changes in 10 min, % of rated",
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
        """Whether it lies outside. A check that could not be made neither passes nor fails."""
        return bool(self.measured < self.low or self.measured > self.high)


def steps_in(hours: float, dt: float) -> int:
    return max(round(hours * HOUR / dt), 1)


def sixteen(power: Array, dt: float, rated: float) -> Array:
    """In the order of `MEANINGS`. For lulls and storage, the gaps are closed up."""
    seen, year = power[np.isfinite(power)], min(steps_in(8760, dt), power.size)
    mean, bins = seen.mean(), Axis(2**13 + 1, -1.5 * rated, 1.5 * rated)
    found = summarize(
        power,
        {
            "acf": stats.Autocorrelation(0, [steps_in(hours, dt) for hours in (1, 6, 24, 72)]),
            **{f"cv {h}": stats.Windows(0, steps_in(h, dt)) for h in (24, 168, 730)},
            **{f"ramp {h}": stats.Ramps(0, steps_in(h, dt), bins=bins) for h in (1 / 6, 1, 4)},
            "store": stats.Deficit(0, 0.5 * mean, window=year),
        },
        threads=1,
    )
    closed = {"lulls": stats.Spells(0, below=LULL * rated), "store": stats.Deficit(0, 0.8 * mean)}
    lulls, store = summarize(seen, closed, threads=1).values()
    hours = np.append(lulls.lengths, lulls.cut_lengths) * dt / HOUR
    counts = np.append(lulls.counts, lulls.cut_counts.sum(axis=1))
    means = (found[f"cv {h}"].means for h in (24, 168, 730))
    ramps = (
        found[f"ramp {h}"].magnitude.quantile(q) for h, q in ((1 / 6, 0.999), (1, 0.99), (4, 0.99))
    )
    yearly = found["store"].largest
    return np.array(
        [
            100 * mean / rated,
            *found["acf"].correlations,
            *(
                100 * np.nanstd(x, ddof=1) / np.nanmean(x) if np.isfinite(x).sum() > 4 else np.nan
                for x in means
            ),
            hours @ counts / counts.sum() if counts.size else 0,
            *(counts[hours > h].sum() / (seen.size * dt / HOUR / 8760) for h in (24, 48)),
            *(100 * ramp / rated for ramp in ramps),
            yearly[np.isfinite(yearly)].mean() / mean * dt / HOUR
            if np.isfinite(yearly).any()
            else np.nan,
            store.largest / mean * dt / HOUR,
        ]
    )


def judged(measured: Array, records: Iterable[Array], dt: float, rated: float) -> list[Check]:
    gaps = ~np.isfinite(measured)
    synthetic = [sixteen(np.where(gaps, np.nan, record), dt, rated) for record in records]
    columns = sixteen(measured, dt, rated), *np.percentile(synthetic, [2.5, 50, 97.5], axis=0)
    return [Check(name, *map(float, row)) for name, *row in zip(MEANINGS, *columns, strict=True)]
