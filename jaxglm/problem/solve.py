"""Running the optimiser on a problem, and saying why when it finds no maximum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.objective import Objective
from jaxglm.engine.penalty import Lasso
from jaxglm.engine.restricted import Restricted
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.solvers.degenerate import SolverResult, maximise_fully
from jaxglm.engine.solvers.first_order import approach
from jaxglm.engine.solvers.newton import Status, factorise, first_point
from jaxglm.engine.solvers.proximal import ActiveSet, ProximalNewton
from jaxglm.engine.surface import Point, Surface
from jaxglm.errors import ConvergenceError, FormulaError, first_few, suggest
from jaxglm.problem.edges import with_nearest_edges, without_steep_rows
from jaxglm.problem.problem import Problem
from jaxglm.problem.separation import Separation
from jaxglm.spec.options import FitOptions
from jaxglm.spec.spec import EarlierFit

# First-order methods take many more steps than Newton's.
OPTAX_STEPS = 5_000
# A long, curved valley can take hundreds of steps. Where passes are cheap, they are allowed.
NEWTON_ITERATIONS = 200
NEWTON_ITERATIONS_ON_FEW_ROWS = 2_000
_FEW_ROWS = 4_096
# A failure names the parameters whose step is at least this share of the longest.
_UNSETTLED_SHARE = 0.05
# A constraint that others give to within this share adds nothing.
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class Solution:
    """A problem that stands at its maximum. The arrays are along its θ, as in `SolverResult`."""

    problem: Problem
    value: float
    gradient: np.ndarray
    covariance: Covariance
    drift: np.ndarray
    flat: np.ndarray
    iterations: int
    # Under a lasso, the coordinates that are free once its zeros and ties are held.
    active: ActiveSet | None = None
    point: Point | None = None

    @cached_property
    def taken_back(self) -> np.ndarray:
        """The degrees of freedom that penalties take from each coordinate."""
        problem = self.problem
        taken = problem.penalty.shrinkage(self.covariance)
        if self.active is not None:
            taken += ~np.isin(np.arange(len(taken)), self.active.free)
        for name, coordinates in problem.coordinates.items():
            if name in problem.varying and coordinates.restrictions.rises:
                # Where a monotone curve lies level, it has no freedom.
                resting = coordinates.constraints.active(problem.values[name])
                is_curve = coordinates.to_cells.T @ coordinates.restrictions.is_coupled != 0
                rows = resting[:, is_curve].toarray()
                if rows.any():
                    span = taken[problem.spans[name]]
                    span[is_curve] += np.linalg.matrix_rank(rows, rtol=_DEPENDENT) / is_curve.sum()
        return taken

    @property
    def shrinkage(self) -> float:
        """The degrees of freedom that penalties take back."""
        return float(self.taken_back.sum())

    def with_information_of(self, function: RowFunction) -> Solution:
        """The solution with the covariance from another row function's Hessian."""
        return replace(self, covariance=inverse_information(self.problem, function, self.active))


def inverse_information(
    problem: Problem, function: RowFunction, active: ActiveSet | None = None
) -> Covariance:
    objective: Surface = problem.objective(function)
    if active is not None:
        objective = Restricted(objective, active.free, active.basis, active.origin)
    point = objective.evaluate(problem.theta if active is None else problem.theta[active.free])
    factorisation = factorise(objective, point, objective.units(point)) if point.finite else None
    if factorisation is None:
        raise ConvergenceError(
            "The information is singular at the estimates. Mend what the fit warns of, or leave "
            "information='observed'.",
            state=problem.state,
        )
    covariance = objective.constraints.restricted(factorisation.inverse(), point.theta)
    return covariance if active is None else covariance.mapped(active.basis)


