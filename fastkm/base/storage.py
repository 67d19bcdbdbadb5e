"""The container of every saved format: a zip of .npy arrays with a JSON header, and no pickle."""

import io
import json
import os
import secrets
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, TypeVar

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import old_formats, seals
from fastkm.base.errors import InputError, ResourceError
from fastkm.base.version import VERSION

FilePath: TypeAlias = str | os.PathLike[str]
Header: TypeAlias = dict[str, Any]
Loaded = TypeVar("Loaded")
Builder: TypeAlias = Callable[[Header, dict[str, Array]], Loaded]
"""A function that checks the content of a file and builds the object."""

FORMAT_VERSIONS = {
    "model": 1,
    "steered": 2,
    "coupled": 2,
    "coefficients": 2,
    "sweep": 2,
    "summary": 1,
    "equation": 2,
    "checkpoint": 2,
}


def check_free(path: FilePath, overwrite: bool) -> None:
    """Refuse a path that cannot take a new file, before any work is spent on it."""
    target, name = Path(os.path.realpath(path)), os.fspath(path)
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {name}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {name}: it is not an ordinary file.")
    if target.exists() and not overwrite:
        raise InputError(f"{name} exists. Choose another name, or allow overwriting (--force).")
    check_writable(target.parent, name)


def check_writable(folder: Path, name: FilePath) -> None:
    # Not `tempfile`: on Windows it mistakes a denied permission for a name in use, and never stops.
    trial = scratch_for(folder / "fastkm")
    with writing(name):
        trial.touch(exist_ok=False)
        trial.unlink()


def stored(arrays: Mapping[str, Array], name: str, kinds: str, shape: tuple[int, ...]) -> Array:
    """Return a file's array, after checking its shape (-1 is any length), kind and finiteness."""
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        wanted in (-1, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind not in kinds or not np.isfinite(array).all():
        raise InputError(f"its array {name!r} has the wrong shape, type or values")
    return array.astype({"f": np.float64, "b": bool}.get(array.dtype.kind, np.int64), order="C")


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Prefix the names of some arrays, so that several parts can share one file."""
    return {prefix + name: array for name, array in arrays.items()}


def under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays whose names have this prefix, without it. This undoes `prefixed`."""
    names = (name for name in arrays if name.startswith(prefix))
    return {name.removeprefix(prefix): arrays[name] for name in names}


def record(kind: Callable[..., Loaded], fields: Header) -> Loaded:
    """Build a dataclass of strings, numbers and lists of either from a header, checking types."""
    types = {"str": str, "int": int, "float": (int, float), "bool": bool}
    for name, hint in kind.__annotations__.items():
        if not isinstance(fields[name], types.get(hint, list | tuple)):  # type: ignore[arg-type]
            raise InputError(f"its {name} is {fields[name]!r:.40}")
    items: Any = {
        name: float if "[float" in str(hint) else str for name, hint in kind.__annotations__.items()
    }
    return kind(
        **{k: tuple(map(items[k], x)) if isinstance(x, list) else x for k, x in fields.items()}
    )


def scratch_for(target: Path, token: str | None = None) -> Path:
    """Name a scratch file beside the target: a visible one, in case a killed process leaves it."""
    return target.with_name(f"{target.name[:100]}.{token or secrets.token_hex(4)}.partial")


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ResourceError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}."
        ) from error


@contextmanager
def atomic(path: FilePath, overwrite: bool = True) -> Iterator[Path]:
    """Yield a scratch file that replaces `path` on success, once on disk, or else is deleted."""
    check_free(path, overwrite)
    target = Path(os.path.realpath(path))
    scratch = scratch_for(target)
    with writing(path):
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            check_free(path, overwrite)  # again, as the file may have appeared meanwhile
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def _write(file: BinaryIO, kind: str, header: Header, arrays: Mapping[str, Any]) -> None:
    format_entries = {
        "format": f"fastkm-{kind}",
        "version": FORMAT_VERSIONS[kind],
        "written_by": VERSION,
    }
    # Seal the header as a reader will see it, after a round trip through JSON.
    as_read = json.loads(json.dumps(format_entries | header))
    text = json.dumps(as_read | {"seal": seals.seal_of(as_read, arrays)}).encode()
    np.savez(file, header=np.frombuffer(text, np.uint8), **arrays)
    seals.add_checksum(file)


def _is_saved_by_fastkm(path: FilePath) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(_read_array(archive, "header.npy").tobytes())["format"].startswith(
                "fastkm-"
            )
    except Exception:  # whatever it is, it is the user's
        return False


def save(
    path: FilePath, kind: str, header: Header, arrays: Mapping[str, Any], overwrite: bool = False
) -> None:
    """Write a file atomically. Without `overwrite`, replace only a fastkm file or an empty one."""
    if (
        not overwrite
        and os.path.isfile(path)
        and os.path.getsize(path)
        and not _is_saved_by_fastkm(path)
    ):
        raise InputError(
            f"{os.fspath(path)} exists, and is no file that fastkm saved. Choose another name, or "
            "give overwrite=True."
        )
    with atomic(path) as scratch, scratch.open("wb+") as file:
        _write(file, kind, header, arrays)


def to_bytes(kind: str, header: Header, arrays: Mapping[str, Any]) -> bytes:
    file = io.BytesIO()
    _write(file, kind, header, arrays)
    return file.getvalue()


def _read_array(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as stream:
        array = np.lib.format.read_array(stream)
        # zipfile checks a member's CRC only once it has been read to its end.
        if stream.read(1):
            raise InputError(f"{member} is longer than its shape")
    return array


def _read(path: FilePath) -> tuple[Header, dict[str, Array]]:
    with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
        seals.check_checksum(file, archive)
        arrays = {
            member.removesuffix(".npy"): _read_array(archive, member)
            for member in archive.namelist()
        }
    return json.loads(arrays.pop("header").tobytes()), arrays


def load(path: FilePath, kind: str, build: Builder[Loaded]) -> Loaded:
    """Read a file of this kind, check it for damage, and build its object."""
    return load_any(path, {kind: build})


def load_any(path: FilePath, builders: Mapping[str, Builder[Loaded]]) -> Loaded:
    """Read a file of any of the kinds in `builders`, and build its object."""
    name = os.fspath(path)
    wanted = " or ".join(builders)
    damaged = f"{name} is truncated, damaged or not a fastkm {wanted} file"
    try:
        header, arrays = _read(path)
        kind = str(header["format"]).removeprefix("fastkm-")
        version = int(header["version"])
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    except Exception as error:  # zipfile, NumPy and json each fail in many ways on a bad file
        raise InputError(f"{damaged} ({error}).") from None
    if kind not in builders:
        raise InputError(f"{name} is a {kind} file, not a {wanted} file.")
    if version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{name} has the newer {kind} format version {version}; this fastkm reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade fastkm."
        )
    try:
        with np.errstate(all="ignore"):
            seals.check_seal(header, arrays)
            return builders[kind](*old_formats.upgraded(kind, header, arrays))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{damaged} ({error}).") from None
