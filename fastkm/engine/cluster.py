"""One job, spread over the workers of a dask.distributed cluster.

The job is cut into tasks. A worker finds the start of its task by a burn-in from a guessed state,
and returns its totals with the cursors at both ends. A task that did not start where the one before
it ended is done again, from the true cursor.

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

SMALLEST_TASK = 2**30
"""The smallest task, in steps of a plain chain.

That many steps take over a second. The client spends milliseconds on a task, so it can keep
hundreds of workers busy.
"""
_COST_OF_STATISTICS = 2
"""The approximate cost of a row of statistics, in steps of a plain chain."""
_LARGEST_TASK = 2**33
"""The most rows in a task, so that progress gets saved and little is lost with a worker."""
_LARGEST_UNMERGED = 2**29
"""The most rows in a task that returns separate totals for each of its chunks."""
_TASKS = 256
_DEVICE_TASK = 2**32
"""The rows that fill a large GPU."""
_DEVICE_TASKS = 16
_TASKS_FOR_A_THREAD = 2
"""The tasks that are submitted ahead for each thread, so that none waits for the client."""
_FEWEST_THREADS = 4
"""The number of threads that is assumed at least, because more workers may be about to join."""
_PATIENCE = 600.0
"""The seconds to wait for a first worker."""
_SILENT_WAIT = 2.0
_POLL = 0.2
_FIRST_TIMEOUT = 1.0
_SAME = "Install the same fastkm on the scheduler and on every worker."
_ROLL_CALL = 1.0
"""The seconds after which the client asks again which workers there are."""
_MOST_MISSES = 10
"""The most times in a row that a task may land on a worker that lacks the job."""

_jobs: dict[str, Any] = {}
"""The jobs that this worker has been sent, by name. Each stays pickled until its first task."""


class _Job(NamedTuple):
    """The description of a job that every worker is sent."""

    source: Source | None
    reducer: Reducer
    task_rows: int
    burn_in: int
    backend: str
    threads: int
    repays_gpus: bool


class _TaskResult(NamedTuple):
    began: Cursor
    parts: list[Progress]


def _row_of(start: Cursor | int) -> int:
    return start if isinstance(start, int) else start.at


def _take_job(name: str, pickled: bytes) -> None:
    _jobs.setdefault(name, pickled)


def _drop_job(name: str) -> None:
    _jobs.pop(name, None)


def _do_task(
    build: str, name: str, start: Cursor | int, end: int, held: Source | None
) -> _TaskResult | None:
    """Do a task on a worker, from a known cursor or from a guess at a row.

    Return None if the worker has not been sent the job.
    """
    if version.build() != build:
        raise ResourceError(f"A worker has fastkm {version.build()}, and this is {build}. {_SAME}")
    job = _jobs.get(name)
    if job is None:
        # Give the client time to send the job, or this worker would fail every waiting task.
        time.sleep(_ROLL_CALL)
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
        # A reducer that takes pieces repeats to the bit, and merging here would round otherwise.
        if parts and not reducer.needs.piece_rows:
            part = parts.pop().followed_by(part, reducer)
        parts.append(part)
    return _TaskResult(cursor, parts)


async def _has_gpu() -> bool:
    """Check for a GPU in a thread, so that the worker's event loop goes on answering meanwhile."""
    return not (await asyncio.to_thread(gpu.status)).problem


class _Delivery:
    """The sending of a job to each worker once, including workers that join later."""

    def __init__(self, client: Any, job: _Job) -> None:
        self.name = secrets.token_hex(8)
        self._client = client
        self._pickled = pickle.dumps(job)
        self._served: set[str] = set()
        self._next_call = 0.0
        self._threads = 0

    def repeat(self) -> None:
        """Send the job to all workers again. One lacked it: it is new, or has restarted."""
        self._served.clear()
        self._next_call = 0.0
        self.threads()

    def threads(self) -> int:
        """Count the threads of all workers, and send the job to any worker that is new."""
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
        """Turn Dask's failures into one-line errors."""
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
        """Wait until the cluster has a worker, and count the threads of all workers."""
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
        """Tell whether the workers have GPUs, and the whole job is large enough for them."""
        backend = backends.meant(self.backend)
        if work is None or backend == "cpu":
            return False
        with self._explained():
            # The first test spares a small job the questions to the scheduler.
            large = backend == "gpu" or (work.is_large(1) and work.is_large(self._all_threads()))
            return large and any(self.client.run(_has_gpu).values())

    def _spread(self, source: Source, reducer: Reducer, repays_gpus: bool) -> Spread:
        """Cut the job into tasks, whose bounds do not depend on the number of workers.

        Tasks are made larger for GPUs only if a GPU does all their work.
        """
        needs = reducer.needs
        cost = source.row_cost + (_COST_OF_STATISTICS if needs.piece_rows else 0)
        smallest = max(int(SMALLEST_TASK / cost), 1)
        rows = min(max(source.size // _TASKS, smallest), _LARGEST_TASK)
        if repays_gpus and source.is_simulated and (needs.on_device or not needs.rows):
            rows = max(rows, min(source.size // _DEVICE_TASKS, _DEVICE_TASK))
        elif needs.piece_rows:  # whole chunks, so that the totals merge just as on one machine
            chunks = max(min(rows, _LARGEST_UNMERGED) // source.chunk_rows, 1)
            rows = chunks * source.chunk_rows
        return source.spread(needs, rows)

    def _result(self, future: Any, delivery: _Delivery) -> _TaskResult | None:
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
        """Yield the progress of each task from a cursor on, in order."""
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

        def end_of_task(row: int) -> int:
            return min(row - row % task_rows + task_rows, source.size)

        def submit(start: Cursor | int) -> Any:
            end = end_of_task(_row_of(start))
            task = partial(_do_task, version.build(), delivery.name, start, end)
            with self._explained():
                return source.submit(self.client, task, _row_of(start), end + reducer.needs.overlap)

        def guesses() -> Iterator[int]:
            is_serial = burn_in > task_rows
            return iter(() if is_serial else range(end_of_task(cursor.at), source.size, task_rows))

        guessed = guesses()
        pending: deque[Any] = deque()
        misses = 0
        try:
            while cursor.at < source.size:
                with self._explained():
                    if not delivery.threads():
                        self._all_threads()
                    ahead = _TASKS_FOR_A_THREAD * max(delivery.threads(), _FEWEST_THREADS)
                if not pending:
                    pending.append(submit(cursor))
                pending.extend(map(submit, islice(guessed, max(0, ahead - len(pending)))))
                done = self._result(pending[0], delivery)
                misses = misses + 1 if done is None else 0
                if misses > _MOST_MISSES:
                    raise ResourceError(f"The job cannot be sent to the workers. {_SAME}")
                if misses:
                    with self._explained():
                        delivery.repeat()
                # If the guess had not coalesced with the true run, repeat the task from the true
                # cursor.
                if done is None or done.began != cursor:
                    pending[0] = submit(cursor)
                    continue
                pending.popleft()
                expected_end = end_of_task(cursor.at)
                cursor = done.parts[-1].cursor
                # A task finishes a resumed Langevin batch whole, and so may pass the next tasks.
                if cursor.at > expected_end:
                    self.client.cancel(list(pending))
                    pending.clear()
                    guessed = guesses()
                yield from done.parts
        finally:
            with suppress(Exception):  # whatever ended the job may have ended the client too
                if self.client.status == "running":
                    self.client.cancel(list(pending))
                    delivery.close()
