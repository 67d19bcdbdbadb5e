"""Placing timestamped rows on a regular time grid.

Times are int64 microseconds, or millionths of a `tick` if they are not dates. `members` gives the
series of each row, or is None for one series. A slot is a point of the grid, and a stray is a
timestamp that is too far from every slot.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import limits
from fastkm.base.diagnostics import Severity
from fastkm.base.errors import AmbiguousError, InputError
from fastkm.data.account import Account, noting
from fastkm.data.series import Series
from fastkm.data.times import SECOND, duration
from fastkm.data.units import unit_of

NO_TIME = np.iinfo(np.int64).min
FARTHEST_TIME = 2**62
"""The largest magnitude of a time, so that two can be subtracted in int64."""

_FEWEST_TO_JUDGE = 6
"""The fewest timestamps among which one can be called far off."""
_TIMESTAMPS_FOR_A_FAR_ONE = 100
_FAR_FORGIVEN = 12
_TIMESTAMPS_FOR_A_FORGIVEN_FAR_ONE = 10
"""One timestamp in 100 may be far off at either end, or up to 12 if that is one in ten."""
_FAR_STEPS = 1000
"""The number of usual steps that the gap to a far-off timestamp must also exceed."""

_SNAP = 0.1
"""The share of a step by which a timestamp may be off the grid and still fill its slot."""
_MOST_STRAY = 0.05
_STRAYS_FORGIVEN = 3
_TIMESTAMPS_FOR_A_FORGIVEN_STRAY = 5
"""Strays may be 5 % of all timestamps, or up to three if that is at most one in five."""
_FEWEST_SINGLE_STEPS = 0.05
"""The least share of steps that are one slot long. With fewer, a grid loses nearly all pairs."""
_MOST_SLIPS = 0.1
_SLIP = 0.02
"""A step that is off by this share of `dt` is a slip. `_MOST_SLIPS` of all steps may be slips."""
_MOST_DISPUTED = 0.25
_DISPUTED_FORGIVEN = 24
"""The share and number of rows with equal times but other values that suggest several series."""
_SLOTS_FOR_A_ROW = 1000
_FREE_SLOTS = 10**6
"""A grid with more slots than this may have only so many for each row."""
_BYTES_FOR_A_VALUE = 2 * 8
"""The memory for one value, which is held on the grid and in the `Series` that copies it."""
_SAME_STEP = 1e-9
"""The relative difference up to which two time steps are the same."""

STEP_TOLERANCE = 0.02
"""Two steps of a clock are the same if they differ by less than this share."""
_SECONDS_KEPT = 1e-3, 86400.0
"""The range of units, in seconds, from which an elapsed time is converted to seconds."""
_RARE_STEP = 0.01
_STEADY_STEPS = 24
"""The number of consecutive equal steps that show a logging interval, and not gaps."""
_RESTART_SPAN = 0.05
_SHUFFLED_SHARE = 0.3
"""A clock restarts if it goes back by `_RESTART_SPAN` of its span. If over this share of its
steps go back, the rows are shuffled instead."""


class _Grid(NamedTuple):
    """Slot n lies at phase + n * step, in microseconds since the first timestamp."""

    phase: float
    step: float

    def position(self, elapsed: Array) -> Array:
        return (elapsed - self.phase) / self.step

    def strays(self, elapsed: Array) -> Array:
        """Mark the times that are too far from every slot."""
        position = self.position(elapsed)
        return np.abs(position - np.rint(position)) > _SNAP


def timestamp(time: int) -> str:
    return str(np.datetime64(int(time), "us").astype("datetime64[s]")).replace("T", " ")


def _commonest(numbers: Array) -> int:
    values, counts = np.unique(numbers, return_counts=True)
    return int(values[np.argmax(counts)])


def _in_series(times: Array, members: Array | None, in_time_order: bool) -> tuple[Any, Any]:
    """Give the rows that have a time, series by series, and which steps stay within a series."""
    rows: Any = slice(None)
    if members is not None or (times == NO_TIME).any():
        rows = np.flatnonzero(times != NO_TIME)
    if in_time_order and (np.diff(times[rows]) < 0).any():
        rows = np.arange(times.size)[rows][np.argsort(times[rows], kind="stable")]
    if members is None:
        return rows, slice(None)
    rows = rows[np.argsort(members[rows], kind="stable")]
    return rows, np.diff(members[rows]) == 0


def steps_within(times: Array, members: Array | None, in_time_order: bool = False) -> Array:
    """Give the steps of a clock within each series, in the order of the rows or of the times."""
    rows, within = _in_series(times, members, in_time_order)
    return np.diff(times[rows])[within]


def _usual(steps: Array) -> int:
    moves = steps[steps > 0]
    return int(np.quantile(moves, 0.5, method="lower")) if moves.size else 0


def usual_step(times: Array, members: Array | None = None) -> int:
    return _usual(steps_within(times, members, in_time_order=True))


def regularity(times: Array, members: Array | None, tolerance: float = STEP_TOLERANCE) -> float:
    """Give the share of a clock's steps that are the usual one. Repeats count against it."""
    steps = steps_within(times, members, in_time_order=True)
    usual = _usual(steps)
    return (
        np.count_nonzero(np.abs(steps - usual) <= tolerance * usual) / times.size if usual else 0.0
    )


