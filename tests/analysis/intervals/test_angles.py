"""Where the seam of a circle lies changes no interval and no region."""

import numpy as np
import pytest

import fastkm as fk
from fastkm import analysis
from fastkm.analysis.fields.fixed_regions import _connected
from models import ornstein_uhlenbeck

COMPASS = fk.Axis(36, 0, 360, circular=True)


def test_angles_about_north_get_the_blocks_of_those_about_south():
    # Small quick turns cross the seam all the time, and hide a slow swing from a straight axis.
    swing = 20 * ornstein_uhlenbeck(200_000, 1, 1, 0.01, seed=1).ravel()
    turns = swing + np.random.default_rng(2).normal(0, 15, swing.size)
    north, south = (
        analysis.bootstrap(
            (turns + mean) % 360, lambda own: own.estimate(COMPASS).probability, seed=1
        )
        for mean in (0, 180)
    )
    assert north.block == pytest.approx(south.block, rel=0.02)
    assert np.nanmax(north.error) == pytest.approx(np.nanmax(south.error), rel=0.2)


@pytest.mark.parametrize("seed", range(5))
def test_regions_turn_with_the_seam(seed):
    mask = np.random.default_rng(seed).random((9, 9)) < 0.25
    axes = (fk.Axis(9, 0, 360, circular=True),) * 2

    def regions(turn):
        parts = _connected(np.roll(mask, turn, (0, 1)), axes)
        return sorted(np.roll(part, -turn, (0, 1)).tobytes() for part in parts)

    np.testing.assert_array_equal(sum(_connected(mask, axes)), mask)
    assert all(regions(turn) == regions(0) for turn in range(1, 9))
