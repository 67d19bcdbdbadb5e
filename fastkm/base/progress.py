"""A progress bar with rate and time left: on terminals and in notebooks, never in pipes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    total: int, show: bool, unit: str, done: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yield the function to call with each amount of work finished."""
    if not show or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield lambda _: None
        return
    from tqdm import tqdm

    # The text bar needs no widgets, so it works in every notebook.
    scale = total >= 10**4
    with tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=scale, leave=False) as bar:
        yield bar.update
