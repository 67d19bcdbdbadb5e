"""From a CSV file to a series."""

from collections.abc import Mapping, Sequence

from fastkm.core.errors import InputError
from fastkm.core.frames import microseconds, positions
from fastkm.core.series import Account, Series
from fastkm.core.storage import FilePath
from fastkm.core.timegrid import to_grid


def read(
    path: FilePath,
    *,
    columns: Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    time: str | None = None,
) -> Series:
    """Read a well-formed CSV file with ISO time stamps, or none."""
    import pandas as pd

    try:
        table = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    rows, names = len(table), list(table.columns)
    for name, value in (where or {}).items():
        table = table[table.iloc[:, positions(name, names)[0]].astype(str) == str(value)]
    numeric = table.select_dtypes("number")
    chosen = numeric if columns is None else table.iloc[:, list(positions(columns, names))]
    account = Account() + Account(rows, {"not selected by where": rows - len(table)})
    series = Series(chosen.to_numpy(), names=chosen.columns, account=account)
    for name in [time] if time else [name for name in names if name not in numeric]:
        stamps = pd.to_datetime(table[name], format="ISO8601", utc=True, errors="coerce")
        if stamps.notna().any():
            grid, start, dt, more = to_grid(microseconds(stamps), series.values)
            return series.replace(
                values=grid, start=start, dt=dt, time_unit="s", account=account + more
            )
    return series
