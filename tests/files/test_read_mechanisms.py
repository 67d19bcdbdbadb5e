"""The few mechanisms beneath many odd files: clocks, timestamps, ragged rows, strays and labels."""

import csv
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastkm as fk
import models
from fastkm import wind
from fastkm.files.rows import split_rows

HOURS = pd.date_range("2021-03-13", periods=72, freq="h")
X = np.random.default_rng(0).uniform(1, 20, 600).round(2)


@pytest.fixture
def path(tmp_path):
    def write(content, name="t.csv"):
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(index=False)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_is(series, values, dt, start=None):
    np.testing.assert_array_equal(series.values[:, -1], values)
    assert (series.dt, series.start) == (dt, start and np.datetime64(start))


@pytest.mark.parametrize(
    "form",
    [
        "{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}",
        "{a:%Y-%m-%dT%H:%MZ}/{b:%Y-%m-%dT%H:%MZ}",
        "{a:%Y-%m-%d %H:%M}-{b:%H:%M}",
        "{a:%d/%m/%Y %H:%M} to {b:%H:%M}",
        "{a:%m/%d/%Y} {hour} {a:%p}",
        "{a:%b %d, %Y at %I:%M %p}",
        "{a:%A, %B %dth %Y %I:%M%p}",
        "{a:%a %b %d %H:%M:%S %Y}",
        "{a:%a %b %d %H:%M:%S UTC %Y}",
        "{a:%a, %d %b %Y %H:%M:%S} +0000",
        "{a:%d%b%Y:%H:%M:%S}",
        "{a:%d%b%y:%H:%M:%S}",
        "{a:%d/%b/%Y:%H:%M:%S} +0000",
        "{a:%Y%m%d:%H%M}",
        "{a:%Y%m%dT%H%M%SZ}",
        "{a:%Y-%m-%d %H}",
        "{a:%Y_%m_%d_%H%M}",
        "{a:%Y年%m月%d日 %H:%M}",
        "{a:%Y年%m月%d日%H时%M分}",
        "{a:%H:%M %d/%m/%Y}",
        "{a:%I:%M %p, %b %d %Y}",
        "{a:%Y-%m-%d %H:%M:%S}:000",
        "{a:%d}. März {a:%Y %H:%M} Uhr",
        "mar. {a:%d} mars {a:%Y %Hh%M}",
        "{a:%d %m %Y %H:%M}",
        "{a:%a %b %d %Y %H:%M:%S} GMT+0000 (Greenwich Mean Time)",
        "{a:%Y-%m-%d %H:%M:%S} +0000 UTC",
        "{a:%Y-%m-%dT%H:%M}+00:00[Europe/London]",
        "{a:%Y-%m-%d-%H-%M-%S}",
        "{a:%Y:%m:%d %H:%M:%S}",
        "{a:%Y%m%d%H:%M}",
    ],
)
def test_spellings_of_a_timestamp(path, form):
    later = HOURS + HOURS.freq
    timestamps = [
        form.format(a=a, b=b, hour=a.hour % 12 or 12) for a, b in zip(HOURS, later, strict=True)
    ]
    assert_is(fk.read(path({"time": timestamps, "x": X[:72]})), X[:72], 3600, "2021-03-13")


@pytest.mark.parametrize(
    ("clock", "in_utc"),
    [
        ("0:30 am", "00:30"),
        ("12:30 a.m.", "00:30"),
        ("12:30 PM", "12:30"),
        ("9:05 pm CET", "20:05"),
        ("09:05 GMT+2", "07:05"),
        ("09:05:30,25 +530", "03:35:30.25"),
        ("0905-0330", "12:35"),
        ("23:00 -1", "24:00"),
        ("24:00", "24:00"),
    ],
)
def test_times_of_day(path, clock, in_utc):
    timestamps = [f"{day} Mar 2021 {clock}" for day in range(10, 20)]
    start = pd.Timestamp("2021-03-10") + pd.Timedelta(
        f"{in_utc}:00" if len(in_utc) == 5 else in_utc
    )
    assert fk.read(path({"time": timestamps, "x": X[:10]})).start == start


