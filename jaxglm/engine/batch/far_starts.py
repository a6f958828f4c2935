"""Newton's method for members that share their rows and set out from different points.

Those points may be far from any maximum, where the likelihood is not concave. So each step is the best one
within a trust region (Nocedal and Wright, section 4.3). A member has arrived when it can gain no more, which
may be on a ridge or on the way to infinity. No member's path depends on another's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxglm.engine.batch.copies import Evaluate
from jaxglm.engine.batch.newton import Points
from jaxglm.engine.constraints import Constraints
from jaxglm.engine.solvers.bounded import BoundedSteps
from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.engine.solvers.trust_region import next_radius

# A member is on a spike once a curvature is this many times the usual one.
_SHARPER = 1e10
_FIRST_RADIUS = 0.5
# A member whose steps must be shorter than this is at a kink, or at the edge of the likelihood's domain.
_LEAST_RADIUS = 1e-5
# One is also given up if it gains no more than this share of the magnitude over so many passes.
_CRAWL = 1e-5
_PATIENCE = 12
# In scaled coordinates: the least curvature of a step's model, and that which holds it to a constraint.
_FLAT = 1e-10
_STIFF = 1e4


class End(IntEnum):
    """How a climb has ended. On a spike, the log-likelihood rises without limit."""

    CLIMBING = 0
    ARRIVED = 1
    UNSETTLED = 2
    SPIKE = 3
    NOT_FINITE = 4


class Climbs(NamedTuple):
    """Where each member stopped and why. `steps` has each step's value, largest slope and length."""

    theta: np.ndarray
    value: np.ndarray
    magnitude: np.ndarray
    end: np.ndarray
    steps: list[list[tuple[float, float, float]]]


@np.errstate(all="ignore")
def climb(
    evaluate: Evaluate,
    starts: np.ndarray,
    constraints: Constraints,
    usual: np.ndarray,
    least_gain: Callable[[np.ndarray], np.ndarray],
    most_passes: int,
) -> Climbs:
    """Climb from each row of `starts`. `usual` is a moderate change in each coordinate.

    A member has arrived when its next step promises no more than the `least_gain` for its magnitude.
    """
    bounds = BoundedSteps.of(constraints, usual)
    theta = starts.copy()
    at = evaluate(theta)
    end = np.where(at.is_finite, End.CLIMBING, End.NOT_FINITE)
    radius = np.full(len(theta), _FIRST_RADIUS)
    scales = np.zeros(theta.shape)
    top = np.where(at.is_finite, at.value, -np.inf)
    earlier = top.copy()
    first_sharpness = _sharpness(at, usual).clip(min=1)
    steps: list[list[tuple[float, float, float]]] = [[] for _ in theta]
    for passes in range(1, most_passes + 1):
        if not len(members := np.flatnonzero(end == End.CLIMBING)):
            break
        here = Points(*(x[members] for x in at))
        # A coordinate that has just lost its curvature must not leap.
        scales[members] = np.maximum(_scales(here, theta[members], usual), scales[members] / 2)
        model = _Model.of(here, theta[members], scales[members], radius[members], bounds)
        step = bounds.best(theta[members], model.gradient, model.divide)[0]
        slope_halfway = here.gradient - (here.information @ step[..., None])[..., 0] / 2
        expected = np.vecdot(step, slope_halfway)
        is_stuck = (radius[members] < _LEAST_RADIUS) | np.isnan(expected)
        has_arrived = (np.abs(expected) <= least_gain(here.magnitude)) & ~is_stuck
        end[members[is_stuck]] = End.UNSETTLED
        end[members[has_arrived]] = End.ARRIVED
        top[members[has_arrived]] += expected[has_arrived]
        if not (goes_on := ~(is_stuck | has_arrived)).any():
            break

        members, step, expected = members[goes_on], step[goes_on], expected[goes_on]
        trial = bounds.snapped(theta[members] + step)
        there = evaluate(trial)
        gain = there.value - at.value[members]
        success = np.where(there.is_finite & (expected > 0), gain / expected, -np.inf)
        length = np.linalg.norm(step * scales[members], axis=1)
        following = next_radius(radius[members], success, length, length > radius[members] / 2)
        radius[members] = following.clip(max=TOLERANCES.radius)
        is_higher = success > TOLERANCES.acceptable
        risen = members[is_higher]
        for now, new in zip((theta, top, *at), (trial, there.value, *there), strict=True):
            now[risen] = new[is_higher]
        taken = np.column_stack([there.value, np.abs(there.gradient).max(axis=1), length])[is_higher]
        for member, numbers in zip(risen, taken.tolist(), strict=True):
            steps[member].append(tuple(numbers))
        end[members[is_higher & (_sharpness(there, usual) > _SHARPER * first_sharpness[members])]] = End.SPIKE
        if passes % _PATIENCE == 0:
            is_slow = (top - earlier < _CRAWL * at.magnitude) & (passes > 2 * _PATIENCE)
            end[(end == End.CLIMBING) & is_slow] = End.UNSETTLED
            earlier = top.copy()
    end[end == End.CLIMBING] = End.UNSETTLED
    return Climbs(theta, top, at.magnitude, end, steps)


