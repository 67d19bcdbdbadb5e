"""`fastkm analyze` and `fastkm demo`, and the folders that they write."""

import csv
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import exports
import fastkm as fk
import models
from fastkm import wind
from pages import HOSTILE, Page

QUICK = ("--steps", "1e4", "--resamples", "39")


def write(path, size, names=("speed", "power", "direction"), change=lambda values: values):
    """Write a made-up turbine, and return the flags that name its columns."""
    series, _ = models.turbine(models.weibull_wind(size, 9, seed=1), 1)
    table = pd.DataFrame(change(series.values.copy()), series.times, list(names))
    table.to_csv(path, index_label="time")
    speed, power, direction = names
    return ["--speed", speed, "--power", power, "--direction", direction]


@pytest.mark.slow
def test_the_demo(cli, tmp_path):
    result = cli("demo", *QUICK)
    out = tmp_path / "fastkm-demo"
    assert "Rated speed: 13." in result.stdout
    page = Page(out / "report.html")
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == len(list(out.glob("figures/*.png"))) == 12
    assert all(source.startswith("data:image/png") for source in sources)
    assert page.text.index("Findings") < page.text.index("The states of the chain")
    for fact in ("ENGIE", "same time", "--steps 10000"):
        assert fact in page.text
    curves = pd.read_csv(out / "power_curve.csv")
    assert list(curves) == ["speed", "iec", "mode", "drift_zero", "reconstructed"]
    assert curves.set_index("speed").loc[8.0, "iec"] == pytest.approx(852.5, abs=1)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["fit"]["states_kept"], summary["rates_per"]) == (4684, "s")
    run = fk.MarkovChain.load(out / "model.npz").simulate(10**4, seed=0)
    with np.load(out / "arrays.npz") as arrays:
        expected = fk.estimate(run, [60, 80], variables=[0, 1]).counts
        np.testing.assert_array_equal(arrays["simulated_joint_counts"], expected)
    exports.assert_keeps_keys(out / "summary.json", "analyze-summary.json")
    exports.assert_keeps_arrays(out / "arrays.npz", "analyze-arrays.npz")


@pytest.mark.slow
@pytest.mark.usefixtures("drawn_once", "few_shuffles")
@pytest.mark.parametrize("command", ["analyze", "estimate"])
def test_names_stay_text_and_the_printed_command_repeats_the_run(cli, tmp_path, command):
    flags = write(tmp_path / "a b.csv", 25_000, HOSTILE)
    flags = [*flags, *QUICK] if command == "analyze" else ["--resamples", "39", "--bins", "8"]
    cli(command, "a b.csv", "--out", "one", *flags)
    page = Page(tmp_path / "one/report.html")
    assert "script" not in {tag for tag, _ in page.tags}
    assert all(name in page.text for name in HOSTILE)
    heads = [
        next(csv.reader(f.read_text("utf-8-sig").splitlines()))
        for f in tmp_path.glob("one/**/*.csv")
    ]
    assert any(cell.startswith("'=cmd") for head in heads for cell in head)
    assert not any(cell.startswith("=") for head in heads for cell in head)
    if command == "estimate":
        summary, arrays = tmp_path / "one/summary.json", tmp_path / "one/arrays.npz"
        exports.assert_keeps_keys(summary, "estimate-summary.json", by_data=["fixed_points"])
        exports.assert_keeps_arrays(arrays, "estimate-arrays.npz")

    again = shlex.split(json.loads((tmp_path / "one/summary.json").read_text())["command"])
    cli(*again[1:], "--out", "two")
    for table in tmp_path.glob("one/tables/*"):
        assert table.read_bytes() == (tmp_path / "two/tables" / table.name).read_bytes()


def shuffled_power(values):
    values[:, 1] = np.random.default_rng(0).permutation(values[:, 1])
    return values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "change"), [(120, np.array), (430, np.array), (4000, shuffled_power)]
)
def test_poor_data_still_get_a_report(cli, tmp_path, size, change):
    flags = write(tmp_path / "t.csv", size, change=change)
    cli("analyze", "t.csv", *flags, *QUICK)
    summary = json.loads((tmp_path / "fastkm-t/summary.json").read_text())
    text = Page(tmp_path / "fastkm-t/report.html").text
    assert summary["left_out"]
    assert all(reason in text for reason in [*summary["left_out"].values(), *summary["warnings"]])
    assert "too narrow" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", "absent.csv"], "absent.csv"),
        (["demo", "--steps", "1.5"], "whole number"),
        (["demo", "--steps", "0"], "steps must be at least"),
        (["demo", "--range", "wind=0:1"], "no variable 'wind'"),
        (["demo", "--resamples", "10"], "at least 39"),
        (["demo", "--bins", "60"], "a count for each"),
    ],
)
def test_bad_commands(cli, arguments, message):
    assert message in cli(*arguments, status=2).stderr


@pytest.mark.usefixtures("undrawn", "few_shuffles")
@pytest.mark.parametrize(("by", "names"), [("turbine", ["T1", "T2"]), ("month", ["2020-01"])])
def test_comparisons(cli, tmp_path, by, names):
    wide = pd.concat(models.park_table(["T1", "T2"], 1), axis=1, sort=True)
    wide.columns = [" ".join(name) for name in wide.columns]
    wide.iloc[:, : 6 if by == "turbine" else 3].to_csv(tmp_path / "p.csv")
    quick = "--steps", "1e3", "--resamples", "0", "--bins", "12,12,2"
    cli("analyze", "p.csv", "--by", by, "--units", "m/s,kW", "--to", "2020-01-02", *quick)
    rows = json.loads((tmp_path / "fastkm-p/summary.json").read_text())["turbines"]
    assert [row["turbine"] for row in rows] == names
    if by == "turbine":
        exports.assert_keeps_keys(tmp_path / "fastkm-p/summary.json", "analyze-by-summary.json")
    assert rows[0]["energy"] == pytest.approx(wide["T1 power"][:288].sum() / 6000)


@pytest.mark.slow
@pytest.mark.usefixtures("drawn_once", "few_shuffles")
def test_analyze_by_turbine(cli, data_dir, tmp_path):
    table = pd.read_csv(data_dir / "layouts/four-turbines-dst.csv.gz")
    table = table[table["Wind_turbine_name"] < "R8073"].replace("R80721", "../<b>$x{$")
    table.loc[len(table) * 9] = ["lone", *table.iloc[0, 1:]]
    table.to_csv("farm.csv", index=False)
    message = cli("analyze", "farm.csv", status=2).stderr
    assert (message.count("\n"), "--by Wind_turbine_name" in message) == (1, True)
    result = cli(
        "analyze",
        "farm.csv",
        "--by",
        "Wind_turbine_name",
        "--direction",
        "none",
        "--steps",
        "1e4",
        "--resamples",
        "0",
    )
    assert (
        "Speed: 'Ws_avg' (inferred: m/s). Power: 'P_avg' (inferred: kW). 2 series" in result.stdout
    )
    out = tmp_path / "fastkm-farm"
    page, summary = (
        (out / "report.html").read_text(),
        json.loads((out / "summary.json").read_text()),
    )
    assert "<b>" not in page
    assert list(summary["failures"]) == ["lone"]
    assert [(out / link).is_file() for link in re.findall(r'<a href="(.*?)"', page)] == [True, True]
    alone = wind.read_turbine("farm.csv", where={"Wind_turbine_name": "R80711"})
    assert summary["turbines"][1]["wind_mean"] == pytest.approx(np.nanmean(alone.values[:, 0]))