@pytest.mark.parametrize("clock", ["24:10", "13:00 pm", "09:61", "09:05:61", "09:05 XYZ"])
def test_impossible_times_of_day(path, clock):
    with pytest.raises(fk.InputError, match="cannot be read"):
        fk.read(path({"time": [f"{day} Mar 2021 {clock}" for day in range(10, 20)], "x": X[:10]}))


@pytest.mark.parametrize(
    "remark", ['"ice, thin"', '""', '"a ""b"", c"', '5" by 3"', '"two\nlines"']
)
def test_quotes_in_ragged_rows(path, remark):
    rows = [f'"{time}",{X[k]}' + (f",{remark}" if k % 3 else "") for k, time in enumerate(HOURS)]
    series = fk.read(path("\n".join(["time,x,remark", *rows])), columns="x")
    assert_is(series, X[:72], 3600, "2021-03-13")
    assert not series.account.dropped


WHOLE_FIELDS = ["", "1.5", " ä ", '""', '"a;b"', '"; ö"']
ODD_FIELDS = ['"', '5" x', '"a""b"', '"a"b', ' "a"', '"a\nb"']


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(4 * WHOLE_FIELDS + ODD_FIELDS), min_size=1), min_size=1))
def test_the_fast_way_splits_rows_as_the_csv_module_does(rows):
    lines = [";".join(row) + "\n" for row in rows]
    found = split_rows("".join(lines), ";")
    if found is None:
        assert any(field in ODD_FIELDS for row in rows for field in row)
        return
    expected = [row or [""] for row in csv.reader(lines, delimiter=";")]
    assert [[field.strip() for field in row] for row in found.to_pylist()] == [
        [field.strip() for field in row] for row in expected
    ]


@pytest.mark.parametrize("step", ["5min", "1h", "12h"])
@pytest.mark.parametrize("seed", range(3))
def test_shuffled_rows_keep_the_time_of_day_beside_their_date(path, step, seed):
    times = pd.date_range("2021-03-13", periods=X.size, freq=step)
    table = pd.DataFrame({"date": times.date, "time": times.time, "x": X})
    series = fk.read(path(table.sample(frac=1, random_state=seed).to_csv(index=False)))
    assert_is(series, X, pd.Timedelta(step).total_seconds(), "2021-03-13")


def test_an_hour_with_am_beside_a_date(path):
    hours = [f"{time.hour % 12 or 12} {time:%p}" for time in HOURS]
    assert_is(
        fk.read(path({"date": HOURS.date, "t": hours, "x": X[:72]})), X[:72], 3600, "2021-03-13"
    )


@pytest.mark.parametrize("start", ["2021-04-29", "2021-04-05", "2020-12-20", "2020-02-20"])
def test_a_date_without_its_year(path, start):
    times = pd.date_range(start, periods=600, freq="h")
    local = times + pd.Timedelta("2h")
    parts = {"month": local.month, "day": local.day, "hour": local.hour, "x": X}
    assert_is(fk.read(path(parts)), X, 3600)
    series = fk.read(path({"unixtime": times.as_unit("s").asi8} | parts))
    assert_is(series, X, 3600, start)
    assert series.names == ("x",)


def test_a_countdown_is_no_clock(path):
    rows = [f"{500 * (k + 1)},{x},{8 - k // 60}:{59 - k % 60:02}:00" for k, x in enumerate(X[:300])]
    for last in "Time Remaining", "wall":
        series = fk.read(path("\n".join([f'#"Step","Temperature (K)","{last}"', *rows])))
        assert series.names == ("Temperature (K)",)
        assert_is(series, X[:300], 1)


def test_a_counter_never_hides_the_gaps_of_a_time(path):
    rows = np.flatnonzero(np.arange(600) % 7 != 3)
    series = fk.read(path({"step": np.arange(rows.size), "time (s)": 2 * rows, "x": X[rows]}))
    assert_is(series, np.where(np.arange(600) % 7 != 3, X, np.nan), 2)


