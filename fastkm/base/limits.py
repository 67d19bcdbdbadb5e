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
"""The most columns in data from which variables are chosen or summed."""
ORDER = 8
TERMS = 5000
LAG = 10**7
LAGS = 1000
STATES = 2**24
TRANSITIONS = 2**31 - 1
TWO_STEP_PATHS = 3 * 10**8
"""The most paths i -> k -> j in a two-step fit, which then takes about half a minute."""
STEPS = 2**62
SKIPPED_STEPS = 10**13
"""The most steps before a slice of a run. They take about half a day, with no checkpoint."""
SUBSTEPS = 10**6
DATED_SECONDS = 8e12
"""The longest run with timestamps: 250,000 years, which fits in int64 microseconds."""
TIME_SLOTS = 5 * 10**8
WINDOWS = 5 * 10**7
RESAMPLES = 10**6
FEWEST_RESAMPLES = 39  # the extremes of fewer span less than 95 %
THREADS = 1024
LINE = 2**20  # characters in a line of a text file
EXPANSION = 200
"""The largest compression ratio of a file that unpacks to more than `FREELY_EXPANDED` bytes."""
FREELY_EXPANDED = 2**25
_UNCHECKED_BYTES = 2**24
"""The largest allocation that is not checked: asking the system takes longer than a small job."""


def check_memory(size: int, what: str, remedy: str, beside: int = 0) -> None:
    """Refuse to allocate `size` bytes unless they fit in memory together with `beside` more."""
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
    """Turn a `MemoryError` into a `ResourceError`, for what `check_memory` cannot foresee."""
    try:
        yield
    except MemoryError as error:
        cause = f": {error}" if str(error) else ""
        raise ResourceError(f"There is not enough memory{cause}.") from None


def each_within_memory(items: Iterator[Item]) -> Iterator[Item]:
    with within_memory():
        yield from items
