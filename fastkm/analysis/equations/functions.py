"""An equation's terms as Python functions that Numba can compile."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fastkm.analysis.equations.terms import Basis, Chart, Term, Terms

Function = Callable[[Any], Any]


def _compilable(function: Function) -> Function:
    """Wrap a function for Numba. A ufunc such as np.sin has no code, and needs no wrapping."""
    from numba import njit

    if not hasattr(function, "__code__"):
        return function
    return njit(getattr(function, "py_func", function))


def as_functions(
    drift: Sequence[Terms], diffusion: Mapping[tuple[int, int], Terms], basis: Basis, chart: Chart
) -> tuple[Function, Function]:
    """Generate the functions h(x) and D(x). No name of a user's enters their source."""
    width = len(drift)
    variables = ["x"] if width == 1 else [f"x[{k}]" for k in range(width)]
    aliases = {name: f"f{n}" for n, name in enumerate(basis)}
    scope = {aliases[name]: _compilable(function) for name, function in basis.items()}
    scope |= {"cos": math.cos, "sin": math.sin}

    def factors_of(k: int, n: int) -> list[str]:
        if n and (period := chart.periods[k]):
            return [
                f"{'cos' if n > 0 else 'sin'}({2 * math.pi * abs(n) / period!r} * {variables[k]})"
            ]
        centre = chart.centre[k]
        return [f"({variables[k]} - {centre!r})" if centre else variables[k]] * n

    def product(size: float, term: Term) -> str:
        factors = [repr(float(size))]
        if isinstance(term, str):
            factors.append(f"{aliases[term]}(x)")
        else:
            for k, power in enumerate(term):
                factors += factors_of(k, power)
        return " * ".join(factors)

    def total(terms: Terms) -> str:
        return " + ".join(product(size, term) for term, size in terms.items()) or "0.0"

    def listed(entries: list[str]) -> str:
        """Write a tuple, or a plain value if there is only one entry."""
        return f"({', '.join(entries)})"

    h = listed([total(terms) for terms in drift])
    d = listed([listed([total(diffusion[i, j]) for j in range(width)]) for i in range(width)])
    return eval(f"lambda x: {h}", scope), eval(f"lambda x: {d}", scope)