def test_a_lammps_log(path):
    def run(first):
        rows = [f"{10 * k:8} {X[k]:12} {X[k] * 2:12}" for k in range(first, first + 21)]
        after = ["Loop time of 1.2 on 1 procs", "Pair | 1.0 | 1.0", "  -2.9 -2.9 -2.9", "run 200"]
        return ["   Step   Temp   Press", *rows[:5], "WARNING: odd (x.cpp:1)", *rows[5:], *after]

    text = "\n".join(["LAMMPS (2 Aug 2023)", *run(0), *run(20), *run(40)])
    assert_is(fk.read(path(text), columns="Temp"), X[:61], 1)
    with pytest.raises(fk.InputError, match="other columns"):
        fk.read(path(text + "\nStep Temp Volume\n"))


def test_a_clock_that_slips(path):
    late = np.cumsum(np.where((np.arange(600) % 20 == 19) & (np.arange(600) < 240), 40, 0))
    times = HOURS[0] + pd.to_timedelta(300 * np.arange(600) + late, "s")
    with pytest.warns(fk.FastkmWarning, match=r"slips 12 times.*480 s"):
        assert_is(fk.read(path({"time": times, "x": X})), X, 300, "2021-03-13")


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("every", [2, 8, 40])
def test_ragged_rows(path, separator, every):
    def read(header, row):
        lines = [header, *(f"{time},{row(k)}" for k, time in enumerate(times))]
        return fk.read(path("\n".join(lines).replace(",", separator)))

    times = pd.date_range("2021", periods=600, freq="min")
    odd = np.arange(600) % every == every - 1
    assert_is(read("time,x,remark", lambda k: f"{X[k]}{',ice' * int(odd[k])}"), X, 60, "2021")
    longer = read("time,x", lambda k: f"{X[k]}{',LOWBAT,11.2' * int(odd[k])}")
    assert_is(longer, X, 60, "2021")
    assert list(longer.account.changed.values()) == [odd.sum()]
    with warnings.catch_warnings(record=True, action="always") as caught:
        shorter = read("time,w,x", lambda k: f"{k}.5" + ("" if odd[k] else f",{X[k]}"))
    is_habit = every < 20
    assert np.isfinite(shorter.values[:, 0]).all() == bool(caught) == is_habit
    np.testing.assert_array_equal(shorter.values[:599, 1], np.where(odd, np.nan, X)[:599])


@pytest.mark.parametrize("row", ["7.5,1,234.5", "7.5,,1234.5", "7.5", "7.5,12.5,3.5"])
def test_a_few_shifted_rows_are_dropped(path, row):
    times = pd.date_range("2021", periods=600, freq="min")
    lines = [f"{time},{row if k % 100 == 9 else f'1.5,{X[k]}'}" for k, time in enumerate(times)]
    series = fk.read(path("\n".join(["time,w,x", *lines])))
    assert_is(series, np.where(np.arange(600) % 100 == 9, np.nan, X), 60, "2021")


def test_the_time_of_storing_is_no_clock(path):
    rows = np.flatnonzero(np.arange(72) % 5 != 3)
    stored = pd.date_range("2022", periods=rows.size, freq="s")
    series = fk.read(path({"inserted_at": stored, "timestamp": HOURS[rows], "x": X[rows]}))
    assert_is(series, np.where(np.arange(72) % 5 != 3, X[:72], np.nan), 3600, "2021-03-13")


def test_a_heading_called_track_is_a_variable(path):
    table = {"time": HOURS, "track": 170 + X[:72].astype(int), "x": X[:72]}
    assert fk.read(path(table)).names == ("track", "x")


def test_a_separator_inside_a_cell_shifts_no_number(path):
    lines = [f"{time},{'a,b' if k == 9 else 'a'},{X[k]}" for k, time in enumerate(HOURS)]
    series = fk.read(path("\n".join(["time,state,x", *lines])))
    assert_is(series, np.where(np.arange(72) == 9, np.nan, X[:72]), 3600, "2021-03-13")


@pytest.mark.parametrize(
    ("comment", "names"),
    [("Checked last spring", "x0 x1 x2"), ("made by hand", "x0 x1 x2"), ("a b c", "a b c")],
)
def test_a_comment_is_a_header_unless_it_is_prose(path, comment, names):
    assert fk.read(path(f"# Title\n# {comment}\n1 5 2\n3 4 9\n")).names == tuple(names.split())


