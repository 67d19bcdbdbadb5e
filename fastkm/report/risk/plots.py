"""The figures of a risk assessment."""

import calendar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.report.model_plots import plot_series
from fastkm.report.page.canvas import (
    ACCENT,
    CHAIN,
    DATA,
    FAINT,
    heading,
    label,
    lead_figure,
    legend,
    panels,
)
from fastkm.report.page.wording import energy_unit, number, titled
from fastkm.report.risk.statements import record_years
from fastkm.stats.summary import result_of
from fastkm.wind import Risk
from fastkm.wind.conventions import POWER, energy_scale
from fastkm.wind.risk.outlook import MONTH_COVER
from fastkm.wind.risk.realism import MEANINGS, steps_in

_MANY_YEARS = 1000
_BARS_FOR_MANY = 60
_BARS_FOR_FEW = 15
_MOST_LULLS_IN_A_YEAR = 100
_FEWEST_SYNTHETIC_LULLS = 5
"""The fewest synthetic lulls behind a point of the curve. With fewer, it is mostly noise."""
_FURTHEST_CHECK = 2.4
"""The clipping limit of the checks' plot, where the synthetic 95 % range spans -1 to 1."""
_YEARS_FOR_DAILY_MEANS = 0.3


def measured_energies(risk: Risk, period: str) -> tuple[Array, Array]:
    """Return the months or years with 90 % of their data, and their energies with gaps filled."""
    series = risk.series
    windows = result_of(series, stats.Windows(POWER, period, cover=MONTH_COVER))
    known = np.isfinite(windows.means)
    energies = windows.means * windows.lengths * energy_scale(series)[0]
    return series.times[windows.starts[known]].astype(f"M8[{period[0].upper()}]"), energies[known]


def _draw_years(years: Axes, risk: Risk) -> None:
    unit = energy_unit(risk)
    years.hist(
        np.asarray(risk.outlook.annual),
        _BARS_FOR_MANY if risk.outlook.years >= _MANY_YEARS else _BARS_FOR_FEW,
        color=CHAIN,
        alpha=0.45,
        label="synthetic years",
    )
    for (name, value), style in zip(
        risk.annual_energy.items(), ("-", "-.", "--", ":"), strict=True
    ):
        years.axvline(value, color=ACCENT, ls=style, label=f"{name.upper()}, {number(value)}")
    _, measured = measured_energies(risk, "year")
    years.plot(
        measured,
        np.zeros(measured.size),
        "^",
        color=DATA,
        ms=9,
        clip_on=False,
        zorder=5,
        label="measured years" if measured.size else None,
    )
    label(years, f"energy of a year ({unit})", "years")
    legend(years, loc="upper right")


def lead(risk: Risk) -> Figure:
    """Draw the histogram of annual energies, or the lulls if there are no annual energies."""
    if risk.outlook.annual is None:
        return lulls(risk)
    figure, ax = lead_figure()
    _draw_years(ax, risk)
    return figure


def energy(risk: Risk) -> Figure:
    if risk.outlook.months is None:
        return lead(risk)
    figure, ((years, months),) = panels(1, 2, 3.8)
    _draw_years(years, risk)
    heading(years, "Years")
    table = np.asarray(risk.outlook.months)
    unit = energy_unit(risk)
    for share, alpha in ((0.98, 0.15), (0.8, 0.3)):
        low, high = np.quantile(table, [(1 - share) / 2, (1 + share) / 2], axis=0)
        months.bar(
            range(12),
            high - low,
            0.8,
            low,
            color=CHAIN,
            alpha=alpha,
            label=f"{100 * share:g} % of years",
        )
    months.plot(np.median(table, axis=0), "_", ms=22, color=CHAIN, label="median")
    when, measured = measured_energies(risk, "month")
    months.plot(when.astype(int) % 12, measured, "o", ms=4, color=DATA, label="measured")
    months.set_xticks(range(12), calendar.month_abbr[1:])
    months.set_ylim(0, None)
    label(months, "", f"energy of a month ({unit})", "Months")
    legend(months, loc="best")
    return figure


