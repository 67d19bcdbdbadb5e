"""Steps of a Langevin equation through a user's functions, which are compiled into the loops."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from math import prod
from typing import Any

import numpy as np
from numba import njit
from numba.core.errors import NumbaError
from numpy import uint64

from _fastkm_kernels.cpu import equation_cache, euler_text
from _fastkm_kernels.cpu.euler_text import DIVERGED, NOT_POSITIVE, WRONG_SIZE, Calls, Shape
from _fastkm_kernels.cpu.literals import WithTupleLiterals
from _fastkm_kernels.cpu.normals import normals
from _fastkm_kernels.cpu.written_out import Traced, traced
from _fastkm_kernels.dynamics import Form, UserFunctions
from _fastkm_kernels.protocol import Array, FunctionError

LANES = 64
_BUFFERED_DRAWS = 1024
"""The draws that are made at a time, so that they are still in cache when used."""
_GATHERED_ROWS = 32
"""The rows that are gathered before each path writes its own contiguously."""

_as_users_function: Any = njit(
    error_model="numpy", forceinline=True, boundscheck=True, pipeline_class=WithTupleLiterals
)
_as_move: Any = njit(error_model="numpy", forceinline=True)
_as_step: Any = njit(error_model="numpy", inline="always")


def cause_of(fault: int, width: int) -> str:
    return {
        DIVERGED: "The path diverged. Use more substeps, or check the functions",
        WRONG_SIZE: f"drift must give {width} values, and diffusion 1, {width} or {width**2}",
        NOT_POSITIVE: "The diffusion is not symmetric and positive semi-definite",
    }[fault]


@contextmanager
def explained() -> Iterator[None]:
    """Turn the pages that Numba has to say about a user's function into their first lines."""
    try:
        yield
    except (NumbaError, TypeError, IndexError, ValueError) as error:
        lines = [line.strip() for line in str(error).splitlines()]
        cause = [line for line in lines if line and not line.startswith("Failed in ")]
        raise FunctionError(
            f"Numba cannot compile or run drift and diffusion: {' '.join(cause[:3]):.300}"
        ) from error


def _uncompiled(function: Any) -> Callable[..., Any]:
    return getattr(function, "py_func", function)


def _passed(function: Any, names: Sequence[str]) -> list[str]:
    """Name the arguments after the point that are given a value: parameters, and the time."""
    _, *later = inspect.signature(_uncompiled(function)).parameters.values()
    return [
        parameter.name
        for parameter in later
        if parameter.name in names or parameter.default is parameter.empty
    ]


def _arguments(function: Any, names: Sequence[str]) -> str:
    """Write the arguments after the point: the parameters named, and the time for any other."""
    _, *later = inspect.signature(_uncompiled(function)).parameters.values()
    text = ""
    by_place = True  # until one is left at its default
    for parameter in later:
        keyword = "" if by_place else f"{parameter.name}="
        if parameter.name in names:
            text += f", {keyword}p[{names.index(parameter.name)}]"
        elif parameter.default is parameter.empty:
            text += f", {keyword}t"
        else:
            by_place = False
    return text


def _shapes_at(
    functions: Sequence[Any], names: Sequence[str], point: Any, values: tuple[float, ...]
) -> list[tuple[int, ...]]:
    scope = {"x": point, "t": 0.0, "p": values}
    calls = (eval(f"f(x{_arguments(f, names)})", scope | {"f": f}) for f in functions)
    return list(map(np.shape, calls))


