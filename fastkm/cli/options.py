"""The options that several commands share, and how their text is parsed."""

import hashlib
import os
import re
import shlex
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from itertools import count
from pathlib import Path
from typing import Any

import click

from fastkm.base import limits
from fastkm.base.errors import InputError
from fastkm.data.decoding import SCALINGS
from fastkm.engine.backends import NAMES

Decorator = Callable[[Any], Any]

_LARGEST_NUMBER = 10**40
"""A number such as 1e999999 is refused before it is written out as an integer."""
_SELECTING = ("where", "sheet", "since", "until", "columns", "speed", "power")
"""The options that select which data are read from the files."""
_NOT_REPEATED = ("out", "force", "verbose")
"""The options that do not affect the results, and so are left out of `command_line`."""


def whole_number(text: object) -> int:
    """Parse a whole number exactly, also in forms such as 1e9 and 1_000."""
    try:
        number = Decimal(str(text))
        if number == number.to_integral_value() and abs(number) < _LARGEST_NUMBER:
            return int(number)
    except InvalidOperation:
        pass
    raise ValueError(f"{text!r} is not a whole number, such as 20000 or 2e7")


def counts(text: str) -> list[int]:
    """Parse a list of whole numbers, such as 60,80 or 60x80."""
    return [whole_number(part) for part in re.split(r"[,x]", text)]


def line_or_none(text: str) -> int | str:
    return text if text == "none" else whole_number(text)


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{text!r} is not NAME=VALUE")
    return name, value


def named_range(text: str) -> tuple[str, tuple[float, float]]:
    match = re.fullmatch(r"(.+)=([^=:]+):([^=:]+)", text)
    if not match:
        raise ValueError(f"{text!r} is not NAME=LOW:HIGH")
    name, low, high = match.groups()
    return name, (float(low), float(high))


def as_mapping(_: click.Context, option: click.Parameter, pairs: Any) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise click.BadParameter("a name is given twice", param=option)
    return mapping


def _enough_resamples(_: click.Context, option: click.Parameter, count: int) -> int:
    least, most = limits.FEWEST_RESAMPLES, limits.RESAMPLES
    if count and not least <= count <= most:
        raise click.BadParameter(f"give 0, or at least {least} and at most {most:,}", param=option)
    return count


def group(*decorators: Decorator) -> Decorator:
    """Combine options into one decorator. The help lists them in this order."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def spacings(text: str) -> list[str]:
    kinds = text.split(",")
    if not set(kinds) <= {"even", "quantile", "log"}:
        raise ValueError("each must be even, quantile or log")
    return kinds


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove and return some of a command's options."""
    return {name: options.pop(name) for name in names if name in options}


