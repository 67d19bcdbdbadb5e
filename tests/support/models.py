"""Chains and processes with known properties, and a way to compare results."""

import numpy as np
import pandas as pd
from scipy import linalg, signal, sparse

import fastkm as fk
from fastkm import stats


def random_chain(states, seed, density=0.3, width=2):
    rng = np.random.default_rng(seed)
    weights = rng.random((states, states)) ** 4 * (rng.random((states, states)) < density)
    weights += 0.05 * np.roll(np.eye(states), 1, axis=1) + 0.05 * np.eye(states)
    values = rng.uniform(0, 10, (states, width))
    return fk.MarkovChain(weights / weights.sum(axis=1, keepdims=True), values)


def birth_death(states, up=0.3, down=0.3):
    stay = np.full(states, 1 - up - down)
    stay[0], stay[-1] = 1 - up, 1 - down
    bands = [np.full(states - 1, down), stay, np.full(states - 1, up)]
    return fk.MarkovChain(sparse.diags_array(bands, offsets=[-1, 0, 1]))


def cycle(states):
    return fk.MarkovChain(np.roll(np.eye(states), 1, axis=1))


def periodic(period, width=3):
    block = np.random.default_rng(1).dirichlet(np.ones(width), width)
    return fk.MarkovChain(np.kron(np.roll(np.eye(period), 1, axis=1), block))


def never_merging():
    """Irreducible and aperiodic, yet any draw takes neighbouring states to neighbouring states."""
    return fk.MarkovChain(np.array([[1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0]]) / 2)


def two_wells(leak):
    matrix = np.kron(np.eye(2), np.full((4, 4), 0.25))
    matrix[3] *= 1 - leak
    matrix[3, 4] = leak
    matrix[4] *= 1 - 3 * leak
    matrix[4, 3] = 3 * leak
    return fk.MarkovChain(matrix)


def ornstein_uhlenbeck(size, rate, diffusion, dt, seed):
    """Exact samples of dx = -rate x dt + sqrt(2 D) dW, with D a number or a matrix."""
    decay = np.exp(-rate * dt)
    root = linalg.cholesky(np.atleast_2d(diffusion) / rate * (1 - decay**2))
    noise = np.random.default_rng(seed).normal(size=(size, len(root))) @ root
    noise[0] /= np.sqrt(1 - decay**2)
    return np.ascontiguousarray(signal.lfilter([1], [1, -decay], noise, axis=0))


def rough_series(size, width, seed):
    """Values on edges, out of range, missing and infinite."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(-1, 11, (size, width))
    kind = rng.random(values.shape)
    values = np.where(kind < 0.3, values.round(1), values)
    values[kind > 0.97] = np.nan
    values[kind > 0.99] = np.inf
    return values


def assert_same(first, second, exactly=False):
    assert (first.axes, first.lags, first.skipped) == (second.axes, second.lags, second.skipped)
    for lag in first.lags:
        one, other = first.at_lag(lag), second.at_lag(lag)
        np.testing.assert_array_equal(one.counts, other.counts)
        for a, b in ((one.drift, other.drift), (one.diffusion, other.diffusion)):
            if exactly:
                np.testing.assert_array_equal(a, b)
            else:
                np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-11 * np.nanmax(np.abs(b)))


def statistics_for(model):
    """One of each kind that a device reduces, of a model's plain variables and of their sum."""
    values = model.simulate(5000, seed=0).to_values(backend="cpu")
    alike = [k for k, unit in enumerate(model.units) if unit == model.units[0]]
    total = [k for k in alike if not model.axes[k].circular]
    low, middle, high = np.quantile(values[:, 0], [0.2, 0.5, 0.8])
    mean_total = values[:, total].sum(axis=1).mean()
    return {
        "lulls": stats.Spells(total, below=mean_total),
        "band": stats.Spells(0, above=low, below=high),
        "days": stats.Windows(total, "day"),
        "pairs": stats.Windows(0, 2),
        "store": stats.Deficit(total, mean_total),
        "stores": stats.Deficit(0, middle, window=70),
        "ramps": stats.Ramps(total, 24),
        "few ramps": stats.Ramps(0, 1, bins=[low - high, 0.0, 1e-3, middle - low]),
        "values": stats.Histogram(0, 50),
        "up": stats.Passages(0, start=low, target=high),
        "down": stats.Passages(0, start=high, target=low),
    }


def assert_same_statistics(found, expected):
    """Integers are equal, and sums agree to rounding."""
    assert list(found) == list(expected)
    for label, result in expected.items():
        for name, value in vars(result).items():
            own, where = getattr(found[label], name), f"{name} of {label}"
            if np.asarray(value).dtype.kind == "f":
                np.testing.assert_allclose(own, value, rtol=1e-9, atol=1e-8, err_msg=where)
            else:
                np.testing.assert_array_equal(own, value, err_msg=where, strict=True)


def turbine(speed, seed, cut_in=3.0, rated_speed=12.0, rated_power=3000.0):
    """A series with a smooth power curve, which is returned too, and a little noise on it."""

    def curve(v):
        x = np.clip((v - cut_in) / (rated_speed - cut_in), 0, 1)
        return rated_power * (0.3 * x**2 + 0.7 * x**3 * (4 - 3 * x))

    rng = np.random.default_rng(seed)
    power = curve(speed) + rng.normal(0, 0.003 * rated_power, speed.size)
    direction = rng.normal(0, 4, speed.size).cumsum() % 360
    values = np.column_stack([speed, power, direction])
    names, units = ["speed", "power", "direction"], ["m/s", "kW", "°"]
    return fk.Series(values, names=names, units=units, dt=600, start="2020-01-01"), curve


def weibull_wind(size, scale, seed):
    """Correlated speeds whose law is Weibull with shape 2."""
    return np.hypot(*ornstein_uhlenbeck(size, 1, np.eye(2) / 2, 0.01, seed).T) * scale


def wind_park(count, size, seed):
    """Turbines that share most of their wind, each silent for a tenth of the time in turn."""
    common, park = weibull_wind(size, 9, seed), {}
    for k in range(count):
        local = ornstein_uhlenbeck(size, 1, 0.5, 0.3, 100 * seed + k)[:, 0]
        series, _ = turbine(np.abs(common * (0.95 + 0.1 * k / count) + local), k)
        silent = np.arange(size) * 10 // size == k % 10
        park[f"T{k}"] = series.replace(values=np.where(silent[:, None], np.nan, series.values))
    return park


def park_table(names, seed):
    parts = {}
    for k, name in enumerate(names):
        series, _ = turbine(weibull_wind(300, 9, seed=seed + k), k)
        table = pd.DataFrame(series.values.round(2), series.times, series.names)
        parts[name] = table[5 * k :].rename_axis("time")
    return parts
