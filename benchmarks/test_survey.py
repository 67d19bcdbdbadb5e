"""The functions and commands that compute, at their usual size and at ten times that.

Each is set against one `np.sum` of the bytes that it must read or write.
"""

import timeit
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fastkm as fk
import workloads
from fastkm import analysis, report, stats, wind
from fastkm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fastkm.FastkmWarning")


def arrays(times, _):
    x = workloads.process(times * 10**6, 2)
    one, table, chain = x[:, 0].copy(), pd.DataFrame(x), fk.fit(x, [20, 20])
    each = [stats.Spells(0, below=0), stats.Windows(0, 144), stats.Deficit(0, -1)]
    each += [stats.Battery(0, 0, capacity=50, power=1, efficiency=0.9)]
    each += [stats.Ramps(0, 6), stats.Histogram(0, 100), stats.Profile(0, 144)]
    each += [stats.Autocorrelation(0, [1, 10, 100]), stats.Autocorrelation(0, range(1000))]
    return x.nbytes, {
        "estimate": lambda: fk.estimate(x, [60, 80]),
        "estimate, errors": lambda: fk.estimate(x, [60, 80], errors=True),
        "estimate, errors at lag 5": lambda: fk.estimate(x, [60, 80], errors=True, lags=5),
        "estimate, DataFrame": lambda: fk.estimate(table, [60, 80]),
        "Series": lambda: fk.Series(x),
        "Axis.index": lambda: fk.Axis(60, -5, 5).index(x),
        "Accumulator": lambda: fk.Accumulator([fk.Axis(60, -5, 5)] * 2).add(x),
        "sweep": lambda: fk.sweep(x, range(10, 101, 10)),
        "fit": lambda: fk.fit(x, [60, 80]),
        "fit, means": lambda: fk.fit(x, [60, 80], estimator="one-step", state_values="mean"),
        **{
            f"{type(s).__name__} {k}": lambda s=s: fk.summarize(x, {"": s})
            for k, s in enumerate(each)
        },
        "bootstrap": lambda: analysis.bootstrap(x, lambda r: r.estimate(20).drift, seed=1),
        "choose_bins": lambda: analysis.choose_bins(x, range(10, 101, 10)),
        "sweep_states": lambda: analysis.sweep_states(x, [10, 20, 30]),
        "kernel_estimate": lambda: analysis.kernel_estimate(x, [60, 80], 0.3),
        "chapman_kolmogorov": lambda: analysis.chapman_kolmogorov(x, seed=1),
        "discover 1-D": lambda: analysis.discover(one),
        "discover 2-D": lambda: analysis.discover(x),
        "jumps": lambda: analysis.jumps(one),
        "compare_density": lambda: analysis.compare_density(chain, x, [0]),
        "compare_autocorrelation": lambda: analysis.compare_autocorrelation(chain, x, 0),
        "held_out_coverage": lambda: analysis.held_out_coverage(chain, x),
    }


def fields(times, _):
    bins = [round(n * times**0.5) for n in (60, 80)]
    x = workloads.process(10**7, 2) @ [[1, 1], [0, 0.1]]
    km = fk.estimate(x, bins, lags=[1, 2], order=4, errors=True)
    first, second = km.marginal(0), km.marginal(1)
    calls = [analysis.noise_matrix, analysis.principal_axes, analysis.fixed_regions]
    calls += [analysis.valid_range, analysis.major_axis_curve, analysis.diffusion_by_lag]
    calls += [analysis.pawula_ratio, analysis.finite_bin_error, fk.Coefficients.to_pandas]
    return km.sums.totals.nbytes, {
        **{call.__name__: lambda call=call: call(km) for call in calls},
        "finite_time_error": lambda: analysis.finite_time_error(km.at_lag(1)),
        "marginal": lambda: km.marginal(0),
        "fixed_points": lambda: analysis.fixed_points(first),
        "functional_relation": lambda: analysis.functional_relation(first, second, km),
    }


