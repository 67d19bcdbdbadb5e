"""Each plot draws the right numbers. The artists' data are compared, and nothing is rendered."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastkm as fk
import models
from fastkm import analysis, report, stats, wind
from fastkm.report import field_plots
from fastkm.report.page import canvas

X_AXIS, Y_AXIS = fk.Axis(4, -2, 2), fk.Axis(3, 0, 6)
X, Y = np.array([-1.5, -0.5, 0.5, 1.5]), np.array([1.0, 3.0, 5.0])
"""The centres of the bins."""
GRID = np.array(list(product(X, Y)))


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    """Return the x and y of the one line whose label starts with `label`."""
    (match,) = (drawn for drawn in ax.lines if str(drawn.get_label()).startswith(label))
    return np.array(match.get_data(), float)


def band_at(collection, x):
    """Return the lower and the upper edge of a filled band at each x."""
    corners = collection.get_paths()[0].vertices
    heights = [corners[np.isclose(corners[:, 0], place), 1] for place in x]
    return np.array([(min(y), max(y)) for y in heights]).T


def error_bars(ax):
    """Return the lower and the upper ends of the first set of error bars."""
    (bars,) = ax.containers[0].lines[2]
    return np.array(bars.get_segments())[..., 1].T


def of_increments(starts, increments, axes, dt=None, **options):
    """Estimate from separate pairs of rows, so that the moments in each bin are known exactly."""
    starts = np.reshape(starts, (len(starts), -1))
    rows = np.stack([starts, starts + np.reshape(increments, starts.shape), starts * np.nan], 1)
    return fk.estimate(fk.Series(rows.reshape(-1, len(axes)), dt=dt), axes, **options)


def profile(factor=1.0, **options):
    """Return coefficients with the drift -0.1 x `factor`, and noise of ± 0.2."""
    starts = np.repeat(X, [20, 40, 60, 80])
    noise = np.resize([0.2, -0.2], starts.size)
    return of_increments(starts, -0.1 * factor * starts + noise, [X_AXIS], **options)


@pytest.fixture(scope="module")
def flow():
    """Coefficients with the drift (-0.1 x, 0.02 y)."""
    return of_increments(GRID, GRID * [-0.1, 0.02], [X_AXIS, Y_AXIS])


@pytest.fixture(scope="module")
def noise():
    """Coefficients with no drift, and the diffusion [[0.01, 0.012], [0.012, 0.04]]."""
    kicks = [(0.2, 0.24), (-0.2, -0.24), (0, 0.32), (0, -0.32)]
    return of_increments(GRID.repeat(4, 0), np.tile(kicks, (len(GRID), 1)), [X_AXIS, Y_AXIS])


def mesh_of(ax):
    """Return a colour map's values as x by y, after checking its edges."""
    (mesh,) = ax.collections
    corners = mesh.get_coordinates()
    assert_allclose(corners[0, :, 0], [-2, -1, 0, 1, 2])
    assert_allclose(corners[:, 0, 1], [0, 2, 4, 6])
    return np.ma.filled(mesh.get_array(), np.nan).T


def test_maps_of_the_drift(flow):
    axes = Figure().subplots(1, 2)
    for k, ax in enumerate(axes):
        report.plot_map(ax, flow, "drift", k)
        assert ax.get_title("left") == f"Drift of x{k}"
    assert_allclose(mesh_of(axes[0]), np.tile(-0.1 * X, (3, 1)).T)
    assert_allclose(mesh_of(axes[1]), np.tile(0.02 * Y, (4, 1)))
    assert axes[1].collections[0].norm(0) == 0.5  # zero is the middle of the colours


def test_the_six_maps(noise):
    axes = Figure().subplots(6)
    field_plots.plot_maps(axes, noise)
    for ax, expected in zip(axes, [0, 0, 0.01, 0.012, 0.04, 1 / 24], strict=True):
        assert_allclose(mesh_of(ax), expected, atol=1e-12)


def test_the_map_of_the_eigenvalue_ratio(ax, noise):
    report.plot_map(ax, noise, "ratio")
    scaled = np.array([[0.01, 0.012], [0.012, 0.04]]) / np.outer([2, 6], [2, 6])
    smaller, larger = np.linalg.eigvalsh(scaled)
    assert_allclose(mesh_of(ax), smaller / larger)


