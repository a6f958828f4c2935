"""Running the optimiser on a problem, and saying why when it finds no maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.solvers.degenerate import SolverResult, maximise_fully
from jaxglm.engine.solvers.first_order import approach
from jaxglm.engine.solvers.newton import Status, factorise, first_point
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

    @property
    def shrinkage(self) -> float:
        """The degrees of freedom that the penalty takes back."""
        return float(self.problem.penalty.shrinkage(self.covariance).sum())

    def with_information_of(self, function: RowFunction) -> Solution:
        """The solution with the covariance from another row function's Hessian."""
        return replace(self, covariance=inverse_information(self.problem, function))


def inverse_information(problem: Problem, function: RowFunction) -> Covariance:
    objective = problem.objective(function)
    point = objective.evaluate(problem.theta)
    factorisation = factorise(objective, point, objective.units(point)) if point.finite else None
    if factorisation is None:
        raise ConvergenceError(
            "The information is singular at the estimates. Mend what the fit warns of, or leave "
            "information='observed'.",
            state=problem.state,
        )
    return objective.constraints.restricted(factorisation.inverse(), point.theta)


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
    while True:
        objective = problem.objective(function)
        point = first or first_point(objective, problem.theta)
        first = None
        if not point.finite:
            raise failure("the log-likelihood is not finite at the start", iterations, problem, [], advice)
        if options.optimizer != "newton" and objective.size:
            point, steps = approach_with_optax(problem, objective, options)
            iterations += steps
        # After another optimiser, Newton's method confirms the maximum and supplies the exact Hessian.
        drifts = _Drifts(problem)
        result = maximise_fully(
            objective, point, iteration_limit(problem, options), drifts, may_drift=not drifts.must_separate
        )
        problem = problem.at(result.theta)
        iterations += result.iterations
        if result.status is Status.DRIFTING and drifts.found is not None:
            problem = problem.on_rows(drifts.found)
        elif (narrower := with_nearest_edges(problem) or without_steep_rows(problem)) is not None:
            problem = narrower
        elif result.covariance is not None:
            found = result.value, result.gradient, result.covariance, result.drift, result.flat
            return Solution(problem, *found, iterations)
        else:
            if options.max_iterations and result.status is Status.EXHAUSTED:
                advice = f"Raise max_iterations. {advice}"
            raise failure(result.status.value, iterations, problem, unsettled_names(problem, result), advice)


def approach_with_optax(problem: Problem, objective: Surface, options: FitOptions) -> tuple[Point, int]:
    start = objective.evaluate(problem.theta)
    theta, steps, arrived = approach(
        objective, start, options.optimizer, options.max_iterations or OPTAX_STEPS
    )
    if not arrived:
        advice = "Use optimizer='newton', another learning rate, or a larger max_iterations."
        raise failure(Status.EXHAUSTED.value, steps, problem.at(theta), [], advice)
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


def unsettled_names(problem: Problem, result: SolverResult) -> list[str]:
    units = np.where(result.units > 0, result.units, 1.0)
    size = np.abs(result.step / units if np.isfinite(result.step).all() else result.gradient * units)
    names = problem.theta_names
    return [names[index] for index in np.argsort(-size) if size[index] > _UNSETTLED_SHARE * size.max()]


def failure(
    reason: str, iterations: int, problem: Problem, unsettled: list[str], advice: str
) -> ConvergenceError:
    state = problem.state
    shown = first_few([f"{name} = {state[name]:.6g}" for name in unsettled or state])
    return ConvergenceError(
        f"The fit did not converge after {iterations} iterations: {reason}. "
        f"{'Least settled' if unsettled else 'Last values'}: {shown}. {advice}".strip(),
        reason,
        state,
    )
