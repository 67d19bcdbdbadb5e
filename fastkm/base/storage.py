"""The container of every saved format: a zip of .npy arrays with a JSON header, and no pickle."""

import io
import json
import os
import secrets
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, TypeVar

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError
from fastkm.base.version import VERSION

FilePath: TypeAlias = str | os.PathLike[str]
Header: TypeAlias = dict[str, Any]
Loaded = TypeVar("Loaded")

FORMAT_VERSIONS = dict.fromkeys(
    ["model", "steered", "coupled", "coefficients", "sweep", "summary", "equation", "checkpoint"], 1
)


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
    with writing(name), tempfile.TemporaryFile(dir=folder):
        pass


def stored(arrays: Mapping[str, Array], name: str, kinds: str, shape: tuple[int, ...]) -> Array:
    """A file's array, if it has this shape (-1 for any length) and such finite numbers."""
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        wanted in (-1, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind not in kinds or not np.isfinite(array).all():
        raise InputError(f"its array {name!r} has the wrong shape, type or values")
    return array.astype({"f": np.float64, "b": bool}.get(array.dtype.kind, np.int64), order="C")


def record(kind: Callable[..., Loaded], fields: Header) -> Loaded:
    """A dataclass of texts, numbers and lists of texts, from a header."""
    types = {"str": str, "int": int, "float": (int, float), "bool": bool}
    for name, hint in kind.__annotations__.items():
        if not isinstance(fields[name], types.get(hint, list | tuple)):  # type: ignore[arg-type]
            raise InputError(f"its {name} is {fields[name]!r:.40}")
    return kind(**{k: tuple(map(str, x)) if isinstance(x, list) else x for k, x in fields.items()})


def scratch_for(target: Path, token: str | None = None) -> Path:
    """Beside the target, and in plain sight in case a killed process leaves it behind."""
    return target.with_name(f"{target.name[:100]}.{token or secrets.token_hex(4)}.partial")


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {os.fspath(path)}: {error.strerror or error}.") from error


@contextmanager
def atomic(path: FilePath, overwrite: bool = True) -> Iterator[Path]:
    """A scratch file that becomes `path` once it is whole and on disk, or else disappears."""
    check_free(path, overwrite)
    target = Path(os.path.realpath(path))
    scratch = scratch_for(target)
    with writing(path):
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            check_free(path, overwrite)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def _write(file: BinaryIO, kind: str, header: Header, arrays: Mapping[str, Any]) -> None:
    stamp = {"format": f"fastkm-{kind}", "version": FORMAT_VERSIONS[kind], "written_by": VERSION}
    text = json.dumps({**stamp, **header}).encode()
    np.savez(file, header=np.frombuffer(text, np.uint8), **arrays)


def save(path: FilePath, kind: str, header: Header, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        _write(file, kind, header, arrays)


def to_bytes(kind: str, header: Header, arrays: Mapping[str, Any]) -> bytes:
    _write(file := io.BytesIO(), kind, header, arrays)
    return file.getvalue()


def load(path: FilePath, kind: str, build: Callable[[Header, dict[str, Array]], Loaded]) -> Loaded:
    """Read a file of this kind, and have `build` check its content and make the object."""
    return load_any(path, {kind: build})


def load_any(
    path: FilePath, builders: Mapping[str, Callable[[Header, dict[str, Array]], Loaded]]
) -> Loaded:
    """As `load`, for a file of any of several kinds."""
    kind = " or ".join(builders)
    name = os.fspath(path)
    damaged = f"{name} is truncated, damaged or not a fastkm {kind} file"
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            arrays = {
                member.removesuffix(".npy"): np.lib.format.read_array(archive.open(member))
                for member in archive.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
        found, version = str(header["format"]).removeprefix("fastkm-"), int(header["version"])
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    except Exception as error:  # zipfile, NumPy and json each fail in many ways on a bad file
        raise InputError(f"{damaged} ({error}).") from None
    if found not in builders:
        raise InputError(f"{name} is a {found} file, not a {kind} file.")
    kind = found
    if version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{name} has the newer {kind} format version {version}; this fastkm reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade fastkm."
        )
    try:
        with np.errstate(all="ignore"):
            return builders[kind](header, arrays)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{damaged} ({error}).") from None
