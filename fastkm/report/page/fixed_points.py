"""The zeros of a drift: in words, as a table of a page, and as CSV."""

import math
from collections.abc import Mapping, Sequence

from fastkm.analysis import FixedPoint
from fastkm.base.spreadsheet import csv_bytes
from fastkm.report.page.html import PageTable
from fastkm.report.page.wording import Statement, amount, between, capitalized, number

PointsByName = Mapping[str, Sequence[FixedPoint]]

_UNTESTED = "untested"
_RANGES = ("bracket", "interval", "basin")


def _described(point: FixedPoint, unit: str) -> str:
    kind = "stable (it returns there)" if point.stable else "unstable (it moves away)"
    text = f"{kind} near {amount(point.position, unit, point.interval)}"
    if point.interval is None:
        text += " (no interval, as over a tenth of the bootstrap resamples lack this point)"
    return text


def fixed_point_statement(name: str, unit: str, points: Sequence[FixedPoint]) -> Statement:
    """Describe one variable's significant fixed points, and count its other zeros."""
    significant = [point for point in points if point.significant]
    sentences = []
    if significant:
        count = "one fixed point" if len(significant) == 1 else f"{len(significant)} fixed points"
        lead = f"{capitalized(name)} has {count}:"
        sentences.append("; ".join(_described(point, unit) for point in significant) + ".")
    else:
        lead = f"The data support no fixed point of {name}."
    if others := len(points) - len(significant):
        sentences.append(f"Sign changes of the drift that could be noise: {others}.")
    return lead, " ".join(sentences)


def _significance(point: FixedPoint, tested: bool) -> str:
    if point.significant:
        return "yes"
    return "no" if tested else _UNTESTED


def fixed_point_table(points: PointsByName, *, tested: bool) -> PageTable:
    """Tabulate fixed points. `tested` says whether a bootstrap judged their significance."""
    head = [
        "Variable",
        "At",
        "Kind",
        "Significant",
        "Sign changes within",
        "95 % interval",
        "Basin of attraction",
    ]
    rows = [
        [
            name,
            number(point.position),
            "stable" if point.stable else "unstable",
            _significance(point, tested),
            between(point.bracket),
            between(point.interval) if point.interval else "",
            between(point.basin) if point.basin and point.significant else "",
        ]
        for name, variable_points in points.items()
        for point in variable_points
    ]
    return PageTable(head, rows)


def fixed_points_csv(points: PointsByName, *, tested: bool) -> bytes:
    head = ["variable", "position", "stable", "significant"]
    for limits in _RANGES:
        head += [f"{limits}_low", f"{limits}_high"]
    rows = []
    for name, variable_points in points.items():
        for point in variable_points:
            row = [name, point.position, point.stable, point.significant if tested else _UNTESTED]
            for limits in _RANGES:
                row += getattr(point, limits) or (math.nan, math.nan)
            rows.append(row)
    return csv_bytes([head, *rows])
