"""What every backend must do. A test module subclasses `Contract` and names its backend."""

import warnings

import numpy as np
import pytest
from scipy import sparse

import fastkm as fk
import models
import naive
from _fastkm_kernels import draws
from _fastkm_kernels.protocol import Key, Outputs, Start
from chunks import in_chunks, walked, walker_of
from fastkm import stats
from fastkm.engine import backends
from fastkm.engine.sources import as_source

STEERED = ["v1/steered", "v1/coupled", "v2/steered", "v2/coupled"]
CHAINS = {
    "dense": lambda: models.random_chain(30, 1, density=1),
    "sparse": lambda: models.random_chain(200, 2, density=0.03),
    "wide tables": lambda: models.random_chain(300, 3, density=1),
    "slow": lambda: models.birth_death(60),
    "two wells": lambda: models.two_wells(1e-3),
    "cycle": lambda: models.cycle(7),
    "periodic": lambda: models.periodic(3),
    "never merging": models.never_merging,
    "reducible": lambda: fk.MarkovChain([[0.999, 5e-4, 5e-4], [0, 1, 0], [0, 0, 1]]),
    "one state": lambda: fk.MarkovChain([[1.0]]),
}
EVEN = fk.Axis(10, 0, 10)
UNEVEN = fk.Axis.from_edges([0, 0.1, 0.1001, 0.1002, 3, 3.5, 9.9])
ROUND = fk.Axis(4, 1, 6, circular=True)
ROUND_UNEVEN = fk.Axis.from_edges([2, 2.5, 7], circular=True)


def unmix(bits):
    """The counter whose draw has these 64 bits."""
    for shift, multiplier in ((31, draws.SECOND_MULTIPLIER), (27, draws.FIRST_MULTIPLIER), (30, 1)):
        bits ^= bits >> shift ^ bits >> 2 * shift
        bits = bits * pow(multiplier, -1, 2**64) % 2**64
    return bits


