"""Drift and diffusion by Dynkin's formula, which is linear in their terms.

Over a stretch of lags, E[dx] = int E[h] ds and E[d(r r')] = int E[r h' + h r' + 2 D] ds, where r is
the step less its mean motion. The bins' own positions are the instruments.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.subsets import Sparse, sparsest
from fastkm.analysis.equations.terms import Libraries, Library

Rule = dict[int, float]
"""The weight of each lag in an integral."""
TRAPEZOID: Rule = {0: 1 / 2, 1: 1 / 2}
SIMPSON: Rule = {0: 1 / 3, 1: 4 / 3, 2: 1 / 3}

_CHANCE = 5
"""By how many standard deviations a chi^2 may exceed its mean before the rest counts as misfit."""
_LEAST_RESCALING = 1e-3
"""Keeps a smooth variance positive when it is scaled to the measured ones."""
_NOISE_IN_A_BIN = 3
"""A bin's own variance over what it adds to a sum: much of its noise cancels against others'."""


class Fit(NamedTuple):
    """The drift of each variable, and the diffusion of each pair i <= j."""

    drift: list[Sparse]
    diffusion: dict[tuple[int, int], Sparse]
    misfit: float
    """The largest share of a function that the terms clearly leave unexplained."""


class _Variances(NamedTuple):
    """In each bin, of what one pair adds to the side of the formula that is measured."""

    for_weights: Array
    for_errors: Array


def trapezoid(lags: list[int]) -> Rule:
    """The trapezoid rule over lags that need not be evenly spaced."""
    gaps = np.diff(lags, prepend=lags[0], append=lags[-1])
    return dict(zip(lags, (gaps[1:] + gaps[:-1]) / 2, strict=True))


def unexplained(
    bins: Bins, measured: Array, fitted: Array, variance: Array, scale: float = 0
) -> float:
    """What share of the bins' values, or of `scale`, is neither in a fit nor within chance."""
    weights = bins.counts / variance
    count = len(measured)
    # By chance, a chi^2 has a mean of `count`, and twice that variance.
    excess = weights @ (measured - fitted) ** 2 - count - _CHANCE * np.sqrt(2 * count)
    return float(np.sqrt(max(excess, 0) / (weights @ (measured**2 + scale**2))))


def _solved(
    bins: Bins,
    library: Library,
    design: Array,
    target: Array,
    variances: _Variances,
    scale: float = 0,
) -> tuple[Sparse, float]:
    """The sparsest solution of design @ sizes = target, and its misfit."""
    instruments = library.here * (bins.counts / variances.for_weights)[:, None]
    solver = np.linalg.solve(instruments.T @ design, instruments.T)
    covariance = (solver * (variances.for_errors / bins.counts)) @ solver.T
    found = sparsest(library, solver @ target, covariance, scale)
    misfit = unexplained(
        bins,
        measured=target,
        fitted=design @ found.orthonormal,
        variance=np.maximum(variances.for_weights, variances.for_errors),
        scale=scale * np.linalg.norm(bins.pooled(design)),
    )
    return found, misfit


