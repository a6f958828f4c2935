"""The BFGS method, for a surface whose Hessian costs many gradients.

It only brings θ near to the maximum. Newton's method judges the result, on a Hessian of its own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxglm.engine.linalg.information import Information
from jaxglm.engine.solvers.newton import best_step
from jaxglm.engine.surface import Point, Surface

# The longest step, in `Surface.units`, and the most halvings of one.
_RADIUS = 1.0
_MOST_HALVINGS = 12
# An update may cut the curvature along its step to no less than this share (Powell's damping).
_LEAST_CURVATURE = 0.2
# A guess that is not positive definite has its eigenvalues raised to this share of the largest.
_LEAST_EIGENVALUE = 1e-6


def approach_by_bfgs(
    surface: Surface, point: Point, guess: np.ndarray, errors: float, length: float, max_steps: int
) -> tuple[Point, np.ndarray, int]:
    """Climb from a finite point until a step is within so many standard `errors` and this `length`, or fails.

    Returns:
        The last point, the `guess` at the information as it has been updated, and the number of steps.
    """
    guess = _positive_definite(guess)
    for steps in range(max_steps):
        information = Information.of(guess)
        units = surface.units(replace(point, information=information))
        step = best_step(surface, point, units, information.factorise())
        if not np.isfinite(step).all() or (
            step @ point.gradient <= errors**2 and (np.abs(step) <= length * units).all()
        ):
            return point, guess, steps
        step /= max(np.abs(step / units).max() / _RADIUS, 1)
        for _ in range(_MOST_HALVINGS):
            trial = surface.evaluate(surface.constraints.snapped(point.theta + step, units), curvature=False)
            if trial.finite and point.gain_to(trial) > 0:
                break
            step /= 2
        else:
            return point, guess, steps
        guess = _updated(guess, trial.theta - point.theta, point.gradient - trial.gradient)
        point = trial
    return point, guess, max_steps


def _positive_definite(matrix: np.ndarray) -> np.ndarray:
    if Information.of(matrix).factorise() is not None:
        return matrix
    lengths = np.sqrt(np.abs(matrix.diagonal()))
    scales = np.outer(*[np.where(lengths > 0, lengths, 1.0)] * 2)
    values, vectors = np.linalg.eigh(matrix / scales)
    values = np.maximum(np.abs(values), _LEAST_EIGENVALUE * np.abs(values).max())
    return (vectors * values) @ vectors.T * scales


def _updated(guess: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    foretold = guess @ step
    curvature = step @ foretold
    if step @ fall < _LEAST_CURVATURE * curvature:
        share = (1 - _LEAST_CURVATURE) * curvature / (curvature - step @ fall)
        fall = share * fall + (1 - share) * foretold
    return guess + np.outer(fall, fall) / (step @ fall) - np.outer(foretold, foretold) / curvature
