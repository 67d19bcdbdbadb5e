"""The part of a page that gives an equation, and for one variable its wells and jumps."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import analysis
from fastkm.base.errors import noting_warnings
from fastkm.base.storage import to_bytes
from fastkm.report.page.canvas import panels, png
from fastkm.report.page.html import Section
from fastkm.wind.turbine.findings import LeftOut

LEFT_OUT = "The terms of an equation"


def _across(equation: analysis.Equation) -> Array:
    return np.linspace(equation.ranges[0, 0], equation.ranges[0, 1], 2001)


@dataclass(frozen=True)
class EquationStudy:
    equation: analysis.Equation
    jumps: analysis.Jumps | None = None
    passages: list[dict[str, float]] | None = None
    """Between neighbouring wells. None if there is no potential to be trusted."""

    def _landscape(self) -> bytes:
        figure, grid = panels(1, 2, 3.2)
        x, equation = _across(self.equation), self.equation
        curves = {"Density": equation.density(x), "Potential, -ln density": equation.potential(x)}
        for ax, (label, y) in zip(np.ravel(grid), curves.items(), strict=True):
            ax.plot(x, y)
            ax.set_xlabel(equation.labels.names[0], parse_math=False)
            ax.set_ylabel(label)
        return png(figure)

    def sections(self, files: dict[str, bytes]) -> list[Section]:
        """It adds its own files."""
        equation = self.equation
        figure, grid = panels(len(equation.ranges), 2, 3.2)
        equation.plot(grid)
        files["figures/equation.png"], files["equation.tex"] = (
            png(figure),
            equation.latex().encode(),
        )
        files["equation.npz"] = to_bytes("equation", *equation.contents())
        text = (
            f"dx = h dt + sqrt(2 D) dW, per {equation.labels.time_unit}, with standard errors. The "
            "dots are not corrected for the sampling step or for noise, so they may lie off the "
            "line."
        )
        items = (
            [("Jumps.", str(self.jumps) if self.jumps.found else "None were found.")]
            if self.jumps
            else []
        )
        found = [
            Section(
                "The equation", text, items=items, code=str(equation), figure="figures/equation.png"
            )
        ]
        if self.passages is not None:
            files[name := "figures/potential.png"] = self._landscape()
            items = [
                (
                    f"From the well at {x['start']:.3g} to that at {x['target']:.3g}",
                    f"takes {x['time']:.3g} {equation.labels.time_unit} on average.",
                )
                for x in self.passages
            ]
            found.append(Section("Its density and wells", items=items, figure=name))
        return found

    def summary(self) -> dict[str, Any]:
        equation = self.equation
        content = equation.contents()[0]["equation"] | {"noise": equation.noise.tolist()}
        return {"equation": content, "jumps": self.jumps, "passage_times": self.passages}


def _passages(equation: analysis.Equation) -> list[dict[str, float]]:
    x = _across(equation)
    wells = x[1:-1][np.diff(np.sign(np.diff(equation.potential(x)))) > 0].tolist()
    return [
        {"start": a, "target": b, "time": equation.passage_time(a, b)}
        for pair in pairwise(wells)
        for a, b in (pair, pair[::-1])
    ]


def study_equation(data: Any, left_out: LeftOut, threads: int | None) -> EquationStudy | None:
    with noting_warnings(()):  # the equation's notes say the same
        equation = left_out.attempt(LEFT_OUT, lambda: analysis.discover(data, threads=threads))
        if equation is None or len(equation.ranges) > 1:
            return None if equation is None else EquationStudy(equation)
        jumps = left_out.attempt("Jumps", lambda: analysis.jumps(data, threads=threads))
    passages = left_out.attempt("Wells", lambda: _passages(equation)) if equation.trusted else None
    return EquationStudy(equation, jumps, passages)
