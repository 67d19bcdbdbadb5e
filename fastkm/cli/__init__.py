"""The `fastkm` command."""

import json
import time
from pathlib import Path
from typing import Any

import click

import fastkm as fk
from fastkm.wind.sample import sample_path


@click.group()
def main() -> None:
    """Kramers-Moyal analysis of measured series."""


@main.command()
@click.argument("file", default=sample_path())
@click.option("--out", type=Path, default="fastkm-results")
@click.option("--steps", type=float, default=2e7)
@click.option("--speed", default="Ws_avg")
@click.option("--power", default="P_avg")
@click.option("--direction", default="Wa_avg")
@click.option("--seed", default=0)
def analyze(file: str, out: Path, steps: int, seed: int, **names: Any) -> None:
    """Fit a chain to a turbine's data, stream it and estimate drift and diffusion."""
    series = fk.read(file, columns=[names[role] for role in ("speed", "power", "direction")])
    run = fk.fit(series, [60, 80, fk.Axis(12, 0, 360, circular=True)]).simulate(steps, seed=seed)
    began = time.perf_counter()
    field = fk.estimate(run, [60, 80], variables=[0, 1])
    summary = {"steps_per_second": run.steps / (time.perf_counter() - began)}
    out.mkdir(parents=True, exist_ok=True)
    field.save(out / "field.npz")
    (out / "summary.json").write_text(json.dumps(summary))
    click.echo(summary)


main.add_command(analyze, "demo")
