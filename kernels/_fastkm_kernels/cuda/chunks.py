"""Rows that stay on a device, and are reduced there. Only their summaries cross the bus."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.cuda import moments
from _fastkm_kernels.cuda.device import Device, current
from _fastkm_kernels.cuda.moments import ANY_EDGES, DeviceSamples, SumTables, add_chunks
from _fastkm_kernels.cuda.statistics import DeviceSignal
from _fastkm_kernels.protocol import Array, Binning, Plan, Sums
from _fastkm_kernels.rows import Rows

_FREE_BYTES_PER_CHUNK_BYTE = 6
"""The free bytes per byte of a chunk: a state takes 4, and the sampler needs 16 more to make it."""
_MOST_STATES = 2**32 - 2**24
"""The most states in a chunk. A 32-bit row number must also hold a last stride of all threads."""
_STATE_BYTES = 4


class StateColumn(NamedTuple):
    """A variable that the states of one track decide."""

    track: int
    values: Array


class Wave(NamedTuple):
    """The cosine or the sine of a multiple of a variable."""

    function: np.ufunc
    frequency: float


@dataclass(frozen=True)
class DeviceMemory:
    """The room for rows on one device."""

    cupy: Any
    number: int | None

    def device(self) -> AbstractContextManager[Device]:
        return current(self.cupy, self.number)

    def chunk_rows(self, row_bytes: int, overlap: int) -> int:
        """Count the rows of a chunk on the device; 0 if its overlap would take most of them."""
        with self.device() as device:
            room = device.free_bytes() // _FREE_BYTES_PER_CHUNK_BYTE
        rows = min(room, _MOST_STATES * _STATE_BYTES) // row_bytes
        beyond = max(overlap, 1)
        return rows - beyond if rows > 2 * beyond else 0

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Any:
        with self.device():
            return self.cupy.empty(shape, dtype)


@dataclass(frozen=True, eq=False)
class DeviceChunk(ABC):
    """`size` rows of some columns. They are part of one member, or whole members of one length."""

    device_memory: DeviceMemory
    rows: Rows
    """The rows, which go on beyond `size` by the reducer's overlap."""
    size: int
    _uploads: dict[Any, Any] = field(default_factory=dict, kw_only=True)

    @property
    def cuts(self) -> Array:
        return self.rows.cuts

    def _uploaded(self, array: Array) -> Any:
        """Upload an array once, since statistics tend to share their tables, bounds and edges."""
        array = np.ascontiguousarray(array)
        key = array.dtype, array.shape, sha256(array.data).digest()
        if key not in self._uploads:
            self._uploads[key] = self.device_memory.cupy.asarray(array)
        return self._uploads[key]

    @abstractmethod
    def _samples(
        self, positions: Sequence[int], wave: Wave | None
    ) -> tuple[DeviceSamples, dict[str, object]]:
        """Give some columns as the kernels take them, and the macros that go with those."""

    def signal(self, positions: Sequence[int], wave: Wave | None = None) -> DeviceSignal:
        """Give the sum of some columns, or a wave of one."""
        with self.device_memory.device():
            samples, defines = self._samples(positions, wave)
        return DeviceSignal(
            device=self.device_memory.device,
            uploaded=self._uploaded,
            samples=samples,
            defines={"SAMPLE": "double", "TERMS": len(positions), "MAPPED(x)": "(x)"} | defines,
            member_bounds=np.concatenate([[0], self.cuts, [self.size]]),
            member_rows=len(self.rows) // (self.cuts.size + 1),
        )

    @abstractmethod
    def add_by_bin(self, binnings: Sequence[Binning]) -> None:
        """Do as a backend's `add_rows`."""

    def add_by_state(self, positions: Sequence[int], plan: Plan, sums: Sums) -> None:
        """Do as the host's `add_path`, for some columns of one track of states."""
        raise NotImplementedError

    def extremes(self) -> tuple[Array, Array]:
        """Do as a backend's `extremes`, for values. Those of states are known without looking."""
        with self.device_memory.device() as device:
            return moments.extremes(device, self.rows)


@dataclass(frozen=True, eq=False)
class DeviceValues(DeviceChunk):
    """The points of Langevin paths."""

    def _samples(
        self, positions: Sequence[int], wave: Wave | None
    ) -> tuple[DeviceSamples, dict[str, object]]:
        values = self.rows.array
        places = np.array([[values.shape[1], self.rows.columns[k]] for k in positions], np.int64)
        defines: dict[str, object] = {"DECODED": 0}
        if wave:
            defines["MAPPED(x)"] = f"{wave.function.__name__}({wave.frequency!r} * (x))"
        no_states = self._uploaded(np.zeros(1, np.int32))
        return DeviceSamples(values, no_states, self._uploaded(places)), defines

    def add_by_bin(self, binnings: Sequence[Binning]) -> None:
        with self.device_memory.device() as device:
            moments.add_rows(device, self.rows, self.size, binnings)


@dataclass(frozen=True, eq=False)
class DeviceStates(DeviceChunk):
    """The states of chains, whose values the kernels look up."""

    states: Any
    """Tracks x rows."""
    columns: Sequence[StateColumn]

    def _samples(
        self, positions: Sequence[int], wave: Wave | None
    ) -> tuple[DeviceSamples, dict[str, object]]:
        tracks, tables = zip(*(self.columns[k] for k in positions), strict=True)
        states = self.states[min(tracks) :].reshape(-1)
        first_states = [(track - min(tracks)) * self.states.shape[1] for track in tracks]
        first_values = accumulate(map(len, tables[:-1]), initial=0)
        places = np.array([first_states, list(first_values)], np.int64).T
        values = np.concatenate(tables)
        values = self._uploaded(wave.function(wave.frequency * values) if wave else values)
        return DeviceSamples(values, states, self._uploaded(places)), {"DECODED": 1}

    def _add(self, positions: Sequence[int], binnings: Sequence[Binning]) -> None:
        with self.device_memory.device() as device:
            whole, _ = self._samples(positions, None)

            def from_row(begin: int, _: int) -> DeviceSamples:
                return whole._replace(states=whole.states[begin:])

            kind = {"width": len(positions), "decoded": True}
            tables = [SumTables(device, binning, self.size, **kind) for binning in binnings]
            add_chunks(tables, self.rows, self.size, self.size, from_row)

    def add_by_bin(self, binnings: Sequence[Binning]) -> None:
        self._add(range(len(self.columns)), binnings)

    def add_by_state(self, positions: Sequence[int], plan: Plan, sums: Sums) -> None:
        self._add(positions, [Binning([ANY_EDGES], plan, sums)])
