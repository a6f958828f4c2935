"""Setting up a custom likelihood."""

from __future__ import annotations

import numpy as np

from jaxglm.encoding.encoded import Encoded
from jaxglm.estimators.stages import Function, RowFunctions
from jaxglm.problem.parameters import started_at
from jaxglm.problem.problem import Problem
from jaxglm.problem.setup import Scalar, Setup
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.options import FitOptions
from jaxglm.spec.params import Param, limits_of, starts_of


def likelihood_functions(_: LikelihoodSpec, encoded: Encoded, __: FitOptions) -> dict[Function, RowFunctions]:
    assert encoded.function is not None
    return {"density": RowFunctions(encoded.function, encoded.function)}


def set_up_likelihood(spec: LikelihoodSpec, encoded: Encoded, options: FitOptions) -> Problem:
    scalars = {name: _scalar(name, param, _siblings(spec, name)) for name, param in spec.params.items()}
    problem = Problem.of(Setup.of(spec, encoded, scalars, {}, {}, options), options.smoothing)
    return at_first_starts(problem)


def at_first_starts(problem: Problem) -> Problem:
    """The problem at the first start that `params=` gives, and with the other coefficients at 0."""
    spec = problem.spec
    assert isinstance(spec, LikelihoodSpec)
    zeros = {name: np.zeros(len(coordinates.kept)) for name, coordinates in problem.coordinates.items()}
    problem = problem.having(zeros | {name: starts_of(param)[0] for name, param in spec.params.items()})
    return started_at(problem, {name: starts_of(param)[0] for name, param in spec.stated.items()})


def _siblings(spec: LikelihoodSpec, name: str) -> list[Param]:
    """The elements of a scalar's increasing vector, which share a scale; or the scalar alone."""
    return [spec.params[each] for each in next((chain for chain in spec.chains if name in chain), [name])]


def _scalar(name: str, param: Param, siblings: list[Param]) -> Scalar:
    lower, upper = limits_of(param)
    size = max(abs(x) for each in siblings for x in starts_of(each))
    return Scalar(name, lower, upper, min(size or 1.0, upper - lower))
