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
from fastkm.models.chain.fit import lookup
from fastkm.models.chain.structure import entry_rows

MOST_MEMORIES = 6


@dataclass(frozen=True, eq=False)
class Track:
    axes: tuple[Axis, ...]
    values: Array
    """The mean of each state's cell. States are in the order of their `levels`."""
    levels: Array
    indptr: Array
    targets: Array
    counts: Array
    thresholds: Array
    scores: Array
    gusts: Array
    normal: Array
    rates: Array
    """Of the gust memory, and then of each memory of the level."""
    weights: Array
    """Likewise; then that of the level itself, and the spread of the draws."""
    shifts: Array
    """The calendar's table; or for a member, a constant and the weights of its driver's inputs."""

    def __post_init__(self) -> None:
        for field in fields(self)[1:]:
            checks.frozen(getattr(self, field.name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Track, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def times(self) -> Array:
        """The length of each memory in steps, the gusts' first."""
        return 2.0**steering.RATE_BITS / self.rates

    @cached_property
    def walk(self) -> Any:
        records, guide, bits = steering.exit_tables(self.indptr, self.targets, self.thresholds)
        normal, levels, gusts = (x.astype(np.int16) for x in (self.normal, self.levels, self.gusts))
        (gust_rate, *rates), (gust, *weights, own, spread) = (
            self.rates.tolist(),
            self.weights.tolist(),
        )
        rule = steering.Rule(
            normal,
            levels,
            records,
            gusts,
            guide,
            bits,
            tuple(rates),
            tuple(weights),
            own,
            gust_rate,
            gust,
            spread,
        )
        return host.Walk(rule, 20 * self.times.max() + 1000)

    def resting(self, states: Array) -> Array:
        """The carries, in columns, of walks that have been in these states for ever."""
        sums = self.levels[states] * np.append(0, np.rint(self.times[1:]))[:, None]
        return np.vstack([states, sums]).astype(np.int32)

    def typical(self, uniforms: Array) -> Array:
        """States, as often as the data were in them."""
        visits = np.cumsum(self.counts)
        return entry_rows(self.indptr)[np.searchsorted(visits, uniforms * visits[-1], side="right")]

    def states_of(self, values: Array, nearest: bool = False) -> Array:
        """Each row's state, or -1. With `nearest`, every complete row has one."""
        cells = cell_numbers(self.axes, self.values)
        order = np.argsort(cells)
        states = np.append(order, -1)[lookup(cells[order], cell_numbers(self.axes, values))]
        strays = (states < 0) & np.isfinite(values).all(axis=1)
        if nearest and strays.any():
            from scipy.spatial import KDTree

            sizes = [axis.hi - axis.lo for axis in self.axes]
            states[strays] = KDTree(self.values / sizes).query(values[strays] / sizes)[1]
        return states

    def exits_of(self, states: Array) -> Array:
        """The exit that each step of a path takes, or -1."""
        size = len(self.values)
        codes = entry_rows(self.indptr) * np.int64(size) + self.targets
        known = (states[:-1] >= 0) & (states[1:] >= 0)
        return lookup(codes, np.where(known, states[:-1] * size + states[1:], -1))

    def remembering(self, states: Array) -> Array:
        """The carry at the end of a measured path, whose last state is known."""
        carry = self.resting(held(states)[:1])[:, 0]
        gusts, levels = (
            np.append(self.gusts, 0)[self.exits_of(states)],
            self.levels[held(states)[:-1]],
        )
        for x, part in ((gusts, slice(1, 2)), (levels, slice(2, None))):
            rates = tuple(np.append(0, self.rates)[part].tolist())
            host.leaky_sums(
                x.astype(np.int16), rates, carry[part], np.empty((len(rates), x.size), np.int16)
            )
        carry[0] = states[-1]
        return carry

    def arrays(self, prefix: str) -> dict[str, Array]:
        own = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        own |= {
            name: x.astype(np.int32) for name, x in own.items() if name not in ("values", "counts")
        }
        return {prefix + name: x for name, x in (own | axes_arrays(self.axes)).items()}

    @classmethod
    def stored(cls, arrays: Mapping[str, Array], prefix: str, shifts: int) -> Track:
        """From a file, if no kernel could fail on it."""
        own = {
            name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)
        }
        axes = axes_from(own)
        values = storage.stored(own, "values", "f", (-1, len(axes)))
        size, exits, rates = len(values), own["targets"].size, own["rates"].size
        lengths = dict.fromkeys(["targets", "counts", "thresholds", "scores", "gusts"], exits)
        lengths |= {"levels": size, "indptr": size + 1, "normal": 2**steering.NORMAL_BITS}
        lengths |= {"rates": rates, "weights": rates + 2, "shifts": shifts}
        track = cls(
            axes, values, **{k: storage.stored(own, k, "i", (n,)) for k, n in lengths.items()}
        )
        ends, last = track.indptr[1:] - 1, steering.LAST_THRESHOLD
        sound = (
            0 < size <= steering.MOST_STATES
            and 1 < rates <= MOST_MEMORIES + 1
            and (track.indptr[0], track.indptr[-1]) == (0, exits)
            and (np.diff(track.indptr) > 0).all()
            and ((track.targets >= 0) & (track.targets < size) & (track.counts > 0)).all()
            and ((track.rates >= 2**31 // steering.LONGEST_MEMORY) & (track.rates < 2**31)).all()
            and (track.thresholds[ends] == last).all()
            and track.thresholds.min() >= -last
            and (np.delete(np.diff(track.thresholds), ends[:-1]) >= 0).all()
        )
        if not sound:
            raise InputError("its tables do not fit each other")
        return track


def held(states: Array) -> Array:
    """A path with each gap in the state before it, or a first gap in the one after."""
    known = states >= 0
    return states[np.maximum.accumulate(np.where(known, np.arange(states.size), np.argmax(known)))]
