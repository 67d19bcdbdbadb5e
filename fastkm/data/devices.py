"""Arrays of PyTorch, JAX and others that lie on a GPU."""

from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from _fastkm_kernels.rows import on_device
from fastkm.base.errors import InputError

_CUDA = 2
_CUDA_MANAGED = 13
"""Kinds of device, as DLPack numbers them."""


def shared_with_cupy(data: Any) -> Any:
    """A CuPy array on the same memory, if the data are on a GPU; otherwise the data.

    Whatever is still writing them is waited for. That may be on any stream of their device: CuPy's
    arrays do not know theirs, and nor does version 2 of the array interface.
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
