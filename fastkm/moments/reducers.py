"""Reducers that sum the products of increments: by bin, or by state for any binning later."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import starmap

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceChunk
from _fastkm_kernels.protocol import Array, Binning, Plan, Sums
from _fastkm_kernels.rows import Rows
from fastkm.base import checks, old_formats, storage
from fastkm.base.digest import digest
from fastkm.base.errors import InputError
from fastkm.data.axis import cell_numbers, onto_axes, shape_of
from fastkm.engine.chunk import Chunk
from fastkm.engine.identity import Identity
from fastkm.engine.reducer import Reducer, Saved, Totals
from fastkm.engine.source import Cursor, Needs, States
from fastkm.moments import state_sums
from fastkm.moments.unions import Grid, Group, by_binning, by_shape, groups, most_cells, union


def has_arcs(grid: Grid, plan: Plan) -> bool:
    """Tell whether some bins cover only a part of a circular variable."""
    return plan.given_periods != tuple([axis.period for axis in grid])


def identity_of(grids: Sequence[Grid], plan: Plan) -> Identity:
    """Return the settings that decide the sums. A request's other options only act on the sums."""
    return {
        "kind of job": "coefficients",
        "binning": digest(np.append(axis.edges, axis.circular) for grid in grids for axis in grid),
        "choice of lags": plan.lags,
        "order": plan.order,
        "use of the variables": plan.columns and plan.columns[:-1],
        "max_step": str(plan.columns.max_step) if plan.columns else None,
        "period of increments": plan.periods if has_arcs(grids[0], plan) else None,
    }


def _starts_in(width: int, plan: Plan) -> slice:
    """Return the columns of the summed starts in a table, which may begin with the counts."""
    first = width - len(plan.products) + len(plan.terms)
    return slice(first, first + len(plan.given_periods))


def starts_apart(name: str, table: Array, plan: Plan) -> dict[str, Array]:
    """Split the summed starts off as a separate array for a checkpoint, or drop them if unknown."""
    at = _starts_in(table.shape[-1], plan)
    starts = {} if np.isnan(table[..., at]).any() else {f"{name}_starts": table[..., at]}
    return {name: np.delete(table, at, axis=-1)} | starts


def with_starts(saved: Saved, name: str, shape: tuple[int, ...], plan: Plan) -> Array:
    """Undo `starts_apart`. The starts are NaN if the checkpoint lacks them."""
    at = _starts_in(shape[-1], plan)
    count = at.stop - at.start
    rest = storage.stored(saved.arrays, name, "f", (*shape[:-1], shape[-1] - count))
    starts = np.full((*rest.shape[:-1], count), np.nan)
    if f"{name}_starts" in saved.arrays:
        starts = storage.stored(saved.arrays, f"{name}_starts", "f", starts.shape)
    return np.concatenate([rest[..., : at.start], starts, rest[..., at.start :]], axis=-1)


def _as_totals(tables: Sequence[Sums]) -> Totals:
    totals = {}
    for number, sums in enumerate(tables):
        totals[f"counts{number}"] = sums.counts
        totals[f"totals{number}"] = sums.totals
    return totals


def _sums_in(totals: Totals, number: int) -> Sums:
    return Sums(totals[f"counts{number}"], totals[f"totals{number}"])


def _check_pairs(totals: Totals, tables: int, cursor: Cursor) -> None:
    for number in range(tables):
        by_lag = _sums_in(totals, number).counts.sum(axis=1, dtype=float)  # a float cannot overflow
        if (by_lag > cursor.at).any():
            raise InputError("it counts more pairs than there are before its position")


