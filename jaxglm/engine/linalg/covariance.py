"""The covariance of estimates, in a form that stays small for thousands of levels or zones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxglm.design.matrices import diagonal_matrix
from jaxglm.engine.blas import blas_threads_for
from jaxglm.engine.linalg.cholesky import SparseCholesky
from jaxglm.engine.linalg.sparse import Matrix, check_room_for, sampled_product
from jaxglm.engine.linalg.symmetric import Symmetric, WithSquares, along

# A trace's slope is taken over this share of a penalty, to either side.
_DIFFERENCE = 1e-4
# A map's part of a covariance is made dense by way of about this many arrays of its size.
_COPIES = 3


class Zones(NamedTuple):
    """The covariance that a map's zones would have if all else were known: placement M⁻¹ placementᵀ."""

    placement: sp.csr_array
    information: SparseCholesky

    def times(self, right: np.ndarray) -> np.ndarray:
        return self.placement @ self.information.solve(self.placement.T @ right)

    def paired(self, left: sp.csr_array, right: sp.csr_array) -> np.ndarray:
        """The covariance of each combination in `left` with that in the same row of `right`."""
        return self.information.paired(*(sp.csr_array(rows @ self.placement) for rows in (left, right)))

    def variances_of(self, rows: sp.csr_array) -> np.ndarray:
        return np.maximum(self.paired(rows, rows), 0)

    @property
    def width(self) -> int:
        """The number of columns in its factor, which is placement M⁻¹ C for CCᵀ = M."""
        return sum(self.information.columns.shape)

    def factor_of(self, rows: Matrix) -> np.ndarray:
        check_room_for(_COPIES * rows.shape[0], self.width, "The covariance beside a map")
        return (self.information.root.T @ self.information.solve((rows @ self.placement).T)).T

    def factor_times(self, vector: np.ndarray) -> np.ndarray:
        return self.placement @ self.information.solve(self.information.root @ vector)

    def trace_of_square(self, matrix: sp.csr_array) -> float:
        """The trace of (matrix @ covariance)², for a part of the penalty that is in M.

        That is how fast the trace of matrix @ covariance falls as the matrix is added to M.
        """
        part = along(matrix, self.placement)
        identity = sp.eye_array(self.information.size, format="csr")
        less, more = (
            SparseCholesky((self.information.sparse + step * part).sorted_indices(), self.information.columns)
            .paired(part, identity)
            .sum()
            for step in (-_DIFFERENCE, _DIFFERENCE)
        )
        return (less - more) / (2 * _DIFFERENCE)


