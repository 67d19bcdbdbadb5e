"""The turbines of a park: from a long file, a wide file, or a file for each."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations_with_replacement, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fastkm.base import checks
from fastkm.base.errors import InputError, naming, warn
from fastkm.data.series import Series
from fastkm.data.timegrid import on_one_grid
from fastkm.wind.conventions import ROLES
from fastkm.wind.names import could_label, score
from fastkm.wind.reading import read_turbine

if TYPE_CHECKING:
    from fastkm.files.table import Table

Template = tuple[str, str]
"""What stands before and after a turbine's label in a column's name."""


class Member(NamedTuple):
    """Where one turbine is, and the options of `read_turbine` that single it out."""

    source: Any
    options: dict[str, Any]


def _readings(name: str) -> Iterator[tuple[Template, str]]:
    words = list(re.finditer(r"\d+|[A-Z][a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+", name))[:12]
    for first, last in combinations_with_replacement(words, 2):
        yield (name[: first.start()], name[last.end() :]), name[first.start() : last.end()]


def _wide(table: Table) -> dict[str, dict[str, Any]]:
    """Each turbine's columns, if their names differ only in a label."""
    columns: dict[Template, dict[str, int]] = defaultdict(dict)
    for k, name in enumerate(table.names):
        for template, label in _readings(name):
            if could_label(label):
                columns[template][label] = k

    def fitting(role: str) -> dict[Template, int]:
        points = {
            template: score(" ".join(template), table.units[min(found.values())], role)
            for template, found in columns.items()
            if len(found) > 1
        }
        return {template: x for template, x in points.items() if x > 1}

    speeds, powers, directions = map(fitting, ROLES)

    def merit(pair: tuple[Template, Template]) -> tuple[int, ...]:
        labels, (before, after) = columns[pair[0]].keys() & columns[pair[1]].keys(), pair[0]
        whole_word = not (before[-1:].isalnum() or after[:1].isalnum())
        return len(labels), whole_word, speeds[pair[0]] + powers[pair[1]], len(before + after)

    best = max(product(speeds, powers), key=merit, default=None)
    if best is None or merit(best)[0] < 2:
        return {}
    speed, power = (columns[template] for template in best)
    if halves := sorted(speed.keys() ^ power.keys()):
        warn(f"Left out for having a speed or a power, but not both: {checks.listed(halves)}.")
    shared = [template for template in directions if columns[template].keys() & speed.keys()]
    direction = columns[max(shared, key=directions.__getitem__)] if shared else {}
    return {
        label: {
            "speed": table.names[speed[label]],
            "power": table.names[power[label]],
            "direction": table.names[direction[label]] if label in direction else "none",
        }
        for label in speed
        if label in power
    }


def _long(tables: Sequence[Table], by: str) -> dict[str, Member]:
    from fastkm.files import groups

    parts: dict[str, list[Table]] = defaultdict(list)
    for table in tables:
        for name, part in groups.split(table, table.find(by)).items():
            parts[name].append(part)
    return {name: Member(parts[name], {"where": {by: name}}) for name in sorted(parts)}


def find_members(paths: Any, by: str | None, options: Mapping[str, Any]) -> dict[str, Member]:
    """`by` may also be "turbine", if no column is called that, for any layout."""
    from fastkm.files import assemble, groups

    if isinstance(paths, Mapping):
        return {str(name): Member(source, {}) for name, source in paths.items()}
    tables = assemble.open_tables(paths, options.get("encoding"), options.get("sheet"))
    if by is not None and (by != "turbine" or tables[0].has(by)):
        return _long(tables, by)
    if ids := groups.id_columns(tables[0]):
        return _long(tables, tables[0].names[ids[0]])
    if not any(map(options.get, ROLES[:2])) and (found := _wide(tables[0])):
        keep = {"direction": options["direction"]} if options.get("direction") else {}
        return {label: Member(tables, roles | keep) for label, roles in found.items()}
    if len(tables) == 1:
        raise InputError(
            f"No column of {tables[0].label} is named like a turbine's label, and no columns recur "
            f"for several turbines. Name the column with by (--by). It has "
            f"{checks.listed(tables[0].names, 40)}."
        )
    names = [re.sub(r"(\.\w{2,7}){1,2}$", "", Path(table.label).name) for table in tables]
    if len(set(names)) < len(names):
        raise InputError("Two of the files have one name. Give a dict of turbine name to file.")
    return {name: Member(path, {}) for name, path in zip(names, paths, strict=True)}


def read_member(member: Member, options: Mapping[str, Any]) -> Series:
    where = {**(options.get("where") or {}), **member.options.get("where", {})}
    return read_turbine(member.source, **{**options, **member.options, "where": where})


def read_park(paths: Any, *, by: str | None = None, **options: Any) -> dict[str, Series]:
    """Read every turbine of a park onto one time grid.

    Parameters
    ----------
    paths : path, table, list of them, or dict
        A long table with a column that names the turbine; a wide one with columns such as
        "T01 power" for each; or a file for each, named after it or under its name in a dict.
    by : str, optional
        The column that names the turbine. By default the layout is found.
    **options
        Those of `read_turbine`.

    Returns
    -------
    dict of str to Series
        All have the same start, step and length, with gaps where a turbine did not report.
    """
    park = {}
    for name, member in find_members(paths, by, options).items():
        with naming(name):
            park[name] = read_member(member, options)
    if not park:
        raise InputError("There are no turbines to read.")
    return on_one_grid(park)
