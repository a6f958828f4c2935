"""Further surfaces of a problem: its marginal likelihood, and its model of intercepts alone."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxglm.engine.constraints import Constraints
from jaxglm.engine.mixed.joint import Joint
from jaxglm.engine.mixed.marginal import Marginal
from jaxglm.engine.objective import Objective
from jaxglm.engine.rows import RowFunction
from jaxglm.problem.problem import Problem

# A change in a log strength that is neither negligible nor wild.
_TYPICAL_LOG_STRENGTH = 2.0


def marginal_of(
    problem: Problem,
    function: RowFunction,
    integrated: np.ndarray | None = None,
    is_free: bool = False,
    is_profiled: np.ndarray | None = None,
) -> Marginal:
    """The marginal likelihood, along the coordinates not `integrated` and any free log strengths."""
    plain = problem.without_variances()
    is_variance = problem.is_variance
    integrated = np.zeros(len(is_variance), bool) if integrated is None else integrated
    prior = plain.penalties.prior(np.flatnonzero(integrated[~is_variance]), is_free)
    objective = plain.objective(function)
    if is_free:
        objective = replace(objective, penalty=plain.penalties.held)
    if is_profiled is not None:
        prior = replace(prior, profiled=np.flatnonzero(is_profiled[integrated]))
    is_tau = np.append(is_variance[~integrated], np.ones(len(prior.penalties), bool))
    typical = [problem.scalars[name].typical for name in problem.setup.variance_names]
    typical += [_TYPICAL_LOG_STRENGTH] * len(prior.penalties)
    joint = Joint(objective, problem.setup.random.design)
    limits = [problem.scalars[name].constraints for name in problem.setup.variance_names]
    of_tau = Constraints.joined([*limits, Constraints.none(len(prior.penalties))])
    return Marginal(joint, prior, plain.theta, is_tau, np.array(typical), problem.points, of_tau)


def intercepts_only(problem: Problem, function: RowFunction, names: Collection[str]) -> Objective:
    """The objective in which each of these predictors is one number, or 0 if it has no intercept."""
    constant = problem.only().objective(function)
    chosen = {name: problem.coordinates[name] for name in names}
    scalars = {name: c.predictor.typical for name, c in chosen.items() if c.constant is not None}
    predictors = {name: predictor for name, predictor in constant.predictors.items() if name not in names}
    constants = {**constant.constants, **dict.fromkeys(names, 0.0)}
    return Objective(constant.store, function, predictors, scalars, constants, Constraints.none(len(scalars)))
