"""Equations from known processes, and Langevin runs. PyDaddy and jumpdiff join if installed."""

import time
from importlib import resources

import numpy as np
import pytest
from numba import njit

import fastkm as fk
import processes
from fastkm import analysis

N, SEEDS = 10**5, range(2000, 2020)
WELL = [{(1,): 1, (3,): -1}], [{(0,): 0.2, (2,): 0.1}]
OTHER = [{(1,): 2, (3,): -0.8}], [{(0,): 0.9, (2,): 0.25}]
pytestmark = pytest.mark.filterwarnings("ignore")


def other(rows, dt, seed):
    return processes.well(rows, dt, seed, 2.0, 0.8, 0.9, 0.25)


def noisy(share):
    def make(rows, dt, seed):
        x = processes.well(rows, dt, seed)
        return x + np.random.default_rng(seed + 500).normal(0, share * x.std(), rows)

    return make


def cycle(mu, d):
    drift = [{(0, 1): 1}, {(1, 0): -1, (0, 1): mu, (2, 1): -mu}]
    return (
        lambda *how: processes.van_der_pol(*how, mu, d),
        0.1,
        (drift, [{(0, 0): d}, {}, {(0, 0): d}]),
    )


CASES = {
    **{f"Well, rate x dt {2 * dt}": (processes.well, dt, WELL) for dt in (0.01, 0.05, 0.25, 0.5)},
    **{f"Other well, rate x dt {4 * dt}": (other, dt, OTHER) for dt in (0.01, 0.05, 0.125, 0.25)},
    **{f"Well, noise {share}": (noisy(share), 0.01, WELL) for share in (0.1, 0.25, 0.5)},
    "Van der Pol": cycle(1.0, 0.1),
    "Other van der Pol": cycle(0.7, 0.25),
}


def score(found, truth):
    """Whether the terms are right, and the error of their sizes in per cent."""
    pairs = list(zip(found, truth, strict=True))
    errors = [a.get(term, 0) - b.get(term, 0) for a, b in pairs for term in {*a, *b}]
    size = np.linalg.norm([x for terms in truth for x in terms.values()])
    return all(set(a) == set(b) for a, b in pairs), 100 * np.linalg.norm(errors) / size


def ours(x, dt, truth):
    found = analysis.discover(x, dt=dt)
    upper = [terms for (i, j), terms in sorted(found.diffusion_terms.items()) if i <= j]
    return found.drift_terms, upper


def theirs(x, dt, truth):
    """Its thresholds are half the smallest true term, which a user would not know."""
    model = pytest.importorskip("pydaddy").Characterize([x], t=dt, bins=20, show_summary=False)
    for name, order, factor, (terms,) in zip("FG", (5, 4), (1, 2), truth, strict=True):
        least = factor * min(map(abs, terms.values())) / 2
        sizes = np.array(model.fit(name, order=order, threshold=least)) / factor
        yield [{(power,): size for power, size in enumerate(sizes) if size}]


@pytest.mark.parametrize(
    ("case", "who"), [*((case, ours) for case in CASES), *((case, theirs) for case in [*CASES][:3])]
)
def test_discovery(note, case, who):
    (make, dt, truth), scores, seconds = CASES[case], [], []
    for seed in SEEDS:
        x, began = make(N, dt, seed), time.perf_counter()
        scores.append(list(map(score, who(x, dt, truth), truth)))
        seconds.append(time.perf_counter() - began)
    right, errors = np.sum(scores, axis=0)[:, 0], np.median(scores, axis=0)[:, 1]
    note(
        f"{case}, {who.__name__}: h, D right {right}, errors {errors.round(1)} %, "
        f"{np.median(seconds):.2f} s"
    )
    assert who is theirs or errors[0] < 20


def test_the_fish_school(note):
    file = resources.files(pytest.importorskip("pydaddy")) / "data/fish_data/ectropus.csv"
    found = analysis.discover(np.genfromtxt(file, delimiter=","), dt=0.12)
    note(str(found))
    assert [set(terms) for terms in found.drift_terms] == [{(1, 0)}, {(0, 1)}]
    assert set(found.diffusion_terms[1, 1]) == {(0, 0), (2, 0), (0, 2)}


