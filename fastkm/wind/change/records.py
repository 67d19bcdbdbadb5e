"""Reading the two records of a comparison, corrected for air density where possible."""

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.data.roles import is_air_temperature
from fastkm.data.series import Series
from fastkm.data.to_frames import is_own
from fastkm.files.options import Options
from fastkm.wind.inputs import is_readable
from fastkm.wind.reading import read_turbine

_LIKE_A_DATE = re.compile(r"\d[\d./-]{3,}([T ][\d:+Z-]+)?")


def _air_temperature(source: Any, options: Mapping[str, Any]) -> str | None:
    from fastkm.files.formats import open_tables

    table = open_tables(source, Options.among(options))[0]
    candidates = [name for name in table.names if is_air_temperature(name)]
    return candidates[0] if len(candidates) == 1 else None


def have_air_temperature(*sources: Any) -> bool:
    """Tell whether all the sources are tables or paths with an air temperature column."""
    are_tables = all(is_readable(source) or is_own(source) for source in sources)
    return are_tables and all(_air_temperature(source, {}) for source in sources)


def read_with_air(sources: Sequence[Any], options: Mapping[str, Any]) -> list[Series]:
    """Read with `read_turbine`, and normalise the speeds if every source has a temperature."""
    given = options.get("temperature")
    temperatures = [given or _air_temperature(source, options) for source in sources]
    if None not in temperatures:
        air = {name: value for name, value in options.items() if name != "temperature"}
        if air.get("pressure") is None and air.get("elevation") is None:
            air["elevation"] = 0  # it scales both records alike, so any will do
        pairs = zip(sources, temperatures, strict=True)
        try:
            return [read_turbine(source, temperature=column, **air) for source, column in pairs]
        except InputError as error:
            if given:
                raise
            uncorrected = [read_turbine(source, **options) for source in sources]
            warn("density-not-corrected", f"The air density was not corrected for. {error}")
            return uncorrected
    return [read_turbine(source, **options) for source in sources]


def is_date(given: Any) -> bool:
    """Tell whether an argument is a date, and not a record or the name of a file."""
    if isinstance(given, str):
        return bool(_LIKE_A_DATE.fullmatch(given)) and not os.path.exists(given)
    return isinstance(given, datetime.date | np.datetime64)


def split_at(series: Series, time: Any) -> list[Series]:
    """The rows before a time, and those from then on."""
    after = series.between(time, None)
    if len(after) == len(series):
        raise InputError(f"No row lies before {time}.")
    return [series[: len(series) - len(after)], after]
