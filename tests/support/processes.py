"""Known diffusions, integrated by Heun's rule on their own, without fastkm."""

import numpy as np
from numba import njit
from scipy.signal import lfilter

# Each is called with one signature only, as workers that fill a cache at once can mix up several.
_compiled = njit(cache=True)


@_compiled
def _well(rows, dt, rng, a, b, d0, d2):
    parts = max(2, round(dt * a / 0.005))
    out, x, step = np.empty(rows), np.sqrt(a / b), dt / parts
    for row in range(rows):
        out[row] = x
        for _ in range(parts):
            dw, g = rng.standard_normal() * np.sqrt(step), np.sqrt(2 * (d0 + d2 * x * x))
            h, kick = a * x - b * x**3, g * dw + d2 * x * (dw * dw - step)
            guess = x + h * step + kick
            x += (h + a * guess - b * guess**3) * step / 2 + kick
    return out


def well(rows, dt, seed, a=1.0, b=1.0, d0=0.2, d2=0.1):
    """h = a x - b x^3 and D = d0 + d2 x^2. In a well it relaxes at the rate 2 a."""
    return _well(rows, float(dt), np.random.default_rng(seed), *map(float, (a, b, d0, d2)))


@_compiled
def _van_der_pol(rows, dt, rng, mu, d):
    parts = max(2, round(dt / 0.005))
    out, x, y, step = np.empty((rows, 2)), 2.0, 0.0, dt / parts
    for row in range(rows):
        out[row, 0], out[row, 1] = x, y
        for _ in range(parts):
            a, b = rng.normal(0, np.sqrt(2 * d * step)), rng.normal(0, np.sqrt(2 * d * step))
            force = mu * (1 - x * x) * y - x
            u, v = x + y * step + a, y + force * step + b
            x, y = x + (y + v) * step / 2 + a, y + (force + mu * (1 - u * u) * v - u) * step / 2 + b
    return out


def van_der_pol(rows, dt, seed, mu=1.0, d=0.1):
    return _van_der_pol(rows, float(dt), np.random.default_rng(seed), float(mu), float(d))


def relaxing(rows, dt, seed, rate=1.0, d=1.0, jumps=0.0, size=1.0):
    """Ornstein-Uhlenbeck, exactly; with normal jumps at a rate, placed in the middle of a step."""
    rng, kept = np.random.default_rng(seed), np.exp(-rate * dt)
    kicks = rng.normal(0, np.sqrt(d / rate * (1 - kept**2)), rows)
    kicks += rng.normal(0, size, rows) * np.sqrt(rng.poisson(jumps * dt, rows) * kept)
    kicks[0] = rng.normal(0, np.sqrt(d / rate))
    return lfilter([1], [1, -kept], kicks)


@_compiled
def _spreading(rows, dt, rng):
    out, x, step = np.empty(rows), 0.0, dt / 2
    for row in range(rows):
        for _ in range(2):
            x += -x * step + np.sqrt(2 * (0.5 + 0.2 * x * x) * step) * rng.standard_normal()
        out[row] = x
    return out


def spreading(rows, dt, seed):
    """h = -x and D = 0.5 + 0.2 x^2, whose values follow Student's t with six degrees of freedom."""
    return _spreading(rows, float(dt), np.random.default_rng(seed))
