"""Products with a sparse matrix whose rows range from nearly empty to nearly full.

That is how two large factors cross: a big postcode has most vehicle models, and a small one has a few. The
full rows go through BLAS, and the others through SciPy's sparse kernels.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from jaxglm.data.memory import free_memory, size_text
from jaxglm.errors import OutOfMemory

Matrix = np.ndarray | sp.csr_array

# BLAS does a multiplication about 150 times as fast as a sparse kernel does. A row with this share of its
# entries therefore costs the same either way, in its product with itself or with a dense matrix.
_FULL_FOR_GRAM = 1 / 13
_FULL_FOR_PRODUCT = 1 / 30
# The numbers in one dense piece of a result.
_PIECE = 1 << 22
# An array of fewer bytes is allowed without a look at the free memory.
_SMALL_ARRAY = 128e6


def check_room_for(rows: int, columns: int, what: str) -> None:
    """Refuse a dense array, before it is made, if it would take over half of the free memory."""
    needed = 8 * rows * columns
    if needed > _SMALL_ARRAY and needed > free_memory() / 2:
        raise OutOfMemory(
            f"{what} needs a {rows:,} by {columns:,} array of {size_text(needed)}, and "
            f"{size_text(free_memory())} is free. Group the levels, or use a machine with more memory."
        )


def _pieces(matrix: sp.csr_array, rows: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, sp.csr_array]]:
    step = max(_PIECE // max(width, 1), 1)
    for start in range(0, len(rows), step):
        yield rows[start : start + step], matrix[rows[start : start + step]]


def weighted_gram(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """matrixᵀ diag(weights) matrix, for positive weights."""
    if isinstance(matrix, np.ndarray):
        return matrix.T @ (matrix * weights[:, None])
    width = matrix.shape[1]
    scaled = sp.csr_array(sp.diags_array(np.sqrt(weights)) @ matrix)
    is_full = np.diff(scaled.indptr) > _FULL_FOR_GRAM * width
    light = scaled[np.flatnonzero(~is_full)]
    result = (light.T @ light).toarray()
    for _, piece in _pieces(scaled, np.flatnonzero(is_full), width):
        dense = piece.toarray()
        result += dense.T @ dense
    return result


def products_by_rows(matrix: sp.csr_array, dense: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield matrix @ dense a few rows at a time, each time with their positions."""
    dense = np.ascontiguousarray(dense)
    width = max(dense.shape)
    is_full = np.diff(matrix.indptr) > _FULL_FOR_PRODUCT * matrix.shape[1]
    for rows, piece in _pieces(matrix, np.flatnonzero(is_full), width):
        yield rows, piece.toarray() @ dense
    for rows, piece in _pieces(matrix, np.flatnonzero(~is_full), dense.shape[1]):
        yield rows, piece @ dense


def sampled_product(matrix: sp.csr_array, square: np.ndarray) -> np.ndarray:
    """The entries of matrix @ square at the places where the matrix has one, in the order of its data."""
    result = np.empty(matrix.nnz)
    for rows, product in products_by_rows(matrix, square):
        counts = np.diff(matrix.indptr)[rows]
        owners = np.repeat(np.arange(len(rows)), counts)
        places = np.arange(counts.sum()) + (matrix.indptr[rows] - counts.cumsum() + counts)[owners]
        result[places] = product[owners, matrix.indices[places]]
    return result
