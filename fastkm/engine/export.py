"""Streaming a run's values to a .npy, CSV or Parquet file, in constant memory."""

import os
import re
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

from _fastkm_kernels.backend import Backend
from fastkm.base import checks, limits, storage
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.engine.chunk import Chunk
from fastkm.engine.encodings import Encoding
from fastkm.engine.executor import Executor
from fastkm.engine.identity import Identity
from fastkm.engine.reducer import Reducer, Saved, Totals
from fastkm.engine.runs import Runs
from fastkm.engine.signals import orderly_termination
from fastkm.engine.source import Cursor, Needs

SUFFIXES = (".npy", ".csv", ".parquet")
_CHUNK_ROWS = 2**21
_CHUNK_VALUES = 3 * _CHUNK_ROWS

_Write = Callable[[Chunk, int], object]


class _Writer(Reducer):
    """A reducer that writes chunks, in order. Its totals are the valid bytes of the file so far."""

    def __init__(self, encoding: Encoding, path: Path, suffix: str, files: ExitStack) -> None:
        self.encoding = encoding
        self.path = path
        self.suffix = suffix
        self.scratch = storage.scratch_for(path)
        self._files = files
        self._file: BinaryIO | None = None
        self._write: _Write | None = None
        self._resumed_bytes = 0
        self._resumed_rows = 0

        source = encoding.source
        rows = min(_CHUNK_ROWS, _CHUNK_VALUES // len(source.columns), source.chunk_rows)
        whole_means = max(rows // encoding.every, 1)
        self.delivers_rows = True
        self.needs = Needs(chunk_rows=whole_means * encoding.every)

    def _check_disk(self, row_bytes: float) -> None:
        size = row_bytes * (self.encoding.rows - self._resumed_rows)
        free = shutil.disk_usage(self.path.parent).free
        if size > free:
            raise InputError(
                f"{self.path} needs up to {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free. "
                "Write fewer steps, or estimate from the run without storing it."
            )

    def _open_parquet(self, first: Chunk) -> _Write:
        from pyarrow import parquet

        self._check_disk(self.encoding.parquet_row_bytes)
        schema = self.encoding.arrow(first, 1).schema
        writer = self._files.enter_context(parquet.ParquetWriter(self.scratch, schema))
        return lambda chunk, threads: writer.write_table(self.encoding.arrow(chunk, threads))

    def _open_stream(self, header: bytes, row_bytes: int, encode: _Write) -> _Write:
        self._check_disk(row_bytes)
        mode = "rb+" if self._resumed_bytes else "wb"
        file: Any = self._files.enter_context(self.scratch.open(mode))
        self._file = file
        file.seek(self._resumed_bytes)
        file.truncate()  # what was written after the last checkpoint
        if not self._resumed_bytes:
            file.write(header)
        return lambda chunk, threads: file.writelines(encode(chunk, threads))

    def _open(self, first: Chunk) -> _Write:
        encoding = self.encoding
        if self.suffix == ".parquet":
            return self._open_parquet(first)
        if self.suffix == ".npy":
            return self._open_stream(encoding.npy_header(), encoding.npy_row_bytes, encoding.npy)
        return self._open_stream(encoding.csv_header(), encoding.csv_row_bytes, encoding.csv)

    def empty(self) -> Totals:
        return {"bytes": 0}

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        self._write = self._write or self._open(chunk)
        self._write(chunk, backend.threads)
        return {"bytes": self._file.tell() if self._file else 0}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return later

    def identity(self) -> Identity:
        every = self.encoding.every
        shows_labels = self.suffix != ".npy"
        return {
            "kind of job": "series",
            "output file": self.path.name,
            "total": self.encoding.summed or None,
            "averaging": every if every > 1 else None,
            "labelling": asdict(self.encoding.source.labels) if shows_labels else None,
        }

    def save(self, totals: Totals) -> Saved:
        if self._file:  # a checkpoint must never count bytes that are not yet on the disk
            self._file.flush()
            os.fsync(self._file.fileno())
        token = self.scratch.suffixes[-2].removeprefix(".")
        return Saved({}, {"token": token, "bytes": totals["bytes"]})

    def restore(self, saved: Saved, cursor: Cursor) -> Totals | None:
        encoding = self.encoding
        token = saved.header["token"]
        rows, rest = divmod(cursor.at, encoding.every)
        good_bytes = checks.whole(saved.header["bytes"], "its length", 1 if rows else 0)
        if rest or not re.fullmatch("[0-9a-f]{8}", token):
            raise InputError("its file name or position is not one that fastkm writes")
        self.scratch = storage.scratch_for(self.path, token)
        if not rows:
            return None
        npy_bytes = len(encoding.npy_header()) + rows * encoding.npy_row_bytes
        if self.suffix == ".npy" and good_bytes != npy_bytes:
            raise InputError("its position and its length disagree")
        if not self.scratch.is_file() or self.scratch.stat().st_size < good_bytes:
            warn(
                "series-restarted",
                f"The unfinished file {self.scratch} is missing or cut short, so the run starts "
                "again.",
            )
            return None
        self._resumed_bytes = good_bytes
        self._resumed_rows = rows
        return {"bytes": good_bytes}


def _steps_in_a_mean(every: Any, source: Runs) -> int:
    if every is None:
        return 1
    steps = checks.whole(source.labels.steps(every, "every"), "every", 1, limits.LAG)
    if rest := source.steps % steps:
        raise InputError(
            f"{source.steps:,} steps do not divide into means of {steps:,}. Take "
            f"{source.steps - rest + steps:,} steps."
        )
    return steps


def _check_checkpoint(checkpoint: storage.FilePath, path: Path, suffix: str) -> None:
    if suffix == ".parquet":
        raise InputError("A Parquet file cannot be resumed. With a checkpoint, write .npy or .csv.")
    if Path(os.path.realpath(checkpoint)) == path:
        raise InputError("The checkpoint and the output must be different files.")


def write(
    source: Runs,
    target: storage.FilePath,
    every: Any,
    summed: tuple[int, ...],
    overwrite: bool,
    executor: Executor,
) -> None:
    path = Path(os.path.realpath(target))
    suffix = checks.one_of(Path(target).suffix.lower(), "The file's suffix", SUFFIXES)
    storage.check_free(path, overwrite)
    encoding = Encoding(source, _steps_in_a_mean(every, source), summed)
    checkpoint = executor.checkpoint
    if checkpoint is not None:
        _check_checkpoint(checkpoint, path, suffix)
    has_timestamps = source.begin(0) is not None and suffix != ".npy"
    if has_timestamps and source.steps * source.labels.dt > limits.DATED_SECONDS:
        raise InputError("Timestamps reach only 250,000 years ahead. Write .npy, which has none.")

    with orderly_termination(), storage.writing(path), ExitStack() as cleanup:
        with ExitStack() as files:
            writer = _Writer(encoding, path, suffix, files)
            if checkpoint is None:  # then an unfinished file could never be resumed
                cleanup.callback(writer.scratch.unlink, missing_ok=True)
            executor.run(source, writer)
        with writer.scratch.open("rb+") as file:
            os.fsync(file.fileno())
        storage.check_free(path, overwrite)  # another program may have made it meanwhile
        writer.scratch.replace(path)
        if checkpoint is not None:
            os.unlink(checkpoint)
