"""The numbers of a turbine that get intervals: computed for the data, and for each resample."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.fixed_points import Range
from fastkm.analysis.relation import Relation, functional_relation, major_axis_curve, valid_range
from fastkm.analysis.resample import Resample
from fastkm.core.chain import MarkovChain
from fastkm.core.errors import InputError
from fastkm.core.estimate import estimate
from fastkm.core.series import Series
from fastkm.wind import curves, rated
from fastkm.wind.climate import WindClimate, climate_of
from fastkm.wind.conventions import speed_step
from fastkm.wind.fields import Fields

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
        self, series: Series, every_row: Series, measured: Fields, rated_power: float | None
    ) -> None:
        self.series, self.measured, self.rated_power = series, measured, rated_power
        self.step, self.stops = speed_step(series), curves.find_stops(every_row)
        self.bins = curves.speed_bins(series) * ~self.stops
        self.pair_bins = self.bins[:-1] * (self.bins[1:] > 0)
        self.changes = np.nan_to_num(np.diff(series.values[:, :2], axis=0).T, posinf=0, neginf=0)
        speed = every_row.values[:, 0]  # the wind blows during stops too
        self.has_speed = np.isfinite(speed)
        self.speeds, self.which_speed = np.unique(speed[self.has_speed], return_inverse=True)
        self.grid = np.arange(max(self.bins.max(), 1)) * self.step
        self.span: Range | None = None
        self.anchor: float | None = None

    def _reconstruct(self, exact: Fields, iec: curves.PowerCurve, top: float | None) -> Relation:
        """Range and anchor speed are chosen once, from the whole data."""
        if self.span is None or self.anchor is None:
            lo, hi = valid_range(exact.joint)
            # The integration cannot level off, so it ends with the IEC bin of the rated speed.
            hi = min(hi, iec.speed[-1], np.ceil((top or np.inf) / self.step) * self.step)
            if hi <= (lo := max(lo, iec.speed[0])):
                raise InputError("Speed and power share their noise only above the rated speed.")
            self.span = lo, float(hi)
            self.anchor = functional_relation(
                exact.speed, exact.power, exact.joint, span=self.span
            ).anchor[0]
        anchor = self.anchor, float(iec(self.anchor))
        return functional_relation(
            exact.speed, exact.power, exact.joint, anchor=anchor, span=self.span
        )

    def find(self, chain: MarkovChain, weights: Array) -> Findings:
        joint = estimate(chain, self.measured.joint.axes, variables=[0, 1], backend="cpu")
        exact, missing = Fields.of(joint).backed_by(self.measured), LeftOut()
        attempt, need = missing.attempt, missing.need
        iec = attempt("IEC curve", lambda: curves.binned_means(self.series, self.bins, weights))
        power = self.rated_power or attempt(
            "rated power", lambda: rated.plateau(need(iec, "IEC curve"))
        )
        by_curve = attempt(
            "rated speed and regions from the power curve",
            lambda: rated.regions_by_curve(need(iec, "IEC curve"), need(power, "rated power")),
        )
        top = by_curve.rated_speed if by_curve else None
        relation = attempt(
            "reconstructed curve", lambda: self._reconstruct(exact, need(iec, "IEC curve"), top)
        )

        def along_major_axis() -> Relation:
            start = need(relation, "reconstructed curve").anchor
            return major_axis_curve(exact.joint, anchor=start, span=self.span)

        major = attempt("major-axis curve", along_major_axis)
        found = {
            "iec": iec,
            "mode": attempt("mode curve", lambda: curves.mode_curve(exact.joint)),
            "drift_zero": attempt("drift-zero curve", lambda: curves.drift_zero_curve(exact.joint)),
            "reconstructed": relation and curves.PowerCurve(relation.x, relation.y),
            "major_axis": major and curves.PowerCurve(major.x, major.y),
        }
        counts = np.bincount(self.which_speed, weights[self.has_speed])
        climate = attempt("wind climate", lambda: climate_of(self.speeds, counts))
        numbers = {
            "rated_power": power,
            "rated_speed_by_curve": top,
            "transition_speed_by_curve": by_curve.transition if by_curve else None,
            "rated_speed_by_diffusion": attempt(
                "rated speed from the diffusion",
                lambda: rated.rated_by_diffusion(
                    self.pair_bins, self.changes, weights[:-1], self.step
                ),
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
        found = self.find(resample.chain, resample.weights)
        out: dict[str, Any] = {name: curve(self.grid) for name, curve in found.curves.items()}
        for name, km in vars(found.exact).items():
            out |= {f"{name}_drift": km.drift, f"{name}_diffusion": km.diffusion}
        return out | found.numbers
