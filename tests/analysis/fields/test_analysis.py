import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, linalg

import fastkm as fk
import models
import processes
from _fastkm_kernels.protocol import Sums
from fastkm import analysis, report
from fastkm.analysis.fields import relation
from fastkm.data.labels import Labels
from fastkm.moments.request import Request

CORRELATED = np.array([[1.0, 0.6], [0.6, 0.5]])


def known(axes, drift, diffusion, density=lambda x: 1 + 0 * x[..., 0], dt=1.0):
    """Coefficients that are these functions of the bin centres."""
    x = np.stack(np.meshgrid(*(a.centres for a in axes), indexing="ij"), -1).reshape(-1, len(axes))
    upper = np.triu_indices(len(axes))
    second = np.broadcast_to(diffusion(x), (len(x), len(axes), len(axes)))[:, *upper]
    totals = np.hstack([drift(x), 2 * second]) * dt * density(x)[:, None]
    labels = Labels(tuple("xyz"[: len(axes)]), ("",) * len(axes), dt, "s")
    request = Request.checked(1, "slope", 2, False, 1)
    return fk.Coefficients(
        tuple(axes), labels, request, Sums(density(x)[None], totals[None]), "cpu"
    )


def line(axis, drift):
    return known([axis], drift, lambda x: 1.0)


@pytest.fixture(scope="module")
def plane():
    x = models.ornstein_uhlenbeck(400_000, 1, CORRELATED, 0.02, seed=1)
    return x, fk.estimate(x, [fk.Axis(16, -3, 3)] * 2, dt=0.02, min_count=200)


def test_noise_matrix_and_principal_axes():
    km = known([fk.Axis(2, 0, 10), fk.Axis(2, -100, 5)], lambda x: x, lambda x: CORRELATED)
    km = km.where(np.array([[True, True], [True, False]]))
    g = analysis.noise_matrix(km)
    np.testing.assert_allclose(g[0, 0], linalg.sqrtm(CORRELATED))
    assert np.isnan(g[1, 1]).all()
    for scale, size in ((None, [10, 100]), (1, [1, 1])):
        axes, scaled = analysis.principal_axes(km, scale=scale), CORRELATED / np.outer(size, size)
        values, vectors = axes.values[0, 0], axes.vectors[0, 0]
        np.testing.assert_allclose(vectors * values @ vectors.T, scaled)
        assert axes.ratio[0, 0] == pytest.approx(1 / np.linalg.cond(scaled))
        assert axes.independence[0, 0] == pytest.approx(1 - 0.36 / 0.5)


def test_a_marginal_is_the_estimate_of_fewer_variables():
    x = np.random.default_rng(0).random((3000, 3))
    whole = fk.estimate(x, [2, 3, 4], lags=[1, 2])
    models.assert_same(
        whole.marginal([2, 0]), fk.estimate(x, [4, 2], variables=[2, 0], lags=[1, 2])
    )


def test_fixed_points_of_a_double_well():
    km = line(fk.Axis(41, -2, 2.1), lambda x: x - x**3)
    points = analysis.fixed_points(km, np.full(41, 0.01))
    assert [p.position for p in points] == pytest.approx([-1, 0, 1], abs=0.01)
    assert [(p.stable, p.significant) for p in points] == [
        (True, True),
        (False, True),
        (True, True),
    ]
    assert points[0].basin == pytest.approx((-1.95, 0), abs=1e-3)
    assert points[1].basin is None
    vague = analysis.fixed_points(km, np.full(41, 0.5))
    assert sum(p.significant for p in vague) == 1
    assert not any(p.significant for p in analysis.fixed_points(km))


def test_fixed_points_across_north():
    km = line(fk.Axis(36, 0, 360, circular=True), lambda x: -np.sin(np.radians(x - 2)))
    north, south = analysis.fixed_points(km, np.full(36, 0.001))
    assert (north.position, south.position) == pytest.approx((2, 182), abs=0.01)
    assert north.basin == pytest.approx((-178, 182), abs=0.01)


