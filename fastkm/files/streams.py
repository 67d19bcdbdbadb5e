"""Opening a file through its compression and its encoding, both told from its content."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fastkm.base import checks, limits
from fastkm.base.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACKED_AT_A_TIME = 2**20
"""The most bytes between two checks of the expansion."""
_BUFFER = 2**18
_HEAD = 2**16
"""The encoding is told from this many first bytes."""
_UTF16_ZERO_SHARE = 1 / 4
_UTF16_ZERO_RATIO = 10
"""UTF-16 without a mark has over that share of zero bytes in the even places or in the odd ones,
and this many times as many as in the others."""
_BYTES_FOR_A_CONTROL = 100
"""Text has at most one control character in so many."""


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """A file that begins in plain ASCII can still turn out to be Windows text further down."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("fastkm-windows", _as_windows)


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
        data = self._unpacked.read(min(len(buffer), _UNPACKED_AT_A_TIME))
        self._given += len(data)
        check_expansion(self._label, self._packed.tell(), self._given)
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """The uncompressed content. Any failure to read it becomes an `InputError`."""
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(path.open("rb"))
            if not file.seekable():
                raise InputError(
                    f"{path} is a pipe, and is read more than once. Save it to a file."
                )
            packed = file
            magic = file.peek(6)[:6]
            if magic.startswith(b"\x1f\x8b"):
                file = gzip.open(file)  # noqa: SIM115
            elif re.match(rb"BZh\d1A", magic):
                file = bz2.open(file)  # noqa: SIM115
            elif magic.startswith(b"\xfd7zXZ"):
                file = lzma.open(file)  # noqa: SIM115
            elif magic.startswith(b"\x28\xb5\x2f\xfd"):
                import pyarrow as pa

                file = pa.CompressedInputStream(file, "zstd")
            elif magic.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                members = [
                    n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"
                ]
                if len(members) != 1:
                    raise InputError(
                        f"{path} holds {checks.listed(members)}. Unpack it, and name the files to "
                        "read."
                    )
                file = archive.open(members[0])
            stack.enter_context(file)
            if file is not packed:
                file = io.BufferedReader(_Unpacking(file, packed, path.name), _BUFFER)
            yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None


def find_encoding(path: Path, given: str | None) -> str:
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f"{given!r} is not an encoding. Try utf-8 or cp1252.") from None
        return given
    with open_bytes(path) as file:
        head = file.read(_HEAD)
    if found := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return found
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(_UTF16_ZERO_SHARE * len(head), _UTF16_ZERO_RATIO * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / _BYTES_FOR_A_CONTROL:
        raise InputError(f"{path} is not text, Parquet, .xlsx or .npy. Export it as CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1251" if re.search(rb"[\xc0-\xff]{5}", head) else "cp1252"
    return "utf-8"


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[io.TextIOWrapper]:
    """Every kind of line end reads as a newline."""
    with open_bytes(path) as file:
        yield io.TextIOWrapper(file, encoding, "fastkm-windows")
