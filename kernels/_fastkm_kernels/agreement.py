"""A short job on which two backends must agree before one of them is trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceStates, StateColumn
from _fastkm_kernels.cuda.statistics import DeviceSignal
from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.dynamics import Dynamics
from _fastkm_kernels.protocol import (
    Array,
    Binning,
    Columns,
    Outputs,
    PathError,
    Phases,
    Plan,
    Start,
    Sums,
    Transitions,
)
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.steering import FIRST_SUM, Coupling, by_run

STEPS = 2**22
ROWS = 2**19
_FIRST_ROW = 2**32 - 99
"""The first row of the walks, so that they pass the row at which a 32-bit number would wrap."""
_SUM_TOLERANCE = 1e-9
"""The tolerance, relative to the largest sum. Backends add in different orders."""
_PLAN = Plan(lags=(1, 3), order=2, periods=(0.0, 4.0), given_periods=(0.0, 4.0))
_SIZES = 3, 128, 242
"""The numbers of states whose counts fit shared memory, fit it only on request, and do not fit."""
_MEMBERS = 4
_CIRCULAR_PASSAGE = 0.25, 80.25
"""The ends of a passage on a circle. No state lies on them."""
_WINDOW = 777
_DEMAND = 0.3
"""The mean state of the smallest chain, so that its shortfall wanders."""
_PATHS = 300
_PATH_ROWS = 20
_RAMP_BINS = 5, 2**16
"""The numbers of bins of a histogram that fits shared memory, and of one that does not."""


def _sticky_chain(states: int) -> Transitions:
    """Build a chain that nearly always steps into state 0, so threads contend for few counts."""
    probabilities = np.full(states, 0.2 / (states - 1))
    probabilities[0] = 0.8
    return Transitions(
        indptr=np.arange(states + 1, dtype=np.int32) * states,
        targets=np.tile(np.arange(states, dtype=np.int32), states),
        probabilities=np.tile(probabilities, states),
        period=1,
    )


def _walked(backend: Backend) -> dict[str, Array]:
    results: dict[str, Array] = {}
    for states in _SIZES:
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
    """Sum values that have gaps and often lie on an edge. The second variable is circular."""
    values = np.random.default_rng(0).normal(size=(ROWS, 2)).round(2)
    values[::1000] = np.nan
    rows = Rows(values, (0, 1))
    results = {"extremes": np.array(backend.extremes(Rows(place(values), (0, 1))))}
    for bins in (2, 100):  # a table that fits shared memory, and one that does not
        sums = Sums.zeros(_PLAN, bins**2)
        edges = [np.linspace(-half, half, bins + 1) for half in (3, 2)]
        backend.add_rows(rows, ROWS, [Binning(edges, _PLAN, sums)])
        results[f"counts in {bins} bins"] = sums.counts
        results[f"sums in {bins} bins"] = sums.totals
    times = np.arange(ROWS) + np.abs(values[:, 0]) % 1
    driven = Plan((2,), 2, (0.0,), (0.0,), Columns((0,), (1,), weights=2, times=3, max_step=1.2))
    table = Rows(np.column_stack([values, values[:, 1] ** 2, times]), (0, 1, 2, 3))
    sums = Sums.zeros(driven, edges[0].size - 1)
    backend.add_rows(table, ROWS, [Binning(edges[:1], driven, sums)])
    results |= {"counts with weights": sums.counts, "sums with weights": sums.totals}
    return results


def _length_counts(lengths: Array) -> Array:
    """Return the distinct lengths in rising order, above their counts."""
    return np.array(np.unique(lengths, return_counts=True))


def _shortfall(x: Array) -> list[float]:
    running = np.append(0, np.cumsum(_DEMAND - x))
    worst = (running - np.minimum.accumulate(running)).max()
    return [running[-1], running.max(), running[-1] - running.min(), worst]


def _expected_statistics(x: Array) -> dict[str, Array]:
    """Compute with NumPy alone what `_device_statistics` returns."""
    windows = np.split(x, range(_WINDOW, x.size, _WINDOW))
    outside = np.flatnonzero(x >= 1)
    spells = np.diff(outside) - 1
    marked = np.flatnonzero((x <= 0) | (x >= 2))
    turns = marked[np.diff(x[marked] >= 2, prepend=False)]  # a stop, a start, a stop, ...
    results = {
        "sums of windows": np.array([window.sum() for window in windows]),
        "sums of shortfalls": np.array([_shortfall(window) for window in windows]),
        "spells": _length_counts(spells[spells > 0]),
        "passages": _length_counts(turns[2::2] - turns[1:-1:2]),
    }
    for bins in _RAMP_BINS:
        results[f"ramps in {bins} bins"] = np.histogram(x[2:] - x[:-2], _ramp_edges(bins))[0]
    return results


def _ramp_edges(bins: int) -> Array:
    return np.linspace(-2, 2, bins + 1)


def _device_statistics(signal: DeviceSignal, size: int) -> dict[str, Array]:
    windows = np.append(np.arange(0, size, _WINDOW), size)
    results = {
        "sums of windows": signal.segment_sums(windows)[:, -1],
        "sums of shortfalls": signal.shortfalls(windows, _DEMAND)[:, 1:],
        "spells": signal.spells(-np.inf, 1).closed,
        "passages": signal.passages(0, 2, period=0).closed,
    }
    for bins in _RAMP_BINS:
        results[f"ramps in {bins} bins"] = signal.histogram(_ramp_edges(bins), 0, 2, 0)[:-2]
    return results


def _reduced(gpu: Backend, host: Backend) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the statistics of states that stay on the device, and the host's to compare with."""
    device_memory = gpu.device_memory
    assert device_memory is not None
    chain = _sticky_chain(3)
    start = Start(keys_for(0, range(1)), _FIRST_ROW, np.zeros((1, 1), np.int64))
    device_path = device_memory.empty((1, 1, ROWS), np.int32)
    path = np.zeros((1, 1, ROWS), np.int32)
    gpu.walk(chain, start, ROWS - 1, Outputs(device_path))
    host.walk(chain, start, ROWS - 1, Outputs(path))

    # The first variable is the state itself, and has a bin for each.
    values = np.array([[0.0, 0.3], [1.0, 3.9], [2.0, 1.0]])
    edges = [np.arange(4.0), np.array([0.0, 4.0])]
    rows = values[path.ravel()]
    columns = [StateColumn(0, column) for column in values.T]
    chunk = DeviceStates(device_memory, Rows(rows, (0, 1)), ROWS, device_path[0], columns)
    of_states = _PLAN._replace(given_periods=())
    by_state, by_bin, on_host = (Sums.zeros(x, len(values)) for x in (of_states, _PLAN, _PLAN))
    chunk.add_by_state((0, 1), of_states, by_state)
    chunk.add_by_bin([Binning(edges, _PLAN, by_bin)])
    host.add_rows(Rows(rows, (0, 1)), ROWS, [Binning(edges, _PLAN, on_host)])

    actual = _device_statistics(chunk.signal([0]), ROWS)
    expected = _expected_statistics(rows[:, 0])
    for name, sums in ("by state", by_state), ("of states by bin", by_bin):
        actual |= {f"counts {name}": sums.counts, f"sums {name}": sums.totals}
        expected |= {
            f"counts {name}": on_host.counts,
            f"sums {name}": on_host.totals[..., : sums.totals.shape[2]],
        }
    return actual, expected


