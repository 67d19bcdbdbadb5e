"""Coefficients of data that arrive in pieces."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array, Binning, Sums
from _fastkm_kernels.rows import Rows
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of
from fastkm.data.samples import Labels
from fastkm.engine import backends
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source
from fastkm.moments.coefficients import Coefficients, from_sums
from fastkm.moments.request import Request


def _no_span(position: int) -> Axis:
    raise InputError(
        "An Accumulator cannot know the range of data still to come. Give it an Axis or edges "
        f"for each variable, not a number of bins (variable {position})."
    )


class Accumulator:
    """`estimate`, a chunk at a time. `bins` holds an `Axis` or edges for each variable.

    A chunk that is refused, or interrupted by Ctrl-C, leaves the sums as they were.

    Parameters
    ----------
    bins : Axis, edges, or a list of them
        One for each variable. A count will not do, as the range of the data is not known yet.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    lags : int or list of int
        In steps. Several are taken to zero by a straight line.
    limit : {"extrapolate", "slope"}
        The intercept of M / tau, or the slope of M. The slope takes white measurement noise out of
        the diffusion, but not out of the drift.
    order : int
        The highest order of moments, mixed ones included.
    errors : bool
        Whether to sum what the sampling errors need too.
    min_count : int
        Bins with fewer pairs are NaN.
    dt : float, optional
        The time step. By default the data's own, or 1.
    backend : {"auto", "cpu", "gpu"}
        Where to compute.
    threads : int, optional
        By default, one for each usable core.
    """

    def __init__(
        self,
        bins: binning.Bins,
        *,
        variables: Any = None,
        lags: int | Sequence[int] = 1,
        limit: str = "extrapolate",
        order: int = 2,
        errors: bool = False,
        min_count: int = 1,
        dt: float | None = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        self._request = Request.checked(lags, limit, order, errors, min_count)
        count = max(len(bins), 1) if binning.is_list(bins) and not binning.are_edges(bins) else 1
        self.axes = binning.resolve(binning.per_variable(bins, count), _no_span)
        self._plan = self._request.plan(self.axes)
        self._variables, self._backend, self._threads = variables, backend, threads
        self._dt = None if dt is None else checks.positive(dt, "dt")
        backends.choose(backend, threads)
        self._sums = self._zeros()
        self._waiting = np.empty((0, count))  # rows whose longest pair has no end yet
        self._labels: Labels | None = None
        self._next: np.datetime64 | None = None
        self._offered = np.zeros(len(self._plan.lags), np.int64)
        self._made_by: set[str] = set()

    def _zeros(self) -> Sums:
        return Sums.zeros(self._plan, math.prod(shape_of(self.axes)))

    def _sum(self, rows: Rows | Array, starts: int, sums: Sums) -> Any:
        """Add the pairs of the first `starts` rows, and return how many could count at each lag."""
        rows = rows if isinstance(rows, Rows) else Rows(rows, tuple(range(len(self.axes))))
        if starts <= 0:
            return 0
        work = backends.Moments(rows, (len(self._plan.terms) + 1) * len(self._plan.lags))
        backend = backends.choose(self._backend, self._threads, work)
        backend.add_rows(
            rows, starts, [Binning([axis.edges for axis in self.axes], self._plan, sums)]
        )
        self._made_by.add(backend.name)
        return np.clip(len(rows) - np.array(self._plan.lags), 0, starts)

    def _check_labels(self, labels: Labels) -> None:
        if len(labels.names) != len(self.axes):
            raise InputError(
                f"The chunk has {len(labels.names)} variables, but there are {len(self.axes)} "
                "axes. Chunks are N x K; choose columns with variables=."
            )
        if self._labels not in (None, labels):
            raise InputError(f"These data have {labels}, but those so far had {self._labels}.")

    def _gap_before(self, start: np.datetime64 | None, dt: float) -> int:
        """The missing rows that time stamps show between the last chunk and this one."""
        if self._next is None or start is None:
            return 0
        gap = (start - self._next) / np.timedelta64(1, "us") / 1e6 / dt
        if gap < -0.1 or abs(gap - round(gap)) > 0.1:
            raise InputError(
                f"The chunk starts at {start}, which does not follow on the series (next "
                f"slot: {self._next}). Call cut() first if it is a new trajectory."
            )
        return min(round(float(gap)), self._plan.lags[-1])

    def add(self, chunk: Any) -> Accumulator:
        """Continue the series with more rows.

        Parameters
        ----------
        chunk : data
            Whatever `estimate` takes. Of several trajectories, the first continues the series.

        Returns
        -------
        Accumulator
            This one.
        """
        step = self._labels.dt if self._labels and self._labels.time_unit == "s" else None
        # A chunk may be a single row, or none.
        source = as_source(chunk, self._variables, fewest_rows=0, stamp_step=step)
        if not source.size:
            return self
        self._check_labels(labels := source.labels)
        work = copy.copy(self)
        work._sums, work._labels, work._offered = self._zeros(), labels, self._offered.copy()
        for block in Executor(self._backend, self._threads).blocks(source):
            for piece in block.pieces(limits.STEPS, 0):
                if piece.member and not piece.at:
                    work.cut()
                start = source.begin(piece.member)
                if start is not None:
                    start += np.timedelta64(round(piece.at * labels.dt * 1e6), "us")
                work._continue(piece.rows, start, labels.dt)
        work._sums.absorb(self._sums)
        vars(self).update(vars(work))
        return self

    def _continue(self, rows: Rows, start: np.datetime64 | None, dt: float) -> None:
        reach = self._plan.lags[-1]
        gap = np.full((self._gap_before(start, dt), len(self.axes)), np.nan)
        seam = np.concatenate([self._waiting, gap, rows.host(0, reach)])
        self._offered += self._sum(seam, len(seam) - reach, self._sums)
        self._offered += self._sum(rows, len(rows) - reach, self._sums)
        waiting = rows.host(len(rows) - reach, len(rows)) if len(rows) > reach else seam[-reach:]
        self._waiting = waiting.astype(np.float64)
        length = np.timedelta64(round(len(rows) * dt * 1e6), "us")
        self._next = None if start is None else start + length

    def cut(self) -> Accumulator:
        """End the trajectory: the next chunk starts a new one."""
        self._offered += self._sum(self._waiting, len(self._waiting), self._sums)
        self._waiting, self._next = self._waiting[:0], None
        return self

    def __add__(self, other: Accumulator) -> Accumulator:
        """A new accumulator that holds both, as separate and finished trajectories."""
        if not isinstance(other, Accumulator):
            return NotImplemented
        for what in ("axes", "_request", "_dt"):
            if (mine := getattr(self, what)) != (theirs := getattr(other, what)):
                raise InputError(f"Only like accumulators merge, but {mine} is not {theirs}.")
        if other._labels:
            self._check_labels(other._labels)
        merged, added = copy.deepcopy(self).cut(), copy.deepcopy(other).cut()
        merged._sums.absorb(added._sums)
        merged._offered += added._offered
        merged._made_by |= added._made_by
        merged._labels = self._labels or other._labels
        return merged

    def result(self) -> Coefficients:
        """The coefficients so far. More chunks may follow."""
        if self._labels is None:
            raise InputError("The accumulator is empty. Add data first.")
        done = copy.deepcopy(self).cut()
        labels, made_by = self._labels.with_dt(self._dt), "+".join(sorted(done._made_by))
        return from_sums(
            self.axes, labels, self._request, done._sums, made_by, done._offered.tolist()
        )

    def __repr__(self) -> str:
        return f"<Accumulator on {list(self.axes)}, lags {list(self._plan.lags)}>"
