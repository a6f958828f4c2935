"""Maximising the marginal likelihood of a problem with random effects."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.mixed.laplace import Integral, mode_slopes
from jaxglm.engine.mixed.marginal import Marginal
from jaxglm.engine.mixed.mode import Mode
from jaxglm.engine.mixed.quadrature import Quadrature, check_points
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.solvers.bfgs import Bfgs, approach_by_bfgs
from jaxglm.engine.solvers.degenerate import SolverResult, maximise_fully
from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.engine.surface import Point
from jaxglm.errors import FormulaError
from jaxglm.iterations import Log
from jaxglm.problem.mixed_start import with_variances
from jaxglm.problem.parameters import theta_names
from jaxglm.problem.problem import Problem
from jaxglm.problem.smoothing import climb_strengths
from jaxglm.problem.solve import Search, Solution, unsettled_names
from jaxglm.problem.spikes import SPIKE_HEIGHT, RowInputs, spike_advice
from jaxglm.problem.surfaces import marginal_of

# The numbers of points that "auto" tries, and the most nodes that it gives a level.
_POINTS = (1, 3, 5, 7, 11, 15, 23, 39, 63, 99)
_MOST_NODES = 4_000
# There are enough points once more would change the log-likelihood by less than this, times the root of the
# number of levels. Each estimate is then within a tiny share of its standard error, whatever that number.
_ENOUGH = 2e-5
# A variance parameter this many standard errors from 0 is on that bound.
_ON_BOUND = 1e-4
# Within this length of the top, an exact Hessian saves more steps than it costs.
_NEAR = 0.02
# A start at which there is no mode is tried again with smaller variances, so many times.
_SHRINKS = 8
# Laplace's approximation is checked by quadrature with so many points, for levels with up to so many effects.
_CHECK_POINTS = 5
_MOST_CHECKED = 3
# It is poor if it is likely to move a standard deviation by this share.
_POOR = 0.03
# A move of less than this share of a standard error.
_NO_PART = 0.01
_ADVICE = "Simplify the random effects, or give start=."


class Integration(NamedTuple):
    """What a marginal likelihood integrates out, and how.

    Attributes:
        effects: The random effects.
        smooths: The coefficients that a smooth penalises.
        reml: The other coefficients too. Beside random effects, those are the first predictor's.
        quadrature: The number of points along each random effect, or "auto".
    """

    effects: bool = False
    smooths: bool = False
    reml: bool = False
    quadrature: int | str = "auto"


@dataclass(frozen=True, kw_only=True)
class MixedSolution(Solution):
    """The solution of a problem with random effects, and their posterior there.

    Attributes:
        integral: The posterior given all other parameters.
        slopes: How the modes move along each column of the root of the solution's covariance.
        is_exact: Whether the covariance comes from the full Hessian of the marginal likelihood.
        is_restricted: Whether that likelihood is REML's.
        needs_laplace: Whether coefficients were integrated out, which rules out quadrature.
    """

    integral: Integral
    slopes: np.ndarray
    is_exact: bool
    is_restricted: bool
    needs_laplace: bool

    @property
    def effective_df(self) -> float:
        """The degrees of freedom that the random effects take: about the sum of the levels' credibilities."""
        roots = self.integral.mode.hessian.levels.roots
        return float(sum(root.shape[0] * root.shape[1] - (root**2).sum() for root in roots))


