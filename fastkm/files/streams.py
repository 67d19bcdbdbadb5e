"""Opening a file as text, through its compression and its encoding."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fastkm.base import checks, limits
from fastkm.base.errors import InputError, reading

_ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252 cp1251"
"""The encodings that are detected. With all encodings allowed, the guess is often wrong."""
_CHUNK_BYTES = 2**16
"""The most bytes that are unpacked between two checks of the expansion."""
_SAMPLED_BYTES = 2**20
_UNTELLING = re.compile(
    rb"(?m)^(?:[\t\r -~]++(?:\n|\Z))++(?:.*[\0-\x08\x0e-\x1f].*\n?)*|[-+\d\s.,;:|/]{8,}"
)
"""Text that is hidden from the detector, as it would drown the few letters that show an
encoding: lines of plain ASCII, runs of numbers, and the damaged lines that a power cut leaves."""


def check_expansion(label: str, packed: int, unpacked: int) -> None:
    if unpacked > max(limits.FREELY_EXPANDED, limits.EXPANSION * packed):
        raise InputError(
            f"{label} unpacks to over {limits.EXPANSION} times its size, which is the limit and "
            "far more than measurements do. If it is sound, unpack it or save it as CSV first."
        )


class _Unpacking(io.RawIOBase):
    """A decompressor that is stopped as soon as it expands beyond the limit."""

    def __init__(self, unpacked: Any, packed: Any, label: str) -> None:
        self._unpacked = unpacked
        self._packed = packed
        self._label = label
        self._given = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._unpacked.readinto(memoryview(buffer)[:_CHUNK_BYTES])
        self._given += size
        check_expansion(self._label, self._packed.tell(), self._given)
        return size


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    from xopen import xopen  # only here, so that the sample needs no more than a CUDA image has

    with reading(path), ExitStack() as stack:
        number = stack.enter_context(path.open("rb")).fileno()
        # Opened by its number, a file has no name, so xopen goes by its content and not its suffix.
        packed = stack.enter_context(open(number, "rb", closefd=False))
        if zipfile.is_zipfile(packed):
            archive = zipfile.ZipFile(packed)
            names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
            if len(names) != 1:
                raise InputError(f"{path} holds {checks.listed(names)}. Unpack it, and name one.")
            unpacked: Any = archive.open(names[0])
        else:
            packed.seek(0)
            unpacked = xopen(packed, "rb", threads=0)
        yield io.BufferedReader(_Unpacking(stack.enter_context(unpacked), packed, path.name))


def find_encoding(path: Path) -> str:
    import chardet

    with _open_bytes(path) as file:
        sample = _UNTELLING.sub(b"", file.read(_SAMPLED_BYTES))
    guess = chardet.detect(sample, include_encodings=_ENCODINGS.split(), compat_names=False)
    if guess["encoding"] is None:
        raise InputError(
            f"{path} is not text, Parquet, .xlsx or .npy. Export it as CSV, or, if it is damaged "
            "text, give its encoding (--encoding)."
        )
    return guess["encoding"]


@contextmanager
def open_text(path: Path, encoding: str, errors: str) -> Iterator[io.TextIOWrapper]:
    """Open a possibly compressed file as text, with every kind of line end read as a newline."""
    with _open_bytes(path) as file:
        yield io.TextIOWrapper(file, encoding, errors)
