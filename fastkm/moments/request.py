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


def checked_lags(lags: Any) -> tuple[int, ...]:
    given = [lags] if np.ndim(lags) == 0 else list(lags)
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
    """The highest order that is summed. Sampling errors of the diffusion need the fourth."""
    errors: bool
    min_count: int

    @classmethod
    def checked(cls, lags: Any, limit: str, order: int, errors: bool, min_count: int) -> "Request":
        return cls(
            checked_lags(lags),
            checks.one_of(limit, "limit", LIMITS),
            max(checks.whole(order, "order", 1, limits.ORDER), 4 if errors else 2),
            bool(errors),
            max(checks.whole(min_count, "min_count", 0), 1),
        )

    def plan(self, axes: tuple[Axis, ...], states: int = 0) -> Plan:
        """What the kernels are to sum, if it fits both these bins and this many states."""
        count = math.comb(len(axes) + self.order, self.order)
        if count > limits.TERMS:
            raise InputError(
                f"{len(axes)} variables at order {self.order} have {count:,} moments, and the "
                f"limit is {limits.TERMS:,}. Use fewer variables or a lower order."
            )
        cells = max(math.prod(shape_of(axes)), states)
        if (sums := cells * count * len(self.lags)) > limits.SUMS:
            raise InputError(
                f"{cells:,} bins or states x {count} moments x {len(self.lags)} lags are {sums:,} "
                f"sums, and the limit is {limits.SUMS:,}. Use fewer bins or lags, or a lower order."
            )
        return Plan(self.lags, self.order, tuple(axis.period for axis in axes))
