"""From a GLM's solutions to its `Result`: errors at the scale in use, statistics and warnings."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxglm.encoding.code_sums import CENSORED
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.rows import RowFunction
from jaxglm.estimators.glm.dispersion import (
    at_unit_scale,
    degrees_of_freedom,
    estimated_dispersion_names,
    reported_scale,
    with_scale,
)
from jaxglm.estimators.glm.notes import glm_notes
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.estimators.glm.start import null_model
from jaxglm.estimators.glm.whole import largest_log_dispersion
from jaxglm.problem.mixed_solve import MixedSolution
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Solution
from jaxglm.results.estimates import LOG_NOTHING, Estimates, LikelihoodData, Statistics
from jaxglm.results.naming import estimate_notes, name_estimates, parameter_count
from jaxglm.results.result import Result
from jaxglm.results.training import Training
from jaxglm.spec.glm import DEDUCTIBLE, DISPERSION, MEAN, POWER, ZERO, GLMSpec
from jaxglm.spec.options import FitOptions

# A difference of two kernels that are this many times the deviance would have under nine digits.
_HUGE_KERNEL = 1e7


def glm_result(
    solutions: list[Solution],
    spec: GLMSpec,
    options: FitOptions,
    null_kernel: float,
    mixed: MixedSolution | None = None,
) -> Result:
    rows = glm_rows(spec)
    family = spec.family
    problem = solutions[-1].problem
    mean = solutions[0]
    df_resid = degrees_of_freedom(problem, spec, float(mean.taken_back[mean.problem.spans[MEAN]].sum()))
    if mixed:
        df_resid = max(df_resid - mixed.effective_df, 0.0)
    encoded = problem.encoded
    phi = reported_scale(problem, spec, df_resid)
    exact = phi == 0 and family.dispersion == "scale"
    if options.information == "expected" and not exact:
        joint = mean.problem.varying != (MEAN,)
        solutions[0] = mean.with_information_of(rows.expected_density if joint else rows.expected_kernel)
    if spec.dispersion is None and family.dispersion != "shape":
        solutions = [_at_scale(solution, phi) for solution in solutions]
    estimated = [name for solution in solutions for name in solution.problem.varying]
    hidden = int(DISPERSION in estimated and spec.dispersion is None)
    estimates, effects = name_estimates(problem.only(*estimated, ZERO), solutions, hidden)
    if spec.zero_inflation is not None and ZERO not in estimated:
        estimates = _with_no_extra_zeros(estimates, effects[ZERO].span)

    in_use = problem if spec.dispersion is not None else with_scale(problem, phi)
    totals = defaultdict(lambda: math.nan, in_use.totals(statistics_of(spec, options)))
    if _has_maximised_density(spec, options):
        totals["loglik"] = solutions[-1].value
    loglik = math.inf if exact else totals["loglik"]
    if mixed:
        loglik = mean.value + problem.penalty_paid
    null_deviance = totals["deviance"] + 2 * (totals["kernel"] - null_kernel)
    centred = (
        not mixed and family.is_count and abs(totals["kernel"]) > _HUGE_KERNEL * (totals["deviance"] + 1)
    )
    if centred:
        null_deviance = -2 * null_model(at_unit_scale(problem, spec), rows, centred)[1]
    short_loglik = (loglik - totals["factorials"]) / (phi or math.nan if family.dispersion == "none" else 1)
    statistics = Statistics(
        rows_read=encoded.row_totals.rows_read,
        left_out=encoded.row_totals.left_out,
        nobs=encoded.total(),
        exposure=encoded.total(encoded.volume),
        parameters=parameter_count(estimates) + counts_its_scale(spec) - mean.shrinkage,
        df_resid=df_resid,
        loglik=loglik if family.has_likelihood else math.nan,
        quasi_loglik=None if family.has_likelihood else loglik,
        iterations=mean.iterations,
        information=options.information,
        optimizer=options.optimizer_name,
        short_loglik=math.nan if mixed or not family.has_likelihood else short_loglik,
        deviance=totals["deviance"],
        scaled_deviance=totals["scaled_deviance"],
        pearson=totals["pearson"],
        scaled_pearson=totals["scaled_pearson"],
        null_deviance=null_deviance,
        dispersion=phi,
        power=problem.scalar(POWER),
        reml=options.reml,
        warnings=_estimate_notes(problem, spec, estimates)
        + glm_notes(in_use, spec, totals["scaled_pearson"], df_resid),
        likelihood_data=_likelihood_data(encoded, spec),
        censored=0.0 if spec.censored is None else encoded.total(CENSORED),
    )
    training = _training(in_use, spec, estimated, options, centred)
    return Result(spec, estimates, effects, statistics, encoded.roles, training)


def counts_its_scale(spec: GLMSpec) -> bool:
    """Whether a constant φ is estimated, and so counts as a parameter though it is not listed."""
    return spec.dispersion is None and spec.family.dispersion != "none" and isinstance(spec.scale, str)


def _has_maximised_density(spec: GLMSpec, options: FitOptions) -> bool:
    """Whether the Tweedie density, which is slow to compile again, is just what the fit maximised."""
    is_plain = not (
        spec.shrink or spec.has_lasso or spec.smooth_names or spec.has_random_effects or options.reml
    )
    is_joint = spec.dispersion is not None or spec.family.estimates_power
    return spec.family.is_compound and spec.scale == "ml" and is_joint and is_plain


def statistics_of(spec: GLMSpec, options: FitOptions) -> RowFunction:
    rows = glm_rows(spec)
    return rows.measures if _has_maximised_density(spec, options) else rows.statistics


def _with_no_extra_zeros(estimates: Estimates, span: slice) -> Estimates:
    """The estimates, with the coefficients of the extra zeros marked as on their bound."""
    status = list(estimates.status)
    status[span] = [each or "bound" for each in status[span]]
    values = estimates.values.copy()
    values[span] = np.where(values[span] < LOG_NOTHING / 2, LOG_NOTHING, values[span])
    return replace(estimates, status=status, values=values)


def _estimate_notes(problem: Problem, spec: GLMSpec, estimates: Estimates) -> list[str]:
    """The notes on the estimates, with the causes of an infinite one that are this model's own."""
    if spec.zero_inflation is not None:
        return estimate_notes(
            problem, estimates, "where the chance of an extra zero rests on its bound, 0 or 1"
        )
    if spec.is_ground_up:
        drift = "where the amounts above their deductibles tell too little of those below for this family"
        return estimate_notes(problem, estimates, drift, "whose amounts are all censored")
    notes = estimate_notes(problem, estimates)
    # The error of log φ is then over half of α − 1, which is 1 / φ.
    is_near_limit = estimates.hidden and estimates.stderr[-1] > 0.5 and estimates.values[-1] > 0
    if largest_log_dispersion(spec.family) < math.inf and is_near_limit:
        notes.append(
            f"The data cannot rule out a {spec.family} tail too heavy to have a mean, so the fitted mean is "
            "far from sure. Price only layers with a limit, or use the lognormal family."
        )
    return notes


