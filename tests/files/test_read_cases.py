"""Layouts that are easily misread: one file of each kind, and seeded variations on them."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import fastkm as fk
import models
from fastkm import wind


@pytest.fixture(scope="module")
def cases(data_dir):
    return data_dir / "cases"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("layouts")


def test_codes(cases):
    near = fk.read(cases / "code-near-data.csv").values
    assert (np.isfinite(near).sum(axis=0).tolist(), np.nanmin(near[:, 1])) == ([230, 210], -88.4)
    assert np.isfinite(fk.read(cases / "code-99.csv").values).sum() == 38


@given(st.sampled_from([99, 999.9, -99.99, -9999]), st.floats(0.02, 0.9), st.integers(0, 99))
def test_a_code_goes_in_every_row_however_common(code, share, seed):
    rng = np.random.default_rng(seed)
    speed, gone = rng.weibull(2, 500).round(2) * 8, rng.random(500) < share
    found = fk.read(pd.DataFrame({"speed": np.where(gone, code, speed)})).values[:, 0]
    np.testing.assert_array_equal(found, np.where(gone, np.nan, speed))


@pytest.mark.parametrize(
    ("name", "names", "slots", "dt", "start"),
    [
        ("day-number.csv", "Wspd Patv", 54, 14400, None),
        ("ndbc-newest-first.txt", "WDIR WSPD GST PRES ATMP WTMP DEWP", 40, 600, "2021-03-14"),
        ("dwd-10min.txt", "QN FF_10 DD_10", 40, 600, "2021-03-14"),
        ("ndbc-units-as-names.txt", "WDIR WSPD GTIME", 40, 600, "2021-03-14"),
        ("colvar.txt", "phi psi", 40, 0.2, None),
        ("run.xvg", "d1", 40, 2, None),
    ],
)
def test_times_and_names(cases, name, names, slots, dt, start):
    series = fk.read(cases / name)
    assert (series.names, len(series)) == (tuple(names.split()), slots)
    assert (series.dt, series.start) == (pytest.approx(dt), start and np.datetime64(start))


def test_header_rows(cases):
    logger = fk.read(cases / "toa5-spelled-units.csv", columns="WS80N")
    assert logger.units == ("Metres/Second",)
    assert fk.read(cases / "ndbc-newest-first.txt", columns="WSPD").values[[0, -1], 0].tolist() == [
        5.0,
        8.9,
    ]
    assert fk.read(cases / "two-level.csv").names[:2] == ("wind_speed 10", "wind_speed 80")
    assert wind.read_turbine(cases / "enercon-names.csv").names == ("MitVwind", "MitP")
    assert wind.read_turbine(cases / "prefixed.csv").names == ("test_ws", "test_power")
    assert wind.read_turbine(pd.DataFrame({"ws": [3, 9, 5], "kw": [0, 900, 80]})).names[1] == "kw"


def test_an_age_runs_backwards(cases):
    with pytest.raises(fk.InputError, match=r"--backwards.*--time Age_BP"):
        fk.read(cases / "age.csv")
    forwards = fk.read(cases / "age.csv", time="Age_BP")
    series = fk.read(cases / "age.csv", backwards=True)
    assert (series.names, series.dt) == (("Ca",), 10)
    np.testing.assert_array_equal(series.values[:, 0], forwards.values[::-1, 0])


TIMESTAMPS = {
    "five columns": {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"},
    "run together": {"MESS_DATUM": "%Y%m%d%H%M"},
    "date and digits": {"date": "%Y%m%d", "hhmm": "%H%M"},
    "day of the year": {"year": "%Y", "doy": "%j", "time": "%H:%M"},
}


@given(st.sampled_from(list(TIMESTAMPS)), st.integers(0, 9000), st.booleans(), st.integers(0, 99))
def test_split_timestamps_read_back(folder, layout, day, newest_first, seed):
    rng = np.random.default_rng(seed)
    times = pd.date_range(pd.Timestamp("2000") + pd.Timedelta(days=day), periods=400, freq="10min")
    values = np.where(rng.random(400) < 0.1, np.nan, rng.normal(8, 2, 400).round(2))
    values[[0, -1]] = 7
    table = pd.DataFrame({k: times.strftime(form) for k, form in TIMESTAMPS[layout].items()})
    table.assign(x=values).dropna()[:: -1 if newest_first else 1].to_csv(folder / "s", index=False)
    series = fk.read(folder / "s")
    assert (series.start, series.dt) == (times[0].to_datetime64(), 600)
    np.testing.assert_array_equal(series.values[:, 0], values)


def test_a_clock_that_starts_again_is_a_group(cases):
    with pytest.raises(fk.InputError, match="--where TurbID=1"):
        fk.read(cases / "turbid.csv")
    table = pd.read_csv(cases / "turbid.csv").rename(columns={"TurbID": "q"})
    with pytest.raises(fk.InputError, match="--where q=1"):
        fk.read(table)


def test_a_direction_relative_to_the_nacelle():
    series, _ = models.turbine(models.weibull_wind(300, 9, seed=1), 1)
    table = pd.DataFrame(series.values, series.times, series.names)
    table["direction"] = np.random.default_rng(0).normal(0, 8, 300)
    found = wind.read_turbine(table)
    assert len(found.names) == 2
    assert "relative to the nacelle" in str(found.account)
    assert len(wind.read_turbine(table, direction="direction").names) == 3


def test_a_numeric_time_coordinate_gives_the_step():
    x, time = models.ornstein_uhlenbeck(500, 1, 1, 0.01, 1)[:, 0], np.arange(500) * 0.01
    for data in xr.DataArray(x, {"time": time}), pd.Series(x, pd.Index(time, name="time")):
        np.testing.assert_allclose(fk.estimate(data, 4).drift, fk.estimate(x, 4, dt=0.01).drift)
    uneven = np.cumsum(np.random.default_rng(0).random(500))
    found = fk.estimate(xr.DataArray(x, {"time": uneven}), 4)
    np.testing.assert_allclose(found.drift, fk.estimate(x, 4, times=uneven).drift)


@pytest.mark.parametrize("piece", [b"1" * 2**20, b"1\n" * 2**19], ids=["one line", "many rows"])
def test_files_that_unpack_without_end(tmp_path, piece):
    (tmp_path / "x.gz").write_bytes(gzip.compress(b"x\n1\n") + gzip.compress(piece) * 1000)
    with pytest.raises(fk.InputError, match="limit"):
        fk.read(tmp_path / "x.gz")


def test_slices(sample):
    march = sample["2014-03":"2014-03"]
    assert (len(march), str(march.start)[:10]) == (31 * 144, "2014-03-01")
    np.testing.assert_array_equal(march["P_avg"].values[:, 0], sample.values[8496:12960, 1])
    assert len(wind.read_turbine(wind.sample_path(), since="2015", until="2015-01-02")) == 288
    with pytest.raises(fk.InputError, match="No row lies between 2020"):
        sample["2020":]


@given(
    st.sampled_from([["T01", "T02", "T10"], ["R80711", "R80721"], ["A", "B", "C"], ["1", "2"]]),
    st.sampled_from(["long", "files", "{t}_{v}", "{v}_{t}", "{t} {v} avg"]),
    st.integers(0, 99),
)
def test_parks_read_back(folder, names, layout, seed):
    parts = models.park_table(names, seed)
    if layout == "files":
        source = [folder / f"{name}.csv" for name in names]
        for path, part in zip(source, parts.values(), strict=True):
            part.to_csv(path)
    elif layout == "long":
        pd.concat(parts, names=["turbine"]).sort_index(level=1).to_csv(source := folder / "p.csv")
    else:
        wide = pd.concat(parts, axis=1, sort=True)
        wide.columns = [layout.format(t=t, v=v) for t, v in wide.columns]
        wide.to_csv(source := folder / "p.csv")
    park = wind.read_park(source)
    assert list(park) == names
    for name, series in park.items():
        np.testing.assert_array_equal(series.values, parts[name].reindex(parts[names[0]].index))
        assert series.start == np.datetime64("2020-01-01")


def test_one_turbine_is_no_park():
    table = pd.DataFrame({"ws avg": [3, 9], "ws max": [4, 11], "P avg": [0, 9], "P max": [1, 12]})
    with pytest.raises(fk.InputError, match="--by"):
        wind.read_park(table)
