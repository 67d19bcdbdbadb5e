import numpy as np
import pytest
from scipy import signal

import fastkm as fk
import models
from fastkm import analysis


def test_the_sample_against_independent_figures(sample, sample_chain):
    memory = analysis.compare_autocorrelation(sample_chain, sample, "Ws_avg")
    np.testing.assert_allclose(memory.data[[6, 36, 144]], [0.887, 0.613, 0.307], atol=0.002)
    np.testing.assert_allclose(memory.chain[[6, 36, 144]], [0.851, 0.423, 0.040], atol=0.002)
    assert 0 < analysis.compare_density(sample_chain, sample, "P_avg").distance < 0.003
    assert analysis.compare_density(sample_chain, sample, [0, 1]).data.shape == (60, 80)
    assert 0.45 < analysis.held_out_coverage(sample_chain, sample).transitions < 0.6
    assert analysis.chapman_kolmogorov(sample, variables=0, seed=1).p_value == 0.01


def test_a_two_state_chain_in_closed_form():
    data = fk.MarkovChain([[0.9, 0.1], [0.2, 0.8]]).simulate(200_000, seed=1).to_values()
    data[::13] = np.nan
    chain = fk.fit(data, 2)
    memory = analysis.compare_autocorrelation(chain, data, 0, lags=5)
    spells = analysis.compare_persistence(chain.simulate(200_000, seed=2), data, 0, threshold=0.5)
    for side in ("data", "chain"):
        np.testing.assert_allclose(getattr(memory, side), 0.7 ** np.arange(6), atol=0.01)
        np.testing.assert_allclose(
            getattr(spells.survival, side)[:8], 0.8 ** np.arange(8), atol=0.015
        )
    assert (spells.mean_data, spells.mean_chain) == pytest.approx((5, 5), rel=0.03)


def test_held_out_coverage_by_hand():
    data = [0, 1, 0, 1, 2, 0, 1, 0, 1, 0]
    coverage = analysis.held_out_coverage(fk.fit(data, 3), data, folds=2)
    assert (coverage.states, coverage.transitions) == pytest.approx((9 / 10, 7 / 9))


def test_the_chain_loses_the_daily_cycle():
    hours = np.arange(24 * 400) + 6
    values = np.cos(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(size=hours.size)
    series = fk.Series(values, dt=3600, start="2020-01-01T06:00")
    run = fk.fit(series, 10).simulate(10**5, seed=1)
    cycle = analysis.compare_daily_cycle(run, series, 0)
    np.testing.assert_allclose(cycle.data, np.cos(2 * np.pi * np.arange(24) / 24), atol=0.2)
    assert np.ptp(cycle.chain) < 0.15
    with pytest.raises(fk.InputError, match="timestamps"):
        analysis.compare_daily_cycle(run, values, 0)


def test_stationarity():
    assert analysis.stationarity(models.birth_death(5).simulate(10**5, seed=1)).stationary
    assert not analysis.stationarity(
        models.birth_death(500).simulate(2000, seed=1, start=0)
    ).stationary


def test_chapman_kolmogorov_holds_its_level_and_has_power():
    p_values = [
        analysis.chapman_kolmogorov(models.ornstein_uhlenbeck(5000, 1, 1, 0.1, s), seed=s).p_value
        for s in range(40)
    ]
    assert np.mean(np.array(p_values) <= 0.05) <= 0.15
    assert 0.3 < np.mean(p_values) < 0.7
    second_order = signal.lfilter([1], [1, -0.5, -0.4], np.random.default_rng(0).normal(size=5000))
    assert analysis.chapman_kolmogorov(second_order, seed=1).p_value == 0.01


def test_lags_and_the_fourth_coefficient_of_a_diffusion():
    x = models.ornstein_uhlenbeck(10**6, 1, 2, 0.01, seed=1)
    km = fk.estimate(x, [fk.Axis(6, -2, 2)], lags=[1, 10], order=4, dt=0.01)
    np.testing.assert_allclose(analysis.diffusion_by_lag(km)[0], 2, rtol=0.02)
    assert analysis.diffusion_by_lag(km)[1, 0] < 1.92
    np.testing.assert_allclose(analysis.pawula_ratio(km.at_lag(1)), 0.005, rtol=0.04)


def test_a_trend_and_an_offset_each_spoil_stationarity():
    sweep = analysis.stationarity(models.cycle(2000).simulate(2000, seed=1, start=0))
    assert sweep.means.mean() == pytest.approx(sweep.expected[0])
    assert not sweep.stationary
    stuck = fk.MarkovChain(models.two_wells(1e-12).matrix, np.arange(8))
    assert not analysis.stationarity(stuck.simulate(10**5, seed=1, start=0)).stationary


def test_directions_wrap_and_time_steps_must_agree():
    noise = np.random.default_rng(0).normal(0, 20, 24_000)
    series = fk.Series(noise % 360, dt=3600, start="2020")
    chain = fk.fit(series, [fk.Axis(36, 0, 360, circular=True)])
    assert analysis.compare_daily_cycle(chain.simulate(10**5, seed=1), series, 0).distance < 3
    with pytest.raises(fk.InputError, match="time step of 600 s"):
        analysis.compare_density(chain, series.replace(dt=600))


def test_a_large_ensemble_of_short_members_is_stationary():
    runs = fk.Langevin(lambda x: -x, 1.0, dt=0.1).ensemble(300, 600, seed=1, start=0.0)
    assert analysis.stationarity(runs[:, 100:]).stationary
