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
from fastkm.base.errors import InputError, ResourceError
from fastkm.data.axis import Axis
from fastkm.data.series import Series
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate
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
"""The bound on 1 - r² below which Δv and ΔP, with correlation r, share some of their noise."""

_FAR = 1e3
"""A distance beyond any speed, in widths of the relation's range."""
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
    """Return the speeds with shared noise at the lag, and whether one step shares little of it.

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
    """Extend the relation linearly to every speed, clipped to the measured powers."""
    x, y, slope = relation.x, relation.y, relation.slope
    far = _FAR * (x[-1] - x[0])
    speeds = np.concatenate([[x[0] - far], x, [x[-1] + far]])
    powers = np.concatenate([[y[0] - far * slope[0]], y, [y[-1] + far * slope[-1]]])

    measured = np.linspace(iec.speed[0], iec.speed[-1], _CONTINUED_POINTS)
    clipped = np.clip(np.interp(measured, speeds, powers), iec.power.min(), iec.power.max())
    # Beyond the speeds of the IEC curve, it stays level.
    everywhere = np.concatenate([speeds[:1], measured, speeds[-1:]])
    return PowerCurve(everywhere, np.pad(clipped, 1, "edge"))


def reconstructed(
    normal: Series, axes: tuple[Axis, ...], iec: PowerCurve, rated_speed: float | None
) -> tuple[Relation, bool]:
    """Give the curve, and whether speed and power share only a part of their noise."""
    grid = _coarsened(normal, axes)
    unmasked = Fields.of(estimate(normal, grid, lags=_LAG, backend="cpu"))
    filled_speeds = np.asarray(unmasked.speed.counts) >= FEWEST_IN_BIN
    filled_powers = np.asarray(unmasked.power.counts) >= FEWEST_IN_BIN
    filled_cells = np.broadcast_to(filled_speeds[:, None], unmasked.joint.shape)

    one_step = estimate(normal, grid, backend="cpu")
    shared, is_partly_shared = _shared_range(unmasked.joint.where(filled_cells), one_step)
    span = _below_rated(shared, iec, rated_speed, speed_step(normal))

    def integrated(fields: Fields, anchor: tuple[float, float] | None) -> Relation:
        speed_field = fields.speed.where(filled_speeds)
        power_field = fields.power.where(filled_powers)
        joint = fields.joint.where(filled_cells)
        return functional_relation(speed_field, power_field, joint, anchor=anchor, span=span)

    # Given no anchor, the integration picks the speed from which its errors shrink.
    anchor_speed, _ = integrated(unmasked, anchor=None).anchor
    anchor = anchor_speed, float(iec(anchor_speed))
    first = integrated(unmasked, anchor)

    # Measure the smoothing bias on a power that follows the first curve exactly, and remove it.
    speed = normal.values[:, SPEED]
    noiseless = normal.replace(values=np.column_stack([speed, _continued(first, iec)(speed)]))
    second = integrated(Fields.of(estimate(noiseless, grid, lags=_LAG, backend="cpu")), anchor)
    smoothed_away = first.y - second.y
    slope = first.slope + np.gradient(smoothed_away, first.x)
    return replace(first, y=first.y + smoothed_away, slope=slope), is_partly_shared
