"""How often the intervals of a turbine's report hold."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pandas as pd
import pytest

import sites

SEEDS = 150
BANDS = ["iec", "speed_drift", "speed_diffusion", "power_drift", "power_diffusion"]
"""All that a page draws as 95 % bands."""
BAND = 90, 98
NUMBER = 88, 100
"""One number has a standard error of 2 over these seeds."""
CLIMATE_OF_A_SEASON = 80, 100
"""Three months of slow weather hold few independent weeks, and the report warns of that."""


def range_of(name, rows):
    if name in BANDS:
        return BAND
    is_short_climate = name.startswith("wind_") and rows < sites.YEAR
    return CLIMATE_OF_A_SEASON if is_short_climate else NUMBER


@pytest.mark.parametrize("rows", [sites.YEAR // 4, sites.YEAR])
@pytest.mark.parametrize("site", sites.SITES)
def test_a_turbines_findings(note, site, rows):
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        each = pool.map(partial(sites.findings, site, rows), range(SEEDS))
        found = 100 * pd.DataFrame(each, dtype=float).mean()
    note(f"{site}, {rows}: " + " | ".join(f"{name} {rate:.1f}" for name, rate in found.items()))
    if site == "Noisy anemometer":  # the error of a sensor is in no interval
        found = found.drop("iec, true")
    ranges = {name: range_of(name, rows) for name in found.index}
    assert {k: x for k, x in found.items() if not ranges[k][0] <= x <= ranges[k][1]} == {}