class ByBin(Reducer):
    """Sums of increments in each bin, for any source. The result is the sums on each grid.

    Several grids may be summed as one, on the union of their edges, if the source has enough `rows`
    for that to pay.
    """

    def __init__(self, grids: Sequence[Grid], plans: Sequence[Plan], rows: int = 0) -> None:
        lags = plans[0].lags
        sums_in_a_cell = plans[0].width * len(lags)
        self.grids = grids
        # The summed starts are left out of this size, which decides how the grids are grouped:
        # counting them would change the groups that existing checkpoints hold.
        size = sums_in_a_cell - len(grids[0]) * len(lags)
        if len(grids) > 1 and any(map(has_arcs, grids, plans)):
            rows = 0  # no union, because two arcs may lie whole turns apart
        self._grouping = grids, rows, size
        self.groups = groups(*self._grouping)
        self.summed = [group.grid for group in self.groups]
        columns = plans[0].columns
        self._grid_plans = plans
        self.plans = [plans[group.served[0]] for group in self.groups]
        cells = sum(math.prod(shape_of(grid)) for grid in self.summed)
        self.needs = Needs(
            overlap=lags[-1],
            sums=size * len(self.summed),
            sums_only=not columns or (columns.weights, columns.times) == (None, None),
            table_size=size * cells,
            on_device=True,
        )

    def _zeros(self) -> list[Sums]:
        pairs = zip(self.plans, self.summed, strict=True)
        return [Sums.zeros(plan, math.prod(shape_of(grid))) for plan, grid in pairs]

    def empty(self) -> Totals:
        return _as_totals(self._zeros())

    def _binnings(self) -> list[Binning]:
        """Return a `Binning` with empty sums for each grid that is summed."""
        return [
            Binning([axis.edges for axis in grid], plan, sums)
            for grid, plan, sums in zip(self.summed, self.plans, self._zeros(), strict=True)
        ]

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        binnings = self._binnings()
        chunk.add_by_bin(binnings, backend)
        return _as_totals([binning.sums for binning in binnings])

    def result(self, totals: Totals) -> list[Sums]:
        tables = [_sums_in(totals, number) for number in range(len(self.groups))]
        return by_binning(self.groups, tables, self.grids)

    def identity(self) -> Identity:
        return identity_of(self.grids, self.plans[0])

    def save(self, totals: Totals) -> Saved:
        arrays = dict(totals)
        for number, plan in enumerate(self.plans):
            arrays |= starts_apart(f"totals{number}", totals[f"totals{number}"], plan)
        return Saved(arrays, {})

    def _restored(self, saved: Saved, number: int, group: Group) -> Sums:
        plan = self._grid_plans[group.served[0]]
        shape = len(plan.lags), math.prod(shape_of(group.grid))
        counts = storage.stored(saved.arrays, f"counts{number}", "i", shape)
        if (counts < 0).any():
            raise InputError("it has negative counts")
        shape_of_sums = (*shape, len(plan.products))
        return Sums(counts, with_starts(saved, f"totals{number}", shape_of_sums, plan))

    def _earlier_groups(self) -> Iterator[Group]:
        """Return the groups of an old checkpoint, which has fewer tables than today's."""
        _, rows, width = self._grouping
        joined = partial(union, most=most_cells(rows, width))
        return starmap(Group, old_formats.sweep_groups(self.grids, by_shape(self.grids), joined))

    def restore(self, saved: Saved, cursor: Cursor) -> Totals | None:
        is_regrouped = f"counts{len(self.groups) - 1}" not in saved.arrays
        summed = list(self._earlier_groups()) if is_regrouped else self.groups
        tables = [self._restored(saved, number, group) for number, group in enumerate(summed)]
        if is_regrouped:
            of_grids = by_binning(summed, tables, self.grids)
            tables = [of_grids[group.served[0]] for group in self.groups]
        _check_pairs(_as_totals(tables), len(tables), cursor)
        return _as_totals(tables)


def _of_states(plan: Plan) -> Plan:
    return plan._replace(given_periods=(), columns=None)


