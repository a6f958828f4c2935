"""A quadratic penalty on the coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jaxglm.engine.linalg.covariance import Covariance


@dataclass(frozen=True)
class Penalty:
    """The amount ½ θᵀ matrix θ, which is taken off the log-likelihood."""

    matrix: sp.csr_array

    @classmethod
    def ridge(cls, strengths: np.ndarray) -> Penalty:
        penalised = np.flatnonzero(strengths)
        return cls(sp.csr_array((strengths[penalised], (penalised, penalised)), (len(strengths),) * 2))

    def __bool__(self) -> bool:
        return bool(self.matrix.nnz)

    def value(self, theta: np.ndarray) -> float:
        return float(theta @ self.gradient(theta) / 2)

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return self.matrix @ theta

    def shrinkage(self, covariance: Covariance) -> np.ndarray:
        """The degrees of freedom that it takes from each coordinate: the diagonal of matrix @ covariance."""
        strengths = self.matrix.diagonal()
        if self.matrix.nnz == np.count_nonzero(strengths):
            return strengths * covariance.variances
        shared = np.einsum("ij,ij->i", covariance.factor_of(self.matrix), covariance.factor)
        return strengths * covariance.diagonal + shared