@dataclass(frozen=True)
class Covariance:
    """The covariance diag(diagonal) + F Fᵀ.

    F is `root` itself or, where two large factors would make that too big, the sparse `loadings` times it.
    A large map gives F a further column for each of its `zones`. Those columns are made only on request.
    """

    diagonal: np.ndarray
    root: np.ndarray
    loadings: sp.csr_array | None = None
    zones: Zones | None = None

    @property
    def without_zones(self) -> Covariance:
        return self if self.zones is None else replace(self, zones=None)

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray, Callable[[sp.csr_array], np.ndarray] | None]:
        """The diagonal, the rest of F, and a function for the variances that the zones add."""
        return self.diagonal, self.without_zones.factor, self.zones.variances_of if self.zones else None

    @cached_property
    def variances(self) -> np.ndarray:
        if self.loadings is None and self.zones is None:
            return self.diagonal + np.einsum("ij,ij->i", self.root, self.root)
        return self.variances_of(self._identity)

    @property
    def _identity(self) -> sp.csr_array:
        return sp.eye_array(len(self.diagonal), format="csr")

    def variances_of(self, rows: sp.csr_array, centre: np.ndarray | None = None) -> np.ndarray:
        """The variance of each linear combination in `rows`, less the one combination `centre`."""
        centre = np.zeros(len(self.diagonal)) if centre is None else centre
        separate = rows**2 @ self.diagonal - 2 * (rows @ (centre * self.diagonal)) + centre**2 @ self.diagonal
        if self.zones is not None:
            with_centre = self.zones.times(centre)
            separate += self.zones.variances_of(rows) - 2 * (rows @ with_centre) + centre @ with_centre
        result = np.maximum(separate, 0)
        shift = self.without_zones.factor_of(centre)
        if self.loadings is None:
            return result + ((rows @ self.root - shift) ** 2).sum(axis=1)
        loadings = sp.csr_array(rows @ self.loadings)
        squares = loadings.copy()
        with blas_threads_for(len(self.root)):
            squares.data *= sampled_product(loadings, self.root @ self.root.T)
        return result + np.maximum(
            squares.sum(axis=1) - 2 * (loadings @ (self.root @ shift)) + shift @ shift, 0
        )

    def times(self, right: np.ndarray) -> np.ndarray:
        """The product with a vector or a matrix."""
        rest = self.without_zones
        product = (self.diagonal * right.T).T + rest.factor_times(rest.factor_of(right.T).T)
        return product if self.zones is None else product + self.zones.times(right)

    def diagonal_of_product(self, matrix: Symmetric) -> np.ndarray:
        """The diagonal of matrix @ covariance."""
        parts = WithSquares.of(matrix)
        rest = self.without_zones
        rows = np.flatnonzero(np.diff(parts.sparse.indptr))
        result = parts.sparse.diagonal() * self.diagonal
        result[rows] += np.vecdot(rest.factor_of(parts.sparse[rows]), rest.factor[rows])
        if self.zones is not None:
            result += self.zones.paired(parts.sparse, self._identity)
        return result + (parts.columns * self.times(parts.columns)) @ parts.weights

    def traces_of_products(self, penalties: Sequence[Symmetric]) -> np.ndarray:
        """The trace of S @ covariance @ T @ covariance, for each two penalties that are in the information.

        Between two that differ, only the part that they share through `root` is counted.
        """
        parts = [WithSquares.of(penalty) for penalty in penalties]
        factor = self.without_zones.factor
        with blas_threads_for(factor.shape[1]):
            shares = np.array([(factor.T @ (part.sparse @ factor)).ravel() for part in parts])
        traces = shares @ shares.T
        for index, part in enumerate(parts):
            pulls = part.sparse @ factor
            with_diagonal = 2 * np.vecdot(pulls, pulls) + part.sparse**2 @ self.diagonal
            traces[index, index] += self.diagonal @ with_diagonal
            if self.zones is not None and self.zones.placement[part.sparse.diagonal() > 0].nnz:
                traces[index, index] += 2 * np.vdot(pulls, self.zones.times(pulls))
                traces[index, index] += self.zones.trace_of_square(part.sparse)
            if len(part.weights):
                moved = self.times(part.columns)
                traces[index] += [np.vecdot(moved.T, moved.T @ x) @ part.weights for x in parts]
                traces[:, index] += [np.vecdot(moved.T, moved.T @ x.sparse) @ part.weights for x in parts]
        return traces

    @property
    def width(self) -> int:
        """The number of columns in F."""
        return self.root.shape[1] + (self.zones.width if self.zones else 0)

    def factor_of(self, rows: Matrix) -> np.ndarray:
        """The product rows @ F: the part of some linear combinations' standard errors that they may share."""
        product = (rows if self.loadings is None else rows @ self.loadings) @ self.root
        return product if self.zones is None else np.hstack([product, self.zones.factor_of(rows)])

    def factor_times(self, vector: np.ndarray) -> np.ndarray:
        """The product F @ vector."""
        count = self.root.shape[1]
        product = self.root @ vector[:count]
        product = product if self.loadings is None else self.loadings @ product
        return product if self.zones is None else product + self.zones.factor_times(vector[count:])

    @property
    def factor(self) -> np.ndarray:
        """The matrix F, made dense."""
        if self.zones is not None:
            return self.factor_of(self._identity)
        if self.loadings is None:
            return self.root
        check_room_for(len(self.diagonal), self.root.shape[1], "The covariance")
        return self.loadings @ self.root

    def dense(self) -> np.ndarray:
        size = len(self.diagonal)
        check_room_for(size * (_COPIES if self.zones else 1), size, "The covariance")
        factor = self.without_zones.factor
        matrix = factor @ factor.T
        matrix[np.diag_indices_from(matrix)] += self.diagonal
        if self.zones is not None:
            half = self.zones.placement @ self.zones.information.solve(self.zones.placement.T) / 2
            matrix += half + half.T
        return matrix

    def mapped(self, matrix: sp.csr_array) -> Covariance:
        """The covariance of matrix @ estimates. It must not mix those that have a part in `diagonal`."""
        diagonal = matrix**2 @ self.diagonal if self.diagonal.any() else np.zeros(matrix.shape[0])
        zones = None
        if self.zones is not None and (placement := sp.csr_array(matrix @ self.zones.placement)).nnz:
            zones = self.zones._replace(placement=placement)
        if self.loadings is None:
            return Covariance(diagonal, matrix @ self.root, zones=zones)
        return Covariance(diagonal, self.root, sp.csr_array(matrix @ self.loadings), zones)

    def scaled(self, multiples: np.ndarray) -> Covariance:
        """The covariance with each variance multiplied by a number, and the same correlations."""
        return self.mapped(diagonal_matrix(np.sqrt(multiples)))

    def plus(self, other: Covariance) -> Covariance:
        """The covariance of the sum of two independent vectors."""
        diagonal = self.diagonal + other.diagonal
        zones = self.zones or other.zones
        if self.zones and other.zones:
            placements, both = zip(self.zones, other.zones, strict=True)
            sparse = sp.csr_array(sp.block_diag([each.sparse for each in both])).sorted_indices()
            columns = scipy.linalg.block_diag(*(each.columns for each in both))
            zones = Zones(sp.hstack(placements, format="csr"), SparseCholesky(sparse, columns))
        if self.loadings is None and other.loadings is None:
            return Covariance(diagonal, np.hstack([self.root, other.root]), zones=zones)
        parts = [
            (sp.csr_array(part.root), np.eye(part.root.shape[1]))
            if part.loadings is None
            else (part.loadings, part.root)
            for part in (self, other)
        ]
        loadings, roots = zip(*parts, strict=True)
        return Covariance(diagonal, scipy.linalg.block_diag(*roots), sp.hstack(loadings, format="csr"), zones)
