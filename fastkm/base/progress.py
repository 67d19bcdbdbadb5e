"""A progress bar with rate and time left: on terminals and in notebooks, never in pipes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

_SHORTENED_TOTAL = 10**4
"""The smallest total for which amounts are abbreviated, as in 12.3k or 4.56M."""


def _is_watched() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def progress_bar(
    total: int, show: bool, unit: str, done: int = 0
) -> AbstractContextManager[Callable[[int], object]]:
    """Return a context manager that yields a function to call with each amount of work done."""
    return _shown(total, unit, done) if show and _is_watched() else nullcontext(lambda _: None)


@contextmanager
def _shown(total: int, unit: str, done: int) -> Iterator[Callable[[int], object]]:
    from tqdm import tqdm

    # The text bar needs no widgets, so it works in every notebook.
    scale = total >= _SHORTENED_TOTAL
    with tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=scale, leave=False) as bar:
        yield bar.update
