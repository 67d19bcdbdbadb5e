"""Sharing the GPU arrays of PyTorch, JAX and other libraries with CuPy."""

from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from _fastkm_kernels.rows import on_device
from fastkm.base.errors import InputError

_CUDA = 2
_CUDA_MANAGED = 13
"""DLPack's numbers for the two kinds of CUDA memory."""


def shared_with_cupy(data: Any) -> Any:
    """Return a CuPy view of data that are on a GPU, and any other data unchanged.

    The whole device is synchronized, since any stream may still be writing the data: neither CuPy's
    arrays nor version 2 of the CUDA array interface say which.
    """
    data = _as_cupy(data)
    if on_device(data):
        data.device.synchronize()
    return data


def _as_cupy(data: Any) -> Any:
    if isinstance(data, np.ndarray) or on_device(data):
        return data
    if getattr(data, "requires_grad", False) is True:
        data = data.detach()
    kind = number = 0
    with suppress(Exception):  # Arrow refuses for an array with nulls, and JAX for a sharded one
        kind, number = data.__dlpack_device__()
    try:
        if kind in (_CUDA, _CUDA_MANAGED):
            cupy = import_module("cupy")
            with cupy.cuda.Device(number):
                return cupy.from_dlpack(data)
        if hasattr(data, "__cuda_array_interface__"):
            return import_module("cupy").asarray(data)
    except Exception as error:
        raise InputError(
            f"The {type(data).__name__} cannot be shared with CuPy ({error}). That needs the "
            "cuda12 or cuda13 extra, and float32 or float64 on one device. Or copy it to the host."
        ) from None
    return data
