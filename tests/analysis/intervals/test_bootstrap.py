import numpy as np
import pytest
from scipy import signal

import fastkm as fk
import models
from fastkm import analysis

pytestmark = pytest.mark.filterwarnings("ignore:.*small beside its cells")


@pytest.mark.slow
def test_intervals_cover_known_coefficients():
    axis, decay = fk.Axis(8, -1.6, 1.6), np.exp(-0.1)
    x = axis.edges[:-1, None] + np.linspace(0, 0.4, 401)
    mean, square = (np.average(x**k, axis=1, weights=np.exp(-(x**2) / 2)) for k in (1, 2))
    truth = [(decay - 1) * mean, ((decay - 1) ** 2 * square + 1 - decay**2) / 2]

    def statistic(resample):
        km = resample.estimate([axis])
        return np.array([km.drift[:, 0], km.diffusion[:, 0, 0]])

    covered = []
    for seed in range(60):
        data = models.ornstein_uhlenbeck(10_000, 1, 1, 0.1, seed)
        low, high = analysis.bootstrap(data, statistic, seed=seed, threads=1).interval()
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered, axis=(0, 2)) == pytest.approx([0.95, 0.95], abs=0.03)


@pytest.mark.slow
def test_intervals_through_a_refit_cover_a_known_chain():
    truth, covered = models.birth_death(6, 0.3, 0.25), []
    axis = [fk.Axis(6, -0.5, 5.5)]
    expected = fk.estimate(truth, axis).drift
    for seed in range(25):
        data = truth.simulate(6000, seed=seed).to_values()
        boot = analysis.bootstrap(
            data,
            lambda r: fk.estimate(r.chain, axis).drift,
            chain=fk.fit(data, axis),
            seed=seed,
            resamples=60,
            threads=1,
        )
        low, high = boot.interval()
        covered.append((low < expected) & (expected < high))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.05)


def test_blocks_are_never_joined():
    boot = analysis.bootstrap(np.arange(1000), lambda r: r.estimate(1).diffusion, seed=1, block=50)
    assert (boot.samples == 0.5).all()


def test_a_resample_with_unit_weights_is_the_data():
    data = fk.Trajectories([models.rough_series(400, 2, seed) for seed in (1, 2)])
    axes, seen = [fk.Axis(3, 0, 10), fk.Axis(2, 0, 7, circular=True)], []

    def statistic(resample):
        seen.append(resample.estimate(axes, lags=[1, 3]))
        return 0.0

    analysis.bootstrap(data, statistic, seed=1, resamples=39)
    expected = fk.estimate(data, axes, lags=[1, 3])
    np.testing.assert_allclose(seen[0].diffusion, expected.diffusion)


def test_the_seed_alone_decides_and_rare_bins_get_no_interval():
    x = models.ornstein_uhlenbeck(4000, 1, 1, 0.1, seed=1)
    x[100] = 9

    def run(seed, threads):
        def statistic(resample):
            return {"drift": resample.estimate([fk.Axis(3, -5, 10)]).drift}

        return analysis.bootstrap(x, statistic, seed=seed, resamples=50, threads=threads)["drift"]

    np.testing.assert_array_equal(run(1, 1).samples, run(1, 3).samples)
    assert not np.array_equal(run(1, 1).samples[:, 0], run(2, 1).samples[:, 0])
    assert np.isnan(run(1, 1).error[:, 0]).tolist() == [False, False, True]


def test_refusals():
    x = models.ornstein_uhlenbeck(1000, 1, 1, 0.1, seed=1)
    with pytest.raises(fk.InputError, match="only 2 blocks"):
        analysis.bootstrap(x, np.size, seed=1, block=500)
    with pytest.raises(fk.InputError, match="not fitted to these data"):
        analysis.bootstrap(x[:900], np.size, seed=1, block=20, chain=fk.fit(x, 5))


def test_a_resample_is_refitted_with_both_steps():
    x = signal.lfilter([1], [1, -0.3, -0.6], np.random.default_rng(0).normal(size=20_000))
    axis = [fk.Axis(3, -4.5, 4.5)]
    one, two = (fk.fit(x, axis, estimator=name) for name in ("one-step", "two-step"))
    boot = analysis.bootstrap(x, lambda r: r.chain.matrix.diagonal(), chain=two, seed=1)
    gap = np.abs(two.matrix.diagonal() - one.matrix.diagonal())
    assert (np.abs(boot.samples.mean(axis=0) - boot.estimate) < gap / 5).all()


@pytest.mark.parametrize("size", [20_000, 600_000])
def test_the_default_block_is_ten_memories(size):
    x = models.ornstein_uhlenbeck(size, 1, 1, 0.03, seed=1)[:, 0]
    x -= x.mean()
    memory = next(k for k in range(1, 99) if (x[k:] * x[:-k]).mean() <= x.var() / np.e)
    assert analysis.bootstrap(x, lambda r: 0.0, seed=1, resamples=39).block == 10 * memory


def test_the_default_block_of_a_long_record_that_is_mostly_gaps():
    known = signal.lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=110_000))
    record = np.full(2 * 10**6, np.nan)
    record[20_000:130_000] = known
    block = analysis.bootstrap(record, lambda r: 0.0, seed=1, resamples=39).block
    assert block == pytest.approx(-10 / np.log(0.99), rel=0.2)
