"""Products with a sparse matrix whose rows range from nearly empty to nearly full.

That is how two large factors cross: a big postcode has most vehicle models, and a small one has a few. The
full rows go through BLAS, and the others through SciPy's sparse kernels.
"""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from jaxglm.data.memory import free_memory, size_text
from jaxglm.errors import OutOfMemory

Matrix: TypeAlias = np.ndarray | sp.csr_array

# BLAS does a multiplication about 150 times as fast as a sparse kernel does. A row with this share of its
# entries therefore costs the same either way.
_FULL = 1 / 13
# The numbers in one dense piece of a result. Look-ups take a piece so many times smaller, to stay in the
# cache.
_PIECE = 1 << 22
_CACHED = 32
# SciPy's kernels use one core each, so the sparse work is shared among threads in pieces of this width.
_THREADS = min(os.cpu_count() or 1, 8)
_COLUMNS_AT_ONCE = 256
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


def _is_full(matrix: sp.csr_array) -> np.ndarray:
    return np.diff(matrix.indptr) > _FULL * matrix.shape[1]


def _pieces(rows: np.ndarray, width: int) -> list[np.ndarray]:
    """The rows in pieces, each of which makes a moderate array of this width."""
    step = max(_PIECE // max(width, 1), 1)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def weighted_gram(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """matrixᵀ diag(weights) matrix, for positive weights."""
    if isinstance(matrix, np.ndarray):
        return matrix.T @ (matrix * weights[:, None])
    scaled = matrix.copy()
    scaled.data *= np.repeat(np.sqrt(weights), np.diff(matrix.indptr))
    is_full = _is_full(matrix)
    light = scaled[np.flatnonzero(~is_full)]
    by_column = sp.csr_array(light.T)
    result = np.empty((matrix.shape[1],) * 2)

    def fill(first: int) -> None:
        rows = slice(first, first + _COLUMNS_AT_ONCE)
        (by_column[rows] @ light).toarray(out=result[rows])

    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(fill, range(0, len(result), _COLUMNS_AT_ONCE)))
    for rows in _pieces(np.flatnonzero(is_full), len(result)):
        dense = scaled[rows].toarray()
        result += dense.T @ dense
    return result


def sampled_product(matrix: sp.csr_array, square: np.ndarray) -> np.ndarray:
    """The entries of matrix @ square at the places where the matrix has one, in the order of its data."""
    result = np.empty(matrix.nnz)
    counts = np.diff(matrix.indptr)
    is_full = _is_full(matrix)
    flat = square.ravel()

    def by_look_up(rows: np.ndarray) -> None:
        """For rows that all have the same number of entries."""
        places = matrix.indptr[rows, None] + np.arange(counts[rows[0]])
        columns = matrix.indices[places].astype(np.intp)
        entries = flat.take(columns[:, :, None] * len(square) + columns[:, None, :], mode="clip")
        result[places] = np.einsum("ri,rij->rj", matrix.data[places], entries)

    pieces = [
        rows
        for count in np.unique(counts[~is_full])
        for rows in _pieces(np.flatnonzero(counts == count), _CACHED * count**2)
    ]
    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(by_look_up, pieces))
    for rows in _pieces(np.flatnonzero(is_full), len(square)):
        product = matrix[rows].toarray() @ square
        for row, values in zip(rows, product, strict=True):
            places = slice(matrix.indptr[row], matrix.indptr[row + 1])
            result[places] = values[matrix.indices[places]]
    return result
