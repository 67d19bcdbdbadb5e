"""A chain's sparse matrices: checking those that are given, and keeping them as plain arrays."""

from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits, storage
from fastkm.base.errors import InputError

_CSR_PARTS = ("data", "indices", "indptr")
_SUM_TOLERANCE = 1e-6
"""The tolerance on the sum of a row. Probabilities that were rounded to float32 pass."""


def as_arrays(matrix: Any, name: str) -> dict[str, Array]:
    return {f"{name}_{part}": getattr(matrix, part) for part in _CSR_PARTS}


def from_arrays(arrays: dict[str, Array], name: str, states: int) -> Any:
    """Rebuild a read-only CSR matrix from the result of `as_arrays`, without copying."""
    from scipy.sparse import csr_array

    parts = tuple(checks.frozen(arrays[f"{name}_{part}"]) for part in _CSR_PARTS)
    return csr_array(parts, shape=(states, states))


def _csr_copy(matrix: Any) -> Any:
    """Return a float64 CSR copy, checking the indices first, as SciPy's conversions trust them."""
    from scipy import sparse

    if sparse.issparse(matrix):
        matrix = matrix.copy()
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its index pointer falls")
    elif getattr(matrix, "format", None) == "coo":  # which only its constructor checks
        matrix = sparse.coo_array((matrix.data, matrix.coords), shape=matrix.shape)
    return sparse.csr_array(matrix, dtype=np.float64)


def in_row_order(values: Any, matrix: Any) -> Any:
    """Put pandas values in the order of a DataFrame's rows, if they have the same labels."""
    if hasattr(values, "loc") and hasattr(matrix, "loc") and set(values.index) == set(matrix.index):
        return values.loc[matrix.index]
    return values


def _by_label(table: Any) -> Any:
    """Put a DataFrame's columns in the order of its rows. A file's header makes text of numbers."""
    rows, columns = (list(map(str, labels)) for labels in (table.index, table.columns))
    if sorted(rows) == sorted(columns) and len(set(rows)) == len(rows):
        return table.iloc[:, [columns.index(label) for label in rows]]
    numbered = list(map(str, range(len(rows))))
    if numbered in (rows, columns):  # one side has no labels
        return table
    raise InputError(
        f"The matrix has the rows {checks.listed(rows)}, but the columns {checks.listed(columns)}. "
        "Give both the same labels, or give its .to_numpy() to go by position."
    )


def _canonical(matrix: Any) -> Any:
    """Return a CSR copy of a square matrix, with sorted columns and no duplicates or zeros."""
    from scipy import sparse

    if hasattr(matrix, "columns"):
        matrix = _by_label(matrix)
    if not sparse.issparse(matrix):
        matrix = checks.real_array(matrix, "The matrix")
    elif matrix.dtype.kind not in checks.REAL_KINDS:
        raise InputError(f"The matrix must hold real numbers, not {matrix.dtype}.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"The matrix must be square, not of shape {matrix.shape}.")
    checks.whole(matrix.shape[0], "The number of states", 1, limits.STATES)
    try:
        copy = _csr_copy(matrix)
    except ValueError as error:
        raise InputError(f"The sparse matrix is malformed: {error}.") from None
    copy.has_canonical_format = copy.has_sorted_indices = False  # whatever the original claimed
    copy.sum_duplicates()
    copy.eliminate_zeros()
    checks.whole(copy.nnz, "The number of transitions", 0, limits.TRANSITIONS)
    return copy


def stochastic(matrix: Any) -> Any:
    """Check that a matrix is row-stochastic, and return a canonical CSR copy."""
    copy = _canonical(matrix)
    valid = np.isfinite(copy.data) & (copy.data > 0)
    if not valid.all():
        entry = int(np.argmin(valid))
        state = np.searchsorted(copy.indptr, entry, side="right") - 1
        raise InputError(
            f"The matrix holds {copy.data[entry]} in row {state}. Probabilities must be finite "
            "and not negative."
        )
    totals = copy.sum(axis=1)
    bad = np.flatnonzero(np.abs(totals - 1) > _SUM_TOLERANCE)
    if bad.size:
        raise InputError(
            f"In the matrix, row {bad[0]} sums to {totals[bad[0]]:.9g}. Each row must sum to 1 "
            f"within 1e-6, and {bad.size:,} do not. Normalise the rows, or transpose the matrix."
        )
    return copy


def stored(arrays: dict[str, Array], name: str, states: int, kinds: str) -> Any:
    """Return a canonical matrix from a file's arrays, with entries of these NumPy `kinds`."""
    for part, part_kinds, length in (
        ("data", kinds, -1),
        ("indices", "i", -1),
        ("indptr", "i", states + 1),
    ):
        if (storage.stored(arrays, f"{name}_{part}", part_kinds, (length,)) < 0).any():
            raise InputError(f"its {name} hold negative numbers")
    return _canonical(from_arrays(arrays, name, states))
