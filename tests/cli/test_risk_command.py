"""`fastkm risk`."""

import json

import pandas as pd

import models
from fastkm.models.steered import fit as fit_steered
from fastkm.wind.risk import assessment
from pages import HOSTILE, Page


def test_a_short_park_with_no_flag(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(fit_steered, "_ROUND_STEPS", 2 * 10**5)
    monkeypatch.setattr(assessment, "RECORDS", 40)
    park = dict(zip(HOSTILE, models.wind_park(3, 6000, seed=1).values(), strict=True))
    tables = {name: pd.DataFrame(s.values, s.times, s.names) for name, s in park.items()}
    pd.concat(tables, names=["unit", "time"]).to_csv("park.csv")
    assert (
        "total comes from"
        in cli("risk", "park.csv", "--years", "20", "--bins", "12,12", "--verbose").stdout
    )
    summary = json.loads((tmp_path / "fastkm-park-risk/summary.json").read_text())
    assert (summary["annual_energy"], set(summary["turbines"])) == (None, set(HOSTILE))
    page = Page(tmp_path / "fastkm-park-risk/report.html")
    assert "the record spans" in page.text
    assert "script" not in {tag for tag, _ in page.tags}
    assert "'=cmd" in (tmp_path / "fastkm-park-risk/tables/turbines.csv").read_text("utf-8-sig")
    ramps = [x["ramps_by_hours"]["1"]["q999"] for x in (summary, *summary["turbines"].values())]
    assert ramps[0] < sum(ramps[1:])
