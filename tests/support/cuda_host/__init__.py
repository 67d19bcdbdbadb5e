"""A strict stand-in for the few CuPy calls that fastkm makes. Kernels run in a host program."""

import asyncio
import atexit
import re
import shutil
import subprocess
import tempfile
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np

LIMITS = {
    "MaxThreadsPerBlock": 4,
    "MaxSharedMemoryPerBlock": 4500,
    "MaxSharedMemoryPerBlockOptin": 8192,
    "MultiProcessorCount": 4,
    "MaxThreadsPerMultiProcessor": 4,
}


class LaunchError(RuntimeError):
    pass


class DeviceArray:
    """Like a CuPy array, it does not turn into a NumPy one unless asked with `get`."""

    def __init__(self, data, cupy, device=None):
        self._data, self._cupy = data, cupy
        self.shape, self.ndim, self.dtype = data.shape, data.ndim, data.dtype
        self.size, self.strides = data.size, data.strides
        self.device = device or cupy.cuda.Device()

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self._data)

    def __getitem__(self, index):
        return DeviceArray(self._data[index], self._cupy, self.device)

    def __setitem__(self, index, other):
        if not self.device.id == other.device.id == self._cupy.current:
            raise LaunchError("refused: an array on another device")
        if self._data.flags.writeable:  # the large cards only pretend to hold their arrays
            self._data[index] = other._data

    def reshape(self, *shape):
        return DeviceArray(self._data.reshape(*shape), self._cupy, self.device)

    def copy(self):
        copy = self._cupy.empty(self.shape, self.dtype)
        copy[...] = self
        return copy

    def get(self, *, out=None):
        self._cupy.fetched += self._data.nbytes
        if out is None:
            return self._data.copy()
        if (out.dtype, out.shape) != (self.dtype, self.shape) or not out.flags.c_contiguous:
            raise LaunchError("out does not match")
        out[...] = self._data
        return out


@cache
def scratch():
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(), ignore_errors=True)
    return folder


def compiled(sanitizer, code, out, *options):
    """The file `out`, in a folder of its own."""
    folder = Path(tempfile.mkdtemp(dir=scratch()))
    (folder / "main.cpp").write_text(code)
    flags = ["-std=c++17", "-O1", "-ffp-contract=off", "-pthread", "-fno-sanitize-recover=all"]
    flags += [f"-fsanitize={sanitizer}", *options, f"-I{Path(__file__).parent}"]
    subprocess.run(["g++", *flags, "main.cpp", "-o", out], cwd=folder, check=True)
    return folder / out


@cache
def common_options(sanitizer):
    """The server and the header take longer than a kernel file, so they are compiled once."""
    server = compiled(sanitizer, '#include "server.cpp"', "server.o", "-c")
    header = compiled(sanitizer, '#include "runtime.h"', "runtime.h.gch", "-xc++-header")
    return server, f"-I{header.parent}"


@cache
def built(code, sanitizer):
    return compiled(sanitizer, code, "main", *common_options(sanitizer))


