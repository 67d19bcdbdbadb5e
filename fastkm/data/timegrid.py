"""Rows with time stamps, put on a regular grid. Times are int64 microseconds."""

from collections.abc import Mapping

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import limits
from fastkm.base.errors import InputError
from fastkm.data.series import Account, Series

NO_TIME = np.iinfo(np.int64).min
_SNAP = 0.1  # of a step: how far off the grid a stamp may be and still fill its slot
_MOST_STRAY = 0.05
_SECONDS = {"ms": 1e-3, "min": 60.0, "minutes": 60.0, "d": 86400.0, "days": 86400.0}
_SECONDS |= dict.fromkeys(["s", "sec", "seconds"], 1.0) | dict.fromkeys(["h", "hours"], 3600.0)


class SharedStampsError(InputError):
    """So many rows share their stamps that the table must hold several series."""


def stamp(time: int) -> str:
    return str(np.datetime64(int(time), "us").astype("datetime64[s]")).replace("T", " ")


def _commonest(numbers: Array) -> int:
    values, counts = np.unique(numbers, return_counts=True)
    return int(values[np.argmax(counts)])


def _distinct(ordered: Array) -> Array:
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])]


def _plausible(times: Array) -> Array:
    """False for the few sorted stamps that lie further from the rest than the rest is long."""
    keep = np.ones(times.size, bool)
    if times.size < 6:
        return keep
    few = max(1, times.size // 100)
    gaps = np.diff(times)
    if not gaps.any():
        return keep
    far = gaps > max(times[-few - 1] - times[few], 1000 * np.median(gaps[gaps > 0]))
    if (early := np.flatnonzero(far[:few])).size:
        keep[: early[-1] + 1] = False
    if (late := np.flatnonzero(far[-few:])).size:
        keep[times.size - few + late[0] :] = False
    return keep


def _stray(elapsed: Array, phase: float, step: float) -> Array:
    position = (elapsed - phase) / step
    return np.abs(position - np.rint(position)) > _SNAP


def _find_grid(elapsed: Array, step: float | None) -> tuple[float, float]:
    """The phase and step of distinct, sorted times that begin at 0."""
    gaps = np.diff(elapsed)
    if step is None and not gaps.size:
        raise InputError("There is only one time stamp, so there is no time step. Give more rows.")
    steps = [float(_commonest(gaps)) if step is None else step]
    if step is None and (elapsed % steps[0]).any():
        # Stamps that jitter or were rounded: fit a line, and prefer a round step that holds.
        slots = np.concatenate([[0], np.cumsum(np.rint(gaps / np.median(gaps)))])
        fitted = float(np.polyfit(slots, elapsed, 1)[0])
        steps += [float(f"{fitted:.3g}"), fitted]
    best = (elapsed.size + 1, 0.0, steps[0])
    for candidate in steps:
        offsets = elapsed % candidate
        for phase in (float(_commonest(offsets)), None):
            if phase is None:
                turn = np.angle(np.exp(2j * np.pi * offsets / candidate).mean())
                phase = float(np.rint(turn / (2 * np.pi) * candidate))
            stray = int(_stray(elapsed, phase, candidate).sum())
            if not stray:
                return phase, candidate
            best = min(best, (stray, phase, candidate), key=lambda found: found[0])
    return best[1:]


def _settle_repeats(slots: Array, values: Array) -> tuple[Array, int, int]:
    """Which of the sorted rows to keep, and how many repeat or contradict another."""
    again = np.flatnonzero(slots[1:] == slots[:-1]) + 1
    here, before = values[again], values[again - 1]
    differs = ((here != before) & ~(np.isnan(here) & np.isnan(before))).any(axis=1)
    disputed = np.isin(slots, slots[again[differs]])
    keep = ~disputed
    keep[again] = False
    return keep, int((~keep & ~disputed).sum()), int(disputed.sum())


def to_grid(
    times: Array, values: Array, dt: float | None = None, tick: float | None = None
) -> tuple[Array, np.datetime64, float, Account]:
    """The values on the grid, its start, its step in seconds, and what was dropped or moved.

    If the times are plain numbers and not dates, `tick` is what a second stands for in messages.
    """

    def shown(time: int) -> str:
        return stamp(time) if tick is None else f"{time / 1e6 * tick:g}"

    gaps = np.diff(times)
    if (
        gaps.size
        and times[0] != NO_TIME
        and gaps.min() == gaps.max() > 0
        and dt in (None, gaps[0] / 1e6)
    ):
        return values, np.datetime64(int(times[0]), "us"), int(gaps[0]) / 1e6, Account()

    dropped = {"no readable time stamp": int((times == NO_TIME).sum())}
    notes, warnings = [], []
    order = np.flatnonzero(times != NO_TIME)
    if not order.size:
        raise InputError("No row has a time stamp.")
    if (np.diff(times[order]) < 0).any():
        order = order[np.argsort(times[order], kind="stable")]
        notes.append("Rows were sorted by time.")
    plausible = _plausible(times[order])
    if not plausible.all():
        dropped["time stamp far from all the others"] = int((~plausible).sum())
        warnings.append(
            f"Ignored far-off time stamps such as {shown(times[order[~plausible][0]])}."
        )
        order = order[plausible]
    first = int(times[order[0]])
    elapsed = times[order] - first

    phase, step = _find_grid(_distinct(elapsed), None if dt is None else dt * 1e6)
    spacing = f"{step / 1e6:g} s" if tick is None else f"{step / 1e6 * tick:g}"
    stray = _stray(elapsed, phase, step)
    if stray.sum() > max(_MOST_STRAY * stray.size, min(3, stray.size // 5)):
        raise InputError(
            f"The time stamps are not regular: {stray.sum():,} of {stray.size:,} lie off a grid of "
            f"{spacing}, the first at {shown(first + elapsed[stray][0])}. Resample the "
            "data, or give the true step with dt (--dt)."
        )
    dropped["time stamp off the grid"] = int(stray.sum())
    order, elapsed = order[~stray], elapsed[~stray]
    slots = np.rint((elapsed - phase) / step).astype(np.int64)

    keep, repeats, disputed = _settle_repeats(slots, values[order])
    if disputed > max(0.25 * keep.size, 24) or not keep.any():
        raise SharedStampsError(
            f"{disputed:,} of {keep.size:,} rows share their time stamp with a different row, "
            f"the first at {shown(first + elapsed[~keep][0])}."
        )
    dropped["exact repeat of another row"] = repeats
    dropped["same time stamp as a row with other values"] = disputed
    moved = int((np.abs(elapsed - phase - slots * step)[keep] > 1).sum())

    size = int(slots[-1] - slots[0]) + 1
    if size > min(limits.TIME_SLOTS, max(10**6, 1000 * slots.size)):
        raise InputError(
            f"{slots.size:,} rows from {shown(first)} to {shown(first + elapsed[-1])} need "
            f"{size:,} time slots of {spacing}. The limit is {limits.TIME_SLOTS:,}, and "
            "1,000 for each row. Correct the stamps, or read the periods separately."
        )
    limits.check_memory(16 * size * values.shape[1], "The series", "Read fewer columns.")
    grid = np.full((size, values.shape[1]), np.nan)
    grid[slots[keep] - slots[0]] = values[order[keep]]
    if empty := size - _distinct(slots).size:
        notes.append(f"{empty:,} time slots have no row, and are gaps.")
    changed = {"time stamp moved to the nearest slot": moved}
    account = Account() + Account(0, dropped, changed, tuple(notes), tuple(warnings))
    start = np.datetime64(first + round(phase + slots[0] * step), "us")
    return grid, start, step / 1e6, account


def elapsed_unit(given: str) -> tuple[str, float]:
    """The unit in which to keep an elapsed time, and the size of the given unit in it."""
    return ("s", _SECONDS[key]) if (key := given.lower()) in _SECONDS else (key or "time unit", 1.0)


def elapsed_ticks(elapsed: Array) -> tuple[Array, float]:
    """Plain numbers as times for `to_grid`, in millionths of a power of ten near their step."""
    steps = np.diff(np.unique(elapsed[np.isfinite(elapsed)]))
    tick = float(10 ** np.floor(np.log10(np.median(steps)))) if steps.size else 1.0
    ticks = elapsed / tick * 1e6
    whole = np.rint(np.nan_to_num(ticks).clip(-(2**62), 2**62)).astype(np.int64)
    return np.where(abs(ticks) < 2**62, whole, NO_TIME), tick


def on_one_grid(members: Mapping[str, Series]) -> dict[str, Series]:
    """Several series, padded with gaps so that they begin and end together."""
    first_name, first = next(iter(members.items()))
    for name, series in members.items():
        if not np.isclose(series.dt, first.dt, rtol=1e-9) or series.time_unit != first.time_unit:
            raise InputError(
                f"{name!r} has a time step of {series.dt:g} {series.time_unit}, but {first_name!r} "
                f"has {first.dt:g} {first.time_unit}. Average them to one step first."
            )
        if (series.start is None) != (first.start is None):
            raise InputError(f"Only one of {first_name!r} and {name!r} has time stamps.")
    offsets = np.zeros(len(members))
    if first.start is not None:
        starts = np.array([series.start for series in members.values()])
        offsets = (starts - first.start) / np.timedelta64(1, "s") / first.dt
    slots = np.rint(offsets).astype(np.int64)
    lead = int(slots.min())
    size = int((slots + [len(series) for series in members.values()]).max()) - lead
    limits.check_memory(16 * size * len(members) * len(first.names), "The series", "Read less.")
    shift = np.timedelta64(round(lead * first.dt * 1e6) * (first.start is not None), "us")
    out = {}
    for (name, series), slot, offset in zip(members.items(), slots, offsets, strict=True):
        values, moved = np.full((size, len(series.names)), np.nan), (slot - offset) * first.dt
        values[slot - lead :][: len(series)] = series.values
        note = f"The stamps were moved by {moved:+g} s, onto the grid of {first_name!r}."
        out[name] = series.replace(
            values=values,
            start=None if first.start is None else first.start + shift,
            account=series.account + Account(notes=(note,) * bool(abs(moved) > 1e-6)),
        )
    return out
