"""Simulation programs that name their columns in comments of their own: PLUMED and GROMACS."""

import math
import re
from collections.abc import Sequence

from fastkm.base.errors import InputError
from fastkm.files.header import Header

_FIELDS = re.compile(r"^#! *FIELDS[ \t]+(.*)$", re.MULTILINE)
_LIMIT = re.compile(r"^#! *SET +(min|max)_(\S+) +([+-]?)([\d.]*)\*?(pi)?\s*$", re.MULTILINE)
"""PLUMED gives limits only to a periodic variable, as numbers or multiples of pi."""


def _name_and_unit(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.*?)\s*\(([^()]*)\)", text)
    return (found[1], found[2]) if found else (text, "")


def _grace(head: str, width: int) -> tuple[list[str], list[str]]:
    axes = dict(re.findall(r'^@\s*([xy])axis\s+label\s+"(.*)"', head, re.MULTILINE))
    legends = dict(re.findall(r'^@\s*s(\d+)\s+legend\s+"(.*)"', head, re.MULTILINE))
    (x, x_unit), (y, y_unit) = (_name_and_unit(axes.get(axis, "")) for axis in "xy")
    names = [legends.get(str(k), y if width == 2 else "") for k in range(width - 1)]
    # Energy files list a unit for each column.
    units = re.findall(r"\(([^()]*)\)", axes.get("y", ""))
    if len(units) != width - 1:
        units = [y_unit if len(units) == 1 else ""] * (width - 1)
    return [x, *names], [x_unit, *units]


def dialect_header(lines: Sequence[str]) -> Header | None:
    """The header of such a file, whose fields are separated by spaces; None for any other."""
    first = next((k for k, line in enumerate(lines) if line.strip()[:1] not in "#@"), None)
    if not first:
        return None
    head = "".join(lines[:first])
    if fields := _FIELDS.search(head):
        names = fields[1].split()
        units = ["time unit" if name == "time" else "" for name in names]
        return Header(names, units, first, 0)
    if re.search(r"^@\s*(TYPE|[xy]axis|s\d+ )", head, re.MULTILINE):
        return Header(*_grace(head, len(lines[first].split())), first, 0)
    return None


def circles_in(lines: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The variables that PLUMED's header calls periodic, with their ends."""
    limits = {
        (name, end): float(sign + (number or "1")) * (math.pi if pi else 1)
        for end, name, sign, number, pi in _LIMIT.findall("".join(lines))
    }
    names = [name for name, end in limits if end == "min" and (name, "max") in limits]
    return {name: (limits[name, "min"], limits[name, "max"]) for name in names}


def check_restarts(text: str, names: Sequence[str], label: str) -> None:
    """A header that a restart repeats is a comment, unless it changes the columns."""
    for fields in _FIELDS.findall(text) if "#!" in text else ():
        if fields.split() != list(names):
            raise InputError(
                f"{label} restarts with other columns ({fields.strip()}). Split the file there."
            )
