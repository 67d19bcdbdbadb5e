"""The protocol that the CPU and GPU backends implement."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Protocol, TypeAlias

from _fastkm_kernels.cuda.chunks import DeviceMemory
from _fastkm_kernels.dynamics import Dynamics
from _fastkm_kernels.protocol import Array, Binning, Outputs, Start, Transitions
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.steering import Coupling

KernelModel: TypeAlias = Transitions | Coupling | Dynamics
"""A plain chain, steered chains, or a Langevin equation."""


class Backend(Protocol):
    """A device that walks models and sums increments.

    States and counts are the same on every backend; float sums agree to rounding.

    No method blocks for long in native code, so Ctrl-C always gets through.
    """

    name: str
    threads: int
    counted_rows: int
    """The number of steps worth handing over in one walk that only counts transitions."""
    most_vectorized: int
    """The most members in one walk, which bounds the memory of their keys and run states."""

    @property
    def device_memory(self) -> DeviceMemory | None:
        """The memory for states that are reduced where they are made. The CPU has none."""

    def job(self) -> AbstractContextManager[None]:
        """Give the context of a whole job. A device takes one at a time, and frees its memory."""

    def walk(self, model: KernelModel, start: Start, steps: int, outputs: Outputs) -> Array:
        """Advance some runs by `steps`, fill the outputs, and return the new run states."""

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        """Return each column's finite minimum and maximum; inf and -inf if it has none."""

    def add_rows(self, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
        """Add, by bin, the pairs that begin in the first `starts` rows."""
