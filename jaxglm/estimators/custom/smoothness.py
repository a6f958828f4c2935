"""Whether a user's log-likelihood is as smooth at its maximum as the standard errors assume.

Both checks step half a standard error to each side of the estimates, with a pass that the fit has compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxglm.autodiff.reading import Reading
from jaxglm.design.products import Block
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.objective import Objective
from jaxglm.engine.rows import RowFunction, Values, row_values
from jaxglm.engine.surface import Point
from jaxglm.engine.traps import SMOOTHING_A_STEP
from jaxglm.errors import counted
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Solution

ROUNDING_OFF = (
    "Round a kink off over a width that holds dozens of rows, as sqrt(x**2 + w**2) does abs(x) with w a "
    "third of the residuals' spread, and take the standard errors from robust()."
)
# The step, in standard errors. It is halved while it leaves the likelihood's range.
_STEP = 0.5
_HALVINGS = 4
# The gradients disagree with the Hessian if they put the step out by this share of its length.
_MISPLACED = 0.4
# The curvature is in too few rows if so many times as many have a part in the score.
_CONCENTRATED = 5
# The curvature and the squared scores of a likelihood have about the same sum, and never this ratio.
_NO_CURVATURE = 1e-3
# Rows are differenced over this share of the step.
_CLOSE = 0.01
# The value disagrees with the gradients if it is out by this much. A bias of 0.05 standard errors does that.
_UNEXPLAINED = 0.02
_PIECES = 32


def smoothness_notes(
    solution: Solution, function: RowFunction, reading: Reading, name: str, centre: Point | None
) -> list[str]:
    """`centre` is the point at the estimates. A fit with random effects has none."""
    problem = solution.problem
    probe = _Probe.of(problem, solution.covariance, function)
    if probe is None:
        return []
    if (jumps := reading.jumps(problem.varying)) and probe.has_unexplained_change(centre):
        return [
            f"{name}{jumps[0].place} changes near the estimates in a way that its derivatives do not show, "
            "as at a comparison, rounding or stop_gradient. So these are not its maximum, and the standard "
            f"errors are wrong. {SMOOTHING_A_STEP}"
        ]
    direction = probe.step if centre is None else probe.misplacement(solution.covariance)
    if direction is None:
        return []
    if (where := _lacking_curvature(problem, probe.objective, _CLOSE * direction)) is None:
        return []
    return [
        f"{name} has {where} at the estimates, as at a kink. So the standard errors, robust ones too, may be "
        f"many times too small or too large. {ROUNDING_OFF}"
    ]


class _Probe(NamedTuple):
    """The log-likelihood without any random effects, a step before and after the estimates.

    `step` is along all of the problem's θ, and `length` is its size in standard errors.
    """

    objective: Objective
    step: np.ndarray
    length: float
    before: Point
    after: Point

    @classmethod
    def of(cls, problem: Problem, covariance: Covariance, function: RowFunction) -> _Probe | None:
        """Step in a direction that moves every estimate. None if no step stays in range."""
        objective = problem.without_variances().objective(function)
        is_plain = ~problem.is_variance
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(is_plain) + covariance.width)
        separate = np.sqrt(covariance.diagonal) * signs[: len(is_plain)]
        unit = (separate + covariance.factor_times(signs[len(is_plain) :])) * is_plain
        for length in _STEP / 2.0 ** np.arange(_HALVINGS if unit.any() else 0):
            ends = [(problem.theta + side * length * unit)[is_plain] for side in (-1, 1)]
            if all(map(objective.constraints.are_met, ends)):
                before, after = (objective.evaluate(end, curvature=False) for end in ends)
                if before.finite and after.finite:
                    return cls(objective, length * unit, length, before, after)
        return None

    def has_unexplained_change(self, centre: Point | None) -> bool:
        """Whether the value changes otherwise than its gradient says."""
        start, span = self.before.theta, self.after.theta - self.before.theta
        middle = centre or self.objective.evaluate(start + span / 2, curvature=False)
        by_simpson = (self.before.gradient + 4 * middle.gradient + self.after.gradient) @ span / 6
        if abs(self.after.value - self.before.value - by_simpson) < _UNEXPLAINED:
            return False
        # Over a short piece, even one with a kink, the rate of change is between the slopes at its ends.
        shares = np.linspace(0, 1, _PIECES + 1)
        points = [self.objective.evaluate(start + share * span, curvature=False) for share in shares]
        changes = np.diff([point.value for point in points])
        slopes = np.array([point.gradient @ span for point in points]) / _PIECES
        least, most = np.sort([slopes[:-1], slopes[1:]], axis=0)
        unexplained = np.abs(changes - changes.clip(least, most)).sum()
        return bool(unexplained > _UNEXPLAINED / 2 * max(1.0, np.abs(changes).sum()))

    def misplacement(self, covariance: Covariance) -> np.ndarray | None:
        """How the step that the gradients imply misses the true one, if by much. On a parabola it is 0."""
        change = (self.before.gradient - self.after.gradient) / 2
        miss = (
            covariance.diagonal * change + covariance.factor_times(covariance.factor_of(change)) - self.step
        )
        stderr = np.sqrt(covariance.variances)
        share = np.max(np.abs(miss[stderr > 0]) / stderr[stderr > 0]) / self.length
        return miss / share if share > _MISPLACED else None


@np.errstate(all="ignore")
def _lacking_curvature(problem: Problem, objective: Objective, step: np.ndarray) -> str | None:
    """How the rows' curvature along a step falls short of their scores, if it does."""

    def moments(step: np.ndarray) -> np.ndarray:
        inputs = [problem.at(problem.theta + side * step).row_inputs(objective) for side in (-1, 0, 1)]
        return np.sum(objective.store.each(partial(_moments, objective.function, inputs)), axis=0)

    totals, squares = moments(step)
    # Between two kinks the standard errors are huge, so the scores say what step is short.
    if (length := np.sqrt(totals[1])) > 10 * _CLOSE:
        totals, squares = moments(step * _CLOSE / length)
    # The effective number of rows in a sum is (Σx)² / Σx².
    of_curvature, of_score = totals**2 / squares
    if totals[0] < _NO_CURVATURE * totals[1]:
        return "next to no curvature"
    if of_score > _CONCENTRATED * of_curvature:
        return f"nearly all its curvature in about {counted(round(of_curvature), 'row')}"
    return None


def _moments(function: RowFunction, inputs: list[Callable[[Block], Values]], block: Block) -> np.ndarray:
    """The sums of the rows' curvature and squared score, and below them the sums of their squares."""
    replicate = jax.device_get(block.columns["replicate"])
    used = replicate > 0
    before, middle, after = (jax.device_get(row_values(function, each(block)))[used] for each in inputs)
    with np.errstate(all="ignore"):
        parts = np.array([np.abs(before - 2 * middle + after), (after - before) ** 2 / 4])
        return np.array([parts, parts**2]) @ replicate[used]
