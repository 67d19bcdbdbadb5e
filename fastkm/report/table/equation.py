"""The part of a page that gives an equation, and for one variable its wells and jumps."""

from collections.abc import Sequence
from typing import Any

from fastkm.analysis import Equation, Jumps
from fastkm.analysis.equations.study import EquationStudy, Passage, across_range
from fastkm.base.storage import to_bytes
from fastkm.report.page.canvas import panels, png
from fastkm.report.page.html import Section

_EQUATION_FIGURE = "figures/equation.png"
_POTENTIAL_FIGURE = "figures/potential.png"


def _equation_figure(equation: Equation) -> bytes:
    figure, grid = panels(len(equation.ranges), 2, height=3.2)
    equation.plot(grid)
    return png(figure)


def _potential_figure(equation: Equation) -> bytes:
    figure, grid = panels(1, 2, height=3.2)
    x = across_range(equation)
    curves = {"Density": equation.density(x), "Potential, -ln density": equation.potential(x)}
    for ax, (label, y) in zip(grid[0], curves.items(), strict=True):
        ax.plot(x, y)
        ax.set_xlabel(equation.labels.names[0], parse_math=False)
        ax.set_ylabel(label)
    return png(figure)


def equation_files(study: EquationStudy) -> dict[str, bytes]:
    equation = study.equation
    if equation is None:
        return {}
    files = {
        _EQUATION_FIGURE: _equation_figure(equation),
        "equation.tex": equation.latex().encode(),
        "equation.npz": to_bytes("equation", *equation.contents()),
    }
    if study.passages is not None:
        files[_POTENTIAL_FIGURE] = _potential_figure(equation)
    return files


def _terms_section(equation: Equation, jumps: Jumps | None) -> Section:
    text = (
        f"The equation is dx = h dt + sqrt(2 D) dW, with rates per {equation.labels.time_unit} "
        "and standard errors. The dots are binned estimates, not corrected for the sampling step "
        "or for measurement noise, so they may lie off the line."
    )
    items = []
    if jumps is not None:
        items.append(("Jumps.", str(jumps) if jumps.found else "None were found."))
    return Section("The equation", text, items=items, code=str(equation), figure=_EQUATION_FIGURE)


def _wells_section(passages: Sequence[Passage], time_unit: str) -> Section:
    items = [
        (
            f"From the well at {passage.start:.3g} to that at {passage.target:.3g}",
            f"the mean first-passage time is {passage.time:.3g} {time_unit} (95 % interval "
            f"{passage.low:.3g} to {passage.high:.3g}).",
        )
        for passage in passages
    ]
    return Section("The stationary density and its wells", items=items, figure=_POTENTIAL_FIGURE)


def equation_sections(study: EquationStudy) -> list[Section]:
    """Make the equation's sections, whose figures come from `equation_files`."""
    if study.equation is None:
        return []
    sections = [_terms_section(study.equation, study.jumps)]
    if study.passages is not None:
        sections.append(_wells_section(study.passages, study.equation.labels.time_unit))
    return sections


def equation_summary(study: EquationStudy) -> dict[str, Any]:
    if study.equation is None:
        return {}
    header, _ = study.equation.contents()
    return {
        "equation": header["equation"] | {"noise": study.equation.noise.tolist()},
        "jumps": study.jumps,
        "passage_times": study.passages,
    }
