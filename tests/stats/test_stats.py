"""Streamed statistics against plain loops, with pieces so short that everything spans many."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fastkm as fk
import models
import naive
from chunks import Log, in_chunks, logged
from fastkm import stats
from fastkm.stats import summary

SLOW = models.ornstein_uhlenbeck(6000, 1, np.eye(2), 0.005, seed=3)
GAPPY = SLOW.copy()
GAPPY[[5, 64, 127, 128, *range(900, 1200), 3000], 0] = np.nan
GAPPY[4000, 0] = np.inf
CHAIN = fk.MarkovChain(models.birth_death(9, 0.03, 0.03).matrix, np.linspace([-2, 1], [2, -0.5], 9))
SOURCES = {
    "gaps": GAPPY,
    "trajectories": fk.Trajectories([GAPPY[:700], GAPPY[700:701], SLOW[701:]]),
    "stack": fk.Trajectories(SLOW.reshape(12, 500, 2)),
    "run": CHAIN.simulate(6000, seed=1),
    "ensemble": CHAIN.ensemble(3, 1500, seed=1),
    "short members": CHAIN.ensemble(40, 30, seed=1),
}
WANTED = {
    "low": stats.Spells(0, below=0.0),
    "band": stats.Spells([0, 1], above=-0.5, below=1),
    "means": stats.Windows(0, 170),
    "store": stats.Deficit(0, 0.3),
    "stores": stats.Deficit([0, 1], 0.1, window=450),
    "ramps": stats.Ramps(0, 70),
    "values": stats.Histogram(0, fk.Axis(7, -1, 1)),
    "cycle": stats.Profile(0, 50),
    "memory": stats.Autocorrelation(0, 100),
    "some lags": stats.Autocorrelation(0, [20, 3]),
}


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(summary, "PIECE_ROWS", 64)


def members_of(source):
    values = source.to_values() if isinstance(source, fk.Run | fk.Ensemble) else source
    parts = [values] if np.ndim(getattr(values, "shape", 0)) and values.ndim == 2 else list(values)
    return [np.where(np.isfinite(part), part, np.nan) for part in parts]


def windows(members, size):
    return [x[at : at + size] for x in members for at in range(0, len(x) - size + 1, size)]


@pytest.mark.parametrize("name", SOURCES)
def test_against_plain_loops(name):
    found, members = fk.summarize(in_chunks(SOURCES[name], 1024), WANTED), members_of(SOURCES[name])
    first, sums = [x[:, 0] for x in members], [x.sum(axis=1) for x in members]
    for label, series, inside in (
        ("low", first, lambda v: v < 0),
        ("band", sums, lambda v: -0.5 < v < 1),
    ):
        whole, cut = naive.spells(series, inside)
        assert np.repeat(found[label].lengths, found[label].counts).tolist() == whole
        assert (
            np.repeat(found[label].cut_lengths, found[label].cut_counts.sum(axis=1)).tolist() == cut
        )
    means = [np.nanmean(w) if np.isfinite(w).mean() >= 0.7 else np.nan for w in windows(first, 170)]
    np.testing.assert_allclose(found["means"].means, means, atol=1e-12)
    assert found["store"].largest == pytest.approx(max(naive.deficit(x, 0.3) for x in first))
    np.testing.assert_allclose(
        found["stores"].largest, [naive.deficit(w, 0.1) for w in windows(sums, 450)], atol=1e-9
    )

    changes = np.concatenate([x[70:] - x[:-70] for x in first])
    changes, values = changes[np.isfinite(changes)], np.concatenate(first)
    np.testing.assert_array_equal(
        found["ramps"].counts, np.histogram(changes, found["ramps"].edges)[0]
    )
    for shown, known in (
        (found["ramps"], changes),
        (found["ramps"].magnitude, abs(changes)),
    ) * bool(changes.size):
        expected = np.quantile(known, [0.1, 0.99], method="inverted_cdf")
        np.testing.assert_allclose(shown.quantile([0.1, 0.99]), expected, atol=1e-3)
    np.testing.assert_array_equal(
        found["values"].counts, np.histogram(values[np.isfinite(values)], 7, (-1, 1))[0]
    )
    assert (found["values"].under, found["values"].over) == (
        (values < -1).sum(),
        (values > 1).sum(),
    )

    phases = np.concatenate([np.arange(len(x)) % 50 for x in first])
    expected = pd.Series(values).groupby(phases).mean().reindex(range(50))
    np.testing.assert_allclose(found["cycle"].means, expected, atol=1e-12)
    centred = [x - np.nanmean(values) for x in first]
    for label, lags in ("memory", [0, 1, 29]), ("some lags", [20, 3]):
        products = [
            np.nanmean(np.concatenate([x[k:] * x[: max(len(x) - k, 0)] for x in centred]))
            for k in lags
        ]
        got = dict(zip(found[label].lags, found[label].correlations, strict=True))
        np.testing.assert_allclose([got[k] for k in lags], products / np.nanvar(values), atol=1e-10)


def assert_identical(first, second):
    assert list(first) == list(second)
    for label in first:
        np.testing.assert_equal(vars(first[label]), vars(second[label]))


def test_threads_a_resume_and_a_file_change_no_bit(tmp_path):
    run, log = in_chunks(CHAIN.simulate(40_000, seed=2), 2**15), Log(stop_after=1)
    whole = fk.summarize(run, WANTED, threads=1)
    with pytest.raises(KeyboardInterrupt):
        fk.summarize(logged(run, log), WANTED, checkpoint=tmp_path / "c")
    resumed = fk.summarize(logged(run, log), WANTED, checkpoint=tmp_path / "c", threads=3)
    assert_identical(resumed, whole)
    assert log.sizes == [2**15, 40_000 - 2**15]
    with pytest.raises(fk.InputError, match="another set of statistics"):
        fk.summarize(run, {"low": stats.Spells(0, below=1)}, checkpoint=tmp_path / "c")
    whole.save(tmp_path / "s")
    assert_identical(fk.load(tmp_path / "s"), whole)
    whole["low"].save(tmp_path / "s")
    assert_identical({"": fk.load(tmp_path / "s")}, {"": whole["low"]})


def test_the_first_saved_summary(data_dir):
    saved = fk.load(data_dir / "v1/summary.npz")
    assert (saved["low"].lengths.tolist(), saved["low"].name) == ([1, 2], "power")
    assert (saved["means"].means.tolist(), saved["store"].largest) == ([3, 3, 3], 2)
    assert len({type(result) for result in saved.values()}) == 6


@pytest.mark.parametrize("piece_rows", [1, 2, 63, 64, 65, 1000])
def test_each_hidden_side_of_a_spell(monkeypatch, piece_rows):
    monkeypatch.setattr(summary, "PIECE_ROWS", piece_rows)
    rng = np.random.default_rng(piece_rows)
    members = [rng.choice([0, 1, np.nan], size, p=[0.6, 0.25, 0.15]) for size in (1, 64, 129, 300)]
    found = fk.summarize(fk.Trajectories(members), {"": stats.Spells(0, below=0.5)})[""]
    text = "?".join("".join(map(str, np.nan_to_num(x, nan=2).astype(int))) for x in members)
    text = f"?{text}?".replace("2", "?")
    for column, (before, after) in enumerate([("1", "?"), ("?", "1"), ("?", "?")]):
        spells = re.findall(f"(?<=[{before}])0+(?=[{after}])", text)
        lengths = np.repeat(found.cut_lengths, found.cut_counts[:, column])
        assert lengths.tolist() == sorted(map(len, spells))
    assert found.known == len(text.replace("?", ""))


def test_the_calendar_against_pandas():
    series = fk.Series(GAPPY[:, 0], start="2019-12-30T17:20", dt=4 * 3600 + 600)
    table = pd.Series(series.values[:, 0], series.times).replace(np.inf, np.nan)
    wanted = {period: stats.Windows(0, period, cover=0) for period in ("day", "month", "year")}
    found = fk.summarize(
        series, wanted | {"hours": stats.Profile(0), "months": stats.Profile(0, "year")}
    )
    for period, rule in ("month", "MS"), ("year", "YS"):
        np.testing.assert_allclose(found[period].means, table.resample(rule).mean()[1:-1])
    np.testing.assert_allclose(found["day"].means[:900], table.resample("D").mean()[1:901])
    np.testing.assert_allclose(found["hours"].means, table.groupby(table.index.hour).mean())
    np.testing.assert_allclose(found["months"].means, table.groupby(table.index.month).mean())


def test_a_large_mean_costs_no_digits():
    plain, moved = (
        fk.summarize(SLOW + shift, {"": stats.Autocorrelation(0, 5)})[""] for shift in (0, 1e8)
    )
    np.testing.assert_allclose(moved.correlations, plain.correlations, atol=1e-7)


def test_results_are_labelled_and_plot():
    series = fk.Series(SLOW, names=["$p{", "q"], units=["kW", "kW"], dt=600)
    for label, result in fk.summarize(series, WANTED).items():
        ax = result.plot(Figure().subplots())
        ax.figure.draw_without_rendering()
        assert ax.lines[0].get_xdata().size == len(result.to_pandas()) > 0, label
        assert "$p{" in repr(result)
        assert result.to_pandas().attrs["unit"] == "kW"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.Spells(0), "below= or above="),
        (lambda: stats.Windows(0, 0), "at least 1"),
        (lambda: stats.Deficit(0, np.nan), "finite"),
        (lambda: fk.summarize(SLOW, [stats.Windows(0, 5)]), "must be a dict"),
        (lambda: fk.summarize(SLOW, {"": stats.Profile(0)}), "timestamps"),
        (lambda: fk.summarize(SLOW, {"": stats.Windows("p", 5)}), "no variable 'p'"),
        (
            lambda: fk.summarize(CHAIN.simulate(10**12, seed=1), {"": stats.Windows(0, 6)}),
            "windows",
        ),
        (
            lambda: fk.summarize(fk.Series(SLOW, units=["m", "s"]), {"": stats.Windows([0, 1], 5)}),
            "summed",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fk.InputError, match=message):
        call()


def test_a_result_that_no_file_holds_is_not_saved(tmp_path):
    with pytest.raises(fk.InputError, match="cannot be saved"):
        stats.Summary({"up": 3}).save(tmp_path / "summary")
    assert not list(tmp_path.iterdir())
