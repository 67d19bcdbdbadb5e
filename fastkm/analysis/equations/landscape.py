"""The potential of an equation in one variable, and the times to cross it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError

_NODES = 20_001
"""Of an integral, across the range that is asked for."""


class Landscape(NamedTuple):
    """The diffusion and the potential, -ln density, on an even grid."""

    grid: Array
    diffusion: Array
    potential: Array

    def passage_time(self, start: float, target: float) -> float:
        """The integral from start to target of the probability behind, over D times the density."""
        forwards = slice(None, None, 1 if target >= start else -1)
        spacing = self.grid[1] - self.grid[0]
        # The trapezoid rule in logarithms, as the density on a high barrier would round to 0.
        log_density = -self.potential[forwards]
        log_trapezoids = np.logaddexp(log_density[1:], log_density[:-1])
        log_behind = np.append(-np.inf, np.logaddexp.accumulate(log_trapezoids))
        with np.errstate(over="ignore"):
            slowness = np.exp(log_behind - log_density)[forwards] * spacing / (2 * self.diffusion)
        path = np.linspace(min(start, target), max(start, target), _NODES)
        along = np.interp(path, self.grid, slowness)
        return float((along[1:] + along[:-1]).sum() * (path[1] - path[0]) / 2)


def _leading(mask: Array) -> int:
    """How many are true before the first that is not."""
    return np.cumprod(mask).sum()


def landscape(
    drift: Callable[[Array], Array], diffusion: Callable[[Array], Array], lo: float, hi: float
) -> Landscape:
    """From lo to hi, and up to as far again on each side, for as long as the drift leads back."""
    from scipy.integrate import cumulative_trapezoid, trapezoid

    grid = np.linspace(2 * lo - hi, 2 * hi - lo, 3 * _NODES + 1)
    middle = slice(_NODES, 2 * _NODES + 1)
    d = diffusion(grid)
    h = drift(grid)
    if d[middle].min() <= 0:
        raise InputError(
            f"The diffusion is not positive at {grid[middle][d[middle].argmin()]:.4g}."
        )

    leads_back = (d > 0) & (h * (grid - lo / 2 - hi / 2) < 0)
    below = _leading(leads_back[: middle.start][::-1])
    above = _leading(leads_back[middle.stop :])
    kept = slice(middle.start - below, middle.stop + above)
    grid = grid[kept]
    d = d[kept]
    h = h[kept]

    potential = np.log(d) - cumulative_trapezoid(h / d, grid, initial=0)
    potential -= potential.min()  # so that the exponential cannot overflow
    mass = trapezoid(np.exp(-potential), grid)
    return Landscape(grid, d, potential + np.log(mass))
