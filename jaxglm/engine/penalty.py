"""Penalties on the coordinates: quadratic ones, and the lasso."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jaxglm.design.matrices import block_diagonal, diagonal_matrix
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.linalg.symmetric import Symmetric, is_diagonal


@dataclass(frozen=True)
class Penalty:
    """The amount ½ θᵀ matrix θ + slope @ θ, which is taken off the log-likelihood."""

    matrix: Symmetric
    slope: np.ndarray | float = 0.0

    @classmethod
    def ridge(cls, strengths: np.ndarray) -> Penalty:
        return cls(diagonal_matrix(strengths))

    def __bool__(self) -> bool:
        return bool(self.matrix.nnz or np.count_nonzero(self.slope))

    def value(self, theta: np.ndarray) -> float:
        return float(theta @ (self.matrix @ theta / 2 + self.slope))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return self.matrix @ theta + self.slope

    def shrinkage(self, covariance: Covariance) -> np.ndarray:
        """The degrees of freedom that it takes from each coordinate: the diagonal of matrix @ covariance."""
        if covariance.zones is None and is_diagonal(self.matrix):
            return self.matrix.diagonal() * covariance.variances
        return covariance.diagonal_of_product(self.matrix)


@dataclass(frozen=True)
class Lasso:
    """The amount Σ weights × |matrix @ θ + offsets|. A row has one coordinate, or the difference of two.

    `terms` has the label of the term that each row belongs to.
    """

    matrix: sp.csr_array
    offsets: np.ndarray
    weights: np.ndarray
    terms: np.ndarray

    @classmethod
    def none(cls, size: int) -> Lasso:
        return cls(sp.csr_array((0, size)), np.zeros(0), np.zeros(0), np.zeros(0, str))

    @classmethod
    def joined(cls, parts: Sequence[Lasso]) -> Lasso:
        """Join the lassos on consecutive parts of θ."""
        matrix = block_diagonal([part.matrix for part in parts])
        offsets = np.concatenate([part.offsets for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        return cls(matrix, offsets, weights, np.concatenate([part.terms for part in parts]))

    def __len__(self) -> int:
        return len(self.weights)

    def rows(self, theta: np.ndarray) -> np.ndarray:
        return self.matrix @ theta + self.offsets

    def value(self, theta: np.ndarray) -> float:
        return float(self.weights @ np.abs(self.rows(theta)))
