"""Launching `summaries.cu` and `histogram.cu`: statistics of one variable of rows on a device.

Simulated rows have no gaps, so every value counts.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import float64, int64, uint32

from _fastkm_kernels.cuda.device import Device
from _fastkm_kernels.cuda.moments import DeviceSamples, grid_arrays
from _fastkm_kernels.protocol import Array

HISTOGRAM_FILES = "columns.cuh", "signal.cuh", "bins.cuh", "histogram.cu"
SHORT = 2**10
"""The length below which spells are counted in a table. A longer one takes 4 bytes to list."""
_SHORTEST_STRAND = 2**6
_TILE_ROWS = 16
"""The rows of each strand gathered at a time. Their states fill two memory sectors."""
_DOUBLE_BYTES = 8
_COUNT_BYTES = 4
_FREE_SUMMARIES_FOR_A_SEGMENT = 8
"""The free memory per segment, in summaries. A segment takes two, and its bound."""


class Kind(NamedTuple):
    """A statistic's file, and the numbers in its `Summary`."""

    file: str
    dtype: Any
    fields: int

    @property
    def files(self) -> tuple[str, ...]:
        return "columns.cuh", "signal.cuh", "bins.cuh", "statistic.cuh", self.file, "summaries.cu"

    @property
    def defines(self) -> dict[str, object]:
        return {"NUMBER": "double" if self.dtype == float64 else "u32", "SHORT": SHORT}

    @property
    def summary_bytes(self) -> int:
        return self.fields * np.dtype(self.dtype).itemsize


SUMS = Kind("sums.cuh", float64, 1)
SHORTFALLS = Kind("shortfalls.cuh", float64, 4)
SPELLS = Kind("spells.cuh", uint32, 3)
PASSAGES = Kind("passages.cuh", uint32, 4)


class _Settings(NamedTuple):
    """The `Settings` of the kernels. A statistic takes as many as it needs."""

    first: float
    second: float = 0.0
    period: float = 0.0


class Lengths(NamedTuple):
    """The lengths of spells or passages."""

    closed: Array
    """The distinct lengths of those within a member, rising, above their counts (2 x N)."""
    edges: Array
    """Each member's `Summary`, which tells of those at its ends, as fields x members."""


def _closed_lengths(lengths: Any) -> Array:
    counts = lengths[:SHORT].get().astype(np.int64)
    listed = lengths[SHORT : SHORT + int(counts[0])].get()
    short = np.flatnonzero(counts[1:]) + 1
    return np.hstack([[short, counts[short]], np.unique(listed, return_counts=True)]).astype(int64)


