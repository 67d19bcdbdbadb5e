"""How often a risk report's claims hold in the years that it has not seen.

FASTKM_RECORDS names a folder of long hourly records, each a CSV file of `time,speed`. Without it,
the two of La Haute Borne that come with the project are taken.
"""

import os
from pathlib import Path

import pandas as pd
import pytest

from backtest import backtest, years_of
from fastkm import wind
from fastkm.report.risk import track_record

ERA5 = wind.sample_path(long_term=True)
MERRA2 = Path(__file__).parents[1] / "tests/data/la-haute-borne-merra2.csv.gz"
FOLDER = os.environ.get("FASTKM_RECORDS")

FITTED_YEARS = (1, 3, 8)
RANGES = {
    "p90": (87, 95),
    "p99": (97, 100),
    "months": (76, 86),
    "store": (85, 95),
    "lull_1": (0.7, 1.4),
    "lull_10": (0.5, 2),
}
"""Of the mean over the records. docs/accuracy.md states them."""
LARGEST_MEAN_ERROR = 2
LARGEST_P50_ERROR = 3


@pytest.fixture(scope="module")
def fits():
    paths = sorted(Path(FOLDER).glob("*.csv*")) if FOLDER else [ERA5, MERRA2]
    assert paths, f"{FOLDER} holds no CSV file."
    return pd.concat(
        {
            (length, path.name.split(".")[0]): backtest(path, length)
            for length in FITTED_YEARS
            for path in paths
            if length < len(years_of(path))
        }
    )


@pytest.fixture(scope="module")
def records(fits):
    return fits.groupby(level=[0, 1]).mean()


def outside(found, names=RANGES):
    return {x: found[x] for x in names if not RANGES[x][0] <= found[x] <= RANGES[x][1]}


@pytest.mark.parametrize("length", FITTED_YEARS)
def test_the_claims_hold(note, records, length):
    mean = records.loc[length].mean()
    table = pd.concat([records.loc[length], mean.to_frame("mean").T])
    note(f"Fits of {length} years:\n{table.round(2).to_string()}")
    assert not outside(mean, ["p90", "months", "lull_10"])


def test_p90_of_a_short_record_is_better_than_the_rule_of_thumb(note, records):
    winds = records[~records.index.get_level_values(1).str.startswith("power_")]
    losses = winds.groupby(level=0).mean()[["loss", "rule's loss"]]
    note(f"The pinball loss on the records of wind:\n{losses.round(2).to_string()}")
    # From eight years the rule did better, as docs/accuracy.md says.
    short = losses.loc[[1, 3]]
    assert (short["loss"] < short["rule's loss"]).all()
    assert not outside(winds.mean())


def test_a_model_has_the_mean_power_of_its_record(note, fits):
    note(f"The worst error of a fit's mean power: {fits['mean error'].max():.2f} %")
    assert fits["mean error"].max() <= LARGEST_MEAN_ERROR


def test_the_page_tells_what_was_measured(note, records):
    if len(records.loc[1]) != track_record.RECORDS:
        pytest.skip("The page's figures are of other records.")
    by_record = records.groupby(level=1).mean()
    measured = by_record[list(track_record.CLAIMS)].agg(["mean", "min", "max"])
    note(f"For the page:\n{measured.round(2).to_string()}")
    for name, claim in track_record.CLAIMS.items():
        rounding = 1 if claim.stated > 1 else 0.15
        on_the_page = [claim.mean, claim.least, claim.most]
        assert on_the_page == pytest.approx(measured[name].tolist(), abs=rounding)


def test_a_reference_corrects_p50(note):
    found = backtest(ERA5, reference=MERRA2).mean()
    note(f"ERA5, with MERRA-2 as its reference: {found.round(2).to_dict()}")
    assert found["p50 error"] <= LARGEST_P50_ERROR
    assert not outside(found, ["p99", "months"])


def test_a_reference_that_ends_before_the_judged_years(note):
    found = backtest(ERA5, reference=MERRA2, reference_until=2008).mean()
    note(f"The same up to 2008, judged on the years after: {found.round(2).to_dict()}")
    # Those years were 9 % poorer than the ones before, so P90 cannot be expected to hold in them.
    assert not outside(found, ["p99"])
