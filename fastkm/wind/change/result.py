"""The result of comparing two periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Diagnosed, Diagnostic
from fastkm.base.plotting import labelled_axes
from fastkm.data.series import Series
from fastkm.wind.curves import PowerCurve
from fastkm.wind.turbine.yields import Yield

_WELL_FILLED = 0.02
"""The share of the fullest bin's rows that a plotted bin needs. A sparser bin's wide interval would
flatten the plot."""

SEASONS_DIFFER = "seasons-differ"


@dataclass(frozen=True, eq=False, repr=False)
class Change(Diagnosed):
    """The result of `compare`. Each pair holds the record before, then the record after.

    Attributes
    ----------
    change : float
        The relative change of the energy at equal wind. A loss of 3 % is -0.03.
    interval : tuple of float
        The 95 % interval of `change`. It does not allow for a drift of the anemometer.
    speeds : ndarray
        The mean speed in each IEC bin that both records fill.
    by_speed : ndarray
        The relative change of the power at each of `speeds`. NaN where the turbine idles.
    by_speed_interval : tuple of ndarray
        The lower and upper ends of its 95 % intervals.
    curves : tuple of PowerCurve
        The two power curves at `speeds`.
    yields : tuple of Yield
        Energy, availability, and the losses. The losses do not enter `change`.
    series : tuple of Series
    density_corrected : bool
        Whether the speeds were normalised to one air density.
    block_days : float
        The length of the jackknife's blocks, which count as independent weather.
    seasonal_margin : float
        How far different seasons alone can move `change`. The intervals include it.
    compared_shares : tuple of float
        The share of each record's normal rows that lies in the months which were compared.
    diagnostics : tuple of Diagnostic
        The warnings, with their codes and severities. `warnings` has their texts.
    """

    change: float
    interval: tuple[float, float]
    speeds: Array
    by_speed: Array
    by_speed_interval: tuple[Array, Array]
    curves: tuple[PowerCurve, PowerCurve]
    yields: tuple[Yield, Yield]
    series: tuple[Series, Series]
    density_corrected: bool
    block_days: float
    seasonal_margin: float
    compared_shares: tuple[float, ...]
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def significant(self) -> bool:
        """Whether the interval excludes zero."""
        low, high = self.interval
        return not low <= 0 <= high

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each speed: both powers, the change and its interval."""
        import pandas as pd

        before, after = self.curves
        low, high = self.by_speed_interval
        columns = {"speed": self.speeds, "before": before.power, "after": after.power}
        columns |= {"change": self.by_speed, "low": low, "high": high}
        return pd.DataFrame(columns | {"rows before": before.counts, "rows after": after.counts})

    def plot(self, ax: Any = None) -> Any:
        """Draw the change of the power at each well-filled speed, with its 95 % interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, pyplot's current ones.

        Returns
        -------
        matplotlib.axes.Axes
        """
        before, after = self.curves
        speed_unit, power_unit = (f" ({unit})" if unit else "" for unit in before.units)
        ax = labelled_axes(ax, f"wind speed{speed_unit}", f"change of the power{power_unit}")
        rows = np.minimum(np.asarray(before.counts), np.asarray(after.counts))
        shown = rows >= _WELL_FILLED * rows.max()
        gains = self.by_speed * before.power
        margins = self.by_speed_interval[1] * before.power - gains
        ax.errorbar(self.speeds[shown], gains[shown], margins[shown], fmt="o", ms=4, lw=1)
        ax.axhline(0, color="grey", lw=0.8, zorder=0)
        return ax

    def __repr__(self) -> str:
        low, high = self.interval
        interval = f"95 % interval {low:+.2%} to {high:+.2%}"
        cautions = "; see its .warnings" if self.warnings else ""
        return f"<Change of {self.change:+.2%} at equal wind, {interval}{cautions}>"
