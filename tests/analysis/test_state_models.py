"""Markov state models: integer states, detailed balance, and time scales."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import fastkm as fk
import models
from fastkm import analysis
from fastkm.engine.sources import as_source
from fastkm.models.chain import cautions

MATRIX = np.array([[0.97, 0.02, 0.01], [0.01, 0.96, 0.03], [0.03, 0.0, 0.97]])
LABELS = np.array([3, 27, 40])


def states(steps, seed):
    return LABELS[fk.MarkovChain(MATRIX).simulate(steps, seed=seed).to_states()]


def test_integer_states_are_taken_as_they_are(tmp_path):
    fk.fit(states(10**5, 1)).save(tmp_path / "m")
    chain = fk.load(tmp_path / "m")
    assert chain.values.ravel().tolist() == LABELS.tolist()
    np.testing.assert_allclose(chain.matrix.toarray(), MATRIX, atol=0.003)
    assert analysis.passage_times(chain, 27)[1] == 0
    assert chain.simulate(2, seed=1, start=40).to_values()[0] == 40
    assert fk.estimate(chain, 1).drift == pytest.approx(0, abs=1e-9)
    with pytest.raises(fk.InputError, match="1, which is no state"):
        analysis.passage_times(chain, 1)
    with pytest.raises(fk.InputError, match="whole numbers"):
        fk.fit([0, 0.5, 1, 0])


def test_the_reversible_fit(tmp_path):
    fk.fit(states(20_000, 2), reversible=True).save(tmp_path / "m")
    chain = fk.load(tmp_path / "m")
    counts = chain.counts.toarray()
    flows = both = counts + counts.T
    for _ in range(5000):
        load = counts.sum(axis=1) / flows.sum(axis=1)
        flows = both / (load[:, None] + load)
    np.testing.assert_allclose(chain.matrix.toarray(), flows / flows.sum(axis=1)[:, None], 1e-9)


def test_the_reversible_fit_beside_deeptime():
    msm = pytest.importorskip("deeptime.markov.msm")
    x = models.ornstein_uhlenbeck(20_000, 1, 1, 0.01, seed=1)
    chain = fk.fit(x, 25, lag=3, reversible=True)
    peer = msm.MaximumLikelihoodMSM(reversible=True, maxerr=1e-13).fit(chain.counts.toarray() * 1.0)
    np.testing.assert_allclose(
        chain.matrix.toarray(), peer.fetch_model().transition_matrix, atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("reversible", [False, True])
def test_time_scales_at_a_lag_have_intervals(reversible):
    truth = analysis.relaxation_times(fk.MarkovChain([[0.98, 0.02], [0.01, 0.99]]), 1)[0]
    held, widths = [], []
    for seed in range(30):
        runs = fk.MarkovChain([[0.98, 0.02], [0.01, 0.99]]).ensemble(4, 10**4, seed=seed)
        data = fk.Trajectories(runs.to_states())
        chain = fk.fit(data, lag=5, estimator="one-step", reversible=reversible)
        found = analysis.bootstrap(
            data,
            lambda r: analysis.relaxation_times(r.chain, 1),
            chain=chain,
            seed=1,
            resamples=39,
            threads=1,
        )
        (low,), (high,) = found.interval()
        held.append(low < truth < high)
        widths.append((high - low) / truth)
    assert sum(held) >= 26
    assert np.median(widths) < 0.3


@pytest.mark.parametrize("size", [100, 400, 600, 5000])
def test_a_queue(size):
    exact = 0.4 + 2 * np.sqrt(0.05) * np.cos(np.pi * np.arange(1, 4) / size)
    chain = models.birth_death(size, up=0.1, down=0.5)
    np.testing.assert_allclose(analysis.relaxation_times(chain, 3), -1 / np.log(exact), rtol=1e-6)


def test_a_queue_without_detailed_balance():
    """Its slowest rate tends to the least of the steps' generating function."""
    size = 300
    matrix = sparse.diags_array([0.3, 0.1], offsets=[-2, 1], shape=(size, size)).toarray()
    matrix[1, 0] = 0.3
    matrix += np.diag(1 - matrix.sum(axis=1))
    z = np.linspace(1, 4, 10_001)
    limit = -1 / np.log(0.6 + (0.3 / z**2 + 0.1 * z).min())
    assert analysis.relaxation_times(fk.MarkovChain(matrix), 1) == pytest.approx(limit, rel=0.002)


@pytest.mark.parametrize("size", [5, 300])
def test_each_further_closed_class_never_relaxes(size):
    block = models.birth_death(size).matrix.toarray()
    found = analysis.relaxation_times(fk.MarkovChain(linalg.block_diag(block, block, block)), 5)
    within = -1 / np.log(np.linalg.eigvalsh(block)[-2])
    np.testing.assert_allclose(found, [np.inf, np.inf, within, within, within])


def test_a_frame_is_a_matrix_by_its_labels():
    frame = pd.DataFrame([[0.1, 0.9], [0.7, 0.3]], ["dry", "wet"], ["wet", "dry"])
    np.testing.assert_allclose(fk.MarkovChain(frame).stationary, [0.75, 0.25])
    with pytest.raises(fk.InputError, match="the same labels"):
        fk.MarkovChain(frame.rename(columns={"wet": "rain"}))


def test_the_inflation_leaves_out_gaps_cuts_and_starts_outside():
    rng = np.random.default_rng(0)
    parts = [rng.normal(size=(size, 2)) + shift for size, shift in [(512, 0), (3001, 1), (700, -1)]]
    parts[1][100:110, 0] = np.nan
    axes = [fk.Axis(4, -2, 2)] * 2
    starts = np.concatenate([x[:-1] for x in parts])
    steps = np.concatenate([np.diff(x, axis=0) for x in parts])
    counts = (np.abs(starts) <= 2).all(axis=1) & np.isfinite(steps).all(axis=1)
    measured = cautions._mean_square_steps(as_source(fk.Trajectories(parts)), axes, 1)
    assert measured == pytest.approx(np.mean(steps[counts] ** 2, axis=0), rel=1e-12)


def test_the_account_gives_the_inflation_of_the_whole_record():
    steps = np.random.default_rng(0).normal(size=10**5) * np.repeat([20, 1], [35_000, 65_000])
    angle = np.cumsum(steps) % 360
    chain = fk.fit(angle, fk.Axis(12, 0, 360, circular=True), estimator="one-step")
    fitted = fk.estimate(chain, 1).diffusion.item()
    assert chain.account.inflation == pytest.approx([fitted / np.mean(steps**2 / 2)], rel=0.01)


def test_stationarity_judges_every_member():
    chain = fk.MarkovChain([[0.5, 0.5 - 1e-12, 1e-12], [0.5, 0.5, 0], [0, 1e-7, 1 - 1e-7]])
    assert analysis.stationarity(chain.ensemble(20, 4000, seed=1, start=0)).stationary
    assert not analysis.stationarity(
        chain.ensemble(20, 4000, seed=1, start=[0] + [2] * 19)
    ).stationary