class Contract:
    backend = None
    steps = 150_000

    def engine(self):
        return backends.choose(self.backend, None)

    def step_with(self, chain, bits):
        key = Key((unmix(bits) - 1) % 2**64, 1)
        return walked(self.engine(), chain, key, 0, 0, 1)[0]

    def counted(self, chain, key, row, state, steps, counts):
        """The last state of a walk that only counts."""
        start = Start(np.array([key], np.uint64), row, np.array([[state]]))
        model = walker_of(chain).kernel_model
        return self.engine().walk(model, start, steps, Outputs(counts=counts)).item()

    @pytest.mark.parametrize("kind", CHAINS)
    def test_states_and_counts_are_those_of_a_plain_walk(self, kind):
        chain = CHAINS[kind]()
        run = chain.simulate(self.steps, seed=5, stream=2, start=0)
        expected = naive.walk(chain.matrix, self.steps, 5, 0, stream=2)
        np.testing.assert_array_equal(run.to_states(backend=self.backend), expected)
        counts = np.zeros(chain.matrix.nnz, np.int64)
        last = self.counted(chain, draws.key_for(5, 2), 0, 0, self.steps - 1, counts)
        assert last == expected[-1]
        seen = np.zeros(chain.matrix.shape, np.int64)
        np.add.at(seen, (expected[:-1], expected[1:]), 1)
        np.testing.assert_array_equal(counts, seen[chain.matrix.nonzero()])

    @pytest.mark.parametrize(
        ("row", "bits", "state"),
        [
            ([0.5, 0.5 - 1e-9, 0], 2**64 - 1, 1),
            ([0, 1, 0], 0, 1),
            ([0.5, 0.25, 0.25], 2**63, 1),
            ([0.5, 0.25, 0.25], 2**63 - 1, 0),
            ([2.0**-50, 2.0**-50, 1 - 2.0**-49], 2**14 - 1, 0),
            ([2.0**-50, 2.0**-50, 1 - 2.0**-49], 2**14, 1),
            ([2.0**-50, 2.0**-50, 1 - 2.0**-49], 2**15, 2),
        ],
    )
    def test_a_chosen_draw(self, row, bits, state):
        assert self.step_with(fk.MarkovChain([row] * 3), bits) == state

    @pytest.mark.parametrize("at", [2**31 - 2000, 2**32 - 2000, 2**61])
    def test_step_numbers_and_counts_beyond_32_bits(self, at):
        chain, steps = CHAINS["dense"](), 20_000
        key = draws.key_for(1, 0)
        out = walked(self.engine(), chain, key, at, 3, steps)
        np.testing.assert_array_equal(out, naive.walk(chain.matrix, steps + 1, 1, 3, at=at)[1:])
        counts = np.full(chain.matrix.nnz, 2**32 - 1)
        self.counted(chain, key, at, 3, steps, counts)
        assert counts.min() >= 2**32 - 1
        assert counts.sum() == (2**32 - 1) * counts.size + steps

    def test_more_than_65535_states(self):
        size = 70_000
        targets = np.random.default_rng(0).integers(0, size, 2 * size)
        entries = (np.full(2 * size, 0.5), (np.arange(2 * size) // 2, targets))
        chain = fk.MarkovChain(sparse.coo_array(entries, shape=(size, size)))
        states = chain.simulate(1500, seed=1, start=size - 1).to_states(backend=self.backend)
        np.testing.assert_array_equal(states, naive.walk(chain.matrix, 1500, 1, size - 1))
        assert states[1:].max() > 65_535

    def test_many_chains_at_once(self):
        chain, members, steps = CHAINS["sparse"](), 70, 300
        keys, starts = draws.keys_for(4, range(members)), np.arange(members)
        out = np.zeros((members, steps + 1), np.int32)
        counts, seen = np.zeros(chain.matrix.nnz, np.int64), np.zeros(chain.matrix.shape, int)
        model = walker_of(chain).kernel_model
        start = Start(keys, 17, starts[:, None])
        for outputs in Outputs(path=out[None]), Outputs(counts=counts):
            ends = self.engine().walk(model, start, steps, outputs)
            np.testing.assert_array_equal(ends, out[:, -1:])
        for member in range(members):
            expected = naive.walk(chain.matrix, steps + 1, 4, member, stream=member, at=17)
            np.testing.assert_array_equal(out[member, 1:], expected[1:])
            np.add.at(seen, (expected[:-1], expected[1:]), 1)
        np.testing.assert_array_equal(counts, seen[chain.matrix.nonzero()])

    @pytest.mark.parametrize(
        ("axes", "order", "powers"),
        [
            ([EVEN], 2, []),
            ([UNEVEN], 4, [[3], [4]]),
            ([ROUND], 2, []),
            ([EVEN, fk.Axis(7, 0.3, 9.1)], 2, []),
            ([fk.Axis(60, 0, 10), fk.Axis(80, 0, 10)], 2, []),
            ([ROUND_UNEVEN, EVEN], 4, [[3, 1], [2, 2], [0, 4], [1, 2]]),
            ([EVEN, ROUND, fk.Axis(3, 0, 12)], 2, []),
            ([fk.Axis(2, 0, 10)] * 5, 3, [[1, 0, 1, 0, 1]]),
        ],
    )
    def test_moments_of_arrays(self, axes, order, powers):
        values = models.rough_series(2500, len(axes), seed=order)
        result = fk.estimate(values, axes, lags=[1, 2, 600], order=order, backend=self.backend)
        naive.check(result, values, powers)
        assert result.backend == self.backend
        assert result.skipped == len(values) - 1 - result.counts.sum()

    def test_float32_and_ranges_from_the_data(self):
        values = models.rough_series(3000, 2, seed=1).astype(np.float32)
        result = fk.estimate(values, [5, 6], backend=self.backend)
        naive.check(result, values)
        for axis, column in zip(result.axes, values.T, strict=True):
            finite = column[np.isfinite(column)]
            assert (axis.lo, axis.hi) == (finite.min(), finite.max())

    @pytest.mark.parametrize(
        "axis", [fk.Axis(100, 0, 100), fk.Axis(37, 0.1, 0.7), fk.Axis(50, 1e9, 1e9 + 1e-3), UNEVEN]
    )
    def test_bins_agree_with_the_published_edges(self, axis):
        around = [np.nextafter(axis.edges, -np.inf), axis.edges, np.nextafter(axis.edges, np.inf)]
        values = np.concatenate([*around, [axis.lo]])
        counts = fk.estimate(values, [axis], backend=self.backend).counts
        np.testing.assert_array_equal(counts, np.histogram(values[:-1], axis.edges)[0])

    def test_subnormal_float32(self):
        values = np.array([[-3, 1], [5, 2], [1, 3]], np.float32) * np.float32(2.0**-149)
        naive.check(fk.estimate(values, 2, backend=self.backend), values)

    def test_north(self):
        compass = [fk.Axis(12, 0, 360, circular=True)]
        assert fk.estimate([0, 360, -1e-20, 720, 5], compass, backend=self.backend).counts[0] == 4
        assert fk.estimate([359, 1], compass, backend=self.backend).drift[11, 0] == 2
        assert fk.estimate([0, 180], compass, backend=self.backend).drift[0, 0] == -180

    @pytest.mark.parametrize("lags", [1, 3, [1, 2, 7]])
    def test_a_run_is_its_values(self, lags):
        run = CHAINS["dense"]().simulate(4000, seed=3)
        axes = [ROUND, fk.Axis(4, 1, 9)]
        result = fk.estimate(run, axes, variables=[1, 0], lags=lags, order=4, backend=self.backend)
        naive.check(result, run.to_values(backend="cpu")[:, ::-1], [[1, 3]])
        assert result.backend == self.backend

    def test_short_trajectories(self):
        parts = np.array_split(
            models.rough_series(4000, 2, seed=1), [1, 3, 4, 9, 700, 701, 2000, 3999]
        )
        found = fk.estimate(
            fk.Trajectories(parts), [EVEN, ROUND], lags=[1, 3], backend=self.backend
        )
        naive.check(found, np.vstack([np.vstack([x, np.full((3, 2), np.nan)]) for x in parts]))

    @pytest.mark.parametrize("name", STEERED)
    def test_steered_runs(self, data_dir, name):
        """test_steered.py holds the CPU's states against a naive walk."""
        model = fk.load(data_dir / f"{name}.npz")
        for track in walker_of(model).tracks:
            track.walk.coalescence = (
                100.0  # too short, so that repairs run on into the next segments
            )
        axes, last = model.axes[-2:], model.names[-2:]
        for runs in (
            model.simulate(self.steps, seed=1, begin="1969"),
            model.ensemble(17, 900, seed=2),
        ):
            found = runs.to_states(backend=self.backend)
            np.testing.assert_array_equal(found, runs.to_states(backend="cpu", threads=1))
            counted = fk.estimate(runs, axes, variables=last, backend=self.backend)
            values = runs.to_values(backend="cpu")[..., -2:].reshape(-1, runs.steps, 2)
            summed = fk.estimate(fk.Trajectories(values), axes, dt=model.dt, backend="cpu")
            np.testing.assert_array_equal(counted.counts, summed.counts)
            np.testing.assert_allclose(counted.diffusion, summed.diffusion, rtol=1e-9, atol=1e-12)
            assert counted.backend == self.backend

    @pytest.mark.parametrize("name", ["v1/model", *STEERED])
    @pytest.mark.parametrize("runs", [1, 3])
    def test_a_path_and_its_counts_from_one_walk(self, data_dir, name, runs):
        source = as_source(fk.load(data_dir / f"{name}.npz").ensemble(runs, 1, seed=1))
        walker, steps = source.walker, 700
        keys = draws.keys_for(1, range(runs))
        start = Start(keys, 0, walker.drawn(keys, source.origin))
        path = walker.empty_path(runs, 1 + steps)
        path[:, :, 0] = walker.first_row(start.run_states)
        counts = np.zeros(
            sum(transitions.targets.size for transitions in walker.transitions), np.int64
        )
        self.engine().walk(walker.kernel_model, start, steps, Outputs(path, counts))
        expected = []
        for states, transitions in zip(path, walker.transitions, strict=True):
            seen = np.zeros((transitions.states,) * 2, int)
            np.add.at(seen, (states[:, :-1], states[:, 1:]), 1)
            leaving = np.repeat(range(transitions.states), np.diff(transitions.indptr))
            expected.extend(seen[leaving, transitions.targets])
        assert counts.tolist() == expected
        assert counts.sum() == len(path) * runs * steps

    @pytest.mark.parametrize("name", ["v1/model", *STEERED])
    def test_a_run_in_blocks(self, data_dir, name):
        model = fk.load(data_dir / f"{name}.npz")
        run = in_chunks(model.simulate(self.steps, seed=4), 5003)
        found = np.concatenate(list(run.iter_states(5003, backend=self.backend)))
        np.testing.assert_array_equal(found, run.to_states(backend="cpu"))
        options = {
            "bins": [model.axes[0], model.axes[-1]],
            "variables": [0, len(model.names) - 1],
            "lags": [1, 2, 5],
        }
        models.assert_same(*(fk.estimate(run, backend=b, **options) for b in ("cpu", self.backend)))

    def check_statistics(self, runs, wanted):
        """test_stats.py holds the CPU's against plain loops."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Gaps or ends cut most passages")
            found = [fk.summarize(runs, wanted, backend=b) for b in (self.backend, "cpu")]
        models.assert_same_statistics(*found)

    @pytest.mark.parametrize("name", ["v1/model", "v1/coupled", "v2/steered", "v2/coupled"])
    @pytest.mark.parametrize(("members", "steps"), [(1, 30_001), (2, 5000), (37, 150), (16, 1)])
    def test_statistics_of_runs(self, data_dir, name, members, steps):
        model = fk.load(data_dir / f"{name}.npz")
        runs = model.ensemble(members, steps, seed=1, begin="2020-02-27T23:00")
        self.check_statistics(runs, models.statistics_for(model))

    @pytest.mark.parametrize(("members", "steps"), [(1, 20_000), (20, 700)])
    def test_statistics_of_a_circular_variable(self, members, steps):
        angles = np.random.default_rng(0).vonmises(0, 1, 3000).cumsum() * 20 % 360
        chain = fk.fit(angles, [fk.Axis(9, 0, 360, circular=True)], estimator="one-step")
        wanted = {
            "turns": stats.Ramps(0, 3),
            "rose": stats.Histogram(0, fk.Axis(5, -180, 180, circular=True)),
            "means": stats.Windows(0, 100),
            "passages": stats.Passages(0, start=350, target=170),
        }
        self.check_statistics(chain.ensemble(members, steps, seed=1), wanted)

    def test_long_spells_and_passages(self):
        run = models.two_wells(1e-3).simulate(self.steps, seed=1, start=0)
        low, high = np.quantile(run.chain.values, [0.3, 0.7])
        wanted = {
            "spells": stats.Spells(0, below=(low + high) / 2),
            "all": stats.Spells(0, below=1e9),
            "passages": stats.Passages(0, start=low, target=high),
        }
        assert fk.summarize(run, wanted, backend="cpu")["spells"].lengths[-1] > 1024
        self.check_statistics(run, wanted)

    @pytest.mark.parametrize("name", ["v1/model", "v2/steered", "v2/coupled"])
    def test_longer_lags_of_short_members(self, data_dir, name):
        model = fk.load(data_dir / f"{name}.npz")
        runs = model.ensemble(40, 50, seed=1)
        for last in 1, len(model.names) - 1:  # of one track, and perhaps of two
            options = {"bins": [model.axes[0], model.axes[last]], "variables": [0, last]}
            results = (
                fk.estimate(runs, lags=[1, 9], backend=b, **options) for b in ("cpu", self.backend)
            )
            models.assert_same(*results)
