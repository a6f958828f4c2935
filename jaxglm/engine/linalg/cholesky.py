"""The sparse factorisation of a map's block of the information, and what is wanted of its inverse."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from jaxglm.engine.linalg.elimination import Pattern, runs, superlu
from jaxglm.engine.linalg.sparse import Matrix, check_room_for
from jaxglm.engine.linalg.symmetric import Symmetric, WithSquares

# SuperLU is quickest with so few right-hand sides at once, as they then stay in the cache.
_AT_ONCE = 8
# Two combinations with more pairs of entries than this are divided by the matrix, and not looked up.
_MOST_PAIRS = 256
# The factorisations that are in use. A search often changes other parts of the information alone.
_in_use: WeakValueDictionary[bytes, SparseCholesky] = WeakValueDictionary()


@dataclass(eq=False)
class SparseCholesky:
    """The matrix M = sparse + columns columnsᵀ, which is factorised once that is needed.

    SuperLU takes the sparse part, and Woodbury's identity the few columns.
    """

    sparse: sp.csr_array
    columns: np.ndarray
    _last: tuple[bytes, np.ndarray] | None = field(default=None, repr=False)

    @classmethod
    def of(cls, matrix: Symmetric) -> SparseCholesky | None:
        """The factorisation, or None unless the sparse part is positive definite."""
        parts = WithSquares.of(matrix)
        sparse = parts.sparse.sorted_indices()
        columns = parts.columns * np.sqrt(parts.weights)
        found = _in_use.setdefault(_digest(sparse, columns), cls(sparse, columns))
        return found if found.is_definite else None

    def __reduce__(self) -> tuple[Any, ...]:
        # SuperLU's factors cannot be pickled.
        return SparseCholesky, (self.sparse, self.columns)

    @property
    def size(self) -> int:
        return len(self.columns)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern.of(self.sparse)

    @cached_property
    def _lu(self) -> Any:
        reordered = self._pattern.reordered.copy()
        reordered.data = self.sparse.data[reordered.data]
        return superlu(reordered)

    @cached_property
    def is_definite(self) -> bool:
        if not (np.isfinite(self.sparse.data).all() and (self.sparse.diagonal() > 0).all()):
            return False
        try:
            is_in_order = (self._lu.perm_r == np.arange(self.size)).all()
        except RuntimeError:
            return False
        return bool(is_in_order and (self._pivots > 0).all())

    @cached_property
    def _pivots(self) -> np.ndarray:
        return self._lu.U.diagonal()

    @property
    def smallest_pivot(self) -> float:
        return float((self._pivots / self.sparse.diagonal()[self._pattern.order]).min())

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._pivots).sum() - 2 * np.log(self._woodbury[1].diagonal()).sum())

    def _solve_sparse(self, right: Matrix) -> np.ndarray:
        order = self._pattern.order
        result = np.empty(right.shape)
        by_column = right if isinstance(right, np.ndarray) else sp.csc_array(right)
        for start in range(0, right.shape[1], _AT_ONCE):
            part = by_column[:, start : start + _AT_ONCE]
            part = part if isinstance(part, np.ndarray) else part.toarray()
            result[order, start : start + _AT_ONCE] = self._lu.solve(part[order])
        return result

    @cached_property
    def _woodbury(self) -> tuple[np.ndarray, np.ndarray]:
        """V and R, where M⁻¹ = sparse⁻¹ − VVᵀ and M⁻¹ columns = VRᵀ."""
        solved = self._solve_sparse(self.columns)
        root = np.linalg.inv(np.linalg.cholesky(np.eye(solved.shape[1]) + self.columns.T @ solved)).T
        return solved @ root, root

    def solve(self, right: Matrix) -> np.ndarray:
        """Divide a vector, or each column of a matrix, by M."""
        if right.ndim == 1:
            return self.solve(right[:, None])[:, 0]
        taken, root = self._woodbury
        result = self._solve_sparse(right)
        shares = (right.T @ taken).T
        result -= taken @ shares
        # The columns are stiff, so that difference has lost the digits along them. This puts those back.
        result -= taken @ (root.T @ (self.columns.T @ result - root @ shares))
        return result

    def solve_border(self, border: Matrix) -> np.ndarray:
        """The same for a wide matrix, which is likely to be the same next time."""
        key = _digest(border)
        if (last := self._last) is None or last[0] != key:
            check_room_for(self.size, border.shape[1], "The cross of a map and the other terms")
            last = self._last = key, self.solve(border)
        return last[1]

    @property
    def root(self) -> sp.csr_array:
        """A sparse C with CCᵀ = M."""
        lower = sp.csr_array(self._lu.L @ sp.diags_array(np.sqrt(self._pivots)))
        return sp.hstack([lower[np.argsort(self._pattern.order)], sp.csr_array(self.columns)], format="csr")

    @cached_property
    def _selected(self) -> np.ndarray:
        return self._pattern.inverse(self._lu.L, self._pivots)

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Entries of the sparse part's inverse. Those outside its own pattern take a solve."""
        if not len(rows):
            return np.zeros(0)
        places = self._pattern.places(rows, columns)
        result = self._selected[places]
        if len(outside := np.flatnonzero(places < 0)):
            from scipy.sparse.csgraph import connected_components

            result[outside] = 0
            piece = connected_components(self.sparse, directed=False)[1]
            outside = outside[piece[rows[outside]] == piece[columns[outside]]]
            ends = np.array([rows[outside], columns[outside]])
            # One solve serves all the contrasts with one zone.
            uses = np.bincount(ends.ravel())[ends]
            others, solved = np.where(uses[0] > uses[1], ends[::-1], ends)
            wanted, numbers = np.unique(solved, return_inverse=True)
            identity = sp.eye_array(self.size, format="csc")
            for start in range(0, len(wanted), _AT_ONCE):
                inverse = self._solve_sparse(identity[:, wanted[start : start + _AT_ONCE]])
                now = (start <= numbers) & (numbers < start + _AT_ONCE)
                result[outside[now]] = inverse[others[now], numbers[now] - start]
        return result

    def paired(self, left: sp.csr_array, right: sp.csr_array) -> np.ndarray:
        """The diagonal of left M⁻¹ rightᵀ."""
        in_left, in_right = (np.diff(rows.indptr).astype(int) for rows in (left, right))
        is_long = (np.minimum(in_left, in_right) > 1) & (in_left * in_right > _MOST_PAIRS)
        owners = np.repeat(np.arange(len(in_left)), in_left)
        counts = (in_right * ~is_long)[owners]
        first = np.repeat(np.arange(left.nnz), counts)
        second = runs(right.indptr[owners], counts)
        products = left.data[first] * right.data[second]
        products = products * self._entries(left.indices[first], right.indices[second])
        taken = self._woodbury[0]
        result = np.bincount(owners[first], products, len(in_left)) - np.vecdot(left @ taken, right @ taken)
        long = np.flatnonzero(is_long)
        for start in range(0, len(long), _AT_ONCE):
            rows = long[start : start + _AT_ONCE]
            result[rows] = np.vecdot(left[rows].toarray(), self.solve(right[rows].T).T)
        return result


def _digest(*matrices: Matrix) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for matrix in matrices:
        arrays = [matrix] if isinstance(matrix, np.ndarray) else [matrix.data, matrix.indices, matrix.indptr]
        for array in (np.array(matrix.shape), *arrays):
            digest.update(np.ascontiguousarray(array).ravel().data)
    return digest.digest()
