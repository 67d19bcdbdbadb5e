"""Launching `moments.cu`: the extremes of an array, and sums of increments."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import int32, int64

from _fastkm_kernels.cuda.device import RUN, Device, moment_defines
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.protocol import Array, Binning, Sums
from _fastkm_kernels.rows import Rows, on_device

FILES = "columns.cuh", "bins.cuh", "moments.cu"
_LAUNCH_SUMS = 2**28
"""In one launch, so that Ctrl-C gets through."""
_FREE_BYTES_FOR_A_VALUE = 32
"""A chunk of float64 takes at most a quarter of the free memory."""
_DOUBLE_BYTES = 8
_CELL_NUMBER_BYTES = 4


class Samples(NamedTuple):
    """Rows on a device, as `moments.cu` takes them. An array has no use for the last two."""

    values: Any
    states: Any
    places: Any


def grid_arrays(edges: Sequence[Array]) -> list[Array]:
    """The limits, layout, edges and guide that `bins.cuh` takes."""
    grid = grid_for(edges)
    limits = np.column_stack([grid.lo, grid.hi, grid.scale])
    layout = np.column_stack([grid.bins, grid.first_edge, grid.first_guide])
    return [limits, layout.astype(np.int64), grid.edges, grid.guide]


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


def _fitting_rows(device: Device, rows: Rows) -> int:
    return max(1, device.free_bytes() // (_FREE_BYTES_FOR_A_VALUE * len(rows.columns)))


def _blocks(device: Device, kernel: Any, shared: int, rows: int) -> int:
    """A thread for each `RUN` of rows, but no more than run at once: they loop over the rest."""
    wanted = -(-rows // (RUN * device.block))
    return max(1, min(wanted, device.resident(kernel, shared)))


class Tables:
    """One binning on the device. `kind` is the rest of `moment_defines`."""

    def __init__(self, device: Device, binning: Binning, starts: int, **kind: bool) -> None:
        self.device = device
        self.plan = binning.plan
        self.sums = binning.sums
        self.grid = [device.cupy.asarray(array) for array in grid_arrays(binning.edges)]
        defines = moment_defines(self.plan.periods, self.plan.order, **kind)
        self.kernel = device.kernel(FILES, "add_pairs", **defines)

        # Shared memory holds the cells of a block's tile, and a table of its own if that fits.
        cells = self.sums.counts.shape[1]
        self.width = self.plan.width
        self.size = cells * self.width
        table_bytes = _DOUBLE_BYTES * self.size
        tile_bytes = _CELL_NUMBER_BYTES * device.block * RUN
        self.in_shared = tile_bytes + table_bytes <= device.shared_bytes
        self.shared = tile_bytes + table_bytes if self.in_shared else tile_bytes
        self.copies = device.copies(table_bytes, _blocks(device, self.kernel, self.shared, starts))
        shape = len(self.plan.lags), self.copies, cells, self.width
        self.tables = device.cupy.zeros(shape, np.float64)

    def add(self, samples: Samples, rows: int, starts: int, cuts: Any, cut_count: int) -> None:
        for number, lag in enumerate(self.plan.lags):
            pairs = min(starts, rows - lag)
            if pairs <= 0:
                continue
            arguments = (
                *samples,
                int64(pairs),
                int64(lag),
                cuts,
                int64(cut_count),
                *self.grid,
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


def add_chunks(
    tables: Sequence[Tables],
    rows: Rows,
    starts: int,
    most_rows: int,
    samples_of: Callable[[int, int], Samples],
) -> None:
    """Take the rows through all tables, a chunk at a time, and add those to their sums."""
    cupy = tables[0].device.cupy
    reach = max(each.plan.lags[-1] for each in tables)
    chunk = max(1, min(most_rows, _LAUNCH_SUMS // max(each.width for each in tables)))
    for first in range(0, starts, chunk):
        size = min(chunk, starts - first)
        end = min(first + size + reach, len(rows))
        samples = samples_of(first, end)
        cuts = rows.cuts_in(first, end)
        never_empty = cupy.asarray(np.append(cuts, 0).astype(np.int64))
        for each in tables:
            each.add(samples, end - first, size, never_empty, cuts.size)
    for each in tables:
        each.fetch()


def add_rows(device: Device, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
    """Each chunk is uploaded once, for all the binnings."""
    single = rows.dtype == np.float32
    tables = [Tables(device, binning, starts, single=single) for binning in binnings]
    no_states = device.cupy.zeros(1, np.int32)
    no_places = device.cupy.zeros(1, np.int64)

    def uploaded(begin: int, end: int) -> Samples:
        return Samples(_uploaded(device, rows, begin, end), no_states, no_places)

    add_chunks(tables, rows, starts, _fitting_rows(device, rows), uploaded)


def extremes(device: Device, rows: Rows) -> tuple[Array, Array]:
    width = len(rows.columns)
    # The whole file is compiled, but this kernel uses neither the periods nor the order.
    defines = moment_defines([0] * width, order=2, single=rows.dtype == np.float32)
    kernel = device.kernel(FILES, "extremes", **defines)
    chunk = min(_fitting_rows(device, rows), _LAUNCH_SUMS // width)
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
