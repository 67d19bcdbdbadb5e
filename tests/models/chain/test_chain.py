import pickle

import numpy as np
import pytest
from scipy import sparse

import fastkm as fk
import models
import naive
from chunks import walker_of
from fastkm.models.chain import structure


def test_untidy_csr_gives_the_chain_of_the_dense_matrix():
    untidy = sparse.csr_array(([0.5, 0.0, 0.5, 0.25, 0.75, 1.0], [2, 0, 1, 0, 0, 1], [0, 3, 5, 6]))
    before = untidy.indices.copy()
    chains = fk.MarkovChain(untidy), fk.MarkovChain(untidy.toarray())
    np.testing.assert_array_equal(*(c.simulate(500, seed=1).to_states() for c in chains))
    np.testing.assert_array_equal(untidy.indices, before)


def malformed(kind):
    matrix = sparse.csr_array(np.eye(2)).asformat(kind)
    (matrix.coords[1] if kind == "coo" else matrix.indices)[1] = 9
    return matrix


@pytest.mark.parametrize(
    ("matrix", "values", "message"),
    [
        ([[1, 0], [0.5, 0.49]], None, "row 1 sums to 0.99"),
        ([[1, 0], [0, 0]], None, "row 1 sums to 0"),
        ([[1.5, -0.5], [0, 1]], None, "-0.5 in row 0"),
        ([[1, 0], [np.nan, 1]], None, "nan in row 1"),
        ([[1, 0]], None, "square"),
        (np.empty((0, 0)), None, "number of states"),
        ([["a"]], None, "real numbers"),
        (np.eye(2), [1, 2, 3], "one row for each"),
        (np.eye(2), [1, np.inf], "state 1"),
        *((malformed(kind), None, "malformed") for kind in ("csr", "csc", "coo")),
    ],
)
def test_bad_chains(matrix, values, message):
    with pytest.raises(fk.InputError, match=message):
        fk.MarkovChain(matrix, values)


def test_a_chain_cannot_be_changed():
    source = sparse.csr_array(np.full((2, 2), 0.5))
    chain = fk.MarkovChain(source)
    source.data[:] = 9
    assert chain.matrix.sum() == 2
    for array in (chain.matrix.data, chain.matrix.indices, chain.values, chain.stationary):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(AttributeError, match="immutable"):
        chain.dt = 2


@pytest.mark.parametrize(("states", "up"), [(5, 0.2), (3000, 0.3), (3000, 0.2), (3000, 0.45)])
def test_the_stationary_distribution_of_a_birth_death_chain_is_geometric(states, up):
    logs = np.arange(states) * np.log(up / 0.3)
    expected = np.exp(logs - logs.max())
    distribution = models.birth_death(states, up).stationary
    np.testing.assert_allclose(distribution, expected / expected.sum(), rtol=1e-9, atol=1e-300)


def test_the_stationary_distribution_of_two_barely_joined_wells():
    assert models.two_wells(1e-15).stationary[:4].sum() == pytest.approx(0.75, rel=1e-9)


def test_periodic_and_reducible_chains():
    np.testing.assert_allclose(models.cycle(5).stationary, 0.2)
    assert [walker_of(c).kernel_model.period for c in (models.cycle(5), models.periodic(4))] == [
        5,
        4,
    ]
    split = fk.MarkovChain(sparse.block_diag([models.cycle(2).matrix, models.cycle(3).matrix]))
    assert walker_of(split).kernel_model.period == 6
    for call in (lambda: split.simulate(5, seed=1), lambda: fk.estimate(split, 2)):
        with pytest.raises(fk.InputError, match=r"2 closed classes.*start="):
            call()
    assert split.simulate(4, seed=1, start=2).to_states().tolist() == [2, 3, 4, 2]


@pytest.mark.parametrize("chain", [models.random_chain(50, 1, 0.05), models.periodic(4)])
def test_the_three_solvers_agree(chain):
    matrix = chain.matrix.copy()
    np.testing.assert_allclose(structure._iterate(matrix, 10**5), chain.stationary, atol=1e-12)
    np.testing.assert_allclose(structure._factorise(matrix), chain.stationary, atol=1e-12)


def test_iteration_admits_that_it_has_stalled():
    assert structure._iterate(models.two_wells(1e-15).matrix, 1000) is None


def test_exact_coefficients_against_dense_matrix_powers():
    chain = models.random_chain(15, 2, width=3)
    axes = [fk.Axis(2, 0, 10), fk.Axis(2, 0, 7, circular=True), fk.Axis(1, 0, 8)]
    result = fk.estimate(chain, axes, lags=[1, 2, 5], order=4)
    assert result.counts is None
    change = chain.values[None] - chain.values[:, None]
    change[..., 1] = (change[..., 1] + 3.5) % 7 - 3.5
    cells = [
        tuple(naive.bin_of(x, a.edges, a.circular) for x, a in zip(row, axes, strict=True))
        for row in chain.values
    ]
    for lag in result.lags:
        flow = chain.stationary[:, None] * np.linalg.matrix_power(chain.matrix.toarray(), lag)
        for powers in ([1, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 1], [0, 0, 4], [0, 3, 0]):
            for cell in {cell for cell in cells if None not in cell}:
                inside = np.array([other == cell for other in cells])
                total = (flow * (change**powers).prod(axis=2))[inside].sum()
                expected = total / flow[inside].sum()
                assert result.moment(powers, lag=lag)[cell] == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(fk.estimate(chain, axes).drift, result.at_lag(1).drift, rtol=1e-12)


def test_pickling_keeps_the_run(sample_chain):
    run = sample_chain.simulate(1000, seed=1)
    copy = pickle.loads(pickle.dumps(run))
    np.testing.assert_array_equal(copy.to_values(), run.to_values())
    assert (copy.chain.axes, copy.chain.account) == (sample_chain.axes, sample_chain.account)
