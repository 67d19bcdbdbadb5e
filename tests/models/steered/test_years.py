"""Seasons, the draws of each year, covariates, and the fit's check of itself."""

import numpy as np
import pytest

import fastkm as fk
from fastkm import stats
from fastkm.models.steered import fit as fit_steered
from fastkm.models.steered.calendar import Calendar
from fastkm.models.steered.model import as_measured
from winds import YEAR, hourly, site, wave, weather


@pytest.fixture(scope="module", autouse=True)
def quick_fits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit_steered, "_ROUND_STEPS", 10**6)
        yield


def annual_means(model, years=1500, **options):
    run = model.simulate(years * YEAR, seed=1, **options)
    return fk.summarize(run, {"years": stats.Windows(0, "year")})["years"].means


def waves_in(level):
    return Calendar.of(np.datetime64("2000", "us"), 3600, level).annual_waves


def test_as_many_waves_as_the_record_shows():
    assert sum(waves_in(weather(1, seed)) == 1 for seed in range(40)) >= 34
    monsoon = weather(1, 1) + 1.5 * wave(1, 2) + wave(1, 4)
    assert waves_in(monsoon) == 4
    monsoon[3000:4000] = np.nan
    assert waves_in(monsoon) == 2
    assert waves_in(monsoon[: 349 * 24]) > 0
    assert waves_in(monsoon[: 300 * 24]) == 0


def test_runs_follow_two_monsoons():
    model = fk.fit_steered(hourly(10 + weather(1, 2) + 2 * wave(1, 2)), 40)
    months = model.ensemble(100, YEAR, seed=1).to_values().mean(axis=0)[: 12 * 730]
    true = 10 + 2 * wave(1, 2)[: 12 * 730]
    assert np.abs((months[:, 0] - true).reshape(12, -1).mean(axis=1)).mean() < 0.4  # else 1.2


@pytest.mark.parametrize("years", [1, 4])
def test_the_error_of_the_mean_is_that_of_the_process(years):
    model = fk.fit_steered(hourly(10 + weather(years, 3)), 40)
    of_a_year = np.sqrt(2 * 24 / YEAR)
    assert model.climate.errors[0] == pytest.approx(of_a_year / years**0.5, rel=0.3)
    alone = annual_means(as_measured(model)).std()
    assert annual_means(model).std() == pytest.approx(alone * np.sqrt(1 + 1 / years), rel=0.12)


def test_years_differ_by_the_spread_that_is_asked_for():
    record = hourly(10 + weather(1, 3))
    means = annual_means(fk.fit_steered(record, 40, annual_spread=0.03))
    # The year to come, the measured one, and the decade.
    assert means.std() / means.mean() == pytest.approx(0.03 * np.sqrt(2 + 0.4**2), rel=0.12)
    assert means.mean() == pytest.approx(record.values.mean(), rel=0.005)
    with pytest.raises(fk.InputError, match="annual_spread is a share"):
        fk.fit_steered(record, 40, annual_spread=4.5)


@pytest.fixture(scope="module")
def steered_by_a_reference():
    reference, speed = site(10, seed=1)
    reference = hourly(reference, start="2000-01-01T05:00", units=["m/s"])
    speed = hourly(speed)
    return fk.fit_steered(speed["2003":"2003"], 40, covariate=reference), reference, speed


def test_a_run_takes_the_years_of_its_covariate_in_turn(steered_by_a_reference):
    model, _, speed = steered_by_a_reference
    assert (model.covariate.offset, model.covariate.years) == (5 * 3600, 10)
    true = speed.values.reshape(10, -1).mean(axis=1)
    by_turn = annual_means(model, 401, begin="2000")[:400].reshape(-1, 10)
    for turns in by_turn[:20], by_turn[20:]:
        assert np.corrcoef(turns.mean(axis=0), true)[0, 1] > 0.95
    assert by_turn.mean() == pytest.approx(true.mean(), rel=0.025)


