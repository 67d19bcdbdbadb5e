import fcntl
import gc
import hashlib
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

import fastkm as fk
from _fastkm_kernels import jit
from fastkm import analysis
from fastkm.cli import main
from fastkm.wind.sample import load_sample, sample_table

with suppress(ImportError):  # a CUDA image has no Hypothesis, and the device's tests need none
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "seeded",
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=40,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")

LONGEST_FIRST = [
    "test_cuda_on_host.py",
    "test_docs.py",
    "test_steered_fit.py",
    "test_analyze_command.py",
    "test_processes.py",
    "test_read_layouts.py",
    "test_cluster.py",
    "test_wind.py",
    "test_equations.py",
]
"""Workers take whole files in turn. A long one at the end would leave the other worker idle."""


# Tests neither fill the user's cache of compiled equations, nor depend on what it holds.
os.environ["FASTKM_CACHE_DIR"] = ""


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


def pytest_collection_finish():
    """Spare the garbage collector from walking through all that was imported, again and again."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


@pytest.fixture(scope="session")
def data_dir():
    return Path(__file__).parent / "data"


@pytest.fixture(scope="session")
def sample():
    return fk.read(sample_table())


@pytest.fixture(scope="session")
def sample_chain(sample):
    return fk.fit(sample, [60, 80, fk.Axis(12, 0, 360, circular=True)])


@pytest.fixture(scope="session")
def sample_turbine():
    return load_sample()


@pytest.fixture(scope="session")
def fit_steered_once(tmp_path_factory, request):
    """`fk.fit_steered` for a Series. Workers share the result of a call with the same arguments."""
    folder, fit_steered = tmp_path_factory.getbasetemp(), fk.fit_steered
    if hasattr(request.config, "workerinput"):
        folder = folder.parent

    def fit(series, *arguments, **options):
        call = repr((series.names, series.units, series.start, series.dt, arguments, options))
        key = hashlib.sha256(series.values.tobytes() + call.encode()).hexdigest()
        path = folder / f"{key}.pickle"
        with path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                path.write_bytes(pickle.dumps(fit_steered(series, *arguments, **options)))
        return pickle.loads(path.read_bytes())

    return fit


def draw_only(monkeypatch, is_wanted):
    """Other figures are built, but neither laid out nor drawn, which takes a second or two."""
    save, lay_out = Figure.savefig, TightLayoutEngine.execute

    def save_if_wanted(figure, *arguments, **options):
        return save(figure, *arguments, **options) if is_wanted(figure) else None

    def lay_out_if_wanted(engine, figure):
        return lay_out(engine, figure) if is_wanted(figure) else None

    monkeypatch.setattr(Figure, "savefig", save_if_wanted)
    monkeypatch.setattr(TightLayoutEngine, "execute", lay_out_if_wanted)


@pytest.fixture
def undrawn(monkeypatch):
    """For a test that looks at no figure, where another test draws figures of the same kinds."""
    draw_only(monkeypatch, lambda figure: False)


@pytest.fixture
def drawn_once(monkeypatch):
    """For a test that writes several reports: of figures with the same labels, the first."""
    first = {}

    def is_first(figure):
        labels = [(ax.get_title("left"), ax.get_xlabel(), ax.get_ylabel()) for ax in figure.axes]
        return first.setdefault(tuple(labels), figure) is figure

    draw_only(monkeypatch, is_first)


@pytest.fixture
def few_shuffles(monkeypatch):
    """For a study whose Markov test is not looked at. Its shuffles take nearly half of the time."""
    test = partial(analysis.chapman_kolmogorov, shuffles=2)
    monkeypatch.setattr(analysis, "chapman_kolmogorov", test)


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
    # Whether a test is the first to need a kernel depends on the order of the tests.
    monkeypatch.setattr(jit, "about_to_compile", lambda: None)

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
