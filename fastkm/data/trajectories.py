"""Several recordings as one set of data."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from fastkm.base.errors import InputError
from fastkm.data.to_frames import is_xarray

_LABEL = re.compile(
    r"(particle|track|traj|trajectory|walker|replica|member|realisation|realization)"
    r"(id|no?|nr|num|number|index)?"
)


def names_trajectories(column: str) -> bool:
    """Tell whether a name, such as "particle" or "member", labels recordings of one process."""
    return bool(_LABEL.fullmatch(re.sub("[^a-z]", "", column.lower())))


def time_of(data: Any) -> Any:
    """Find an xarray object's time dimension: by its type, else its name, else its length."""
    timestamped = [dim for dim in data.sizes if dim in data.coords and data[dim].dtype.kind in "mM"]
    named = [dim for dim in data.sizes if str(dim).lower() in ("t", "time")]
    others = [dim for dim in data.sizes if not names_trajectories(str(dim))]
    return max(timestamped or named or others or data.sizes, key=data.sizes.get, default=None)


def _rows_of(part: Any, rows: slice) -> Any:
    if is_xarray(part):
        return part.isel({time_of(part): rows})
    return getattr(part, "iloc", part)[rows]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Trajectories:
    """Separate recordings of the same variables. No increment is taken from one to the next.

    `trajectories[2:5]` are some of them, and `trajectories[:, 1000:]` some rows of each.

    Parameters
    ----------
    parts : list or array
        The data of each recording, or one array of members x steps x K. An xarray object may
        have its dimensions in any order, if they are named like "member" or "time".
    """

    parts: Any

    def __init__(self, parts: Any) -> None:
        if is_xarray(parts):  # an xarray object says by name which way its members run
            timed = [
                dim
                for dim in parts.dims
                if str(dim).lower() in ("t", "time") or parts[dim].dtype.kind in "mM"
            ]
            others = [dim for dim in parts.dims if dim not in timed]
            across = [dim for dim in others if names_trajectories(str(dim))] or others
            if not across:
                raise InputError("The xarray object has no dimension of members beside its time.")
            parts = [parts.isel({across[0]: k}) for k in range(parts.sizes[across[0]])]
        is_frame = hasattr(parts, "columns")
        is_stacked = len(getattr(parts, "shape", ())) > 1 and not is_frame
        if is_stacked:
            members = parts.shape[0]
        else:
            parts = tuple(parts) if isinstance(parts, Iterable) else ()
            members = len(parts)
        if not members:
            raise InputError("Trajectories needs a list with at least one array or series in it.")
        object.__setattr__(self, "parts", parts)

    def __len__(self) -> int:
        return len(self.parts) if isinstance(self.parts, tuple) else int(self.parts.shape[0])

    def __getitem__(self, key: Any) -> Any:
        members, rows = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
        slices = [rows] if isinstance(members, Integral) else [members, rows]
        if not all(isinstance(x, slice) and x.step in (None, 1) for x in slices):
            raise InputError(
                f"Trajectories take slices without a step, such as [2:5] for some of them or "
                f"[:, 1000:] for some rows of each, not {key!r}. For longer steps, give lags to "
                "estimate, or lag to fit."
            )
        if not isinstance(self.parts, tuple):
            chosen = self.parts[members, rows]
        elif isinstance(members, Integral):
            chosen = _rows_of(self.parts[int(members)], rows)
        else:
            chosen = [_rows_of(part, rows) for part in self.parts[members]]
        return chosen if isinstance(members, Integral) else Trajectories(chosen)

    def __iter__(self) -> Iterator[Any]:
        return (self.parts[k] for k in range(len(self)))

    def __repr__(self) -> str:
        return f"<Trajectories: {len(self):,} parts>"
