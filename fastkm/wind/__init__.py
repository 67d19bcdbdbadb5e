"""Wind turbines: power curves, wind climate, rated speed and working regions."""

from fastkm.wind.climate import wind_climate
from fastkm.wind.curves import PowerCurve, drift_zero_curve, iec_curve, mode_curve
from fastkm.wind.operation import Curtailment, Operation, classify, find_stops
from fastkm.wind.park import read_park
from fastkm.wind.reading import read_turbine
from fastkm.wind.sample import load_sample, sample_path
from fastkm.wind.study import Study, analyze, fit_turbine
from fastkm.wind.yields import Yield

__all__ = [
    "Curtailment",
    "Operation",
    "PowerCurve",
    "Study",
    "Yield",
    "analyze",
    "classify",
    "drift_zero_curve",
    "find_stops",
    "fit_turbine",
    "iec_curve",
    "load_sample",
    "mode_curve",
    "read_park",
    "read_turbine",
    "sample_path",
    "wind_climate",
]
