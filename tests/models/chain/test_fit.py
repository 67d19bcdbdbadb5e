import json

import numpy as np
import pytest
from scipy import optimize, special

import fastkm as fk
import models
from fastkm.models.chain import likelihood, pairs

pytestmark = pytest.mark.filterwarnings("ignore:.*small beside its cells")

COMPASS = fk.Axis(12, 0, 360, circular=True)


def test_the_reference_chain(sample, sample_chain, data_dir):
    account = sample_chain.account
    one_step = fk.fit(sample, [60, 80, COMPASS], estimator="one-step")
    assert {
        "rows_on_time_grid": len(sample),
        "complete_rows": account.complete_rows,
        "states_visited": account.states_visited,
        "states_kept": sample_chain.states,
        "one_step_pairs": sample_chain.counts.sum(),
        "transitions": sample_chain.matrix.nnz,
        "two_step_pairs": account.two_step_pairs,
        "objective_one_step": round(one_step.account.objective, 3),
        "objective_two_step": round(account.objective, 3),
    } == json.loads((data_dir / "reference-chain.json").read_text())
    distribution = sample_chain.stationary
    np.testing.assert_allclose(distribution @ sample_chain.matrix, distribution, atol=1e-14)
    assert (sample_chain.dt, sample_chain.time_unit) == (600, "s")


def test_two_step_matches_a_general_optimiser():
    states = np.random.default_rng(0).choice(3, 300, p=[0.5, 0.3, 0.2])
    chain = fk.fit(states, 3)
    one, two = np.zeros((2, 3, 3))
    np.add.at(one, (states[:-1], states[1:]), 1)
    np.add.at(two, (states[:-2], states[2:]), 1)

    def objective(logits):
        p = special.softmax(logits.reshape(3, 3), axis=1)
        return -(one * np.log(p)).sum() - (two * np.log(p @ p)).sum()

    best = optimize.minimize(objective, np.zeros(9))
    assert chain.account.objective == pytest.approx(best.fun, abs=1e-6)
    expected = special.softmax(best.x.reshape(3, 3), axis=1)
    np.testing.assert_allclose(chain.matrix.toarray(), expected, atol=1e-5)
    normalised = one / one.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fk.fit(states, 3, estimator="one-step").matrix.toarray(), normalised)


def test_the_rows_in_a_kernel_call_change_nothing(monkeypatch):
    values = models.ornstein_uhlenbeck(3000, 1, np.eye(2), 0.1, seed=1)
    whole = fk.fit(values, 6, state_values="mean")
    monkeypatch.setattr(pairs, "_CALL_ROWS", 7)
    pieces = fk.fit(values, 6, state_values="mean")
    assert pieces.account == whole.account
    np.testing.assert_array_equal(pieces.matrix.toarray(), whole.matrix.toarray())


def test_the_accelerated_fit_is_that_of_plain_em_on_any_threads(monkeypatch):
    monkeypatch.setattr(likelihood, "_PATHS_IN_A_PART", 100)
    monkeypatch.setattr(likelihood, "_PATHS_FOR_A_TRANSITION", 1)
    values = models.ornstein_uhlenbeck(5000, 1, np.eye(2), 0.1, seed=1)
    one, two = (fk.fit(values, 9, threads=n) for n in (1, 2))
    np.testing.assert_array_equal(one.matrix.data, two.matrix.data)
    first, second = one.counts.toarray(), one.two_step_counts.toarray()
    p = first / first.sum(axis=1, keepdims=True)
    for _ in range(2000):
        weights = second / np.where(second, p @ p, 1)
        p = first + p * (weights @ p.T + p.T @ weights)
        p /= p.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(one.matrix.toarray(), p, atol=1e-6)


def test_a_dead_end_is_dropped_and_reported():
    chain = fk.fit([0, 1, 0, 1, 2], 3)
    np.testing.assert_array_equal(chain.matrix.toarray(), [[0, 1], [1, 0]])
    assert (chain.account.states_visited, chain.account.rows_in_dropped_states) == (3, 1)


