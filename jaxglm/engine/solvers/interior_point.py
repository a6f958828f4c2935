"""The best step of a quadratic model under a lasso and constraints, by Mehrotra's interior-point method.

Each row d of the penalty is split as d = up − down, with a multiplier z between its slopes on the two sides.
A constraint is such a row, with no slope on its allowed side and a wall on the other. Every iteration
factorises the information plus a weight for each row, so a large factor under a lasso stays diagonal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxglm.engine.constraints import Constraints
from jaxglm.engine.linalg.information import Factorisation, Information
from jaxglm.engine.penalty import Lasso

# Rows and slopes are measured in standard errors. Nothing in the data pulls as hard as this.
_WALL = 1e8
# A row is settled once it is this near to 0, or its multiplier this near to a slope.
_TOLERANCE = 1e-8
_MOST_ITERATIONS = 80
# These keep the matrix definite along flat directions, and its weights from swamping the information.
_RIDGE = 1e-10
_LEAST_COMPLIANCE = 1e-9
# A step stops this share of the way to the boundary.
_SHORT_OF_BOUNDARY = 0.995
# A coordinate with no information counts as having this share of the typical one.
_LEAST_INFORMATION = 1e-9


class _State(NamedTuple):
    """A point of the method, or a change in one. `positive` is up and down; `slack` is z's room to move."""

    step: np.ndarray
    multipliers: np.ndarray
    positive: np.ndarray
    slack: np.ndarray

    def moved(self, change: _State, share: float) -> _State:
        return _State(*(x + share * dx for x, dx in zip(self, change, strict=True)))

    def longest(self, change: _State) -> float:
        """The share of a change, up to 1, that keeps all positive."""
        return 1 / max((-change.positive / self.positive).max(), (-change.slack / self.slack).max(), 1.0)


def curvatures(information: Information) -> np.ndarray:
    """The information's diagonal, kept above 0."""
    diagonal = np.abs(information.diagonal())
    return np.maximum(
        diagonal, _LEAST_INFORMATION * (np.median(diagonal[diagonal > 0]) if diagonal.any() else 1)
    )


def row_errors(matrix: sp.csr_array, information: Information) -> np.ndarray:
    """The size of each row's standard error, were the coordinates independent."""
    return np.sqrt(matrix**2 @ (1 / curvatures(information)))


def lasso_step(
    information: Information, gradient: np.ndarray, theta: np.ndarray, lasso: Lasso, constraints: Constraints
) -> np.ndarray | None:
    """The step from θ to the maximum, or None if there is none: the information may not be concave."""
    has_lower = np.isfinite(constraints.lower)
    has_upper = np.isfinite(constraints.upper)
    rows = lasso.matrix
    if len(constraints):
        rows = sp.vstack([rows, constraints.matrix[has_lower], -constraints.matrix[has_upper]], format="csr")
    offsets = np.concatenate([lasso.offsets, -constraints.lower[has_lower], constraints.upper[has_upper]])
    errors = row_errors(rows, information)
    slopes = np.tile([[0.0], [_WALL]], len(errors))
    slopes[:, : len(lasso)] = np.minimum(lasso.weights * errors[: len(lasso)], _WALL)
    problem = _Problem(
        information, gradient, sp.csr_array(rows / errors[:, None]), (rows @ theta + offsets) / errors
    )
    return problem.solve(slopes)


class _Problem:
    """Minimise ½ sᵀHs − gᵀs + Σ slopes @ (up, down), where up − down = start + rows @ s."""

    def __init__(self, information: Information, gradient: np.ndarray, rows: sp.csr_array, start: np.ndarray):
        self.information = information
        self.gradient = gradient
        self.rows = rows
        self.columns = sp.csr_array(rows.T)
        self.start = start
        self.curvatures = curvatures(information)
        self.plus_squares = information.plus_weighted_squares(rows)

    def solve(self, slopes: np.ndarray) -> np.ndarray | None:
        multipliers = np.minimum(slopes[0] - np.minimum(slopes.mean(axis=0), 1), 0)
        slack = np.array([slopes[0] - multipliers, slopes[1] + multipliers])
        pull = np.abs(self.gradient / np.sqrt(self.curvatures)).max(initial=1)
        positive = np.maximum([self.start, -self.start], 0) + pull / np.maximum(slack, 1)
        state = _State(np.zeros(len(self.gradient)), multipliers, positive, slack)
        # What is left of the first residuals, which every step cuts by its own share.
        left = pull
        for _ in range(_MOST_ITERATIONS):
            if max(np.minimum(state.positive, state.slack).max(), left) < _TOLERANCE:
                return state.step
            weights = 1 / ((state.positive / state.slack).sum(axis=0) + _LEAST_COMPLIANCE)
            factorisation = self.plus_squares(weights).factorise(_RIDGE * self.curvatures)
            if factorisation is None:
                return None
            products = state.positive * state.slack
            affine = self._change(state, factorisation, weights, -products)
            reached = state.moved(affine, state.longest(affine))
            target = products.mean() * ((reached.positive * reached.slack).mean() / products.mean()) ** 3
            wanted = target - products - affine.positive * affine.slack * state.longest(affine)
            change = self._change(state, factorisation, weights, wanted)
            share = _SHORT_OF_BOUNDARY * state.longest(change)
            state = state.moved(change, share)
            left *= 1 - share
        return None

    def _change(
        self, state: _State, factorisation: Factorisation, weights: np.ndarray, wanted: np.ndarray
    ) -> _State:
        """Newton's step on the conditions for an optimum. Each positive × slack is to change by `wanted`."""
        up, down = state.positive + wanted / state.slack
        residual = self.start + self.rows @ state.step - up + down
        slope = self.gradient - self.information @ state.step
        step = factorisation.solve(slope - self.columns @ (state.multipliers + weights * residual))
        multipliers = weights * (self.rows @ step + residual)
        slack = np.array([-multipliers, multipliers])
        return _State(step, multipliers, (wanted - state.positive * slack) / state.slack, slack)
