"""Drift and diffusion by Dynkin's formula, which is linear in their terms.

Over a stretch of lags, E[dx] = int E[h] ds and E[d(r r')] = int E[r h' + h r' + 2 D] ds, where r is
the step less its mean motion. The bins' own positions are the instruments.
"""

from typing import NamedTuple, Protocol

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.subsets import Sparse, restricted, sparsest
from fastkm.analysis.equations.symptoms import paces
from fastkm.analysis.equations.terms import Libraries, Library

_PROBABILITY = (5, 3.5)
"""By how many standard deviations a chi^2 may exceed its mean before that counts as misfit: for
fine bins, of which some hold few pairs, and for groups of them."""
_TERMS_AT_STAKE = 6
"""However many candidates there are, the error of about so many ends up in a sparse drift."""
_LEAST_RESCALING = 1e-3
"""Keeps a smooth variance positive when it is scaled to the measured ones."""

# The method's own error, as a share of the function. It has a part for each thing that is corrected
# for, as no correction is exact.
ERROR_OF_A_STEP = 0.01
"""Times the pace. Data from an integrator with 50 substeps are themselves off by that much."""
ERROR_OF_BINS = 3
"""Times the share of the variance that lies within bins."""
_ERROR_OF_CORRECTION = 0.05
"""Of what the drift adds to the variance of a step, which may be all there is."""


class Fit(NamedTuple):
    """The drift of each variable, and the diffusion of each pair i <= j."""

    drift: list[Sparse]
    diffusion: dict[tuple[int, int], Sparse]
    misfit: float
    """The largest share of a function that the terms clearly leave unexplained."""
    vagueness: float
    """The largest sampling error of a drift whose terms are not known, as a share of it."""
    joint: Array | None = None
    """The covariance of all terms of one variable, if those of h and of D are linked."""


class Variances(NamedTuple):
    """In each bin, of what one pair adds to the side of the formula that is measured."""

    for_weights: Array
    for_errors: Array


def unexplained(
    bins: Bins, counts: Array, measured: Array, fitted: Array, variance: Array, scale: float = 0
) -> float:
    """What share of the bins' values, or of `scale`, a fit clearly leaves unexplained.

    A smooth misfit is lost in the chance of many fine bins, so they are also taken in groups.
    """
    weights = counts / variance
    whole = weights @ (measured**2 + scale**2)
    found = 0.0
    for groups, probability in zip(
        (np.arange(weights.size), bins.groups), _PROBABILITY, strict=True
    ):
        totals = np.bincount(groups, weights)
        misses = np.bincount(groups, weights * (measured - fitted))[totals > 0]
        # By chance, a chi^2 has a mean of its number of parts, and twice that variance.
        excess = np.sum(misses**2 / totals[totals > 0]) - misses.size
        if excess > probability * np.sqrt(2 * misses.size):
            found = max(found, float(np.sqrt(excess / whole)))
    return found


def vagueness(bins: Bins, k: int, drift: Array, covariance: Array, diffusion: Sparse) -> float:
    """A drift may be 0, so its error is also set against one that would just hold the data."""
    holding = abs(bins.pooled(diffusion.library.here @ diffusion.orthonormal)) / bins.spreads[k]
    variances = np.diag(covariance)
    # The error adds to the drift's size too, which must not make it look known.
    size = np.sqrt(max(drift @ drift - variances.sum(), 0))
    error = np.sqrt(_TERMS_AT_STAKE * variances.mean())
    return float(error / max(size, holding, np.finfo(float).tiny ** 0.5))


class Stretch(Protocol):
    """Both sides of the formula in each bin, over some lags."""

    bins: Bins
    counts: Array
    length: int
    motion: Array
    """E[dx], bins x variables."""
    variances: list[Array]
    """Of each variable's motion, smoothed over the bins."""
    own_error: float
    """Its share of the method's own error, beside that of the step."""

    def integrals(self, library: Library) -> Array:
        """int E[f] ds for each orthonormal function f, bins x functions."""

    def diffusion_targets(self, drift: list[Sparse]) -> dict[tuple[int, int], Array]:
        """int E[2 D_ij] ds."""

    def drift_variances(self, i: int) -> Variances: ...

    def diffusion_variances(self, i: int, j: int) -> Variances: ...


def scaled_variances(bins: Bins, smooth: Array, measured: Array, length: int) -> Variances:
    """Each step lies in `length` overlapping stretches, which multiplies the variance."""
    variance = length * smooth * max(bins.pooled(measured / smooth), _LEAST_RESCALING)
    return Variances(variance, variance)


class _Solution:
    """That of design @ sizes = target with all of a library's terms."""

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

    def sparsest(self, own_error: float, lenient: bool) -> Sparse:
        return sparsest(self._library, self.sizes, self.covariance, own_error, lenient)

    def misfit(self, bins: Bins, found: Sparse, scale: float = 0) -> float:
        """Of a function that is judged against `scale`, if that is larger."""
        unit = np.linalg.norm(np.average(self._design, 0, self._counts))
        fitted = self._design @ found.orthonormal
        return unexplained(bins, self._counts, self._target, fitted, self._variance, scale * unit)


def dynkin(stretch: Stretch, libraries: Libraries, lenient: bool = False) -> Fit:
    """Fit the drift, and given that, the diffusion."""
    bins = stretch.bins
    counts = stretch.counts
    design = stretch.integrals(libraries.drift)
    of_drift = [
        _Solution(libraries.drift, counts, design, stretch.motion[:, i], stretch.drift_variances(i))
        for i in range(bins.width)
    ]
    pace = float(bins.pooled(paces(bins, [own.whole() for own in of_drift])))
    share = stretch.own_error + ERROR_OF_A_STEP * pace * stretch.length / 2
    drift = [own.sparsest(share * own.size, lenient) for own in of_drift]
    misfits = [own.misfit(bins, found) for own, found in zip(of_drift, drift, strict=True)]

    diffusion = {}
    design = 2 * stretch.integrals(libraries.diffusion)
    duration = 2 * stretch.length * bins.dt
    uncorrected = [bins.pooled(variance) / duration for variance in stretch.variances]
    for (i, j), target in stretch.diffusion_targets(drift).items():
        variances = stretch.diffusion_variances(i, j)
        solution = _Solution(libraries.diffusion, counts, design, target, variances)
        # D_ij may well be 0, so it is also judged against the variance of the steps.
        scale = float(np.sqrt(uncorrected[i] * uncorrected[j]))
        own_error = share * max(solution.size, scale)
        if i == j:
            own_error += _ERROR_OF_CORRECTION * abs(scale - float(bins.pooled(target)) / duration)
        diffusion[i, j] = solution.sparsest(own_error, lenient)
        is_a_variance = i == j and diffusion[i, j].kept
        misfits.append(solution.misfit(bins, diffusion[i, j], 0 if is_a_variance else scale))
    vague = max(
        vagueness(bins, k, own.sizes, own.covariance, diffusion[k, k])
        for k, own in enumerate(of_drift)
    )
    return Fit(drift, diffusion, max(misfits), vague)
