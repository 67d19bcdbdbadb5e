"""Quick versions of benchmarks/test_coverage.py, and the warnings beyond a method's range."""

import numpy as np
import pytest

import fastkm as fk
import processes
import rates
import sites
from fastkm import analysis
from fastkm.report.turbine import statements

OU = "Ornstein-Uhlenbeck"


@pytest.mark.parametrize("lags", [1, 5, 20, (1, 2, 3)])
def test_errors_cover(lags):
    assert rates.rate(rates.errors, 60, OU, 10**4, lags) == pytest.approx([95, 95], abs=2.5)


@pytest.mark.parametrize("bins", [20, 200])
def test_fixed_points_allow_for_the_bins(bins):
    false, found = rates.rate(rates.fixed_points, 60, OU, 2 * 10**4, bins)
    assert (false <= 5, found >= 95) == (True, True)


@pytest.mark.slow
def test_the_bootstrap_covers():
    *coverage, false, found = rates.rate(rates.bootstrap, 30, OU, 2 * 10**4)
    assert coverage[:2] == pytest.approx([95, 95], abs=3)
    assert (false, found) == (0, 100)


def test_few_blocks_widen_an_interval():
    samples = np.linspace(-1, 1, 199)
    plain, few = (analysis.Bootstrap(np.array(0.0), samples, 1, n).interval() for n in (None, 5))
    np.testing.assert_allclose(few, np.multiply(plain, 2.7764 / 1.96 * np.sqrt(5 / 4)), rtol=1e-4)
    with pytest.warns(fk.FastkmWarning, match="too narrow"):
        analysis.bootstrap(processes.relaxing(2000, 0.02, 1), lambda r: r.estimate(5).drift, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lag", "rows"), [("Van der Pol", 1, 5000), (OU, 1, 5000), (OU, 5, 20_000)]
)
def test_the_markov_test(name, lag, rows):
    """docs/accuracy.md states a power of 93 % or more for these lags and lengths."""
    false, power = rates.rate(rates.markov, 60, name, rows, lag)
    assert false < 12
    assert power > 90


def test_a_fit_says_when_cells_widen_the_steps():
    x = processes.relaxing(10**6, 0.001, 1, 0.3, 0.005)
    with pytest.warns(fk.FastkmWarning, match=r"about \d.\d times the data's") as caught:
        chain = fk.fit(x, 60)
    km = fk.estimate(chain, 60)
    factor = np.nansum(km.diffusion.ravel() * km.probability) / (0.005 * 0.001)
    assert float(str(caught[0].message).split("about ")[1][:3]) == pytest.approx(factor, rel=0.1)
    assert fk.fit(x, 60, lag=30).lag == 30


def test_the_finite_time_error_beyond_its_range():
    km = fk.estimate(processes.relaxing(10**5, 0.5, 1), 30, dt=0.5, min_count=50)
    with pytest.raises(fk.InputError, match=r"undoes (3[7-9]|4[01]) %"):
        analysis.finite_time_error(km)


@pytest.mark.usefixtures("few_shuffles")
def test_a_turbines_intervals_hold_the_truth_with_the_methods_error():
    series, curve = sites.record("Weibull", sites.YEAR, 1)
    study, speeds = sites.analysed(series, 39, 1), np.linspace(3, 12, 9001)
    inside = (study.speeds >= 4) & (study.speeds <= 11)
    assert "reconstructed" not in study.uncertainty
    for name in ["iec"]:
        (low, high), off = study.uncertainty[name].interval(), study.method_error(name)
        beyond = np.maximum(low - curve(study.speeds), curve(study.speeds) - high)[inside]
        assert np.mean(beyond > 0) > 0.5
        assert (beyond <= off[inside]).all()
        assert off[inside].max() < 0.03 * sites.RATED
    low, high = study.interval("rated_speed_by_curve")
    miss = np.interp(0.95 * sites.RATED, curve(speeds), speeds) - (low + high) / 2
    assert (high - low) / 2 < abs(miss) < study.method_error("rated_speed_by_curve") == 0.25
    assert "may be off by 0.25" in " ".join(lead for lead, _ in statements.findings(study))
    with pytest.raises(fk.InputError, match="rated_power"):
        study.method_error("rated")
