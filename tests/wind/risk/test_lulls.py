import numpy as np
import pytest

from fastkm.wind.risk.lulls import LullCurve, corrected, least_lull, lulls_in


def test_a_short_gap_is_bridged_and_a_long_one_ends_a_lull():
    gap = [np.nan]
    power = np.array([9, 0, 0, *gap * 3, 0, 9, 0, 0, *gap * 4, 0, 9, *gap, 9])
    assert lulls_in(power, 3600, 1).tolist() == [6, 2, 1]


def test_the_least_lull_is_the_pareto_return_level():
    measured = np.arange(60.0, 0, -2)
    scale = 0.9 * 11
    assert least_lull(measured, 1, 10) == pytest.approx(40 + scale / 0.1 * (100**0.1 - 1))
    measured[0] = 500
    assert least_lull(measured, 1, 10) == 500 > least_lull(measured, 1, 1)


@pytest.mark.parametrize("of_model", [6, 10, 16])
def test_lulls_that_are_too_short_or_too_long_are_corrected(of_model):
    """The true ones are exponential with a mean of 10 h, and come 300 times a year."""
    rng = np.random.default_rng(1)

    def year(mean):
        return np.sort(rng.exponential(mean, 300))[::-1]

    long_run = rng.exponential(of_model, 300 * 300).round(1)
    curve = LullCurve.of(long_run, np.ones(long_run.size), 300)
    synthetic = [year(of_model) for _ in range(100)]
    stated = [corrected(curve, year(10), synthetic, 1).once_in(1) for _ in range(200)]
    assert np.mean(300 * np.exp(-np.array(stated) / 10)) == pytest.approx(1, abs=0.25)
