from collections import Counter

import numpy as np
import pytest

import fastkm as fk
import processes
from fastkm import analysis, stats
from fastkm.stats import summary


def plain_passages(members, start, target):
    sign = np.sign(target - start)
    arrived, cut = Counter(), Counter()
    for values in members:
        begun = None
        for row, x in enumerate([*values, np.nan]):
            if not np.isfinite(x) or sign * x >= sign * target:
                if begun is not None and np.isfinite(x):
                    arrived[row - begun] += 1
                elif begun is not None:
                    cut[row - 1 - begun] += 1
                begun = None
            elif begun is None and sign * x <= sign * start:
                begun = row
    return arrived, cut


def passages(data, start, target):
    return fk.summarize(data, {"": stats.Passages(0, start=start, target=target)})[""]


@pytest.mark.parametrize("piece_rows", [1, 7, 2**18])
@pytest.mark.parametrize(("start", "target"), [(-0.5, 1), (1, 0)])
def test_they_are_those_of_a_plain_loop(monkeypatch, piece_rows, start, target):
    monkeypatch.setattr(summary, "PIECE_ROWS", piece_rows)
    members = [processes.relaxing(rows, 0.3, rows).round(1) for rows in (700, 3, 400)]
    members[0][np.random.default_rng(1).random(700) < 0.02] = np.nan
    found = passages(fk.Trajectories(members), start, target)
    arrived, cut = plain_passages(members, start, target)
    assert dict(zip(found.lengths, found.counts, strict=True)) == arrived
    assert dict(zip(found.cut_lengths, found.cut_counts, strict=True)) == cut


def test_the_mean_allows_for_those_that_are_cut(tmp_path):
    chain = fk.MarkovChain([[0.98, 0.02, 0], [0.05, 0.9, 0.05], [0.5, 0, 0.5]])
    true = analysis.passage_times(chain, 2)[0]
    found = [passages(chain.ensemble(100, 200, seed=seed, start=0), 0, 2) for seed in range(100)]
    assert np.average(found[0].lengths, weights=found[0].counts) < 0.7 * true
    assert np.mean([own.mean for own in found]) == pytest.approx(true, rel=0.03)
    assert 0.9 <= np.mean([abs(own.mean - true) < 1.96 * own.error for own in found]) <= 0.99
    found[0].save(tmp_path / "p")
    assert fk.load(tmp_path / "p").mean == found[0].mean


def test_without_cuts_it_is_the_plain_mean():
    found = passages([0, 1, 0, 0.5, 0.5, 1, 0, 0, 0, 0, 0, 1], 0, 1)
    assert found.mean == 3
    assert found.error == pytest.approx(np.std([1, 3, 5]) / 3**0.5)
    assert np.isnan(passages([0, 0.5, 0.2], 0, 1).mean)


def test_a_mean_that_gaps_leave_to_extrapolation_is_withheld():
    well = fk.Langevin(lambda x: x - x**3, 0.25, dt=0.01)
    x = well.simulate(10**6, seed=1, start=-1.0).to_values()
    assert passages(x, -1, 1).counts.sum() > 100
    x[np.random.default_rng(1).random(len(x)) < 0.01] = np.nan
    with pytest.warns(fk.FastkmWarning, match="too early to tell"):
        found = passages(x, -1, 1)
    assert np.isnan([found.mean, found.error]).all()