files = click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
force = click.option(
    "--force", is_flag=True, default=False, help="Overwrite files that are in the way."
)
verbose = click.option(
    "--verbose",
    is_flag=True,
    default=False,
    help="Print every finding, and how the data were read.",
)
seed = click.option(
    "--seed", type=whole_number, default=0, metavar="N", help="Seed of the random numbers."
)
folder = group(
    click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Folder for the results.  [default: fastkm-NAME]",
    ),
    force,
)
threads = click.option(
    "--threads", type=int, metavar="N", help="CPU threads.  [default: all cores]"
)
backend = click.option(
    "--backend", type=click.Choice(NAMES), default="auto", help="Where to compute."
)
engine = group(
    backend,
    threads,
)
resamples = click.option(
    "--resamples",
    type=int,
    callback=_enough_resamples,
    default=200,
    metavar="N",
    help="Bootstrap resamples; 0 for no intervals.",
)
estimator = click.option(
    "--estimator",
    type=click.Choice(["two-step", "one-step"]),
    default="two-step",
    help="How the chain is fitted.",
)
ranges = click.option(
    "--range",
    "ranges",
    type=named_range,
    multiple=True,
    callback=as_mapping,
    metavar="NAME=LOW:HIGH",
    help="Limits of a variable; values beyond count as missing.",
)
READING = (
    "where",
    "sep",
    "header",
    "time",
    "time_format",
    "scaling",
    "dt",
    "date_order",
    "timezone",
    "decimal",
    "missing",
    "sentinels",
    "encoding",
    "sheet",
    "units",
    "since",
    "until",
    "backwards",
)
reading = group(
    click.option(
        "--where",
        type=assignment,
        multiple=True,
        callback=as_mapping,
        metavar="NAME=VALUE",
        help="Use only the rows with this value.",
    ),
    click.option(
        "--sep",
        metavar="CHARACTER",
        help="The field separator: a character, 'tab' or 'space'.  [default: detected]",
    ),
    click.option(
        "--header",
        type=line_or_none,
        metavar="LINE",
        help="The line with the column names, counted from 0, or 'none'.  [default: detected]",
    ),
    click.option(
        "--time",
        metavar="COLUMN",
        help="The timestamps: a column, DATE,TIME or 'none'.  [default: detected]",
    ),
    click.option(
        "--time-format",
        metavar="FORMAT",
        help=(
            "The timestamps' format, such as '%d.%m.%y %H%M'. For numbers: 'unix', 'spreadsheet' "
            "or 'elapsed'."
        ),
    ),
    click.option(
        "--dt", type=float, metavar="SECONDS", help="The time step.  [default: from the timestamps]"
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="The order of ambiguous dates.",
    ),
    click.option(
        "--timezone",
        metavar="ZONE",
        help="The time zone of local timestamps, such as Europe/Paris.",
    ),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, where it is ambiguous."
    ),
    click.option(
        "--missing",
        multiple=True,
        metavar="VALUE",
        help="A further word or number that marks a missing value.",
    ),
    click.option(
        "--keep-sentinels",
        "sentinels",
        flag_value=False,
        default=True,
        help="Take codes such as -9999 as measurements.",
    ),
    click.option(
        "--scaling", type=click.Choice(SCALINGS), help="How an HDF5 file's scale factor is applied."
    ),
    click.option("--encoding", metavar="NAME", help="A text file's encoding.  [default: detected]"),
    click.option("--sheet", metavar="NAME", help="The sheet to read from a workbook."),
    click.option(
        "--units",
        metavar="UNIT,UNIT,...",
        help="The variables' units, in order or as NAME=UNIT,... Values are not converted.",
    ),
    click.option("--from", "since", metavar="TIME", help="The first time, such as 2014-03."),
    click.option(
        "--to", "until", metavar="TIME", help="The last time. A date includes its whole day."
    ),
    click.option(
        "--backwards",
        is_flag=True,
        default=False,
        help="The time column is an age, and so runs backwards.",
    ),
)
ROLES = ("speed", "power", "direction", "temperature", "pressure", "elevation")
roles = group(
    click.option("--speed", metavar="COLUMN", help="The wind speed.  [default: found by name]"),
    click.option("--power", metavar="COLUMN", help="The active power.  [default: found by name]"),
    click.option(
        "--direction",
        metavar="COLUMN",
        help="The wind direction, or 'none'.  [default: found by name]",
    ),
    click.option(
        "--temperature",
        metavar="COLUMN",
        help="The air temperature, to normalise speeds to the standard air density.",
    ),
    click.option("--pressure", metavar="COLUMN", help="The air pressure, with --temperature."),
    click.option(
        "--elevation",
        type=float,
        metavar="METRES",
        help="The hub's height above sea level, in place of --pressure.",
    ),
)
columns = group(
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="NAME",
        help="A column to use; repeat for several.  [default: all numeric]",
    ),
    click.option(
        "--circular",
        type=named_range,
        multiple=True,
        callback=as_mapping,
        metavar="NAME=LOW:HIGH",
        help="A variable that wraps around, such as angle=0:360.",
    ),
)
pooling = click.option(
    "--by",
    metavar="COLUMN",
    help="Pool the trajectories named in this column.  [default: one such as 'particle']",
)
pairs = group(
    click.option(
        "--given",
        multiple=True,
        metavar="NAME",
        help="A column to bin by; repeat for several.  [default: the columns themselves]",
    ),
    click.option("--weights", metavar="NAME", help="The column with the weight of each row."),
    click.option(
        "--max-step",
        type=float,
        metavar="TIME",
        help=(
            "Use each row's own time, and treat a step longer than this as a gap. In seconds, or "
            "the time column's unit.  [default: five median steps, if they are uneven]"
        ),
    ),
    click.option(
        "--spacing",
        type=spacings,
        default="even",
        metavar="KIND,...",
        help="The spacing of the bins, for all binned columns or for each: even, quantile or log.",
    ),
)
MOMENTS = ("lags", "limit", "order", "min_count")


