"""Binned moments as weighted points, from which the mean of any function of a step follows."""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.terms import Library, monomials
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients


class Cloud(NamedTuple):
    """Gauss-Hermite nodes, with weights that give each bin its measured moments.

    The mean of a polynomial is exact up to their order. Beyond it, the step is taken as normal.
    """

    steps: Array
    """Bins x nodes x variables."""
    weights: Array

    def mean(self, values: Array) -> Array:
        return np.einsum("bq,bq...->b...", self.weights, values)


class Bins:
    """The filled bins of some coefficients. Lags count in multiples of their first."""

    def __init__(self, km: Coefficients) -> None:
        self.width = checks.whole(len(km.axes), "For an equation, the number of variables", 1, 3)
        if km.counts is None or km.order < 2:
            raise InputError("This needs counted moments to order 2, from data or from a run.")
        if any(axis.circular for axis in km.axes):
            raise InputError("This does not take a circular variable. Unwrap it first.")
        self.km, self.unit, self.dt = km, km.lags[0], km.dt * km.lags[0]
        self.lags = [lag // self.unit for lag in km.lags if lag % self.unit == 0]
        first = np.eye(self.width, dtype=int)[0]
        self.filled = np.all([np.isfinite(km.moment(first, lag=k)) for k in km.lags], axis=0)
        self.counts = km.counts[self.filled].astype(float)
        self.cloud = cache(self._cloud)

    @cached_property
    def points(self) -> Array:
        """Where each bin's samples lie on average, going by the slope of the density."""
        km, points = self.km, []
        widths = np.meshgrid(*(axis.widths for axis in km.axes), indexing="ij")
        logs = np.log((km.counts + 0.5) / math.prod(widths))  # type: ignore[operator]
        for k, centres in enumerate(np.meshgrid(*km.centres, indexing="ij")):
            slope = np.gradient(logs, axis=k) if km.shape[k] > 1 else 0
            points.append((centres + widths[k] * np.clip(slope / 12, -0.4, 0.4))[self.filled])
        return np.column_stack(points)

    def only(self, keep: Array) -> Bins:
        mask = self.filled.copy()
        mask[self.filled] = keep
        return Bins(self.km.where(mask))

    def moment(self, lag: int, variable: int, power: int) -> Array:
        powers = power * np.eye(self.width, dtype=int)[variable]
        return self.km.moment(powers, lag=lag * self.unit)[self.filled]

    def pooled(self, values: Array) -> Array:
        return np.average(values, 0, self.counts)

    @cached_property
    def smooth(self) -> Library:
        return Library(5 if self.width == 1 else 3, self.points, self.counts, "drift")

    def projected(self, values: Array, library: Library | None = None) -> Array:
        """The sizes of the orthonormal functions that fit some values of the bins best."""
        return (library or self.smooth).here.T @ (values.T * self.counts).T / self.counts.sum()

    def smoothed(self, values: Array) -> Array:
        return self.smooth.here @ self.projected(values)

    def fanning(self, motion: Array) -> Array:
        """The covariance that a mean motion gives a step, as its start varies within the bin."""
        sizes, slopes = self.projected(motion), []
        for k, axis in enumerate(self.km.axes):
            half = np.outer(axis.widths[np.nonzero(self.filled)[k]] / 2, np.eye(self.width)[k])
            slopes.append(
                (self.smooth.at(self.points + half) - self.smooth.at(self.points - half)) @ sizes
            )
        return np.einsum("kbi,kbj->bij", slopes, slopes) / 12

    def variance(self, squares: Array) -> Array:
        """A positive quadratic through some squared residuals."""
        library = Library(2, self.points, self.counts, "diffusion")
        least = 0.2 * abs(self.pooled(squares)) + 1e-300
        return np.maximum(library.here @ self.projected(squares, library), least)

    def _cloud(self, lag: int, noise: tuple[float, ...] = ()) -> Cloud:
        """The steps over a lag, without the variances `noise` that blur their ends."""
        count, width, order = len(self.counts), self.width, self.km.order
        if not lag:
            return Cloud(np.zeros((count, 1, width)), np.ones((count, 1)))
        nodes, chances = hermite_e.hermegauss(max(order, 4) + 1)
        factorials = np.cumprod([1, *range(1, order + 1)])
        at_nodes = hermite_e.hermevander(nodes, order).T * chances / chances.sum()
        table = np.zeros((count, *[order + 1] * width))
        for powers in monomials(width, order):
            own = self.km.moment(powers, lag=lag * self.unit)[self.filled] if any(powers) else 1
            np.moveaxis(table, 0, -1)[powers] = own
        steps = []
        for k, blur in enumerate(noise or [0.0] * width):
            mean = self.moment(lag, k, 1)
            rest = self.pooled(self.moment(lag, k, 2) - self.smoothed(mean) ** 2)
            scale = np.sqrt(np.max([rest - blur, rest / 10, 1e-12 * self.pooled(mean**2), 1e-100]))
            # Row n: the Hermite polynomial of (step - mean) / scale, in powers of the step.
            hermite = np.zeros((count, order + 1, order + 1))
            hermite[:, 0, 0] = 1
            for n in range(order):
                hermite[:, n + 1, 1:] = hermite[:, n, :-1] / scale
                hermite[:, n + 1] -= hermite[:, n] * (mean / scale)[:, None]
                hermite[:, n + 1] -= n * (1 + blur / scale**2) * hermite[:, max(n - 1, 0)]
            table = np.einsum("bp...,bnp->b...n", table, hermite)
            steps.append(mean[:, None] + scale * nodes)
        table *= np.indices(table.shape[1:]).sum(axis=0) <= order
        for _ in range(width):
            table = np.einsum("bn...,nq->b...q", table, at_nodes / factorials[:, None])
        grid = np.indices(table.shape[1:]).reshape(width, -1)
        places = np.stack([own[:, at] for own, at in zip(steps, grid, strict=True)], axis=-1)
        return Cloud(places, table.reshape(count, -1))

    def ends(self, cloud: Cloud) -> Array:
        return self.points[:, None] + cloud.steps
