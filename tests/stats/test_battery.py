"""The battery against a plain loop."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import fastkm as fk
import models
from fastkm import stats
from fastkm.stats import summary


def plain_loop(x, demand, capacity, power, efficiency):
    level, unserved, spilled = capacity, 0.0, 0.0
    for value in x[np.isfinite(x)]:
        if value >= demand:
            charge = min(value - demand, power, (capacity - level) / efficiency)
            level += efficiency * charge
            spilled += value - demand - charge
        else:
            draw = min(demand - value, power, level)
            level -= draw
            unserved += demand - value - draw
    return unserved, spilled


@given(
    seed=st.integers(0, 999),
    demand=st.sampled_from([-0.5, 0.0, 0.3]),
    capacity=st.sampled_from([0, 0.5, 20, 1e4]),
    power=st.sampled_from([0, 0.4, np.inf]),
    efficiency=st.sampled_from([0.3, 0.9, 1]),
    window=st.sampled_from([None, 7, 450]),
    piece_rows=st.sampled_from([5, 64, 2**20]),
)
def test_in_any_pieces(seed, demand, capacity, power, efficiency, window, piece_rows):
    x = models.ornstein_uhlenbeck(1000, 1, 1.0, 0.05, seed)[:, 0]
    x[seed % 9 :: 50] = np.nan
    limits = {"capacity": capacity, "power": power, "efficiency": efficiency}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(summary, "PIECE_ROWS", piece_rows)
        use = summary.result_of(x, stats.Battery(0, demand, window=window, **limits))
    windows = [x] if window is None else x[: x.size // window * window].reshape(-1, window)
    expected = np.array([plain_loop(own, demand, **limits) for own in windows]).T
    np.testing.assert_allclose(
        np.reshape([use.unserved, use.spilled], (2, -1)), expected, atol=1e-8
    )


def test_an_ensemble_is_summed_and_saved(tmp_path):
    runs = models.birth_death(10).ensemble(20, 300, seed=1)
    use = summary.result_of(runs, stats.Battery(0, 4, capacity=30, power=3, efficiency=0.8))
    each = [plain_loop(x[:, 0], 4, 30, 3, 0.8) for x in runs.to_values()]
    assert (use.unserved, use.spilled) == pytest.approx(np.sum(each, axis=0))
    use.save(tmp_path / "use")
    assert fk.load(tmp_path / "use").unserved == use.unserved


def test_tables_are_in_the_unit_times_a_time():
    series = fk.Series([0.0, 0, 0], names=["P"], units=["kW"], dt=600)
    found = fk.summarize(
        series, {"a": stats.Deficit(0, 60), "b": stats.Battery(0, 60, capacity=60)}
    )
    assert found["b"].to_pandas()["unserved P (kW x steps)"].item() == 120
    for label, energy in ("a", 30), ("b", 20):
        ax = found[label].plot(Figure().subplots())
        assert (ax.get_ylabel()[-8:], *ax.lines[0].get_ydata()) == ("(kW x h)", energy)


@pytest.mark.parametrize("wrong", [{"capacity": -1}, {"power": -1}, {"efficiency": 90}])
def test_refusals(wrong):
    with pytest.raises(fk.InputError, match=next(iter(wrong))):
        stats.Battery(0, 1, **{"capacity": 1} | wrong)
