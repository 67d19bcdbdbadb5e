"""An ordinary thread pool for serial kernels.

Numba's own `parallel=True` can abort or hang in forked children and in threaded callers.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from itertools import chain, islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS_FOR_A_USUAL_CHUNK = 4
_MOST_WIDENING = 4
"""The largest factor of `widening`, which keeps a park of ten turbines within 1 GB."""


@lru_cache(maxsize=4)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Return the pool of a process. A forked child inherits its parent's, but not the threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="fastkm")


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Yield the results in the order of `items`, with at most two per thread alive at once.

    `work` must be short, as a started call outlives Ctrl-C, and must not use the pool itself.
    """
    rest = iter(items)
    head = list(islice(rest, 2))
    items = chain(head, rest)
    if threads == 1 or len(head) == 1:
        yield from map(work, items)
        return
    pool = _pool(os.getpid(), threads)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            if len(pending) == 2 * threads:
                yield pending.popleft().result()
            pending.append(pool.submit(work, item))
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def even_parts(size: int, count: int) -> list[slice]:
    """Divide `size` items into `count` slices, whose lengths differ by one at most."""
    return [slice(size * k // count, size * (k + 1) // count) for k in range(count)]


def widening(threads: int) -> int:
    """Return the factor by which to lengthen a chunk of one run, to keep these threads busy.

    More threads cut it into more segments, and short ones are mostly repairs.
    """
    return min(max(threads // _THREADS_FOR_A_USUAL_CHUNK, 1), _MOST_WIDENING)
