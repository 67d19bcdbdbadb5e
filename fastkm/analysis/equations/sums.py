"""The sums of data in the fine bins from which equations are fitted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.fields.own_bins import as_field
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate

FEWEST_PAIRS = 200
_NEEDED_LAG = 5
"""The longest lag of the first pass. Longer lags are used if they have half as many pairs."""
_RAREST = 50
"""A bin counts unless it holds this many times less than the average one."""

SumsAt = Callable[[Sequence[int]], Bins]
"""A function that returns the binned moments at some lags."""


class Resolution(NamedTuple):
    """The bins of each variable, and the highest order of moments."""

    bins: int
    order: int


def _bulk(km: Coefficients) -> Coefficients:
    """Mask the rare far excursions of a long record, which would dominate a polynomial fit."""
    return km.where(km.probability * _RAREST * km.probability.size >= 1)


def _around_the_bulk(km: Coefficients) -> list[Axis]:
    """Return the axes of `km`, or tighter ones where a third of the bins would be wasted."""
    used = np.nonzero(np.isfinite(_bulk(km).drift[..., 0]))
    axes = []
    for axis, at in zip(km.axes, used, strict=True):
        first = at.min()
        stop = at.max() + 1
        if 3 * (stop - first) < 2 * axis.bins and not axis.circular:
            axes.append(Axis(axis.bins, axis.edges[first], axis.edges[stop]))
        else:
            axes.append(axis)
    return axes


def _checked_periods(period: Any, width: int) -> list[float | None]:
    given = [period] * width if np.ndim(np.array(period, object)) == 0 else list(period)
    if len(given) != width:
        raise InputError(
            f"period has {len(given)} entries for {width} variables. Use None for one without."
        )
    return [None if value is None else checks.positive(value, "period") for value in given]


def with_periods(source: Source, period: Any) -> Source:
    """Make the source's variables circular as `period` says."""
    if period is None:
        return source
    axes = list(source.axes)
    for k, length in enumerate(_checked_periods(period, len(axes))):
        known = axes[k]
        is_circular = known is not None and known.circular
        if not length and is_circular:
            axes[k] = None
        elif length and not (known and is_circular and np.isclose(known.period, length, atol=0)):
            # Only the seam's place is left open, and it does not matter.
            axes[k] = Axis(1, -length / 2, length / 2, circular=True)
    return replace(source, axes=tuple(axes))


def check_periods(km: Coefficients, period: Any) -> None:
    for axis, length in zip(km.axes, _checked_periods(period, len(km.axes)), strict=True):
        if length and not (axis.circular and np.isclose(axis.period, length, atol=0)):
            raise InputError("Coefficients have their own periods. Give estimate a circular Axis.")


def summed(
    source: Any,
    variables: Any,
    dt: float | None,
    resolutions: Mapping[int, Resolution],
    **engine: Any,
) -> SumsAt:
    """Return a function that sums the data at some lags. Ready coefficients keep their own lags.

    `resolutions` are by the number of variables, and `engine` holds options of `estimate`.
    """
    if isinstance(source, Coefficients):
        if dt is not None:
            raise InputError("Coefficients have their own dt. Give it to estimate.")
        if source.request.weighted or source.request.timed:
            raise InputError("An equation needs coefficients of even steps without weights.")
        ready = Bins(_bulk(as_field(source if variables is None else source.marginal(variables))))
        return lambda lags: ready

    data = as_source(source, variables, dt)
    width = checks.whole(len(data.labels.names), "The number of variables", 1, max(resolutions))
    if data.pairs(_NEEDED_LAG) < FEWEST_PAIRS:
        raise InputError(f"This needs {FEWEST_PAIRS} pairs of rows that are five steps apart.")
    resolution = resolutions[width]
    axes: list[Any] = [data.cells(k) or resolution.bins for k in range(width)]

    def sums_at(lags: Sequence[int]) -> Bins:
        nonlocal axes
        usable = [lag for lag in lags if 2 * data.pairs(lag) >= data.pairs(_NEEDED_LAG)]
        options = {"lags": usable, "order": resolution.order, **engine}
        km = estimate(data, axes, **options)
        if not isinstance(axes[0], Axis):  # the first pass settles the axes for all later ones
            axes = _around_the_bulk(km)
            if tuple(axes) != km.axes:
                km = estimate(data, axes, **options)
        return Bins(_bulk(km))

    return sums_at
