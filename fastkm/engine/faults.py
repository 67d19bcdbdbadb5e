"""Errors for the user, made from the faults that only a kernel can find."""

from collections.abc import Iterator
from contextlib import contextmanager

from _fastkm_kernels.protocol import FunctionError, PathError, RowError
from fastkm.base.errors import InputError
from fastkm.engine.chunk import Chunk


@contextmanager
def explaining_faults(members: range | None = None) -> Iterator[None]:
    """Turn a failed walk into an `InputError`. `members` numbers the runs of an ensemble."""
    try:
        yield
    except FunctionError as error:
        raise InputError(str(error)) from error.__cause__
    except PathError as error:
        where = f"step {error.row:,}"
        if members is not None:
            where = f"member {members[error.run]:,}, {where}"
        raise InputError(f"{error.cause} ({where}, at {error.point.tolist()}).") from None


@contextmanager
def explaining_rows(chunk: Chunk | None) -> Iterator[None]:
    """Turn an invalid weight or time into an `InputError` that names its row."""
    try:
        yield
    except RowError as error:
        cause, row = error.args
        where = ""
        if chunk is not None:
            earlier_cuts = chunk.rows.cuts[chunk.rows.cuts <= row]
            row = row - earlier_cuts[-1] if earlier_cuts.size else chunk.at + row
            member = chunk.member + earlier_cuts.size
            where = f" in row {row:,}" + (f" of trajectory {member:,}" if member else "")
        if cause == "weight":
            raise InputError(
                f"A weight is negative or infinite{where}. Make it NaN to leave its pair out."
            ) from None
        raise InputError(
            f"The time goes back{where}. Sort the rows, or turn them round if the times are ages. "
            "If another recording begins there, use fastkm.Trajectories."
        ) from None
