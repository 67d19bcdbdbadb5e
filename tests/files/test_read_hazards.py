"""Input that could be misread: it is read rightly and accounted for, or refused by its cause."""

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
from fastkm import wind

NAN = np.nan
TIMES = pd.date_range("2021-03-01", periods=200, freq="10min")


@pytest.fixture
def read(tmp_path):
    def run(content, reader=fk.read, **options):
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(index=False)
        (tmp_path / "t.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return reader(tmp_path / "t.csv", **options)

    return run


def test_the_sample(sample):
    assert (sample.names, sample.dt, sample.start) == (
        ("Ws_avg", "P_avg", "Wa_avg"),
        600,
        np.datetime64("2014"),
    )
    assert sample.account.dropped == {"same time stamp as a row with other values": 24}


def test_every_row_is_accounted_for(read):
    lines = [f"{time},{k}" for k, time in enumerate(TIMES)]
    lines[10] = f"{TIMES[10] + pd.Timedelta('7s')},10"
    lines[20] = f"{TIMES[20] + pd.Timedelta('4min')},20"
    lines[30], lines[40], lines[50] = "soon,30", f"{TIMES[40]},4,0", f"{TIMES[50]},ca. 50"
    lines += [lines[60], f"{TIMES[70]},0", "9999-12-31 00:00:00,1", "1970-01-01 00:00:00,1", ""]
    with pytest.warns(fk.FastkmWarning) as caught:
        series = read("time,x\n" + "\n".join(lines) + "\n")
    assert ["ca. 50" in str(caught[0].message), "1970" in str(caught[1].message)] == [True, True]
    expected = np.arange(200.0)
    expected[[20, 30, 40, 50, 70]] = NAN
    np.testing.assert_array_equal(series.values[:, 0], expected)
    assert series.account.rows == len(lines)
    assert series.account.dropped == {
        "blank": 1,
        "wrong number of fields": 1,
        "no readable time stamp": 1,
        "time stamp far from all the others": 2,
        "time stamp off the grid": 1,
        "exact repeat of another row": 1,
        "same time stamp as a row with other values": 2,
    }
    assert list(series.account.changed.values()) == [1, 1]


@pytest.mark.parametrize("newest_first", [False, True])
def test_local_time_across_both_clock_changes(read, newest_first):
    utc = pd.date_range("2021-03-20", "2021-11-05", freq="30min", tz="UTC")
    step = -1 if newest_first else 1
    table = {
        "time": utc.tz_convert("Europe/Paris").tz_localize(None)[::step],
        "x": np.arange(len(utc))[::step],
    }
    series = read(table, timezone="Europe/Paris")
    np.testing.assert_array_equal(series.values[:, 0], np.arange(len(utc)))
    assert series.start == np.datetime64("2021-03-20")
    with pytest.raises(fk.InputError, match=r"--timezone Europe/Paris.*--timezone UTC"):
        read(table)
    assert sum(read(table, timezone="UTC").account.dropped.values()) == 4


@pytest.mark.parametrize(("step", "jitter"), [(600, 2), (1 / 60, 0)])
def test_timestamps_that_jitter_or_were_rounded(read, step, jitter):
    seconds = np.arange(3000) * step + np.random.default_rng(0).uniform(-jitter, jitter, 3000)
    series = read({"time": TIMES[0] + pd.to_timedelta(seconds.round(3), "s"), "x": np.arange(3000)})
    np.testing.assert_array_equal(series.values[:, 0], np.arange(3000))
    assert series.dt == pytest.approx(step, rel=1e-5)


@pytest.mark.parametrize(
    ("header", "step", "dt", "unit"),
    [("t", 1e-9, 1e-9, "time unit"), ("time (ms)", 20, 0.02, "s"), ("Time [min]", 10, 600, "s")],
)
def test_elapsed_time(read, header, step, dt, unit):
    series = read({header: np.array([0, 1, 2, 4, 5]) * step, "x": [1, 2, 3, 4, 5]})
    np.testing.assert_array_equal(series.values[:, 0], [1, 2, 3, NAN, 4, 5])
    assert (series.dt, series.time_unit, series.start) == (pytest.approx(dt), unit, None)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1\n\n3\n\n", {}, [[1], [NAN], [3]]),
        ("wind speed\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("1,2\n3,4\n", {}, [[1, 2], [3, 4]]),
        ("a,b\n1,2\n,\n3\n5,6\n", {}, [[1, 2], [NAN, NAN], [NAN, NAN], [5, 6]]),
        ("T,p\n20,1\n19,2\n21,3\n", {}, [[20, 1], [19, 2], [21, 3]]),
        ("a;b\n1.234;0,5\n987;1,5\n", {}, [[1234, 0.5], [987, 1.5]]),
        ("a;b\n1.234;5\n987;1\n", {"decimal": "."}, [[1.234, 5], [987, 1]]),
        (
            "a,b\n1,inf\n2,off\n3,0\n4,7\n",
            {"missing": ["off", 0]},
            [[1, NAN], [2, NAN], [3, NAN], [4, 7]],
        ),
        ("a\n-9999\n1\n2\n9.96921e36\n", {"dt": 1}, [[NAN], [1], [2]]),
        ("a\n-9999\n1\n", {"sentinels": False}, [[-9999], [1]]),
        ("k,x\n1,5\n2,6\n1.0,7\n", {"where": {"k": 1}}, [[5], [7]]),
        (",A,,B,\nn,mean,std,mean,std\n1,2,3,4,5\n", {"columns": ["b MEAN"]}, [[4]]),
        ("WT,x\n1.5,2\n2.5,4\n", {}, [[1.5, 2], [2.5, 4]]),
        ("x,x\n1,2\n3,4\n", {"columns": [1]}, [[2], [4]]),
    ],
)
def test_small_tables(read, content, options, expected):
    np.testing.assert_array_equal(read(content, **options).values[: len(expected)], expected)