def solve_mixed(
    problem: Problem, function: RowFunction, search: Search, integration: Integration
) -> MixedSolution:
    """Maximise from the problem's values: first along any free strengths, and then with those held."""
    if integration.quadrature != "auto":
        check_points(problem.separation.store, problem.setup.random.design, int(integration.quadrature))
    restricted = next(iter(problem.coordinates)) if integration.reml else None
    if restricted and len(problem.coordinates[restricted].constraints):
        raise FormulaError(
            "With random effects, reml=True integrates over all values of the mean's coefficients, so they "
            "cannot have bounds= or monotone=. Leave out one or the other."
        )
    search = replace(search, advice=f"{_ADVICE} {search.advice}")
    integrated = integrated_coordinates(problem, integration)
    if problem.setup.free_labels:
        with_smooths = integrated | problem.penalties.is_smoothed()
        problem, _, _ = _finite_start(problem, function, with_smooths, search)
        marginal = marginal_of(problem, function, with_smooths, is_free=True)
        problem, _ = climb_strengths(problem, marginal, with_smooths, search)
    problem = replace(problem, points=1 if integration.quadrature == "auto" else int(integration.quadrature))
    problem, marginal, point = _finite_start(problem, function, integrated, search, may_be_rough=True)
    adapts = integration.quadrature == "auto" and len(marginal.prior.bases) == 1 and not restricted
    if adapts and integrated.any() and laplace_error(marginal.mode_at(point.theta), 0):
        # Thin levels need quadrature, which cannot integrate the smooths out beside them.
        problem = replace(problem, smoothing=problem.smoothing._replace(integrated=False))
        integrated = integrated_coordinates(problem, integration)
        problem, marginal, point = _finite_start(problem, function, integrated, search)

    def at(outer: np.ndarray) -> Problem:
        theta = problem.theta
        theta[~integrated] = outer
        return problem.at(theta)

    def row_inputs(outer: np.ndarray) -> RowInputs:
        expansion = marginal.mode_at(outer).expansion
        return marginal.joint.values(expansion.point.theta, expansion.effects)

    limit = search.max_iterations or TOLERANCES.iterations
    first_value, first_inputs = point.value, row_inputs(point.theta)
    marginal, point, left, notes = _approach(
        marginal, point, adapts and not integrated.any(), limit, search.log
    )
    if search.optimizer != "newton":
        point = search.approach_with_optax(marginal, point.theta, at)
    point = marginal.evaluate(_with_positive_diagonals(problem, marginal, point.theta))
    result = maximise_fully(marginal, point, left, search.log, is_noisy=True) if point.finite else None
    last = result or point
    has_soared = last.value - first_value > SPIKE_HEIGHT * problem.encoded.total()
    is_suspect = (has_soared or not (result and result.is_ordinary)) and marginal.integral(last.theta)
    if is_suspect and (advice := spike_advice(problem, function, first_inputs, row_inputs(last.theta))):
        raise search.runaway(problem, at(last.theta), advice)
    if result is None:
        raise search.failure("the Hessian is not finite", at(point.theta))
    if result.covariance is None:
        unsettled = unsettled_names(np.array(theta_names(problem))[~integrated].tolist(), result)
        raise search.failure(result.status.value, at(result.theta), unsettled)
    problem = problem.with_setup(notes=(*problem.setup.notes, *notes))
    return _solution(problem, marginal, result, integrated, restricted)


def integrated_coordinates(problem: Problem, integration: Integration) -> np.ndarray:
    """Which coordinates are integrated out with the random effects: those of REML, and those of smooths."""
    integrated = np.zeros(len(problem.theta), bool)
    if integration.smooths and problem.smoothing.integrated:
        integrated = problem.penalties.is_smoothed()
        for name, coordinates in problem.coordinates.items():
            if name in problem.varying:
                integrated[problem.spans[name]][coordinates.constraints.matrix.indices] = False
    if integration.reml:
        integrated[problem.spans[next(iter(problem.coordinates))]] = True
    return integrated


def laplace_error(mode: Mode, grouping: int) -> float:
    """The error of Laplace's log-likelihood in one grouping, if it is likely to move a variance. Else 0.

    The error grows at most as σ⁴, and the information on log σ is twice the sum of squared credibilities.
    """
    roots = mode.hessian.levels.roots[grouping]
    if roots.shape[1] > _MOST_CHECKED:
        return 0.0
    error = abs(Quadrature.of(mode, grouping, _CHECK_POINTS).correction)
    information = 2 * ((1 - (roots**2).sum(axis=2)).clip(0) ** 2).sum()
    return error if 4 * error > _POOR * max(information, 1) else 0.0


