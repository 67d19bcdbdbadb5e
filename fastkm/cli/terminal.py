"""What a command prints: a page's answer in ten lines, or with --verbose all that it found."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fastkm.data.account import Account

if TYPE_CHECKING:
    from fastkm.report.page.html import Answer, Headline

_LINE_WIDTH = 100
_MOST_LINES = 10
_ERASE_LINE = "\r\x1b[K"
_TELLING_NOTES = ("Speed: ", "Power: ", "Pooled: ", "The file is streamed")
"""How the notes begin of which one goes beside the count of rows."""


def status(text: str) -> None:
    """Shown on a terminal only, until the next line takes its place."""
    if sys.stderr.isatty():
        click.echo(f"{_ERASE_LINE}{text} ...\r" if text else _ERASE_LINE, err=True, nl=False)


def echo(text: object, *, err: bool = False) -> None:
    status("")
    click.echo(text, err=err)


def echo_statements(statements: Iterable[tuple[str, str]]) -> None:
    for lead, rest in statements:
        echo(textwrap.fill(f"- {lead} {rest}", _LINE_WIDTH, subsequent_indent="  "))


def _reading(accounts: Sequence[Account]) -> str:
    whole = sum(accounts, Account())
    counts = {"read": whole.rows, "dropped": sum(whole.dropped.values())}
    counts["changed"] = sum(whole.changed.values())
    rows = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    columns = [note for note in whole.notes if note.startswith(_TELLING_NOTES)]
    return " ".join([f"{rows.replace(' read', ' rows read')}.", *columns[:1]])


def _in_brief(headline: Headline) -> str:
    label, value, remark = headline
    is_telling = remark.startswith(("95 %", "before"))
    return f"{label}: {value} ({remark})." if is_telling else f"{label}: {value}."


def _packed(parts: Iterable[str]) -> list[str]:
    """As many to a line as fit."""
    lines: list[str] = []
    for part in parts:
        if lines and len(f"{lines[-1]}  {part}") <= _LINE_WIDTH:
            lines[-1] += f"  {part}"
        else:
            lines.append(part)
    return lines


def echo_answer(answer: Answer, accounts: Sequence[Account], cautions: int, page: Path) -> None:
    lines = [_reading(accounts), answer.verdict]
    if answer.table:
        unit, *levels = answer.table.head
        for span, *cells in answer.table.rows:
            figures = ", ".join(map(" ".join, zip(levels, cells, strict=True)))
            lines.append(f"{span}: {figures} {unit}.")
    lines += _packed(map(_in_brief, answer.headlines))
    closing = [answer.basis] if answer.basis else []
    if cautions:
        closing.append(f"Cautions in the report: {cautions}.")
    closing.append(f"Report: {page}")
    echo("\n".join([*lines[: _MOST_LINES - len(closing)], *closing]))
