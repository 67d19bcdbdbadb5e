"""Binned moments as quadrature rules, which give the mean of any function of an increment."""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.terms import Basis, Chart, Library, monomials
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients

_MOST_VARIABLES = 3
_FEWEST_NODES = 5
"""The nodes along each variable. Five give the moments of a normal step up to the ninth."""
_PSEUDO_COUNT = 0.5
"""The count added to each bin, so that an empty one has a logarithm."""
_FURTHEST_SHIFT = 0.4
"""The limit on a point's distance from its bin's centre, in widths, so that it stays inside."""
_SMOOTHING_DEGREE_OF_ONE = 5
_SMOOTHING_DEGREE_OF_SEVERAL = 3
_LEAST_VARIANCE = 0.2
"""A floor, relative to the mean variance. Bins are weighted by the inverse, so none may near 0."""
_GROUPS = {1: 20, 2: 7, 3: 4}
"""The groups of bins along each variable, by the number of variables."""
_FAR_FROM_ZERO = 8
"""The mean, in standard deviations, beyond which a variable's powers are nearly collinear."""
_TINY = 1e-300


class Cloud(NamedTuple):
    """Gauss-Hermite nodes, with weights that give each bin its measured moments.

    The mean of a polynomial is exact up to their order. Beyond it, the step is taken as normal.
    """

    steps: Array
    """The increment at each node, bins x nodes x variables."""
    weights: Array

    def mean(self, values: Array) -> Array:
        """Average values at the nodes, in each bin."""
        return np.einsum("bq,bq...->b...", self.weights, values)


def _hermite_in_powers(mean: Array, scale: float, noise: float, order: int) -> Array:
    """Expand He_n((step - mean) / scale) in powers of the step, as bins x n x powers.

    The recurrence is He[n+1] = z He[n] - n v He[n-1]. With v above 1 by the variance of the noise,
    the mean over noisy steps is that of the usual polynomial over clean ones.
    """
    hermite = np.zeros((len(mean), order + 1, order + 1))
    hermite[:, 0, 0] = 1
    for n in range(order):
        hermite[:, n + 1, 1:] = hermite[:, n, :-1] / scale
        hermite[:, n + 1] -= hermite[:, n] * (mean / scale)[:, None]
        hermite[:, n + 1] -= n * (1 + noise / scale**2) * hermite[:, max(n - 1, 0)]
    return hermite


