"""From measured series to a steered chain, or to several with one driver."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.protocol import Array, Outputs, Start
from _fastkm_kernels.steering import LONGEST_MEMORY
from fastkm.base import checks
from fastkm.base.errors import InputError, naming, warn
from fastkm.base.progress import progress_bar
from fastkm.data import binning
from fastkm.engine import backends
from fastkm.engine.executor import Executor
from fastkm.models.steered import calendar
from fastkm.models.steered.calibration import ROUNDS, Judge, calibrated, centred
from fastkm.models.steered.draft import FEWEST_STEPS, LEVEL, Draft, measured_track, memories_of
from fastkm.models.steered.model import CoupledChains, SteeredAccount, SteeredChain
from fastkm.models.steered.records import Record, common_record, refuse_copies
from fastkm.models.steered.tracks import MOST_MEMORIES, Track, held
from fastkm.models.steered.walker import SteeredWalker

MEMORIES = (1800, 10_800, 172_800)
GUSTS = 7200
_USUAL_STEP = 600
_MEMORIES_IN_RECORD = 10
_ROUND_STEPS = 7 * 10**6
_JUDGED_ROWS = 2**21
_MEMBER_ROUNDS = 18


def _times(record: Record, memories: Sequence[Any] | None, gusts: Any) -> tuple[Array, list[str]]:
    """The length in steps of the gust memory and of each other, and notes on any left out."""
    dt, physical = record.labels.dt, record.labels.time_unit == "s"
    longest = min(
        LONGEST_MEMORY, np.isfinite(record.values).all(axis=1).sum() / _MEMORIES_IN_RECORD
    )

    def steps(given: Any, name: str) -> float:
        if isinstance(given, str) and not physical:
            raise InputError(f"The data have no time in seconds, so give {name} as a number.")
        if not 1 < (length := checks.seconds(given, name) / dt) <= max(longest, FEWEST_STEPS / 10):
            raise InputError(
                f"{name} must last over one step and at most {longest:,.0f}, not {length:g}."
            )
        return length

    step, notes = dt, []
    if not physical or not any(1.5 <= time / dt <= longest for time in MEMORIES):
        step = _USUAL_STEP  # the same numbers of steps as for ten-minute data
    if memories is None:
        times = [time / step for time in MEMORIES if 1.5 <= time / step <= max(longest, 3)]
        if len(times) < len(MEMORIES) or step != dt:
            lengths = ", ".join(f"{time:g}" for time in times)
            notes.append(f"The memories last {lengths} steps, as the data's step and length allow.")
    else:
        given = memories if binning.is_list(memories) else [memories]
        checks.whole(len(given), "The number of memories", 1, MOST_MEMORIES)
        times = sorted({steps(time, "A memory") for time in given})
    gust = np.clip(GUSTS / step, 2, max(longest, 2)) if gusts is None else steps(gusts, "gusts")
    return np.array([gust, *times]), notes


def _account(
    record: Record, track: Track, cycles: calendar.Calendar, notes: Sequence[str]
) -> SteeredAccount:
    complete = int(np.isfinite(record.values).all(axis=1).sum())
    left_out = complete - int((track.states_of(record.values) >= 0).sum())
    sizes = len(record.values), complete, left_out, len(track.values), int(track.counts.sum())
    return SteeredAccount(*sizes, cycles.daily, cycles.annual, tuple(filter(None, notes)))


@dataclass
class _Fit:
    bins: binning.Bins
    seed: int
    threads: int
    advance: Callable[[int], object]

    def _keys(self, count: int, number: int) -> Array:
        """Streams below 0, which no run can have."""
        return keys_for(self.seed, range(-2 - number * count, -2 - (number + 1) * count, -1))

    def _records(self, steps: int, share: float = 1) -> int:
        return 2 * int(np.clip(share * _ROUND_STEPS // (2 * steps), 8, 128))

    def lead(
        self, record: Record, track: Track, steps: int, count: int, number: int
    ) -> tuple[Array, Array]:
        """The first carries and the exits of some records like this one."""
        walker = SteeredWalker(track, (), record.labels.dt)
        model = walker.kernel_model
        keys = self._keys(count, number)
        origin = walker.typical_origin(record.begin)
        cold = Start(keys, -origin.lead, walker.drawn(keys, origin), walker.phases(record.begin))
        carries = backends.cpu(self.threads).walk(model, cold, origin.lead, Outputs())
        start = model.by_track(cold._replace(row=0, carries=carries))
        paths = np.empty((count, steps), np.int32)
        host.lead(model, start, steps, paths.reshape(-1), steps, True, self.threads)
        return carries.T, paths

    def chain(self, record: Record, memories: Any, gusts: Any) -> SteeredChain:

        times, notes = _times(record, memories, gusts)
        table = measured_track(record, self.bins, times, Executor("cpu", self.threads))
        states, dt = table.states_of(record.values), record.labels.dt
        exits = table.exits_of(states)
        cycles = calendar.Calendar.of(record.begin, dt, exits >= 0)
        cells, terms = calendar.cells(record.begin, dt, exits.size), cycles.terms
        draft = Draft.regressed(table, states, terms[cells, 1:].T, exits >= 0, terms)

        steps = min(exits.size, max(_JUDGED_ROWS, int(calendar.YEAR / dt) * cycles.annual))
        seen, cells = exits[:steps] >= 0, cells[:steps]
        visits = np.bincount(cells, seen, calendar.CELLS)
        profile = np.linalg.pinv((terms.T * visits) @ terms, 1e-6) @ terms.T

        def statistics(levels: Array) -> Array:
            return np.einsum(
                "ij,j", profile, np.bincount(cells, levels.mean(axis=0), calendar.CELLS)
            )

        def sample(track: Track, number: int) -> Array:
            return self.lead(record, track, steps, self._records(steps), number)[1]

        judge = Judge(table, seen, statistics, self.threads)
        measured = np.tile(np.maximum(exits[:steps], 0).astype(np.int32), (2, 1))
        target, free = judge(measured)[1][0], np.arange(times.size - 1, draft.b.size - 1)
        draft = calibrated(draft, sample, judge, target, free, ROUNDS, self.advance)
        means = Judge(
            table, seen, lambda levels: np.array([levels.sum() / (2 * seen.sum())]), self.threads
        )
        wanted = means(measured)[1].item()

        def miss(track: Track, number: int) -> float:
            found = [means(sample(track, ROUNDS + 3 * number + k))[1] for k in range(3)]
            return float(np.mean(found)) - wanted

        track = centred(draft, miss, 8).track()
        if abs(off := miss(track, 9)) > 0.1:
            notes.append(
                f"The fit did not settle: the mean of its runs is {off:+.2f} standard deviations "
                "from the data's. They may have a trend, or be too short."
            )
            warn(notes[-1])
        return SteeredChain(
            track,
            record.labels,
            record.begin,
            _account(record, track, cycles, [cycles.note, *notes]),
        )


def _levels_after(table: Track, values: Array) -> Array:
    return np.append(table.levels / LEVEL, np.nan)[table.states_of(values)[1:]]


class _Members:
    """Fits each member to the measured driver, and then centres it on simulated ones.

    The measured driver holds each member's own noise, so a member that followed it as closely as
    in the data would be too like the others. Instead, two runs of a member under one driver are to
    move together as it did with the others.
    """

    def __init__(self, fit: _Fit, record: Record, driver: Track, levels: Iterable[Array]) -> None:
        self.fit, self.driver = fit, driver
        states = driver.states_of(record.values, nearest=True)
        exits = driver.exits_of(states)
        own, after = memories_of(driver, states, exits), driver.levels[held(states)[1:]]
        scores = np.append(driver.scores, 0)[exits]
        self.inputs = np.vstack([scores, own[0], after, own[2:]]).astype(np.int16)
        self.usable, self.steps = exits >= 0, min(exits.size, _JUDGED_ROWS)
        self.count = fit._records(self.steps, 0.4)
        runs = fit.lead(record, driver, self.steps, self.count, 10**6)
        self.simulated = host.inputs_of(driver.walk, driver.scores, *runs)
        self.lags = 1, max(round(2 * driver.times[1]), 2)
        self.changes = [np.zeros((2, self.steps - lag)) for lag in self.lags]
        for level in levels:
            for sums, change in zip(self.changes, self._changes(level), strict=True):
                sums += np.isfinite(change), np.nan_to_num(change)

    def _changes(self, level: Array) -> list[Array]:
        return [level[lag : self.steps] - level[: self.steps - lag] for lag in self.lags]

    def _sample(self, track: Track, inputs: Array, number: int) -> Array:
        paths = np.empty((self.count, self.steps), np.int32)
        first = np.resize(inputs[1, :: self.steps], self.count)
        carries = track.resting(np.abs(track.levels[:, None] - first).argmin(axis=0))
        keys, threads = self.fit._keys(self.count, number), self.fit.threads
        moves = keys, 0, carries, self.steps, paths.reshape(-1)
        host.driven(track.walk, track.shifts, inputs, *moves, True, threads)
        return paths

    def _judge(self, table: Track, level: Array, seen: Array) -> tuple[Judge, Array]:
        """Of the mean level, and of the correlation of two runs' changes at each lag."""
        level, masks = np.where(seen, level[: self.steps], np.nan), []
        target = [np.nanmean(level)]
        for (count, total), change in zip(self.changes, self._changes(level), strict=True):
            shared = np.isfinite(change) & (count > 1)
            if shared.sum() < FEWEST_STEPS / 10:
                raise InputError("It hardly ever reports together with another.")
            others = (total - change)[shared] / (count[shared] - 1)
            target.append(change[shared] @ others / (change[shared] @ change[shared]))
            masks.append(shared * 1.0)

        def statistics(levels: Array) -> Array:
            found = [levels.sum() / (2 * seen.sum())]
            for one, other, mask in zip(*map(self._changes, levels), masks, strict=True):
                one *= mask
                found.append(np.einsum("i,i", one, other) / max(np.einsum("i,i", one, one), 1e-12))
            return np.array(found)

        return Judge(table, seen, statistics, self.fit.threads), np.array(target)

    def track(self, table: Track, values: Array) -> Track:
        states, level = table.states_of(values), _levels_after(table, values)
        seen = (self.usable & (table.exits_of(states) >= 0))[: self.steps]
        judge, target = self._judge(table, level, seen)
        draft = Draft.regressed(table, states, self.inputs, self.usable, None)
        inputs, first = np.ascontiguousarray(self.inputs[:, : self.steps]), table.rates.size - 1
        free = np.array([first, first + 1, draft.b.size - 2])  # its score, its level, a constant

        def sample(track: Track, number: int) -> Array:
            return self._sample(track, inputs, number)

        draft = calibrated(draft, sample, judge, target, free, _MEMBER_ROUNDS, self.fit.advance)
        line = np.polyfit(inputs[2, seen], level[: self.steps][seen], 1)
        wanted = np.polyval(
            line, self.simulated[2].reshape(self.count, -1).mean(axis=0)[seen].mean()
        )

        def miss(track: Track, number: int) -> float:
            return float(
                judge(self._sample(track, self.simulated, number))[1][:, 0].mean() - wanted
            )

        return centred(draft, miss, 2).track()


