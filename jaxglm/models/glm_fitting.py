"""Fitting a GLM: first the mean at a fixed dispersion, then whatever of φ and p is to be estimated.

A constant scale does not move the mean's estimates, so it is found with the mean held. Anything else is
fitted jointly, from where the first step leaves off.
"""

from __future__ import annotations

import math
from dataclasses import replace

from jaxglm.engine.objective import compile_ahead
from jaxglm.errors import ConvergenceError, DataError, FormulaError
from jaxglm.families.links import PowerLink
from jaxglm.families.tweedie import Tweedie
from jaxglm.models.dispersion_reml import restricted_likelihood
from jaxglm.models.edges import Edges
from jaxglm.models.encoded import Encoded
from jaxglm.models.fit import Fit
from jaxglm.models.glm import DISPERSION, GLM, MEAN, POWER
from jaxglm.models.glm_data import check_outcomes_vary
from jaxglm.models.glm_dispersion import (
    FIRST_POWER,
    POWER_LIMITS,
    degrees_of_freedom,
    estimated_dispersion_names,
    first_scale,
    reported_scale,
    with_scale,
)
from jaxglm.models.glm_result import glm_result
from jaxglm.models.glm_rows import glm_rows
from jaxglm.models.glm_start import mean_predictor, null_model, start_mean
from jaxglm.models.model import FitOptions
from jaxglm.models.problem import Problem, Scalar
from jaxglm.models.solving import Solution, solve, starting_values

