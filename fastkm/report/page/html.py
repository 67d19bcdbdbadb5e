"""A self-contained HTML page. Every text is escaped, and pictures are embedded."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, field

import jinja2

from fastkm.base.version import VERSION
from fastkm.data.account import Account


@dataclass
class Table:
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    links: Sequence[str] = ()
    """For each row, where its first cell leads."""


@dataclass
class Section:
    title: str
    text: str = ""
    items: Sequence[tuple[str, ...]] = ()
    """Short statements, each with a lead in bold, and perhaps a caution."""
    table: Table | None = None
    figure: str = ""
    """The name of a PNG among the page's files."""
    code: str = ""
    caution: str = ""


@dataclass
class Page:
    title: str
    intro: str
    warnings: Sequence[str] = ()
    sections: list[Section] = field(default_factory=list)

    def render(self, files: dict[str, bytes]) -> bytes:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("fastkm.report.page", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
        )
        html = environment.get_template("page.html").render(
            page=self, version=VERSION, embed=lambda name: b64encode(files[name]).decode()
        )
        return html.encode(errors="replace")


def account_section(
    account: Account, more: Sequence[Sequence[str]] = (), name: str = ""
) -> Section:
    """`more` are further lines of its table, and `name` says whose account it is."""
    rows = [
        ["read", f"{account.rows:,}"],
        *([f"dropped: {why}", f"{count:,}"] for why, count in account.dropped.items()),
        *([f"changed: {why}", f"{count:,}"] for why, count in account.changed.items()),
        *more,
    ]
    title = "What was read and dropped"
    if name:
        title += f": {name}"
    return Section(title, " ".join(account.notes), table=Table(["Rows", "Number"], rows))
