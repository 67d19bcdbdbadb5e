"""`fastkm bench`."""

import json

import numpy as np

import exports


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
