import io
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
import models
import naive
from chunks import Log, in_chunks, interrupted, logged
from fastkm.base import storage

CHAIN = models.random_chain(25, 1)
READERS = {".npy": np.load, ".csv": pd.read_csv, ".parquet": pd.read_parquet}


@pytest.mark.parametrize(
    ("members", "steps", "start"),
    [(70, 50, None), (3, 70_000, 4), (19, 1, None), (17, 20_000, None)],
)
def test_each_member_is_reproducible_alone(members, steps, start):
    ensemble = CHAIN.ensemble(members, steps, seed=7, start=start)
    alone = [
        CHAIN.simulate(steps, seed=7, stream=i, start=start).to_values() for i in range(members)
    ]
    np.testing.assert_array_equal(ensemble.to_values(threads=3), alone)
    np.testing.assert_array_equal([run.to_values() for run in ensemble], alone)


@pytest.mark.parametrize("lags", [1, [1, 3]])
def test_an_ensemble_pools_separate_trajectories(lags):
    ensemble = CHAIN.ensemble(40, 60, seed=7)
    result = fk.estimate(ensemble, 3, lags=lags)
    naive.check(
        result,
        np.pad(ensemble.to_values(), [(0, 0), (0, 3), (0, 0)], constant_values=np.nan).reshape(
            -1, 2
        ),
    )
    assert result.skipped == 0


@pytest.mark.parametrize("suffix", READERS)
def test_writing_a_series(tmp_path, suffix):
    run, path = in_chunks(CHAIN.simulate(5000, seed=1), 999), tmp_path / f"x{suffix}"
    run.write(path)
    np.testing.assert_allclose(
        READERS[suffix](path), run.to_values(), rtol=1e-15 * (suffix == ".csv")
    )
    with pytest.raises(fk.InputError, match="exists"):
        run.write(path)
    before = path.read_bytes()
    with pytest.raises(fk.InputError, match="GB are free"):
        CHAIN.simulate(10**16, seed=1).write(path, overwrite=True)
    other = interrupted(in_chunks(CHAIN.simulate(5000, seed=2), 999), after=3)
    with pytest.raises(KeyboardInterrupt):
        other.write(path, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.parametrize(
    "source", [CHAIN.simulate(10_001, seed=1), CHAIN.ensemble(4, 2501, seed=1)]
)
@pytest.mark.parametrize("after", [1, 2, 6])
def test_ctrl_c_between_chunks(tmp_path, source, after):
    source, log = in_chunks(source, 1000), Log(stop_after=after - 1)
    whole = fk.sweep(source, [3, 4], lags=[1, 5])
    options = {"lags": [1, 5], "checkpoint": tmp_path / "c"}
    with pytest.raises(KeyboardInterrupt):
        fk.sweep(logged(source, log), [3, 4], **options)
    resumed = fk.sweep(logged(source, log), [3, 4], threads=1, **options)
    models.assert_same(resumed[1], whole[1], exactly=True)
    assert len(log.sizes) == (11 if isinstance(source, fk.Run) else 12)


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_resuming_a_series(tmp_path, suffix):
    log = Log(stop_after=4)
    whole, resumed = (tmp_path / f"{name}{suffix}" for name in "ab")
    CHAIN.simulate(5000, seed=1).write(whole)
    run = logged(in_chunks(CHAIN.simulate(5000, seed=1), 500), log)
    with pytest.raises(KeyboardInterrupt):
        run.write(resumed, checkpoint=tmp_path / "c")
    with next(tmp_path.glob("*.partial")).open("ab") as file:
        file.write(b"written after the last checkpoint")
    run.write(resumed, checkpoint=tmp_path / "c")
    assert (resumed.read_bytes(), len(log.sizes)) == (whole.read_bytes(), 10)
    assert sorted(tmp_path.iterdir()) == [whole, resumed]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"chain": models.random_chain(25, 2)}, "model"),
        ({"seed": 2}, r"seed \(1, not 2\)"),
        ({"bins": 4}, "binning"),
        ({"steps": 200}, "number of steps"),
        ({"lags": 2}, "choice of lags"),
    ],
)
def test_a_checkpoint_of_another_job_is_refused(tmp_path, change, name):
    def run(chain=CHAIN, seed=1, bins=3, steps=100, lags=1):
        return fk.estimate(
            chain.simulate(steps, seed=seed), bins, lags=lags, checkpoint=tmp_path / "c"
        )

    first, saved = run(), (tmp_path / "c").read_bytes()
    with pytest.raises(fk.InputError, match=f"another {name}"):
        run(**change)
    assert (tmp_path / "c").read_bytes() == saved
    models.assert_same(run(), first, exactly=True)


def test_a_checkpoint_cannot_send_a_kernel_out_of_bounds(tmp_path):
    run = CHAIN.simulate(100, seed=1)
    fk.estimate(run, 3, checkpoint=tmp_path / "c")
    header, arrays = storage.load(tmp_path / "c", "checkpoint", lambda *parts: parts)
    storage.save(
        tmp_path / "c", "checkpoint", header | {"progress": {"at": 5, "carry": [99]}}, arrays
    )
    with pytest.raises(fk.InputError, match="state must be at most 24"):
        fk.estimate(run, 3, checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("place", "options", "shown"),
    [
        ("terminal", {"progress": True}, True),
        ("notebook", {"progress": True}, True),
        ("pipe", {"progress": True}, False),
        ("terminal", {}, False),
    ],
)
def test_progress(monkeypatch, place, options, shown):
    class Screen(io.StringIO):
        def isatty(self):
            return place == "terminal"

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    fk.estimate(CHAIN.simulate(10**5, seed=1), 3, **options)
    assert ("steps/s" in screen.getvalue()) == bool(screen.getvalue()) == shown
