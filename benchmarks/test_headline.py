"""The sample's chain, and 1e7 samples of a 2-D process in 60 x 80 bins, on all cores."""

import numpy as np
import polars as pl
import pytest

import fastkm as fk
import peers
import workloads

STEPS = 2 * 10**7
SAMPLES = 10**7
EDGES = [np.linspace(-6, 6, 61), np.linspace(-6, 6, 81)]


@pytest.fixture(scope="module")
def array():
    return workloads.process(SAMPLES, 2)


@pytest.mark.parametrize("who", ["fastkm", "1 thread", "C", "QuantEcon", "Numba loop"])
def test_one_chain(race, chain, who, tmp_path):
    in_c, states_of = peers.alias_walk(chain.matrix, tmp_path)
    peer = peers.quantecon_chain(chain)
    rows = chain.matrix.indptr, chain.matrix.indices, peers.cumulative_rows(chain.matrix)
    call = {
        "Numba loop": lambda: peers.loop_walk(*rows, STEPS, np.random.default_rng(1)),
        "fastkm": lambda: chain.simulate(STEPS, seed=1).to_states(),
        "1 thread": lambda: chain.simulate(STEPS, seed=1).to_states(threads=1),
        "C": lambda: in_c(STEPS),
        "QuantEcon": lambda: peer.simulate_indices(STEPS, init=0, random_state=1),
    }[who]
    peers.assert_same_distribution(chain, states_of(call()) if who == "C" else call())
    race("One chain", who, call, STEPS, rounds=15)


@pytest.mark.parametrize(
    "who",
    [
        "fastkm",
        "1 thread",
        "np.sum",
        "numbagg",
        "polars",
        "Numba loop",
        "bincount",
        "boost-histogram",
        "boost-histogram, 1 thread",
    ],
)
def test_array_moments(race, array, who):
    frame = pl.DataFrame(array, schema=["u", "v"])
    call = {
        "fastkm": lambda: fk.estimate(array, EDGES).diffusion,
        "1 thread": lambda: fk.estimate(array, EDGES, threads=1).diffusion,
        "np.sum": array.sum,
        "numbagg": lambda: peers.with_numbagg(array, EDGES),
        "polars": lambda: peers.with_polars(frame, EDGES),
        "Numba loop": lambda: peers.loop_moments(array, EDGES),
        "bincount": lambda: peers.bincount(array, EDGES),
        "boost-histogram": lambda: peers.boost(array, EDGES),
        "boost-histogram, 1 thread": lambda: peers.boost(array, EDGES, threads=None),
    }[who]
    if who not in ("fastkm", "1 thread", "np.sum"):
        peers.assert_agrees(fk.estimate(array, EDGES), call())
    race("Moments of an array", who, call, SAMPLES, rounds=9)


@pytest.mark.parametrize("who", ["fastkm", "1 thread", "Numba loops", "QuantEcon + bincount"])
def test_run_to_coefficients(race, chain, who):
    peer, values = peers.quantecon_chain(chain), chain.values[:, :2].copy()
    edges = [axis.edges for axis in chain.axes[:2]]

    def mine(steps=STEPS, threads=None):
        return fk.estimate(
            chain.simulate(steps, seed=1), [60, 80], variables=[0, 1], threads=threads
        )

    def theirs():
        states = peer.simulate_indices(STEPS, init=0, random_state=1)
        return peers.bincount(values.take(states, axis=0), edges)

    rows = chain.matrix.indptr, chain.matrix.indices, peers.cumulative_rows(chain.matrix)

    def loops():
        states = peers.loop_walk(*rows, STEPS, np.random.default_rng(1))
        return peers.loop_moments(values.take(states, axis=0), edges)

    path = chain.simulate(10**6, seed=1).to_states()
    peers.assert_agrees(mine(10**6), peers.bincount(values[path], edges))
    call = {
        "fastkm": lambda: mine().diffusion,
        "1 thread": lambda: mine(threads=1).diffusion,
        "Numba loops": loops,
    }.get(who, theirs)
    race("Run to coefficients", who, call, STEPS, rounds=15)


@pytest.mark.parametrize("who", ["fastkm", "kramersmoyal"])
def test_against_kramersmoyal(race, array, who):
    """Apart from the rest, as it is too slow for as many rounds."""
    peers.assert_agrees(
        fk.estimate(array[: 10**5], EDGES), peers.kramers_moyal(array[: 10**5], EDGES)
    )
    estimate = fk.estimate if who == "fastkm" else peers.kramers_moyal
    race("Moments, two rounds", who, lambda: estimate(array, EDGES), SAMPLES, rounds=2)
