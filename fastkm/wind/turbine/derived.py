"""What a report shows of a finished study, beyond the study's own fields."""

import numpy as np

from fastkm.data.series import Series
from fastkm.wind.rated import paper_points
from fastkm.wind.turbine.study import Study

_MOST_SIMULATED_ROWS = 10**6
"""To be held in memory, and drawn beside the data."""


def curve_errors(study: Study) -> dict[str, float]:
    """Each curve's RMS distance from the IEC curve, over the range of the reconstruction.

    It is a share of the rated power, or of the highest measured power if that is unknown.
    """
    if "iec" not in study.curves or study.relation is None:
        return {}
    iec = study.curves["iec"]
    speeds = study.speeds[np.isfinite(study.relation(study.speeds))]
    scale = study.numbers.get("rated_power", iec.power.max())
    errors = {}
    for name, curve in study.curves.items():
        gaps = (curve(speeds) - iec(speeds)) / scale
        if name != "iec" and np.isfinite(gaps).any():
            errors[name] = float(np.sqrt(np.nanmean(gaps**2)))
    return errors


def rated_interval(study: Study) -> tuple[float, float] | None:
    """The interval of the rated speed, by the rule that gave it."""
    if three := paper_points(study.fixed_points["speed"], study.curves.get("iec")):
        return three[-1].interval
    return study.interval("rated_speed_by_curve")


def simulated_series(study: Study) -> Series:
    """The start of the chain's run, as long as the data."""
    chain = study.chain
    run = chain.simulate(min(len(study.series), _MOST_SIMULATED_ROWS), seed=study.run.seed)
    return Series(
        run.to_values(),
        names=chain.names,
        units=chain.units,
        dt=chain.dt,
        time_unit=chain.time_unit,
    )