def _likelihood_data(encoded: Encoded, spec: GLMSpec) -> LikelihoodData:
    row_totals = encoded.row_totals
    family = spec.family
    if not family.has_likelihood:
        return LikelihoodData("none", row_totals.row_sum, [])
    if family.is_count:
        # A count's weight multiplies its log-likelihood, where an amount's only sets its variance.
        return LikelihoodData("counts", row_totals.row_sum, [encoded.total(key) for key in ("y", "weight")])
    if not spec.has_deviance:
        recording = [key for key in (DEDUCTIBLE, CENSORED) if row_totals.most.get(key, 0) != 0]
        is_multiplied = not family.is_exponential and encoded.total("weight") != encoded.total()
        keys = ["y", *recording, *(["weight"] if is_multiplied else [])]
        return LikelihoodData(
            ", ".join(["amounts", *keys[1:]]), row_totals.row_sum, list(map(encoded.total, keys))
        )
    if spec.counts is not None:
        return LikelihoodData(
            "amounts and counts", row_totals.row_sum, [encoded.total("y"), encoded.total("count")]
        )
    has_mass_at_zero = family.support == "non-negative" and row_totals.least["y"] == 0
    return LikelihoodData(
        "amounts or nil" if has_mass_at_zero else "amounts", row_totals.row_sum, [encoded.total("y")]
    )


def _training(
    problem: Problem, spec: GLMSpec, estimated: list[str], options: FitOptions, centred: bool
) -> Training:
    """What refits need. They estimate an ML scale afresh, and keep a moment scale and its power."""
    rows = glm_rows(spec)
    estimates_dispersion = bool(estimated_dispersion_names(spec)) and not spec.has_moment_scale
    kernel = rows.centred_kernel if centred else rows.kernel
    function = rows.log_density if estimates_dispersion or not spec.has_deviance else kernel
    expected = rows.expected_density if estimates_dispersion else rows.expected_kernel
    informative = expected if options.information == "expected" else function
    return Training(
        problem.only(*([MEAN] if spec.has_moment_scale else estimated)), function, informative, options
    )


def _at_scale(solution: Solution, phi: float) -> Solution:
    """The solution with the mean's errors as they are when the constant scale is φ."""
    problem = solution.problem
    if MEAN not in problem.varying or problem.scalar(DISPERSION) == -math.inf:
        multiple = np.full(len(problem.theta), float(MEAN not in problem.varying))
    else:
        multiple = np.ones(len(problem.theta))
        multiple[problem.spans[MEAN]] = phi / math.exp(problem.scalar(DISPERSION))
    return replace(solution, covariance=solution.covariance.scaled(multiple))
