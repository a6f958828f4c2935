"""The normal prior of all that is integrated out, as a function of the variance parameters τ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxglm.engine.linalg.symmetric import Symmetric


@dataclass(frozen=True)
class Prior:
    """τ has the entries of each grouping's factor L, and then the log strength of each penalty.

    L is linear in its parameters and they are not bounded, so a variance of 0 or a correlation of ±1 is an
    ordinary maximum.

    Attributes:
        bases: For each grouping, the matrix that each of its parameters multiplies in L.
        integrated: The places in θ of the coefficients that are integrated out. Their prior is flat, but for
            the penalties.
        penalties: Quadratic penalties among those coefficients, at a log strength of 0.
        spectra: Each penalty's eigenvalues, along directions that all share. Only the directions that some
            penalty restrains are listed, and the eigenvalues along one may all be scaled alike.
        profiled: Where those stand among `integrated` that are only maximised, and are not in the
            determinant.
    """

    bases: tuple[np.ndarray, ...]
    integrated: np.ndarray
    penalties: tuple[Symmetric, ...] = ()
    spectra: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    profiled: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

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

    def _strengths(self, tau: np.ndarray) -> np.ndarray:
        return np.exp(tau[len(tau) - len(self.penalties) :])

    def precisions(self, tau: np.ndarray) -> list[Symmetric]:
        """Each penalty at its strength."""
        return [x * matrix for x, matrix in zip(self._strengths(tau), self.penalties, strict=True)]

    def precision(self, tau: np.ndarray) -> Symmetric:
        return sum(self.precisions(tau), sp.csr_array((len(self.integrated),) * 2))

    def shares(self, tau: np.ndarray) -> np.ndarray:
        """Each penalty's share of the precision along each direction of the spectra."""
        parts = self._strengths(tau)[:, None] * self.spectra
        return parts / parts.sum(axis=0)

    def normaliser(self, tau: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior's constant, less Laplace's, and its slope along each log strength."""
        flat = len(self.integrated) - len(self.profiled) - self.spectra.shape[1]
        log_determinant = np.log(self._strengths(tau) @ self.spectra).sum()
        return (log_determinant + flat * math.log(2 * math.pi)) / 2, self.shares(tau).sum(axis=1) / 2
