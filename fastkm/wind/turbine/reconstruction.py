"""The power curve integrated from the drift and diffusion of normal operation.

Two things bias the paper's integration. The anemometer feels gusts that the rotor does not, which
inflates the speed's diffusion, most of all over a single step. And a step is not short, so the
curve's bends are smoothed over it. A lag of two steps halves the first. The second is measured by
integrating again on a power that follows the first result exactly, and is then taken off.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.fixed_points import Range
from fastkm.analysis.fields.relation import Relation, functional_relation, valid_range
from fastkm.analysis.intervals.block_sums import Measurements
from fastkm.analysis.intervals.resample import Resample
from fastkm.base.errors import InputError, ResourceError
from fastkm.data.axis import Axis
from fastkm.data.series import Series
from fastkm.moments.coefficients import Coefficients
from fastkm.wind.conventions import SPEED, speed_step
from fastkm.wind.curves import PowerCurve
from fastkm.wind.turbine.fields import FEWEST_IN_BIN, Fields

_LAG = 2

# An axis is coarsened until its bins hold this many pairs on average, but keeps some bins.
_PAIRS_PER_BIN = 150
_FEWEST_BINS = 10
# The data are refused below this many pairs for each speed bin, up to the default number of bins.
_FEWEST_PER_BIN = 25
_MOST_BINS_COUNTED = 60

_LOOSELY_SHARED = 0.85
"""The 1 - rho² of the two increments below which they share some of their noise."""

_FAR = 1e3
"""In widths of the relation's range: further than any speed."""
_CONTINUED_POINTS = 1000


def _coarsened(normal: Series, axes: tuple[Axis, ...]) -> list[Axis]:
    """The axes, with no more bins than the data can fill."""
    complete: Any = np.isfinite(normal.values).all(axis=1)
    pairs = int((complete[:-_LAG] & complete[_LAG:]).sum())
    speed_bins = axes[SPEED].bins
    needed = _FEWEST_PER_BIN * min(speed_bins, _MOST_BINS_COUNTED)
    if pairs < needed:
        raise InputError(
            f"There are too few rows: {pairs:,} steps of normal operation, where "
            f"{speed_bins} speed bins need {needed:,}."
        )
    most = max(_FEWEST_BINS, pairs // _PAIRS_PER_BIN)
    return [Axis(min(axis.bins, most), axis.lo, axis.hi) for axis in axes]


def _shared_width(joint: Coefficients, shown: Array) -> float:
    """The width of the range of speeds in which the noise is closely shared."""
    try:
        return float(np.ptp(valid_range(joint.where(shown))))
    except ResourceError:
        raise
    except InputError:
        return 0.0


def _shared_range(joint: Coefficients, one_step: Coefficients) -> tuple[Range, bool]:
    """Where the noise is shared over the lag, and whether it hardly is over one step.

    Close sharing counts only if it holds over half the range of loose sharing.
    """
    shown = np.isfinite(joint.drift[..., SPEED])
    loose = valid_range(joint, threshold=_LOOSELY_SHARED)
    enough = np.ptp(loose) / 2
    partly = bool(_shared_width(one_step, shown) < enough)
    if _shared_width(joint, shown) > enough:
        return valid_range(joint), partly
    return loose, partly


def _below_rated(shared: Range, iec: PowerCurve, rated_speed: float | None, step: float) -> Range:
    """The part of a range that the IEC curve covers, up to the rated speed."""
    low = max(shared[0], iec.speed[0])
    high = min(shared[1], iec.speed[-1])
    if rated_speed:
        # The integration cannot level off, so it ends with the IEC bin of the rated speed.
        high = min(high, np.ceil(rated_speed / step) * step)
    if high <= low:
        raise InputError("Speed and power share their noise only above the rated speed.")
    return float(low), float(high)


def _continued(relation: Relation, iec: PowerCurve) -> PowerCurve:
    """The relation at every speed: straight on beyond its ends, within the measured powers."""
    x, y, slope = relation.x, relation.y, relation.slope
    reach = _FAR * (x[-1] - x[0])
    speeds = np.concatenate([[x[0] - reach], x, [x[-1] + reach]])
    powers = np.concatenate([[y[0] - reach * slope[0]], y, [y[-1] + reach * slope[-1]]])

    measured = np.linspace(iec.speed[0], iec.speed[-1], _CONTINUED_POINTS)
    clipped = np.clip(np.interp(measured, speeds, powers), iec.power.min(), iec.power.max())
    # Beyond the speeds of the IEC curve, it stays level.
    everywhere = np.concatenate([speeds[:1], measured, speeds[-1:]])
    return PowerCurve(everywhere, np.pad(clipped, 1, "edge"))


class Reconstructor:
    """Range, anchor speed and step correction are settled once, from the whole data."""

    def __init__(
        self, normal: Series, axes: tuple[Axis, ...], iec: PowerCurve, rated_speed: float | None
    ) -> None:
        self._axes = _coarsened(normal, axes)
        self._measurements = Measurements(normal)
        whole = Resample(self._measurements, None)
        unmasked = Fields.of(whole.estimate(self._axes, lags=_LAG))
        self._filled_speeds = np.asarray(unmasked.speed.counts) >= FEWEST_IN_BIN
        self._filled_powers = np.asarray(unmasked.power.counts) >= FEWEST_IN_BIN
        fields = self._fields(whole)

        shared, self.noise_partly_shared = _shared_range(fields.joint, whole.estimate(self._axes))
        self._limits = _below_rated(shared, iec, rated_speed, speed_step(normal))
        # Given no anchor, the integration picks the speed from which its errors shrink.
        self._anchor_speed = self._integrate(fields, anchor=None).anchor[0]
        self._correction = self._step_correction(normal, self._anchored(fields, iec), iec)

    def _fields(self, resample: Resample) -> Fields:
        """Masked where the whole data are thin."""
        found = Fields.of(resample.estimate(self._axes, lags=_LAG))
        filled_cells = np.broadcast_to(self._filled_speeds[:, None], found.joint.shape)
        return Fields(
            joint=found.joint.where(filled_cells),
            speed=found.speed.where(self._filled_speeds),
            power=found.power.where(self._filled_powers),
        )

    def _integrate(self, fields: Fields, anchor: tuple[float, float] | None) -> Relation:
        return functional_relation(
            fields.speed, fields.power, fields.joint, anchor=anchor, span=self._limits
        )

    def _anchored(self, fields: Fields, iec: PowerCurve) -> Relation:
        """Integrated from the measured power at the anchor speed."""
        return self._integrate(fields, anchor=(self._anchor_speed, float(iec(self._anchor_speed))))

    def _step_correction(self, normal: Series, first: Relation, iec: PowerCurve) -> Array:
        """What the integration loses of a power that follows its first result exactly."""
        speed = normal.values[:, SPEED]
        power = _continued(first, iec)(speed)
        noiseless = normal.replace(values=np.column_stack([speed, power]))
        fields = self._fields(Resample(Measurements(noiseless), None))
        return first.y - self._anchored(fields, iec).y

    def relation(self, resample: Resample, iec: PowerCurve) -> Relation:
        """The corrected curve of a resample, whose own IEC curve is `iec`."""
        found = self._anchored(self._fields(resample.of(self._measurements)), iec)
        slope = found.slope + np.gradient(self._correction, found.x)
        return replace(found, y=found.y + self._correction, slope=slope)
