"""The walk of a steered chain, alone or as the driver of others.

Members come first and the driver last, among the tracks and in a carry. A carry holds the state
of each track, and then the sums of each.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from _fastkm_kernels.draws import uniforms
from _fastkm_kernels.protocol import Array, Backend, Transitions
from _fastkm_kernels.steering import Coupling, Start, Steering
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.samples import Labels
from fastkm.engine.checkpoint import digest
from fastkm.engine.protocols import Carry, Origin, Walker
from fastkm.models.steered import calendar
from fastkm.models.steered.tracks import Track

Recent = Callable[[Any], tuple[list[Array], np.datetime64 | None]]
"""Turns `after=` into the measured values of each track, and the time of the row after them."""
_WARMING_MEMORIES = 6


class SteeredWalker(Walker):
    def __init__(
        self,
        driver: Track,
        members: Sequence[Track],
        labels: Labels,
        begin: np.datetime64 | None,
        recent: Recent,
    ) -> None:
        self.driver, self.members, self.tracks = driver, members, [*members, driver]
        self.labels, self.begin, self.recent = labels, begin, recent
        self.tables = [*(t.values for t in members), driver.values[:, : 0 if members else None]]
        self.span = max(2**24 >> max(len(members) // 3, 0).bit_length() + bool(members), 2**20)
        ends = np.cumsum([len(self.tracks), *(track.rates.size for track in self.tracks)])
        self._rows = [np.array([k, *range(ends[k], ends[k + 1])]) for k in range(len(self.tracks))]

    @cached_property
    def kernel_model(self) -> Coupling:  # type: ignore[override]
        steps = calendar.phase_steps(self.labels.dt)
        steering = Steering.by_calendar(self.driver.shifts.astype(np.int32), steps)
        weights = [track.shifts for track in self.members]
        return Coupling([t.walk for t in self.tracks], weights, self.driver.scores, steering)

    @cached_property
    def exits(self) -> list[Transitions]:  # type: ignore[override]
        return [Transitions(t.indptr, t.targets, t.counts, 1) for t in self.tracks]

    def digest(self) -> str:
        arrays = (x for track in self.tracks for x in track.arrays("").values())
        return digest([np.array([self.labels.dt]), *arrays])

    def _packed(self, columns: Sequence[Array]) -> Array:
        """Each track's carries, in columns, as one row for each run."""
        return np.vstack([*(own[:1] for own in columns), *(own[1:] for own in columns)]).T

    def origin(self, start: Any, begin: Any, after: Any) -> Origin:
        if begin is not None and self.labels.time_unit != "s":
            raise InputError("begin needs a model whose time step is in seconds.")
        time = self.begin if begin is None else checks.stamp(begin, "begin")
        if after is not None:
            if start is not None:
                raise InputError("Give start or after, not both.")
            return self._after(after, None if begin is None else time)
        if start is None:
            return Origin(None, int(_WARMING_MEMORIES * self.driver.times.max()) + 1000, time)
        if self.members:
            raise InputError("Coupled chains have no single state to start in. Use after=.")
        state = checks.whole(start, "start", 0, len(self.driver.values) - 1)
        return Origin(tuple(self.driver.resting(np.array([state]))[:, 0].tolist()), 0, time)

    def _after(self, after: Any, begin: np.datetime64 | None) -> Origin:
        """From the driver's last known row. A member that is silent there keeps its level."""
        measured, following = self.recent(after)
        if begin is not None and following is not None and begin != following:
            raise InputError(f"A run after these data begins at {following}, not at {begin}.")
        if (begin := begin or following) is None and self.begin is not None:
            raise InputError(
                "The data have no time stamps, so say when the run begins with begin=."
            )
        paths = [t.states_of(values, True) for t, values in zip(self.tracks, measured, strict=True)]
        if not (known := np.flatnonzero(paths[-1] >= 0)).size:
            raise InputError("after= has no complete row to go on from.")
        carries = []
        for track, path in zip(self.tracks, paths, strict=True):
            if path[known[-1]] < 0:
                level = self.driver.levels[paths[-1][known[-1]]]
                path[known[-1]] = np.abs(track.levels - level).argmin()
            carries.append(track.remembering(path[: known[-1] + 1])[:, None])
        return Origin(
            tuple(self._packed(carries)[0].tolist()), int(paths[-1].size - known[-1]), begin
        )

    def checked(self, carry: Sequence[Any]) -> Carry:
        size = sum(rows.size for rows in self._rows)
        checks.whole(len(carry), "the length of its carry", size, size)
        for state, track in zip(carry, self.tracks, strict=False):
            checks.whole(state, "its state", 0, len(track.values) - 1)
        return tuple(checks.whole(x, "its memory", -(2**31), 2**31 - 1) for x in carry)

    def first(self, keys: Array, origin: Origin, backend: Backend) -> Array:
        if origin.carry is None:
            chances = uniforms(keys, -origin.lead)
            carries = self._packed([track.resting(track.typical(chances)) for track in self.tracks])
        else:
            carries = np.tile(origin.carry, (len(keys), 1))
        start = self.start(keys, origin, -origin.lead, carries)
        return self._packed(backend.steer(self.kernel_model, start, origin.lead, None, None))

    def walk(
        self,
        keys: Array,
        origin: Origin,
        at: int,
        carries: Array,
        steps: int,
        out: Array | None,
        counts: Array | None,
        backend: Backend,
    ) -> Array:
        start = self.start(keys, origin, at, carries)
        return self._packed(backend.steer(self.kernel_model, start, steps, out, counts))[0]

    def start(self, keys: Array, origin: Origin, at: int, carries: Array) -> Start:
        phases = calendar.phases(origin.begin, self.labels.dt, at)
        return Start(keys, at, phases, [carries[:, rows].T for rows in self._rows])

    def merge_steps(self, carry: Carry, budget: int) -> float:
        return self.kernel_model.merge
