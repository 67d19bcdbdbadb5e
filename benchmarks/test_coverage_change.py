"""How often `wind.compare` covers no change, and finds a cut, on weeks of real turbines.

FASTKM_SITES lists a file for each farm, as PATH does. Without it, the sample turbine serves.
"""

import os
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from fastkm import wind
from fastkm.data.roles import is_air_temperature

pytestmark = pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
SPLITS = 490
WEEK = 7 * 86400
CUT = 0.97
COVERAGE = (90, 99)
"""In per cent, for a 95 % interval. docs/accuracy.md states it."""
MOST_FALSE_ALARMS = 7


def turbines(with_temperature=False):
    farms = list(filter(None, os.environ.get("FASTKM_SITES", "").split(os.pathsep)))
    found = []
    for farm in farms:
        names = list(filter(is_air_temperature, pd.read_csv(farm, nrows=0).columns))
        if not with_temperature:
            found += wind.read_park(farm).values()
        elif names:
            found += wind.read_park(farm, temperature=names[0], elevation=0).values()
    if not farms and not with_temperature:
        found = [wind.load_sample()]
    if not found:
        pytest.skip("No farm has an air temperature.")
    return [series.select([0, 1]) for series in found]


def is_before(weeks, how, rng):
    """Strictly alternating weeks give only a few independent splits, so there are two more ways."""
    tosses = rng.random(weeks.max() + 1) < 0.5
    if how == "alternating":
        return weeks % 2 == 0
    return (weeks % 2 == 0) ^ tosses[weeks // 2] if how == "one of each pair" else tosses[weeks]


@pytest.mark.parametrize("how", ["one of each pair", "at random", "alternating"])
def test_weeks_of_one_turbine(note, how):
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
    assert COVERAGE[0] <= 100 * np.mean(covered) <= COVERAGE[1]
    assert np.mean(found) > 0.8


def periods(series, months):
    numbers = series.times.astype("datetime64[M]").astype(int) // months
    bounds = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))
    parts = [series[begin:end] for begin, end in pairwise(bounds)]
    return [part for part in parts if len(part) * part.dt > 4 * months * WEEK - 1]


@pytest.mark.parametrize("with_temperature", [False, True])
@pytest.mark.parametrize("months", [1, 3, 6])
def test_adjacent_periods_do_not_differ(note, months, with_temperature):
    changes = [
        wind.compare(before, after)
        for series in turbines(with_temperature)
        for before, after in pairwise(periods(series, months))
    ]
    alarms = 100 * np.mean([change.significant for change in changes])
    margin = 50 * np.median([np.ptp(change.interval) for change in changes])
    note(
        f"{len(changes)} pairs of {months} months, temperature {with_temperature}: "
        f"{alarms:.1f} % false alarms, within ± {margin:.1f} %"
    )
    assert alarms <= MOST_FALSE_ALARMS
