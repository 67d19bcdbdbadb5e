"""The chains and arrays that are benchmarked."""

from functools import cache

import numpy as np
from scipy import signal, sparse

import fastkm as fk
from fastkm.wind.sample import load_sample, sample_path

GRID = [60, 80, fk.Axis(12, 0, 360, circular=True)]


@cache
def sample_chain():
    return fk.fit(fk.read(sample_path()), GRID)


def turbine(times):
    """The sample, repeated with a little noise."""
    sample = load_sample()
    values = np.tile(sample.values, (times, 1))
    values *= 1 + np.random.default_rng(0).normal(0, 1e-3, values.shape)
    return sample.replace(values=values.round(2))


def process(size, width):
    """An Ornstein-Uhlenbeck process of unit variance that relaxes in 100 steps."""
    noise = np.random.default_rng(0).normal(size=(size, width)) * np.sqrt(1 - 0.99**2)
    return np.ascontiguousarray(signal.lfilter([1], [1, -0.99], noise, axis=0))


def random_chain(states, transitions):
    """Each state leads to `transitions` random ones, or to all. It mixes in a few steps."""
    rng = np.random.default_rng(0)
    weights = rng.random((states, transitions))
    weights /= weights.sum(axis=1, keepdims=True)
    if transitions == states:
        return fk.MarkovChain(weights)
    targets = rng.integers(0, states, states * transitions)
    return fk.MarkovChain(
        sparse.csr_array((weights.ravel(), targets, np.arange(states + 1) * transitions))
    )


def birth_death(states, move=0.3):
    """It mixes, and its walks merge, in about states**2 / move steps."""
    stay = np.full(states, 1 - 2 * move)
    stay[[0, -1]] += move
    side = np.full(states - 1, move)
    return fk.MarkovChain(sparse.diags_array([side, stay, side], offsets=[-1, 0, 1]))


def sticky_dense(states):
    """Dense, but it leaves its state once in a thousand steps."""
    return fk.MarkovChain(0.999 * np.eye(states) + 0.001 / states)


def never_merging():
    """Irreducible and aperiodic, yet any draw takes neighbouring states to neighbouring states."""
    return fk.MarkovChain(np.array([[1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0]]) / 2)


@cache
def park(turbines):
    """Each is the sample, with some noise of its own."""
    sample = load_sample()
    rng = np.random.default_rng(0)
    members = {
        f"T{number}": sample.replace(values=sample.values * rng.normal(1, 0.05, (len(sample), 1)))
        for number in range(turbines)
    }
    return fk.fit_coupled(members, [60, 80], variables=[0, 1])
