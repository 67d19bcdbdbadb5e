import json
from dataclasses import replace

import numpy as np
import pytest

import exports
import fastkm as fk
import naive
from chunks import walker_of
from fastkm import report, wind
from fastkm.models.steered import fit as fit_steered
from fastkm.wind.risk import assessment, realism
from pages import Page


@pytest.fixture(scope="module", autouse=True)
def quick():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit_steered, "_ROUND_STEPS", 10**6)
        patch.setattr(assessment, "RECORDS", 40)
        yield


@pytest.fixture(scope="module")
def risk(sample_turbine):
    return wind.risk(sample_turbine, years=200, seed=1)


def test_the_figures_are_those_of_the_stored_years(risk):
    times = np.arange("2014", "2214", 10, dtype="M8[m]")
    run = risk.model.simulate(times.size, seed=1, stream=assessment.RECORDS, begin="2014")
    power = run.to_values()[:, 1]
    annual = np.bincount(times.astype("M8[Y]").astype(int) - 44, power) / 6000
    expected = np.quantile(annual, [0.5, 0.25, 0.1, 0.01])
    np.testing.assert_allclose(list(risk.annual_energy.values()), expected, rtol=2e-3)
    assert risk.annual_energy["p50"] == pytest.approx((3151 + 3800) / 2, rel=0.03)
    weather = np.sqrt(annual.var() - (risk.outlook.record_error * annual.mean()) ** 2)
    alone = risk.outlook.energy(weather_only=True)["p90"]
    assert alone == pytest.approx(annual.mean() - 1.28 * weather, rel=0.02)
    # The record's two years and the decade, beside one year's weather.
    assert risk.outlook.record_error == pytest.approx(weather / annual.mean() * 0.66**0.5, rel=0.3)
    edges = np.flatnonzero(np.diff(power < 0.1 * risk.outlook.rated_power, prepend=0, append=0))
    assert risk.outlook.lulls[10] == pytest.approx(np.sort(np.diff(edges)[::2])[-20] / 6, rel=0.3)
    assert risk.outlook.ramps[1][1] == pytest.approx(
        np.quantile(abs(power[6:] - power[:-6]), 0.999), abs=1
    )
    first = naive.deficit(power[:52_560], 0.5 * risk.outlook.mean_power) / 6000
    assert risk.outlook.storage[0.5][0] == pytest.approx(first)


def test_the_sixteen_of_a_square_wave():
    power = np.tile(np.repeat([0.0, 100.0], 36 * 6), 2 * 122)
    statistics = dict(zip(realism.MEANINGS, realism.check_statistics(power, 600, 100), strict=True))
    expected = {
        "mean": 50,
        "acf 6 h": 2 / 3,
        "acf 72 h": 1,
        "mean lull": 36,
        "lulls > 24 h": 8760 / 72,
    }
    expected |= {"lulls > 48 h": 0, "ramp 1 h": 100, "storage 50 %": 18, "storage 80 %": 28.8}
    assert {name: statistics[name] for name in expected} == pytest.approx(expected, rel=2e-3)


def test_a_failed_check_marks_its_figure(risk, tmp_path):
    checks = [
        wind.Check(c.name, 9 if c.name == "lulls > 48 h" else 1, 0, 1, 2) for c in risk.checks
    ]
    page = Page(report.write_risk_report(replace(risk, checks=checks), tmp_path))
    assert page.text.count("Check failed: “Lulls over 48 h") == page.text.count("Check failed") == 2
    assert page.text.index("Lulls: ") < page.text.index("Check failed") < page.text.index("Ramps: ")
    assert all(x["src"].startswith("data:") for _, x in page.tags if "src" in x)
    energy = json.loads((tmp_path / "summary.json").read_text())["annual_energy"]
    assert energy["unit"] == "MWh"
    assert energy["p99"] < energy["p90"] < energy["weather_only"]["p90"] < energy["p50"]
    exports.assert_keeps_keys(tmp_path / "summary.json", "risk-summary.json")
    assert walker_of(fk.load(tmp_path / "model.npz")).digest() == walker_of(risk.model).digest()


def test_a_broken_record_gets_no_annual_figures(sample_turbine):
    series = sample_turbine
    broken = series.replace(
        values=np.where(np.arange(len(series))[:, None] % 40 < 18, np.nan, series.values)
    )
    result = wind.risk(broken, years=20, bins=(20, 20))
    assert not result.annual_energy
    assert "too broken" in str(result.left_out)
