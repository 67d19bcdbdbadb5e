"""The findings that some data cannot support, each with its reason."""

from collections.abc import Callable
from typing import TypeVar

from fastkm.base.errors import InputError, ResourceError

Finding = TypeVar("Finding")


class LeftOut(dict[str, str]):
    """The reason why each unsupported finding is missing, by the finding's name."""

    def attempt(self, name: str, find: Callable[[], Finding]) -> Finding | None:
        """Return `find()`. If that refuses the data, record its reason and return None."""
        try:
            return find()
        except ResourceError:  # an InputError too, but no fault of the data
            raise
        except InputError as error:
            self[name] = str(error)
            return None
