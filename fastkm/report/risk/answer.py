"""The summary that opens a risk page, and the cautions that follow."""

from collections.abc import Iterator

import numpy as np

from fastkm.base.diagnostics import Diagnostic, Severity
from fastkm.report.page.html import Answer, Headline, PageTable
from fastkm.report.page.wording import amount, capitalized, energy_unit, number, percent
from fastkm.report.risk import statements
from fastkm.report.risk.statements import DECADE, STORE_SUFFICES
from fastkm.wind import Risk
from fastkm.wind.conventions import POWER, SPEED
from fastkm.wind.risk.history import ENDS_STOPPED, POSSIBLE_FALL
from fastkm.wind.risk.record import EQUIVALENT_SPEED

FIGURE = "figures/answer.png"
_LARGE_CORRECTION = 0.05


def _marked(risk: Risk, figure: str, remark: str) -> str:
    return f"{remark}; a related check failed" if statements.caution(risk, figure) else remark


def _headlines(risk: Risk) -> Iterator[Headline]:
    outlook = risk.outlook
    limit = f"under {100 * risk.settings['lull']:g} % of rated power"
    for period, length in list(outlook.lulls.items())[:2]:
        how_often = "a year" if period == 1 else f"in {period:g} years"
        yield Headline(
            f"Lull, once {how_often}", f"{number(length)} h", _marked(risk, "lulls", limit)
        )
    for length, (_, rarest) in list(outlook.ramps.items())[:1]:
        size = amount(rarest, risk.series.units[POWER])
        yield Headline(
            f"Ramp in {statements.hours(length)}",
            size,
            _marked(risk, "ramps", "exceeded by one change in 1,000"),
        )
    for share, stores in list(outlook.storage.items())[-1:]:
        enough = amount(np.quantile(stores, STORE_SUFFICES), energy_unit(risk))
        yield Headline(
            f"Storage for {100 * share:g} % of mean power",
            enough,
            _marked(risk, "storage", "enough in 9 years of 10"),
        )


def _basis(risk: Risk) -> str:
    made = [check for check in risk.checks if check.passed or check.failed]
    passed = f"Checks passed: {sum(check.passed for check in made)} of {len(made)}."
    record = f"From {number(statements.record_years(risk), 2)} years of data"
    if risk.long_term:
        first, last = risk.long_term.reference.times_at([0, -1]).astype("datetime64[Y]")
        record += f", corrected to {first}-{last}"
    else:
        record += " alone"
    if risk.annual_energy:
        record += f", whose mean may be off by {percent(risk.outlook.record_error)}"
    return f"{record}. {passed}"


def _surprises(risk: Risk) -> Iterator[str]:
    """Yield what a reader must know before any figure."""
    if shift := risk.shift:
        yield f"The energy {shift}, so only the record from {shift.used[0]} on is used."
    yield from (x.text for x in risk.diagnostics if x.code in (ENDS_STOPPED, POSSIBLE_FALL))
    if risk.long_term is None:
        return
    if shift := risk.long_term.shift:
        used = " to ".join(shift.used)
        yield f"The wind of the long-term record {shift}, so only {used} of it is used."
    moved = risk.annual_energy.get("p50", np.nan) / risk.long_term.p50_before - 1
    if abs(moved) > _LARGE_CORRECTION:
        way = "raises" if moved > 0 else "lowers"
        yield f"The long-term record {way} the energy by {percent(abs(moved))}."


def answer(risk: Risk) -> Answer:
    unit = energy_unit(risk)
    one_year = risk.annual_energy
    opening = Answer(
        "The record cannot support annual energies, only lulls and ramps.",
        list(_headlines(risk)),
        basis=_basis(risk),
        figure=FIGURE,
        caption="The length of a lull against its return period.",
    )
    if one_year:
        opening.verdict = (
            f"A typical year makes {amount(one_year['p50'], unit)}, and nine years in ten make "
            f"more than {amount(one_year['p90'], unit)}."
        )
        spans = {"One year": one_year, "Ten years": risk.outlook.energy(DECADE)}
        rows = [[span, *map(number, energy.values())] for span, energy in spans.items() if energy]
        opening.table = PageTable([f"{unit} a year", *map(str.upper, one_year)], rows)
        opening.caption = (
            "The energy of each synthetic year. P90 is the energy that is exceeded with a "
            "probability of 90 %; P50, P75 and P99 are defined in the same way."
        )
    opening.verdict = " ".join([*_surprises(risk), opening.verdict])
    return opening


def cautions(risk: Risk) -> Iterator[Diagnostic]:
    """Yield the cautions that apply to this record."""
    for what, why in risk.left_out.items():
        yield Diagnostic("left-out", Severity.MAJOR, f"{capitalized(what)} were left out: {why}")
    if risk.outages:
        yield Diagnostic("outages", Severity.MAJOR, " ".join(statements.outages(risk)))
    if failed := [check.name for check in risk.checks if check.failed]:
        doubted = [figure for figure, names in statements.RESTS_ON.items() if {*names} & {*failed}]
        text = (
            f"The model is unlike the record in {len(failed)} of the statistics checked. "
            f"That casts doubt on: {', '.join(doubted) or 'none of the figures'}. Each is marked "
            "below."
        )
        yield Diagnostic("failed-check", Severity.MAJOR, text)
    if risk.annual_energy and (risk.long_term is None or risk.long_term.is_weak):
        yield Diagnostic("no-reference", Severity.LIMITED, " ".join(statements.limits(risk)[0]))
    if risk.series.names[SPEED] == EQUIVALENT_SPEED:
        text = "There is no wind speed, so a stop counts as a lull."
        yield Diagnostic("no-speed", Severity.MINOR, text)
    yield from risk.diagnostics