def starting_values(options: FitOptions, problem: Problem) -> dict[str, float]:
    """The values in `start=` by name. An earlier fit lends those that it shares with this model."""
    if options.start is None:
        return {}
    known = dict.fromkeys(problem.names)
    if isinstance(options.start, EarlierFit):
        earlier = options.start.finite_estimates()
        # A GLM's mean has no prefix. It starts the first predictor of a custom likelihood.
        prefixes = ["", *(problem.spec.prefix(name) for name in list(problem.coordinates)[:1])]
        start = {
            prefix + name: value
            for prefix in reversed(prefixes)
            for name, value in earlier.items()
            if prefix + name in known
        }
        if not start and earlier and not options.fixed_cells:
            raise FormulaError("The fit in start= shares no parameter with this model. Give values by name.")
        return start
    start = {}
    bounds = {scalar.label: (scalar.lower, scalar.upper) for scalar in problem.scalars.values()}
    for name, value in options.start.items():
        if name not in known:
            raise FormulaError(f"start= names {name!r}, which is not a parameter. {suggest(name, known)}")
        if not isinstance(value, (int, float, np.number)) or np.isnan(value):
            raise FormulaError(f"start= gives {name!r} the value {value!r}. It must be a number.")
        lower, upper = bounds.get(name, (-np.inf, np.inf))
        if not lower <= value <= upper:
            raise FormulaError(f"start= puts {name!r} at {value:g}. Keep it between {lower:g} and {upper:g}.")
        if np.isfinite(value):
            start[name] = float(value)
    return start


def iteration_limit(problem: Problem, options: FitOptions) -> int:
    # Only a custom likelihood, which has no `ends`, has such valleys.
    few = problem.encoded.row_totals.count <= _FEW_ROWS and not problem.separation.ends
    return options.max_iterations or (NEWTON_ITERATIONS_ON_FEW_ROWS if few else NEWTON_ITERATIONS)


def solve(
    problem: Problem, function: RowFunction, options: FitOptions, advice: str = "", first: Point | None = None
) -> Solution:
    """Maximise from the problem's values, where `first` may have been evaluated already.

    Rows that turn out to be separated are set aside on the way, and means that reach the edge of their
    range are kept within it. Any other failure is a `ConvergenceError`.
    """
    iterations = 0
    before_drifts = None
    while True:
        objective = problem.objective(function)
        point = first or first_point(objective, problem.theta, problem.guessed_information)
        first = None
        if not point.finite:
            raise failure("the log-likelihood is not finite at the start", iterations, problem, [], advice)
        if options.optimizer != "newton" and objective.size:
            if len(problem.lasso):
                raise FormulaError("lasso= and fuse= have an optimiser of their own. Leave out optimizer=.")
            point, steps = approach_with_optax(objective, problem.theta, problem.at, options)
            iterations += steps
        # After another optimiser, Newton's method confirms the maximum and supplies the exact Hessian.
        drifts = _Drifts(problem)
        limit = iteration_limit(problem, options)
        active = None
        if len(problem.lasso):
            search = ProximalNewton(objective, point)
            if (active := search.maximum(problem.lasso, limit)) is None:
                reason = "the steps of the lasso did not settle"
                raise failure(reason, search.iterations, problem.at(search.point.theta), [], advice)
            iterations += search.iterations
            result = _finish_lasso(objective, problem.lasso, active, limit, drifts)
        else:
            result = maximise_fully(objective, point, limit, drifts, may_drift=not drifts.must_separate)
        problem = problem.at(result.theta)
        iterations += result.iterations
        if result.status is Status.DRIFTING and drifts.found is not None:
            before_drifts = before_drifts or problem
            problem = problem.on_rows(drifts.found)
        elif before_drifts and (whole := problem.with_outliers_back()):
            problem = _at_higher(whole, before_drifts, function)
            before_drifts = None
        elif (narrower := with_nearest_edges(problem) or without_steep_rows(problem)) is not None:
            problem = narrower
        elif result.covariance is not None:
            found = result.value, result.gradient, result.covariance, result.drift, result.flat
            return Solution(problem, *found, iterations, active, result.point)
        else:
            if options.max_iterations and result.status is Status.EXHAUSTED:
                advice = f"Raise max_iterations. {advice}"
            raise failure(
                result.status.value, iterations, problem, unsettled_names(problem.theta_names, result), advice
            )


