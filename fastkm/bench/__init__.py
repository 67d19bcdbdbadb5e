"""Timing the backends on this machine, for `fastkm bench`."""
