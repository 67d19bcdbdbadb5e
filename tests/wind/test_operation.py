"""Stops and curtailment planted in the sample, and what a turbine's findings make of them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
import models
from fastkm import wind
from fastkm.report.turbine import statements
from fastkm.report.turbine.checks import model_checks
from fastkm.wind.turbine.derived import curve_errors

ROWS_PER_DAY = 144


@pytest.fixture(scope="module")
def turbine(sample_turbine):
    return sample_turbine


@pytest.fixture(scope="module")
def unrestricted(turbine):
    return wind.classify(turbine)


def analyzed(series, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.FastkmWarning)
        return wind.analyze(series, **{"steps": 1000, "resamples": 0} | options)


def planted(series, kind):
    """The series with a restriction, and the state of the rows that it changed."""
    speed, power, direction = series.values.T
    day = np.arange(len(series)) // ROWS_PER_DAY
    at_night = np.arange(len(series)) % ROWS_PER_DAY < ROWS_PER_DAY // 3
    rng = np.random.default_rng(1)
    when, limit, state = {
        "stopped 55 %": ((rng.random(800) < 0.55)[day], -2, "stopped"),
        "stopped 80 %": ((rng.random(800) < 0.8)[day], -2, "stopped"),
        "idling": (day % 5 == 0, rng.uniform(1, 3, day.size), "stopped"),
        "every fifth day": (day % 5 == 0, 800 + speed / 10, "curtailed"),
        "two months": (day < 60, 1200, "curtailed"),
        "every night": (at_night, rng.normal(1400, 3, day.size), "curtailed"),
    }[kind]
    changed = np.where(when, np.minimum(power, limit), power)
    return series.replace(values=np.column_stack([speed, changed, direction])), when, state


@pytest.fixture(scope="module")
def study_of(turbine):
    return cache(lambda kind: analyzed(planted(turbine, kind)[0]))


@pytest.mark.usefixtures("few_shuffles")
@pytest.mark.parametrize(
    "kind",
    ["stopped 55 %", "stopped 80 %", "idling", "every fifth day", "two months", "every night"],
)
def test_planted_restrictions(turbine, unrestricted, study_of, kind):
    series, when, state = planted(turbine, kind)
    study = study_of(kind)
    lost = np.nan_to_num(turbine.values[:, 1] - series.values[:, 1])
    flagged = getattr(study.operation, state)
    before = getattr(unrestricted, state)
    slack = 2 if "80" in kind else 1  # a fifth of the days has few rows at full load
    assert flagged[lost > 100].mean() > 0.93
    assert (flagged & ~before)[~when & (turbine.values[:, 0] > 4)].mean() < 0.002
    assert study.regions.rated_speed == pytest.approx(13.14, abs=0.2 * slack)
    plateau = np.median(turbine.values[turbine.values[:, 0] > 16, 1])
    assert study.numbers["rated_power"] == pytest.approx(plateau, abs=20 * slack)
    assert study.curves["iec"](10.0) == pytest.approx(1373, abs=15)
    assert curve_errors(study)["reconstructed"] < 0.03
    whole = study.yields[-1]
    sample_stops = 72  # the MWh that the sample loses as it is
    detected_loss = (
        whole.lost_to_stops - sample_stops if state == "stopped" else whole.lost_to_curtailment
    )
    planted_loss = lost.sum() / 6000  # from kW for ten minutes to MWh
    assert detected_loss == pytest.approx(planted_loss, rel=0.12)


def test_levels_and_periods(turbine):
    (curtailment,) = wind.classify(planted(turbine, "two months")[0]).curtailments
    assert curtailment.level == 1200
    assert curtailment.periods.max() < 60.5 * ROWS_PER_DAY
    assert wind.classify(planted(turbine, "stopped 55 %")[0]).stops.sum() > 19_000


def test_the_clean_sample_and_its_energy(turbine):
    study = analyzed(turbine.replace(units=["", "", ""]))
    assert not study.operation.curtailed.any()
    assert study.stops < 450
    assert [round(period.energy) for period in study.yields] == [3151, 3800, 6951]
    assert "Units were inferred" in str(study.series.account)
    assert study.yields[-1].capacity_factor == pytest.approx(
        np.nanmean(turbine.values[:, 1]) / study.numbers["rated_power"]
    )
    assert next(model_checks(study))[0].startswith("Verdict: for single steps")


@pytest.mark.usefixtures("few_shuffles")
def test_gaps_are_not_zeros(turbine, study_of):
    values = planted(turbine, "idling")[0].values.copy()
    whole = study_of("idling")
    values[np.arange(len(values)) // (5 * ROWS_PER_DAY) % 2 == 1] = np.nan
    half = analyzed(turbine.replace(values=values))
    assert half.yields[-1].data_share == pytest.approx(0.5, abs=0.01)
    assert half.yields[-1].availability == pytest.approx(whole.yields[-1].availability, abs=0.01)
    assert f"({100 * half.operation.stopped.sum() / np.isfinite(values[:, 1]).sum():.0f} %)" in str(
        list(statements.findings(half))
    )


@pytest.mark.usefixtures("few_shuffles")
def test_made_up_turbines(data_dir):
    with pytest.warns(fk.FastkmWarning, match="stuck"):
        night = analyzed(wind.read_turbine(data_dir / "cases/night-derated.csv"))
    assert night.numbers["rated_power"] == 3000
    assert [limit.level for limit in night.operation.curtailments] == [2500]
    mast = analyzed(wind.read_turbine(data_dir / "cases/mast-wind.csv"))
    speeds = np.arange(4, 11.5)
    assert "share only part of their noise" in mast.warnings[0]
    assert np.abs(mast.curves["reconstructed"](speeds) - 2000 * (speeds / 12) ** 3).max() < 50


@pytest.mark.usefixtures("few_shuffles")
def test_an_anemometer_that_feels_more_than_the_rotor():
    speed = models.weibull_wind(100_000, 9, seed=2)
    series, curve = models.turbine(speed, 2)
    values = series.values.copy()
    values[:, 0] += np.random.default_rng(2).normal(0, 0.2, speed.size)
    at = np.arange(4, 11.5, 0.5)
    error = analyzed(series.replace(values=values)).curves["reconstructed"](at) - curve(at)
    assert np.sqrt(np.mean(error**2)) < 0.01 * 3000


@pytest.mark.usefixtures("few_shuffles")
def test_a_spike_and_a_single_week(turbine):
    values = turbine.values.copy()
    values[500, 0] = 90
    assert analyzed(turbine.replace(values=values)).speeds[-1] < 25
    assert "too few rows" in analyzed(turbine[:1008]).left_out["reconstructed curve"]


def test_a_chain_unlike_its_data_is_warned_of():
    pieces = [[0] * 3 + [1] * 30] * 30 + [[1, 0]] * 300 + [[0] * 40]
    with pytest.warns(fk.FastkmWarning, match="unlike the data"):
        fk.fit(
            fk.Trajectories([np.array(piece, float) for piece in pieces]), 2, estimator="one-step"
        )


def test_air_density():
    table = pd.DataFrame({"ws": [5.0, 10, 8], "kw": [90, 1400, 800], "T": [15, -10, -273]})
    table["B"] = 1013.25
    for how in {"pressure": "B"}, {"elevation": 0}:
        series = wind.read_turbine(table, temperature="T", time="none", **how)
        np.testing.assert_allclose(series.values[:, 0], [5, 10.307, np.nan], rtol=1e-4)
        assert list(series.account.changed.values()) == [1]
    high = wind.read_turbine(table, temperature="T", elevation=1000, time="none")
    assert high.values[0, 0] == pytest.approx(5 * (898.76 / 1013.25) ** (1 / 3), rel=1e-4)
    with pytest.raises(fk.InputError, match="--elevation"):
        wind.read_turbine(table, temperature="T")


def test_a_reference_curve(tmp_path, turbine):
    (tmp_path / "r.csv").write_text("speed,power\n3,0\n14,2050\n8,800\n")
    assert analyzed(turbine[:3000], reference=tmp_path / "r.csv").reference(11.0) == 1425
    with pytest.raises(fk.InputError, match="two columns"):
        analyzed(turbine, reference=[1, 2, 3])
