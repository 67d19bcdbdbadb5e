"""A run has the values that its functions read when it was made, and never older machine code."""

import enum
import importlib.util
import pickle
import types
from collections import namedtuple

import numba
import numpy as np
import pytest
from numba.extending import overload, register_jitable

import fastkm as fk
from fastkm.models.langevin.snapshot import Snapshot

AXIS = fk.Axis(1, -1e3, 1e3)
DRIFTS = {
    "vectorize": "f = numba.vectorize(lambda x: VALUE + 0 * x)\ndrift = lambda x: f(x)",
    "typed vectorize": (
        "f = numba.vectorize(['f8(f8)'])(lambda x: VALUE + 0 * x)\ndrift = lambda x: f(x)"
    ),
    "njit": "f = numba.njit(lambda x: VALUE)\nf(1.0)\ndrift = lambda x: f(x)",
    "typed njit": "f = numba.njit('f8(f8)')(lambda x: VALUE)\ndrift = lambda x: f(x)",
    "jitable": "f = register_jitable(lambda x: VALUE)\ndrift = lambda x: f(x)",
    "plain": "f = lambda x: VALUE\ndrift = lambda x: f(x)",
    "recursive": (
        "@numba.njit\ndef f(n):\n  if n == 0: return VALUE\n  return f(n - 1)\n"
        "drift = lambda x: f(2)"
    ),
    "enum": "Mode = enum.Enum('Mode', {'ON': VALUE})\ndrift = lambda x: Mode.ON.value",
    "enum member": "on = enum.Enum('Mode', {'ON': VALUE}).ON\ndrift = lambda x: on.value",
    "module": "own = types.ModuleType('own')\nown.rate = VALUE\ndrift = lambda x: own.rate",
    "array": "table = np.zeros(3000)\ntable[1500] = VALUE\ndrift = lambda x: table[1500]",
    "named tuple": "p = namedtuple('P', 'rate')(VALUE)\ndrift = lambda x: p.rate",
    "default": "drift = lambda x, rate=VALUE: rate",
}
READ_LATE = ["vectorize", "typed vectorize", "njit", "typed njit", "jitable", "plain", "recursive"]
TOOLS = {"numba": numba, "np": np, "enum": enum, "types": types, "namedtuple": namedtuple}
TOOLS |= {"register_jitable": register_jitable, "__name__": "__main__"}


def defined(kind, value):
    scope = TOOLS | {"VALUE": value}
    exec(DRIFTS[kind], scope)
    return scope


def steady(drift):
    """Build a model without noise, whose second row is its drift."""
    return fk.Langevin(drift, lambda x: 0.0, dt=1)


def second_row(model):
    return model.simulate(2, seed=1, start=0).to_values()[1, 0]


@pytest.mark.parametrize("kind", DRIFTS)
def test_the_digest_follows_the_value_alone(kind):
    one, same, other = (Snapshot([defined(kind, value)["drift"]]) for value in (2.0, 2.0, 3.0))
    assert one.digest == same.digest != other.digest
    assert not one.unknown


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["typed vectorize", "enum", "module"])
def test_a_function_that_is_defined_anew(kind, tmp_path):
    first, second = (steady(defined(kind, value)["drift"]) for value in (2.0, 3.0))
    assert (second_row(first), second_row(second)) == (2, 3)
    fk.estimate(first.simulate(9, seed=1, start=0), AXIS, checkpoint=tmp_path / "c")
    with pytest.raises(fk.InputError, match="another model"):
        fk.estimate(second.simulate(9, seed=1, start=0), AXIS, checkpoint=tmp_path / "c")


@pytest.mark.slow
@pytest.mark.parametrize("kind", READ_LATE)
def test_a_global_of_a_function_that_is_called(kind):
    scope = defined(kind, 2.0)
    run = steady(scope["drift"]).simulate(2, seed=1, start=0)
    scope["VALUE"] = 3.0
    assert second_row(steady(scope["drift"])) == 3
    assert pickle.loads(pickle.dumps(run)).to_values()[1, 0] == 2


def test_a_loop_that_is_compiled_later_has_the_values_of_its_run():
    scope = defined("array", 5.0)
    runs = steady(scope["drift"]).ensemble(8, 2, seed=1, start=0)
    scope["table"][1500] = 7
    assert runs.to_values()[:, 1, 0].tolist() == [5] * 8


def test_models_that_are_made_in_a_loop():
    late = [steady(lambda x: rate) for rate in (2.0, 3.0)]  # noqa: B023
    assert list(map(second_row, late)) == [2, 3]
    bound = [steady(lambda x, rate=rate: rate) for rate in (2.0, 3.0)]
    assert list(map(second_row, bound)) == [2, 3]


def test_a_name_may_be_set_after_the_model_is_made():
    model = steady(lambda x: rate)
    rate = 3.0
    assert second_row(model) == 3


def with_an_overload(value):
    def stub(x):
        raise NotImplementedError

    overload(stub)(lambda x: lambda x: value)
    return steady(lambda x: stub(x))


def test_what_cannot_be_digested_is_compiled_afresh_and_resumes_nothing(tmp_path):
    first, second = (with_an_overload(value).simulate(9, seed=1, start=0) for value in (2.0, 3.0))
    assert (first.to_values()[1, 0], second.to_values()[1, 0]) == (2, 3)
    with pytest.warns(fk.FastkmWarning, match="only this very run"):
        fk.estimate(first, AXIS, checkpoint=tmp_path / "c")
        with pytest.raises(fk.InputError, match="another model"):
            fk.estimate(second, AXIS, checkpoint=tmp_path / "c")


def test_the_digest_is_the_same_in_another_process(python):
    code = """
from fastkm.models.langevin.snapshot import Snapshot
import numba, numpy as np
from math import sin
f = numba.njit(fastmath={"nsz", "arcp", "afn"})(lambda x: x in {"a", "b", "c"})
print(Snapshot([lambda x: f(np.cos(sin(x)))]).digest)
"""
    assert python(code) == python(code)


def test_a_module_that_is_named_like_one_of_pythons(tmp_path):
    (tmp_path / "wave.py").write_text("rate = 2.0")
    own = importlib.util.module_from_spec(
        importlib.util.spec_from_file_location("wave", tmp_path / "wave.py")
    )
    digests = set()
    for own.rate in 2.0, 3.0:
        digests.add(Snapshot([lambda x: own.rate]).digest)
    assert len(digests) == 2


def test_a_module_that_is_handed_on():
    own = types.ModuleType("own")
    helper = numba.njit(lambda module: module.rate)
    for own.rate in 2.0, 3.0:
        assert second_row(steady(lambda x: helper(own))) == own.rate


@pytest.mark.parametrize(
    "code",
    [
        "def stub(x): ...\noverload(stub)(lambda x: lambda x: VALUE)\ndrift = lambda x: stub(x)",
        "@jitclass\nclass J:\n def __init__(self): J\n def f(self): return VALUE\n"
        "drift = lambda x: J().f()",
    ],
)
def test_code_that_numba_keeps_is_refused_once_it_is_stale(code):
    scope = TOOLS | {"VALUE": 2.0, "overload": overload, "jitclass": numba.experimental.jitclass}
    exec(code, scope)
    steady(scope["drift"])
    steady(scope["drift"])
    scope["VALUE"] = 3.0
    with pytest.raises(fk.InputError, match="old machine code"):
        steady(scope["drift"])
