"""Files that look like an easier kind: each must come out right, or say why it cannot."""

import datetime

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import zarr

import fastkm as fk
from fastkm import wind
from fastkm.files import large
from fastkm.files.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

ROWS = 1500
TIMES = pd.date_range("2021-03-14", periods=ROWS, freq="10min")
X = np.random.default_rng(0).uniform(1, 20, ROWS).round(2)
LINES = [f"{time},{x},{100 * x:.0f}" for time, x in zip(TIMES, X, strict=True)]
WITH_GUSTS = [f"{time},{x},{x + 2:.2f},{100 * x:.0f}" for time, x in zip(TIMES, X, strict=True)]


@pytest.fixture
def read(tmp_path):
    def written_and_read(content, reader=fk.read, **options):
        if isinstance(content, dict):
            content = [pd.DataFrame(content).to_csv(index=False)]
        if isinstance(content, list):
            content = "\n".join(content).encode()
        (tmp_path / "t.csv").write_bytes(content)
        return reader(tmp_path / "t.csv", **options)

    return written_and_read


def assert_holds_x(series, dt, start=None):
    np.testing.assert_array_equal(series.values[:, 0], X)
    assert series.dt == pytest.approx(dt)
    assert series.start == (start and np.datetime64(start))


@pytest.mark.parametrize("row", [300, 1200])
def test_a_second_header_may_not_move_a_column(read, row):
    with pytest.raises(fk.InputError, match="second header"):
        read(["time,speed,power", *LINES[:row], "time,speed,gust,power", *WITH_GUSTS[row:]])
    with pytest.raises(fk.InputError, match="second header"):
        read(["time,speed,power", *LINES[:row], "time,power,speed", *LINES[row:]])
    with pytest.raises(fk.InputError, match="second header"):
        read(["speed (m/s),power (kW)", *["1,5", "2,6"] * row, "power (kW),speed (m/s)", "5,1"])
    with pytest.warns(fk.FastkmWarning, match="not numbers"):
        again = read(["time,speed,power", *LINES[:row], "time,speed,power", *LINES[row:]])
    assert_holds_x(again, 600, TIMES[0])


def test_numbers_that_no_header_names_are_asked_about(read):
    lines = ["time,speed,power", *LINES[:1200], *WITH_GUSTS[1200:]]
    with pytest.raises(fk.InputError, match=r"300 rows.*--header 0"):
        read(lines)
    assert_holds_x(read(lines, header=0), 600, TIMES[0])


@pytest.mark.parametrize(
    "top",
    [
        ["time,speed,power", "sensor replaced, see log, page three, March"],
        ["source,latitude,longitude", "2021-01-01 00:00,40.1,-105.2", "time,speed,power"],
    ],
)
def test_the_names_among_remarks_and_facts(read, top):
    series = read([*top, *LINES])
    assert series.names == ("speed", "power")
    assert_holds_x(series, 600, TIMES[0])


@pytest.mark.parametrize("title", [[], ["# A title"]])
@pytest.mark.parametrize(
    "names",
    ["Position velocity force", "Energy temp mass", "Force extension stiffness", "a dist. angle"],
)
def test_names_after_a_hash(read, title, names):
    assert read([*title, f"# {names}", "1 5 2", "3 4 9"]).names == tuple(names.split())


@pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
@pytest.mark.parametrize("seed", range(12))
def test_damaged_bytes_cost_only_their_row(read, seed):
    text = "\n".join(["time,speed,power", *LINES]).encode()
    damage = np.random.default_rng(seed).bytes(64).replace(b'"', b"x")
    series = read(text[:40_000] + damage + text[40_000:])
    assert (series.values[:, 0] != X).sum() <= 1


def test_a_total_without_a_clock(read):
    with pytest.warns(fk.FastkmWarning, match="total"):
        read({"x": [*X, X.sum().round(1)]})


