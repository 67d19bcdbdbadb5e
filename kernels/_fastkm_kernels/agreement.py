"""A short job on which two backends must agree before one of them is trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.protocol import Array, Binning, Outputs, Plan, Start, Sums, Transitions
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.steering import Coupling, by_run

STEPS = 2**22
ROWS = 2**19
_FIRST_ROW = 2**32 - 99
"""So that the walks pass the row at which a 32-bit number would wrap."""


def _sticky_chain(states: int) -> Transitions:
    """Nearly every step is into state 0, so all threads contend for a few counts."""
    row = np.full(states, 0.2 / (states - 1))
    row[0] = 0.8
    indptr = np.arange(states + 1, dtype=np.int32) * states
    arrays = indptr, np.tile(np.arange(states, dtype=np.int32), states), np.tile(row, states)
    return Transitions(*arrays, period=1)


def _results(backend: Backend, place: Callable[[Array], Any]) -> dict[str, Array]:
    results: dict[str, Array] = {}
    for states in (3, 128):  # counts that fit in shared memory, and counts that do not
        chain = _sticky_chain(states)
        start = Start(keys_for(0, range(1)), _FIRST_ROW, np.zeros((1, 1), np.int64))
        path = np.zeros((1, 1, 1 + STEPS), np.int32)
        counts = np.zeros(states**2, np.int64)
        backend.walk(chain, start, STEPS, Outputs(path, counts))
        backend.walk(chain, start, STEPS, Outputs(counts=counts))
        results |= {f"states of {states}": path, f"counts of {states}": counts}
    values = np.random.default_rng(0).normal(size=(ROWS, 2)).round(2)
    values[::1000] = np.nan
    rows, plan = Rows(values, (0, 1)), Plan((1, 3), 2, (0.0, 4.0))
    results["extremes"] = np.array(backend.extremes(Rows(place(values), (0, 1))))
    for bins in (2, 100):
        sums = Sums.zeros(plan, bins**2)
        edges = [np.linspace(-half, half, bins + 1) for half in (3, 2)]
        backend.add_rows(rows, ROWS, [Binning(edges, plan, sums)])
        results |= {f"counts in {bins} bins": sums.counts, f"sums in {bins} bins": sums.totals}
    return results


def disagreement(first: Backend, second: Backend, upload: Callable[[Array], Any]) -> str | None:
    """What differs between the two, if anything does. `upload` moves an array to the first."""
    one, other = _results(first, upload), _results(second, np.asarray)
    for name, array in one.items():
        rounding = 1e-9 * np.abs(array).max() if name.startswith("sums") else 0
        if not np.abs(array - other[name]).max() <= rounding:
            return name
    return None


def steer_alike(first: Backend, second: Backend, park: Coupling) -> bool:
    """A steered model has kernels of its own, so each is checked by itself."""
    carries = [np.zeros((2 + len(walk.rule.rates), 1), np.int32) for walk in park.walks]
    start = Start(keys_for(0, range(1)), _FIRST_ROW, by_run(carries), phases=(2**63, 2**62))
    steps = STEPS // 16
    found = []
    for backend in first, second:
        path = np.zeros((len(carries), 1, 1 + steps), np.int32)
        counts = np.zeros(sum(walk.rule.records.size for walk in park.walks), np.int64)
        backend.walk(park, start, steps, Outputs(path=path))
        ends = backend.walk(park, start, steps, Outputs(counts=counts))
        found.append([path, counts, ends])
    return all(map(np.array_equal, *found))
