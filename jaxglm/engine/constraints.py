"""Linear constraints on θ, and the best step of a quadratic model that keeps to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxglm.design.matrices import block_diagonal
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.linalg.information import Factorisation

# A constraint is active when θ is within this share of the numbers involved from its limit.
_TOUCHING = 1e-11
# An active constraint that the others give to within this share adds nothing.
_DEPENDENT_ROW = 1e-10
# What rounding leaves of a standard error, as a share, once the constraints settle that coordinate.
_NO_VARIANCE = 1e-9
# A residual below this in Lawson and Hanson's problem says that no point meets the constraints.
_INFEASIBLE = 1e-9


@dataclass(frozen=True)
class Constraints:
    """lower ≤ matrix @ θ ≤ upper, row by row."""

    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    @lru_cache(maxsize=64)
    def none(cls, size: int) -> Constraints:
        return cls(sp.csr_array((0, size)), np.zeros(0), np.zeros(0))

    @classmethod
    def joined(cls, parts: Sequence[Constraints]) -> Constraints:
        """Join the constraints on consecutive parts of θ."""
        matrix = block_diagonal([part.matrix for part in parts])
        return cls(matrix, np.concatenate([p.lower for p in parts]), np.concatenate([p.upper for p in parts]))

    def __len__(self) -> int:
        return len(self.lower)

    def also(self, other: Constraints) -> Constraints:
        """These constraints and further ones on the same θ."""
        if not len(other):
            return self
        matrix = sp.csr_array(sp.vstack([self.matrix, other.matrix]))
        return Constraints(matrix, np.append(self.lower, other.lower), np.append(self.upper, other.upper))

    def through(self, transform: sp.csr_array, origin: np.ndarray) -> Constraints:
        """The constraints on θ', where θ = origin + transform @ θ'. Those that θ' cannot affect are gone."""
        if not len(self):
            return Constraints.none(transform.shape[1])
        matrix = sp.csr_array(self.matrix @ transform)
        shift = self.matrix @ origin
        matrix.eliminate_zeros()
        rows = np.flatnonzero(np.diff(matrix.indptr))
        return Constraints(matrix[rows], (self.lower - shift)[rows], (self.upper - shift)[rows])

    def _slack(self, theta: np.ndarray) -> np.ndarray:
        """The distance to the nearer limit, relative to the numbers involved. It is negative beyond it."""
        values = (self.matrix @ theta.T).T
        size = (abs(self.matrix) @ np.abs(theta).T).T
        several = np.diff(self.matrix.indptr) > 1
        return np.minimum(values - self.lower, self.upper - values) / np.maximum(size, several + 1e-300)

    def are_met(self, theta: np.ndarray) -> bool:
        return not len(self) or bool((self._slack(theta) >= -_TOUCHING).all())

    def is_resting(self, theta: np.ndarray) -> np.ndarray:
        """For each row of θ, whether it rests on any constraint."""
        return (self._slack(theta) <= _TOUCHING).sum(axis=1) > 0

    def active(self, theta: np.ndarray) -> sp.csr_array:
        """The rows that θ rests on."""
        return self.matrix[np.flatnonzero(self._slack(theta) <= _TOUCHING)] if len(self) else self.matrix

    def clear_coordinates(self, theta: np.ndarray) -> np.ndarray:
        """The coordinates that have no part in any constraint that θ rests on."""
        return np.setdiff1d(np.arange(len(theta)), self.active(theta).indices)

    def snapped(self, theta: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Put a coordinate that is within rounding of its own bound exactly on it. θ may be a matrix."""
        theta = theta.copy()
        if not len(self):
            return theta
        low, high = self._own_bounds
        bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        x, low, high, near = theta[..., bounded], low[bounded], high[bounded], _TOUCHING * units[bounded]
        theta[..., bounded] = np.where(x < low + near, low, np.where(x > high - near, high, x))
        return theta

    @cached_property
    def _own_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits on each coordinate from the rows that involve no other."""
        rows = np.flatnonzero(np.diff(self.matrix.indptr) == 1)
        entries = self.matrix.indptr[rows]
        limits = np.sort(np.stack([self.lower[rows], self.upper[rows]]) / self.matrix.data[entries], axis=0)
        low, high = np.full(self.matrix.shape[1], -np.inf), np.full(self.matrix.shape[1], np.inf)
        np.maximum.at(low, self.matrix.indices[entries], limits[0])
        np.minimum.at(high, self.matrix.indices[entries], limits[1])
        return low, high

    def corrected(self, theta: np.ndarray, step: np.ndarray, metric: Factorisation) -> np.ndarray | None:
        """The allowed step nearest to `step`, or None if the constraints contradict each other.

        No constrained coordinate may be in the factorisation's outer block.
        """
        if not np.isfinite(step).all() or self._is_within(theta + step):
            return step
        factor = metric.inverse().without_zones.factor
        move = self._shortest_move(theta + step, self.matrix @ factor)
        return None if move is None else step + factor @ move

    def nearest(self, theta: np.ndarray) -> np.ndarray | None:
        """The allowed point nearest to θ, or None if the constraints contradict each other."""
        theta = self.snapped(theta, np.zeros(len(theta)))
        if self.are_met(theta):
            return theta
        involved = np.unique(self.matrix.indices)
        if (move := self._shortest_move(theta, self.matrix[:, involved].toarray())) is None:
            return None
        theta[involved] += move
        return self.snapped(theta, np.ones(len(theta)))

    def _is_within(self, theta: np.ndarray) -> bool:
        values = self.matrix @ theta
        return bool(((self.lower <= values) & (values <= self.upper)).all())

    def _shortest_move(self, theta: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """The shortest u that mends θ, if u moves the constraints by rows @ u.

        A limit joins the problem only once it has been passed, as most of a long list never are.
        """
        values = self.matrix @ theta
        needed = np.concatenate([self.lower - values, values - self.upper])
        rows = np.vstack([rows, -rows])
        working = needed > 0
        while (move := _least_distance(rows[working], needed[working])) is not None:
            if not (passed := ~working & (rows @ move < needed)).any():
                break
            working |= passed
        return move

    def restricted(self, covariance: Covariance, theta: np.ndarray) -> Covariance:
        """The covariance with the active constraints taken as equalities."""
        if not len(self) or not (rows := covariance.without_zones.factor_of(self.active(theta))).any():
            return covariance
        across = scipy.linalg.orth((rows / _lengths(rows)[:, None]).T, rcond=_DEPENDENT_ROW)
        unrestricted = covariance.without_zones.factor
        factor = unrestricted - unrestricted @ across @ across.T
        factor[_lengths(factor) < _NO_VARIANCE * _lengths(unrestricted)] = 0
        return Covariance(covariance.diagonal, factor, zones=covariance.zones)


def _lengths(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1.0)


def _shortest_solution(rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
    lengths = _lengths(rows)
    return scipy.linalg.lstsq(rows / lengths[:, None], targets / lengths, cond=1e-12)[0]


def _least_distance(rows: np.ndarray, needed: np.ndarray) -> np.ndarray | None:
    """The shortest u with rows @ u ≥ needed, by non-negative least squares (Lawson and Hanson)."""
    from scipy.optimize import nnls

    lengths = _lengths(rows)
    distances = needed / lengths
    system = np.vstack([(rows / lengths[:, None]).T, np.maximum(distances / distances.max(), -1e8)])
    multipliers, residual = nnls(system, np.eye(1, len(system), len(system) - 1)[0], maxiter=30 * len(rows))
    if residual < _INFEASIBLE:
        return None
    return _shortest_solution(rows[multipliers > 0], needed[multipliers > 0])
