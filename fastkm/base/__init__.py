"""Errors, argument checks, size limits, and the container format of saved files."""
