"""Fitting a GLM with random effects, from its fit without them."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from jaxglm.encoding.encoded import Encoded
from jaxglm.errors import ConvergenceError, DataError, FormulaError
from jaxglm.estimators.glm.dispersion import estimated_dispersion_names
from jaxglm.estimators.glm.on_bounds import BoundedSearch
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.estimators.glm.whole import check_has_mean, needing_a_mean, solve_whole, whole_advice, whole_start
from jaxglm.problem.mixed_solve import MixedSolution, solve_mixed
from jaxglm.problem.mixed_start import with_random_effects
from jaxglm.problem.problem import Problem
from jaxglm.spec.glm import DISPERSION, MEAN, POWER, ZERO, GLMSpec
from jaxglm.spec.options import FitOptions

# On the log scale, a first standard deviation above this comes from a few wild levels, and is a poor start.
_LARGEST_FIRST_DEVIATION = 1.0


def check_mixed(spec: GLMSpec, encoded: Encoded) -> None:
    if spec.has_moment_scale or (spec.family.dispersion == "none" and spec.scale not in ("ml", 1.0)):
        remedy = "Leave scale='ml', or give φ as a number."
        if spec.family.dispersion == "none":
            remedy = "For extra variation, use the negative binomial family or a random effect for each row."
        raise FormulaError(
            f"Random effects need a true likelihood, which scale={spec.scale!r} does not give. {remedy}"
        )
    if spec.family.support != "real" or spec.scale != "ml":
        return
    for grouping, totals in zip(encoded.groupings, encoded.level_totals, strict=True):
        has_intercept = any(effect.predictor == MEAN and effect.is_intercept for effect in grouping.effects)
        if has_intercept and totals.rows.max() <= 1:
            raise DataError(
                f"{grouping.name!r} has a level for each of the {encoded.total():,.0f} rows. Under the "
                "normal family that cannot be told from the residual. Leave it out, or give scale= if φ is "
                "known."
            )


def solve_mixed_glm(
    problem: Problem, spec: GLMSpec, start: dict[str, float], options: FitOptions
) -> MixedSolution:
    """From a problem whose mean has been fitted without the random effects."""
    rows = glm_rows(spec)
    estimated = estimated_dispersion_names(spec)
    problem = whole_start(problem, spec, {})
    is_whole = not spec.has_deviance
    if (POWER in estimated or spec.dispersion is not None or is_whole) and not options.fixed_cells:
        with suppress(ConvergenceError, DataError):
            plain = solve_whole(problem, spec, FitOptions())
            if plain.problem.varying == problem.varying and not plain.drift.any():
                problem = plain.problem
    function = rows.log_density if estimated or is_whole else rows.kernel
    largest = {
        MEAN: _LARGEST_FIRST_DEVIATION if spec.link.unitless else math.inf,
        DISPERSION: _LARGEST_FIRST_DEVIATION,
        ZERO: _LARGEST_FIRST_DEVIATION,
    }
    problem = with_random_effects(problem.started_at(start), function, start, largest)

    def maximise(problem: Problem) -> MixedSolution:
        with needing_a_mean(problem.without_variances(), spec):
            mixed = solve_mixed(problem, function, options, whole_advice(spec) if spec.truncated else "")
        check_has_mean(mixed.solution.problem, spec)
        return mixed

    mixed = BoundedSearch(spec, options, maximise).maximum(problem)
    return mixed if estimated or is_whole else _with_constants(mixed, spec)


def _with_constants(mixed: MixedSolution, spec: GLMSpec) -> MixedSolution:
    """Turn the maximum of a kernel into that of the whole log-likelihood."""
    problem = mixed.solution.problem
    totals = problem.totals(glm_rows(spec).statistics)
    scale = 1.0 if spec.family.dispersion == "shape" else math.exp(problem.scalar(DISPERSION))
    value = mixed.solution.value + totals["loglik"] - totals["kernel"] / scale
    return replace(mixed, solution=replace(mixed.solution, value=value))
