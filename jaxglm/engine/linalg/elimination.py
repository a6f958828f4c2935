"""The pattern of a sparse Cholesky factor, and the inverse on that pattern (Takahashi's equations).

Columns that follow each other and have the same rows below them form a *supernode*. With J for its columns
and R for those rows, the inverse Z of LDLᵀ has

    Z[R, J] = −Z[R, R] T,   Z[J, J] = (L[J, J] D[J] L[J, J]ᵀ)⁻¹ − Tᵀ Z[R, J],   where T = L[R, J] L[J, J]⁻¹.

Z[R, R] lies within the pattern, in later columns. So the supernodes are taken from the last, in batches.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxglm.data.memory import free_memory
from jaxglm.errors import DataError

# With its pivots kept on the diagonal, SuperLU's LU of a symmetric matrix is L times DLᵀ.
_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
# For each entry of the supernodes' squares, the factorisation and the inverse hold about so many bytes.
_BYTES_PER_ENTRY = 12


def superlu(matrix: sp.csc_array) -> Any:
    """Factorise a matrix in the order that it has. A map's supernodes are narrow, so panels do not pay."""
    from scipy.sparse.linalg import splu

    return splu(matrix, "NATURAL", relax=1, panel_size=1, **_SYMMETRIC)


class _Batch(NamedTuple):
    """Supernodes of one shape, none of which needs another. The last two are places in the pattern.

    Attributes:
        columns: The columns J of each.
        own: Its entries [J and then R, J]. One above the diagonal stands for its mirror.
        below: Its entries [R, R].
    """

    columns: np.ndarray
    own: np.ndarray
    below: np.ndarray


@dataclass(frozen=True, eq=False)
class Pattern:
    """A symmetric pattern in an `order` that keeps its factor sparse.

    `reordered` is the pattern in that order. Its data is each entry's place in the data of the matrix.
    `firsts` has the first column of each supernode, and `rows_of` that column's rows from the diagonal down.
    """

    order: np.ndarray
    reordered: sp.csc_array
    firsts: np.ndarray
    rows_of: list[np.ndarray]

    @staticmethod
    def of(matrix: sp.csr_array) -> Pattern:
        """A fit factorises one pattern many times, so the last few are kept."""
        return _pattern(matrix.indices.astype(np.int32).tobytes(), matrix.indptr.astype(np.int32).tobytes())

    @cached_property
    def _keys(self) -> np.ndarray:
        """Column × size + row, for each entry of the factor. They rise."""
        size = len(self.order)
        firsts, rows_of = self.firsts, self.rows_of
        widths = np.diff(firsts, append=size)
        lengths = np.array([len(rows) for rows in rows_of])
        skipped = np.arange(size) - np.repeat(firsts, widths)
        counts = np.repeat(lengths, widths) - skipped
        starts = np.repeat(lengths.cumsum() - lengths, widths) + skipped
        return np.repeat(np.arange(size) * size, counts) + np.concatenate(rows_of)[runs(starts, counts)]

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.minimum(rows, columns) * np.int64(len(self.order)) + np.maximum(rows, columns)

    @cached_property
    def _places(self) -> sp.csr_array:
        """The matrix's own pattern, with each entry's place in the factor's, counted from 1."""
        entries = sp.coo_array(self.reordered)
        places = np.searchsorted(self._keys, self._key(entries.row, entries.col)) + 1
        return sp.csr_array((places, (self.order[entries.row], self.order[entries.col])), entries.shape)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries stand in the factor's pattern, or −1 for one that the matrix lacks."""
        return np.ravel(self._places[rows, columns]) - 1

    @cached_property
    def _batches(self) -> list[_Batch]:
        firsts, rows_of = self.firsts, self.rows_of
        widths = np.diff(firsts, append=len(self.order)).tolist()
        owners = np.repeat(np.arange(len(firsts)), widths)
        heights = [0] * len(firsts)
        shapes: dict[tuple[int, int, int], list[np.ndarray]] = {}
        for node, (rows, width) in enumerate(zip(rows_of, widths, strict=True)):
            shapes.setdefault((heights[node], width, len(rows)), []).append(rows)
            if len(rows) > width:
                parent = owners[rows[width]]
                heights[parent] = max(heights[parent], heights[node] + 1)
        batches = []
        for (_, width, length), members in sorted(shapes.items(), reverse=True):
            rows = np.array(members)
            first, second = np.triu_indices(length)
            places = np.empty((len(rows), length, length), np.int32)
            places[:, first, second] = places[:, second, first] = np.searchsorted(
                self._keys, self._key(rows[:, first], rows[:, second])
            )
            batches.append(_Batch(rows[:, :width], places[:, :, :width], places[:, width:, width:]))
        return batches

    def inverse(self, lower: sp.csc_array, pivots: np.ndarray) -> np.ndarray:
        """The inverse of lower diag(pivots) lowerᵀ, on the factor's pattern."""
        lower = lower.sorted_indices()
        factor = lower.data
        if len(factor) != len(self._keys):
            # SuperLU leaves out the entries that are exactly 0.
            entries = sp.coo_array(lower)
            factor = np.zeros(len(self._keys))
            factor[np.searchsorted(self._keys, self._key(entries.row, entries.col))] = entries.data
        result = np.empty(len(factor))
        for columns, own, below in self._batches:
            width = columns.shape[1]
            shares = factor[own[:, width:]]
            square = 1 / pivots[columns][:, :, None]
            if width > 1:
                inverse = np.linalg.inv(np.tril(factor[own[:, :width]]))
                shares = shares @ inverse
                square = inverse.mT @ (square * inverse)
            product = result[below] @ shares
            result[own[:, width:]] = -product
            result[own[:, :width]] = square + shares.mT @ product
        return result


