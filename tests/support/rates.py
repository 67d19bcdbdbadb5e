"""How often intervals cover a known truth, and how often tests reject. Each takes one seed."""

import warnings
from functools import cache

import numpy as np

import fastkm as fk
import processes
from fastkm import analysis

DT = 0.02
PROCESSES = {
    "Ornstein-Uhlenbeck": (lambda rows, seed: processes.relaxing(rows, DT, seed), 2.0, [0]),
    "Double well": (lambda rows, seed: processes.well(rows, DT, seed, d0=0.4), 1.5, [-1, 0, 1]),
    "Heavy-tailed": (lambda rows, seed: processes.spreading(rows, DT, seed), 1.5, [0]),
}
"""A maker of records, the half-width of the axis, and the fixed points."""


def axes(name, bins=12):
    return [fk.Axis(bins, -PROCESSES[name][1], PROCESSES[name][1])]


@cache
def truth(name, lags):
    """The binned values at these lags, from a record that is 200 times the longest."""
    return fk.estimate(PROCESSES[name][0](4 * 10**6, 10**6), axes(name), lags=lags, dt=DT)


def covered(km, true, errors):
    full = km.counts >= 30
    return [
        (abs(own - exact).ravel() < 1.96 * error.ravel())[full].mean()
        for own, exact, error in zip((km.drift, km.diffusion), true, errors, strict=True)
    ]


def errors(name, rows, seed, lags):
    km = fk.estimate(PROCESSES[name][0](rows, seed), axes(name), lags=lags, errors=True, dt=DT)
    true = truth(name, lags)
    return covered(km, (true.drift, true.diffusion), (km.drift_error, km.diffusion_error))


def resampled(x, bins, seed):
    def both(resample):
        km = resample.estimate(bins)
        return {"drift": km.drift, "diffusion": km.diffusion}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.FastkmWarning)
        return analysis.bootstrap(x, both, seed=seed, dt=DT, threads=1)


def false_point(name, points):
    """Whether the significant points are more than the true ones could explain."""
    zeros = PROCESSES[name][2]
    found = [point for point in points if point.significant]
    inside = (any(p.bracket[0] <= x <= p.bracket[1] for x in zeros) for p in found)
    return len(found) > len(zeros) or not all(inside)


def bootstrap(name, rows, seed):
    """Coverage of the drift, the diffusion and the fixed points; false points; found points."""
    x = PROCESSES[name][0](rows, seed)
    km, spread, true = (
        fk.estimate(x, axes(name), dt=DT),
        resampled(x, axes(name), seed),
        truth(name, 1),
    )
    ends = {key: each.interval() for key, each in spread.items()}
    inside = [
        ((low <= getattr(true, key)) & (getattr(true, key) <= high)).ravel()[km.counts >= 30].mean()
        for key, (low, high) in ends.items()
    ]
    points, zeros = analysis.fixed_points(km, spread["drift"]), PROCESSES[name][2]
    held = [any(p.interval[0] <= x <= p.interval[1] for x in zeros) for p in points if p.interval]
    found = sum(point.significant for point in points) / len(zeros)
    return *inside, np.mean(held) if held else np.nan, false_point(name, points), found


def fixed_points(name, rows, seed, bins):
    """With standard errors: whether a point is false, and the share of the true ones found."""
    km = fk.estimate(PROCESSES[name][0](rows, seed), bins, errors=True, dt=DT)
    points = analysis.fixed_points(km, km.drift_error)
    found = sum(point.significant for point in points) / len(PROCESSES[name][2])
    return false_point(name, points), min(found, 1)


def markov(name, rows, seed, lag):
    """Whether the test rejects the record, and the same with measurement noise."""
    x = (
        processes.van_der_pol(rows, 0.1, seed)
        if name == "Van der Pol"
        else PROCESSES[name][0](rows, seed)
    )
    noise = np.random.default_rng(seed + 10**6).normal(0, 0.4 * x.std(), x.shape)
    tests = (
        analysis.chapman_kolmogorov(y, seed=seed, lag=lag, shuffles=19) for y in (x, x + noise)
    )
    return [test.p_value <= 0.05 for test in tests]


def rate(measure, seeds, name, rows, *options):
    found = np.array([measure(name, rows, seed, *options) for seed in range(seeds)], float)
    return 100 * np.nansum(found, axis=0) / np.maximum(np.isfinite(found).sum(axis=0), 1)
