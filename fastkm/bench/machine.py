"""A description of the host: package versions, processor and GPUs."""

import platform
import re
from importlib import metadata
from pathlib import Path

from fastkm.base.version import build
from fastkm.engine import backends, gpu

_PACKAGES = ("numpy", "numba", "scipy", "pandas", "pyarrow", "matplotlib", "distributed", "xarray")
_CPU_INFO = Path("/proc/cpuinfo")
_VECTORS = {"avx512f": "512 bits (AVX-512)", "avx2": "256 bits (AVX2)", "avx": "256 bits (AVX)"}
"""The SIMD widths by LLVM's name for the feature, the widest first."""
_NARROWEST_VECTORS = "128 bits"


def _processor() -> str:
    # On Linux, `platform.processor` gives only the architecture.
    listing = _CPU_INFO.read_text() if _CPU_INFO.exists() else ""
    model = re.search(r"model name\s*: (.+)", listing)
    return model[1] if model else platform.processor() or platform.machine()


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def describe() -> dict[str, str]:
    from llvmlite.binding import get_host_cpu_features, get_host_cpu_name

    features = get_host_cpu_features()
    widths = (text for feature, text in _VECTORS.items() if features.get(feature))
    cores = backends.thread_count(None)
    facts = {
        "fastkm": build(),
        "Python": platform.python_version(),
        **{package: _version(package) for package in _PACKAGES},
        "system": f"{platform.system()} on {platform.machine()}",
        "processor": _processor(),
        "cores": str(cores),
        "vectors": next(widths, _NARROWEST_VECTORS),
        "cpu": f"{get_host_cpu_name()}, {cores} threads",
    }
    status = gpu.status()
    if status.problem:
        return facts | {"gpu": f"unavailable. {status.problem}"}
    return facts | {
        "cupy": status.cupy.__version__,
        "gpu": ", ".join(gpu.device_names(status.cupy)),
    }
