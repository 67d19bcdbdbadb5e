"""How often a risk report's claims hold in the years that it has not seen.

FASTKM_RECORDS names a folder of long hourly records, each a CSV file of `time,speed`. Without it,
the two of La Haute Borne that come with the project are taken.
"""

import os
from pathlib import Path

import pandas as pd
import pytest

from backtest import backtest
from fastkm import wind
from fastkm.report.risk import track_record

ERA5 = wind.sample_path(long_term=True)
MERRA2 = Path(__file__).parents[1] / "tests/data/la-haute-borne-merra2.csv.gz"
FOLDER = os.environ.get("FASTKM_RECORDS")

OVER_SITES = {
    "p90": (87, 95),
    "p99": (97, 100),
    "months": (76, 86),
    "store": (85, 95),
    "lull_1": (0.7, 1.4),
    "lull_10": (0.5, 2),
    "withheld": (0, 5),
}
AT_EACH_SITE = {"p90": (84, 100), "store": (82, 100), "lull_10": (0, 2.7)}
LARGEST_MEAN_ERROR = 2
LARGEST_P50_ERROR = 3


@pytest.fixture(scope="module")
def fits():
    paths = sorted(Path(FOLDER).glob("*.csv*")) if FOLDER else [ERA5, MERRA2]
    assert paths, f"{FOLDER} holds no CSV file."
    return pd.concat({path.name.split(".")[0]: backtest(path) for path in paths})


@pytest.fixture(scope="module")
def sites(fits):
    return fits.groupby(level=0).mean()


def outside(found, ranges):
    return {
        name: found[name] for name, (low, high) in ranges.items() if not low <= found[name] <= high
    }


def test_the_claims_hold(note, fits, sites):
    mean = sites.mean()
    note(pd.concat([sites, mean.to_frame("mean").T]).round(2).to_string())
    note(f"The worst error of a fit's mean power: {fits['mean error'].max():.2f} %")
    assert not outside(mean, OVER_SITES)
    assert not any(outside(site, AT_EACH_SITE) for _, site in sites.iterrows())
    assert mean["loss"] < mean["rule's loss"]
    assert fits["mean error"].max() <= LARGEST_MEAN_ERROR


def test_the_page_tells_what_was_measured(sites):
    if len(sites) != track_record.SITES:
        pytest.skip("The page's figures are of other records.")
    for name, claim in track_record.CLAIMS.items():
        rounding = 1 if claim.stated > 1 else 0.15
        measured = sites[name].agg(["mean", "min", "max"]).tolist()
        assert [claim.mean, claim.least, claim.most] == pytest.approx(measured, abs=rounding)


def test_a_reference_corrects_p50(note):
    found = backtest(ERA5, reference=MERRA2).mean()
    note(f"ERA5, with MERRA-2 as its reference: {found.round(2).to_dict()}")
    assert found["p50 error"] <= LARGEST_P50_ERROR
    assert not outside(found, AT_EACH_SITE | {"months": OVER_SITES["months"]})


def test_a_reference_that_ends_before_the_judged_years(note):
    found = backtest(ERA5, reference=MERRA2, reference_until=2008).mean()
    note(f"The same up to 2008, judged on the years after: {found.round(2).to_dict()}")
    # Those years were 9 % poorer than the ones before, and all fits are judged on the same eleven.
    assert found["p90"] >= 80
