"""The normal prior of all that is integrated out, as a function of the variance parameters τ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from jaxglm.engine.penalty import Penalty

# An eigenvalue of a penalty below this share of its largest belongs to the null space.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Prior:
    """τ has the entries of each grouping's factor L, and then the log strength of each penalty.

    L is linear in its parameters and they are not bounded, so a variance of 0 or a correlation of ±1 is an
    ordinary maximum.

    Attributes:
        bases: For each grouping, the matrix that each of its parameters multiplies in L.
        integrated: The places in θ of the coefficients that are integrated out. Their prior is flat, but for
            the penalties.
        penalties: Quadratic penalties on those coefficients, at a strength of 1.
    """

    bases: tuple[np.ndarray, ...]
    integrated: np.ndarray
    penalties: tuple[Penalty, ...] = ()

    @cached_property
    def spans(self) -> list[slice]:
        """Each grouping's parameters in τ."""
        ends = np.cumsum([len(basis) for basis in self.bases]).tolist()
        return [slice(end - len(basis), end) for basis, end in zip(self.bases, ends, strict=True)]

    @property
    def size(self) -> int:
        return sum(map(len, self.bases)) + len(self.penalties)

    def factors(self, tau: np.ndarray) -> list[np.ndarray]:
        return [np.tensordot(tau[span], basis, 1) for span, basis in zip(self.spans, self.bases, strict=True)]

    def along_factors(self, slopes: Sequence[np.ndarray]) -> np.ndarray:
        """A gradient along each L, as one along its parameters."""
        parts = [np.tensordot(basis, slope, 2) for basis, slope in zip(self.bases, slopes, strict=True)]
        return np.concatenate([np.zeros(0), *parts])

    @cached_property
    def _matrices(self) -> np.ndarray:
        matrices = [
            penalty.matrix[self.integrated][:, self.integrated].toarray() for penalty in self.penalties
        ]
        return np.reshape(matrices, (len(matrices), len(self.integrated), len(self.integrated)))

    def precisions(self, tau: np.ndarray) -> np.ndarray:
        """Each penalty's matrix at its strength, among the integrated coefficients."""
        return np.exp(tau[self.size - len(self.penalties) :])[:, None, None] * self._matrices

    @cached_property
    def _range(self) -> np.ndarray:
        """A basis of the directions that some penalty restrains."""
        if not self.penalties:
            return np.zeros((len(self.integrated), 0))
        return scipy.linalg.orth(sum(x / np.linalg.norm(x) for x in self._matrices), _RANK_TOLERANCE)

    def normaliser(self, tau: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior's constant, less Laplace's, and its slope along each log strength."""
        parts = self._range.T @ self.precisions(tau) @ self._range
        total = parts.sum(axis=0)
        flat = len(self.integrated) - len(total)
        slopes = np.array([np.trace(np.linalg.solve(total, part)) / 2 for part in parts])
        return (np.linalg.slogdet(total)[1] + flat * math.log(2 * math.pi)) / 2, slopes
