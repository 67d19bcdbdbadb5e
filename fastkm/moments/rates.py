"""From sums to moments, rates and their sampling errors."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, Sums, terms
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, shape_of
from fastkm.moments.overlap import Overlap
from fastkm.moments.request import Request

Term = tuple[int, ...]
"""A product of increments, as the variables that it multiplies: (0, 0, 1) is dx0^2 dx1."""


def are_counted(sums: Sums) -> bool:
    """Whether their weights are numbers of pairs, and not probabilities or kernel weights."""
    return sums.counts.dtype.kind == "i"


def _lag_weights(request: Request) -> Array:
    """w with D_k dt = sum(w M_k) / k!: least-squares lines are linear in the moments."""
    lags = np.array(request.lags, np.float64)
    if lags.size == 1:
        return 1 / lags
    centred = lags - lags.mean()
    slope = centred / (centred**2).sum()
    if request.limit == "slope":
        return slope
    intercept = 1 / lags.size - lags.mean() * slope
    return intercept / lags  # as this line goes through M / lag


@cache
def _columns(variables: int, order: int) -> Array:
    """Where the sums hold each component of the drift or the diffusion. Lower orders come first."""
    held = terms(variables, order)
    return np.array([held.index(tuple(sorted(t))) for t in product(range(variables), repeat=order)])


class Rates:
    """The arithmetic of one result. It is NaN in bins that are `hidden` or have too few pairs."""

    def __init__(
        self, axes: tuple[Axis, ...], request: Request, sums: Sums, dt: float, hidden: Array | None
    ) -> None:
        self.axes = axes
        self.shape = shape_of(axes)
        self.request = request
        self.sums = sums
        self.dt = dt
        self.hidden = hidden

    @cached_property
    def _divisors(self) -> Array:
        counts = self.sums.counts
        shown = counts >= self.request.min_count if are_counted(self.sums) else counts > 0
        if self.hidden is not None:
            shown &= ~self.hidden
        return np.where(shown, counts, np.nan)

    def _totals(self, term: Term) -> Array:
        position = terms(len(self.axes), self.request.order).index(tuple(sorted(term)))
        return self.sums.totals[:, :, position]

    def moment(self, term: Term) -> Array:
        """M, lags x cells."""
        return self._totals(term) / self._divisors

    def rate(self, term: Term) -> Array:
        """D, in the shape of the bins."""
        return self._as_rate(self._weights * self.moment(term), term)

    def rates(self, order: int) -> Array:
        """The `field` of `rate`.

        Small calls feel each pass that NumPy makes, so a kernel gives the same bits in one. It is
        not worth importing Numba for, as a result that was loaded from a file would have to.
        """
        lags = self.request.lags
        is_plain = len(lags) == 1 and self.hidden is None and are_counted(self.sums)
        if not (is_plain and host.is_at_hand("rates")):
            return self.field(self.rate, order)
        variables = len(self.axes)
        divisor = math.factorial(order) * float(self.dt)
        columns = _columns(variables, order)
        out = np.empty(self.shape + (variables,) * order)
        fewest = min(self.request.min_count, limits.STEPS)  # which fits an int64
        host.rates(*self.sums, columns, fewest, 1 / lags[0], divisor, out.ravel())
        return checks.frozen(out)

    def error(self, term: Term) -> Array:
        """The standard error of `rate`."""
        if not self.request.errors:
            raise InputError("Sampling errors were not summed. Estimate again with errors=True.")
        squared = (*term, *term)
        variance = np.maximum(self.moment(squared) - self.moment(term) ** 2, 0)
        if not are_counted(self.sums):  # no error, but the same bins are NaN
            return self._as_rate(0 * variance, term)
        freedom = np.where(self._divisors > 1, self._divisors - 1, np.nan)
        errors = self._weights * np.sqrt(variance / freedom)
        if self.request.lags != (1,):  # pairs share steps
            errors = self._overlap.combined(errors, len(term))[None]
        return self._as_rate(errors, term)

    def field(self, component: Callable[[Term], Array], order: int) -> Array:
        """All components of order 1 or 2: bins x K, or the symmetric bins x K x K."""
        variables = len(self.axes)
        out: Any = np.empty(self.shape + (variables,) * order)
        for term in terms(variables, 2):
            if len(term) == order:
                out[(..., *term)] = out[(..., *term[::-1])] = component(term)
        return checks.frozen(out)

    @cached_property
    def _weights(self) -> Array:
        return _lag_weights(self.request)[:, None]

    def _as_rate(self, by_lag: Array, term: Term) -> Array:
        total = by_lag.sum(axis=0) if len(by_lag) > 1 else by_lag[0]
        return total.reshape(self.shape) / (math.factorial(len(term)) * self.dt)

    @cached_property
    def _overlap(self) -> Overlap:
        variables = range(len(self.axes))
        means = np.array([self.moment((i,))[0] for i in variables]).T
        squares = np.array([[self.moment((i, j))[0] for i in variables] for j in variables]).T
        return Overlap(self.axes, self.request.lags, means, squares)
