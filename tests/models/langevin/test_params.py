import pickle

import numpy as np
import pytest

import fastkm as fk
from fastkm.engine.sources import as_source


def second_rows(model, start, members=8):
    return model.ensemble(members, 2, seed=1, start=start).to_values()[:, 1]


@pytest.fixture(scope="module")
def model():
    return fk.Langevin(
        lambda x, a, t, b=5: a * x + t + b,
        lambda x, d: d,
        dt=1,
        params={"d": 0, "a": 2},
        scheme="euler",
    )


def test_new_values_need_no_compiling(model):
    other = model.with_params(a=3)
    assert second_rows(model, 1.0).tolist() == [[8]] * 8
    assert other.simulate(3, seed=1, start=1.0).to_values().ravel().tolist() == [1, 9, 42]
    assert model.params == {"a": 2, "d": 0}
    first, second = (as_source(x.simulate(2, seed=1, start=0)).walker for x in (model, other))
    assert first.functions.stepper is second.functions.stepper


def test_a_checkpoint_knows_the_values(model, tmp_path):
    options = {"bins": [fk.Axis(1, -1e9, 1e9)], "checkpoint": tmp_path / "c"}
    fk.estimate(model.simulate(9, seed=1, start=0), **options)
    with pytest.raises(fk.InputError, match="another set of parameters"):
        fk.estimate(model.with_params(a=3).simulate(9, seed=1, start=0), **options)


def test_a_worker_is_sent_the_values(model):
    sent = pickle.loads(pickle.dumps(model.with_params(a=3).simulate(2, seed=1, start=1.0)))
    assert sent.to_values()[1] == 9


@pytest.mark.parametrize(
    ("diffusion", "matrix"),
    [
        (0.5, [[0.5, 0], [0, 0.5]]),
        ([0.5, 2], [[0.5, 0], [0, 2]]),
        (lambda x: (0.5, 2), [[0.5, 0], [0, 2]]),
        (lambda x: np.array([0.5, 2]), [[0.5, 0], [0, 2]]),
        ([[1, 0.5], [0.5, 1]], [[1, 0.5], [0.5, 1]]),
    ],
)
def test_constant_and_diagonal_diffusions(diffusion, matrix):
    steps = second_rows(fk.Langevin([0, 0], diffusion, dt=0.5), [0, 0], members=20_000)
    np.testing.assert_allclose(np.cov(steps.T), matrix, atol=0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fk.Langevin(lambda x, a: a, 1, dt=1, params={"b": 1}), "an argument 'b'"),
        (lambda: fk.Langevin(lambda x, a, b: a, 1, dt=1), "only one of them can be the time"),
        (lambda: fk.Langevin(lambda x, a: a, 1, dt=1, params={"a": np.nan}), "finite"),
        (lambda: fk.Langevin(0, "much", dt=1), "must be a function"),
        (lambda: fk.Langevin(0, 1, dt=1).with_params(a=1), "no parameter 'a'"),
    ],
)
def test_bad_parameters(call, message):
    with pytest.raises(fk.InputError, match=message):
        call()


def test_the_time_is_passed_by_its_place():
    model = fk.Langevin(lambda x, t, /: t, 0, dt=1)
    assert model.simulate(4, seed=1, start=0.0).to_values().ravel().tolist() == [0, 0.5, 2, 4.5]


def test_a_forgotten_parameter_does_not_silently_become_the_time():
    with pytest.raises(fk.InputError, match="'b' is not in params"):
        fk.Langevin(lambda x, a, b: a * x - b, 0.1, dt=1, params={"a": 1})
    model = fk.Langevin(lambda x, a, t: a * x - t, 0.1, dt=1, params={"a": 1})
    assert "a = 2" in repr(model.with_params(a=2))
    with pytest.raises(fk.InputError, match="keyword only"):
        fk.Langevin(lambda x, *, a: a, 0.1, dt=1, params={"a": 1})
