"""One job, spread over the workers of a dask.distributed cluster.

A worker finds the start of its piece by walking up to it from a guess, and returns its totals with
the cursors at both ends. A piece that did not start where the one before ended is done again.

The client sends the job to each worker once, and a task only names it. If workers fetched it from
each other, one whose supplier had just died would wait out Dask's connect timeout of 30 seconds.
"""

import asyncio
import pickle
import secrets
import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from fastkm.base import version
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError, ResourceError
from fastkm.engine import backends, gpu
from fastkm.engine.progress import Progress, through_chunks
from fastkm.engine.reducer import Reducer
from fastkm.engine.source import Cursor, Source, Spread

SMALLEST_PIECE = 2**30
"""In steps of a plain chain, which take over a second. The client spends milliseconds on a piece,
so it can then keep hundreds of workers busy."""
_COST_OF_STATISTICS = 2
"""A row of statistics costs about this many steps of a plain chain."""
_LARGEST_PIECE = 2**33
"""So that progress is saved, and little is lost with a worker."""
_LARGEST_UNMERGED = 2**29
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
_ROLL_CALL = 1.0
"""The seconds after which the client asks again which workers there are."""
_MOST_MISSES = 10
"""How often in a row a piece may find a worker without the job."""

_jobs: dict[str, Any] = {}
"""On a worker: those that it has been sent, pickled until their first piece."""


class _Job(NamedTuple):
    """What every worker is sent."""

    source: Source | None
    reducer: Reducer
    task_rows: int
    burn_in: int
    backend: str
    threads: int
    repays_gpus: bool


class _Piece(NamedTuple):
    began: Cursor
    parts: list[Progress]


def _row_of(start: Cursor | int) -> int:
    return start if isinstance(start, int) else start.at


def _take_job(name: str, pickled: bytes) -> None:
    _jobs.setdefault(name, pickled)


def _drop_job(name: str) -> None:
    _jobs.pop(name, None)


def _do_piece(
    build: str, name: str, start: Cursor | int, end: int, held: Source | None
) -> _Piece | None:
    """Runs on a worker, from a known cursor or from a guess at a row. None if it lacks the job."""
    if version.build() != build:
        raise ResourceError(f"A worker has fastkm {version.build()}, and this is {build}. {_SAME}")
    job = _jobs.get(name)
    if job is None:
        time.sleep(_ROLL_CALL)  # in which it is sent, before this worker fails every waiting task
        return None
    if isinstance(job, bytes):
        job = _jobs[name] = pickle.loads(job)
    source = held or job.source
    reducer = job.reducer
    begin = _row_of(start)
    number = begin // job.task_rows
    backend = source.backend(
        job.backend, job.threads, reducer.needs, end - begin, large=job.repays_gpus, turn=number
    )
    cursor = source.seek(begin, job.burn_in, backend) if isinstance(start, int) else start
    parts: list[Progress] = []
    for part in through_chunks(source, reducer, cursor, end, backend):
        # Merging here would change the rounding, which a reducer with a grain keeps to the bit.
        if parts and not reducer.needs.piece_rows:
            part = parts.pop().followed_by(part, reducer)
        parts.append(part)
    return _Piece(cursor, parts)


async def _has_gpu() -> bool:
    """A worker calls it in its event loop, which must go on answering while a device is checked."""
    return not (await asyncio.to_thread(gpu.status)).problem


class _Delivery:
    """Sends a job to each worker once, also to one that joins later."""

    def __init__(self, client: Any, job: _Job) -> None:
        self.name = secrets.token_hex(8)
        self._client = client
        self._pickled = pickle.dumps(job)
        self._served: set[str] = set()
        self._next_call = 0.0
        self._threads = 0

    def repeat(self) -> None:
        """After a worker lacked the job: it is new, or has restarted at its old address."""
        self._served.clear()
        self._next_call = 0.0
        self.threads()

    def threads(self) -> int:
        """Those of all workers, which then have the job."""
        if time.monotonic() >= self._next_call:
            workers = self._client.nthreads()
            if new := list(workers.keys() - self._served):
                # One that dies meanwhile is no reason to stop, and other faults show in its tasks.
                self._served |= self._client.run(
                    _take_job, self.name, self._pickled, workers=new, on_error="ignore"
                ).keys()
            self._threads = sum(workers.values())
            self._next_call = time.monotonic() + _ROLL_CALL
        return self._threads

    def close(self) -> None:
        alive = list(self._served & self._client.nthreads().keys())
        if alive:
            self._client.run(_drop_job, self.name, workers=alive, on_error="ignore")


