"""Rated power, rated speed and the three working regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.fixed_points import FixedPoint
from fastkm.base.errors import InputError
from fastkm.wind.curves import PowerCurve

BY_FIXED_POINTS = "fixed points"
BY_POWER_CURVE = "power curve"
"""The two values of `Regions.rule`."""

# Shares of the rated power, which the IEC curve reaches at the limits of the regions.
RATED_SHARE = 0.95
TRANSITION_SHARE = 0.7  # the paper's transition lies at 60 to 80 %

# Shares of the IEC curve's top.
_LEVELLED = 0.95  # the curve has levelled off if `_FEWEST_LEVELLED` points are this high
_NEAR_TOP = 0.8  # the least power at a fixed point that is taken for the rated speed

_FEWEST_LEVELLED = 4
_FEWEST_ON_PLATEAU = 12
_BEYOND_THE_BEND = 1.25
"""The start of the plateau, as a multiple of the speed at which the curve levels off. Below it,
lulls within an averaging interval keep the mean under the rated power."""
_FEWEST_PAIRS = 30
"""The pairs of consecutive rows that an IEC bin needs for its response to count."""


def levels_off(iec: PowerCurve) -> bool:
    top = iec.power.max()
    return bool(top > 0 and (iec.power >= _LEVELLED * top).sum() >= _FEWEST_LEVELLED)


def on_plateau(iec: PowerCurve, speed: Array) -> Array:
    """Mark the speeds at which the curve has levelled off. The rated power is the median there."""
    if not levels_off(iec):
        raise InputError(
            "The power curve does not level off within the measured speeds. If you know the "
            "rated power, give it with rated_power (--rated-power)."
        )
    levelled = iec.speed[iec.power >= _LEVELLED * iec.power.max()]
    windiest = np.sort(speed[np.isfinite(speed)])[-_FEWEST_ON_PLATEAU:]
    return speed >= min(_BEYOND_THE_BEND * levelled[0], windiest[0])


def rated_by_diffusion(sums: Array, step: float) -> float:
    """Find the speed at which the response dP/dv = D2_vP / D2_vv has fallen to half its peak.

    `sums` has a column for each IEC bin, with the number of pairs, Σ Δv² and Σ Δv ΔP.
    """
    pairs, speed_squares, cross = sums[:, 1:]  # the first column is `NO_BIN`
    filled = np.flatnonzero((pairs >= _FEWEST_PAIRS) & (speed_squares > 0))
    response = cross[filled] / speed_squares[filled]
    if filled.size and response.max() > 0:
        peak = int(np.argmax(response))
        # `reaches` finds where a curve rises to a level, so the fall is turned upside down.
        inverted = PowerCurve(filled[peak:] * step, -response[peak:])
        speed = inverted.reaches(-response[peak] / 2)
        if np.isfinite(speed):
            return speed
    raise InputError("The power still follows the wind at the highest well-sampled speeds.")


@dataclass(frozen=True)
class Regions:
    """The three working regions of Raischel et al. (2013), bounded by two wind speeds.

    Region III lies below `transition`, II from there to `rated_speed`, and I above.

    Attributes
    ----------
    transition, rated_speed : float
    rule : str
        How the speeds were found: `fixed points` or `power curve`.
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
    near_top = iec(three[-1].position) >= _NEAR_TOP * iec.power.max()
    return three if near_top else []


def regions_by_curve(iec: PowerCurve, rated_power: float) -> Regions:
    """Place the regions where the IEC curve reaches 70 % and 95 % of the rated power."""
    rated_speed = iec.reaches(RATED_SHARE * rated_power)
    if np.isnan(rated_speed):
        raise InputError(
            f"The power curve is not seen to rise to {100 * RATED_SHARE:g} % of {rated_power:g}."
        )
    transition = iec.reaches(TRANSITION_SHARE * rated_power)
    if np.isnan(transition):
        raise InputError(
            f"The power curve starts above {100 * TRANSITION_SHARE:g} % of rated power."
        )
    return Regions(transition, rated_speed, BY_POWER_CURVE)