X = np.arange(200)
TWO = {"time": TIMES[X // 2], "x": X}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("time,x\n", {}, "no rows"),
        (bytes(range(256)) * 9, {}, "not text"),
        (b"\xd0\xcf\x11\xe0" * 9, {}, "Save it as .xlsx"),
        (b"PAR1 and no more", {}, "Cannot read"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", {}, "2 names.*4 fields"),
        ("a;b\n1.234;5\n987;1\n", {}, "'1.234'.*--decimal"),
        ("a,b\n1,2\n", {"columns": ["c"]}, "no column 'c'. It has 'a', 'b'"),
        ("a,a\n1,2\n", {"columns": ["a"]}, "2 columns called"),
        ("a,b\nx,2\ny,3\n", {"where": {"a": "z"}}, "'a' is 'x', 'y'"),
        ("a,b\n1,2\n", {"encoding": "morse"}, "not an encoding"),
        ({"x": X, "y": np.where(X % 4, X, "off")}, {}, "'off'.*--missing"),
        (
            {"time": TIMES[:100].strftime("%d/%m/%Y %H:%M"), "x": X[:100]},
            {},
            "2021-03-01 .dmy. or 2021-01-03.*--date-order",
        ),
        ({"time": TIMES, "x": X}, {"timezone": "Mars"}, "not a time zone"),
        ({"time": [f"week {k}" for k in X], "x": X}, {}, "'week 0'"),
        (
            {"time": TIMES[0] + pd.to_timedelta(np.sqrt(X) * 999, "s"), "x": X},
            {"dt": 60},
            "not regular",
        ),
        ({"time": TIMES[0] + pd.to_timedelta(X + X // 100 * 10**9, "s"), "x": X}, {}, "time slots"),
        (TWO, {}, "share their timestamp"),
        (TWO | {"mast": np.where(X % 2, "a b", "c")}, {}, "--where 'mast=a b'"),
        ({"time": TIMES, "x": X, "Turbine ID": X // 100}, {}, "several series, by 'Turbine ID'"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(fk.InputError, match=message):
        read(content, **options)


def test_the_flag_settles_an_ambiguous_date(read):
    table = {"time": TIMES[:100].strftime("%d/%m/%Y %H:%M"), "x": X[:100]}
    assert read(table, date_order="mdy").start == np.datetime64("2021-01-03")


def test_files_of_one_series_must_match():
    with pytest.raises(fk.InputError, match="must match"):
        fk.read([pd.DataFrame({f"power ({unit})": X}) for unit in ("kW", "MW")])


def test_files_with_different_tiny_steps_are_not_joined():
    times = [np.arange(50) * 1e-9, 1e-7 + np.arange(50) * 2e-9]
    values = np.random.default_rng(0).normal(size=50)
    with pytest.raises(fk.InputError, match="step"):
        fk.read([pd.DataFrame({"time": t, "x": values}) for t in times])


def test_doubt_lists_the_candidates(read):
    table = {"Wind speed 1": X, "Wind speed 2": X, "Power": X}
    with pytest.raises(fk.InputError, match=r"'Wind speed 1', 'Wind speed 2'.*--speed"):
        read(table, wind.read_turbine)
    series = read(table | {"Direction": NAN}, wind.read_turbine, speed="wind speed 2", time="none")
    assert series.names == ("Wind speed 2", "Power")
    assert "fitted alone" in str(series.account)
    with pytest.warns(fk.FastkmWarning, match="does not rise"):
        read({"speed": X, "power": -X}, wind.read_turbine)


def test_a_stuck_sensor(read):
    values = np.random.default_rng(0).random(2000).round(2)
    values[100:160] = 0.5
    values[500:600] = 0
    with pytest.warns(fk.FastkmWarning, match=r"stays at 0.5 for 60 rows from row 100\. All 60"):
        read({"x": values})


def test_only_the_columns_in_use_are_loaded(python):
    code = """
import numpy as np, pyarrow as pa, fastkm as fk
row = ",".join(["123.25"] * 299)
with open("wide.csv", "w") as file:
    file.write(",".join(f"c{k}" for k in range(300)) + "\\n")
    file.writelines(f"{n},{row}\\n" for n in range(60_000))
print(fk.read("wide.csv", columns=["c0"]).values.sum(), pa.default_memory_pool().max_memory())
"""
    total, peak = python(code).split()
    assert float(total) == sum(range(60_000))
    assert int(peak) < 60_000 * 300 * 6 / 2