def test_arrows_point_along_the_drift(ax, flow):
    certain = analysis.FixedRegion((0.0, 1.0), "saddle", 0.1, 0.99, np.ones((4, 3), bool))
    report.plot_drift_arrows(ax, flow, [certain, replace(certain, centre=(1, 5), support=0.5)])
    (arrows,) = ax.collections
    assert_allclose(arrows.get_offsets(), GRID)
    assert arrows.angles == "xy"
    drift = GRID * [-0.1, 0.02]
    assert_allclose(np.arctan2(arrows.V, arrows.U), np.arctan2(drift[:, 1], drift[:, 0]))
    shades = arrows.get_array().reshape(4, 3)
    assert (np.diff(shades) > 0).all()
    assert shades[0].min() > shades[1].max()
    assert len(ax.lines) == 1
    assert_allclose(line(ax, "drift vanishes (saddle)"), [[0], [1]])


def test_ellipses_have_the_shape_of_the_diffusion(ax, noise):
    report.plot_diffusion_ellipses(ax, noise)
    outlines = np.array([path.vertices for path in ax.collections[0].get_paths()])
    offsets = outlines - GRID[:, None]
    inverse = np.linalg.inv([[0.01, 0.012], [0.012, 0.04]])
    levels = np.einsum("npi,ij,npj->np", offsets, inverse, offsets)
    assert levels.min() > 0
    assert_allclose(levels, levels[0, 0])


def test_the_density(ax):
    report.plot_density(ax, profile())
    values, edges, _ = ax.patches[0].get_data()
    assert_allclose(values, [0.1, 0.2, 0.3, 0.4])
    assert_allclose(edges, [-2, -1, 0, 1, 2])


def test_a_profile_with_its_band_and_fixed_points(ax):
    stable = analysis.FixedPoint(0.0, stable=True, significant=True, bracket=(-0.5, 0.5))
    points = [stable, replace(stable, position=1.0, stable=False)]
    points.append(replace(stable, position=-1.0, significant=False))
    report.plot_profile(
        ax,
        profile(),
        "drift",
        uncertainty=SimpleNamespace(interval=lambda: (X - 1, X + 2)),
        simulated=profile(2),
        measured=profile(3),
        points=points,
    )
    assert_allclose(line(ax, "from the transition matrix"), [X, -0.1 * X])
    assert_allclose(line(ax, "from the run"), [X, -0.2 * X])
    assert_allclose(line(ax, "from the data"), [X, -0.3 * X])
    assert_allclose(band_at(ax.collections[0], X), [X - 1, X + 2])
    assert_allclose(line(ax, "stable"), [[0], [0]])
    assert_allclose(line(ax, "unstable"), [[1], [0]])


def test_a_profile_of_ten_minute_data_is_per_hour(ax):
    report.plot_profile(ax, profile(0, dt=600), "diffusion")
    assert_allclose(line(ax, "estimate"), [X, [6 * 0.2**2 / 2] * 4])
    assert ax.get_ylabel() == "per h"


def test_the_diffusion_by_lag(ax):
    x = models.ornstein_uhlenbeck(10**5, 1, 1, 0.1, seed=1)
    report.plot_lag_dependence(ax, fk.estimate(x, 10, dt=0.1, lags=[1, 2, 5]))
    lags = np.array([0.1, 0.2, 0.5])
    assert_allclose(ax.lines[0].get_data(), [lags, (1 - np.exp(-lags)) / lags], rtol=0.03)


def test_the_pawula_ratio_is_a_third_of_the_kurtosis(ax):
    report.plot_pawula(ax, profile(0, order=4, dt=0.5))  # steps of ± 0.2 have a kurtosis of 1
    assert_allclose(line(ax, "data"), [X, [1 / 3] * 4])
    assert_allclose(line(ax, "Gaussian")[1], 1)


