"""Whatever is done to a field of a saved file, the outcome is a sound result or an InputError."""

import copy
import os
import shutil

import numpy as np
import pytest

import archives
import fastkm as fk
import models
from chunks import in_chunks, interrupted
from fastkm import stats
from fastkm.base import storage

ODD = [None, -1, 1e9, 0.5, float("nan"), "x", [], {}, [1], True, 10**30]
GONE = object()


def paths(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield (*path, key)
            yield from paths(value[key], (*path, key))


def damaged(header, arrays, rng):
    for *parents, key in paths(header):
        for value in [GONE, *ODD]:
            place = changed = copy.deepcopy(header)
            for parent in parents:
                place = place[parent]
            place.pop(key) if value is GONE else place.__setitem__(key, value)
            yield changed, arrays
    for name, array in arrays.items():
        yield header, {other: x for other, x in arrays.items() if other != name}
        variants = (
            [array[1:], array[None], array[:0], array.astype(str), array.astype(complex)]
            if array.ndim
            else []
        )
        for value in (-1, 10**9, np.nan, 0.5) if array.size else ():
            variants.append(array.astype(np.result_type(array, np.array(value))))
            variants[-1].flat[rng.integers(array.size)] = value
        yield from ((header, arrays | {name: variant}) for variant in variants)


def outcomes(path, kind, use):
    """Yield what `use` returns for each damaged copy of a file that is not refused."""
    header, arrays = storage.load(path, kind, lambda *parts: parts)
    results, refused = [], 0
    for bad in damaged(header, arrays, np.random.default_rng(0)):
        archives.pack(path, *bad)
        try:
            results.append(use())
        except fk.InputError:
            refused += 1
    assert refused > 20
    return results


@pytest.fixture
def saved(data_dir, tmp_path):
    return shutil.copytree(data_dir / "v1", tmp_path / "v1")


def test_a_model(saved):
    def use():
        chain = fk.load(saved / "model.npz")
        repr(chain), str(chain.account)
        return chain.simulate(500, seed=1).to_states()

    expected = use()
    assert all(
        np.array_equal(outcome, expected) for outcome in outcomes(saved / "model.npz", "model", use)
    )


@pytest.mark.parametrize("kind", ["coefficients", "sweep"])
def test_results(saved, kind):
    def use():
        loaded = fk.load(saved / f"{kind}.npz")
        km = loaded[0] if kind == "sweep" else loaded
        repr(loaded), km.at_lag(km.lags[-1]).marginal(0).diffusion
        return km.probability

    for probability in outcomes(saved / f"{kind}.npz", kind, use):
        assert probability.min() >= 0
        assert probability.sum() == pytest.approx(1)


@pytest.mark.parametrize("job", ["coefficients", "series", "statistics"])
def test_checkpoints(tmp_path, monkeypatch, job):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # which would take most of the time
    whole, path = in_chunks(models.random_chain(6, 1).simulate(350, seed=1), 100), tmp_path / "c"

    def use(run=whole):
        if job == "coefficients":
            return fk.estimate(run, 2, lags=[1, 2], checkpoint=path).drift
        if job == "statistics":
            return fk.summarize(run, {"w": stats.Windows(0, 70)}, checkpoint=path)["w"].means
        for name, content in unfinished.items():
            name.write_bytes(content)
        run.write(tmp_path / "s.npy", checkpoint=path, overwrite=True)
        return np.load(tmp_path / "s.npy")

    unfinished = {}
    expected = use()
    path.unlink(missing_ok=True)
    with pytest.raises(KeyboardInterrupt):
        use(interrupted(whole, after=1))
    unfinished = {name: name.read_bytes() for name in tmp_path.glob("*.partial")}
    for result in outcomes(path, "checkpoint", use):
        np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("change", [np.nan, -1, 5])
def test_the_counts_of_a_first_checkpoint_must_add_up(saved, change):
    run = fk.load(saved / "model.npz").simulate(10**7, seed=5, stream=2)
    header, arrays = storage.load(path := saved / "checkpoint.npz", "checkpoint", lambda *p: p)
    counts = np.append(change, arrays["counts"][1:])
    archives.pack(path, header, arrays | {"counts": counts})
    with pytest.raises(fk.InputError, match="damaged"):
        fk.estimate(run, [3, 2], lags=[1, 2], checkpoint=path)


def test_a_distribution_that_is_not_stationary(saved):
    header, arrays = storage.load(path := saved / "model.npz", "model", lambda *p: p)
    storage.save(path, "model", header, arrays | {"stationary": arrays["stationary"][::-1]})
    with pytest.raises(fk.InputError, match="not that of its matrix"):
        fk.load(path)


@pytest.mark.parametrize("arguments", [(20, 100, 1, 2), (0, 9, 1), (2, -1, 1), (2, 9, None)])
def test_constructors_check_their_arguments(arguments):
    with pytest.raises(fk.InputError):
        fk.Ensemble(models.cycle(2), *arguments)
    with pytest.raises(fk.InputError, match="needs a model"):
        fk.Run(np.eye(2), 9, seed=1)


@pytest.mark.parametrize(
    "kind", ["steered", pytest.param("coupled", marks=pytest.mark.slow), "summary", "equation"]
)
def test_sealed_files(saved, kind):
    def use():
        loaded = fk.load(saved / f"{kind}.npz")
        return (
            loaded.simulate(50, seed=1).to_values().tolist()
            if hasattr(loaded, "simulate")
            else repr(loaded)
        )

    expected = use()
    assert all(outcome == expected for outcome in outcomes(saved / f"{kind}.npz", kind, use))


def test_steered_tables_that_bear_a_new_seal(saved):
    header, arrays = storage.load(saved / "steered.npz", "steered", lambda *parts: parts)
    for name, value in ("targets", 999), ("thresholds", 32767), ("indptr", 5), ("rates", 0):
        bad = arrays | {name: np.append(value, arrays[name][1:])}
        storage.save(saved / "bad", "steered", header, bad)
        with pytest.raises(fk.InputError, match="do not fit"):
            fk.load(saved / "bad")
