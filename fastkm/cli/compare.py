"""`fastkm compare`."""

from pathlib import Path
from typing import Any

import click

from fastkm.cli import options as shared
from fastkm.cli import terminal


@click.command()
@click.argument("before", metavar="FILE", type=click.Path(path_type=Path))
@click.argument("after", metavar="[LATER_FILE | DATE]", required=False)
@click.option("--at", metavar="DATE", help="The first time after the change, such as 2015-03-09.")
@shared.roles
@shared.reading
@shared.folder
def compare(
    before: Path, after: str | None, at: str | None, out: Path | None, force: bool, **reading: Any
) -> None:
    """Measure how a turbine's energy at equal wind changed, between two files or at a date."""
    from fastkm import wind
    from fastkm.report.page.folder import Folder
    from fastkm.report.turbine import change as change_report
    from fastkm.wind.change.records import is_date, read_with_air, split_at

    if (after is None) == (at is None):
        raise click.UsageError("Give two files, or one file and a date (--at).")
    if is_date(after):
        at = after
    folder = Folder(shared.default_folder(out, before, "-compare"), force)
    folder.check(change_report.CHANGE_FILES)
    if at is None:
        records = read_with_air([before, Path(str(after))], reading)
        terminal.echo_reading(records, infers_units=True)
        title = f"Has the performance changed from {before.name} to {Path(str(after)).name}?"
    else:
        (series,) = read_with_air([before], reading)
        terminal.echo_reading([series], infers_units=True)
        records = split_at(series, at)
        title = f"Has the performance of {before.name} changed at {at}?"
    change = wind.compare(*records)
    path = change_report.write_change_report(
        change, folder, title=title, command=shared.command_line()
    )
    terminal.echo_answer(change_report.answer(change), len(change.warnings), path)