def test_noise_makes_few_significant_fixed_points():
    extras = changes = 0
    for seed in range(30):
        x = models.ornstein_uhlenbeck(20_000, 1, 1, 0.02, seed)
        boot = analysis.bootstrap(x, lambda r: r.estimate(80).drift, seed=seed, resamples=100)
        points = analysis.fixed_points(fk.estimate(x, 80, min_count=50), boot)
        changes += len(points) - 1
        extras += abs(sum(p.significant for p in points) - 1)
    assert changes > 50
    assert extras <= 2


def test_fixed_regions():
    def drift(x):
        return np.column_stack([x[:, 0] - x[:, 0] ** 3, 0.5 * x[:, 0] - x[:, 1]])

    km = known([fk.Axis(40, -2, 2), fk.Axis(30, -2, 2)], drift, lambda x: np.eye(2))
    regions = sorted(analysis.fixed_regions(km), key=lambda r: r.centre)
    assert [r.kind for r in regions] == ["stable", "saddle", "stable"]
    np.testing.assert_allclose(
        [r.centre for r in regions], [[-1, -0.5], [0, 0], [1, 0.5]], atol=0.05
    )


def test_a_fixed_region_has_support_in_the_bootstrap(plane):
    x, km = plane
    boot = analysis.bootstrap(x, lambda r: r.estimate(km.axes).drift, seed=1, resamples=40, dt=0.02)
    (region,) = analysis.fixed_regions(km, boot)
    assert (region.kind, region.support) == ("stable", 1)
    assert region.centre == pytest.approx((0, 0), abs=0.1)