def _curvatures(points: Points) -> np.ndarray:
    return np.abs(np.einsum("mpp->mp", points.information)) / _size(points)


def _size(points: Points) -> np.ndarray:
    return np.where(points.magnitude > 0, points.magnitude, 1.0)[:, None]


def _sharpness(points: Points, usual: np.ndarray) -> np.ndarray:
    return (_curvatures(points) * usual**2).max(axis=1)


def _scales(points: Points, theta: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The reciprocal of a moderate step in each coordinate."""
    return np.maximum(np.sqrt(_curvatures(points)), 1 / np.maximum(np.abs(theta), usual))


@dataclass(frozen=True)
class _Model:
    """Each member's quadratic model, damped so that its top lies within the trust region.

    The damped information's inverse is roots @ rootsᵀ.
    """

    gradient: np.ndarray
    roots: np.ndarray

    @classmethod
    def of(
        cls, points: Points, theta: np.ndarray, scales: np.ndarray, radius: np.ndarray, bounds: BoundedSteps
    ) -> _Model:
        size = _size(points)
        gradient = points.gradient / scales / size
        matrix = points.information / scales[:, :, None] / scales[:, None] / size[..., None]
        # How the likelihood curves beyond a constraint that it presses on has no bearing on the step.
        is_resting = bounds.limits - theta @ bounds.rows.T >= -TOLERANCES.clear_gain * (
            abs(bounds.rows) @ bounds.units
        )
        if len(resting := np.flatnonzero(is_resting.any(axis=0))):
            normals = bounds.rows[resting].toarray() / scales[:, None]
            normals /= np.linalg.norm(normals, axis=2, keepdims=True)
            normals *= (is_resting[:, resting] & (np.vecdot(normals, gradient[:, None]) < 0))[..., None]
            matrix += _STIFF * normals.mT @ normals
        curvatures, axes = np.linalg.eigh(matrix)
        slopes = np.vecdot(axes.mT, gradient[:, None])
        # At a saddle there is no slope along the way up, so it is given a slight one.
        least = TOLERANCES.negligible * np.maximum(-curvatures[:, 0], 0) * radius
        slopes[:, 0] = np.copysign(np.maximum(np.abs(slopes[:, 0]), least), slopes[:, 0])
        damped = _damped(curvatures, slopes, radius[:, None])
        roots = axes / scales[..., None] / np.sqrt(damped * size)[:, None]
        return cls(np.vecdot(axes, slopes[:, None]) * scales * size, roots)

    def divide(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self.roots @ self.roots.mT


def _damped(curvatures: np.ndarray, slopes: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The curvatures, plus the least number that makes them positive and brings the step near the radius."""
    damped = curvatures + np.maximum(-curvatures[:, :1], 0) + _FLAT
    damped += (np.abs(slopes) / radius - damped).max(axis=1, keepdims=True).clip(min=0)
    for _ in range(2):
        squares = (slopes / damped) ** 2
        total = squares.sum(axis=1, keepdims=True)
        more = (np.sqrt(total) / radius - 1) * total / (squares / damped).sum(axis=1, keepdims=True)
        damped += np.fmax(more, 0)
    return damped
