"""An equation's terms, as a file holds them."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from fastkm.analysis.equations.formulas import TermSet
from fastkm.analysis.equations.terms import Terms
from fastkm.base import storage


def entries(width: int) -> Iterator[tuple[int, int]]:
    """Yield the indices of the diffusion matrix, in C order."""
    return product(range(width), range(width))


def _listed(terms: Terms, errors: Terms) -> list[Any]:
    """List a function as a file holds it: [term, coefficient, error] for each term."""
    return [
        [term if isinstance(term, str) else list(term), size, errors[term]]
        for term, size in terms.items()
    ]


def _unlisted(functions: list[Any]) -> tuple[list[Terms], list[Terms]]:
    """Read the coefficients and the errors of some listed functions."""
    all_sizes = []
    all_errors = []
    for terms in functions:
        sizes: Terms = {}
        errors: Terms = {}
        for entry in terms:
            term = entry[0] if isinstance(entry[0], str) else tuple(map(int, entry[0]))
            sizes[term] = float(entry[1])
            errors[term] = float(entry[2])
        all_sizes.append(sizes)
        all_errors.append(errors)
    return all_sizes, all_errors


def as_lists(functions: TermSet) -> storage.Header:
    pairs = sorted(functions.diffusion_terms)
    return {
        "drift": list(map(_listed, functions.drift_terms, functions.drift_errors)),
        "diffusion": [
            _listed(functions.diffusion_terms[pair], functions.diffusion_errors[pair])
            for pair in pairs
        ],
    }


def from_lists(content: storage.Header, width: int) -> TermSet:
    drift_terms, drift_errors = _unlisted(content["drift"])
    diffusion_terms, diffusion_errors = _unlisted(content["diffusion"])
    return TermSet(
        drift_terms=drift_terms,
        diffusion_terms=dict(zip(entries(width), diffusion_terms, strict=True)),
        drift_errors=drift_errors,
        diffusion_errors=dict(zip(entries(width), diffusion_errors, strict=True)),
    )
