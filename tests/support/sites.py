"""Turbines whose truth is known, and how often the findings of one record hold it."""

import warnings
from functools import cache

import numpy as np

import fastkm as fk
import models
from fastkm import stats, wind

YEAR, RATED = 52_596, 3000
RANGES = {"speed": (0, 30), "power": (-100, 3100)}
CURVES = ("iec", "reconstructed", "major_axis", "mode", "drift_zero")
SITES = ("Weibull", "Noisy anemometer", "Slow weather")


def record(site, rows, seed):
    """A series and its true power curve. The weather relaxes in 17 h, and in 3 days if slow."""
    speed = models.weibull_wind(rows, 8.5, seed)
    if site == "Slow weather":
        slow = models.ornstein_uhlenbeck(rows, 1, 1.0, 1 / 432, seed + 10**6)[:, 0]
        speed *= np.exp(0.2 * slow)
    series, curve = models.turbine(speed, seed)
    noise = np.random.default_rng(seed + 2 * 10**6).normal(0, 0.2, rows)
    measured = np.abs(speed + noise * (site == "Noisy anemometer"))
    return series.select([0, 1]).replace(values=np.c_[measured, series.values[:, 1]]), curve


def analysed(series, resamples, seed):
    with warnings.catch_warnings(action="ignore", category=fk.FastkmWarning):
        options = {"steps": 10**4, "resamples": resamples, "seed": seed, "threads": 1}
        return wind.analyze(series, bins=[60, 40], ranges=RANGES, **options)


@cache
def limit(site):
    """What each method gives from sixty years, and the true curve."""
    series, curve = record(site, 60 * YEAR, 10**7)
    study = analysed(series, 0, 0)
    return study.numbers, study.curves, curve


def findings(site, rows, seed):
    """Whether each interval holds its method's long-run value, and, widened, the truth."""
    (numbers, curves, curve), found = limit(site), {}
    study, speeds = analysed(record(site, rows, seed)[0], 39, seed), np.linspace(3, 12, 9001)
    true = {
        f"{name}_speed_by_curve": np.interp(share * RATED, curve(speeds), speeds)
        for name, share in (("rated", 0.95), ("transition", 0.7))
    } | {"rated_power": RATED}
    for name in numbers:
        if ends := study.interval(name):
            found[name] = ends[0] <= numbers[name] <= ends[1]
            if name in true:
                off = study.method_error(name)
                found[f"{name}, true"] = ends[0] - off <= true[name] <= ends[1] + off
    for name in (name for name in CURVES if name in study.uncertainty):
        low, high = study.uncertainty[name].interval()
        targets = {name: (curves[name], 0), f"{name}, true": (curve, study.method_error(name))}
        for label, (target, off) in targets.items():
            x = target(study.speeds)
            shown = np.isfinite(low + x + off) & (study.speeds >= 4) & (study.speeds <= 11)
            if shown.any():
                found[label] = ((low - off <= x) & (x <= high + off))[shown].mean()
    return found


@cache
def _steered():
    return fk.fit_steered(wind.load_sample(), [60, 80], variables=[0, 1])


def years_of(site, years, seed):
    if site in SITES:
        return record(site, years * YEAR, seed)[0]
    values = _steered().simulate(years * YEAR, seed=seed, begin="2020").to_values()
    return fk.Series(values, units=["m/s", "kW"], dt=600, start="2020-01-01")


@cache
def _future(site):
    return years_of(site, 400, 10**7).select(1)


def claims(site, years, seed):
    """How often 400 other years bear out each claim of a risk report."""
    with warnings.catch_warnings(action="ignore", category=fk.FastkmWarning):
        rated = RATED if site in SITES else 2050
        risk = wind.risk(years_of(site, years, seed), years=200, rated_power=rated, threads=1)
    outlook = risk.outlook
    wanted = {
        "months": stats.Windows(0, "month", cover=0.9),
        "lulls": stats.Spells(0, below=0.1 * rated),
        "ramps": stats.Ramps(0, 6),
        "store": stats.Deficit(0, 0.5 * outlook.mean_power, window="year"),
    }
    true = fk.summarize(_future(site), wanted, threads=1)
    months = (true["months"].means * true["months"].lengths / 6000)[: 399 * 12].reshape(-1, 12)
    annual, lulls, sizes = months.sum(axis=1), true["lulls"], true["ramps"].magnitude
    decades = np.convolve(annual, np.full(10, 0.1), "valid")
    low, high = np.quantile(outlook.months, [0.1, 0.9], axis=0)
    found = {name: np.mean(annual > x) for name, x in outlook.energy().items()}
    return found | {
        "p90, weather only": np.mean(annual > outlook.energy(weather_only=True)["p90"]),
        "p90 of ten years": np.mean(decades > outlook.energy(10)["p90"]),
        "months, 80 %": np.mean((low < months) & (months < high)),
        "storage, 90 %": np.mean(
            true["store"].largest / 6000 < np.quantile(outlook.storage[0.5], 0.9)
        ),
        "ten-year lulls a year": lulls.counts[lulls.lengths >= 6 * outlook.lulls[10]].sum() / 400,
        "ramps, 99.9 %": np.interp(outlook.ramps[1][1], sizes.edges[1:], sizes.counts.cumsum())
        / sizes.counts.sum(),
    }
