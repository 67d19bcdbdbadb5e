"""Real turbines. FASTKM_SITES lists files of parks, apart as in PATH; without it, the sample."""

import os
import time
from functools import cache

import numpy as np
import pytest

import fastkm as fk
from fastkm import stats, wind
from fastkm.data.axis import cell_numbers
from fastkm.models.steered.model import as_measured
from fastkm.wind.risk.realism import compare_with_model
from fastkm.wind.turbine.derived import curve_errors

SITES = [path for path in os.environ.get("FASTKM_SITES", "").split(os.pathsep) if path]
RATED, BINS, YEAR = 2050, [60, 80], 52_596
pytestmark = pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")


@cache
def parks():
    return [wind.read_park(path) for path in SITES]


def turbines():
    found = {name: series for park in parks() for name, series in park.items()}
    return {name: x.select([0, 1]) for name, x in (found or {"sample": wind.load_sample()}).items()}


def own_climate(model):
    """The yearly draws would widen the ranges, and make the checks easier."""
    return model if isinstance(model, fk.MarkovChain) else as_measured(model)


def passed(power, model, columns=(1,), **options):
    runs = own_climate(model).ensemble(100, len(power), seed=1, **options)
    records = (run.to_values()[:, columns].mean(axis=1) for run in runs)
    return sum(check.passed for check in compare_with_model(power, records, 600, RATED))


def mean_errors(model, powers):
    run = model.simulate(4000 * YEAR, seed=2)
    found = fk.summarize(
        run, {str(k): stats.Windows(2 * k + 1, run.steps) for k in range(len(powers))}
    )
    return [
        100 * (x.means[0] / np.nanmean(p) - 1) for x, p in zip(found.values(), powers, strict=True)
    ]


def coefficient_error(model):
    """The worst of the five coefficients, over the cells of 3 x 4 that the table fills well."""
    axes = [fk.Axis(20, axis.lo, axis.hi) for axis in model.axes]
    run, table = (fk.estimate(x, axes) for x in (model.simulate(5 * 10**7, seed=3), model.table))
    weights = table.probability * (table.probability > 100 / model.account.steps)
    pairs = [(run.moment(p), table.moment(p)) for p in ([1, 0], [0, 1], [2, 0], [1, 1], [0, 2])]
    return 100 * max(
        np.nansum(weights * abs(a - b)) / np.nansum(weights * abs(b)) for a, b in pairs
    )


def replayed(model, series):
    """The share of a run's hours whose six cells follow each other in the record too."""
    run = model.simulate(10 * YEAR, seed=4).to_values()
    mine, measured = (
        np.lib.stride_tricks.sliding_window_view(cell_numbers(model.axes, x), 6).tolist()
        for x in (run, series.values)
    )
    known = set(map(tuple, measured))
    return 100 * np.mean([tuple(hour) in known for hour in mine])


def test_power_curves(note):
    for name, series in turbines().items():
        study = wind.analyze(series, steps=1000, resamples=0)
        errors = ", ".join(f"{curve} {100 * x:.1f}" for curve, x in curve_errors(study).items())
        note(
            f"{name}: RMS in %: {errors}; rated speed {study.regions.rated_speed:.1f}; "
            f"{study.operation}"
        )
        assert study.relation is not None


def test_steered_chains(note):
    for name, series in turbines().items():
        began, power = time.perf_counter(), series.values[:, 1]
        model = fk.fit_steered(series, BINS)
        seconds, plain = time.perf_counter() - began, fk.fit(series, BINS, state_values="mean")
        first, second = series[: len(series) // 2], series[len(series) // 2 :]
        unseen = [
            passed(b.values[:, 1], fk.fit_steered(a, BINS), begin=b.start)
            for a, b in ((first, second), (second, first)) * (len(series) > 1.9 * YEAR)
        ]
        note(
            f"{name}: of sixteen, steered {passed(power, model)}, plain {passed(power, plain)}, "
            f"on the other year {unseen}; mean {mean_errors(model, [power])[0]:+.2f} %, "
            f"coefficients {coefficient_error(model):.1f} %, replayed "
            f"{replayed(model, series):.1f} %, fit {seconds:.0f} s"
        )
        assert model.account.annual


def correlations(powers):
    found = []
    for x in powers, powers[1:] - powers[:-1], powers[6:] - powers[:-6]:
        matrix = np.corrcoef(x[np.isfinite(x).all(axis=1)].T)
        found.append(matrix[np.triu_indices(len(matrix), 1)].mean())
    return np.round(found, 3)


@pytest.mark.parametrize("site", range(len(SITES)))
def test_parks(note, rivals, site):
    model = fk.fit_coupled(park := parks()[site], BINS, variables=[0, 1])
    powers = np.column_stack([series.values[:, 1] for series in park.values()])
    total, columns = powers.mean(axis=1), range(1, 2 * len(park), 2)
    note(
        f"{list(park)}: of sixteen, own chain {passed(total, model.driver)}, sum "
        f"{passed(total, model, columns)}; means {np.round(mean_errors(model, powers.T), 2)} %; "
        f"correlations {correlations(model.simulate(40 * YEAR, seed=5).to_values()[:, 1::2])} for "
        f"{correlations(powers)}"
    )
    calls = {"its driver alone": model.driver, f"{len(park)} turbines": model}
    rivals("A park", {name: x.simulate(10**7, seed=1).to_states for name, x in calls.items()})