def _circular_passages(x: Array, period: float) -> Array:
    """Return the passages' lengths on a circle. A step passes any value between its two ends."""
    half = period / 2
    steps = (np.diff(x) + half) % period - half
    ahead = [(value - x[:-1] + half) % period - half for value in _CIRCULAR_PASSAGE]
    at_start, at_target = (distance * (steps - distance) >= 0 for distance in ahead)
    marked = np.flatnonzero(at_start | at_target)
    turns = marked[np.diff(at_target[marked], prepend=False)]
    return turns[2::2] - turns[1:-1:2]


def _reduced_members(gpu: Backend, host: Backend) -> tuple[dict[str, Array], dict[str, Array]]:
    """Do as `_reduced` for a park's risk: members, summed columns, long spells and a circle."""
    device_memory = gpu.device_memory
    assert device_memory is not None
    states = _SIZES[-1]  # so many that the last one comes once in a thousand steps
    rows = ROWS // _MEMBERS
    start = Start(keys_for(0, range(_MEMBERS)), _FIRST_ROW, np.zeros((_MEMBERS, 1), np.int64))
    device_path = device_memory.empty((1, _MEMBERS, rows), np.int32)
    path = np.zeros((1, _MEMBERS, rows), np.int32)
    gpu.walk(_sticky_chain(states), start, rows - 1, Outputs(device_path))
    host.walk(_sticky_chain(states), start, rows - 1, Outputs(path))

    shares = [StateColumn(0, share * np.arange(states)) for share in (0.25, 0.75)]
    cuts = rows * np.arange(1, _MEMBERS)
    layout = Rows(path.reshape(ROWS, 1), (0,), cuts)
    signal = DeviceStates(device_memory, layout, ROWS, device_path.reshape(1, ROWS), shares).signal(
        [0, 1]
    )
    edges = np.linspace(-states / 2, states / 2, _RAMP_BINS[0] + 1)
    period = states + 1.0  # odd, so that no step is half a turn
    actual = {
        "long spells": signal.spells(-np.inf, states - 1).closed,
        "circular passages": signal.passages(*_CIRCULAR_PASSAGE, period).closed,
        "circular ramps": signal.histogram(edges, 0, _WINDOW, period)[:-2],
    }
    members = path[0].astype(float)
    spells = np.concatenate([np.diff(np.flatnonzero(x == states - 1)) - 1 for x in members])
    ramps = (members[:, _WINDOW:] - members[:, :-_WINDOW] + period / 2) % period - period / 2
    return actual, {
        "long spells": _length_counts(spells[spells > 0]),
        "circular passages": _length_counts(
            np.hstack([_circular_passages(x, period) for x in members])
        ),
        "circular ramps": np.histogram(ramps, edges)[0],
    }


