"""Streaming a run's values to a .npy, CSV or Parquet file, in constant memory."""

import io
import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.core import checks, storage
from fastkm.core.checkpoint import Checkpoint, run_identity
from fastkm.core.errors import InputError, warn
from fastkm.core.progress import progress_bar
from fastkm.core.spreadsheet import csv_bytes

if TYPE_CHECKING:
    from fastkm.core.run import Run

SUFFIXES = (".npy", ".csv", ".parquet")
CHUNK = 2**21


class _Stream(NamedTuple):
    """A format that is a header and then rows, so that it can be cut and continued."""

    header: bytes
    encode: Callable[[Array], Any]
    row_bytes: float


def _npy(run: "Run") -> _Stream:
    table, header = run.chain.values.astype("<f8"), io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (run.steps, table.shape[1])}
    np.lib.format.write_array_header_1_0(header, layout)
    return _Stream(
        header.getvalue(), lambda states: table.take(states, axis=0).data, table[0].nbytes
    )


def _csv(run: "Run") -> _Stream:
    import pyarrow as pa

    lines = [",".join(map(repr, row)) + "\n" for row in run.chain.values.tolist()]
    table = pa.array(lines, pa.large_string())

    def encode(states: Array) -> Any:
        _, offsets, text = table.take(states).buffers()
        return text[: np.frombuffer(offsets, np.int64)[states.size]]

    return _Stream(csv_bytes([run.chain.names]), encode, max(map(len, lines)))


def _check_disk(path: Path, size: float) -> None:
    try:
        free = shutil.disk_usage(path.parent).free
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    if size > free:
        raise InputError(
            f"{path} needs up to {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free. Write "
            "fewer steps, or estimate from the run without storing it."
        )


def _write_parquet(run: "Run", path: Path, chunks: Iterator[Array], overwrite: bool) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    chain = run.chain
    columns = [np.ascontiguousarray(column) for column in chain.values.T]
    levels = [np.unique(column).size for column in columns]
    _check_disk(path, run.steps * sum(np.log2(n) / 8 + 0.2 if n < 10**4 else 10 for n in levels))
    about = {"units": chain.units, "dt": chain.dt, "time_unit": chain.time_unit}
    schema = pa.schema(
        [(name, pa.float64()) for name in chain.names], {"fastkm": json.dumps(about)}
    )
    with (
        storage.atomic(path, overwrite) as scratch,
        parquet.ParquetWriter(scratch, schema) as writer,
    ):
        for states in chunks:
            writer.write_table(pa.table([column[states] for column in columns], schema=schema))


def write_run(
    run: "Run",
    target: storage.FilePath,
    overwrite: bool,
    checkpoint: storage.FilePath | None,
    progress: bool,
    backend: str,
    threads: int | None,
) -> None:
    path = Path(os.path.realpath(target))
    suffix = checks.one_of(Path(target).suffix.lower(), "The file's suffix", SUFFIXES)
    storage.check_free(path, overwrite)
    engine = run._backend(backend, threads, CHUNK)

    def chunks(begin: int, before: int) -> Iterator[Array]:
        with progress_bar(run.steps, progress, "steps", begin) as advance:
            for states in run._chunks(engine, CHUNK, begin, before):
                yield states
                advance(states.size)

    if suffix == ".parquet":
        if checkpoint is not None:
            raise InputError(
                "A Parquet file cannot be resumed. With a checkpoint, write .npy or .csv."
            )
        return _write_parquet(run, path, chunks(0, -1), overwrite)
    stream = _npy(run) if suffix == ".npy" else _csv(run)
    if checkpoint is None:
        _check_disk(path, run.steps * stream.row_bytes)
        with storage.atomic(path, overwrite) as scratch, scratch.open("wb") as file:
            file.write(stream.header)
            file.writelines(map(stream.encode, chunks(0, -1)))
        return None
    if Path(os.path.realpath(checkpoint)) == path:
        raise InputError("The checkpoint and the output must be different files.")
    identity = {"kind of job": "series", **run_identity(run), "output file": path.name}
    with storage.writing(path):
        _write_resumably(run, path, stream, chunks, Checkpoint(checkpoint, identity), overwrite)
    return None


def _write_resumably(
    run: "Run",
    path: Path,
    stream: _Stream,
    chunks: Callable[[int, int], Iterator[Array]],
    checkpoint: Checkpoint,
    overwrite: bool,
) -> None:
    """The unfinished file stays beside the target; the checkpoint says how much is good."""
    saved = checkpoint.read()
    done = saved[0] if saved else {}
    scratch = storage.scratch_for(path, done.get("token"))
    if not saved or not scratch.exists() or scratch.stat().st_size < done["bytes"]:
        if saved and done["rows"]:
            warn(f"The unfinished file {scratch} is missing or cut short, so the run starts again.")
        done = {"token": scratch.suffixes[-2][1:], "rows": 0, "state": -1, "bytes": 0}
    _check_disk(path, (run.steps - done["rows"]) * stream.row_bytes)
    checkpoint.write(done, {})
    with scratch.open("rb+" if done["bytes"] else "wb") as file:

        def save() -> None:
            file.flush()
            os.fsync(file.fileno())
            checkpoint.write(done, {})

        file.truncate(file.seek(done["bytes"]))
        file.write(b"" if done["bytes"] else stream.header)
        try:
            for states in chunks(done["rows"], done["state"]):
                file.write(stream.encode(states))
                rows = done["rows"] + states.size
                done = done | {"rows": rows, "state": int(states[-1]), "bytes": file.tell()}
                if checkpoint.is_due():
                    save()
        finally:
            save()
    storage.check_free(path, overwrite)
    scratch.replace(path)
    os.unlink(checkpoint.path)