def test_a_run_takes_another_covariate(steered_by_a_reference):
    model, reference, _ = steered_by_a_reference
    same = model.simulate(5000, seed=1, begin="2003", covariate=reference)
    np.testing.assert_array_equal(same.to_states(), model.simulate(5000, seed=1).to_states())
    storm = hourly(np.repeat([3.0, 14.0], 100), start="2030")
    runs = model.ensemble(50, 190, seed=1, covariate=storm)
    assert runs.begin == storm.start
    calm, windy = runs.to_values()[:, [80, 180], 0].mean(axis=0)
    assert calm < 5 < 11 < windy
    with pytest.raises(fk.InputError, match="does not lie within"):
        model.simulate(400, seed=1, covariate=storm)
    with pytest.raises(fk.InputError, match="is in kn"):
        model.simulate(9, seed=1, covariate=storm.replace(units=["kn"]))
    with pytest.raises(fk.InputError, match="fitted with one"):
        fk.Run(model.table, 9, seed=1, covariate=storm)


def test_the_members_of_a_forecast_have_their_own_weather(steered_by_a_reference):
    model, reference, speed = steered_by_a_reference
    truth = speed.values[:, 0]
    is_inside = []
    for now in range(5 * YEAR, 9 * YEAR, 173):
        forecast = model.ensemble(100, 96, seed=now, after=speed[now - 500 : now])
        members = forecast.to_values()[:, [0, 5, 95], 0]
        low, high = np.quantile(members, [0.05, 0.95], axis=0)
        is_inside.append(
            (low <= truth[now + np.array([0, 5, 95])]) & (truth[now + np.array([0, 5, 95])] <= high)
        )
    assert np.mean(is_inside, axis=0) == pytest.approx(0.88, abs=0.07)
    assert members[:, 0].std() < 0.6 * truth.std() < members[:, -1].std()
    np.testing.assert_array_equal(forecast[7].to_states(), forecast.to_states()[7])
    given = model.ensemble(100, 96, seed=1, after=speed[now - 500 : now], covariate=reference)
    assert given.to_values()[:, -1, 0].std() < 0.6 * truth.std()


def test_a_covariate_that_does_not_fit(steered_by_a_reference):
    _, reference, speed = steered_by_a_reference
    with pytest.raises(fk.InputError, match="in 0 rows"):
        fk.fit_steered(speed["2003":"2003"], 20, covariate=reference["2005":])
    with pytest.raises(fk.InputError, match="timestamps"):
        fk.fit_steered(speed, 20, covariate=reference.values)
    with pytest.warns(fk.FastkmWarning, match="rows are left out|earlier year"):
        model = fk.fit_steered(speed["2003":"2003"], 20, covariate=reference[:"2003-06"])
    assert "covariate has no value" in str(model.account)


def test_a_fit_whose_runs_are_unlike_the_data_is_refused():
    cycle = np.sin(2 * np.pi * np.arange(20_000) / 36) + 0.3 * weather(3, 1)[:20_000]
    noisy = cycle + np.random.default_rng(1).normal(0, 0.3, cycle.size)
    with pytest.raises(fk.InputError, match="autocorrelation after 18 steps"):
        fk.fit_steered(noisy, 20, memories=[18])


def test_a_fit_with_too_many_memories_is_mended(data_dir):
    speed = fk.read(data_dir / "la-haute-borne-merra2.csv.gz")["2005":"2005"]
    smooth = np.convolve(speed.values[:, 0], np.hanning(15) / 7, "valid")
    model = fk.fit_steered(hourly(smooth), 40, memories=["90min", "3h", "12h", "2d", "7d"])
    run = model.simulate(200 * YEAR, seed=1).to_values()[:, 0]
    assert run.mean() == pytest.approx(smooth.mean(), rel=0.02)
    assert run.std() == pytest.approx(smooth.std(), rel=0.1)
