"""A meaning is taken only if the data leave one. Otherwise the error's advice must work."""

import json
import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import fastkm as fk
import models
from fastkm import stats, wind
from fastkm.data.units import same_unit, unit_of

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

ROWS = 4000
X = models.ornstein_uhlenbeck(ROWS, 1, 1, 0.1, seed=3)[:, 0]
NOISE = np.random.default_rng(1).normal(size=ROWS)
HOURS = pd.date_range("2021-01-01", periods=ROWS, freq="h")


def half_mean_square(*series):
    return np.nanmean(np.concatenate([np.diff(x) for x in series]) ** 2) / 2


def diffusion(data, **options):
    return fk.estimate(data, 1, **options).diffusion.flat[0]


@pytest.fixture
def cases(data_dir):
    return data_dir / "cases"


@pytest.fixture
def estimated(cli, undrawn, few_shuffles):
    """Run `fastkm estimate`, and give its first line and its summary."""

    def run(path, *flags):
        said = cli("estimate", path, *flags, "--resamples", "0", "--out", "o", "--force").stdout
        return said.splitlines()[0], json.loads(Path("o/summary.json").read_text())

    return run


@pytest.fixture
def advice(cli):
    """Give the flags that a command's refusal offers in brackets, each with its value."""

    def run(*arguments):
        message = cli(*arguments, status=2).stderr
        return [shlex.split(flags) for flags in re.findall(r"\((--[^()]*)\)", message)]

    return run


@pytest.fixture
def saved(tmp_path):
    def write(content, name="t.csv"):
        if not isinstance(content, str):
            content = pd.DataFrame(content).to_csv(index=False)
        (tmp_path / name).write_text(content, "utf-8")
        return tmp_path / name

    return write


# Codes


@pytest.mark.parametrize(
    "values",
    [
        np.clip(30_000 * NOISE, -32768, 32767).round(),
        np.clip(8000 + 3000 * NOISE, 0, 9999).round(),
        np.minimum(1000 * np.abs(8 * NOISE).round(), 9999),
        np.maximum(-80 + 20 * NOISE, -99).round(1),
        np.maximum(-900 + 200 * NOISE, -999),
    ],
    ids=["ADC", "visibility", "in coarse steps", "signal", "floor"],
)
def test_a_limit_that_the_data_run_up_to_is_data(values):
    np.testing.assert_array_equal(fk.read(pd.DataFrame({"x": values})).values[:, 0], values)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (np.where(NOISE > 2.6, 9999, 60 + 10 * X), 9999),
        (np.where(X > 0, 99.0, 0), 99),
        (np.where(np.arange(ROWS) == 70, 99, X), 99),
        (np.where(NOISE > 2, 0, 1013 + X), 0),
        (np.where(NOISE > 2, 1e20, X), 1e20),
    ],
    ids=["prices", "two levels", "one jump", "dropouts", "fill of a model"],
)
def test_a_value_that_may_be_a_code_is_asked_about(saved, advice, estimated, values, code):
    path = saved({"x": values})
    as_code, as_data = advice("estimate", path)
    assert (float(as_code[1]), as_data) == (code, ["--keep-sentinels"])
    np.testing.assert_allclose(fk.read(path, sentinels=False).values[:, 0], values)
    without = np.where(values == code, np.nan, values)
    np.testing.assert_allclose(
        fk.read(path, missing=as_code[1]).values[: ROWS - 9, 0], without[:-9]
    )
    with pytest.raises(fk.InputError, match=r"sentinels=False.*fastkm\.read"):
        fk.estimate(pd.Series(values), 3)
    assert diffusion(values, min_count=1) == pytest.approx(half_mean_square(values))


@pytest.mark.parametrize("code", [-999, -9999.9, np.float32(-999.99), 9.96921e36, -1e35])
@pytest.mark.parametrize("share", [0.001, 0.25, 0.7])
def test_a_sure_code_is_missing_and_counted(code, share):
    gone = np.quantile(NOISE, share) > NOISE
    fill = code * (1 + 99 * NOISE**2) if code == -1e35 else float(code)
    series = fk.read(pd.DataFrame({"x": np.where(gone, fill, X)}))
    np.testing.assert_array_equal(series.values[:, 0], np.where(gone, np.nan, X))
    assert list(series.account.changed.values()) == [gone.sum()]


