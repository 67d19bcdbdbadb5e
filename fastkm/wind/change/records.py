"""The two records of a comparison, read with their air density if they tell it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from fastkm.base.errors import InputError
from fastkm.data.roles import is_air_temperature
from fastkm.data.series import Series
from fastkm.wind.reading import read_turbine


def _air_temperature(source: Any, options: Mapping[str, Any]) -> str | None:
    from fastkm.files import assemble

    table = assemble.open_tables(source, options.get("encoding"), options.get("sheet"))[0]
    found = [name for name in table.names if is_air_temperature(name)]
    return found[0] if len(found) == 1 else None


def read_with_air(sources: Sequence[Any], options: Mapping[str, Any]) -> list[Series]:
    """Their speeds are normalised if each has a temperature. `options` are `read_turbine`'s."""
    given = options.get("temperature")
    temperatures = [given or _air_temperature(source, options) for source in sources]
    if None not in temperatures:
        air = {name: value for name, value in options.items() if name != "temperature"}
        if air.get("pressure") is None and air.get("elevation") is None:
            air["elevation"] = 0  # it scales both records alike, so any will do
        # A column that was only found, and is no air temperature after all, is not to blame.
        with suppress(*(() if given else (InputError,))):
            pairs = zip(sources, temperatures, strict=True)
            return [read_turbine(source, temperature=own, **air) for source, own in pairs]
    return [read_turbine(source, **options) for source in sources]


def split_at(series: Series, time: str) -> list[Series]:
    """The rows before a time, and those from then on."""
    after = series.between(time, None)
    if len(after) == len(series):
        raise InputError(f"No row lies before {time}.")
    return [series[: len(series) - len(after)], after]
