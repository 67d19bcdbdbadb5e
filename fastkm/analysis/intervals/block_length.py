"""The default block length of a bootstrap: long enough for nearly independent blocks."""

from collections.abc import Mapping

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.analysis.intervals.block_sums import Measurements
from fastkm.base.diagnostics import Severity, warn
from fastkm.data.axis import Axis, from_circle, on_circle, wrap_change
from fastkm.data.trajectories import Trajectories
from fastkm.stats.summary import result_of

FEWEST_BLOCKS = 20
"""The number of blocks that a default block length is shortened to leave."""
_TIMES_IN_A_BLOCK = 10
"""The default block length in correlation times, the lag at which the autocorrelation is 1/e."""
_SAMPLED_ROWS = 2**18
"""A longer record is judged from so many of its rows."""
_LEAST_KNOWN = 0.5
"""The share of the sampled rows that must not be missing."""
_EXCERPTS = 16
_TIMES_IN_AN_EXCERPT = 16
"""The correlation times that an excerpt must span. If it is shorter, the record is thinned."""
_HUGE = 10**8
_MOST_BLOCKS = 10**5
"""The limit for a huge record, since each resample holds a weight for every block."""


def _samples(measurements: Measurements, stride: int) -> tuple[Array, Array]:
    """Read evenly spread excerpts (excerpts x rows x K), and every `stride`-th row."""
    size = measurements.source.size
    length = _SAMPLED_ROWS // _EXCERPTS
    in_excerpts = np.linspace(0, size - length, _EXCERPTS).astype(int)[:, None] + np.arange(length)
    excerpts = []
    thinned = []
    done = 0
    for chunk in measurements.executor.chunks(measurements.source, chunk_rows=_SAMPLED_ROWS):
        rows = chunk.rows.host(0, chunk.size)
        first, stop = in_excerpts.ravel().searchsorted([done, done + chunk.size])
        excerpts.append(rows[in_excerpts.ravel()[first:stop] - done])
        thinned.append(rows[-done % stride :: stride].copy())
        done += chunk.size
    return np.concatenate(excerpts).reshape(_EXCERPTS, length, -1), np.concatenate(thinned)


def _correlation_time(excerpts: Array, circle: Axis | None, longest: int) -> int:
    """Find the first lag at which the autocorrelation is 1/e or less, or else `longest` + 1."""
    known = excerpts[np.isfinite(excerpts)]
    if circle and known.size:
        # Angles are taken about their mean, as jumps across the seam would pass for lost memory.
        waves = (on_circle(circle, known, wave).mean() for wave in (np.cos, np.sin))
        excerpts = wrap_change(excerpts - from_circle(circle, *waves), circle.period)
    measured = result_of(Trajectories(excerpts), stats.Autocorrelation(0, max(longest, 1)))
    return int(np.append(measured.correlations > 1 / np.e, False).argmin())


def _slowest_time(measurements: Measurements, circles: Mapping[int, Axis], longest: int) -> int:
    def slowest(excerpts: Array, longest: int) -> int:
        columns = enumerate(np.moveaxis(excerpts, -1, 0))
        return max(_correlation_time(x, circles.get(k), longest) for k, x in columns)

    if measurements.source.size <= _SAMPLED_ROWS:
        return slowest(measurements.values[None], longest)
    stride = measurements.source.size // _SAMPLED_ROWS
    excerpts, thinned = _samples(measurements, stride)
    # Gaps may have taken most of the excerpts, which then tell little. Rows that are thinned out
    # could miss all known pairs, so the record is judged whole.
    if np.isfinite(excerpts).mean(axis=(0, 1)).min() < _LEAST_KNOWN:
        return slowest(measurements.values[None], longest)
    resolved = excerpts.shape[1] // _TIMES_IN_AN_EXCERPT
    time = slowest(excerpts, resolved)
    return time if time <= resolved else stride * slowest(thinned[None], longest // stride + 1)


def default_block(measurements: Measurements, circles: Mapping[int, Axis]) -> int:
    """Return ten times the lag at which the slowest variable's autocorrelation falls to 1/e."""
    source = measurements.source
    longest_block = max(1, measurements.rows // FEWEST_BLOCKS)
    block = _TIMES_IN_A_BLOCK * _slowest_time(
        measurements, circles, longest_block // _TIMES_IN_A_BLOCK + 1
    )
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
