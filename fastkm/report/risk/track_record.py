"""How often the claims of a risk report held in years that it had not seen.

benchmarks/test_backtest.py measures these, and fails if they are out of date.
"""

from typing import NamedTuple

from fastkm.report.page.html import Section, Table

SITES = 5


class Claim(NamedTuple):
    text: str
    stated: float
    mean: float
    """Over the sites, as the next two are."""
    least: float
    most: float


CLAIMS = {
    "p90": Claim("Years above P90, %", 90, 0, 0, 0),
    "p99": Claim("Years above P99, %", 99, 0, 0, 0),
    "months": Claim("Months within their range, %", 80, 0, 0, 0),
    "store": Claim("Years in which the store for 80 % sufficed, %", 90, 0, 0, 0),
    "lull_1": Claim("Lulls as long as the one-year lull, a year", 1, 0, 0, 0),
    "lull_10": Claim("Lulls as long as the ten-year lull, a decade", 1, 0, 0, 0),
}


def section() -> Section:
    rows = [
        [claim.text, f"{claim.stated:g}", f"{claim.mean:g}", f"{claim.least:g} to {claim.most:g}"]
        for claim in CLAIMS.values()
    ]
    return Section(
        "How often such figures held",
        f"At {SITES} sites with 16 to 27 years of hourly wind, each year in turn was fitted, and "
        "the figures were judged on all the others. Those sites had no stops, wakes or ageing.",
        table=Table(["Claim", "Stated", "Held", "By site"], rows),
    )