@pytest.mark.parametrize(("unit", "dt"), [("ms", 0.1), ("us", 100), ("fs", 100)])
def test_a_unit_counts_before_a_unix_time(read, unit, dt):
    assert_holds_x(read({f"time ({unit})": 432_000_000 + 100 * np.arange(ROWS), "x": X}), dt)
    assert_holds_x(read({"time (ms)": TIMES.as_unit("ms").asi8, "x": X}), 600, TIMES[0])


def test_the_time_of_a_gust_is_no_clock(read):
    gusts = TIMES + pd.to_timedelta(np.random.default_rng(1).integers(86400, size=ROWS), "s")
    table = {"date": TIMES.date, "gust": gusts.strftime("%H:%M"), "x": X}
    assert_holds_x(read(table | {"time": TIMES.strftime("%H:%M")}), 600, TIMES[0])
    days = pd.date_range("2021", periods=ROWS)
    assert_holds_x(read(table | {"date": days.date}), 86400, days[0])


@pytest.mark.parametrize(
    ("step", "forms"),
    [
        (600, {"date": "%Y-%m-%d", "time": "%I:%M", "half": "%p"}),
        (1, {"date": "%Y%m%d", "time": "%H%M%S"}),
        (600, {"time": "%Y-%-m-%-d %-H:%-M:%-S"}),
        (600, {"time": "%Y-%m-%d %H:%M LST"}),
        (0.5, {"year": "%Y", "month": "%m", "day": "%d", "hr": "%H", "min": "%M", "sec": "%S.%f"}),
    ],
)
def test_clocks_in_parts(read, step, forms):
    times = TIMES[0] + pd.to_timedelta(step * np.arange(ROWS), "s")
    table = {name: times.strftime(form) for name, form in forms.items()}
    assert_holds_x(read(table | {"x": X}), step, TIMES[0])


def test_a_given_order_holds_for_named_months_too(read):
    table = {"time": TIMES.strftime("%y-%b-%d %H:%M"), "x": X}
    assert_holds_x(read(table, date_order="ymd"), 600, TIMES[0])
    assert_holds_x(read(table), 600, TIMES[0])


def test_an_absurd_minute_is_no_time(read):
    minutes = np.where(np.arange(ROWS) == 700, 1e20, TIMES.minute)
    series = read({"date": TIMES.date, "hour": TIMES.hour, "minute": minutes, "x": X})
    assert series.account.dropped == {"no readable time stamp": 1}


def table_of(tracks, label, clock):
    frame, particle = np.indices(tracks.shape).reshape(2, -1)
    return pd.DataFrame({clock: frame, label: particle, "x": tracks.ravel()}).dropna()


def assert_is_pooled(table, tracks, tmp_path, cli):
    table.to_csv(tmp_path / "t.csv", index=False)
    cli("estimate", str(tmp_path / "t.csv"), "--column", "x", "--bins", "1", "--out", "o")
    expected = np.nanmean(np.diff(tracks, axis=0) ** 2) / 2
    assert fk.load("o/coefficients.npz").diffusion.item() == pytest.approx(expected, rel=0.01)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(("label", "clock"), [("particle", "t"), ("Track n°", "Slice n°")])
def test_tracks_with_missed_detections(tmp_path, cli, label, clock):
    rng = np.random.default_rng(2)
    tracks = rng.normal(size=(120, 12)).cumsum(axis=0) + 100 * np.arange(12)
    tracks[rng.random(tracks.shape) < 0.1] = np.nan
    assert_is_pooled(table_of(tracks, label, clock), tracks, tmp_path, cli)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("label", "clock"), [("walker", "step"), ("TRACK_ID", "POSITION_T"), ("replica", "ts")]
)
def test_shuffled_tracks(tmp_path, cli, label, clock):
    tracks = np.random.default_rng(2).normal(size=(120, 12)).cumsum(axis=0) + 100 * np.arange(12)
    shuffled = table_of(tracks, label, clock).sample(frac=1, random_state=0)
    assert_is_pooled(shuffled, tracks, tmp_path, cli)


