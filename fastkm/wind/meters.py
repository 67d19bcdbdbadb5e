"""Conversion to power from the energy of each step, or from a running (cumulative) meter."""

from dataclasses import replace

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import AmbiguousError, InputError
from fastkm.data.account import Account, noting
from fastkm.data.roles import is_energy
from fastkm.data.series import Series
from fastkm.data.units import symbol_of, unit_of
from fastkm.files.sensors import STUCK, stuck_sensors
from fastkm.wind.conventions import SECONDS_PER_HOUR
from fastkm.wind.stretches import covered, stretches_of

_RISES_FOR_A_FALL = 5
"""The ratio of total rise to total fall that marks a meter. For a power it is about 1."""
_RISES_IF_SURE = 2
"""The ratio that suffices for a long column named as an energy, which may be reset hourly."""
_CLEARLY_MORE = 1.2
"""The least ratio of rising to falling steps in a meter. This cheap test comes first."""
_FEWEST_ROWS = 1000
"""The rows needed to infer a meter from its values alone. Fewer could be a sorted table."""
_LARGE_QUANTILE = 0.99
_JUMP = 1.5
"""A meter that moves by this many times its usual large step has been set, or has caught up."""
_LARGEST_DRAW = 0.1
"""The share of the top power that an idle turbine may draw. A larger fall is a reset."""
_MOST_LONE = 0.2
"""The share of isolated rises, with no change on either side, that makes a meter too coarse."""
_SHORTEST_PERIOD = 24
"""The number of successive equal gaps that shows a longer logging interval, not lost rows."""


def _is_meter(values: Array, rises_for_a_fall: float) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    if np.count_nonzero(steps > 0) <= np.count_nonzero(steps < 0) * _CLEARLY_MORE:
        return False
    # A reset, or a reading that drops out, must count no more than an ordinary step.
    usual = np.quantile(np.abs(steps[steps != 0]), 0.75)
    steps = steps.clip(-usual, usual)
    return bool(steps[steps > 0].sum() > -rises_for_a_fall * steps[steps < 0].sum())


def _without_dropouts(meter: Array) -> Array:
    """Mask the zeros that a logger writes for missed readings. After a reset a meter stays low."""
    read = np.flatnonzero(np.isfinite(meter) & (meter != 0))
    zeros = np.flatnonzero(meter == 0)
    following = np.searchsorted(read, zeros)
    inside = (following > 0) & (following < read.size)
    before = meter[read[following[inside] - 1]]
    after = meter[read[following[inside]]]
    mended = meter.copy()
    mended[zeros[inside][(after > before / 2) & (before > 0)]] = np.nan
    return mended


def _steps_of(meter: Array, name: str) -> tuple[Array, int]:
    """Return the meter's gain in each step, and the number of steps masked as jumps or dropouts."""
    steps = np.diff(_without_dropouts(meter), prepend=np.nan)
    rises = steps > 0
    lone = rises[1:-1] & (steps[:-2] == 0) & (steps[2:] == 0)
    if lone.sum() >= _MOST_LONE * rises.sum():
        raise InputError(
            f"The meter {name!r} is read less often than the rows come, or counts too coarsely, so "
            "it shows no power for single rows. Keep only every sixth row or so, or give a power."
        )
    large = np.quantile(steps[rises], _LARGE_QUANTILE, method="lower")
    jumps = (steps > _JUMP * large) | (steps < -_LARGEST_DRAW * large)
    # A meter that stands still and then catches up was stuck. The turbine ran, so mask those rows.
    still = stretches_of(steps == 0)
    caught_up = np.append(steps > _JUMP * large, False)[still[:, 1]]
    masked = jumps | covered(still[caught_up], steps.size)
    steps[masked] = np.nan
    return steps, int(np.isnan(steps).sum() - np.isnan(np.diff(meter, prepend=np.nan)).sum())


def _refuse_longer_steps(series: Series, column: int) -> None:
    """Refuse a long period of sparser rows, whose energies may cover one step or the whole gap."""
    rows = np.flatnonzero(np.isfinite(series.values[:, column]))
    distances = np.diff(rows)
    for begin, end in stretches_of((distances[1:] == distances[:-1]) & (distances[1:] > 1)):
        if end - begin >= _SHORTEST_PERIOD:
            first, last = series.times[rows[[begin, end]]].astype(
                "M8[s]" if series.start else float
            )
            raise AmbiguousError(
                f"From {first} to {last}, {series.names[column]!r} comes less often than every "
                f"{series.dt:g} s, so it is not clear what time each energy covers. Read each "
                "period by itself with since and until (--from, --to)."
            )


def as_power(series: Series, column: int) -> Series:
    """Convert a column to a power if it holds an energy. Otherwise return the series itself."""
    name = series.names[column]
    unit = series.units[column]
    values = series.values[:, column]
    called_energy = is_energy(name, unit)
    is_timed = series.time_unit == "s"
    is_long = len(values) >= _FEWEST_ROWS
    rises = _RISES_IF_SURE if called_energy and is_long else _RISES_FOR_A_FALL
    is_meter = (called_energy or (is_timed and is_long)) and _is_meter(values, rises)
    if not (called_energy or is_meter):
        return series
    if not is_timed:
        raise InputError(f"{name!r} is an energy. To make a power of it, give the step (--dt).")
    jumps = 0
    if is_meter:
        values, jumps = _steps_of(values, name)
    else:
        _refuse_longer_steps(series, column)
    table = series.values.copy()
    energy = unit_of(unit, "energy")
    # Joules become watts, and watt hours too, so that each keeps its prefix.
    seconds_per_unit = 1 if energy and energy.symbol.endswith("J") else SECONDS_PER_HOUR
    table[:, column] = values * seconds_per_unit / series.dt
    names = list(series.names)
    units = list(series.units)
    names[column] = "power"
    units[column] = symbol_of("power", energy.size / seconds_per_unit) if energy else unit
    what = "a running meter, so its rise" if is_meter else "the energy of each step, so it"
    account = series.account
    if is_meter:  # a meter stands still whenever the turbine does, so it is not a stuck sensor
        others = [k for k in range(len(names)) if k != column]
        remaining = tuple(note for note in account.diagnostics if note.code != STUCK)
        account = replace(account, diagnostics=remaining)
        account += stuck_sensors(series.select(others)) if others else Account()
    account += Account(changed={f"{name!r} jumps, made missing": jumps})
    account += noting(
        "energy-as-power", f"{name!r} is {what} was divided by the time step to give the power."
    )
    roles = series.roles | {"power": "power"}
    return series.replace(values=table, names=names, units=units, account=account, roles=roles)
