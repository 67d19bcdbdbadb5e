"""The numbers of a turbine that get intervals: computed for the data, and for each resample."""

from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.left_out import LeftOut
from fastkm.analysis.fields.relation import Relation, major_axis_curve
from fastkm.analysis.intervals.block_sums import Measurements, RowSums
from fastkm.analysis.intervals.resample import Resample
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.series import Series
from fastkm.models.chain.model import MarkovChain
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate
from fastkm.wind import curves, rated
from fastkm.wind.conventions import NO_BIN, POWER, SPEED, speed_step
from fastkm.wind.curves import PowerCurve
from fastkm.wind.operation.classes import Operation
from fastkm.wind.turbine.climate import WindClimate, climate_of
from fastkm.wind.turbine.fields import FEWEST_IN_CELL, Fields
from fastkm.wind.turbine.reconstruction import reconstructed

_SPIKE = 1.5
"""A speed over this many times the highest well-measured one is taken for a spike."""

# The findings that others build on, as `left_out` calls them.
_IEC = "IEC curve"
_RATED_POWER = "rated power"
_REGIONS = "rated speed and regions from the power curve"
RATINGS = (_RATED_POWER, _REGIONS)
"""The findings without which a study has no regions."""
_RECONSTRUCTED = "reconstructed curve"
_NORMAL_FIELD = "field of normal operation"

Finding = TypeVar("Finding")


def _need(finding: Finding | None, name: str) -> Finding:
    if finding is None:
        raise InputError(f"It needs the {name}, which was left out.")
    return finding


def _without_missing(findings: dict[str, Finding | None]) -> dict[str, Finding]:
    return {name: finding for name, finding in findings.items() if finding is not None}


@dataclass(frozen=True, eq=False)
class TurbineFindings:
    """The estimates from the data or from one resample. The fields are those of a `Study`."""

    exact: Fields
    curves: dict[str, PowerCurve]
    relation: Relation | None
    climate: WindClimate | None
    numbers: dict[str, float]
    left_out: LeftOut = field(repr=False)


def _response_sums(normal: Series, bins: Array, size: int) -> RowSums:
    """Prepare the count of pairs, Σ Δv² and Σ Δv ΔP, by the IEC bin in which a pair starts."""
    speed_change, power_change = np.nan_to_num(np.diff(normal.values, axis=0).T)
    pair_bins = np.where(bins[1:] != NO_BIN, bins[:-1], NO_BIN)
    products = [speed_change * speed_change, speed_change * power_change]
    return RowSums(pair_bins, size, [None, *products])


def _counts_by_value(values: Array) -> tuple[Array, RowSums]:
    """Give the distinct values in order, and the rows at each. Missing ones are counted last."""
    distinct, codes = np.unique(np.where(np.isfinite(values), values, np.inf), return_inverse=True)
    return distinct[distinct < np.inf], RowSums(codes, distinct.size)


def _bins_without_spikes(bins: Array) -> int:
    """Return the number of IEC bins that hold all the speeds except spikes."""
    filled = np.flatnonzero(np.bincount(bins) >= curves.FEWEST_IEC_ROWS)
    highest_filled = filled.max(initial=NO_BIN)
    return int(bins[bins <= _SPIKE * highest_filled].max(initial=1))


def _curve_of(relation: Relation | None) -> PowerCurve | None:
    return None if relation is None else PowerCurve(relation.x, relation.y)


def _field_curves(
    normal_field: Coefficients | None, relation: Relation | None, left_out: LeftOut
) -> dict[str, PowerCurve | None]:
    """The curves that are read from drift and diffusion."""

    def normal() -> Coefficients:
        return _need(normal_field, _NORMAL_FIELD)

    def along_major_axis() -> Relation:
        like = _need(relation, _RECONSTRUCTED)
        return major_axis_curve(normal(), anchor=like.anchor, span=(like.x[0], like.x[-1]))

    major_axis = left_out.attempt("major-axis curve", along_major_axis)
    mode = left_out.attempt("mode curve", lambda: curves.mode_curve(normal()))
    drift_zero = left_out.attempt("drift-zero curve", lambda: curves.drift_zero_curve(normal()))
    return {
        "mode": mode,
        "drift_zero": drift_zero,
        "reconstructed": _curve_of(relation),
        "major_axis": _curve_of(major_axis),
    }