def chains(times, folder):
    chain = fk.fit(workloads.process(3 * 10**6, 2), [round(n * times**0.5) for n in (60, 80)])
    chain.save(folder / "chain")
    return 12 * chain.matrix.nnz, {
        "stationary": lambda: fk.MarkovChain(chain.matrix).stationary,
        "exact estimate": lambda: fk.estimate(chain, [20, 20], lags=[1, 2, 3]),
        "cramer_rao": lambda: analysis.cramer_rao(chain),
        "relaxation_times": lambda: analysis.relaxation_times(chain, 3),
        "passage_times": lambda: analysis.passage_times(chain, [0]),
        "committor": lambda: analysis.committor(chain, [0], [chain.states - 1]),
        "closed_classes": lambda: analysis.closed_classes(chain),
        "save": lambda: chain.save(folder / "chain"),
        "load": lambda: fk.load(folder / "chain"),
    }


def runs(times, folder):
    steps, sample = times * 10**6, wind.load_sample()
    run = workloads.sample_chain().simulate(steps, seed=1)
    km = fk.estimate(workloads.process(10**6, 2), 20)
    return 24 * steps, {
        "to_values": run.to_values,
        **{
            f"write {kind}": lambda kind=kind: run.write(folder / f"x.{kind}", overwrite=True)
            for kind in ("npy", "parquet", "csv")
        },
        "estimate, five lags": lambda: fk.estimate(run, 20, lags=[1, 2, 3, 4, 5]),
        "fit": lambda: fk.fit(run, [20, 20], variables=[0, 1]),
        "stationarity": lambda: analysis.stationarity(run),
        "compare_persistence": lambda: analysis.compare_persistence(run, sample, 1),
        "compare_daily_cycle": lambda: analysis.compare_daily_cycle(run, sample, 1),
        "field_model": lambda: (
            analysis.field_model(km)
            .simulate(steps, seed=1, start=np.nanmean(km.means, axis=(0, 1)))
            .to_values()
        ),
    }


def turbines(times, folder):
    series = workloads.turbine(times)
    calls = [wind.classify, wind.iec_curve, wind.wind_climate, wind.fit_turbine]
    study = wind.analyze(series, resamples=0)
    return series.values.nbytes, {
        **{call.__name__: lambda call=call: call(series) for call in calls},
        "analyze": lambda: wind.analyze(series),
        "write_report": lambda: report.write_report(study, folder),
        "fit_steered": lambda: fk.fit_steered(series, [60, 80], variables=[0, 1]),
    }


def commands(times, folder):
    series, path = workloads.turbine(times), folder / "turbine.csv"
    table = pd.DataFrame(series.values, series.times, ["speed", "power", "direction"])
    table.to_csv(path, index_label="time")

    def command(*words):
        assert CliRunner().invoke(main, [*map(str, words), "--force"]).exit_code == 0

    columns = "--column", "speed", "--column", "power", "--out", folder / "out"
    return path.stat().st_size, {
        "read_turbine": lambda: wind.read_turbine(path),
        "estimate": lambda: command("estimate", path, *columns),
        "sweep": lambda: command("sweep", path, *columns),
        "fit": lambda: command("fit", path, "-o", folder / "model.npz"),
        "analyze": lambda: command("analyze", path, "--out", folder / "out"),
        "risk": lambda: command("risk", path, "--out", folder / "out"),
    }


def seconds(call):
    """The better of two calls, unless the first is too long for compiling to matter."""
    first = timeit.timeit(call, number=1)
    return first if first > 20 else min(first, timeit.timeit(call, number=1))


@pytest.mark.parametrize("group", [arrays, fields, chains, runs, turbines, commands])
def test_survey(note, tmp_path, group):
    found = {}
    for times in (1, 10):
        size, calls = group(times, tmp_path)
        floor = min(timeit.repeat(np.ones(size // 8).sum, number=1))
        for name, call in calls.items():
            with warnings.catch_warnings(action="ignore"):
                found.setdefault(name, []).append(seconds(call))
    for name, (usual, large) in found.items():
        note(
            f"{group.__name__}, {name}: {usual * 1e3:,.1f} ms, and {large / usual:.1f}x that at "
            f"ten times the size, which is {large / floor:,.0f}x np.sum"
        )
