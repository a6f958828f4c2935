"""A problem's θ as the parameters that the user sees, and back."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from jaxglm.design.matrices import block_diagonal, diagonal_matrix
from jaxglm.errors import FormulaError, suggest
from jaxglm.problem.problem import Problem
from jaxglm.problem.stated import stated_in
from jaxglm.spec.options import FitOptions
from jaxglm.spec.params import limits_of
from jaxglm.spec.spec import EarlierFit


def parameter_names(problem: Problem) -> list[str]:
    """The parameters behind θ, aliased and fixed ones included."""
    return [label for name in problem.varying for label in problem.setup.labels(name)]


def theta_names(problem: Problem) -> list[str]:
    names = []
    for name in problem.varying:
        kept = problem.coordinates[name].kept if name in problem.coordinates else [0]
        names += np.array(problem.setup.labels(name), str)[kept].tolist()
    return names


def to_parameters(problem: Problem) -> sp.csr_array:
    """The matrix that turns a change in θ into one in the parameters."""
    coordinates = problem.coordinates
    one = diagonal_matrix(np.ones(1))
    blocks = [coordinates[name].to_coefficients if name in coordinates else one for name in problem.varying]
    return block_diagonal(blocks)


def variance_span(problem: Problem) -> slice:
    """Where the standard deviations and correlations stand among the parameters, if they vary."""
    first = sum(c.coding.size for name, c in problem.coordinates.items() if name in problem.varying)
    return slice(first, first + len(problem.setup.variance_names))


def parameter_values(problem: Problem) -> np.ndarray:
    coordinates = problem.coordinates
    fixed = [coordinates[name].fixed_values if name in coordinates else [0.0] for name in problem.varying]
    values = to_parameters(problem) @ problem.theta + np.nan_to_num(np.concatenate([np.zeros(0), *fixed]))
    if problem.setup.random and problem.is_variance.any():
        values[variance_span(problem)] = problem.setup.random.reported(problem.theta[problem.is_variance])[0]
    return values


def by_name(problem: Problem) -> dict[str, float]:
    return dict(zip(parameter_names(problem), parameter_values(problem).tolist(), strict=True))


def started_at(problem: Problem, start: Mapping[str, float]) -> Problem:
    """The problem with the varying parameters that `start` names set to its values."""
    if not start:
        return problem.allowed()
    named = by_name(problem) | dict(start)
    values = {}
    for name in problem.varying:
        labels = problem.setup.labels(name)
        if any(label in start for label in labels):
            parameters = np.array([named[label] for label in labels])
            if scalar := problem.scalars.get(name):
                values[name] = parameters.clip(scalar.lower, scalar.upper)
            else:
                values[name] = problem.coordinates[name].from_coefficients(parameters)
    return problem.having(values).allowed()


def starting_values(options: FitOptions, problem: Problem) -> dict[str, float]:
    """The values in `start=` by name. An earlier fit lends those that it shares with this model."""
    if options.start is None:
        return {}
    known = dict.fromkeys(parameter_names(problem))
    if isinstance(options.start, EarlierFit):
        earlier = options.start.finite_estimates()
        # A GLM's mean has no prefix. It starts the first predictor of a custom likelihood.
        prefixes = ["", *(problem.spec.prefix(name) for name in list(problem.coordinates)[:1])]
        start = {
            prefix + name: value
            for prefix in reversed(prefixes)
            for name, value in earlier.items()
            if prefix + name in known
        }
        if not start and earlier and not options.fixed_cells:
            raise FormulaError("The fit in start= shares no parameter with this model. Give values by name.")
        return start
    start = {}
    bounds = {scalar.label: (scalar.lower, scalar.upper) for scalar in problem.scalars.values()}
    bounds |= {name: limits_of(param) for name, param in stated_in(problem.spec).items()}
    for name, value in options.start.items():
        if name not in known:
            raise FormulaError(f"start= names {name!r}, which is not a parameter. {suggest(name, known)}")
        if not isinstance(value, (int, float, np.number)) or np.isnan(value):
            raise FormulaError(f"start= gives {name!r} the value {value!r}. It must be a number.")
        lower, upper = bounds.get(name, (-np.inf, np.inf))
        if not lower <= value <= upper:
            raise FormulaError(f"start= puts {name!r} at {value:g}. Keep it between {lower:g} and {upper:g}.")
        if np.isfinite(value):
            start[name] = float(value)
    return start
