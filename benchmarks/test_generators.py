"""The counter-based generators that were candidates, each filling a buffer that stays in cache."""

import numpy as np
import pytest
from numba import njit, uint64

from _fastkm_kernels.cpu.steps import mix

LOW = uint64(2**32 - 1)


@njit(inline="always")
def splitmix64(t):
    return mix(t * uint64(0x9E3779B97F4A7C15))


@njit(inline="always")
def squares64(t):
    key = uint64(0xC8E4FD154CE32F6D)
    y = x = t * key
    for addend in (y, y + key, y):
        x = x * x + addend
        x = (x >> uint64(32)) | (x << uint64(32))
    first = x = x * x + y + key
    x = (x >> uint64(32)) | (x << uint64(32))
    return first ^ ((x * x + y) >> uint64(32))


@njit(inline="always")
def philox2x32_10(t):
    left, right, key = t & LOW, t >> uint64(32), uint64(1)
    for _ in range(10):
        product = uint64(0xD256D193) * (left & LOW)
        left, right = (product >> uint64(32)) ^ key ^ right, product & LOW
        key = (key + uint64(0x9E3779B9)) & LOW
    return left << uint64(32) | right


@pytest.mark.parametrize(
    "generator", [splitmix64, squares64, philox2x32_10], ids=lambda f: f.__name__
)
def test_draws(race, generator):
    @njit
    def fill(out, rounds):
        for first in range(0, rounds * out.size, out.size):
            for i in range(uint64(out.size)):
                out[i] = generator(uint64(first) + i)

    fill(out := np.empty(2048, np.uint64), 1)
    assert abs((out / 2**64).mean() - 0.5) < 0.03
    race("Draws", generator.__name__, lambda: fill(out, 20_000), 2048 * 20_000)