class Program:
    """One compiled kernel file, in a subprocess."""

    def __init__(self, cupy, code):
        self.cupy, self.names = cupy, re.findall(r"^KERNEL (\w+)", code, re.MULTILINE)
        self.code = code
        self.build(cupy, code)

    def build(self, cupy, code):
        self.folder = Path(tempfile.mkdtemp(dir=cupy.folder))
        calls = "".join(
            f'if (!strcmp(name, "{x}")) run<{x}>({x}, launch, BLOCK);' for x in self.names
        )
        program = built(
            f'#include "runtime.h"\n{cupy.mutate(code)}\n'
            f"void dispatch(const char *name, const Launch &launch) {{ {calls} }}",
            cupy.sanitizer,
        )
        with (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen(
                [program],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env={"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
            )
        cupy.programs.append(self)

    def close(self):
        self.process.kill()
        with suppress(BrokenPipeError):
            self.process.stdin.close()
        self.process.stdout.close()
        self.process.wait()

    def allowed(self, function):
        """The shared memory that a kernel may have, which is more only if it has asked."""
        limits = self.cupy.limits
        asked = getattr(function, "max_dynamic_shared_size_bytes", 0)
        assert asked <= limits["MaxSharedMemoryPerBlockOptin"]
        return asked or limits["MaxSharedMemoryPerBlock"]

    def get_function(self, name):
        assert name in self.names

        def function(grid, block, args, *, shared_mem=0):
            if shared_mem > self.allowed(function):
                raise LaunchError(f"refused: {shared_mem} bytes of shared memory")
            self.launch(name, grid, block, args, shared_mem)

        function.kernel = SimpleNamespace(ptr=(name, self.code))
        return function

    def launch(self, name, grid, block, arguments, shared):
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= LIMITS["MaxThreadsPerBlock"]):
            raise LaunchError(f"refused: a launch of {blocks} x {threads}")
        request, arrays = f"{name} {blocks} {threads} {shared} {len(arguments)}\n".encode(), []
        for argument in arguments:
            if not isinstance(argument, DeviceArray | np.generic):
                raise LaunchError(f"refused: an argument of type {type(argument).__name__}")
            pointer = isinstance(argument, DeviceArray)
            if pointer and argument.device.id != self.cupy.current:
                raise LaunchError("refused: an array on another device")
            arrays.append(data := argument._data if pointer else np.array(argument))
            if not data.flags.c_contiguous:
                raise LaunchError("refused: a strided array")
            request += (
                f"{data.dtype.str[1:]}{'*' * pointer} {data.nbytes}\n".encode() + data.tobytes()
            )
        self.cupy.launches.append(
            SimpleNamespace(name=name, blocks=blocks, device=self.cupy.current)
        )
        self.process.stdin.write(request)
        self.process.stdin.flush()
        for data in arrays:
            if len(reply := self.process.stdout.read(data.nbytes)) < data.nbytes:
                self.process.wait()
                raise LaunchError((self.folder / "log").read_text()[:3000])
            data[...] = np.frombuffer(reply, data.dtype).reshape(data.shape)


class HostCupy(ModuleType):
    """Goes into `sys.modules["cupy"]`. `mutate` may plant a fault in the kernels' source."""

    __version__ = "0 (host stand-in)"
    ndarray, limits = DeviceArray, LIMITS
    limit, devices, current = 0, 1, 0

    def __init__(self, folder, sanitizer, mutate=str, memory=2**23):
        super().__init__("cupy")
        self.folder, self.sanitizer, self.mutate, self.free = folder, sanitizer, mutate, memory
        self.programs, self.launches, self.fetched = [], [], 0
        self.uploaded = self.waits = 0
        self.unfinished = []  # work of other streams, which is done only when it is waited for
        owner = self

        class Device:
            attributes = property(lambda _: owner.limits)
            mem_info = property(lambda _: (owner.free, memory))

            def __init__(self, device=None):
                self.id, self.before = owner.current if device is None else device, []

            def __enter__(self):
                self.before.append(owner.current)
                owner.current = self.id
                return self

            def __exit__(self, *error):
                owner.current = self.before.pop()

            def synchronize(self):
                while owner.unfinished:
                    owner.unfinished.pop()()

        self.cuda = SimpleNamespace(
            Device=Device,
            get_current_stream=lambda: SimpleNamespace(synchronize=self._wait),
            driver=SimpleNamespace(occupancyMaxActiveBlocksPerMultiprocessor=self._occupancy),
            nvrtc=SimpleNamespace(getVersion=lambda: (13, 0)),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: self.devices,
                getDeviceProperties=lambda _: {"name": b"host stand-in", "totalGlobalMem": memory},
            ),
        )

        self.lib = SimpleNamespace(stride_tricks=SimpleNamespace(as_strided=self._as_strided))

    def _as_strided(self, x, shape, strides):
        return DeviceArray(np.lib.stride_tricks.as_strided(x._data, shape, strides), self, x.device)

    def _empty_the_pool(self):
        self.emptied_at = len(self.launches)

    def _wait(self):
        self.waits += 1

    def _occupancy(self, function, block, shared):
        return self.limits["MaxThreadsPerMultiProcessor"] // block

    def _release(self, size):
        self.free += size

    def _own(self, data):
        if data.nbytes > self.free:
            raise MemoryError("out of device memory")
        self.free -= data.nbytes
        weakref.finalize(data, self._release, data.nbytes)
        return DeviceArray(data, self)

    def from_dlpack(self, array):
        return DeviceArray(np.from_dlpack(array.__dlpack__()), self)

    def asarray(self, a):
        if hasattr(a, "__cuda_array_interface__"):
            return DeviceArray(a.__cuda_array_interface__, self)
        self.uploaded += a.nbytes
        return self._own(np.array(a, order="K"))

    def ascontiguousarray(self, a, dtype=None):
        data = np.ascontiguousarray(a._data, dtype)
        return a if data is a._data else self._own(data)

    def empty(self, shape, dtype):
        return self._own(np.full(shape, 0x7A7A7A7A, dtype))

    def zeros(self, shape, dtype):
        return self._own(np.zeros(shape, dtype))

    def get_default_memory_pool(self):
        return SimpleNamespace(
            free_bytes=lambda: 0,
            used_bytes=lambda: 0,
            get_limit=lambda: self.limit,
            free_all_blocks=self._empty_the_pool,
        )

    def RawModule(self, code=None, *, options=()):
        assert "--fmad=false" in options
        return Program(self, code)

    def close(self):
        for program in self.programs:
            program.close()


class AtOnce:
    """A dask client with one thread, which runs each task here as it is submitted."""

    status = "closed"

    def nthreads(self):
        return {"": 1}

    def run(self, function, *arguments, **options):
        result = function(*arguments)
        return {"": asyncio.run(result) if asyncio.iscoroutine(result) else result}

    def submit(self, task, held, pure):
        result = task(held)
        return SimpleNamespace(result=lambda _: result)
