"""Reading tables as series. pyarrow and pandas load only when a file is read."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastkm.base.keywords import naming_keywords
from fastkm.data.series import Series


@naming_keywords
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
    units: Sequence[str] | Mapping[Any, str] | None = None,
    since: Any = None,
    until: Any = None,
    backwards: bool = False,
) -> Series:
    """Read a table onto a regular time grid.

    The layout is found from the content. Where that is ambiguous, an error or a warning names
    the option that settles it.

    Parameters
    ----------
    path : path, list of paths, or a pandas, xarray, h5py or zarr object
        Delimited text (also compressed), Parquet, .xlsx, .npy, HDF5, netCDF or zarr. Several files
        make one series.
    columns : list of str or int, optional
        Names or positions. By default, the numeric columns.
    where : dict, optional
        Keep only the rows that have these values in these columns.
    time : str or list of str, optional
        The column or columns that tell the time, or "none".
    dt : float, optional
        The time step in seconds. By default, that of the stamps.
    date_order : {"dmy", "mdy", "ymd"}, optional
        For dates that are ambiguous.
    timezone : str, optional
        That of stamps in local time, such as "Europe/Paris". They become UTC.
    decimal : {".", ","}, optional
        For numbers that are ambiguous.
    missing : list of str or float
        More words or numbers that mean missing.
    sentinels : bool
        Whether codes such as -9999 are made missing.
    encoding : str, optional
        That of a text file.
    sheet : str, optional
        The sheet of a workbook that has several tables.
    units : list or dict of str, optional
        For each variable in turn, or by name. Values are not converted.
    since, until : str, datetime or float, optional
        The period to keep, as in `Series.between`.
    backwards : bool
        Whether the time column is an age. Without one, whether the last row is the earliest.

    Returns
    -------
    Series
        Its `account` says what was dropped or changed, and how the layout was understood.
    """
    from fastkm.files import assemble
    from fastkm.files.columns import named_columns

    series = assemble.read_chosen(
        path,
        named_columns(columns),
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
        since=since,
        until=until,
        backwards=backwards,
    )
    optional = range(len(series.names)) if columns is None else ()
    series = assemble.without_empty(assemble.with_units(series, units), optional)
    return assemble.announced(series)