class Bins:
    """The filled bins of some coefficients. Lags count in multiples of their first."""

    def __init__(self, km: Coefficients) -> None:
        self.width = checks.whole(
            len(km.axes), "For an equation, the number of variables", 1, _MOST_VARIABLES
        )
        if km.counts is None or km.order < 2:
            raise InputError("This needs counted moments to order 2, from data or from a run.")
        self.km = km
        self._first_lag = km.lags[0]
        self.dt = km.dt * self._first_lag
        self.lags = [lag // self._first_lag for lag in km.lags if lag % self._first_lag == 0]
        mean_step = np.eye(self.width, dtype=int)[0]
        known = [np.isfinite(km.moment(mean_step, lag=lag)) for lag in km.lags]
        self._filled = np.all(known, axis=0)
        self._all_counts = km.counts
        self.counts = km.counts[self._filled].astype(float)
        self.cloud = cache(self._cloud)

    @cached_property
    def points(self) -> Array:
        """The mean position in each bin. If none was measured, the density's slope gives it."""
        km = self.km
        if km.has_means:
            return km.means[self._filled]
        widths = np.meshgrid(*(axis.widths for axis in km.axes), indexing="ij")
        log_density = np.log((self._all_counts + _PSEUDO_COUNT) / math.prod(widths))
        points = []
        for k, centres in enumerate(np.meshgrid(*km.centres, indexing="ij")):
            slope = np.gradient(log_density, axis=k) if km.shape[k] > 1 else 0
            # A gentle slope moves the mean by itself times the variance within a bin, 1/12.
            shift = np.clip(slope / 12, -_FURTHEST_SHIFT, _FURTHEST_SHIFT)
            points.append((centres + widths[k] * shift)[self._filled])
        return np.column_stack(points)

    @cached_property
    def spreads(self) -> Array:
        """The standard deviation of each variable."""
        return np.sqrt(self.pooled((self.points - self.pooled(self.points)) ** 2))

    @cached_property
    def chart(self) -> Chart:
        """The origins and periods. A variable far from 0 gets a round origin near its mean."""
        periods = tuple(axis.period if axis.circular else 0.0 for axis in self.km.axes)
        centre = []
        for mean, spread, period in zip(
            self.pooled(self.points), self.spreads, periods, strict=True
        ):
            if period or not 0 < _FAR_FROM_ZERO * spread < abs(mean):
                centre.append(0.0)
            else:
                centre.append(round(float(mean), -math.floor(math.log10(2 * spread))))
        return Chart(tuple(centre), periods)

    @cached_property
    def coarseness(self) -> float:
        """The variance within a bin, as a share of that of the data."""
        widths = np.array([axis.widths.max() for axis in self.km.axes])
        return float(np.max((widths / self.spreads) ** 2) / 12)

    @cached_property
    def groups(self) -> Array:
        """The coarse group of each bin. Groups are about equally filled along each variable."""
        count = _GROUPS[self.width]
        groups = np.zeros(len(self.counts), int)
        for places in np.nonzero(self._filled):
            filling = np.bincount(places, self.counts)
            below = (filling.cumsum() - filling / 2) / filling.sum()
            groups = groups * count + np.minimum(below * count, count - 1).astype(int)[places]
        return groups

    def library(self, wanted: int | Basis, name: str) -> Library:
        return Library(wanted, self.points, self.counts, name, self.chart)

    def numbers(self) -> Array:
        """Return each cell's index among the filled bins, or -1."""
        return np.where(self._filled.ravel(), np.cumsum(self._filled) - 1, -1)

    def only(self, keep: Array) -> Bins:
        """Keep only the bins that a mask selects."""
        mask = self._filled.copy()
        mask[self._filled] = keep
        return Bins(self.km.where(mask))

    def moment(self, lag: int, variable: int, power: int) -> Array:
        """Return the mean power of one variable's increment, in each bin."""
        powers = power * np.eye(self.width, dtype=int)[variable]
        return self.km.moment(powers, lag=lag * self._first_lag)[self._filled]

    def pooled(self, values: Array) -> Array:
        """Average values of the bins, weighted by their counts."""
        return np.average(values, 0, self.counts)

    @cached_property
    def smooth(self) -> Library:
        """The polynomials by which values of the bins are smoothed."""
        degree = _SMOOTHING_DEGREE_OF_ONE if self.width == 1 else _SMOOTHING_DEGREE_OF_SEVERAL
        return self.library(degree, "drift")

    def projected(self, values: Array, library: Library | None = None) -> Array:
        """Fit values of the bins, and return the coefficients of the orthonormal functions."""
        functions = (library or self.smooth).here
        weighted = (values.T * self.counts).T
        return functions.T @ weighted / self.counts.sum()

    def smoothed(self, values: Array) -> Array:
        return self.smooth.here @ self.projected(values)

    def fanning(self, motion: Array) -> Array:
        """Return the covariance that the mean motion gives a step, as its start varies in a bin."""
        sizes = self.projected(motion)
        places = np.nonzero(self._filled)
        rises = []
        for k, axis in enumerate(self.km.axes):
            half = np.outer(axis.widths[places[k]] / 2, np.eye(self.width)[k])
            across = self.smooth.at(self.points + half) - self.smooth.at(self.points - half)
            rises.append(across @ sizes)
        # What rises evenly by r across a bin has a variance of r^2 / 12.
        return np.einsum("kbi,kbj->bij", rises, rises) / 12

    @cached_property
    def _quadratics(self) -> Library:
        return self.library(2, "diffusion")

    def variance(self, squares: Array) -> Array:
        """Smooth squared residuals by a quadratic that is kept positive."""
        quadratics = self._quadratics
        least = _LEAST_VARIANCE * abs(self.pooled(squares)) + _TINY
        return np.maximum(quadratics.here @ self.projected(squares, quadratics), least)

    def ends(self, cloud: Cloud) -> Array:
        """Return where the steps of a cloud end, as bins x nodes x variables."""
        return self.points[:, None] + cloud.steps

    def _moment_table(self, lag: int) -> Array:
        """Tabulate all mixed moments, as bins x the power of each variable. Higher orders are 0."""
        order = self.km.order
        table = np.zeros((len(self.counts),) + (order + 1,) * self.width)
        by_powers = np.moveaxis(table, 0, -1)
        constant, *others = monomials(self.width, order)
        by_powers[constant] = 1
        for powers in others:
            by_powers[powers] = self.km.moment(powers, lag=lag * self._first_lag)[self._filled]
        return table

    def _node_scale(self, lag: int, variable: int, mean: Array, noise: float) -> float:
        """Return the standard deviation of a noise-free step about its mean, over all bins."""
        variance = self.pooled(self.moment(lag, variable, 2) - self.smoothed(mean) ** 2)
        # The nodes must stay apart even if the steps are all noise, all drift, or all 0.
        floors = [variance / 10, 1e-12 * self.pooled(mean**2), 1e-100]
        return np.sqrt(np.max([variance - noise, *floors]))

    def _cloud(self, lag: int, noise: tuple[float, ...] = ()) -> Cloud:
        """Build the quadrature of the steps over a lag, without measurement `noise` (variances).

        The weights are those of a Gram-Charlier series: the normal distribution's, times the sum
        over n of E[He_n] He_n(node) / n!.
        """
        count = len(self.counts)
        order = self.km.order
        if not lag:
            return Cloud(np.zeros((count, 1, self.width)), np.ones((count, 1)))
        nodes, probabilities = hermite_e.hermegauss(max(order + 1, _FEWEST_NODES))

        # One variable after another, the means of powers become those of Hermite polynomials.
        table = self._moment_table(lag)
        steps = []
        for k in range(self.width):
            blur = noise[k] if noise else 0.0
            mean = self.moment(lag, k, 1)
            scale = self._node_scale(lag, k, mean, blur)
            hermite = _hermite_in_powers(mean, scale, blur, order)
            table = np.einsum("bp...,bnp->b...n", table, hermite)
            steps.append(mean[:, None] + scale * nodes)
        measured = np.indices(table.shape[1:]).sum(axis=0) <= order
        table *= measured

        # And in the same way, those become the weights of the nodes.
        factorials = np.cumprod([1, *range(1, order + 1)])
        at_nodes = hermite_e.hermevander(nodes, order).T * probabilities / probabilities.sum()
        for _ in range(self.width):
            table = np.einsum("bn...,nq->b...q", table, at_nodes / factorials[:, None])
        grid = np.indices(table.shape[1:]).reshape(self.width, -1)
        places = np.stack([along[:, at] for along, at in zip(steps, grid, strict=True)], axis=-1)
        return Cloud(places, table.reshape(count, -1))
