"""The backend protocol on a CUDA device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy import int32, int64

from _fastkm_kernels.cuda import sampler
from _fastkm_kernels.cuda.device import RUN, Device, moment_defines
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.protocol import Array, Plan, Stretch, Sums, Transitions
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


def _blocks(device: Device, items: int, per_thread: int) -> int:
    return max(1, min(-(-items // per_thread // device.block), device.resident // device.block))


@dataclass
class CudaBackend:
    cupy: Any
    threads: int
    name = "gpu"
    span = 2**32

    @contextmanager
    def _device_of(self, rows: Rows) -> Iterator[Device]:
        with rows.array.device if on_device(rows.array) else nullcontext():
            yield Device(self.cupy)

    def walk(
        self, chain: Transitions, stretch: Stretch, out: Array, counts: Array | None = None
    ) -> None:
        sampler.move(Device(self.cupy), chain, stretch, out, counts)

    def count(self, chain: Transitions, stretch: Stretch, counts: Array) -> int:
        return sampler.move(Device(self.cupy), chain, stretch, None, counts)

    def walk_many(
        self,
        chain: Transitions,
        keys: Array,
        starts: Array,
        steps: int,
        out: Array | None,
        counts: Array | None,
    ) -> None:
        sampler.move_many(Device(self.cupy), chain, keys, starts, steps, out, counts)

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        width = len(rows.columns)
        lo, hi = np.full(width, np.inf), np.full(width, -np.inf)
        with self._device_of(rows) as device:
            defines = moment_defines(width, 2, rows.dtype == np.float32)
            kernel, size = (
                device.kernel("moments.cu", "extremes", **defines),
                _chunk(device, rows, width),
            )
            for begin in range(0, len(rows), size):
                samples = _block(device, rows, begin, begin + size)
                blocks = _blocks(device, samples.shape[0], RUN)
                out = self.cupy.empty((blocks, width, 2), np.float64)
                device.launch(
                    kernel, blocks, (samples, int64(samples.shape[0]), out), 16 * device.block
                )
                found = out.get()
                lo = np.minimum(lo, found[:, :, 0].min(axis=0))
                hi = np.maximum(hi, found[:, :, 1].max(axis=0))
        return lo, hi

    def add_rows(
        self, rows: Rows, begin: int, end: int, edges: Sequence[Array], plan: Plan, sums: Sums
    ) -> None:
        if rows.cuts.size:
            for first, stop in pairwise([0, *rows.cuts.tolist(), len(rows)]):
                if (low := max(begin, first)) < (high := min(end, stop)):
                    self.add_rows(rows.between(low, stop), 0, high - low, edges, plan, sums)
            return
        grid, width = grid_for(edges), len(plan.terms) + 1
        axes = np.column_stack([grid.lo, grid.hi, grid.scale, plan.periods])
        layout = np.column_stack([grid.bins, grid.first_edge, grid.first_guide]).astype(np.int64)
        with self._device_of(rows) as device:
            defines = moment_defines(len(edges), plan.order, rows.dtype == np.float32)
            kernel = device.kernel("moments.cu", "add_pairs", **defines)
            bins = tuple(map(self.cupy.asarray, (axes, layout, grid.edges, grid.guide)))
            size, tile_bytes = grid.cells * width, 4 * device.block * RUN
            in_shared = 8 * size + tile_bytes <= device.shared_bytes
            copies = device.copies(8 * size, _blocks(device, end - begin, RUN))
            tables = [self.cupy.zeros((copies, grid.cells, width), np.float64) for _ in plan.lags]
            chunk = _chunk(device, rows, width)
            for first in range(begin, end, chunk):
                starts = min(chunk, end - first)
                samples = _block(device, rows, first, first + starts + plan.lags[-1])
                for lag, table in zip(plan.lags, tables, strict=True):
                    if (pairs := min(starts, samples.shape[0] - lag)) > 0:
                        target = table, int64(size), int32(copies), int32(in_shared)
                        arguments = samples, int64(pairs), int64(lag), *bins, *target
                        shared = tile_bytes + 8 * size * in_shared
                        device.launch(kernel, _blocks(device, pairs, RUN), arguments, shared)
            total = np.array([table.get().sum(axis=0) for table in tables])
        sums.absorb(Sums(total[:, :, 0].astype(np.int64), total[:, :, 1:]))
