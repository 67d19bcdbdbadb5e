"""The backend protocol on a CUDA device."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from _fastkm_kernels.backend import KernelModel
from _fastkm_kernels.cpu.backend import CpuBackend
from _fastkm_kernels.cuda import models, moments
from _fastkm_kernels.cuda.device import Device, current
from _fastkm_kernels.cuda.kept import Keeper
from _fastkm_kernels.cuda.sampler import Sampler
from _fastkm_kernels.dynamics import Dynamics
from _fastkm_kernels.protocol import Array, Binning, Outputs, Start
from _fastkm_kernels.rows import Rows, on_device


@dataclass
class CudaBackend:
    cupy: Any
    threads: int
    number: int | None = None
    """Of the device. By default, CuPy's current one."""
    sampler: Sampler = field(default_factory=Sampler)
    name = "gpu"
    counted_rows = 2**33
    most_abreast = 2**19

    @property
    def keeper(self) -> Keeper:
        return Keeper(self.cupy, self.number)

    def _device(self, array: Any = None) -> AbstractContextManager[Device]:
        """That on which the array lies, or else this backend's, made current."""
        return current(self.cupy, array.device.id if on_device(array) else self.number)

    def walk(self, model: KernelModel, start: Start, steps: int, outputs: Outputs) -> Array:
        if isinstance(model, Dynamics):  # a user's functions are compiled for the host alone
            return CpuBackend(self.threads).walk(model, start, steps, outputs)
        clocks, carries = models.lanes_at(model, start)
        path = None if outputs.path is None else outputs.path[..., 1:]
        with self._device() as device:
            if outputs.path is not None and on_device(path):
                first_states = np.ascontiguousarray(start.carries[:, : model.tracks].T, np.int32)
                outputs.path[..., 0] = self.cupy.asarray(first_states)
            program = models.program_for(device, model)
            ends = self.sampler.move(device, program, clocks, carries, steps, path, outputs.counts)
        return models.carries_of(model, ends)

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        if not on_device(rows.array):  # the host has read them before they could cross the bus
            return CpuBackend(self.threads).extremes(rows)
        with self._device(rows.array) as device:
            return moments.extremes(device, rows)

    def add_rows(self, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
        with self._device(rows.array) as device:
            moments.add_rows(device, rows, starts, binnings)
