"""REML for the dispersion and the power, by the adjusted likelihood ℓ − ½ log det XᵀWX.

With the mean held, the adjustment has the same gradient as −½ Σ h log W, where h is each row's leverage.
So the leverages are stored as a column, the model is fitted, and the two steps repeat until they agree.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxglm.design.products import Block
from jaxglm.design.quadratic import QuadraticForm
from jaxglm.engine.rows import Values, row_values
from jaxglm.engine.solvers.proximal import ActiveSet
from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.engine.storage.devices import OnEachDevice
from jaxglm.errors import ConvergenceError
from jaxglm.estimators.glm.row_functions import GlmRows
from jaxglm.problem.parameters import by_name
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Search, Solution, inverse_information, solve
from jaxglm.spec.glm import MEAN

# The rounds converge linearly, and slowly where there are few rows for each coefficient.
_MOST_ROUNDS = 300
# A move below this share of an estimate's size is rounding error.
_ROUNDING = 1e-12


def restricted_likelihood(problem: Problem, rows: GlmRows, search: Search) -> Solution:
    """Go on from the maximum of the likelihood to that of REML."""
    for _ in range(_MOST_ROUNDS):
        solution = solve(with_leverage(problem, rows), _Adjusted(rows), search)
        allowed = TOLERANCES.fixed_point * np.sqrt(solution.covariance.variances)
        if np.allclose(solution.problem.theta, problem.theta, _ROUNDING, allowed):
            return solution
        problem = solution.problem
    raise ConvergenceError(
        f"REML did not settle in {_MOST_ROUNDS} rounds. {search.advice}", state=by_name(problem)
    )


def with_leverage(problem: Problem, rows: GlmRows) -> Problem:
    """The problem with the stored columns "leverage" (of one replicate of the row) and "fitted mean"."""
    mean = problem.only(MEAN)
    active = None
    if len(mean.penalties.lasso):
        information = mean.objective(rows.expected_kernel).evaluate(mean.theta).information
        active = ActiveSet.nearest(mean.theta, mean.penalties.lasso, information)
    covariance = inverse_information(mean, rows.expected_kernel, active)
    form = OnEachDevice(QuadraticForm.of(mean.coordinates[MEAN].predictor.columns, *covariance.parts))
    values = mean.objective(rows.kernel).values(mean.theta)

    def columns(block: Block) -> dict[str, jax.Array]:
        inputs = values(block)
        leverage = row_values(rows.working_weight, inputs) * form.here()(block)
        return {"leverage": leverage, "fitted mean": inputs[MEAN]}

    return problem.on_store(problem.separation.store.with_columns(columns))


@dataclass(frozen=True)
class _Adjusted:
    rows: GlmRows

    def __call__(self, values: Values) -> jax.Array:
        fitted = self.rows.row(values | {MEAN: values["fitted mean"]})
        log_variance = jnp.log(self.rows.scale(fitted) * self.rows.family.variance(fitted))
        return self.rows.log_density(values) + values["leverage"] * log_variance / 2
