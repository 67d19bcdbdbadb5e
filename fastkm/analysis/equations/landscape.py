"""The potential of an equation in one variable, and its mean first-passage times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError

Function = Callable[[Array], Array]

_NODES = 20_001
"""The nodes of an integral, across the range that is asked for."""


class Landscape(NamedTuple):
    """The diffusion and the potential, -ln density, on an even grid."""

    grid: Array
    diffusion: Array
    potential: Array

    def passage_time(self, start: float, target: float) -> float:
        """Compute the mean first-passage time, the integral of CDF / (D p) from start to target."""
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


class Ring(NamedTuple):
    """The landscape of a periodic variable, on an even grid over one turn with both its ends."""

    grid: Array
    diffusion: Array
    work: Array
    """The integral of h / D. If it does not come back to 0, a current flows around."""

    @classmethod
    def of(cls, drift: Function, diffusion: Function, lo: float, period: float) -> "Ring":
        from scipy.integrate import cumulative_trapezoid

        grid = lo + np.linspace(0, period, _NODES)
        d = _positive(diffusion(grid), grid)
        return cls(grid, d, cumulative_trapezoid(drift(grid) / d, grid, initial=0))

    def _integrals(self) -> tuple[Array, Array]:
        """Return the logarithms of the integral of exp(-work) up to each node, and on from it."""
        parts = np.logaddexp(-self.work[1:], -self.work[:-1]) + np.log(np.diff(self.grid) / 2)
        before = np.append(-np.inf, np.logaddexp.accumulate(parts))
        after = np.append(np.logaddexp.accumulate(parts[::-1])[::-1], -np.inf)
        return before, after

    @property
    def potential(self) -> Array:
        """The potential -ln p, where p = exp(work) / D times int exp(-work) over the next turn."""
        before, after = self._integrals()
        potential = np.log(self.diffusion) - self.work - np.logaddexp(after, before - self.work[-1])
        potential -= potential.min()
        return potential + np.log(np.trapezoid(np.exp(-potential), self.grid))

    def time_to_either_end(self, start: float) -> float:
        """Compute the mean first-passage time to either end of the turn, by Green's function."""
        before, after = self._integrals()
        at = round((start - self.grid[0]) / (self.grid[1] - self.grid[0]))
        is_below = np.arange(self.grid.size) < at
        green = np.where(is_below, before + after[at], before[at] + after) - after[0]
        with np.errstate(over="ignore"):
            return float(np.trapezoid(np.exp(green + self.work) / self.diffusion, self.grid))


def _positive(diffusion: Array, grid: Array) -> Array:
    if diffusion.min() <= 0:
        raise InputError(f"The diffusion is not positive at {grid[diffusion.argmin()]:.4g}.")
    return diffusion


def _leading(mask: Array) -> int:
    """Count the true entries before the first false one."""
    return np.cumprod(mask).sum()


def landscape(
    drift: Function, diffusion: Function, lo: float, hi: float, beyond: bool = True
) -> Landscape:
    """Tabulate the potential from `lo` to `hi`.

    With `beyond`, go up to as far again on each side, while the drift points back.
    """
    from scipy.integrate import cumulative_trapezoid, trapezoid

    grid = np.linspace(2 * lo - hi, 2 * hi - lo, 3 * _NODES + 1)
    middle = slice(_NODES, 2 * _NODES + 1)
    d = diffusion(grid)
    h = drift(grid)
    _positive(d[middle], grid[middle])

    leads_back = (d > 0) & (h * (grid - lo / 2 - hi / 2) < 0) & beyond
    below = _leading(leads_back[: middle.start][::-1])
    above = _leading(leads_back[middle.stop :])
    covered = slice(middle.start - below, middle.stop + above)
    grid = grid[covered]
    d = d[covered]
    h = h[covered]

    potential = np.log(d) - cumulative_trapezoid(h / d, grid, initial=0)
    potential -= potential.min()  # so that the exponential cannot overflow
    mass = trapezoid(np.exp(-potential), grid)
    return Landscape(grid, d, potential + np.log(mass))
