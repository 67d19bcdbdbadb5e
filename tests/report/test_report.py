import csv
import json
import shlex

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fastkm as fk
import models
from fastkm import report
from pages import HOSTILE, Page

QUICK = ("--steps", "1e4", "--resamples", "39")


def write(path, size, names=("speed", "power", "direction"), change=lambda values: values):
    """Write a made-up turbine, and return the flags that name its columns."""
    series, _ = models.turbine(models.weibull_wind(size, 9, seed=1), 1)
    table = pd.DataFrame(change(series.values.copy()), series.times, list(names))
    table.to_csv(path, index_label="time")
    speed, power, direction = names
    return ["--speed", speed, "--power", power, "--direction", direction]


def test_the_demo(cli, tmp_path):
    result = cli("demo", *QUICK)
    out = tmp_path / "fastkm-demo"
    assert "Rated speed: 13." in result.stdout
    page = Page(out / "report.html")
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == len(list(out.glob("figures/*.png"))) == 10
    assert all(source.startswith("data:image/png") for source in sources)
    assert page.text.index("Findings") < page.text.index("The states of the chain")
    for fact in ("ENGIE", "same time stamp", "--steps 10000"):
        assert fact in page.text
    curves = pd.read_csv(out / "power_curve.csv")
    assert list(curves) == ["speed", "iec", "mode", "drift_zero", "reconstructed"]
    assert curves.set_index("speed").loc[8.0, "iec"] == pytest.approx(851, abs=1)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["fit"]["states_kept"], summary["rates_per"]) == (4684, "s")
    run = fk.MarkovChain.load(out / "model.npz").simulate(10**4, seed=0)
    with np.load(out / "arrays.npz") as arrays:
        expected = fk.estimate(run, [60, 80], variables=[0, 1]).counts
        np.testing.assert_array_equal(arrays["simulated_joint_counts"], expected)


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

    again = shlex.split(json.loads((tmp_path / "one/summary.json").read_text())["command"])
    cli(*again[1:], "--out", "two")
    for table in tmp_path.glob("one/tables/*"):
        assert table.read_bytes() == (tmp_path / "two/tables" / table.name).read_bytes()


def test_a_dollar_is_not_mathematics():
    series = fk.Series(np.random.default_rng(0).random((500, 2)), names=["$a$", "$\\oops{$"])
    ax = Figure().subplots()
    report.plot_map(ax, fk.estimate(series, 3), "drift", 1)
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == "$a$"
    assert not ax.xaxis.label.get_parse_math()


def shuffled_power(values):
    values[:, 1] = np.random.default_rng(0).permutation(values[:, 1])
    return values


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


def test_only_fastkms_own_files_are_replaced(cli, tmp_path):
    np.savetxt(tmp_path / "x.csv", np.sin(np.arange(300)), header="x", comments="")
    command = ("estimate", "x.csv", "--out", ".", "--resamples", "0", "--bins", "4")
    cli(*command)
    cli(*command)
    (tmp_path / "coefficients.csv").write_text("my notes")
    assert "--force" in cli(*command, status=2).stderr
    assert (tmp_path / "coefficients.csv").read_text() == "my notes"
    cli(*command, "--force")
    assert pd.read_csv(tmp_path / "coefficients.csv")["counts"].sum() == 299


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


def test_bench_times_the_users_own_work(cli, tmp_path, data_dir):
    np.save("x.npy", np.random.default_rng(0).normal(size=(500, 2)))
    cli("bench", "--array", "x.npy", "--model", data_dir / "v1/coupled.npz", "--sizes", "200,500")
    timings = json.loads((tmp_path / "fastkm-bench/bench.json").read_text())["timings"]
    assert {(t["task"], t["size"]) for t in timings} == {
        (task, size) for task in ("array moments", "sampling", "fused run") for size in (200, 500)
    }
    assert all(t["fastest"] <= t["seconds"] <= t["slowest"] for t in timings)
    assert "at most 500" in cli("bench", "--array", "x.npy", "--sizes", "501", status=2).stderr
    assert "not Equation" in cli("bench", "--model", data_dir / "v1/equation.npz", status=2).stderr
