"""From a GLM's solutions to its `Fit`: errors at the scale in use, statistics and warnings."""

from __future__ import annotations

import math
from dataclasses import replace

import jax
import numpy as np

from jaxglm.design.products import Block
from jaxglm.models.fit import Fit
from jaxglm.models.glm import DISPERSION, GLM, MEAN, POWER
from jaxglm.models.glm_rows import glm_rows
from jaxglm.models.glm_spread import (
    FIRST_POWER,
    POWER_LIMITS,
    degrees_of_freedom,
    estimated_spread,
    reported_scale,
    with_scale,
)
from jaxglm.models.live import Live
from jaxglm.models.model import FitOptions
from jaxglm.models.naming import estimate_notes, name_estimates, parameter_count
from jaxglm.models.problem import Problem
from jaxglm.models.results import Statistics
from jaxglm.models.solving import Solution


def glm_result(solutions: list[Solution], model: GLM, options: FitOptions, null_kernel: float) -> Fit:
    rows, family, problem, mean = glm_rows(model), model._family, solutions[-1].problem, solutions[0]
    taken_back = mean.problem.penalty * mean.covariance.variances
    df_resid = degrees_of_freedom(problem, model, float(taken_back[mean.problem.spans[MEAN]].sum()))
    encoded, phi = problem.encoded, reported_scale(problem, model, df_resid)
    exact = phi == 0 and family.dispersion == "scale"
    if options.information == "expected" and not exact:
        joint = mean.problem.varying != (MEAN,)
        solutions[0] = mean.with_information_of(rows.expected_density if joint else rows.expected_kernel)
    if model.dispersion is None and family.dispersion != "shape":
        solutions = [_at_scale(solution, phi) for solution in solutions]
    estimated = [name for solution in solutions for name in solution.problem.varying]
    hidden = int(DISPERSION in estimated and model.dispersion is None)
    estimates, effects = name_estimates(problem.only(*estimated), solutions, hidden)

    in_use = problem if model.dispersion is not None else with_scale(problem, phi)
    totals = in_use.totals(rows.statistics)
    loglik = math.inf if exact else totals["loglik"]
    scale_counts = model.dispersion is None and family.dispersion != "none" and isinstance(model.scale, str)
    statistics = Statistics(
        rows_read=encoded.census.rows_read,
        left_out=encoded.census.left_out,
        nobs=encoded.total(),
        exposure=encoded.total(encoded.volume),
        parameters=parameter_count(estimates) + scale_counts - mean.shrinkage,
        df_resid=df_resid,
        loglik=loglik,
        iterations=mean.iterations,
        information=options.information,
        optimizer=options.optimizer_name,
        short_loglik=(loglik - totals["factorials"])
        / (phi or math.nan if family.dispersion == "none" else 1),
        deviance=totals["deviance"],
        scaled_deviance=totals["scaled_deviance"],
        pearson=totals["pearson"],
        scaled_pearson=totals["scaled_pearson"],
        null_deviance=totals["deviance"] + 2 * (totals["kernel"] - null_kernel),
        dispersion=phi,
        power=problem.scalar(POWER),
        reml=options.reml,
        warnings=estimate_notes(problem, estimates) + _notes(problem, model),
    )
    return Fit(model, estimates, effects, statistics, encoded.roles, _live(in_use, model, estimated, options))


def _live(problem: Problem, model: GLM, estimated: list[str], options: FitOptions) -> Live:
    """Refits estimate an ML scale afresh, and hold a Pearson or deviance scale along with its power."""
    rows, held = glm_rows(model), model.scale in ("pearson", "deviance")
    spread = bool(estimated_spread(model)) and not held
    function = rows.log_density if spread else rows.kernel
    expected = rows.expected_density if spread else rows.expected_kernel
    informative = expected if options.information == "expected" else function
    return Live(problem.only(*([MEAN] if held else estimated)), function, informative, options)


def _at_scale(solution: Solution, phi: float) -> Solution:
    """With the mean's errors as they are when the constant scale is φ."""
    problem = solution.problem
    if MEAN not in problem.varying or problem.scalar(DISPERSION) == -math.inf:
        multiple = np.full(len(problem.theta), float(MEAN not in problem.varying))
    else:
        multiple = np.ones(len(problem.theta))
        multiple[problem.spans[MEAN]] = phi / math.exp(problem.scalar(DISPERSION))
    return replace(solution, covariance=solution.covariance.scaled(multiple))


def _notes(problem: Problem, model: GLM) -> list[str]:
    notes = []
    counts = model._family.dispersion != "scale" and model.weights is None and model.scale == "ml"
    if counts and problem.encoded.census.fractions:
        notes.append(
            f"The {model._family} response is not a whole number in "
            f"{problem.encoded.describe(_is_fraction)}, so the errors may be far out. For a rate, "
            "give the total with exposure=. For an amount, use scale='pearson' or the Tweedie family."
        )
    exposure = problem.encoded.roles.named.get("exposure")
    if exposure and any(
        offset.replace(" ", "") == f"log({exposure.source})".replace(" ", "")
        for offset in model._offsets
        if isinstance(offset, str)
    ):
        notes.append(
            f"{exposure.name!r} is both the exposure and in the offset, so it counts twice. Keep exposure=."
        )
    for earlier in (offset for offset in model._offsets if isinstance(offset, Fit)):
        if exposure and any(
            set(own.columns) & set(exposure.columns) for own in earlier._roles.offsets_read()
        ):
            notes.append(
                f"The fit in offset= has {exposure.name!r} in an offset of its own, which comes with it, so "
                "exposure counts twice. Fit it with exposure= instead, or leave exposure= out here."
            )
    if POWER in estimated_spread(model) and problem.scalar(POWER) in POWER_LIMITS:
        nearest = "Poisson" if problem.scalar(POWER) < FIRST_POWER else "Gamma"
        notes.append(
            f"The Tweedie power rests on its limit, {problem.scalar(POWER)}, and has no standard error. "
            f"The {nearest} family suits this response."
        )
    return notes


def _is_fraction(block: Block) -> np.ndarray:
    return jax.device_get(block.columns["y"]) % 1 != 0
