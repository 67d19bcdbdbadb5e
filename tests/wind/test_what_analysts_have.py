"""Meters, powers without a speed, units, distant masts and model output."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import fastkm as fk
import models
from fastkm import wind
from fastkm.wind.conventions import with_evident_units


@pytest.fixture(scope="module")
def table(sample_turbine):
    part = sample_turbine[:5000]
    return pd.DataFrame(part.values[:, :2], part.times, ["speed", "power"]).dropna()


@pytest.mark.parametrize("name", ["energy (kWh)", "Ertrag_kWh", "Production [kWh]"])
@pytest.mark.parametrize("running", [False, True])
def test_an_energy_becomes_a_power(table, name, running):
    energy = table.power.cumsum() / 6 + 1e6 if running else table.power / 6
    series = wind.read_turbine(table[["speed"]].assign(**{name: energy}))
    assert series.units[1] == "kW"
    known = np.isfinite(series.values[:, 1])
    assert known.sum() > len(table) - 5
    np.testing.assert_allclose(series.values[known, 1], table.power[series.times[known]], atol=1e-6)


def test_a_meter_that_is_reset_and_has_no_name(table):
    meter = table.power.cumsum().to_numpy() / 6
    meter = np.concatenate([meter[:3000], meter[3000:] - meter[3000]])
    series = wind.read_turbine(table[["speed"]].assign(z=meter), power="z")
    assert series.account.changed == {"'z' jumps, made missing": 1}
    assert np.nanmean(series.values[:, 1]) == pytest.approx(table.power.mean(), rel=0.002)


def test_a_meter_that_drops_out_or_is_coarse(table):
    meter = table.power.cumsum().to_numpy() / 6 + 1e6
    dropping = np.where(np.arange(meter.size) % 40 == 7, 0, meter)
    series = wind.read_turbine(table[["speed"]].assign(**{"meter (kWh)": dropping}))
    assert np.nanmean(series.values[:, 1]) == pytest.approx(table.power.mean(), rel=0.01)
    for coarse in meter.round(-3), np.where(np.arange(meter.size) % 6, np.nan, meter):
        with pytest.raises(fk.InputError, match="less often"):
            wind.read_turbine(table[["speed"]].assign(**{"meter (kWh)": coarse}))


def test_set_points_that_never_recur(sample_turbine):
    values = sample_turbine.values.copy()
    rng = np.random.default_rng(0)
    for begin in rng.choice(len(values) // 36, 150, replace=False) * 36:
        limit = rng.uniform(200, 1200) + rng.uniform(-2, 2, 36)
        values[begin : begin + 36, 1] = np.minimum(values[begin : begin + 36, 1], limit)
    cut = sample_turbine.values[:, 1] - values[:, 1] > 200
    assert wind.classify(sample_turbine.replace(values=values)).curtailed[cut].mean() > 0.7


@pytest.mark.slow
def test_risk_from_a_meter_alone(cli, sample_turbine, tmp_path):
    power = sample_turbine.values[:, 1]
    meter = np.where(np.isnan(power), np.nan, np.nancumsum(power) / 6)
    pd.DataFrame({"time": sample_turbine.times, "meter (kWh)": meter}).to_csv("m.csv", index=False)
    assert "no wind speed" in cli("risk", "m.csv", "--years", "1000", "--out", "o").output
    alone = wind.risk(wind.read_turbine("m.csv", speed="none"), years=1000).annual_energy
    assert alone["p50"] == pytest.approx(np.nanmean(power) * 8.766, rel=0.02)
    with_speed = wind.risk(sample_turbine, years=1000).annual_energy
    assert alone["p90"] == pytest.approx(with_speed["p90"], rel=0.03)


@pytest.mark.parametrize(
    ("temperature", "degrees", "pressure", "level"),
    [
        ("T (°C)", 15, "B (mmHg)", 760),
        ("temp_F", 59, "baro_inHg", 29.921),
        ("T (deg F)", 59, "B [psi]", 14.696),
        ("T", 288.15, "B", 101.325),
    ],
)
def test_a_stated_unit_counts(temperature, degrees, pressure, level):
    table = pd.DataFrame({"ws": [5.0, 10], "kw": [90, 1400], temperature: degrees, pressure: level})
    series = wind.read_turbine(table, temperature=temperature, pressure=pressure)
    np.testing.assert_allclose(series.values[:, 0], [5, 10], rtol=1e-4)


def test_units_in_doubt_are_named(table):
    warm = table[:9].assign(air=59.0)
    with pytest.raises(fk.InputError, match="°F"):
        wind.read_turbine(warm, temperature="air", elevation=0)
    series = wind.read_turbine(warm, temperature="air", elevation=0, units={"temperature": "°F"})
    np.testing.assert_allclose(series.values[:, 0], warm.speed, rtol=1e-4)
    with pytest.warns(fk.FastkmWarning, match="units"):
        farm = with_evident_units(wind.read_turbine(table.assign(power=75 * table.power)))
    assert farm.units[1] == ""


@pytest.mark.parametrize("smoothing", [0, 12])
@pytest.mark.parametrize("seed", [5, 6])
def test_scatter_is_no_stop_and_no_limit(smoothing, seed):
    speed = models.weibull_wind(40_000, 8, seed=seed)
    speed = gaussian_filter1d(speed, smoothing) if smoothing else speed
    power = 2000 * np.clip((speed**3 - 27) / (12**3 - 27), 0, 1)
    error = gaussian_filter1d(np.random.default_rng(seed).normal(size=speed.size), 15)
    mast = np.abs(speed + 1.3 * error / error.std())

    def classified(power):
        return wind.classify(fk.Series(np.column_stack([mast, power]), dt=600))

    assert classified(power).normal.mean() > 0.99
    day = np.arange(speed.size) // 144
    limited = np.where(day % 5 == 0, np.minimum(power, 600), power)
    operation = classified(np.where(day % 20 == 1, 0, limited))
    assert operation.curtailments[0].level == 600
    assert operation.curtailed[(limited < power) & (power > 900)].mean() > 0.7
    assert operation.stopped[(day % 20 == 1) & (power > 500)].mean() > 0.9


def test_a_frozen_sensor_is_no_calm(sample_turbine):
    values = sample_turbine.values[:20_000].copy()
    values[5000:9000, :2] = 0
    with pytest.warns(fk.FastkmWarning, match="4,000 rows. A frozen sensor"):
        operation = wind.classify(sample_turbine.replace(values=values))
    assert not (operation.normal | operation.stopped)[5000:9000].any()
