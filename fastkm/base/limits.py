"""The sizes that fastkm refuses at once, rather than run out of memory or time later."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from _fastkm_kernels.quotas import usable_memory
from fastkm.base.errors import ResourceError

Item = TypeVar("Item")

AXIS_BINS = 10**7
CELLS = 10**8
SUMS = 2**28
VARIABLES = 32
COLUMNS = 10**4
"""Of data from which variables are chosen, or summed."""
ORDER = 8
TERMS = 5000
LAG = 10**7
LAGS = 1000
STATES = 2**24
TRANSITIONS = 2**31 - 1
TWO_STEP_PATHS = 3 * 10**8
"""Through a middle state, in a two-step fit. It takes about half a minute with so many."""
STEPS = 2**62
SKIPPED_STEPS = 10**13
"""Before a slice of a run. They are walked without a checkpoint, which takes about half a day."""
SUBSTEPS = 10**6
DATED_SECONDS = 8e12
"""250,000 years, within the reach of int64 microseconds."""
TIME_SLOTS = 5 * 10**8
WINDOWS = 5 * 10**7
RESAMPLES = 10**6
FEWEST_RESAMPLES = 39  # the extremes of fewer span less than 95 %
THREADS = 1024
LINE = 2**20
EXPANSION = 200
"""How many times its size a compressed file may unpack to, once it passes `FREELY_EXPANDED`."""
FREELY_EXPANDED = 2**25
_UNCHECKED_BYTES = 2**24
"""Asking the system takes longer than a small job does."""


def check_memory(size: int, what: str, remedy: str, beside: int = 0) -> None:
    """Refuse an allocation of `size` bytes that this process may not have, `beside` some more."""
    if size <= _UNCHECKED_BYTES:
        return
    room = max(usable_memory() - beside, 0)
    if size > room:
        raise ResourceError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has {room / 1e9:,.1f} GB "
            f"for this process. {remedy}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """For what `check_memory` cannot foresee, such as memory that others take meanwhile."""
    try:
        yield
    except MemoryError as error:
        cause = f": {error}" if str(error) else ""
        raise ResourceError(f"There is not enough memory{cause}.") from None


def each_within_memory(items: Iterator[Item]) -> Iterator[Item]:
    with within_memory():
        yield from items
