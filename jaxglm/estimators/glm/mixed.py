"""Fitting a GLM with random effects, from its fit without them."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxglm.encoding.encoded import Encoded
from jaxglm.errors import ConvergenceError, DataError, FormulaError
from jaxglm.estimators.glm.dispersion import estimated_dispersion_names, first_scale, with_scale
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.problem.mixed_solve import MixedSolution, integrated_coordinates, solve_mixed
from jaxglm.problem.mixed_start import with_random_effects
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import solve
from jaxglm.spec.glm import DISPERSION, MEAN, POWER, GLMSpec
from jaxglm.spec.options import FitOptions

# On the log scale, a first standard deviation above this comes from a few wild levels, and is a poor start.
_LARGEST_FIRST_DEVIATION = 1.0
# The negative binomial's k starts at no less than this.
_FIRST_K = 0.05
# A k of this many of its standard errors is as good as 0.
_SMALL_K = 1e-4


def check_mixed(spec: GLMSpec, encoded: Encoded) -> None:
    if spec.has_moment_scale or (spec.family.dispersion == "none" and spec.scale not in ("ml", 1.0)):
        remedy = "Leave scale='ml', or give φ as a number."
        if spec.family.dispersion == "none":
            remedy = "For extra variation, use the negative binomial family or a random effect for each row."
        raise FormulaError(
            f"Random effects need a true likelihood, which scale={spec.scale!r} does not give. {remedy}"
        )
    if spec.family.name != "normal" or spec.scale != "ml":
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
    phi = spec.scale if isinstance(spec.scale, float) else first_scale(problem, spec) if estimated else 1.0
    if spec.family.dispersion == "shape" and estimated:
        phi = max(phi, _FIRST_K)
    if phi == 0:
        raise DataError("The mean fits every row exactly, so there is no spread to model. Use fewer terms.")
    problem = with_scale(problem, phi).only(MEAN, *estimated)
    if (POWER in estimated or spec.dispersion is not None) and not options.fixed_cells:
        with suppress(ConvergenceError):
            plain = solve(problem, rows.log_density, FitOptions())
            problem = problem if plain.drift.any() else plain.problem
    function = rows.log_density if estimated else rows.kernel
    largest = {
        MEAN: _LARGEST_FIRST_DEVIATION if spec.link.unitless else math.inf,
        DISPERSION: _LARGEST_FIRST_DEVIATION,
    }
    problem = with_random_effects(problem.started_at(start), function, start, largest)
    if spec.family.dispersion == "shape" and DISPERSION in problem.scalars and estimated:
        return _negative_binomial(problem, spec, options)
    mixed = solve_mixed(problem, function, options, "")
    return mixed if estimated else _with_constants(mixed, spec)


def _negative_binomial(problem: Problem, spec: GLMSpec, options: FitOptions) -> MixedSolution:
    """Try k = 0 first. The random effects often leave no extra variation, and log k would only creep."""
    rows = glm_rows(spec)
    poisson = with_scale(problem, 0.0).only(*(name for name in problem.varying if name != DISPERSION))
    mixed = solve_mixed(poisson, rows.log_density, options, "")
    at_zero = mixed.solution.problem
    totals = at_zero.totals(rows.overdispersion)
    # At a k this small the likelihood is still straight, so its slope along log k has the sign of the score.
    nearby = with_scale(at_zero, _SMALL_K / math.sqrt(totals["squares"])).only(*problem.varying)
    integrated = integrated_coordinates(nearby, options)
    gradient = np.zeros(len(integrated))
    gradient[~integrated] = (
        nearby.marginal(rows.log_density, integrated).evaluate(nearby.theta[~integrated], False).gradient
    )
    if gradient[nearby.spans[DISPERSION]][0] <= 0:
        note = (
            "Given the random effects, the counts vary no more than Poisson counts would, so the negative "
            "binomial's dispersion is 0 and this is the Poisson fit. Use the Poisson family."
        )
        return replace(mixed, solution=replace(mixed.solution, problem=at_zero.noting(note)))
    return solve_mixed(problem, rows.log_density, options, "")


def _with_constants(mixed: MixedSolution, spec: GLMSpec) -> MixedSolution:
    """Turn the maximum of a kernel into that of the whole log-likelihood."""
    problem = mixed.solution.problem
    totals = problem.totals(glm_rows(spec).statistics)
    scale = 1.0 if spec.family.dispersion == "shape" else math.exp(problem.scalar(DISPERSION))
    value = mixed.solution.value + totals["loglik"] - totals["kernel"] / scale
    return replace(mixed, solution=replace(mixed.solution, value=value))
