"""The file from which a long job resumes. It is replaced atomically, so a kill cannot spoil it."""

from __future__ import annotations

import json
import os
import time
from typing import Any, NamedTuple

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, old_formats, storage
from fastkm.base.errors import InputError
from fastkm.engine.identity import Identity
from fastkm.engine.lock import locked
from fastkm.engine.progress import Progress
from fastkm.engine.reducer import Reducer, Saved
from fastkm.engine.source import Source

SECONDS = 5.0
"""The shortest time between two saves."""
_WORK_TO_SAVING = 20
"""The least ratio of the time between two saves to the time that a save takes."""
_KIND = "kind of job"
_LONGEST_SHOWN = 120
"""The most characters that an error message quotes of two entries that differ."""


class _OtherJob(NamedTuple):
    difference: str


def _as_saved(entry: Any) -> Any:
    """Return an entry as it comes back from JSON, with lists in place of tuples."""
    return json.loads(json.dumps(entry))


def _differences(saved: Identity, identity: Identity) -> list[str]:
    differences = []
    for what in identity | saved:
        entry = identity.get(what)
        wanted = _as_saved(entry.entry if isinstance(entry, old_formats.Vague) else entry)
        if saved.get(what) == wanted:
            continue
        both = f"{saved.get(what)}, not {wanted}"
        differences.append(
            f"another {what}" + (f" ({both})" if len(both) <= _LONGEST_SHOWN else "")
        )
        if what == _KIND:  # then all the rest differs too
            break
    return differences


class Checkpoint:
    """The checkpoint of one source and reducer. As a context manager, it holds the file's lock."""

    def __init__(self, path: storage.FilePath, source: Source, reducer: Reducer) -> None:
        self.path = path
        self.source = source
        self.reducer = reducer
        self._lock = locked(path)
        self._next_save = 0.0
        storage.check_free(path, overwrite=True)
        of_reducer = reducer.identity()
        # The kind goes first, because `_differences` stops if that differs.
        self.identity = {_KIND: of_reducer[_KIND]} | source.identity() | of_reducer

    def __enter__(self) -> Checkpoint:
        self._lock.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._lock.__exit__(*error)

    def _restore(self, header: storage.Header, arrays: dict[str, Array]) -> Progress | _OtherJob:
        saved = dict(header["identity"])
        identity = old_formats.identity_in(header, self.identity, self.source, self.reducer)
        if differences := _differences(saved, identity):
            return _OtherJob(" and ".join(differences))

        progress = header["progress"]
        cursor = old_formats.cursor_in(header, self.source)
        names = progress.get("backends", ())
        backends = frozenset(checks.one_of(name, "a backend", ("cpu", "gpu")) for name in names)
        totals = self.reducer.restore(Saved(arrays, progress), cursor)
        if totals is None or not cursor.at:
            return Progress()
        old_formats.warn_if_vague(identity, self.path)
        return Progress(totals, cursor, backends)

    def read(self) -> Progress:
        """Return the saved progress, which is empty if there is no file yet."""
        if not os.path.lexists(self.path):
            return Progress()
        restored = storage.load(self.path, "checkpoint", self._restore)
        if isinstance(restored, _OtherJob):
            raise InputError(
                f"The checkpoint {os.fspath(self.path)} is from {restored.difference}. Repeat "
                "its settings to resume it. To start afresh, delete it or use another file."
            )
        return restored

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def write(self, done: Progress) -> None:
        began = time.monotonic()
        saved = self.reducer.save(done.totals_for(self.reducer))
        progress = saved.header | {
            "at": done.cursor.at,
            "carry": done.cursor.run_state,
            "backends": sorted(done.backends),
        }
        header = {"identity": self.identity, "progress": progress}
        storage.save(self.path, "checkpoint", header, saved.arrays, overwrite=True)
        self._next_save = began + max(SECONDS, _WORK_TO_SAVING * (time.monotonic() - began))
