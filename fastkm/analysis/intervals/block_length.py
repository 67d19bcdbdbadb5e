"""How long the blocks of a bootstrap must be, to be nearly independent."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.analysis.intervals.block_sums import Measurements
from fastkm.base import limits
from fastkm.base.diagnostics import Severity, warn
from fastkm.data.axis import Axis, from_circle, on_circle, wrap_change
from fastkm.engine.source import Source
from fastkm.stats.summary import result_of

FEWEST_BLOCKS = 20
"""A default block is shortened to leave this many."""
_TIMES_IN_A_BLOCK = 10
"""Correlation times: the lag at which the autocorrelation falls to 1/e."""
_HEAD_ROWS = 2**18
"""The first rows, whose correlation time is a guess at that of all."""
_HUGE = 10**8
"""With more rows than this, a further pass is avoided if the guess will do."""
_TIMES_FOR_A_SURE_GUESS = 100
_MOST_BLOCKS = 10**5
"""Of a huge record, since each resample holds a weight for every block."""
_AROUND_A_GUESS = np.append(np.linspace(0.85, 1.15, 15), [0.25, 0.5, 2, 4])
"""The multiples of it that a first pass tries: most are near, and a few in case it is far off."""
_LAGS_IN_A_PASS = 18


def _first_below(data: Any, k: int, lags: Array) -> int:
    """Which of these lags is the first at which the autocorrelation is 1/e or less.

    If none is, their number.
    """
    found = result_of(data, stats.Autocorrelation(k, lags))
    return int(np.append(found.correlations > 1 / np.e, False).argmin())


def _correlation_time(source: Source, head: Array, k: int, longest: int) -> int:
    """That of a variable, or `longest` if it is longer."""
    guess = _first_below(head, k, np.arange(min(longest, len(head) // _TIMES_IN_A_BLOCK) + 1))
    sure = guess < len(head) // _TIMES_FOR_A_SURE_GUESS
    if len(head) == source.size or (source.size > _HUGE and sure):
        return guess

    # The answer lies above `low`, and at `high` or below. Each pass over the data narrows that.
    low = 0
    high = longest
    wanted = guess * _AROUND_A_GUESS
    while high - low > 1:
        lags = np.unique(np.clip(np.rint(wanted).astype(np.int64), low + 1, high - 1))
        bounds = [low, *lags.tolist(), high]
        at = _first_below(source, k, lags)
        low, high = bounds[at : at + 2]
        wanted = np.linspace(low, high, _LAGS_IN_A_PASS)
    return high


def _time_of_angles(angles: Array, axis: Axis, longest: int) -> int:
    """That of the angles about their mean, as jumps across the seam would pass for lost memory."""
    known = angles[np.isfinite(angles)]
    if not known.size:
        return 0
    mean = from_circle(axis, *(on_circle(axis, known, wave).mean() for wave in (np.cos, np.sin)))
    about_mean = wrap_change(angles - mean, axis.period)
    return _first_below(
        about_mean, 0, np.arange(min(longest, len(angles) // _TIMES_IN_A_BLOCK) + 1)
    )


def default_block(measurements: Measurements, circles: Mapping[int, Axis]) -> int:
    """Ten times the lag at which the slowest variable's autocorrelation falls to 1/e."""
    source = measurements.source
    longest_block = max(1, measurements.rows // FEWEST_BLOCKS)
    longest_time = min(longest_block // _TIMES_IN_A_BLOCK + 1, limits.LAG)
    first = next(measurements.executor.blocks(source, block_rows=_HEAD_ROWS))
    head = first.rows.host(0, _HEAD_ROWS)
    times = [_correlation_time(source, head, k, longest_time) for k in range(head.shape[1])]
    times += [_time_of_angles(head[:, k], axis, longest_time) for k, axis in circles.items()]
    block = _TIMES_IN_A_BLOCK * max(times)
    if block > longest_block:
        warn(
            "short-record",
            f"The record is shorter than {_TIMES_IN_A_BLOCK * FEWEST_BLOCKS} of its correlation "
            "times, so its intervals may be too narrow.",
            Severity.LIMITED,
        )
    if source.size > _HUGE:
        block = max(block, measurements.rows // _MOST_BLOCKS)
    return int(np.clip(block, 1, longest_block))
