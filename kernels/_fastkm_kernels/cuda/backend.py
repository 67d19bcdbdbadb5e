"""The backend protocol on a CUDA device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import int32, int64

from _fastkm_kernels.backend import KernelModel
from _fastkm_kernels.cpu.backend import CpuBackend
from _fastkm_kernels.cuda import models
from _fastkm_kernels.cuda.device import RUN, Device, moment_defines
from _fastkm_kernels.cuda.sampler import Sampler
from _fastkm_kernels.dynamics import Dynamics
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.protocol import Array, Binning, Outputs, Start, Sums
from _fastkm_kernels.rows import Rows, on_device

_LAUNCH_SUMS = 2**28


def _block(device: Device, rows: Rows, begin: int, end: int) -> Any:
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


def _chunk(device: Device, rows: Rows, width: int) -> int:
    return max(1, min(_LAUNCH_SUMS // width, device.free_bytes() // (32 * len(rows.columns))))


def _blocks(device: Device, kernel: Any, shared: int, rows: int) -> int:
    return max(1, min(-(-rows // RUN // device.block), device.resident(kernel, shared)))


class _Tables:
    """One binning on the device."""

    def __init__(self, device: Device, binning: Binning, rows: Rows, starts: int) -> None:
        (edges, self.plan, self.sums), self.device = binning, device
        grid, width = grid_for(edges), len(self.plan.terms) + 1
        axes = np.column_stack([grid.lo, grid.hi, grid.scale])
        layout = np.column_stack([grid.bins, grid.first_edge, grid.first_guide]).astype(np.int64)
        self.bins = tuple(map(device.cupy.asarray, (axes, layout, grid.edges, grid.guide)))
        defines = moment_defines(self.plan.periods, self.plan.order, rows.dtype == np.float32)
        self.kernel = device.kernel(["moments.cu"], "add_pairs", **defines)
        size, tile_bytes = grid.cells * width, 4 * device.block * RUN
        in_shared = 8 * size + tile_bytes <= device.shared_bytes
        self.shared = tile_bytes + 8 * size * in_shared
        copies = device.copies(8 * size, _blocks(device, self.kernel, self.shared, starts))
        self.tables = device.cupy.zeros(
            (len(self.plan.lags), copies, grid.cells, width), np.float64
        )
        self.target = int64(size), int32(copies), int32(in_shared)

    def add(self, samples: Any, starts: int, cuts: tuple[Any, int64]) -> None:
        for number, lag in enumerate(self.plan.lags):
            if (pairs := min(starts, samples.shape[0] - lag)) > 0:
                blocks = _blocks(self.device, self.kernel, self.shared, pairs)
                inputs = samples, int64(pairs), int64(lag), *cuts, *self.bins
                arguments = *inputs, self.tables[number], *self.target
                self.device.launch(self.kernel, blocks, arguments, self.shared)

    def fetch(self) -> None:
        total = self.tables.get().sum(axis=1)
        self.sums.absorb(Sums(total[:, :, 0].astype(np.int64), total[:, :, 1:]))


@dataclass
class CudaBackend:
    cupy: Any
    threads: int
    number: int | None = None
    """Of the device. By default, CuPy's current one."""
    sampler: Sampler = field(default_factory=Sampler)
    name = "gpu"
    counted_rows = 2**33

    @contextmanager
    def _device(self, array: Any = None) -> Iterator[Device]:
        with array.device if on_device(array) else self.cupy.cuda.Device(self.number):
            yield Device(self.cupy)

    def walk(self, model: KernelModel, start: Start, steps: int, outputs: Outputs) -> Array:
        if isinstance(model, Dynamics):  # a user's functions are compiled for the host alone
            return CpuBackend(self.threads).walk(model, start, steps, outputs)
        clocks, carries = models.lanes_at(model, start)
        path = None if outputs.path is None else outputs.path[..., 1:]
        with self._device() as device:
            program = models.program_for(device, model)
            ends = self.sampler.move(device, program, clocks, carries, steps, path, outputs.counts)
        return models.carries_of(model, ends)

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        if not on_device(rows.array):  # the host has read them before they could cross the bus
            return CpuBackend(self.threads).extremes(rows)
        width = len(rows.columns)
        lo, hi = np.full(width, np.inf), np.full(width, -np.inf)
        with self._device(rows.array) as device:
            defines = moment_defines([0] * width, 2, rows.dtype == np.float32)
            kernel = device.kernel(["moments.cu"], "extremes", **defines)
            size, shared = _chunk(device, rows, width), 16 * device.block
            for begin in range(0, len(rows), size):
                samples = _block(device, rows, begin, begin + size)
                blocks = _blocks(device, kernel, shared, samples.shape[0])
                out = self.cupy.empty((blocks, width, 2), np.float64)
                device.launch(kernel, blocks, (samples, int64(samples.shape[0]), out), shared)
                found = out.get()
                lo = np.minimum(lo, found[:, :, 0].min(axis=0))
                hi = np.maximum(hi, found[:, :, 1].max(axis=0))
        return lo, hi

    def add_rows(self, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
        with self._device(rows.array) as device:
            tables = [_Tables(device, binning, rows, starts) for binning in binnings]
            reach = max(each.plan.lags[-1] for each in binnings)
            chunk = _chunk(device, rows, max(len(each.plan.terms) + 1 for each in binnings))
            for first in range(0, starts, chunk):
                size = min(chunk, starts - first)
                samples = _block(device, rows, first, first + size + reach)
                cuts = rows.cuts_in(first, first + size + reach)
                uploaded = self.cupy.asarray(np.append(cuts, 0).astype(np.int64)), int64(cuts.size)
                for each in tables:
                    each.add(samples, size, uploaded)
            for each in tables:
                each.fetch()
