"""How often each interval covers a known truth, and each test rejects, in per cent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

import fastkm as fk
import models
import processes
import rates
from fastkm import analysis, wind
from fastkm.wind.risk import realism

SEEDS = 300
"""A rate of 95 % then has a standard error of 1.3."""
pytestmark = pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
TERMS = {
    "Ornstein-Uhlenbeck": ({(1,): -1}, {(0,): 1}),
    "Double well": ({(1,): 1, (3,): -1}, {(0,): 0.4, (2,): 0.1}),
    "Heavy-tailed": ({(1,): -1}, {(0,): 0.5, (2,): 0.2}),
}


def equation(name, rows, seed):
    """Whether it has the right terms, the coverage of their errors if so, and a false doubt."""
    found = analysis.discover(rates.PROCESSES[name][0](5 * rows, seed), dt=rates.DT, threads=1)
    sizes = found.drift_terms[0], found.diffusion_terms[0, 0]
    errors = found.drift_errors[0], found.diffusion_errors[0, 0]
    parts = list(zip(sizes, errors, TERMS[name], strict=True))
    if not (right := all(set(own) == set(true) for own, _, true in parts)):
        return right, np.nan, not found.trusted
    inside = [abs(own[k] - true[k]) < 1.96 * error[k] for own, error, true in parts for k in true]
    return right, np.mean(inside), not found.trusted


def jumps(name, rows, seed):
    """Whether jumps are found in the process, and in one that has them."""
    records = (
        rates.PROCESSES[name][0](5 * rows, seed),
        processes.relaxing(5 * rows, rates.DT, seed, jumps=1),
    )
    return [analysis.jumps(x, dt=rates.DT, threads=1).found for x in records]


# The ranges within which rates must lie. Each allows for two or three standard errors.
COVERS = 90, 98
COVERS_AT_LEAST = 90, 100
NEVER = 0, 5
AT_ITS_LEVEL = 0, 10
"""False alarms of a test at the level of 5 %."""
NEARLY_ALWAYS = 85, 100
OFTEN = 30, 100
ANY = 0, 100
"""Where a short record cannot be expected to show the truth."""
SHORT, LONG = 2000, 20_000


class Measure(NamedTuple):
    function: Callable
    options: tuple
    of_long: list
    """The range of each of its rates."""
    of_short: list | None = None
    """If those of a short record differ."""


MEASURES = {
    **{
        f"errors at lags {lags}: drift, diffusion": Measure(rates.errors, (lags,), [COVERS] * 2)
        for lags in (1, 5, 20, (1, 2, 3))
    },
    "bootstrap: drift, diffusion, position; false points, found": Measure(
        rates.bootstrap,
        (),
        [COVERS, COVERS, COVERS_AT_LEAST, NEVER, OFTEN],
        [COVERS, COVERS, COVERS_AT_LEAST, NEVER, ANY],
    ),
    **{
        f"fixed points in {n} bins: false, found": Measure(
            rates.fixed_points, (n,), [NEVER, OFTEN], [NEVER, ANY]
        )
        for n in (20, 200)
    },
    "Markov test at lag 1: false, power": Measure(
        rates.markov, (1,), [AT_ITS_LEVEL, NEARLY_ALWAYS]
    ),
    "Markov test at lag 5: false, power": Measure(
        rates.markov, (5,), [AT_ITS_LEVEL, NEARLY_ALWAYS], [AT_ITS_LEVEL, ANY]
    ),
    "equation, five times the rows: right, coverage, doubted": Measure(
        equation, (), [NEARLY_ALWAYS, COVERS, AT_ITS_LEVEL], [ANY, COVERS, ANY]
    ),
    "jumps, five times the rows: false, power": Measure(
        jumps, (), [NEVER, NEARLY_ALWAYS], [NEVER, OFTEN]
    ),
}


def within(found, ranges):
    low, high = np.transpose(ranges)
    return np.all((low <= found) & (found <= high))


@pytest.mark.parametrize("rows", [SHORT, LONG])
@pytest.mark.parametrize("what", MEASURES)
def test_rate(note, what, rows):
    function, options, of_long, of_short = MEASURES[what]
    found = [rates.rate(function, SEEDS, name, rows, *options) for name in rates.PROCESSES]
    note(f"{what}; {rows} rows: " + " | ".join(str(x.round()) for x in found))
    assert within(np.array(found), of_short if of_short and rows == SHORT else of_long)


def test_the_markov_test_in_a_plane(note):
    for rows in 2000, 20_000:
        found = rates.rate(rates.markov, SEEDS, "Van der Pol", rows, 1)
        note(f"Markov test of van der Pol: false, power; {rows} rows: {found.round()}")
        assert within(found, [AT_ITS_LEVEL, NEARLY_ALWAYS])


def test_stationarity(note):
    """It is meant to raise a false alarm in one run of 1,000. The other chain has not yet mixed."""
    quick, slow = models.birth_death(10), models.birth_death(400)
    runs = [
        (quick.simulate(10**5, seed=k), slow.simulate(10**4, seed=k, start=0)) for k in range(SEEDS)
    ]
    found = 100 * np.mean(
        [[not analysis.stationarity(x).stationary for x in pair] for pair in runs], 0
    )
    note(f"Stationarity: false, power: {found.round(1)}")
    assert within(found, [NEVER, NEARLY_ALWAYS])


def test_the_checks_of_a_risk_report(note):
    """Of sixteen statistics: how many fail on the model's own records, and on the plain chain's."""
    model = fk.fit_steered(wind.load_sample(), [60, 80], variables=[0, 1])
    for rows in 52_560, 105_120:

        def records(chain, count, seed, rows=rows):
            return (run.to_values()[:, 1] for run in chain.ensemble(count, rows, seed=seed))

        checks = realism.compare_with_model(
            next(records(model, 1, 1)), records(model, 200, 2), 600, 2050
        )
        low, high = np.array([(check.low, check.high) for check in checks]).T
        found = [
            np.array([realism.check_statistics(x, 600, 2050) for x in records(chain, 100, 3)])
            for chain in (model, model.table)
        ]
        false, power = (100 * np.mean((x < low) | (x > high)) for x in found)
        note(f"Risk checks; {rows} rows: false {false:.1f}, power {power:.0f}")
        assert within(np.array([false, power]), [AT_ITS_LEVEL, (70, 100)])
