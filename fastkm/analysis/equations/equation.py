"""A discovered equation, and what follows from it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.terms import Basis, Term, total
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.samples import Labels
from fastkm.models.langevin.model import Langevin

Terms = dict[Term, float]
_NODES = 20_001
_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}


def _tex(text: str) -> str:
    plain = re.sub(r"[\\^~#$%&_{}]", lambda found: _ESCAPES.get(found[0], "\\" + found[0]), text)
    return (
        re.sub(r"^x(\d)$", r"x_\1", text)
        if re.fullmatch(r"x\d|[A-Za-z]", text)
        else rf"\text{{{plain}}}"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """dx = h dt + sqrt(2 D) dW, with few terms. `discover` makes one.

    A term is a tuple with the power of each variable, or the name of a function of your own.

    Attributes
    ----------
    drift_terms : list of dict
        For each variable, the size of each term.
    diffusion_terms : dict
        The same for each pair `[i, j]`.
    drift_errors, diffusion_errors : list of dict, dict
        Their standard errors, given that these are the right terms.
    noise : ndarray
        The sd of the measurement noise that was removed from each variable, or 0.
    trusted : bool
        Whether the data passed every check.
    notes : tuple of str
        What failed, and what was done.
    labels : object
        The names, units and time step together.
    ranges : ndarray
        K x 2: where there were data.
    profiles : ndarray
        What `plot` draws.
    rate : float
        The drift's typical rate of relaxation.
    basis : dict
        The functions of your own.
    """

    drift_terms: list[Terms]
    diffusion_terms: dict[tuple[int, int], Terms]
    drift_errors: list[Terms]
    diffusion_errors: dict[tuple[int, int], Terms]
    noise: Array
    trusted: bool
    notes: tuple[str, ...]
    labels: Labels
    ranges: Array
    profiles: Array
    rate: float
    basis: Basis

    def _points(self, x: ArrayLike) -> Array:
        points, width = checks.real_array(x, "x"), len(self.ranges)
        if width > 1 and points.shape[-1:] != (width,):
            raise InputError(f"The last axis of x must hold the {width} variables.")
        return points if width > 1 else points[..., None]

    def drift(self, x: ArrayLike) -> Array:
        """h: for one variable in the shape of x, and for K in the shape ... x K.

        Parameters
        ----------
        x : array
            Values of the one variable, or points along the last axis.
        """
        values = [total(terms, self._points(x), self.basis) for terms in self.drift_terms]
        return np.stack(values, axis=-1) if values[1:] else values[0][()]

    def diffusion(self, x: ArrayLike) -> Array:
        """D: for one variable in the shape of x, and for K in the shape ... x K x K.

        Parameters
        ----------
        x : array
            Values of the one variable, or points along the last axis.
        """
        points, width = self._points(x), len(self.ranges)
        pairs = product(range(width), range(width))
        values = np.stack([total(self.diffusion_terms[p], points, self.basis) for p in pairs], -1)
        return values.reshape(*points.shape[:-1], width, width) if width > 1 else values[..., 0][()]

    def model(self, *, dt: float | None = None, substeps: int | None = None) -> Langevin:
        """The equation as a model, without the noise. A negative diffusion counts as none.

        Parameters
        ----------
        dt : float, optional
            Between samples. By default, that of the data.
        substeps : int, optional
            By default, enough for each to last 1 % of the relaxation time at most.

        Returns
        -------
        Langevin
        """
        from numba import njit

        for function in self.drift, self.diffusion:
            function(self.ranges[:, 0])  # which fails if a loaded equation lacks its basis
        width, names = len(self.ranges), list(self.basis)
        step = self.labels.dt if dt is None else checks.positive(dt, "dt")
        scope = {
            f"f{n}": njit(getattr(f, "py_func", f)) if hasattr(f, "__code__") else f
            for n, f in enumerate(self.basis.values())
        }

        def text(terms: Terms) -> str:
            def factors(term: Term) -> str:
                if isinstance(term, str):
                    return f" * f{names.index(term)}(x)"
                return "".join(
                    (f" * x[{k}]" if width > 1 else " * x") * n for k, n in enumerate(term)
                )

            return " + ".join(f"{float(x)!r}{factors(term)}" for term, x in terms.items()) or "0.0"

        h = ", ".join(map(text, self.drift_terms))
        rows = (
            ", ".join(text(self.diffusion_terms[i, j]) for j in range(width)) for i in range(width)
        )
        functions = (eval(f"lambda x: ({x})", scope) for x in (h, "(" + "), (".join(rows) + ")"))
        count = max(math.ceil(100 * self.rate * step), 1) if substeps is None else substeps
        labels: dict[str, Any] = vars(self.labels) | {"dt": step}
        return Langevin(*functions, substeps=count, clip=True, **labels)

    def _landscape(self, points: Array) -> tuple[Array, Array, Array]:
        """A grid, and the diffusion and the potential on it. It goes beyond the data and these
        points for as long as the drift leads back."""
        from scipy.integrate import cumulative_trapezoid, trapezoid

        if len(self.ranges) > 1 or not np.isfinite(points).all():
            raise InputError("This is for an equation in one variable, at finite values of it.")
        lo, hi = points.min(initial=self.ranges[0, 0]), points.max(initial=self.ranges[0, 1])
        grid = np.linspace(2 * lo - hi, 2 * hi - lo, 3 * _NODES + 1)
        d, h = self.diffusion(grid), self.drift(grid)
        if (inside := d[_NODES : 2 * _NODES + 1]).min() <= 0:
            raise InputError(
                f"The diffusion is not positive at {grid[_NODES + inside.argmin()]:.4g}."
            )
        fading = (d > 0) & (h * (grid - lo / 2 - hi / 2) < 0)
        before, after = (np.cumprod(x).sum() for x in (fading[:_NODES][::-1], fading[-_NODES:]))
        grid, d, h = (x[_NODES - before : 2 * _NODES + 1 + after] for x in (grid, d, h))
        potential = np.log(d) - cumulative_trapezoid(h / d, grid, initial=0)
        potential -= potential.min()
        return grid, d, potential + np.log(trapezoid(np.exp(-potential), grid))

    def potential(self, x: ArrayLike) -> Array:
        """Minus the logarithm of the density, for one variable.

        Parameters
        ----------
        x : array
            Its values.
        """
        grid, _, potential = self._landscape(points := checks.real_array(x, "x"))
        return np.interp(points, grid, potential)

    def density(self, x: ArrayLike) -> Array:
        """The stationary density exp(int h / D) / D of one variable.

        Parameters
        ----------
        x : array
            Its values.
        """
        return np.exp(-self.potential(x))

    def passage_time(self, start: float, target: float) -> float:
        """The mean time to first reach a value: int CDF / (D p).

        Parameters
        ----------
        start : float
            Where the one variable begins.
        target : float
            The value to reach.
        """
        ends = np.array([checks.finite(start, "start"), checks.finite(target, "target")])
        grid, d, potential = self._landscape(ends)
        order = slice(None, None, 1 if target >= start else -1)
        width, logs = grid[1] - grid[0], -potential[order]
        behind = np.append(-np.inf, np.logaddexp.accumulate(np.logaddexp(logs[1:], logs[:-1])))
        path = np.linspace(ends.min(), ends.max(), _NODES)
        with np.errstate(over="ignore"):
            slowness = np.exp(behind - logs)[order] * width / (2 * d)
        values = np.interp(path, grid, slowness)
        return float((values[1:] + values[:-1]).sum() * (path[1] - path[0]) / 2)

    def _formulas(self, tex: bool) -> Iterator[tuple[str, str]]:
        names = [_tex(name) if tex else name for name in self.labels.names]
        gap, power = (r"\,", "{}^{{{}}}") if tex else (" ", "{}^{}")

        def formula(terms: Terms, errors: Terms) -> str:
            text = ""
            for term, size in terms.items():
                number = f"{abs(size):.4g} ± {errors[term]:.2g}"
                if tex:
                    number = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", number).replace(
                        "±", r"\pm"
                    )
                if isinstance(term, str):
                    factors = [_tex(term) if tex else term]
                else:
                    pairs = zip(names, term, strict=True)
                    factors = [x if n == 1 else power.format(x, n) for x, n in pairs if n]
                text += (" - " if size < 0 else " + ") + gap.join([f"({number})", *factors])
            return text.removeprefix(" + ").strip() or "0"

        def left(symbol: str, *at: int) -> str:
            index = ", ".join(names[k] for k in at)
            return (
                symbol
                if len(names) == 1
                else f"{symbol}_{{{index}}}"
                if tex
                else f"{symbol}[{index}]"
            )

        for k, terms in enumerate(self.drift_terms):
            yield left("h", k), formula(terms, self.drift_errors[k])
        for pair in sorted(pair for pair in self.diffusion_terms if pair[0] <= pair[1]):
            yield left("D", *pair), formula(self.diffusion_terms[pair], self.diffusion_errors[pair])

    def latex(self) -> str:
        """The formulas, as an `aligned` environment."""
        lines = (f"{left} &= {right}" for left, right in self._formulas(True))
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def __repr__(self) -> str:
        lines = (f"{left} = {right}" for left, right in self._formulas(False))
        return "\n".join(["Not to be trusted:"] * (not self.trusted) + [*lines, *self.notes])

    def plot(self, axes: Any = None) -> Any:
        """Draw each variable's drift and diffusion along it, over the uncorrected binned ones.

        Parameters
        ----------
        axes : array of matplotlib axes, optional
            K x 2. By default, those of a new figure.

        Returns
        -------
        array of axes
        """
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots(len(self.ranges), 2, layout="constrained")[1]
        if np.size(axes) != self.ranges.size:
            raise InputError(f"This needs {len(self.ranges)} x 2 axes.")
        for row, own, name in zip(
            np.reshape(axes, (-1, 2)), self.profiles, self.labels.names, strict=True
        ):
            for k, (ax, what) in enumerate(zip(row, ("Drift", "Diffusion"), strict=True)):
                ax.plot(
                    own[0],
                    own[1 + k],
                    "o",
                    color="0.5",
                    markersize=3,
                    label="Binned, over one step",
                )
                ax.plot(own[0], own[3 + k], label="Equation" + ", not trusted" * (not self.trusted))
                ax.set_xlabel(name, parse_math=False)
                ax.set_ylabel(what)
            row[0].legend()
        return axes

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """The header and the arrays of its file."""

        def listed(terms: Terms, errors: Terms) -> list[Any]:
            return [
                [term if isinstance(term, str) else list(term), x, errors[term]]
                for term, x in terms.items()
            ]

        pairs = sorted(self.diffusion_terms)
        content = asdict(self.labels) | {
            "drift": list(map(listed, self.drift_terms, self.drift_errors)),
            "diffusion": [listed(self.diffusion_terms[p], self.diffusion_errors[p]) for p in pairs],
            "trusted": self.trusted,
            "notes": self.notes,
            "rate": self.rate,
        }
        arrays = {"noise": self.noise, "ranges": self.ranges, "profiles": self.profiles}
        return {"equation": content}, arrays

    def save(self, path: storage.FilePath) -> None:
        """Write the equation to exactly this path. Of your own functions, only the names are kept.

        Parameters
        ----------
        path : path
            The file.
        """
        storage.save(path, "equation", *self.contents())

    @classmethod
    def load(cls, path: storage.FilePath, *, basis: Basis | None = None) -> Equation:
        """Read an equation that `save` wrote.

        Parameters
        ----------
        path : path
            The file.
        basis : dict, optional
            The functions of your own, by name.
        """
        return replace(storage.load(path, "equation", rebuild_equation), basis=dict(basis or {}))


def rebuild_equation(header: storage.Header, arrays: dict[str, Array]) -> Equation:
    content = header["equation"]
    width = len(ranges := storage.stored(arrays, "ranges", "f", (-1, 2)))

    def parts(column: int) -> tuple[list[Terms], dict[tuple[int, int], Terms]]:
        h, d = (
            [
                {
                    row[0] if isinstance(row[0], str) else tuple(map(int, row[0])): float(
                        row[column]
                    )
                    for row in rows
                }
                for rows in content[name]
            ]
            for name in ("drift", "diffusion")
        )
        return h, dict(zip(product(range(width), range(width)), d, strict=True))

    return Equation(
        *parts(1),
        *parts(2),
        storage.stored(arrays, "noise", "f", (width,)),
        bool(content["trusted"]),
        tuple(content["notes"]),
        Labels.stored(content, width),
        ranges,
        arrays["profiles"].astype(float),
        float(content["rate"]),
        {},
    )
