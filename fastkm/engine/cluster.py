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
from functools import lru_cache, partial
from itertools import islice
from typing import Any

from fastkm.base.errors import InputError, warn
from fastkm.engine import backends, gpu
from fastkm.engine.protocols import Cursor, Reducer, Source, Totals

SMALLEST_PIECE = 2**24
PATIENCE = 600.0
"""The seconds to wait for a first worker."""
_LARGEST_PIECE = 2**33
_LARGEST_UNMERGED = 2**28
_DEVICE_PIECE = 2**32
_SAME = "Install the same fastkm on the scheduler and on every worker."
_unpickled = lru_cache(maxsize=1)(pickle.loads)


def _version() -> str:
    return str(sys.modules["fastkm"].__version__)


def _piece(
    version: str, job: bytes, cursor: Cursor | int, end: int, held: Source | None
) -> tuple[Cursor, list[tuple[Totals, Cursor, str]]]:
    """Runs on a worker, from a cursor or from a row. Returns where it began, and its steps."""
    if _version() != version:
        raise InputError(f"A worker has fastkm {_version()}, and this is {version}. {_SAME}")
    source, reducer, lead, size, name, threads, large = _unpickled(job)
    source, begin = held or source, cursor if isinstance(cursor, int) else cursor.at
    backend = source.backend(name, threads, reducer.needs, end - begin, large, begin // size)
    first = source.seek(begin, lead, backend) if isinstance(cursor, int) else cursor
    made: list[tuple[Totals, Cursor, str]] = []
    for block, after in source.blocks(first, end, reducer.needs, backend):
        part = reducer.of(block, backend)
        if made and reducer.regroups:
            part = reducer.merge(made.pop()[0], part)
        made.append((part, after, backend.name))
    return first, made


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    """Dask's failures, each as one line."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    except (InputError, Warning, MemoryError):
        raise
    except (Exception, CancelledError) as error:
        text = f"{type(error).__name__}: {error}".splitlines()[0]
        if isinstance(error, ImportError) or "deserializ" in str(error).lower():
            raise InputError(f"The cluster cannot load this job. {_SAME}") from None
        if client.status != "running" or isinstance(error, OSError | CancelledError):
            raise InputError(
                "The connection to the scheduler was lost. Start it again and repeat the run, "
                "which resumes if it has a checkpoint."
            ) from None
        raise InputError(f"The cluster failed ({text}). See the workers' logs.") from error


def _threads(client: Any) -> int:
    """Those of all workers, once there are any."""
    began, told = time.monotonic(), False
    while not (count := sum(client.nthreads().values())):
        if (waited := time.monotonic() - began) > PATIENCE:
            raise InputError(f"No worker joined in {PATIENCE:g} s. Start some with `dask worker`.")
        if waited > 2 and not told:
            warn("The cluster has no workers. Waiting for some: start them with `dask worker`.")
            told = True
        time.sleep(0.2)
    return int(count)


def _has_gpu() -> bool:
    return not gpu.status().problem


def _repays_gpus(work: backends.Work | None, client: Any, backend: str) -> bool:
    """Whether the workers have devices, and the whole job is large enough for them."""
    if work is None or backend == "cpu" or not (backend == "gpu" or work.is_large(1)):
        return False
    with _explained(client):
        large = work.is_large(_threads(client)) or backend == "gpu"
        return large and any(client.run(_has_gpu).values())


def steps(
    source: Source, reducer: Reducer, cursor: Cursor, client: Any, backend: str, threads: int | None
) -> Iterator[tuple[Totals, Cursor, str]]:
    """Pieces have fixed places, whatever the number of workers. Only counts, which are exact
    anyway, are made in larger ones for GPUs."""
    size = min(max(source.size // 256, SMALLEST_PIECE), _LARGEST_PIECE)
    work, known = source.work(reducer.needs, source.size), hasattr(client, "nthreads")
    large = known and _repays_gpus(work, client, backends.meant(backend))
    if large and not reducer.needs.rows:
        size = max(size, min(source.size // 16, _DEVICE_PIECE))
    if not reducer.regroups:  # whole blocks, so that the totals merge just as on one machine
        span = reducer.needs.span
        size = max(min(size, _LARGEST_UNMERGED) // span, 1) * span
    size, lead = source.spread(reducer.needs, size)
    if not known:
        raise InputError(f"client must be a dask.distributed Client, not {type(client).__name__}.")
    options = (
        backends.checked_name(backend),
        backends.thread_count(1 if threads is None else threads),
    )
    job = pickle.dumps((source.portable(), reducer, int(min(lead, size)), size, *options, large))

    def submit(start: Cursor | int) -> Any:
        begin = start if isinstance(start, int) else start.at
        end = min(begin - begin % size + size, source.size)
        task = partial(_piece, _version(), job, start, end)
        with _explained(client):
            return source.submit(client, task, begin, end + reducer.needs.reach)

    later = iter(range(cursor.at - cursor.at % size + size, source.size, size))
    pending: deque[Any] = deque()
    timeout = 1.0
    try:
        while cursor.at < source.size:
            with _explained(client):
                ahead = 0 if lead > size else 2 * max(_threads(client), 4)
            if not pending:
                pending.append(submit(cursor))
            pending.extend(map(submit, islice(later, max(0, ahead - len(pending)))))
            with _explained(client):
                try:
                    first, made = pending[0].result(timeout)
                except TimeoutError:
                    # Asking again also gets round a fetch from a worker that has just died.
                    timeout *= 2 if pending[0].done() else 1
                    continue
            if first != cursor:
                pending[0] = submit(cursor)
                continue
            pending.popleft()
            cursor = made[-1][1]
            yield from made
    finally:
        with suppress(Exception):
            if client.status == "running":
                client.cancel(list(pending))
