"""Factorising an information matrix, and finding the columns that repeat others.

The levels of one factor form a diagonal block, which is eliminated first. A model with 3,000 territories
and 60 other coefficients then costs a Cholesky factorisation of 60 columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

# A column is aliased if the others explain all but this share of its sum of squares.
ALIAS_TOLERANCE = 1e-11
# Entries of a null vector below this share of its largest are rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Covariance:
    """A covariance as diag(diagonal) + factor @ factor.T, which is small even for thousands of levels."""

    diagonal: np.ndarray
    factor: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return self.diagonal + np.einsum("ij,ij->i", self.factor, self.factor)

    def dense(self) -> np.ndarray:
        matrix = self.factor @ self.factor.T
        matrix[np.diag_indices_from(matrix)] += self.diagonal
        return matrix

    def scaled(self, multiple: float | np.ndarray) -> Covariance:
        """The covariance with all variances, or each, multiplied by a number, and the same correlations."""
        return Covariance(self.diagonal * multiple, self.factor * np.sqrt(np.reshape(multiple, (-1, 1))))


@dataclass(frozen=True)
class _Split:
    """A matrix [[diag(pivots), B], [Bᵀ, C]], as `coupling` = B / pivots and `core` = C − Bᵀ coupling."""

    outer: np.ndarray
    inner: np.ndarray
    pivots: np.ndarray
    coupling: np.ndarray
    core: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, free: np.ndarray, diagonal: np.ndarray, shift: np.ndarray) -> _Split:
        outer = diagonal[free[diagonal]]
        inner = np.setdiff1d(np.flatnonzero(free), outer, assume_unique=True)
        pivots = matrix[outer, outer] + shift[outer]
        border = matrix[np.ix_(inner, outer)].T
        with np.errstate(all="ignore"):
            coupling = border / pivots[:, None]
            core = matrix[np.ix_(inner, inner)] + np.diag(shift[inner]) - border.T @ coupling
        return cls(outer, inner, pivots, coupling, core)


@dataclass(frozen=True)
class Factorisation:
    """A Cholesky factorisation that takes a diagonal block first. `diagonal` is that of the whole matrix."""

    diagonal: np.ndarray
    split: _Split
    lower: np.ndarray

    @classmethod
    def of(
        cls, matrix: np.ndarray, diagonal: np.ndarray, shift: np.ndarray | None = None
    ) -> Factorisation | None:
        """Factorise matrix + diag(shift), or give None if that is not positive definite."""
        size = len(matrix)
        split = _Split.of(matrix, np.ones(size, bool), diagonal, np.zeros(size) if shift is None else shift)
        if not (split.pivots > 0).all() or not np.isfinite(split.core).all():
            return None
        try:
            return cls(
                matrix.diagonal().copy(),
                split,
                scipy.linalg.cholesky(split.core, lower=True, check_finite=False),
            )
        except scipy.linalg.LinAlgError:
            return None

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def smallest_pivot(self) -> float:
        """The least share of a coordinate's information that the earlier ones leave unexplained."""
        information = self.diagonal[self.split.inner]
        return float(
            (self.lower.diagonal()[information > 0] ** 2 / information[information > 0]).min(initial=1)
        )

    def solve(self, vector: np.ndarray) -> np.ndarray:
        split = self.split
        result = np.zeros(self.size)
        with np.errstate(all="ignore"):
            reduced = vector[split.inner] - split.coupling.T @ vector[split.outer]
            result[split.inner] = scipy.linalg.cho_solve((self.lower, True), reduced, check_finite=False)
            result[split.outer] = vector[split.outer] / split.pivots - split.coupling @ result[split.inner]
        return result

    def inverse(self) -> Covariance:
        split = self.split
        diagonal = np.zeros(self.size)
        factor = np.zeros((self.size, len(split.inner)))
        diagonal[split.outer] = 1 / split.pivots
        factor[split.inner] = scipy.linalg.solve_triangular(
            self.lower, np.eye(len(split.inner)), lower=True
        ).T
        factor[split.outer] = -split.coupling @ factor[split.inner]
        return Covariance(diagonal, factor)


def find_aliased(gram: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, sp.csc_array]:
    """The columns that earlier columns explain, and for each the null vector with a 1 in its place."""
    size = len(gram)
    norms = np.sqrt(np.maximum(gram.diagonal(), 0))
    empty = np.flatnonzero(norms == 0)
    null = _null_space(gram, norms, diagonal)
    repeats = _last_independent_rows(null)
    null = scipy.linalg.solve(null[repeats].T, null.T).T
    null[np.abs(null) < _ROUNDING * np.abs(null).max(axis=0, initial=0)] = 0
    null *= norms[repeats] / np.where(norms == 0, 1, norms)[:, None]
    vectors = sp.hstack([sp.eye_array(size, format="csc")[:, empty], sp.csc_array(null)], format="csc")
    aliased = np.concatenate([empty, repeats])
    return np.sort(aliased), vectors[:, np.argsort(aliased)]


def _null_space(gram: np.ndarray, norms: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the null space, for the nonempty columns scaled to length 1."""
    split = _Split.of(gram, norms > 0, diagonal, np.zeros(len(gram)))
    lengths = norms[split.inner]
    core = split.core / np.outer(lengths, lengths)
    upper = core
    order = np.arange(len(core))
    rank = 0
    if core.diagonal().max(initial=0) > ALIAS_TOLERANCE:
        upper, order, rank, _ = scipy.linalg.lapack.dpstrf(core, tol=ALIAS_TOLERANCE)
        order = order - 1
    inner = np.zeros((len(core), len(core) - rank))
    inner[order[rank:]] = np.eye(len(core) - rank)
    inner[order[:rank]] = -scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    null = np.zeros((len(gram), inner.shape[1]))
    null[split.inner] = inner
    null[split.outer] = -split.coupling @ (inner / lengths[:, None]) * norms[split.outer, None]
    return np.linalg.qr(null).Q


def _last_independent_rows(null: np.ndarray) -> np.ndarray:
    """The columns that R and SAS would drop, found by working back from the last."""
    chosen: list[int] = []
    remainder = null.copy()
    while len(chosen) < null.shape[1]:
        lengths = np.linalg.norm(remainder, axis=1)
        row = int(np.flatnonzero(lengths > 10 * np.sqrt(ALIAS_TOLERANCE))[-1])
        direction = remainder[row] / lengths[row]
        remainder = remainder[:row] - np.outer(remainder[:row] @ direction, direction)
        chosen.append(row)
    return np.array(chosen, int)
