"""Climbing from gradients alone, for members that share their rows.

Such a member's Hessian is close to that of all the rows. So that one is factorised once, and each member
corrects it from its own gradients, by the L-BFGS update. No member's path depends on another's.

Gradients cannot tell a peak from a level ridge, or from a plateau that stretches to infinity. So each
likelihood is given a slight random slope, which is taken away again in the last step. That hardly moves a
peak. On a ridge or a plateau, the climb either never ends, or that last step is long.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxglm.engine.batch.group import Start
from jaxglm.engine.linalg.information import Factorisation
from jaxglm.engine.solvers.bfgs import Bfgs
from jaxglm.engine.solvers.bounded import BoundedSteps
from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.engine.solvers.trust_region import expected_gain, next_radius

# From θ to each member's gradient, and its curvature in the levels of the largest factor.
Gradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# In standard errors: how far the random slope moves an estimate.
_SLOPE = 1e-5
# Taking the slope away moves a peak by no more than this.
_LONGEST_MOVE = 50 * _SLOPE
# For likelihoods of tiny weight, both and the tolerance shrink with the distance to go, down to this.
_LEAST_DISTANCE = 1e-3
# A member is given up if its steps have not halved in length over this many passes.
_PATIENCE = 10
HISTORY = 24


@dataclass(frozen=True)
class PooledCurvature:
    """The information and standard errors of all the `rows`, with replicates counted, and a random slope."""

    factorisation: Factorisation
    rows: float
    stderr: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, factorisation: Factorisation, rows: float) -> PooledCurvature:
        """The slope's covariance is the information, so it moves each estimate by about a standard error."""
        slope = factorisation.random_slope(np.random.default_rng(0))
        return cls(factorisation, rows, np.sqrt(factorisation.inverse().variances), slope)


@dataclass
class _Metric:
    """Each member's guess at its information: its `shares` of the pooled one, and secant updates.

    A thin level's curvature changes too fast for those to follow, so the latest is kept in `levels`.
    """

    pooled: Factorisation
    shares: np.ndarray
    is_free: np.ndarray
    levels: np.ndarray
    bfgs: Bfgs = field(default_factory=lambda: Bfgs(HISTORY))

    def divide(self, vectors: np.ndarray) -> np.ndarray:
        return self.bfgs.divide(vectors, self._first_guess)

    def _first_guess(self, vectors: np.ndarray) -> np.ndarray:
        pooled = self.pooled
        vectors = vectors * self.is_free[:, None]
        result = pooled.solve(vectors.reshape(-1, pooled.size).T).T.reshape(vectors.shape)
        result /= self.shares[:, None, None]
        expected = self.shares[:, None] * pooled.pivots
        latest = self.levels[:, pooled.outer]
        correction = 1 / np.where(latest > 0, latest, expected) - 1 / expected
        result[..., pooled.outer] += vectors[..., pooled.outer] * correction[:, None]
        return result * self.is_free[:, None]


@np.errstate(all="ignore")
def climb(
    gradients: Gradients, start: Start, pooled: PooledCurvature, rows: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """Each member's maximum along its free coordinates, or NaN. One that has no `rows` is not climbed."""
    bounds = BoundedSteps.of(start.objective.constraints, start.units)
    theta = np.tile(start.theta, (len(rows), 1))
    maxima = np.full(theta.shape, np.nan)
    gradient, levels = gradients(theta)
    is_climbing = (rows > 0) & np.isfinite(gradient).all(axis=1)
    gradient = np.where(is_climbing[:, None] & is_free, gradient, 0.0)
    metric = _Metric(pooled.factorisation, np.where(rows > 0, rows / pooled.rows, 1.0), is_free, levels)

    distance = np.sqrt(np.vecdot(gradient, metric.divide(gradient[:, None])[:, 0]) / is_free.sum(axis=1))
    yardstick = distance.clip(_LEAST_DISTANCE, 1)
    slope = (_SLOPE * yardstick * np.sqrt(metric.shares))[:, None] * pooled.slope * is_free
    gradient += slope
    radius = np.full(len(rows), TOLERANCES.radius)
    shortest = np.full(len(rows), np.inf)
    waited = np.zeros(len(rows), int)
    for _ in range(start.most_passes):
        step, left = bounds.best(theta, gradient * is_climbing[:, None], metric.divide)
        length = np.sqrt(np.abs(np.vecdot(step, left)))
        if (has_arrived := is_climbing & (length <= TOLERANCES.secant_member_distance * yardstick)).any():
            level_step = bounds.best(theta, (gradient - slope) * has_arrived[:, None], metric.divide)[0]
            move = np.abs(level_step / pooled.stderr).max(axis=1) * np.sqrt(metric.shares)
            is_peak = has_arrived & (move <= _LONGEST_MOVE * yardstick)
            maxima[is_peak] = bounds.snapped(theta + level_step)[is_peak]
        waited = np.where(length < shortest / 2, 0, waited + 1)
        shortest = np.where(waited == 0, length, shortest)
        is_climbing &= ~has_arrived & np.isfinite(length) & (waited < _PATIENCE)
        if not is_climbing.any():
            break

        reach = np.abs(step / start.units).max(axis=1)
        share = np.minimum(radius / reach, 1)
        trial = bounds.snapped(theta + np.where(is_climbing[:, None], share[:, None] * step, 0.0))
        found, levels = gradients(trial)
        found = np.where(is_free, found + slope, 0.0)
        step = trial - theta
        # The push against a constraint is left out of the slopes, as its rounding error would swamp them.
        before = np.vecdot(step, left)
        after = before + np.vecdot(step, found - gradient)
        is_finite = np.isfinite(found).all(axis=1)
        is_concave = is_finite & (after < before)
        # By the trapezium rule, the step has gained the mean of its two slopes.
        success = np.where(is_finite, (before + after) / 2 / expected_gain(before, before / share), -np.inf)
        is_taken = is_climbing & (success > TOLERANCES.acceptable)
        radius = next_radius(radius, success, share * reach, share < 1).clip(max=TOLERANCES.radius)
        # Far past the peak, the curvature may be nothing like that at θ.
        is_known = (is_taken & is_concave)[:, None]
        metric.bfgs.learn(*(np.where(is_known, x, 0.0)[:, None] for x in (step, gradient - found)))
        for now, new in ((theta, trial), (gradient, found), (metric.levels, levels)):
            now[is_taken] = new[is_taken]
        if start.must_be_concave:
            is_climbing &= is_concave
    return maxima
