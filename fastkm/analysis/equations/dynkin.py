"""Drift and diffusion by Dynkin's formula, which is linear in their terms.

Over an interval of lags, E[dx] = int E[h] ds and E[d(r r')] = int E[r h' + h r' + 2 D] ds, where r
is the step less its mean motion. The regression uses the bins' positions as instrumental variables.
"""

from typing import NamedTuple, Protocol

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.subsets import Sparse, restricted, sparsest
from fastkm.analysis.equations.symptoms import paces
from fastkm.analysis.equations.terms import Libraries, Library

_MISFIT_SIGMAS = (5, 3.5)
"""The standard deviations by which chi^2 may exceed its mean: for fine bins, and for groups.

Fine bins get more room, as some of them hold few pairs.
"""
_TERMS_AT_STAKE = 6
"""The number of terms whose errors end up in a sparse drift, whatever the candidates."""
_LEAST_RESCALING = 1e-3
"""Keeps a smooth variance positive when it is scaled to the measured ones."""

# The method's own error, as a share of the function. It has a part for each thing that is corrected
# for, as no correction is exact.
ERROR_OF_A_STEP = 0.01
"""The error per unit of pace. Data integrated with 50 substeps are themselves off by that much."""
ERROR_OF_BINS = 3
"""The error per share of the variance that lies within bins."""
_ERROR_OF_CORRECTION = 0.05
"""The relative error of what the drift adds to a step's variance, which may be all of it."""


class Fit(NamedTuple):
    """The drift of each variable, and the diffusion of each pair i <= j."""

    drift: list[Sparse]
    diffusion: dict[tuple[int, int], Sparse]
    misfit: float
    """The largest share of a function that the terms clearly leave unexplained."""
    vagueness: float
    """The largest sampling error of a drift whose terms are not known, as a share of it."""
    joint: Array | None = None
    """The joint covariance of the terms of h and D of one variable, if they are correlated."""


class Variances(NamedTuple):
    """The variance, in each bin, of one pair's contribution to the measured side of the formula."""

    for_weights: Array
    for_errors: Array


def unexplained(
    bins: Bins, counts: Array, measured: Array, fitted: Array, variance: Array, scale: float = 0
) -> float:
    """Return the share of the bins' values, or of `scale`, that a fit significantly misses.

    A smooth misfit is lost in the noise of many fine bins, so they are also tested in groups.
    """
    weights = counts / variance
    whole = weights @ (measured**2 + scale**2)
    largest = 0.0
    for groups, sigmas in zip((np.arange(weights.size), bins.groups), _MISFIT_SIGMAS, strict=True):
        totals = np.bincount(groups, weights)
        misses = np.bincount(groups, weights * (measured - fitted))[totals > 0]
        # For a correct fit, chi^2 with n degrees of freedom has mean n and variance 2 n.
        excess = np.sum(misses**2 / totals[totals > 0]) - misses.size
        if excess > sigmas * np.sqrt(2 * misses.size):
            largest = max(largest, float(np.sqrt(excess / whole)))
    return largest


def vagueness(bins: Bins, k: int, drift: Array, covariance: Array, diffusion: Sparse) -> float:
    """Return the drift's sampling error, relative to its size.

    A drift may be 0, so its size counts as at least D / sd, which would just confine the data.
    """
    holding = abs(bins.pooled(diffusion.library.here @ diffusion.orthonormal)) / bins.spreads[k]
    variances = np.diag(covariance)
    # The error adds to the drift's size too, which must not make it look known.
    size = np.sqrt(max(drift @ drift - variances.sum(), 0))
    error = np.sqrt(_TERMS_AT_STAKE * variances.mean())
    return float(error / max(size, holding, np.finfo(float).tiny ** 0.5))


