"""Models, and their runs' clocks and run states, as `plain.cuh` and `steered.cuh` read them."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.cuda.device import Device
from _fastkm_kernels.draws import counters
from _fastkm_kernels.protocol import Array, Start, Transitions
from _fastkm_kernels.steering import (
    FIRST_SUM,
    GUST_SUM,
    STATE,
    TARGET_MASK,
    Coupling,
    Rule,
    TrackStart,
    by_run,
    follower_keys,
    yearly_counters,
)
from _fastkm_kernels.tables import tables_for

# The two numbers of a clock.
VALUE = 0
INCREMENT = 1

# The clocks, in the order of `clock_at`. A plain chain has only the first. The last two never move:
# they are the counter of the first yearly draw, and the number of a follower's rule, or 0.
_STEERED_CLOCKS = 8
_DRAWS = 0
_PHASES = slice(1, 5)
_FOLLOWER_DRAWS = 5
_YEARLY_DRAWS = 6
_RULE = 7

_RULE_HEAD = 8
"""The numbers of a `Rule` of steered.cuh that come before its arrays."""
_INPUTS_HEAD = 4
"""The `inputs` of a `Rule` that precede the memories': a constant, the score and two levels."""


class DeviceTables(NamedTuple):
    """The `Tables` of model.cuh, and the state that each transition leads to."""

    records: Any
    guide: Any
    by_state: Any
    constants: Any
    targets: Any


class DeviceModel(NamedTuple):
    """A model on a device."""

    model: Transitions | Coupling
    file: str
    defines: dict[str, int]
    tables: DeviceTables


def _plain_tables(chain: Transitions) -> DeviceTables:
    tables = tables_for(chain)
    # The second word of a record: the place of the target's guide, above the target.
    places = tables.guide_places[chain.targets].astype(np.uint64)
    following = (places << 32) | chain.targets.astype(np.uint64)
    return DeviceTables(
        records=np.column_stack([tables.limits, following]),
        guide=tables.guide.astype(np.uint32),
        by_state=tables.guide_places.view(np.int32),
        constants=np.zeros(1, np.int32),
        targets=chain.targets,
    )


def _memories(coupling: Coupling) -> int:
    """Count the memories of every track on the device. One with fewer repeats some, unweighted."""
    return max(len(walk.rule.rates) for walk in coupling.walks)


def _firsts(parts: Sequence[Array], begin: int = 0) -> list[int]:
    """Return the offset of each part, once they lie end to end."""
    return list(accumulate((part.size for part in parts[:-1]), initial=begin))


def _padded(values: Sequence[int] | Array, size: int) -> Array:
    out = np.zeros(size, np.int32)
    out[: len(values)] = values
    return out


def _steering_constants(coupling: Coupling) -> Array:
    steering = coupling.steering
    parts = steering.shifts, steering.years.ravel(), steering.covariate
    return np.concatenate(parts, dtype=np.int32)


def _rule_structs(coupling: Coupling) -> list[list[int]]:
    """List the numbers of each track's `Rule` in steered.cuh."""
    rules = [walk.rule for walk in coupling.walks]
    memories = _memories(coupling)
    struct_size = _RULE_HEAD + _INPUTS_HEAD + 3 * memories
    before_normals = _steering_constants(coupling).size + len(rules) * struct_size
    first_guides = _firsts([rule.guide for rule in rules])
    first_states = _firsts([rule.levels for rule in rules])
    first_normals = _firsts([rule.normal for rule in rules], before_normals)
    inputs: list[Any] = [*coupling.weights, ()]  # the driver has none
    return [
        [
            first_guides[track],
            first_states[track],
            first_normals[track],
            rule.guide_bits,
            rule.own_weight,
            rule.gust_rate,
            rule.gust_weight,
            rule.spread,
            *np.resize(rule.rates, memories),
            *_padded(rule.weights, memories),
            *_padded(inputs[track], _INPUTS_HEAD + memories),
        ]
        for track, rule in enumerate(rules)
    ]


def _records(rule: Rule, scores: Array) -> Array:
    """Build each transition's `Record` in steered.cuh."""
    levels = rule.levels[rule.records & TARGET_MASK]
    resized_scores = np.resize(scores, rule.records.size)  # only the driver's are used
    return np.column_stack([rule.records, rule.gusts, levels, resized_scores]).astype(np.int32)


