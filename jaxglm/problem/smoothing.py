"""Choosing the strengths of smooths, as variances are chosen: by the marginal likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxglm.engine.linalg.information import Information
from jaxglm.engine.mixed.marginal import Marginal
from jaxglm.engine.mixed.prior import Prior
from jaxglm.engine.mixed.working import WorkingModel
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.solvers.bfgs import approach_by_bfgs
from jaxglm.engine.solvers.newton import best_step
from jaxglm.engine.surface import Point
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import NEWTON_ITERATIONS, Solution, failure

# The working model and the fit take turns, until no log strength that matters moves by more than this.
_MOST_ROUNDS = 6
_SETTLED = 1.5
# Past this log strength a smooth is all but straight, wherever it is.
_STRAIGHT = 9.0
# In standard errors of the strengths: a step that may be taken untried, and one too long to leave.
_LAST_STEP = 0.01
_UNFINISHED = 0.3
# So many rivals of a peak are tried, and one is taken if its log-likelihood is higher by this much.
_MOST_RIVALS = 3
_CLEARLY_HIGHER = 1e-3
# Strengths need the mode only to so many of its `units`.
_MODE_TOLERANCE = 1e-5
# This share of the diagonal lets coefficients that are not identified be eliminated.
_RIDGE = 1e-10


def with_working_strengths(
    problem: Problem, function: RowFunction, fit: Callable[[Problem], Solution]
) -> Solution:
    """Choose the free strengths on a quadratic model of the log-likelihood, and `fit` with them, in turns.

    The solution's problem has the last strengths, and the coefficients that the model foretells for them.
    """
    problem, logs = _working_step(problem, function)
    for _ in range(_MOST_ROUNDS):
        solution = fit(problem)
        problem, following = _working_step(solution.problem, function, solution.point)
        if np.abs(np.minimum(following, _STRAIGHT) - np.minimum(logs, _STRAIGHT)).max(initial=0) < _SETTLED:
            break
        logs = following
    return replace(solution, problem=problem)


def _working_step(
    problem: Problem, function: RowFunction, last: Point | None = None
) -> tuple[Problem, np.ndarray]:
    """The problem at the working model's maximum, and its log strengths against those that halve the df.

    `last` is the last point of a fit that ended at the problem's values, which may save a pass.
    """
    if not problem.free_smooths:
        return problem, np.zeros(0)
    count = sum(len(smooth.matrices) for _, smooth in problem.free_smooths)
    predictors = problem.only(*problem.coordinates).with_strengths(np.ones(count))
    objective = replace(predictors.objective(function), penalty=predictors.held_penalty)
    if last is not None and problem.varying == predictors.varying:
        free = problem.penalty.matrix - problem.held_penalty.matrix
        point = replace(
            last, gradient=last.gradient + free @ last.theta, information=last.information.plus(-free)
        )
    else:
        point = objective.evaluate(predictors.theta)
    places = np.flatnonzero(predictors.is_smoothed(only_free=True))
    if not point.finite:
        return (problem if problem.has_strengths else problem.with_strengths(np.ones(count))), np.zeros(count)
    strengths = _middling_strengths(
        predictors.prior(places, is_free=True), point.information.diagonal()[places]
    )
    predictors = predictors.with_strengths(strengths)
    model = _working_model(predictors.prior(places, is_free=True), point)
    logs = None if model is None else model.best_logs()
    if logs is None:
        return (problem if problem.has_strengths else problem.with_strengths(strengths)), np.zeros(count)
    nearby = point.information.plus(-predictors.held_penalty.matrix)
    chosen = replace(problem.with_strengths(strengths * np.exp(logs)), nearby=nearby)
    if not problem.has_strengths or len(objective.constraints):
        return chosen, logs
    return _foretold(chosen, predictors.with_strengths(strengths * np.exp(logs)), point), logs


def _middling_strengths(prior: Prior, information: np.ndarray) -> np.ndarray:
    """Strengths at which a typical coefficient has as much penalty as information."""
    strengths = []
    for penalty in prior.precisions(np.zeros(len(prior.penalties))):
        has_both = (penalty.diagonal() > 0) & (information != 0)
        ratios = np.abs(information[has_both]) / penalty.diagonal()[has_both]
        strengths.append(np.exp(np.log(ratios).mean()) if len(ratios) else 1.0)
    return np.array(strengths)


def _working_model(prior: Prior, point: Point) -> WorkingModel | None:
    """The quadratic model at a point, with the coefficients that the prior leaves alone profiled out."""
    places = prior.integrated
    others = np.delete(np.arange(len(point.theta)), places)
    columns = point.information.columns(places)
    rest = point.information.submatrix(others)
    factorisation = rest.factorise(_RIDGE * np.abs(rest.diagonal()) + np.finfo(float).tiny)
    if factorisation is None:
        return None
    follows = factorisation.solve(columns[others])
    information = columns[places] - columns[others].T @ follows
    gradient = point.gradient[places] - follows.T @ point.gradient[others]
    values, vectors = scipy.linalg.eigh(information)
    information = (vectors * values.clip(0)) @ vectors.T
    return WorkingModel(prior, information, gradient + information @ point.theta[places])


def _foretold(problem: Problem, predictors: Problem, point: Point) -> Problem:
    """One step of Newton's method from a point that has only the held penalties, if that is a short one."""
    prior = predictors.prior(np.arange(len(point.theta)), is_free=True)
    precision = prior.precision(np.zeros(len(prior.penalties)))
    factorisation = point.information.plus(precision).factorise()
    if factorisation is None:
        return problem
    step = factorisation.solve(point.gradient - precision @ point.theta)
    is_short = step @ (point.information @ step) < point.magnitude / len(step)
    moved = predictors.at(point.theta + step * is_short)
    return problem.having({name: moved.values[name] for name in moved.varying})


