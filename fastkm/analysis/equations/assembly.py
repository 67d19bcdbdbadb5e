"""The conversion of a fit to the `Equation` that users see."""

from itertools import product
from math import comb, prod

import numpy as np

from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Fit
from fastkm.analysis.equations.equation import Equation
from fastkm.analysis.equations.findings import FitFindings, doubts, remarks
from fastkm.analysis.equations.formulas import TermSet
from fastkm.analysis.equations.profiles import profiles_of
from fastkm.analysis.equations.subsets import Sparse
from fastkm.analysis.equations.terms import Term, Terms, degree_of


def _expanded(term: Term, centre: tuple[float, ...]) -> Terms:
    """Expand a term about a centre into terms about 0, by the binomial theorem."""
    if isinstance(term, str):
        return {term: 1.0}
    by_variable = [
        {k: comb(n, k) * (-c) ** (n - k) for k in range(n + 1)} if c else {n: 1.0}
        for n, c in zip(term, centre, strict=True)
    ]
    return {
        powers: prod(expansion[k] for expansion, k in zip(by_variable, powers, strict=True))
        for powers in product(*by_variable)
    }


def _sizes_and_errors(function: Sparse, centre: tuple[float, ...]) -> tuple[Terms, Terms]:
    parts = [_expanded(function.library.terms[k], centre) for k in function.kept]
    terms = sorted(dict.fromkeys(term for part in parts for term in part), key=degree_of)
    shares = np.array([[part.get(term, 0) for part in parts] for term in terms]).reshape(
        len(terms), len(parts)
    )
    errors = np.sqrt(np.diag(shares @ function.covariance @ shares.T))
    sizes = shares @ function.sizes
    return dict(zip(terms, sizes.tolist(), strict=True)), dict(
        zip(terms, errors.tolist(), strict=True)
    )


def _functions(fit: Fit, moved_by: tuple[float, ...]) -> TermSet:
    drift = [_sizes_and_errors(function, moved_by) for function in fit.drift]
    diffusion = {
        pair: _sizes_and_errors(function, moved_by) for pair, function in fit.diffusion.items()
    }
    diffusion |= {(j, i): function for (i, j), function in diffusion.items()}
    return TermSet(
        drift_terms=[sizes for sizes, _ in drift],
        diffusion_terms={pair: sizes for pair, (sizes, _) in diffusion.items()},
        drift_errors=[errors for _, errors in drift],
        diffusion_errors={pair: errors for pair, (_, errors) in diffusion.items()},
    )


def equation_of(
    fit: Fit, bins: Bins, all_bins: Bins, findings: FitFindings, rate: float
) -> Equation:
    """Assemble the equation. `bins` were fitted, and `all_bins` are all that hold data."""
    from scipy.linalg import block_diag

    centre, periods = bins.chart
    ranges = np.column_stack([all_bins.points.min(axis=0), all_bins.points.max(axis=0)])
    for limits, axis in zip(ranges, bins.km.axes, strict=True):
        if axis.circular:
            limits[:] = axis.lo, axis.hi
    covariance = fit.joint
    if covariance is None and bins.width == 1:
        covariance = block_diag(fit.drift[0].covariance, fit.diffusion[0, 0].covariance)
    noise = findings.treatment.noise
    failed = doubts(findings)
    return Equation(
        **_functions(fit, centre)._asdict(),
        noise=np.sqrt(noise) if noise else np.zeros(bins.width),
        trusted=not failed,
        notes=(*failed, *remarks(findings)),
        labels=all_bins.km.labels,
        ranges=ranges,
        profiles=profiles_of(bins, fit),
        rate=rate,
        basis={**fit.drift[0].library.basis, **fit.diffusion[0, 0].library.basis},
        doubts=tuple(failed),
        periods=periods,
        centre=centre,
        centred=_functions(fit, (0.0,) * bins.width) if any(centre) else None,
        covariance=covariance,
        densities=findings.forward.densities,
    )
