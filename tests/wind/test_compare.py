"""Has the turbine changed?"""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import exports
import fastkm as fk
import sites
from fastkm import wind

WEEK = 1008


def part(series, rows, factor=1.0):
    return series.replace(values=np.where(rows[:, None], series.values * [1, factor], np.nan))


@pytest.fixture(scope="module")
def turbine(sample_turbine):
    return sample_turbine[["speed", "power"]]


def test_a_cut_of_three_per_cent(turbine):
    even = np.arange(len(turbine)) // WEEK % 2 == 0
    same = wind.compare(part(turbine, even), part(turbine, ~even))
    cut = wind.compare(part(turbine, even), part(turbine, ~even, 0.97))
    assert (1 + cut.change) / (1 + same.change) == pytest.approx(0.97, abs=2e-4)
    assert cut.interval[1] < 0
    assert np.nanmedian(cut.by_speed - same.by_speed) == pytest.approx(-0.03, abs=0.002)
    assert len(cut.to_pandas()) == cut.speeds.size


@pytest.mark.filterwarnings("ignore:The records")
def test_other_winds_and_stops_are_no_change():
    series, _ = sites.record("Weibull", 30_000, 3)
    windier, _ = sites.models.turbine(1.2 * sites.models.weibull_wind(30_000, 8.5, 4), 4)
    values = windier.values[:, :2].copy()
    values[5000:8000, 1] = 0
    result = wind.compare(series, series.replace(values=values))
    assert abs(result.change) < 0.003
    assert result.yields[1].availability == pytest.approx(0.9, abs=0.01)


def test_seasons_give_no_verdict():
    times = pd.date_range("2021", periods=52_560, freq="10min")
    speed = sites.models.weibull_wind(times.size, 8.5, 5)
    celsius = 12 - 12 * np.cos(2 * np.pi * times.day_of_year / 365)
    felt = speed * np.cbrt(288.15 / (273.15 + celsius))
    power = np.clip(2 * felt**3, 0, 3000) + np.random.default_rng(5).normal(0, 10, times.size)
    table = pd.DataFrame({"speed": speed, "power": power, "ambient temp": celsius}, times)
    winter, summer = table["2021-01":"2021-03"], table["2021-06":"2021-08"]
    with pytest.warns(fk.FastkmWarning, match="different seasons"):
        corrected = wind.compare(winter, summer)
    assert corrected.density_corrected
    assert abs(corrected.change) < 0.002
    with pytest.warns(fk.FastkmWarning, match="different seasons"):
        plain = wind.compare(winter[["speed", "power"]], summer[["speed", "power"]])
    assert plain.change < -0.03
    assert not plain.significant
    assert corrected.seasonal_margin < plain.seasonal_margin


def test_only_the_months_of_both_records_are_compared(turbine):
    year, quarter = turbine["2014":"2014"], turbine["2015-07":"2015-09"]
    result = wind.compare(year, quarter)
    assert result.compared_shares == pytest.approx((0.25, 1), abs=0.02)
    assert result.seasonal_margin < 0.005
    alike = wind.compare(year["2014-07":"2014-09"], quarter)
    assert result.change == pytest.approx(alike.change, abs=0.003)


@pytest.mark.filterwarnings("ignore:The records")
def test_adjacent_quarters_do_not_differ(turbine):
    quarters = [turbine[13 * k * WEEK : 13 * (k + 1) * WEEK] for k in range(8)]
    assert not any(wind.compare(*pair).significant for pair in pairwise(quarters))


def test_refusals(turbine):
    with pytest.raises(fk.InputError, match="kW before, and in MW after"):
        wind.compare(turbine, turbine.replace(units=["m/s", "MW"]))
    with pytest.raises(fk.InputError, match="in one unit"):
        wind.compare(turbine, turbine.replace(values=turbine.values / [1, 2000], units=["m/s", ""]))
    with pytest.raises(fk.InputError, match="6 days"):
        wind.compare(turbine, turbine[:300])


@pytest.mark.usefixtures("undrawn")
def test_the_command(cli, turbine):
    turbine["2014":"2014"].to_pandas().to_csv("a.csv")
    turbine["2015":"2015"].to_pandas().to_csv("b.csv")
    expected = wind.compare(turbine["2014":"2014"], turbine["2015":"2015"])
    assert wind.compare(turbine, "2015").change == expected.change
    sample = str(wind.sample_path())
    for arguments in ["a.csv", "b.csv"], [sample, "2015-01-01"], [sample, "--at", "2015"]:
        said = cli("compare", *arguments, "--out", "o", "--force").output
        assert f"{100 * expected.change:+.1f} %" in said
        assert len(said.splitlines()) <= 10
        summary = json.loads(Path("o/summary.json").read_text())
        assert summary["interval"] == pytest.approx(expected.interval)
        exports.assert_keeps_keys(Path("o/summary.json"), "compare-summary.json")
