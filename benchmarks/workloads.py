"""The chains and arrays that are benchmarked."""

from functools import cache

import numpy as np
from scipy import signal

import fastkm as fk
from fastkm.wind.sample import sample_path

GRID = [60, 80, fk.Axis(12, 0, 360, circular=True)]


@cache
def sample_chain():
    return fk.fit(fk.read(sample_path()), GRID)


def process(size, width):
    """An Ornstein-Uhlenbeck process of unit variance that relaxes in 100 steps."""
    noise = np.random.default_rng(0).normal(size=(size, width)) * np.sqrt(1 - 0.99**2)
    return np.ascontiguousarray(signal.lfilter([1], [1, -0.99], noise, axis=0))
