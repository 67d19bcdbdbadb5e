"""The turbines of a park: from a long file, a wide file, or a file for each."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from itertools import combinations_with_replacement, product
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from fastkm.base import checks
from fastkm.base.alike import Alike
from fastkm.base.diagnostics import announce, warn, withheld
from fastkm.base.errors import InputError, ResourceError, naming
from fastkm.data.account import Account, noting
from fastkm.data.roles import DOUBTFUL, could_label, score, score_of_energy
from fastkm.data.series import Series
from fastkm.data.timegrid import on_one_grid
from fastkm.files.options import Options
from fastkm.wind.reading import MOST_LISTED, WITHOUT, NoSpeedError, read_turbine

if TYPE_CHECKING:
    from fastkm.files.table import Table

_ANY_LAYOUT = "turbine"
"""The value of `by` that asks to detect the layout, unless a column has this name."""

_WORD = re.compile(r"\d+|[A-Z][a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+")
"""Digits, a capitalised word, a run of capitals, or any other letters."""
_MOST_TURBINES = 2000
_MOST_WORDS = 12
"""The words of a column's name that are searched for a label. The cost grows as the square."""
_SUFFIXES = re.compile(r"(\.\w{2,7}){1,2}$")
"""The suffixes of a file's name, such as .csv or .csv.gz."""


