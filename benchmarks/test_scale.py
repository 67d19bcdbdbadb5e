"""Sweeps, memory, start-up and reading. Each process is measured by itself."""

import os
import shutil
import subprocess
import sys
import timeit
import warnings
from contextlib import ExitStack
from functools import partial

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from pyarrow import csv

import fastkm as fk
import workloads
from fastkm import analysis, wind

PEAK = "[int(line.split()[1]) / 1000 for line in open('/proc/self/status') if 'VmHWM' in line][0]"


def in_new_process(setup, work, **environment):
    """Seconds for `work`, and the peak memory of the whole process in MB."""
    code = (
        f"import time\n{setup}\nt = time.perf_counter()\n{work}\nprint(time.perf_counter() - t, "
        f"{PEAK})"
    )
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    return tuple(map(float, output.split()))


@pytest.mark.parametrize("count", [1, 100])
def test_sweep(race, chain, count):
    binnings = [[60 - n // 2, 80 - n // 2 - n % 2] for n in range(count)]

    def call():
        run = chain.simulate(10**9, seed=1)
        with warnings.catch_warnings(action="ignore", category=fk.FastkmWarning):
            return [km.diffusion for km in fk.sweep(run, binnings, variables=[0, 1])]

    race("Sweep of 1e9 steps", f"{count} binnings", call, 10**9)


def test_fit(benchmark, note, chain):
    series = wind.load_sample()
    benchmark.pedantic(lambda: fk.fit(series, workloads.GRID), rounds=3)
    note(f"Two-step fit of the sample: {benchmark.stats.stats.min:.2f} s")


def test_bootstrap(benchmark, note, chain):
    def statistic(resample):
        return fk.estimate(resample.chain, [60, 80], variables=[0, 1]).drift

    series = wind.load_sample()
    analysis.bootstrap(series, statistic, chain=chain, seed=0, resamples=39)
    benchmark.pedantic(
        lambda: analysis.bootstrap(series, statistic, chain=chain, seed=0, block=1008)
    )
    note(f"200 resamples of the sample, each refitted: {benchmark.stats.stats.min:.1f} s")


@pytest.mark.parametrize("steps", [10**7, 10**10])
def test_memory_of_a_run(note, chain, tmp_path, steps):
    chain.save(tmp_path / "model")
    setup = f"import fastkm as fk; chain = fk.MarkovChain.load({str(tmp_path / 'model')!r})"
    work = (
        "km = fk.estimate(chain.simulate({0}, seed=1), [60, 80], variables=[0, 1])\n"
        "assert km.counts.sum() == {0} - 1"
    )
    in_new_process(setup, work.format(10**7))  # so that nothing is compiled below
    seconds, peak = in_new_process(setup, work.format(steps))
    note(f"{steps:.0e} steps in a new process: {seconds:.1f} s, peak {peak:.0f} MB")


def test_start_up(note, tmp_path):
    first = "import fastkm as fk; fk.estimate(fk.fit(x, 9).simulate(10**6, seed=1), 9).drift"
    setup = "import numpy; x = numpy.random.default_rng(0).random((10**4, 2))"
    cold, warm = (in_new_process(setup, first, NUMBA_CACHE_DIR=str(tmp_path))[0] for _ in range(2))
    imported = in_new_process("", "import fastkm")[0]
    note(
        f"import fastkm: {imported:.2f} s. Import, fit and first run: {warm:.1f} s warm, "
        f"{cold:.1f} s cold"
    )


def scada_table(rows, extra_columns=0):
    x = workloads.process(rows, 2)
    table = {
        "time": pd.date_range("1990", periods=rows, freq="1min", unit="s"),
        "speed": (7 + x[:, 0]).round(2),
        "power": (900 + 150 * x[:, 0] + 20 * x[:, 1]).round(2),
        "direction": (180 + 25 * x[:, 1]).round(2),
    }
    return table | {f"c{k}": table["direction"] for k in range(extra_columns)}


def beside_pandas(path, rows):
    setup = "from fastkm import wind; import fastkm.files.assemble, pandas"
    work = f"series = wind.read_turbine({str(path)!r})\nassert series.values.shape == ({rows}, 3)"
    theirs = f"pandas.read_csv({str(path)!r}, usecols=range(4), parse_dates=['time'])"
    rounds = [[in_new_process(setup, own) for own in (work, theirs)] for _ in range(3)]
    (seconds, peak), peer = np.min(rounds, axis=0)
    return (
        f"{seconds:.2f} s, peak {peak:.0f} MB "
        f"({seconds / peer[0]:.2f}x and {peak / peer[1]:.2f}x pandas.read_csv)"
    )


@pytest.mark.parametrize(("rows", "extra"), [(10**6, 0), (10**7, 0), (10**5, 0), (10**5, 296)])
def test_reading(note, tmp_path, rows, extra):
    path = tmp_path / "t.csv"
    csv.write_csv(pa.table(scada_table(rows, extra)), path)
    note(f"Reading {rows:.0e} rows of {4 + extra} columns: {beside_pandas(path, rows)}")


@pytest.mark.parametrize("remark", ["ok", '"ok, checked"'])
def test_reading_ragged_rows(note, tmp_path, remark, rows=10**6):
    """Every third row has a remark, and the others end before it."""
    header, *lines = pd.DataFrame(scada_table(rows)).to_csv(index=False).splitlines()
    lines[::3] = [f"{line},{remark}" for line in lines[::3]]
    path = tmp_path / "t.csv"
    path.write_text("\n".join([f"{header},remark", *lines]))
    note(f"Reading {rows:.0e} ragged rows, with the remark {remark}: {beside_pandas(path, rows)}")


def test_reading_a_wide_park(note, tmp_path):
    seconds = {}
    for turbines in 15, 150:
        one = scada_table(20_000)
        table = {"time": one.pop("time")}
        table |= {
            f"T{k:03} {role}": values for k in range(turbines) for role, values in one.items()
        }
        csv.write_csv(pa.table(table), path := tmp_path / "t.csv")
        seconds[turbines] = min(timeit.repeat(partial(wind.read_park, path), number=1, repeat=3))
    note(f"A wide park of 150 turbines takes {seconds[150] / seconds[15]:.1f} times as long as 15")


@pytest.mark.parametrize("kind", ["h5py", "zarr", "dask", "netCDF"])
def test_eight_gigabytes_on_disk(note, tmp_path, kind):
    piece, path = workloads.process(5 * 10**6, 2), str(tmp_path / "x")
    shape, layout = (100 * len(piece), 2), {"chunks": (10**6, 2), "dtype": "f8"}
    with ExitStack() as stack:
        if kind == "zarr":
            array = zarr.create_array(path, shape=shape, compressors=None, **layout)
        elif kind == "netCDF":
            file = stack.enter_context(h5netcdf.File(path, "w"))
            file.dimensions = {"time": shape[0], "k": 2}
            array = file.create_variable("x", ("time", "k"), **layout)
        else:
            array = stack.enter_context(h5py.File(path, "w")).create_dataset("x", shape, **layout)
        for begin in range(0, shape[0], len(piece)):
            array[begin : begin + len(piece)] = piece
    opened = {
        "h5py": "import h5py; x = h5py.File(path)['x']",
        "zarr": "import zarr; x = zarr.open(path)",
        "dask": "import h5py, dask.array as da; x = da.from_array(h5py.File(path)['x'], 2**22)",
        "netCDF": "import xarray; x = xarray.open_dataset(path, engine='h5netcdf').x",
    }[kind]
    work = f"assert fk.estimate(x, [fk.Axis(60, -7, 7)] * 2).counts.sum() == {shape[0] - 1}"
    try:
        seconds, peak = in_new_process(f"import fastkm as fk; path = {path!r}\n{opened}", work)
    finally:
        shutil.rmtree(tmp_path)
    note(f"8 GB through {kind}: {seconds:.0f} s, peak {peak:.0f} MB")


@pytest.mark.parametrize("times", [1, 95])
def test_a_whole_analysis(note, times):
    setup = (
        "import warnings, workloads; from fastkm import wind; warnings.simplefilter('ignore')\n"
        f"series = workloads.turbine({times})"
    )
    seconds, peak = in_new_process(
        setup, "wind.analyze(series)", PYTHONPATH=os.path.dirname(__file__)
    )
    note(f"wind.analyze of {times} x the sample's rows: {seconds:.0f} s, peak {peak:.0f} MB")
