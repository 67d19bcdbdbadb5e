"""A self-contained HTML page. Every text is escaped, and pictures are embedded."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jinja2

from fastkm.base.diagnostics import Diagnostic, gravest_first
from fastkm.base.version import VERSION
from fastkm.data.account import Account


@dataclass
class PageTable:
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    links: Sequence[str] = ()
    """The link target of each row's first cell."""


class Headline(NamedTuple):
    """One of the few figures that answer a page's question."""

    label: str
    value: str
    remark: str = ""
    """A note under the value, such as its interval."""
    is_remark_vital: bool = False
    """Whether the terminal, which has few lines, shows the remark too."""


@dataclass
class Answer:
    """The summary that opens a page, and that the terminal shows."""

    verdict: str
    headlines: Sequence[Headline] = ()
    table: PageTable | None = None
    basis: str = ""
    """A sentence on the data and checks behind the numbers."""
    figure: str = ""
    caption: str = ""


@dataclass
class Section:
    title: str
    text: str = ""
    items: Sequence[tuple[str, ...]] = ()
    """Short statements, each with a lead in bold, and perhaps a caution."""
    table: PageTable | None = None
    figure: str = ""
    """The name of a PNG among the page's files."""
    code: str = ""
    caution: str = ""
    folded: bool = False


@dataclass
class Page:
    title: str
    intro: str
    cautions: Sequence[Diagnostic] = ()
    sections: list[Section] = field(default_factory=list)
    answer: Answer | None = None

    def render(self, files: dict[str, bytes]) -> bytes:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("fastkm.report.page", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
        )
        html = environment.get_template("page.html").render(
            page=self,
            cautions=gravest_first(self.cautions),
            version=VERSION,
            embed=lambda name: b64encode(files[name]).decode(),
        )
        return html.encode(errors="replace")


def folded(sections: Iterable[Section]) -> list[Section]:
    return [replace(section, folded=True) for section in sections]


def account_section(account: Account, more: Sequence[Sequence[str]] = ()) -> Section:
    """Tabulate the rows that were read, dropped and changed, followed by the rows in `more`."""
    rows = [
        ["read", f"{account.rows:,}"],
        *([f"dropped: {why}", f"{count:,}"] for why, count in account.dropped.items()),
        *([f"changed: {why}", f"{count:,}"] for why, count in account.changed.items()),
        *more,
    ]
    title = "What was read and dropped"
    return Section(title, " ".join(account.notes), table=PageTable(["Rows", "Number"], rows))
