"""The power of two records at equal wind, with a block-jackknife interval of the difference.

Each record's mean power in each IEC bin is weighted by the time that both together spent in that
bin. The scatter comes from leaving out one block of time after another (a jackknife). Blocks lie on
one calendar for both records. So where they alternate, the season that they share cancels.
"""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.wind.curves import FEWEST_IEC_ROWS

_FEWEST_BLOCKS_IN_A_BIN = 2
"""The blocks that must have rows in a bin. Leaving out the only one would leave no mean."""
_FEWEST_FOR_A_MARGIN = 3
_FREEDOM_LEFT = 2 / 3
_UPPER_END = 0.975


class NormalRows(NamedTuple):
    """One record's rows of normal operation, with the IEC bin and the time block of each."""

    speed: Array
    power: Array
    bins: Array
    blocks: Array


class WithMargin(NamedTuple):
    value: Array
    margin: Array
    """The half-width of the 95 % interval."""


class AtEqualWind(NamedTuple):
    """Both records' power curves and their difference, in the IEC bins that both fill."""

    speeds: Array
    before: Array
    after: Array
    counts: Array
    """The number of rows, as records x bins."""
    overall: WithMargin
    """The change in energy, as a share of the energy before."""
    by_speed: WithMargin
    """The change in each bin, in the unit of the power."""


def _by_block_and_bin(rows: NormalRows, weights: Array | None, shape: tuple[int, int]) -> Array:
    cells = np.ravel_multi_index((rows.blocks, rows.bins), shape)
    return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)


def _margin(shifts: Array) -> Array:
    """Return the 95 % half-width, given a value's shift on leaving out each block (axis 0)."""
    from scipy.stats import t

    # Weather does not end with a block, so each is taken together with the next. That is Bartlett's
    # window over two blocks, which leaves two thirds of the degrees of freedom.
    padded = np.insert(shifts, [0, len(shifts)], 0, axis=0)
    variance = ((padded[:-1] + padded[1:]) ** 2).sum(axis=0) / 2

    # If a few windy blocks make most of the scatter, it is known less well than their number
    # suggests. n normal shifts have n = 3 (Σ x²)² / Σ x⁴, so that is taken as the effective number.
    fourth_powers = np.maximum((shifts**4).sum(axis=0), np.finfo(float).tiny)
    effective = 3 * (shifts**2).sum(axis=0) ** 2 / fourth_powers
    blocks = np.maximum(
        np.minimum(effective, np.count_nonzero(shifts, axis=0)), _FEWEST_FOR_A_MARGIN
    )
    return t.ppf(_UPPER_END, _FREEDOM_LEFT * (blocks - 1)) * np.sqrt(variance)


def at_equal_wind(before: NormalRows, after: NormalRows) -> AtEqualWind:
    both = NormalRows(*map(np.concatenate, zip(before, after, strict=True)))
    shape = int(both.blocks.max()) + 1, int(both.bins.max()) + 1
    counts = np.array([_by_block_and_bin(rows, None, shape) for rows in (before, after)])
    is_filled = counts.sum(axis=1) >= FEWEST_IEC_ROWS
    is_spread = np.count_nonzero(counts, axis=1) >= _FEWEST_BLOCKS_IN_A_BIN
    shared = (is_filled & is_spread).all(axis=0)
    if shared.sum() < 2:
        raise InputError("The two records share too few wind speeds of normal operation.")
    counts = counts[:, :, shared]
    weights = counts.sum(axis=(0, 1))
    speeds = _by_block_and_bin(both, both.speed, shape).sum(axis=0)[shared] / weights
    curve = _by_block_and_bin(both, both.power, shape).sum(axis=0)[shared] / weights

    # One record may lie at higher speeds within a bin. So compare residuals from the pooled curve.
    sums = np.array(
        [
            _by_block_and_bin(rows, rows.power - np.interp(rows.speed, speeds, curve), shape)
            for rows in (before, after)
        ]
    )[:, :, shared]
    # These are records x blocks x bins. `shifts` is how a mean moves without one of its blocks.
    rows_in_all = counts.sum(axis=1, keepdims=True)
    sum_of_all = sums.sum(axis=1, keepdims=True)
    means = sum_of_all / rows_in_all
    shifts = (sum_of_all - sums) / (rows_in_all - counts) - means
    power = curve + means[:, 0] - sum_of_all.sum(axis=0) / weights
    energy_before, energy_after = power @ weights
    if energy_before <= 0:
        raise InputError("The first record makes no energy at the speeds that the two share.")

    # To first order, a ratio A / B moves by (dA - ratio dB) / B.
    ratio = energy_after / energy_before
    shifts_of_ratio = (shifts[1] - ratio * shifts[0]) @ weights / energy_before
    return AtEqualWind(
        speeds=speeds,
        before=power[0],
        after=power[1],
        counts=rows_in_all[:, 0],
        overall=WithMargin(ratio - 1, _margin(shifts_of_ratio)),
        by_speed=WithMargin(power[1] - power[0], _margin(shifts[1] - shifts[0])),
    )
