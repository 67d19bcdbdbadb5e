"""The energy that a turbine made, and what stops and curtailment cost it."""

from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.wind.conventions import energy_scale
from fastkm.wind.operation import Operation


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
    """

    period: str
    data_share: float
    energy: float
    lost_to_stops: float
    lost_to_curtailment: float
    unit: str
    capacity_factor: float
    availability: float


def lost_energy(series: Series, operation: Operation, rows: Array) -> float:
    shortfall = operation.expected[rows] - series.values[rows, 1]
    return float(np.maximum(shortfall, 0).sum() * energy_scale(series)[0])


def yields(series: Series, operation: Operation, rated_power: float | None) -> list[Yield]:
    """One for each calendar year, if there are several, and one for the whole series."""
    power, (scale, unit) = series.values[:, 1], energy_scale(series)
    known, complete = np.isfinite(power), operation.normal | operation.stopped | operation.curtailed

    def of(period: str, rows: Array, slots: float) -> Yield:
        measured = power[rows & known]
        return Yield(
            period,
            min(measured.size / slots, 1.0),
            float(measured.sum() * scale),
            lost_energy(series, operation, rows & operation.stopped),
            lost_energy(series, operation, rows & operation.curtailed),
            unit,
            float(measured.mean() / (rated_power or np.nan)),
            float(1 - operation.stopped[rows].sum() / complete[rows].sum()),
        )

    found = []
    if series.start is not None:
        years = series.times.astype("datetime64[Y]")
        for year in np.unique(years[complete]):
            days = np.diff(np.array([year, year + 1]).astype("datetime64[D]")).astype(int)[0]
            found.append(of(str(year), years == year, float(days * 86400 / series.dt)))
    return [*(found if found[1:] else []), of("all", np.ones(power.size, bool), power.size)]
