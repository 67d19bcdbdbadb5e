"""Simulation programs that name their columns in their own ways: PLUMED, GROMACS and LAMMPS."""

import math
import re
from collections.abc import Sequence

from fastkm.base.errors import InputError
from fastkm.data.units import split_brackets
from fastkm.files.header import Header
from fastkm.files.options import NONE

_FIELDS = re.compile(r"^#! *FIELDS[ \t]+(.*)$", re.MULTILINE)
_THERMO = re.compile(r"^[ \t]*(Step(?:[ \t]+[A-Za-z]\S*)+)[ \t]*$", re.MULTILINE)
"""The header that LAMMPS prints above each run's rows, between pages of other text."""
_LIMIT = re.compile(r"^#! *SET +(min|max)_(\S+) +([+-]?)([\d.]*)\*?(pi)?\s*$", re.MULTILINE)
"""A limit of a periodic variable in PLUMED's header, as a number or a multiple of pi."""


def _grace(head: str, width: int) -> tuple[list[str], list[str]]:
    """Read the names and units from the Grace plot commands of a GROMACS .xvg file."""
    axes = dict(re.findall(r'^@\s*([xy])axis\s+label\s+"(.*)"', head, re.MULTILINE))
    legends = dict(re.findall(r'^@\s*s(\d+)\s+legend\s+"(.*)"', head, re.MULTILINE))
    (x, x_unit), (y, y_unit) = (split_brackets(axes.get(axis, "")) for axis in "xy")
    names = [legends.get(str(k), y if width == 2 else "") for k in range(width - 1)]
    # Energy files list a unit for each column.
    units = re.findall(r"\(([^()]*)\)", axes.get("y", ""))
    if len(units) != width - 1:
        units = [y_unit if len(units) == 1 else ""] * (width - 1)
    return [x, *names], [x_unit, *units]


def dialect_header(lines: Sequence[str]) -> Header | None:
    """Return the header of a PLUMED, GROMACS or LAMMPS file, or None for any other file."""
    if re.search(r"^(LAMMPS \(|Per MPI rank|Loop time of )", "".join(lines), re.MULTILINE):
        for k, line in enumerate(lines):
            if _THERMO.match(line):
                return Header(line.split(), [""] * len(line.split()), k + 1, k)
    first = next((k for k, line in enumerate(lines) if line.strip()[:1] not in "#@"), None)
    if not first:
        return None
    head = "".join(lines[:first])
    if fields := _FIELDS.search(head):
        names = fields[1].split()
        units = ["time unit" if name == "time" else "" for name in names]
        return Header(names, units, first, head.count("\n", 0, fields.start()))
    if re.search(r"^@\s*(TYPE|[xy]axis|s\d+ )", head, re.MULTILINE):
        return Header(*_grace(head, len(lines[first].split())), first, NONE)
    return None


def circles_in(lines: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Return the variables that PLUMED's header calls periodic, with their limits."""
    limits = {
        (name, end): float(sign + (number or "1")) * (math.pi if pi else 1)
        for end, name, sign, number, pi in _LIMIT.findall("".join(lines))
    }
    names = [name for name, end in limits if end == "min" and (name, "max") in limits]
    return {name: (limits[name, "min"], limits[name, "max"]) for name in names}


def rows_of(text: str, header: Header, label: str) -> str:
    """Comment out the lines of a LAMMPS log that are not data. Refuse a change of columns."""
    is_log = header.names[0] == "Step"
    for names in (_THERMO if is_log else _FIELDS).findall(text):
        if names.split() != header.names:
            raise InputError(
                f"{label} restarts with other columns ({names.strip()}). Split the file there."
            )
    row = rf"[ \t]*\d+(?:[ \t]+(?:[-+\d.]\S*|nan|inf)){{{len(header.names) - 1}}}[ \t]*$"
    return re.sub(rf"(?m)^(?!{row})(?=.)", "#", text) if is_log else text
