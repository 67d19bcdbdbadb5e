"""Euler-Maruyama steps through a user's functions, which are compiled into the loops.

The step is written out as text for its number of variables. The Cholesky factor then lies in
registers, and the compiler can move several paths in the lanes of a vector.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit
from numba.core.errors import NumbaError
from numpy import uint64

from _fastkm_kernels.cpu.normals import normals
from _fastkm_kernels.protocol import Array, FunctionError

DIVERGED, WRONG_SIZE, NOT_POSITIVE = 1, 2, 3
LANES = 64
_BUFFERED, _KEPT = 1024, 32
Wall = tuple[float, float, bool]
"""A variable's limits, and whether they wrap instead of reflecting."""
_compiled: Any = njit(nogil=True, error_model="numpy")
_inlined: Any = njit(error_model="numpy", forceinline=True, boundscheck=True)


def cause_of(fault: int, width: int) -> str:
    return {
        DIVERGED: "The path diverged. Use more substeps, or check the functions",
        WRONG_SIZE: f"drift must give {width} values, and diffusion {width} x {width}",
        NOT_POSITIVE: "The diffusion is not symmetric and positive semi-definite",
    }[fault]


@contextmanager
def explained() -> Iterator[None]:
    """Turn the pages that Numba has to say about a user's function into their first lines."""
    try:
        yield
    except (NumbaError, TypeError, IndexError, ValueError) as error:
        lines = [line.strip() for line in str(error).splitlines()]
        cause = [line for line in lines if line and not line.startswith("Failed in nopython")]
        raise FunctionError(
            f"Numba cannot compile or run drift and diffusion: {' '.join(cause[:3]):.300}"
        ) from error


def compiled_stepper(
    functions: Sequence[Callable[..., Any]],
    point: Array,
    takes_points: bool,
    walls: Sequence[Wall],
    clip: bool,
) -> "Stepper":
    """The loops for a drift and a diffusion. One is compiled now, so that a fault shows at once."""
    stepper = Stepper(functions, point, point.size if takes_points else 0, walls, clip)
    stepper.along(point.copy(), 0, 1.0, 1, np.empty(0), np.empty((0, point.size)))
    return stepper


def _timed(function: Callable[..., Any]) -> bool:
    """Whether it wants a second argument."""
    wanted = inspect.signature(function).parameters.values()
    return sum(each.default is each.empty for each in wanted) > 1


def _call(name: str, function: Callable[..., Any], point: str) -> str:
    return f"{name}({point}{', t' * _timed(function)})"


def _cholesky(width: int, entry: Callable[[int, int], str], clip: bool) -> list[str]:
    """Lines that set g{i}_{j}, allowing zero pivots, and `bad` if there is no such factor."""
    lines = ["bad = False"]
    for i in range(width):
        for j in range(i + 1):
            rest = entry(i, j) + "".join(f" - g{i}_{m} * g{j}_{m}" for m in range(j))
            lines.append(f"rest = float({rest})")
            if i == j:
                lines.append(f"bad |= rest < -1e-9 * abs({entry(i, i)})")
                lines.append(f"rest = 0.0 if rest < 1e-14 * abs({entry(i, i)}) else rest")
                lines.append(f"g{i}_{i} = np.sqrt(rest)")
                continue
            lines.append(f"scale = abs({entry(i, i)} * {entry(j, j)})")
            lines.append(f"bad |= ({entry(i, j)} - {entry(j, i)}) ** 2 > 1e-18 * scale")
            lines.append(f"bad |= (g{j}_{j} == 0) & (rest * rest > 1e-12 * scale)")
            lines.append(f"g{i}_{j} = rest / g{j}_{j} if g{j}_{j} > 0 else 0.0")
    return lines + ["bad = False"] * clip


def _walled(x: str, wall: Wall) -> str:
    lo, span = wall[0], wall[1] - wall[0]
    inside = f"{lo} + {span} - abs(({x} - {lo}) % {2 * span} - {span})"
    inside = f"{lo} + ({x} - {lo}) % {span}" if wall[2] else inside
    return f"if not 0 <= {x} - {lo} < {span}: {x} = {inside}"


