"""How long the blocks of a bootstrap must be, to be nearly independent."""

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
"""A default block is shortened to leave this many."""
_TIMES_IN_A_BLOCK = 10
"""Correlation times: the lag at which the autocorrelation falls to 1/e."""
_SAMPLED_ROWS = 2**18
"""A longer record is judged from so many of its rows."""
_LEAST_KNOWN = 0.5
"""The share of the sampled rows that must be no gap."""
_PIECES = 16
_TIMES_IN_A_PIECE = 16
"""With fewer correlation times, a piece is too short, and the whole record is thinned instead."""
_HUGE = 10**8
_MOST_BLOCKS = 10**5
"""Of a huge record, since each resample holds a weight for every block."""


def _samples(measurements: Measurements, stride: int) -> tuple[Array, Array]:
    """Give pieces from all over the record, as pieces x rows x K, and every `stride`-th row."""
    size = measurements.source.size
    length = _SAMPLED_ROWS // _PIECES
    in_pieces = np.linspace(0, size - length, _PIECES).astype(int)[:, None] + np.arange(length)
    pieces = []
    thinned = []
    done = 0
    for block in measurements.executor.chunks(measurements.source, chunk_rows=_SAMPLED_ROWS):
        rows = block.rows.host(0, block.size)
        first, stop = in_pieces.ravel().searchsorted([done, done + block.size])
        pieces.append(rows[in_pieces.ravel()[first:stop] - done])
        thinned.append(rows[-done % stride :: stride].copy())
        done += block.size
    return np.concatenate(pieces).reshape(_PIECES, length, -1), np.concatenate(thinned)


def _correlation_time(pieces: Array, circle: Axis | None, longest: int) -> int:
    """Find the first lag at which the autocorrelation is 1/e or less, or else `longest` + 1."""
    known = pieces[np.isfinite(pieces)]
    if circle and known.size:
        # Angles are taken about their mean, as jumps across the seam would pass for lost memory.
        waves = (on_circle(circle, known, wave).mean() for wave in (np.cos, np.sin))
        pieces = wrap_change(pieces - from_circle(circle, *waves), circle.period)
    found = result_of(Trajectories(pieces), stats.Autocorrelation(0, max(longest, 1)))
    return int(np.append(found.correlations > 1 / np.e, False).argmin())


def _slowest_time(measurements: Measurements, circles: Mapping[int, Axis], longest: int) -> int:
    def of_all(pieces: Array, longest: int) -> int:
        columns = enumerate(np.moveaxis(pieces, -1, 0))
        return max(_correlation_time(x, circles.get(k), longest) for k, x in columns)

    if measurements.source.size <= _SAMPLED_ROWS:
        return of_all(measurements.values[None], longest)
    stride = measurements.source.size // _SAMPLED_ROWS
    pieces, thinned = _samples(measurements, stride)
    # Gaps may have taken most of the pieces, which then tell little. Rows that are thinned out
    # could miss all known pairs, so the record is judged whole.
    if np.isfinite(pieces).mean(axis=(0, 1)).min() < _LEAST_KNOWN:
        return of_all(measurements.values[None], longest)
    resolved = pieces.shape[1] // _TIMES_IN_A_PIECE
    time = of_all(pieces, resolved)
    return time if time <= resolved else stride * of_all(thinned[None], longest // stride + 1)


def default_block(measurements: Measurements, circles: Mapping[int, Axis]) -> int:
    """Ten times the lag at which the slowest variable's autocorrelation falls to 1/e."""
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
