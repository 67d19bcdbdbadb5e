"""Rated power, rated speed and the three working regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.fixed_points import FixedPoint
from fastkm.base.errors import InputError
from fastkm.wind.curves import PowerCurve

_WELL_FILLED = 30


def plateau(iec: PowerCurve) -> float:
    """The rated power: the median of the points within 2 % of the IEC curve's top."""
    top = iec.power.max()
    if top <= 0 or (iec.power >= 0.95 * top).sum() < 4:
        raise InputError(
            "The power curve does not level off within the measured speeds. If you know the "
            "rated power, give it with rated_power (--rated-power)."
        )
    return float(np.median(iec.power[iec.power >= 0.98 * top]))


def rated_by_curve(iec: PowerCurve, rated_power: float) -> float:
    if np.isnan(speed := iec.reaches(0.95 * rated_power)):
        raise InputError(f"The power curve is not seen to rise to 95 % of {rated_power:g}.")
    return speed


def rated_by_diffusion(sums: Array, step: float) -> float:
    """Where D2_vP / D2_vv, the power's response to a change in speed, falls to half its peak.

    `sums` has, by IEC bin, the pairs and the sums of dv dv and of dv dP.
    """
    pairs, own, cross = sums[:, 1:]
    filled = np.flatnonzero((pairs >= _WELL_FILLED) & (own > 0))
    response = cross[filled] / own[filled]
    if filled.size and response.max() > 0:
        peak = int(np.argmax(response))
        speed = PowerCurve(filled[peak:] * step, -response[peak:]).reaches(-response[peak] / 2)
        if np.isfinite(speed):
            return speed
    raise InputError("The power still follows the wind at the highest well-sampled speeds.")


@dataclass(frozen=True)
class Regions:
    """The paper's regions: III below `transition`, II from there to `rated_speed`, I above.

    Attributes
    ----------
    transition, rated_speed : float
    rule : str
        `fixed points` or `power curve`.
    """

    transition: float
    rated_speed: float
    rule: str


def paper_points(points: Sequence[FixedPoint], iec: PowerCurve | None) -> list[FixedPoint]:
    """The significant fixed points, if they are the paper's three; otherwise none.

    They must be stable, unstable and stable, with the last near the top of the power curve. Two
    kinds of weather at partial load say nothing about the rated speed.
    """
    three = [point for point in points if point.significant]
    if iec is None or [point.stable for point in three] != [True, False, True]:
        return []
    return three if iec(three[2].position) >= 0.8 * iec.power.max() else []


def regions_by_curve(iec: PowerCurve, rated_power: float) -> Regions:
    """The paper's transition lies at 60 to 80 % of rated power, so take 70 %."""
    rated_speed = rated_by_curve(iec, rated_power)
    if np.isnan(transition := iec.reaches(0.7 * rated_power)):
        raise InputError("The power curve starts above 70 % of rated power.")
    return Regions(transition, rated_speed, "power curve")
