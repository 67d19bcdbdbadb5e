"""What a device must do beyond the `Contract`: give the CPU's Langevin paths and weighted sums."""

import math

import numpy as np
import pytest

import fastkm as fk
import models
from contract import EVEN, ROUND, Contract
from fastkm import stats

BOTH = "gpu", "cpu"
COUPLING = np.array([[-1.0, 0.5, 0.0], [0.0, -2.0, 0.3], [0.1, 0.0, -0.5]])
TABLE = np.linspace(1, -1, 5)


def well(**options):
    return fk.Langevin(
        lambda x, a: a * x - x * x * x,
        lambda x: 0.2 + 0.1 * x * x,
        dt=0.01,
        params={"a": 1.0},
        **options,
    )


def correlated(**options):
    return fk.Langevin(
        lambda x, t: (x[1], -x[0] - x[1] + 0.1 * t),
        lambda x: ((0.3 + x[0] * x[0], 0.1), (0.1, 0.2)),
        dt=0.01,
        **options,
    )


def walled(**options):
    axes = [fk.Axis(4, 0, 1), fk.Axis(4, 0, 0.7, circular=True)]
    return fk.Langevin(
        lambda x: (-x[0] if x[1] > 0.3 else x[0], 1.0), (2.0, 0.5), dt=0.01, axes=axes, **options
    )


EXACT = {
    "well": (well, 1.0),
    "correlated": (correlated, [0.5, 0.0]),
    "walled": (walled, [0.5, 0.1]),
}


def assert_same_sums(found, expected):
    models.assert_same(found, expected)
    np.testing.assert_allclose(found.means, expected.means, rtol=1e-9, atol=1e-12)
    assert found.backend == "gpu"


