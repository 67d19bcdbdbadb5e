"""Timing the backends on this machine, for `fastkm bench`."""

JOBS = {
    "statistics": "statistics",
    "steered": "steered run",
    "sampling": "sampling",
    "coefficients": "fused run",
    "array": "array moments",
    "device-array": "device array",
    "sweep": "sweep",
    "langevin": "Langevin",
}
"""The name in bench.json of each choice of --jobs."""
