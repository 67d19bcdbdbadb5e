"""What a user of NumPy and pandas tries first."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fastkm as fk
import models
from fastkm import stats, wind


@pytest.mark.parametrize(
    "clock", [{"start": "2020-03-01", "dt": 600}, {"dt": 1 / 3}, {"dt": 0.2, "time_unit": "ps"}, {}]
)
def test_a_frame_is_taken_back(clock):
    values = np.random.default_rng(0).uniform(0, 360, (300, 2))
    values[7] = np.nan
    circular = {"phi": (0, 360)}
    series = fk.Series(values, names=["x", "phi"], units=["m", "°"], circular=circular, **clock)
    frame = series.to_pandas()
    np.testing.assert_array_equal(frame.index, series.times)
    back, direct = fk.estimate(frame, 3), fk.estimate(series, 3)
    models.assert_same(back, direct)
    models.assert_same(fk.estimate(frame.reset_index(), 3), direct)
    assert (back.units, back.dt, back.time_unit) == (direct.units, direct.dt, direct.time_unit)


def test_runs_and_ensembles_as_frames(sample_chain):
    runs = sample_chain.ensemble(3, 50, seed=1, begin="2030")[1:]
    frame = runs.to_pandas()
    np.testing.assert_array_equal(frame.loc[2], np.asarray(runs[1]))
    assert runs[0].to_pandas().index[1] == pd.Timestamp("2030-01-01 00:10")
    axes = sample_chain.axes
    np.testing.assert_array_equal(fk.estimate(frame, axes).counts, fk.estimate(runs, axes).counts)


def test_turbines_from_frames(sample_turbine):
    series = sample_turbine[:6000]
    curve = wind.iec_curve(series)
    own = series.to_pandas()
    foreign = pd.DataFrame(series.values[:, 1::-1], series.times, ["power", "wind speed"])
    renamed = own.rename(columns={"P_avg": "power"})
    with pytest.raises(fk.InputError, match="which of"):
        wind.iec_curve(own[["Ws_avg", "Wa_avg"]])
    assert wind.iec_curve(own.assign(P_avg=own.P_avg / 1000)).units == ("m/s", "")
    for frame in own, own[own.columns[::-1]], renamed, foreign, foreign.reset_index():
        np.testing.assert_array_equal(wind.iec_curve(frame).power, curve.power)
        assert wind.wind_climate(frame) == wind.wind_climate(series)
        assert wind.classify(frame).stopped.sum() == wind.classify(series).stopped.sum()
    assert wind.fit_turbine(own, bins=[30, 40, 2], estimator="one-step").units == series.units
    assert curve.to_pandas().attrs["units"] == {"speed": "m/s", "power": "kW"}


def test_roles_are_names(sample_turbine, sample_chain):
    assert sample_turbine["power"].names == ("P_avg",)
    assert fk.estimate(sample_turbine, 5, variables="speed").names == ("Ws_avg",)
    run = sample_chain.simulate(100, seed=1)
    assert fk.summarize(run, {"x": stats.Spells("power", below=9)})["x"].name == "P_avg"
    odd = wind.read_turbine(pd.DataFrame({"a": [3, 9], "b": [0, 900]}), speed="a", power="b")
    assert odd["power"].names == ("b",)
    with pytest.raises(fk.InputError, match="no variable 'power'"):
        fk.Series([1, 2])["power"]


def test_plots_and_items():
    x = models.ornstein_uhlenbeck(5000, 1, np.eye(2), 0.1, seed=1)
    km = fk.estimate(x, 8, variables=0, errors=True)
    ax = km.plot(Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), km.drift[:, 0])
    assert [len(own.collections) for own in ax.figure.axes] == [1, 1]
    assert not fk.estimate(x, 8, variables=0).plot(Figure().subplots()).collections
    many = fk.sweep(x, [[4, 5], [6, 7]])
    mesh = many[0].plot(Figure().subplots(), quantity="diffusion", variable=1).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), many[0].diffusion[..., 1, 1].T)
    assert {label: own.shape for label, own in many.items()} == {"4x5": (4, 5), "6x7": (6, 7)}


def test_errors_name_the_right_argument():
    with pytest.raises(fk.InputError, match="Use lags="):
        fk.estimate([1, 2, 3], 2, lag=2)
    with pytest.raises(TypeError, match="Use lag="):
        fk.fit([1, 2, 3], 2, lags=2)
    with pytest.raises(fk.InputError, match="choose_bins"):
        fk.estimate([1, 2, 3], bins="auto")


def test_like_warnings_of_a_park_are_said_once():
    speed = np.random.default_rng(0).uniform(3, 12, 50)
    park = {f"T{k}": pd.DataFrame({"speed": speed, "power": -k * speed}) for k in range(1, 41)}
    with pytest.warns(fk.FastkmWarning, match="does not rise.*for 40 of them") as caught:
        wind.read_park(park)
    assert len(caught) == 1


def test_a_parks_export_has_a_total(data_dir, tmp_path):
    model = fk.load(data_dir / "v2/coupled.npz")
    run = model.simulate(60, seed=1)
    run.write(tmp_path / "x.csv", total=True)
    powers = run.to_values().reshape(60, len(model.members), -1)[..., -1]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "x.csv")["total"], powers.sum(axis=1))
