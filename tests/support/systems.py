"""Systems with a known equation, integrated on their own, and how `discover` fares on them."""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit

from fastkm import analysis

_STEP = 0.001
"""The longest of Heun's rule."""


class System(NamedTuple):
    drift: Callable
    """Of a point, and it gives a tuple."""
    root: Callable
    """Of the diffusion, as a tuple of rows: D = g g'."""
    start: tuple
    dt: float
    rows: int
    terms: list | None = None
    """Those of each variable's drift, if it has such. Otherwise the functions are compared."""
    within_range: bool = True
    period: object = None
    shown: int | None = None
    """How many variables are measured."""
    noise: float = 0


@njit
def _heun(drift, root, x, dt, rows, rng):
    parts = max(round(dt / _STEP), 4) if dt < 0.01 else 10 * max(round(dt / 0.05), 1)
    step = dt / parts
    out = np.empty((rows, x.size))
    guess = np.empty(x.size)
    z = np.empty(x.size)
    for row in range(-rows // 20, rows):
        for _ in range(parts):
            h, g = drift(x), root(x)
            for i in range(x.size):
                z[i] = np.sqrt(2 * step) * rng.standard_normal()
            for i in range(x.size):
                guess[i] = x[i] + h[i] * step
                for j in range(x.size):
                    guess[i] += g[i][j] * z[j]
            later = drift(guess)
            for i in range(x.size):
                x[i] = guess[i] + (later[i] - h[i]) * step / 2
        out[max(row, 0)] = x
    return out


_compiled = cache(njit)


def record(system, seed):
    rng = np.random.default_rng(seed)
    functions = map(_compiled, (system.drift, system.root))
    x = _heun(*functions, np.array(system.start, float), system.dt, system.rows, rng)
    return (x + system.noise * rng.standard_normal(x.shape))[:, : system.shown]


def discovered(system, x):
    with warnings.catch_warnings(action="ignore"):
        return analysis.discover(x, dt=system.dt, period=system.period)


def is_right(system, equation, x):
    """It has the true terms, if there are such, and both functions are within a fifth."""
    if system.shown:
        return False
    if system.terms and [set(own) for own in equation.drift_terms] != system.terms:
        return False
    points = x[:: len(x) // 500]
    roots = np.array([system.root(point) for point in points])
    true = [np.array([system.drift(point) for point in points]), roots @ roots.swapaxes(1, 2)]
    at = points if x.shape[1] > 1 else points[:, 0]
    found = equation.drift(at), equation.diffusion(at)
    return all(
        np.linalg.norm(own.ravel() - truth.ravel()) < 0.2 * np.linalg.norm(truth)
        for own, truth in zip(found, true, strict=True)
    )


def verdicts(system, seeds):
    found = Counter({"right": 0, "not trusted": 0, "wrong": 0})
    for seed in seeds:
        x = record(system, seed)
        equation = discovered(system, x)
        verdict = "right" if is_right(system, equation, x) else "wrong"
        found[verdict if equation.trusted else "not trusted"] += 1
    return found


def _well(x):
    return (x[0] - x[0] ** 3,)


def _of_well(x):
    return ((0.25**0.5,),)


_WELL = [{(1,), (3,)}]
_OSCILLATOR = [{(0, 1)}, {(1, 0), (0, 1)}]

SYSTEMS = {
    "Weak friction": System(
        lambda x: (x[1], -x[0] - 0.03 * x[1]),
        lambda x: ((0.001**0.5, 0.0), (0.0, 0.03**0.5)),
        (1, 0), 0.05, 10**6, _OSCILLATOR,
    ),
    "Inertia: no noise in x": System(
        lambda x: (x[1], x[0] - x[0] ** 3 - 0.5 * x[1]),
        lambda x: ((0.0, 0.0), (0.0, 0.15**0.5)),
        (1, 0), 0.05, 3 * 10**5, [{(0, 1)}, {(1, 0), (3, 0), (0, 1)}],
    ),
    "Chaos: Lorenz": System(
        lambda x: (10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]),
        lambda x: ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)),
        (1, 1, 20), 0.005, 10**6,
        [{(1, 0, 0), (0, 1, 0)}, {(1, 0, 0), (0, 1, 0), (1, 0, 1)}, {(1, 1, 0), (0, 0, 1)}],
    ),
    "Limit cycle": System(
        lambda x: (x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]),
        lambda x: ((0.2, 0.0), (0.0, 0.4)),
        (2, 0), 0.02, 2 * 10**5, [{(0, 1)}, {(1, 0), (0, 1), (2, 1)}],
    ),
    "Stiff": System(
        lambda x: (x[1] - 1.5 * x[0], 30 * (x[0] - x[1])),
        lambda x: ((0.5, 0.0), (0.0, 2.0)),
        (0, 0), 0.005, 10**6, [{(1, 0), (0, 1)}] * 2,
    ),
    "Stiff, and coarsely sampled": System(
        lambda x: (x[1] - 1.5 * x[0], 30 * (x[0] - x[1])),
        lambda x: ((0.5, 0.0), (0.0, 2.0)),
        (0, 0), 0.05, 10**5, [{(1, 0), (0, 1)}] * 2, within_range=False,
    ),
    "Periodic: a tilted washboard": System(
        lambda x: (0.5 - np.sin(x[0]),), lambda x: ((0.5**0.5,),),
        (0,), 0.05, 2 * 10**5, [{(0,), (-1,)}], period=2 * np.pi,
    ),
    "Periodic: a dihedral": System(
        lambda x: (1.5 * np.sin(3 * x[0]) + 0.5 * np.sin(x[0]),), lambda x: ((0.6,),),
        (1,), 0.05, 2 * 10**5, [{(-1,), (-3,)}], period=2 * np.pi,
    ),
    "Periodic: a pendulum": System(
        lambda x: (x[1], -np.sin(x[0]) - 0.4 * x[1]),
        lambda x: ((0.1, 0.0), (0.0, 0.6)),
        (0, 0), 0.05, 2 * 10**5, [{(0, 1)}, {(-1, 0), (0, 1)}], period=(2 * np.pi, None),
    ),
    "Periodic: a fast rotor": System(
        lambda x: (2 - 0.5 * np.sin(x[0]),), lambda x: ((0.1**0.5,),),
        (0,), 0.05, 2 * 10**5, [{(0,), (-1,)}], period=2 * np.pi,
    ),
    "Logistic growth, far from 0": System(
        lambda x: (x[0] * (1 - x[0]),), lambda x: ((0.05**0.5 * x[0],),),
        (1,), 0.05, 2 * 10**5, [{(1,), (2,)}], within_range=False,
    ),
    "Not polynomial: tanh": System(
        lambda x: (-np.tanh(3 * x[0]),), lambda x: ((0.5**0.5,),),
        (0,), 0.02, 2 * 10**5, within_range=False,
    ),
    "Not polynomial: a switch": System(
        lambda x: (0.2 + 2 * x[0] ** 4 / (1 + x[0] ** 4) - x[0],), lambda x: ((0.25,),),
        (1,), 0.05, 2 * 10**5, within_range=False,
    ),
    "A hidden variable": System(
        lambda x: (x[1] - x[0], -0.2 * x[1]),
        lambda x: ((0.5, 0.0), (0.0, 0.3)),
        (0, 0), 0.02, 2 * 10**5, within_range=False, shown=1,
    ),
    "Multiplicative noise": System(
        lambda x: (1 - x[0],), lambda x: ((np.sqrt(0.15 * abs(x[0])),),),
        (1,), 0.02, 2 * 10**5, [{(0,), (1,)}],
    ),
    "Noise shared by two variables": System(
        lambda x: (-x[0], x[0] - 2 * x[1]),
        lambda x: ((0.7, 0.0), (0.4, 0.3)),
        (0, 0), 0.02, 2 * 10**5, [{(1, 0)}, {(1, 0), (0, 1)}],
    ),
    "Noise correlated in time": System(
        lambda x: (x[0] - x[0] ** 3 + x[1], -10 * x[1]),
        lambda x: ((0.0, 0.0), (0.0, 5.0)),
        (1, 0), 0.02, 2 * 10**5, within_range=False, shown=1,
    ),
    "Measurement noise": System(_well, _of_well, (1,), 0.01, 5 * 10**5, _WELL, noise=0.1),
    "Coarse steps": System(_well, _of_well, (1,), 0.3, 10**5, _WELL),
    "Short: 3,000 noisy rows": System(_well, _of_well, (1,), 0.01, 3000, _WELL, False, noise=0.1),
    "Short: 5,000 rows": System(_well, _of_well, (1,), 0.03, 5000, _WELL, False),
    "Short: 10,000 rows": System(_well, _of_well, (1,), 0.03, 10_000, _WELL, False),
}  # fmt: skip
