"""Streaming a run's values to a .npy, CSV or Parquet file, in constant memory."""

import os
import re
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from _fastkm_kernels.protocol import Array, Backend
from fastkm.base import checks, limits, storage
from fastkm.base.errors import InputError, warn
from fastkm.engine import backends
from fastkm.engine.driver import Driver
from fastkm.engine.encodings import Encoding
from fastkm.engine.protocols import Block, Cursor, Needs, Reducer, Source, Totals
from fastkm.engine.signals import orderly_termination

SUFFIXES = (".npy", ".csv", ".parquet")
CHUNK = 2**21


def _check_disk(path: Path, size: float) -> None:
    with storage.writing(path):
        free = shutil.disk_usage(path.parent).free
    if size > free:
        raise InputError(
            f"{path} needs up to {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free. Write "
            "fewer steps, or estimate from the run without storing it."
        )


class _Writer(Reducer):
    """Its totals say how much of the unfinished file is good. Blocks must come in order."""

    def __init__(self, encoding: Encoding, path: Path, suffix: str, stack: ExitStack) -> None:
        self.encoding, self.path, self.suffix, self.stack = encoding, path, suffix, stack
        self.source, self.scratch = encoding.source, storage.scratch_for(path)
        span = CHUNK * 3 // max(len(self.source.columns), 3)
        self.needs = Needs(span=max(span // encoding.every, 1) * encoding.every)
        self.file: BinaryIO | None = None
        self.good = self.rows = 0
        self._write: Callable[[Block, int], object] | None = None

    def empty(self) -> Totals:
        return {"bytes": 0, "state": -1}

    def _open(self, block: Block) -> Callable[[Block, int], object]:
        encoding, left = self.encoding, self.encoding.rows - self.rows // self.encoding.every
        if self.suffix == ".parquet":
            from pyarrow import parquet

            _check_disk(self.path, left * encoding.parquet_row_bytes)
            schema = encoding.arrow(block, 1).schema
            writer = self.stack.enter_context(parquet.ParquetWriter(self.scratch, schema))
            return lambda *block: writer.write_table(encoding.arrow(*block))
        plain = self.suffix == ".npy"
        _check_disk(
            self.path, left * (8 * len(self.source.columns) if plain else encoding.csv_row_bytes)
        )
        file = self.file = self.stack.enter_context(self.scratch.open("rb+" if self.good else "wb"))
        file.truncate(file.seek(self.good))
        if not self.good:
            file.write(encoding.npy_header() if plain else encoding.csv_header())
        return lambda *block: file.write((encoding.npy if plain else encoding.csv)(*block))

    def of(self, block: Block, backend: Backend) -> Totals:
        self._write = self._write or self._open(block)
        self._write(block, backend.threads)
        return {
            "bytes": self.file and self.file.tell(),
            "state": 0 if block.states is None else int(block.states[0, block.size - 1]),
        }

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return later

    @property
    def _keeps_last_state(self) -> bool:
        """A plain run's checkpoint holds the last state written, in place of the next carry."""
        return bool(self.source.walker and self.source.walker.transitions)

    def save(self, totals: Totals, cursor: Cursor) -> tuple[storage.Header, dict[str, Array]]:
        if self.file:
            self.file.flush()
            os.fsync(self.file.fileno())
        progress = {"token": self.scratch.suffixes[-2][1:], "rows": cursor.at, **totals}
        return progress | ({} if self._keeps_last_state else {"carry": cursor.carry}), {}

    def restore(
        self, progress: storage.Header, arrays: dict[str, Array], source: Source
    ) -> tuple[Totals, Cursor]:
        rows = checks.whole(progress["rows"], "its position", 0, source.size)
        good = checks.whole(progress["bytes"], "its length", int(rows > 0))
        if not re.fullmatch("[0-9a-f]{8}", progress["token"]) or rows % self.encoding.every:
            raise InputError("its file name or position is not one that fastkm writes")
        self.scratch = storage.scratch_for(self.path, progress["token"])
        if not rows:
            return self.empty(), Cursor()
        if self.suffix == ".npy":
            row_bytes = 8 * len(self.source.columns)
            if good != len(self.encoding.npy_header()) + rows // self.encoding.every * row_bytes:
                raise InputError("its position and its length disagree")
        carry = progress.get("carry")
        if self._keeps_last_state:
            walker, (member, row) = self.source.walker, divmod(rows - 1, self.source.steps)
            last, keys = np.array([walker.checked([progress["state"]])]), self.source.keys(member)
            carry = walker.walk(keys, self.source.origin, row, last, 1, None, None, backends.cpu(1))
        cursor = source.checked(rows, carry)
        if not self.scratch.is_file() or self.scratch.stat().st_size < good:
            warn(
                f"The unfinished file {self.scratch} is missing or cut short, so the run starts "
                "again."
            )
            return self.empty(), Cursor()
        self.good, self.rows = good, rows
        return {"bytes": good, "state": checks.whole(progress["state"], "its state", 0)}, cursor


def _steps_in(every: Any, source: Any) -> int:
    steps = checks.whole(
        source.labels.steps(1 if every is None else every, "every"), "every", 1, limits.LAG
    )
    if rest := source.steps % steps:
        raise InputError(
            f"{source.steps:,} steps do not divide into means of {steps:,}. Take "
            f"{source.steps - rest + steps:,} steps."
        )
    return steps


def write(
    source: Any, target: storage.FilePath, every: Any, overwrite: bool, driver: Driver
) -> None:
    path = Path(os.path.realpath(target))
    suffix = checks.one_of(Path(target).suffix.lower(), "The file's suffix", SUFFIXES)
    storage.check_free(path, overwrite)
    encoding, checkpoint = Encoding(source, _steps_in(every, source)), driver.checkpoint
    if checkpoint is not None and suffix == ".parquet":
        raise InputError("A Parquet file cannot be resumed. With a checkpoint, write .npy or .csv.")
    if checkpoint is not None and Path(os.path.realpath(checkpoint)) == path:
        raise InputError("The checkpoint and the output must be different files.")
    if source.begin(0) is not None and suffix != ".npy" and source.steps * source.labels.dt > 8e12:
        raise InputError("Time stamps reach only 250,000 years ahead. Write .npy, which has none.")
    job = {"kind of job": "series", "output file": path.name}
    job |= {"averaging": encoding.every if encoding.every > 1 else None}  # type: ignore[dict-item]
    with orderly_termination(), storage.writing(path), ExitStack() as cleanup:
        with ExitStack() as files:
            writer = _Writer(encoding, path, suffix, files)
            if checkpoint is None:
                cleanup.callback(writer.scratch.unlink, missing_ok=True)
            driver.run(source, writer, job)
        with writer.scratch.open("rb+") as file:
            os.fsync(file.fileno())
        storage.check_free(path, overwrite)
        writer.scratch.replace(path)
        if checkpoint is not None:
            os.unlink(checkpoint)