def _calls(
    functions: Sequence[Any], start: Array, takes_points: bool, params: Mapping[str, float]
) -> Calls:
    """Find how to call the functions. A point is a tuple, which needs no memory, if that works."""
    names = list(params)
    values = tuple(params.values())
    arguments = _arguments(functions[0], names), _arguments(functions[1], names)
    width = start.size
    shapes: dict[tuple[int, ...], Shape] = {(): Shape.NUMBER}
    if takes_points:
        shapes |= {(width,): Shape.DIAGONAL, (width, width): Shape.MATRIX}
    point = tuple(start.tolist()) if takes_points else float(start[0])
    with suppress(NumbaError, ValueError, IndexError):
        of_drift, of_diffusion = _shapes_at(functions, names, point, values)
        if of_drift == ((width,) if takes_points else ()) and of_diffusion in shapes:
            return Calls(takes_points, False, arguments, shapes[of_diffusion])
    _, of_diffusion = _shapes_at(functions, names, start if takes_points else point, values)
    by_size = {shape.size(width): shape for shape in Shape}
    return Calls(takes_points, True, arguments, by_size.get(prod(of_diffusion), Shape.MATRIX))


def _loop_vectorized(step: Any, width: int) -> Callable[..., None]:
    """Make the loop of `Stepper.beside`. To the compiler, `step` and `width` are constants."""

    def beside(
        x: Array,
        keys: Array,
        firsts: Array,
        rows: int,
        dt: float,
        substeps: int,
        tables: tuple[Array, Array],
        out: Array,
        places: Array,
        group: int,
        p: tuple[float, ...],
    ) -> None:
        lanes = uint64(firsts.size)
        times = firsts * float(substeps)  # in substeps, like `done`
        draws_in_a_step = lanes * uint64(width)
        buffered_steps = max(_BUFFERED_DRAWS // firsts.size // width, 1)
        z = np.empty(buffered_steps * firsts.size * width)
        at = uint64(z.size)  # as if all were used up
        root = np.sqrt(2 * dt)
        counters = np.empty(firsts.size, uint64)
        gammas = np.empty(firsts.size, uint64)
        for i in range(lanes):
            gammas[i] = keys[i, 1]
            counters[i] = keys[i, 0] + uint64(firsts[i] * substeps * width) * gammas[i]
            firsts[i] += rows
        gathered = np.empty((_GATHERED_ROWS, width * LANES))
        done = 0.0
        for begin in range(0, rows, _GATHERED_ROWS):
            count = min(_GATHERED_ROWS, rows - begin)
            for row in range(count):
                for _ in range(substeps):
                    if at == z.size:
                        normals(counters, gammas, tables, z)
                        at = uint64(0)
                    step(x, z, at, lanes, times, done, dt, root, p)
                    at = at + draws_in_a_step
                    done = done + 1
                if group:
                    for number in range(places.size):
                        place = uint64((places[number] + (begin + row) * group) * width)
                        first = uint64(number * group)
                        for i in range(uint64(group)):
                            for k in range(width):
                                value = x[uint64(k * LANES) + first + i]
                                out[place + i * uint64(width) + uint64(k)] = value
                    continue
                for k in range(width if out.size else 0):
                    for i in range(uint64(k * LANES), uint64(k * LANES) + lanes):
                        gathered[row, i] = x[i]
            for i in range(uint64(places.size if out.size and not group else 0)):
                place = uint64((places[i] + begin) * width)
                for u in range(uint64(count)):
                    for k in range(width):
                        value = gathered[u, uint64(k * LANES) + i]
                        out[place + u * uint64(width) + uint64(k)] = value

    return beside


def _no_noise(x: Any) -> float:
    return 0.0


@cache
def _factoring(width: int) -> Callable[[Array], list[float]]:
    scope: dict[str, Any] = {"np": np}
    exec(euler_text.factor(width), scope)
    return scope["factor"]


class Stepper:
    """The loops for one pair of functions, each compiled when it is first used."""

    def __init__(
        self,
        functions: Sequence[Callable[..., Any]],
        start: Array,
        form: Form,
        params: Mapping[str, float],
        digest: str | None,
    ) -> None:
        """Prepare the functions, trying them at `start` with these values of the `params`.

        The `digest` stands for their code and all that they read. It is None if that is not known.
        """
        self.width = form.width
        self._key = digest and [digest, form, list(params)]
        equation_cache.has_unique_symbols()
        # Those that the user has compiled already are compiled again, to be inlined.
        plain = list(map(_uncompiled, functions))
        self.equation = UserFunctions(
            plain, [_passed(f, [*params]) for f in plain], start, form, [*params], bool(digest)
        )
        traces: list[Traced | None] = [None, None]
        if form.takes_points and digest:
            traces = [
                traced(f, self.width, passed, [*params])
                for f, passed in zip(plain, self.equation.arguments, strict=True)
            ]
        drift, diffusion = (x.function if x else f for x, f in zip(traces, plain, strict=True))

        # A constant matrix is factored once, and the factor is handed over with the parameters.
        noise = traces[1]
        is_constant = noise and noise.is_fixed and noise.shape == (self.width, self.width)
        self._constant_matrix = diffusion if is_constant else None
        self._params = list(params)
        if is_constant:
            self._params = [name for name in params if name in _passed(drift, [*params])]
            diffusion = _no_noise
        pair = _as_users_function(drift), _as_users_function(diffusion)

        def find_calls() -> Calls:
            return _calls(pair, start, form.takes_points, {x: params[x] for x in self._params})

        calls = equation_cache.remembered(self._key, find_calls) if self._key else find_calls()
        if is_constant:
            calls = calls._replace(shape=Shape.MATRIX, factor_at=len(self._params))
        self._names = {"np": np, "uint64": uint64, "drift": pair[0], "diffusion": pair[1]}
        text = euler_text.move(self.width, calls, form.walls, form.clip, form.scheme == "heun")
        self._define("move", text, _as_move)

    def values(self, params: Mapping[str, float]) -> tuple[float, ...]:
        """Give the numbers that the loops take as `p`."""
        values = [params[name] for name in self._params]
        if self._constant_matrix:
            # It may also take a point and a time, but it uses neither.
            names = _passed(self._constant_matrix, [])
            later = [np.float64(params.get(name, 0)) for name in names]
            with np.errstate(all="ignore"):
                matrix = self._constant_matrix(np.zeros(self.width), *later)
                values += _factoring(self.width)(np.array(matrix))
        return tuple(map(float, values))

    def _as_loop(self, function: Callable[..., Any]) -> Any:
        compiled = njit(nogil=True, error_model="numpy")(function)
        if self._key:
            equation_cache.keep_on_disk(compiled, [self._key, function.__name__])
        return compiled

    def _define(self, name: str, text: str, decorator: Any) -> Any:
        """Compile the text of a function, which later texts can then call."""
        exec(text, self._names)
        self._names[name] = decorator(self._names[name])
        return self._names[name]

    @cached_property
    def along(self) -> Callable[..., tuple[int, int]]:
        """Move one path, and return 0 or what went wrong, and the row at which it did."""
        return self._define("along", euler_text.along(self.width), self._as_loop)

    @cached_property
    def beside(self) -> Callable[..., None]:
        """Move `LANES` paths at most, and write each to `out` from its place on, if it has rows.

        If `group` is not 0, so many paths share each place, and are interleaved row by row.
        `firsts` holds the row of each path, and is moved on like `x`.

        `x` is variables x `LANES`, laid flat, so that a vector holds one variable of several paths.
        A vector cannot stop for one lane, so a path that goes wrong becomes NaN, and stays so.
        """
        step = self._define("step", euler_text.step(self.width, LANES), _as_step)
        return self._as_loop(_loop_vectorized(step, self.width))


def compiled_stepper(
    functions: Sequence[Callable[..., Any]],
    point: Array,
    form: Form,
    params: Mapping[str, float],
    digest: str | None,
) -> Stepper:
    """Make a `Stepper`. One of its loops is compiled now, so that a fault shows at once."""
    stepper = Stepper(functions, point, form, params, digest)
    no_draws = np.empty(0)
    no_rows = np.empty((0, point.size))
    stepper.along(point.copy(), 0, 1.0, 1, no_draws, no_rows, stepper.values(params))
    return stepper
