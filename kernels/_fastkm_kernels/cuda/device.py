"""The current CUDA device: its limits, and compiling and launching kernels on it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cache
from pathlib import Path
from threading import RLock
from typing import Any

OPTIONS = ("--fmad=false",)  # a fused multiply-add could round a value into another bin
_BLOCK = 256
"""The threads in a block, if the device allows so many."""
_MOST_COPIES = 16
_MOST_COPIED_BYTES = 2**22
_FREE_BYTES_FOR_A_COPIED_ONE = 8
"""The bounds on the copies of a table, all of which are cleared, fetched and added up."""
_locks: dict[int, RLock] = {}


@cache
def _text(name: str) -> str:
    return Path(__file__).with_name(name).read_text()


def source(names: Sequence[str], block: int, **defines: object) -> str:
    """Join kernel files as they are compiled. A part with several lines is itself code."""
    lines = [f"#define {macro} {text}" for macro, text in {"BLOCK": block, **defines}.items()]
    parts = (name if "\n" in name else _text(name) for name in ("common.cuh", *names))
    return "\n".join([*lines, *parts])


@cache
def _module(cupy: Any, code: str) -> Any:
    return cupy.RawModule(code=code, options=OPTIONS)


class Device:
    """The limits of the current device, and the launcher of its kernels.

    CuPy's raw kernels neither cast scalars nor follow strides. Callers pass NumPy scalars of the
    exact width, and contiguous arrays.
    """

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self._device = cupy.cuda.Device()
        limits = self._device.attributes
        self.number = self._device.id
        self.block = min(_BLOCK, limits["MaxThreadsPerBlock"])
        self.shared_bytes = limits["MaxSharedMemoryPerBlockOptin"]
        self._shared_unasked = limits["MaxSharedMemoryPerBlock"]
        self._processors = limits["MultiProcessorCount"]

    def widest(self) -> "Device":
        """Return a copy with the widest blocks. Their kernels may use 64 registers at most."""
        wide = copy(self)
        wide.block = self._device.attributes["MaxThreadsPerBlock"]
        return wide

    def _allow(self, kernel: Any, shared: int) -> None:
        """Ask for shared memory beyond 48 KB. It asks for all, since threads share kernels."""
        if shared > self._shared_unasked:
            kernel.max_dynamic_shared_size_bytes = self.shared_bytes

    def resident(self, kernel: Any, shared: int) -> int:
        """The blocks that run at once, given the kernel's registers and shared memory."""
        self._allow(kernel, shared)
        occupancy = self.cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        return self._processors * max(occupancy(kernel.kernel.ptr, self.block, shared), 1)

    def free_bytes(self) -> int:
        """Return the free memory, allowing for the limit of CuPy's pool and the blocks it holds."""
        pool = self.cupy.get_default_memory_pool()
        free = self._device.mem_info[0] + pool.free_bytes()
        limit = pool.get_limit()
        if not limit:
            return free
        return min(free, max(limit - pool.used_bytes(), 0))

    def copies(self, table_bytes: int, blocks: int) -> int:
        """Choose how many copies of a table the blocks spread their atomic adds over."""
        room = min(_MOST_COPIED_BYTES, self.free_bytes() // _FREE_BYTES_FOR_A_COPIED_ONE)
        return max(1, min(blocks, _MOST_COPIES, room // table_bytes))

    def kernel(self, files: Sequence[str], name: str, **defines: object) -> Any:
        return _module(self.cupy, source(files, self.block, **defines)).get_function(name)

    def launch(self, kernel: Any, blocks: int, arguments: tuple[Any, ...], shared: int) -> None:
        """Launch a kernel and wait for it. Launches are short, so that Ctrl-C gets through."""
        self._allow(kernel, shared)
        kernel((blocks,), (self.block,), arguments, shared_mem=shared)
        self.cupy.cuda.get_current_stream().synchronize()


@contextmanager
def current(cupy: Any, number: int | None) -> Iterator[Device]:
    """Make a device current, and keep other threads off it. None is the one that is current.

    A job sizes itself from the free memory, so two at once would each count on the same.
    """
    with cupy.cuda.Device(number) as chosen, _locks.setdefault(chosen.id, RLock()):
        yield Device(cupy)
