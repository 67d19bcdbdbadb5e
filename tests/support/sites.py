"""Turbines whose truth is known, and how often the findings of one record hold it."""

import warnings
from functools import cache
from itertools import product

import numpy as np

import fastkm as fk
import models
from fastkm import wind

YEAR, RATED = 52_596, 3000
RANGES = {"speed": (0, 30), "power": (-100, 3100)}
CURVES = ("iec",)
"""Those that are drawn with a band."""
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
    return study.numbers, study.curves, curve, study.exact


def findings(site, rows, seed):
    """Whether each interval holds its method's long-run value, and, widened, the truth."""
    (numbers, curves, curve, fields), found = limit(site), {}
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
    for role, quantity in product(("speed", "power"), ("drift", "diffusion")):
        low, high = (x.ravel() for x in study.uncertainty[f"{role}_{quantity}"].interval())
        x = getattr(getattr(fields, role), quantity).ravel()
        shown = np.isfinite(low + x)
        found[f"{role}_{quantity}"] = ((low <= x) & (x <= high))[shown].mean()
    return found
