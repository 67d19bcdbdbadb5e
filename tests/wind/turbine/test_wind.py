import numpy as np
import pytest
from scipy import stats

import fastkm as fk
import models
from fastkm import analysis, wind
from fastkm.report.turbine import checks as turbine_checks
from fastkm.wind import rated

SPEEDS = np.arange(4, 13.01, 0.5)
NAMEPLATE = 2050  # kW, of the sample turbine


@pytest.fixture(scope="module")
def study(sample_turbine):
    return wind.analyze(sample_turbine, steps=10**6)


def rms(study, curve):
    """The distance from the IEC curve, as a share of the nameplate power."""
    gaps = curve(SPEEDS) - study.curves["iec"](SPEEDS)
    return np.sqrt(np.mean(gaps**2)) / NAMEPLATE


def test_the_rated_power_is_that_of_the_plateau(study):
    speed, power, _ = study.series.values.T
    assert study.numbers["rated_power"] == pytest.approx(np.median(power[speed > 16]), rel=0.005)


def test_the_curves_of_the_sample(study):
    iec = wind.iec_curve(study.series)(np.array([4, 6, 8, 10, 12, 13]))
    normal = study.series.to_pandas()[study.operation.unrestricted]
    means = normal.groupby(np.floor(2 * normal.iloc[:, 0] + 0.5)).mean().to_numpy()
    np.testing.assert_allclose(iec, np.interp([4, 6, 8, 10, 12, 13], *means.T[:2]), atol=0.1)
    with_underperformance = [32, 297, 851, 1373, 1790, 1912]
    np.testing.assert_allclose(iec - with_underperformance, 2, atol=2)
    assert np.isfinite(study.curves["reconstructed"](SPEEDS)).all()
    assert rms(study, study.curves["reconstructed"]) < 0.02
    assert rms(study, study.curves["mode"]) < 0.01
    assert rms(study, study.curves["drift_zero"]) < 0.06
    assert rms(study, study.curves["major_axis"]) < 0.04
    low, high = study.uncertainty["iec"].interval()
    assert (low < high)[np.isin(study.speeds, SPEEDS)].all()


def test_the_papers_start_misses_the_curve(study):
    exact = study.exact
    paper = analysis.functional_relation(exact.speed, exact.power, exact.joint, anchor=(0, 0))
    assert rms(study, paper) > 0.2


def test_no_fixed_points_are_invented_on_the_sample(study):
    (speed,) = [point for point in study.fixed_points["speed"] if point.significant]
    (power,) = [point for point in study.fixed_points["power"] if point.significant]
    assert speed.stable
    assert power.stable
    assert 2 < speed.bracket[0] < speed.position < speed.bracket[1] < 9
    assert 200 < power.bracket[0] < power.position < power.bracket[1] < 1100
    assert study.regions.rule == "power curve"
    assert study.regions.rated_speed == pytest.approx(13.3, abs=0.3)
    assert study.numbers["rated_speed_by_diffusion"] == pytest.approx(13.0, abs=0.2)
    assert not study.left_out


def test_the_bootstrap_dwarfs_the_error_of_a_run(study):
    ratio = study.uncertainty["speed_drift"].error / study.simulated.speed.drift_error
    assert np.nanmedian(ratio) == pytest.approx(np.sqrt(10**6 / 104_593), rel=0.3)


def test_the_papers_chain_is_said_to_end_lulls_too_soon(study):
    said = dict(turbine_checks.model_checks(study))
    assert (
        "long lulls are too short" in said["Verdict: for single steps, yes; for long spells, no."]
    )
    assert said["Lulls."].startswith("The chain ends them too soon")
    assert "forgets too soon: after 72.0 h" in said["Memory."]


def test_the_weibull_fit_against_scipy(study):
    speed = study.series.values[:, 0]
    shape, _, scale = stats.weibull_min.fit(speed[speed > 0], floc=0)
    climate = wind.wind_climate(study.series)
    assert (climate.shape, climate.scale) == pytest.approx((shape, scale), rel=1e-4)
    assert climate.mean == pytest.approx(np.nanmean(speed))
    assert climate.threshold == pytest.approx(np.nanquantile(speed, 0.97), abs=0.01)
    grid = np.linspace(1, 10, 9001)
    assert climate.mode == pytest.approx(grid[np.argmax(climate.density(grid))], abs=1e-3)


