"""A MODEL of many cores, worked out on one. It is no measurement of them.

Each job of the thread pool is run at once, and its CPU time is booked on the modelled core that is
free first. That shows serial work, too few or uneven jobs, and the work that cutting adds. It does
not show waits for the GIL, shared caches or the memory bus, so real cores do worse.
"""

import heapq
import time
from unittest import mock

from _fastkm_kernels import pool
from _fastkm_kernels.cpu import sampler


class Booked:
    """A job that is done, but whose result the caller has to wait for in modelled time."""

    def __init__(self, cores, value, ready):
        self.cores = cores
        self.value = value
        self.ready = ready

    def result(self):
        self.cores.waited += max(self.ready - self.cores.clock(), 0)
        return self.value

    def cancel(self):
        return False


class ModelledCores:
    def __init__(self, count):
        self.free_at = [0.0] * count
        self.began = time.thread_time()
        self.in_jobs = 0.0
        self.waited = 0.0

    def clock(self):
        """The time that the caller has worked or waited."""
        return time.thread_time() - self.began - self.in_jobs + self.waited

    def submit(self, work, item):
        handed_over = self.clock()
        value = work(item)
        cost = self.clock() - handed_over
        self.in_jobs += cost
        ready = max(self.free_at[0], handed_over) + cost
        heapq.heapreplace(self.free_at, ready)
        return Booked(self, value, ready)


def modelled_seconds(call, count):
    """`call` takes the number of threads."""
    cores = ModelledCores(count)
    with (
        mock.patch.object(pool, "_pool", return_value=cores),
        mock.patch.object(sampler, "perf_counter", cores.clock),  # it sizes windows by the clock
    ):
        call(count)
    return cores.clock()
