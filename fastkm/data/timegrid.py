"""Rows with time stamps, put on a regular grid. Times are int64 microseconds."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import limits
from fastkm.base.errors import InputError
from fastkm.data.account import Account
from fastkm.data.series import Series
from fastkm.data.times import SECOND, duration

NO_TIME = np.iinfo(np.int64).min
DISPUTED = "same time stamp as a row with other values"
FARTHEST_TIME = 2**62
"""From 0. Two times within it can be subtracted in int64."""

_FEWEST_TO_JUDGE = 6
"""Among fewer stamps, none is called far off."""
_STAMPS_FOR_A_FAR_ONE = 100
_FAR_FORGIVEN = 12
_STAMPS_FOR_A_FORGIVEN_FAR_ONE = 10
"""At either end, one in a hundred may be; or in a short table twelve, if that is one in ten."""
_FAR_STEPS = 1000
"""The gap before it must also be longer than this many usual ones."""

_SNAP = 0.1
"""Of a step: how far off the grid a stamp may be and still fill its slot."""
_MOST_STRAY = 0.05
_STRAYS_FORGIVEN = 3
_STAMPS_FOR_A_FORGIVEN_STRAY = 5
"""Stamps further off may be 5 % of all; or in a short table three, if that is one in five."""
_MOST_SLIPS = 0.1
_SLIP = 0.02
"""A step that is off by this share of one is a slip. That share of the steps may be."""
_MOST_DISPUTED = 0.25
_DISPUTED_FORGIVEN = 24
"""If more rows than both of these share a stamp and disagree, there are several series."""
_SLOTS_FOR_A_ROW = 1000
_FREE_SLOTS = 10**6
"""A grid with more slots than this may have only so many for each row."""
_BYTES_FOR_A_VALUE = 2 * 8
"""It is held on the grid, and in the `Series` that copies it."""
_SAME_STEP = 1e-9
"""The relative difference up to which two time steps are the same."""

_UNIT_SECONDS = {
    "ms": 1e-3,
    **dict.fromkeys(["s", "sec", "seconds"], 1.0),
    **dict.fromkeys(["min", "minutes"], 60.0),
    **dict.fromkeys(["h", "hours"], 3600.0),
    **dict.fromkeys(["d", "days"], 86400.0),
}


class SharedStampsError(InputError):
    """So many rows share their stamps that the table must hold several series."""


class Gridded(NamedTuple):
    values: Array
    start: np.datetime64
    dt: float
    """In seconds."""
    account: Account
    """What was dropped or moved."""


class _Grid(NamedTuple):
    """Slot n lies at phase + n * step, in microseconds since the first stamp."""

    phase: float
    step: float

    def position(self, elapsed: Array) -> Array:
        return (elapsed - self.phase) / self.step

    def strays(self, elapsed: Array) -> Array:
        """Which times are too far from every slot."""
        position = self.position(elapsed)
        return np.abs(position - np.rint(position)) > _SNAP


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
    if times.size < _FEWEST_TO_JUDGE:
        return keep
    gaps = np.diff(times)
    if not gaps.any():
        return keep
    forgiven = min(_FAR_FORGIVEN, times.size // _STAMPS_FOR_A_FORGIVEN_FAR_ONE)
    few = max(1, forgiven, times.size // _STAMPS_FOR_A_FAR_ONE)
    length_of_the_rest = times[-few - 1] - times[few]
    far = gaps > max(length_of_the_rest, _FAR_STEPS * np.median(gaps[gaps > 0]))
    early = np.flatnonzero(far[:few])
    if early.size:
        keep[: early[-1] + 1] = False
    late = np.flatnonzero(far[-few:])
    if late.size:
        keep[times.size - few + late[0] :] = False
    return keep


def _likely_steps(elapsed: Array) -> list[float]:
    """In order of preference."""
    gaps = np.diff(elapsed)
    if not gaps.size:
        raise InputError("There is only one time stamp, so there is no time step. Give more rows.")
    commonest = float(_commonest(gaps))
    if not (elapsed % commonest).any():
        return [commonest]
    # Stamps that jitter or were rounded: fit a line, and prefer a round step that holds.
    slots = np.concatenate([[0], np.cumsum(np.rint(gaps / np.median(gaps)))])
    fitted = float(np.polyfit(slots, elapsed, 1)[0])
    return [commonest, float(f"{fitted:.3g}"), fitted]


def _likely_phases(elapsed: Array, step: float) -> Iterator[float]:
    """The commonest offset; then, for stamps that jitter, the mean one around the circle."""
    offsets = elapsed % step
    yield float(_commonest(offsets))
    angle = np.angle(np.exp(2j * np.pi * offsets / step).mean())
    yield float(np.rint(angle / (2 * np.pi) * step))


def _find_grid(elapsed: Array, given_step: float | None) -> _Grid:
    """For distinct, sorted times that begin at 0: the first grid with the fewest strays."""
    steps = _likely_steps(elapsed) if given_step is None else [given_step]
    strays = {}
    for step in steps:
        for phase in _likely_phases(elapsed, step):
            grid = _Grid(phase, step)
            strays[grid] = int(grid.strays(elapsed).sum())
            if not strays[grid]:
                return grid
    return min(strays, key=strays.__getitem__)


def _settle_repeats(slots: Array, values: Array) -> tuple[Array, int, int]:
    """Which of the sorted rows to keep, and how many repeat or contradict another."""
    again = np.flatnonzero(slots[1:] == slots[:-1]) + 1
    here = values[again]
    before = values[again - 1]
    differs = ((here != before) & ~(np.isnan(here) & np.isnan(before))).any(axis=1)
    disputed = np.isin(slots, slots[again[differs]])
    keep = ~disputed
    keep[again] = False
    return keep, int((~keep & ~disputed).sum()), int(disputed.sum())


class _Placement:
    """The rows of a table on their way to a grid. Each step drops some, and says why."""

    def __init__(self, times: Array, tick: float | None) -> None:
        self.tick = tick
        self.rows = np.flatnonzero(times != NO_TIME)  # of the table: those that are still in
        self.times = times[self.rows]
        self.dropped = {"no readable time stamp": times.size - self.rows.size}
        self.slips = 0
        self.notes: list[str] = []
        self.warnings: list[str] = []
        if not self.rows.size:
            raise InputError("No row has a time stamp.")

    def _take(self, which: Array) -> None:
        self.rows = self.rows[which]
        self.times = self.times[which]

    def shown(self, time: float) -> str:
        return stamp(int(time)) if self.tick is None else f"{time / SECOND * self.tick:g}"

    def shown_step(self, step: float) -> str:
        return f"{step / SECOND:g} s" if self.tick is None else self.shown(step)

    def sort(self) -> None:
        if (np.diff(self.times) < 0).any():
            self._take(np.argsort(self.times, kind="stable"))
            self.notes.append("Rows were sorted by time.")

    def drop_far_off(self) -> None:
        plausible = _plausible(self.times)
        if plausible.all():
            return
        far_off = self.times[~plausible]
        self.dropped["time stamp far from all the others"] = far_off.size
        self.warnings.append(f"Ignored far-off time stamps such as {self.shown(far_off[0])}.")
        self._take(plausible)

    def undo_slips(self, step: float) -> bool:
        """Count the slots step by step, if a logger came late and then kept its new beat."""
        elapsed = self.times - self.times[0]
        steps = np.diff(elapsed) / step
        slips = np.abs(steps - np.rint(steps)) > _SLIP
        if slips.mean() > _MOST_SLIPS:
            return False
        slots = np.concatenate([[0], np.cumsum(np.rint(steps))])
        counted = np.rint(slots * step).astype(np.int64)
        self.slips = int(slips.sum())
        self.warnings.append(
            f"The clock slips {self.slips:,} times, so the rows were placed step by step. They lie "
            f"up to {self.shown_step(np.abs(elapsed - counted).max())} from their stamps."
        )
        self.times = self.times[0] + counted
        return True

    def drop_strays(self, stray: Array, step: float) -> None:
        count = int(stray.sum())
        forgiven = min(_STRAYS_FORGIVEN, stray.size // _STAMPS_FOR_A_FORGIVEN_STRAY)
        if count > max(_MOST_STRAY * stray.size, forgiven):
            raise InputError(
                f"The time stamps are not regular: {count:,} of {stray.size:,} lie off a grid of "
                f"{self.shown_step(step)}, the first at {self.shown(self.times[stray][0])}. "
                "Resample the data, or give the true step with dt (--dt)."
            )
        self.dropped["time stamp off the grid"] = count
        if count:
            self._take(~stray)

    def one_for_each_slot(self, slots: Array, values: Array) -> Array:
        """Which rows fill their slots. The others still count for the extent of the grid."""
        keep, repeats, disputed = _settle_repeats(slots, values[self.rows])
        if disputed > max(_MOST_DISPUTED * keep.size, _DISPUTED_FORGIVEN) or not keep.any():
            raise SharedStampsError(
                f"{disputed:,} of {keep.size:,} rows share their time stamp with a different row, "
                f"the first at {self.shown(self.times[~keep][0])}."
            )
        self.dropped["exact repeat of another row"] = repeats
        self.dropped[DISPUTED] = disputed
        return keep

    def account(self, moved: int) -> Account:
        changed = {"time stamp moved to the nearest slot": moved, "the clock slips": self.slips}
        own = Account(0, self.dropped, changed, tuple(self.notes), tuple(self.warnings))
        return Account() + own  # which leaves out the reasons that apply to no row


def _even_step(times: Array) -> float | None:
    """In seconds, if the times are a full grid already."""
    gaps = np.diff(times)
    if gaps.size and times[0] != NO_TIME and gaps.min() == gaps.max() > 0:
        return int(gaps[0]) / SECOND
    return None


def to_grid(
    times: Array, values: Array, dt: float | None = None, tick: float | None = None
) -> Gridded:
    """The values on a grid with the step `dt`, or with the one that the times suggest.

    If the times are plain numbers and not dates, `tick` is what a second stands for in messages.
    """
    even_step = _even_step(times)
    if even_step is not None and dt in (None, even_step):
        return Gridded(values, np.datetime64(int(times[0]), "us"), even_step, Account())

    placement = _Placement(times, tick)
    placement.sort()
    placement.drop_far_off()
    first = int(placement.times[0])
    elapsed = placement.times - first
    distinct = _distinct(elapsed)
    grid = _find_grid(distinct, None if dt is None else dt * SECOND)
    strays = grid.strays(elapsed)
    if strays.mean() > _MOST_STRAY:
        usual_step = _likely_steps(distinct)[0] if dt is None else grid.step
        if placement.undo_slips(usual_step):
            grid = _Grid(0, usual_step)
            strays = grid.strays(placement.times - first)
    placement.drop_strays(strays, grid.step)

    elapsed = placement.times - first
    slots = np.rint(grid.position(elapsed)).astype(np.int64)
    keep = placement.one_for_each_slot(slots, values)
    is_moved = np.abs(elapsed - grid.phase - slots * grid.step) > 1  # by more than rounding

    size = int(slots[-1] - slots[0]) + 1
    if size > min(limits.TIME_SLOTS, max(_FREE_SLOTS, _SLOTS_FOR_A_ROW * slots.size)):
        raise InputError(
            f"{slots.size:,} rows from {placement.shown(first)} to "
            f"{placement.shown(placement.times[-1])} need {size:,} time slots of "
            f"{placement.shown_step(grid.step)}. The limit is {limits.TIME_SLOTS:,}, and "
            f"{_SLOTS_FOR_A_ROW:,} for each row. Correct the stamps, or read the periods "
            "separately."
        )
    columns = values.shape[1]
    limits.check_memory(_BYTES_FOR_A_VALUE * size * columns, "The series", "Read fewer columns.")
    gridded = np.full((size, columns), np.nan)
    gridded[slots[keep] - slots[0]] = values[placement.rows[keep]]
    empty = size - _distinct(slots).size
    if empty:
        placement.notes.append(f"{empty:,} time slots have no row, and are gaps.")
    start = np.datetime64(first + round(grid.phase + slots[0] * grid.step), "us")
    account = placement.account(moved=int(is_moved[keep].sum()))
    return Gridded(gridded, start, grid.step / SECOND, account)


def elapsed_unit(given: str) -> tuple[str, float]:
    """The unit in which to keep an elapsed time, and the size of the given unit in it."""
    unit = given.lower()
    if unit in _UNIT_SECONDS:
        return "s", _UNIT_SECONDS[unit]
    return unit or "time unit", 1.0


def elapsed_ticks(elapsed: Array) -> tuple[Array, float]:
    """Plain numbers as times for `to_grid`, in millionths of a power of ten near their step."""
    steps = np.diff(np.unique(elapsed[np.isfinite(elapsed)]))
    tick = float(10 ** np.floor(np.log10(np.median(steps)))) if steps.size else 1.0
    times = elapsed / tick * SECOND
    whole = np.rint(np.nan_to_num(times).clip(-FARTHEST_TIME, FARTHEST_TIME)).astype(np.int64)
    return np.where(abs(times) < FARTHEST_TIME, whole, NO_TIME), tick


def _check_same_clock(name: str, series: Series, first_name: str, first: Series) -> None:
    if not np.isclose(series.dt, first.dt, rtol=_SAME_STEP) or series.time_unit != first.time_unit:
        raise InputError(
            f"{name!r} has a time step of {series.dt:g} {series.time_unit}, but {first_name!r} "
            f"has {first.dt:g} {first.time_unit}. Average them to one step first."
        )
    if (series.start is None) != (first.start is None):
        raise InputError(f"Only one of {first_name!r} and {name!r} has time stamps.")


def on_one_grid(members: Mapping[str, Series]) -> dict[str, Series]:
    """Several series, padded with gaps so that they begin and end together."""
    first_name, first = next(iter(members.items()))
    for name, series in members.items():
        _check_same_clock(name, series, first_name, first)

    # Where each begins, in steps after the first series does.
    offsets = np.zeros(len(members))
    if first.start is not None:
        starts = np.array([series.start for series in members.values()])
        offsets = (starts - first.start) / np.timedelta64(1, "s") / first.dt
    slots = np.rint(offsets).astype(np.int64)
    earliest = int(slots.min())
    lengths = [len(series) for series in members.values()]
    size = int((slots + lengths).max()) - earliest
    columns = len(members) * len(first.names)
    limits.check_memory(_BYTES_FOR_A_VALUE * size * columns, "The series", "Read less.")
    start = None if first.start is None else first.start + duration(earliest * first.dt)

    padded = {}
    for (name, series), slot, offset in zip(members.items(), slots, offsets, strict=True):
        values = np.full((size, len(series.names)), np.nan)
        begin = slot - earliest
        values[begin : begin + len(series)] = series.values
        notes = []
        moved = (slot - offset) * first.dt
        if abs(moved) > 1 / SECOND:
            notes.append(f"The stamps were moved by {moved:+g} s, onto the grid of {first_name!r}.")
        account = series.account + Account(notes=tuple(notes))
        padded[name] = series.replace(values=values, start=start, account=account)
    return padded