def _checked(record: Record) -> Record:
    if len(record.labels.names) > 3:
        raise InputError(
            "A steered chain takes one to three variables, not "
            f"{checks.listed(record.labels.names)}. Choose some with variables=."
        )
    return record


def fit_steered(
    data: Any,
    bins: binning.Bins,
    *,
    variables: Any = None,
    dt: float | None = None,
    memories: Sequence[Any] | None = None,
    gusts: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> SteeredChain:
    """Fit a chain whose long runs have the data's memory, days and seasons.

    It keeps the measured frequency of every step, as `fit` does, and so the drift and diffusion.

    Parameters
    ----------
    data : data
        One to three variables, none of them circular. They are held in memory.
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. A flat list that holds a float is one variable's edges.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    memories : list, optional
        The times over which the level is averaged: durations such as "3h", or numbers in the unit
        of the time step. By default 30 minutes, 3 hours and 2 days, as far as the data allow;
        without a time in seconds, 3, 18 and 288 steps.
    gusts : str or float, optional
        The time over which the size of the draws is averaged. By default 2 hours, or 12 steps.
    seed : int
        Of the random numbers.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.

    Returns
    -------
    SteeredChain
        Its `account` says which cycles and memories the data could not support.
    """
    record = _checked(Record.of(data, variables, dt))
    with progress_bar(ROUNDS, progress, "rounds") as advance:
        fit = _Fit(bins, checks.whole(seed, "seed", 0), backends.thread_count(threads), advance)
        return fit.chain(record, memories, gusts)


def fit_coupled(
    members: Mapping[str, Any],
    bins: binning.Bins,
    *,
    variables: Any = None,
    dt: float | None = None,
    memories: Sequence[Any] | None = None,
    gusts: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> CoupledChains:
    """Fit a chain to each of several series that move together, such as the turbines of a park.

    A steered chain of their mean drives them all, so the cost grows in proportion to their number.

    Parameters
    ----------
    members : dict
        Names, and the data of each. They need not report at the same times.
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. A flat list that holds a float is one variable's edges.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    memories : list, optional
        The times over which the level is averaged: durations such as "3h", or numbers in the unit
        of the time step. By default 30 minutes, 3 hours and 2 days, as far as the data allow;
        without a time in seconds, 3, 18 and 288 steps.
    gusts : str or float, optional
        The time over which the size of the draws is averaged. By default 2 hours, or 12 steps.
    seed : int
        Of the random numbers.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.

    Returns
    -------
    CoupledChains
    """
    if not isinstance(members, Mapping) or len(members) < 2:
        raise InputError("members must be a dict of two or more names and their series.")
    records, tracks, accounts = {}, {}, {}
    for name, data in members.items():
        with naming(name):
            records[str(name)] = _checked(Record.of(data, variables, dt))
    mean, values, offsets = common_record(records)
    refuse_copies(dict(zip(records, values, strict=True)))
    with progress_bar(ROUNDS + _MEMBER_ROUNDS * len(records), progress, "rounds") as advance:
        fit = _Fit(bins, checks.whole(seed, "seed", 0), backends.thread_count(threads), advance)
        driver = fit.chain(mean, memories, gusts)
        cycles = calendar.Calendar(driver.account.daily, driver.account.annual, "")
        for name, own in zip(records, values, strict=True):
            with naming(name):
                record = Record(own, mean.labels, mean.begin)
                tracks[name] = measured_track(
                    record, bins, driver.track.times, Executor("cpu", threads)
                )
            accounts[name] = _account(record, tracks[name], cycles, ())
        followers = _Members(fit, mean, driver.track, map(_levels_after, tracks.values(), values))
        for name, own in zip(records, values, strict=True):
            with naming(name):
                tracks[name] = followers.track(tracks[name], own)
    return CoupledChains(driver, tracks, accounts, offsets)