def _differing(one: dict[str, Array], other: dict[str, Array]) -> str | None:
    for name, array in one.items():
        if array.shape != other[name].shape:
            return name
        rounding = _SUM_TOLERANCE * np.abs(array).max() if name.startswith("sums") else 0
        if not np.abs(array - other[name]).max() <= rounding:  # a NaN differs too
            return name
    return None


def disagreement(first: Backend, second: Backend, upload: Callable[[Array], Any]) -> str | None:
    """Name the first result on which two backends differ, if any.

    `upload` moves an array to the device of the first backend.
    """
    one = _walked(first) | _summed(first, upload)
    other = _walked(second) | _summed(second, np.asarray)
    reductions = (_differing(*check(first, second)) for check in (_reduced, _reduced_members))
    return _differing(one, other) or next(filter(None, reductions), None)


def _steered(backend: Backend, coupling: Coupling) -> list[Array]:
    rules = [walk.rule for walk in coupling.walks]
    run_states = [np.zeros((FIRST_SUM + len(rule.rates), 1), np.int32) for rule in rules]
    phases = Phases(year=2**63, day=2**62, era=2**61, covariate=2**60)
    start = Start(keys_for(0, range(1)), _FIRST_ROW, by_run(run_states), phases)
    steps = STEPS // 16
    path = np.zeros((coupling.tracks, 1, 1 + steps), np.int32)
    counts = np.zeros(sum(rule.records.size for rule in rules), np.int64)
    backend.walk(coupling, start, steps, Outputs(path=path))
    ends = backend.walk(coupling, start, steps, Outputs(counts=counts))
    return [path, counts, ends]


def steer_alike(first: Backend, second: Backend, coupling: Coupling) -> bool:
    """Tell whether two backends agree on a steered model, which has kernels of its own."""
    return all(map(np.array_equal, _steered(first, coupling), _steered(second, coupling)))


def _integrated(backend: Backend, model: Dynamics) -> Array:
    point = model.equation.start
    start = Start(keys_for(0, range(_PATHS)), 0, np.tile(point, (_PATHS, 1)).view(np.int64))
    path = np.zeros((1, _PATHS, 1 + _PATH_ROWS, point.size))
    try:
        backend.walk(model, start, _PATH_ROWS, Outputs(path))
    except PathError:  # which the user's own run will report
        return np.zeros_like(path)
    return path


def integrate_alike(first: Backend, second: Backend, model: Dynamics) -> bool:
    """Check an equation's own kernel, over too few steps for chaos to magnify their rounding."""
    short = model._replace(dt=model.dt / model.substeps, substeps=1)
    one, other = _integrated(first, short), _integrated(second, short)
    return bool((np.abs(one - other) <= _SUM_TOLERANCE * np.abs(other).max(axis=(1, 2))).all())
