"""The options that `estimate`, `sweep` and `Accumulator` share."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import ERROR_ORDER, Product, products
from fastkm.base import checks, limits
from fastkm.base.errors import InputError

LIMITS = ("extrapolate", "slope")
_DIFFUSION_ORDER = 2
"""The lowest order that is summed, because every result has a diffusion."""


def checked_lags(lags: Any) -> tuple[int, ...]:
    if isinstance(lags, range) and lags[limits.LAGS :]:  # which may be too long to be listed
        raise InputError(f"The number of lags must be at most {limits.LAGS:,}.")
    given = [lags] if isinstance(lags, int) or np.ndim(lags) == 0 else list(lags)
    checks.whole(len(given), "The number of lags", 1, limits.LAGS)
    steps = tuple(sorted(checks.whole(lag, "A lag", 1, limits.LAG) for lag in given))
    if len(set(steps)) < len(steps):
        raise InputError(f"lags must differ from each other, not {lags!r}.")
    return steps


@dataclass(frozen=True)
class Request:
    lags: tuple[int, ...]
    limit: str
    order: int
    """The highest order that is summed, which may be above the one asked for."""
    errors: bool
    min_count: int
    weighted: bool = False
    timed: bool = False
    """Whether the steps are uneven, so that each pair has its own duration."""
    weight_memory: float = 1.0
    """The correlation of consecutive weights, which the errors of overlapping pairs depend on."""

    @classmethod
    def checked(cls, lags: Any, limit: str, order: int, errors: bool, min_count: int) -> "Request":
        least_order = ERROR_ORDER if errors else _DIFFUSION_ORDER
        return cls(
            lags=checked_lags(lags),
            limit=checks.one_of(limit, "limit", LIMITS),
            order=max(checks.whole(order, "order", 1, limits.ORDER), least_order),
            errors=bool(errors),
            min_count=max(checks.whole(min_count, "min_count", 0), 1),  # an empty bin has no mean
        )

    def products(self, variables: int, means: int) -> tuple[Product, ...]:
        return products(variables, self.order, means, self.weighted, self.timed)

    def check_size(self, variables: int, cells: int) -> None:
        """Refuse a request that needs too many sums for this number of bins or states."""
        moments = math.comb(variables + self.order, self.order)  # of orders 0 to `order`
        if moments > limits.TERMS:
            needs_it = self.errors and self.order == ERROR_ORDER
            cause = "with errors=True" if needs_it else f"at order {self.order}"
            remedy = "bootstrap in its place" if needs_it else "a lower order"
            raise InputError(
                f"{variables} variables {cause} have {moments:,} moments, and the limit is "
                f"{limits.TERMS:,}. Use fewer variables, or {remedy}."
            )
        sums = cells * moments * len(self.lags)
        if sums > limits.SUMS:
            raise InputError(
                f"{cells:,} bins or states x {moments} moments x {len(self.lags)} lags are "
                f"{sums:,} sums, and the limit is {limits.SUMS:,}. Use fewer bins or lags, or a "
                "lower order."
            )
