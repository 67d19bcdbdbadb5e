"""A turbine's study as a page, figures, tables and arrays."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from fastkm.analysis.checks.left_out import LeftOut
from fastkm.base.storage import FilePath
from fastkm.report.page.canvas import png
from fastkm.report.page.fixed_points import fixed_point_table
from fastkm.report.page.folder import Folder
from fastkm.report.page.html import Page, PageTable, Section, account_section, folded
from fastkm.report.page.wording import capitalized, duration, number, period_of, titled
from fastkm.report.turbine import answer, exports, figures, statements
from fastkm.report.turbine import operation as operation_report
from fastkm.report.turbine.checks import model_checks
from fastkm.wind.turbine.study import Study

MAIN_FILES = ("report.html", "summary.json", "power_curve.csv")
"""The files that are checked, before the work begins, for being in the way."""


def _intro(study: Study, credit: str) -> str:
    series = study.series
    names = ", ".join(titled(series, k) for k in range(len(series.names)))
    dates = "" if series.start is None else f" from {period_of(series)}"
    units = "" if all(series.units[:2]) else " Numbers are in the units of the file."
    return (
        f"{len(series):,} time slots of {names}{dates}, modelled as a Markov chain of "
        f"{study.chain.states:,} states.{units} {credit}"
    )


def _drawn(study: Study, left_out: LeftOut) -> dict[str, bytes]:
    """Draw the figures as PNG files. A figure that cannot be drawn goes into `left_out`."""
    files = {}
    for picture in (*figures.FINDING_PICTURES, *figures.CHECK_PICTURES):
        figure = left_out.attempt(f"figure “{picture.title}”", partial(picture.draw, study))
        if figure is not None:
            files[picture.file] = png(figure)
    return files


def _figure_sections(pictures: Sequence[figures.Picture], files: dict[str, bytes]) -> list[Section]:
    return [
        Section(picture.title, picture.caption, figure=picture.file)
        for picture in pictures
        if picture.file in files
    ]


def _left_out_section(left_out: LeftOut) -> Section:
    reasons = [(f"{capitalized(name)}.", why) for name, why in left_out.items()]
    return Section("Left out", "The data cannot support these.", items=reasons)


def _zeros_section(study: Study) -> Section:
    text = (
        "A zero counts as significant only between groups of adjacent bins whose drifts clearly "
        "have opposite signs, allowing for the number of bins. Its interval is for the zero of "
        "the binned drift over one step."
    )
    points = {titled(study.series, k): zeros for k, zeros in enumerate(study.fixed_points.values())}
    table = fixed_point_table(points, tested=bool(study.uncertainty))
    return Section("Every zero of the drifts", text, table=table)


def _reading_section(study: Study) -> Section:
    fit = study.chain.account
    assert fit is not None
    counts = {
        "time slots": fit.rows,
        "time slots with a value missing": fit.rows - fit.complete_rows,
        "not in the chain: in states that are not connected to the rest": (
            fit.rows_in_dropped_states
        ),
        "steps that the chain was fitted to": fit.one_step_pairs,
    }
    more = [[what, f"{count:,}"] for what, count in counts.items()]
    return account_section(study.series.account, more)


def _settings_section(study: Study, command: str) -> Section:
    settings = [
        [name.replace("_", " "), "none" if value in (None, {}) else str(value)]
        for name, value in study.settings.items()
    ]
    pace = f"{number(study.steps_per_second / 1e6)} million steps per second"
    settings.append(["backend", f"{study.simulated.joint.backend}, {pace}"])
    if study.uncertainty:
        block = next(iter(study.uncertainty.values())).block  # the same for all
        settings.append(["bootstrap block length", duration(study.series, block)])
    table = PageTable(["Setting", "Value"], settings)
    return Section("Settings to repeat this run", table=table, code=command)


def _sections(
    study: Study, left_out: LeftOut, files: dict[str, bytes], command: str
) -> list[Section]:
    details = [Section("Findings", items=list(statements.findings(study)))]
    if left_out:
        details.append(_left_out_section(left_out))
    details += _figure_sections(figures.FINDING_PICTURES, files)
    if any(study.fixed_points.values()):
        details.append(_zeros_section(study))
    details.append(Section("Is the model fit for use?", items=list(model_checks(study))))
    details += _figure_sections(figures.CHECK_PICTURES, files)
    details.append(_reading_section(study))
    details.append(_settings_section(study, command))
    return [*operation_report.sections(study), *folded(details)]


def write_report(
    study: Study,
    folder: FilePath,
    *,
    title: str = "Turbine analysis",
    credit: str = "",
    command: str = "",
    overwrite: bool = False,
) -> Path:
    """Write report.html with its figures, tables and arrays, and return the page's path.

    Earlier results in the folder are replaced. Other files there need `overwrite=True`.

    Parameters
    ----------
    study : Study
        From `wind.analyze`.
    folder : path
        The folder for the results, which is created if necessary.
    title : str
        The page's title.
    credit : str
        The credit for the data, shown under the title.
    command : str
        The command line that would repeat the run.
    overwrite : bool
        Whether files that fastkm did not write may be replaced.

    Returns
    -------
    pathlib.Path
    """
    out = Folder(folder, overwrite)
    left_out = LeftOut(study.left_out)
    files = exports.data_files(study) | _drawn(study, left_out)
    sections = _sections(study, left_out, files, command)
    files["summary.json"] = exports.summary(study, left_out, command)
    files[answer.FIGURE] = png(answer.figure(study))
    page = Page(
        title, _intro(study, credit), answer.cautions(study), sections, answer.answer(study)
    )
    files["report.html"] = page.render(files)
    out.write(files)
    return out.path / "report.html"
