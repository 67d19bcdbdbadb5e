"""Launching `moments.cu`: the extremes of an array, and its sums by bin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import int32, int64

from _fastkm_kernels.cuda.device import RUN, Device, moment_defines
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.protocol import Array, Binning, Sums
from _fastkm_kernels.rows import Rows, on_device

_LAUNCH_SUMS = 2**28
"""In one launch, so that Ctrl-C gets through."""
_FREE_BYTES_FOR_A_VALUE = 32
"""A chunk of float64 takes at most a quarter of the free memory."""
_DOUBLE_BYTES = 8
_CELL_NUMBER_BYTES = 4


def _uploaded(device: Device, rows: Rows, begin: int, end: int) -> Any:
    """Rows as a contiguous device array. A CuPy array never leaves the device."""
    cupy = device.cupy
    if not on_device(rows.array):
        return cupy.asarray(rows.host(begin, end))
    part = rows.array[begin:end]
    if rows.whole:
        return cupy.ascontiguousarray(part, rows.dtype)
    out = cupy.empty((part.shape[0], len(rows.columns)), rows.dtype)
    for position, column in enumerate(rows.columns):
        out[:, position] = part[:, column]
    return out


def _chunk_rows(device: Device, rows: Rows, sums_in_a_row: int) -> int:
    fitting = device.free_bytes() // (_FREE_BYTES_FOR_A_VALUE * len(rows.columns))
    return max(1, min(_LAUNCH_SUMS // sums_in_a_row, fitting))


def _blocks(device: Device, kernel: Any, shared: int, rows: int) -> int:
    """A thread for each `RUN` of rows, but no more than run at once: they loop over the rest."""
    wanted = -(-rows // (RUN * device.block))
    return max(1, min(wanted, device.resident(kernel, shared)))


class _Tables:
    """One binning on the device."""

    def __init__(self, device: Device, binning: Binning, rows: Rows, starts: int) -> None:
        self.device = device
        self.plan = binning.plan
        self.sums = binning.sums
        cupy = device.cupy

        grid = grid_for(binning.edges)
        layout = np.column_stack([grid.bins, grid.first_edge, grid.first_guide])
        self.axes = cupy.asarray(np.column_stack([grid.lo, grid.hi, grid.scale]))
        self.layout = cupy.asarray(layout.astype(np.int64))
        self.edges = cupy.asarray(grid.edges)
        self.guide = cupy.asarray(grid.guide)

        defines = moment_defines(self.plan.periods, self.plan.order, rows.dtype == np.float32)
        self.kernel = device.kernel(["moments.cu"], "add_pairs", **defines)

        # Shared memory holds the cells of a block's tile, and a table of its own if that fits.
        width = 1 + len(self.plan.terms)
        self.size = grid.cells * width
        table_bytes = _DOUBLE_BYTES * self.size
        tile_bytes = _CELL_NUMBER_BYTES * device.block * RUN
        self.in_shared = tile_bytes + table_bytes <= device.shared_bytes
        self.shared = tile_bytes + table_bytes if self.in_shared else tile_bytes
        self.copies = device.copies(table_bytes, _blocks(device, self.kernel, self.shared, starts))
        self.tables = cupy.zeros((len(self.plan.lags), self.copies, grid.cells, width), np.float64)

    def add(self, samples: Any, starts: int, cuts: Any, cut_count: int) -> None:
        for number, lag in enumerate(self.plan.lags):
            pairs = min(starts, samples.shape[0] - lag)
            if pairs <= 0:
                continue
            arguments = (
                samples,
                int64(pairs),
                int64(lag),
                cuts,
                int64(cut_count),
                self.axes,
                self.layout,
                self.edges,
                self.guide,
                self.tables[number],
                int64(self.size),
                int32(self.copies),
                int32(self.in_shared),
            )
            blocks = _blocks(self.device, self.kernel, self.shared, pairs)
            self.device.launch(self.kernel, blocks, arguments, self.shared)

    def fetch(self) -> None:
        total = self.tables.get().sum(axis=1)
        self.sums.absorb(Sums(total[:, :, 0].astype(np.int64), total[:, :, 1:]))


def add_rows(device: Device, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
    """Each chunk is uploaded once, for all the binnings."""
    tables = [_Tables(device, binning, rows, starts) for binning in binnings]
    reach = max(each.plan.lags[-1] for each in binnings)
    chunk = _chunk_rows(device, rows, max(1 + len(each.plan.terms) for each in binnings))
    for first in range(0, starts, chunk):
        size = min(chunk, starts - first)
        end = first + size + reach
        samples = _uploaded(device, rows, first, end)
        cuts = rows.cuts_in(first, end)
        never_empty = device.cupy.asarray(np.append(cuts, 0).astype(np.int64))
        for each in tables:
            each.add(samples, size, never_empty, cuts.size)
    for each in tables:
        each.fetch()


def extremes(device: Device, rows: Rows) -> tuple[Array, Array]:
    width = len(rows.columns)
    # The whole file is compiled, but this kernel uses neither the periods nor the order.
    defines = moment_defines([0] * width, order=2, single=rows.dtype == np.float32)
    kernel = device.kernel(["moments.cu"], "extremes", **defines)
    chunk = _chunk_rows(device, rows, width)
    shared = 2 * _DOUBLE_BYTES * device.block  # a minimum and a maximum for each thread
    lo = np.full(width, np.inf)
    hi = np.full(width, -np.inf)
    for begin in range(0, len(rows), chunk):
        samples = _uploaded(device, rows, begin, begin + chunk)
        blocks = _blocks(device, kernel, shared, samples.shape[0])
        out = device.cupy.empty((blocks, width, 2), np.float64)
        device.launch(kernel, blocks, (samples, int64(samples.shape[0]), out), shared)
        found = out.get()
        lo = np.minimum(lo, found[:, :, 0].min(axis=0))
        hi = np.maximum(hi, found[:, :, 1].max(axis=0))
    return lo, hi
