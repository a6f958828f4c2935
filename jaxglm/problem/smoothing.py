"""Choosing the strengths of smooths, as variances are chosen: by the marginal likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxglm.engine.linalg.information import Information
from jaxglm.engine.linalg.symmetric import along, among
from jaxglm.engine.mixed.marginal import Marginal
from jaxglm.engine.mixed.prior import Prior
from jaxglm.engine.mixed.working import WorkingModel
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.solvers.bfgs import Approach, Bfgs, approach_by_bfgs
from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.engine.solvers.trust_region import length_of
from jaxglm.engine.surface import NO_INFORMATION, Point
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Search
from jaxglm.problem.surfaces import marginal_of

# So many rivals of a peak are tried, and one is taken if its log-likelihood is higher by this much.
_MOST_RIVALS = 3
_CLEARLY_HIGHER = 1e-3
# This share of the diagonal lets coefficients that are not identified be eliminated.
_RIDGE = 1e-10


class WorkingStep(NamedTuple):
    """The maximum of the working model, which takes the log-likelihood to be quadratic.

    Attributes:
        problem: It has that model's strengths, and the coefficients that the model predicts for them.
        logs: The log strengths, against those that would halve the degrees of freedom.
        information: That of the log-likelihood along all the predictors.
    """

    problem: Problem
    logs: np.ndarray
    information: Information = NO_INFORMATION


def with_strengths(problem: Problem, free_strengths: np.ndarray) -> Problem:
    return replace(problem, smoothing=problem.penalties.smoothing_at(free_strengths))


def working_step(problem: Problem, function: RowFunction, last: Point | None = None) -> WorkingStep:
    """Choose the free strengths on the working model.

    `last` is the last point of a fit that ended at the problem's values, which may save a pass.
    """
    if not (count := len(problem.penalties.free_strengths)):
        return WorkingStep(problem, np.zeros(0))
    is_first = not set(problem.setup.free_labels) <= problem.smoothing.strengths.keys()
    predictors = with_strengths(problem.only(*problem.coordinates), np.ones(count))
    held = predictors.penalties.held
    objective = replace(predictors.objective(function), penalty=held)
    if last is not None and problem.varying == predictors.varying:
        free = problem.penalties.quadratic.matrix + -1.0 * held.matrix
        point = replace(
            last, gradient=last.gradient + free @ last.theta, information=last.information.plus(-1.0 * free)
        )
    else:
        point = objective.evaluate(predictors.theta)
    strengths = np.ones(count)
    logs = None
    if point.finite:
        places = np.flatnonzero(predictors.penalties.is_smoothed(only_free=True))
        prior = predictors.penalties.prior(places, is_free=True)
        strengths = _middling_strengths(prior, point.information.diagonal()[places])
        prior = with_strengths(predictors, strengths).penalties.prior(places, is_free=True)
        earlier = np.zeros(count) if is_first else np.log(problem.penalties.free_strengths / strengths)
        logs = None if (model := _working_model(prior, point)) is None else model.best_logs(earlier)
    if logs is None:
        return WorkingStep(with_strengths(problem, strengths) if is_first else problem, np.zeros(count))
    problem = with_strengths(problem, strengths * np.exp(logs))
    if not (is_first or len(objective.constraints)):
        problem = _after_newton_step(problem, point)
    return WorkingStep(problem, logs, point.information.plus(-1.0 * held.matrix))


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
    if np.isin(places, point.information.outer).any():
        # That would fill a map's sparse block. To integrate them out changes the value by a constant.
        ridge = np.zeros(len(point.theta))
        ridge[others] = _RIDGE * np.abs(point.information.diagonal()[others]) + np.finfo(float).tiny
        whole = point.information.plus_diagonal(ridge)
        selection = sp.eye_array(len(ridge), format="csr")[places]
        penalties = tuple(along(matrix, selection) for matrix in prior.penalties)
        everything = replace(prior, integrated=np.arange(len(ridge)), penalties=penalties)
        return WorkingModel(everything, whole, point.gradient + whole @ point.theta)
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
    return WorkingModel(prior, Information.of(information), gradient + information @ point.theta[places])


def _after_newton_step(problem: Problem, point: Point) -> Problem:
    """One step of Newton's method from a point that has only the held penalties, if that is a short one."""
    predictors = problem.only(*problem.coordinates)
    prior = predictors.penalties.prior(np.arange(len(point.theta)), is_free=True)
    precision = prior.precision(np.zeros(len(prior.penalties)))
    factorisation = point.information.plus(precision).factorise()
    if factorisation is None:
        return problem
    step = factorisation.solve(point.gradient - precision @ point.theta)
    is_short = step @ (point.information @ step) < point.magnitude / len(step)
    moved = predictors.at(point.theta + step * is_short)
    return problem.having({name: moved.values[name] for name in moved.varying})


