from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal
from scipy.integrate import quad
from scipy.signal import lfilter

import fastkm as fk
import processes
from fastkm import analysis
from wells import DIFFUSION, DRIFT, assert_is_the_well

N = 10**5


def noise(seed, shape=N):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.fixture(scope="module")
def found():
    return analysis.discover(processes.well(4 * N, 0.05, 1), dt=0.05)


def test_a_double_well(found):
    assert_is_the_well(found, 0.04)
    assert found.noise.tolist() == [0]
    assert 0.005 < found.drift_errors[0][1,] < 0.03
    assert found.drift([0.0, 2.0]) == pytest.approx([0, -6], rel=0.04)
    assert found.diffusion(1) == pytest.approx(0.3, rel=0.02)


def test_a_coarse_step_is_solved_for():
    x = processes.well(N, 0.5, 2)
    assert_is_the_well(analysis.discover(x, dt=0.5), 0.1)
    assert_is_the_well(analysis.discover(fk.estimate(x, 100, dt=0.5)), 0.1)


@pytest.mark.parametrize("size", [0.1, 0.25])
def test_white_noise_is_removed(size):
    equation = analysis.discover(processes.well(10 * N, 0.01, 3) + size * noise(4, 10 * N), dt=0.01)
    assert_is_the_well(equation, 0.1)
    assert equation.noise == pytest.approx([size], rel=0.02)
    assert "noise" in str(equation)


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "blur"), [(0.1, 0), (0.02, 0.05)])
def test_van_der_pol(dt, blur):
    equation = analysis.discover(processes.van_der_pol(N, dt, 1) + blur * noise(1, (N, 2)), dt=dt)
    terms = [{(0, 1): 1}, {(1, 0): -1, (0, 1): 1, (2, 1): -1}]
    assert equation.drift_terms == [pytest.approx(each, rel=0.04) for each in terms]
    np.testing.assert_allclose(equation.diffusion([1, 1]), 0.1 * np.eye(2), rtol=0.05)
    assert equation.noise == pytest.approx([blur] * 2, rel=0.06)
    again = equation.model().ensemble(16, 2 * 10**4, seed=1, start=[2, 0]).to_values()
    assert again[..., 0].std() == pytest.approx(processes.van_der_pol(N, dt, 2)[:, 0].std(), 0.03)


@pytest.mark.slow
def test_three_variables_with_shared_noise():
    a, b, c = (processes.relaxing(N, 0.05, seed) for seed in range(3))
    equation = analysis.discover(np.column_stack([a, a + b, c]), dt=0.05)
    np.testing.assert_allclose(equation.drift(np.eye(3)), -np.eye(3), rtol=0.07)
    expected = [[1, 1, 0], [1, 2, 0], [0, 0, 1]]
    np.testing.assert_allclose(equation.diffusion([0, 0, 0]), expected, rtol=0.03)


def test_units_and_offsets_do_not_matter():
    equation = analysis.discover(1e-6 * (1000 + processes.relaxing(N, 0.05, 1)), dt=50)
    assert equation.drift_terms == [pytest.approx({(0,): 1e-6, (1,): -1e-3}, rel=0.06)]
    assert equation.diffusion_terms[0, 0] == pytest.approx({(0,): 1e-15}, rel=0.02, abs=0)


def test_functions_of_ones_own(tmp_path):
    model = fk.Langevin(lambda x: np.sin(3 * x) - 0.2 * x, lambda x: 0.5, dt=0.02, substeps=4)
    runs = model.ensemble(32, 2 * 10**4, seed=1, start=0)
    with pytest.warns(fk.FastkmWarning, match="unexplained"):
        assert not analysis.discover(runs).trusted
    basis = {"x": lambda x: x, "sin 3x": lambda x: np.sin(3 * x), "cos x": np.cos}
    equation = analysis.discover(runs, drift=basis)
    assert equation.drift_terms == [pytest.approx({"x": -0.2, "sin 3x": 1}, rel=0.08)]
    assert equation.model().simulate(5, seed=1, start=0).to_values().shape == (5, 1)
    equation.save(path := tmp_path / "e")
    assert analysis.Equation.load(path, basis=basis).drift(1) == equation.drift(1)
    with pytest.raises(fk.InputError, match="basis="):
        fk.load(path).drift(1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda x: x + 0.2 * lfilter([0.7], [1, -0.7], noise(1)), "may be correlated"),
        (lambda x: np.convolve(x, np.ones(5), "valid"), "smoothed"),
        (lambda x: np.sin(np.arange(N) / 10), "not a diffusion"),
        (lambda x: noise(1), "too coarse"),
        (lambda x: processes.well(N // 4, 2, 1), "more finely|too coarse"),
        (lambda x: processes.van_der_pol(N // 4, 0.6, 1), "too coarse"),
        (lambda x: processes.relaxing(N, 0.01, 1, jumps=1), "analysis.jumps"),
    ],
)
def test_data_beyond_it_say_so(make, cause):
    with pytest.warns(fk.FastkmWarning, match=cause):
        equation = analysis.discover(make(processes.well(N, 0.01, 1)))
    assert not equation.trusted
    assert str(equation).startswith("Not to be trusted")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (noise(1, 100), {}, "200 pairs"),
        (noise(1, (1000, 4)), {}, "at most 3"),
        (noise(1).clip(-1, 1).round(), {}, "many values"),
        (noise(1), {"drift": {"a": np.sin, "b": np.sin}}, "sum of the others"),
        (noise(1), {"drift": {"a": 1}}, "a degree, or a dict"),
        (fk.estimate(fk.MarkovChain([[0.5, 0.5]] * 2), 2), {}, "counted moments"),
    ],
)
def test_bad_requests(data, options, message):
    with pytest.raises(fk.InputError, match=message):
        analysis.discover(data, **options)