class TurbineInput(NamedTuple):
    """One turbine's source, and the options of `read_turbine` that select it."""

    source: Any
    options: dict[str, Any]
    where: Mapping[str, str] = MappingProxyType({})
    """The column and value that selected the turbine's rows from the whole table."""

    def options_alone(self, shared: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that would read this turbine alone from the park's files."""
        return self.options | {"where": {**(shared.get("where") or {}), **self.where}}

    def read(self, shared: Mapping[str, Any]) -> Series:
        """Read the turbine. `shared` holds the options of `read_turbine` for the whole park."""
        return read_turbine(self.source, **{**shared, **self.options})


class _Template(NamedTuple):
    """The text before and after a turbine's label in a column's name."""

    before: str
    after: str

    def sets_label_apart(self) -> bool:
        return not (self.before[-1:].isalnum() or self.after[:1].isalnum())


_Columns = dict[_Template, dict[str, int]]
"""The column number of each turbine label, for each template."""


def _readings(name: str) -> Iterator[tuple[_Template, str]]:
    """Yield each way to split a name into a template and a label of neighbouring words."""
    words = list(_WORD.finditer(name))[:_MOST_WORDS]
    for first, last in combinations_with_replacement(words, 2):
        start, end = first.start(), last.end()
        yield _Template(name[:start], name[end:]), name[start:end]


def _recurring_columns(table: Table) -> _Columns:
    """The templates that fit the names of several columns."""
    columns: _Columns = defaultdict(dict)
    for k, name in enumerate(table.names):
        for template, label in _readings(name):
            if could_label(label):
                columns[template][label] = k
    return {template: labelled for template, labelled in columns.items() if len(labelled) > 1}


def _scores(table: Table, columns: _Columns, role: str) -> dict[_Template, int]:
    """Score the templates whose names suggest a role. An energy may stand in for the power."""
    scores = {}
    for template, labelled in columns.items():
        unit = table.columns[min(labelled.values())].unit
        name = " ".join(template)
        points = score_of_energy(name, unit) if role == "energy" else score(name, unit, role)
        if points > DOUBTFUL:
            scores[template] = points
    return scores or (_scores(table, columns, "energy") if role == "power" else {})


def _speed_and_power(table: Table, columns: _Columns) -> tuple[_Template, _Template] | None:
    """The best pair of templates, if it is shared by two turbines or more."""
    speeds = _scores(table, columns, "speed")
    powers = _scores(table, columns, "power")

    def turbines(pair: tuple[_Template, _Template]) -> int:
        speed, power = pair
        return len(columns[speed].keys() & columns[power].keys())

    def merit(pair: tuple[_Template, _Template]) -> tuple[int, ...]:
        """Rank by most turbines, then whole-word labels, clear names and short labels."""
        speed, power = pair
        sureness = speeds[speed] + powers[power]
        return turbines(pair), speed.sets_label_apart(), sureness, len(speed.before + speed.after)

    best = max(product(speeds, powers), key=merit, default=None)
    return best if best is not None and turbines(best) > 1 else None


def _directions(table: Table, columns: _Columns, labels: Set[str]) -> dict[str, int]:
    """Return the columns of the best-named direction that any of these turbines has."""
    scores = _scores(table, columns, "direction")
    fitting = [template for template in scores if columns[template].keys() & labels]
    if not fitting:
        return {}
    return columns[max(fitting, key=lambda template: scores[template])]


def _wide(table: Table) -> dict[str, dict[str, Any]]:
    """Find each turbine's columns by role, in a table whose names differ only in a label."""
    columns = _recurring_columns(table)
    templates = _speed_and_power(table, columns)
    if templates is None:
        return {}
    speed, power = (columns[template] for template in templates)
    if halves := sorted(speed.keys() ^ power.keys()):
        warn(
            "half-turbines",
            f"Left out for having a speed or a power, but not both: {checks.listed(halves)}.",
        )
    direction = _directions(table, columns, speed.keys())
    return {
        label: {
            "speed": table.names[speed[label]],
            "power": table.names[power[label]],
            "direction": table.names[direction[label]] if label in direction else WITHOUT,
        }
        for label in speed
        if label in power
    }


def _wide_powers(table: Table) -> dict[str, dict[str, Any]]:
    """Each turbine's column, in a table without speeds."""
    columns = _recurring_columns(table)
    scores = _scores(table, columns, "power")
    if not scores:
        return {}
    best = max(
        scores, key=lambda form: (len(columns[form]), form.sets_label_apart(), len("".join(form)))
    )
    return {label: {"power": table.names[k]} for label, k in columns[best].items()}


def by_label(tables: Sequence[Table], by: str, keeps_short: bool) -> dict[str, TurbineInput]:
    """Split long tables into turbines, by the labels in the column `by`."""
    from fastkm.files import groups
    from fastkm.files.table import Shared

    parts: dict[str, list[Table]] = defaultdict(list)
    for table in tables:
        k = table.find(by)
        shared = Shared(table)
        labels = groups.labels(shared.load([k]), k, table.names[k], keeps_short)
        checks.whole(len(labels.names), f"The number of values in {by!r}", 1, _MOST_TURBINES)
        announce(labels.diagnostics)
        account = table.account + Account(diagnostics=labels.diagnostics)
        if unnamed := (labels.codes < 0).sum():
            account += noting(
                "unlabelled-rows", f"Rows of {table.label} without a {by!r}: {unnamed:,}."
            )
        others = [other for other in range(len(table.names)) if other != k]
        for name, rows in zip(labels.names, labels.rows(), strict=True):
            parts[name].append(replace(shared.part(others, rows), account=account))
    return {name: TurbineInput(parts[name], {}, {by: name}) for name in sorted(parts)}


def _narrowed(tables: Sequence[Table], wide: dict[str, dict[str, Any]]) -> dict[str, TurbineInput]:
    """Give each turbine of a wide table only its columns and the common ones.

    The files are then read once, and no turbine has to look through the columns of all the others.
    """
    from fastkm.files.table import Shared

    turbine_columns = {name for roles in wide.values() for name in roles.values()}
    parts: dict[str, list[Table]] = defaultdict(list)
    for table in tables:
        shared = Shared(table)
        places = {name: k for k, name in enumerate(table.names)}
        common = [k for k, name in enumerate(table.names) if name not in turbine_columns]
        shared.load([k for name, k in places.items() if name in turbine_columns])
        for label, roles in wide.items():
            its_columns = [places[name] for name in roles.values() if name in places]
            parts[label].append(shared.part(sorted({*common, *its_columns})))
    return {label: TurbineInput(parts[label], roles) for label, roles in wide.items()}


def _one_per_file(tables: Sequence[Table], paths: Any) -> dict[str, TurbineInput]:
    """A turbine for each file, named after it."""
    names = [_SUFFIXES.sub("", Path(table.label).name) for table in tables]
    if len(set(names)) < len(names):
        raise InputError("Two of the files have one name. Give a dict of turbine name to file.")
    return {name: TurbineInput(path, {}) for name, path in zip(names, paths, strict=True)}


def find_turbines(
    paths: Any, by: str | None, options: Mapping[str, Any], keeps_short: bool = False
) -> dict[str, TurbineInput]:
    """Locate each turbine in the input. The first arguments are those of `read_park`.

    A label with only a few stray rows is dropped, unless `keeps_short` is set.
    """
    from fastkm.files.formats import open_tables
    from fastkm.files.groups import names_machines

    if isinstance(paths, Mapping):
        return {str(name): TurbineInput(source, {}) for name, source in paths.items()}
    tables = open_tables(paths, Options.among(options))
    first = tables[0]
    if by is not None and (by != _ANY_LAYOUT or first.has(by)):
        return by_label(tables, by, keeps_short)
    if named := [column.name for column in first.columns if names_machines(column)]:
        return by_label(tables, named[0], keeps_short)
    if (
        options.get("speed") == WITHOUT
        and not options.get("power")
        and (wide := _wide_powers(first))
    ):
        return _narrowed(tables, wide)
    columns_given = options.get("speed") or options.get("power")
    if not columns_given and (wide := _wide(first)):
        given = {"direction": options["direction"]} if options.get("direction") else {}
        return _narrowed(tables, {label: roles | given for label, roles in wide.items()})
    if len(tables) == 1:
        raise InputError(
            f"No column of {first.label} is named like a turbine's label, and no columns recur "
            f"for several turbines. Name the column with by (--by). It has "
            f"{checks.listed(first.names, MOST_LISTED)}."
        )
    return _one_per_file(tables, paths)


def read_park(paths: Any, *, by: str | None = None, **options: Any) -> dict[str, Series]:
    """Read every turbine of a park onto one time grid.

    Parameters
    ----------
    paths : path, table, list of them, or dict
        A long table with a column that names the turbine; a wide one with columns such as
        "T01 power" for each; or a file for each, named after it or under its name in a dict.
    by : str, optional
        The column that names the turbine. By default the layout is detected.
    **options
        The options of `read_turbine`.

    Returns
    -------
    dict of str to Series
        All have the same start, step and length, with gaps where a turbine did not report.
    """
    park = {}
    by_code = Alike()
    for name, turbine in find_turbines(paths, by, options).items():
        with naming(name), by_code.catching(name):
            park[name] = turbine.read(options)
    announce(by_code.diagnostics())
    if not park:
        raise InputError("There are no turbines to read.")
    return on_one_grid(park)


def _names_turbines(source: Any, options: Mapping[str, Any]) -> bool:
    """Tell whether a column or the header names several turbines. Several files do not count."""
    from fastkm.files.formats import open_tables

    first = open_tables(source, Options.among(options))[:1]
    with suppress(InputError), withheld():
        return len(find_turbines(first, None, options)) > 1
    return False


def _read_turbine_or_park(
    source: Any, by: str | None, options: Mapping[str, Any]
) -> Series | dict[str, Series]:
    from fastkm.files.groups import SeveralSeriesError, names_machines

    if by is not None:
        return read_park(source, by=by, **options)
    try:
        return read_turbine(source, **options)
    except SeveralSeriesError as several:
        # A column called "unit" counts too, since the timestamps show that it separates series.
        if not (names_machines(several.column) or several.column.name.casefold() == "unit"):
            raise
        return read_park(source, by=several.column.name, **options)
    except ResourceError:
        raise
    except InputError as error:
        if _names_turbines(source, options):
            return read_park(source, **options)
        if isinstance(source, list | tuple) and len(source) > 1:
            error.args = (f"{error} If each file is a turbine, give --by turbine.",)
        raise


def turbine_or_park(
    source: Any, by: str | None, options: Mapping[str, Any]
) -> Series | dict[str, Series]:
    """Read one turbine, or else a park. Without a speed column, read the power alone."""
    try:
        return _read_turbine_or_park(source, by, options)
    except NoSpeedError:
        return _read_turbine_or_park(source, by, {**options, "speed": WITHOUT})
