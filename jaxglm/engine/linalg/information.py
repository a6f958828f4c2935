"""An information matrix, and its Cholesky factorisation by blocks.

No row has two levels of one factor, so those levels form a diagonal block, which is eliminated first. Its
cross with another large factor is sparse. Only the Schur complement is dense: 3,000 territories and 60 other
coefficients cost a factorisation of 60 columns.

The zones of a large map take the place of such levels. Their penalty links neighbours, so their block is
sparse where that of a factor is diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxglm.engine.blas import blas_threads_for
from jaxglm.engine.linalg.cholesky import SparseCholesky
from jaxglm.engine.linalg.covariance import Covariance, Zones
from jaxglm.engine.linalg.sparse import Matrix, check_room_for, weighted_gram
from jaxglm.engine.linalg.symmetric import Symmetric, WithSquares, along, among, is_diagonal, with_squares

# A border with more entries than this is kept sparse.
_DENSE_BORDER = 1 << 22
# With this share of its entries, it is multiplied more quickly as a dense one.
_FULL_BORDER = 0.1


@dataclass(frozen=True)
class Information:
    """The matrix [[diag(pivots) + links, border], [borderᵀ, core]], at `outer` and `inner` places."""

    outer: np.ndarray
    inner: np.ndarray
    pivots: np.ndarray
    border: Matrix
    core: np.ndarray
    links: Symmetric | None = None

    @classmethod
    def of(cls, matrix: np.ndarray, outer: np.ndarray | None = None) -> Information:
        """A dense matrix, whose block among any `outer` coordinates is diagonal."""
        if outer is None:
            return cls(np.zeros(0, int), np.arange(len(matrix)), np.zeros(0), matrix[:0], matrix)
        inner = np.setdiff1d(np.arange(len(matrix)), outer)
        return cls(
            outer, inner, matrix[outer, outer], matrix[np.ix_(outer, inner)], matrix[np.ix_(inner, inner)]
        )

    def __len__(self) -> int:
        return len(self.outer) + len(self.inner)

    def _joined(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        result = np.empty((len(self), *inner.shape[1:]))
        result[self.outer] = outer
        result[self.inner] = inner
        return result

    @property
    def _outer_block(self) -> Symmetric:
        diagonal = sp.diags_array(self.pivots, shape=(len(self.outer),) * 2, format="csr")
        return diagonal if self.links is None else self.links + diagonal

    def diagonal(self) -> np.ndarray:
        outer = self.pivots if self.links is None else self.pivots + self.links.diagonal()
        return self._joined(outer, self.core.diagonal())

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        outer = right[self.outer]
        inner = right[self.inner]
        of_outer = (self.pivots * outer.T).T + self.border @ inner
        if self.links is not None:
            of_outer += self.links @ outer
        return self._joined(of_outer, self.border.T @ outer + self.core @ inner)

    def dense(self) -> np.ndarray:
        if not len(self.outer):
            return self.core
        check_room_for(len(self), len(self), "The information matrix")
        border = self.border if isinstance(self.border, np.ndarray) else self.border.toarray()
        matrix = np.zeros((len(self), len(self)))
        if self.links is not None:
            matrix[np.ix_(self.outer, self.outer)] = self.links.toarray()
        matrix[self.outer, self.outer] += self.pivots
        matrix[np.ix_(self.outer, self.inner)] = border
        matrix[np.ix_(self.inner, self.outer)] = border.T
        matrix[np.ix_(self.inner, self.inner)] = self.core
        return matrix

    def plus_diagonal(self, shift: np.ndarray) -> Information:
        return replace(
            self, pivots=self.pivots + shift[self.outer], core=self.core + np.diag(shift[self.inner])
        )

    def plus(self, matrix: Symmetric) -> Information:
        """The sum with a penalty."""
        if is_diagonal(matrix):
            return self.plus_diagonal(matrix.diagonal())
        parts = WithSquares.of(matrix)
        of_outer = parts.sparse[self.outer]
        columns = parts.columns[self.inner]
        core = self.core + among(matrix, self.inner).toarray()
        between = of_outer[:, self.inner]
        if columns.any():
            weighted = sp.csr_array(parts.columns[self.outer] * parts.weights)
            between = between + weighted @ sp.csr_array(columns.T)
        border = self.border + between if between.nnz else self.border
        block = of_outer[:, self.outer]
        pivots = block.diagonal()
        links = self.links
        if block.nnz > np.count_nonzero(pivots) or parts.columns[self.outer].any():
            more = with_squares(block - sp.diags_array(pivots), parts.columns[self.outer], parts.weights)
            links = _if_any(more if links is None else links + more)
        return Information(self.outer, self.inner, self.pivots + pivots, border, core, links)

    def plus_weighted_squares(self, rows: sp.csr_array) -> Callable[[np.ndarray], Information]:
        """From weights to the matrix plus rowsᵀ diag(weights) rows. An outer coordinate has its own rows."""
        of_outer = sp.csr_array((rows[:, self.outer] ** 2).T)
        of_inner = rows[:, self.inner]
        owners = np.repeat(np.arange(rows.shape[0]), np.diff(of_inner.indptr))
        entries = sp.csr_array(
            (np.ones(len(owners)), np.arange(len(owners)), of_inner.indptr), (rows.shape[0], len(owners))
        )
        first, second = (entries.T @ entries).nonzero()
        places = (of_inner.indices[first], of_inner.indices[second])
        products = of_inner.data[first] * of_inner.data[second]

        def with_weights(weights: np.ndarray) -> Information:
            core = self.core.copy()
            np.add.at(core, places, products * weights[owners[first]])
            return replace(self, pivots=self.pivots + of_outer @ weights, core=core)

        return with_weights

    def columns(self, places: np.ndarray) -> np.ndarray:
        """The columns of some inner coordinates."""
        inner = np.searchsorted(self.inner, places)
        border = self.border[:, inner]
        return self._joined(
            border if isinstance(border, np.ndarray) else border.toarray(), self.core[:, inner]
        )

    def plus_squares(self, rows: np.ndarray) -> Information:
        """The matrix plus rowsᵀ rows, for rows that involve no outer coordinate."""
        return replace(self, core=self.core + rows[:, self.inner].T @ rows[:, self.inner])

    def submatrix(self, kept: np.ndarray) -> Information:
        """The rows and columns at these rising positions."""
        if len(kept) == len(self):
            return self
        outer = np.flatnonzero(np.isin(self.outer, kept))
        inner = np.flatnonzero(np.isin(self.inner, kept))
        return Information(
            np.searchsorted(kept, self.outer[outer]),
            np.searchsorted(kept, self.inner[inner]),
            self.pivots[outer],
            self.border[outer][:, inner],
            self.core[np.ix_(inner, inner)],
            None if self.links is None else _if_any(among(self.links, outer)),
        )

    def through(self, basis: sp.csr_array) -> Information:
        """The matrix basisᵀ self basis, for a basis in which each coordinate keeps a row of its own."""
        size = basis.shape[1]
        of_outer = basis[self.outer]
        is_alone = np.bincount(basis.indices, minlength=size) == 1
        total = InformationSum(size, np.flatnonzero(is_alone & np.isin(np.arange(size), of_outer.indices)))
        of_inner = basis[self.inner][:, total.inner]
        everything = np.arange(size)
        mixed = of_outer.T @ (self.border @ of_inner)
        total.add(everything, everything, of_outer.T.multiply(self.pivots) @ of_outer)
        total.add(everything, total.inner, mixed)
        total.add(total.inner, everything, mixed.T)
        total.add(total.inner, total.inner, of_inner.T @ (of_inner.T @ self.core).T)
        return total.result() if self.links is None else total.result().plus(along(self.links, of_outer))

    def row_maxima(self, function: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """The largest function(rows, columns, entries) in each row, or else 0."""
        result = self._joined(
            function(self.outer, self.outer, self.diagonal()[self.outer]),
            function(self.inner[:, None], self.inner, self.core).max(axis=1, initial=0),
        )
        border = sp.coo_array(self.border)
        outer = self.outer[border.row]
        inner = self.inner[border.col]
        np.maximum.at(result, outer, function(outer, inner, border.data))
        np.maximum.at(result, inner, function(inner, outer, border.data))
        if self.links is not None:
            # The squares have no entry that stands out from their diagonal.
            links = sp.coo_array(WithSquares.of(self.links).sparse)
            rows = self.outer[links.row]
            np.maximum.at(result, rows, function(rows, self.outer[links.col], links.data))
        return result

    def eliminated(self) -> tuple[SparseCholesky | None, np.ndarray] | None:
        """The factorisation of the outer block if it has links, and the Schur complement of that block.

        There is neither unless the block is positive definite.
        """
        zones = None if self.links is None else SparseCholesky.of(self._outer_block)
        if zones is None and not (self.links is None and (self.pivots > 0).all()):
            return None
        with np.errstate(all="ignore"), blas_threads_for(len(self.inner)):
            if zones is None:
                explained = weighted_gram(self.border, 1 / self.pivots)
            else:
                explained = _dense_if_quicker(self.border).T @ zones.solve_border(self.border)
            return zones, np.subtract(self.core, explained, out=explained)

    def factorise(self, shift: np.ndarray | None = None) -> Factorisation | None:
        """Factorise the matrix plus diag(shift), or give None if that is not positive definite."""
        shifted = self if shift is None else self.plus_diagonal(shift)
        if (eliminated := shifted.eliminated()) is None:
            return None
        zones, complement = eliminated
        if not np.isfinite(complement).all():
            return None
        with blas_threads_for(len(self.inner)):
            # It is symmetric, and LAPACK overwrites its transpose without a copy.
            lower, failed = scipy.linalg.lapack.dpotrf(complement.T, lower=True, overwrite_a=True)
        if failed:
            return None
        pivots = shifted.pivots if zones is None else shifted.diagonal()[self.outer]
        return Factorisation(self.outer, self.inner, pivots, self.border, lower, self.diagonal(), zones)


def _dense_if_quicker(border: Matrix) -> Matrix:
    if isinstance(border, np.ndarray) or border.nnz < _FULL_BORDER * border.shape[0] * border.shape[1]:
        return border
    return border.toarray()


def _if_any(links: Symmetric) -> Symmetric | None:
    return links if links.nnz else None


class InformationSum:
    """Adds up an `Information` from blocks. An entry off the diagonal must be given on both sides of it."""

    def __init__(self, size: int, outer: np.ndarray) -> None:
        self.outer = outer
        self._is_outer = np.zeros(size, bool)
        self._is_outer[outer] = True
        self.inner = np.flatnonzero(~self._is_outer)
        check_room_for(len(self.inner), len(self.inner), "The information matrix")
        self._places = np.where(self._is_outer, self._is_outer.cumsum(), (~self._is_outer).cumsum()) - 1
        self._pivots = np.zeros(len(outer))
        self._core = np.zeros((len(self.inner), len(self.inner)))
        shape = (len(outer), len(self.inner))
        self._border = np.zeros(shape) if shape[0] * shape[1] <= _DENSE_BORDER else sp.csr_array(shape)
        self._links: Symmetric | None = None

    def add(self, rows: np.ndarray, columns: np.ndarray, block: np.ndarray | sp.sparray) -> None:
        """Add a block at these rows and columns."""
        if not isinstance(block, np.ndarray):
            entries = sp.coo_array(block)
            self._add_entries(rows[entries.row], columns[entries.col], entries.data)
            return
        if not len(self.outer):
            self._core[rows[:, None], columns] += block
            return
        is_outer = self._is_outer[rows]
        is_inner = ~self._is_outer[columns]
        places = self._places[columns[is_inner]]
        by_inner = block[:, is_inner]
        self._core[self._places[rows[~is_outer], None], places] += by_inner[~is_outer]
        if is_outer.any():
            part = by_inner[is_outer]
            self._add_to_border(*np.broadcast_arrays(self._places[rows[is_outer], None], places, part))
            if not is_inner.all():
                shared, row, column = np.intersect1d(rows, columns[~is_inner], True, return_indices=True)
                self._pivots[self._places[shared]] += block[:, ~is_inner][row, column]
                if not len(shared):
                    # These are one map's zones in two predictors.
                    self.add(rows[is_outer], columns[~is_inner], sp.coo_array(block[is_outer][:, ~is_inner]))

    def _add_entries(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        outer_row = self._is_outer[rows]
        outer_column = self._is_outer[columns]
        rows = self._places[rows]
        columns = self._places[columns]
        in_core = ~outer_row & ~outer_column
        in_border = outer_row & ~outer_column
        in_diagonal = outer_row & outer_column & (rows == columns)
        if (in_links := outer_row & outer_column & (rows != columns) & (values != 0)).any():
            links = sp.csr_array(
                (values[in_links], (rows[in_links], columns[in_links])), (len(self.outer),) * 2
            )
            self._links = links if self._links is None else self._links + links
        self._core[rows[in_core], columns[in_core]] += values[in_core]
        self._pivots[rows[in_diagonal]] += values[in_diagonal]
        self._add_to_border(rows[in_border], columns[in_border], values[in_border])

    def _add_to_border(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        if isinstance(self._border, np.ndarray):
            self._border[rows, columns] += values
        elif values.size:
            self._border += sp.csr_array(
                (values.ravel(), (rows.ravel(), columns.ravel())), self._border.shape
            )

    def result(self) -> Information:
        return Information(self.outer, self.inner, self._pivots, self._border, self._core, self._links)


@dataclass(frozen=True)
class Factorisation:
    """An `Information` with the Cholesky factor `lower` of its Schur complement, and its own `diagonal`.

    `pivots` is the diagonal of the outer block. If that block has links, `zones` is its factorisation.
    """

    outer: np.ndarray
    inner: np.ndarray
    pivots: np.ndarray
    border: Matrix
    lower: np.ndarray
    diagonal: np.ndarray
    zones: SparseCholesky | None = None

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def smallest_pivot(self) -> float:
        """The least share of a coordinate's information that the earlier ones leave unexplained."""
        information = self.diagonal[self.inner]
        informed = information > 0
        of_zones = 1 if self.zones is None else self.zones.smallest_pivot
        return float((self.lower.diagonal()[informed] ** 2 / information[informed]).min(initial=of_zones))

    @property
    def log_determinant(self) -> float:
        of_outer = np.log(self.pivots).sum() if self.zones is None else self.zones.log_determinant
        return float(of_outer + 2 * np.log(self.lower.diagonal()).sum())

    def solve_outer(self, right: np.ndarray) -> np.ndarray:
        """Divide by the outer block."""
        return (right.T / self.pivots).T if self.zones is None else self.zones.solve(right)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Divide a vector, or each column of a matrix, by the information."""
        result = np.zeros(right.shape)
        with np.errstate(all="ignore"):
            reduced = right[self.inner] - self.border.T @ self.solve_outer(right[self.outer])
            result[self.inner] = scipy.linalg.cho_solve((self.lower, True), reduced, check_finite=False)
            result[self.outer] = self.solve_outer(right[self.outer] - self.border @ result[self.inner])
        return result

    def random_slope(self, generator: np.random.Generator) -> np.ndarray:
        """A normal vector whose covariance is the information."""
        noise = generator.standard_normal(self.size)
        outer = noise[self.outer] * np.sqrt(self.pivots)
        if self.zones is not None:
            root = self.zones.root
            outer = root @ generator.standard_normal(root.shape[1])
        noise[self.inner] = self.lower @ noise[self.inner] + self.border.T @ self.solve_outer(outer)
        noise[self.outer] = outer
        return noise

    def inverse_of_core(self) -> np.ndarray:
        """The part of the inverse that is among the inner coordinates."""
        with blas_threads_for(len(self.inner)):
            lower = scipy.linalg.lapack.dpotri(self.lower, lower=True)[0]
        inverse = lower + lower.T
        np.fill_diagonal(inverse, lower.diagonal())
        return inverse.T

    def inverse(self) -> Covariance:
        diagonal = np.zeros(self.size)
        root = self.lower
        if len(root):
            with blas_threads_for(len(root)):
                root = scipy.linalg.lapack.dtrtri(self.lower, lower=True)[0].T
        order = np.argsort(np.concatenate([self.outer, self.inner]))
        if self.zones is not None:
            factor = np.vstack([self.zones.solve_border(self.border) @ -root, root])[order]
            placement = sp.eye_array(self.size, len(self.outer), format="csr")[order]
            return Covariance(diagonal, factor, zones=Zones(placement, self.zones))
        diagonal[self.outer] = 1 / self.pivots
        if isinstance(self.border, np.ndarray):
            return Covariance(
                diagonal, np.vstack([-(self.border / self.pivots[:, None]) @ root, root])[order]
            )
        loadings = sp.vstack([sp.diags_array(-1 / self.pivots) @ self.border, sp.eye_array(len(root))])
        return Covariance(diagonal, root, sp.csr_array(loadings)[order])
