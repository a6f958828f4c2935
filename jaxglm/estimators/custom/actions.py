"""The starts and solvers that only a custom likelihood has."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np

from jaxglm.design.products import Block, Sums
from jaxglm.engine.objective import Objective
from jaxglm.engine.rows import (
    Loglik,
    RowDerivatives,
    RowFunction,
    Values,
    row_derivatives,
    row_values,
    second_order,
)
from jaxglm.engine.solvers.newton import Status, factorise, first_point, maximise
from jaxglm.engine.surface import Point
from jaxglm.engine.wide_vectors import widened
from jaxglm.errors import DataError, FormulaError, first_few, quoted
from jaxglm.estimators import actions
from jaxglm.estimators.custom.checks import likelihood_of, row_notes
from jaxglm.estimators.custom.smoothness import ROUNDING_OFF
from jaxglm.estimators.stages import State
from jaxglm.problem.parameters import by_name, started_at
from jaxglm.problem.problem import Problem
from jaxglm.problem.stated import ordered_pairs, stated_in
from jaxglm.problem.surfaces import intercepts_only
from jaxglm.spec.likelihood import LikelihoodSpec

# Each point of a grid of starts costs a pass over the rows.
_LARGEST_GRID = 100_000
# Starting intercepts need only be rough, so they get few iterations, on a sample of the rows.
_INTERCEPT_ITERATIONS = 20
_SAMPLE = 1 << 14
# A sample has its own compiled code. With many arguments, that takes longer than passes over so many rows.
_FEW_ARGUMENTS = 3
_WORTH_A_SAMPLE = 1 << 19
_ROUNDING = 1e-10
ADVICE = (
    "Try other starting values or a grid of them, bound the parameters to where the likelihood makes sense, "
    "and check that the function is a log-likelihood, not its negative. It must have no kink, jump or "
    f"stop_gradient at its maximum. {ROUNDING_OFF}"
)


def find_start(state: State) -> State:
    """The best point of any grid, with the given values and, if there are none, rough intercepts."""
    problem = started_at(state.problem, start := state.given)
    function = state.function
    assert isinstance(problem.spec, LikelihoodSpec)
    grids = problem.spec.grids(start)
    if (size := math.prod(map(len, grids.values()))) > _LARGEST_GRID:
        raise FormulaError(f"The grid of starts has {size:,} points, and the limit is {_LARGEST_GRID:,}.")
    candidates = [
        started_at(problem, dict(zip(grids, point, strict=True))) for point in product(*grids.values())
    ]
    candidates = _in_order(candidates)
    # An index out of range may leave the likelihood with no maximum, so it is refused before the search.
    strays = row_notes(likelihood_of(problem.encoded), candidates[0])
    objective = problem.objective(function)
    if size > 1 or (objective.just_inside(problem.theta) != problem.theta).any():
        values = np.array([objective.totals(Loglik(function), each.theta)["loglik"] for each in candidates])
        candidates = [candidates[index] for index in np.argsort(-values) if np.isfinite(values[index])]
    if candidates and not start:
        candidates.insert(0, _with_intercepts(candidates[0], function))
    for candidate in candidates:
        if (point := first_point(objective, candidate.theta)).finite:
            return replace(state.at(candidate), first=point)
    raise _not_finite(candidates[-1] if candidates else problem, function, size, strays)


def _in_order(candidates: list[Problem]) -> list[Problem]:
    """The starts at which every increasing vector is so. If there is none, that is refused."""

    def falls(problem: Problem) -> list[str]:
        return [
            f"{low} = {problem.scalar(low):g} is above {high} = {problem.scalar(high):g}"
            for low, high in ordered_pairs(problem.spec)
            if problem.scalar(low) > problem.scalar(high) + _ROUNDING * problem.scalars[low].typical
        ]

    if not (ordered := [each for each in candidates if not falls(each)]):
        raise FormulaError(
            f"The start is not increasing: {first_few(falls(candidates[0]))}. Give every element its start."
        )
    return ordered


def _with_intercepts(problem: Problem, function: RowFunction) -> Problem:
    """Start each predictor at the constant that suits a sample of the rows best, unless it has a start."""
    started = {label for label, param in stated_in(problem.spec).items() if not param.fixed}
    names = [
        name
        for name, coordinates in problem.coordinates.items()
        if coordinates.constant is not None and not (started and started & {*problem.setup.labels(name)})
    ]
    if not names:
        return problem
    objective = intercepts_only(problem, function, names)
    varying = tuple(name for name in problem.without_variances().varying if len(problem.values[name]))
    if (count := objective.store.count) > (_SAMPLE if len(varying) <= _FEW_ARGUMENTS else _WORTH_A_SAMPLE):
        objective = replace(objective, store=objective.store.taken(np.arange(_SAMPLE) * count // _SAMPLE))
    elif not objective.store.placement.is_accelerator:
        parts = {field.name: getattr(objective, field.name) for field in fields(objective)}
        objective = _SharingCode(**parts, varying=varying)
    if not (point := objective.evaluate(np.zeros(len(names)))).finite:
        return problem
    optimum = maximise(objective, point, _INTERCEPT_ITERATIONS)
    if optimum.status is not Status.CONVERGED:
        return problem
    levels = zip(names, optimum.theta, strict=True)
    return problem.having({name: problem.coordinates[name].level_at(x) for name, x in levels}).allowed()


@dataclass(frozen=True)
class _SharingCode(Objective):
    """Intercepts that are spread over the rows, so that the fit's own compiled derivatives serve them too."""

    varying: tuple[str, ...] = ()

    def evaluate(self, theta: np.ndarray, curvature: bool = True) -> Point:
        values, derivatives = self.values(theta), self.derivatives
        function, varying, names = self.function, self.varying, set(self.scalars)

        def add(sums: Sums, block: Block) -> None:
            given = values(block)
            given |= {name: np.full(given["replicate"].shape, given[name]) for name in names}
            totals, gradient, information = widened(row_derivatives, 2)(function, varying, given)
            with np.errstate(all="ignore"):
                gradient = {name: np.asarray(x).sum() for name, x in gradient.items() if name in names}
                information = {
                    ab: np.asarray(x).sum() for ab, x in information.items() if names.issuperset(ab)
                }
            derivatives.add(sums, block, RowDerivatives(totals, gradient, information))

        return self.point_from(theta, self.store.sum(add), curvature)


