"""The checks of a user's likelihood and mean against the rows and the estimates of a fit."""

from __future__ import annotations

import math

import numpy as np

from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.jax_errors import name_of
from jaxglm.engine.rows import RowFunction, row_values
from jaxglm.engine.surface import Point
from jaxglm.engine.traced import Traced
from jaxglm.engine.traps import reading_of, row_function_doubts, stray_notes
from jaxglm.errors import first_few
from jaxglm.estimators.custom.data import fitted_mean
from jaxglm.estimators.custom.smoothness import smoothness_notes
from jaxglm.problem.parameters import by_name
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Solution
from jaxglm.problem.stated import stated_in
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.spec import Spec

# Up to so many rows, two more passes are not noticed. With more, a kink shows in the number of iterations.
_FEW_ROWS = 1 << 15
_MANY_ITERATIONS = 25
# On few rows, so many iterations are reason enough to look for a kink that the program does not show.
_SOME_ITERATIONS = 10
# A shorter array may have the data's length by chance, as the nodes of a quadrature may.
_LONG_ARRAY = 130
# A coefficient this near to a bound rests on it.
_RESTING = 1e-8


def likelihood_of(encoded: Encoded) -> Traced:
    """The user's likelihood as it was traced for these rows, with nothing computed ahead."""
    function = encoded.function
    assert isinstance(function, Traced) and function.whole is not None
    return function.whole


def row_notes(traced: Traced, problem: Problem) -> list[str]:
    """Check the rows' indices and integers at the problem's values."""

    def find_rows(flags: RowFunction) -> str:
        values = problem.row_inputs(problem.without_variances().objective(traced))
        return problem.encoded.describe(lambda block: row_values(flags, values(block)))

    return stray_notes(traced, find_rows)


def function_notes(spec: Spec, encoded: Encoded) -> list[str]:
    """What is doubtful in the likelihood wherever it is evaluated. That may also be why a fit fails."""
    if not isinstance(spec, LikelihoodSpec):
        return []
    traced = likelihood_of(encoded)
    reading = reading_of(traced)
    columns = encoded.roles.named
    estimated = [*spec.formulas, *(name for name, param in spec.params.items() if not param.fixed)]
    notes = row_function_doubts(traced, columns, estimated)
    count = encoded.row_totals.rows_read
    is_suspect = count >= _LONG_ARRAY or (count > 1 and reading.used.isdisjoint(columns))
    if is_suspect and reading.uses_whole(count):
        notes.append(
            f"{name_of(traced.function)} uses an array with as many entries as the data has rows. It is "
            f"called for each row, so a sum over that array counts {count:,} times and the standard errors "
            "are too small. Make the array a column, and take it as an argument."
        )
    return notes


def fit_notes(solution: Solution, centre: Point | None, iterations: int) -> list[str]:
    """All the warnings of JAX's traps, for a finished fit. `centre` is the point at its estimates."""
    problem = solution.problem
    spec = problem.spec
    assert isinstance(spec, LikelihoodSpec) and problem.encoded.function is not None
    traced = likelihood_of(problem.encoded)
    notes = function_notes(spec, problem.encoded) + row_notes(traced, problem)
    mean = None if spec.mean is None else fitted_mean(spec, problem.encoded.roles)
    if mean is not None:
        notes += row_function_doubts(mean, problem.encoded.roles.named, ()) + row_notes(mean, problem)
    reading = reading_of(traced)
    is_cheap = problem.encoded.row_totals.count <= _FEW_ROWS
    is_hidden = any(step.name == "stop_gradient" for step in reading.jumps(problem.varying))
    is_slow = centre is not None and iterations > (_SOME_ITERATIONS if is_cheap else _MANY_ITERATIONS)
    may_be_rough = is_slow or is_hidden or (is_cheap and reading.has_corners(problem.varying))
    if may_be_rough and reading.without_slope.isdisjoint(problem.varying):
        notes += smoothness_notes(solution, problem.encoded.function, reading, name_of(spec.loglik), centre)
    return list(dict.fromkeys(notes + _scale_notes(problem, traced, mean)))


def _scale_notes(problem: Problem, likelihood: Traced, mean: Traced | None) -> list[str]:
    """Warn where `fixed` or `bounds` took for a relativity what may have been meant for the coefficient."""
    spec = problem.spec
    if not (spec.fixed or spec.bounds):
        return []
    logarithms = [key for key, expression in problem.encoded.roles.named.items() if expression.is_logarithm]
    values = by_name(problem.only(*problem.values))
    notes = []
    for name, coordinates in problem.coordinates.items():
        judge = mean if mean is not None and name in reading_of(mean).used else likelihood
        if name in reading_of(judge).on_log_scale(logarithms):
            continue
        restrictions = coordinates.restrictions
        shown = []
        for label, cell in zip(problem.setup.labels(name), coordinates.coding.first_cells, strict=True):
            if label in stated_in(spec):
                continue
            value = values[label]
            limits = restrictions.lower[cell], restrictions.upper[cell]
            is_held = restrictions.is_fixed[cell] or np.abs(np.subtract(limits, value)).min() < _RESTING
            if is_held:
                shown.append(f"{label} is held at log({math.exp(value):g}) = {value:g}")
            elif restrictions.is_bounded[cell] and not math.exp(limits[0]) <= value <= math.exp(limits[1]):
                shown.append(f"{label} is {value:g}, which is outside them as written")
        if shown:
            notes.append(
                f"fixed= and bounds= take the exponential of a coefficient, but {name!r} does not seem to be "
                f"on the log scale: {first_few(shown, 3)}. To hold or bound a coefficient itself, name "
                "it in params=, with a Param."
            )
    return notes
