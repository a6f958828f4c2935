"""From the maximum of a custom likelihood to its `Result`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from jaxglm.engine.rows import Loglik, RowFunction
from jaxglm.errors import first_few
from jaxglm.estimators.custom.checks import fit_notes
from jaxglm.estimators.custom.data import likelihood_columns
from jaxglm.estimators.stages import State
from jaxglm.problem.mixed_solve import MixedSolution
from jaxglm.problem.parameters import theta_names
from jaxglm.problem.solve import Solution
from jaxglm.results.estimates import LikelihoodData, Statistics
from jaxglm.results.naming import estimate_notes, name_estimates, parameter_count
from jaxglm.results.result import Result
from jaxglm.spec.likelihood import LikelihoodSpec

# A standard error of this many times a parameter's natural size says that the data does not inform it.
_LOOSE = 100


def likelihood_result(spec: LikelihoodSpec, state: State) -> Result:
    solution = state.solutions[-1]
    problem = solution.problem
    encoded = problem.encoded
    options = state.goal.options
    notes = []
    final = None
    if not isinstance(solution, MixedSolution):
        # The table shows the gradient, so it is taken at the estimates themselves.
        final = problem.objective(state.function).evaluate(problem.theta, curvature=False)
        if final.finite:
            solution = replace(solution, value=final.value, gradient=final.gradient)
        notes = _bound_notes(solution, state.function)
    history = tuple(state.goal.log.iterations)
    notes += fit_notes(solution, final, len(history))
    estimates, effects = name_estimates(problem.only(*problem.values), [solution])
    parameters = parameter_count(estimates) - solution.shrinkage
    nobs = encoded.total()
    read = sorted(
        {name for each in likelihood_columns(spec, encoded.roles).values() for name in each.columns}
    )
    loglik = solution.value + problem.penalty_paid
    maxima = dict(state.maxima)
    if maxima:
        maxima["loglik"] = [loglik, *maxima["loglik"][1:]]
    statistics = Statistics(
        rows_read=encoded.row_totals.rows_read,
        left_out=encoded.row_totals.left_out,
        nobs=nobs,
        exposure=nobs,
        parameters=parameters,
        df_resid=nobs - parameters,
        loglik=loglik,
        iterations=len(history),
        information=options.information,
        optimizer=options.optimizer_name,
        warnings=estimate_notes(problem, estimates) + notes + list(state.notes),
        reml=options.reml,
        likelihood_data=LikelihoodData(f"custom, of {', '.join(read)}", encoded.row_totals.row_sum, []),
        maxima=maxima,
    )
    return Result(spec, estimates, effects, statistics, encoded.roles, state.training, history=history)


def _bound_notes(solution: Solution, function: RowFunction) -> list[str]:
    problem = solution.problem
    notes = []
    objective = problem.objective(function)
    names = np.array(theta_names(problem))
    if not len(resting := names[objective.just_inside(problem.theta) != problem.theta]):
        return []
    if not math.isfinite(objective.totals(Loglik(function), problem.theta)["loglik"]):
        notes.append(
            f"The log-likelihood is not finite on the bound of {first_few(resting)}, so it was taken just "
            "inside. If it rises without limit there, it has no maximum: tighten the bound."
        )
    units = objective.units(objective.evaluate(problem.theta))
    if len(loose := names[solution.covariance.variances > (_LOOSE * units) ** 2]):
        notes.append(
            f"With {first_few(resting)} on a bound, the optimum is not identified: {first_few(loose)} can "
            "change with next to no change in the log-likelihood. Simplify the model, or try other starts."
        )
    return notes
