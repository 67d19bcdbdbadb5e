"""Packages that are installed only on request."""

from importlib import import_module
from typing import Any

from fastkm.base.errors import InputError


def extra(module: str, name: str) -> Any:
    """Import a module that an extra installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'This needs {module}. In a clone of fastkm, run pip install ".[{name}]".'
        ) from None
