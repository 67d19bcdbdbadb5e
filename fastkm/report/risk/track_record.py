"""The backtest: how often a risk report's claims held in years that it had not seen.

benchmarks/test_backtest.py measures these, and fails if they are out of date.
"""

from typing import NamedTuple

from fastkm.report.page.html import PageTable, Section

RECORDS = 8


class Claim(NamedTuple):
    text: str
    stated: float
    mean: float
    """The observed rate, averaged over the records. `least` and `most` give its range."""
    least: float
    most: float


CLAIMS = {
    "p90": Claim("Years above P90, %", 90, 87, 67, 100),
    "p99": Claim("Years above P99, %", 99, 95, 67, 100),
    "months": Claim("Months within their range, %", 80, 81, 75, 90),
    "store": Claim("Years in which the store for 80 % sufficed, %", 90, 90, 75, 100),
    "lull_1": Claim("Lulls as long as the one-year lull, per year", 1, 1.0, 0.7, 1.3),
    "lull_10": Claim("Lulls as long as the ten-year lull, per decade", 1, 1.3, 0, 3.4),
}


def section() -> Section:
    rows = [
        [claim.text, f"{claim.stated:g}", f"{claim.mean:g}", f"{claim.least:g} to {claim.most:g}"]
        for claim in CLAIMS.values()
    ]
    return Section(
        "How often such figures held",
        f"In a backtest, models were fitted to one, three and eight years of each of {RECORDS} "
        "hourly records, and their figures were tested on that record's other years. Five records "
        "are of wind at four sites, one is a country's modelled fleet, and two are farms with "
        "outages. fastkm's defaults were chosen with the same records in view, so this is no "
        "independent test. No long-term reference was used. With one, lulls came out somewhat too "
        "long. The lowest rates of P90 and P99 are those of a farm in decline, judged from a "
        "single year.",
        table=PageTable(["Claim", "Stated", "Observed", "Range over the records"], rows),
    )