def _not_finite(problem: Problem, function: RowFunction, starts: int, strays: list[str]) -> DataError:
    values = problem.objective(function).values(problem.theta)
    finite = _Finite(function, problem.varying)

    def failing(part: int) -> str:
        return problem.encoded.describe(lambda block: ~row_values(finite, values(block))[part])

    what = "The log-likelihood"
    rows = failing(0)
    if not rows:
        what = "A derivative of the log-likelihood"
        rows = failing(1)
    state = by_name(problem.only(*problem.values))
    shown = [f"{name} = {x:g}" for name, x in reversed(state.items()) if x or name in problem.scalars]
    shown.reverse()
    if len(shown) < len(state):
        shown.append("other coefficients 0" if shown else "all coefficients 0")
    row_totals = problem.encoded.row_totals
    infinite = [
        expression.name
        for key, expression in problem.encoded.roles.named.items()
        if math.isinf(row_totals.least[key]) or math.isinf(row_totals.most[key])
    ]
    hint = f" {quoted(infinite)} is infinite in some rows." if infinite else ""
    hint += "".join(f" {note}" for note in strays)
    return DataError(
        f"{what} is not finite {f'in {rows}' if rows else 'in total'} at the start "
        f"({first_few(shown, 12)}){', nor at any other point of the grid' if starts > 1 else ''}. Change the "
        "starting values, in params= or start=, or check those rows for values that the likelihood cannot "
        f"take.{hint}"
    )


def likeliest_strengths(state: State) -> State:
    """Choose the strengths as any model does, but never leave a scalar without a maximum."""
    state = actions.likeliest_strengths(state)
    problem = state.problem
    if any(problem.smoothing.slopes.values()):
        objective = problem.objective(state.function)
        point = objective.evaluate(problem.theta)
        # With hardly more rows than degrees of freedom, allowing for those can do so to a variance.
        if not (point.finite and factorise(objective, point, objective.units(point))):
            return state.at(replace(problem, smoothing=problem.smoothing._replace(slopes={})))
    return state


@dataclass(frozen=True)
class _Finite:
    function: RowFunction
    names: tuple[str, ...]

    def __call__(self, values: Values) -> tuple[Any, Any]:
        value, gradient, hessian = second_order(self.function, self.names, values)
        derivatives = sum(abs(x) for x in (value, *gradient.values(), *hessian.values()))
        return abs(value) < np.inf, derivatives < np.inf
