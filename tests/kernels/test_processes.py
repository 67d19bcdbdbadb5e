"""Forks, threads, Ctrl-C and caches, each in an interpreter of its own."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from _fastkm_kernels import jit

JOB = """
import numpy as np, fastkm as fk
chain = fk.MarkovChain(np.full((9, 9), 1 / 9))
noise = np.random.default_rng(0).random(10**6)
def job(_=None):
    run = fk.estimate(chain.simulate(10**6, seed=1), 9, threads=2)
    return run.drift.tolist(), fk.estimate(noise, 9, threads=2).drift.tolist()
"""
UNOPTIMISED = {**os.environ, "NUMBA_OPT": "0"}
"""A setting that compiles sooner, for a process that does not write to the shared cache."""


def test_import_loads_nothing_heavy(python):
    heavy = "{'numba', 'scipy', 'pandas', 'pyarrow', 'matplotlib', 'cupy', 'distributed'}"
    assert python(f"import sys, fastkm; print({heavy} & set(sys.modules))") == "set()"


def test_forked_children_and_threads(python):
    code = """
import multiprocessing, concurrent.futures as futures
first = job()
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(job, range(2)) == [first] * 2)
print(list(futures.ThreadPoolExecutor(4).map(job, range(8))) == [first] * 8)
"""
    assert python(JOB + code).split() == ["True", "True"]


@pytest.mark.slow
def test_two_processes_on_one_cold_cache(python, tmp_path):
    env = {**UNOPTIMISED, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-c", JOB + "print(job())"]
    racers = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) for _ in "ab"]
    outputs = {racer.communicate(timeout=300)[0].strip() for racer in racers}
    assert list((tmp_path / "cache").rglob("*.nbc"))
    assert outputs == {python(JOB + "print(job())", env=env)}


@pytest.mark.slow
def test_both_forms_of_the_vector_add_give_the_same_bits(python, tmp_path):
    code = """
import numpy as np, fastkm as fk
from _fastkm_kernels.cpu import vectors
vectors.native_vector = lambda: {}
noise = np.random.default_rng(0).random((2000, 3))
print(fk.estimate(noise, 1, order=3).moment([1, 0, 2]).item())
print(*fk.estimate(noise, 2, order=3).diffusion.flat)
"""
    permuted, blended = (
        python(code.format(form), env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / str(form))})
        for form in (8, 4)
    )
    assert permuted == blended
    change = np.diff(np.random.default_rng(0).random((2000, 3)), axis=0)
    assert float(blended.split()[0]) == pytest.approx((change[:, 0] * change[:, 2] ** 2).mean())


@pytest.mark.slow
def test_nowhere_to_write_a_cache(python):
    code = """
import tempfile
def refuse(*args, **options):
    raise PermissionError("read-only file system")
tempfile.TemporaryFile = refuse  # how Numba tests a cache folder; root ignores permissions
import fastkm as fk
from _fastkm_kernels.cpu import moments
print(fk.estimate([0, 1, 2, 3], 1).drift[0, 0], type(moments.add_samples._cache).__name__)
"""
    assert python(code, env=UNOPTIMISED) == "1.0 NullCache"


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "fk.estimate(chain.simulate(n, seed=1), 9)",
        "fk.estimate(chain.simulate(n, seed=1), 9, lags=[1, 2], threads=1)",
        "fk.estimate(np.broadcast_to(0.5, n), [fk.Axis(9, 0, 1)])",
    ],
)
def test_ctrl_c_stops_a_call_that_would_take_days(call):
    code = f"""{JOB}
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
n = 10**6; {call}
n = 10**14; print(flush=True); {call}
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_the_cache_follows_every_source_and_survives_damage(python, tmp_path):
    shutil.copytree(Path(jit.__file__).parent, tmp_path / "_fastkm_kernels")
    (tmp_path / "_fastkm_kernels/part.py").write_text("VALUE = 1\n")
    (tmp_path / "_fastkm_kernels/whole.py").write_text(
        "from _fastkm_kernels import jit, part\n@jit.kernel\ndef value(): return part.VALUE\n"
    )
    code = "from _fastkm_kernels.whole import value as v; print(v(), len(v.stats.cache_hits))"
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    assert [python(code, env=env) for _ in "ab"] == ["1 0", "1 1"]
    (tmp_path / "_fastkm_kernels/part.py").write_text("VALUE = 22\n")
    assert python(code, env=env) == "22 0"
    for suffix in "nbc", "nbi":
        for file in (tmp_path / "cache").rglob(f"*.{suffix}"):
            file.write_bytes(file.read_bytes()[:30])
        assert python(code, env=env) == "22 0"
    full = "import os; os.replace = lambda *_: open('/dev/full', 'wb', 0).write(b'x'); "
    shutil.rmtree(tmp_path / "cache")
    assert python(full + code, env=env) == "22 0"
