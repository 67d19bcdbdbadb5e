"""The release number, and a digest of the source that tells builds of one release apart."""

from functools import cache
from hashlib import sha256
from pathlib import Path

VERSION = "0.2.0"
_SOURCE_SUFFIXES = ".py", ".cu", ".cuh"
_SHOWN_DIGITS = 12


@cache
def build() -> str:
    """Return the version with a digest of the source, which changes whenever the code does."""
    import _fastkm_kernels

    digest = sha256()
    for package in Path(__file__).parents[1], Path(_fastkm_kernels.__file__).parent:
        for file in sorted(package.rglob("*"), key=Path.as_posix):
            if file.suffix in _SOURCE_SUFFIXES:
                # Read as text, a checkout with Windows line ends is the same build.
                digest.update(file.read_text(encoding="utf-8").encode())
    return f"{VERSION}+{digest.hexdigest()[:_SHOWN_DIGITS]}"
