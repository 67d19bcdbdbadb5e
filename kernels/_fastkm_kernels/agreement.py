"""A short job on which two backends must agree before one of them is trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.protocol import Array, Binning, Outputs, Phases, Plan, Start, Sums, Transitions
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.steering import FIRST_SUM, Coupling, by_run

STEPS = 2**22
ROWS = 2**19
_FIRST_ROW = 2**32 - 99
"""So that the walks pass the row at which a 32-bit number would wrap."""
_SUM_TOLERANCE = 1e-9
"""Of the largest sum. Backends add in different orders."""


def _sticky_chain(states: int) -> Transitions:
    """Nearly every step is into state 0, so all threads contend for a few counts."""
    chances = np.full(states, 0.2 / (states - 1))
    chances[0] = 0.8
    return Transitions(
        indptr=np.arange(states + 1, dtype=np.int32) * states,
        targets=np.tile(np.arange(states, dtype=np.int32), states),
        probabilities=np.tile(chances, states),
        period=1,
    )


def _walked(backend: Backend) -> dict[str, Array]:
    results: dict[str, Array] = {}
    for states in (3, 128):  # counts that fit in shared memory, and counts that do not
        chain = _sticky_chain(states)
        start = Start(keys_for(0, range(1)), _FIRST_ROW, np.zeros((1, 1), np.int64))
        path = np.zeros((1, 1, 1 + STEPS), np.int32)
        counts = np.zeros(states**2, np.int64)
        backend.walk(chain, start, STEPS, Outputs(path, counts))
        backend.walk(chain, start, STEPS, Outputs(counts=counts))
        results[f"states of {states}"] = path
        results[f"counts of {states}"] = counts
    return results


def _summed(backend: Backend, place: Callable[[Array], Any]) -> dict[str, Array]:
    """Of values with gaps, of which many lie on an edge. The second variable is circular."""
    values = np.random.default_rng(0).normal(size=(ROWS, 2)).round(2)
    values[::1000] = np.nan
    rows = Rows(values, (0, 1))
    plan = Plan(lags=(1, 3), order=2, periods=(0.0, 4.0))
    results = {"extremes": np.array(backend.extremes(Rows(place(values), (0, 1))))}
    for bins in (2, 100):  # likewise in shared memory, and not
        sums = Sums.zeros(plan, bins**2)
        edges = [np.linspace(-half, half, bins + 1) for half in (3, 2)]
        backend.add_rows(rows, ROWS, [Binning(edges, plan, sums)])
        results[f"counts in {bins} bins"] = sums.counts
        results[f"sums in {bins} bins"] = sums.totals
    return results


def disagreement(first: Backend, second: Backend, upload: Callable[[Array], Any]) -> str | None:
    """What differs between the two, if anything does. `upload` moves an array to the first."""
    one = _walked(first) | _summed(first, upload)
    other = _walked(second) | _summed(second, np.asarray)
    for name, array in one.items():
        rounding = _SUM_TOLERANCE * np.abs(array).max() if name.startswith("sums") else 0
        if not np.abs(array - other[name]).max() <= rounding:  # a NaN differs too
            return name
    return None


def _steered(backend: Backend, coupling: Coupling) -> list[Array]:
    rules = [walk.rule for walk in coupling.walks]
    carries = [np.zeros((FIRST_SUM + len(rule.rates), 1), np.int32) for rule in rules]
    phases = Phases(year=2**63, day=2**62, era=2**61, covariate=2**60)
    start = Start(keys_for(0, range(1)), _FIRST_ROW, by_run(carries), phases)
    steps = STEPS // 16
    path = np.zeros((coupling.tracks, 1, 1 + steps), np.int32)
    counts = np.zeros(sum(rule.records.size for rule in rules), np.int64)
    backend.walk(coupling, start, steps, Outputs(path=path))
    ends = backend.walk(coupling, start, steps, Outputs(counts=counts))
    return [path, counts, ends]


def steer_alike(first: Backend, second: Backend, coupling: Coupling) -> bool:
    """A steered model has kernels of its own, so each is checked by itself."""
    return all(map(np.array_equal, _steered(first, coupling), _steered(second, coupling)))
