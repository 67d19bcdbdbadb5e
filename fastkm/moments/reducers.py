"""Reducers that sum the products of increments: by bin, or by state for any binning later."""

import math
from collections.abc import Sequence

import numpy as np

from _fastkm_kernels.protocol import Array, Backend, Binning, Plan, Sums
from _fastkm_kernels.rows import Rows
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import cell_numbers, shape_of
from fastkm.engine import backends
from fastkm.engine.protocols import Block, Cursor, Needs, Reducer, Source, Totals
from fastkm.engine.runs import Simulated
from fastkm.moments import state_sums
from fastkm.moments.unions import Grid, coarsened, groups


def _named(sums: Sequence[Sums]) -> Totals:
    return {f"{name}{n}": x for n, each in enumerate(sums) for name, x in each._asdict().items()}


def _sums(totals: Totals, number: int) -> Sums:
    return Sums(totals[f"counts{number}"], totals[f"totals{number}"])


def _check_counts(totals: Totals, rows: int) -> None:
    for name in (name for name in totals if name.startswith("counts") and name != "counts"):
        if (totals[name].sum(axis=1, dtype=float) > rows).any():
            raise InputError("it counts more pairs than there are before its position")


class ByBin(Reducer):
    """For any source. The host sums a run, whose values it has to look up anyway."""

    def __init__(self, grids: Sequence[Grid], plans: Sequence[Plan], rows: int = 0) -> None:
        lags, self.wanted = plans[0].lags, grids
        sums = (len(plans[0].terms) + 1) * len(lags)
        self.grids, self.served = zip(*groups(grids, rows, sums), strict=True)
        self.needs = Needs(lags[-1], sums=sums * len(self.grids))
        self.plans = [plans[own[0]] for own in self.served]

    def _zeros(self) -> list[Sums]:
        pairs = zip(self.plans, self.grids, strict=True)
        return [Sums.zeros(plan, math.prod(shape_of(axes))) for plan, axes in pairs]

    def empty(self) -> Totals:
        return _named(self._zeros())

    def of(self, block: Block, backend: Backend) -> Totals:
        sums = self._zeros()
        edges = ([axis.edges for axis in axes] for axes in self.grids)
        summing = backend if block.states is None else backends.cpu(backend.threads)
        summing.add_rows(block.rows, block.size, list(map(Binning, edges, self.plans, sums)))
        return _named(sums)

    def restore(
        self, progress: storage.Header, arrays: dict[str, Array], source: Source
    ) -> tuple[Totals, Cursor]:
        totals, cursor = super().restore(progress, arrays, source)
        _check_counts(totals, cursor.at)
        return totals, cursor

    def result(self, totals: Totals) -> list[Sums]:
        found: dict[int, Sums] = {}
        for number, (fine, own) in enumerate(zip(self.grids, self.served, strict=True)):
            each = coarsened(_sums(totals, number), fine, [self.wanted[n] for n in own])
            found.update(zip(own, each, strict=True))
        return [found[n] for n in range(len(self.wanted))]


class ByState(Reducer):
    """For variables on one track of a run. Lag 1 needs only the use of each transition.

    A steered run is counted only if no other lag needs its path.
    """

    def __init__(self, source: Simulated, grids: Sequence[Grid], plans: Sequence[Plan]) -> None:
        self.grids, self.wanted, self.track = grids, plans, source.tables[0][0]
        exits, self.plain = source.walker.exits, source.walker.transitions is not None
        self.chain = exits[self.track] if self.plain or plans[0].lags == (1,) else None
        self.own = slice(*np.cumsum([0, *(x.targets.size for x in exits)])[self.track :][:2])
        self.steps, self.values = source.steps, checks.frozen(source.tables[0][1].copy())
        self.plans = tuple(dict.fromkeys(plans))  # binnings differ only in which variables wrap
        lags = tuple(lag for lag in plans[0].lags if lag > 1 or not self.chain)
        self.on_path = [plan._replace(lags=lags) for plan in self.plans if lags]
        self.needs = Needs(plans[0].lags[-1], rows=bool(lags), counts=bool(self.chain))

    def _zeros(self) -> list[Sums]:
        return [Sums.zeros(plan, len(self.values)) for plan in self.on_path]

    def empty(self) -> Totals:
        counts = {"counts": np.zeros(self.chain.targets.size, np.int64)} if self.chain else {}
        return counts | _named(self._zeros())

    def of(self, block: Block, backend: Backend) -> Totals:
        """The host sums every backend's path, so longer lags repeat bit for bit."""
        from _fastkm_kernels.cpu.backend import add_path

        assert block.states is not None
        counts = {} if block.counts is None else {"counts": block.counts[self.own]}
        sums, path = self._zeros(), Rows(block.states[self.track], (0,), block.rows.cuts)
        for plan, each in zip(self.on_path, sums, strict=True):
            add_path(path, block.size, self.values, plan, each, backend.threads)
        return counts | _named(sums)

    def save(self, totals: Totals, cursor: Cursor) -> tuple[storage.Header, dict[str, Array]]:
        """A plain chain's position is saved in moves, of which a member has one less than rows."""
        if not self.plain:
            return super().save(totals, cursor)
        return {"at": cursor.at - cursor.at // self.steps, "state": (*cursor.carry, 0)[0]}, totals

    def restore(
        self, progress: storage.Header, arrays: dict[str, Array], source: Source
    ) -> tuple[Totals, Cursor]:
        if self.plain:
            moves = checks.whole(progress["at"], "its position", 0, source.pairs(1))
            state = checks.whole(progress["state"], "its state", 0, len(self.values) - 1)
            progress = {"at": moves + moves // max(self.steps - 1, 1), "carry": [state]}
        totals, cursor = super().restore(progress, arrays, source)
        if self.chain and sum(totals["counts"].tolist()) != cursor.at - cursor.at // self.steps:
            raise InputError("its counts do not add up to its position")
        _check_counts(totals, cursor.at)
        return totals, cursor

    def result(self, totals: Totals) -> list[Sums]:
        by_plan = {}
        for number, plan in enumerate(self.plans):
            parts = [_sums(totals, number)] if self.on_path else []
            if self.chain and plan.lags[0] == 1:
                first = state_sums.from_transitions(self.chain, totals["counts"], self.values, plan)
                parts.insert(0, first)
            by_plan[plan] = Sums(*map(np.concatenate, zip(*parts, strict=True)))
        return self.binned(by_plan)

    def binned(self, by_plan: dict[Plan, Sums]) -> list[Sums]:
        return [
            state_sums.by_bin(by_plan[plan], cell_numbers(axes, self.values), shape_of(axes))
            for axes, plan in zip(self.grids, self.wanted, strict=True)
        ]