class TurbineEstimator:
    """An estimator of the findings, which caches what does not depend on the rows' weights.

    Call `find` on the whole data first. That fixes which rows lie on the power curve's plateau, for
    all later resamples.
    """

    def __init__(
        self, every_row: Series, operation: Operation, measured: Fields, rated_power: float | None
    ) -> None:
        self._measured = measured
        self._given_power = rated_power
        self._is_never_free = operation.is_never_free
        self._step = speed_step(every_row)

        values = np.where(operation.unrestricted[:, None], every_row.values[:, :2], np.nan)
        self._normal = every_row.select([SPEED, POWER]).replace(values=values)
        self._measurements = Measurements(self._normal)
        bins = curves.unrestricted_bins(every_row, operation)
        self._by_bin = curves.row_sums(self._normal, bins)
        self._responses = _response_sums(self._normal, bins, self._by_bin.size)
        # The wind blows during stops too, so its climate takes every row.
        self._distinct_speeds, self._by_speed = _counts_by_value(every_row.values[:, SPEED])

        # A spike stretches the chain's axis, and need not stretch the curves' too.
        count = _bins_without_spikes(bins)
        self.speeds = np.arange(count) * self._step
        speed_axis, power_axis = measured.joint.axes
        if speed_axis.hi > _SPIKE * count * self._step > _SPIKE * speed_axis.lo:
            speed_axis = Axis(speed_axis.bins, speed_axis.lo, count * self._step)
        self._axes = (speed_axis, power_axis)

        self._plateau: tuple[Array, RowSums] | None = None
        self.noise_partly_shared = False

    def _exact(self, chain: MarkovChain) -> Fields:
        axes = self._measured.joint.axes
        joint = estimate(chain, axes, variables=[SPEED, POWER], backend="cpu")
        return Fields.of(joint).backed_by(self._measured)

    def _normal_field(self) -> Coefficients:
        joint = estimate(self._normal, self._axes, backend="cpu")
        is_filled = np.asarray(joint.counts) >= FEWEST_IN_CELL
        if not is_filled.any():
            raise InputError("There are too few rows: no speed-power cell holds five.")
        return joint.where(is_filled)

    def _reconstruct(self, iec: PowerCurve, rated_speed: float | None) -> Relation:
        relation, self.noise_partly_shared = reconstructed(
            self._normal, self._axes, iec, rated_speed
        )
        return relation

    def _rated_power(self, resample: Resample, iec: PowerCurve) -> float:
        if self._is_never_free:
            raise InputError("A set point may never have let the power reach its rated value.")
        if self._plateau is None:
            speed, power = self._normal.values.T
            self._plateau = _counts_by_value(np.where(rated.on_plateau(iec, speed), power, np.nan))
        powers, by_power = self._plateau
        counts = by_power(resample.draw)[0, : powers.size]
        if not counts.any():
            raise InputError("No row lies on the plateau of the power curve.")
        return float(np.quantile(powers, 0.5, weights=counts, method="inverted_cdf"))

    def _climate(self, resample: Resample) -> WindClimate:
        counts = self._by_speed(resample.draw)[0, : self._distinct_speeds.size]
        return climate_of(self._distinct_speeds, counts)

    def find(self, chain: MarkovChain, resample: Resample | None = None) -> TurbineFindings:
        """Estimate the findings of a resample and its chain, or by default of the whole data."""
        is_whole = resample is None
        if resample is None:
            resample = Resample(self._measurements, None)
        exact = self._exact(chain)
        left_out = LeftOut()

        iec = left_out.attempt(_IEC, lambda: curves.binned_means(self._by_bin(resample.draw)))
        rated_power = self._given_power
        if rated_power is None:
            rated_power = left_out.attempt(
                _RATED_POWER, lambda: self._rated_power(resample, _need(iec, _IEC))
            )
        regions = left_out.attempt(
            _REGIONS,
            lambda: rated.regions_by_curve(_need(iec, _IEC), _need(rated_power, _RATED_POWER)),
        )
        rated_speed = regions.rated_speed if regions else None

        relation = None
        power_curves = {"iec": iec}
        # A resample would keep the record's anchor and its filled cells, which another record would
        # not. So it cannot show the error of the other curves.
        if is_whole:
            relation = left_out.attempt(
                _RECONSTRUCTED, lambda: self._reconstruct(_need(iec, _IEC), rated_speed)
            )
            normal_field = left_out.attempt(_NORMAL_FIELD, self._normal_field)
            power_curves |= _field_curves(normal_field, relation, left_out)

        climate = left_out.attempt("wind climate", lambda: self._climate(resample))
        by_diffusion = left_out.attempt(
            "rated speed from the diffusion",
            lambda: rated.rated_by_diffusion(self._responses(resample.draw), self._step),
        )
        numbers = {
            "rated_power": rated_power,
            "rated_speed_by_curve": rated_speed,
            "transition_speed_by_curve": regions.transition if regions else None,
            "rated_speed_by_diffusion": by_diffusion,
        }
        if climate:
            numbers |= {f"wind_{name}": number for name, number in asdict(climate).items()}
        return TurbineFindings(
            exact=exact,
            curves=_without_missing(power_curves),
            relation=relation,
            climate=climate,
            numbers=_without_missing(numbers),
            left_out=left_out,
        )

    def statistic(self, resample: Resample) -> dict[str, Any]:
        """Return the values that the bootstrap collects, keyed as in `Study.uncertainty`."""
        findings = self.find(resample.chain, resample)
        values: dict[str, Any] = {
            name: curve(self.speeds) for name, curve in findings.curves.items()
        }
        for name, km in vars(findings.exact).items():
            values[f"{name}_drift"] = km.drift
            values[f"{name}_diffusion"] = km.diffusion
        return values | findings.numbers