def with_best_strengths(problem: Problem, function: RowFunction, reml: bool, search: Search) -> Problem:
    """Maximise the marginal likelihood of a problem without random effects, along its strengths and scalars.

    As in mgcv, all coefficients are at their joint mode. REML integrates them all out, and otherwise those
    with no penalty are taken as known.
    """
    is_coefficient = np.repeat(
        [name in problem.coordinates for name in problem.varying],
        [len(problem.values[name]) for name in problem.varying],
    )
    is_profiled = is_coefficient & ~problem.penalties.is_smoothed() & (not reml)
    marginal = marginal_of(problem, function, is_coefficient, is_free=True, is_profiled=is_profiled)
    if not marginal.size:
        return problem
    marginal = replace(marginal, tolerance=TOLERANCES.smooth_mode_step)
    problem, point = climb_strengths(problem, marginal, is_coefficient, search)
    mode = marginal.mode_at(point.theta)
    theta = problem.theta
    theta[is_coefficient] = mode.expansion.point.theta[is_coefficient]
    slopes = mode.expansion.point.gradient[~is_coefficient] - point.gradient[~marginal.is_tau]
    names = [name for name in problem.varying if name in problem.scalars]
    smoothing = problem.smoothing._replace(slopes=dict(zip(names, slopes.tolist(), strict=True)))
    return replace(problem.at(theta), smoothing=smoothing)


def climb_strengths(
    problem: Problem, marginal: Marginal, integrated: np.ndarray, search: Search
) -> tuple[Problem, Point]:
    """The problem at the top of a marginal likelihood with free strengths, and the last point there."""
    count = len(marginal.prior.penalties)
    theta = problem.theta
    point = marginal.evaluate(np.append(theta[~integrated], np.zeros(count)), curvature=False)
    advice = "Hold the strength of a smooth with shrink=, or simplify the model."
    search = replace(search, advice=advice, log=replace(search.log, stage="strengths"))
    if not point.finite:
        raise search.failure("the smooths have no mode at the start", problem)

    def is_near(distance: float, _: float) -> bool:
        return distance <= TOLERANCES.strength_distance

    def approach(start: Point) -> Approach:
        guess = marginal.guess(start.theta)
        return approach_by_bfgs(marginal, start, guess, Bfgs(), is_near, TOLERANCES.iterations, search.log)

    point, step, units, _ = approach(point)
    for _ in range(count):
        if (higher := _higher_point(marginal, point)) is None:
            break
        point, step, units, _ = approach(higher)
    if not step @ point.gradient <= TOLERANCES.rough_distance**2:
        raise search.failure("the strengths of the smooths did not settle", problem)
    top = point.theta + step / max(length_of(step, units), 1)
    theta[~integrated], logs = np.split(top, [len(top) - count])
    return with_strengths(problem.at(theta), problem.penalties.free_strengths * np.exp(logs)), point


def _higher_point(marginal: Marginal, point: Point) -> Point | None:
    """A point above this peak, among those that the working model suggests."""
    prior = marginal.prior
    if not prior.penalties:
        return None
    expansion = marginal.mode_at(point.theta).along_coefficients()
    places = np.flatnonzero(sum(matrix.diagonal() for matrix in prior.penalties))
    prior = Prior((), places, tuple(among(matrix, places) for matrix in prior.penalties), prior.spectra)
    if (model := _working_model(prior, expansion)) is None:
        return None
    others, logs = np.split(point.theta, [marginal.size - len(prior.penalties)])
    middling = np.log(_middling_strengths(prior, expansion.information.diagonal()[places]))
    for start in model.rivals(logs, middling)[:_MOST_RIVALS]:
        trial = marginal.evaluate(np.append(others, start), curvature=False)
        if trial.finite and trial.value > point.value + _CLEARLY_HIGHER:
            return trial
    return None