class Sides(Protocol):
    """Both sides of the formula in each bin, over some lags."""

    bins: Bins
    counts: Array
    length: int
    motion: Array
    """The mean increment E[dx], bins x variables."""
    variances: list[Array]
    """The variance of each variable's increment, smoothed over the bins."""
    systematic_error: float
    """The method's relative error, apart from that of the finite step."""

    def integrals(self, library: Library) -> Array:
        """Return int E[f] ds for each orthonormal function f, bins x functions."""

    def diffusion_targets(self, drift: list[Sparse]) -> dict[tuple[int, int], Array]:
        """Return int E[2 D_ij] ds for each pair i <= j."""

    def drift_variances(self, i: int) -> Variances: ...

    def diffusion_variances(self, i: int, j: int) -> Variances: ...


def scaled_variances(bins: Bins, smooth: Array, measured: Array, length: int) -> Variances:
    """Scale a smooth variance to the measured one, times `length` as the intervals overlap."""
    variance = length * smooth * max(bins.pooled(measured / smooth), _LEAST_RESCALING)
    return Variances(variance, variance)


class _Regression:
    """The instrumental-variable solution of design @ sizes = target, with all candidate terms."""

    def __init__(
        self, library: Library, counts: Array, design: Array, target: Array, variances: Variances
    ) -> None:
        self._library = library
        self._counts = counts
        self._design = design
        self._target = target
        self._variance = np.maximum(*variances)
        instruments = library.here * (counts / variances.for_weights)[:, None]
        solver = np.linalg.solve(instruments.T @ design, instruments.T)
        self.sizes = solver @ target
        self.covariance = (solver * (variances.for_errors / np.maximum(counts, 1))) @ solver.T

    @property
    def size(self) -> float:
        """The function's root mean square."""
        return float(np.linalg.norm(self.sizes))

    def whole(self) -> Sparse:
        every = list(range(self.sizes.size))
        return restricted(self._library, self.sizes, self.covariance, every)

    def sparsest(self, systematic_error: float, lenient: bool) -> Sparse:
        return sparsest(self._library, self.sizes, self.covariance, systematic_error, lenient)

    def misfit(self, bins: Bins, function: Sparse, scale: float = 0) -> float:
        """Return the share of a function that is unexplained, or of `scale` if that is larger."""
        unit = np.linalg.norm(np.average(self._design, 0, self._counts))
        fitted = self._design @ function.orthonormal
        return unexplained(bins, self._counts, self._target, fitted, self._variance, scale * unit)


def dynkin(sides: Sides, libraries: Libraries, lenient: bool = False) -> Fit:
    """Fit the drift, and given that, the diffusion."""
    bins = sides.bins
    counts = sides.counts
    design = sides.integrals(libraries.drift)
    regressions = [
        _Regression(libraries.drift, counts, design, sides.motion[:, i], sides.drift_variances(i))
        for i in range(bins.width)
    ]
    pace = float(bins.pooled(paces(bins, [regression.whole() for regression in regressions])))
    share = sides.systematic_error + ERROR_OF_A_STEP * pace * sides.length / 2
    drift = [regression.sparsest(share * regression.size, lenient) for regression in regressions]
    misfits = [
        regression.misfit(bins, function)
        for regression, function in zip(regressions, drift, strict=True)
    ]

    diffusion = {}
    design = 2 * sides.integrals(libraries.diffusion)
    duration = 2 * sides.length * bins.dt
    uncorrected = [bins.pooled(variance) / duration for variance in sides.variances]
    for (i, j), target in sides.diffusion_targets(drift).items():
        variances = sides.diffusion_variances(i, j)
        solution = _Regression(libraries.diffusion, counts, design, target, variances)
        # D_ij may well be 0, so it is also judged against the variance of the steps.
        scale = float(np.sqrt(uncorrected[i] * uncorrected[j]))
        systematic_error = share * max(solution.size, scale)
        if i == j:
            systematic_error += _ERROR_OF_CORRECTION * abs(
                scale - float(bins.pooled(target)) / duration
            )
        diffusion[i, j] = solution.sparsest(systematic_error, lenient)
        is_a_variance = i == j and diffusion[i, j].kept
        misfits.append(solution.misfit(bins, diffusion[i, j], 0 if is_a_variance else scale))
    vague = max(
        vagueness(bins, k, regression.sizes, regression.covariance, diffusion[k, k])
        for k, regression in enumerate(regressions)
    )
    return Fit(drift, diffusion, max(misfits), vague)