def test_a_code_in_all_columns_is_one_inside_the_data_too():
    gone = np.arange(ROWS) % 1000 == 5
    table = pd.DataFrame({"wind speed": 8 + X, "power": 1000 + 300 * X})
    table[gone] = 999.9
    assert (np.isnan(wind.read_turbine(table).values) == gone[:, None]).all()


def test_fill_values_and_valid_ranges_are_obeyed(tmp_path):
    gone = NOISE > 1.5
    expected = half_mean_square(np.where(gone, np.nan, X))
    stored = np.where(gone, -5.0, X)
    assert diffusion(zarr.array(stored, fill_value=-5.0)) == pytest.approx(expected)
    zeros = np.where(gone, 0, X)
    assert diffusion(zarr.array(zeros)) == pytest.approx(half_mean_square(zeros))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        assert diffusion(file.create_dataset("x", data=stored, fillvalue=-5)) == pytest.approx(
            expected
        )
    assert diffusion(fk.read(tmp_path / "x.h5")) == pytest.approx(expected)

    packed = np.where(gone, 30_000, 1000 * X).round().astype("i2")
    attrs = {"scale_factor": 0.001, "valid_range": np.array([-9000, 9000], "i2")}
    xr.Dataset({"x": ("time", packed, attrs)}).to_netcdf(tmp_path / "x.nc")
    series = fk.read(tmp_path / "x.nc")
    assert list(series.account.changed.values()) == [gone.sum()]
    with xr.open_dataset(tmp_path / "x.nc") as dataset:
        for data in series, dataset, dataset["x"], dataset.chunk(500):
            assert diffusion(data) == pytest.approx(expected, rel=1e-3)


def test_the_default_fill_of_netcdf_is_counted(tmp_path):
    packed = np.interp(X, [X.min(), X.max()], [-32767, 32767]).round().astype("i2")
    xr.Dataset({"x": ("time", packed, {"scale_factor": 1e-4})}).to_netcdf(tmp_path / "x.nc")
    assert list(fk.read(tmp_path / "x.nc").account.changed.values()) == [1]


def test_a_gain_beside_integers_is_asked_about(cases):
    with pytest.raises(fk.InputError, match=r"'gains'.*--scaling multiply"):
        fk.read(cases / "packed-siblings.h5")
    series = fk.read(cases / "packed-siblings.h5", scaling="multiply")
    assert (series.values.mean(), series.dt) == pytest.approx((9.303, 0.05), rel=1e-4)


# Clocks


@pytest.mark.parametrize(
    ("name", "step", "dt"),
    [
        ("time", 0.5, 0.5),
        ("t", 0.25, 0.25),
        ("time (hour)", 1, 3600),
        ("time (hr)", 1, 3600),
        ("time_ms", 4, 0.004),
    ],
)
def test_an_elapsed_time_after_a_burn_in(saved, name, step, dt):
    series = fk.read(saved({name: 30_000 + step * np.arange(ROWS), "x": X}))
    assert (series.dt, series.start, series.names) == (pytest.approx(dt), None, ("x",))


def test_a_time_format_says_what_numbers_are(saved):
    path = saved({"time": 44_000 + 0.25 * np.arange(ROWS), "x": X})
    assert fk.read(path, time_format="spreadsheet").dt == 21600
    path = saved({"time": 5e8 + 1000 * np.arange(ROWS), "x": X})
    assert fk.read(path, time_format="elapsed").start is None
    assert fk.read(path).layout.time_format == "unix"


