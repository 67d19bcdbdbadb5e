"""The figures of a turbine's report, each with its title and caption."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fastkm.base.errors import InputError
from fastkm.report import field_plots, model_plots
from fastkm.report.page.canvas import CHAIN, DATA, heading, label, panels
from fastkm.report.page.wording import clock, titled
from fastkm.report.turbine import plots as turbine_plots
from fastkm.report.turbine.operation import plot_operation
from fastkm.wind.conventions import DIRECTION, ROLES
from fastkm.wind.turbine.derived import shown_fields, simulated_series
from fastkm.wind.turbine.model_checks import CheckKind
from fastkm.wind.turbine.study import Study


class Picture(NamedTuple):
    draw: Callable[[Study], Figure]
    """The drawing function, whose name is the file's. It raises if the study has too few data."""
    title: str
    caption: str

    @property
    def file(self) -> str:
        return f"figures/{self.draw.__name__}.png"


def operating_states(study: Study) -> Figure:
    figure, ((by_speed, by_time),) = panels(1, 2, height=4, width_ratios=[2, 3])
    plot_operation(by_speed, study)
    plot_operation(by_time, study, over_time=True)
    return figure


def series_and_densities(study: Study) -> Figure:
    series = study.series
    synthetic = simulated_series(study)
    figure, grid = panels(len(series.names), 3, height=2.3, width_ratios=[3, 3, 2])
    for k, (measured, simulated, density) in enumerate(grid):
        is_angle = k == DIRECTION
        model_plots.plot_series(measured, series, k, color=DATA, dots=is_angle)
        model_plots.plot_series(simulated, synthetic, k, color=CHAIN, dots=is_angle)
        simulated.set(ylim=measured.get_ylim(), ylabel="")
        check = study.checks[CheckKind.DENSITY.key(ROLES[k])]
        model_plots.plot_comparison(density, check, xlabel=titled(series, k), ylabel="probability")
        density.set_ylim(0, None)
    for ax, title in zip(grid[0], ("Measured", "Simulated", "Distribution"), strict=True):
        heading(ax, title)
    return figure


def state_boxes(study: Study) -> Figure:
    figure, grid = panels(1, 1, height=5.5)
    model_plots.plot_state_boxes(grid[0, 0], study.chain, study.series)
    return figure


def _need_field(study: Study) -> None:
    if not np.isfinite(study.exact.joint.drift).any():
        raise InputError("There are too few rows for a cell to hold five. Use fewer bins (--bins).")


def maps(study: Study) -> Figure:
    _need_field(study)
    figure, grid = panels(3, 2)
    field_plots.plot_maps(grid.ravel(), shown_fields(study).joint)
    return figure


def drift_field(study: Study) -> Figure:
    figure, ((arrows, climate),) = panels(1, 2, height=5.4, width_ratios=[2, 1])
    tested_regions = study.fixed_regions if study.uncertainty else []
    field_plots.plot_drift_arrows(arrows, study.exact.joint, tested_regions)
    turbine_plots.plot_regions(arrows, study)
    turbine_plots.plot_wind_climate(climate, study)
    return figure


def diffusion_field(study: Study) -> Figure:
    _need_field(study)
    figure, ((ellipses, ratio),) = panels(1, 2, height=5.2, width_ratios=[3, 2])
    field_plots.plot_diffusion_ellipses(ellipses, shown_fields(study).joint)
    turbine_plots.plot_regions(ellipses, study)
    field_plots.plot_map(ratio, shown_fields(study).joint, "ratio")
    return figure


def profiles(study: Study) -> Figure:
    if not any(np.isfinite(km.drift).any() for km in (study.exact.speed, study.exact.power)):
        raise InputError("There are too few rows for a bin to hold 30. Use fewer bins (--bins).")
    figure, grid = panels(2, 2, height=3.8)
    for role, column in zip(ROLES[:2], grid.T, strict=True):
        for quantity, ax in zip(("drift", "diffusion"), column, strict=True):
            field_plots.plot_profile(
                ax,
                getattr(study.exact, role),
                quantity,
                uncertainty=study.uncertainty.get(f"{role}_{quantity}"),
                simulated=getattr(study.simulated, role),
                measured=getattr(study.measured, role),
                points=study.fixed_points[role] if quantity == "drift" else (),
            )
            if ax is not grid[0, 0]:  # one legend serves all four
                ax.get_legend().remove()
    return figure


def power_curves(study: Study) -> Figure:
    has_iec = "iec" in study.curves
    figure, grid = panels(1, 2 if has_iec else 1, height=5)
    turbine_plots.plot_power_curves(grid[0, 0], study)
    if has_iec:
        turbine_plots.plot_power_curves(grid[0, 1], study, difference=True)
    return figure


