"""`fastkm fit` and `fastkm simulate`."""

import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import fastkm as fk
import models
from fastkm import wind
from fastkm.base import storage
from fastkm.models.steered import fit as fit_steered

CHAIN = models.random_chain(25, 1)


def test_fit_then_simulate(cli, tmp_path, sample_chain):
    assert "4,684 states" in cli("fit", wind.sample_path(), "-o", "m.npz").stdout
    assert "exists" in cli("fit", wind.sample_path(), "-o", "m.npz", status=2).stderr
    cli(
        "simulate", "m.npz", "--steps", "1e4", "--members", "3", "--column", "P_avg", "--bins", "20"
    )
    expected = fk.estimate(sample_chain.ensemble(3, 10**4, seed=0), 20, variables=1)
    models.assert_same(
        fk.Coefficients.load(tmp_path / "m-coefficients.npz"), expected, exactly=True
    )
    cli(
        "fit", wind.sample_path(), "-o", "w.npz", "--column", "Wa_avg", "--circular", "Wa_avg=0:360"
    )
    assert fk.MarkovChain.load(tmp_path / "w.npz").axes == (fk.Axis(30, 0, 360, circular=True),)
    shutil.copy(tmp_path / "m.npz", tmp_path / "mine")
    for arguments, message in [
        (["-o", "m.npz", "--force"], "different files"),
        (["-o", "x.txt"], "must end in"),
        (["-o", "x.npy", "--lags", "2"], "--lags applies to coefficients"),
        (["-o", "x.parquet", "--checkpoint", "c"], "cannot be resumed"),
        (["-o", "x.npz", "--checkpoint", "mine"], "not a checkpoint"),
        (["-o", "absent/x.npz"], "folder does not exist"),
    ]:
        assert message in cli("simulate", "m.npz", "--steps", "9", *arguments, status=2).stderr


def test_steered_models(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(fit_steered, "_ROUND_STEPS", 2 * 10**5)
    park = models.wind_park(2, 5000, seed=2)
    tables = {name: pd.DataFrame(s.values, s.times, s.names) for name, s in park.items()}
    pd.concat(tables, names=["id", "time"]).to_csv("park.csv")
    assert (
        "T1: Steered fit"
        in cli("fit", "park.csv", "--steered", "--by", "id", "--bins", "9", "-o", "m").stdout
    )
    cli("simulate", "m", "--steps", "144", "--members", "2", "--every", "1h", "-o", "s.csv")
    assert pd.read_csv("s.csv").iloc[-1, :2].tolist() == [1, "2020-01-01 23:00:00"]
    cli("simulate", "m", "--steps", "1e4", "--column", "T0 power")
    assert fk.load("m-coefficients.npz").counts.sum() == 9999
    cli(
        "fit",
        "park.csv",
        "--where",
        "id=T0",
        "--bins",
        "9,9,2",
        "--state-values",
        "mean",
        "-o",
        "p",
    )
    cli("simulate", "p", "--steps", "9", "--begin", "2030-01-01", "-o", "p.csv")
    assert fk.read("p.csv").start == np.datetime64("2030")
    assert "needs --steered" in cli("fit", "park.csv", "--by", "id", "-o", "q", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("out", "options"),
    [("r.npz", ["--steps", "3e8", "--lags", "1,2"]), ("r.npy", ["--steps", "3e7"])],
)
def test_a_command_survives_kills(tmp_path, cli, out, options):
    CHAIN.save(tmp_path / "model.npz")
    cli("simulate", "model.npz", *options, "-o", f"whole-{out}")
    program = (
        "from fastkm.engine import checkpoint as c; c.SECONDS = 0; import fastkm.cli as m; m.main()"
    )
    command = [
        sys.executable,
        "-c",
        program,
        "simulate",
        "model.npz",
        *options,
        "-o",
        out,
        "--checkpoint",
        "c",
    ]

    def position():
        if not (tmp_path / "c").exists():
            return 0
        return storage.load(
            tmp_path / "c",
            "checkpoint",
            lambda h, _: h["progress"]["at"],
        )

    for sign in (signal.SIGKILL, signal.SIGTERM):
        before = position()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while position() == before and process.poll() is None:
                time.sleep(0.002)
            process.send_signal(sign)
        assert process.returncode == (143 if sign == signal.SIGTERM else -sign)
        assert not (tmp_path / out).exists()
    cli(*command[3:])
    if out.endswith(".npy"):
        assert np.array_equal(np.load(tmp_path / out), np.load(tmp_path / f"whole-{out}"))
    else:
        models.assert_same(
            *(fk.Coefficients.load(tmp_path / n) for n in (out, f"whole-{out}")), exactly=True
        )


@pytest.mark.slow
def test_a_checkpoint_has_one_user_while_that_lives(cli, tmp_path):
    models.random_chain(9, 1).save("m")
    command = ["simulate", "m", "--steps", "1e14", "--checkpoint", "c"]
    with subprocess.Popen([sys.executable, "-m", "fastkm", *command]) as first:
        try:
            while not (tmp_path / "c").exists() and first.poll() is None:
                time.sleep(0.01)
            assert "Another run" in cli(*command, status=2).stderr
        finally:
            first.kill()
    assert "another seed" in cli(*command, "--seed", "1", status=2).stderr
