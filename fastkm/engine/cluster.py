"""One job, spread over the workers of a dask.distributed cluster.

A worker finds the start of its piece by walking up to it from a guess, and returns its totals with
the cursors at both ends. A piece that did not start where the one before ended is done again.

Every task carries the whole job. If tasks fetched it from each other, one whose supplier had just
died would wait out Dask's connect timeout of 30 seconds.
"""

import pickle
import sys
import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

from fastkm.base.errors import InputError, warn
from fastkm.engine import backends, gpu
from fastkm.engine.progress import Progress, through_blocks
from fastkm.engine.reducer import Reducer
from fastkm.engine.source import Cursor, Source, Spread

SMALLEST_PIECE = 2**24
"""Its rows take longer than the scheduler does for a task."""
_LARGEST_PIECE = 2**33
"""So that progress is saved, and little is lost with a worker."""
_LARGEST_UNMERGED = 2**28
"""A piece that returns the totals of each of its blocks must have few."""
_PIECES = 256
_DEVICE_PIECE = 2**32
"""It fills a large GPU."""
_DEVICE_PIECES = 16
_PIECES_FOR_A_THREAD = 2
"""Submitted ahead, so that no thread waits for the client."""
_FEWEST_THREADS = 4
"""They are assumed, as more workers may be about to join."""
_PATIENCE = 600.0
"""The seconds to wait for a first worker."""
_SILENT_WAIT = 2.0
_POLL = 0.2
_FIRST_TIMEOUT = 1.0
_SAME = "Install the same fastkm on the scheduler and on every worker."
_unpickled = lru_cache(maxsize=1)(pickle.loads)


class _Job(NamedTuple):
    """What every task carries."""

    source: Source | None
    reducer: Reducer
    piece_rows: int
    lead: int
    backend: str
    threads: int
    repays_gpus: bool


class _Piece(NamedTuple):
    began: Cursor
    parts: list[Progress]


def _version() -> str:
    return str(sys.modules["fastkm"].__version__)


def _row_of(start: Cursor | int) -> int:
    return start if isinstance(start, int) else start.at


def _do_piece(
    version: str, pickled: bytes, start: Cursor | int, end: int, held: Source | None
) -> _Piece:
    """Runs on a worker, from a known cursor or from a guess at a row."""
    if _version() != version:
        raise InputError(f"A worker has fastkm {_version()}, and this is {version}. {_SAME}")
    job = _unpickled(pickled)
    source = held or job.source
    reducer = job.reducer
    begin = _row_of(start)
    number = begin // job.piece_rows
    backend = source.backend(
        job.backend, job.threads, reducer.needs, end - begin, large=job.repays_gpus, turn=number
    )
    cursor = source.seek(begin, job.lead, backend) if isinstance(start, int) else start
    parts: list[Progress] = []
    for part in through_blocks(source, reducer, cursor, end, backend):
        # Merging here would change the rounding, which a reducer with a grain keeps to the bit.
        if parts and not reducer.needs.grain:
            part = parts.pop().followed_by(part, reducer)
        parts.append(part)
    return _Piece(cursor, parts)


def _has_gpu() -> bool:
    return not gpu.status().problem


