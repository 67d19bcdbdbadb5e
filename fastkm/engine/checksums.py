"""Checksums by which a checkpoint recognizes its measured data.

All values are read, unless there are very many and they lie unchanged in files. Such data are
recognized by the files' sizes and modification times, and by a few sampled chunks, which tell
different views of the same files apart.
"""

import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from _fastkm_kernels.rows import Rows
from fastkm.data.lazy import Lazy, is_dask

_MANY_MAPPED = 2**28
"""The number of values in a memory map that takes seconds to read."""
_MANY_STORED = 2**24
"""The number of values that takes seconds to read from a store that has to decode them."""
_SAMPLES = 16
_SAMPLE_VALUES = 2**16


def _is_long(part: Rows) -> bool:
    many = _MANY_STORED if isinstance(part.array, Lazy) else _MANY_MAPPED
    return len(part) * len(part.columns) > many


def _arrays(part: Rows) -> Sequence[Any]:
    return part.array.arrays if isinstance(part.array, Lazy) else [part.array]


def _of_samples(part: Rows, stride: int | None, crc: int) -> int:
    """Continue a CRC over a chunk at every `stride` rows, the last chunk, and the members' cuts.

    If `stride` is None, every row is read.
    """
    size = max(_SAMPLE_VALUES // len(part.columns), 1)
    size_read = size
    if stride is None and isinstance(part.array, Lazy):
        size_read = part.array.window  # so that no chunk is decoded twice
    for first in range(0, len(part), stride or size_read):
        crc = zlib.crc32(part.host(first, first + size_read).tobytes(), crc)
    last = max(len(part) - size, 0)
    crc = zlib.crc32(part.host(last, last + size).tobytes(), crc)
    return zlib.crc32(part.cuts.tobytes(), crc)


def _path_of(array: Any) -> Any:
    """Return the file or folder that holds an array's current values, or None if none is known."""
    library = type(array).__module__.partition(".")[0]
    if isinstance(array, np.memmap):
        return array.filename if array.mode == "r" else None
    if library == "h5py":
        elsewhere = array.is_virtual or array.external
        return array.file.filename if array.file.mode == "r" and not elsewhere else None
    if library == "zarr":
        return getattr(array.store, "root", None)
    if library == "xarray":
        # Once its values are in memory, they may have been changed there.
        return None if getattr(array, "_in_memory", True) else array.encoding.get("source")
    return None


def _paths_of(part: Rows) -> list[Path] | None:
    if isinstance(part.array, Lazy) and part.array.path:
        return [part.array.path]
    paths = [_path_of(array) for array in _arrays(part)]
    if all(isinstance(path, str | os.PathLike) and os.path.exists(path) for path in paths):
        return list(map(Path, dict.fromkeys(paths)))
    return None


def _sizes_and_times(paths: Sequence[Path]) -> Iterator[bytes]:
    for path in paths:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file():
                status = file.stat()
                yield f"{status.st_size} {status.st_mtime_ns};".encode()


def _of_chunk(chunk: Any) -> int:
    return zlib.crc32(np.ma.filled(np.ma.asarray(chunk, np.float64), np.nan).tobytes())


def _of_dask_chunks(table: Lazy) -> bytes:
    """Return the CRC of each dask chunk, computed where it lies, which may be on a cluster."""
    from dask.base import compute
    from dask.delayed import delayed

    chunks = [chunk for array in table.slices(0, table.rows) for chunk in array.to_delayed().flat]
    return np.array(compute(*map(delayed(_of_chunk), chunks)), "<u4").tobytes()


def _summary(part: Rows) -> bytes | None:
    """Return bytes that stand for all values of a long part, so that they need not be read here."""
    if not _is_long(part):
        return None
    if paths := _paths_of(part):
        return b"".join(_sizes_and_times(paths))
    if all(map(is_dask, _arrays(part))):
        return _of_dask_chunks(part.array)
    return None


def of_content(parts: Sequence[Rows]) -> str:
    crc = 0
    for part in parts:
        if summary := _summary(part):
            crc = _of_samples(part, len(part) // _SAMPLES, zlib.crc32(summary, crc))
        else:
            crc = _of_samples(part, None, crc)
    return f"{crc:08x}"