@pytest.mark.filterwarnings("ignore:.*may be stuck")
@pytest.mark.parametrize("name", ["mm", "Min", "H", "Hours", "tempo", "sec"])
@pytest.mark.parametrize("step", ["h", "D"])
@pytest.mark.parametrize("wet_from", [0, 1000])
def test_a_measurement_with_the_name_of_a_time_is_a_variable(saved, name, step, wet_from):
    times = pd.date_range("2001", periods=ROWS, freq=step)
    measured = np.where(np.arange(ROWS) >= wet_from, np.abs(5 * NOISE).round(), 0)
    parts = ["year", "month", "day", "hour"][: 4 if step == "h" else 3]
    table = {part: getattr(times, part) for part in parts} | {name: measured, "x": X}
    series = fk.read(saved(table))
    assert (series.names, series.dt) == ((name, "x"), times.freq.nanos / 1e9)
    np.testing.assert_array_equal(series.values[:, 0], measured)


def test_a_measured_tempo_without_a_clock(saved):
    assert fk.read(saved({"tempo": (120 + 5 * X).round(), "x": X})).names == ("tempo", "x")


@pytest.mark.parametrize("first", [0, 200])
def test_a_counter_that_wraps(saved, estimated, first):
    path = saved({"frame": (first + np.arange(300)) % 256, "x": X[:300]})
    with pytest.raises(fk.InputError, match=r"starts again.*--time none"):
        fk.read(path)
    np.testing.assert_allclose(fk.read(path, time="none").values, X[:300, None])
    line, summary = estimated(path)
    assert "2 series; 100 % of 300 rows used" in line
    expected = half_mean_square(X[: 256 - first], X[256 - first : 300])
    assert summary["mean_diffusion"]["x"] == pytest.approx(expected)


def test_intervals_within_an_hour_are_no_turbines(cases, advice):
    path = cases / "hour-and-interval.csv.xz"
    assert ["--time", "date,hour,interval"] in advice("risk", path)
    series = wind.read_turbine(path, speed="none", time="date,hour,interval")
    assert series.dt == 1800
    assert np.nanmean(series.values) * 8.766 == pytest.approx(4669, rel=0.02)


def test_hours_that_are_named_by_their_end(cases):
    series = wind.read_turbine(cases / "hour-ending.csv", speed="none")
    assert (len(series), series.dt, series.units) == (240, 3600, ("MW",))
    assert series.values.sum() == pytest.approx(10_568, abs=1)


@pytest.mark.parametrize("form", ["%I", "%I:%M"])
def test_a_column_of_am_and_pm(saved, form):
    table = {"date": HOURS.date, "half": HOURS.strftime("%p"), "x": X, "hour": HOURS.strftime(form)}
    series = fk.read(saved(table))
    assert (series.start, series.dt, series.names) == (HOURS[0], 3600, ("x",))
    np.testing.assert_allclose(series.values[:, 0], X)


@pytest.mark.parametrize("flags", [[], ["--time", "year,month"]])
def test_months(cases, estimated, flags):
    line, summary = estimated(cases / "year-month.csv", *flags)
    assert "a step of 1 month" in line
    assert "480 rows" in line
    assert summary["mean_diffusion"]["anomaly"] == pytest.approx(0.555, abs=0.001)


def test_a_step_that_changes(cases):
    path = cases / "step-changes.csv"
    with pytest.raises(fk.InputError, match="3600 s from 2021-03-01 00:00:00 to 2021-03-16 00:00"):
        wind.read_turbine(path)
    periods = (
        wind.read_turbine(path, until="2021-03-15"),
        wind.read_turbine(path, since="2021-03-16"),
    )
    energy = sum(np.nansum(x.values[:, 1]) * x.dt / 3.6e6 for x in periods)
    assert energy == pytest.approx(283.8, abs=0.1)
    assert wind.read_turbine(path, dt=600).dt == 600


