"""A step of the Euler-Maruyama or Heun scheme, and its loops, as Python source for K variables.

With a name for every number, the Cholesky factor lies in registers, and the compiler can move
several paths in the lanes of a vector. In the text, x0, x1, ... is the point, y0, ... the next one
and z the normal draws. h is the drift, d the diffusion, and g{i}_{j} its Cholesky factor.
p holds the parameters.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

# What can go wrong in a step. 0 is that nothing did.
DIVERGED = 1
WRONG_SIZE = 2
NOT_POSITIVE = 3

# Rounding is not a fault. Each tolerance is relative to the diffusion's diagonal.
NEGATIVE_PIVOT = 1e-9
ZERO_PIVOT = 1e-14
SQUARED_ASYMMETRY = 1e-18
SQUARED_BESIDE_ZERO_PIVOT = 1e-12

_LONGEST_TUPLE = 30

Wall = tuple[float, float, bool]
"""A variable's limits, and whether they wrap instead of reflecting."""


class Shape(Enum):
    """The shape of a diffusion function's result."""

    NUMBER = auto()
    """One number for all variables, with independent noises."""
    DIAGONAL = auto()
    MATRIX = auto()

    def size(self, width: int) -> int:
        return {Shape.NUMBER: 1, Shape.DIAGONAL: width, Shape.MATRIX: width**2}[self]


class Calls(NamedTuple):
    """The way in which the user's functions are called."""

    takes_points: bool
    """Whether they take a point. Otherwise they map the one variable's number to a number."""
    needs_arrays: bool
    """Whether a point must be an array. Results are then flattened and checked at every step."""
    arguments: tuple[str, str]
    """The arguments of the drift and the diffusion after the point, such as ", t, a=p[0]"."""
    shape: Shape
    factor_at: int | None = None
    """The index in p of the result of `factor`, if the diffusion is a constant matrix."""


def _each(pattern: str, width: int) -> str:
    """The pattern for each variable k, every one with a comma so that a single one is a tuple."""
    return "".join(pattern.format(k=k) + ", " for k in range(width))


def as_tuple(items: Sequence[str]) -> str:
    """Write a tuple. Python builds one of over 30 items by way of a list, so that is two halves."""
    middle = len(items) // 2
    halves = [items] if len(items) <= _LONGEST_TUPLE else [items[:middle], items[middle:]]
    return " + ".join(f"({''.join(item + ', ' for item in half)})" for half in halves)


def _packed(pattern: str, width: int) -> str:
    return as_tuple([pattern.format(k=k) for k in range(width)])


def _function(head: str, lines: Sequence[str]) -> str:
    return "\n    ".join([f"def {head}:", *lines])


def _evaluated(role: str, result: str, at: str, width: int, calls: Calls) -> list[str]:
    """Write lines that set `result` to the "drift" or "diffusion" at the point named `at`."""
    point = _packed(at + "{k}", width)
    if not calls.takes_points:
        point = f"{at}0"
    elif calls.needs_arrays:
        point = f"np.array({point})"
    call = f"{role}({point}{calls.arguments[role == 'diffusion']})"
    if calls.needs_arrays:
        size = width if role == "drift" else calls.shape.size(width)
        return [
            f"{result} = np.asarray({call}).ravel()",
            f"if {result}.size != {size}: return {WRONG_SIZE}, x",
        ]
    return [
        f"{result} = ({call},)"
        if role == "drift" and not calls.takes_points
        else f"{result} = {call}"
    ]


def _diagonal(i: int, entry: Callable[[int, int], str]) -> list[str]:
    return [
        f"bad |= rest < -{NEGATIVE_PIVOT} * abs({entry(i, i)})",
        f"rest = 0.0 if rest < {ZERO_PIVOT} * abs({entry(i, i)}) else rest",
        f"g{i}_{i} = np.sqrt(rest)",
    ]


def _below_diagonal(i: int, j: int, entry: Callable[[int, int], str]) -> list[str]:
    pivot = f"g{j}_{j}"
    return [
        f"scale = abs({entry(i, i)} * {entry(j, j)})",
        f"bad |= ({entry(i, j)} - {entry(j, i)}) ** 2 > {SQUARED_ASYMMETRY} * scale",
        f"bad |= ({pivot} == 0) & (rest * rest > {SQUARED_BESIDE_ZERO_PIVOT} * scale)",
        f"g{i}_{j} = rest / {pivot} if {pivot} > 0 else 0.0",
    ]


def _shared(i: int, calls: Calls) -> range:
    """The normal draws that move variable i."""
    return range(0 if calls.shape is Shape.MATRIX else i, i + 1)


def _cholesky(width: int, calls: Calls) -> list[str]:
    """Lines that set g, allowing zero pivots, and `bad` if there is no such factor."""

    def entry(i: int, j: int) -> str:
        if calls.shape is Shape.MATRIX:
            return f"d[{i * width + j}]" if calls.needs_arrays else f"d[{i}][{j}]"
        if calls.shape is Shape.DIAGONAL:
            return f"d[{i}]"
        return "d[0]" if calls.needs_arrays else "d"

    lines = ["bad = False"]
    for i in range(width):
        for j in _shared(i, calls):
            explained = "".join(f" - g{i}_{m} * g{j}_{m}" for m in _shared(j, calls)[:-1])
            lines.append(f"rest = float({entry(i, j)}{explained})")
            lines += _diagonal(i, entry) if i == j else _below_diagonal(i, j, entry)
    return lines


