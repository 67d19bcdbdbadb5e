"""What makes a job the same job, so that a checkpoint may resume it."""

from typing import Any, TypeAlias

Identity: TypeAlias = dict[str, Any]
"""Each thing that must be the same, under the name by which a refusal calls it.

An entry is a small JSON value or a digest of content, never a `repr` or a name. None is the same
as no entry, so a feature that a job does not use leaves its identity alone.
"""
