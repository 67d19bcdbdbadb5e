"""The numbers of a turbine that get intervals: computed for the data, and for each resample."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import numpy as np

from _fastkm_kernels.protocol import Array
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
from fastkm.wind.conventions import speed_bins, speed_step
from fastkm.wind.operation import Operation
from fastkm.wind.turbine.climate import WindClimate, climate_of
from fastkm.wind.turbine.fields import FEWEST_IN_CELL, Fields
from fastkm.wind.turbine.reconstruction import Reconstructor

Found = TypeVar("Found")


class LeftOut(dict[str, str]):
    """Why each finding that the data cannot support is missing."""

    def attempt(self, name: str, find: Callable[[], Found]) -> Found | None:
        try:
            return find()
        except InputError as error:
            self[name] = str(error)
            return None

    def need(self, found: Found | None, name: str) -> Found:
        if found is None:
            raise InputError(f"It needs the {name}, which was left out.")
        return found


@dataclass(frozen=True, eq=False)
class Findings:
    exact: Fields
    curves: dict[str, curves.PowerCurve]
    relation: Relation | None
    climate: WindClimate | None
    numbers: dict[str, float]
    left_out: LeftOut = field(repr=False)


class Finder:
    """Holds what does not depend on the weights of the rows."""

    def __init__(
        self, every_row: Series, operation: Operation, measured: Fields, rated_power: float | None
    ) -> None:
        self.measured, self.rated_power = measured, rated_power
        self.step, self.bins = speed_step(every_row), speed_bins(every_row) * operation.unrestricted
        values = np.where(operation.unrestricted[:, None], every_row.values[:, :2], np.nan)
        self.series = every_row.select([0, 1]).replace(values=values)
        self.by_bin, changes = (
            curves.row_sums(self.series, self.bins),
            np.nan_to_num(np.diff(values, axis=0).T),
        )
        pair_bins = self.bins[:-1] * (self.bins[1:] > 0)
        self.responses = RowSums(pair_bins, self.by_bin.size, [None, *(changes[0] * changes)])
        speed = every_row.values[:, 0]  # the wind blows during stops too
        self.speeds, which = np.unique(
            np.where(np.isfinite(speed), speed, np.inf), return_inverse=True
        )
        self.by_speed, self.speeds = (
            RowSums(which, self.speeds.size),
            self.speeds[self.speeds < np.inf],
        )
        # A spike stretches the chain's axis, and need not stretch the curves' too.
        last = np.flatnonzero(np.append(1, np.bincount(self.bins)[1:] >= 3))[-1]
        used = int(self.bins[self.bins <= 1.5 * last].max(initial=1))
        self.grid = np.arange(used) * self.step
        across, up = measured.joint.axes
        if across.hi > 1.5 * used * self.step > 1.5 * across.lo:
            across = Axis(across.bins, across.lo, used * self.step)
        self.axes, self.normal = (across, up), Measurements(self.series)
        self.reconstructor: Reconstructor | None = None
        self.filled: Array | None = None

    def _normal_field(self, resample: Resample) -> Coefficients:
        field = resample.of(self.normal).estimate(self.axes)
        if self.filled is None:
            self.filled = np.asarray(field.counts) >= FEWEST_IN_CELL
        if not self.filled.any():
            raise InputError("There are too few rows: no speed-power cell holds five.")
        return field.where(self.filled)

    def _reconstruct(
        self, resample: Resample, iec: curves.PowerCurve, top: float | None
    ) -> Relation:
        self.reconstructor = self.reconstructor or Reconstructor(self.series, self.axes, iec, top)
        return self.reconstructor.relation(resample, iec)

    def find(self, chain: MarkovChain, resample: Resample | None = None) -> Findings:
        resample = resample or Resample(self.normal, None)
        draw = resample.draw
        joint = estimate(chain, self.measured.joint.axes, variables=[0, 1], backend="cpu")
        exact, missing = Fields.of(joint).backed_by(self.measured), LeftOut()
        attempt, need = missing.attempt, missing.need
        iec = attempt("IEC curve", lambda: curves.binned_means(self.by_bin(draw)))
        power = self.rated_power or attempt(
            "rated power", lambda: rated.plateau(need(iec, "IEC curve"))
        )
        by_curve = attempt(
            "rated speed and regions from the power curve",
            lambda: rated.regions_by_curve(need(iec, "IEC curve"), need(power, "rated power")),
        )
        top = by_curve.rated_speed if by_curve else None
        relation = attempt(
            "reconstructed curve", lambda: self._reconstruct(resample, need(iec, "IEC curve"), top)
        )
        field = attempt("field of normal operation", lambda: self._normal_field(resample))

        def normal() -> Coefficients:
            return need(field, "field of normal operation")

        def along_major_axis() -> Relation:
            like = need(relation, "reconstructed curve")
            return major_axis_curve(normal(), anchor=like.anchor, span=(like.x[0], like.x[-1]))

        major = attempt("major-axis curve", along_major_axis)
        found = {
            "iec": iec,
            "mode": attempt("mode curve", lambda: curves.mode_curve(normal())),
            "drift_zero": attempt("drift-zero curve", lambda: curves.drift_zero_curve(normal())),
            "reconstructed": relation and curves.PowerCurve(relation.x, relation.y),
            "major_axis": major and curves.PowerCurve(major.x, major.y),
        }
        counts = self.by_speed(draw)[0, : self.speeds.size]
        climate = attempt("wind climate", lambda: climate_of(self.speeds, counts))
        numbers = {
            "rated_power": power,
            "rated_speed_by_curve": top,
            "transition_speed_by_curve": by_curve.transition if by_curve else None,
            "rated_speed_by_diffusion": attempt(
                "rated speed from the diffusion",
                lambda: rated.rated_by_diffusion(self.responses(draw), self.step),
            ),
            **({f"wind_{key}": x for key, x in asdict(climate).items()} if climate else {}),
        }
        return Findings(
            exact,
            {name: curve for name, curve in found.items() if curve},
            relation,
            climate,
            {name: number for name, number in numbers.items() if number is not None},
            missing,
        )

    def statistic(self, resample: Resample) -> dict[str, Any]:
        found = self.find(resample.chain, resample)
        out: dict[str, Any] = {name: curve(self.grid) for name, curve in found.curves.items()}
        for name, km in vars(found.exact).items():
            out |= {f"{name}_drift": km.drift, f"{name}_diffusion": km.diffusion}
        return out | found.numbers
