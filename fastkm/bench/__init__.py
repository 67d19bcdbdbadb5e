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
"""For each choice of --jobs, its name in bench.json."""