@dataclass(frozen=True)
class Workers:
    client: Any
    backend: str
    threads: int | None
    _demands: list[Any] = field(default_factory=list)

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
                raise ResourceError(f"The cluster cannot load this job. {_SAME}") from None
            if self.client.status != "running" or isinstance(error, OSError | CancelledError):
                raise ResourceError(
                    "The connection to the scheduler was lost. Start it again and repeat the run, "
                    "which resumes if it has a checkpoint."
                ) from None
            text = f"{type(error).__name__}: {error}".splitlines()[0]
            raise ResourceError(f"The cluster failed ({text}). See the workers' logs.") from error

    def _all_threads(self) -> int:
        """Those of all workers, once there are any."""
        began = time.monotonic()
        told = False
        demand = None
        while not (count := sum(self.client.nthreads().values())):
            # An adaptive cluster starts workers only for a task that waits.
            demand = demand or self.client.submit(int, pure=False)
            waited = time.monotonic() - began
            if waited > _PATIENCE:
                raise ResourceError(
                    f"No worker joined in {_PATIENCE:g} s. Start some with `dask worker`."
                )
            if waited > _SILENT_WAIT and not told:
                warn(
                    "no-workers",
                    "The cluster has no workers. Waiting for some: start them with `dask worker`.",
                )
                told = True
            time.sleep(_POLL)
        self._demands.append(demand)  # its result keeps the worker from being retired at once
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

        Only work that a GPU does by itself is cut into larger ones for GPUs.
        """
        needs = reducer.needs
        cost = source.row_cost + (_COST_OF_STATISTICS if needs.piece_rows else 0)
        smallest = max(int(SMALLEST_PIECE / cost), 1)
        rows = min(max(source.size // _PIECES, smallest), _LARGEST_PIECE)
        if repays_gpus and source.is_simulated and (needs.on_device or not needs.rows):
            rows = max(rows, min(source.size // _DEVICE_PIECES, _DEVICE_PIECE))
        elif needs.piece_rows:  # whole blocks, so that the totals merge just as on one machine
            chunks = max(min(rows, _LARGEST_UNMERGED) // source.chunk_rows, 1)
            rows = chunks * source.chunk_rows
        return source.spread(needs, rows)

    def _result(self, future: Any, delivery: _Delivery) -> _Piece | None:
        timeout = _FIRST_TIMEOUT
        with self._explained():
            while True:
                # Asking again also gets round a fetch from a worker that has just died.
                with suppress(TimeoutError):
                    return future.result(timeout)
                if future.done():  # the fetch itself is slow
                    timeout *= 2
                if not delivery.threads():
                    self._all_threads()

    def parts(self, source: Source, reducer: Reducer, cursor: Cursor) -> Iterator[Progress]:
        """The progress of each piece from a cursor on, in order."""
        is_client = hasattr(self.client, "nthreads")
        repays_gpus = is_client and self._repays_gpus(source.work(reducer.needs, source.size))
        task_rows, burn_in = self._spread(source, reducer, repays_gpus)
        if not is_client:
            kind = type(self.client).__name__
            raise InputError(f"client must be a dask.distributed Client, not {kind}.")
        job = _Job(
            source=source.portable(),
            reducer=reducer,
            task_rows=task_rows,
            burn_in=int(min(burn_in, task_rows)),
            backend=backends.checked_name(self.backend),
            threads=backends.thread_count(1 if self.threads is None else self.threads),
            repays_gpus=repays_gpus,
        )
        delivery = _Delivery(self.client, job)

        def end_of_piece(row: int) -> int:
            return min(row - row % task_rows + task_rows, source.size)

        def submit(start: Cursor | int) -> Any:
            end = end_of_piece(_row_of(start))
            task = partial(_do_piece, version.build(), delivery.name, start, end)
            with self._explained():
                return source.submit(self.client, task, _row_of(start), end + reducer.needs.overlap)

        def guesses() -> Iterator[int]:
            is_serial = burn_in > task_rows
            return iter(() if is_serial else range(end_of_piece(cursor.at), source.size, task_rows))

        guessed = guesses()
        pending: deque[Any] = deque()
        misses = 0
        try:
            while cursor.at < source.size:
                with self._explained():
                    if not delivery.threads():
                        self._all_threads()
                    ahead = _PIECES_FOR_A_THREAD * max(delivery.threads(), _FEWEST_THREADS)
                if not pending:
                    pending.append(submit(cursor))
                pending.extend(map(submit, islice(guessed, max(0, ahead - len(pending)))))
                piece = self._result(pending[0], delivery)
                misses = misses + 1 if piece is None else 0
                if misses > _MOST_MISSES:
                    raise ResourceError(f"The job cannot be sent to the workers. {_SAME}")
                if misses:
                    with self._explained():
                        delivery.repeat()
                if piece is None or piece.began != cursor:
                    pending[0] = submit(cursor)
                    continue
                pending.popleft()
                expected_end = end_of_piece(cursor.at)
                cursor = piece.parts[-1].cursor
                if cursor.at > expected_end:  # a resumed team is finished whole, past the guesses
                    self.client.cancel(list(pending))
                    pending.clear()
                    guessed = guesses()
                yield from piece.parts
        finally:
            with suppress(Exception):  # whatever ended the job may have ended the client too
                if self.client.status == "running":
                    self.client.cancel(list(pending))
                    delivery.close()
