"""What every kind of model adds to its result when it has random effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxglm.encoding.encoded import Encoded
from jaxglm.errors import DataError, FormulaError
from jaxglm.problem.mixed_solve import MixedSolution
from jaxglm.results.estimates import LikelihoodData
from jaxglm.results.posterior import level_effects, random_notes
from jaxglm.results.result import Result
from jaxglm.spec.options import FitOptions


def check_groupings(encoded: Encoded, options: FitOptions) -> None:
    for grouping, totals in zip(encoded.groupings, encoded.level_totals, strict=True):
        if np.count_nonzero(totals.rows) < 2:
            raise DataError(
                f"{grouping.name!r} has one level only, so its variance cannot be told from the intercept. "
                "Leave its random effect out."
            )
    if options.quadrature != "auto" and not encoded.groupings:
        raise FormulaError(
            "quadrature= is for random effects, such as (1 | postcode), and the model has none."
        )


def with_posterior(result: Result, mixed: MixedSolution, options: FitOptions) -> Result:
    """The result with each level's posterior, the method that was used, and the warnings about them."""
    problem = mixed.solution.problem
    assert problem.random is not None
    random = level_effects(mixed, result.coefficient_count)
    statistics = result.statistics
    likelihood_data = statistics.likelihood_data
    if mixed.is_restricted and likelihood_data is not None:
        # A restricted likelihood is that of the residuals, so only fits with the same columns share it.
        columns = ", ".join(sorted(next(iter(problem.coordinates.values())).coding.names))
        likelihood_data = LikelihoodData(f"{likelihood_data.kind}, less {columns}", *likelihood_data[1:])
    notes = random_notes(mixed, result.estimates, random, options.quadrature == "auto")
    statistics = replace(
        statistics,
        reml=options.reml,
        quadrature=problem.random.points,
        approximate_errors=not mixed.is_exact,
        warnings=[*notes, *statistics.warnings],
        likelihood_data=likelihood_data,
    )
    return replace(result, statistics=statistics, random=random)
