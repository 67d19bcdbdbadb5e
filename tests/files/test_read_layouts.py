"""One series, written in many ways, must always read back the same."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastkm as fk
from fastkm import wind
from fastkm.files import delimited


@pytest.fixture(scope="module")
def table(data_dir):
    return pd.read_csv(data_dir / "layouts/clean.csv", parse_dates=["time"])


@pytest.fixture(scope="module")
def text(data_dir):
    return (data_dir / "layouts/clean.csv").read_text()


def assert_is(series, table, timestamped=True):
    expected = table.set_index("time").asfreq("10min")
    np.testing.assert_allclose(series.values, expected, rtol=1e-14)
    assert series.dt == 600
    assert series.start == (expected.index[0].to_datetime64() if timestamped else None)


@pytest.mark.parametrize(
    "name",
    [
        "clean.csv",
        "commented-header.csv",
        "day-first-bom.csv",
        "semicolon-comma-newest-first.csv",
        "tab-sentinel.dat",
    ],
)
def test_scada_exports(data_dir, table, name):
    series = wind.read_turbine(data_dir / "layouts" / name)
    assert_is(series, table)
    assert (len(series), np.isfinite(series.values).all(axis=1).sum()) == (432, 423)


def test_one_turbine_of_four_across_a_clock_change(data_dir, sample):
    path = data_dir / "layouts/four-turbines-dst.csv.gz"
    with pytest.raises(fk.InputError, match="--where Wind_turbine_name=R80711"):
        wind.read_turbine(path)
    week = wind.read_turbine(path, where={"Wind_turbine_name": "R80711"})
    first = np.searchsorted(sample.times, week.start)
    np.testing.assert_array_equal(week.values, sample.values[first : first + len(week)])
    assert (len(week), week.account.rows - sum(week.account.dropped.values())) == (1002, 996)


def below_header(line):
    return lambda text: text.replace("\n", f"\n{line}\n", 1)


EDITS = {
    "old Mac": lambda t: t.replace("\n", "\r"),
    "no last line end": str.strip,
    "DOS end mark": lambda t: t + "\x1a",
    "spaces only": lambda t: t.replace("\n2014-01-11 00:00", "\n   \n\n2014-01-11 00:00"),
    "code fence": lambda t: f"```csv\n{t}```\n",
    "title": lambda t: "Wind farm, north\n\n" + t,
    "padded details": lambda t: "Export,,,\nTurbine,5,,\nFrom,2014-01-10,,\n,,,\n" + t,
    "unclosed quote in a title": lambda t: 'The 5" anemometer\n' + t,
    "separator line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "units": below_header(",m/s,kW,°"),
    "bracketed units": below_header("[dd.mm.yyyy],[m/s],[kW],[deg]"),
    "logger": lambda t: "TOA5,site,CR1000,42\n" + below_header("TS,m/s,kW,deg\n,Avg,Avg,WVc")(t),
    "groups": lambda t: ",Measured,,\n" + t,
    "name over two lines": lambda t: t.replace("speed", '"Wind speed\n(m/s)"'),
    "totals": lambda t: t + "Total,2000.5,150000.1,90000.3\n",
    "bare separators": lambda t: t + ",,,\n,,,\n",
    "trailing separator": lambda t: t.replace("\n", ",\n"),
    "trailing separator in the rows": lambda t: re.sub(r"(?<=[\d,])\n", ",\n", t),
    "trailing separator in some rows": lambda t: t.replace("1\n", "1,\n"),
    "header again": lambda t: t.replace(
        "2014-01-11 00:00", "time,speed,power,direction\n2014-01-11 00:00"
    ),
    "comment inside": lambda t: t.replace("2014-01-11 00:00", "# reboot,1,2,3\n2014-01-11 00:00"),
    "aligned with spaces": lambda t: t.replace(",,,", ",NaN,NaN,NaN").replace(",", "   "),
    "padded and quoted": lambda t: re.sub(r"([^,\n]+)", r' "\1"', t),
    "typographic minus": lambda t: t.replace(",-", ",\u2212"),
    "bracketed negatives": lambda t: re.sub(r",-([\d.]+)", r",(\1)", t),
    "grouped digits": lambda t: re.sub(r",(\d)(\d{3}\.\d+)", r',"\1,\2"', t),
    "grouped with points": lambda t: re.sub(
        r";(\d)(\d{3},)", r";\1.\2", t.replace(",", ";").replace(".", ",")
    ),
    "bare midnight": lambda t: t.replace(" 00:00:00", ""),
    "24:00": lambda t: t.replace("2014-01-11 00:00", "2014-01-10 24:00"),
    "late Windows byte": lambda t: t + "# " + "x" * 70_000 + "\udce9\n",
}


@pytest.mark.filterwarnings("ignore:Cells of")
@pytest.mark.parametrize("edit", EDITS)
def test_edited_by_hand(tmp_path, text, table, edit):
    assert EDITS[edit](text) != text
    (tmp_path / "t.csv").write_bytes(EDITS[edit](text).encode(errors="surrogateescape"))
    assert_is(wind.read_turbine(tmp_path / "t.csv"), table)


def zipped(content):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr("folder/t.csv", content)
    return out.getvalue()


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, zipped, lambda b: pa.compress(b, "zstd", True)],
)
def test_compression_is_told_from_the_content(tmp_path, text, table, pack):
    (tmp_path / "t").write_bytes(packed := pack(text.encode()))
    assert_is(fk.read(tmp_path / "t"), table)
    (tmp_path / "t").write_bytes(packed[:-30])
    with pytest.raises(fk.InputError, match="Cannot read"):
        fk.read(tmp_path / "t")


def test_other_formats_and_objects(tmp_path, table):
    indexed = table.set_index("time")
    indexed.tz_localize("UTC").tz_convert("Asia/Tokyo").to_parquet(tmp_path / "t.parquet")
    np.save(tmp_path / "records.npy", table.to_records(index=False))
    table.to_csv(tmp_path / "numbered.csv")
    halves = [tmp_path / "late.csv", tmp_path / "early.parquet"]
    table[200:].to_csv(halves[0], index=False)
    table[:210].to_parquet(halves[1])
    files = [tmp_path / name for name in ("t.parquet", "records.npy", "numbered.csv")]
    for source in (
        *files,
        halves,
        table,
        indexed,
        indexed.to_xarray(),
        indexed.to_xarray().to_dataarray(),
    ):
        assert_is(fk.read(source), table)
    assert fk.read(halves).account.dropped == {"exact repeat of another row": 10}
    direct = fk.estimate(indexed.to_xarray(), 3)
    np.testing.assert_array_equal(direct.drift, fk.estimate(fk.read(table), 3).drift)


def test_a_workbook(tmp_path, table):
    book = openpyxl.Workbook()
    book.active.append(["Exported on", 2020])
    sheet = book.create_sheet("data")
    for row in (["Turbine 1"], [], ["Date", "Time", "speed", "power", "direction"]):
        sheet.append(row)
    for time, *values in table.itertuples(index=False):
        sheet.append([time.date(), time.time(), *(None if np.isnan(x) else x for x in values)])
    book.save(tmp_path / "t.xlsx")
    assert_is(wind.read_turbine(tmp_path / "t.xlsx"), table)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(fk.InputError, match="--sheet"):
        fk.read(tmp_path / "t.xlsx")
    assert_is(fk.read(tmp_path / "t.xlsx", sheet="data"), table)


def test_without_header_or_timestamps(tmp_path, table):
    values = table.set_index("time").asfreq("10min").to_numpy()
    np.save(tmp_path / "t.npy", values)
    np.savetxt(tmp_path / "t.dat", values, header="made by a script")
    for name in ("t.npy", "t.dat"):
        assert_is(
            wind.read_turbine(tmp_path / name, speed=0, power="x1", direction="2", dt=600),
            table,
            False,
        )
    with pytest.raises(fk.InputError, match=r"'x0', 'x1', 'x2'.*--speed"):
        wind.read_turbine(tmp_path / "t.dat")


def timestamps_as(pattern):
    return lambda times: {"time": times.strftime(pattern)}


def since(origin, unit):
    return lambda times: {
        "time": [repr(x) for x in ((times - pd.Timestamp(origin)) / pd.Timedelta(unit)).tolist()]
    }


TIMESTAMPS = [
    *map(
        timestamps_as,
        ["%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p"],
    ),
    *map(
        timestamps_as,
        ["%d-%m-%Y %H:%M:%S.000", "%d %b %Y %H:%M", "%a, %B %d, %Y %H:%M UTC", "%d-%b-%y %H:%M"],
    ),
    *map(timestamps_as, ["%Y%m%d%H%M", "%Y%m%d %H%M%S", "%d.%m.%Y, %H.%M"]),
    since("1970-01-01", "1s"),
    since("1970-01-01", "1ms"),
    since("1899-12-30", "1D"),
    lambda times: {
        "time": times.tz_localize("UTC").tz_convert("America/St_Johns").strftime("%Y-%m-%d %H:%M%z")
    },
    lambda times: {"Date": times.strftime("%d/%m/%Y"), "Time": times.strftime("%H:%M")},
    lambda times: {
        unit: getattr(times, unit).astype(str)
        for unit in ("year", "month", "day", "hour", "minute")
    },
]
NAMES = [
    ("Wind Speed (m/s)", "Active Power [kW]", "Wind Direction (°)"),
    ("WINDGESCHWINDIGKEIT", "WIRKLEISTUNG", "WINDRICHTUNG"),
    ("Vitesse du vent", "Puissance active", "Direction du vent"),
    ("velocidad_viento", "potencia", "dirección"),
    ("ws_avg", "p_avg", "wd_avg"),
]


@pytest.mark.slow
@settings(max_examples=250)
@given(
    seed=st.integers(0, 10**6),
    timestamps=st.sampled_from(TIMESTAMPS),
    names=st.sampled_from(NAMES),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    missing=st.sampled_from(["", "NaN", "n/a", "#N/A", "-", "-9999", "NULL"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    preamble=st.sampled_from(["", "Report\n\n", "# site: 7\n# made 2020-01-01\n"]),
    order=st.sampled_from(["oldest first", "newest first", "shuffled"]),
    chunk=st.sampled_from([700, 2**23]),
)
def test_random_layouts(
    tmp_path,
    seed,
    timestamps,
    names,
    separator,
    mark,
    missing,
    encoding,
    ending,
    quoting,
    preamble,
    order,
    chunk,
):
    rng = np.random.default_rng(seed)
    times = pd.date_range(
        pd.Timestamp("2019-01-01") + pd.Timedelta(days=seed % 700), periods=320, freq="10min"
    )
    speed = rng.uniform(0, 15, 320)
    values = np.column_stack([speed, 150 * speed - 20, rng.uniform(0, 360, 320)]).round(2)
    values[rng.random(values.shape) < 0.03] = np.nan
    columns = {name: list(texts) for name, texts in timestamps(times).items()}
    for name, column in zip((*names, "Reactive power"), (*values.T, speed), strict=True):
        columns[name] = [
            missing if np.isnan(x) else repr(x).replace(".", mark) for x in column.tolist()
        ]
    columns["Status"] = ["ok; running, fine"] * 320
    rows = np.flatnonzero((rng.random(320) > 0.02) | (np.arange(320) % 319 == 0))
    written = {"oldest first": rows, "newest first": rows[::-1], "shuffled": rng.permutation(rows)}[
        order
    ]
    heads = rng.permutation(list(columns)).tolist()
    with (tmp_path / "t.csv").open("w", encoding=encoding, newline="") as file:
        file.write(preamble)
        writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=ending)
        writer.writerows([heads, *([columns[head][row] for head in heads] for row in written)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "CHUNK_CHARACTERS", chunk)
        series = wind.read_turbine(tmp_path / "t.csv")
    assert series.names == names
    assert_is(series, pd.DataFrame(values).assign(time=times).iloc[rows])
