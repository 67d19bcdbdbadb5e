"""The walk of a steered chain, alone or as the driver of others.

Members come first and the driver last, among the tracks and in a carry. A carry holds the state
of each track, and then the sums of each.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.draws import draws, uniforms
from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Backend
from _fastkm_kernels.steering import Steering
from fastkm.core.base import checks
from fastkm.core.base.errors import InputError
from fastkm.core.inputs.samples import Labels
from fastkm.core.models import calendar
from fastkm.core.models.tracks import Track
from fastkm.core.stream.checkpoint import digest
from fastkm.core.stream.protocols import Carry, Origin, Walker

Recent = Callable[[Any], tuple[list[Array], np.datetime64 | None]]
"""Turns `after=` into the measured values of each track, and the time of the row after them."""
_WARMING_MEMORIES = 6
_DRIVEN_ROWS = 2**22


def member_keys(keys: Array, member: int) -> Array:
    """A member draws from a place of its own, far along its run's stream."""
    return np.column_stack([draws(keys, 2**63 + member), keys[:, 1]])


def driven(
    track: Track,
    inputs: Array,
    keys: Array,
    at: int,
    carries: Array,
    steps: int,
    out: Array,
    exits: bool,
    threads: int,
) -> Array:
    """Move a member of some runs. Their driver's `inputs` lie end to end, or serve them all."""
    from _fastkm_kernels.cpu.steered import clocks_for
    from _fastkm_kernels.cpu.steered_steps import weighted_inputs

    weighted_inputs(
        inputs, track.shifts.astype(np.int32), shifts := np.empty(inputs.shape[1], np.int32)
    )
    clocks = clocks_for(keys, at, (0, 0))
    clocks[4] = np.arange(len(keys)) * steps
    clocks[2] = clocks[4] * (shifts.size > steps)
    return track.walk.many(Steering.by_step(shifts), carries, clocks, steps, out, exits, threads)


def inputs_of(driver: Track, carries: Array, paths: Array, threads: int = 1) -> Array:
    """What members see of their driver's exits, runs x steps, which become its states."""
    from _fastkm_kernels.cpu.steered import list_inputs

    inputs = np.empty((2 + driver.rates.size, *paths.shape), np.int16)
    scores = driver.scores.astype(np.int16)
    for run, carry in enumerate(np.ascontiguousarray(carries.T, np.int32)):
        list_inputs(driver.walk.rule, scores, carry, paths[run], inputs[:, run], threads)
    return inputs.reshape(len(inputs), -1)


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
        self._steering = Steering.by_calendar(
            driver.shifts.astype(np.int32), calendar.phase_steps(labels.dt)
        )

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
        return self._move(keys, origin, -origin.lead, carries, origin.lead, None, backend.threads)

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
        return self._move(keys, origin, at, carries, steps, out, backend.threads)[0]

    def lead(
        self,
        keys: Array,
        origin: Origin,
        at: int,
        carries: Array,
        steps: int,
        out: Array,
        stride: int,
        exits: bool,
        threads: int,
    ) -> Array:
        """Move the driver of some runs. Each writes to the flat `out`, `stride` after the last."""
        from _fastkm_kernels.cpu.steered import clocks_for

        clocks = clocks_for(keys, at, calendar.phases(origin.begin, self.labels.dt, at))
        clocks[4] = np.arange(len(keys)) * stride
        return self.driver.walk.many(self._steering, carries, clocks, steps, out, exits, threads)

    def _move(
        self,
        keys: Array,
        origin: Origin,
        at: int,
        carries: Array,
        steps: int,
        out: Array | None,
        threads: int,
    ) -> Array:
        if not self.members:
            flat = np.empty(0, np.int32) if out is None else out.reshape(-1)[1:]
            return self.lead(keys, origin, at, carries.T, steps, flat, steps + 1, False, threads).T
        carries, group = carries.copy(), min(len(keys), 2**8)
        size = max(self.span, _DRIVEN_ROWS) // group
        for first in range(0, len(keys), group):
            runs = slice(first, first + group)
            for done in range(0, steps, size):
                moves = min(size, steps - done)
                part = None if out is None else out[:, runs, 1 + done : 1 + done + moves]
                self._together(keys[runs], origin, at + done, carries[runs], moves, part, threads)
        return carries

    def _together(
        self,
        keys: Array,
        origin: Origin,
        at: int,
        carries: Array,
        steps: int,
        out: Array | None,
        threads: int,
    ) -> None:
        """Move the driver and then each member, and update `carries`."""

        def room(track: int) -> Array:
            if out is not None and len(keys) == 1:
                return out[track, 0]
            return np.empty(len(keys) * steps * (out is not None or track < 0), np.int32)

        def keep(track: int, path: Array, ends: Array) -> None:
            carries[:, self._rows[track]] = ends.T
            if out is not None and len(keys) > 1:
                out[track] = path.reshape(len(keys), steps)

        before, path = carries[:, self._rows[-1]].T, room(-1)
        ends = self.lead(keys, origin, at, before, steps, path, steps, True, threads)
        inputs = inputs_of(self.driver, before, path.reshape(len(keys), steps), threads)
        keep(-1, path, ends)
        outer = threads if len(self.members) >= 2 * threads else 1

        def follow(k: int) -> None:
            own, path = carries[:, self._rows[k]].T, room(k)
            how = at, own, steps, path, False, threads // outer
            keep(k, path, driven(self.members[k], inputs, member_keys(keys, k), *how))

        list(ordered_map(follow, range(len(self.members)), outer))

    def merge_steps(self, carry: Carry, budget: int) -> float:
        return self.driver.walk.merge + max((track.walk.merge for track in self.members), default=0)
