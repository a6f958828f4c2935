"""Fitting a GLM: first the mean at a fixed dispersion, then whatever of φ and p is to be estimated.

A constant scale does not move the mean's estimates, so it is found with the mean held. Anything else is
fitted jointly, from where the first step leaves off. Without a deviance, that step is only a start.
"""

from __future__ import annotations

import math
from dataclasses import replace

from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.objective import compile_ahead
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.surface import Point
from jaxglm.errors import ConvergenceError, DataError, FormulaError
from jaxglm.estimators.glm.data import check_outcomes_vary
from jaxglm.estimators.glm.dispersion import (
    POWER_LIMITS,
    at_unit_scale,
    degrees_of_freedom,
    estimated_dispersion_names,
    first_scale,
    reported_scale,
    with_scale,
)
from jaxglm.estimators.glm.dispersion_reml import restricted_likelihood
from jaxglm.estimators.glm.mixed import check_mixed, solve_mixed_glm
from jaxglm.estimators.glm.on_bounds import zero_dispersion_note
from jaxglm.estimators.glm.result import glm_result, statistics_of
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.estimators.glm.start import mean_predictor, null_model, start_mean
from jaxglm.estimators.glm.whole import (
    check_whole_likelihood,
    largest_log_dispersion,
    solve_whole,
    whole_start,
)
from jaxglm.estimators.mixed import check_groupings, with_posterior
from jaxglm.estimators.smooths import needs_smoothing, with_smoothing, with_smooths
from jaxglm.families.links import PowerLink
from jaxglm.problem.edges import Edges
from jaxglm.problem.problem import Problem, Scalar
from jaxglm.problem.solve import Solution, solve, starting_values
from jaxglm.results.result import Result
from jaxglm.spec.glm import DISPERSION, MEAN, POWER, ZERO, GLMSpec
from jaxglm.spec.options import FitOptions

# Under a penalty, a moment scale and the mean are found in turn, until log φ moves by less than this.
_SCALE_TOLERANCE = 1e-9
_MOST_SCALE_ROUNDS = 100
_MEAN_ADVICE = "Look for extreme values in those columns, or give start=."
_DISPERSION_ADVICE = (
    "The dispersion has no estimate where its rows are fitted exactly or show no extra variation. "
    "Simplify dispersion=, or group thin levels."
)


def fit_glm(spec: GLMSpec, encoded: Encoded, options: FitOptions) -> Result:
    check_groupings(encoded, options)
    if not spec.has_deviance:
        check_whole_likelihood(spec, options)
    if encoded.groupings:
        check_mixed(spec, encoded)
    elif options.reml and spec.has_lasso and not spec.smooth_names:
        raise FormulaError("reml=True cannot allow for the coefficients under lasso= or fuse=. Leave it out.")
    elif (
        options.reml
        and not spec.smooth_names
        and (spec.scale != "ml" or not estimated_dispersion_names(spec))
    ):
        raise FormulaError(
            "reml=True is a way to estimate φ, so it needs a family that has one, and scale='ml' (the "
            "default)."
        )
    check_outcomes_vary(spec, encoded)
    rows = glm_rows(spec)
    _compile_ahead(spec, encoded, options)
    problem = _problem(spec, encoded, options)
    start = starting_values(options, problem)
    degrees_of_freedom(problem, spec)
    problem = problem.only(MEAN)
    problem, first, null_kernel = start_mean(problem, rows, start)
    is_near = needs_smoothing(problem, options)
    if is_near:
        problem = _with_smoothing(problem, spec, start, options)
    if encoded.groupings:
        return with_smooths(_fit_mixed(problem.only(MEAN), spec, start, options, first))
    if is_near and not spec.has_deviance:
        solutions = [solve_whole(problem, spec, options)]
    elif is_near and problem.varying != (MEAN,):
        solutions = [solve(problem, rows.log_density, options, _DISPERSION_ADVICE)]
    else:
        solutions = _with_dispersion(_mean(problem, spec, options, first), spec, start, options)
    problem = solutions[-1].problem
    if spec.has_deviance and problem.varying != (MEAN,) and MEAN in problem.varying:
        null_kernel = null_model(at_unit_scale(problem, spec), rows)[1]
    return with_smooths(glm_result(solutions, spec, options, null_kernel))