@lru_cache(maxsize=3)
def _pattern(indices: bytes, indptr: bytes) -> Pattern:
    from scipy.sparse.linalg import spilu

    columns, ends = np.frombuffer(indices, np.int32), np.frombuffer(indptr, np.int32)
    shape = (len(ends) - 1,) * 2
    ones = sp.csc_array((np.ones(len(columns)), columns, ends), shape)
    # SciPy gives the minimum degree order only with a factor, so take the roughest factor of any such matrix.
    definite = sp.csc_array(ones + sp.diags_array(np.diff(ends) + 1.0))
    rough = spilu(definite, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC)
    order = np.argsort(rough.perm_c)
    numbered = sp.csr_array((np.arange(len(columns)), columns, ends), shape)
    reordered = sp.csc_array(numbered[order][:, order]).sorted_indices()
    return Pattern(order, reordered, *_supernodes(reordered))


def _supernodes(matrix: sp.csc_array) -> tuple[np.ndarray, list[np.ndarray]]:
    """The first column of each supernode, and the rows of that column from the diagonal down."""
    lower = sp.csc_array(sp.tril(matrix, -1))
    indices, ends = lower.indices.tolist(), lower.indptr.tolist()
    # A column has the rows of its own, and those of the columns whose first row it is.
    handed: dict[int, list[set[int]]] = {}
    firsts, rows_of = [], []
    last: set[int] = set()
    room = free_memory() / _BYTES_PER_ENTRY
    for column in range(lower.shape[0]):
        continuing = len(last) - 1 if column in last else -1
        *others, rows = sorted(handed.pop(column, []) or [set[int]()], key=len)
        rows.update(indices[ends[column] : ends[column + 1]], *others)
        rows.discard(column)
        if len(rows) != continuing:
            firsts.append(column)
            rows_of.append(np.array([column, *sorted(rows)]))
            if (room := room - len(rows_of[-1]) ** 2) < 0:
                raise DataError(
                    f"The pairs in neighbours= link {lower.shape[0]:,} zones too widely for the map to "
                    "be sparse, and it would not fit in memory. Pair only zones that touch."
                )
        if rows:
            handed.setdefault(min(rows), []).append(rows)
        last = rows
    return np.array(firsts), rows_of


def runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """So many consecutive numbers from each start, joined."""
    return np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
