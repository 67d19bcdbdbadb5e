"""Errors, checks of arguments, limits, and the container of saved files."""
