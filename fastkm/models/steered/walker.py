"""The walker of a steered chain, alone or as the driver of some followers.

Followers come first and the driver last, both among the tracks and in a run state. A run state
holds the state index of each track, and then the memory sums of each.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from _fastkm_kernels.draws import uniforms
from _fastkm_kernels.protocol import Array, Phases, Transitions
from _fastkm_kernels.steering import Coupling, by_run
from fastkm.base import checks
from fastkm.base.digest import digest
from fastkm.base.errors import InputError
from fastkm.engine.source import RunState
from fastkm.engine.walker import Origin, StateWalker
from fastkm.models.steered.climate import Climate
from fastkm.models.steered.covariate import analogues
from fastkm.models.steered.tracks import Track

_BURN_IN_MEMORIES = 6
"""The burn-in in units of the longest memory, which leaves e^-6 of the initial condition."""
_BURN_IN_STEPS = 1000
"""The further steps of burn-in, in which the state itself is forgotten."""
_LONGEST_CHUNK = 2**24
"""The rows in a chunk. Walks coalesce slowly, so only a long chunk has a segment for each lane."""
_SHORTEST_CHUNK = 2**20
_FOLLOWERS_IN_A_CHUNK = 3
"""The followers at which a chunk is halved a second time. Each doubling halves it again."""
_STEP_COST = 2
_INT32 = np.iinfo(np.int32)


def _chunk_rows(followers: int) -> int:
    halvings = 1 + (followers // _FOLLOWERS_IN_A_CHUNK).bit_length() if followers else 0
    return max(_LONGEST_CHUNK >> halvings, _SHORTEST_CHUNK)


class SteeredWalker(StateWalker):
    def __init__(
        self, driver: Track, followers: Sequence[Track], dt: float, climate: Climate
    ) -> None:
        self.climate = climate
        self.driver = driver
        self.followers = followers
        self.tracks = [*followers, driver]
        self.dt = dt
        # A driver with followers has states, but none of the columns.
        shown = driver.values[:, :0] if followers else driver.values
        self.tables = [*(track.values for track in followers), shown]
        self.chunk_rows = _chunk_rows(len(followers))
        self.row_cost = _STEP_COST * len(self.tracks)

    def __reduce__(self) -> tuple[Any, ...]:
        return SteeredWalker, (self.driver, self.followers, self.dt, self.climate)

    @cached_property
    def kernel_model(self) -> Coupling:
        return Coupling(
            walks=[track.walk for track in self.tracks],
            weights=[track.shifts for track in self.followers],
            scores=self.driver.scores,
            steering=self.climate.steering_for(self.driver.shifts, self.dt),
            analogues=self.climate.analogues,
        )

    @cached_property
    def transitions(self) -> list[Transitions]:
        return [Transitions(track.indptr, track.targets, track.counts, 1) for track in self.tracks]

    def digest(self) -> str:
        arrays = (array for track in self.tracks for array in track.arrays("").values())
        return digest([np.array([self.dt]), *arrays, *self.climate.deciding()])

    def with_climate(self, **changes: Any) -> "SteeredWalker":
        return SteeredWalker(self.driver, self.followers, self.dt, replace(self.climate, **changes))

    def for_forecast(self, origin: Origin) -> "SteeredWalker":
        """Return a walker whose members draw periods of the covariate that match the last level."""
        assert self.climate.covariate and origin.run_states is not None and origin.begin is not None
        driver = self.driver
        level = driver.levels[origin.run_states[len(self.followers)]]
        visits = np.add.reduceat(driver.counts, driver.indptr[:-1])
        rank = visits @ (np.sign(level - driver.levels) + 1) / (2 * visits.sum())
        return self.with_climate(analogues=analogues(self.climate.covariate, origin.begin, rank))

    def phases(self, begin: np.datetime64 | None) -> Phases:
        return self.climate.phases(begin)

    def typical_origin(self, begin: np.datetime64 | None) -> Origin:
        burn_in = int(_BURN_IN_MEMORIES * self.driver.times.max()) + _BURN_IN_STEPS
        return Origin(burn_in=burn_in, begin=begin)

    def resting_origin(self, states: Array, begin: np.datetime64 | None) -> Origin:
        """Start in one state, or in one for each member, as if the chain had always been there."""
        run_states = by_run([self.driver.resting(states.ravel())])
        return Origin(run_states if states.ndim else run_states[0], begin=begin)

    def origin_after(self, measured: Sequence[Array], begin: np.datetime64 | None) -> Origin:
        """Start from the driver's last known row, given the measured values of each track."""
        paths = [
            track.states_of(values, nearest=True)
            for track, values in zip(self.tracks, measured, strict=True)
        ]
        of_driver = paths[-1]
        known = np.flatnonzero(of_driver >= 0)
        if not known.size:
            raise InputError("after= has no complete row to go on from.")
        last = int(known[-1])
        level = self.driver.levels[of_driver[last]]
        run_states = []
        for track, path in zip(self.tracks, paths, strict=True):
            if path[last] < 0:  # a follower with a gap there takes the driver's level
                path[last] = np.abs(track.levels - level).argmin()
            run_states.append(track.remembering(path[: last + 1])[:, None])
        return Origin(by_run(run_states)[0], burn_in=of_driver.size - last, begin=begin)

    def drawn(self, keys: Array, origin: Origin) -> Array:
        """Draw start states. One draw serves all tracks, so that they begin at similar levels."""
        draws = uniforms(keys, -origin.burn_in)
        return by_run([track.resting(track.typical(draws)) for track in self.tracks])

    def coalescence_steps(self, run_state: RunState, budget: int) -> float:
        return self.kernel_model.coalescence

    def stored_run_state(self, run_state: Sequence[Any]) -> RunState:
        size = sum(1 + track.rates.size for track in self.tracks)
        checks.whole(len(run_state), "the length of its run state", size, size)
        for state, track in zip(run_state, self.tracks, strict=False):
            checks.whole(state, "its state", 0, len(track.values) - 1)
        return tuple(
            checks.whole(total, "its memory", _INT32.min, _INT32.max) for total in run_state
        )