class ByState(Reducer):
    """Sums of increments from each state of a chain. The result is the sums on each grid.

    Lag 1 needs only the count of each transition, and so no path. If a longer lag needs the path,
    lag 1 still comes from the counts where counting is free, and otherwise from the path too.
    """

    def __init__(
        self, states: States, member_rows: int, grids: Sequence[Grid], plans: Sequence[Plan]
    ) -> None:
        columns = plans[0].columns
        self.positions = states.values[:, columns.given] if columns else states.values
        self.variables = columns.variables if columns else range(states.values.shape[1])
        values = states.values[:, self.variables]
        self.states = states._replace(values=checks.frozen(values.copy()))
        self.member_rows = member_rows
        self.grids = grids
        self.plans = plans
        # The distinct plans differ only in which variables wrap.
        self.distinct = tuple(dict.fromkeys(map(_of_states, plans)))

        lags = plans[0].lags
        self.counted = states.counted_beside_rows or lags == (1,)
        path_lags = tuple(lag for lag in lags if lag > 1) if self.counted else lags
        self.on_path = [plan._replace(lags=path_lags) for plan in self.distinct if path_lags]
        has_path = bool(path_lags)
        self.question = None if has_path else ("counts of transitions", states.track)
        self.needs = Needs(overlap=lags[-1], rows=has_path, counts=self.counted, on_device=has_path)

    def _zeros(self) -> list[Sums]:
        return [Sums.zeros(plan, len(self.states.values)) for plan in self.on_path]

    def empty(self) -> Totals:
        totals = _as_totals(self._zeros())
        if self.counted:
            totals["counts"] = np.zeros(self.states.transitions.targets.size, np.int64)
        return totals

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        assert chunk.states is not None
        path = Rows(chunk.states[self.states.track], (0,), chunk.rows.cuts)
        tables = self._zeros()
        for plan, sums in zip(self.on_path, tables, strict=True):
            host.add_path(path, chunk.size, self.states.values, plan, sums, backend.threads)
        return self._with_counts(tables, chunk)

    def of_device(self, chunk: Chunk, on_device: DeviceChunk) -> Totals:
        tables = self._zeros()
        for plan, sums in zip(self.on_path, tables, strict=True):
            on_device.add_by_state(self.variables, plan, sums)
        return self._with_counts(tables, chunk)

    def _with_counts(self, tables: Sequence[Sums], chunk: Chunk) -> Totals:
        totals = _as_totals(tables)
        if chunk.counts is not None:
            totals["counts"] = chunk.counts[self.states.counted_at]
        return totals

    def _by_state(self, totals: Totals, number: int) -> Sums:
        plan = self.distinct[number]
        by_lags = []
        if self.counted and plan.lags[0] == 1:
            transitions, values = self.states.transitions, self.states.values
            by_lags.append(state_sums.from_transitions(transitions, totals["counts"], values, plan))
        if self.on_path:
            by_lags.append(_sums_in(totals, number))
        counts = np.concatenate([sums.counts for sums in by_lags])
        return Sums(counts, np.concatenate([sums.totals for sums in by_lags]))

    def result(self, totals: Totals) -> list[Sums]:
        by_plan = {plan: self._by_state(totals, n) for n, plan in enumerate(self.distinct)}
        return self.binned(by_plan)

    def binned(self, by_plan: dict[Plan, Sums]) -> list[Sums]:
        """Add up the sums of the states into the bins of each grid."""
        results = []
        for grid, plan in zip(self.grids, self.plans, strict=True):
            counts, totals = by_plan[_of_states(plan)]
            positions = onto_axes(grid, plan.given_periods, self.positions)
            sums = Sums(counts, np.concatenate([totals, counts[:, :, None] * positions], axis=2))
            results.append(state_sums.by_bin(sums, cell_numbers(grid, positions), shape_of(grid)))
        return results

    def identity(self) -> Identity:
        return identity_of(self.grids, self.plans[0])

    def restore(self, saved: Saved, cursor: Cursor) -> Totals | None:
        totals = super().restore(saved, cursor)
        assert totals is not None
        moves = cursor.at - cursor.at // self.member_rows  # a member's last row has none
        if self.counted and sum(totals["counts"].tolist()) != moves:
            raise InputError("its counts do not add up to its position")
        _check_pairs(totals, len(self.on_path), cursor)
        return totals
