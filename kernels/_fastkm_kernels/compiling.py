"""A notice that kernels are being compiled, which a program can get without importing Numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_waiting: list[Callable[[], object]] = []


@contextmanager
def announced_by(announce: Callable[[], object]) -> Iterator[None]:
    """Call `announce` before the first kernel that is missing from the cache, if any is."""
    _waiting.append(announce)
    try:
        yield
    finally:
        _waiting.clear()


def about_to_compile() -> None:
    with suppress(IndexError):  # nobody waits, or another thread was first
        _waiting.pop()()
