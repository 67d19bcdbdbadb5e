"""The faults that only a walk can find, as errors for the user."""

from collections.abc import Iterator
from contextlib import contextmanager

from _fastkm_kernels.protocol import FunctionError, PathError
from fastkm.base.errors import InputError


@contextmanager
def explaining_faults(members: range | None = None) -> Iterator[None]:
    """`members` are the numbers of the runs that are walked, if they are of an ensemble."""
    try:
        yield
    except FunctionError as error:
        raise InputError(str(error)) from error.__cause__
    except PathError as error:
        where = f"step {error.row:,}"
        if members is not None:
            where = f"member {members[error.run]:,}, {where}"
        raise InputError(f"{error.cause} ({where}, at {error.point.tolist()}).") from None
