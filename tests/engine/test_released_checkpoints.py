"""Jobs that a release left half done resume to the result that it would have given."""

import shutil
import sys
from contextlib import nullcontext

import numpy as np
import pytest

import archives
import fastkm as fk
import released_jobs
import released_jobs_2
from chunks import Log, logged
from fastkm import stats
from fastkm.base import storage

WRITTEN_BY_PYTHON = (3, 11)


def says_its_scheme(job):
    by_euler = pytest.warns(fk.FastkmWarning, match='scheme="euler"')
    return by_euler if "langevin" in job.__name__ else nullcontext()


@pytest.fixture
def folder(data_dir, tmp_path):
    return shutil.copytree(data_dir / "v1", tmp_path / "v1")


@pytest.mark.parametrize("job", released_jobs.JOBS, ids=lambda job: job.__name__)
def test_a_job_resumes(folder, job):
    if "langevin" in job.__name__ and sys.version_info[:2] != WRITTEN_BY_PYTHON:
        pytest.skip("The checkpoint knows the functions by their bytecode.")
    with says_its_scheme(job):
        resumed = job(folder, folder / f"jobs/{job.__name__}.npz")
    with np.load(folder / "jobs/finished.npz") as finished:
        np.testing.assert_allclose(resumed, finished[job.__name__], rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("job", released_jobs_2.JOBS, ids=lambda job: job.__name__)
def test_a_job_of_version_2_resumes(data_dir, tmp_path, job):
    if "langevin" in job.__name__ and sys.version_info[:2] != WRITTEN_BY_PYTHON:
        pytest.skip("The checkpoint knows the functions by their bytecode.")
    for version in "v1", "v2":
        shutil.copytree(data_dir / version, tmp_path / version)
    with says_its_scheme(job):
        resumed = job(tmp_path, tmp_path / f"v2/jobs/{job.__name__}.npz", lambda data, *_: data)
    with np.load(data_dir / "v2/jobs/finished.npz") as finished:
        np.testing.assert_allclose(resumed, finished[job.__name__], rtol=1e-10, atol=1e-11)


def test_only_the_rest_is_done(folder):
    run, log = fk.load(folder / "steered.npz").simulate(2 * 10**7, seed=3, stream=1), Log()
    path = folder / "jobs/steered.npz"
    fk.estimate(logged(run, log), 4, variables=1, lags=[1, 2], checkpoint=path)
    assert log.sizes == [run.steps - 2**24]
    assert archives.opened(path)[0]["version"] == 2


def test_the_first_checkpoint_of_version_2(data_dir, folder):
    path = shutil.copy(data_dir / "v2/checkpoint.npz", folder / "v2.npz")
    runs, log = fk.load(folder / "steered.npz").ensemble(9, 3000, seed=1)[2:7], Log()
    wanted = released_jobs.every_statistic("P_avg", 200.0, np.linspace(-500, 500, 11))
    resumed = fk.summarize(logged(runs, log), wanted, checkpoint=path)
    assert sum(log.sizes) == 5 * 3000 - 4000
    whole = fk.summarize(runs, wanted)
    np.testing.assert_allclose(*map(released_jobs.of_summary, (resumed, whole)), rtol=1e-11)


def in_version_1(path, run, statistic):
    """Do a job, and leave its checkpoint as version 1 would have."""
    fk.summarize(run, {"": statistic}, checkpoint=path)
    header, arrays = archives.opened(path)
    del header["identity"]["range of values"]
    header["identity"] |= {
        "set of statistics": repr(statistic),
        "choice of variables": str((run.chain.names[statistic.variable],)),
        "time step": "600.0",
    }
    storage.save(path, "checkpoint", header | {"version": 1}, arrays)


def test_what_version_1_could_not_tell_apart_is_said(folder):
    run = fk.load(folder / "model.npz").simulate(100, seed=1)
    statistic = stats.Histogram(0, np.linspace(0, 10, 2001))
    in_version_1(folder / "c", run, statistic)
    with pytest.warns(fk.FastkmWarning, match="only part of the set of statistics"):
        found = fk.summarize(run, {"": statistic}, checkpoint=folder / "c")
    assert found[""].counts.sum() == 100


def test_unwrapped_ramps_of_version_1_are_not_continued(folder):
    run = fk.load(folder / "model.npz").simulate(100, seed=1)
    in_version_1(folder / "c", run, stats.Ramps(1))
    with pytest.raises(fk.InputError, match="another treatment of circular variables"):
        fk.summarize(run, {"": stats.Ramps(1)}, checkpoint=folder / "c")
