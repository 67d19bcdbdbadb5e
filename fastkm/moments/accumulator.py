"""Coefficients of data that arrive in chunks."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array, Binning, Columns, Plan, Sums
from _fastkm_kernels.rows import Rows
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.base.version import VERSION
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of
from fastkm.data.labels import Labels
from fastkm.data.times import duration, seconds_in
from fastkm.data.to_frames import is_labelled
from fastkm.engine import backends
from fastkm.engine.executor import Executor
from fastkm.engine.faults import explaining_rows
from fastkm.moments.coefficients import Coefficients, from_sums
from fastkm.moments.per_row import weight_memory
from fastkm.moments.request import Request
from fastkm.moments.selection import Selection, select

_FEWEST_STEPS = 100
"""The fewest steps whose median is certain enough to define a gap."""
_OFF_GRID = 0.1
"""The fraction of a step by which a chunk's first timestamp may miss the series' time grid."""


class _Form(NamedTuple):
    """The labels and column roles that all chunks must share."""

    labels: Labels
    given: Labels
    columns: Columns

    @classmethod
    def of(cls, selection: Selection) -> _Form:
        labels = [selection.labels, selection.given]
        if selection.columns.times is not None:  # each chunk has a median step of its own
            labels = [replace(label, dt=1.0) for label in labels]
        return cls(labels[0], labels[1], selection.columns._replace(max_step=np.inf))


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
    """An `estimate` that is given its data one chunk at a time.

    A chunk that is refused, or interrupted by Ctrl-C, leaves the sums as they were.

    Parameters
    ----------
    bins : Axis, edges, or a list of them
        One for each variable. A count will not do, as the range of the data is not known yet.
    variables : int, str or list of them, optional
        The variables whose increments are summed, by position or name. By default, all.
    given : int, str or list of them, optional
        The variables that are binned, if they are not `variables`. They are read at the start of a
        step only.
    max_step : float, str or timedelta, optional
        A longer step between uneven times is a gap. By default, five times the median step of the
        first chunk.
    lags : int or list of int
        The lags tau, in steps. With several, a straight-line fit gives the limit tau -> 0.
    limit : {"extrapolate", "slope"}
        How that limit is taken: as the intercept of M / tau against tau, or as the slope of M. The
        slope removes white measurement noise from the diffusion, but not from the drift.
    order : int
        The highest order of moments, mixed ones included.
    errors : bool
        Whether to also sum the higher moments that standard errors need.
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
        given: Any = None,
        max_step: Any = None,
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
        self._request.check_size(1, math.prod(shape_of(self.axes)))
        self._options = {"variables": variables, "given": given, "max_step": max_step}
        self._dt = None if dt is None else checks.positive(dt, "dt")
        self._backend = backend
        self._threads = threads
        backends.choose(backend, threads)  # to refuse bad options at once

        self._offered = np.zeros(len(self._request.lags), np.int64)  # pairs that could have counted
        self._made_by: set[str] = set()  # the names of backends
        self._rows = 0
        self._weight_memory = 1.0
        self._next_time: np.datetime64 | None = None  # the time expected of the next row
        # The first chunk settles these.
        self._form: _Form | None = None
        self._plan: Plan
        self._sums: Sums
        self._waiting: Array  # the last rows, whose longest pairs end in the next chunk
        self._origin: np.datetime64 | None  # the date from which uneven times count

    def _zeros(self) -> Sums:
        return Sums.zeros(self._plan, math.prod(shape_of(self.axes)))

    def _add_pairs(self, rows: Rows | Array, starts: int) -> None:
        """Add the pairs that start in the first `starts` rows."""
        if starts <= 0:
            return
        if not isinstance(rows, Rows):
            rows = Rows(rows, tuple(range(rows.shape[1])))
        work = backends.Moments(rows, self._plan.width * len(self._plan.lags))
        backend = backends.choose(self._backend, self._threads, work)
        edges = [axis.edges for axis in self.axes]
        with explaining_rows(None):
            backend.add_rows(rows, starts, [Binning(edges, self._plan, self._sums)])
        self._made_by = self._made_by | {backend.name}  # a new set, as a draft shares the old
        self._offered += np.clip(len(rows) - np.array(self._plan.lags), 0, starts)

    def _check_form(self, form: _Form) -> None:
        if len(form.given.names) != len(self.axes):
            raise InputError(
                f"The chunk has {len(form.given.names)} variables, but there are {len(self.axes)} "
                "axes. Chunks are N x K; choose columns with variables=."
            )
        if self._form and self._form.labels != form.labels:
            raise InputError(
                f"These data have {form.labels}, but those so far had {self._form.labels}."
            )
        if self._form not in (None, form):
            raise InputError(
                "All chunks must have the same given variables, and all or none weights or times."
            )

    def _begin(self, selection: Selection) -> None:
        """Set up the sums from the first chunk, which shows the variables and their periods."""
        self.axes = binning.resolve(
            self.axes, _no_whole_axis, selection.binned.axes, takes_arcs=True
        )
        self._plan = selection.plan(self._request, self.axes)
        self._sums = self._zeros()
        self._waiting = np.empty((0, len(selection.source.axes)))
        self._origin = selection.source.begin(0)
        if selection.columns.weights is not None and self._request.errors:
            self._weight_memory = weight_memory(selection.source, selection.columns.weights)
        if selection.columns.times is not None:
            if self._options["max_step"] is None and selection.source.pairs(1) < _FEWEST_STEPS:
                raise InputError(
                    "The first chunk is too short to show the usual step. Give max_step."
                )
            self._options = self._options | {"max_step": selection.columns.max_step}

    def _gap_before(self, start: np.datetime64 | None, dt: float) -> int:
        """Count the missing rows that the timestamps show between the last chunk and this one."""
        if self._next_time is None or start is None:
            return 0
        gap = seconds_in(start - self._next_time) / dt
        if gap < -_OFF_GRID or abs(gap - round(gap)) > _OFF_GRID:
            raise InputError(
                f"The chunk starts at {start}, which does not follow on the series (next "
                f"slot: {self._next_time}). Call cut() first if it is a new trajectory."
            )
        return min(round(gap), self._plan.lags[-1])  # no pair spans a longer gap anyway

    def add(self, chunk: Any, *, weights: Any = None, times: Any = None) -> Accumulator:
        """Continue the series with more rows.

        Parameters
        ----------
        chunk : data
            Whatever `estimate` takes. Of several trajectories, the first continues the series.
        weights, times : array or str, optional
            The weight and the time of each row of the chunk, as for `estimate`.

        Returns
        -------
        Accumulator
            This accumulator, so that calls can be chained.
        """
        labels = self._form and self._form.labels
        is_timestamped = labels and labels.time_unit != "step" and self._options["max_step"] is None
        if is_labelled(chunk) and getattr(chunk, "empty", False):
            return self
        # A chunk may be a single row, or none.
        selection = select(
            chunk,
            **self._options,
            weights=weights,
            times=times,
            fewest_rows=0,
            timestamp_step=labels.dt if labels and is_timestamped else None,
        )
        source = selection.source
        if not source.size:
            return self
        if self._dt is not None and selection.columns.times is not None:
            raise InputError("The rows have uneven times of their own, so dt cannot be given.")
        form = _Form.of(selection)
        self._check_form(form)

        # Work on a copy and adopt it at the end, so that an error or Ctrl-C changes nothing.
        draft = copy.copy(self)
        if self._form is None:
            draft._begin(selection)
        earlier = draft._sums
        draft._sums = draft._zeros()
        draft._offered = self._offered.copy()
        draft._form = form
        draft._rows += source.size
        for served in Executor(self._backend, self._threads).chunks(source):
            for piece in served.pieces(limits.STEPS, 0):  # one for each member in the chunk
                if piece.member > 0 and piece.at == 0:
                    draft.cut()
                start = source.begin(piece.member)
                if form.columns.times is not None:
                    draft._continue(draft._since_origin(piece.rows, start), None, 1.0)
                    continue
                if start is not None:
                    start += duration(piece.at * form.labels.dt)
                draft._continue(piece.rows, start, form.labels.dt)
        draft._sums.absorb(earlier)
        vars(self).update(vars(draft))
        return self

    def _since_origin(self, rows: Rows, start: np.datetime64 | None) -> Rows:
        """Shift a chunk's times, which count from its own `start`, to the first chunk's origin."""
        if start is None or self._origin is None or self._form is None:
            return rows
        values = rows.host(0, len(rows)).astype(np.float64)
        values[:, self._form.columns.times] += seconds_in(start - self._origin)
        return Rows(values, tuple(range(values.shape[1])))

    def _continue(self, rows: Rows, start: np.datetime64 | None, dt: float) -> None:
        """Add every pair that is now complete: first across the join of two chunks, then within."""
        overlap = self._plan.lags[-1]
        gap = np.full((self._gap_before(start, dt), len(rows.columns)), np.nan)
        seam = np.concatenate([self._waiting, gap, rows.host(0, overlap)])
        self._add_pairs(seam, len(seam) - overlap)
        self._add_pairs(rows, len(rows) - overlap)
        waiting = (
            rows.host(len(rows) - overlap, len(rows)) if len(rows) > overlap else seam[-overlap:]
        )
        self._waiting = waiting.astype(np.float64)
        self._next_time = None if start is None else start + duration(len(rows) * dt)

    def cut(self) -> Accumulator:
        """End the trajectory: the next chunk starts a new one."""
        if self._form:
            self._add_pairs(self._waiting, len(self._waiting))
            self._waiting = self._waiting[:0]
        self._next_time = None
        return self

    def __add__(self, other: Accumulator) -> Accumulator:
        """Return a new accumulator that holds both, as separate and finished trajectories."""
        if not isinstance(other, Accumulator):
            return NotImplemented
        for mine, theirs in (
            (self.axes, other.axes),
            (self._request, other._request),
            (self._dt, other._dt),
        ):
            if mine != theirs:
                raise InputError(f"Only like accumulators merge, but {mine} is not {theirs}.")
        if self._form is None or other._form is None:
            return copy.deepcopy(other if self._form is None else self).cut()
        self._check_form(other._form)
        merged = copy.deepcopy(self).cut()
        added = copy.deepcopy(other).cut()
        merged._sums.absorb(added._sums)
        merged._offered += added._offered
        merged._made_by |= added._made_by
        merged._rows += added._rows
        return merged

    def result(self) -> Coefficients:
        """Return the coefficients so far. More chunks may follow."""
        form = self._form
        if form is None:
            raise InputError("The accumulator is empty. Add data first.")
        done = copy.deepcopy(self).cut()
        return from_sums(
            self.axes,
            form.labels.with_dt(self._dt),
            replace(
                self._request,
                weight_memory=self._weight_memory,
                weighted=form.columns.weights is not None,
                timed=form.columns.times is not None,
            ),
            done._sums,
            backend="+".join(sorted(done._made_by)),
            offered=done._offered.tolist(),
            given=None if form.columns.given == form.columns.variables else form.given,
            provenance={"version": VERSION, "steps": self._rows},
        )

    def __repr__(self) -> str:
        return f"<Accumulator on {list(self.axes)}, lags {list(self._request.lags)}>"
