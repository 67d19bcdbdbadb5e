"""The findings that some data cannot support, each with its reason."""

from collections.abc import Callable
from typing import TypeVar

from fastkm.base.errors import InputError, ResourceError

Found = TypeVar("Found")


class LeftOut(dict[str, str]):
    """Why each finding that the data cannot support is missing."""

    def attempt(self, name: str, find: Callable[[], Found]) -> Found | None:
        """What `find` returns. If it refuses the data, None, and its reason is kept."""
        try:
            return find()
        except ResourceError:
            raise
        except InputError as error:
            self[name] = str(error)
            return None
