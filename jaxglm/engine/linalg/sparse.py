"""Products with a sparse matrix whose rows range from nearly empty to nearly full.

That is how two large factors cross: a big postcode has most vehicle models, and a small one has a few. The
full rows go through BLAS, and the others through SciPy's sparse kernels.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from jaxglm.data.memory import free_memory, size_text
from jaxglm.data.threads import host_cores, map_in_threads
from jaxglm.errors import OutOfMemory

Matrix: TypeAlias = np.ndarray | sp.csr_array

# BLAS does a multiplication about 80 times as fast as a sparse kernel does. A row with this share of its
# entries therefore costs the same either way.
_FULL = 1 / 9
# The numbers in one dense piece of a result, and in one that is to stay in the cache.
_PIECE = 1 << 22
_CACHED = 1 << 19
# SciPy's kernels use one core each, so the sparse work is shared among threads.
_MOST_THREADS = 8
# An array of fewer bytes is allowed without a look at the free memory.
_SMALL_ARRAY = 128e6


def check_room_for(rows: int, columns: int, what: str, remedy: str = "Group the levels") -> None:
    """Refuse a dense array, before it is made, if it would take over half of the free memory."""
    needed = 8 * rows * columns
    if needed > _SMALL_ARRAY and needed > free_memory() / 2:
        raise OutOfMemory(
            f"{what} needs a {rows:,} by {columns:,} array of {size_text(needed)}, and "
            f"{size_text(free_memory())} is free. {remedy}, or use a machine with more memory."
        )


def _is_full(matrix: sp.csr_array) -> np.ndarray:
    return np.diff(matrix.indptr) > _FULL * matrix.shape[1]


def _pieces(rows: np.ndarray, width: int) -> list[np.ndarray]:
    """The rows in pieces, each of which makes a moderate array of this width."""
    step = max(_PIECE // max(width, 1), 1)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _by_columns(
    matrix: sp.csr_array, rows: np.ndarray, work: Callable[[slice, np.ndarray, sp.csr_array], None]
) -> None:
    """Work on the pairs of entries that share one of these rows, a few columns at a time.

    `work` is given the columns, the places of their entries in the data, and a matrix with a row for each of
    those. That is the entry's own row, moved to where its column's row stands in a flattened square. So each
    product with it stays within a few rows of the square, which fit the cache.
    """
    width = matrix.shape[1]
    places = sp.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)[rows].tocsc()
    pairs = np.cumsum(np.concatenate([[0], np.diff(matrix.indptr)[rows][places.indices]]))[places.indptr]
    pieces = (pairs[:-1] + width * np.arange(width)) // _CACHED
    firsts = np.flatnonzero(np.diff(pieces, prepend=-1)).tolist()

    def of_columns(ends: tuple[int, int]) -> None:
        first, last = ends
        entries = slice(places.indptr[first], places.indptr[last])
        partners = matrix[rows[places.indices[entries]]]
        for column, (start, stop) in enumerate(pairwise(pairs[first : last + 1] - pairs[first])):
            partners.indices[start:stop] += column * width
        shape = partners.shape[0], (last - first) * width
        moved = sp.csr_array((partners.data, partners.indices, partners.indptr), shape)
        work(slice(first, last), places.data[entries], moved)

    map_in_threads(of_columns, list(pairwise([*firsts, width])), min(host_cores(), _MOST_THREADS))


def weighted_gram(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """matrixᵀ diag(weights) matrix, for positive weights."""
    if isinstance(matrix, np.ndarray):
        return matrix.T @ (matrix * weights[:, None])
    scaled = matrix.copy()
    scaled.data *= np.repeat(np.sqrt(weights), np.diff(matrix.indptr))
    is_full = _is_full(matrix)
    width = matrix.shape[1]
    result = np.zeros((width, width))
    for index, rows in enumerate(_pieces(np.flatnonzero(is_full), width)):
        dense = scaled[rows].toarray()
        if index:
            result += dense.T @ dense
        else:
            np.matmul(dense.T, dense, out=result)

    def add(columns: slice, places: np.ndarray, partners: sp.csr_array) -> None:
        result[columns] += (scaled.data[places] @ partners).reshape(-1, width)

    _by_columns(scaled, np.flatnonzero(~is_full), add)
    return result


def sampled_product(matrix: sp.csr_array, square: np.ndarray) -> np.ndarray:
    """The entries of matrix @ square at the places where the matrix has one, in the order of its data.

    The square must be symmetric.
    """
    result = np.empty(matrix.nnz)
    is_full = _is_full(matrix)
    square = square.T if square.flags.f_contiguous else square

    def look_up(columns: slice, places: np.ndarray, partners: sp.csr_array) -> None:
        result[places] = partners @ square[columns].ravel()

    _by_columns(matrix, np.flatnonzero(~is_full), look_up)
    for rows in _pieces(np.flatnonzero(is_full), len(square)):
        product = matrix[rows].toarray() @ square
        for row, values in zip(rows, product, strict=True):
            places = slice(matrix.indptr[row], matrix.indptr[row + 1])
            result[places] = values[matrix.indices[places]]
    return result
