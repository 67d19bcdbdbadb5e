import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import fastkm as fk
from fastkm.cli import main
from fastkm.wind.sample import sample_path

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    return Path(__file__).parent / "data"


@pytest.fixture(scope="session")
def sample():
    return fk.read(sample_path())


@pytest.fixture(scope="session")
def sample_chain(sample):
    return fk.fit(sample, [60, 80, fk.Axis(12, 0, 360, circular=True)])


@pytest.fixture
def python(tmp_path):
    """Run code in a new interpreter, and return what it printed."""

    def run(code, **options):
        command = [sys.executable, "-c", code]
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=300, cwd=tmp_path, **options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run `fastkm ...` in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
