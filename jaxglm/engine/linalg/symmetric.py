"""A sparse symmetric matrix plus a few squares, such as the one that holds a map's average at 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class WithSquares:
    """The matrix sparse + columns diag(weights) columnsᵀ, which would be dense if it were written out."""

    sparse: sp.csr_array
    columns: np.ndarray
    weights: np.ndarray
    # NumPy then leaves a product with one of its arrays to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, matrix: Symmetric) -> WithSquares:
        if isinstance(matrix, WithSquares):
            return matrix
        return cls(matrix, np.zeros((matrix.shape[0], 0)), np.zeros(0))

    @property
    def nnz(self) -> int:
        return self.sparse.nnz + np.count_nonzero(self.columns)

    def diagonal(self) -> np.ndarray:
        return self.sparse.diagonal() + self.columns**2 @ self.weights

    def toarray(self) -> np.ndarray:
        matrix = self.sparse.toarray()
        matrix += (self.columns * self.weights) @ self.columns.T
        return matrix

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        return self.sparse @ right + (self.columns * self.weights) @ (self.columns.T @ right)

    def __rmatmul__(self, left: np.ndarray) -> np.ndarray:
        return (self @ left.T).T

    def __rmul__(self, multiple: float) -> Symmetric:
        return with_squares(multiple * self.sparse, self.columns, multiple * self.weights)

    def __add__(self, other: Symmetric) -> Symmetric:
        """Equal columns are joined, so that a square which is taken off again is gone."""
        other = WithSquares.of(other)
        columns = np.hstack([self.columns, other.columns])
        firsts: dict[bytes, int] = {}
        places = [firsts.setdefault(column.tobytes(), place) for place, column in enumerate(columns.T)]
        weights = np.bincount(places, np.append(self.weights, other.weights), len(places))
        return with_squares(self.sparse + other.sparse, columns, weights)

    __radd__ = __add__


Symmetric: TypeAlias = sp.csr_array | WithSquares


def with_squares(sparse: sp.sparray, columns: np.ndarray, weights: np.ndarray) -> Symmetric:
    kept = (weights != 0) & columns.any(axis=0)
    sparse = sp.csr_array(sparse)
    return WithSquares(sparse, columns[:, kept], weights[kept]) if kept.any() else sparse


def is_diagonal(matrix: Symmetric) -> bool:
    if isinstance(matrix, WithSquares):
        return False
    return np.count_nonzero(matrix.data) == np.count_nonzero(matrix.diagonal())


def along(matrix: Symmetric, basis: sp.csr_array) -> Symmetric:
    """The matrix basisᵀ matrix basis."""
    parts = WithSquares.of(matrix)
    return with_squares(basis.T @ parts.sparse @ basis, basis.T @ parts.columns, parts.weights)


def among(matrix: Symmetric, places: np.ndarray) -> Symmetric:
    """The rows and columns at these places."""
    parts = WithSquares.of(matrix)
    return with_squares(parts.sparse[places][:, places], parts.columns[places], parts.weights)
