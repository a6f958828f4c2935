"""The one problem that the members of a batch share, where they can be fitted together."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxglm.analysis.refit import encoded_of, training_of, varying_positions
from jaxglm.engine.batch.group import Start
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.surface import Point
from jaxglm.errors import ConvergenceError
from jaxglm.estimators import actions
from jaxglm.estimators.custom import actions as custom
from jaxglm.estimators.custom.setup import at_first_starts
from jaxglm.estimators.estimator import estimator_of
from jaxglm.estimators.glm import actions as glm
from jaxglm.estimators.glm.dispersion import largest_log_dispersion
from jaxglm.estimators.stages import Stage
from jaxglm.iterations import UNRECORDED
from jaxglm.models.fit import Fit
from jaxglm.problem.mixed_solve import Integration
from jaxglm.problem.parameters import parameter_values, started_at, starting_values, to_parameters
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Search, solve
from jaxglm.spec.glm import GLMSpec
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.options import FitOptions

# An ordinary member needs a fraction of these.
_MOST_PASSES = 80
# The solvers whose work a batch can do for many members at once. Any other leaves each to its own fit.
_ONE_CLIMB = (
    actions.set_up,
    actions.climb,
    custom.find_start,
    glm.find_start,
    glm.climb_dispersion,
    glm.climb_within_bounds,
    glm.report_scale,
)


@dataclass(frozen=True)
class Common:
    """What all members estimate, and where they start.

    Attributes:
        pooled: The fit to all the rows.
        problem: It has all the rows, even those that this fit set aside, and varies whatever bears on the
            listed parameters.
        function: The row function to maximise.
        informative: The one whose Hessian gives the standard errors.
        point: The derivatives at the start, in the rows that the pooled fit kept.
        places: Where each of the problem's names stands among the pooled estimates.
        kept: Which of those names are coordinates of θ.
    """

    pooled: Fit
    problem: Problem
    function: RowFunction
    informative: RowFunction
    point: Point
    start: Start
    places: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, pooled: Fit, stages: list[Stage], options: FitOptions) -> Common | None:
        """None where each member needs the ordinary fit."""
        if _is_special(pooled, stages):
            return None
        spec = pooled.result.spec
        # The stages of a constant scale are left out, as they move no estimate.
        stage = [stage for stage in stages if stage.name not in ("scale", "reported scale")][-1]
        function, informative = estimator_of(spec).row_functions(encoded_of(pooled), options)[stage.function]
        if (problem := _at_stage(training_of(pooled).problem, stage, function)) is None:
            return None
        kept_rows = problem.separation.store
        if kept_rows is not problem.encoded.store:
            problem = problem.on_rows(replace(problem.separation, store=problem.encoded.store))
        if options.start is not None:
            if (started := _started(problem, options)) is None:
                return None
            problem = started
        objective = problem.objective(function)
        if not objective.size or not (point := objective.on(kept_rows).evaluate(problem.theta)).finite:
            return None
        has_one_maximum = isinstance(spec, GLMSpec) and spec.has_deviance
        must_be_concave = options.start is not None and not has_one_maximum
        passes = min(options.max_iterations or _MOST_PASSES, _MOST_PASSES)
        start = Start(objective, problem.theta, objective.units(point), must_be_concave, passes)
        return cls(pooled, problem, function, informative, point, start, *varying_positions(pooled, problem))

    @cached_property
    def is_known(self) -> np.ndarray:
        """Which of the pooled estimates are estimated or fixed, and not aliased, in all the rows."""
        is_known = self.pooled.result.estimates.having("fixed")
        is_known[self.places[self.kept]] = True
        return is_known

    def parameters(self, theta: np.ndarray) -> np.ndarray:
        """Each member's values of all the pooled estimates. What does not vary is as in the pooled fit."""
        values = np.tile(self.pooled.result.estimates.values, (len(theta), 1))
        at_zero = parameter_values(self.problem.at(np.zeros(theta.shape[1])))
        values[:, self.places] = at_zero + theta @ to_parameters(self.problem).T
        return values


def _is_special(pooled: Fit, stages: list[Stage]) -> bool:
    """Whether a member's fit takes more than a climb from the pooled estimates."""
    problem = training_of(pooled).problem
    has_choice = pooled.result.spec.has_lasso or any(stage.solver not in _ONE_CLIMB for stage in stages)
    is_marginal = any(stage.integration != Integration() for stage in stages)
    # Those constraints come from rows that a member may not have.
    has_edges = any(len(coordinates.edges) for coordinates in problem.coordinates.values())
    # From infinity or from a ridge, there is no way back to a member's own maximum.
    is_unsettled = pooled.result.estimates.undetermined.size or any(
        np.isinf(x).any() for x in problem.values.values()
    )
    return bool(has_choice or is_marginal or has_edges or is_unsettled)


def _at_stage(problem: Problem, stage: Stage, function: RowFunction) -> Problem | None:
    """The pooled problem at that stage's maximum, or None if the members cannot share it."""
    spec = problem.spec
    if not isinstance(spec, GLMSpec):
        return problem
    if spec.has_moment_scale and stage.function == "density":
        if spec.is_penalised:
            return None
        # The fit stands at the scale that it reports, and the power was found beside another.
        try:
            return solve(
                problem.only(*stage.varying), function, Search("newton", None, "", UNRECORDED)
            ).problem
        except ConvergenceError:
            return None
    # A φ or a chance of an extra zero that rests on its bound does not vary in the pooled fit.
    is_inside = set(stage.varying) <= set(problem.varying)
    may_lack_a_mean = spec.dispersion is not None and largest_log_dispersion(spec.family) < math.inf
    return problem.only(*stage.varying) if is_inside and not may_lack_a_mean else None


def _started(problem: Problem, options: FitOptions) -> Problem | None:
    """The problem where `start=` would put a member's own fit. None if a grid of starts has a say too."""
    spec = problem.spec
    start = starting_values(options, problem.only(*problem.values))
    if isinstance(spec, LikelihoodSpec):
        if spec.grids(start):
            return None
        problem = at_first_starts(problem)
    return started_at(problem, start)