class Stepper:
    """The loops for one pair of functions. `width` is 0 if they map numbers to numbers."""

    def __init__(
        self,
        functions: Sequence[Callable[..., Any]],
        start: Array,
        width: int,
        walls: Sequence[Wall] = (),
        clip: bool = False,
    ) -> None:
        drift, diffusion = (getattr(f, "py_func", f) for f in functions)
        self._names = {"np": np, "drift": _inlined(drift), "diffusion": _inlined(diffusion)}
        self.width = size = max(width, 1)
        xs = "".join(f"x{k}, " for k in range(size))
        fixed = self._gives_shapes([drift, diffusion], start, width)
        point = "x0" if not width else f"({xs})" if fixed else f"np.array([{xs}])"
        h, d = _call("drift", drift, point), _call("diffusion", diffusion, point)
        if fixed:
            lines = [f"h, d = {h}, {d}" if width else f"h, d = ({h},), (({d},),)"]
        else:
            lines = [f"h, d = np.asarray({h}).ravel(), np.asarray({d}).ravel()"]
            lines.append(f"if h.size != {size} or d.size != {size**2}: return {WRONG_SIZE}, {xs}")
        lines += _cholesky(
            size, lambda i, j: f"d[{i}][{j}]" if fixed else f"d[{i * size + j}]", clip
        )
        for i in range(size):
            kicks = "".join(f" + g{i}_{j} * root * z{j}" for j in range(i + 1))
            lines.append(f"x{i} = x{i} + h[{i}] * dt{kicks}")
        lines += [_walled(f"x{k}", wall) for k, wall in enumerate(walls)]
        lines.append(f"return {NOT_POSITIVE} * bad, {xs}")
        head = f"move({xs}{self._each('z{k}')}t, dt, root)"
        self._define(head, lines, njit(error_model="numpy", forceinline=True))

    def _each(self, text: str) -> str:
        return "".join(text.format(k=k) + ", " for k in range(self.width))

    def _define(self, head: str, lines: Sequence[str], decorator: Any) -> Any:
        exec("\n    ".join([f"def {head}:", *lines]), self._names)
        name = head.partition("(")[0]
        self._names[name] = decorator(self._names[name])
        return self._names[name]

    def _gives_shapes(self, functions: Sequence[Any], start: Array, width: int) -> bool:
        """Whether the functions can be given a tuple, which needs no memory, for an array."""
        point = tuple(start.tolist()) if width else float(start[0])
        try:
            h, d = (
                np.shape(self._names[name](point, *[0.0] * _timed(function)))
                for name, function in zip(("drift", "diffusion"), functions, strict=True)
            )
        except (NumbaError, ValueError, IndexError):
            return False
        return (h, d) == (((width,), (width, width)) if width else ((), ()))

    @cached_property
    def along(self) -> Callable[[Array, int, float, int, Array, Array], tuple[int, int]]:
        """Move one path, and return 0 or what went wrong, and the row at which it did."""
        xs, ys, size = self._each("x{k}"), self._each("y{k}"), self.width
        finite = " and ".join(f"abs(y{k}) < np.inf" for k in range(size))
        lines = [
            f"{xs}= {self._each('x[{k}]')}",
            "root, at = np.sqrt(2 * dt), 0",
            "for row in range(len(out)):",
            "    for sub in range(substeps):",
            "        t = ((first + row) * float(substeps) + sub) * dt",
            f"        fault, {ys}= move({xs}{self._each('z[at + {k}]')}t, dt, root)",
            f"        if fault or not ({finite}):",
            f"            {self._each('x[{k}]')}= {xs}",
            f"            return fault or {DIVERGED}, row",
            f"        {xs}at = {ys}at + {size}",
            f"    {self._each('out[row, {k}]')}= {xs}",
            f"{self._each('x[{k}]')}= {xs}",
            "return 0, 0",
        ]
        return self._define("along(x, first, dt, substeps, z, out)", lines, _compiled)

    @cached_property
    def beside(self) -> Callable[..., None]:
        """Move `LANES` paths at most, and write each to `out` from its place on, if it has rows.

        `x` is variables x `LANES`, laid flat. A path that goes wrong becomes NaN, and stays so.
        """
        size = self.width
        own = self._each(f"x[i + uint64({{k}} * {LANES})]")
        lines = [
            "for i in range(lanes):",
            f"    fault, {self._each('y{k}')}= move({own}"
            f"{self._each('z[at + uint64({k}) * lanes + i]')}(times[i] + sub) * dt, dt, root)",
            f"    {own}= {self._each('np.nan if fault else y{k}')}",
        ]
        self._names["uint64"] = uint64
        head = "step(x, z, at, lanes, times, sub, dt, root)"
        step = self._define(head, lines, njit(error_model="numpy", inline="always"))

        def beside(
            x: Array,
            clocks: Array,
            firsts: Array,
            rows: int,
            dt: float,
            substeps: int,
            tables: tuple[Array, Array],
            out: Array,
            places: Array,
        ) -> None:
            lanes, times = uint64(firsts.size), firsts * float(substeps)
            stride = lanes * uint64(size)
            z = np.empty(max(_BUFFERED // firsts.size // size, 1) * firsts.size * size)
            at, root, counters, gammas = uint64(z.size), np.sqrt(2 * dt), clocks[0], clocks[1]
            kept, done = np.empty((_KEPT, size * LANES)), 0.0
            for begin in range(0, rows, _KEPT):
                count = min(_KEPT, rows - begin)
                for row in range(count):
                    for _ in range(substeps):
                        if at == z.size:
                            normals(counters, gammas, tables, z)
                            at = uint64(0)
                        step(x, z, at, lanes, times, done, dt, root)
                        at, done = at + stride, done + 1
                    for k in range(size if out.size else 0):
                        for i in range(uint64(k * LANES), uint64(k * LANES) + lanes):
                            kept[row, i] = x[i]
                for i in range(lanes if out.size else uint64(0)):
                    place = uint64((places[i] + begin) * size)
                    for u in range(uint64(count)):
                        for k in range(size):
                            out[place + u * uint64(size) + uint64(k)] = kept[
                                u, uint64(k * LANES) + i
                            ]

        return _compiled(beside)