_VARIANCE_POWERS = {"normal": 0.0, "poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}
_MOST_SCALE_ROUNDS = 100
_MEAN_ADVICE = "Look for extreme values in those columns, or give start=."
_DISPERSION_ADVICE = (
    "The dispersion has no estimate where its rows are fitted exactly or show no extra variation. "
    "Simplify dispersion=, or group thin levels."
)


def fit_glm(model: GLM, encoded: Encoded, options: FitOptions) -> Fit:
    if options.reml and (model.scale != "ml" or not estimated_dispersion_names(model)):
        raise FormulaError(
            "reml=True is a way to estimate φ, so it needs a family that has one, and scale='ml' (the "
            "default)."
        )
    check_outcomes_vary(model, encoded)
    rows, scalars = glm_rows(model), {DISPERSION, POWER} - encoded.designs.keys()
    compile_ahead(encoded.store, rows.statistics, encoded.designs, scalars)
    problem = _problem(model, encoded, options)
    start = starting_values(options, problem)
    degrees_of_freedom(problem, model)
    problem = problem.only(MEAN)
    problem, first, null_kernel = start_mean(problem, rows, start)
    if problem.penalty.any():
        mean = _penalised_mean(problem, model, options)
    else:
        mean = solve(problem, rows.kernel, options, _MEAN_ADVICE, first)
    solutions = _with_dispersion(mean, model, start, options)
    if (problem := solutions[-1].problem).varying != (MEAN,) and MEAN in problem.varying:
        at_unit_scale = problem if rows.family.dispersion == "shape" else with_scale(problem, 1.0)
        null_kernel = null_model(at_unit_scale, rows)[1]
    return glm_result(solutions, model, options, null_kernel)


def _problem(model: GLM, encoded: Encoded, options: FitOptions) -> Problem:
    family, link = model._family, model._link
    ends = {MEAN: (0, 0)}
    if family.support in ("non-negative", "trials"):
        ends[MEAN] = (link.ends[0], link.ends[1] * (family.support == "trials"))
        if model.dispersion is not None:
            ends[DISPERSION] = (1, 0)
    scalars = {POWER: Scalar("p", *POWER_LIMITS)}
    if model.dispersion is None:
        scalars[DISPERSION] = Scalar("log(phi)")
    typical = {MEAN: 1.0 if link.unitless else math.inf}
    problem = Problem.of(model, encoded, scalars, ends, typical, options.held)
    power = _VARIANCE_POWERS.get(family.name, math.nan)
    if isinstance(family, Tweedie):
        power = family.power or FIRST_POWER
    problem = replace(problem.having({POWER: power}), edges=_edges(model, problem))
    if family.dispersion == "shape":
        # With k at 0 the negative binomial is the Poisson, whose fit is the start.
        problem = with_scale(problem, model.scale if isinstance(model.scale, float) else 1e-300)
    return problem.only(MEAN, *estimated_dispersion_names(model))


def _edges(model: GLM, problem: Problem) -> Edges | None:
    family, link = model._family, model._link
    power = link.power if isinstance(link, PowerLink) else 0.0
    # A normal mean may pass through 0, but only the identity link can follow it.
    reaches_zero = power > 0 and family.support != "positive" and (family.support, power) != ("real", 1)
    reaches_one = family.support == "trials" and not link.ends[1]
    if not (reaches_zero or reaches_one):
        return None
    return Edges(
        predictor=MEAN,
        zero=0.0 if reaches_zero else math.nan,
        full=link.predictor(1.0) if reaches_one else math.nan,
        power=power,
        all_rows=family.support == "real",
        steep=family.support != "real" and (power > 1 or isinstance(family, Tweedie)),
        typical=1.0 if link.unitless else abs(mean_predictor(problem, glm_rows(model))),
    )


def _penalised_mean(problem: Problem, model: GLM, options: FitOptions) -> Solution:
    """A penalty is weighed against the log-likelihood at the scale in use, which may depend on the fit."""
    kernel = glm_rows(model).kernel
    if isinstance(model.scale, float):
        problem = with_scale(problem, model.scale)
    elif model._family.dispersion == "scale":
        problem = with_scale(problem, first_scale(problem, model) or 1.0)
    for _ in range(_MOST_SCALE_ROUNDS):
        mean = solve(problem, kernel, options, _MEAN_ADVICE)
        if model.scale not in ("pearson", "deviance") or estimated_dispersion_names(model):
            return mean
        phi = reported_scale(mean.problem, model, degrees_of_freedom(mean.problem, model, mean.shrinkage))
        if phi == 0 or abs(math.log(phi) - problem.scalar(DISPERSION)) < 1e-9:
            return mean
        problem = with_scale(mean.problem, phi)
    raise ConvergenceError(
        "The scale did not settle under shrink=. Give scale= a number.", state=problem.state
    )


def _with_dispersion(
    mean: Solution, model: GLM, start: dict[str, float], options: FitOptions
) -> list[Solution]:
    """The mean's solution and the scale's own, or else one joint solution."""
    rows, problem, estimated = glm_rows(model), mean.problem, estimated_dispersion_names(model)
    if not estimated:
        return [mean]
    phi = model.scale if isinstance(model.scale, float) else first_scale(problem, model)
    if phi == 0:
        return [replace(mean, problem=_with_zero_dispersion(problem, model))]
    problem = with_scale(problem, phi).only(*estimated).started_at(start)
    constant = estimated == [DISPERSION] and model.dispersion is None and rows.family.dispersion == "scale"
    if constant and not (options.reml or mean.problem.penalty.any()):
        return [
            mean,
            solve(problem, rows.log_density, replace(options, optimizer="newton"), _DISPERSION_ADVICE),
        ]
    problem = problem.only(MEAN, *estimated)
    joint = solve(
        problem.started_at(start) if POWER in estimated else problem,
        rows.log_density,
        options,
        _DISPERSION_ADVICE,
    )
    if options.reml:
        joint = restricted_likelihood(joint, rows, replace(options, optimizer="newton"), _DISPERSION_ADVICE)
    return [replace(joint, iterations=mean.iterations + joint.iterations)]


def _with_zero_dispersion(problem: Problem, model: GLM) -> Problem:
    if model._family.dispersion == "shape":
        note = (
            "The counts vary no more than Poisson counts would, so the negative binomial's dispersion is 0 "
            "and this is the Poisson fit. Use the Poisson family."
        )
    elif model.dispersion is not None or POWER in estimated_dispersion_names(model):
        raise DataError("The mean fits every row exactly, so there is no spread to model. Use fewer terms.")
    else:
        note = (
            "Every row is fitted exactly, so the scale and all errors are 0. Is the response among the terms?"
        )
    return with_scale(problem, 0.0).noting(note)