def _compile_ahead(spec: GLMSpec, encoded: Encoded, options: FitOptions) -> None:
    """Start on the passes that the fit will come to. Those that come last take the longest to compile."""
    rows = glm_rows(spec)
    scalars = [name for name in (POWER, DISPERSION) if name not in encoded.designs]
    estimated = estimated_dispersion_names(spec)
    passes: list[tuple[RowFunction, tuple[str, ...] | None]] = []
    if not encoded.groupings:
        if POWER in estimated or spec.dispersion is not None or not spec.has_deviance:
            names = (MEAN, *(name for name in (*encoded.designs, *scalars) if name in estimated))
            passes.append((rows.log_density, names))
        passes.append((rows.kernel, (MEAN,)))
    passes.append((statistics_of(spec, options), None))
    for function, varying in passes:
        if (function, varying) not in encoded.compiled:
            encoded.compiled.add((function, varying))
            compile_ahead(encoded.store, function, varying, encoded.designs, scalars)


def _mean(problem: Problem, spec: GLMSpec, options: FitOptions, first: Point | None) -> Solution:
    if not spec.has_deviance:
        # It is only a start, so another optimiser or a limit on the iterations is not for it.
        options = FitOptions()
    if problem.is_penalised or problem.smooths:
        return _penalised_mean(problem, spec, options)
    return solve(problem, glm_rows(spec).kernel, options, _MEAN_ADVICE, first)


def _with_smoothing(problem: Problem, spec: GLMSpec, start: dict[str, float], options: FitOptions) -> Problem:
    rows = glm_rows(spec)

    def fit(problem: Problem) -> Solution:
        mean = _penalised_mean(problem.only(MEAN), spec, FitOptions())
        solution = _with_dispersion(mean, spec, start, FitOptions())[-1]
        is_exact = spec.family.dispersion == "scale" and first_scale(mean.problem, spec) == 0
        return replace(solution, value=math.inf) if is_exact else solution

    def function_of(problem: Problem) -> RowFunction:
        is_alone = problem.varying == (MEAN,) and spec.dispersion is None and spec.has_deviance
        return rows.kernel if is_alone else rows.log_density

    if isinstance(spec.scale, float):
        problem = with_scale(problem, spec.scale)
    elif DISPERSION in estimated_dispersion_names(spec) or spec.has_moment_scale:
        problem = with_scale(problem, first_scale(problem, spec) or 1.0)
    return with_smoothing(problem, fit, function_of, options)


def _fit_mixed(
    problem: Problem, spec: GLMSpec, start: dict[str, float], options: FitOptions, first: Point
) -> Result:
    """The fit without the random effects finds any separated rows, and gives a start."""
    rows = glm_rows(spec)
    mean = _mean(problem, spec, FitOptions(), first)
    mixed = solve_mixed_glm(mean.problem, spec, start, options)
    plain = replace(mixed.solution.problem.without_variances(), random=None)
    null_kernel = null_model(at_unit_scale(plain, spec), rows)[1] if spec.has_deviance else math.nan
    return with_posterior(glm_result([mixed.solution], spec, options, null_kernel, mixed), mixed, options)


