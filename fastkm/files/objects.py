"""The pandas, xarray, h5py and zarr objects that users give to `estimate` and the other verbs."""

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
"""A store of this many rows is read as it is needed, and not at once."""


def _chooser(variables: Any) -> Chooser | None:
    """Positions count the object's own columns, without its index and its dates."""

    def choose(table: Table, taken: Sequence[int]) -> list[tuple[int, str]]:
        own = [
            k
            for k, x in enumerate(table.columns)
            if x.is_variable and x.kind not in ("stamp", "duration")
        ]
        names = [table.names[k] for k in own]
        roles = table.declared.get("roles")
        if not isinstance(variables, Choice):
            return [(own[k], "") for k in positions(variables, names, roles)]
        usual = usual_columns(table, taken)
        unfit = [n for n, k in enumerate(own) if k not in usual]
        chosen = variables.among(names, roles, unfit)
        weights = variables.found.get("weights", ())
        return [(own[k], WEIGHTS if n in weights else "") for n, k in enumerate(chosen)]

    return None if variables is None else choose


def _as_one_table(parts: Any) -> Any:
    """Join frames of the same columns, so that all get one layout. A short one shows too little."""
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
    """Read one object as the command reads a file. Of `Trajectories`, None says to read each."""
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