@pytest.mark.parametrize(("rate", "size"), [(1, 1), (10, 0.3)])
def test_jumps(note, rate, size):
    jumpdiff, errors = pytest.importorskip("jumpdiff"), []
    for seed in SEEDS[:10]:
        x = processes.relaxing(10 * N, 0.01, seed, 1, 0.5, rate, size)
        mine, moments = analysis.jumps(x, dt=0.01), jumpdiff.moments(timeseries=x, bw=0.3)[1]
        peer = jumpdiff.jump_rate(moments)[0] / 0.01, jumpdiff.jump_amplitude(moments)[0]
        errors.append(abs(np.divide([(mine.rate, mine.variance), peer], (rate, size**2)) - 1))
    own, peer = (100 * np.median(errors, axis=0)).round(1)
    note(f"Jumps at rate {rate}: rate and variance off by {own} %, and jumpdiff {peer} %")
    assert own.max() < 20


@njit
def loop(out, rng):
    for member in range(len(out)):
        x = 1.0
        for row in range(out.shape[1]):
            out[member, row] = x
            x += (x - x**3) * 0.01 + np.sqrt((0.2 + 0.1 * x**2) * 0.02) * rng.standard_normal()
    return out


@njit
def loop_with_moments(members, steps, rng):
    sums = np.zeros((60, 3))
    for _ in range(members):
        x = 1.0
        for _ in range(steps):
            dx = (x - x**3) * 0.01 + np.sqrt((0.2 + 0.1 * x**2) * 0.02) * rng.standard_normal()
            place = (x + 3) * 10
            if 0 <= place < 60:
                sums[int(place), 0] += 1
                sums[int(place), 1] += dx
                sums[int(place), 2] += dx * dx
            x += dx
    return sums


MODEL = fk.Langevin(lambda x: x - x**3, lambda x: 0.2 + 0.1 * x**2, dt=0.01, scheme="euler")
HEUN = fk.Langevin(MODEL.drift, MODEL.diffusion, dt=0.01)


@pytest.mark.parametrize(
    ("members", "steps"), [(4096, 10**4), (512, 10**5), (64, 10**6), (32, 4 * 10**6)]
)
def test_an_ensemble(rivals, members, steps):
    runs = MODEL.ensemble(members, steps, seed=1, start=1.0)
    calls = {
        "fastkm": lambda: fk.estimate(runs, [fk.Axis(60, -3, 3)]).diffusion.ravel(),
        "Numba loop": lambda: loop_with_moments(members, steps, np.random.default_rng(1)),
    }
    mine, sums = (call()[20:40] for call in calls.values())
    default = HEUN.ensemble(members, steps, seed=1, start=1.0)
    calls["by Heun's rule"] = lambda: fk.estimate(default, [fk.Axis(60, -3, 3)]).diffusion
    np.testing.assert_allclose(mine, sums[:, 2] / sums[:, 0] / 0.02, rtol=0.02)
    rivals(f"Langevin, {members} x {steps:.0e}", calls, rounds=2)


def test_one_path(rivals):
    rows, options = 10**7, {"start": 1.0, "seed": 1}
    calls = {
        "Numba loop": lambda: loop(np.empty((1, rows)), np.random.default_rng(1))[0],
        "simulate": lambda: MODEL.simulate(rows, **options).to_values(),
        "by Heun's rule": lambda: HEUN.simulate(rows, **options).to_values(),
    }
    assert np.ptp([call().var() for call in calls.values()]) < 0.02
    rivals("Langevin, one path", calls, rounds=3)


@njit
def oscillating(members, steps, dt, rng):
    """The variance of a weakly damped oscillator, by Euler's rule in a plain loop."""
    total = 0.0
    for _ in range(members):
        x, v = 1.0, 1.0
        for _ in range(steps):
            kick = np.sqrt(0.1 * dt) * rng.standard_normal()
            x, v = x + v * dt, v - (x + 0.05 * v) * dt + kick
            total += x * x
    return total / (members * steps)


def test_the_time_to_one_percent(rivals):
    """Each rule takes the step at which its variance is 1 % off, over the same span of time."""
    members, span, by_euler, by_heun = 64, 1000, 0.0005, 0.125

    def mine(dt, scheme):
        model = fk.Langevin(
            lambda x: (x[1], -x[0] - 0.05 * x[1]),
            [0, 0.05],
            dt=0.5,
            substeps=round(0.5 / dt),
            scheme=scheme,
        )
        return lambda: (
            model.ensemble(members, 2 * span, seed=1, start=[1, 1]).to_values()[..., 0].var()
        )

    calls = {
        "Heun": mine(by_heun, "heun"),
        "Euler": mine(by_euler, "euler"),
        "Numba loop": lambda: oscillating(
            members, round(span / by_euler), by_euler, np.random.default_rng(1)
        ),
    }
    np.testing.assert_allclose([call() for call in calls.values()], 1.01, atol=0.08)
    rivals("An oscillator to 1 %", calls, rounds=2)
