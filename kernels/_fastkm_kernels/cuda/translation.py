"""A user's drift and diffusion as CUDA C.

The functions are traced, so whatever helpers and array arithmetic they use comes out as lines of
single numbers. A branch on a value is traced once each way. Each path through the branches becomes
a block that is left at its first condition that does not hold.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels import tracing
from _fastkm_kernels.dynamics import UserFunctions
from _fastkm_kernels.protocol import FunctionError
from _fastkm_kernels.traceable import traceable

_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_C_NAMES = {name: name for name in [*tracing.FUNCTIONS, "floor"]} | tracing.INVERSES
_C = tracing.Language(
    patterns=tracing.arithmetic()
    | {name: f"{{0}} {sign} {{1}}" for name, sign in _COMPARISONS.items()}
    | {name: f"{in_c}({{0}})" for name, in_c in _C_NAMES.items()}
    | {"mod": "modulo({0}, {1})", "pow": "pow({0}, {1})", "arctan2": "atan2({0}, {1})"}
    | {"abs": "fabs({0})", "and": "{0} != 0 && {1} != 0", "or": "{0} != 0 || {1} != 0"}
    | {
        "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
        "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    }
    | {"clip": "{0} < {1} ? {1} : {0} > {2} ? {2} : {0}", "where": "{0} != 0 ? {1} : {2}"}
    | {"sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}"}
    | {"yes": "if ({0} == 0) break;", "no": "if ({0} != 0) break;"},
    assignment="const double {0} = {1};",
    most_lines=5000,
)
_MOST_PATHS = 64


def _paths(
    function: Any, arguments: Sequence[str], equation: UserFunctions
) -> tuple[list[str], int]:
    """Give a block of C for each path through the function, and the number of its results."""
    blocks: list[str] = []
    sizes = set()
    waiting: list[list[bool]] = [[]]
    while waiting:
        if len(blocks) + len(waiting) > _MOST_PATHS:
            raise OverflowError(f"it has over {_MOST_PATHS} paths through its branches")
        recording = tracing.Recording(_C, waiting.pop())
        given = len(recording.choices)
        point = tracing.point_in(recording, "x", equation.form.width)
        places = {name: f"p[{number}]" for number, name in enumerate(equation.params)}
        later = {name: tracing.Symbol(recording, places.get(name, "t")) for name in arguments}
        result = function(point if equation.form.takes_points else point[0], **later)
        values = np.array(result, object).ravel()
        stores = [f"out[{k}] = {tracing.text_of(value)};" for k, value in enumerate(values)]
        blocks.append("\n".join(["do {", *recording.lines, *stores, "return; } while (0);"]))
        sizes.add(values.size)
        choices = recording.choices
        waiting += [[*choices[:k], False] for k in range(given, len(choices))]
    if len(sizes) > 1:
        raise ValueError("the number of its results depends on a branch")
    return blocks, sizes.pop()


def _as_c(role: str, function: Any, arguments: Sequence[str], equation: UserFunctions) -> str:
    width = equation.form.width
    try:
        if not equation.is_transparent:
            raise TypeError("it or the other function uses an object that cannot be looked into")
        blocks, size = _paths(traceable(function), arguments, equation)
        if size not in ([width] if role == "drift" else [1, width, width**2]):
            raise ValueError(f"it gives {size} values")
    except Exception as error:
        cause = str(error).strip().splitlines()[0].replace("'Symbol'", "traced")
        raise FunctionError(
            f"The GPU cannot take the {role} {function.__name__!r}: {cause.rstrip('.')}. It takes "
            "arithmetic, the usual functions and a few branches, but no table that is indexed by "
            'a value. Use backend="cpu".'
        ) from None
    head = f"INLINE void {role}(const double *x, double t, const double *p, double *out) {{"
    return "\n".join([f"#define {role.upper()}_SIZE {size}", head, *blocks, "}"])


def functions_in_c(equation: UserFunctions) -> str:
    """Give `drift` and `diffusion` for langevin.cu, or raise a `FunctionError` with the cause."""
    if functions_in_c not in equation.derived:
        pair = zip(("drift", "diffusion"), equation.functions, equation.arguments, strict=True)
        equation.derived[functions_in_c] = "\n".join(_as_c(*parts, equation) for parts in pair)
    return str(equation.derived[functions_in_c])
