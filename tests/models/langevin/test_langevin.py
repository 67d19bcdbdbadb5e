import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

import fastkm as fk
import processes
from _fastkm_kernels import draws
from _fastkm_kernels.cpu import normals
from chunks import Log, in_chunks, logged
from fastkm import analysis, stats
from fastkm.models.langevin import functions

WELL = fk.Langevin(lambda x: x - x**3, lambda x: 0.2 + 0.1 * x**2, dt=0.02, substeps=2)
PLANE = fk.Langevin(
    lambda x, t: (np.cos(t) - x[0], x[0] - x[1]), lambda x: ((1, 0.5), (0.5, 2)), dt=0.1
)
AXIS = fk.Axis(20, -2, 2)
STRENGTH = 1.0


def exact_normals(seed, stream, count):
    key = draws.key_for(seed, stream)
    return ndtri(np.array([draws.draw(key, n + 1) / 2**64 for n in range(count)]))


@pytest.mark.parametrize("scheme", ["euler", "heun"])
def test_a_path_is_that_of_a_plain_loop(scheme):
    x, root, path = np.array([1.0, 2]), np.linalg.cholesky([[1, 0.5], [0.5, 2]]), []
    for n, z in enumerate(exact_normals(5, 3, 400).reshape(-1, 2)):
        path.append(x)
        drift, kick = np.array(PLANE.drift(x, n / 10)), root @ z * np.sqrt(0.2)
        if scheme == "heun":
            drift = (drift + PLANE.drift(x + drift / 10 + kick, (n + 1) / 10)) / 2
        x = x + drift / 10 + kick
    model = fk.Langevin(PLANE.drift, PLANE.diffusion, dt=0.1, scheme=scheme)
    np.testing.assert_allclose(model.simulate(200, seed=5, stream=3, start=[1, 2]), path, atol=5e-4)


def test_known_answers():
    """The stored values pin the draws, the tables and the order of the arithmetic."""
    model = fk.Langevin(WELL.drift, WELL.diffusion, dt=0.02, substeps=2, scheme="euler")
    last = model.simulate(1000, seed=1, start=1).to_values()[-1, 0]
    assert last == pytest.approx(0.8766891260584294, 1e-12)


def test_the_normals_and_their_tails():
    probabilities, tables = np.geomspace(1e-18, 0.5, 3000), normals.normal_tables()
    of = normals.kernel(lambda bits, body, tail: normals.normal_of(bits, body, tail))
    for bits, sign in (low := (probabilities * 2.0**64).astype(np.uint64), 1), (~low, -1):
        deviates = [of(word, *tables) for word in bits]
        np.testing.assert_allclose(deviates, sign * ndtri((low + 0.5) / 2**64), atol=1e-3)
    normals.normals(*draws.keys_for(1, range(4)).T.copy(), tables, z := np.empty(2 * 10**7))
    for level in 1, 3, 4, 4.5:
        expected = z.size * ndtr(-level)
        for count in (z > level).sum(), (z < -level).sum():
            assert abs(count - expected) < 4 * np.sqrt(expected)


def test_the_weak_order_of_eulers_rule_is_one():
    def excess(substeps):
        model = fk.Langevin(lambda x: -x, lambda x: 1.0, dt=0.4, substeps=substeps, scheme="euler")
        return model.ensemble(64, 10**5, seed=1, start=0).to_values()[:, 20:].var() - 1

    assert [excess(n) for n in (1, 2, 4)] == pytest.approx([1 / 4, 1 / 9, 1 / 19], abs=0.003)