@pytest.mark.parametrize(
    ("clock", "label", "count"), [("t", "sensor", 3), ("ts", "sensor", 3), ("frame", "id", 250)]
)
def test_series_that_take_turns_are_not_joined(read, clock, label, count):
    tick, series = np.divmod(np.arange(ROWS), count)
    with pytest.raises(fk.InputError, match=f"several series, by '{label}'"):
        read({clock: tick, label: series, "x": X}, columns="x")


def test_a_temperature_that_creeps_up_is_no_clock(read):
    temperatures = (20 + np.log1p(np.arange(ROWS) / 100)).round(1)
    assert read({"T": temperatures, "x": X}).names == ("T", "x")


@pytest.mark.parametrize(
    "clocks", [{"ts": TIMES.as_unit("s").asi8}, {"date": TIMES.date, "valid": TIMES}]
)
def test_the_clock_of_shuffled_rows(read, clocks):
    table = pd.DataFrame(clocks | {"x": X}).sample(frac=1, random_state=0)
    assert_holds_x(read(table.to_dict("list")), 600, TIMES[0])


@pytest.mark.parametrize("form", ["%b %d %H:%M:%S", "%d %b %H:%M", "%m/%d %H:%M", "%d.%m. %-H:%M"])
def test_an_hour_is_no_year(read, form):
    with pytest.raises(fk.InputError, match="cannot be read"):
        read({"time": TIMES.strftime(form), "x": X})


def test_a_new_year_in_rows_that_run_backwards(read):
    hours = pd.date_range("2020-12-01", periods=ROWS, freq="h")
    table = {"Month": hours.month, "Day": hours.day, "Hour": hours.hour, "x": X}
    assert_holds_x(read({name: column[::-1] for name, column in table.items()}), 3600)


def test_a_format_in_the_header(read):
    hours = pd.date_range("2021-03-14", periods=ROWS, freq="h")
    digits = {"Date (YYYYMMDD)": hours.strftime("%Y%m%d"), "Time (HHMM)": hours.strftime("%H%M")}
    assert_holds_x(read(digits | {"x": X}), 3600, hours[0])
    minutes = [f"{k // 60}:{k % 60:02}" for k in range(ROWS)]
    assert_holds_x(read({"time (mm:ss)": minutes, "x": X}), 1)


def test_a_films_frames_are_no_hundredths(read):
    timecodes = [f"00:00:{k // 30:02}:{k % 30:02}" for k in range(ROWS)]
    with pytest.raises(fk.InputError, match=r"looks like a clock.*--time none"):
        read({"Timecode": timecodes, "x": X})
    assert_holds_x(read({"Timecode": timecodes, "x": X}, time="none"), 1)


def test_a_header_that_no_row_fills(read):
    aligned = ["time\t\tspeed\tpower", *(line.replace(",", "\t") for line in LINES)]
    assert_holds_x(read(aligned, columns="speed"), 600, TIMES[0])
    with pytest.raises(fk.InputError, match=r"1,500 rows.*--header 0"):
        read(["Date,Time,speed,power", *LINES])


@pytest.mark.parametrize("status", ["", ",ok"])
def test_a_first_row_without_a_timestamp_is_no_header(read, status):
    rows = [f"{time},{x}{status}" for time, x in zip(TIMES, X, strict=True)]
    series = read(["time,x" + status.replace("ok", "status"), f"not set,1.5{status}", *rows])
    assert series.names == ("x",)
    assert series.account.dropped == {"no readable time stamp": 1}


def test_a_height_may_be_a_name(read):
    rows = [f"{time},{x}" for time, x in zip(TIMES, X, strict=True)]
    assert read(["site,North", "time,80", *rows]).names == ("80",)