def restarts(times: Array, members: Array | None) -> Array:
    """Find the rows at which a clock goes far back and stays there, unlike one wrong timestamp."""
    rows, within = _in_series(times, members, in_time_order=False)
    ordered = times[rows]
    steps = np.zeros(max(ordered.size - 1, 0))
    steps[within] = np.diff(ordered)[within]
    falls, rises = np.flatnonzero(steps < 0), np.flatnonzero(steps > 0)
    if falls.size > rises.size:  # the newest row comes first
        falls, ordered = rises, -ordered
    if not 0 < falls.size <= _SHUFFLED_SHARE * steps.size:
        return falls[:0]
    before = np.minimum(ordered[falls], ordered[np.maximum(falls - 1, 0)])
    after = np.maximum(ordered[falls + 1], ordered[np.minimum(falls + 2, steps.size)])
    span = np.ptp(np.quantile(ordered, [0.01, 0.99]))
    return np.sort(np.arange(times.size)[rows][falls[before - after >= _RESTART_SPAN * span] + 1])


def clashes(times: Array, members: Array | None, values: Sequence[Array]) -> tuple[int, Array]:
    """Count the rows that repeat a time of their series, and give the times that clash."""
    rows, within = _in_series(times, members, in_time_order=True)
    is_repeat = np.diff(times[rows]) == 0
    again = np.flatnonzero(is_repeat if members is None else is_repeat & within)
    if not again.size:
        return 0, times[:0]
    first, second = (np.arange(times.size)[rows][again + shift] for shift in (0, 1))
    differs = [~np.isclose(x[first], x[second], 0, 0, equal_nan=True) for x in values]
    return again.size, times[second[np.any(differs, axis=0)]]


def _distinct(ordered: Array) -> Array:
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])]


