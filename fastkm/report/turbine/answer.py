"""The summary that opens a turbine's page, and the cautions that follow."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from fastkm.base.diagnostics import Diagnostic, Severity, has, in_per_cent
from fastkm.report.page.canvas import DATA, GREY, lead_figure, legend
from fastkm.report.page.html import Answer, Headline
from fastkm.report.page.wording import (
    amount,
    capitalized,
    energy_unit,
    percent,
    with_interval,
)
from fastkm.report.turbine.operation import CAUSES, MOST_RESOLUTION, TOO_LOOSE, plot_operation
from fastkm.report.turbine.plots import mark_rated_speed
from fastkm.wind import Operation, Study, Yield
from fastkm.wind.conventions import POWER, SPEED, plant_of
from fastkm.wind.rated import BY_FIXED_POINTS
from fastkm.wind.turbine import levels, verdict
from fastkm.wind.turbine.derived import rated_interval
from fastkm.wind.turbine.findings import RATINGS

FIGURE = "figures/answer.png"
_LEAST_DATA = 0.95
"""The share of the time with data below which the summed energy misleads, and a page says so."""


def share_of_gross(energy: float, period: Yield) -> str:
    gross = period.gross_energy
    if gross <= 0:
        return "n/a"
    share = f"{100 * energy / gross:.1f} %"
    return "under 0.1 %" if energy and share == "0.0 %" else share


def verdict_on(period: Yield, who: str) -> str:
    """State the energy made and lost. `who` is the subject in lower case, such as "the turbine"."""
    if period.gross_energy <= 0:
        return f"{capitalized(who)} made no energy."
    made = f"{who} made {amount(period.energy, energy_unit(period))}"
    if period.data_share < _LEAST_DATA:
        made = f"in the {percent(period.data_share)} of the time that has data, {made}"
    losses = {why: getattr(period, f"lost_to_{why}") for why in CAUSES}
    *others, last = [
        f"{share_of_gross(energy, period)} to {why}" for why, energy in losses.items() if energy
    ] or ["nothing that its data show"]
    lost = f"{', '.join(others)} and {last}" if others else last
    verdict = f"{capitalized(made)}, and lost {lost}."
    if period.unconfirmed_loss > levels.NOTABLE_LOSS * period.gross_energy:
        least = 1 - (period.energy + period.unconfirmed_loss) / period.gross_energy
        verdict += (
            f" The losses together may be as little as {in_per_cent(max(least, 0), 1)}. The record "
            "cannot tell the rest from the weather, a sensor's error, the design or an upgrade."
        )
    if period.judged_share < _LEAST_DATA * period.data_share:
        verdict += (
            f" Only {percent(period.judged_share)} of the time has a wind speed to show a loss."
        )
    return verdict


def energy_headlines(period: Yield, is_a_total: bool = False) -> list[Headline]:
    def loss(label: str, energy: float) -> Headline:
        return Headline(
            label,
            amount(energy, energy_unit(period)),
            f"{share_of_gross(energy, period)} of gross",
        )

    covered = f"with data for {percent(period.data_share, 3)} of the time"
    headlines = [
        Headline("Net energy", amount(period.energy, energy_unit(period)), covered),
        Headline(
            "Gross energy",
            amount(period.gross_energy, energy_unit(period)),
            "without the three losses",
        ),
        *(loss(f"Lost to {why}", getattr(period, f"lost_to_{why}")) for why in CAUSES),
    ]
    # A farm's total cannot show that one of its turbines stands still.
    if not is_a_total:
        availability = percent(period.availability, 3)
        headlines.append(Headline("Availability", availability, "of the time with data"))
    if period.lost_to_storms:
        storms = amount(period.lost_to_storms, energy_unit(period))
        headlines.append(Headline("Cut out in storms", storms, "not part of the gross energy"))
    return headlines


def _ratings(study: Study) -> Iterator[Headline]:
    units = study.series.units
    if "rated_power" in study.numbers:
        given = study.settings["rated_power"]
        remark = "as given" if given else with_interval(study.interval("rated_power"))
        power = amount(study.numbers["rated_power"], units[POWER])
        yield Headline("Rated power", power, remark, is_remark_vital=True)
    if study.regions:
        remarks = [with_interval(rated_interval(study))]
        if study.regions.rule != BY_FIXED_POINTS:
            error = f"{study.method_error('rated_speed_by_curve'):.2g} {units[SPEED]}".strip()
            remarks.append(f"the width of the wind bins adds ± {error}")
        speed = amount(study.regions.rated_speed, units[SPEED])
        yield Headline("Rated speed", speed, "; ".join(filter(None, remarks)), is_remark_vital=True)
    if np.isfinite(factor := study.yields[-1].capacity_factor):
        yield Headline("Capacity factor", percent(factor, 3), "mean power / rated power")


def doubts_about(operation: Operation, diagnostics: Sequence[Diagnostic]) -> list[str]:
    """Say why the record cannot settle its underperformance, if so."""
    doubts = [TOO_LOOSE] if operation.resolution >= MOST_RESOLUTION else []
    if operation.is_never_free:
        doubts.append("The loss may be larger, as a set point hardly ever leaves the power free.")
    doubts += [x.text for x in diagnostics if x.code == levels.UNDER_RATING]
    if has(diagnostics, levels.CODE):
        doubts.append(
            "The losses are in doubt, as the record leaves open which power curve is normal."
        )
    return doubts


def _on_single_turbines(operation: Operation) -> str:
    if np.isinf(margin := operation.hidden_loss_margin):
        return (
            "That is a lower bound. Single turbines that stand still hardly show in this total, "
            "and can cost several per cent more."
        )
    return (
        "Single turbines that stand still count as underperformance. Their cost is inferred from "
        f"strong wind, to within ± {in_per_cent(margin, 1)} of the energy."
    )


def answer(study: Study) -> Answer:
    whole = study.yields[-1]
    plant = plant_of(study.series)
    sentences = [verdict_on(whole, f"the {plant}")]
    sentences += doubts_about(study.operation, study.diagnostics)
    if plant == "farm":
        sentences.append(_on_single_turbines(study.operation))
    return Answer(
        verdict=" ".join(sentences),
        headlines=[*energy_headlines(whole, plant == "farm"), *_ratings(study)],
        figure=FIGURE,
        caption="Each dot is one row. The power curve is the mean of normal operation in each bin.",
    )


def figure(study: Study) -> Figure:
    drawing, ax = lead_figure()
    plot_operation(ax, study)
    if curve := study.curves.get("iec"):
        ax.plot(curve.speed, curve.power, color=DATA, lw=1.6, label="power curve")
    if curve := study.reference:
        ax.plot(curve.speed, curve.power, "--", color=GREY, label="reference")
    mark_rated_speed(ax, study)
    legend(ax, loc="upper left", markerscale=4)
    return drawing


def cautions(study: Study) -> list[Diagnostic]:
    """List the cautions that apply to this record."""
    diagnostics = list(study.diagnostics)
    if not study.regions:
        reasons = (study.left_out[what] for what in RATINGS if what in study.left_out)
        text = f"Some ratings were left out: {next(reasons, 'the data cannot show them.')}"
        diagnostics.append(Diagnostic("left-out", Severity.MAJOR, text))
    judged = verdict.judge(study)
    if judged.wrong_distributions:
        text = (
            f"The fitted chain misplaces {percent(judged.misplaced)} of the probability, so its "
            "runs and fixed points do not describe this record. Energies and power curves do not "
            "depend on the chain."
        )
        diagnostics.append(Diagnostic("chain-unlike-data", Severity.MAJOR, text))
    if study.operation.hidden_loss.any():
        text = (
            "Below full load, the power curve is that of the farm with its usual outages. The "
            "inferred loss is spread evenly over the months, and is in no event. It is too small "
            "if all turbines never ran at once in strong wind."
        )
        diagnostics.append(Diagnostic("total", Severity.MINOR, text))
    elif plant_of(study.series) == "farm":
        text = "The stops of single turbines count as underperformance, where the total shows them."
        diagnostics.append(Diagnostic("total", Severity.MINOR, text))
    share = study.yields[-1].data_share
    if share < _LEAST_DATA:
        text = (
            f"Only {percent(share)} of the time has data. Gaps add no energy, and a stop during a "
            "gap is not seen."
        )
        diagnostics.append(Diagnostic("gaps", Severity.MINOR, text))
    return diagnostics
