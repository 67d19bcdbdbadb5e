"""Many threads cut a job differently, and change no bit of its result."""

import numpy as np
import pytest

import fastkm as fk
import models
from _fastkm_kernels.cpu import normals
from chunks import Log, in_chunks, interrupted, logged
from fastkm import stats
from fastkm.models.langevin import batches
from fastkm.stats import summary

PLANE = fk.Langevin(lambda x: (-x[0] + x[1], -x[1]), lambda x: 0.5, dt=0.05)
AXES = [fk.Axis(5, -3, 3), fk.Axis(4, -2, 2)]


@pytest.mark.parametrize("members", [2, 13, 275])
def test_a_batch_gives_the_sums_of_its_paths(members):
    runs = in_chunks(PLANE.ensemble(members, 500, seed=1, start=[0.0, 1.0]), 2**10)
    one, many = (fk.estimate(runs, AXES, lags=[1, 7], threads=n) for n in (1, 16))
    models.assert_same(one, many, exactly=True)
    models.assert_same(
        one, fk.estimate(fk.Trajectories(runs.to_values()), AXES, lags=[1, 7], dt=0.05)
    )


@pytest.mark.parametrize("steps", [1024, 1025, 1026, 1032, 1033, 2600])
@pytest.mark.parametrize("variables", [[0, 1], [1]])
def test_a_chunk_of_many_tiles(monkeypatch, steps, variables):
    """A member ends on each side of the end of a tile, and of the end of its overlap."""
    monkeypatch.setattr(batches, "_TILE_ROWS", 2**15)  # 512 rows of 64 members
    runs = PLANE.ensemble(70, steps, seed=2, start=[0.0, 1.0])
    options = {"bins": 4, "lags": [1, 8], "variables": variables, "dt": 0.05}
    one, many = (fk.estimate(runs, threads=n, **options) for n in (1, 16))
    models.assert_same(one, many, exactly=True)
    models.assert_same(one, fk.estimate(fk.Trajectories(runs.to_values()), **options))


@pytest.mark.parametrize("lag", [2048, 2049, 5999])
def test_lags_on_both_sides_of_what_a_tile_holds(lag):
    runs = in_chunks(PLANE.ensemble(9, 6000, seed=3, start=[0.0, 1.0]), 2**10)
    stored = fk.Trajectories(runs.to_values())
    models.assert_same(
        fk.estimate(runs, AXES, lags=[1, lag]), fk.estimate(stored, AXES, lags=[1, lag], dt=0.05)
    )


@pytest.mark.parametrize(
    ("bins", "lags", "is_a_batch"),
    [(5, 1, True), (40, 1, False), (2, range(1, 50), False)],
    ids=["usual", "a large table", "many sums"],
)
def test_a_batch_is_formed_only_where_it_pays(bins, lags, is_a_batch):
    log = Log()
    runs = in_chunks(PLANE.ensemble(40, 500, seed=1, start=[0.0, 1.0]), 2**12)
    fk.estimate(logged(runs, log), [fk.Axis(bins, -3, 3)] * 2, lags=lags)
    in_whole_members = all(size % 500 == 0 for size in log.sizes)
    assert in_whole_members != is_a_batch


def test_a_batch_resumes_on_other_threads(tmp_path):
    runs = in_chunks(PLANE.ensemble(21, 500, seed=1, start=[0.0, 1.0]), 2**10)
    options = {"bins": AXES, "lags": [1, 3], "checkpoint": tmp_path / "checkpoint"}
    with pytest.raises(KeyboardInterrupt):
        fk.estimate(interrupted(runs, after=2), threads=1, **options)
    rest = Log()
    resumed = fk.estimate(logged(runs, rest), threads=5, **options)
    assert 0 < sum(rest.sizes) < 21 * 500
    models.assert_same(resumed, fk.estimate(runs, AXES, lags=[1, 3]), exactly=True)


@pytest.mark.parametrize("name", ["v1/model", "v2/steered", "v2/coupled"])
def test_wide_chunks_round_as_usual_ones(data_dir, monkeypatch, tmp_path, name):
    monkeypatch.setattr(summary, "PIECE_ROWS", 256)
    run = in_chunks(fk.load(data_dir / f"{name}.npz").simulate(20_001, seed=1), 1024)
    wanted = {"mean": stats.Windows(0, 20_001), "store": stats.Deficit(0, 5, window=7000)}
    usual = fk.summarize(run, wanted, threads=1)
    with pytest.raises(KeyboardInterrupt):
        fk.summarize(interrupted(run, after=3), wanted, threads=2, checkpoint=tmp_path / "c")
    log = Log()
    wide = fk.summarize(logged(run, log), wanted, threads=16, checkpoint=tmp_path / "c")
    assert log.sizes[0] == 4096
    assert wide["mean"].means == usual["mean"].means
    assert wide["mean"].means == pytest.approx(run.to_values()[:, 0].mean())
    np.testing.assert_array_equal(wide["store"].each, usual["store"].each)


@pytest.mark.parametrize("lanes", [1, 3, 64])
def test_normals_in_vectors_are_those_made_one_by_one(lanes):
    gammas = np.random.default_rng(0).integers(2**64, size=lanes, dtype=np.uint64) | np.uint64(1)
    tables = normals.normal_tables()
    together = np.empty(1500 * lanes)
    normals.normals(gammas.copy(), gammas, tables, together)
    counter = gammas[-1:].copy()
    singly = np.empty((1500, 1))
    for out in singly:
        normals.normals(counter, gammas[-1:], tables, out)
    assert (abs(singly) > 2.7).any()  # in the tails
    np.testing.assert_array_equal(together[lanes - 1 :: lanes], singly[:, 0])
