"""The arithmetic that turns sums into moments, rates and their standard errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, Product, Sums, terms
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, shape_of
from fastkm.moments.overlap import Overlap
from fastkm.moments.request import Request

Term = tuple[int, ...]
"""A product of increments, as the variables that it multiplies: (0, 0, 1) is dx0^2 dx1."""


def are_counted(sums: Sums) -> bool:
    """Tell whether sums count pairs, as opposed to probabilities or kernel weights."""
    return sums.counts.dtype.kind == "i"


def _lag_weights(lags: Array, limit: str) -> Array:
    """Return the weights w in D_k dt = sum(w M_k) / k!, where the sum is over the lags.

    They exist because a least-squares line is linear in the moments. `lags` are in steps, with a
    column for each cell, or one for all.
    """
    if len(lags) == 1:
        return 1 / lags
    centred = lags - lags.mean(axis=0)
    slope = centred / (centred**2).sum(axis=0)
    if limit == "slope":
        return slope
    intercept = 1 / len(lags) - lags.mean(axis=0) * slope
    return intercept / lags  # as this line goes through M / lag


@cache
def _columns(variables: int, order: int) -> Array:
    """Return the column of the sums for each component of the drift or the diffusion."""
    held = terms(variables, order)
    return np.array([held.index(tuple(sorted(t))) for t in product(range(variables), repeat=order)])


@dataclass(frozen=True, eq=False)
class Rates:
    """The arithmetic of one result. Bins that are `hidden` or have too few pairs give NaN."""

    axes: tuple[Axis, ...]
    request: Request
    sums: Sums
    dt: float
    hidden: Array | None
    variables: int
    summed_at: tuple[int | None, ...]
    """The position of each axis's variable among those with increments, or None if it has none."""

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.axes)

    @cached_property
    def products(self) -> tuple[Product, ...]:
        """The products that the sums hold. A result from an old file lacks the starts."""
        whole = self.request.products(self.variables, len(self.axes))
        is_whole = len(whole) == self.sums.totals.shape[2]
        return whole if is_whole else self.request.products(self.variables, means=0)

    def total(self, term: Term = (), times: int = 0, start: int | None = None) -> Array:
        """Return the weighted sum of a product, lags x cells."""
        product = Product(tuple(sorted(term)), start, int(self.request.weighted), times)
        if product == Product():
            return self.sums.counts
        return self.sums.totals[:, :, self.products.index(product)]

    @cached_property
    def _divisors(self) -> Array:
        counts = self.sums.counts
        shown = counts >= self.request.min_count if are_counted(self.sums) else counts > 0
        if self.hidden is not None:
            shown &= ~self.hidden
        weights = self.total()
        return np.where(shown & (weights > 0), weights, np.nan)

    def moment(self, term: Term, times: int = 0) -> Array:
        """Return the mean of a product times the pair's duration ** `times`, lags x cells."""
        return self.total(term, times) / self._divisors

    def rate(self, term: Term) -> Array:
        """Return the coefficient D of a product, in the shape of the bins."""
        if len(self.request.lags) == 1:
            return self._as_rate(self._weights * self.moment(term), term)
        return self._as_rate(np.einsum("lc,lc->c", self._factors, self.total(term))[None], term)

    @cached_property
    def _factors(self) -> Array:
        return self._weights / self._divisors

    def rates(self, order: int) -> Array:
        """Return `field(rate, order)`, by a kernel where that is faster.

        NumPy takes several passes, which small calls notice, and the kernel gives the same bits in
        one. It is used only if it is loaded already: importing Numba for it would cost more.
        """
        lags = self.request.lags
        is_plain = len(lags) == 1 and self.hidden is None and are_counted(self.sums)
        is_plain &= not (self.request.weighted or self.request.timed)
        if not (is_plain and host.is_at_hand("rates")):
            return self.field(self.rate, order)
        variables = self.variables
        divisor = math.factorial(order) * float(self.dt)
        columns = _columns(variables, order)
        out = np.empty(self.shape + (variables,) * order)
        fewest = min(self.request.min_count, limits.STEPS)  # which fits an int64
        host.rates(*self.sums, columns, fewest, 1 / lags[0], divisor, out.ravel())
        return checks.frozen(out)

    def error(self, term: Term) -> Array:
        """Return the standard error of `rate`."""
        if not self.request.errors:
            raise InputError("Sampling errors were not summed. Estimate again with errors=True.")
        squared = (*term, *term)
        variance = self.moment(squared) - self.moment(term) ** 2
        if self.request.timed:  # the variance of (product - rate * duration)
            rate = self.moment(term) / self.moment((), times=1)
            shared = 2 * self.moment(term, times=1) - rate * self.moment((), times=2)
            variance = self.moment(squared) - rate * shared
        variance = np.maximum(variance, 0)
        if not are_counted(self.sums):  # the error is 0, and NaN in the same bins as the rate
            return self._as_rate(0 * variance, term)
        effective = self._divisors
        if self.request.weighted:  # the effective number of pairs, sum(w)^2 / sum(w^2)
            effective = (
                effective**2 / self.sums.totals[:, :, self.products.index(Product(weights=2))]
            )
        freedom = np.where((effective > 1) & (self.sums.counts > 1), effective - 1, np.nan)
        errors = self._weights * np.sqrt(variance / freedom)
        if self.request.lags != (1,):  # pairs share steps
            # Two pairs with independent weights share less than two with equal ones.
            evenness = effective[0] / self.sums.counts[0].clip(1)
            sharing = evenness + (1 - evenness) * self.request.weight_memory
            errors = self._overlap.combined(errors, len(term), sharing)[None]
        return self._as_rate(errors, term)

    def field(self, component: Callable[[Term], Array], order: int) -> Array:
        """Return all components of order 1 or 2: bins x K, or the symmetric bins x K x K."""
        variables = self.variables
        out: Any = np.empty(self.shape + (variables,) * order)
        for term in terms(variables, 2):
            if len(term) == order:
                out[(..., *term)] = out[(..., *term[::-1])] = component(term)
        return checks.frozen(out)

    @cached_property
    def _weights(self) -> Array:
        lags = np.array(self.request.lags, np.float64)[:, None]
        if self.request.timed:
            lags = self.moment((), times=1) / self.dt
        with np.errstate(divide="ignore", invalid="ignore"):  # where all lags took equally long
            return _lag_weights(lags, self.request.limit)

    def _as_rate(self, by_lag: Array, term: Term) -> Array:
        total = by_lag.sum(axis=0) if len(by_lag) > 1 else by_lag[0]
        return total.reshape(self.shape) / (math.factorial(len(term)) * self.dt)

    @cached_property
    def _overlap(self) -> Overlap:
        # The steps of a variable that is only binned are unknown. It is assumed to stay in its
        # bin, which can only overstate the error.
        moving = {n: k for n, k in enumerate(self.summed_at) if k is not None}
        cells = self.sums.counts.shape[1]
        means = np.array([self.moment((i,))[0] for i in moving.values()]).reshape(-1, cells).T
        squares = np.array(
            [[self.moment((i, j))[0] for i in moving.values()] for j in moving.values()]
        )
        squares = squares.reshape(len(moving), len(moving), cells).T
        by_axis = np.meshgrid(*(axis.widths for axis in self.axes), indexing="ij")
        widths = np.array([by_axis[n].ravel() for n in moving]).reshape(-1, cells).T
        return Overlap(widths, self.request.lags, means, squares)
