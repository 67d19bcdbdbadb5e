"""The energy that a turbine made, and what each kind of loss cost it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Series
from fastkm.data.times import seconds_in
from fastkm.wind.conventions import POWER, SPEED, assumed_power_unit, energy_scale
from fastkm.wind.curves import PowerCurve
from fastkm.wind.operation.classes import Operation, complete_rows
from fastkm.wind.periods import PERIODS

LOSSES = {
    "stopped": "lost_to_stops",
    "curtailed": "lost_to_curtailment",
    "underperforming": "lost_to_underperformance",
    "cut_out": "lost_to_storms",
}
"""The attribute of `Yield` that holds the lost energy, for each state of an `Operation`."""
_LEAST_NORMAL = 0.1
"""The share of a period's energy that normal rows need for a performance. Less is mostly calms."""


@dataclass(frozen=True)
class Yield:
    """The production of one period. Gaps add no energy, and do not count in the rates.

    Attributes
    ----------
    period : str
        A calendar year or month, or "all".
    data_share : float
        The share of the period's time that has a power. A year or a month counts in full.
    energy, lost_to_stops, lost_to_curtailment, lost_to_underperformance : float
        Energies summed over the rows. A loss is the shortfall from `Operation.expected`. The
        underperformance includes `Operation.hidden_loss`.
    lost_to_storms : float
        The energy lost to cutting out in storms. It is not part of `gross_energy`.
    unit : str
        "MWh" if the unit of the power is known.
    capacity_factor : float
        The mean power over the rated power; NaN if that is unknown.
    availability : float
        The share of complete rows that are not in a standstill. A cut-out counts as available.
    assumed_power_unit : str
        The unit of the power, if the energies rest on one that was only inferred.
    judged_share : float
        The share of the period's time that has a speed too, and so could show a loss.
    performance : float
        The energy of the normal rows, over what the whole record's curve gives for their speeds.
        It follows the air's density, and shows a decline that is too slow to count as a loss.
        It is NaN if hardly any of the period's wind came in normal rows.
    unconfirmed_loss : float
        The part of those losses that may be none: see `Operation.unconfirmed`.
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
    lost_to_underperformance: float = 0.0
    lost_to_storms: float = 0.0
    judged_share: float = 1.0
    performance: float = 1.0
    unconfirmed_loss: float = 0.0

    @property
    def gross_energy(self) -> float:
        """The energy that would have been made without stops, curtailment and underperformance."""
        losses = self.lost_to_stops + self.lost_to_curtailment + self.lost_to_underperformance
        return self.energy + losses


def shortfalls(series: Series, operation: Operation) -> Array:
    """Return each row's energy deficit. A surplus counts as zero, and offsets no other row."""
    scale, _ = energy_scale(series)
    return np.nan_to_num(operation.expected - series.values[:, POWER]).clip(0) * scale


class Ledger:
    """The sums of a turbine's energy and losses over periods."""

    def __init__(
        self,
        series: Series,
        operation: Operation,
        rated_power: float | None = None,
        curve: PowerCurve | None = None,
    ) -> None:
        self._series = series
        self._operation = operation
        self._rated_power = rated_power or np.nan
        self._complete = complete_rows(operation)
        self._shortfalls = shortfalls(series, operation)
        self._on_curve = operation.expected if curve is None else curve(series.values[:, SPEED])

    def _yield(self, period: str, rows: slice, slots: float) -> Yield:
        series, operation = self._series, self._operation
        scale, unit = energy_scale(series)
        power = series.values[rows, POWER]
        measured = power[np.isfinite(power)]
        complete = self._complete[rows].sum()
        normal = operation.unrestricted[rows] & np.isfinite(self._on_curve[rows])
        on_curve = self._on_curve[rows][normal].sum()
        has_performance = on_curve > _LEAST_NORMAL * np.nansum(self._on_curve[rows])
        losses = {
            name: float(self._shortfalls[rows] @ getattr(operation, state)[rows])
            for state, name in LOSSES.items()
        }
        losses[LOSSES["underperforming"]] += float(operation.hidden_loss[rows].sum() * scale)
        return Yield(
            period=period,
            data_share=min(measured.size / slots, 1.0),
            energy=float(measured.sum() * scale),
            unit=unit,
            capacity_factor=float(measured.mean() / self._rated_power),
            availability=float(1 - operation.stopped[rows].sum() / complete),
            assumed_power_unit=assumed_power_unit([series.account], series.units[POWER]),
            judged_share=min(float(complete / slots), 1.0),
            performance=float(power[normal].sum() / on_curve) if has_performance else np.nan,
            unconfirmed_loss=float(self._shortfalls[rows] @ operation.unconfirmed[rows]),
            **losses,
        )

    def whole(self) -> Yield:
        return self.between(0, len(self._series))

    def between(self, first: int, end: int) -> Yield:
        return self._yield("all", slice(first, end), end - first)

    def by(self, period: str) -> list[Yield]:
        """Return a `Yield` for each calendar "year" or "month" with data; none without dates."""
        if self._series.start is None:
            return []
        periods, firsts = np.unique(self._series.times.astype(PERIODS[period]), return_index=True)
        one = np.timedelta64(1, "Y" if period == "year" else "M")
        yields = []
        for name, (first, end) in zip(periods, pairwise([*firsts, None]), strict=True):
            if self._complete[first:end].any():
                begins, ends = np.array([name, name + one]).astype("datetime64[D]")
                slots = seconds_in(ends - begins) / self._series.dt
                yields.append(self._yield(str(name), slice(first, end), slots))
        return yields