class DeviceContract(Contract):
    backend = "gpu"

    @pytest.mark.parametrize(
        ("name", "scheme"),
        [("well", "heun"), ("well", "euler"), ("correlated", "heun"), ("walled", "heun")],
    )
    def test_langevin_paths_have_the_bits_of_the_cpu(self, name, scheme):
        make, start = EXACT[name]
        runs = make(scheme=scheme, substeps=3).ensemble(70, 200, seed=1, start=start)
        np.testing.assert_array_equal(*(runs.to_values(backend=b) for b in BOTH))

    def test_other_functions_and_array_arithmetic_agree_to_rounding(self):
        model = fk.Langevin(
            lambda x: COUPLING @ x + np.sin(x), lambda x: math.exp(-abs(x[0])), dt=0.01
        )
        runs = model.ensemble(40, 100, seed=1, start=[0.0, 1.0, 2.0])
        np.testing.assert_allclose(*(runs.to_values(backend=b) for b in BOTH), rtol=0, atol=1e-10)

    def test_choices_of_each_entry_need_no_branches(self):
        def drift(x):
            return -np.sign(x) - np.clip(x, -1.0, 1.0) + np.where(x > 1, -x, 0.5) * (x < 2)

        model = fk.Langevin(drift, lambda x: np.maximum(x, 0.1), dt=0.01, scheme="euler")
        runs = model.ensemble(9, 300, seed=1, start=[0.5] * 8)
        np.testing.assert_array_equal(*(runs.to_values(backend=b) for b in BOTH))

    def test_a_maximum_does_not_hide_a_fault(self):
        model = fk.Langevin(
            lambda x: -x, lambda x: np.maximum(np.sqrt(x), 0.1), dt=0.01, scheme="euler"
        )
        with pytest.raises(fk.InputError, match="diverged"):
            model.ensemble(9, 900, seed=1, start=3.0).to_values(backend="gpu")

    def test_an_accumulator_and_times_on_the_device(self):
        cupy = self.engine().cupy
        values = models.rough_series(2000, 1, seed=1)
        times = np.random.default_rng(0).exponential(size=2000).cumsum()
        expected = fk.estimate(values, [EVEN], times=times, max_step=3.0)
        on_device = {"times": cupy.asarray(times), "max_step": 3.0}
        assert_same_sums(fk.estimate(cupy.asarray(values), [EVEN], **on_device), expected)
        accumulator = fk.Accumulator([EVEN], max_step=3.0, backend="gpu")
        for part in np.s_[:700], np.s_[700:]:
            accumulator.add(values[part], times=times[part])
        assert_same_sums(accumulator.result(), expected)

    def test_langevin_members_are_reduced_on_the_device(self):
        runs = well().ensemble(45, 700, seed=2, start=1.0)
        assert_same_sums(*(fk.estimate(runs, 7, lags=[1, 5], backend=b) for b in BOTH))
        wanted = {
            "spells": stats.Spells(0, below=0.8),
            "means": stats.Windows(0, 33),
            "store": stats.Deficit(0, 1.0),
            "ramps": stats.Ramps(0, 4, bins=fk.Axis(9, -1, 1)),
            "values": stats.Histogram(0, 11),
            "passages": stats.Passages(0, start=1.0, target=0.7),
        }
        self.check_statistics(runs, wanted)

    def test_a_circular_langevin_variable(self):
        runs = walled().ensemble(40, 300, seed=2, start=[0.5, 0.1])
        options = {"given": [1], "variables": [0, 1], "bins": [fk.Axis(5, 0, 0.7, circular=True)]}
        assert_same_sums(*(fk.estimate(runs, backend=b, **options) for b in BOTH))
        self.check_statistics(runs, {"means": stats.Windows(1, 30), "turns": stats.Ramps(1, 2)})

    def test_a_fault_is_reported_as_by_the_cpu(self):
        model = fk.Langevin(lambda x: 1.0, lambda x: 1.0 - x, dt=0.01, scheme="euler")
        runs = model.ensemble(40, 500, seed=1, start=0.0)
        with pytest.raises(fk.InputError, match=r"positive semi-definite \(member \d+, step \d+"):
            fk.estimate(runs, [fk.Axis(3, -5, 5)], backend="gpu")

    def test_a_function_that_the_device_cannot_take(self):
        def from_a_table(x):
            return TABLE[min(max(int(x + 2), 0), 4)]

        runs = fk.Langevin(from_a_table, 0.1, dt=0.01).ensemble(40, 50, seed=1, start=0.0)
        with pytest.raises(fk.InputError, match="cannot take the drift 'from_a_table'"):
            runs.to_values(backend="gpu")

    @pytest.mark.parametrize("extra", [(), ("weights",), ("times",), ("weights", "times")])
    def test_sums_with_given_weights_and_times(self, extra):
        values = models.rough_series(3000, 3, seed=1)
        draws = np.random.default_rng(0).exponential(size=(2, 3000))
        columns = {"weights": draws[0], "times": draws[1].cumsum()}
        options = {"given": [2, 0], "variables": [0, 1]} | {name: columns[name] for name in extra}
        assert_same_sums(*(fk.estimate(values, [EVEN, ROUND], backend=b, **options) for b in BOTH))

    @pytest.mark.parametrize("lags", [1, [1, 3]])
    def test_a_run_given_another_variable(self, data_dir, lags):
        runs = fk.load(data_dir / "v2/coupled.npz").ensemble(3, 3000, seed=1)
        options = {"given": [0], "variables": [3], "lags": lags}
        assert_same_sums(*(fk.estimate(runs, 6, backend=b, **options) for b in BOTH))

    def test_a_run_weighted_by_a_variable(self, data_dir):
        run = fk.load(data_dir / "v2/steered.npz").simulate(3000, seed=1)
        options = {"variables": [1], "weights": run.chain.names[0]}
        assert_same_sums(*(fk.estimate(run, 4, backend=b, **options) for b in BOTH))

    def test_a_negative_weight_is_refused(self):
        weights = np.ones(500)
        weights[321] = -1
        with pytest.raises(fk.InputError, match="321"):
            fk.estimate(np.arange(500.0), 3, weights=weights, backend="gpu")