def with_best_strengths(problem: Problem, function: RowFunction, reml: bool) -> Problem:
    """Maximise the marginal likelihood of a problem without random effects, along its strengths and scalars.

    As in mgcv, all coefficients are at their joint mode. REML integrates them all out, and otherwise those
    with no penalty are taken as known.
    """
    is_coefficient = problem.is_coefficient
    is_profiled = is_coefficient & ~problem.is_smoothed() & (not reml)
    marginal = problem.marginal(function, is_coefficient, is_free=True, is_profiled=is_profiled)
    if not marginal.size:
        return problem
    marginal.tolerance = _MODE_TOLERANCE
    problem, point = climb(problem, marginal, is_coefficient)
    mode = marginal.mode_at(point.theta)
    theta = problem.theta
    theta[is_coefficient] = mode.expansion.point.theta[is_coefficient]
    slopes = mode.expansion.point.gradient[~is_coefficient] - point.gradient[~marginal.is_tau]
    names = [name for name in problem.varying if name in problem.scalars]
    tilts = dict(zip(names, slopes.tolist(), strict=True))
    return replace(problem.at(theta), smoothing=problem.smoothing._replace(tilts=tilts))


def climb(problem: Problem, marginal: Marginal, integrated: np.ndarray) -> tuple[Problem, Point]:
    """The problem at the top of a marginal likelihood with free strengths, and the last point there."""
    count = len(marginal.prior.penalties)
    theta = problem.theta
    point = marginal.evaluate(np.append(theta[~integrated], np.zeros(count)), curvature=False)
    advice = "Hold the strength of a smooth with shrink=, or simplify the model."
    if not point.finite:
        raise failure("the smooths have no mode at the start", 0, problem, [], advice)
    point, guess, steps = _approach(marginal, point)
    for _ in range(count):
        if (higher := _higher_point(marginal, point)) is None:
            break
        point, guess, steps = _approach(marginal, higher)
    information = Information.of(guess)
    units = marginal.units(replace(point, information=information))
    step = best_step(marginal, point, units, information.factorise())
    if not step @ point.gradient <= _UNFINISHED**2:
        raise failure("the strengths of the smooths did not settle", steps, problem, [], advice)
    top = point.theta + step / max(np.abs(step / units).max(), 1)
    theta[~integrated], logs = np.split(top, [len(top) - count])
    return problem.at(theta).with_strengths(problem.free_strengths * np.exp(logs)), point


def _approach(marginal: Marginal, point: Point) -> tuple[Point, np.ndarray, int]:
    return approach_by_bfgs(
        marginal, point, marginal.guess(point.theta), _LAST_STEP, np.inf, NEWTON_ITERATIONS
    )


def _higher_point(marginal: Marginal, point: Point) -> Point | None:
    """A point above this peak, among those that the working model suggests."""
    prior = marginal.prior
    if not prior.penalties:
        return None
    expansion = marginal.mode_at(point.theta).along_coefficients()
    places = np.flatnonzero(sum(matrix.diagonal() for matrix in prior.penalties))
    penalties = tuple(sp.csr_array(matrix[places][:, places]) for matrix in prior.penalties)
    model = _working_model(Prior((), places, penalties, prior.spectra), expansion)
    if model is None:
        return None
    others, logs = np.split(point.theta, [marginal.size - len(penalties)])
    middling = np.log(_middling_strengths(model.prior, expansion.information.diagonal()[places]))
    for start in model.rivals(logs, middling)[:_MOST_RIVALS]:
        trial = marginal.evaluate(np.append(others, start), curvature=False)
        if trial.finite and trial.value > point.value + _CLEARLY_HIGHER:
            return trial
    return None
