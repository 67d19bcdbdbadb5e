"""The role of each column of some data: binned, summed, or the weights or times of the pairs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from _fastkm_kernels.protocol import Columns, Plan, Sums
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.base.version import VERSION
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of
from fastkm.data.labels import Labels
from fastkm.data.variables import Choice, positions
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source, whole_axes
from fastkm.moments import per_row
from fastkm.moments.coefficients import Coefficients, from_sums
from fastkm.moments.request import Request
from fastkm.moments.unions import Grid


@dataclass(frozen=True, eq=False)
class Selection:
    """A source, and the part that each of its columns plays."""

    source: Source
    columns: Columns

    @cached_property
    def is_plain(self) -> bool:
        """Whether every column is both binned and summed."""
        every = tuple(range(len(self.source.axes)))
        return self.columns == Columns(every, every)

    def _labels(self, columns: tuple[int, ...]) -> Labels:
        return self.source.labels if self.is_plain else Labels.of(self.source.labels, columns)

    @property
    def labels(self) -> Labels:
        return self._labels(self.columns.variables)

    @property
    def given(self) -> Labels:
        return self._labels(self.columns.given)

    @cached_property
    def binned(self) -> Source:
        """The source of the binned variables alone."""
        return self.source if self.is_plain else self.source.select(self.columns.given)

    def narrowed(self, variables: Any, given: Any) -> Selection:
        """Select some of the variables. The weights and the times stay."""
        columns = self.columns
        names = self.labels.names
        summed = [columns.variables[k] for k in positions(variables, names)]
        binned = summed
        if given is not None:
            binned = [columns.variables[k] for k in positions(given, names, what="given")]
        beside = columns.weights, columns.times
        chosen = list(dict.fromkeys(k for k in (*summed, *binned, *beside) if k is not None))
        weights, times = (None if k is None else chosen.index(k) for k in beside)
        places = tuple(map(chosen.index, summed)), tuple(map(chosen.index, binned))
        return Selection(
            self.source.select(chosen), Columns(*places, weights, times, columns.max_step)
        )

    def resuming(self, checkpoint: Any) -> Selection:
        return (
            self
            if checkpoint is None
            else Selection(self.source.resuming(checkpoint), self.columns)
        )

    def wishes(self, bins: binning.Bins) -> list[binning.Wish]:
        return binning.per_variable(bins, len(self.columns.given))

    def resolver(self, executor: Executor) -> Callable[[binning.Bins], Grid]:
        """Return a function that turns `bins` into axes, and scans the data at most once."""
        whole_axis = whole_axes(self.binned, executor)
        return lambda bins: binning.resolve(
            self.wishes(bins), whole_axis, self.binned.axes, takes_arcs=True
        )

    def plan(self, request: Request, axes: Sequence[Axis], states: int = 0) -> Plan:
        """Describe what the kernels are to sum, and check its size for these bins and states."""
        columns = self.columns
        request.check_size(len(columns.variables), max(math.prod(shape_of(axes)), states))
        # A variable wraps by its own period, even if its bins cover only an arc.
        periods = [known.period if known else 0.0 for known in self.source.axes]
        for k, axis in zip(columns.given, axes, strict=True):
            periods[k] = axis.period or periods[k]
        return Plan(
            request.lags,
            request.order,
            periods=tuple([periods[k] for k in columns.variables]),
            given_periods=tuple([periods[k] for k in columns.given]),
            columns=None if self.is_plain else columns,
        )

    @cached_property
    def provenance(self) -> dict[str, Any]:
        limit = {} if self.columns.times is None else {"max_step": self.columns.max_step}
        return {"version": VERSION} | self.source.provenance() | limit

    @cached_property
    def _weight_memory(self) -> float:
        assert self.columns.weights is not None
        return per_row.weight_memory(self.source, self.columns.weights)

    def result(
        self, axes: Grid, request: Request, sums: Sums, backend: str, **more: Any
    ) -> Coefficients:
        """Make the coefficients from their sums. `more` holds further arguments of `from_sums`."""
        columns = self.columns
        if not self.is_plain:
            request = replace(
                request, weighted=columns.weights is not None, timed=columns.times is not None
            )
        if columns.weights is not None and request.errors and request.lags != (1,):
            request = replace(request, weight_memory=self._weight_memory)
        given = None if columns.given == columns.variables else self.given
        more = {"provenance": self.provenance} | more
        return from_sums(axes, self.labels, request, sums, backend, given=given, **more)


def select(
    data: Any,
    variables: Any = None,
    dt: float | None = None,
    *,
    given: Any = None,
    weights: Any = None,
    times: Any = None,
    max_step: Any = None,
    most_variables: int = limits.VARIABLES,
    **reading: Any,
) -> Selection:
    """Take the arguments of `estimate` that say what the data are. `reading` is for `as_source`."""
    if dt is not None and (times is not None or max_step is not None):
        raise InputError("Give dt for even steps, or times and max_step for uneven ones, not both.")
    data, weights, times, clock = per_row.into_tables(data, weights, times)
    beside = {name: x for name, x in (("weights", weights), ("times", times)) if x is not None}
    named = {name: x for name, x in beside.items() if per_row.is_a_name(x)}
    choice = Choice(variables, named if given is None else {"given": given} | named)
    source = as_source(
        data,
        choice if choice.others else variables,
        dt,
        most_variables=2 * most_variables + len(named) if choice.others else most_variables,
        takes_uneven=True,
        own_times=max_step is not None or clock is not None,
        clock=clock,
        **reading,
    )
    # Reading has recorded in `choice` where the columns of each role lie. Weights and times that
    # were given as arrays are appended after them.
    roles = choice.found or {"variables": tuple(range(len(source.axes) - source.has_times))}
    if source.has_times:
        if times is not None:
            raise InputError("The series has times of its own, so times cannot be given.")
        roles["times"] = (len(source.axes) - 1,)
    if weights is not None and "weights" not in named:
        roles["weights"] = (len(source.axes),)
        source = source.with_column("weights", weights)
    if "times" in named:
        source = replace(source, labels=replace(source.labels, time_unit="time unit"))
    elif times is not None:
        roles["times"] = (len(source.axes),)
        source = per_row.with_times(source, times)

    summed = roles["variables"]
    binned = roles.get("given", summed)
    checks.whole(max(len(summed), len(binned)), "The number of variables", 1, most_variables)
    (weights_at,), (times_at,) = (roles.get(name, [None]) for name in ("weights", "times"))
    columns = Columns(summed, binned, weights_at, times_at)
    if times_at is not None:
        columns = columns._replace(max_step=per_row.longest_step(source, times_at, max_step))
    elif max_step is not None:
        raise InputError("max_step applies to uneven steps. Give the time of each row with times.")
    return Selection(source, columns)
