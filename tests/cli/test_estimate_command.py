"""`fastkm estimate`, and the folder that it writes."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import fastkm as fk
import models
import processes
from fastkm.data import lazy
from fastkm.files import large, objects
from wells import assert_is_the_well


@pytest.mark.usefixtures("undrawn")
def test_only_fastkms_own_files_are_replaced(cli, tmp_path):
    np.savetxt(tmp_path / "x.csv", np.sin(np.arange(300)), header="x", comments="")
    command = ("estimate", "x.csv", "--out", ".", "--resamples", "0", "--bins", "4")
    cli(*command)
    cli(*command)
    (tmp_path / "coefficients.csv").write_text("my notes")
    assert "--force" in cli(*command, status=2).stderr
    assert (tmp_path / "coefficients.csv").read_text() == "my notes"
    cli(*command, "--force")
    assert pd.read_csv(tmp_path / "coefficients.csv")["counts"].sum() == 299


def test_faults_are_found_before_the_work(cli, monkeypatch):
    assert "at least 39" in cli("estimate", "absent.csv", "--resamples", "19", status=2).stderr

    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)  # root ignores permissions
    assert "Permission denied" in cli("estimate", "absent.csv", status=2).stderr
    assert "Permission denied" in cli("fit", "absent.csv", "-o", "m", status=2).stderr


@pytest.mark.usefixtures("undrawn")
def test_bins_chosen_by_the_command(cli):
    np.savetxt(
        "x.csv", models.ornstein_uhlenbeck(20_000, 1, 1, 0.1, seed=1), header="x", comments=""
    )
    assert "favour" in cli("estimate", "x.csv", "--bins", "auto", "--resamples", "0").stdout
    assert 6 <= fk.load("fastkm-x-estimate/coefficients.npz").shape[0] <= 45


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("noise", "jumps", "expected"), [(0, 0, []), (0.15, 0, ["lag", "memory"]), (0, 1, ["jumps"])]
)
def test_failed_checks_lead_the_page(cli, tmp_path, noise, jumps, expected):
    x = processes.relaxing(10**5, 0.01, 1, jumps=jumps)
    np.save(tmp_path / "x.npy", x + np.random.default_rng(2).normal(0, noise, x.size))
    cli("estimate", "x.npy", "--resamples", "0", "--out", "out")
    failed = json.loads((tmp_path / "out/summary.json").read_text())["failed_checks"]
    assert all(word in text for word, text in zip(expected, failed, strict=True))


def test_the_page_of_an_equation(cli, tmp_path):
    np.save(tmp_path / "x.npy", processes.well(10**5, 0.05, 1))
    result = cli(
        "estimate", "x.npy", "--dt", "0.05", "--equation", "--resamples", "0", "--out", "out"
    )
    assert "x0^3" in result.output
    assert "From the well at" in (tmp_path / "out/report.html").read_text()
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert [x["time"] for x in summary["passage_times"]] == pytest.approx([14.13] * 2, rel=0.1)
    assert_is_the_well(fk.load(tmp_path / "out/equation.npz"), 0.1)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("name", ["x.h5", "x.nc", "x.zarr"])
@pytest.mark.parametrize("streamed", [False, True])
def test_files_of_arrays_in_commands(cli, tmp_path, monkeypatch, name, streamed):
    values = models.ornstein_uhlenbeck(6000, 1, np.eye(2), 0.1, seed=1)
    values[::97, 1] = np.nan
    monkeypatch.setattr(lazy, "WINDOW_VALUES", 1000)
    monkeypatch.setattr(objects, "LONG", 2000)
    monkeypatch.setattr(large, "LARGE", 100 if streamed else 10**9)
    monkeypatch.setattr(large, "_HEAD", 500)
    if name == "x.nc":
        times = pd.date_range("2020", periods=len(values), freq="2s")
        table = xr.Dataset({f"x{k}": ("time", values[:, k]) for k in (0, 1)}, {"time": times})
        table.to_netcdf(name, engine="h5netcdf")
    elif name == "x.h5":
        with h5py.File(name, "w") as file:
            file["run/positions"] = values
    else:
        zarr.save_array(name, values)
    step = [] if name == "x.nc" else ["--dt", "2"]
    cli("estimate", name, "--column", "x1", "--bins", "5", "--resamples", "39", "--out", "o", *step)
    expected = fk.estimate(values[:, 1], 5, dt=2, min_count=20)
    models.assert_same(fk.load("o/coefficients.npz"), expected)
    assert (
        "streamed" in json.dumps(json.loads((tmp_path / "o/summary.json").read_text()))
    ) == streamed
    assert "Recommended" in cli("sweep", name, "--bins", "2,4").stdout
