"""States that stay on a device, and are reduced there. Only their summaries cross the bus."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.cuda.device import Device, current
from _fastkm_kernels.cuda.moments import Samples, Tables, add_chunks
from _fastkm_kernels.cuda.statistics import KeptSignal
from _fastkm_kernels.protocol import Array, Binning, Plan, Sums
from _fastkm_kernels.rows import Rows

_FREE_BYTES_FOR_A_STATE = 24
"""It takes 4 when it is kept, and the sampler wants 16 more to be free while it is made."""
_MOST_STATES = 2**32 - 1
"""Rows are numbered, and counted, in 32 bits."""
_UNUSED_EDGES = np.array([0.0, 1.0])


class Column(NamedTuple):
    """A variable that the states of one track decide."""

    track: int
    values: Array


@dataclass(frozen=True)
class Keeper:
    """The room for states on one device."""

    cupy: Any
    number: int | None

    def device(self) -> AbstractContextManager[Device]:
        return current(self.cupy, self.number)

    def block_rows(self, tracks: int, reach: int) -> int:
        """The rows of a block that is kept; 0 if most of the room would go to its reach."""
        with self.device() as device:
            rows = min(device.free_bytes() // _FREE_BYTES_FOR_A_STATE, _MOST_STATES) // tracks
        beyond = max(reach, 1)
        return rows - beyond if rows > 2 * beyond else 0

    def empty_path(self, tracks: int, runs: int, rows: int) -> Any:
        with self.device():
            return self.cupy.empty((tracks, runs, rows), np.int32)


@dataclass(frozen=True, eq=False)
class KeptBlock:
    """`size` rows of some columns. They are part of one member, or whole members of one length."""

    keeper: Keeper
    states: Any
    """Tracks x rows, on the device. They go on beyond `size`, as far as the reducer's reach."""
    columns: Sequence[Column]
    size: int
    cuts: Array
    _uploads: dict[Any, Any] = field(default_factory=dict)

    def _uploaded(self, array: Array) -> Any:
        """Statistics tend to share their tables, bounds and edges, so each is sent once."""
        array = np.ascontiguousarray(array)
        key = array.dtype, array.shape, sha256(array.data).digest()
        if key not in self._uploads:
            self._uploads[key] = self.keeper.cupy.asarray(array)
        return self._uploads[key]

    def _samples(self, columns: Sequence[Column]) -> Samples:
        tables = [column.values for column in columns]
        first_states = [column.track * self.states.shape[1] for column in columns]
        first_values = accumulate(map(len, tables[:-1]), initial=0)
        places = np.array([first_states, list(first_values)], np.int64).T
        values = self._uploaded(np.concatenate(tables))
        return Samples(values, self.states.reshape(-1), self._uploaded(places))

    def signal(
        self, positions: Sequence[int], mapped: Callable[[Array], Array] = np.asarray
    ) -> KeptSignal:
        """The sum of some columns, once the values of each are `mapped`."""
        chosen = [self.columns[k] for k in positions]
        with self.keeper.device():
            samples = self._samples([Column(track, mapped(values)) for track, values in chosen])
        return KeptSignal(
            device=self.keeper.device,
            uploaded=self._uploaded,
            samples=samples,
            columns=len(chosen),
            member_bounds=np.concatenate([[0], self.cuts, [self.size]]),
            member_rows=self.states.shape[1] // (self.cuts.size + 1),
        )

    def _add(self, binnings: Sequence[Binning], by_state: bool) -> None:
        kind = {"single": False, "decoded": True, "by_state": by_state}
        rows = Rows(self.states[0], (0,), self.cuts)
        with self.keeper.device() as device:
            whole = self._samples(self.columns)

            def from_row(begin: int, _: int) -> Samples:
                return whole._replace(states=whole.states[begin:])

            tables = [Tables(device, binning, self.size, **kind) for binning in binnings]
            add_chunks(tables, rows, self.size, self.size, from_row)

    def add_by_bin(self, binnings: Sequence[Binning]) -> None:
        """As a backend's `add_rows`."""
        self._add(binnings, by_state=False)

    def add_by_state(self, plan: Plan, sums: Sums) -> None:
        """As the host's `add_path`. All the columns must be of one track."""
        self._add([Binning([_UNUSED_EDGES], plan, sums)], by_state=True)
