"""The filter of a switching signal, against dense linear algebra and a sum over all paths."""

from itertools import product

import numpy as np
from scipy.stats import t as student

from _fastkm_kernels import host


def test_the_prediction_errors_are_those_of_the_cholesky_factor():
    rng = np.random.default_rng(1)
    times = rng.uniform(0, 3, 30).cumsum()
    loadings, white = rng.normal(size=(30, 2)), rng.uniform(1, 2, 30)
    variances, lifetimes = np.array([2.0, 0.5]), np.array([3.0, 40.0])
    decays = np.exp(-np.diff(times, prepend=0)[:, None] / lifetimes)
    correlations = np.exp(-abs(times[:, None] - times)[..., None] / lifetimes)
    covariance = (loadings[:, None] * loadings * variances * correlations).sum(axis=2)
    _, deviations = host.kalman_gains(loadings, decays, variances, white)
    np.testing.assert_allclose(
        deviations, np.linalg.cholesky(covariance + np.diag(white)).diagonal()
    )


def test_under_white_noise_the_smoother_is_exact():
    rng = np.random.default_rng(2)
    times, values, depths = np.array([0, 1, 4, 5]), rng.normal(-1, 1, 4), rng.uniform(1, 3, 4)
    transitions = rng.dirichlet([2, 2], size=(3, 2))
    steps, no_component = np.arange(7), np.zeros((4, 1))
    exact = np.zeros((7, 2, 2))
    for path in map(np.array, product([0, 1], repeat=8)):
        before, after = path[:-1], path[1:]
        fits = student.pdf(values + depths * after[times], 6) / student.pdf(0, 6)
        exact[steps, before, after] += (
            transitions[steps % 3, before, after].prod() * fits.prod() / 2
        )
    pairs = np.empty_like(exact)
    weather = no_component, no_component, no_component, np.ones(4)
    log_likelihood = host.smooth_switches(times, values, *weather, transitions, depths, pairs)
    np.testing.assert_allclose(np.exp(log_likelihood) * pairs, exact)
