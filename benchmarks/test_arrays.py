"""Other arrays than the headline's, on one thread and two."""

from functools import lru_cache, partial

import numpy as np
import pytest

import fastkm as fk
import peers
import workloads

CASES = {
    "1-D": {"bins": [60]},
    "2-D": {},
    "3-D": {"bins": [20, 20, 20]},
    "2-D, float32": {"dtype": np.float32},
    "2-D, column order": {"layout": "F"},
    "2-D, uneven edges": {"uneven": True},
    "2-D, 5 % gaps": {"gaps": True},
    "2-D, order 4": {"order": 4},
    "2-D, five lags": {"lags": [1, 2, 3, 4, 5]},
    **{f"2-D, 1e{k} samples": {"size": 10**k} for k in (4, 5, 6, 8)},
}
USUAL = {
    "bins": [60, 80],
    "size": 10**7,
    "dtype": np.float64,
    "layout": "C",
    "uneven": False,
    "gaps": False,
    "order": 2,
    "lags": [1],
}


@lru_cache(1)
def built(name):
    case = USUAL | CASES[name]
    x = workloads.process(case["size"], len(case["bins"])).astype(
        case["dtype"], case["layout"], copy=False
    )
    if case["gaps"]:
        x[np.random.default_rng(1).random(len(x)) < 0.05] = np.nan
    power = 3 if case["uneven"] else 1
    return case, x, [6.5 * np.linspace(-1, 1, n + 1) ** power for n in case["bins"]]


@pytest.mark.parametrize("who", ["fastkm", "1 thread", "bincount", "boost-histogram"])
@pytest.mark.parametrize("name", CASES)
def test_moments(race, name, who):
    case, x, edges = built(name)

    def mine():
        threads = 1 if who == "1 thread" else None
        result = fk.estimate(x, edges, lags=case["lags"], order=case["order"], threads=threads)
        return result, result.drift, result.diffusion

    def theirs():
        peer = peers.bincount if who == "bincount" else peers.boost
        return [peer(x, edges, case["order"], lag, case["gaps"]) for lag in case["lags"]]

    if is_peer := who in ("bincount", "boost-histogram"):
        for lag, found in zip(case["lags"], theirs(), strict=True):
            peers.assert_agrees(mine()[0], found, lag)
    rounds = 25 if len(x) <= 10**6 else 5
    race(f"Array, {name}", who, theirs if is_peer else mine, len(x), rounds)


def test_given_weights_and_times(rivals):
    _, x, edges = built("2-D")
    weights = np.random.default_rng(2).random(len(x))
    times = weights.cumsum()

    def mine(bins=edges, **options):
        return lambda: fk.estimate(x, bins, **options).diffusion

    def by_bincount(weighs, takes):
        """The same sums: the counts, both orders, the starts, and the divisor."""
        steps, w, taken = np.diff(x, axis=0), weights[:-1], np.diff(times) if takes else None
        cell = 0
        for column, own in zip(x[:-1].T, edges, strict=True):
            place = (column - own[0]) * ((own.size - 1) / (own[-1] - own[0]))
            cell = cell * (own.size - 1) + place.astype(int)
        dx, dy = steps.T
        terms = [dx, dy, dx * dx, dx * dy, dy * dy]
        mass = w if weighs else taken
        summed = [*(w * term if weighs else term for term in terms), *(mass * x[:-1].T), mass]
        sums = [np.bincount(cell, each, 60 * 80) for each in [None, *summed]]
        with np.errstate(invalid="ignore"):
            return sums[3] / sums[-1] / 2

    for options in {"weights": weights}, {"times": times}:
        theirs = partial(by_bincount, "weights" in options, "times" in options)
        np.testing.assert_allclose(mine(**options)()[..., 0, 0].ravel(), theirs(), rtol=1e-9)
        rivals(f"With {next(iter(options))}", {"fastkm": mine(**options), "bincount": theirs}, 3)
    calls = {
        "the full estimate": mine(),
        "one variable given both": mine(given=[0, 1], variables=1),
        "one given the other": mine(edges[:1], given=0, variables=1),
        "weights": mine(weights=weights),
        "times": mine(times=times),
    }
    rivals("The headline's array", calls, 25)