def _hide_empty(grid: Any) -> None:
    for ax in grid.flat:
        ax.set_visible(bool(ax.lines))


def chain_against_data(study: Study) -> Figure:
    figure, grid = panels(2, 3, height=3)
    size, per = clock(study.series)
    step = study.series.dt / size
    for k, (memory, spells, daily) in enumerate(grid):
        role = ROLES[k]
        name = study.series.names[k]
        if check := study.checks.get(CheckKind.AUTOCORRELATION.key(role)):
            model_plots.plot_comparison(memory, check, xscale=step)
            label(memory, f"lag ({per})", "autocorrelation", f"Memory of {name}")
        if check := study.checks.get(CheckKind.PERSISTENCE.key(role)):
            model_plots.plot_comparison(spells, check.survival, xscale=step)
            spells.set(yscale="log", ylim=(1e-4, 1.2))
            label(
                spells,
                f"length ({per})",
                "share of spells at least as long",
                f"Spells of high {name}",
            )
        if check := study.checks.get(CheckKind.DAILY_CYCLE.key(role)):
            model_plots.plot_comparison(daily, check)
            daily.set_xticks([0, 6, 12, 18, 24])
            label(daily, "hour of the day", titled(study.series, k), "Daily cycle")
    _hide_empty(grid)
    return figure


def data_checks(study: Study) -> Figure:
    figure, grid = panels(2, 3, height=3)
    for k, (by_lag, tails, steady) in enumerate(grid):
        if check := study.checks.get(CheckKind.BY_LAG.key(ROLES[k])):
            field_plots.plot_lag_dependence(by_lag, check)
            field_plots.plot_pawula(tails, check)
        if check := study.checks.get(CheckKind.STATIONARITY.key()):
            model_plots.plot_stationarity(steady, check, k, ylabel=titled(study.series, k))
            heading(steady, "Means along the run")
    _hide_empty(grid)
    return figure


FINDING_PICTURES = [
    Picture(
        operating_states,
        "Normal operation, and the losses",
        "Power curves, rated power and rated speed use only the rows of normal operation. A stop "
        "counts for all its length, calm hours included.",
    ),
    Picture(
        series_and_densities,
        "The measured and the simulated series",
        "A Markov chain was fitted to the measurements. It should visit each level as often as "
        "they do, but it has no daily or seasonal cycle.",
    ),
    Picture(
        state_boxes,
        "The states of the chain",
        "Speed and power are cut into cells. Each outlined cell holds a state for every wind "
        "direction seen in it.",
    ),
    Picture(
        maps,
        "Drift, diffusion and density",
        "The drift is the average change from each point: red rises and blue falls. The diffusion "
        "is the strength of the random change around it. Cells with fewer than five measurements "
        "are blank, except in the density.",
    ),
    Picture(
        drift_field,
        "The drift field and the working regions",
        "Arrows show the average motion, darker where it is faster. Region III is partial load, "
        "II the approach to rated power, and I lies above the rated speed.",
    ),
    Picture(
        diffusion_field,
        "How speed and power fluctuate together",
        "Each ellipse is the spread of one step's random change. Where it is thin and lies along "
        "the curve, and the ratio is near zero, one source of noise, the wind, drives both. The "
        "ratio is for speed and power divided by their maxima.",
    ),
    Picture(
        profiles,
        "Speed and power, each by itself",
        "A stable fixed point is where the drift falls through zero. The band is a 95 % bootstrap "
        "interval. The crosses come from the simulated run and only check the simulation: they "
        "should lie on the line, however wide the band. Bins with fewer than 30 measurements are "
        "left out.",
    ),
    Picture(
        power_curves,
        "The power curve, five ways",
        "The reconstruction is integrated from the drift and diffusion of speed and of power, "
        "in normal operation, starting at one measured point. It holds only where the two share "
        "their noise, and cannot level off. The band is the 95 % interval of the IEC "
        "curve, whose bins smooth its bends a little. The other methods have systematic errors "
        "that a bootstrap cannot show, so they get no band.",
    ),
]

CHECK_PICTURES = [
    Picture(
        chain_against_data,
        "The chain beside the data",
        "Where the lines differ, the chain cannot stand in for the wind. With too few long "
        "spells, for example, it is unfit for sizing storage. A spell is unbroken time above the "
        "median. Hours follow the timestamps, in UTC if they had offsets.",
    ),
    Picture(
        data_checks,
        "Are the data a diffusion, and is the run steady?",
        "For an ideal diffusion the left lines are flat and the middle ones lie at 1. Higher "
        "values in the middle mean jumps, which drift and diffusion do not describe.",
    ),
]
