import numpy as np
import pytest
import quantecon
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fastkm as fk
import models
import naive
from _fastkm_kernels import draws, tables
from _fastkm_kernels.cpu import sampler, steps
from _fastkm_kernels.draws import key_for, keys_for
from _fastkm_kernels.protocol import Key
from chunks import in_chunks, walker_of
from contract import CHAINS


def serial_walk(run):
    out = np.full(run.steps, run.start, np.int32)
    lookup = tables.tables_for(walker_of(run.chain).kernel_model)
    steps.serial(
        lookup,
        *map(np.uint64, key_for(run.seed, run.stream)),
        run.start,
        run.steps - 1,
        out[1:],
        None,
    )
    return out


def test_the_generator_is_splitmix64():
    key = Key(1234567, 0x9E3779B97F4A7C15)
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [draws.draw(key, t) for t in (1, 2, 3)] == published


def test_neighbouring_seeds_and_streams_are_unrelated():
    coin = fk.MarkovChain(np.full((16, 16), 1 / 16))
    keys = [(0, 0), (1, 0), (0, 1), (1, 1)]
    runs = [coin.simulate(10**5, seed=a, stream=b).to_states() for a, b in keys]
    for i, first in enumerate(runs):
        for second in [first[1:], *runs[:i], *(other[1:] for other in runs[:i])]:
            pairs = np.bincount(first[: len(second)] * 16 + second, minlength=256)
            assert stats.chisquare(pairs).pvalue > 1e-4


@given(
    kind=st.sampled_from(sorted(CHAINS)),
    length=st.integers(1, 600_000),
    size=st.integers(50, 700_000),
    threads=st.integers(1, 5),
    buffer=st.sampled_from([1000, 2**17, 2**22]),
    seed=st.integers(0, 2**70),
)
def test_chunks_and_threads_change_no_state(kind, length, size, threads, buffer, seed):
    run = CHAINS[kind]().simulate(length, seed=seed, start=0)
    chunks = list(in_chunks(run, buffer).iter_states(size, threads=threads))
    assert {len(chunk) for chunk in chunks[:-1]} <= {size}
    np.testing.assert_array_equal(np.concatenate(chunks), serial_walk(run))


@pytest.mark.parametrize("kind", ["never merging", "slow", "two wells", "reducible"])
def test_segments_that_end_without_coalescing_are_still_exact(kind, monkeypatch):
    monkeypatch.setattr(sampler.Pace, "coalescence_steps", lambda *_: 1.0)
    run = CHAINS[kind]().simulate(200_000, seed=2, start=0)
    states = serial_walk(run)
    np.testing.assert_array_equal(run.to_states(threads=3), states)
    counts = fk.estimate(run, run.chain.states, threads=3).counts
    np.testing.assert_array_equal(counts, np.bincount(states[:-1], minlength=counts.size))


def test_the_sample_over_several_windows(sample_chain):
    run = sample_chain.simulate(12_000_000, seed=1)
    states = run.to_states()
    np.testing.assert_array_equal(states, serial_walk(run))
    np.testing.assert_array_equal(states[:3000], naive.walk(run.chain.matrix, 3000, 1, run.start))
    np.testing.assert_array_equal(sample_chain.simulate(999, seed=1).to_states(), states[:999])


@pytest.mark.parametrize("size", [1, 7, 100])
def test_values_follow_states(size):
    run = CHAINS["dense"]().simulate(250, seed=1)
    expected = run.chain.values[run.to_states()]
    np.testing.assert_array_equal(run.to_values(), expected)
    np.testing.assert_array_equal(np.concatenate(list(run.iter_values(size))), expected)


def test_the_start_is_drawn_from_the_stationary_distribution():
    chain = fk.MarkovChain([[0, 1, 0], [0, 0.9, 0.1], [0, 0.3, 0.7]])
    starts = [chain.simulate(1, seed=seed).start for seed in range(300)]
    assert starts == [1 + (next(naive.uniforms(seed, 0, 0, 1)) >= 0.75) for seed in range(300)]


