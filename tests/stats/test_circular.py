"""Statistics of a circular variable, against SciPy and plain NumPy."""

import numpy as np
import pytest
from scipy.stats import circmean

import fastkm as fk
from chunks import in_chunks, interrupted
from fastkm import stats

COMPASS = fk.Axis(36, 0, 360, circular=True)
TURNS = np.random.default_rng(0).vonmises(0, 8, 6000)
CHAIN = fk.fit(np.column_stack([np.degrees(TURNS) % 360, TURNS]), [COMPASS, 30])
NORTHERLY = fk.Langevin(
    lambda x: -30 * np.sin(np.radians(x)), lambda x: 200.0, dt=1, substeps=4, axes=COMPASS
)
WANTED = {
    "ramps": stats.Ramps(0, 2),
    "few ramps": stats.Ramps(0, 2, bins=[-25.5, 0.5, 25.5]),
    "means": stats.Windows(0, 300),
    "cycle": stats.Profile(0, 4),
    "memory": stats.Autocorrelation(0, [0, 1, 3]),
}


@pytest.fixture(params=["chain", "equation"])
def run(request):
    if request.param == "chain":
        return in_chunks(CHAIN.simulate(3000, seed=1), 700)
    return in_chunks(NORTHERLY.simulate(3000, seed=1, start=355), 700)


def test_a_wind_that_swings_about_north(run):
    found, x = fk.summarize(run, WANTED), run.to_values()[:, 0]
    changes = (x[2:] - x[:-2] + 180) % 360 - 180
    assert abs(x[2:] - x[:-2]).max() > 300 > 2 * abs(changes).max()
    ramps = found["ramps"]
    assert (ramps.edges[0], ramps.edges[-1]) == (-180, 180)
    np.testing.assert_array_equal(ramps.counts, np.histogram(changes, ramps.edges)[0])
    assert (found["few ramps"].under, found["few ramps"].over) == (
        (changes < -25.5).sum(),
        (changes > 25.5).sum(),
    )
    np.testing.assert_allclose(found["means"].means, circmean(x.reshape(-1, 300), 360, axis=1))
    np.testing.assert_allclose(found["cycle"].means, circmean(x.reshape(-1, 4), 360, axis=0))
    vectors = np.exp(1j * np.radians(x))
    vectors -= vectors.mean()
    covariances = [(vectors[k:] * vectors[: x.size - k].conj()).real.mean() for k in (0, 1, 3)]
    np.testing.assert_allclose(found["memory"].correlations, covariances / covariances[0])
    assert found["memory"].mean == pytest.approx(circmean(x, 360))


def test_they_resume(run, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fk.summarize(interrupted(run, after=2), WANTED, checkpoint=tmp_path / "c")
    resumed = fk.summarize(run, WANTED, checkpoint=tmp_path / "c")
    for label, whole in fk.summarize(run, WANTED).items():
        np.testing.assert_equal(vars(resumed[label]), vars(whole))


@pytest.mark.parametrize("statistic", [stats.Deficit(0, 9), stats.Windows([0, 1], 9)])
def test_what_a_direction_cannot_give(statistic):
    with pytest.raises(fk.InputError, match="circular"):
        fk.summarize(CHAIN.simulate(99, seed=1), {"": statistic})


ANGLES = fk.Series(TURNS + 3, names=["phi"], circular={"phi": (-np.pi, np.pi)})


def test_other_values_under_another_label_are_not_circular():
    assert ANGLES.replace(names=["psi"]).circular == {"psi": (-np.pi, np.pi)}
    assert ANGLES.replace(values=ANGLES.values[::2]).circular == ANGLES.circular
    assert not ANGLES.replace(values=np.degrees(ANGLES.values), units=["deg"]).circular
    assert not ANGLES.replace(values=np.cos(ANGLES.values), names=["cosine"]).circular


def test_an_accumulator_wraps_as_estimate_does():
    axes = [fk.Axis(10, -np.pi, np.pi)]
    found = fk.Accumulator(axes).add(ANGLES).result()
    assert found.axes[0].circular
    np.testing.assert_allclose(found.diffusion, fk.estimate(ANGLES, axes).diffusion)
