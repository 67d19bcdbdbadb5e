"""One job, spread over the workers of a dask.distributed cluster.

A worker finds the start of its piece by walking up to it from a guess, and returns its sums with
the states at both ends. A piece that did not start where the one before ended is done again.
"""

from collections import deque
from collections.abc import Generator
from itertools import islice
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Stretch
from fastkm.core import backends
from fastkm.core.errors import InputError, warn
from fastkm.core.tally import Job, Tally

SMALLEST_PIECE = 2**24
_LARGEST_PIECE = 2**33
_LEAD_MERGES = 30


def _piece(
    job: Job, begin: int, end: int, start: int | None, lead: int, name: str, threads: int
) -> tuple[int, Tally]:
    """Runs on a worker. Returns the state that it began in, and its tally."""
    backend = job.backend(name, threads, end - begin)
    if start is None:
        run, at = job.locate(begin)
        chain = run.chain._transitions
        first = max(at - lead, 0) // chain.period * chain.period  # in phase with the start
        stretch = Stretch(run._key, first, run.start, at - first)
        start = backend.count(chain, stretch, np.zeros(chain.targets.size, np.int64))
    tally = job.empty(begin, start)
    deque(job.advance(tally, end, backend), maxlen=0)
    return start, tally


def _held(job: Job) -> Job:
    """A task, unlike scattered data, is made again if its worker dies."""
    return job


def advance(
    job: Job, tally: Tally, client: Any, backend: str, threads: int | None
) -> Generator[int, None, None]:
    """As `Job.advance` to the end. Pieces have fixed places, whatever the number of workers."""
    from _fastkm_kernels.cpu.sampler import Pace

    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed Client, not {type(client).__name__}.")
    options = (
        backends.checked_name(backend),
        backends.thread_count(1 if threads is None else threads),
    )
    size, lead = min(max(job.moves // 256, SMALLEST_PIECE), _LARGEST_PIECE), 0.0
    if 0 < job.length <= size:
        size -= size % job.length  # whole members, which need no joining
    elif tally.at < job.moves:
        run = job.locate(0)[0]
        chain = run.chain._transitions
        lead = _LEAD_MERGES * Pace.of(chain).merge_steps(chain, run.start, min(size // 4, 2**24))
    if lead > size:
        if job.moves > job.length:
            size, lead = job.length, 0
        else:
            warn("Walks of this chain do not merge, so it cannot be split. It runs serially.")
    serial = lead > size
    shared = client.submit(_held, job, pure=False)

    def submit(begin: int, start: int | None) -> Any:
        end = min(begin - begin % size + size, job.moves)
        return client.submit(
            _piece, shared, begin, end, start, int(min(lead, size)), *options, pure=False
        )

    ahead = 0 if serial else 2 * max(sum(client.nthreads().values()), 4)
    later = iter(range(tally.at - tally.at % size + size, job.moves, size))
    pending: deque[Any] = deque()
    try:
        while tally.at < job.moves:
            if not pending:
                pending.append(submit(tally.at, tally.state))
            pending.extend(
                submit(begin, None) for begin in islice(later, max(0, ahead - len(pending)))
            )
            start, piece = pending[0].result()
            if start != tally.state and tally.at % job.length:
                pending[0] = submit(tally.at, tally.state)
                continue
            pending.popleft()
            moves = piece.at - tally.at
            tally.absorb(piece)
            yield moves
    finally:
        client.cancel([*pending, shared])
