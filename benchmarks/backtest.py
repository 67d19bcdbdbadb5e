"""Judges risk figures out of sample: some years are fitted, and the site's others are the truth.

A file whose name begins with power_ stores a power as the speed at which `power_at` gives it. Only
the power is then fitted.

The truth is worked out here in plain NumPy and pandas, without any of fastkm's statistics.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

import fastkm as fk
from fastkm import wind

RATED = 2000.0
CUT_IN, RATED_SPEED, CUT_OUT = 3.0, 11.5, 25.0
LULL = 0.1
FIRM = 0.8
SIMULATED_YEARS = 1000
YEAR_HOURS = 8766
BRIDGED_HOURS = 3
FITTED_COVER = 0.95
JUDGED_COVER = 0.9
FARM_COVER = 0.8
"""Measured powers have more gaps, so for them this much of a year must do."""
RULE_SPREAD = 0.06
"""The industry's rule: annual mean speeds have this relative standard deviation."""


class Year(NamedTuple):
    cover: float
    power: np.ndarray
    energy: float
    months: np.ndarray
    lulls: np.ndarray


def power_at(speed):
    rising = (speed**3 - CUT_IN**3) / (RATED_SPEED**3 - CUT_IN**3)
    return np.where(speed > CUT_OUT, 0, RATED * np.clip(rising, 0, 1))


@cache
def speeds(path):
    """A file of `time,speed`, with a row for each hour."""
    table = pd.read_csv(path)
    times = pd.to_datetime(table["time"], utc=True).dt.tz_localize(None)
    return pd.Series(table["speed"].to_numpy(), times).asfreq("h")


def is_power(path):
    return path.name.startswith("power_")


def as_series(speed):
    values = np.column_stack([speed, power_at(speed.to_numpy())])
    labels = {"names": ["speed", "power"], "units": ["m/s", "kW"]}
    return fk.Series(values, start=speed.index[0], dt=3600, **labels)


def run_lengths(marked):
    """For each marked row, the length of its run."""
    return marked.groupby((marked != marked.shift()).cumsum()).transform("size")


@cache
def years_of(path):
    """What happened in each calendar year that is nearly whole."""
    speed = speeds(path)
    first, last = speed.index.year[[0, -1]]
    # A record may be stamped at half past.
    hours = pd.date_range(str(first), str(last + 1), freq="h", inclusive="left")
    speed = speed.set_axis(speed.index.floor("h")).reindex(hours)
    measured = pd.Series(power_at(speed.to_numpy()), hours)
    power = measured.interpolate().mask(
        measured.isna() & (run_lengths(measured.isna()) > BRIDGED_HOURS)
    )
    filled = power.fillna(power.groupby(hours.month).transform("mean"))
    years = {}
    for year, own in power.groupby(hours.year):
        by_month = own.groupby(own.index.month)
        is_whole = by_month.count() >= JUDGED_COVER * by_month.size()
        is_low = own < LULL * RATED
        begins = is_low & ~is_low.shift(fill_value=False)
        years[year] = Year(
            cover=measured[own.index].notna().mean(),
            power=own.to_numpy(),
            energy=filled[own.index].sum() / 1000,
            months=(by_month.mean() * by_month.size() / 1000).where(is_whole).to_numpy(),
            lulls=run_lengths(is_low)[begins].to_numpy(),
        )
    least = FARM_COVER if is_power(path) else JUDGED_COVER
    return {year: own for year, own in years.items() if own.cover >= least}


def store_needed(power, demand):
    owed = np.append(0, np.nancumsum(demand - power))
    return (owed - np.minimum.accumulate(owed)).max() / 1000


def pinball_loss(p90, energies):
    """In per cent of the mean energy. Unlike a rate, it cannot be lowered by mere width."""
    misses = energies - p90
    return 100 * np.maximum(0.1 * misses, -0.9 * misses).mean() / energies.mean()


def p90_by_the_rule(speed, years):
    """The mean of the measured years is uncertain too, beside the year to come."""
    scale = 1 + NormalDist().inv_cdf(0.1) * RULE_SPREAD * (1 + 1 / years) ** 0.5
    return np.nanmean(power_at(scale * speed.to_numpy())) * YEAR_HOURS / 1000


def mean_error(risk):
    """That of the model's mean power in the rows that were measured, in per cent."""
    power = risk.series.values[:, 1]
    known = np.isfinite(power)
    runs = risk.model.ensemble(4 * SIMULATED_YEARS, power.size, seed=1)  # chance adds 0.25
    states = runs.to_states(threads=1)[:, known]
    return 100 * abs(risk.model.values[states, 1].mean() / power[known].mean() - 1)


def judged(path, years, reference=None, reference_until=None):
    """The measures of one fit. If the reference is cut short, only later years are the truth."""
    speed = speeds(path)[str(years[0]) : str(years[-1])]
    record = as_series(speed).select([1]) if is_power(path) else as_series(speed)
    others = [
        own
        for other, own in years_of(path).items()
        if not years[0] <= other <= years[-1] and other > (reference_until or 0)
    ]
    long_term = None
    if reference:
        long_term = as_series(speeds(reference)[: str(reference_until or 2200)])
    with warnings.catch_warnings(action="ignore", category=fk.FastkmWarning):
        risk = wind.risk(
            record,
            long_term=long_term,
            years=SIMULATED_YEARS,
            lull=LULL,
            firm=[FIRM],
            rated_power=RATED,
            threads=1,
        )
    outlook = risk.outlook
    energies = np.array([own.energy for own in others])
    lulls = np.concatenate([own.lulls for own in others])
    length = sum(np.isfinite(own.power).sum() for own in others) / YEAR_HOURS
    found = {
        f"lull_{n}": (lulls >= outlook.lulls[n]).sum() * n / length
        for n in (1, 10)
        if n in outlook.lulls
    }
    found["shifts"] = 100 * bool(risk.shift)
    found["rule's loss"] = pinball_loss(p90_by_the_rule(speed, len(years)), energies)
    said = outlook.energy()
    if not said:
        return found | {"withheld": 100}
    if outlook.months is not None:
        low, high = np.quantile(outlook.months, [0.1, 0.9], axis=0)
        months = np.array([own.months for own in others])
        found["months"] = (
            100 * ((low <= months) & (months <= high)).sum() / np.isfinite(months).sum()
        )
    store = np.quantile(outlook.storage[FIRM], 0.9)
    demand = FIRM * outlook.mean_power
    return found | {
        "withheld": 0,
        "p90": 100 * np.mean(energies > said["p90"]),
        "p99": 100 * np.mean(energies > said["p99"]),
        "store": 100 * np.mean([store_needed(own.power, demand) <= store for own in others]),
        "loss": pinball_loss(said["p90"], energies),
        "margin": 100 * (1 - said["p90"] / said["p50"]),
        "p50 error": 100 * abs(said["p50"] / energies.mean() - 1),
        "mean error": mean_error(risk) if len(years) == 1 else np.nan,
    }


def backtest(path, length=1, reference=None, reference_until=None):
    """A row of measures for each fit of so many years. Long fits overlap by about half."""
    least = FARM_COVER if is_power(path) else FITTED_COVER
    years = [year for year, own in years_of(path).items() if own.cover >= least]
    if reference:
        years = [year for year in years if year in years_of(reference)]
        years = [year for year in years if year <= (reference_until or year)]
    firsts = range(0, len(years) - length + 1, length // 2 + 1)
    spans = [years[first : first + length] for first in firsts]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        fits = [pool.submit(judged, path, span, reference, reference_until) for span in spans]
        return pd.DataFrame([fit.result() for fit in fits], [span[0] for span in spans])