@pytest.mark.usefixtures("few_shuffles")
@pytest.mark.parametrize(
    ("scale", "cut_in", "rated_speed", "rated_power"),
    [(9, 3, 12, 3000), (7, 2.5, 10, 0.8), (11, 4, 16, 8e6)],
)
def test_other_turbines(scale, cut_in, rated_speed, rated_power):
    speed = models.weibull_wind(100_000, scale, seed=1)
    series, curve = models.turbine(speed, 1, cut_in, rated_speed, rated_power)
    study = wind.analyze(series, steps=1000, resamples=0)
    at = np.linspace(cut_in + 1.5, rated_speed - 1, 20)
    error = study.curves["reconstructed"](at) - curve(at)
    assert np.sqrt(np.mean(error**2)) < 0.02 * rated_power
    assert study.numbers["rated_power"] == pytest.approx(rated_power, rel=0.005)
    assert curve(study.regions.rated_speed) == pytest.approx(0.95 * rated_power, rel=0.01)


@pytest.mark.usefixtures("few_shuffles")
def test_three_fixed_points_are_found_where_they_exist():
    wells = fk.Langevin(lambda v: -0.003 * (v - 4) * (v - 9) * (v - 13), 0.1, dt=1, substeps=2)
    speed = wells.simulate(100_000, start=4.0, seed=1).to_values()[:, 0]
    study = wind.analyze(models.turbine(np.abs(speed), 1)[0], steps=10**5, resamples=60)
    points = [p for p in study.fixed_points["speed"] if p.significant]
    assert [p.stable for p in points] == [True, False, True]
    assert [p.position for p in points] == pytest.approx([4, 9, 13], abs=0.5)
    assert study.regions.rule == "fixed points"
    assert (study.regions.transition, study.regions.rated_speed) == pytest.approx((9, 13), abs=0.5)


def test_three_fixed_points_at_partial_load_give_no_rated_speed(study):
    points = [analysis.FixedPoint(v, v != 5, True, (v - 1, v + 1)) for v in (3, 5, 7)]
    assert rated.paper_points(points, study.curves["iec"]) == []


@pytest.mark.usefixtures("few_shuffles")
def test_stops_and_ranges_are_counted():
    series, _ = models.turbine(models.weibull_wind(30_000, 9, seed=1), 1)
    values = series.values.copy()
    stopped = np.flatnonzero(values[:, 0] > 9)[:200]
    values[stopped, 1] = -5
    values[5, 0] = 90  # a spike
    series = series.replace(values=values)
    assert np.flatnonzero(wind.classify(series).stops).tolist() == stopped.tolist()
    study = wind.analyze(
        series, steps=100, resamples=0, leave_out_stops=True, ranges={"speed": (0, 40)}
    )
    assert list(study.series.account.dropped.values()) == [200]
    assert list(study.series.account.changed.values()) == [1]
    assert (study.chain.account.complete_rows, study.chain.axes[0].hi) == (30_000 - 201, 40)


def test_the_iec_bins_follow_the_unit():
    series, _ = models.turbine(models.weibull_wind(5000, 9, seed=1), 1)
    scaled = series.replace(values=series.values * [3.6, 1, 1], units=["km/h", "kW", "°"])
    np.testing.assert_allclose(wind.iec_curve(scaled).power, wind.iec_curve(series).power)


@pytest.mark.usefixtures("few_shuffles")
def test_a_turbine_that_never_reaches_rated_power():
    series, _ = models.turbine(models.weibull_wind(30_000, 3, seed=1), 1)
    study = wind.analyze(series, steps=100, resamples=0)
    assert study.regions is None
    assert "does not level off" in study.left_out["rated power"]
    with pytest.raises(fk.InputError, match="Series of speed, power"):
        wind.analyze(series.values)