def long_term(risk: Risk) -> Figure:
    figure, ((ax,),) = panels(1, 1, 3.2)
    correction = risk.long_term
    assert correction is not None
    ax.plot(
        correction.periods.keys(),
        correction.periods.values(),
        "o-",
        color=CHAIN,
        label="other years",
    )
    measured = correction.periods[correction.measured_year]
    ax.plot(correction.measured_year, measured, "o", ms=11, color=DATA, label="measured")
    ax.axhline(measured / correction.windiness, color=FAINT, lw=0.8, label="mean")
    ax.locator_params(axis="x", integer=True)
    label(ax, "year in which the period begins", f"mean {titled(correction.reference, 0)}")
    legend(ax, loc="best")
    return figure


def lulls(risk: Risk) -> Figure:
    figure, ((ax,),) = panels(1, 1, 3.8)
    for outlook, style, colour, name in (
        (risk.outlook, "-", CHAIN, "synthetic"),
        (risk.measured, "o", DATA, "measured"),
    ):
        hours, rate = outlook.lull_curve
        shown = rate <= _MOST_LULLS_IN_A_YEAR
        if outlook is risk.outlook:
            shown &= rate >= _FEWEST_SYNTHETIC_LULLS / outlook.years
        ax.plot(1 / rate[shown], hours[shown], style, ms=3.5, color=colour, label=name)
    stated = risk.outlook.lulls
    ax.plot(stated.keys(), stated.values(), "D", ms=5, color=ACCENT, label="reported")
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}")
    left, right = ax.get_xlim()
    ax.axvspan(
        record_years(risk),
        max(right, record_years(risk)),
        color="#f0f0f0",
        zorder=0,
        label="beyond the record",
    )
    ax.set(xlim=(left, right), ylim=(0, None))
    label(ax, "return period (years)", "length of the lull (h)")
    legend(ax, loc="upper left")
    return figure


def _plot_checks(ax: Axes, risk: Risk) -> None:
    shown = [check for check in risk.checks if check.passed or check.failed]
    for row, check in enumerate(shown):
        side = (
            check.high - check.median if check.measured > check.median else check.median - check.low
        )
        place = np.clip(
            (check.measured - check.median) / max(side, 1e-12), -_FURTHEST_CHECK, _FURTHEST_CHECK
        )
        ax.plot(
            place,
            row,
            "X" if check.failed else "o",
            ms=8 if check.failed else 6,
            color=ACCENT if check.failed else DATA,
        )
    ax.axvspan(-1, 1, color=CHAIN, alpha=0.15, lw=0)
    ax.axvline(0, color=FAINT, lw=0.8, zorder=0)
    ax.set_yticks(range(len(shown)), [MEANINGS[check.name].split(", ")[0] for check in shown])
    ax.set_xticks([-1, 0, 1], ["2.5 %", "median", "97.5 %"])
    ax.set(xlim=(-2.5, 2.5), ylim=(len(shown) - 0.5, -0.5))
    label(ax, "the measured value, within the distribution of synthetic records", "")


def checks(risk: Risk) -> Figure:
    figure, ((ax,),) = panels(1, 1, 4.8)
    _plot_checks(ax, risk)
    return figure


def records(risk: Risk) -> Figure:
    figure, grid = panels(2, 1, 2.2, sharey=True)
    daily = steps_in(24, risk.series.dt) if record_years(risk) > _YEARS_FOR_DAILY_MEANS else 1
    for ax, series, colour, title in zip(
        grid[:, 0],
        (risk.series.select(POWER), risk.example),
        (DATA, CHAIN),
        ("Measured", "Synthetic"),
        strict=True,
    ):
        means = result_of(series, stats.Windows(0, daily)).means
        plot_series(ax, series.replace(values=means, dt=series.dt * daily), color=colour)
        ax.set_title(f"{title}, daily means" if daily > 1 else title, loc="left", fontsize=11)
    return figure
