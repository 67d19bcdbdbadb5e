"""The power curve integrated from the drift and diffusion of normal operation.

Two things bias the paper's integration. The anemometer feels gusts that the rotor does not, which
inflates the speed's diffusion, most of all over a single step. And a step is not short, so the
curve's bends are smoothed over it. A lag of two steps halves the first. The second is measured by
integrating again on a power that follows the first result exactly, and is then taken off.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fastkm.analysis.fields.fixed_points import Range
from fastkm.analysis.fields.relation import Relation, functional_relation, valid_range
from fastkm.analysis.intervals.block_sums import Measurements
from fastkm.analysis.intervals.resample import Resample
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.series import Series
from fastkm.moments.coefficients import Coefficients
from fastkm.wind.conventions import speed_step
from fastkm.wind.curves import PowerCurve
from fastkm.wind.turbine.fields import FEWEST_IN_BIN, Fields

LAG = 2
_PAIRS_PER_BIN = 150
_FEWEST_PER_BIN = 25
_LOOSELY_SHARED = 0.85


class Reconstructor:
    """Range, anchor speed and step correction are settled once, from the whole data."""

    def __init__(
        self, normal: Series, axes: tuple[Axis, ...], iec: PowerCurve, rated_speed: float | None
    ) -> None:
        known: Any = np.isfinite(normal.values).all(axis=1)
        pairs = int((known[:-LAG] & known[LAG:]).sum())
        if pairs < (needed := _FEWEST_PER_BIN * min(axes[0].bins, 60)):
            raise InputError(
                f"There are too few rows: {pairs:,} steps of normal operation, where "
                f"{axes[0].bins} speed bins need {needed:,}."
            )
        most = max(10, pairs // _PAIRS_PER_BIN)
        self.axes = [Axis(min(axis.bins, most), axis.lo, axis.hi) for axis in axes]
        self.measured = Measurements(normal)
        whole = Resample(self.measured, None)
        self.whole = Fields.of(whole.estimate(self.axes, lags=LAG))
        fields = self._fields(whole)
        self.caution = ""
        lo, hi = self._shared_range(fields.joint, whole.estimate(self.axes))
        # The integration cannot level off, so it ends with the IEC bin of the rated speed.
        step = speed_step(normal)
        hi = min(hi, iec.speed[-1], np.ceil((rated_speed or np.inf) / step) * step)
        if hi <= (lo := max(lo, iec.speed[0])):
            raise InputError("Speed and power share their noise only above the rated speed.")
        self.span = float(lo), float(hi)
        self.anchor = self._integrate(fields, None).anchor[0]
        first = self._integrate(fields, iec)
        speed = normal.values[:, 0]
        exact = normal.replace(values=np.column_stack([speed, _continued(first, iec)(speed)]))
        again = self._integrate(self._fields(Resample(Measurements(exact), None)), iec)
        self.correction = first.y - again.y

    def _shared_range(self, joint: Coefficients, single: Coefficients) -> Range:
        """Where the noise is shared at `LAG`; with a caution if it hardly is over one step."""

        def width(field: Coefficients) -> float:
            try:
                return float(np.ptp(valid_range(field.where(np.isfinite(joint.drift[..., 0])))))
            except InputError:
                return 0.0

        loose = valid_range(joint, threshold=_LOOSELY_SHARED)
        if width(single) < np.ptp(loose) / 2:
            self.caution = (
                "Speed and power share only part of their noise, as when the wind is measured at "
                "a mast. Trust the reconstructed curve no further than it agrees with the IEC "
                "curve."
            )
        return valid_range(joint) if width(joint) > np.ptp(loose) / 2 else loose

    def _fields(self, resample: Resample) -> Fields:
        found = Fields.of(resample.estimate(self.axes, lags=LAG))
        speed, power = (np.asarray(km.counts) >= FEWEST_IN_BIN for km in list(self.whole)[1:])
        joint = found.joint.where(np.broadcast_to(speed[:, None], found.joint.shape))
        return Fields(joint, found.speed.where(speed), found.power.where(power))

    def _integrate(self, fields: Fields, iec: PowerCurve | None) -> Relation:
        anchor = (self.anchor, float(iec(self.anchor))) if iec else None
        return functional_relation(
            fields.speed, fields.power, fields.joint, anchor=anchor, span=self.span
        )

    def relation(self, resample: Resample, iec: PowerCurve) -> Relation:
        found = self._integrate(self._fields(resample.of(self.measured)), iec)
        slope = found.slope + np.gradient(self.correction, found.x)
        return replace(found, y=found.y + self.correction, slope=slope)


def _continued(relation: Relation, iec: PowerCurve) -> PowerCurve:
    """The relation at every speed: straight on beyond its ends, within the measured powers."""
    reach = 1e3 * (relation.x[-1] - relation.x[0])
    low, high = relation.y[[0, -1]] + np.array([-reach, reach]) * relation.slope[[0, -1]]
    speeds = np.concatenate([[relation.x[0] - reach], relation.x, [relation.x[-1] + reach]])
    powers = np.concatenate([[low], relation.y, [high]])
    fine = np.linspace(iec.speed[0], iec.speed[-1], 1000)
    inside = np.clip(np.interp(fine, speeds, powers), iec.power.min(), iec.power.max())
    return PowerCurve(np.concatenate([speeds[:1], fine, speeds[-1:]]), np.pad(inside, 1, "edge"))