def moments(min_count: int) -> Decorator:
    return group(
        click.option(
            "--lags",
            type=counts,
            default="1",
            metavar="N,N,...",
            help="One lag in steps, or several to extrapolate to zero lag.",
        ),
        click.option(
            "--limit",
            type=click.Choice(["extrapolate", "slope"]),
            default="extrapolate",
            help="How several lags are combined.",
        ),
        click.option(
            "--order", type=int, default=2, metavar="N", help="The highest order of moments."
        ),
        click.option(
            "--min-count",
            type=int,
            default=min_count,
            metavar="N",
            help="Leave out bins with fewer increments than this.",
        ),
    )


def _digest(things: Any) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()[:16]


def default_folder(out: Path | None, first: Path, suffix: str = "") -> Path:
    """Return `out`, or else a folder named after the first file.

    Results of another input are never replaced without --force: such an `out` is refused, and a
    default name gets a number.
    """
    from fastkm.report.page.folder import INPUT, input_of

    context = click.get_current_context()
    given = context.params
    paths = given.get("files") or [first, given.get("after") or ""]
    places = [os.path.realpath(path) if os.path.exists(path) else path for path in paths]
    wanted = _digest([places, *(given.get(name) for name in _SELECTING)])
    # A file that has changed may be the same record with more rows, or another one. So it gets a
    # new default folder, but may go to the `out` that the user has chosen for it.
    files = [os.stat(path) for path in places if os.path.isfile(path)]
    digest = wanted + _digest([(file.st_size, file.st_mtime_ns) for file in files])
    token = INPUT.set(digest)
    context.call_on_close(lambda: INPUT.reset(token))
    if out is None:
        name = f"fastkm-{first.name.partition('.')[0] or 'results'}{suffix}"
        numbered = (Path(f"{name}-{number}" if number > 1 else name) for number in count(1))
        return next(folder for folder in numbered if input_of(folder) in (None, digest))
    held = input_of(out)
    if not (held is None or held.startswith(wanted) or given["force"]):
        raise InputError(
            f"{out} holds results that may be of another input. Choose another folder, or allow "
            "overwriting (--force)."
        )
    return out


def _pair_text(name: str, value: str | tuple[float, float]) -> str:
    """Format a value as `assignment` or `named_range` would parse it."""
    if isinstance(value, str):
        return f"{name}={value}"
    low, high = value
    return f"{name}={low}:{high}"


def _value_text(value: Any) -> str:
    """Format an option's value. A path is cut to its file name, as reports are sent to others."""
    if isinstance(value, Path) or (isinstance(value, str) and os.path.isfile(value)):
        return Path(value).name
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _words(parameter: click.Parameter, value: Any) -> list[str]:
    """Return the words that give a parameter this value. A tuple repeats the option."""
    values = value if isinstance(value, tuple) else (value,)
    if isinstance(parameter, click.Argument):
        return list(map(_value_text, values))
    flag = parameter.opts[0]
    if isinstance(value, bool):
        return [flag] if value == getattr(parameter, "flag_value", True) else []
    if isinstance(value, dict):
        texts = [_pair_text(name, item) for name, item in value.items()]
    else:
        texts = [_value_text(item) for item in values]
    return [word for text in texts for word in (flag, text)]


def command_line(**changes: Any) -> str:
    """Return the running command, with every setting spelt out so that it can be repeated."""
    context = click.get_current_context()
    values = context.params | changes
    words = ["fastkm", context.info_name or ""]
    for parameter in context.command.params:
        value = values.get(parameter.name or "")
        if value is not None and parameter.name not in _NOT_REPEATED:
            words += _words(parameter, value)
    return shlex.join(words)


def refuse_given(names: list[str], why: str) -> None:
    """Refuse options that the user gave but that would be ignored."""
    context = click.get_current_context()
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.name in names and source is click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{option.opts[-1]} {why}.")