def _problem(spec: GLMSpec, encoded: Encoded, options: FitOptions) -> Problem:
    family = spec.family
    link = spec.link
    ends = {MEAN: (0, 0)}
    if family.support in ("non-negative", "trials"):
        ends[MEAN] = link.ends if family.support == "trials" else (link.ends[0], 0)
        if spec.dispersion is not None:
            ends[DISPERSION] = (1, 0)
    if spec.zero_inflation is not None:
        ends[ZERO] = (1, 0)
    if spec.censored is not None and str(link) in ("log", "identity"):
        ends[MEAN] = (0, 1)
    scalars = {POWER: Scalar("p", *POWER_LIMITS)}
    if spec.dispersion is None:
        scalars[DISPERSION] = Scalar("log(phi)", upper=largest_log_dispersion(family))
    typical = {MEAN: 1.0 if link.unitless else math.inf}
    problem = Problem.of(spec, encoded, scalars, ends, typical, options)
    problem = replace(problem.having({POWER: family.variance_power}), edges=_edges(spec, problem))
    if family.dispersion == "shape" and family.is_exponential:
        # With k at 0 the negative binomial is the Poisson, whose fit is the start.
        problem = with_scale(problem, spec.scale if isinstance(spec.scale, float) else 1e-300)
    return problem.only(MEAN, *problem.variance_names, *estimated_dispersion_names(spec))


def _edges(spec: GLMSpec, problem: Problem) -> Edges | None:
    family = spec.family
    link = spec.link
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
        steep=family.support != "real" and (power > 1 or family.is_compound),
        typical=1.0 if link.unitless else abs(mean_predictor(problem, glm_rows(spec))),
    )


def _penalised_mean(problem: Problem, spec: GLMSpec, options: FitOptions) -> Solution:
    """Fit a mean whose penalty is weighed against the log-likelihood at the scale in use."""
    kernel = glm_rows(spec).kernel
    if isinstance(spec.scale, float):
        problem = with_scale(problem, spec.scale)
    elif spec.family.dispersion == "scale":
        problem = with_scale(problem, first_scale(problem, spec) or 1.0)
    for _ in range(_MOST_SCALE_ROUNDS):
        mean = solve(problem, kernel, options, _MEAN_ADVICE)
        if not spec.has_moment_scale or estimated_dispersion_names(spec):
            return mean
        phi = reported_scale(mean.problem, spec, degrees_of_freedom(mean.problem, spec, mean.shrinkage))
        if phi == 0 or abs(math.log(phi) - problem.scalar(DISPERSION)) < _SCALE_TOLERANCE:
            return mean
        problem = with_scale(mean.problem, phi)
    raise ConvergenceError(
        "The scale did not settle under the penalty. Give scale= a number.", state=problem.state
    )


def _with_dispersion(
    mean: Solution, spec: GLMSpec, start: dict[str, float], options: FitOptions
) -> list[Solution]:
    """The mean's solution and the scale's own, or else one joint solution."""
    rows = glm_rows(spec)
    problem = mean.problem
    estimated = estimated_dispersion_names(spec)
    if not spec.has_deviance:
        whole = solve_whole(whole_start(problem, spec, start), spec, options)
        return [replace(whole, iterations=mean.iterations + whole.iterations)]
    if not estimated:
        return [mean]
    phi = spec.scale if isinstance(spec.scale, float) else first_scale(problem, spec)
    if phi == 0:
        return [replace(mean, problem=_with_zero_dispersion(problem, spec), point=None)]
    problem = with_scale(problem, phi).only(*estimated).started_at(start)
    constant = estimated == [DISPERSION] and spec.dispersion is None and rows.family.dispersion == "scale"
    if constant and not (options.reml or mean.problem.is_penalised or problem.smooths):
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
    if options.reml and not problem.smooths:
        joint = restricted_likelihood(joint, rows, replace(options, optimizer="newton"), _DISPERSION_ADVICE)
    return [replace(joint, iterations=mean.iterations + joint.iterations)]


def _with_zero_dispersion(problem: Problem, spec: GLMSpec) -> Problem:
    if spec.family.dispersion == "shape":
        note = zero_dispersion_note(spec)
    elif spec.dispersion is not None or POWER in estimated_dispersion_names(spec):
        raise DataError("The mean fits every row exactly, so there is no spread to model. Use fewer terms.")
    else:
        note = (
            "Every row is fitted exactly, so the scale and all errors are 0. Is the response among the terms?"
        )
    return with_scale(problem, 0.0).noting(note)