def test_a_row_that_was_cut_off_within_a_number(read):
    lines = [line[:-1] if k == 700 else f"{line},OK" for k, line in enumerate(LINES)]
    series = read(["time,speed,power,status", *lines])
    assert series.account.dropped == {"wrong number of fields": 1}
    assert np.isnan(series.values[700]).all()


@pytest.mark.parametrize("row", [0, 1])
def test_zeros_from_a_power_cut_near_the_top(read, row):
    lines = ["time,speed,power", *LINES[:row], "\0" * 4096, *LINES[row:]]
    assert_holds_x(read(lines), 600, TIMES[0])


def test_text_in_a_store_is_no_variable(tmp_path):
    version = ("time", ["0001"] * ROWS)
    xr.Dataset({"x": ("time", X)}, {"time": TIMES, "expver": version}).to_netcdf(tmp_path / "t.nc")
    assert fk.read(tmp_path / "t.nc").names == ("x",)


def test_a_scale_factor_stored_as_text(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["x"] = 2 * X
        file["x"].attrs["scale_factor"] = "0.5"
        assert_holds_x(fk.read(file), 1)
        file["x"].attrs["scale_factor"] = "half"
        with pytest.raises(fk.InputError, match="half"):
            fk.read(file)


def test_a_workbooks_midnight_and_numbers_as_names(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "time", 60.5])
    for time in pd.date_range("2021-03-14", periods=48, freq="h"):
        book.active.append(
            [time.date(), datetime.timedelta(hours=time.hour + 1), 1.125 + time.hour]
        )
    book.save(tmp_path / "t.xlsx")
    series = fk.read(tmp_path / "t.xlsx")
    assert series.names == ("60.5",)
    np.testing.assert_array_equal(series.values[:, 0], 1.125 + np.arange(48) % 24)


def test_parquet_parts_are_in_order_and_alike(tmp_path):
    for k, part in enumerate(np.split(X, 12)):
        pd.DataFrame({"x": part}).to_parquet(tmp_path / f"part.{k}.parquet")
    assert_holds_x(fk.read(tmp_path), 1)
    pd.DataFrame({"X": X}).to_parquet(tmp_path / "part.12.parquet")
    with pytest.raises(fk.InputError, match="Only some parts"):
        fk.read(tmp_path)


@pytest.mark.parametrize(
    "dataset",
    [
        xr.Dataset({"x": ("n", X), "Times": ("n", TIMES.strftime("%Y-%m-%d_%X").to_numpy("S"))}),
        xr.Dataset({"x": ("step", X)}, {"step": TIMES - TIMES[0], "valid": ("step", TIMES)}),
        xr.Dataset(
            {"x": ("time", X)}, {"time": ("time", range(0, 15000, 10), {"units": "minutes"})}
        ),
    ],
)
def test_a_stores_clock_by_path_and_as_an_object(tmp_path, dataset):
    dataset.to_netcdf(tmp_path / "t.nc", engine="netcdf4")
    with xr.open_dataset(tmp_path / "t.nc") as opened:
        for series in fk.read(tmp_path / "t.nc", columns="x"), fk.read(opened):
            assert_holds_x(series, 600, None if "time" in dataset else TIMES[0])


def test_a_stores_labels_tell_series_apart(tmp_path):
    labels = ("n", ["A"] * ROWS + ["B"] * ROWS)
    xr.Dataset({"x": ("n", [*X, *-X]), "turbine": labels}).to_netcdf(tmp_path / "t.nc")
    with pytest.raises(fk.InputError, match="by 'turbine'"):
        fk.read(tmp_path / "t.nc")
    assert_holds_x(fk.read(tmp_path / "t.nc", where={"turbine": "A"}), 1)


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_files_in_a_models_calendar_are_joined(tmp_path, calendar):
    times = xr.date_range("2001", periods=ROWS, freq="6h", calendar=calendar)
    whole = xr.Dataset({"x": ("time", X)}, {"time": times})
    whole.isel(time=slice(700)).to_netcdf(tmp_path / "a.nc")
    whole.isel(time=slice(700, None)).to_netcdf(tmp_path / "b.nc")
    assert_holds_x(fk.read([tmp_path / "b.nc", tmp_path / "a.nc"]), 21600)