@pytest.mark.parametrize(
    "data", [[0, 0, 0, np.nan, 1, 1], fk.Trajectories([[0, 0, 0], [1, 1]])], ids=["gap", "parts"]
)
def test_no_transition_crosses_a_gap(data):
    chain = fk.fit(data, 2)
    assert (chain.states, chain.values[0, 0], chain.account.one_step_pairs) == (1, 0.25, 2)


def test_states_are_in_c_order_with_centres_or_means():
    rows = np.array([[1.2, 359], [0.1, 200], [0.3, 10], [1.4, -3]] * 3)
    axes = [fk.Axis(2, 0, 2), fk.Axis(2, 0, 360, circular=True)]
    assert fk.fit(rows, axes).values.tolist() == [[0.5, 90], [0.5, 270], [1.5, 270]]
    means = fk.fit(rows, axes, state_values="mean").values
    np.testing.assert_allclose(means, [[0.3, 10], [0.1, 200], [1.3, 358]])


def test_rows_outside_the_axes_are_counted():
    assert fk.fit([0, 1, 0, 7, 0, 1], [fk.Axis(2, 0, 1)]).account.rows_out_of_range == 1


def test_a_spike_earns_a_warning(sample):
    values = sample.values[:, :2].copy()
    values[500, 0] = 90
    for call in (fk.fit, fk.estimate):
        with pytest.warns(fk.FastkmWarning, match="outliers stretch 'x0'"):
            call(values, [60, 80])


def test_bins_that_split_cells_earn_a_warning(sample_chain):
    with pytest.warns(fk.FastkmWarning, match="30 or 60 bins do not"):
        fk.estimate(sample_chain, 40, variables="Ws_avg")
    assert fk.estimate(sample_chain, 6, variables=2).axes == (fk.Axis(6, 0, 360, circular=True),)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.arange(5), {}, "never returns"),
        ([0, 1, 0], {"estimator": "mle"}, "estimator"),
        ([[0, np.nan], [np.nan, 1]], {}, "list of arrays"),
        (np.array([[0, np.nan], [np.nan, 1], [1, np.nan], [np.nan, 0]]), {}, "No row is complete"),
    ],
)
def test_nothing_to_fit(data, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.fit(data, 5, **options)


def test_the_set_with_most_rows_is_kept_and_not_that_with_most_states():
    with pytest.warns(fk.FastkmWarning, match="not connected"):
        chain = fk.fit([0, 1, 2, 3] * 5 + [4, 5] * 50, [fk.Axis(6, -0.5, 5.5)])
    assert chain.values.ravel().tolist() == [4, 5]


def test_a_two_step_fit_of_noise_in_many_bins_is_refused():
    noise = np.random.default_rng(1).normal(size=10**6)
    with pytest.raises(fk.InputError, match=r"would weigh.*one-step"):
        fk.fit(noise, 5000)
    assert fk.fit(noise, 1000, estimator="one-step").states > 800


def test_a_chain_of_less_than_half_the_rows_is_refused():
    wells = np.random.default_rng(1).random((3, 1000)) + np.array([[0], [2], [4]])
    with pytest.raises(fk.InputError, match="2,000 of 3,000 rows"):
        fk.fit(wells.ravel(), 10)


def test_a_chain_on_an_arc_of_a_circle_is_refused():
    turning = fk.Langevin(1.0, 1.0, dt=0.1, axes=[fk.Axis(1, 0, 6, circular=True)])
    with pytest.raises(fk.InputError, match="do not go once around"):
        fk.fit(turning.simulate(1000, seed=1, start=1.0), [fk.Axis(10, -1, 1)])


def test_a_passage_time_that_rounding_would_decide_is_refused():
    up, down = np.full(39, 0.1), np.full(39, 0.5)
    matrix = np.diag(up, 1) + np.diag(down, -1)
    queue = fk.MarkovChain(matrix + np.diag(1 - matrix.sum(axis=1)))
    with pytest.raises(fk.InputError, match="rounding would decide"):
        fk.analysis.passage_times(queue, 39)
