"""How close the results come to the measured curve. FASTKM_FARM may name the whole farm's file."""

import os

import numpy as np
import pytest

from fastkm import wind

SPEEDS = np.arange(4, 13.01, 0.5)


@pytest.mark.parametrize("turbine", ["R80711", "R80721", "R80736", "R80790"])
def test_power_curves(note, turbine):
    if turbine == "R80711":
        series = wind.load_sample()
    elif farm := os.environ.get("FASTKM_FARM"):
        series = wind.read_turbine(farm, where={"Wind_turbine_name": turbine})
    else:
        pytest.skip("FASTKM_FARM is not set")
    study = wind.analyze(series, steps=10**6)
    curves = {name: curve(SPEEDS) for name, curve in study.curves.items()}
    iec = curves.pop("iec")
    assert np.isfinite(curves["reconstructed"]).all()
    errors = (
        f"{name} {np.sqrt(np.nanmean((p - iec) ** 2)) / 2050:.1%}" for name, p in curves.items()
    )
    points = sum(point.significant for point in study.fixed_points["speed"])
    note(
        f"{turbine}, RMS from the IEC curve: {', '.join(errors)}; rated speed "
        f"{study.regions.rated_speed:.1f} ({study.regions.rule}); {points} significant fixed points"
    )
