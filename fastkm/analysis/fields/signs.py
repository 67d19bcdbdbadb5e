"""The ranges in which a one-dimensional drift has a significant sign, and its sign changes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.analysis.intervals.bootstrap import Bootstrap
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.moments.coefficients import Coefficients

_ENDLESS_FREEDOM = 1e9
"""The degrees of freedom for coefficients without counts, at which Student's t is normal."""


class BinRange(NamedTuple):
    """Bins from `first` to `last`, both included, and the sign of their mean drift."""

    first: int
    last: int
    sign: int


def _candidates(bins: int) -> tuple[Array, Array]:
    """Return the first bin of each range that is tested, and the bin after its last.

    Ranges are 1, 2, 4, ... bins long, up to a quarter of the axis, and overlap by half. So fine
    bins lose little power.
    """
    firsts = []
    stops = []
    length = 1
    while length <= max(bins // 4, 1):
        begins = np.arange(0, bins - length + 1, max(length // 2, 1))
        firsts.append(begins)
        stops.append(begins + length)
        length *= 2
    return np.concatenate(firsts), np.concatenate(stops)


def _errors(uncertainty: Bootstrap | ArrayLike, bins: int) -> Array:
    if isinstance(uncertainty, Bootstrap):
        errors = uncertainty.error.ravel()
    else:
        errors = checks.real_array(uncertainty, "uncertainty").ravel()
    if errors.size != bins:
        raise InputError(f"uncertainty has {errors.size} entries for {bins} bins.")
    return errors


def significant_ranges(
    km: Coefficients, uncertainty: Bootstrap | ArrayLike, level: float
) -> list[BinRange]:
    """Find the ranges whose mean drift is significantly not 0, with Bonferroni's correction."""
    from scipy.special import stdtrit

    drift = km.drift[:, 0]
    weights = km.probability
    errors = _errors(uncertainty, drift.size)
    known = np.isfinite(drift) & np.isfinite(errors)
    first, stop = _candidates(drift.size)

    def summed(values: Array) -> Array:
        """Sum over the known bins of each range."""
        running = np.cumsum(np.insert(np.where(known, values, 0), 0, 0, axis=-1), axis=-1)
        return running[..., stop] - running[..., first]

    freedom = np.full(first.size, _ENDLESS_FREEDOM) if km.counts is None else summed(km.counts - 1)
    if isinstance(uncertainty, Bootstrap):
        changes = uncertainty.samples.reshape(-1, drift.size) - uncertainty.estimate.ravel()
        spread = summed(weights * np.nan_to_num(changes)).std(axis=0, ddof=1)
        resamples = len(uncertainty.samples)
        freedom = np.minimum(freedom, min(uncertainty.blocks or resamples, resamples) - 1)
    else:
        # Neighbouring bins share the steps of overlapping pairs, which multiplies the variance by
        # up to the lag. At worst, their errors simply add up.
        overlapping = np.sqrt(np.maximum(summed((weights * errors) ** 2), 0) * km.lags[-1])
        spread = np.minimum(overlapping, summed(weights * errors))

    total = summed(weights * drift)
    filled = summed(known) > 0
    probability = (1 - level) / max(filled.sum(), 2)
    needed = -stdtrit(np.maximum(freedom, 1), probability)
    clear = filled & (freedom > 0) & (abs(total) > needed * spread)
    return [
        BinRange(first=int(first[n]), last=int(stop[n]) - 1, sign=int(np.sign(total[n])))
        for n in np.flatnonzero(clear)
    ]


def sign_changes(ranges: list[BinRange]) -> Iterator[tuple[int, int, bool]]:
    """Yield the narrowest spans in which a significant range follows one of the other sign.

    Each is its first bin, its last bin, and whether the drift falls.
    """
    alike: list[BinRange] = []  # those of the present sign, since it last changed
    for bin_range in sorted(ranges, key=lambda other: (other.last, -other.first)):
        if not alike or bin_range.sign == alike[0].sign:
            alike.append(bin_range)
            continue
        wholly_before = [other.first for other in alike if other.last < bin_range.first]
        if wholly_before:
            yield max(wholly_before), bin_range.last, bin_range.sign < 0
            alike = [bin_range]
