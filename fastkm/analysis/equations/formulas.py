"""An equation's terms as plain text, or as LaTeX."""

import re
from collections.abc import Sequence

from fastkm.analysis.equations.terms import Term, Terms

_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
"""The special characters for which a backslash in front does not do."""


class PlainText:
    """Writes both sides of a formula in variables of these names."""

    times = " "

    def __init__(self, names: Sequence[str]) -> None:
        self.names = [self.name(name) for name in names]

    def name(self, text: str) -> str:
        return text

    def power(self, name: str, exponent: int) -> str:
        return f"{name}^{exponent}"

    def indexed(self, symbol: str, index: str) -> str:
        return f"{symbol}[{index}]"

    def number(self, size: float, error: float) -> str:
        return f"{size:.4g} ± {error:.2g}"

    def _factors(self, term: Term) -> list[str]:
        if isinstance(term, str):
            return [self.name(term)]
        powers = zip(self.names, term, strict=True)
        return [name if n == 1 else self.power(name, n) for name, n in powers if n]

    def left(self, symbol: str, variables: Sequence[int]) -> str:
        """Such as h or D[x, y]."""
        if len(self.names) == 1:
            return symbol
        return self.indexed(symbol, ", ".join(self.names[k] for k in variables))

    def right(self, terms: Terms, errors: Terms) -> str:
        """The sum of the terms, each with its error."""
        text = ""
        for term, size in terms.items():
            sign = " - " if size < 0 else " + "
            number = self.number(abs(size), errors[term])
            text += sign + self.times.join([f"({number})", *self._factors(term)])
        return text.removeprefix(" + ").strip() or "0"


class Latex(PlainText):
    """The same in math mode."""

    times = r"\,"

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
