"""The two integrity checks of a saved file: its seal and its checksum.

The *seal* in the header is a hash of the content, so it detects an edit even if the file was
zipped again. The *checksum* in the archive's comment covers every byte before it, so it detects
damage even in the parts of a zip file that the format's own CRCs do not cover.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.digest import digest
from fastkm.base.errors import InputError
from fastkm.base.old_formats import ONCE_UNSEALED, SEALED_PART

_UNSEALED_KEYS = ("format", "version", "written_by", "seal")
_BYTES_AT_ONCE = 2**22


def seal_of(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> str:
    for name, array in arrays.items():
        if np.asarray(array).dtype.kind not in "biufM":
            raise InputError(f"its array {name!r} does not hold real numbers")
    if part := SEALED_PART.get((header["format"], header["version"])):
        content = header[part]
    else:
        content = {key: entry for key, entry in header.items() if key not in _UNSEALED_KEYS}
    text = np.frombuffer(json.dumps(content, sort_keys=True).encode(), np.uint8)
    return digest([text, *(np.ravel(arrays[name]) for name in sorted(arrays))])


def check_seal(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    if "seal" not in header and (header["format"], header["version"]) in ONCE_UNSEALED:
        return
    if header.get("seal") != seal_of(header, arrays):
        raise InputError("its content has changed since it was written")


def _comment(crc: int) -> bytes:
    return f"fastkm crc32 {crc:08x}".encode()


def _checksum(file: BinaryIO) -> bytes:
    """Return the comment that this archive should end with: the CRC-32 of all bytes before it."""
    size = file.seek(0, io.SEEK_END) - len(_comment(0))
    file.seek(0)
    crc = 0
    for done in range(0, size, _BYTES_AT_ONCE):
        crc = zlib.crc32(file.read(min(_BYTES_AT_ONCE, size - done)), crc)
    return _comment(crc)


def add_checksum(file: BinaryIO) -> None:
    with zipfile.ZipFile(file, "a") as archive:
        archive.comment = _comment(0)  # a placeholder, as the checksum covers the comment's length
    checksum = _checksum(file)
    file.seek(-len(checksum), io.SEEK_END)
    file.write(checksum)


def check_checksum(file: BinaryIO, archive: zipfile.ZipFile) -> None:
    """Refuse a damaged archive. One from an early release, or zipped again, has no checksum."""
    if archive.comment and archive.comment != _checksum(file):
        raise InputError("its checksum is wrong")
    # A damaged length makes the rest of the directory a member's comment, and hides those arrays.
    if any(member.comment for member in archive.infolist()):
        raise InputError("its directory is damaged")
