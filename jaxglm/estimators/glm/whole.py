"""Fitting a GLM that has no deviance, by its whole likelihood: the mean, φ and any extra zeros together."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from jaxglm.engine.rows import Values
from jaxglm.errors import ConvergenceError, DataError, FormulaError
from jaxglm.estimators.glm.dispersion import estimated_dispersion_names, first_scale, with_scale
from jaxglm.estimators.glm.on_bounds import BoundedSearch
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.families.family import Continuous, Family
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Solution, solve
from jaxglm.spec.glm import DISPERSION, MEAN, GLMSpec
from jaxglm.spec.options import FitOptions

# The negative binomial's k starts at no less than this.
_FIRST_K = 0.05
# On the log scale.
_FAR_OUT = 30.0
_ADVICE = "Try fewer terms or another family, or give start=."
_TRUNCATED_ADVICE = (
    "Above their deductibles, the amounts may have a heavier tail than this family can follow, and then it "
    "has no maximum. Try a heavier one, as the lognormal or the Pareto is, or fit the excess over the "
    "deductible."
)


def check_whole_likelihood(spec: GLMSpec, options: FitOptions) -> None:
    kind = "A zero-inflated model" if spec.zero_inflation is not None else f"The {spec.family} family"
    kind = "A truncated or censored model" if spec.is_ground_up else kind
    if options.information == "expected":
        raise FormulaError(f"{kind} has no expected information here. Use information='observed'.")
    if options.reml and not (spec.has_random_effects or spec.smooth_names):
        raise FormulaError(f"{kind} has REML only for random effects and smooths. Leave out reml=True.")


def whole_advice(spec: GLMSpec) -> str:
    return _ADVICE if spec.truncated is None else _TRUNCATED_ADVICE


def largest_log_dispersion(family: Family) -> float:
    return math.log(family.largest_dispersion) if isinstance(family, Continuous) else math.inf


def whole_start(problem: Problem, spec: GLMSpec, start: dict[str, float]) -> Problem:
    """From a problem whose mean has been fitted by the kernel, to one in which everything varies."""
    estimated = estimated_dispersion_names(spec)
    if isinstance(spec.scale, float):
        problem = with_scale(problem, spec.scale)
    elif DISPERSION in estimated:
        phi = first_scale(problem, spec)
        if phi == 0 and not spec.family.is_count:
            raise DataError(
                "The mean fits every row exactly, so there is no spread to model. Use fewer terms."
            )
        problem = with_scale(problem, max(phi, _FIRST_K) if spec.family.is_count else phi)
    problem = problem.only(MEAN, *estimated)
    # A start on a bound, or far out towards one, is none from which to come back.
    is_usable = all(abs(start.get(name, 0.0)) < _FAR_OUT for name in problem.only(*estimated).names)
    return problem.started_at(start) if is_usable else problem


def solve_whole(problem: Problem, spec: GLMSpec, options: FitOptions) -> Solution:
    function = glm_rows(spec).log_density

    def maximise(problem: Problem) -> Solution:
        with needing_a_mean(problem, spec):
            solution = solve(problem, function, options, whole_advice(spec))
        check_has_mean(solution.problem, spec)
        return solution

    return BoundedSearch(spec, options, maximise).maximum(problem)


@contextmanager
def needing_a_mean(problem: Problem, spec: GLMSpec) -> Iterator[None]:
    """If a fit fails on its way to a tail with no mean, give that as the cause."""
    try:
        yield
    except ConvergenceError as error:
        if all(map(math.isfinite, error.state.values())):
            check_has_mean(problem.started_at(error.state), spec)
        raise


def check_has_mean(problem: Problem, spec: GLMSpec) -> None:
    largest = largest_log_dispersion(spec.family)
    if largest == math.inf or DISPERSION not in problem.varying:
        return
    shares = problem.totals(_Beyond(largest))
    if shares["beyond"]:
        rows = f"in {shares['beyond']:,.0f} of the {shares['all']:,.0f} rows" if spec.dispersion else "here"
        raise DataError(
            f"The {spec.family} tail is too heavy to have a mean {rows}: the likelihood rises until its "
            "shape is 1, where the mean is infinite. Use the lognormal family, or hold the shape with "
            "scale=. For a tail with no mean, write a Likelihood."
        )


@dataclass(frozen=True)
class _Beyond:
    largest: float

    def __call__(self, values: Values) -> Values:
        return {"beyond": 1.0 * (values[DISPERSION] >= self.largest), "all": 1.0}
