"""Stretches of consecutive rows, held as an array of half-open intervals [first, end)."""

import numpy as np

from _fastkm_kernels.protocol import Array


def stretches_of(mask: Array) -> Array:
    """Return the interval [first, end) of each run of True, as an array of stretches x 2."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return changes.reshape(-1, 2)


def covered(stretches: Array, size: int) -> Array:
    """The mask of the rows that lie in any of the stretches, which may overlap."""
    begun = np.bincount(stretches[:, 0], minlength=size + 1)
    ended = np.bincount(stretches[:, 1], minlength=size + 1)
    still_open = np.cumsum(begun - ended)
    return still_open[:size] > 0


def count_in(mask: Array, stretches: Array) -> Array:
    """Count the marked rows in each stretch, or sum their values if `mask` holds numbers."""
    before = np.concatenate([[0], np.cumsum(mask)])
    return before[stretches[:, 1]] - before[stretches[:, 0]]


def near(mask: Array, distance: int) -> Array:
    """The mask of the rows that are at most `distance` rows from a marked one."""
    rows = np.flatnonzero(mask)
    around = np.column_stack([rows - distance, rows + distance + 1])
    return covered(np.clip(around, 0, mask.size), mask.size)


def steady(values: Array, window: int, tolerance: float) -> Array:
    """Mark the rows in any gapless window whose values span less than the tolerance."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    known = np.isfinite(values)
    # A window that holds a gap, or reaches past an end, gets an infinite range.
    high = maximum_filter1d(np.where(known, values, np.inf), window, mode="constant", cval=np.inf)
    low = minimum_filter1d(np.where(known, values, 0), window)
    middles = high - low < tolerance
    return maximum_filter1d(middles, window)
