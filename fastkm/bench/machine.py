"""What this machine offers."""

import platform
from importlib import metadata

from fastkm.base.version import VERSION
from fastkm.engine import backends, gpu

_PACKAGES = ("numpy", "numba", "scipy", "pandas", "pyarrow", "matplotlib", "distributed", "xarray")


def describe() -> dict[str, str]:
    from llvmlite.binding import get_host_cpu_name

    facts = {"fastkm": VERSION, "Python": platform.python_version()}
    for name in _PACKAGES:
        try:
            facts[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            facts[name] = "not installed"
    facts["cpu"] = f"{get_host_cpu_name()}, {backends.thread_count(None)} threads"
    if (found := gpu.status()).problem:
        return facts | {"gpu": f"unavailable. {found.problem}"}
    return facts | {"cupy": found.cupy.__version__, "gpu": ", ".join(gpu.device_names(found.cupy))}
