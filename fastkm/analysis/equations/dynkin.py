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
from fastkm.analysis.equations.terms import Library

Rule = dict[int, float]
"""The weight of each lag in an integral."""
TRAPEZOID: Rule = {0: 1 / 2, 1: 1 / 2}
SIMPSON: Rule = {0: 1 / 3, 1: 4 / 3, 2: 1 / 3}


class Fit(NamedTuple):
    drift: list[Sparse]
    diffusion: dict[tuple[int, int], Sparse]
    misfit: float
    """The largest share of a function that the terms clearly leave unexplained."""


def trapezoid(lags: list[int]) -> Rule:
    gaps = np.diff(lags, prepend=lags[0], append=lags[-1])
    return dict(zip(lags, (gaps[1:] + gaps[:-1]) / 2, strict=True))


def unexplained(bins: Bins, measured: Array, fitted: Array, variance: Array, scale: float) -> float:
    """How much of the bins' values is neither in a fit nor in five standard errors of chance."""
    weights, count = bins.counts / variance, len(measured)
    excess = weights @ (measured - fitted) ** 2 - count - 5 * np.sqrt(2 * count)
    return float(np.sqrt(max(excess, 0) / (weights @ (measured**2 + scale**2))))


def _solved(
    bins: Bins,
    library: Library,
    design: Array,
    target: Array,
    spread: tuple[Array, Array],
    scale: float,
) -> tuple[Sparse, float]:
    """`spread` holds a pair's variance within its bin, and what that adds to a sum over bins."""
    instruments = library.here * (bins.counts / spread[0])[:, None]
    solver = np.linalg.solve(instruments.T @ design, instruments.T)
    covariance = (solver * (spread[1] / bins.counts)) @ solver.T
    found = sparsest(library, solver @ target, covariance, scale)
    size = scale * np.linalg.norm(bins.pooled(design))
    return found, unexplained(bins, target, design @ found.orthonormal, np.maximum(*spread), size)


def dynkin(
    bins: Bins,
    libraries: tuple[Library, Library],
    rule: Rule,
    noise: tuple[float, ...] = (),
    robust: bool = False,
) -> Fit:
    """With the variances of measurement `noise`, the rule must begin after lag 0.

    Errors come from smooth variances, times the overlap of the stretches. If `robust`, all pairs
    weigh the same, and errors come from each bin's own residuals.
    """
    first, last, width = min(rule), max(rule), bins.width
    span, clouds = last - first, {lag: bins.cloud(lag, noise) for lag in rule}
    means = {lag: clouds[lag].mean(clouds[lag].steps) for lag in (first, last)}
    begin, moved = bins.smoothed(means[first]), bins.smoothed(means[last] - means[first])
    rest = {k: clouds[k].steps - (begin + moved * (k - first) / span)[:, None] for k in rule}
    designs = [
        sum(w * bins.dt * own.at(bins.ends(clouds[k]), clouds[k].weights) for k, w in rule.items())
        for own in libraries
    ]

    def gained(i: int, j: int) -> Array:
        a, b = (clouds[k].mean(rest[k][..., i] * rest[k][..., j]) for k in (first, last))
        return b - a

    def spread(smooth: Array, measured: Array) -> tuple[Array, Array]:
        smooth = smooth * max(bins.pooled(measured / smooth), 1e-3)
        if robust:
            return np.full(smooth.size, span * smooth.max()), span * np.maximum(measured, 0)
        return span * smooth, span * smooth

    v, drift, misfits = [bins.variance(gained(i, i)) for i in range(width)], [], []
    for i in range(width):
        own = (span * v[i] + 2 * noise[i],) * 2 if noise else spread(v[i], gained(i, i))
        target = (means[last] - means[first])[:, i]
        found, misfit = _solved(bins, libraries[0], np.asarray(designs[0]), target, own, 0)
        drift.append(found)
        misfits.append(misfit)

    pairs = list(combinations_with_replacement(range(width), 2))
    fanning = bins.fanning(means[last] - means[first])
    targets = {(i, j): gained(i, j) - fanning[:, i, j] for i, j in pairs}
    for k, weight in rule.items():
        pulls = [
            bins.dt * libraries[0].function(h.orthonormal, bins.ends(clouds[k]))
            - mean[:, None] / span
            for h, mean in zip(drift, moved.T, strict=True)
        ]
        for i, j in pairs:
            both = rest[k][..., i] * pulls[j] + rest[k][..., j] * pulls[i]
            targets[i, j] -= weight * clouds[k].mean(both)
    diffusion = {}
    for i, j in pairs:
        if noise:
            blur = v[i] * noise[j] + v[j] * noise[i] + 2 * noise[i] * noise[j]
            lasting = (1 + (i == j)) * (2 * span * v[i] * v[j] / 3 + 2 * blur)
            own = 3 * lasting, lasting  # much of a bin's noise cancels against the others'
        else:
            product = rest[last][..., i] * rest[last][..., j] - (i == j) * v[i][:, None]
            own = spread(v[i] * v[j], clouds[last].mean(product**2))
        scale = (i != j) * np.sqrt(bins.pooled(v[i]) * bins.pooled(v[j])) / (2 * span * bins.dt)
        design = 2 * np.asarray(designs[1])
        diffusion[i, j], misfit = _solved(bins, libraries[1], design, targets[i, j], own, scale)
        misfits.append(misfit)
    return Fit(drift, diffusion, max(misfits))
