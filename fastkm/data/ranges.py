"""Limits on the values of a series' variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastkm.data.account import Account
from fastkm.data.axis import Axis
from fastkm.data.series import Series
from fastkm.data.variables import positions

Ranges = Mapping[Any, tuple[float, float]]


def by_position(series: Series, ranges: Ranges | None) -> dict[int, Axis]:
    """Validate each range as an axis of one bin, keyed by the position of its variable."""
    axes = {}
    for variable, ends in (ranges or {}).items():
        (position,) = positions([variable], series.names)
        axes[position] = Axis(1, *ends)
    return axes


def restrict(series: Series, ranges: Ranges | None) -> Series:
    """Make values outside their range missing, and count them in the series' account."""
    if not ranges:
        return series
    values = series.values.copy()
    changed = {}
    for k, axis in by_position(series, ranges).items():
        outside = (values[:, k] < axis.lo) | (values[:, k] > axis.hi)
        values[outside, k] = np.nan
        why = f"{series.names[k]!r} outside {axis.lo:g} to {axis.hi:g}, made missing"
        changed[why] = int(outside.sum())
    return series.replace(values=values, account=series.account + Account(changed=changed))


def ranged_bins(series: Series, counts: Sequence[int], ranges: Ranges | None) -> list[int | Axis]:
    """Turn the bin counts into axes for the variables that have a range."""
    given = by_position(series, ranges)
    return [
        Axis(count, given[k].lo, given[k].hi) if k in given else count
        for k, count in enumerate(counts)
    ]