@dataclass(frozen=True)
class DeviceSignal:
    """The sum of some columns of rows on a device."""

    device: Callable[[], AbstractContextManager[Device]]
    uploaded: Callable[[Array], Any]
    samples: DeviceSamples
    defines: dict[str, object]
    """The macros of `signal.cuh`."""
    member_bounds: Array
    """The bounds of the members within the chunk, without its overlap."""
    member_rows: int
    """The rows of each member in the chunk, with the overlap."""

    @property
    def _arguments(self) -> tuple[Any, ...]:
        values, states, places = self.samples
        return states, values, places

    def _summarize(
        self, device: Device, kind: Kind, bounds: Array, settings: _Settings, lengths: Any
    ) -> Array:
        cupy = device.cupy
        tile_rows = min(_TILE_ROWS, device.block)
        defines = kind.defines | self.defines | {"TILE_ROWS": tile_rows}
        by_strand = device.kernel(kind.files, "summarize_strands", **defines)
        merging = device.kernel(kind.files, "merge_strands", **defines)
        tile_bytes = _DOUBLE_BYTES * device.block * (tile_rows + 1)
        segments = bounds.size - 1
        rows = int(bounds[-1] - bounds[0])
        threads = device.resident(by_strand, tile_bytes) * device.block
        strand_rows = max(-(-rows // (threads * tile_rows)) * tile_rows, _SHORTEST_STRAND)
        if not rows:
            return np.zeros((segments, kind.fields), kind.dtype)
        strands = -(-rows // strand_rows)
        layout = self.uploaded(bounds.astype(uint32)), int64(segments), int64(strand_rows)
        parts = cupy.empty((segments + strands, kind.fields), kind.dtype)
        signal = *self._arguments, uint32(self.member_rows), *map(float64, settings)
        device.launch(
            by_strand, -(-strands // device.block), (*signal, *layout, parts, lengths), tile_bytes
        )

        out = cupy.empty((segments, kind.fields), kind.dtype)
        shared = kind.summary_bytes * device.block
        blocks = min(segments, device.resident(merging, shared))
        device.launch(merging, blocks, (*layout, parts, lengths, out), shared)
        return out.get()

    def _summaries(
        self, device: Device, kind: Kind, bounds: Array, settings: _Settings, lengths: Any
    ) -> Array:
        """Return the summaries as fields x segments, making as many at a time as fit."""
        room = _FREE_SUMMARIES_FOR_A_SEGMENT * kind.summary_bytes
        at_once = max(device.free_bytes() // room, 1)
        some_bounds = (bounds[k : k + at_once + 1] for k in range(0, bounds.size - 1, at_once))
        summaries = [self._summarize(device, kind, part, settings, lengths) for part in some_bounds]
        return np.concatenate(summaries).T

    def _of_windows(self, kind: Kind, bounds: Array, setting: float = 0) -> Array:
        with self.device() as device:
            no_lengths = device.cupy.zeros(1, uint32)
            return self._summaries(device, kind, bounds, _Settings(setting), no_lengths)

    def _of_members(self, kind: Kind, settings: _Settings) -> Lengths:
        with self.device() as device:
            most_listed = int(self.member_bounds[-1]) // SHORT
            lengths = device.cupy.zeros(SHORT + most_listed, uint32)
            edges = self._summaries(device, kind, self.member_bounds, settings, lengths)
            return Lengths(_closed_lengths(lengths), edges.astype(int64))

    def segment_sums(self, bounds: Array) -> Array:
        """Do as the host's `segment_sums`."""
        return np.column_stack([np.diff(bounds), *self._of_windows(SUMS, bounds)])

    def shortfalls(self, bounds: Array, demand: float) -> Array:
        """Do as the host's `shortfalls`."""
        total, highest, lowest, worst = self._of_windows(SHORTFALLS, bounds, demand)
        return np.column_stack([np.diff(bounds), total, highest, total - lowest, worst])

    def spells(self, above: float, below: float) -> Lengths:
        return self._of_members(SPELLS, _Settings(above, below))

    def passages(self, start: float, target: float, period: float) -> Lengths:
        return self._of_members(PASSAGES, _Settings(start, target, period))

    def histogram(self, edges: Array, period: float, lag: int, circle: float) -> Array:
        """The count in each bin, and then those under and over the edges.

        `period` is that of the axis, and `circle` that by which changes over the lag wrap.
        """
        has_members = self.member_bounds.size > 2
        size = int(self.member_bounds[-1])
        if not has_members:
            size = max(min(size, self.member_rows - lag), 0)
        bins = edges.size - 1
        with self.device() as usual:
            device = usual.widest()  # as each block clears and adds up a table of its own
            in_shared = _COUNT_BYTES * bins <= device.shared_bytes
            defines = self.defines | {
                "HAS_LAG": int(lag > 0),
                "HAS_MEMBERS": int(has_members),
                "CIRCLE": float(circle),
                "PERIOD": float(period),
                "IN_SHARED": int(in_shared),
            }
            kernel = device.kernel(HISTOGRAM_FILES, "count_values", **defines)
            shared = _COUNT_BYTES * bins if in_shared else 0
            counts = device.cupy.zeros(bins + 2, uint32)
            arguments = (
                *self._arguments,
                *map(uint32, (size, min(lag, self.member_rows), self.member_rows)),
                *map(self.uploaded, grid_arrays([edges])),
                counts,
            )
            blocks = min(size // device.block + 1, device.resident(kernel, shared))
            device.launch(kernel, blocks, arguments, shared)
            return counts.get().astype(int64)