def _plausible(times: Array) -> Array:
    """Mark all sorted times but the few that lie further from the rest than the rest is long."""
    keep = np.ones(times.size, bool)
    if times.size < _FEWEST_TO_JUDGE:
        return keep
    gaps = np.diff(times)
    if not gaps.any():
        return keep
    forgiven = min(_FAR_FORGIVEN, times.size // _TIMESTAMPS_FOR_A_FORGIVEN_FAR_ONE)
    few = max(1, forgiven, times.size // _TIMESTAMPS_FOR_A_FAR_ONE)
    length_of_the_rest = times[-few - 1] - times[few]
    far = gaps > max(length_of_the_rest, _FAR_STEPS * np.median(gaps[gaps > 0]))
    early = np.flatnonzero(far[:few])
    if early.size:
        keep[: early[-1] + 1] = False
    late = np.flatnonzero(far[-few:])
    if late.size:
        keep[times.size - few + late[0] :] = False
    return keep


def _likely_phases(elapsed: Array, step: float) -> Iterator[float]:
    """Yield the commonest offset from the grid, and then the circular mean, in case of jitter."""
    offsets = elapsed % step
    yield float(_commonest(offsets))
    angle = np.angle(np.exp(2j * np.pi * offsets / step).mean())
    yield float(np.rint(angle / (2 * np.pi) * step))


def _find_grid(elapsed: Array, steps: Sequence[float]) -> tuple[_Grid, int]:
    """Give the first grid with the fewest strays, and their number. The times are distinct."""
    strays = {}
    for step in steps:
        for phase in _likely_phases(elapsed, step):
            grid = _Grid(phase, step)
            strays[grid] = int(grid.strays(elapsed).sum())
            if not strays[grid]:
                return grid, 0
    return min(strays.items(), key=lambda item: item[1])


def _step_of(gaps: Array) -> float:
    """Find the step of the grid on which times lie that are these distances apart."""
    lengths, counts = np.unique(gaps, return_counts=True)
    commonest = float(lengths[np.argmax(counts)])
    if not (lengths % commonest).any():
        return commonest
    # Timestamps that jitter or were rounded: fit a line, and prefer a round step that holds.
    elapsed = np.concatenate([[0], np.cumsum(gaps)])
    slots = np.concatenate([[0], np.cumsum(np.rint(gaps / np.median(gaps)))])
    fitted = float(np.polyfit(slots, elapsed, 1)[0])
    grid, strays = _find_grid(elapsed, [commonest, float(f"{fitted:.3g}"), fitted])
    if strays <= _MOST_STRAY * elapsed.size:
        return grid.step
    # Where most rows are missing, the commonest gap is several steps long.
    shortest = float(lengths[np.argmax(counts >= _RARE_STEP * gaps.size)])
    return (
        shortest if counts[lengths % shortest > 0].sum() <= _MOST_STRAY * gaps.size else commonest
    )


def _shown(time: float, tick: float | None) -> str:
    return timestamp(int(time)) if tick is None else f"{time / SECOND * tick:g}"


def _ask_about_another_step(
    gaps: Array, ends: Array, step: float, tick: float | None, unit: str
) -> None:
    """Refuse a clock that keeps another step for long. On one grid, that period would be lost."""
    is_other = np.abs(gaps - step) > _SNAP * step
    if np.count_nonzero(is_other) < _STEADY_STEPS:
        return
    is_steady = is_other[1:] & np.isclose(gaps[1:], gaps[:-1], rtol=STEP_TOLERANCE, atol=0)
    bounds = np.flatnonzero(np.diff(is_steady, prepend=False, append=False)).reshape(-1, 2)
    is_long = bounds[:, 1] - bounds[:, 0] >= _STEADY_STEPS
    keeps_its_step = np.isclose(gaps[bounds[:, 0]], gaps[bounds[:, 1]], STEP_TOLERANCE, atol=0)
    bounds = bounds[is_long & keeps_its_step]
    lengths = np.array([gaps[first : last + 1].sum() for first, last in bounds])
    if (
        lengths.sum() > _MOST_STRAY * (gaps[~is_other].sum() + lengths.sum())
        or np.diff(bounds).sum() > _MOST_STRAY * gaps.size
    ):
        first, last = bounds[np.argmax(lengths)]
        usual, other = (x / SECOND * (tick or 1) for x in (step, gaps[first]))
        raise AmbiguousError(
            f"The time step is mostly {usual:g} {unit}, but {other:g} {unit} from "
            f"{_shown(ends[first] - gaps[first], tick)} to {_shown(ends[last], tick)}. Read each "
            "series by itself, and each period with since and until (--from, --to). To count the "
            f"time between the sparser rows as gaps, give dt={min(usual, other):g} (--dt "
            f"{min(usual, other):g})."
        )


def _gaps(times: Array, members: Array | None) -> tuple[Array, Array]:
    """Give the steps by which the series move on in time, and the time at the end of each."""
    rows, within = _in_series(times, members, in_time_order=True)
    ordered = times[rows]
    if members is None:
        ordered = ordered[_plausible(ordered)]
    gaps, ends = np.diff(ordered)[within], ordered[1:][within]
    if not gaps.any():
        raise InputError("No series has two rows at different times, so there is no time step.")
    return gaps[gaps > 0], ends[gaps > 0]


def median_step(times: Array, members: Array | None, tick: float | None) -> float:
    return float(np.median(_gaps(times, members)[0])) / SECOND * (tick or 1)


def _fits_a_grid(gaps: Array, step: float) -> bool:
    """Tell whether times that are these distances apart can be placed as `to_grid` does it."""
    steps = gaps / step
    is_slip = np.abs(steps - np.rint(steps)) > _SLIP
    # Whole years fit a grid of one year, even if hardly two of them follow each other.
    if np.mean(np.rint(steps) == 1) < _FEWEST_SINGLE_STEPS:
        return False
    if is_slip.mean() <= _MOST_SLIPS:
        return True
    _, strays = _find_grid(np.concatenate([[0], np.cumsum(gaps)]), [step])
    return not _are_too_many(strays, gaps.size + 1)


def _are_too_many(strays: int, timestamps: int) -> bool:
    forgiven = min(_STRAYS_FORGIVEN, timestamps // _TIMESTAMPS_FOR_A_FORGIVEN_STRAY)
    return strays > max(_MOST_STRAY * timestamps, forgiven)


def find_step(times: Array, members: Array | None, tick: float | None, unit: str) -> float | None:
    """Find the one time step of some series, in `unit`, or None if their steps are uneven."""
    gaps = np.diff(times)
    if members is None and gaps.size and times[0] != NO_TIME and gaps.min() == gaps.max() > 0:
        return float(gaps[0]) / SECOND * (tick or 1)
    gaps, ends = _gaps(times, members)
    step = _step_of(gaps)
    if not _fits_a_grid(gaps, step):
        return None
    _ask_about_another_step(gaps, ends, step, tick, unit)
    return step / SECOND * (tick or 1)


def _settle_repeats(slots: Array, values: Array) -> tuple[Array, int, int]:
    """Mark the sorted rows to keep, and count those that repeat or contradict another."""
    again = np.flatnonzero(slots[1:] == slots[:-1]) + 1
    here = values[again]
    before = values[again - 1]
    differs = ((here != before) & ~(np.isnan(here) & np.isnan(before))).any(axis=1)
    disputed = np.isin(slots, slots[again[differs]])
    keep = ~disputed
    keep[again] = False
    return keep, int((~keep & ~disputed).sum()), int(disputed.sum())


class _Placement:
    """The rows of a table while they are placed on a grid, with the reasons for those dropped."""

    def __init__(self, times: Array, tick: float | None, unit: str) -> None:
        self.tick = tick
        self.unit = unit
        self.rows = np.arange(times.size)  # the table's rows that have not been dropped
        self.times = times
        # The reasons are keys in summary.json, so they keep the spelling "time stamp".
        self.dropped: dict[str, int] = {}
        self.slips = 0
        self.notes = Account()

    def _take(self, which: Array) -> None:
        self.rows = self.rows[which]
        self.times = self.times[which]

    def shown(self, time: float) -> str:
        return _shown(time, self.tick)

    def shown_step(self, step: float) -> str:
        return f"{step / SECOND * (self.tick or 1):g} {self.unit}"

    def sort(self) -> None:
        if (np.diff(self.times) < 0).any():
            self._take(np.argsort(self.times, kind="stable"))
            self.notes += noting("sorted", "Rows were sorted by time.")

    def drop_far_off(self) -> None:
        plausible = _plausible(self.times)
        if plausible.all():
            return
        far_off = self.times[~plausible]
        self.dropped["time stamp far from all the others"] = far_off.size
        text = f"Ignored far-off timestamps such as {self.shown(far_off[0])}."
        self.notes += noting("far-off-stamps", text, Severity.MINOR)
        self._take(plausible)

    def undo_slips(self, step: float) -> bool:
        """Count the slots step by step, if a logger was late and then kept its new phase."""
        elapsed = self.times - self.times[0]
        steps = np.diff(elapsed) / step
        slips = np.abs(steps - np.rint(steps)) > _SLIP
        if slips.mean() > _MOST_SLIPS:
            return False
        slots = np.concatenate([[0], np.cumsum(np.rint(steps))])
        counted = np.rint(slots * step).astype(np.int64)
        self.slips = int(slips.sum())
        text = (
            f"The clock slips {self.slips:,} times, so the rows were placed step by step. They lie "
            f"up to {self.shown_step(np.abs(elapsed - counted).max())} from their timestamps."
        )
        self.notes += noting("clock-slips", text, Severity.DOUBTFUL_ROWS)
        self.times = self.times[0] + counted
        return True

    def drop_strays(self, stray: Array, step: float) -> None:
        count = int(stray.sum())
        if _are_too_many(count, stray.size):
            raise InputError(
                f"The timestamps are not regular: {count:,} of {stray.size:,} lie off a grid of "
                f"{self.shown_step(step)}, the first at {self.shown(self.times[stray][0])}. If "
                "the sampling was even and only the timestamps are not, ignore them with "
                "time='none' (--time none), and give the step with dt (--dt). Otherwise give no "
                "dt, and the rows keep their own times."
            )
        self.dropped["time stamp off the grid"] = count
        if count:
            self._take(~stray)

    def one_for_each_slot(self, slots: Array, values: Array) -> Array:
        """Mark the rows that fill their slots. The others still count for the grid's extent."""
        keep, repeats, disputed = _settle_repeats(slots, values[self.rows])
        if disputed > max(_MOST_DISPUTED * keep.size, _DISPUTED_FORGIVEN) or not keep.any():
            raise AmbiguousError(
                f"{disputed:,} of {keep.size:,} rows share their timestamp with a different row, "
                f"the first at {self.shown(self.times[~keep][0])}. If they are several series, "
                "read each by itself with where (--where NAME=VALUE). If the timestamps are too "
                "coarse, ignore them with time='none' (--time none), and give the step with dt "
                "(--dt)."
            )
        self.dropped["exact repeat of another row"] = repeats
        self.dropped["same time stamp as a row with other values"] = disputed
        return keep

    def account(self, moved: int) -> Account:
        changed = {"time stamp moved to the nearest slot": moved, "the clock slips": self.slips}
        return self.notes + Account(0, self.dropped, changed)


def to_grid(
    times: Array, values: Array, dt: float, tick: float | None, unit: str
) -> tuple[Array, np.datetime64 | None, Account]:
    """Put rows on a grid with the step `dt`. Give its values, its first date, and an account.

    If the times are plain numbers and not dates, a million of them make `tick` in `unit`.
    """
    step = dt / (tick or 1) * SECOND
    step = round(step) if abs(step - round(step)) < _SAME_STEP * step else step
    if (np.diff(times) == step).all():
        return values, None if tick else np.datetime64(int(times[0]), "us"), Account()

    placement = _Placement(times, tick, unit)
    placement.sort()
    placement.drop_far_off()
    first = int(placement.times[0])
    elapsed = placement.times - first
    grid, _ = _find_grid(_distinct(elapsed), [step])
    strays = grid.strays(elapsed)
    if strays.mean() > _MOST_STRAY and placement.undo_slips(step):
        grid = _Grid(0, step)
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
            f"{_SLOTS_FOR_A_ROW:,} for each row. Correct the timestamps, or read the periods "
            "separately."
        )
    columns = values.shape[1]
    limits.check_memory(_BYTES_FOR_A_VALUE * size * columns, "The series", "Read fewer columns.")
    gridded = np.full((size, columns), np.nan)
    gridded[slots[keep] - slots[0]] = values[placement.rows[keep]]
    start = np.datetime64(first + round(grid.phase + slots[0] * grid.step), "us")
    account = placement.account(moved=int(is_moved[keep].sum()))
    return gridded, None if tick else start, account


def in_time_order(
    times: Array, values: Array, tick: float | None, unit: str
) -> tuple[Array, Account]:
    """Sort rows that keep their uneven times. Return those that stay, and an account."""
    placement = _Placement(times, tick, unit)
    placement.sort()
    keep = placement.one_for_each_slot(placement.times, values)
    return placement.rows[keep], placement.account(moved=0)


def elapsed_unit(given: str) -> tuple[str, float]:
    """Return the unit in which to keep an elapsed time, and the given unit's size in it."""
    unit = unit_of(given, "time")
    if unit and _SECONDS_KEPT[0] <= unit.size <= _SECONDS_KEPT[1]:
        return "s", unit.size
    return given or "time unit", 1.0


def elapsed_ticks(elapsed: Array) -> tuple[Array, float]:
    """Convert numbers to integer times, in millionths of a tick: a power of ten near their step."""
    steps = np.diff(elapsed[np.isfinite(elapsed)])
    if not (steps > 0).all():
        steps = np.diff(np.unique(elapsed[np.isfinite(elapsed)]))
    tick = float(10 ** np.floor(np.log10(np.median(steps)))) if steps.size else 1.0
    times = elapsed / tick * SECOND
    whole = np.rint(np.nan_to_num(times).clip(-FARTHEST_TIME, FARTHEST_TIME)).astype(np.int64)
    return np.where(abs(times) < FARTHEST_TIME, whole, NO_TIME), tick


def _check_same_clock(name: str, series: Series, first_name: str, first: Series) -> None:
    if (
        not np.isclose(series.dt, first.dt, rtol=_SAME_STEP, atol=0)
        or series.time_unit != first.time_unit
    ):
        raise InputError(
            f"{name!r} has a time step of {series.dt:g} {series.time_unit}, but {first_name!r} "
            f"has {first.dt:g} {first.time_unit}. Average them to one step first."
        )
    if (series.start is None) != (first.start is None):
        raise InputError(f"Only one of {first_name!r} and {name!r} has timestamps.")


def on_one_grid(members: Mapping[str, Series]) -> dict[str, Series]:
    """Pad several series with gaps, so that they begin and end together."""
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
        account = series.account
        moved = (slot - offset) * first.dt
        if abs(moved) > 1 / SECOND:
            text = f"The timestamps were moved by {moved:+g} s, onto the grid of {first_name!r}."
            account += noting("moved-to-one-grid", text)
        padded[name] = series.replace(values=values, start=start, account=account)
    return padded
