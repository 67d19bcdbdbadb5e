"""A progress bar with rate and time left: on terminals and in notebooks, never in pipes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SHORTENED_TOTAL = 10**4
"""From here on, amounts are shown as 12.3k or 4.56M."""


def _is_watched() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


@contextmanager
def progress_bar(
    total: int, show: bool, unit: str, done: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yield the function to call with each amount of work finished."""
    if not (show and _is_watched()):
        yield lambda _: None
        return
    from tqdm import tqdm

    # The text bar needs no widgets, so it works in every notebook.
    scale = total >= _SHORTENED_TOTAL
    with tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=scale, leave=False) as bar:
        yield bar.update
