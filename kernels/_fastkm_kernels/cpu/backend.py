"""The backend protocol on the CPU."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.backend import KernelModel
from _fastkm_kernels.cpu import coupled, many_binnings, many_lags, paths, sampler, sums
from _fastkm_kernels.cpu.extremes import finite_extremes
from _fastkm_kernels.dynamics import Dynamics
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Binning, Key, Outputs, Span, Start, Transitions
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.steering import Coupling, by_run

_SCANNED_VALUES = 2**20
"""The values in one call of the kernel that finds extremes."""


def _walk_plain(
    chain: Transitions, start: Start, steps: int, outputs: Outputs, threads: int
) -> Array:
    path = None if outputs.path is None else outputs.path[0]
    counts = outputs.counts
    if path is None and counts is None:
        # Counting in vain is quicker than compiling the kernels once more, without outputs.
        counts = np.zeros(chain.targets.size, np.int64)
    states = start.run_states[:, 0]
    if len(states) > 1:
        ends = sampler.move_many(chain, start.keys, start.row, states, steps, path, counts, threads)
        return ends[:, None]
    span = Span(Key(*start.keys[0].tolist()), start.row, int(states[0]), steps)
    end = sampler.move(chain, span, None if path is None else path[0, 1:], counts, threads)
    return np.array([[end]], np.int64)


@dataclass
class CpuBackend:
    threads: int
    name = "cpu"
    counted_rows = 2**26
    most_vectorized = 2**16
    device_memory = None

    def job(self) -> AbstractContextManager[None]:
        return nullcontext()

    def walk(self, model: KernelModel, start: Start, steps: int, outputs: Outputs) -> Array:
        if isinstance(model, Dynamics):
            return paths.move(model, start, steps, outputs.path, self.threads)
        if isinstance(model, Coupling):
            return by_run(coupled.move(model, model.by_track(start), steps, outputs, self.threads))
        return _walk_plain(model, start, steps, outputs, self.threads)

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        width = len(rows.columns)
        chunk_rows = _SCANNED_VALUES // width

        def scan(begin: int) -> tuple[Array, Array]:
            return finite_extremes(rows.host(begin, begin + chunk_rows).reshape(-1), width)

        lo = np.full(width, np.inf)
        hi = np.full(width, -np.inf)
        for low, high in ordered_map(scan, range(0, len(rows), chunk_rows), self.threads):
            lo = np.minimum(lo, low.reshape(-1, width).min(axis=0))
            hi = np.maximum(hi, high.reshape(-1, width).max(axis=0))
        return lo, hi

    def add_rows(self, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
        # Many lags are faster by their own kernel, even for many binnings.
        by_lags = many_lags.suits(starts, binnings[0])
        if not by_lags and (line := many_binnings.line_for(starts, binnings)):
            many_binnings.add_rows(rows, starts, binnings, line, self.threads)
            return
        for binning in binnings:
            kernel = many_lags if by_lags and many_lags.suits(starts, binning) else sums
            kernel.add_rows(rows, starts, binning, self.threads)