@pytest.mark.parametrize(("model", "start"), [(WELL, 1.0), (PLANE, [0, 1])])
@pytest.mark.parametrize("chunk_rows", [2**22, 2**11])
def test_every_way_gives_the_same_values(tmp_path, model, start, chunk_rows):
    """Shorter chunks take two passes: a vectorized one that marks run states, then segments."""
    runs = in_chunks(model.ensemble(75, 3000, seed=2, start=start), chunk_rows)
    alone = np.stack(
        [model.simulate(3000, seed=2, stream=k, start=start).to_values() for k in range(75)]
    )
    np.testing.assert_array_equal(runs.to_values(threads=3), alone)
    np.testing.assert_array_equal(np.vstack(list(runs[4].iter_values(700))), alone[4])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(runs))[-1].to_values(), alone[-1])
    streamed, stored = (
        fk.estimate(x, [AXIS], variables=0, lags=[1, 7]) for x in (runs, fk.Trajectories(alone))
    )
    np.testing.assert_array_equal(streamed.counts, stored.counts)
    np.testing.assert_allclose(streamed.moment(2, lag=7), stored.moment(2, lag=7), rtol=1e-11)
    means = fk.summarize(runs, {"": stats.Windows(0, 1000)})[""].means
    np.testing.assert_allclose(means.ravel(), alone[..., 0].reshape(-1, 1000).mean(1), atol=1e-12)
    runs.write(tmp_path / "a.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), alone)


def test_tables_and_a_start_for_each(tmp_path):
    runs = WELL.ensemble(9, 4, seed=1, start=np.arange(9)[:, None] / 9)
    assert runs.to_values()[:, 0, 0].tolist() == (np.arange(9) / 9).tolist()
    for name, read in ("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet):
        runs.write(tmp_path / name, every=2)
        table = read(tmp_path / name)
        assert table["member"].tolist() == np.repeat(range(9), 2).tolist()
        np.testing.assert_allclose(table["x0"][-2:], runs[8].to_values().reshape(2, 2).mean(1))


def test_a_resume(tmp_path):
    log = Log(stop_after=10)
    whole = fk.estimate(in_chunks(WELL.ensemble(9, 3000, seed=1, start=1), 2**10), [AXIS])
    runs = logged(in_chunks(WELL.ensemble(9, 3000, seed=1, start=1), 2**10), log)
    with pytest.raises(KeyboardInterrupt):
        fk.estimate(runs, [AXIS], checkpoint=tmp_path / "c")
    other = fk.Langevin(lambda x: -x, WELL.diffusion, dt=0.02, substeps=2)
    with pytest.raises(fk.InputError, match="model"):
        fk.estimate(other.ensemble(9, 3000, seed=1, start=1), [AXIS], checkpoint=tmp_path / "c")
    resumed = fk.estimate(runs, [AXIS], checkpoint=tmp_path / "c")
    np.testing.assert_array_equal(resumed.drift, whole.drift)
    assert sum(log.sizes) == 9 * 3000


def test_functions_compile_once_but_not_with_old_values(monkeypatch):
    def last():
        run = fk.Langevin(lambda x: STRENGTH, lambda x: 0, dt=1).simulate(3, start=0, seed=1)
        return run.to_values()[-1, 0], len(functions._steppers)

    value, count = last()
    assert last() == (value, count) == (2, count)
    monkeypatch.setitem(globals(), "STRENGTH", 3.0)
    assert last() == (6, count + 1)


def test_from_coefficients():
    km = fk.estimate(processes.relaxing(10**6, 0.02, 1), [fk.Axis(20, -1, 1)], dt=0.02)
    values = analysis.field_model(km, substeps=4).ensemble(16, 10**4, seed=1, start=0).to_values()
    assert abs(values).max() <= 1
    assert values.var() == pytest.approx(
        1 - 2 * np.exp(-0.5) / np.sqrt(2 * np.pi) / (2 * ndtr(1) - 1), 0.04
    )
    turning = fk.Langevin(
        lambda x: 50.0, lambda x: 0, dt=1, axes=[fk.Axis(4, 0, 360, circular=True)]
    )
    assert turning.simulate(4, seed=1, start=300).to_values().ravel().tolist() == [300, 350, 40, 90]


@pytest.mark.parametrize(
    ("drift", "diffusion", "start", "message"),
    [
        (lambda x: x**3, lambda x: 1.0, 2, r"diverged.*member 0, step \d"),
        (lambda x: -x, lambda x: x, 1, "positive semi-definite"),
        (lambda x: -x, lambda x: np.ones(3), [1, 1], "must give 2"),
        (lambda x: pd.isna(x), lambda x: 1.0, 0, r"^Numba cannot compile[^\n]*isna[^\n]*$"),
        (lambda x: x, lambda x: 1.0, np.nan, "finite"),
        (lambda x: x, lambda x: 1.0, np.zeros((3, 1)), "16 x K"),
    ],
)
def test_one_clear_message(drift, diffusion, start, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Langevin(drift, diffusion, dt=1).ensemble(16, 1000, seed=1, start=start).to_values()