def test_quantecon_agrees_on_distribution_and_frequencies():
    chain = models.random_chain(12, 4)
    peer = quantecon.MarkovChain(chain.matrix.toarray())
    np.testing.assert_allclose(chain.stationary, peer.stationary_distributions[0], rtol=1e-12)
    paths = chain.simulate(10**6, seed=1).to_states(), peer.simulate_indices(10**6, random_state=1)
    mine, theirs = (np.bincount(path[:-1] * 12 + path[1:], minlength=144) / 1e6 for path in paths)
    np.testing.assert_array_equal(mine > 0, theirs > 0)
    assert np.abs(mine - theirs).sum() < 0.02


def test_a_run_converges_on_the_exact_result_as_one_over_root_n():
    chain = models.random_chain(40, 5)
    exact = fk.estimate(chain, [4, 4])
    lengths = [10**4, 10**5, 10**6, 10**7]
    errors = [
        np.nanmean(
            [
                (fk.estimate(chain.simulate(n, seed=s), [4, 4]).drift - exact.drift) ** 2
                for s in range(8)
            ]
        )
        ** 0.5
        for n in lengths
    ]
    assert np.polyfit(np.log(lengths), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize("span", [5, 64, 2**22])
def test_pairs_across_spans(span):
    run = in_chunks(CHAINS["dense"]().simulate(641, seed=3), span)
    naive.check(fk.estimate(run, [3, 2], lags=[1, 2, 70]), run.to_values())


def test_threads_change_no_bit_of_a_run(sample_chain):
    run = sample_chain.simulate(5_000_000, seed=2)
    one, three = (
        fk.estimate(run, [30, 20], variables=[0, 1], lags=[1, 4], threads=n) for n in (1, 3)
    )
    models.assert_same(one, three, exactly=True)
    models.assert_same(one.at_lag(1), fk.estimate(run, [30, 20], variables=[0, 1]), exactly=True)


@pytest.mark.slow
def test_a_real_count_passes_2_to_the_32():
    chain, length = fk.MarkovChain(np.full((2, 2), 0.5)), 2**32 + 10
    result = fk.estimate(chain.simulate(length, seed=1), 1)
    assert result.counts[0] == length - 1
    assert result.diffusion[0, 0, 0] == pytest.approx(0.25, abs=5e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.simulate(0, seed=1), "steps must be at least 1"),
        (lambda c: c.simulate(1.5, seed=1), "whole number"),
        (lambda c: c.simulate(5, seed=-1), "seed"),
        (lambda c: c.simulate(5, seed=None), "seed"),
        (lambda c: c.simulate(5, seed=1, start=7), "start must be at most 6"),
        (lambda c: c.simulate(5, seed=1, start=-1), "start"),
        (lambda c: c.simulate(5, seed=1).iter_states(0), "size"),
        (lambda c: c.simulate(5, seed=1).to_states(threads=0), "threads"),
        (lambda c: c.simulate(5, seed=1).to_states(backend="tpu"), "backend"),
        (lambda c: c.simulate(1e15, seed=1).to_states(), "iter_states"),
        (lambda c: fk.estimate(c.simulate(5, seed=1), 3, lags=5), "too short"),
        (lambda c: fk.estimate(c.simulate(1, seed=1), 3), "too short"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(fk.InputError, match=message):
        call(models.cycle(7))


@pytest.mark.parametrize("seed", [0, 10**20, 10**40])
@pytest.mark.parametrize("count", [127, 128, 5000])
@pytest.mark.parametrize(
    ("first", "step"),
    [(0, 1), (10**17 - 2000, 1), (10**18 - 100, 1), (-257, -1), (99, -1), (7, 13)],
)
def test_keys_in_bulk(seed, count, first, step):
    streams = range(first, first + count * step, step)
    assert keys_for(seed, streams).tolist() == [list(naive.key_of(seed, k)) for k in streams]
