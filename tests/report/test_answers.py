"""A page opens with its answer, and then has its cautions, the gravest first."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

from fastkm import Diagnostic, Severity
from fastkm.report.page.html import Page


def test_the_gravest_caution_comes_first():
    severities = Severity.MINOR, Severity.LIMITED, Severity.CRITICAL, Severity.LIMITED
    cautions = [Diagnostic("any", severity, f"It is {severity.name}.") for severity in severities]
    page = Page("", "", cautions).render({}).decode()
    assert re.findall(r"It is (\w+)", page) == ["CRITICAL", "LIMITED", "MINOR"]


@pytest.mark.usefixtures("undrawn", "few_shuffles")
def test_turbines(cli, sample_turbine):
    tables = {name: sample_turbine[k : k + 5000].to_pandas() for name, k in (("A", 0), ("B", 6000))}
    pd.concat(tables, names=["turbine"]).to_csv("park.csv")
    quick = ["--steps", "1000", "--resamples", "0", "--bins", "12,12,2", "--out", "o"]
    said = cli("analyze", "park.csv", "--by", "turbine", *quick).stdout
    energy = sum(table["P_avg"].sum() for table in tables.values()) / 6000
    assert f"made {energy:.0f} MWh" in said
    assert len(said.splitlines()) <= 10
    assert pd.read_csv("o/turbines.csv")["energy"].iloc[-1] == pytest.approx(energy)
    assert json.loads(Path("o/summary.json").read_text())["total"]["energy"] == pytest.approx(
        energy
    )
    page = Path("o/turbine-A/report.html").read_text()
    order = ["The turbine made", "Net energy", "Gross energy", "Availability", "<img", "<details"]
    assert sorted(order, key=page.index) == order
