"""Equations that are traced, factored once, or loaded from the disk give the same paths."""

import math
import os
import sys
from typing import NamedTuple

import numpy as np
import pytest
import scipy.stats

import fastkm as fk
from _fastkm_kernels.cpu import equation_cache, euler, written_out
from fastkm.models.langevin.snapshot import Snapshot

COUPLING = np.array([[-1, 0.5, 0], [-0.5, -1, 0.25], [0, -0.25, -2.0]])
NOISE = np.array([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.3]])


def ring(x, t, a=0.5, unused=2.0):
    return x - x**3 + a * (np.roll(x, 1) - x) + COUPLING @ np.tanh(x) / unused + np.sin(t)


def traced_copy(function, *arguments):
    return written_out.traced(Snapshot([function]).copies()[0], *arguments)


def path(drift, diffusion, width=3, **options):
    model = fk.Langevin(drift, diffusion, dt=0.01, scheme="euler", **options)
    return model.ensemble(8, 200, seed=1, start=[0.1] * width).to_values()


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [NOISE, lambda x, t, a: a * NOISE, lambda x: 0.1 + x**2])
def test_a_traced_function_gives_what_numba_does(monkeypatch, diffusion):
    assert traced_copy(ring, 3, ["t", "a"], ["a"]).shape == (3,)
    traced = path(ring, diffusion, params={"a": 0.3})
    monkeypatch.setattr(euler, "traced", lambda *_: None)
    monkeypatch.setattr("fastkm.models.langevin.functions._steppers", {})
    np.testing.assert_allclose(traced, path(ring, diffusion, params={"a": 0.3}), atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [lambda x: -x if x[0] > 0 else x, lambda x: np.maximum(x, 0), lambda x: x * (x[0] == 0)],
)
def test_a_branch_is_not_traced(function):
    assert traced_copy(function, 2, [], []) is None


class Rates(NamedTuple):
    slow: float

    @property
    def fast(self):
        return 2 * self.slow


RATES = Rates(0.25)


def guarded(x):
    try:
        return -x if x[0] > 0 else x
    except Exception:
        return 0 * x


def overwriting(x):
    x[0] = 0.0
    return x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: -RATES.fast * x,
        lambda x: -float(len(sys.argv)) * x,
        lambda x: x + np.loadtxt(["1 2"]),
        lambda x: x + scipy.stats.norm.rvs(size=2),
        lambda x: np.nan_to_num(np.sqrt(x)),
        lambda x: x if np.isscalar(x[0]) else -x,
        guarded,
        overwriting,
    ],
)
def test_what_could_change_or_tell_a_symbol_from_a_float_is_not_traced(function):
    assert traced_copy(function, 2, [], []) is None


def test_helpers_fields_and_filled_arrays_are_traced():
    def cubed(x):
        return x**3

    def drift(x):
        out = np.zeros(2)
        for k in range(len(x)):
            out[k] = math.exp(-x[k]) * RATES.slow
        return out - cubed(x) + x.sum()

    point = np.array([0.3, -1.2])
    np.testing.assert_allclose(traced_copy(drift, 2, [], []).function(point), drift(point))


def test_a_constant_matrix_follows_its_parameter_and_must_be_positive():
    model = fk.Langevin(lambda x: 0 * x, lambda x, a: a * NOISE, dt=1, params={"a": 1})
    one, four = (model.with_params(a=a).simulate(9, seed=1, start=[0, 0, 0]) for a in (1, 4))
    np.testing.assert_allclose(four.to_values(), 2 * one.to_values())
    with pytest.raises(fk.InputError, match="positive semi-definite"):
        model.with_params(a=-1).simulate(9, seed=1, start=[0, 0, 0]).to_values()


@pytest.mark.slow
def test_a_constant_matrix_of_thirty_two_variables():
    matrix = 0.5 * np.eye(32) + 0.5
    steps = np.diff(path(lambda x: 0 * x, matrix, width=32), axis=1).reshape(-1, 32)
    np.testing.assert_allclose(np.cov(steps.T) / 0.02, matrix, atol=0.15)


SCRIPT = """
import numba, fastkm as fk
from numba.core import event
{prelude}
def path(rate):
    def pull(x):
        for _ in range(int(x > 1e9)):  # a loop, so that it is not simply inlined
            x /= 2
        return -rate * x
    model = fk.Langevin(lambda x: pull(x) + {offset}, 0.0, dt=1, scheme="euler")
    return model.simulate(2, seed=1, start=1.0).to_values()[1, 0]
with event.install_recorder("numba:compile") as compiled:
    print(*map(path, {rates}), any("along" in str(x.data) for _, x in compiled.buffer))
"""


@pytest.mark.slow
def test_the_disk_cache_serves_a_second_start_and_nothing_stale(python, tmp_path):
    folder = tmp_path / "cache"

    def run(rates, offset=0, prelude=""):
        code = SCRIPT.format(rates=rates, offset=offset, prelude=prelude)
        return python(code, env=os.environ | {"FASTKM_CACHE_DIR": str(folder)})

    assert run([0.5]) == "0.5 True"
    assert run([0.25]) == "0.75 True"
    assert run([0.5, 0.25]) == "0.5 0.75 False"
    assert run([0.5], offset=1) == "1.5 True"
    overload = "numba.extending.overload(fk.Axis.log)(lambda: None)"
    assert run([0.5], prelude=f"import numba.extending; {overload}") == "0.5 True"
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert run([0.5]) == "0.5 True"


def test_the_disk_cache_is_bounded_and_removes_nothing_else(monkeypatch, tmp_path):
    monkeypatch.setenv("FASTKM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(equation_cache, "MOST_BYTES", 10_000)
    monkeypatch.setattr(equation_cache, "_is_numba_extended", lambda: False)
    (tmp_path / "mine.txt").write_text("x" * 20_000)
    for number in range(30):
        equation_cache.remembered(number, lambda: bytes(1000))
    sizes = [entry.stat().st_size for entry in tmp_path.iterdir()]
    assert 28_000 < sum(sizes) <= 30_000
