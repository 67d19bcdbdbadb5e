"""The user's files, earlier results and the names of their folders; and quick refusals."""

from pathlib import Path

import numpy as np
import pytest

import fastkm as fk
import models
from _fastkm_kernels.quotas import usable_cores
from fastkm import analysis, stats
from fastkm.analysis.checks.left_out import LeftOut
from fastkm.base import limits

X = models.ornstein_uhlenbeck(3000, 1, 1, 0.1, seed=1)


def test_save_replaces_only_fastkms_own(tmp_path):
    summary = fk.summarize(X, {"": stats.Histogram(0, 5)})
    path = tmp_path / "mydata.csv"
    for result in fk.estimate(X, 5), fk.sweep(X, [5]), fk.fit(X, 20), summary, summary[""]:
        path.write_text("x\n1\n")
        with pytest.raises(fk.InputError, match="overwrite=True"):
            result.save(path)
        assert path.read_text() == "x\n1\n"
        result.save(path, overwrite=True)
        result.save(path)
        assert type(fk.load(path)) is type(result)


def test_results_of_another_input_stay(cli, undrawn, few_shuffles, tmp_path):
    paths = [tmp_path / name for name in ("secret/x.csv", "other/x.csv", "x.2015.csv")]
    for scale, path in enumerate(paths, 1):
        path.parent.mkdir(exist_ok=True)
        np.savetxt(path, scale * X)
    for path in *paths, paths[0]:
        cli("estimate", path, "--resamples", "0")
    folders = sorted(Path().glob("fastkm-*"))
    tops = [fk.load(folder / "coefficients.npz").axes[0].hi for folder in folders]
    assert tops == pytest.approx(X.max() * np.array([1, 2, 3]))
    for name in "report.html", "summary.json":
        assert "secret" not in (folders[0] / name).read_text("utf-8")
    assert "another input" in cli("estimate", paths[1], "--out", folders[0], status=2).stderr


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "NUMBA_NUM_THREADS"])
def test_granted_cores_bound_the_threads(monkeypatch, name):
    monkeypatch.setenv(name, "1")
    assert usable_cores() == 1


def test_a_lack_of_memory_stops_the_job():
    def hungry(resample=None):
        if resample is None or resample.draw:
            limits.check_memory(10**18, "It", "")
        return 1.0

    for job in lambda: analysis.bootstrap(X, hungry, seed=1), lambda: LeftOut().attempt("", hungry):
        with pytest.raises(fk.InputError, match="would take"):
            job()


@pytest.mark.parametrize(
    "call",
    [
        lambda: fk.estimate(X, 5, lags=range(1, 10**10)),
        lambda: fk.summarize(X, {"": stats.Spells(0, below=0)})[""].survival(10**10),
        lambda: analysis.bootstrap(X, lambda r: np.zeros(10**6), seed=1, resamples=10**6),
    ],
)
def test_a_huge_request_is_refused_at_once(call):
    with pytest.raises(fk.InputError):
        call()