def test_a_short_series_is_a_line(ax):
    series = fk.Series([[0, 5.0], [1, 7], [2, 6]], names=["a", "b"], units=["m", "kW"], dt=1800)
    report.plot_series(ax, series, "b")
    assert_allclose(ax.lines[0].get_data(), [[0, 0.5, 1], [5, 7, 6]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (h)", "b (kW)")


def test_a_long_series_is_drawn_as_its_range(ax):
    values = np.random.default_rng(0).normal(size=(2000, 3))
    report.plot_series(ax, fk.Series(values.ravel()))
    some = np.arange(0, 2000, 50)
    assert_allclose(band_at(ax.collections[0], 3 * some), np.sort(values[some]).T[[0, -1]])


def test_the_boxes_are_the_visited_cells(ax):
    series = fk.Series(np.tile([[-1.5, 1], [0.5, 5.0]], (20, 1)))
    report.plot_state_boxes(ax, fk.fit(series, [X_AXIS, Y_AXIS]), series)
    boxes = [path.get_extents().extents for path in ax.collections[0].get_paths()]
    assert_allclose(boxes, [(-2, 0, -1, 2), (0, 4, 1, 6)])
    assert_allclose(line(ax, "measurements"), series.values.T)


def test_a_comparison(ax):
    comparison = analysis.Comparison(np.arange(2), np.array([1, 0.5]), np.array([1, 0.2]), 0.3)
    report.plot_comparison(ax, comparison, xlabel="lag", ylabel="correlation", xscale=10)
    assert_allclose(line(ax, "data"), [[0, 10], [1, 0.5]])
    assert_allclose(line(ax, "chain"), [[0, 10], [1, 0.2]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lag", "correlation")


def test_stationarity(ax):
    result = analysis.Stationarity(np.array([[1, 10], [2, 30]]), np.array([1.5, 20]), 0, True)
    report.plot_stationarity(ax, result, 1)
    assert_allclose(line(ax, "run"), [[1, 2], [10, 30]])
    assert_allclose(line(ax, "stationary mean")[1], 20)


SCORES = pd.DataFrame(
    {
        "cells": [20, 5, 10],
        "drift_score": [0.90, 0.95, 0.91],
        "drift_error": [0, 0.02, 0.015],
        "drift_choice": [False, False, True],
        "diffusion_score": [0.83, 0.80, 0.82],
        "diffusion_error": [0.01, 0, 0.01],
        "diffusion_choice": [False, True, False],
    },
    index=["fine", "coarse", "medium"],
)


def test_binning_scores(ax):
    report.plot_binning_scores(ax, SCORES, "drift")
    assert_allclose(np.array(ax.lines[0].get_data(), float), [[20, 5, 10], [0, 5, 1]])
    assert_allclose(error_bars(ax), [[0, 3, -0.5], [0, 7, 2.5]])
    assert_allclose(line(ax, "recommended: medium"), [[10], [1]])
    assert [(text.get_text(), text.xy[0]) for text in ax.texts] == list(SCORES["cells"].items())


def test_a_choice_of_bins(ax):
    analysis.BinningChoice((), (), SCORES).plot(ax)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["coarse", "medium", "fine"]
    drift, drift_ring, diffusion, diffusion_ring = (x.get_xydata().T for x in ax.lines)
    assert_allclose(drift, [[0, 1, 2], [5, 1, 0]])
    assert_allclose(diffusion, [[0, 1, 2], [0, 2, 3]])
    assert_allclose([drift_ring, diffusion_ring], [[[1], [1]], [[0], [0]]])


def test_coefficients_draw_themselves(flow):
    drift, diffusion, plane = Figure().subplots(3)
    profile().plot(drift, quantity="drift")
    assert_allclose(line(drift, "drift"), [X, -0.1 * X])
    profile(0).plot(diffusion, quantity="diffusion")
    assert_allclose(line(diffusion, "diffusion"), [X, [0.02] * 4])
    flow.plot(plane, variable=1)
    assert_allclose(mesh_of(plane), np.tile(0.02 * Y, (4, 1)))


def test_a_sweep_has_a_curve_for_each_binning(ax):
    rows = np.column_stack([X, 0.9 * X, X * np.nan]).ravel()
    fk.sweep(rows, {"four": X_AXIS, "two": fk.Axis(2, -2, 2)}).plot(ax)
    assert_allclose(line(ax, "four"), [X, -0.1 * X])
    assert_allclose(line(ax, "two"), [[-1, 1], [0.1, -0.1]])


def test_an_equation_of_a_double_well(data_dir):
    drift, diffusion = fk.load(data_dir / "v1/equation.npz").plot(Figure().subplots(1, 2))
    for label, tolerance in ("Equation", 0.03), ("Binned", 0.2):
        x, h = line(drift, label)
        inner = abs(x) < 1
        assert inner.sum() > 5
        assert_allclose(h[inner], (x - x**3)[inner], atol=tolerance)
    assert_allclose(line(diffusion, "Equation")[1][inner], 0.2 + 0.1 * x[inner] ** 2, rtol=0.1)


def test_a_statistic_draws_its_table(ax):
    series = fk.Series([1.0, 3, 5, 9, 0, 2], names=["P"], units=["kW"])
    fk.summarize(series, {"means": stats.Windows(0, 2)})["means"].plot(ax, color="red")
    assert_allclose(ax.lines[0].get_data(), [[0, 1, 2], [2, 7, 1]])
    assert (ax.lines[0].get_color(), ax.get_ylabel()) == ("red", "mean P (kW)")


def test_a_power_curve(ax):
    wind.PowerCurve(np.array([4.0, 8]), np.array([50.0, 900]), units=("m/s", "kW")).plot(ax)
    assert_allclose(ax.lines[0].get_data(), [[4, 8], [50, 900]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("wind speed (m/s)", "power (kW)")


TURBINE, TRUE_CURVE = models.turbine(models.weibull_wind(20_000, 9, seed=1), 1)
SPEEDS = TURBINE.values[:, 0]


def test_a_change_of_power(ax):
    weaker = TURBINE.replace(values=TURBINE.values * [1, 0.95, 1])
    wind.compare(TURBINE, weaker).plot(ax)
    speeds, changes = np.array(ax.lines[0].get_data(), float)
    producing = speeds > 5
    assert producing.sum() > 10
    assert_allclose(changes[producing], -0.05 * TRUE_CURVE(speeds[producing]), atol=2)


STOPPED = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(SPEEDS, 30).min(1) > 8)[0]
"""The first of 30 windy rows in which the turbine of `study` stands still."""


@pytest.fixture(scope="module")
def study():
    values = TURBINE.values.copy()
    values[STOPPED : STOPPED + 30, 1] = 0
    return wind.analyze(TURBINE.replace(values=values), bins=(30, 30, 1), steps=1000, resamples=0)


def test_operating_states(study):
    by_speed, by_time = Figure().subplots(2)
    report.plot_operation(by_speed, study)
    report.plot_operation(by_time, study, over_time=True)
    rows = STOPPED + np.arange(30)
    assert_allclose(line(by_speed, "stopped: 30 rows"), [SPEEDS[rows], np.zeros(30)])
    assert_allclose(line(by_speed, "normal"), np.delete(TURBINE.values[:, :2], rows, 0).T)
    np.testing.assert_array_equal(by_time.lines[0].get_xdata(), TURBINE.times[rows])


def test_power_curves(study):
    curves, differences = Figure().subplots(2)
    report.plot_power_curves(curves, study)
    speeds, power = line(curves, "IEC")
    assert_allclose(power, TRUE_CURVE(speeds), atol=20)
    rated = speeds[0] + np.arange(0, 12, 0.01)
    assert_allclose(line(curves, "rated speed")[0], rated[TRUE_CURVE(rated) > 2940][0], atol=0.4)
    report.plot_power_curves(differences, study, difference=True)
    assert_allclose(line(differences, "IEC")[1], 0, atol=1e-9)
    at, mode = line(curves, "mode")
    expected = mode - np.interp(at, speeds, power, left=np.nan, right=np.nan)
    assert_allclose(line(differences, "mode"), [at, expected])


def test_regions(ax, study):
    report.plot_regions(ax, replace(study, regions=wind.Regions(9, 12, "power curve")))
    (shaded,) = ax.patches
    assert (shaded.get_x(), shaded.get_width()) == (9, 3)
    numerals = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert numerals["III"] < 9 < numerals["II"] < 12 < numerals["I"]
    speeds, power = line(ax, "likeliest power")
    assert_allclose(power, TRUE_CURVE(speeds), atol=200)  # two bins of power


def test_the_wind_climate(ax, study):
    report.plot_wind_climate(ax, study)
    density, edges, _ = ax.patches[0].get_data()
    assert_allclose(density, np.histogram(SPEEDS, edges, density=True)[0], atol=1e-3)
    v, fitted = line(ax, "Weibull")
    assert_allclose(fitted, 2 * v / 81 * np.exp(-((v / 9) ** 2)), atol=0.012)
    assert_allclose(line(ax, "mean")[0], SPEEDS.mean())
    assert_allclose(line(ax, "mode")[0], 9 / np.sqrt(2), rtol=0.1)
    assert_allclose(line(ax, "threshold")[0], np.quantile(SPEEDS, 0.97), rtol=1e-3)


def test_a_figure_is_saved_under_the_users_own_layout():
    with matplotlib.rc_context({"figure.constrained_layout.use": True}):
        figure, ((ax,),) = canvas.panels(1, 1)
        figure.colorbar(ax.pcolormesh(np.eye(2)))
        assert canvas.png(figure).startswith(b"\x89PNG")


def test_no_band_is_drawn_over_masked_bins(ax):
    values = np.random.default_rng(0).normal(size=2000)
    spread = analysis.bootstrap(values, lambda r: r.estimate([X_AXIS]).drift, seed=1, resamples=39)
    km = fk.estimate(values, [X_AXIS]).where(X < 1)
    report.plot_profile(ax, km, "drift", uncertainty=spread)
    assert ax.collections[0].get_paths()[0].vertices[:, 0].max() < 1
