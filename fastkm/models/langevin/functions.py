"""A user's drift and diffusion: what they depend on, and their compiled form."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError

_KEPT = 64
_steppers: dict[tuple[Any, ...], Any] = {}


def _names(code: CodeType) -> list[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def _parts(value: Any, names: Sequence[str], seen: set[int]) -> Iterator[Any]:
    value = getattr(value, "py_func", value)
    if isinstance(value, np.ndarray):
        yield value.shape, str(value.dtype), sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple | list):
        yield getattr(value, "_fields", None), [list(_parts(x, names, seen)) for x in value]
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_argcount
        yield from _parts(value.co_consts, names, seen)
    elif isinstance(value, FunctionType | ModuleType):
        if id(value) in seen:
            yield value.__name__
        elif isinstance(value, ModuleType):
            used = [vars(value)[name] for name in names if name in vars(value)]
            yield value.__name__, *_parts(used, names, seen | {id(value)})
        elif (value.__module__ or "").startswith("_fastkm_kernels"):
            yield value.__name__
        else:
            own, cells = _names(value.__code__), value.__closure__ or ()
            used = [value.__globals__[name] for name in own if name in value.__globals__]
            used += [value.__code__, value.__defaults__, *(cell.cell_contents for cell in cells)]
            yield from _parts(used, own, seen | {id(value)})
    else:
        plain = isinstance(value, Number | str | bytes | None)
        yield value if plain else getattr(value, "__name__", None) or repr(value)


def _fingerprint(functions: Sequence[Callable[..., Any]]) -> str:
    """A hash of their code and of every value that Numba would freeze into it."""
    return sha256(repr(list(_parts(list(functions), (), set()))).encode()).hexdigest()


@contextmanager
def compiling() -> Iterator[None]:
    from numba.core.errors import NumbaError

    try:
        yield
    except InputError:
        raise
    except (NumbaError, TypeError, IndexError, ValueError) as error:
        lines = [line.strip() for line in str(error).splitlines()]
        cause = [line for line in lines if line and not line.startswith("Failed in nopython")]
        raise InputError(
            f"Numba cannot compile or run drift and diffusion: {' '.join(cause[:3]):.300}"
        ) from error


class Functions:
    """Those with the same code and values are compiled once, however often they are defined.

    `width` is 0 if they map numbers to numbers. `walls` hold each variable's limits, and whether
    they wrap.
    """

    def __init__(
        self,
        pair: Sequence[Callable[..., Any]],
        start: Array,
        width: int,
        walls: tuple[tuple[float, float, bool], ...] = (),
        clip: bool = False,
    ) -> None:
        from numba import cloudpickle

        from _fastkm_kernels.cpu.euler import Stepper

        self.key = _fingerprint(pair), width, walls, clip
        if (known := _steppers.get(self.key)) is None:
            with compiling():
                stepper = Stepper(pair, start, width, walls, clip)
                stepper.along(start.copy(), 0, 1.0, 1, np.empty(0), np.empty((0, start.size)))
                known = stepper, cloudpickle.dumps((pair, start, width, walls, clip))
            for old in list(_steppers)[:-_KEPT]:
                _steppers.pop(old, None)
            _steppers[self.key] = known
        self.stepper: Any = known[0]
        self._pickled: bytes = known[1]

    def __reduce__(self) -> tuple[Any, ...]:
        """With the values that the functions saw when they were compiled."""
        return _unpickled, (self._pickled,)


def _unpickled(arguments: bytes) -> Functions:
    return Functions(*pickle.loads(arguments))


def failure(fault: int, where: str, x: Array) -> InputError:
    from _fastkm_kernels.cpu import euler

    causes = {
        euler.DIVERGED: "The path diverged. Use more substeps, or check the functions",
        euler.WRONG_SIZE: f"drift must give {x.size} values, and diffusion {x.size} x {x.size}",
        euler.NOT_POSITIVE: "The diffusion is not symmetric and positive semi-definite",
    }
    return InputError(f"{causes[fault]} ({where}, at {x.tolist()}).")
