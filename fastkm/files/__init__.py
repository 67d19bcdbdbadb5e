"""Reading files and tables as time series. pyarrow and pandas are imported on first use."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastkm.base.diagnostics import announce
from fastkm.base.keywords import naming_keywords
from fastkm.data.series import Series


@naming_keywords
def read(
    path: Any,
    *,
    columns: Sequence[str | int] | str | None = None,
    where: Mapping[str, object] | None = None,
    sep: str | None = None,
    header: int | str | None = None,
    time: str | Sequence[str] | None = None,
    time_format: str | None = None,
    dt: float | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    missing: Sequence[object] | str | float = (),
    sentinels: bool = True,
    scaling: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    units: Sequence[str] | Mapping[Any, str] | None = None,
    since: Any = None,
    until: Any = None,
    backwards: bool = False,
) -> Series:
    """Read a table onto a regular time grid.

    The options that you give are obeyed, and the rest of the layout is inferred from the content.
    If the data can be read in several ways, the error lists them with the option that picks each.

    Parameters
    ----------
    path : path, list of paths, or a pandas, xarray, h5py or zarr object
        Delimited text (also compressed), Parquet, .xlsx, .npy, HDF5, netCDF or zarr. Several files
        make one series.
    columns : list of str or int, optional
        Names or positions. By default, the numeric columns.
    where : dict, optional
        Keep only the rows that have these values in these columns.
    sep : str, optional
        The character between the fields of a text file. " " stands for any run of white space.
    header : int or "none", optional
        The line that holds the column names, counted from 0.
    time : str or list of str, optional
        The column or columns that tell the time, or "none".
    time_format : str, optional
        The format of the timestamps in the codes of `strptime`, such as "%d.%m.%y %H%M". For a
        column of numbers it is "unix", "spreadsheet" or "elapsed".
    dt : float, optional
        The time step in seconds. By default it is inferred from the timestamps.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, if the dates are ambiguous.
    timezone : str, optional
        The zone of timestamps in local time, such as "Europe/Paris". They are converted to UTC.
    decimal : {".", ","}, optional
        The decimal mark, if the numbers are ambiguous.
    missing : list of str or float
        More words or numbers that mean missing.
    sentinels : bool
        Whether sentinel values such as -9999 are detected and read as missing.
    scaling : {"multiply", "divide", "none"}, optional
        What a scale factor does to stored integers, where no convention says so.
    encoding : str, optional
        The character encoding of a text file.
    sheet : str, optional
        The sheet of a workbook that has several tables.
    units : list or dict of str, optional
        The unit of each variable, in order or by name. Values are not converted.
    since, until : str, datetime or float, optional
        The period to keep, as in `Series.between`.
    backwards : bool
        Whether the time column counts back from the present, as an age does. Without a time
        column, whether the last row is the earliest.

    Returns
    -------
    Series
        Its `layout` says how the table was understood, and its `account` what was dropped.
    """
    given = {name: value for name, value in locals().items() if name not in ("path", "columns")}
    from fastkm.files import assemble, options, variables

    series = assemble.read_series(path, variables.by_names(columns), options.Options(**given))
    announce(series.account.diagnostics)
    return series