class _Stretch:
    """Both sides of the formula in each bin, from the first lag of a rule to its last."""

    def __init__(self, bins: Bins, rule: Rule, noise: tuple[float, ...], robust: bool) -> None:
        self.bins = bins
        self.rule = rule
        self.noise = noise
        self.robust = robust
        self.first = min(rule)
        self.last = max(rule)
        self.length = self.last - self.first
        self.clouds = {lag: bins.cloud(lag, noise) for lag in rule}

        before = self._mean_step(self.first)
        self.motion = self._mean_step(self.last) - before
        """E[dx], bins x variables."""
        self.smooth_motion = bins.smoothed(self.motion)
        begin = bins.smoothed(before)
        self.rests = {}
        """r at each lag: the steps, less a mean motion at a steady speed."""
        for lag, cloud in self.clouds.items():
            moved = begin + self.smooth_motion * (lag - self.first) / self.length
            self.rests[lag] = cloud.steps - moved[:, None]
        self.variances = [bins.variance(self._gained(i, i)) for i in range(bins.width)]
        """Of each variable's motion, smoothed over the bins."""

    def _mean_step(self, lag: int) -> Array:
        cloud = self.clouds[lag]
        return cloud.mean(cloud.steps)

    def _product(self, lag: int, i: int, j: int) -> Array:
        return self.rests[lag][..., i] * self.rests[lag][..., j]

    def _gained(self, i: int, j: int) -> Array:
        """E[d(r_i r_j)]."""
        before = self.clouds[self.first].mean(self._product(self.first, i, j))
        after = self.clouds[self.last].mean(self._product(self.last, i, j))
        return after - before

    def integrals(self, library: Library) -> Array:
        """int E[f] ds for each orthonormal function f, bins x functions."""
        parts = (
            self.rule[lag] * self.bins.dt * library.at(self.bins.ends(cloud), cloud.weights)
            for lag, cloud in self.clouds.items()
        )
        return np.asarray(sum(parts))

    def diffusion_targets(self, drift: list[Sparse]) -> dict[tuple[int, int], Array]:
        """int E[2 D_ij] ds: what r_i r_j gains, less what the bin's width and the drift add."""
        bins = self.bins
        pairs = list(combinations_with_replacement(range(bins.width), 2))
        fanning = bins.fanning(self.motion)
        targets = {(i, j): self._gained(i, j) - fanning[:, i, j] for i, j in pairs}
        for lag, weight in self.rule.items():
            cloud = self.clouds[lag]
            rest = self.rests[lag]
            ends = bins.ends(cloud)
            # The drift of r over a step is that of x, less the steady motion.
            pulls = [
                bins.dt * h.at(ends) - motion[:, None] / self.length
                for h, motion in zip(drift, self.smooth_motion.T, strict=True)
            ]
            for i, j in pairs:
                pulled = rest[..., i] * pulls[j] + rest[..., j] * pulls[i]
                targets[i, j] -= weight * cloud.mean(pulled)
        return targets

    def _clean_variances(self, smooth: Array, measured: Array) -> _Variances:
        """Each step lies in `length` overlapping stretches, which multiplies the variance."""
        smooth = smooth * max(self.bins.pooled(measured / smooth), _LEAST_RESCALING)
        if self.robust:
            equal = np.full(smooth.size, self.length * smooth.max())
            return _Variances(equal, self.length * np.maximum(measured, 0))
        return _Variances(self.length * smooth, self.length * smooth)

    def drift_variances(self, i: int) -> _Variances:
        if not self.noise:
            return self._clean_variances(self.variances[i], self._gained(i, i))
        variance = self.length * self.variances[i] + 2 * self.noise[i]  # noise at both ends
        return _Variances(variance, variance)

    def diffusion_variances(self, i: int, j: int) -> _Variances:
        v = self.variances
        noise = self.noise
        if not noise:
            product = self._product(self.last, i, j)
            if i == j:
                product = product - v[i][:, None]
            return self._clean_variances(v[i] * v[j], self.clouds[self.last].mean(product**2))
        blur = v[i] * noise[j] + v[j] * noise[i] + 2 * noise[i] * noise[j]
        # The square of a normal number has twice the variance of a product of two.
        factor = 2 if i == j else 1
        lasting = factor * (2 * self.length * v[i] * v[j] / 3 + 2 * blur)
        return _Variances(_NOISE_IN_A_BIN * lasting, lasting)

    def diffusion_scale(self, i: int, j: int) -> float:
        """D_ij may well be 0, so off the diagonal it is judged against sqrt(D_ii D_jj)."""
        if i == j:
            return 0.0
        both = self.bins.pooled(self.variances[i]) * self.bins.pooled(self.variances[j])
        return np.sqrt(both) / (2 * self.length * self.bins.dt)


def dynkin(
    bins: Bins,
    libraries: Libraries,
    rule: Rule,
    noise: tuple[float, ...] = (),
    robust: bool = False,
) -> Fit:
    """Fit the drift, and given that, the diffusion.

    With the variances of measurement `noise`, the rule must begin after lag 0. Errors come from
    smooth variances, times the overlap of the stretches. If `robust`, all pairs weigh the same, and
    errors come from each bin's own residuals.
    """
    stretch = _Stretch(bins, rule, noise, robust)
    misfits = []

    drift = []
    design = stretch.integrals(libraries.drift)
    for i in range(bins.width):
        variances = stretch.drift_variances(i)
        found, misfit = _solved(bins, libraries.drift, design, stretch.motion[:, i], variances)
        drift.append(found)
        misfits.append(misfit)

    diffusion = {}
    design = 2 * stretch.integrals(libraries.diffusion)
    for (i, j), target in stretch.diffusion_targets(drift).items():
        variances = stretch.diffusion_variances(i, j)
        scale = stretch.diffusion_scale(i, j)
        found, misfit = _solved(bins, libraries.diffusion, design, target, variances, scale)
        diffusion[i, j] = found
        misfits.append(misfit)
    return Fit(drift, diffusion, max(misfits))
