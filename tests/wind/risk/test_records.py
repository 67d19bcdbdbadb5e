"""Records as they come, and long references."""

import json

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
from fastkm import report, wind
from fastkm.models.steered import fit as fit_steered
from fastkm.models.steered.soundness import UnsoundFitError
from fastkm.wind.risk import assessment, doubts
from fastkm.wind.risk.reference import reference_speed
from pages import Page
from winds import YEAR, hourly, site, turbine

REFERENCE, SPEED = site(12, seed=4)
pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module", autouse=True)
def quick():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit_steered, "_ROUND_STEPS", 10**6)
        patch.setattr(assessment, "RECORDS", 30)
        yield


def risk_of(data, **options):
    return wind.risk(data, years=600, rated_power=2000, **options)


def annual_energy(series):
    return np.nanmean(series.values[:, 1]) * YEAR / 1000


def test_a_year_with_data_on_349_days():
    record = turbine(SPEED[: 349 * 24])
    result = risk_of(record)
    assert list(result.annual_energy) == ["p50", "p75", "p90", "p99"]
    assert result.annual_energy["p50"] == pytest.approx(annual_energy(record), rel=0.03)
    assert result.outlook.lulls[10] >= result.measured.lull_curve[0].max()
    # Ten years share the record's error, so it does not average out.
    decade = result.outlook.energy(10)
    assert 1 - decade["p90"] / decade["p50"] > 1.28 * result.outlook.record_error
    assert "spans 300 days" in doubts.of_record(record[: 300 * 24 - 1])


def test_years_that_the_record_contradicts():
    record = turbine(SPEED[:YEAR])
    months = np.full((100, 12), annual_energy(record) / 12)
    outlook = wind.Outlook(2000, 0, 100, months, 0, {}, ((), ()), {}, {})
    assert not doubts.of_years(record, outlook)
    assert "160 %" in doubts.of_years(record.replace(values=record.values / 1.6), outlook)


def test_an_outage_of_sixty_days(tmp_path):
    whole = turbine(SPEED[: 2 * YEAR])
    values = whole.values.copy()
    values[3000 : 3000 + 60 * 24, 1] = 0
    result = risk_of(whole.replace(values=values))
    (outage,) = result.outages
    assert outage.days == pytest.approx(60, abs=1)
    assert result.without_stops.energy()["p50"] == pytest.approx(annual_energy(whole), rel=0.04)
    assert result.annual_energy["p50"] < 0.95 * annual_energy(whole)
    assert "Without stops, the annual" in Page(report.write_risk_report(result, tmp_path)).text


def test_a_turbine_that_ends_early(tmp_path):
    noise = np.random.default_rng(1).normal(0, 0.4, (3, YEAR))
    park = {
        name: turbine(SPEED[:YEAR] + scatter) for name, scatter in zip("ABC", noise, strict=True)
    }
    park["C"] = park["C"][: YEAR // 4]
    with pytest.warns(fk.FastkmWarning, match="C has no data for the last 274 days"):
        result = risk_of(park, bins=(20, 20))
    assert result.turbines["C"].coverage == pytest.approx(0.25, abs=0.01)
    assert not result.turbines["C"].energy()
    assert result.turbines["A"].energy()["p50"] == pytest.approx(annual_energy(park["A"]), rel=0.04)
    assert "Annual figures of C" in Page(report.write_risk_report(result, tmp_path)).text


def test_a_reference_corrects_the_calmest_year(tmp_path):
    calmest = int(SPEED.reshape(12, -1).mean(axis=1).argmin())
    record = turbine(SPEED)[calmest * YEAR : (calmest + 1) * YEAR]
    result = risk_of(record, long_term=hourly(REFERENCE, start="1999-12-31T21:00"))
    true = annual_energy(turbine(SPEED))
    assert result.long_term.p50_before < 0.87 * true
    assert result.annual_energy["p50"] == pytest.approx(true, rel=0.06)
    assert result.outlook.mean_power * YEAR / 1000 == pytest.approx(true, rel=0.06)
    assert result.long_term.offset_hours == -3
    assert result.long_term.rank == len(result.long_term.periods) == 12
    assert "3 h behind" in Page(report.write_risk_report(result, tmp_path)).text
    assert json.loads((tmp_path / "summary.json").read_text())["long_term"]["windiness"] < 0.96


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (hourly(REFERENCE, start="2005"), "on 0 days"),
        (hourly(REFERENCE, start="2000-09"), "on 12. days"),
        (hourly(REFERENCE[: 2 * YEAR]), "has 2.0 years"),
        (hourly(REFERENCE, start="1999-12-31T04:00"), "over 14 hours"),
        (hourly(REFERENCE - 6), "negative"),
        (hourly(REFERENCE[::-1]), "has a correlation of"),
    ],
)
def test_a_reference_that_cannot_serve(reference, message):
    with pytest.raises(fk.InputError, match=message):
        risk_of(turbine(SPEED[:YEAR]), long_term=reference, bins=(20, 20))