def test_stray_timestamps_and_garbled_values(path):
    times = HOURS.where(np.arange(72) > 2, HOURS - pd.Timedelta(days=4000))
    values = X[:72].copy()
    values[10:16] = [2.6e9, 7e15, -4e22, 1e31, 2e33, -6e37]
    with pytest.warns(fk.FastkmWarning) as caught:
        series = fk.read(path({"time": times, "x": values}))
    assert (len(caught), series.account.changed) == (1, {"'x' is garbled, made missing": 6})
    assert_is(series, np.where(values == X[:72], values, np.nan)[3:], 3600, "2021-03-13T03")
    wide = 10 ** np.random.default_rng(0).uniform(0, 38, 500)
    assert np.isfinite(fk.read(pd.DataFrame({"mass": wide})).values).all()


def test_a_forecast_issued_again_is_no_label(path):
    times = pd.date_range("2021", periods=600, freq="15min")
    table = pd.DataFrame({"time": times, "forecast": X.round(), "x": X})
    both = pd.concat([table, table[:48].assign(forecast=0.0)]).sort_values("time")
    assert_is(fk.read(both, columns="x"), X, 900, "2021")
    assert np.isnan(fk.read(both).values[:, 1]).sum() == 48


def test_strays_among_a_parks_labels(path):
    parts = models.park_table(["T01", "T02"], 0)
    text = pd.concat(parts, names=["turbine"]).to_csv()
    with pytest.warns(fk.FastkmWarning) as caught:
        park = wind.read_park(path(text.replace("\nT02", "\nt02", 1) + "Total,,,1234.5,\n"))
    assert ["'t02'" in str(caught[0].message), "'Total'" in str(caught[1].message)] == [True] * 2
    for name, series in wind.read_park(path(text)).items():
        np.testing.assert_array_equal(park[name].values, series.values)
    assert list(park) == ["T01", "T02"]


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("label", ["particle", "TRACK_ID", "q"])
@pytest.mark.parametrize("order", ["frame", "label", "none"])
def test_trajectories_are_pooled(path, cli, label, order):
    rng = np.random.default_rng(1)
    tracks = [100 * k + rng.normal(size=n).cumsum() for k, n in enumerate([200, 2, 150, 180])]
    tracks[0][50] = np.nan
    tables = [
        pd.DataFrame({"x": x, "frame": np.arange(x.size), label: k}) for k, x in enumerate(tracks)
    ]
    table = (
        pd.concat(tables)
        .dropna()
        .sort_values("frame" if order == "frame" else label, kind="stable")
    )
    table = table.sample(frac=1, random_state=0) if order == "none" else table
    file = path(table.to_csv(index=False))
    with pytest.raises(fk.InputError, match=f"by '{label}'.*where"):
        fk.read(file)
    by = ["--by", "q"] if label == "q" else []
    said = cli("estimate", str(file), "--bins", "1", "--lags", "1,2", "--out", "o", *by).output
    expected = fk.estimate(fk.Trajectories(tracks), 1, lags=[1, 2])
    np.testing.assert_allclose(fk.load("o/coefficients.npz").diffusion, expected.diffusion)
    assert "depends on the lag" not in said


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Böe Süd", "cp1252"),
        ("dirección (°)", "cp1252"),
        ("Скорость", "cp1251"),
        ("é", "utf-16-be"),
    ],
)
def test_encodings_are_found_however_far_down(path, name, encoding):
    assert fk.read(path(f"{name}\n1\n2\n".encode(encoding))).names == (name,)
    late = "k,x\n" + "a,1\n" * 30_000 + f"{name},2\n{name},3\n"
    assert_is(fk.read(path(late.encode(encoding)), where={"k": name}), [2, 3], 1)


def test_a_given_encoding_is_obeyed(path):
    file = path(gzip.compress("czas;prędkość\n1;2\n2;4\n".encode("cp1250")), "plain.csv")
    assert fk.read(file, encoding="cp1250").names == ("prędkość",)
    with pytest.raises(fk.InputError, match=r"Line 1 of plain\.csv is not utf-8"):
        fk.read(file, encoding="utf-8")
    assert len(fk.read(path("x\n1\n2\n", "not-packed.gz"))) == 2