def _finite_start(
    problem: Problem,
    function: RowFunction,
    integrated: np.ndarray,
    search: Search,
    may_be_rough: bool = False,
) -> tuple[Problem, Marginal, Point]:
    marginal = marginal_of(problem, function, integrated)
    marginal = marginal.with_roughness(may_be_rough and marginal.has_wide_core)
    for _ in range(_SHRINKS):
        if (point := marginal.evaluate(problem.theta[~integrated], curvature=False)).finite:
            return problem, marginal, point
        problem = with_variances(problem, problem.theta[problem.is_variance] / 4)
    raise search.failure("the random effects have no mode at the start", problem)


def _approach(
    marginal: Marginal, point: Point, adapts: bool, limit: int, log: Log
) -> tuple[Marginal, Point, int, list[str]]:
    """Go to the maximum by gradients, with more points for as long as they are needed there.

    Returns:
        The surface with those points, the last point on it, what is left of the `limit`, and any warning.
    """
    guess = marginal.guess(point.theta)
    bfgs = Bfgs()
    notes: list[str] = []

    def is_rough(distance: float, _: float) -> bool:
        return distance <= TOLERANCES.rough_distance

    def is_near(_: float, length: float) -> bool:
        return length <= _NEAR

    def is_fine(distance: float, length: float) -> bool:
        return distance <= TOLERANCES.fine_distance and length <= marginal.reach / 2

    while adapts:
        point, _, _, steps = approach_by_bfgs(marginal, point, guess, bfgs, is_rough, limit, log)
        limit -= steps
        points, notes = _enough_points(marginal.mode_at(point.theta), marginal.points)
        if points == marginal.points:
            break
        marginal = marginal.with_points(points)
        point = marginal.evaluate(point.theta, curvature=False)
    if marginal.is_rough:
        top, step, units, steps = approach_by_bfgs(marginal, point, guess, bfgs, is_rough, limit, log)
        limit -= steps
        marginal = marginal.with_roughness(False)
        # A last short step is as good untried. Only the true Hessian shows whether there is a mode.
        is_short = abs(step @ top.gradient) <= TOLERANCES.rough_distance**2
        theta = marginal.constraints.snapped(top.theta + step, units) if is_short else top.theta
        top = marginal.evaluate(theta, curvature=False)
        point = top if top.finite else marginal.evaluate(point.theta, curvature=False)
    if marginal.uses_autodiff:
        point, _, _, steps = approach_by_bfgs(marginal, point, guess, bfgs, is_near, limit, log)
        limit -= steps
        if (exact := marginal.by_autodiff(point.theta)) is not None:
            guess, bfgs = exact, Bfgs()
    point, _, _, steps = approach_by_bfgs(marginal, point, guess, bfgs, is_fine, limit, log)
    return marginal, point, limit - steps, notes


def _with_positive_diagonals(problem: Problem, marginal: Marginal, theta: np.ndarray) -> np.ndarray:
    """The sign of a column of L is of no consequence. If it is positive, a lone τ is a standard deviation."""
    parts = []
    for variances, tau in zip(
        problem.setup.random.variances, problem.setup.random.split(theta[marginal.is_tau]), strict=True
    ):
        lower = variances.lower_from(tau)
        parts.append(variances.tau_from(lower * np.where(lower.diagonal() < 0, -1, 1)))
    theta = theta.copy()
    theta[marginal.is_tau] = np.concatenate(parts)
    return theta