@pytest.mark.parametrize(
    ("name", "dt", "names"),
    [
        ("time-in-group.h5", 0.05, ("run/x",)),
        ("word-in-first-row.csv", 0.25, ("Déplacement (µm)",)),
        ("fullwidth-brackets.csv", 0.25, ("Déplacement \uff08µm\uff09",)),
        ("sparse-rows.csv", 600, ("x",)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*slots have no row")
def test_steps(cases, name, dt, names):
    series = fk.read(cases / name)
    assert (series.dt, series.names) == (pytest.approx(dt), names)
    assert series.time_unit == ("time unit" if name.endswith("h5") else "s")


def test_timestamps_in_packets(cases, advice, estimated):
    path = cases / "packet-stamps.csv"
    assert ["--time", "none"] in advice("estimate", path)
    expected = half_mean_square(pd.read_csv(path)["signal"]) / 0.004
    for flags in [], ["--time", "none"]:
        found = estimated(path, "--dt", "0.004", *flags)[1]["mean_diffusion"]
        assert found == {"signal": pytest.approx(expected)}


def test_a_column_that_rises_evenly_is_asked_about(saved, advice, estimated):
    path = saved("".join(f"{0.01 * k:.2f} {x}\n" for k, x in enumerate(X)))
    offered = advice("estimate", path)
    assert offered == [["--time", "x0"], ["--dt"], ["--time", "none"]]
    for flags in offered[0], ["--dt", "0.01"]:
        found = estimated(path, *flags)[1]["mean_diffusion"]
        assert found == {"x1": pytest.approx(half_mean_square(X) / 0.01)}
    assert fk.read(path, time="none").names == ("x0", "x1")


def test_two_clocks_that_differ(saved, advice):
    path = saved({"logged": HOURS, "measured": HOURS[0] + (HOURS - HOURS[0]) / 6, "x": X})
    offered = advice("estimate", path)
    assert [fk.read(path, time=name).dt for _, name in offered] == [3600, 600]


# Variables, series and units


def test_a_counter_or_a_constant_is_no_variable(cases, cli, estimated):
    line, summary = estimated(cases / "dt-in-comment.csv")
    assert re.search("per step.*--dt", line)
    assert summary["columns"] == estimated(cases / "frame-column.csv")[1]["columns"] == ["x"]
    assert estimated(cases / "flat-z.csv")[1]["columns"] == ["x", "y"]
    assert fk.estimate(pd.read_csv(cases / "flat-z.csv"), 3).names == ("x", "y")
    assert "--column" in cli("estimate", cases / "forty-columns.csv", status=2).stderr


@pytest.mark.parametrize("columns", [slice(None), [0, 2]], ids=["counted", "not counted"])
def test_tracks_under_other_names(cases, saved, cli, estimated, columns):
    path = saved(pd.read_csv(cases / "tracks-other-names.csv").iloc[:, columns])
    assert "--by 'number of the cell'" in cli("estimate", path, "--column", "x", status=2).stderr
    found = estimated(path, "--by", "number of the cell")[1]["mean_diffusion"]
    assert found == {"x": pytest.approx(0.51, abs=0.005)}


def test_the_headline_is_over_all_pairs(cases, estimated):
    assert estimated(cases / "one-stuck-track.csv")[1]["mean_diffusion"]["x"] == pytest.approx(
        3.8, abs=0.005
    )
    assert "3.80" in Path("o/report.html").read_text()


def test_a_name_that_is_only_a_unit(cases):
    series = wind.read_turbine(cases / "bare-mwh.csv")
    assert (series.units[1], series.values[:, 1].sum()) == ("MW", pytest.approx(35_072, abs=1))
    assert wind.read_turbine(pd.DataFrame({"ws": [3, 9], "MW": [0, 2]})).units[1] == "MW"


def test_one_table_of_units(tmp_path):
    assert unit_of("MW").size == unit_of("mw").size == 1e9 * unit_of("mW").size
    assert all(same_unit("m/s", other) for other in ("m s-1", "m s**-1", "ms⁻¹", "Metres/Second"))
    assert not same_unit("mW", "MW")
    components = {name: ("time", 5 + X, {"units": "m s**-1"}) for name in ("u100", "v100")}
    xr.Dataset(components, {"time": HOURS}).to_netcdf(tmp_path / "era5.nc")
    assert fk.read(tmp_path / "era5.nc", columns="u100").units == ("m s**-1",)


def test_a_production_that_may_be_an_energy(saved, cli):
    times = pd.date_range("2021", periods=ROWS, freq="10min")
    path = saved({"time": times, "speed": 8 + X, "production": 100 + 20 * X})
    assert "--units power=kW or --units power=kWh" in cli("analyze", path, status=2).stderr
    power, energy = (wind.read_turbine(path, units=f"power={unit}") for unit in ("kW", "kWh"))
    np.testing.assert_allclose(energy.values[:, 1], 6 * power.values[:, 1])


@pytest.mark.usefixtures("undrawn", "few_shuffles")
def test_an_inferred_unit_is_named_beside_each_energy(cli, sample_turbine):
    sample_turbine[:5000].to_pandas().to_csv("t.csv")
    quick = ["--steps", "1000", "--resamples", "0", "--bins", "12,12,2", "--out", "o"]
    first, *answer = cli("analyze", "t.csv", *quick).stdout.splitlines()
    assert "Power: 'P_avg' (inferred: kW)" in first
    for text in " ".join(answer), Path("o/report.html").read_text():
        assert len(re.findall(r"\d MWh \(kW assumed\)", text)) > 3
        assert not re.findall(r"\d MWh(?! \(kW assumed\))", text)
    assert "assumed" not in cli("analyze", "t.csv", "--units", "m/s,kW", *quick).stdout


# Syntax


def test_comments_and_headers(saved):
    assert fk.read(saved("# Feed rate torque\n1 5 2\n3 4 9\n")).names == ("Feed", "rate", "torque")
    series = fk.read(saved("#station north\n#averagetime 3600 sec\n1 5 2\n3 4 9\n"))
    assert (series.names, series.units) == (("x0", "x1", "x2"), ("", "", ""))


def test_what_is_not_read_is_named(cases, cli):
    assert re.search("MATLAB.*loadmat", cli("estimate", cases / "series.mat", status=2).stderr)
    assert "--encoding" in cli("analyze", cases / "chinese-gbk.csv", status=2).stderr
    assert fk.read(cases / "chinese-gbk.csv", encoding="gbk").units == ("m/s", "kW")


def test_any_layout_can_be_stated(saved):
    rows = [f"{time:%j/%y}~{time:%Hh}~{x}" for time, x in zip(HOURS, X, strict=True)]
    path = saved("\n".join(["1~2~3", "", "day~at~10", *rows]))
    series = fk.read(path, sep="~", header=2, time_format="%j/%y %Hh")
    assert (series.names, series.start, series.dt) == (("10",), HOURS[0], 3600)
    np.testing.assert_allclose(series.values[:, 0], X)
    shown = str(series.layout)
    assert "sep: '~' (given; --sep)" in shown
    assert "time: 'day', 'at' (found; --time)" in shown
    assert fk.read(saved("a,b\n1,5\n3,4\n"), header="none").names == ("x0", "x1")


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("data/layouts/*[!z]")), ids=lambda x: x.name
)
def test_a_layout_given_back_as_options_reads_the_same(path):
    series = fk.read(path)
    names = "encoding sep header decimal time date_order dt columns units backwards"
    again = fk.read(path, **{name: getattr(series.layout, name) for name in names.split()})
    np.testing.assert_array_equal(again.values, series.values)
    assert (again.start, again.units, again.names) == (series.start, series.units, series.names)


def test_parquet_parts_of_different_types(tmp_path):
    for k, part in enumerate([[None, None], [1, 2], [2.5, 3.5]]):
        pd.DataFrame({"x": part}).to_parquet(tmp_path / f"{k}.parquet")
    np.testing.assert_array_equal(fk.read(tmp_path).values[2:, 0], [1, 2, 2.5, 3.5])


# Frames and xarray objects


@pytest.mark.filterwarnings("ignore:.*slots have no row")
@pytest.mark.parametrize("share", [0.5, 0.85])
def test_an_index_places_the_rows(tmp_path, share):
    gapped = np.where(np.quantile(NOISE, share) > NOISE, np.nan, X)
    series = pd.Series(gapped, name="x").dropna()
    series.to_csv(tmp_path / "x.csv")
    series.to_frame().to_parquet(tmp_path / "x.parquet")
    for data in series, fk.read(tmp_path / "x.csv"), fk.read(tmp_path / "x.parquet"):
        assert diffusion(data) == pytest.approx(half_mean_square(gapped))


def test_a_frame_that_was_turned_round_keeps_its_order():
    models.assert_same(fk.estimate(pd.Series(X).iloc[::-1], 5), fk.estimate(X[::-1], 5))


@pytest.mark.parametrize("index", [[], ["particle", "frame"], ["frame", "particle"]])
@pytest.mark.parametrize("order", ["particle", "frame"])
def test_a_frame_gives_what_the_command_gives(saved, estimated, index, order):
    tracks = np.where(NOISE > 0.7, np.nan, X).reshape(8, -1) + 30 * np.arange(8)[:, None]
    particle, frame = np.indices(tracks.shape).reshape(2, -1)
    table = pd.DataFrame({"particle": particle, "frame": frame, "x": tracks.ravel()}).dropna()
    table = table.sort_values(order, kind="stable")
    expected = half_mean_square(*tracks)
    assert diffusion(table.set_index(index) if index else table) == pytest.approx(expected)
    assert diffusion(fk.Trajectories(x for _, x in table.groupby("particle"))) == pytest.approx(
        expected
    )
    assert estimated(saved(table))[1]["mean_diffusion"] == {"x": pytest.approx(expected)}


def test_a_time_column_of_a_frame():
    km = fk.estimate(pd.DataFrame({"time": 0.1 * np.arange(ROWS), "x": X}), 4)
    assert (km.names, km.dt) == (("x",), pytest.approx(0.1))


def test_an_age_as_index_or_coordinate():
    ages = 10.0 * np.arange(ROWS)
    for data in pd.Series(X, pd.Index(ages, name="age")), xr.DataArray(X, {"age": ages}):
        with pytest.raises(fk.InputError, match="backwards=True"):
            fk.estimate(data, 4)
        for turned in fk.read(data, backwards=True), data[::-1]:
            np.testing.assert_allclose(
                fk.estimate(turned, 4).drift, fk.estimate(X[::-1], 4, dt=10).drift
            )


@pytest.mark.parametrize("across", ["member", "run"])
def test_members_are_found_by_the_names_of_dimensions(across):
    members = X.reshape(8, -1)
    array = xr.DataArray(members.T, dims=("time", across))
    for data in (
        fk.Trajectories(array),
        fk.Trajectories(array.T),
        fk.Trajectories(array.to_dataset(name="x")),
    ):
        assert diffusion(data) == pytest.approx(half_mean_square(*members))
    if across == "member":
        assert diffusion(array) == pytest.approx(half_mean_square(*members))


def test_members_in_a_file(tmp_path, estimated):
    members = X.reshape(8, -1)
    xr.Dataset({"x": (("time", "member"), members.T)}, {"time": HOURS[:500]}).to_netcdf("x.nc")
    line, summary = estimated("x.nc")
    assert "8 series" in line
    assert summary["mean_diffusion"]["x"] == pytest.approx(half_mean_square(*members) / 3600)


# Turbines


def test_a_direction_is_circular_in_every_verb(sample, sample_turbine):
    direction = sample_turbine.values[:, 2]
    expected = np.nanmean(((np.diff(direction) + 180) % 360 - 180) ** 2) / 1200
    for series in sample, sample_turbine, sample_turbine.to_pandas():
        assert diffusion(series, variables="direction") == pytest.approx(expected, rel=1e-3)
    daily = fk.summarize(sample_turbine, {"": stats.Windows("direction", "day")})[""].means.ravel()
    vectors = np.nanmean(np.exp(1j * np.radians(direction)).reshape(-1, 144), axis=1)
    assert np.nanmax(np.abs(np.angle(vectors * np.exp(-1j * np.radians(daily))))) < 1e-6


@pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
def test_analyses_on_threads_keep_their_own_diagnostics(sample_turbine):
    pairs = [
        (sample_turbine["2014-01":"2014-03"], sample_turbine["2014-07":"2014-09"]),
        (sample_turbine["2014-01":"2014-01"], sample_turbine["2015-01":"2015-01"]),
    ]
    alone = [wind.compare(*pair).diagnostics for pair in pairs]
    assert [[found.code for found in each] for each in alone] == [
        ["seasons-differ"],
        [],
    ]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda pair: wind.compare(*pair).diagnostics, 8 * pairs)) == 8 * alone


