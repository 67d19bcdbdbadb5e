"""Fitting steered and coupled chains, and how the fitted ones behave."""

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
import models
from chunks import walker_of
from fastkm import stats
from fastkm.models.steered import fit as fit_steered
from fastkm.wind.risk import realism

YEAR = 52_596


@pytest.fixture
def quick_fits(monkeypatch):
    monkeypatch.setattr(fit_steered, "_ROUND_STEPS", 2 * 10**5)


@pytest.fixture(scope="module")
def turbine(sample_turbine):
    return sample_turbine.select([0, 1])


@pytest.fixture(scope="module")
def fitted(sample_turbine, fit_steered_once):
    """The call is that of docs/steered.md, so that the two share one fit."""
    return fit_steered_once(sample_turbine, [60, 80], variables=[0, 1])


@pytest.mark.slow
def test_the_sample_behaves_like_its_record(turbine, fitted):
    power = turbine.values[:, 1]
    records = (run.to_values()[:, 1] for run in fitted.ensemble(100, len(power), seed=1))
    assert (
        sum(check.passed for check in realism.compare_with_model(power, records, 600, 2050)) >= 13
    )
    run = fitted.simulate(1000 * YEAR, seed=2)
    summary = fk.summarize(
        run,
        {
            "mean": stats.Windows(1, run.steps),
            "hours": stats.Profile(1),
            "months": stats.Profile(1, "year"),
        },
    )
    assert summary["mean"].means[0] == pytest.approx(np.nanmean(power), rel=0.01)
    for label, period in ("hours", "day"), ("months", "year"):
        measured = fk.summarize(turbine, {"": stats.Profile(1, period)})[""].means
        assert np.corrcoef(summary[label].means, measured)[0, 1] > 0.8
    mine, table = (
        fk.estimate(x, [fitted.axes[1]], variables=1)
        for x in (fitted.simulate(10**7, seed=3), fitted.table)
    )
    for name in "drift", "diffusion":
        one, other = getattr(mine, name).ravel(), getattr(table, name).ravel()
        assert np.nansum(table.probability * abs(one - other)) < 0.05 * np.nansum(
            table.probability * abs(other)
        )


@pytest.mark.slow
def test_seasons_keep_their_dates_for_ten_thousand_years(fitted):
    early, late = (
        fk.summarize(
            fitted.simulate(300 * YEAR, seed=1, begin=begin), {"": stats.Profile(1, "year")}
        )[""].means
        for begin in ("2014", "12014")
    )
    np.testing.assert_allclose(early, late, rtol=0.08)


@pytest.mark.slow
def test_a_run_starts_without_a_transient(fitted):
    power = fitted.ensemble(3000, 1000, seed=1, begin="2020-01-01").to_values()[:, :, 1]
    first, later = power[:, :144].mean(axis=1), power[:, -144:].mean(axis=1)
    assert first.mean() == pytest.approx(later.mean(), rel=0.06)
    assert first.std() == pytest.approx(later.std(), rel=0.06)


@pytest.mark.slow
def test_after_continues_a_series(turbine, fitted):
    calm = turbine[: int(np.nanargmin(turbine.values[:, 0])) + 1]
    windy = turbine[: int(np.nanargmax(turbine.values[:, 0])) + 1]
    unseen = windy.replace(values=np.vstack([windy.values, [[35, 2000]], [[np.nan] * 2] * 2]))
    for series, low, high in (calm, -20, 50), (windy, 1500, 2060), (unseen, 1300, 2060):
        ensemble = fitted.ensemble(200, 3, seed=1, after=series)
        assert low < ensemble.to_values()[:, 0, 1].mean() < high
        assert ensemble.begin == series.times[-1] + np.timedelta64(600, "s")
    with pytest.raises(fk.InputError, match="begin="):
        fitted.simulate(3, seed=1, after=calm.values)
    with pytest.raises(fk.InputError, match="time step"):
        fitted.simulate(3, seed=1, after=calm.replace(dt=60))


@pytest.mark.slow
def test_the_fit_recovers_a_known_chain(fitted, quick_fits):
    again = fk.fit_steered(fitted.simulate(12 * YEAR, seed=5), list(fitted.axes))
    np.testing.assert_allclose(again.weights, fitted.weights, rtol=0.12, atol=0.012)
    assert again.gustiness == pytest.approx(fitted.gustiness, rel=0.15)
    assert np.corrcoef(again.track.shifts, fitted.track.shifts)[0, 1] > 0.95


def test_another_process_without_timestamps(quick_fits):
    x = models.ornstein_uhlenbeck(60_000, 1, 1, 0.3, 1) + models.ornstein_uhlenbeck(
        60_000, 1, 1, 0.005, 2
    )
    model = fk.fit_steered(x, 30, seed=3)
    assert "no calendar" in str(model.account)
    assert walker_of(model).digest() == walker_of(fk.fit_steered(x, 30, seed=3, threads=1)).digest()
    memory = {"": stats.Autocorrelation(0, [1, 10, 100])}
    mine, measured, plain = (
        fk.summarize(source, memory)[""].correlations
        for source in (model.simulate(10**6, seed=1), x, model.table.simulate(10**6, seed=1))
    )
    np.testing.assert_allclose(mine, measured, atol=0.07)
    assert plain[2] < measured[2] - 0.2


def test_what_a_short_record_cannot_support(turbine, sample_turbine, quick_fits):
    model = fk.fit_steered(turbine[:"2014-03"], [20, 20], memories=["1h", "12h"])
    assert (model.account.daily, model.account.annual) == (True, False)
    assert "no annual terms" in str(model.account)
    np.testing.assert_allclose(model.memories, [3600, 43_200], rtol=1e-6)
    for call, message in [
        (lambda: fk.fit_steered(turbine[:900], 10), "too little"),
        (
            lambda: fk.fit_steered(sample_turbine, [9, 9, fk.Axis(4, 0, 360, circular=True)]),
            "circular",
        ),
        (lambda: fk.fit_steered(np.ones((2000, 4)), 2), "one to three"),
        (lambda: fk.fit_steered(turbine, 9, memories=["5min"]), "over one step"),
        (lambda: fk.fit_coupled({"a": turbine}, 9), "two or more"),
        (lambda: fk.fit_coupled({"a": turbine, "b": turbine.replace(dt=60)}, 9), "time step"),
    ]:
        with pytest.raises(fk.InputError, match=message):
            call()


@pytest.mark.slow
def test_a_park_of_57_that_never_all_report(monkeypatch):
    monkeypatch.setattr(fit_steered, "_ROUND_STEPS", 10**4)
    park = models.wind_park(57, 6000, seed=1)
    power = pd.DataFrame({name: series.values[:, 1] for name, series in park.items()})
    assert power.dropna().empty
    model = fk.fit_coupled(park, [12, 12], variables=[0, 1])
    simulated = model.simulate(300_000, seed=1).to_values()[:, 1::2]
    np.testing.assert_allclose(simulated.mean(), power.mean().mean(), rtol=0.06)
    pairs = np.triu_indices(57, 1)
    for lag in None, 1, 6:
        mine = np.corrcoef(simulated[lag:] - simulated[:-lag] if lag else simulated, rowvar=False)
        measured = (power.diff(lag) if lag else power).corr().values
        assert mine[pairs].mean() == pytest.approx(measured[pairs].mean(), abs=0.07)
