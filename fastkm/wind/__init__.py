"""Wind turbines: power curves, wind climate, rated speed and working regions."""

from fastkm.wind.change.compare import compare
from fastkm.wind.change.result import Change
from fastkm.wind.curves import PowerCurve, drift_zero_curve, iec_curve, mode_curve
from fastkm.wind.operation.classes import Operation, classify
from fastkm.wind.operation.curtailment import Curtailment
from fastkm.wind.park import read_park
from fastkm.wind.rated import Regions
from fastkm.wind.reading import read_turbine
from fastkm.wind.risk.long_term import LongTerm
from fastkm.wind.risk.outlook import Outlook
from fastkm.wind.risk.realism import Check
from fastkm.wind.risk.record import Outage
from fastkm.wind.risk.request import risk
from fastkm.wind.risk.result import Risk
from fastkm.wind.risk.shifts import Shift
from fastkm.wind.sample import load_sample, sample_path
from fastkm.wind.turbine.chain import fit_turbine
from fastkm.wind.turbine.climate import WindClimate, wind_climate
from fastkm.wind.turbine.events import Event
from fastkm.wind.turbine.fields import Fields
from fastkm.wind.turbine.study import Study, analyze
from fastkm.wind.turbine.yields import Yield

__all__ = [
    "Change",
    "Check",
    "Curtailment",
    "Event",
    "Fields",
    "LongTerm",
    "Operation",
    "Outage",
    "Outlook",
    "PowerCurve",
    "Regions",
    "Risk",
    "Shift",
    "Study",
    "WindClimate",
    "Yield",
    "analyze",
    "classify",
    "compare",
    "drift_zero_curve",
    "fit_turbine",
    "iec_curve",
    "load_sample",
    "mode_curve",
    "read_park",
    "read_turbine",
    "risk",
    "sample_path",
    "wind_climate",
]