# Columns and indexes that only look like a clock


def test_a_stacked_table_is_not_taken_for_tracks():
    days = pd.date_range("2020", periods=160)
    stacked = pd.DataFrame(X[:3840].reshape(-1, 24), days).stack()
    with pytest.raises(fk.InputError, match="time='none'"):
        diffusion(stacked)
    assert diffusion(fk.read(stacked, time="none")) == pytest.approx(half_mean_square(X[:3840]))
    tracks = stacked.rename_axis(["time", "member"])
    expected = half_mean_square(*X[:3840].reshape(-1, 24).T) / 86400
    assert diffusion(tracks) == pytest.approx(expected)


@pytest.mark.parametrize(
    "other",
    [
        np.cumsum(NOISE < 1.6),
        np.abs(np.arange(ROWS) - 1500) * 0.01,
        np.cumsum(1 + 0.012 * NOISE),
        np.cumsum(np.where(NOISE < 1.3, 1, -1)),
    ],
    ids=["events", "sweep", "drift", "walk"],
)
def test_a_measured_column_that_nearly_counts_places_no_rows(other):
    frame = pd.DataFrame({"other": other, "x": X})
    assert diffusion(frame, variables="x", dt=1) == pytest.approx(half_mean_square(X))


def test_an_unnamed_counter_with_gaps_is_asked_about():
    frame = pd.DataFrame({"n": np.cumsum(1 + (NOISE > 1.5)), "x": X})
    with pytest.raises(fk.InputError, match=r"time='n'.*time='none'"):
        diffusion(frame)
    assert np.isnan(fk.read(frame, time="n").values).sum() == (NOISE[1:] > 1.5).sum()
    assert fk.read(frame, time="none").values.shape == (ROWS, 2)