def _factor_names(width: int) -> list[str]:
    return [f"g{i}_{j}" for i in range(width) for j in range(i + 1)]


def factor(width: int) -> str:
    """Write the Cholesky factor of a matrix d as a list, after a 1 if it has none or else a 0."""
    lines = _cholesky(width, Calls(True, False, ("", ""), Shape.MATRIX))
    return _function("factor(d)", [*lines, f"return [bad, {', '.join(_factor_names(width))}]"])


def _noise(width: int, calls: Calls) -> list[str]:
    """Write lines that set g and `bad`."""
    if calls.factor_at is None:
        return _evaluated("diffusion", "d", "x", width, calls) + _cholesky(width, calls)
    places = enumerate(_factor_names(width), calls.factor_at + 1)
    return [f"bad = p[{calls.factor_at}] > 0", *(f"{name} = p[{place}]" for place, name in places)]


def _walled(x: str, wall: Wall) -> str:
    """A line that brings a variable back between its limits."""
    lo, hi, wraps = wall
    length = hi - lo
    if wraps:
        inside = f"{lo} + ({x} - {lo}) % {length}"
    else:  # any number of reflections make a triangle wave
        inside = f"{lo} + {length} - abs(({x} - {lo}) % {2 * length} - {length})"
    return f"if not 0 <= {x} - {lo} < {length}: {x} = {inside}"


def move(width: int, calls: Calls, walls: Sequence[Wall | None], clip: bool, heun: bool) -> str:
    """Write one step, which returns its fault and the next point.

    Euler's is x + h dt + g z root, with root = sqrt(2 dt). Heun's takes the mean of h at the start
    and at Euler's end point. It keeps the g of the start, and with that Ito's sense. With `clip`,
    any diffusion is accepted, and a negative pivot counts as zero.
    """
    lines = [f"{_each('x{k}', width)}= x"]
    lines += _evaluated("drift", "h", "x", width, calls)
    lines += _noise(width, calls)
    if clip:
        lines.append("bad = False")
    for i in range(width):
        kicks = "".join(f" + g{i}_{j} * root * z[{j}]" for j in _shared(i, calls))
        lines.append(f"y{i} = x{i} + h[{i}] * dt{kicks}")
    if heun:
        # The drift may be undefined beyond a wall, so it is taken where that end point lands.
        lines += [f"e{k} = y{k}" for k in range(width)]
        lines += [_walled(f"e{k}", wall) for k, wall in enumerate(walls) if wall]
        lines += ["t = t + dt", *_evaluated("drift", "h_end", "e", width, calls)]
        lines += [f"y{k} = y{k} + (h_end[{k}] - h[{k}]) * (0.5 * dt)" for k in range(width)]
    lines += [_walled(f"y{k}", wall) for k, wall in enumerate(walls) if wall]
    # The fault is a product, as lanes cannot branch.
    lines.append(f"return {NOT_POSITIVE} * bad, {_packed('y{k}', width)}")
    return _function("move(x, z, t, dt, root, p)", lines)


def along(width: int) -> str:
    """Write one path's loop over the rows of `out`. A fault leaves its last good point in `x`."""
    stored = [f"x[{k}] = point[{k}]" for k in range(width)]
    finite = " and ".join(f"abs(y[{k}]) < np.inf" for k in range(width))
    lines = [
        f"point = {_packed('x[{k}]', width)}",
        "root = np.sqrt(2 * dt)",
        "at = 0",
        "for row in range(len(out)):",
        "    for sub in range(substeps):",
        "        t = ((first + row) * float(substeps) + sub) * dt",
        f"        fault, y = move(point, {_packed('z[at + {k}]', width)}, t, dt, root, p)",
        f"        if fault or not ({finite}):",
        *(f"            {line}" for line in stored),
        f"            return fault or {DIVERGED}, row",
        "        point = y",
        f"        at = at + {width}",
        *(f"    out[row, {k}] = point[{k}]" for k in range(width)),
        *stored,
        "return 0, 0",
    ]
    return _function("along(x, first, dt, substeps, z, out, p)", lines)


def step(width: int, most_lanes: int) -> str:
    """Write one step of each lane. `x` is variables x `most_lanes`, and `z` variables x `lanes`."""
    stored = f"x[i + uint64({{k}} * {most_lanes})]"
    draws = _packed("z[at + uint64({k}) * lanes + i]", width)
    lines = [
        "for i in range(lanes):",
        f"    fault, y = move({_packed(stored, width)}, {draws}, (times[i] + sub) * dt, dt, root, "
        "p)",
        *(f"    {stored.format(k=k)} = np.nan if fault else y[{k}]" for k in range(width)),
    ]
    return _function("step(x, z, at, lanes, times, sub, dt, root, p)", lines)
