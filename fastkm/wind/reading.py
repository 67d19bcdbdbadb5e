"""A turbine's speed, power and direction, from a file."""

from typing import Any

from fastkm.core.series import Series
from fastkm.files import read


def read_turbine(
    source: Any,
    *,
    speed: str | None = None,
    power: str | None = None,
    direction: str | None = None,
    **options: Any,
) -> Series:
    """The named columns, by default those of the sample."""
    columns = [speed or "Ws_avg", power or "P_avg", direction or "Wa_avg"]
    return read(source, columns=columns, **options)
