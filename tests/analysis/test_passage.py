"""Chains as deeptime and QuantEcon analyse them."""

import numpy as np
import pytest
import quantecon
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.tools import analysis as peer
from scipy import sparse

import fastkm as fk
import models
from fastkm import analysis
from fastkm.models.chain import structure


def ring(size, seed):
    rng, rows = np.random.default_rng(seed), np.repeat(np.arange(size), 4)
    columns = (rows + np.tile([-1, 0, 1, 7], size)) % size
    weights = rng.random((size, 4))
    return sparse.csr_array(((weights / weights.sum(1)[:, None]).ravel(), (rows, columns)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("size", [30, 700])
def test_against_deeptime(size):
    chain, dense = fk.MarkovChain(ring(size, 1), dt=0.5), ring(size, 1).toarray()
    expected = peer.timescales(dense, tau=0.5, k=5)[1:]
    np.testing.assert_allclose(analysis.relaxation_times(chain, 4), expected, rtol=1e-6)
    np.testing.assert_allclose(
        analysis.passage_times(chain, [3, 4]), peer.mfpt(dense, [3, 4]) / 2, atol=1e-9
    )
    found = analysis.committor(chain, np.arange(size) < 2, 20)
    np.testing.assert_allclose(found, peer.committor(dense, [0, 1], [20]), atol=1e-12)


def test_a_reducible_chain():
    matrix = np.zeros((6, 6))
    matrix[[0, 0, 1, 1, 2, 3, 4, 5, 5], [1, 2, 1, 4, 2, 0, 1, 4, 5]] = [
        *[0.5] * 4,
        1,
        1,
        1,
        0.25,
        0.75,
    ]
    chain, other = fk.MarkovChain(matrix), quantecon.MarkovChain(matrix)
    distributions = {tuple(np.flatnonzero(x)): x[x > 0] for x in other.stationary_distributions}
    found = analysis.closed_classes(chain)
    assert [tuple(x.states) for x in found] == sorted(distributions) == [(1, 4), (2,)]
    np.testing.assert_allclose(found[0].stationary, distributions[1, 4])
    assert analysis.passage_times(chain, 4).tolist() == [np.inf, 2, np.inf, np.inf, 0, 4]
    assert analysis.committor(chain, 5, 2).tolist() == [0.5, 0, 1, 0.5, 0, 0]
    assert analysis.relaxation_times(chain, 2) == pytest.approx([np.inf, -1 / np.log(0.75)])
    for bad in 6, [], [True], 0.5:
        with pytest.raises(fk.InputError, match="states from 0 to 5"):
            analysis.passage_times(chain, bad)


@pytest.mark.parametrize("lag", [2, 5])
def test_a_fit_at_a_lag(tmp_path, lag):
    model = fk.MarkovChain(ring(12, 2))
    parts = [model.simulate(n, seed=n).to_states() for n in (3000, 4, 11, 998, 7)]
    chain = fk.fit(fk.Trajectories(parts), [fk.Axis(12, -0.5, 11.5)], lag=lag, dt=0.5)
    for own, steps in (chain.counts, lag), (chain.two_step_counts, 2 * lag):
        counts = TransitionCountEstimator.count("sliding", parts, steps)
        np.testing.assert_array_equal(own.toarray(), counts)
    chain.save(tmp_path / "c")
    assert (fk.load(tmp_path / "c").lag, chain.dt) == (lag, lag / 2)
    with pytest.raises(fk.InputError, match=f"at lag {lag}"):
        analysis.held_out_coverage(chain, parts[0])


@pytest.mark.parametrize("members", [3, 40])
def test_a_start_for_each_member(members):
    chain, starts = fk.MarkovChain(ring(50, 3)), np.arange(members)[::-1]
    runs = chain.ensemble(members, 30, seed=1, start=starts)
    alone = [
        chain.simulate(30, seed=1, stream=k, start=x).to_states() for k, x in enumerate(starts)
    ]
    np.testing.assert_array_equal(runs.to_states(), alone)
    np.testing.assert_array_equal(runs[1].to_states(), alone[1])
    streamed, stored = (
        fk.estimate(x, [fk.Axis(50, 0, 50)]) for x in (runs, fk.Trajectories(alone))
    )
    np.testing.assert_array_equal(streamed.counts, stored.counts)
    with pytest.raises(fk.InputError, match="from 0 to 49"):
        chain.ensemble(2, 5, seed=1, start=[0, 50])


def test_a_float_is_a_value():
    chain = fk.MarkovChain([[0.9, 0.1, 0], [0.3, 0.4, 0.3], [0, 0.5, 0.5]], [-1.0, 0, 1])
    with pytest.warns(fk.FastkmWarning, match="taken as values"):  # 1 is also a state's number
        by_value = analysis.passage_times(chain, 1.0)
    np.testing.assert_array_equal(by_value, analysis.passage_times(chain, 2))
    np.testing.assert_array_equal(
        analysis.passage_times(chain, -1.0), analysis.passage_times(chain, 0)
    )
    with pytest.raises(fk.InputError, match="No state has the value 2"):
        analysis.passage_times(chain, 2.0)


@pytest.fixture(scope="module")
def wide_chain():
    """Too wide for a quick elimination."""
    chain = fk.fit(models.ornstein_uhlenbeck(10**6, 1, np.eye(2), 0.02, seed=1), [75, 75])
    inner = abs(chain.values[:, 0]) <= 3
    assert not structure.is_narrow(chain.matrix[inner][:, inner])
    return chain


def solved_densely(chain, free, gains):
    inner = chain.matrix[free][:, free].toarray()
    return np.linalg.solve(np.eye(len(inner)) - inner, gains[free])


def test_a_wide_chain_needs_no_factors(wide_chain, monkeypatch):
    monkeypatch.delattr(structure, "factorised")
    x = wide_chain.values[:, 0]
    times = analysis.passage_times(wide_chain, x > 2)
    np.testing.assert_allclose(
        times[x <= 2], solved_densely(wide_chain, x <= 2, np.ones(x.size)), rtol=1e-7
    )
    probabilities = analysis.committor(wide_chain, x < -3, x > 3)
    free = abs(x) <= 3
    expected = solved_densely(wide_chain, free, wide_chain.matrix @ (x > 3))
    np.testing.assert_allclose(probabilities[free], expected, rtol=1e-7)


def test_tiny_chances_of_a_wide_chain_keep_their_digits(wide_chain):
    """Iteration cannot give them, as the others' rounding swamps them."""
    states = wide_chain.states
    leak = sparse.csr_array(np.full((states, 1), 0.9))
    leaky = sparse.block_array([[0.1 * wide_chain.matrix, leak], [None, sparse.eye_array(1)]])
    chain = fk.MarkovChain(leaky.tocsr())
    goal = np.append(wide_chain.values[:, 0] > 3, False)
    probabilities = analysis.committor(chain, states, goal)
    free = np.flatnonzero(~goal)[:-1]
    assert probabilities[free].min() < 1e-20
    np.testing.assert_allclose(probabilities[free], (chain.matrix @ probabilities)[free], rtol=1e-9)
