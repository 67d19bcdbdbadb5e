"""A function of array arithmetic, written out as arithmetic on single numbers.

Numba allocates an array for each of `np.roll(x, 1)` or `A @ x`, at every step. The traced lines
need no memory, and the compiler can move several paths in the lanes of a vector. A function that
branches on its point, or is not `traceable`, is compiled as it stands.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import tracing
from _fastkm_kernels.cpu.euler_text import as_tuple
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.traceable import traceable

_PYTHON = tracing.Language(
    patterns=tracing.arithmetic()
    | {"mod": "{0} % {1}", "pow": "{0} ** {1}", "abs": "abs({0})"}
    | {name: f"_np.{name}({{0}})" for name in [*tracing.FUNCTIONS, *tracing.INVERSES]},
    assignment="{0} = {1}",
    most_lines=800,  # more would take longer to compile than they save in most runs
)


class Traced(NamedTuple):
    function: Callable[..., Any]
    """A function of the same arguments, which returns a number or nested tuples."""
    shape: tuple[int, ...]
    is_fixed: bool
    """Whether it gives the same at every point and time."""


def _nested(result: Array) -> str:
    if result.ndim:
        return as_tuple([_nested(result[k, ...]) for k in range(len(result))])
    return tracing.text_of(result.item())


def traced(
    function: Callable[..., Any], width: int, arguments: Sequence[str], params: Sequence[str]
) -> Traced | None:
    """Trace a function of a point and some named `arguments`, of which some are `params`."""
    recording = tracing.Recording(_PYTHON)
    later = {name: tracing.Symbol(recording, name, name in params) for name in arguments}
    try:
        result = np.array(
            traceable(function)(tracing.point_in(recording, "_x", width), **later), object
        )
        body = [*recording.lines, f"return {_nested(result)}"]
    except Exception:  # Numba will take the function, or else explain what is wrong with it
        return None
    scope: dict[str, Any] = {"_np": np}
    exec("\n    ".join([f"def traced({', '.join(['_x', *arguments])}):", *body]), scope)
    return Traced(scope["traced"], result.shape, all(map(tracing.is_fixed, result.flat)))
