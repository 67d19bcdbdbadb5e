"""Import of optional dependencies."""

from importlib import import_module
from typing import Any

from fastkm.base.errors import InputError


def extra(module: str, name: str) -> Any:
    """Import an optional module, or name the pip extra that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'This needs {module}. In a clone of fastkm, run pip install ".[{name}]".'
        ) from None
