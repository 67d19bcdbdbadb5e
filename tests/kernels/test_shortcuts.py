"""The paths that only large inputs take, each against a plain way to the same numbers."""

import numpy as np
import pytest
from scipy import sparse, stats

import fastkm as fk
import models
import naive
from _fastkm_kernels.cpu import steered
from _fastkm_kernels.draws import key_for
from _fastkm_kernels.protocol import Key
from chunks import walked, walker_of
from contract import EVEN, ROUND, ROUND_UNEVEN, UNEVEN, unmix
from fastkm import analysis
from fastkm.analysis.intervals.cramer_rao import _hessian
from fastkm.engine import backends
from fastkm.models.chain import structure

pytestmark = pytest.mark.filterwarnings("ignore:.*small beside its cells")


@pytest.mark.parametrize("axis", [EVEN, UNEVEN, ROUND, ROUND_UNEVEN])
def test_the_bins_of_many_values(axis):
    near = [np.nextafter(axis.edges, side) for side in (-np.inf, np.inf)]
    few = np.concatenate([models.rough_series(500, 1, seed=1)[:, 0], axis.edges, *near])
    many = np.tile(few, (200, 1)).T
    np.testing.assert_array_equal(axis.index(many), np.tile(axis.index(few), (200, 1)).T)
    assert few.flags.writeable


@pytest.mark.parametrize("threads", [1, 3])
def test_pairs_by_move_and_beyond(threads):
    """There are 399 moves, too many for a column each."""
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.choice([0, 1, -1, 77], 3 * 10**6)) % 200
    states[::50] = rng.integers(0, 200, states[::50].size)
    values = np.where(rng.random(states.size) < 0.01, np.nan, states).reshape(1000, -1, 1)
    data, bins = fk.Trajectories(values), [fk.Axis(200, 0, 200)]
    chain = fk.fit(data, bins, estimator="one-step", threads=threads)
    for lag, counts in (1, chain.counts), (2, chain.two_step_counts):
        codes = 200 * values[:, :-lag] + values[:, lag:] + 0 * values[:, 1 : 3001 - lag]
        expected = np.bincount(codes[np.isfinite(codes)].astype(int))
        np.testing.assert_array_equal(counts.toarray().ravel(), expected)


def test_a_chain_too_large_for_the_cache():
    rng, size = np.random.default_rng(0), 70_000
    indptr = np.cumsum([0, 3, *rng.integers(1, 33, size - 1)])
    matrix = sparse.csr_array((rng.random(indptr[-1]), rng.integers(0, size, indptr[-1]), indptr))
    matrix.data[:3], matrix.indices[:3] = [0.5, 2.0**-50, 0.5 - 2.0**-50], [0, 1, 2]
    matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(indptr))
    chain = fk.MarkovChain(matrix)
    assert chain.matrix.nnz > 2**20
    out = walked(backends.cpu(1), chain, key_for(1, 0), 0, 9, 3000)
    np.testing.assert_array_equal(out, naive.walk(chain.matrix, out.size + 1, 1, 9)[1:])
    for bits, state in (2**63 - 1, 0), (2**63, 1), (2**63 + 2**14, 2):  # ties in the top half
        key = Key(-unmix(bits) % 2**64, unmix(bits))  # its first draw is 0
        assert walked(backends.cpu(1), chain, key, 0, 0, 2).tolist() == [0, state]


@pytest.mark.parametrize("level", [None, 0])
def test_a_drivers_memories_on_several_threads(data_dir, level):
    """Under a constant level, sums stop short of each other, so a guess is wrong."""
    track = walker_of(fk.load(data_dir / "v1/coupled.npz")).driver
    transitions = np.random.default_rng(0).integers(0, track.targets.size, 300_000).astype(np.int32)
    if level is not None:
        transitions[:9000], transitions[9000:] = (
            track.levels[track.targets].argmax(),
            transitions[0],
        )
    run_state = track.resting(np.array([level or 0]))[:, 0]
    found = []
    for threads in (1, 4):
        path, inputs = (
            transitions.copy(),
            np.empty((2 + track.rates.size, transitions.size), np.int16),
        )
        steered.list_inputs(
            track.walk.rule, track.scores.astype(np.int16), run_state, path, inputs, threads
        )
        found.append(np.vstack([path, inputs]))
    np.testing.assert_array_equal(*found)


def test_the_wasserstein_distance():
    x = np.random.default_rng(0).gamma(2, size=(3000, 2)).round(1) + 1e6
    chain = fk.fit(x, [5, 9])
    each = [
        stats.wasserstein_distance(x[:, k], chain.values[:, k], None, chain.stationary)
        / x[:, k].std()
        for k in range(2)
    ]
    found = analysis.sweep_states(x, [[5, 9]])["marginal_distance"].item()
    assert found == pytest.approx(np.mean(each), rel=1e-7)


def test_the_diagonal_of_the_hessian():
    chain = fk.fit(models.ornstein_uhlenbeck(3000, 1, np.eye(2), 0.1, seed=1), 5)
    np.testing.assert_allclose(_hessian(chain, True), np.diag(_hessian(chain, False)))


def test_a_stationary_distribution_from_a_guess(sample_chain, monkeypatch):
    distribution = sample_chain.stationary
    monkeypatch.delattr(structure, "stationary_distribution")
    guess = distribution * np.random.default_rng(0).uniform(0.5, 1.5, distribution.size)
    assert (
        np.abs(
            structure.distribution_near(sample_chain.matrix, guess / guess.sum()) - distribution
        ).sum()
        < 1e-6
    )
