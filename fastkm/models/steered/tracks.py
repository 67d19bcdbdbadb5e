"""One steered chain's integer tables, as they are saved and walked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from _fastkm_kernels import host, steering
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, axes_arrays, axes_from, cell_numbers
from fastkm.models.chain.states import lookup
from fastkm.models.chain.structure import entry_rows

MOST_MEMORIES = 6
LEVEL = 2**steering.LEVEL_BITS
DRAW = 2**steering.DRAW_BITS
"""One standard deviation in fixed point: for levels, and for draws and weights."""

_COALESCENCE_MEMORIES = 20
_COALESCENCE_STEPS = 1000
"""The assumed time to coalesce, until it is measured: so many longest memories, plus steps.

It is long because the integer sums of two walks must agree to the last bit.
"""


def fixed_point(numbers: Array, unit: int, most: float = np.inf) -> Array:
    return np.rint(np.clip(numbers * unit, -most, most)).astype(np.int64)


def held(states: Array) -> Array:
    """Fill each gap in a path with the state before it, or a leading gap with the next state."""
    known = states >= 0
    last_known = np.where(known, np.arange(states.size), np.argmax(known))
    return states[np.maximum.accumulate(last_known)]


@dataclass(frozen=True, eq=False)
class Track:
    """The integer tables of one steered chain or follower. Its transitions are in CSR order."""

    axes: tuple[Axis, ...]
    values: Array
    """The mean of each state's cell. States are in the order of their `levels`."""
    levels: Array
    indptr: Array
    """The position of each state's first transition. The next five fields are by transition."""
    targets: Array
    counts: Array
    thresholds: Array
    scores: Array
    """The mean normal draw that selects each transition."""
    gusts: Array
    """The absolute score of each transition, less the mean absolute score in its state."""
    normal: Array
    """Equally likely normal draws."""
    rates: Array
    """The decay rates of the gust memory, and then of each memory of the level."""
    weights: Array
    """The weights of the memories, ordered as `rates`; then the level's, and the draws' spread."""
    shifts: Array
    """The calendar's table; or for a follower, a constant and the weights of its inputs."""

    def __post_init__(self) -> None:
        for field in fields(self)[1:]:
            checks.frozen(getattr(self, field.name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Track, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def times(self) -> Array:
        """The length of each memory in steps, the gusts' first."""
        return 2.0**steering.RATE_BITS / self.rates

    @property
    def probabilities(self) -> Array:
        """The measured probability of each transition."""
        states = entry_rows(self.indptr)
        return self.counts / np.bincount(states, self.counts)[states]

    @cached_property
    def walk(self) -> Any:
        """The tables in the kernels' form, with a guide table for inverse-transform sampling."""
        records, guide, bits = steering.transition_tables(
            self.indptr, self.targets, self.thresholds
        )
        gust_rate, *rates = self.rates.tolist()
        gust_weight, *weights, own_weight, spread = self.weights.tolist()
        rule = steering.Rule(
            normal=self.normal.astype(np.int16),
            levels=self.levels.astype(np.int16),
            records=records,
            gusts=self.gusts.astype(np.int16),
            outcomes=steering.outcomes_of(records, self.gusts, self.levels),
            guide=guide,
            guide_bits=bits,
            rates=tuple(rates),
            weights=tuple(weights),
            own_weight=own_weight,
            gust_rate=gust_rate,
            gust_weight=gust_weight,
            spread=spread,
        )
        return host.Walk(rule, _COALESCENCE_MEMORIES * self.times.max() + _COALESCENCE_STEPS)

    def resting(self, states: Array) -> Array:
        """Return the run states, as columns, of walks that have always been in these states."""
        no_gusts = np.zeros(states.size)
        sums = self.levels[states] * np.rint(self.times[1:])[:, None]
        return np.vstack([states, no_gusts, sums]).astype(np.int32)

    def typical(self, uniforms: Array) -> Array:
        """Map uniform draws to states, with the frequencies that the data had."""
        through = np.cumsum(self.counts)
        transitions = np.searchsorted(through, uniforms * through[-1], side="right")
        return entry_rows(self.indptr)[transitions]

    def states_of(self, values: Array, nearest: bool = False) -> Array:
        """Return each row's state, or -1. With `nearest`, every complete row gets a state."""
        cells = cell_numbers(self.axes, self.values)
        order = np.argsort(cells)
        in_order = lookup(cells[order], cell_numbers(self.axes, values))
        states = np.append(order, -1)[in_order]
        strays = (states < 0) & np.isfinite(values).all(axis=1)
        if nearest and strays.any():
            from scipy.spatial import KDTree

            ranges = [axis.hi - axis.lo for axis in self.axes]
            _, states[strays] = KDTree(self.values / ranges).query(values[strays] / ranges)
        return states

    def transitions_of(self, states: Array) -> Array:
        """Return the index of the transition that each step of a path takes, or -1."""
        size = len(self.values)
        codes = entry_rows(self.indptr) * np.int64(size) + self.targets
        known = (states[:-1] >= 0) & (states[1:] >= 0)
        return lookup(codes, np.where(known, states[:-1] * size + states[1:], -1))

    def _through_memories(self, gusts: Array, levels: Array, sums: Array) -> Array:
        """Advance the memories' `sums` in place through some steps, and return their averages."""
        rates = tuple(self.rates.tolist())
        means = np.empty((len(rates), levels.size), np.int16)
        host.leaky_sums(gusts.astype(np.int16), rates[:1], sums[:1], means[:1])
        host.leaky_sums(levels.astype(np.int16), rates[1:], sums[1:], means[1:])
        return means

    def _gusts_of(self, transitions: Array) -> Array:
        return np.append(self.gusts, 0)[transitions]  # a gap, whose transition is -1, has none

    def memories_along(self, states: Array, transitions: Array) -> Array:
        """Return the level, the gust memory and the other memories at each step of a path."""
        levels = self.levels[held(states)[:-1]].astype(np.int16)
        # A step's own gust comes too late to steer it.
        earlier_gusts = np.append(0, self._gusts_of(transitions[:-1]))
        sums = np.zeros(self.rates.size, np.int32)
        return np.vstack([levels, self._through_memories(earlier_gusts, levels, sums)])

    def remembering(self, states: Array) -> Array:
        """Return the run state at the end of a measured path, whose last state must be known."""
        filled = held(states)
        run_state = self.resting(filled[:1])[:, 0]
        gusts = self._gusts_of(self.transitions_of(states))
        self._through_memories(gusts, self.levels[filled[:-1]], sums=run_state[1:])
        run_state[0] = states[-1]
        return run_state

    def arrays(self, prefix: str) -> dict[str, Array]:
        tables = {}
        for field in fields(self)[1:]:
            array = getattr(self, field.name)
            is_wide = field.name in ("values", "counts")
            tables[field.name] = array if is_wide else array.astype(np.int32)
        return storage.prefixed(prefix, tables | axes_arrays(self.axes))

    @classmethod
    def stored(cls, arrays: Mapping[str, Array], prefix: str, shifts: int) -> Track:
        """Read a saved track with this many `shifts`, refusing any that could crash a kernel."""
        saved = storage.under(prefix, arrays)
        axes = axes_from(saved)
        values = storage.stored(saved, "values", "f", (-1, len(axes)))
        of_transitions = "targets", "counts", "thresholds", "scores", "gusts"
        lengths = dict.fromkeys(of_transitions, saved["targets"].size) | {
            "levels": len(values),
            "indptr": len(values) + 1,
            "normal": 2**steering.NORMAL_BITS,
            "rates": saved["rates"].size,
            "weights": saved["rates"].size + 2,
            "shifts": shifts,
        }
        tables = {name: storage.stored(saved, name, "i", (size,)) for name, size in lengths.items()}
        track = cls(axes, values, **tables)
        if not (track._has_sound_transitions() and track._has_sound_steering()):
            raise InputError("its tables do not fit each other")
        return track

    def _has_sound_transitions(self) -> bool:
        states = len(self.values)
        return bool(
            0 < states <= steering.MOST_STATES
            and (self.indptr[0], self.indptr[-1]) == (0, self.targets.size)
            and (np.diff(self.indptr) > 0).all()
            and ((self.targets >= 0) & (self.targets < states) & (self.counts > 0)).all()
        )

    def _has_sound_steering(self) -> bool:
        """Check the rates and thresholds. Unless thresholds rise to the last, a search overruns."""
        last_transitions = self.indptr[1:] - 1
        rises_within_states = np.delete(np.diff(self.thresholds), last_transitions[:-1])
        whole = 2**steering.RATE_BITS
        return bool(
            1 < self.rates.size <= MOST_MEMORIES + 1
            and ((self.rates >= whole // steering.LONGEST_MEMORY) & (self.rates < whole)).all()
            and (self.thresholds[last_transitions] == steering.LAST_THRESHOLD).all()
            and self.thresholds.min() >= -steering.LAST_THRESHOLD
            and (rises_within_states >= 0).all()
        )