@dataclass(frozen=True)
class Workers:
    client: Any
    backend: str
    threads: int | None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Dask's failures, each as one line."""
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                yield
        except (InputError, Warning, MemoryError):
            raise
        except (Exception, CancelledError) as error:
            if isinstance(error, ImportError) or "deserializ" in str(error).lower():
                raise InputError(f"The cluster cannot load this job. {_SAME}") from None
            if self.client.status != "running" or isinstance(error, OSError | CancelledError):
                raise InputError(
                    "The connection to the scheduler was lost. Start it again and repeat the run, "
                    "which resumes if it has a checkpoint."
                ) from None
            text = f"{type(error).__name__}: {error}".splitlines()[0]
            raise InputError(f"The cluster failed ({text}). See the workers' logs.") from error

    def _all_threads(self) -> int:
        """Those of all workers, once there are any."""
        began = time.monotonic()
        told = False
        while not (count := sum(self.client.nthreads().values())):
            waited = time.monotonic() - began
            if waited > _PATIENCE:
                raise InputError(
                    f"No worker joined in {_PATIENCE:g} s. Start some with `dask worker`."
                )
            if waited > _SILENT_WAIT and not told:
                warn("The cluster has no workers. Waiting for some: start them with `dask worker`.")
                told = True
            time.sleep(_POLL)
        return int(count)

    def _repays_gpus(self, work: backends.Work | None) -> bool:
        """Whether the workers have devices, and the whole job is large enough for them."""
        backend = backends.meant(self.backend)
        if work is None or backend == "cpu":
            return False
        with self._explained():
            # The first test spares a small job the questions to the scheduler.
            large = backend == "gpu" or (work.is_large(1) and work.is_large(self._all_threads()))
            return large and any(self.client.run(_has_gpu).values())

    def _spread(self, source: Source, reducer: Reducer, repays_gpus: bool) -> Spread:
        """Pieces have fixed places, whatever the number of workers.

        Only counts, which are exact anyway, are made in larger ones for GPUs.
        """
        needs = reducer.needs
        rows = min(max(source.size // _PIECES, SMALLEST_PIECE), _LARGEST_PIECE)
        if repays_gpus and not needs.rows:
            rows = max(rows, min(source.size // _DEVICE_PIECES, _DEVICE_PIECE))
        if needs.grain:  # whole blocks, so that the totals merge just as on one machine
            blocks = max(min(rows, _LARGEST_UNMERGED) // source.block_rows, 1)
            rows = blocks * source.block_rows
        return source.spread(needs, rows)

    def _result(self, future: Any) -> _Piece:
        timeout = _FIRST_TIMEOUT
        with self._explained():
            while True:
                # Asking again also gets round a fetch from a worker that has just died.
                with suppress(TimeoutError):
                    return future.result(timeout)
                if future.done():  # the fetch itself is slow
                    timeout *= 2
                self._all_threads()

    def parts(self, source: Source, reducer: Reducer, cursor: Cursor) -> Iterator[Progress]:
        """The progress of each piece from a cursor on, in order."""
        is_client = hasattr(self.client, "nthreads")
        repays_gpus = is_client and self._repays_gpus(source.work(reducer.needs, source.size))
        piece_rows, lead = self._spread(source, reducer, repays_gpus)
        if not is_client:
            kind = type(self.client).__name__
            raise InputError(f"client must be a dask.distributed Client, not {kind}.")
        job = _Job(
            source=source.portable(),
            reducer=reducer,
            piece_rows=piece_rows,
            lead=int(min(lead, piece_rows)),
            backend=backends.checked_name(self.backend),
            threads=backends.thread_count(1 if self.threads is None else self.threads),
            repays_gpus=repays_gpus,
        )
        pickled = pickle.dumps(job)

        def end_of_piece(row: int) -> int:
            return min(row - row % piece_rows + piece_rows, source.size)

        def submit(start: Cursor | int) -> Any:
            end = end_of_piece(_row_of(start))
            task = partial(_do_piece, _version(), pickled, start, end)
            with self._explained():
                return source.submit(self.client, task, _row_of(start), end + reducer.needs.reach)

        is_serial = lead > piece_rows
        guessed = iter(() if is_serial else range(end_of_piece(cursor.at), source.size, piece_rows))
        pending: deque[Any] = deque()
        try:
            while cursor.at < source.size:
                with self._explained():
                    ahead = _PIECES_FOR_A_THREAD * max(self._all_threads(), _FEWEST_THREADS)
                if not pending:
                    pending.append(submit(cursor))
                pending.extend(map(submit, islice(guessed, max(0, ahead - len(pending)))))
                piece = self._result(pending[0])
                if piece.began != cursor:
                    pending[0] = submit(cursor)
                    continue
                pending.popleft()
                cursor = piece.parts[-1].cursor
                yield from piece.parts
        finally:
            with suppress(Exception):  # whatever ended the job may have ended the client too
                if self.client.status == "running":
                    self.client.cancel(list(pending))
