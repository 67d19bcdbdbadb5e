"""Work that is one step away from the headline, as a multiple of its nearest plain case."""

from functools import cache, partial

import numpy as np
import pytest

import fastkm as fk
import peers
import workloads
from fastkm import analysis, stats, wind

N, STEPS = 10**7, 2 * 10**7
array = cache(workloads.process)
TENS = range(10, 101, 10)


@cache
def steered():
    return fk.fit_steered(wind.load_sample(), [60, 80], variables=[0, 1])


def sweep_2d():
    x = array(N, 2)
    yield "one estimate", lambda: fk.estimate(x, [60, 80]).diffusion
    yield (
        "100 binnings",
        lambda: [km.diffusion for km in fk.sweep(x, [[a, b] for a in TENS for b in TENS])],
    )
    yield "100 square binnings", lambda: [km.diffusion for km in fk.sweep(x, range(10, 110))]
    yield "100 lags", lambda: fk.estimate(x, [60, 80], lags=range(1, 101)).diffusion
    yield "kernel_estimate", lambda: analysis.kernel_estimate(x, [60, 80], 0.3).diffusion


def sweep_1d():
    x = array(N, 1)
    yield "one estimate", lambda: fk.estimate(x, 60).diffusion
    yield "100 binnings", lambda: [km.diffusion for km in fk.sweep(x, range(10, 110))]
    yield "1,000 binnings", lambda: [km.diffusion for km in fk.sweep(x, range(10, 1010))]
    yield "choose_bins of 10", lambda: analysis.choose_bins(x, TENS)
    yield "200 resamples", lambda: analysis.bootstrap(x, lambda r: r.estimate(60).drift, seed=1)
    yield "991 windows", lambda: fk.sweep(x, [60], window=N // 100, stride=N // 1000)
    yield "kernel_estimate", lambda: analysis.kernel_estimate(x, 60, 0.3).diffusion


def one_step_fit():
    markov = pytest.importorskip("deeptime.markov")
    x, axes = array(N, 2), [fk.Axis(60, -6, 6), fk.Axis(80, -6, 6)]
    states = (axes[0].index(x[:, 0]) * 80 + axes[1].index(x[:, 1])).astype(np.int32)
    counter = markov.TransitionCountEstimator(1, "sliding", sparse=True)
    assert counter.fit_fetch(states).count_matrix.sum() == N - 1
    yield "fastkm", lambda: fk.fit(x, axes, estimator="one-step")
    yield "deeptime, counts of ready states", lambda: counter.fit_fetch(states)


def short_trajectories():
    x = array(N, 2)[: 2 * 10**6]
    parts = [part.copy() for part in x.reshape(-1, 100, 2)]
    yield "one piece", lambda: fk.estimate(x, [60, 80])
    yield "20,000 in a list", lambda: fk.estimate(fk.Trajectories(parts), [60, 80])
    yield "20,000 stacked", lambda: fk.estimate(fk.Trajectories(x.reshape(-1, 100, 2)), [60, 80])


def short_members():
    chain, options = workloads.sample_chain(), {"bins": [60, 80], "variables": [0, 1]}
    yield "one run", lambda: fk.estimate(chain.simulate(5 * 10**7, seed=1), **options)
    yield "1e5 x 500", lambda: fk.estimate(chain.ensemble(10**5, 500, seed=1), **options)


def statistics_of_short_members():
    runs = workloads.sample_chain().ensemble(10**5, 100, seed=1, begin="2030")
    for statistic in stats.Spells(1, below=205), stats.Profile(1), stats.Ramps(1, 144):
        yield type(statistic).__name__, partial(fk.summarize, runs, {"": statistic})


def array_arithmetic():
    """A ring of ten double wells, by Euler's rule."""
    model = fk.Langevin(
        lambda x: x - x**3 + 0.5 * (np.roll(x, 1) + np.roll(x, -1) - 2 * x),
        0.2,
        dt=0.01,
        scheme="euler",
    )
    for members, steps in (1, 2 * 10**5), (200, 1000):
        runs = model.ensemble(members, steps, seed=1, start=[1.0] * 10)
        yield f"{members} paths, 1 thread", partial(runs.to_values, threads=1)
    yield "Numba loop", lambda: peers.loop_ring(np.random.default_rng(1), 2 * 10**5, 10)


def sampling():
    run, other = (model.simulate(STEPS, seed=1) for model in (workloads.sample_chain(), steered()))
    yield "to_states", run.to_states
    yield "to_values", run.to_values
    yield "steered to_states", other.to_states


def statistics():
    run = steered().simulate(STEPS, seed=1)
    wanted = {
        "lulls": stats.Spells(1, below=205),
        "years": stats.Windows(1, 52_596),
        "store": stats.Deficit(1, 200),
    }
    wanted |= {str(lag): stats.Ramps(1, lag) for lag in (1, 6)}
    power = run.to_values()[:, 1].copy()

    def with_numpy():
        edges = np.flatnonzero(np.diff(power < 205, prepend=False, append=False))
        surplus = np.cumsum(power - 200)
        ramps = [np.histogram(power[k:] - power[:-k], 2**14, (-2100, 2100)) for k in (1, 6)]
        means = power[: power.size // 52_596 * 52_596].reshape(-1, 52_596).mean(axis=1)
        return (
            np.bincount(np.diff(edges)[::2]),
            (np.maximum.accumulate(surplus) - surplus).max(),
            means,
            ramps,
        )

    np.testing.assert_allclose(fk.summarize(run, wanted)["years"].means, with_numpy()[2])
    yield "sampling alone", run.to_states
    yield "with five statistics", lambda: fk.summarize(run, wanted)
    yield (
        "statistics of stored values",
        lambda: fk.summarize(
            power, {k: type(x)(**vars(x) | {"variable": 0}) for k, x in wanted.items()}
        ),
    )
    yield "NumPy on stored values", with_numpy


def small_arrays():
    x, edges = array(10**4, 2), [np.linspace(-6, 6, 61), np.linspace(-6, 6, 81)]
    yield "fastkm", lambda: fk.estimate(x, edges).diffusion
    yield "bincount", lambda: peers.bincount(x, edges)
    yield "numbagg", lambda: peers.with_numbagg(x, edges)


@pytest.mark.parametrize(
    "group",
    [
        sweep_2d,
        sweep_1d,
        one_step_fit,
        short_trajectories,
        short_members,
        statistics_of_short_members,
        array_arithmetic,
        sampling,
        statistics,
        small_arrays,
    ],
)
def test_beside(rivals, group):
    rivals(group.__name__.replace("_", " "), dict(group()))
