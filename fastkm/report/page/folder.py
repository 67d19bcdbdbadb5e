"""A folder of results. It replaces fastkm's own earlier output, and nothing of the user's."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from pathlib import Path

from fastkm.base.errors import InputError
from fastkm.base.storage import FilePath, atomic, check_writable

_LIST = ".fastkm-files.json"
INPUT: ContextVar[str] = ContextVar("input", default="")
"""A digest of what the running command reads. Each folder that it writes remembers that."""


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def input_of(folder: Path) -> str | None:
    """Return the digest of the input behind a folder's results: "" if unknown, None if none."""
    try:
        listed = json.loads((folder / _LIST).read_text())
        is_held = any((folder / name).exists() for name in listed["files"])
        return str(listed.get("input", "")) if is_held else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _listed_hashes(file: Path) -> dict[str, list[str]]:
    """Read the hashes of the files that fastkm wrote. A missing or damaged list gives none."""
    try:
        listed = json.loads(file.read_text())["files"]
        return {name: list(hashes) for name, hashes in listed.items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


class Folder:
    """An output folder that lists its files' hashes, so an edited file counts as the user's."""

    def __init__(self, path: FilePath, overwrite: bool) -> None:
        self.path = Path(path)
        self.overwrite = overwrite
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.path}: {error.strerror}.") from None
        check_writable(self.path, self.path)
        self._known = _listed_hashes(self.path / _LIST)
        self._input = INPUT.get()

    def _is_ours(self, name: str) -> bool:
        file = self.path / name
        # The list is read from the disk, so a name in it could lead anywhere.
        if not file.resolve().is_relative_to(self.path.resolve()):
            return False
        return file.is_file() and _digest(file.read_bytes()) in self._known.get(name, ())

    def check(self, names: Iterable[str] = ()) -> None:
        """Raise if a user's file is in the way. Call this before a long analysis, to fail early."""
        for name in names:
            if (self.path / name).exists() and not self.overwrite and not self._is_ours(name):
                raise InputError(
                    f"{self.path / name} exists, and fastkm did not write it as it is. Choose "
                    "another folder, or allow overwriting (--force)."
                )

    def _put(self, name: str, content: bytes) -> None:
        (self.path / name).parent.mkdir(exist_ok=True)
        with atomic(self.path / name) as scratch:
            scratch.write_bytes(content)

    def _remember(self, hashes: dict[str, list[str]]) -> None:
        self._known = hashes
        self._put(_LIST, json.dumps({"version": 1, "files": hashes, "input": self._input}).encode())

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write the files, and remove any others that an earlier run wrote."""
        self.check(files)
        stale = [name for name in self._known if name not in files and self._is_ours(name)]
        new = {name: [_digest(content)] for name, content in files.items()}
        # Old and new hashes are both listed meanwhile, in case the writing is cut short.
        both = {name: hashes + self._known.get(name, []) for name, hashes in new.items()}
        self._remember(self._known | both)
        for name, content in files.items():
            self._put(name, content)
        for name in stale:
            (self.path / name).unlink()
        self._remember(new)
