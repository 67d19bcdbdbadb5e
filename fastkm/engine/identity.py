"""The identity of a job, which decides whether a checkpoint may resume it."""

from typing import Any, TypeAlias

Identity: TypeAlias = dict[str, Any]
"""Everything that must be the same, each under the name that an error message uses for it.

An entry is a small JSON value or a digest of content, never a `repr` or a name. None is the same as
no entry, so a feature that a job does not use leaves its identity alone.
"""
