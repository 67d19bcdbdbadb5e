"""Other chains than the sample's, on one thread and two."""

from functools import lru_cache, partial

import pytest

import peers
import workloads

CHAINS = {
    "10 states, dense": partial(workloads.random_chain, 10, 10),
    "10 states, dense, slow": partial(workloads.sticky_dense, 10),
    "10 states, sparse, slow": partial(workloads.birth_death, 10, 0.001),
    "5,000 states, dense": partial(workloads.random_chain, 5000, 5000),
    "5,000 states, dense, slow": partial(workloads.sticky_dense, 5000),
    "5,000 states, sparse": partial(workloads.random_chain, 5000, 10),
    "5,000 states, sparse, slow": partial(workloads.birth_death, 5000),
    "1e6 states, sparse": partial(workloads.random_chain, 10**6, 10),
    "1e6 states, sparse, slow": partial(workloads.birth_death, 10**6),
    "Never merging": workloads.never_merging,
}
CASES = [(name, 5 * 10**6) for name in CHAINS] + [("The sample", 10**k) for k in (4, 5, 6, 8)]


@lru_cache(1)
def built(name):
    return CHAINS.get(name, workloads.sample_chain)()


@pytest.mark.parametrize("who", ["fastkm", "1 thread", "QuantEcon", "QuantEcon, dense"])
@pytest.mark.parametrize(("name", "steps"), CASES)
def test_sampling(race, name, steps, who):
    chain = built(name)
    if who.endswith("dense") and (chain.states > 5000 or steps > 10**7):
        pytest.skip("too large for a dense matrix, or too slow")
    start = chain.states // 2
    if who.startswith("QuantEcon"):
        peer = peers.quantecon_chain(chain, dense=who.endswith("dense"))
        call = partial(peer.simulate_indices, steps, init=start, random_state=1)
    else:
        run = chain.simulate(steps, seed=1, start=start)
        call = partial(run.to_states, threads=1 if who == "1 thread" else None)
    peers.assert_same_distribution(chain, call())
    rounds = 25 if steps <= 10**6 else 5
    race(f"{name}, {steps:.0e} steps", who, call, steps, rounds)
