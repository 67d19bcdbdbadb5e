"""Terminal output: a page's answer in ten lines, or with --verbose every finding."""

from __future__ import annotations

import math
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fastkm.base.diagnostics import has
from fastkm.data.layout import STREAMED, Layout
from fastkm.data.series import Series, are_complete

if TYPE_CHECKING:
    from fastkm.report.page.html import Answer, Headline

_LINE_WIDTH = 100
_MOST_LINES = 9
"""The most lines in an answer. One more, on how the files were read, comes before it."""
_MOST_VARIABLES = 8
_ERASE_LINE = "\r\x1b[K"


def status(text: str) -> None:
    """Show a status line, on a terminal only, until the next output replaces it."""
    if sys.stderr.isatty():
        click.echo(f"{_ERASE_LINE}{text} ...\r" if text else _ERASE_LINE, err=True, nl=False)


def echo(text: object, *, err: bool = False) -> None:
    status("")
    click.echo(text, err=err)


def echo_statements(statements: Iterable[tuple[str, str]]) -> None:
    for lead, rest in statements:
        echo(textwrap.fill(f"- {lead} {rest}", _LINE_WIDTH, subsequent_indent="  "))


def _clock(layout: Layout) -> str:
    clock = f"No clock: the rows are in {'reverse ' if layout.backwards else ''}order"
    if layout.time:
        names = " and ".join(map(repr, layout.time))
        clock = f"{'Counter' if layout.counter_step else 'Clock'}: {names}"
    if not layout.is_even:
        return f"{clock}, with uneven steps whose median is {layout.dt:g} {layout.time_unit}."
    if layout.dt is None:
        return f"{clock}, and rates are per step (give the step with --dt)."
    return f"{clock}, with a step of {layout.dt:g} {layout.time_unit}."


def _variables(series: Series, inferred: Mapping[int, str]) -> str:
    """Name each variable with its unit, and with its role if it has one."""
    roles = {name: role for role, name in series.roles.items()}
    named = []
    for k, (name, unit) in enumerate(zip(series.names, series.units, strict=True)):
        text = f"{name!r} in {unit}" if unit else repr(name)
        text += f" (inferred: {inferred[k]})" if k in inferred else ""
        text += " (circular)" if name in series.circular else ""
        named.append(f"{roles[name].capitalize()}: {text}." if roles else text)
    if roles:
        return " ".join(named) + ("" if "speed" in series.roles else " There is no wind speed.")
    more = f" and {len(named) - _MOST_VARIABLES} more" if len(named) > _MOST_VARIABLES else ""
    return f"Variables: {', '.join(named[:_MOST_VARIABLES])}{more}."


def echo_reading(records: Sequence[Series], infers_units: bool = False) -> None:
    """Say in one line how the files were read. `records` are turbines, or one table's series."""
    from fastkm.wind.conventions import evident_units

    first = records[0]
    layout = first.layout
    assert layout is not None
    inferred = evident_units(first) if infers_units and len(first.names) > 1 else {}
    count = layout.series * len(records)
    by = f", by {' and '.join(map(repr, layout.by))}" if layout.by else ""
    rows = sum(series.account.rows for series in records)
    used = sum(are_complete(series.values).sum() for series in records)
    share = f"{math.floor(1000 * used / rows) / 10:g} %"  # rounded down, so that 100 % means all
    first_only = "the first " if has(first.account.diagnostics, STREAMED) else ""
    words = [_clock(layout), _variables(first, inferred)]
    words.append(f"{count:,} series{by}; {share} of {first_only}{rows:,} rows used.")
    if not (layout.encoding or "utf").startswith("utf"):
        words.append(f"Read as {layout.encoding} (--encoding).")
    echo(" ".join(words))


def _in_brief(headline: Headline) -> str:
    remark = f" ({headline.remark})" if headline.remark and headline.is_remark_vital else ""
    return f"{headline.label}: {headline.value}{remark}."


def _packed(parts: Iterable[str]) -> list[str]:
    """Join the parts into lines, with as many on each line as fit."""
    lines: list[str] = []
    for part in parts:
        if lines and len(f"{lines[-1]}  {part}") <= _LINE_WIDTH:
            lines[-1] += f"  {part}"
        else:
            lines.append(part)
    return lines


def echo_answer(answer: Answer, cautions: int, page: Path) -> None:
    lines = [answer.verdict]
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
