"""An equation's terms as plain text, or as LaTeX."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from fastkm.analysis.equations.terms import Chart, Term, Terms

_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
"""The special characters for which a backslash in front does not do."""


class TermSet(NamedTuple):
    """The coefficients of an equation's terms, and their standard errors."""

    drift_terms: list[Terms]
    diffusion_terms: dict[tuple[int, int], Terms]
    drift_errors: list[Terms]
    diffusion_errors: dict[tuple[int, int], Terms]


class PlainText:
    """A writer of formulas in plain text, for variables with these names."""

    times = " "
    pi = "π"
    waves = "cos", "sin"

    def __init__(self, names: Sequence[str], chart: Chart) -> None:
        self.chart = chart
        self.names = [self.name(name) for name in names]

    def name(self, text: str) -> str:
        return text

    def power(self, name: str, exponent: int) -> str:
        return f"{name}^{exponent}"

    def indexed(self, symbol: str, index: str) -> str:
        return f"{symbol}[{index}]"

    def number(self, size: float, error: float) -> str:
        return f"{size:.4g} ± {error:.2g}"

    def _wave(self, name: str, turns: int, period: float) -> str:
        wave = self.waves[0] if turns > 0 else self.waves[1]
        if math.isclose(period, 2 * math.pi, rel_tol=1e-6):
            return f"{wave}({name})" if abs(turns) == 1 else f"{wave}({abs(turns)} {name})"
        return f"{wave}({2 * abs(turns)}{self.pi} {name} / {period:.6g})"

    def _factor(self, k: int, n: int) -> str:
        name = self.names[k]
        if period := self.chart.periods[k]:
            return self._wave(name, n, period)
        if centre := self.chart.centre[k]:
            name = f"({name} {'-' if centre > 0 else '+'} {abs(centre):.15g})"
        return name if n == 1 else self.power(name, n)

    def _factors(self, term: Term) -> list[str]:
        if isinstance(term, str):
            return [self.name(term)]
        return [self._factor(k, n) for k, n in enumerate(term) if n]

    def left(self, symbol: str, variables: Sequence[int]) -> str:
        """Write the left side, such as h or D[x, y]."""
        if len(self.names) == 1:
            return symbol
        return self.indexed(symbol, ", ".join(self.names[k] for k in variables))

    def right(self, terms: Terms, errors: Terms) -> str:
        """Write the right side: the sum of the terms, each with its error."""
        text = ""
        for term, size in terms.items():
            sign = " - " if size < 0 else " + "
            number = self.number(abs(size), errors[term])
            text += sign + self.times.join([f"({number})", *self._factors(term)])
        return text.removeprefix(" + ").strip() or "0"


class Latex(PlainText):
    """A writer of formulas in LaTeX's math mode."""

    times = r"\,"
    pi = r"\pi"
    waves = r"\cos", r"\sin"

    def name(self, text: str) -> str:
        if re.fullmatch(r"[A-Za-z]", text):
            return text
        if re.fullmatch(r"x\d", text):
            return f"x_{text[1]}"
        escaped = re.sub(r"[\\^~#$%&_{}]", lambda c: _ESCAPES.get(c[0], "\\" + c[0]), text)
        return rf"\text{{{escaped}}}"

    def power(self, name: str, exponent: int) -> str:
        return f"{name}^{{{exponent}}}"

    def indexed(self, symbol: str, index: str) -> str:
        return f"{symbol}_{{{index}}}"

    def number(self, size: float, error: float) -> str:
        plain = super().number(size, error)
        with_powers_of_ten = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", plain)
        return with_powers_of_ten.replace("±", r"\pm")