def test_density_and_passage_times(found):
    from dataclasses import replace

    exact = replace(found, drift_terms=[DRIFT], diffusion_terms={(0, 0): DIFFUSION})

    def weight(x):
        return np.exp(-5 * x * x) * (2 + x * x) ** 14

    x = np.array([-1.0, 0, 0.5])
    np.testing.assert_allclose(exact.density(x), weight(x) / quad(weight, -9, 9)[0], rtol=1e-4)
    time = quad(lambda y: quad(weight, -9, y)[0] / (weight(y) * (0.2 + 0.1 * y * y)), -1, 1)[0]
    assert [exact.passage_time(-1, 1), exact.passage_time(1, -1)] == pytest.approx([time] * 2, 1e-3)
    assert found.passage_time(-1, 1) == pytest.approx(time, rel=0.05)
    with pytest.raises(fk.InputError, match="not positive"):
        replace(found, diffusion_terms={(0, 0): {(1,): 1}}).density(0)


def test_the_saved_equation_of_version_1():
    equation = fk.load(Path(__file__).parents[2] / "data/v1/equation.npz")
    assert_is_the_well(equation, 0.04)
    assert equation.labels.names == ("$a_b$",)
    assert r"\text{\$a\_b\$}^{3}" in equation.latex()
    axes = equation.plot(Figure().subplots(1, 2))
    x, h = axes[0].lines[1].get_data()
    np.testing.assert_allclose(h[abs(x) < 1], (x - x**3)[abs(x) < 1], atol=0.03)


def test_the_errors_of_jumps_are_their_spread_over_records():
    records = (processes.relaxing(5 * 10**5, 0.01, seed, jumps=1) for seed in range(40))
    found = [analysis.jumps(x, dt=0.01) for x in records]
    for name in "rate", "variance", "diffusion":
        spread = np.std([getattr(own, name) for own in found], ddof=1)
        errors = [getattr(own, f"{name}_error") for own in found]
        assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(spread, rel=0.3)


def test_jumps():
    found = analysis.jumps(processes.relaxing(10 * N, 0.01, 1, 1, 0.5, 2, 0.7), dt=0.01)
    assert found.found
    assert (found.rate, found.variance, found.diffusion) == pytest.approx((2, 0.49, 0.5), rel=0.1)
    assert "noise" in str(analysis.jumps(processes.relaxing(N, 0.01, 1) + 0.2 * noise(2)))
    spiked = processes.relaxing(N, 0.01, 1) + noise(2) * (noise(3) > 2.5)
    for x in spiked, processes.well(N, 0.01, 1), processes.well(N, 0.3, 1):
        assert not analysis.jumps(x, dt=0.01).found
    assert analysis.jumps(processes.relaxing(N, 0.3, 1), dt=0.3).diffusion == pytest.approx(1, 0.02)


def test_jumps_give_no_figures_that_their_model_cannot_support():
    rng = np.random.default_rng(1)
    kicks = rng.choice([-1, 0, 1], 10**6, p=[0.005, 0.99, 0.005])
    steps = kicks + 0.05 * rng.normal(size=kicks.size)
    of_one_size = analysis.jumps(signal.lfilter([1], [1, -0.99], steps), dt=0.01)
    x = processes.relaxing(10**5, 0.01, 1).ravel()
    noisy = analysis.jumps(x + 0.2 * rng.normal(size=x.size), dt=0.01)
    assert of_one_size.found and np.isnan([of_one_size.rate, of_one_size.diffusion]).all()
    assert not noisy.found and np.isnan(noisy.diffusion)
