"""The options that `estimate`, `sweep` and `Accumulator` share."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Plan
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, shape_of

LIMITS = ("extrapolate", "slope")
_DIFFUSION_ORDER = 2
"""Every result has a diffusion."""
_ERROR_ORDER = 4
"""The variance of a squared increment needs its fourth power."""


def checked_lags(lags: Any) -> tuple[int, ...]:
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

    @classmethod
    def checked(cls, lags: Any, limit: str, order: int, errors: bool, min_count: int) -> "Request":
        least_order = _ERROR_ORDER if errors else _DIFFUSION_ORDER
        return cls(
            lags=checked_lags(lags),
            limit=checks.one_of(limit, "limit", LIMITS),
            order=max(checks.whole(order, "order", 1, limits.ORDER), least_order),
            errors=bool(errors),
            min_count=max(checks.whole(min_count, "min_count", 0), 1),  # an empty bin has no mean
        )

    def plan(self, axes: tuple[Axis, ...], states: int = 0) -> Plan:
        """What the kernels are to sum, if it fits both these bins and this many states."""
        moments = math.comb(len(axes) + self.order, self.order)  # of orders 0 to `order`
        if moments > limits.TERMS:
            raise InputError(
                f"{len(axes)} variables at order {self.order} have {moments:,} moments, and the "
                f"limit is {limits.TERMS:,}. Use fewer variables or a lower order."
            )
        cells = max(math.prod(shape_of(axes)), states)
        sums = cells * moments * len(self.lags)
        if sums > limits.SUMS:
            raise InputError(
                f"{cells:,} bins or states x {moments} moments x {len(self.lags)} lags are "
                f"{sums:,} sums, and the limit is {limits.SUMS:,}. Use fewer bins or lags, or a "
                "lower order."
            )
        return Plan(self.lags, self.order, tuple(axis.period for axis in axes))
