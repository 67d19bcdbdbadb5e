"""How often `wind.compare` covers no change, and finds a cut, on weeks of real turbines.

FASTKM_SITES lists a file for each farm, as PATH does. Without it, the sample turbine serves.
"""

import os

import numpy as np
import pytest

from fastkm import wind

pytestmark = pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
SPLITS = 490
WEEK = 7 * 86400
CUT = 0.97


def turbines():
    farms = filter(None, os.environ.get("FASTKM_SITES", "").split(os.pathsep))
    found = [series for farm in farms for series in wind.read_park(farm).values()]
    return [series.select([0, 1]) for series in found or [wind.load_sample()]]


def is_before(weeks, how, rng):
    """Strictly alternating weeks give only a few independent splits, so there are two more ways."""
    tosses = rng.random(weeks.max() + 1) < 0.5
    if how == "alternating":
        return weeks % 2 == 0
    return (weeks % 2 == 0) ^ tosses[weeks // 2] if how == "one of each pair" else tosses[weeks]


@pytest.mark.parametrize(
    ("how", "least", "most"),
    [("one of each pair", 93, 97), ("at random", 92, 97), ("alternating", 80, 100)],
)
def test_weeks_of_one_turbine(note, how, least, most):
    rng = np.random.default_rng(1)
    records = turbines()
    covered, found = [], []
    for split in range(SPLITS):
        series = records[split % len(records)]
        weeks = ((np.arange(len(series)) * series.dt + rng.uniform(0, WEEK)) // WEEK).astype(int)
        first = is_before(weeks, how, rng)[:, None]
        before = series.replace(values=np.where(first, series.values, np.nan))
        after = series.replace(values=np.where(first, np.nan, series.values * [1, CUT]))
        low, high = wind.compare(before, after).interval
        covered.append(low <= CUT - 1 <= high)
        found.append(high < 0)
    note(f"Weeks {how}: covered {100 * np.mean(covered):.1f}, found {100 * np.mean(found):.1f}")
    assert least <= 100 * np.mean(covered) <= most
    assert np.mean(found) > 0.8
