"""What every kind of model does about its smooths."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from jaxglm.engine.rows import RowFunction
from jaxglm.problem.problem import Problem
from jaxglm.problem.smoothing import with_best_strengths, with_working_strengths
from jaxglm.problem.solve import Solution
from jaxglm.results.basis_check import basis_notes
from jaxglm.results.result import Result
from jaxglm.results.smooth_tests import fitted_smooth
from jaxglm.spec.options import FitOptions


def needs_smoothing(problem: Problem, options: FitOptions) -> bool:
    """Whether the marginal likelihood has yet to be maximised. Even with all strengths held, it sets φ."""
    return bool(problem.free_labels or (problem.smooths and options.smoothing is None))


def with_smoothing(
    problem: Problem,
    fit: Callable[[Problem], Solution],
    function_of: Callable[[Problem], RowFunction],
    options: FitOptions,
) -> Problem:
    """The problem near its maximum, with its strengths chosen. With random effects, they are only a start.

    Args:
        problem: The problem at a start.
        fit: Maximises a problem's penalised likelihood, without any random effects.
        function_of: Gives the log-likelihood of all that varies in a problem, and of all its predictors.
        options: Those of the fit.
    """
    solution = with_working_strengths(problem, function_of(problem), fit)
    problem = solution.problem
    if problem.encoded.groupings:
        return problem
    has_edges = any(len(coordinates.constraints) for coordinates in problem.coordinates.values())
    function = function_of(problem)
    # Where there is no ordinary mode, Laplace's approximation does not exist, and the working model must do.
    if not (has_edges or solution.drift.any() or solution.flat.size or not math.isfinite(solution.value)):
        problem = with_best_strengths(problem, function, options.reml)
    return replace(problem, free_labels=())


def with_smooths(result: Result) -> Result:
    """The result with each smooth's degrees of freedom and test. Its refits hold the strengths."""
    assert result.training is not None
    problem = result.training.problem
    if not problem.smooths:
        return result
    fitted = {
        smooth.label: fitted_smooth(problem, name, smooth, result.estimates, result.effects[name])
        for name, smooth in problem.smooths
    }
    statistics = replace(
        result.statistics,
        smooths=list(fitted.values()),
        tilts=dict(problem.smoothing.tilts),
        reml=result.training.options.reml,
        warnings=[*result.statistics.warnings, *basis_notes(problem, result.training.function, fitted)],
    )
    options = replace(result.training.options, smoothing=problem.smoothing)
    return replace(result, statistics=statistics, training=replace(result.training, options=options))
