"""Coefficients that are binned by other variables, as a page, figures and tables."""

from fastkm.analysis.checks.driven import DrivenStudy
from fastkm.analysis.checks.table import over_all_pairs
from fastkm.base.storage import to_bytes
from fastkm.report.page import tables
from fastkm.report.page.canvas import panels, png
from fastkm.report.page.fixed_points import fixed_point_table, fixed_points_csv
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Answer, Headline, Page, Section, account_section, folded
from fastkm.report.page.wording import amount, clock, number, rate_unit

_MOST_POINTS = 8
"""The most stable points among the headlines, spread over the driver. The table has them all."""
_MOST_DRAWN = 2
"""The most binned variables that a figure shows. Any further ones are averaged over."""


def write_driven_report(study: DrivenStudy, folder: Folder, *, title: str, command: str) -> Answer:
    """Write the files, and return the summary that opens the page."""
    km = study.coefficients
    is_tested = bool(study.uncertainty)
    files = {
        "coefficients.npz": to_bytes("coefficients", *km.contents()),
        "coefficients.csv": tables.coefficients_csv(km, study.uncertainty),
        "arrays.npz": tables.arrays_npz({"joint": km}),
    }
    sections = []
    if study.fixed_points:
        files["tables/fixed_points.csv"] = fixed_points_csv(study.fixed_points, tested=is_tested)
        table = fixed_point_table(study.fixed_points, tested=is_tested)
        sections.append(Section("Where the drift vanishes", table=table))

    mean_diffusion = over_all_pairs(km).diffusion.reshape(len(km.names), -1).diagonal().tolist()
    size, per = clock(km)
    headlines = []
    for k, name in enumerate(km.names):
        drawn = km
        if len(km.given) > _MOST_DRAWN:
            others = [other for other in km.given if other != name]
            drawn = km.marginal([*others[: _MOST_DRAWN - (name in km.given)], name])
        figure, (axes,) = panels(1, 2)
        drawn.plot(axes, variable=name)
        files[f"figures/variable_{k}.png"] = png(figure)
        sections.append(
            Section(f"Drift and diffusion of {name}", figure=f"figures/variable_{k}.png")
        )
        mean = amount(mean_diffusion[k] * size, rate_unit(km, (k, k), per))
        headlines.append(Headline(f"Mean diffusion of {name}", mean))

    verdict = f"The increments of {', '.join(km.names)} were binned by {', '.join(km.given)}."
    stable = [
        Headline(f"Stable point of {label}", number(point.position))
        for label, points in study.fixed_points.items()
        for point in points
        if point.significant and point.stable
    ]
    headlines += stable[:: len(stable) // _MOST_POINTS + 1]
    basis = "With --given, the data are not tested for being a diffusion process."
    answer = Answer(verdict, headlines, basis=basis)
    left_out = [(f"{name} were left out.", why) for name, why in study.left_out.items()]
    details = [Section("Left out", items=left_out)] if left_out else []
    details += [account_section(study.series.account), Section("To repeat this run", code=command)]
    intro = f"Bins with fewer than {km.min_count} increments are left out."
    summary = {
        "command": command,
        "columns": km.names,
        "units": km.units,
        "given": km.given,
        "dt": km.dt,
        "rates_per": km.time_unit,
        "reading": study.series.account,
        "bins": km.shape,
        "lags": km.lags,
        "backend": km.backend,
        "pairs_skipped": km.skipped,
        "mean_diffusion": dict(zip(km.names, mean_diffusion, strict=True)),
        "fixed_points": study.fixed_points,
        "left_out": dict(study.left_out),
        "warnings": study.warnings,
    }
    files["summary.json"] = tables.summary_json("estimate", summary)
    page = Page(title, intro, study.diagnostics, [*sections, *folded(details)], answer)
    files["report.html"] = page.render(files)
    folder.write(files)
    return answer
