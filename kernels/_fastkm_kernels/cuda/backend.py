"""The backend protocol on a CUDA device."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from _fastkm_kernels.backend import KernelModel
from _fastkm_kernels.cpu.backend import CpuBackend
from _fastkm_kernels.cuda import langevin, models, moments
from _fastkm_kernels.cuda.chunks import DeviceMemory
from _fastkm_kernels.cuda.device import Device, current
from _fastkm_kernels.cuda.sampler import Sampler, SerialWalkError
from _fastkm_kernels.dynamics import FEWEST_VECTORIZED, Dynamics
from _fastkm_kernels.protocol import Array, Binning, Outputs, Start, Transitions
from _fastkm_kernels.rows import Rows, on_device
from _fastkm_kernels.steering import Coupling

_HANDED_OVER_STATES = 2**24


@dataclass
class CudaBackend:
    cupy: Any
    threads: int
    number: int | None = None
    """The number of the device. By default it is CuPy's current one."""
    sampler: Sampler = field(default_factory=Sampler)
    name = "gpu"
    counted_rows = 2**33
    most_vectorized = 2**19

    @property
    def device_memory(self) -> DeviceMemory:
        return DeviceMemory(self.cupy, self.number)

    def _device(self, array: Any = None) -> AbstractContextManager[Device]:
        """Make current the device on which the array lies, or else this backend's."""
        return current(self.cupy, array.device.id if on_device(array) else self.number)

    @contextmanager
    def job(self) -> Iterator[None]:
        with self._device():
            try:
                yield
            finally:  # CuPy's pool would keep what was freed from all other programs
                self.cupy.get_default_memory_pool().free_all_blocks()

    def _walk_on_host(
        self, model: KernelModel, start: Start, steps: int, outputs: Outputs
    ) -> Array:
        host = CpuBackend(self.threads)
        if outputs.path is None or not on_device(outputs.path):
            return host.walk(model, start, steps, outputs)
        tracks, runs, _ = outputs.path.shape
        batch = max(_HANDED_OVER_STATES // (tracks * runs), 1)
        for done in range(0, steps, batch):
            moves = min(batch, steps - done)
            states = np.empty((tracks, runs, 1 + moves), np.int32)
            run_states = host.walk(model, start, moves, Outputs(states, outputs.counts))
            outputs.path[..., 1 + done : 1 + done + moves] = self.cupy.asarray(
                states[..., 1:].copy()
            )
            start = start._replace(row=start.row + moves, run_states=run_states)
        return start.run_states

    def _walk_chains(
        self,
        device: Device,
        model: Transitions | Coupling,
        start: Start,
        steps: int,
        outputs: Outputs,
    ) -> Array:
        clocks, run_states = models.lanes_at(model, start)
        path = None if outputs.path is None else outputs.path[..., 1:]
        program = models.program_for(device, model)
        counts = None if outputs.counts is None else np.zeros_like(outputs.counts)
        try:
            ends = self.sampler.move(device, program, clocks, run_states, steps, path, counts)
        except SerialWalkError:
            return self._walk_on_host(model, start, steps, outputs)
        if outputs.counts is not None and counts is not None:
            np.add(outputs.counts, counts, out=outputs.counts)
        return models.run_states_of(model, ends)

    def walk(self, model: KernelModel, start: Start, steps: int, outputs: Outputs) -> Array:
        path: Any = outputs.path
        with self._device() as device:
            if isinstance(model, Dynamics):
                if on_device(path):
                    path[0, :, 0] = self.cupy.asarray(start.run_states.copy().view(np.float64))
                elif len(start.keys) < FEWEST_VECTORIZED:  # a thread of the host is faster
                    return self._walk_on_host(model, start, steps, outputs)
                return langevin.move(device, model, start, steps, path)
            if on_device(path):
                first_states = np.ascontiguousarray(start.run_states[:, : model.tracks].T, np.int32)
                path[..., 0] = self.cupy.asarray(first_states)
            return self._walk_chains(device, model, start, steps, outputs)

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        if not on_device(rows.array):  # the host has read them before they could cross the bus
            return CpuBackend(self.threads).extremes(rows)
        with self._device(rows.array) as device:
            return moments.extremes(device, rows)

    def add_rows(self, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
        with self._device(rows.device_array) as device:
            moments.add_rows(device, rows, starts, binnings)
