"""Models as `plain.cuh` and `steered.cuh` read them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.cuda.device import Device
from _fastkm_kernels.draws import counters
from _fastkm_kernels.protocol import Array, Start, Transitions
from _fastkm_kernels.steering import Coupling, by_run, member_keys
from _fastkm_kernels.tables import tables_for


class Program(NamedTuple):
    """A model on a device."""

    model: Transitions | Coupling
    file: str
    defines: dict[str, int]
    tables: tuple[Any, ...]
    targets: Any


def _plain(chain: Transitions) -> tuple[str, dict[str, int], Sequence[Array]]:
    host = tables_for(chain)
    following = host.rows[chain.targets].astype(np.uint64) << 32 | chain.targets.astype(np.uint64)
    records, guide = np.column_stack([host.limits, following]), host.guide.astype(np.uint32)
    tables = records, guide, host.rows.view(np.int32), np.zeros(1, np.int32), chain.targets
    return "plain.cuh", {}, tables


def _memories(park: Coupling) -> int:
    return max(len(walk.rule.rates) for walk in park.walks)


def _steered(park: Coupling) -> tuple[str, dict[str, int], Sequence[Array]]:
    """A track with fewer memories than the others repeats its own, without a weight."""
    rules, most = [walk.rule for walk in park.walks], _memories(park)
    firsts = np.cumsum(
        [(0, 0, 0), *((r.records.size, r.guide.size, r.levels.size) for r in rules)], 0
    )
    rows, records = np.zeros((len(rules), 12 + 3 * most), np.int32), []
    for k, (rule, row) in enumerate(zip(rules, rows, strict=True)):
        normal = park.steering.shifts.size + rows.size + k * rule.normal.size
        sizes = rule.guide_bits, rule.own_weight, rule.gust_rate, rule.gust_weight, rule.spread
        row[: 8 + most] = *firsts[k, 1:], normal, *sizes, *np.resize(rule.rates, most)
        row[8 + most :][: len(rule.weights)] = rule.weights
        if k < len(park.weights):
            row[8 + 2 * most :][: park.weights[k].size] = park.weights[k]
        scores = np.resize(park.scores, rule.records.size)  # only the driver's are used
        records.append([rule.records, rule.gusts, rule.levels[rule.records & 0xFFFF], scores])
    joined = np.concatenate(records, axis=1)
    constants = [park.steering.shifts, np.roll(rows, 1, 0).ravel(), *(r.normal for r in rules)]
    tables = (
        np.ascontiguousarray(joined.T, np.int32).view(np.uint64),
        np.concatenate(
            [r.guide + first for r, first in zip(rules, firsts[:, 0], strict=False)]
        ).astype(np.uint32),
        np.concatenate([r.levels for r in rules], dtype=np.int32),
        np.concatenate(constants, dtype=np.int32),
        (joined[0] & 0xFFFF).astype(np.int32),
    )
    return "steered.cuh", {"MEMORIES": most, "COUPLED": int(len(rules) > 1)}, tables


def program_for(device: Device, model: Transitions | Coupling) -> Program:
    if (key := (device.cupy, device.number)) not in model.derived:
        file, defines, tables = _plain(model) if isinstance(model, Transitions) else _steered(model)
        model.derived[key] = file, defines, tuple(map(device.cupy.asarray, tables))
    file, defines, uploaded = model.derived[key]
    return Program(model, file, defines, uploaded[:-1], uploaded[-1])


def plain_clocks(keys: Array, at: int) -> Array:
    """Clocks x (value, increment) x tracks x runs."""
    return np.array([[[counters(keys, at)], [keys[:, 1]]]])


def steered_clocks(park: Coupling, keys: Array, at: int, phases: tuple[int, int]) -> Array:
    """The driver's draws, the year, the day, a member's draws, and its place among the rules."""
    clocks = np.zeros((5, 2, len(park.walks), len(keys)), np.uint64)
    clocks[:1], steps = plain_clocks(keys, at), (park.steering.step_a, park.steering.step_b)
    clocks[1:3] = np.array([phases, steps], np.uint64).T[:, :, None, None]
    for k in range(len(park.weights)):
        clocks[3, :, k], clocks[4, 0, k] = plain_clocks(member_keys(keys, k), at)[0, :, 0], k + 1
    return clocks


def packed(park: Coupling, carries: Sequence[Array]) -> Array:
    """Carry x tracks x runs. Each holds the driver's and then, in a park, a member's own."""
    full = [own[[0, 1, *np.resize(range(2, len(own)), _memories(park))]] for own in carries]
    pairs = [np.vstack([full[-1], own]) for own in [*full[:-1], 0 * full[-1]]] if full[1:] else full
    return np.stack(pairs, axis=1).astype(np.int32)


def unpacked(park: Coupling, ends: Array) -> list[Array]:
    firsts = [len(ends) // 2] * len(park.weights) + [0]
    pairs = enumerate(zip(firsts, park.walks, strict=True))
    return [ends[first:, k][: 2 + len(walk.rule.rates)] for k, (first, walk) in pairs]


def lanes_at(model: Transitions | Coupling, start: Start) -> tuple[Array, Array]:
    """The clocks and the carries of some runs, as the device's kernels take them."""
    if isinstance(model, Transitions):
        return plain_clocks(start.keys, start.row), start.carries.T[:, None]
    keys, at, phases, carries = model.by_track(start)
    return steered_clocks(model, keys, at, phases), packed(model, carries)


def carries_of(model: Transitions | Coupling, ends: Array) -> Array:
    """The device's carries, as one row for each run."""
    if isinstance(model, Transitions):
        return ends[:, 0].T.astype(np.int64)
    return by_run(unpacked(model, ends))
