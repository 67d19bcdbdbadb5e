"""Jobs that a release left half done resume to the result that it would have given."""

import shutil
import sys

import numpy as np
import pytest

import released_jobs

WRITTEN_BY_PYTHON = (3, 11)


@pytest.fixture
def folder(data_dir, tmp_path):
    return shutil.copytree(data_dir / "v1", tmp_path / "v1")


@pytest.mark.parametrize("job", released_jobs.JOBS, ids=lambda job: job.__name__)
def test_a_job_resumes(folder, job):
    if "langevin" in job.__name__ and sys.version_info[:2] != WRITTEN_BY_PYTHON:
        pytest.skip("The checkpoint knows the functions by their bytecode.")
    resumed = job(folder, folder / f"jobs/{job.__name__}.npz")
    with np.load(folder / "jobs/finished.npz") as finished:
        np.testing.assert_allclose(resumed, finished[job.__name__], rtol=1e-11, atol=1e-11)
