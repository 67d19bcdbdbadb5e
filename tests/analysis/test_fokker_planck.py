"""Chains from drift and diffusion, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, linalg, signal

import fastkm as fk
import models
from fastkm import analysis

WELL = fk.Langevin(lambda x: x - x**3, lambda x: 0.2 + 0.1 * x**2, dt=0.01)


def covariance(chain):
    return np.cov(chain.values.T, aweights=chain.stationary, ddof=0)


def test_a_double_well():
    chain = analysis.fokker_planck(WELL, fk.Axis(301, -3.01, 3.01))
    x = np.linspace(-3.01, 3.01, 60_201)
    d = 0.2 + 0.1 * x**2
    work = integrate.cumulative_trapezoid((x - x**3) / d, x, initial=0)
    density = np.exp(work) / d / np.trapezoid(np.exp(work) / d, x)
    centres = chain.values[:, 0]
    np.testing.assert_allclose(chain.stationary / 0.02, np.interp(centres, x, density), atol=2e-3)
    start = np.argmin(abs(centres + 1))
    assert analysis.passage_times(chain, centres > 0.99)[start] == pytest.approx(14.131, rel=0.005)
    climb = integrate.cumulative_trapezoid(np.exp(-work) * (abs(x) < 1), x, initial=0)
    found = analysis.committor(chain, centres < -0.99, centres > 0.99)
    np.testing.assert_allclose(found, np.interp(centres, x, climb / climb[-1]), atol=0.005)


@pytest.mark.parametrize(
    ("matrix", "noise"),
    [
        ([[-1, 0], [0, -2]], [[1, 0.9], [0.9, 1]]),
        ([[-1, 1], [-1, -1]], [[1, -0.5], [-0.5, 0.5]]),
        ([[-1, 0.5], [0, -1.5]], [[1, 0.7], [0.7, 1]]),
    ],
)
def test_linear_systems_with_correlated_noise(matrix, noise):
    matrix = np.array(matrix, float)
    truth = linalg.solve_continuous_lyapunov(matrix, -2 * np.array(noise))
    axes = [fk.Axis(120, -5 * sd, 5 * sd) for sd in np.sqrt(truth.diagonal())]
    chain = analysis.fokker_planck(fk.Langevin(lambda x: matrix @ x, noise, dt=1), axes)
    np.testing.assert_allclose(covariance(chain), truth, atol=0.01 * truth.diagonal().min())
    slowest = 1 / -np.linalg.eigvals(matrix).real.max()
    assert analysis.relaxation_times(chain, 1)[0] == pytest.approx(slowest, rel=0.01)


def test_a_tilted_ring(tmp_path):
    ring = fk.Axis(1, 0, 2 * np.pi, circular=True)
    chain = analysis.fokker_planck(fk.Langevin(lambda x: 0.7 - np.sin(x), 0.5, dt=1, axes=ring))
    x = chain.values[:, 0]
    ahead = x[:, None] + np.linspace(0, 2 * np.pi, 2001)
    work = (0.7 * ahead + np.cos(ahead)) / 0.5
    density = np.trapezoid(np.exp(work[:, :1] - work), axis=1)
    np.testing.assert_allclose(chain.stationary, density / density.sum(), rtol=0.002)
    chain.save(tmp_path / "m")
    assert fk.load(tmp_path / "m").axes == chain.axes


@pytest.mark.slow
def test_three_variables():
    noise = np.array([[1, 0.4, 0], [0.4, 1, 0.3], [0, 0.3, 1]])
    model = fk.Langevin(lambda x: -x, noise, dt=1, axes=[fk.Axis(1, -1.5, 1.5)] * 3)
    chain = analysis.fokker_planck(model)
    density = np.exp(-(chain.values @ np.linalg.inv(noise) * chain.values).sum(axis=1) / 2)
    np.testing.assert_allclose(chain.stationary, density / density.sum(), rtol=0.01)


def test_from_coefficients_and_from_an_equation():
    x = models.ornstein_uhlenbeck(10**6, 1, 1, 0.02, seed=1)
    for source in (
        fk.estimate(x, [fk.Axis.quantiles(x, 12)], dt=0.02),
        analysis.discover(x, dt=0.02),
    ):
        chain = analysis.fokker_planck(source)
        assert covariance(chain) == pytest.approx(1, abs=0.04)
        assert analysis.relaxation_times(chain, 2) == pytest.approx([1, 0.5], rel=0.06)


@pytest.mark.parametrize(
    ("model", "bins", "message"),
    [
        (
            fk.Langevin(lambda x: (x[1], -x[0] - 0.05 * x[1]), [0, 0.05], dt=1),
            [fk.Axis(100, -5, 5)] * 2,
            "cannot carry",
        ),
        (WELL, fk.Axis(12, -3, 3), "cannot carry"),
        (fk.Langevin(lambda x: -x, 1e-6, dt=1), fk.Axis(101, -3, 3), "cannot carry"),
        (WELL, 100, "no limits"),
        (WELL, fk.Axis(200, 0, 3), "ends at x0 = 0, within the density"),
        (fk.Langevin(lambda x: -x, 1, dt=1), fk.Axis(200, -6, 2.5), "ends at x0 = 2.5"),
        (
            fk.Langevin(lambda x: -x, [1, 1], dt=1),
            [fk.Axis(80, -5, 5), fk.Axis(80, -1, 5)],
            "ends at x1 = -1",
        ),
        (WELL, fk.Axis.log(20, 1, 3), "equal bins"),
        (fk.Langevin(lambda x, t: t - x, 1, dt=1), fk.Axis(50, -3, 3), "depends on the time"),
        (fk.Langevin(0, lambda x: x, dt=1), fk.Axis(50, -3, 3), "positive semi-definite"),
    ],
)
def test_refusals(model, bins, message):
    with pytest.raises(fk.InputError, match=message):
        analysis.fokker_planck(model, bins)


@pytest.mark.parametrize(
    ("drift", "diffusion", "lowest"),
    [(lambda x: -x, 1.0, None), (lambda x: 1 - x, lambda x: x, 0)],
    ids=["normal", "exponential"],
)
def test_a_grid_of_any_extent_is_right_or_refused(drift, diffusion, lowest):
    model = fk.Langevin(drift, diffusion, dt=0.01)
    variances, refusals = [], []
    for end in np.arange(1, 14, 0.5):
        axis = fk.Axis(800, -end if lowest is None else lowest, end)
        try:
            variances.append(covariance(analysis.fokker_planck(model, axis)))
        except fk.InputError as error:
            refusals.append(str(error))
    assert refusals and all("within the density" in text for text in refusals)
    assert len(variances) >= 8
    np.testing.assert_allclose(variances, 1, rtol=0.01)


def test_a_grid_narrower_than_the_data_is_refused():
    x = models.ornstein_uhlenbeck(10**6, 1, 1, 0.02, seed=1)
    for source in fk.estimate(x, 20, dt=0.02), analysis.discover(x, dt=0.02):
        with pytest.raises(fk.InputError, match="within the density"):
            analysis.fokker_planck(source, fk.Axis(200, -1, 1))


@pytest.mark.parametrize("seed", [8, 11, 12, 13])
def test_thin_bins_trap_nothing(seed):
    kept = np.exp(-0.05)
    x = signal.lfilter(
        [np.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(seed).normal(size=10**5)
    )
    chain = analysis.fokker_planck(fk.estimate(x, 100, dt=0.05))
    assert chain.stationary @ chain.values[:, 0] ** 2 == pytest.approx(1, abs=0.1)
    assert analysis.relaxation_times(chain, 1)[0] == pytest.approx(1, abs=0.15)


def test_the_coefficients_of_two_measured_variables():
    kept = np.exp(-0.01)
    draws = np.random.default_rng(1).normal(size=(10**6, 2))
    x = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], draws, axis=0)
    chain = analysis.fokker_planck(fk.estimate(x, 20, dt=0.01))
    assert chain.stationary @ chain.values**2 == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize(
    ("drift", "diffusion", "walls", "bins", "cause"),
    [
        (lambda x: 1 - x, lambda x: 4 * x, [fk.Axis(1, 0, 60)], None, "may be off"),
        (lambda x: 1 - x, lambda x: 2 * x, [fk.Axis(1, 0, 60)], None, "may be off"),
        (lambda x: -x, 1.0, [fk.Axis(1, 0, 6)], fk.Axis(400, -6, 6), "reaches beyond"),
        (lambda x: x - x**3, 0.01, None, fk.Axis(400, -1.5, 1.5), "barrier is too high"),
    ],
)
def test_a_refusal_names_its_cause(drift, diffusion, walls, bins, cause):
    with pytest.raises(fk.InputError, match=cause):
        analysis.fokker_planck(fk.Langevin(drift, diffusion, dt=0.01, axes=walls), bins)
