"""A discovered equation, and what follows from it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.formulas import Latex, PlainText
from fastkm.analysis.equations.functions import as_functions
from fastkm.analysis.equations.landscape import Landscape, landscape
from fastkm.analysis.equations.profiles import draw_profile
from fastkm.analysis.equations.terms import Basis, Terms, total
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.labels import Labels
from fastkm.models.langevin.model import Langevin

_SUBSTEPS_IN_A_RELAXATION = 100
"""Euler's rule is then off by about 1 %."""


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

    @property
    def _width(self) -> int:
        return len(self.ranges)

    def _points(self, x: ArrayLike) -> Array:
        """With the variables along the last axis, even if there is only one."""
        points = checks.real_array(x, "x")
        if self._width == 1:
            return points[..., None]
        if points.shape[-1:] != (self._width,):
            raise InputError(f"The last axis of x must hold the {self._width} variables.")
        return points

    def drift(self, x: ArrayLike) -> Array:
        """h: for one variable in the shape of x, and for K in the shape ... x K.

        Parameters
        ----------
        x : array
            Values of the one variable, or points along the last axis.
        """
        points = self._points(x)
        values = [total(terms, points, self.basis) for terms in self.drift_terms]
        if self._width == 1:
            return values[0][()]  # a number for a number
        return np.stack(values, axis=-1)

    def diffusion(self, x: ArrayLike) -> Array:
        """D: for one variable in the shape of x, and for K in the shape ... x K x K.

        Parameters
        ----------
        x : array
            Values of the one variable, or points along the last axis.
        """
        points = self._points(x)
        width = self._width
        values = [total(self.diffusion_terms[pair], points, self.basis) for pair in _pairs(width)]
        if width == 1:
            return values[0][()]
        return np.stack(values, axis=-1).reshape(*points.shape[:-1], width, width)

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
        for function in self.drift, self.diffusion:
            function(self.ranges[:, 0])  # which fails if a loaded equation lacks its basis
        dt = self.labels.dt if dt is None else checks.positive(dt, "dt")
        if substeps is None:
            substeps = max(math.ceil(_SUBSTEPS_IN_A_RELAXATION * self.rate * dt), 1)
        drift, diffusion = as_functions(self.drift_terms, self.diffusion_terms, self.basis)
        labels: dict[str, Any] = vars(self.labels) | {"dt": dt}
        return Langevin(drift, diffusion, substeps=substeps, clip=True, **labels)

    def _landscape(self, points: Array) -> Landscape:
        """One that covers both the data and these points."""
        if self._width > 1 or not np.isfinite(points).all():
            raise InputError("This is for an equation in one variable, at finite values of it.")
        lo, hi = self.ranges[0]
        return landscape(self.drift, self.diffusion, points.min(initial=lo), points.max(initial=hi))

    def potential(self, x: ArrayLike) -> Array:
        """Minus the logarithm of the density, for one variable.

        Parameters
        ----------
        x : array
            Its values.
        """
        points = checks.real_array(x, "x")
        around = self._landscape(points)
        return np.interp(points, around.grid, around.potential)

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
        start = checks.finite(start, "start")
        target = checks.finite(target, "target")
        return self._landscape(np.array([start, target])).passage_time(start, target)

    def _formulas(self, writer: PlainText) -> Iterator[tuple[str, str]]:
        """Both sides of each. D is symmetric, so its lower half is left out."""
        for k, terms in enumerate(self.drift_terms):
            yield writer.left("h", [k]), writer.right(terms, self.drift_errors[k])
        for i, j in sorted(self.diffusion_terms):
            if i <= j:
                right = writer.right(self.diffusion_terms[i, j], self.diffusion_errors[i, j])
                yield writer.left("D", [i, j]), right

    def latex(self) -> str:
        """The formulas, as an `aligned` environment."""
        lines = (f"{left} &= {right}" for left, right in self._formulas(Latex(self.labels.names)))
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def __repr__(self) -> str:
        lines = [] if self.trusted else ["Not to be trusted:"]
        for left, right in self._formulas(PlainText(self.labels.names)):
            lines.append(f"{left} = {right}")
        return "\n".join([*lines, *self.notes])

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

            _, axes = pyplot.subplots(self._width, 2, layout="constrained")
        if np.size(axes) != 2 * self._width:
            raise InputError(f"This needs {self._width} x 2 axes.")
        pairs_of_axes = np.reshape(axes, (-1, 2))
        for pair, profile, name in zip(
            pairs_of_axes, self.profiles, self.labels.names, strict=True
        ):
            draw_profile(pair, profile, name, self.trusted)
        return axes

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """The header and the arrays of its file."""
        diffusion = [
            _listed(self.diffusion_terms[pair], self.diffusion_errors[pair])
            for pair in sorted(self.diffusion_terms)
        ]
        content = asdict(self.labels) | {
            "drift": list(map(_listed, self.drift_terms, self.drift_errors)),
            "diffusion": diffusion,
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


def _pairs(width: int) -> Iterator[tuple[int, int]]:
    """The entries of the diffusion, in C order."""
    return product(range(width), range(width))


def _listed(terms: Terms, errors: Terms) -> list[Any]:
    """A function as a file holds it: [term, size, error] for each term."""
    return [
        [term if isinstance(term, str) else list(term), size, errors[term]]
        for term, size in terms.items()
    ]


def _unlisted(functions: list[Any]) -> tuple[list[Terms], list[Terms]]:
    """The sizes and the errors of some listed functions."""
    all_sizes = []
    all_errors = []
    for entries in functions:
        sizes: Terms = {}
        errors: Terms = {}
        for entry in entries:
            term = entry[0] if isinstance(entry[0], str) else tuple(map(int, entry[0]))
            sizes[term] = float(entry[1])
            errors[term] = float(entry[2])
        all_sizes.append(sizes)
        all_errors.append(errors)
    return all_sizes, all_errors


def rebuild_equation(header: storage.Header, arrays: dict[str, Array]) -> Equation:
    """The equation whose `contents` these are, without a basis."""
    content = header["equation"]
    ranges = storage.stored(arrays, "ranges", "f", (-1, 2))
    width = len(ranges)
    drift_terms, drift_errors = _unlisted(content["drift"])
    diffusion_terms, diffusion_errors = _unlisted(content["diffusion"])
    return Equation(
        drift_terms=drift_terms,
        diffusion_terms=dict(zip(_pairs(width), diffusion_terms, strict=True)),
        drift_errors=drift_errors,
        diffusion_errors=dict(zip(_pairs(width), diffusion_errors, strict=True)),
        noise=storage.stored(arrays, "noise", "f", (width,)),
        trusted=bool(content["trusted"]),
        notes=tuple(content["notes"]),
        labels=Labels.stored(content, width),
        ranges=ranges,
        profiles=arrays["profiles"].astype(float),
        rate=float(content["rate"]),
        basis={},
    )
