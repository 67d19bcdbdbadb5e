"""Reading tables as series. pyarrow and pandas load only when a file is read."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastkm.core.series import Series


def read(
    path: Any,
    *,
    columns: Sequence[str | int] | str | None = None,
    where: Mapping[str, object] | None = None,
    time: str | Sequence[str] | None = None,
    dt: float | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    missing: Sequence[object] | str | float = (),
    sentinels: bool = True,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Series:
    """Read a table onto a regular time grid. `series.account` says what was dropped or changed.

    `path` is delimited text (also compressed), Parquet, .xlsx or .npy, a list of files that
    make one series, or a pandas or xarray object. `columns` defaults to the numeric ones, and
    `where` keeps the rows with the given values.

    The layout is found from the content, and these settle what it cannot: `time` (a column, two,
    or "none"), `dt` (seconds), `date_order` ("dmy", "mdy" or "ymd"), `timezone` of local stamps,
    the `decimal` mark, more `missing` words or numbers, `encoding` and `sheet`. Codes such as
    -9999 that lie apart from the data are made missing, unless `sentinels` is False.
    """
    from fastkm.files import assemble

    def named(table: Any, _: Sequence[int]) -> list[int]:
        return [
            table.find(name)
            for name in ([columns] if isinstance(columns, str | int) else columns or ())
        ]

    series = assemble.read_chosen(
        path,
        assemble.numeric_columns if columns is None else named,
        where=where,
        time=time,
        dt=dt,
        date_order=date_order,
        timezone=timezone,
        decimal=decimal,
        missing=missing,
        sentinels=sentinels,
        encoding=encoding,
        sheet=sheet,
    )
    optional = range(len(series.names)) if columns is None else ()
    return assemble.announced(assemble.without_empty(series, optional))
