"""The energy that a turbine made, and what stops and curtailment cost it."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.wind.conventions import POWER, SECONDS_PER_DAY, assumed_power_unit, energy_scale
from fastkm.wind.operation.classes import Operation, complete_rows


@dataclass(frozen=True)
class Yield:
    """The production of one period. Gaps add no energy, and do not count in the rates.

    Attributes
    ----------
    period : str
        A calendar year, or "all".
    data_share : float
        The share of the period's time that has a power. A year counts in full.
    energy, lost_to_stops, lost_to_curtailment : float
        Summed over the rows. A loss is the shortfall from the median power at that speed.
    unit : str
        "MWh" if the unit of the power is known.
    capacity_factor : float
        The mean power over the rated power; NaN if that is unknown.
    availability : float
        The share of complete rows that are not in a standstill.
    assumed_power_unit : str
        The unit of the power, if the energies rest on one that was only inferred.
    """

    period: str
    data_share: float
    energy: float
    lost_to_stops: float
    lost_to_curtailment: float
    unit: str
    capacity_factor: float
    availability: float
    assumed_power_unit: str = ""


def lost_energy(series: Series, operation: Operation, rows: Array) -> float:
    """What these rows lack of the expected power. One above it makes up for no other."""
    scale, _ = energy_scale(series)
    shortfall = operation.expected[rows] - series.values[rows, POWER]
    return float(np.maximum(shortfall, 0).sum() * scale)


def _slots_in(year: np.datetime64, dt: float) -> float:
    """The rows that a calendar year has room for."""
    next_year = year + np.timedelta64(1, "Y")
    first_day, next_first_day = np.array([year, next_year]).astype("datetime64[D]")
    days = (next_first_day - first_day).astype(int)
    return float(days * SECONDS_PER_DAY / dt)


def yields(series: Series, operation: Operation, rated_power: float | None) -> list[Yield]:
    """One for each calendar year, if there are several, and one for the whole series."""
    power = series.values[:, POWER]
    has_power = np.isfinite(power)
    complete = complete_rows(operation)
    scale, unit = energy_scale(series)

    def yield_of(period: str, rows: Array, slots: float) -> Yield:
        measured = power[rows & has_power]
        return Yield(
            period=period,
            data_share=min(measured.size / slots, 1.0),
            energy=float(measured.sum() * scale),
            lost_to_stops=lost_energy(series, operation, rows & operation.stopped),
            lost_to_curtailment=lost_energy(series, operation, rows & operation.curtailed),
            unit=unit,
            capacity_factor=float(measured.mean() / (rated_power or np.nan)),
            availability=float(1 - operation.stopped[rows].sum() / complete[rows].sum()),
            assumed_power_unit=assumed_power_unit([series.account], series.units[POWER]),
        )

    found = []
    if series.start is not None:
        year_of_row = series.times.astype("datetime64[Y]")
        years = np.unique(year_of_row[complete])
        if len(years) > 1:
            for year in years:
                found.append(yield_of(str(year), year_of_row == year, _slots_in(year, series.dt)))
    found.append(yield_of("all", np.ones(power.size, bool), power.size))
    return found