def test_the_integration_is_of_second_order():
    """y = exp(x) with x Ornstein-Uhlenbeck; Ito's lemma gives y's exact coefficients."""
    derivatives = relation.ito_derivatives(
        lambda x: (-x, 0.7), lambda y: (y * (0.7 - np.log(y)), 0.7 * y**2), 1
    )
    errors = []
    for step in (0.04, 0.02, 0.01):
        x, y = relation.integrate(derivatives, (0, 1), (-1, 1), step)
        errors.append(np.abs(y - np.exp(x)).max())
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([4, 4], rel=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_relation_is_recovered_from_samples(sign):
    x = models.ornstein_uhlenbeck(10**6, 1, 1, 0.01, seed=2)[:, 0]
    data = np.column_stack([x, sign * (x + 0.1 * x**3)])
    joint = fk.estimate(data, [80, 200], dt=0.01, min_count=100)
    span, at = (-2, 2), np.linspace(-2, 2, 9)
    low, high = analysis.valid_range(joint)
    assert low < -3 < 3 < high
    found = analysis.functional_relation(joint.marginal(0), joint.marginal(1), joint, span=span)
    for curve in (found, analysis.major_axis_curve(joint, span=span)):
        np.testing.assert_allclose(curve(at), sign * (at + 0.1 * at**3), atol=0.05)
    np.testing.assert_allclose(found.slope, sign * (1 + 0.3 * found.x**2), rtol=0.05)
    assert np.polyfit(found.x, found.time_derivative, 1)[0] == pytest.approx(0.6 * sign, abs=0.1)
    assert np.isnan(found(2.5))


def test_independent_variables_have_no_relation():
    joint = fk.estimate(models.ornstein_uhlenbeck(10**5, 1, np.eye(2), 0.1, 1), 10, min_count=50)
    with pytest.raises(fk.InputError, match="do not share"):
        analysis.valid_range(joint)


def test_the_finite_time_error_of_a_linear_process():
    pull, tau = np.array([[1, 0.5], [0, 2.0]]), 0.01
    axes = [fk.Axis(15, -1, 1), fk.Axis(12, -1, 2)]
    km = known(axes, lambda x: -x @ pull.T, lambda x: CORRELATED, dt=tau)
    bias, x = analysis.finite_time_error(km), np.array([axes[0].centres[2], axes[1].centres[9]])
    mean = (linalg.expm(-pull * tau) - np.eye(2)) @ x
    spread = integrate.quad_vec(
        lambda t: 2 * linalg.expm(-pull * t) @ CORRELATED @ linalg.expm(-pull * t).T, 0, tau
    )[0]
    np.testing.assert_allclose(bias.drift[2, 9], mean / tau + pull @ x, rtol=0.02)
    exact = (spread + np.outer(mean, mean)) / (2 * tau) - CORRELATED
    np.testing.assert_allclose(bias.diffusion[2, 9], exact, rtol=0.06)


def test_the_finite_bin_error_against_its_integral():
    axis = fk.Axis(20, -2, 2)
    km = known(
        [axis], lambda x: x**2, lambda x: 1 + x[:, :, None], lambda x: np.exp(-(x[:, 0] ** 2))
    )
    x = np.linspace(*axis.edges[16:18], 2001)
    weights, centre = np.exp(-(x**2)), axis.centres[16]
    bias = analysis.finite_bin_error(km)
    assert bias.drift[16, 0] == pytest.approx(
        np.average(x**2, weights=weights) - centre**2, rel=0.02
    )
    assert bias.diffusion[16, 0, 0] == pytest.approx(
        np.average(x, weights=weights) - centre, rel=0.02
    )


def test_the_one_step_bound_is_the_real_scatter():
    truth = fk.MarkovChain([[0.7, 0.3, 0], [0.2, 0.3, 0.5], [1, 0, 0]])
    fits = [
        fk.fit(truth.simulate(3000, seed=s).to_states(), 3, estimator="one-step")
        for s in range(200)
    ]
    bound = analysis.cramer_rao(fits[0])
    scatter = np.std([chain.matrix.data for chain in fits], axis=0)
    np.testing.assert_allclose(bound.sigma.data, scatter, rtol=0.15)
    assert (bound.method, bound.single_exit.tolist()) == ("one-step", [False, False, True])


def test_the_two_step_bound_against_a_numerical_hessian():
    chain = fk.fit(models.random_chain(3, 1, density=1).simulate(4000, seed=1).to_states(), 3)
    one, two, p = (m.toarray() for m in (chain.counts, chain.two_step_counts, chain.matrix))
    assert (one > 0).all()
    basis = linalg.null_space(np.kron(np.eye(3), np.ones(3)))

    def objective(change):
        q = p + 1e-5 * change.reshape(3, 3)
        return -(one * np.log(q)).sum() - (two * np.log(q @ q)).sum()

    hessian = [
        [
            objective(a + b) - objective(a - b) - objective(b - a) + objective(-a - b)
            for a in basis.T
        ]
        for b in basis.T
    ]
    expected = np.sqrt(np.diag(basis @ np.linalg.inv(np.array(hessian) / 4e-10) @ basis.T))
    exact, rough = (analysis.cramer_rao(chain, method=m) for m in ("auto", "diagonal"))
    np.testing.assert_allclose(exact.sigma.data, expected, rtol=2e-3)
    np.testing.assert_allclose(rough.sigma.data, expected, rtol=0.2)
    assert (exact.method, rough.method) == ("two-step exact", "two-step diagonal")


@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_kernel_estimates_against_the_weighted_mean(plane, kernel):
    x, widths = plane[0][:30_000], np.array([0.5, 0.3])
    axes = [fk.Axis(4, -1, 1), fk.Axis.from_edges([-1, 0, 0.2, 1])]
    km = analysis.kernel_estimate(x, axes, widths, kernel=kernel, dt=0.02)
    u = (x[:-1] - [km.centres[0][2], km.centres[1][1]]) / widths
    weights = (np.maximum(1 - u**2, 0) if kernel == "epanechnikov" else np.exp(-(u**2) / 2)).prod(1)
    change = np.diff(x, axis=0)
    np.testing.assert_allclose(km.drift[2, 1], weights @ change / weights.sum() / 0.02, atol=3e-3)
    expected = (change.T * weights) @ change / weights.sum() / 0.04
    np.testing.assert_allclose(km.diffusion[2, 1], expected, rtol=1e-3)


def test_round_trip_from_functions():
    # Euler's steps have the very coefficients, without the error of a finite lag.
    well = fk.Langevin(lambda x: x - x**3, lambda x: 0.3 + 0.2 * x**2, dt=0.01, scheme="euler")
    path = well.simulate(2 * 10**6, start=0.0, seed=1)
    km = fk.estimate(path, [fk.Axis(24, -1.2, 1.2)])
    x = km.centres[0]
    np.testing.assert_allclose(km.drift[:, 0], x - x**3, atol=0.1)
    np.testing.assert_allclose(km.diffusion[:, 0, 0], 0.3 + 0.2 * x**2, rtol=0.03)
    matrix = CORRELATED
    path = fk.Langevin(lambda x: -x, lambda x: matrix, dt=0.05).simulate(
        10**6, start=[0, 0], seed=1
    )
    np.testing.assert_allclose(np.cov(path.to_values().T), CORRELATED, rtol=0.04)


def test_round_trip_through_a_field_with_holes(plane):
    km = plane[1]
    path = fk.Series(analysis.field_model(km).simulate(10**6, seed=1, start=[0, 0]), dt=km.dt)
    assert (np.abs(path.values) <= 3).all()
    again, full = fk.estimate(path, km.axes), km.counts > 5000
    np.testing.assert_allclose(again.diffusion[full], km.diffusion[full], rtol=0.08)
    np.testing.assert_allclose(np.cov(path.values.T), CORRELATED, rtol=0.1)
    with pytest.raises(fk.InputError, match="no usable coefficients"):
        analysis.field_model(km, holes="refuse")


def test_a_circular_field_wraps():
    km = known([fk.Axis(4, 0, 360, circular=True)], lambda x: 50 + 0 * x, lambda x: 0.0)
    path = analysis.field_model(km).simulate(4, seed=1, start=300)
    np.testing.assert_allclose(path.to_values()[:, 0], [300, 350, 40, 90])


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda x: x**3, lambda x: 1.0, "diverged"),
        (lambda x: -x, lambda x: -1.0, "positive semi-definite"),
        (lambda x: (x, x), lambda x: 1.0, "must give 1"),
        (lambda x: open(x), lambda x: 1.0, "cannot compile"),  # noqa: SIM115
    ],
)
def test_bad_functions(drift, diffusion, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Langevin(drift, diffusion, dt=1, scheme="euler").simulate(
            1000, start=2.0, seed=1
        ).to_values()


@pytest.mark.parametrize(
    ("signs", "kind"), [([-1, -1], "stable"), ([1, -1], "saddle"), ([1, 1], "unstable")]
)
def test_the_kind_of_a_fixed_region(signs, kind):
    starts = np.random.default_rng(1).uniform(-1, 1, (10**4, 1, 2))
    pairs = fk.Trajectories(np.hstack([starts, starts * (1 + 0.1 * np.array(signs))]))
    (region,) = analysis.fixed_regions(fk.estimate(pairs, [fk.Axis(15, -1, 1)] * 2))
    assert (region.kind, region.centre) == (kind, pytest.approx((0, 0), abs=0.02))


def test_a_results_own_errors_are_used():
    km = fk.estimate(processes.well(10**5, 0.05, 1), 30, dt=0.05, errors=True)
    found = [point.position for point in analysis.fixed_points(km) if point.significant]
    assert found == pytest.approx([-1, 0, 1], abs=0.1)
    ax = Figure().subplots()
    report.plot_profile(ax, km, "drift")
    assert "95 % interval" in ax.get_legend_handles_labels()[1]