def test_times_that_were_never_written(tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "t.nc", "w") as file:
        file.createDimension("time", ROWS + 5)
        file.createVariable("x", "f8", "time")[:ROWS] = X
        file.createVariable("time", "f8", "time")[:ROWS] = 600 * np.arange(ROWS)
        file["time"].units = "seconds since 2021-03-14"
    assert_holds_x(fk.read(tmp_path / "t.nc"), 600, TIMES[0])


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_array_by_its_own_folder(tmp_path, version):
    dataset = xr.Dataset({"x": ("time", np.where(X < 2, np.nan, X))}, {"time": TIMES})
    encoding = {"x": {"_FillValue": -5.0}}
    dataset.to_zarr(tmp_path / "t", zarr_format=version, consolidated=False, encoding=encoding)
    for data in fk.read(tmp_path / "t/x"), zarr.open(tmp_path / "t/x"):
        found = fk.estimate(data, 3)
        assert (found.dt, found.axes[0].lo) == (600, X[X >= 2].min())


def test_a_scale_factor_that_may_be_a_divisor(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("x", data=(100 * X).astype("u2")).attrs["scale_factor"] = 100.0
    with pytest.raises(fk.InputError, match="--scaling divide"):
        fk.read(tmp_path / "t.h5")
    with h5py.File(tmp_path / "t.h5") as file, pytest.raises(fk.InputError, match="scaling="):
        fk.estimate(file["x"], 3)
    for scaling, factor in ("divide", 1), ("none", 100), ("multiply", 10**4):
        found = fk.read(tmp_path / "t.h5", scaling=scaling).values[:, 0]
        np.testing.assert_allclose(found, factor * X, atol=0.011 * factor)


@pytest.mark.parametrize(("dt", "streams"), [(0.5, True), (0.25, False)])
def test_a_file_streams_only_at_its_own_step(tmp_path, monkeypatch, dt, streams):
    monkeypatch.setattr(large, "LARGE", 100)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.update(x=X, time=0.5 * np.arange(ROWS))
    options = Options(dt=dt)
    assert (large.open_large([tmp_path / "t.h5"], None, options) is not None) == streams


@pytest.mark.parametrize(("unit", "size", "power"), [("MJ", 600, "MW"), ("kW h", 1 / 6, "kW")])
def test_units_of_energy(read, unit, size, power):
    table = {"time": TIMES, f"energy ({unit})": size * X}
    series = read(table, wind.read_turbine, speed="none")
    np.testing.assert_allclose(series.values[:, 0], X)
    assert series.units == (power,)


def test_a_meter_that_is_reset_every_hour(read):
    meter = pd.Series(X / 6).groupby(TIMES.floor("h")).cumsum()
    found = read({"time": TIMES, "energy (kWh)": meter}, wind.read_turbine, speed="none")
    within_the_hour = TIMES.minute > 0
    np.testing.assert_allclose(found.values[within_the_hour, 0], X[within_the_hour])


def test_energies_of_a_logger_whose_interval_changes(read):
    rows = np.r_[:1200, 1202:ROWS:3]
    energies = X[rows] * np.where(rows < 1200, 1 / 6, 1 / 2)
    table = {"time": TIMES[rows], "energy (kWh)": energies}
    for options in {}, {"dt": 600}:
        with pytest.raises(fk.InputError, match="--from, --to"):
            read(table, wind.read_turbine, speed="none", **options)
    early = read(table, wind.read_turbine, speed="none", until=TIMES[1199])
    late = read(table, wind.read_turbine, speed="none", since=TIMES[1202])
    np.testing.assert_allclose(np.append(early.values, late.values), X[rows])