@pytest.mark.parametrize(
    ("east", "north", "lower"),
    [
        ("u100", "v100", ["u10", "v10"]),
        ("U50M", "V50M", ["T2M", "U850", "V850"]),
        ("ua100m", "va100m", []),
        ("100m_u_component_of_wind", "100m_v_component_of_wind", ["10m_wind_speed"]),
        ("eastward_wind", "northward_wind", []),
    ],
)
@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_a_reference_as_it_is_downloaded(tmp_path, east, north, lower, suffix):
    speed = REFERENCE[:500]
    columns = dict.fromkeys(lower, speed / 2) | {east: 0.6 * speed, north: -0.8 * speed}
    table = pd.DataFrame(columns, pd.date_range("2001", periods=500, freq="h", name="valid_time"))
    path = tmp_path / f"era5{suffix}"
    if suffix == ".csv":
        table.to_csv(path)
    else:
        cell = table.to_xarray().expand_dims(latitude=[48.5], longitude=[5.5], axis=[1, 2])
        cell.to_netcdf(path, engine="h5netcdf")
    reference = reference_speed(path)
    np.testing.assert_allclose(reference.values[:, 0], speed)
    assert (reference.start, reference.dt) == (np.datetime64("2001"), 3600)


def test_a_reference_that_is_filled_with_zeros():
    speed = REFERENCE.copy()
    speed[5000:7000] = 0
    with pytest.warns(fk.FastkmWarning, match="in 2,000 rows"):
        reference = reference_speed(hourly(speed))
    assert np.isnan(reference.values).sum() == 2000


def test_a_turbine_that_dies_is_named():
    noise = np.random.default_rng(1).normal(0, 0.4, (3, 2 * YEAR))
    park = {
        name: turbine(SPEED[: 2 * YEAR] + scatter)
        for name, scatter in zip("ABC", noise, strict=True)
    }
    values = park["C"].values.copy()
    values[YEAR // 2 :, 1] = 0
    park["C"] = park["C"].replace(values=values)
    with pytest.raises(fk.InputError, match="'C' is unlike the data: the mean of 'power'"):
        fk.fit_coupled(park, [30, 30])


def test_a_park_whose_turbines_cannot_be_fitted_keeps_its_total(monkeypatch):
    def refuse(*_, **__):
        raise UnsoundFitError("The chain of 'B' is unlike the data.")

    monkeypatch.setattr(assessment, "fit_coupled", refuse)
    park = {"A": turbine(SPEED[:YEAR]), "B": turbine(1.1 * SPEED[:YEAR])}
    result = risk_of(park, bins=(30, 30))
    assert result.annual_energy["p50"] == pytest.approx(
        sum(map(annual_energy, park.values())), rel=0.04
    )
    assert "'B'" in result.left_out["the figures of each turbine"]