def _enough_points(mode: Mode, fewest: int) -> tuple[int, list[str]]:
    """The fewest points, from this number up, past which nothing changes; and a note if none will do."""
    levels, effects, _ = mode.posterior.joint.design.shapes[0, 0]
    allowed = [points for points in _POINTS if points >= fewest and points**effects <= _MOST_NODES]
    correction = Quadrature.of(mode, 0, fewest).correction if fewest > 1 else 0.0
    change = math.nan
    for points, more in pairwise(allowed):
        change = Quadrature.of(mode, 0, more).correction - correction
        if abs(change) <= _ENOUGH * math.sqrt(levels):
            return points, []
        correction += change
    if fewest == allowed[-1] > 1:
        fewer = _POINTS[_POINTS.index(fewest) - 1]
        change = correction - Quadrature.of(mode, 0, fewer).correction
    if abs(change) <= _ENOUGH * math.sqrt(levels):
        return allowed[-1], []
    by = "" if math.isnan(change) else f": the last step up moved the log-likelihood by {abs(change):.2g}"
    return allowed[-1], [
        f"The quadrature has not settled at {allowed[-1]} points{by}. Set more with quadrature=."
    ]


def _solution(
    problem: Problem, marginal: Marginal, result: SolverResult, integrated: np.ndarray, restricted: str | None
) -> MixedSolution:
    """From the optimiser's result along the marginal surface to a solution along all of the problem's θ."""
    assert result.covariance is not None
    root = result.covariance.factor
    theta = marginal.nearly(result.theta)
    on_bound = marginal.is_tau & (np.abs(theta) < _ON_BOUND * np.sqrt(result.covariance.variances))
    theta = np.where(on_bound, 0.0, theta)
    integral = marginal.bordered(theta)
    point = marginal.evaluate(theta, curvature=False)
    mode = integral.mode
    is_tau = problem.is_variance
    value = point.value

    # How the problem's θ, and the modes, move along the marginal surface.
    of_theta, of_effects, _ = mode_slopes(mode)
    follows = np.zeros((len(is_tau), marginal.size))
    follows[~is_tau] = of_theta[:, marginal.places]
    follows[is_tau] = np.eye(marginal.size)[marginal.is_tau]
    estimates = np.zeros(len(is_tau))
    estimates[~is_tau] = mode.expansion.point.theta
    estimates[is_tau] = theta[marginal.is_tau]
    gradient = np.zeros(len(is_tau))
    roots = follows @ root
    slopes = of_effects @ (np.eye(of_effects.shape[1])[:, marginal.places] @ root)
    problem = replace(problem.at(estimates), points=marginal.points, modes=mode.expansion.effects)
    gradient[~integrated] = point.gradient
    is_restricted = restricted is not None and not problem.setup.smooths
    if integrated.any():
        more_theta, more_effects = mode.posterior.direction(mode.hessian.coefficient_roots())
        more = np.zeros((len(is_tau), more_theta.shape[1]))
        more[~is_tau] = more_theta
        roots = np.hstack([roots, more])
        slopes = np.hstack([slopes, more_effects])
        integral = marginal_of(problem, marginal.joint.objective.function).bordered(estimates)
        value = value + _log_jacobian(problem, restricted) if restricted and is_restricted else integral.value
    # Integrated coefficients follow every parameter a little, and that is no part in a drift or on a ridge.
    open_directions = follows @ np.column_stack([result.drift, result.flat])
    is_slight = np.abs(open_directions) < _NO_PART * np.linalg.norm(roots, axis=1, keepdims=True)
    open_directions[is_slight & integrated[:, None]] = 0
    return MixedSolution(
        problem,
        value,
        gradient,
        Covariance(np.zeros(len(estimates)), roots),
        open_directions[:, 0],
        open_directions[:, 1:],
        integral=integral,
        slopes=slopes,
        is_exact=marginal.is_exact,
        is_restricted=is_restricted,
        needs_laplace=bool(integrated.any()),
    )


def _log_jacobian(problem: Problem, predictor: str) -> float:
    """What turns an integral over the coordinates into one over the coefficients, as in R."""
    coordinates = problem.coordinates[predictor]
    if not len(coordinates.kept):
        return 0.0
    pivots = splu(coordinates.to_coefficients[coordinates.kept].tocsc()).U.diagonal()
    return float(np.log(np.abs(pivots)).sum())
