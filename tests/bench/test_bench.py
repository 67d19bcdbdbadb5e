"""`fastkm bench`."""

import json
from dataclasses import replace
from datetime import datetime
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import exports
import fastkm as fk
from fastkm.bench import baselines, tasks, timing
from fastkm.bench.record import BenchRun, Timing
from fastkm.bench.report import write_bench_report
from fastkm.report.page.folder import Folder


def test_bench_times_the_users_own_work(cli, tmp_path, data_dir):
    np.save("x.npy", np.random.default_rng(0).normal(size=(500, 2)))
    cli("bench", "--array", "x.npy", "--model", data_dir / "v1/coupled.npz", "--sizes", "200,500")
    timings = json.loads((tmp_path / "fastkm-bench/bench.json").read_text())["timings"]
    assert {(t["task"], t["size"]) for t in timings} == {
        (task, size) for task in ("array moments", "sampling", "fused run") for size in (200, 500)
    }
    assert all(t["fastest"] <= t["seconds"] <= t["slowest"] for t in timings)
    exports.assert_keeps_keys(tmp_path / "fastkm-bench/bench.json", "bench.json", ["machine"])
    assert "at most 500" in cli("bench", "--array", "x.npy", "--sizes", "501", status=2).stderr
    assert "not Equation" in cli("bench", "--model", data_dir / "v1/equation.npz", status=2).stderr


KINDS = {"sampling", "fused run", "array moments", "sweep", "steered run", "statistics", "Langevin"}


@pytest.fixture
def released(data_dir):
    return json.loads((data_dir / "v1/exports/bench.json").read_text())


def test_each_kind_of_job_on_each_number_of_threads(cli, monkeypatch, fit_steered_once):
    monkeypatch.setattr(tasks, "fit_steered", fit_steered_once)
    text = cli("bench", "--sizes", "1000", "--threads", "2,1").stdout
    saved = json.loads(Path("fastkm-bench/bench.json").read_text())
    assert {(t["task"], t["threads"]) for t in saved["timings"]} == set(product(KINDS, [1, 2]))
    assert text.count("as fast on 2") == len(KINDS)
    assert datetime.fromisoformat(saved["date"]).tzinfo
    assert {"processor", "cores", "vectors", "gpu", "numba"} <= saved["machine"].keys()


def test_chosen_jobs_beside_their_baselines(cli):
    text = cli("bench", "--jobs", "array, Langevin", "--sizes", "1000", "--threads", "1").stdout
    timings = BenchRun.load(Path("fastkm-bench")).timings
    assert [(t.task, t.backend) for t in timings] == list(
        product(["array moments", "Langevin"], ["cpu", "plain"])
    )
    assert text.count("plain NumPy or Numba takes") == 2
    for said in text, Path("fastkm-bench/report.html").read_text():
        assert "Only the CPU was timed, so no results were compared" in said
    assert "sampling" in cli("bench", "--jobs", "walks", status=2).stderr
    assert (
        "needs a GPU" in cli("bench", "--jobs", "array,device-array", "--out", "b", status=2).stderr
    )


def test_the_baselines_do_the_same_work():
    chain = fk.MarkovChain([[0.9, 0.1, 0], [0.2, 0.5, 0.3], [0.6, 0, 0.4]])
    states = baselines.states_of(chain.matrix, 10**5)
    np.testing.assert_allclose(np.bincount(states) / 10**5, chain.stationary, atol=0.01)
    paths = baselines.paths_of(lambda x: -x, lambda x: 0.5, 0.05, 0.0, (4000, 100))
    assert paths[:, -1].var() == pytest.approx(0.5, rel=0.07)
    axes = [fk.Axis(3, -9, 9)]
    counts, sums, _ = baselines.moments_of(paths[0], axes)
    km = fk.estimate(paths[0], axes)
    assert (counts[1], sums[1] / counts[1]) == pytest.approx((km.counts[1], km.drift[1, 0]))


def test_the_sample_needs_no_more_than_a_cuda_image_has(python):
    code = """
import sys, zoneinfo
sys.modules.update(dict.fromkeys(["chardet", "xopen", "openpyxl", "tzdata", "dask"]))
zoneinfo.reset_tzpath([])
import fastkm.bench.report, fastkm.bench.timing, fastkm.cli, fastkm.report.risk.report
from fastkm.wind import park, sample
print(len(sample.load_sample()), len(park.turbine_or_park(sample.sample_table(), None, {})))
"""
    assert python(code) == "105120 105120"


def test_results_that_differ_are_refused():
    task = tasks.Task("x", [100], lambda _: lambda backend, threads: {"a": np.array([threads])})
    with pytest.raises(fk.InputError, match="disagrees on x"):
        list(timing.benchmark([task], [1, 2]))


@pytest.mark.parametrize(("slowest", "warns"), [(1.19, False), (1.21, True)])
def test_the_page_warns_of_unsteady_rounds(tmp_path, undrawn, slowest, warns):
    timings = [Timing("sampling", "cpu", 1, 100, 1.1, 0, 1.0, slowest)]
    write_bench_report(BenchRun(timings, {"processor": "x"}, "", ""), Folder(tmp_path, False))
    assert ("more than a fifth" in (tmp_path / "report.html").read_text()) == warns


def test_where_the_gpu_overtakes():
    seconds = {("a", 10): 0.9, ("a", 20): 1.1, ("a", 30): 0.5, ("a", 40): 0.1, ("b", 10): 1.5}
    timings = [
        Timing(task, backend, threads, size, x, 0, x, x)
        for (task, size), on_gpu in seconds.items()
        for backend, threads, x in (("cpu", 1, 2), ("cpu", 2, 1), ("gpu", 2, on_gpu))
    ]
    assert BenchRun(timings, {}, "", "").crossovers() == {"a": 30, "b": None}


def test_a_released_run_beside_a_newer_one(cli, released):
    Path("old.json").write_text(json.dumps(released))
    old = BenchRun.load(Path("old.json"))
    faster = [replace(t, seconds=t.seconds / 4) for t in old.timings]
    on_gpu = replace(faster[0], task="<b>$^$", backend="gpu")
    Path("_new.json").write_bytes(BenchRun([*faster, on_gpu], {"processor": "P"}, "", "").to_json())
    text = cli("bench", "--compare", "old.json", "_new.json").stdout
    assert text.count("(4.00x)") == len(old.tasks)  # it was timed on one thread only
    assert f"{old.timings[0].nanoseconds:.3g}" in text
    page = Path("fastkm-compare/report.html").read_text()
    assert "&lt;b&gt;$^$" in page
    assert "skylake" in page
    assert text.startswith("_new.json is 4.00 times as fast as old.json")
    assert page.index("is 4.00 times as fast") < page.index("<table")
    assert Path("fastkm-compare/compare.png").stat().st_size


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "later fastkm"),
        ({"format": "fastkm-summary"}, "its format"),
        ({"timings": []}, "number of timings"),
        ({"timings": [{"task": "x"}]}, "no 'seconds'"),
        ({"machine": 3}, "cannot be read"),
    ],
)
def test_files_that_cannot_be_compared(cli, released, change, message):
    Path("a.json").write_text(json.dumps(released))
    Path("b.json").write_text(json.dumps(released | change))
    assert message in cli("bench", "--compare", "a.json", "b.json", status=2).stderr


def test_a_comparison_never_replaces_a_run(cli, released):
    for name in "a.json", "bench.json":
        Path(name).write_text(json.dumps(released))
    assert "be lost" in cli("bench", "--compare", "a.json", ".", "--out", ".", status=2).stderr
    assert "two or more" in cli("bench", "--compare", "a.json", status=2).stderr
