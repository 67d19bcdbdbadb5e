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


QUICK = ["--steps", "1000", "--resamples", "0", "--bins", "12,12,2", "--out", "o"]


@pytest.mark.usefixtures("undrawn", "few_shuffles")
def test_a_turbine_that_starts_late_has_data_for_less_of_the_park_s_time(cli, sample_turbine):
    tables = {"A": sample_turbine[:8000].to_pandas(), "B": sample_turbine[6000:8000].to_pandas()}
    pd.concat(tables, names=["turbine"]).to_csv("park.csv")
    cli("analyze", "park.csv", "--by", "turbine", *QUICK)
    shares = pd.read_csv("o/turbines.csv")["data_share"]
    assert list(shares) == pytest.approx([1, 0.25, 0.625], abs=0.01)


@pytest.mark.usefixtures("undrawn", "few_shuffles")
def test_a_month_that_is_derated_throughout_shows_its_loss(cli, sample_turbine):
    table = sample_turbine["2014-01":"2014-03"].to_pandas()
    planted = 0.4 * table.loc["2014-02", "P_avg"].sum() / 6000
    table.loc["2014-02", "P_avg"] *= 0.6
    table.to_csv("months.csv")
    cli("analyze", "months.csv", "--by", "month", *QUICK)
    lost = pd.read_csv("o/turbines.csv").filter(regex="curtailment|underperformance").sum(axis=1)
    assert lost[1] == pytest.approx(planted, rel=0.1)


@pytest.mark.usefixtures("undrawn", "few_shuffles")
def test_turbines(cli, sample_turbine):
    tables = {name: sample_turbine[k : k + 5000].to_pandas() for name, k in (("A", 0), ("B", 6000))}
    pd.concat(tables, names=["turbine"]).to_csv("park.csv")
    said = cli("analyze", "park.csv", "--by", "turbine", *QUICK).stdout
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
