"""Small terms, the forward check, periodic variables and passage times."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad

import fastkm as fk
import processes
from fastkm import analysis, stats
from fastkm.analysis.equations import dynkin
from fastkm.base.diagnostics import withheld
from models import ornstein_uhlenbeck
from systems import SYSTEMS, discovered, is_right, record

WASHBOARD = SYSTEMS["Periodic: a tilted washboard"]


@pytest.mark.parametrize(
    "name",
    [
        "Weak friction",
        "Chaos: Lorenz",
        "Inertia: no noise in x",
        "Periodic: a dihedral",
        "Periodic: a pendulum",
    ],
)
@pytest.mark.slow
def test_systems_within_range(name):
    x = record(SYSTEMS[name], seed=100)
    equation = discovered(SYSTEMS[name], x)
    assert equation.trusted
    assert is_right(SYSTEMS[name], equation, x)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("A hidden variable", "may be hidden"),
        ("Not polynomial: tanh", "unexplained"),
        ("Short: 5,000 rows", "too short"),
    ],
)
def test_systems_beyond_it(name, cause):
    x = record(SYSTEMS[name], seed=100)
    equation = discovered(SYSTEMS[name], x[:2000] if "Short" in name else x)
    assert not equation.trusted
    assert cause in " ".join(equation.doubts)
    axes = equation.plot(Figure().subplots(1, 2))
    assert cause in axes[0].get_title("left").replace("\n", " ")


def test_a_term_that_the_check_needs_stays(monkeypatch):
    monkeypatch.setattr(dynkin, "ERROR_OF_A_STEP", 0.3)  # so large that it hides the friction
    system = SYSTEMS["Weak friction"]._replace(rows=3 * 10**5)
    x = record(system, seed=1)
    equation = discovered(system, x)
    assert equation.drift_terms[1][0, 1] == pytest.approx(-0.03, rel=0.2)
    assert "a run fails without them" in str(equation)
    runs = equation.model().ensemble(64, 10**4, seed=1, start=[1, 0]).to_values()
    assert runs.var() == pytest.approx(x.var(), rel=0.15)


def test_a_well_far_from_zero(tmp_path):
    equation = analysis.discover(1000 + processes.well(4 * 10**5, 0.05, 1), dt=0.05)
    assert "(x0 - 1000)^3" in str(equation)
    assert equation.drift_terms[0][2,] == pytest.approx(3000, rel=0.04)
    equation.save(tmp_path / "e")
    again = fk.load(tmp_path / "e")
    assert again.drift([1000, 1002]) == pytest.approx([0, -6], rel=0.04)
    assert again.passage_interval(999, 1001) == equation.passage_interval(999, 1001)
    assert again.model().simulate(10**4, seed=1, start=1001).to_values().std() < 1.2


@pytest.fixture(scope="module")
def washboard():
    return discovered(WASHBOARD, record(WASHBOARD, seed=100))


def test_a_periodic_equation(washboard):
    assert washboard.drift_terms == [pytest.approx({(0,): 0.5, (-1,): -1}, abs=0.05)]
    assert "sin(x0)" in str(washboard)
    runs = washboard.model().ensemble(64, 20_000, seed=1, start=7.0)
    counts = fk.summarize(runs, {"law": stats.Histogram(0, 16)})["law"]
    density = counts.counts / counts.counts.sum() / np.diff(counts.edges)
    np.testing.assert_allclose(
        density, washboard.density(counts.edges[1:] - np.pi / 16), atol=0.015
    )
    fine = washboard.model(dt=0.002).ensemble(64, 200_000, seed=1, start=0.0)
    passages = fk.summarize(fine, {"up": stats.Passages(0, start=0.5, target=2.5)})["up"]
    assert passages.mean * 0.002 == pytest.approx(washboard.passage_time(0.5, 2.5), rel=0.1)


def test_a_plumed_file_is_circular_in_every_verb(tmp_path):
    phi = (record(WASHBOARD, seed=1)[:, 0] + np.pi) % (2 * np.pi) - np.pi
    head = "#! FIELDS time phi d\n#! SET min_phi -pi\n#! SET max_phi pi"
    table = np.column_stack([0.05 * np.arange(phi.size), phi, np.cos(phi)])
    np.savetxt(tmp_path / "COLVAR", table, "%.5f", header=head, comments="")
    series = fk.read(tmp_path / "COLVAR")
    assert series.circular == {"phi": (-np.pi, np.pi)}
    alone = series[1000:]["phi"]
    for bins in 20, fk.Axis(20, 0, 2 * np.pi):
        assert np.nanmax(fk.estimate(alone, [bins]).diffusion) < 0.6
    assert fk.fit(alone, 100).axes[0].circular
    assert fk.summarize(alone, {"": stats.Ramps(0)})[""].magnitude.quantile(0.9999) < 1.5
    assert set(analysis.discover(alone).drift_terms[0]) == {(0,), (-1,)}
    assert alone.replace(names=["angle"]).circular == {"angle": (-np.pi, np.pi)}
    assert np.nanmax(fk.estimate(alone, [fk.Axis(20, 0, 3.1)]).diffusion) < 0.6
    with pytest.raises(fk.InputError, match="circular"):
        fk.fit_steered(alone, 20)


def test_the_saved_equation_of_version_2(data_dir):
    equation = fk.load(data_dir / "v2/equation.npz")
    assert equation.drift(np.pi / 2 + 2 * np.pi) == pytest.approx(-0.5, abs=0.05)
    low, high = equation.passage_interval(0.5, 2.5)
    assert low < equation.passage_time(0.5, 2.5) < high < 1.3 * low
    with pytest.raises(fk.InputError, match="without its covariance"):
        fk.load(data_dir / "v1/equation.npz").passage_interval(-1, 1)


def true_passage():
    """Compute the mean first-passage time of `processes.well` from -1 to 1."""

    def weight(x):
        return np.exp(-5 * x * x) * (2 + x * x) ** 14

    return quad(lambda y: quad(weight, -9, y)[0] / (weight(y) * (0.2 + 0.1 * y * y)), -1, 1)[0]


@pytest.mark.filterwarnings("ignore:This equation is not")
@pytest.mark.parametrize("seed", range(4))
def test_a_passage_between_whole_numbers_has_a_narrow_interval(seed):
    equation = analysis.discover(processes.well(40_000, 0.04, seed), dt=0.04)
    low, high = equation.passage_interval(-1, 1)
    assert (low, high) == equation.passage_interval(-1.0, 1.0)
    assert 1 < high / low < 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This equation is not")
def test_the_interval_of_a_passage_covers():
    time = true_passage()
    found = (analysis.discover(processes.well(40_000, 0.04, seed), dt=0.04) for seed in range(150))
    intervals = [equation.passage_interval(-1, 1) for equation in found if equation.trusted]
    assert len(intervals) > 140
    covered = [low < time < high for low, high in intervals]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.04)


def test_a_passage_beyond_the_data_is_refused():
    morse = fk.Langevin(
        lambda x: -2 * (1 - np.exp(-x)) * np.exp(-x),
        0.1,
        dt=0.02,
        substeps=4,
        axes=[fk.Axis(1, -2, 3)],
    )
    with withheld():
        equation = analysis.discover(morse.simulate(10**5, seed=1, start=0))
    for method in equation.passage_time, equation.passage_interval:
        with pytest.raises(fk.InputError, match="beyond the data"):
            method(0, 2)
    assert equation.passage_time(0, 2, extrapolate=True) > equation.passage_time(0, 0.3)
    with pytest.raises(fk.InputError, match=r"No interval holds.*It is made up"):
        replace(equation, trusted=False, doubts=("It is made up.",)).passage_interval(0, 0.3)
    assert equation.passage_time(0, 0.3) > 0  # without a warning


def test_terms_that_are_two_swaps_from_the_truth_are_not_trusted():
    """A constant and a cube pass for logistic growth, where the data keep away from 0."""
    system = SYSTEMS["Logistic growth, far from 0"]
    found = [discovered(system, record(system, seed)) for seed in range(20)]
    wrong = [own for own in found if [set(own.drift_terms[0])] != system.terms]
    assert wrong
    assert not any(own.trusted for own in wrong)


def test_a_process_that_changes_is_not_trusted():
    x = ornstein_uhlenbeck(10**5, 1, 0.25, 0.05, seed=1).ravel()
    assert analysis.discover(x, dt=0.05).trusted
    x[x.size // 2 :] *= 2**0.5
    with pytest.warns(fk.FastkmWarning, match="change along the record"):
        assert not analysis.discover(x, dt=0.05).trusted


def test_a_fast_phase_is_not_coarsely_sampled():
    system = SYSTEMS["Periodic: a fast rotor"]
    x = record(system, seed=100)
    equation = discovered(system, x)
    assert equation.trusted
    assert is_right(system, equation, x)


@pytest.mark.parametrize("centre", [0, np.pi])
def test_passages_of_an_angle_that_keeps_to_one_well(centre):
    well = fk.Langevin(
        lambda x, c: -np.sin(x - c), 0.15, dt=0.05, substeps=10, params={"c": centre}
    )
    equation = analysis.discover(well.simulate(10**5, seed=1, start=centre), period=2 * np.pi)
    assert 0 < equation.passage_time(centre, centre + 0.5) < 10
    with pytest.raises(fk.InputError, match="beyond the data"):
        equation.passage_time(centre, centre + 3)