def _steered_tables(coupling: Coupling) -> DeviceTables:
    """Join the tables of all tracks, end to end."""
    rules = [walk.rule for walk in coupling.walks]
    records = np.concatenate([_records(rule, coupling.scores) for rule in rules])
    first_transitions = _firsts([rule.records for rule in rules])
    guides = [
        rule.guide.astype(np.uint32) + first
        for rule, first in zip(rules, first_transitions, strict=True)
    ]
    *of_followers, of_driver = _rule_structs(coupling)
    structs = np.array([of_driver, *of_followers], np.int32).ravel()
    normals = [rule.normal for rule in rules]
    return DeviceTables(
        records=records.view(np.uint64),
        guide=np.concatenate(guides),
        by_state=np.concatenate([rule.levels for rule in rules], dtype=np.int32),
        constants=np.concatenate(
            [_steering_constants(coupling), structs, *normals], dtype=np.int32
        ),
        targets=records[:, 0] & TARGET_MASK,
    )


def program_for(device: Device, model: Transitions | Coupling) -> DeviceModel:
    """Return a model as a device runs it. Its tables are uploaded once to each device."""
    key = device.cupy, device.number
    if key not in model.derived:
        tables = _plain_tables(model) if isinstance(model, Transitions) else _steered_tables(model)
        model.derived[key] = DeviceTables._make(map(device.cupy.asarray, tables))
    if isinstance(model, Transitions):
        return DeviceModel(model, "plain.cuh", {}, model.derived[key])
    defines = {
        "MEMORIES": _memories(model),
        "COUPLED": int(model.tracks > 1),
        "YEARLY_DRAWS": len(model.steering.years),
        "COVARIATE_CELLS": model.steering.covariate.size,
    }
    return DeviceModel(model, "steered.cuh", defines, model.derived[key])


def _clock_of_draws(keys: Array, row: int) -> Array:
    """Return the clock of each run's draws, as (value, increment) x runs."""
    return np.array([counters(keys, row), keys[:, 1]])


def _steered_clocks(coupling: Coupling, start: TrackStart) -> Array:
    """Give every track the driver's clocks, as a follower's thread moves a copy of the driver."""
    clocks = np.zeros((_STEERED_CLOCKS, 2, coupling.tracks, len(start.keys)), np.uint64)
    clocks[_DRAWS] = _clock_of_draws(start.keys, start.row)[:, None]
    clocks[_PHASES, VALUE] = np.array(start.phases, np.uint64)[:, None, None]
    clocks[_PHASES][-1, VALUE] += coupling.covariate_offsets(start.keys)
    clocks[_PHASES, INCREMENT] = coupling.steering.steps[:, None, None]
    clocks[_YEARLY_DRAWS, VALUE] = yearly_counters(start.keys)
    for follower in range(len(coupling.weights)):
        keys = follower_keys(start.keys, follower)
        clocks[_FOLLOWER_DRAWS, :, follower] = _clock_of_draws(keys, start.row)
        clocks[_RULE, VALUE, follower] = 1 + follower
    return clocks


def _with_memories(run_states: Array, memories: int) -> Array:
    """A track's run states, with its sums repeated until there are this many."""
    sums = np.resize(range(FIRST_SUM, len(run_states)), memories)
    return run_states[[STATE, GUST_SUM, *sums]]


def _packed(coupling: Coupling, run_states: Sequence[Array]) -> Array:
    """Pack the run states. With followers, a track has the driver's, then its own or zeros."""
    memories = _memories(coupling)
    *followers, driver = (_with_memories(track, memories) for track in run_states)
    if followers:
        by_track = [np.vstack([driver, track]) for track in [*followers, np.zeros_like(driver)]]
    else:
        by_track = [driver]
    return np.stack(by_track, axis=1).astype(np.int32)


def _unpacked(coupling: Coupling, ends: Array) -> list[Array]:
    run_states = []
    for track, walk in enumerate(coupling.walks):
        is_follower = track < len(coupling.weights)
        first = len(ends) // 2 if is_follower else 0
        run_states.append(ends[first : first + FIRST_SUM + len(walk.rule.rates), track])
    return run_states


def lanes_at(model: Transitions | Coupling, start: Start) -> tuple[Array, Array]:
    """The clocks and the run states of some runs, as the device's kernels take them.

    They are clocks x (value, increment) x tracks x runs, and numbers x tracks x runs.
    """
    if isinstance(model, Transitions):
        clocks = _clock_of_draws(start.keys, start.row)[None, :, None]
        return clocks, start.run_states.T[:, None]
    by_track = model.by_track(start)
    return _steered_clocks(model, by_track), _packed(model, by_track.run_states)


def run_states_of(model: Transitions | Coupling, ends: Array) -> Array:
    """Convert the device's run states to a row for each run."""
    if isinstance(model, Transitions):
        return ends[:, 0].T.astype(np.int64)
    return by_run(_unpacked(model, ends))
