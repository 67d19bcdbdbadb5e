"""Files written by the first release must open, whole, for ever. Never regenerate data/v1."""

import shutil

import numpy as np
import pytest

import archives
import fastkm as fk
import models
import released_jobs
import released_jobs_2
from chunks import Log, logged
from fastkm.base import storage

LOADERS = {
    "model": fk.MarkovChain.load,
    "coefficients": fk.Coefficients.load,
    "sweep": fk.Sweep.load,
}


@pytest.fixture
def saved(data_dir, tmp_path):
    return shutil.copytree(data_dir / "v1", tmp_path / "v1")


@pytest.fixture
def run(saved):
    return fk.MarkovChain.load(saved / "model.npz").simulate(10**7, seed=5, stream=2)


def test_a_saved_model_gives_the_same_states(run):
    states, chain = run.to_states(), run.chain
    assert states[:16].tolist() == [1, 10, 7, 0, 9, 2, 7, 0, 5, 2, 11, 4, 1, 10, 7, 8]
    assert states[-4:].tolist() == [3, 8, 1, 2]
    assert (chain.names, chain.units, chain.dt, chain.time_unit) == (
        ("v", "θ"),
        ("m/s", "°"),
        600,
        "s",
    )
    assert chain.axes == (fk.Axis(3, 0, 10), fk.Axis(4, 0, 360, circular=True))
    assert (chain.counts.sum(), chain.two_step_counts.sum(), chain.account.rows) == (399, 398, 400)


def test_saved_results(saved, run):
    km, results = (
        fk.Coefficients.load(saved / "coefficients.npz"),
        fk.Sweep.load(saved / "sweep.npz"),
    )
    fresh = fk.estimate(run, [3, 2], lags=[1, 2], errors=True).where(np.arange(6).reshape(3, 2) > 0)
    models.assert_same(km, fresh)
    np.testing.assert_allclose(km.diffusion_error, fresh.diffusion_error)
    assert (km.min_count, km.names, km.backend) == (5, ("v", "θ"), "cpu")
    models.assert_same(results["a"], fk.estimate(run.chain, [3, 2]))


@pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")
def test_sealed_files(data_dir):
    folder = data_dir / "v1/sealed"
    series = fk.Series(released_jobs_2.waves(3000), names=["a", "b"], units=["m", "m²"], dt=2.0)
    chain = fk.load(folder / "model.npz")
    assert (chain.lag, chain.units) == (2, series.units)
    assert (chain.counts != fk.fit(series, [4, 4], lag=2).counts).nnz == 0
    fresh = fk.estimate(series, [5, 3], lags=[1, 2], errors=True)
    models.assert_same(fk.load(folder / "coefficients.npz"), fresh)
    models.assert_same(fk.load(folder / "sweep.npz")["coarse"], fk.estimate(series, 2))
    run = fk.load(data_dir / "v2/steered.npz").simulate(20000, seed=3)
    summaries = (
        fk.load(folder / "summary.npz"),
        fk.summarize(run, released_jobs_2.store_and_passages()),
    )
    np.testing.assert_allclose(*map(released_jobs.of_summary, summaries))


def test_saved_checkpoints_resume(saved, run):
    path, log = saved / "checkpoint.npz", Log()
    done = archives.opened(path)[0]["progress"]["at"]
    resumed = fk.estimate(logged(run, log), [3, 2], lags=[1, 2], checkpoint=path)
    assert sum(log.sizes) == run.steps - done < run.steps
    models.assert_same(resumed, fk.estimate(run, [3, 2], lags=[1, 2]))
    short = run.chain.simulate(30, seed=5)
    short.write(saved / "series.csv", checkpoint=saved / "series-checkpoint.npz")
    values = np.loadtxt(saved / "series.csv", delimiter=",", skiprows=1, encoding="utf-8")
    np.testing.assert_array_equal(values, short.to_values())


@pytest.mark.parametrize("kind", LOADERS)
def test_saving_again_loses_nothing(saved, kind):
    LOADERS[kind](saved / f"{kind}.npz").save(saved / "no-suffix")
    (old, arrays), (new, again) = (
        storage.load(saved / n, kind, lambda *p: p) for n in (f"{kind}.npz", "no-suffix")
    )
    for before, after in zip(old.get("results", [old]), new.get("results", [new]), strict=True):
        compared = before.keys() - {"written_by", "seal", "version"}
        assert {key: before[key] for key in compared} == {key: after[key] for key in compared}
    assert old.get("labels") == new.get("labels")
    np.testing.assert_equal(arrays, again)


@pytest.mark.parametrize("kind", [*LOADERS, "checkpoint"])
def test_truncated_damaged_and_newer_files(saved, run, kind):
    path = saved / f"{kind}.npz"
    load = LOADERS.get(kind, lambda path: fk.estimate(run, [3, 2], lags=[1, 2], checkpoint=path))
    content, (header, arrays) = path.read_bytes(), storage.load(path, kind, lambda *p: p)
    for bad in (b"", content[:-40], content[:250] + b"?" + content[251:]):
        path.write_bytes(bad)
        with pytest.raises(fk.InputError, match="truncated, damaged"):
            load(path)
    storage.save(path, kind, header | {"version": 99}, arrays, overwrite=True)
    with pytest.raises(fk.InputError, match=r"newer.*version 99"):
        load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"matrix_indices": lambda a: a + 99},
        {"stationary": lambda a: a[1:]},
        {"values": lambda a: a.astype(object)},
    ],
    ids=["targets out of range", "short distribution", "pickle"],
)
def test_a_model_is_checked_as_it_loads(saved, change):
    header, arrays = storage.load(saved / "model.npz", "model", lambda *p: p)
    archives.pack(saved / "bad", header, arrays | {n: f(arrays[n]) for n, f in change.items()})
    with pytest.raises(fk.InputError, match="damaged"):
        fk.MarkovChain.load(saved / "bad")


def test_a_failed_save_keeps_the_old_file(saved, run, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    before = {path: path.read_bytes() for path in saved.glob("*.*")}
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(fk.InputError, match="No space left"):
        run.chain.save(saved / "model.npz")
    assert {path: path.read_bytes() for path in saved.glob("*.*")} == before


def test_a_chain_with_several_classes_saves(tmp_path):
    fk.MarkovChain(np.eye(2)).save(tmp_path / "m")
    assert (
        fk.MarkovChain.load(tmp_path / "m").simulate(3, seed=1, start=1).to_states().tolist()
        == [1] * 3
    )
