"""Quantities that a report derives from a finished study."""

import numpy as np

from fastkm.data.series import Series
from fastkm.wind.rated import paper_points
from fastkm.wind.turbine.fields import Fields
from fastkm.wind.turbine.study import Study

_MOST_SIMULATED_ROWS = 10**6
"""The most simulated rows that are held in memory, to be drawn beside the data."""
_MOST_INFLATION = 0.1
"""The largest relative error at which a chain's diffusion still stands for the data's."""


def curve_errors(study: Study) -> dict[str, float]:
    """Each curve's RMS distance from the IEC curve, over the range of the reconstruction.

    The distance is a share of the rated power, or of the highest measured power if that is unknown.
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


def diffusion_ratio(study: Study) -> float:
    """Give the chain's diffusion over the data's, for the worse of speed and power."""
    assert study.chain.account is not None
    return max(study.chain.account.inflation[:2], key=lambda ratio: abs(ratio - 1))


def has_measured_diffusion(study: Study) -> bool:
    return abs(diffusion_ratio(study) - 1) <= _MOST_INFLATION


def shown_fields(study: Study) -> Fields:
    """Give the chain's fields, unless its cells distort the diffusion. Then give the data's."""
    return study.exact if has_measured_diffusion(study) else study.measured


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