def _at_higher(problem: Problem, earlier: Problem, function: RowFunction) -> Problem:
    """The problem where it stands, or else where an earlier one on more rows stood, if that is higher."""
    other = earlier.on_rows(problem.separation)
    here, there = (
        each.objective(function).evaluate(each.theta, curvature=False) for each in (problem, other)
    )
    return problem if here.finite and here.value >= there.value else other


def _finish_lasso(
    objective: Objective, lasso: Lasso, active: ActiveSet, limit: int, drifts: _Drifts
) -> SolverResult:
    """With its zeros and ties held, a lasso is a straight line, and Newton's method finds the maximum."""
    assert objective.penalty is not None
    slope = lasso.matrix.T @ np.where(active.tied, 0, lasso.weights * np.sign(lasso.rows(active.theta)))
    tilted = replace(objective, penalty=replace(objective.penalty, tilt=objective.penalty.tilt + slope))
    basis = active.basis
    surface = Restricted(tilted, active.free, basis, active.origin)
    start = surface.constraints.nearest(active.theta[active.free])
    point = surface.evaluate(active.theta[active.free] if start is None else start)
    found = maximise_fully(surface, point, limit, lambda step: drifts(basis @ step), not drifts.must_separate)
    return SolverResult(
        found.status,
        surface.expanded(found.theta),
        found.value + slope @ surface.expanded(found.theta),
        np.zeros(objective.size),
        basis @ found.step,
        basis @ found.units,
        found.covariance and found.covariance.mapped(basis),
        basis @ found.drift,
        basis @ found.flat,
        found.iterations,
    )


def approach_with_optax(
    objective: Surface, theta: np.ndarray, problem_at: Callable[[np.ndarray], Problem], options: FitOptions
) -> tuple[Point, int]:
    start = objective.evaluate(theta)
    theta, steps, arrived = approach(
        objective, start, options.optimizer, options.max_iterations or OPTAX_STEPS
    )
    if not arrived:
        advice = "Use optimizer='newton', another learning rate, or a larger max_iterations."
        raise failure(Status.EXHAUSTED.value, steps, problem_at(theta), [], advice)
    return objective.evaluate(theta), steps


@dataclass
class _Drifts:
    """Asks whether a step separates rows, and keeps the answer."""

    problem: Problem
    found: Separation | None = None

    @property
    def must_separate(self) -> bool:
        """Whether any drift must be such a separation, as it must where only a GLM's mean varies."""
        return (
            bool(self.problem.separation.ends) and self.problem.varying == tuple(self.problem.coordinates)[:1]
        )

    def __call__(self, step: np.ndarray) -> bool:
        name = next(iter(self.problem.coordinates), None)
        if name in self.problem.varying:
            in_predictor = step[self.problem.spans[name]]
            self.found = self.problem.separation.along(name, self.problem.coordinates[name], in_predictor)
        return self.found is not None


def unsettled_names(names: Sequence[str], result: SolverResult) -> list[str]:
    units = np.where(result.units > 0, result.units, 1.0)
    size = np.abs(result.step / units if np.isfinite(result.step).all() else result.gradient * units)
    return [names[index] for index in np.argsort(-size) if size[index] > _UNSETTLED_SHARE * size.max()]


def failure(
    reason: str, iterations: int, problem: Problem, unsettled: list[str], advice: str
) -> ConvergenceError:
    state = problem.state
    advice = " ".join(problem.encoded.outlier_notes) or advice
    shown = first_few([f"{name} = {state[name]:.6g}" for name in unsettled or state])
    return ConvergenceError(
        f"The fit did not converge after {iterations} iterations: {reason}. "
        f"{'Least settled' if unsettled else 'Last values'}: {shown}. {advice}".strip(),
        reason,
        state,
    )