def test_dropped_rows_stay_gaps_however_the_frame_is_handled():
    gappy = np.where(NOISE > 0, np.nan, X)
    kept = pd.DataFrame({"x": gappy}).dropna()
    for frame in kept.reset_index(), kept.iloc[::-1], pd.concat([kept, kept + 5]):
        assert diffusion(frame, variables="x") == pytest.approx(half_mean_square(gappy))
    turned = fk.read(kept.iloc[::-1]).values[:, 0]
    np.testing.assert_array_equal(turned[np.isfinite(turned)], kept["x"][::-1])


def test_a_measured_time_is_a_variable():
    laps = 90 + X
    for frame in pd.Series(laps, name="time"), pd.DataFrame({"time": laps, "x": NOISE}):
        assert diffusion(frame, variables="time") == pytest.approx(half_mean_square(laps))
    assert fk.read(pd.DataFrame({"date": HOURS, "time": laps, "x": X})).names == ("time", "x")


def test_a_unit_of_time_makes_an_even_column_the_clock():
    series = fk.read(pd.DataFrame({"Sample (ms)": np.arange(ROWS), "x": X}))
    assert (series.dt, series.time_unit) == (0.001, "s")


def test_keeping_a_doubtful_value_keeps_no_sure_code(saved, advice, estimated):
    coded = np.where(NOISE > 2, -9999, X)
    path = saved({"time": HOURS, "T": coded, "P": np.where(X > 0, 500 + NOISE, 0)})
    summary = estimated(path, *advice("estimate", path)[1])[1]
    expected = half_mean_square(np.where(NOISE > 2, np.nan, X)) / 3600
    assert summary["mean_diffusion"]["T"] == pytest.approx(expected)


def test_a_valid_range_does_not_outlive_arithmetic(tmp_path):
    stored = xr.DataArray(8 + X, {"time": HOURS}, name="u", attrs={"valid_range": [0.0, 30.0]})
    stored.to_netcdf(tmp_path / "u.nc")
    speed = xr.load_dataarray(tmp_path / "u.nc")
    assert fk.estimate(speed - 8, 1).counts.sum() == ROWS - 1


@pytest.mark.parametrize("option", ["sep", "timezone", "encoding", "units"])
def test_an_option_of_the_wrong_type(saved, option):
    with pytest.raises(fk.InputError, match=option):
        fk.read(saved({"x": X}), **{option: 3})
