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
from fastkm.data.labels import Labels
from fastkm.data.times import duration, seconds_in
from fastkm.data.to_frames import is_labelled
from fastkm.engine import backends
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source
from fastkm.moments.coefficients import Coefficients, from_sums
from fastkm.moments.request import Request

_OFF_GRID = 0.1
"""Of a step: how far a chunk's first time stamp may lie from a slot of the series."""


def _variables_in(bins: binning.Bins) -> int:
    if binning.is_list(bins) and not binning.are_edges(bins):
        return max(len(bins), 1)
    return 1


def _no_whole_axis(position: int) -> Axis:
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
        wishes = binning.per_variable(bins, _variables_in(bins))
        self.axes = binning.resolve(wishes, _no_whole_axis)
        self._plan = self._request.plan(self.axes)
        self._variables = variables
        self._dt = None if dt is None else checks.positive(dt, "dt")
        self._backend = backend
        self._threads = threads
        backends.choose(backend, threads)  # which checks them

        self._sums = self._zeros()
        self._offered = np.zeros(len(self._plan.lags), np.int64)  # pairs that could have counted
        self._made_by: set[str] = set()  # the names of backends
        self._labels: Labels | None = None  # those of the chunks so far
        self._waiting = np.empty((0, len(self.axes)))  # rows whose longest pair has no end yet
        self._next_time: np.datetime64 | None = None  # that of the row after them

    def _zeros(self) -> Sums:
        return Sums.zeros(self._plan, math.prod(shape_of(self.axes)))

    def _add_pairs(self, rows: Rows | Array, starts: int) -> None:
        """Add the pairs that start in the first `starts` rows."""
        if starts <= 0:
            return
        if not isinstance(rows, Rows):
            rows = Rows(rows, tuple(range(len(self.axes))))
        sums_in_a_cell = (len(self._plan.terms) + 1) * len(self._plan.lags)
        work = backends.Moments(rows, sums_in_a_cell)
        backend = backends.choose(self._backend, self._threads, work)
        edges = [axis.edges for axis in self.axes]
        backend.add_rows(rows, starts, [Binning(edges, self._plan, self._sums)])
        self._made_by = self._made_by | {backend.name}  # a new set, as a draft shares the old
        self._offered += np.clip(len(rows) - np.array(self._plan.lags), 0, starts)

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
        if self._next_time is None or start is None:
            return 0
        gap = seconds_in(start - self._next_time) / dt
        if gap < -_OFF_GRID or abs(gap - round(gap)) > _OFF_GRID:
            raise InputError(
                f"The chunk starts at {start}, which does not follow on the series (next "
                f"slot: {self._next_time}). Call cut() first if it is a new trajectory."
            )
        return min(round(gap), self._plan.lags[-1])  # no pair reaches across more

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
        step = self._labels.dt if self._labels and self._labels.time_unit != "step" else None
        if is_labelled(chunk) and getattr(chunk, "empty", False):
            return self
        # A chunk may be a single row, or none.
        source = as_source(chunk, self._variables, fewest_rows=0, stamp_step=step)
        if not source.size:
            return self
        labels = source.labels
        self._check_labels(labels)

        # A draft takes the chunk, and is adopted only once it has all of it.
        draft = copy.copy(self)
        if self._labels is None:  # only data can say that a variable is circular
            draft.axes = binning.resolve(self.axes, _no_whole_axis, source.axes)
            draft._plan = self._request.plan(draft.axes)
        draft._sums = draft._zeros()
        draft._offered = self._offered.copy()
        draft._labels = labels
        for block in Executor(self._backend, self._threads).blocks(source):
            for piece in block.pieces(limits.STEPS, 0):  # one for each member in the block
                if piece.member > 0 and piece.at == 0:
                    draft.cut()
                start = source.begin(piece.member)
                if start is not None:
                    start += duration(piece.at * labels.dt)
                draft._continue(piece.rows, start, labels.dt)
        draft._sums.absorb(self._sums)
        vars(self).update(vars(draft))
        return self

    def _continue(self, rows: Rows, start: np.datetime64 | None, dt: float) -> None:
        """Add every pair that now has all its ends: those across the seam, then those within."""
        reach = self._plan.lags[-1]
        gap = np.full((self._gap_before(start, dt), len(self.axes)), np.nan)
        seam = np.concatenate([self._waiting, gap, rows.host(0, reach)])
        self._add_pairs(seam, len(seam) - reach)
        self._add_pairs(rows, len(rows) - reach)
        waiting = rows.host(len(rows) - reach, len(rows)) if len(rows) > reach else seam[-reach:]
        self._waiting = waiting.astype(np.float64)
        self._next_time = None if start is None else start + duration(len(rows) * dt)

    def cut(self) -> Accumulator:
        """End the trajectory: the next chunk starts a new one."""
        self._add_pairs(self._waiting, len(self._waiting))
        self._waiting = self._waiting[:0]
        self._next_time = None
        return self

    def __add__(self, other: Accumulator) -> Accumulator:
        """A new accumulator that holds both, as separate and finished trajectories."""
        if not isinstance(other, Accumulator):
            return NotImplemented
        for mine, theirs in (
            (self.axes, other.axes),
            (self._request, other._request),
            (self._dt, other._dt),
        ):
            if mine != theirs:
                raise InputError(f"Only like accumulators merge, but {mine} is not {theirs}.")
        if other._labels:
            self._check_labels(other._labels)
        merged = copy.deepcopy(self).cut()
        added = copy.deepcopy(other).cut()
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
        return from_sums(
            self.axes,
            self._labels.with_dt(self._dt),
            self._request,
            done._sums,
            backend="+".join(sorted(done._made_by)),
            offered=done._offered.tolist(),
        )

    def __repr__(self) -> str:
        return f"<Accumulator on {list(self.axes)}, lags {list(self._plan.lags)}>"
