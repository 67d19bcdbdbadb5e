"""How often a trusted equation is right, and how often a passage's interval holds."""

import warnings

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from fastkm import InputError, analysis
from systems import SYSTEMS, record, verdicts

FIRST_SEED = 1000
SEEDS_OF_SEVERAL = 20
SEEDS_OF_ONE = 100
"""Systems of one variable are quick, and twenty seeds cannot tell 1 % from 5 %."""
SEEDS_OF_INTERVALS = 1000


@pytest.mark.parametrize("name", SYSTEMS)
def test_trust(note, name):
    count = SEEDS_OF_ONE if len(SYSTEMS[name].start) == 1 else SEEDS_OF_SEVERAL
    found = verdicts(SYSTEMS[name], range(FIRST_SEED, FIRST_SEED + count))
    note(f"{name}: {dict(found)}")
    assert found["wrong"] < 0.05 * count
    assert found["right"] >= 0.9 * count or not SYSTEMS[name].within_range


@pytest.mark.parametrize(
    ("name", "rows"),
    [("Short: 10,000 rows", 50_000), ("Coarse steps", 10_000), ("Measurement noise", 200_000)],
)
def test_passage_intervals(note, name, rows):
    system = SYSTEMS[name]._replace(rows=rows)
    x = np.linspace(-4, 1, 50_001)
    weight = np.exp((x**2 / 2 - x**4 / 4) / 0.25)
    slowness = cumulative_trapezoid(weight, x, initial=0) / weight / 0.25
    true = np.trapezoid(slowness[x >= -1], x[x >= -1])
    covered = []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(SEEDS_OF_INTERVALS):
            equation = analysis.discover(record(system, seed), dt=system.dt)
            if not equation.trusted:  # it has no interval
                continue
            try:
                low, high = equation.passage_interval(-1, 1)
            except InputError:  # a refusal counts as a miss
                low = high = np.nan
            covered.append(low < true < high)
    rates = f"{100 * np.mean(covered):.1f} % of {len(covered)} trusted equations"
    note(f"Passage times, dt {system.dt}, noise {system.noise}: {rates}")
    assert 0.93 <= np.mean(covered) <= 0.97
