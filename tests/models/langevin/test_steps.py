"""A default run is right to 2 %, or is refused with the substeps that make it so."""

import re

import numpy as np
import pytest
from scipy import linalg

import fastkm as fk
from fastkm import analysis


def exact_variance(matrix, noise, step):
    """Return the first variable's variance under Heun's rule, for a linear system."""
    one, move = np.eye(len(matrix)), np.array(matrix) * step
    kick = one + move / 2
    injected = kick @ np.diag(2 * step * np.array(noise)) @ kick.T
    return linalg.solve_discrete_lyapunov(one + move + move @ move / 2, injected)[0, 0]


def advised(model, start, steps=10**5):
    try:
        next(model.ensemble(16, steps, seed=1, start=start)[0].iter_values(1))
    except fk.InputError as error:
        return int(re.search(r"substeps=(\d+)", str(error))[1])
    return model.substeps


@pytest.mark.parametrize("damping", [0.05, 1, 5])
@pytest.mark.parametrize("dt", [0.02, 0.04, 0.1, 0.3, 0.5, 1])
def test_an_oscillator(dt, damping):
    options = {"dt": dt, "params": {"g": damping}}
    functions = lambda x, g: (x[1], -x[0] - g * x[1]), lambda x, g: (0.0, g)
    substeps = advised(fk.Langevin(*functions, **options), [0, 0])
    matrix, noise = np.array([[0, 1], [-1, -damping]]), np.array([0, damping])
    errors = [
        [abs(exact_variance(matrix[at][:, at], noise[at], step) - 1) for at in ([0, 1], [1, 0])]
        for step in (dt, dt / substeps)
    ]
    assert max(errors[1]) < 0.02
    assert substeps == 1 or max(errors[0]) > 0.01
    assert advised(fk.Langevin(*functions, substeps=substeps, **options), [0, 0]) == substeps


def test_a_light_damping_gives_the_right_variance():
    model = fk.Langevin(lambda x: (x[1], -x[0] - 0.05 * x[1]), [0, 0.05], dt=0.04)
    values = model.ensemble(64, 2 * 10**5, seed=1, start=[0, 0])[:, 5000:].to_values()
    assert values[..., 0].var() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("steps", [50, 500, 10**6])
def test_a_long_step_is_refused_in_a_run_of_any_length(steps):
    assert advised(fk.Langevin(lambda x: -x, 1, dt=0.5), 0, steps) > 1
    assert advised(fk.Langevin(lambda x: -x, 1, dt=0.5, scheme="euler"), 0, steps) == 1


def lorenz(x):
    return 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]


@pytest.mark.parametrize("steps", [300, 3000, 10**6])
def test_sound_runs_are_not_refused(steps):
    for noise in 0, 1e-4, 1:
        for start in np.random.default_rng(0).normal(0, 5, (4, 3)):
            assert advised(fk.Langevin(lorenz, noise, dt=0.005), start, steps) == 1
    assert advised(fk.Langevin(0, 1, dt=10), 0, steps) == 1
    assert advised(fk.Langevin(lambda x, t: np.cos(t) - x, 0.1, dt=0.05), 0, steps) == 1


def test_a_model_of_coefficients_chooses_its_substeps():
    x = fk.Langevin(lambda x: -x, 1, dt=1, substeps=10).simulate(10**5, seed=1, start=0)
    model = analysis.field_model(fk.estimate(x, 20))
    assert model.substeps > 1
    assert advised(model, 0) == model.substeps


def test_random_numbers_in_a_function_are_refused():
    from numpy.random import normal

    for drift in lambda x: np.random.normal() - x, lambda x: normal() - x:  # noqa: NPY002
        with pytest.raises(fk.InputError, match="random numbers"):
            fk.Langevin(drift, 1, dt=0.1)


def test_a_matrix_may_mix_integers_and_floats():
    def values(diffusion):
        model = fk.Langevin(lambda x: (x[1], -x[0] - x[1]), diffusion, dt=0.02)
        return model.simulate(50, seed=1, start=[0, 0]).to_values()

    np.testing.assert_array_equal(values(lambda x: np.array([[0, 0], [0, 1.0]])), values([0, 1]))


@pytest.mark.slow
def test_the_most_variables():
    runs = fk.Langevin(lambda x: -x, 1, dt=0.05).ensemble(8, 2000, seed=1, start=np.zeros(32))
    assert runs.to_values().var() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "runs",
    [
        lambda: fk.Langevin(lambda p: (p[1], -p[0] - 0.001 * p[1]), (0, 0.001), dt=0.1).simulate(
            10**7, seed=1, start=[1, 0]
        ),
        lambda: fk.Langevin(lambda p: (p[1], -p[0] - 0.004 * p[1]), (0, 0.004), dt=0.1).simulate(
            10**7, seed=1, start=[1, 0]
        ),
        lambda: fk.Langevin(lambda x, t: -(1 + t / 100) * x, 1.0, dt=0.05).simulate(
            40_001, seed=1, start=0.0
        ),
        lambda: fk.Langevin(lambda x, t: -x * (1 + 14 * (t > 1000)), 1.0, dt=0.1).simulate(
            10**5, seed=1, start=0.0
        ),
        lambda: fk.Langevin(lambda x: -x - 50 if x < 0 else 15 * (50 - x), 1.0, dt=0.1).ensemble(
            400, 10**4, seed=1, start=np.repeat([[-50.0], [50.0]], 200, axis=0)
        ),
        lambda: fk.Langevin(lambda x: -x, 1.0, dt=1.0).ensemble(1000, 2, seed=1, start=10.0),
    ],
    ids=[
        "barely damped",
        "weakly damped",
        "stiffening",
        "stiff later",
        "stiff members",
        "one step",
    ],
)
def test_an_error_that_the_first_steps_do_not_show(runs):
    with pytest.raises(fk.InputError, match="too long"):
        runs().to_values()


def test_a_sound_run_that_follows_a_moving_well():
    moving = fk.Langevin(lambda x, t: -((x - t) ** 3), 0.1, dt=0.01)
    assert moving.simulate(10**6, seed=1, start=0.0).to_values()[-1, 0] == pytest.approx(1e4, abs=3)
