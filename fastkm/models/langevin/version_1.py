"""How version 1 of the checkpoint knew a Langevin equation. It must never change."""

from collections.abc import Callable, Iterator, Sequence
from hashlib import sha256
from numbers import Number
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from _fastkm_kernels.dynamics import Form
from fastkm.engine.identity import Vague


def _names(code: CodeType) -> list[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def _is_named_in_full(value: Any) -> bool:
    home = getattr(value, "__module__", None) or ""
    return isinstance(value, np.ufunc | BuiltinFunctionType) or home.startswith("numpy")


class _Reader:
    """It took an object that it did not know by its name, so it could miss a change in there."""

    def __init__(self) -> None:
        self.is_vague = False

    def parts(self, value: Any, names: Sequence[str], seen: set[int]) -> Iterator[Any]:
        value = getattr(value, "py_func", value)
        if isinstance(value, np.ndarray):
            yield value.shape, str(value.dtype), sha256(value.tobytes()).hexdigest()
        elif isinstance(value, tuple | list):
            items = [list(self.parts(item, names, seen)) for item in value]
            yield getattr(value, "_fields", None), items
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names, value.co_argcount
            yield from self.parts(value.co_consts, names, seen)
        elif isinstance(value, FunctionType | ModuleType):
            yield from self._of_namespace(value, names, seen)
        elif isinstance(value, Number | str | bytes | None):
            yield value
        else:
            self.is_vague |= not _is_named_in_full(value)
            yield getattr(value, "__name__", None) or repr(value)

    def _of_namespace(self, value: Any, names: Sequence[str], seen: set[int]) -> Iterator[Any]:
        within = seen | {id(value)}
        if id(value) in seen:
            yield value.__name__
        elif isinstance(value, ModuleType):
            used = [vars(value)[name] for name in names if name in vars(value)]
            yield value.__name__, *self.parts(used, names, within)
        elif (value.__module__ or "").startswith("_fastkm_kernels"):
            yield value.__name__
        else:
            own = _names(value.__code__)
            used = [value.__globals__[name] for name in own if name in value.__globals__]
            used += [value.__code__, value.__defaults__]
            used += [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
            yield from self.parts(used, own, within)


class Fingerprint:
    """That of some functions, with the values that they read now."""

    def __init__(self, functions: Sequence[Callable[..., Any]]) -> None:
        reader = _Reader()
        parts = list(reader.parts(list(functions), (), set()))
        self._hashed = sha256(repr(parts).encode()).hexdigest()
        self._is_vague = reader.is_vague

    def entry(self, form: Form, dt: float, substeps: int) -> str | Vague:
        width = form.width if form.takes_points else 0
        entry = repr(((self._hashed, width, form.walls, form.clip), dt, substeps))
        return Vague(entry) if self._is_vague else entry
