"""A comparison of two periods as a page."""

from pathlib import Path

import numpy as np

from fastkm.base.diagnostics import has
from fastkm.report.page import tables
from fastkm.report.page.canvas import CHAIN, DATA, label_plane, lead_figure, legend, panels, png
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import (
    Answer,
    Headline,
    Page,
    PageTable,
    Section,
    account_section,
    folded,
)
from fastkm.report.page.wording import number, percent, period_of
from fastkm.report.turbine.answer import share_of_gross
from fastkm.report.turbine.operation import CAUSES
from fastkm.wind import Change
from fastkm.wind.change.normal_rows import NAMES, NEW_TOP
from fastkm.wind.change.result import SEASONS_DIFFER
from fastkm.wind.conventions import plant_of

CHANGE_FILES = ("report.html", "summary.json", "by_speed.csv")
_LEAD_FIGURE = "figures/change.png"
_CURVES_FIGURE = "figures/power_curves.png"
_NOTABLE_LOSS = 0.02
_NEARLY_ALL = 0.995
_ANEMOMETER = (
    "The wind is that of the turbine's own anemometer. If it reads 1 % higher than before, the "
    "turbine seems to make some 2 % less."
)
_METHOD = (
    "In each 0.5 m/s bin, the mean power of normal operation is compared, and weighted by the time "
    "that both periods together spent there. The interval comes from a jackknife over blocks of "
    "{days:g} days, so it allows for persistent weather. It is never narrower than slow "
    "variations of the weather imply, and is widened if the seasons differ."
)


def _signed(share: float) -> str:
    return f"{100 * share:+.1f} %" if np.isfinite(share) else "n/a"


def answer(change: Change) -> Answer:
    low, high = change.interval
    plant = plant_of(change.series[0])
    size = f"{100 * abs(change.change):.1f} %"
    if change.significant:
        way = "more" if low > 0 else "less"
        verdict = f"At equal wind, the {plant} makes {size} {way} than before."
    elif has(change.diagnostics, SEASONS_DIFFER):
        verdict = "No verdict: the seasons differ, and can explain the difference."
    else:
        verdict = "No change shows: the difference is within what the weather explains."
    if change.significant and plant == "farm":
        verdict += " Single turbines that stand still can be the cause, as a total hides them."
    verdict = " ".join([verdict, *(x.text for x in change.diagnostics if x.code == NEW_TOP)])
    before, after = change.yields
    lost_before, lost_after = (x.gross_energy - x.energy for x in change.yields)
    if abs(lost_after / after.gross_energy - lost_before / before.gross_energy) > _NOTABLE_LOSS:
        shares = share_of_gross(lost_before, before), share_of_gross(lost_after, after)
        losses = f"The losses went from {' to '.join(shares)}."
        if plant != "farm":
            losses += " They are left out of the comparison."
        verdict = f"{losses} {verdict}"
    interval = f"95 % interval {_signed(low)} to {_signed(high)}"

    def pair(label: str, first: str, second: str) -> Headline:
        return Headline(label, second, f"before: {first}", is_remark_vital=True)

    headlines = [
        Headline("Energy at equal wind", _signed(change.change), interval, is_remark_vital=True)
    ]
    # A farm's total cannot show that one of its turbines stands still.
    if plant != "farm":
        headlines.append(pair("Availability", *(percent(x.availability, 3) for x in change.yields)))
    for why in CAUSES:
        lost = (share_of_gross(getattr(x, f"lost_to_{why}"), x) for x in change.yields)
        headlines.append(pair(f"Lost to {why}", *lost))
    density = "corrected" if change.density_corrected else "not corrected"
    periods = " against ".join(map(period_of, reversed(change.series)))
    basis = f"{periods}, {density} for the air density."
    if min(change.compared_shares) < _NEARLY_ALL:
        basis += (
            " Only the calendar months in which both ran normally are compared. They hold "
            f"{' and '.join(map(percent, change.compared_shares))} of the normal operation "
            "before and after."
        )
    return Answer(
        verdict,
        headlines,
        basis=basis,
        figure=_LEAD_FIGURE,
        caption=(
            "The power after minus the power before, in normal operation. Bars are 95 % intervals."
        ),
    )


def _figures(change: Change) -> dict[str, bytes]:
    series = change.series[0]
    before, after = change.curves
    lead, ax = lead_figure()
    change.plot(ax)

    curves, ((ax,),) = panels(1, 1, height=4.5)
    ax.plot(before.speed, before.power, ".-", color=DATA, label="before")
    ax.plot(after.speed, after.power, ".-", color=CHAIN, label="after")
    label_plane(ax, series)
    legend(ax)
    return {_LEAD_FIGURE: png(lead), _CURVES_FIGURE: png(curves)}


def _by_speed_section(change: Change) -> Section:
    head = ["Speed", "Power before", "After", "Change", "From", "To", "Rows before", "After"]
    rows = [
        [*map(number, row[:3]), *map(_signed, row[3:6]), *(f"{count:,.0f}" for count in row[6:])]
        for row in change.to_pandas().to_numpy()
    ]
    return Section("The change at each speed", table=PageTable(head, rows))


def write_change_report(change: Change, folder: Folder, *, title: str, command: str) -> Path:
    sections = [
        _by_speed_section(change),
        Section("Both power curves", figure=_CURVES_FIGURE),
        Section("Method", _METHOD.format(days=change.block_days)),
    ]
    for name, series in zip(NAMES, change.series, strict=True):
        sections.append(account_section(series.account))
        sections[-1].title += f": {name}"
    sections.append(Section("To repeat this run", code=command))
    summary = {
        "command": command,
        "change": change.change,
        "interval": change.interval,
        "significant": change.significant,
        "density_corrected": change.density_corrected,
        "block_days": change.block_days,
        "seasonal_margin": change.seasonal_margin,
        **dict(zip(NAMES, change.yields, strict=True)),
        "warnings": change.warnings,
    }
    files = _figures(change)
    files["by_speed.csv"] = tables.columns_csv(change.to_pandas().to_dict("list"))
    files["summary.json"] = tables.summary_json("change", summary)
    page = Page(title, _ANEMOMETER, change.diagnostics, folded(sections), answer(change))
    folder.write(files | {"report.html": page.render(files)})
    return folder.path / "report.html"
