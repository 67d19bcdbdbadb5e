"""Reading the pandas, xarray, h5py and zarr objects that are given to `estimate` or `fit`."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from fastkm.base.diagnostics import announce, warn
from fastkm.base.errors import AmbiguousError
from fastkm.data.account import Account
from fastkm.data.samples import Samples
from fastkm.data.series import Series
from fastkm.data.to_frames import is_own
from fastkm.data.trajectories import Trajectories
from fastkm.data.variables import Choice, positions
from fastkm.files import assemble, large
from fastkm.files.formats import open_tables
from fastkm.files.options import Options, Purpose
from fastkm.files.stores import is_store, open_store
from fastkm.files.table import Table
from fastkm.files.variables import WEIGHTS, Chooser, usual_columns

LONG = 2**22
"""The number of rows from which a store is streamed, and not read at once."""


def _chooser(variables: Any) -> Chooser | None:
    """Make a `Chooser` for `variables`, whose positions skip the object's index and dates."""

    def choose(table: Table, taken: Sequence[int]) -> list[tuple[int, str]]:
        eligible = [
            k
            for k, x in enumerate(table.columns)
            if x.is_variable and x.kind not in ("timestamp", "duration")
        ]
        names = [table.names[k] for k in eligible]
        roles = table.declared.get("roles")
        if not isinstance(variables, Choice):
            return [(eligible[k], "") for k in positions(variables, names, roles)]
        usual = usual_columns(table, taken)
        unfit = [n for n, k in enumerate(eligible) if k not in usual]
        chosen = variables.among(names, roles, unfit)
        weights = variables.found.get("weights", ())
        return [(eligible[k], WEIGHTS if n in weights else "") for n, k in enumerate(chosen)]

    return None if variables is None else choose


def _as_one_table(parts: Any) -> Any:
    """Join frames with equal columns to get one layout, as a short frame shows too little."""
    if not all(isinstance(x, pd.DataFrame | pd.Series) and not is_own(x) for x in parts):
        return None
    names = {tuple(x.columns) if x.ndim == 2 else x.name for x in parts}
    indexes = {(*x.index.names, x.index.dtype.kind) for x in parts}
    if len(names) > 1 or len(indexes) > 1:
        return None
    return pd.concat(parts, keys=range(len(parts)), names=["member"])


def _read(
    data: Any, choose: Chooser | None, options: Options, purpose: Purpose
) -> list[Series] | Samples:
    if is_store(data):
        store = open_store(data)
        if store.rows >= LONG and (streamed := large.stream(store, choose, options, purpose)):
            announce(streamed[1].account.diagnostics)
            return streamed[0]
        table = store.table()
    else:
        (table,) = open_tables(data, Options())
    parts = assemble.read_parts(table, choose, options, purpose)
    account = parts[0].account
    announce(account.diagnostics)
    # The caller gets no account, so it is told of any change that the data did not declare.
    changed = {why: n for why, n in account.changed.items() if why not in table.account.changed}
    if account.dropped or changed:
        warn(
            "rows-changed",
            "; ".join(str(Account(account.rows, account.dropped, changed)).splitlines()),
        )
    return parts


def read_object(
    data: Any, variables: Any, purpose: Purpose, clock: str | None
) -> list[Series] | Samples | None:
    """Read an object as the commands read a file. None means: read each trajectory separately."""
    if isinstance(data, Trajectories) and (data := _as_one_table(data.parts)) is None:
        return None
    try:
        return _read(data, _chooser(variables), Options(time=clock and [clock]), purpose)
    except AmbiguousError as error:
        advice = (
            "In Python, fastkm.read(table, ...) takes such options, and fastkm.Trajectories pools "
            "a list of series or frames. A bare array is taken as it is."
        )
        error.args = (f"{error} {advice}",)
        raise
