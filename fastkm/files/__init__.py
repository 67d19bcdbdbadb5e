"""Reading tables as series."""

from fastkm.files.read import read

__all__ = ["read"]
