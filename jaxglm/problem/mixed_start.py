"""Starting values for variances, from each level's score and information without random effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from jaxglm.design.groupings import Grouping
from jaxglm.engine.mixed.joint import Joint
from jaxglm.engine.mixed.random_design import RandomDesign
from jaxglm.engine.rows import RowFunction, Values
from jaxglm.errors import DataError, FormulaError, quoted
from jaxglm.problem.problem import Problem
from jaxglm.problem.stated import stated_in
from jaxglm.problem.variances import RandomPart, Variances, covariance_from, entries, variance_labels
from jaxglm.spec.params import starts_of

# The variances tried, as multiples of that at which a level of average information is half credible. The
# least keeps the start off 0, where the slope of the likelihood is always 0.
_MULTIPLES = np.geomspace(0.02, 1e6, 60)
# So many levels are enough for a start.
_MOST_LEVELS = 10_000
# A given start on a bound is moved off it by this share of the usual one.
_OFF_BOUND = 0.03
# Columns whose correlations have an eigenvalue below this differ only by rounding.
_COLLINEAR = 1e-13


def with_random_effects(
    problem: Problem, function: RowFunction, start: Mapping[str, float], largest: Mapping[str, float]
) -> Problem:
    """Add the random effects to a problem that has been started, or fitted, without them.

    `largest` bounds the first standard deviation of a predictor's effects, where its scale is known.
    """
    start = {name: starts_of(param)[0] for name, param in stated_in(problem.spec).items()} | dict(start)
    groupings = problem.encoded.groupings
    owners = tuple(tuple(effect.predictor for effect in grouping.effects) for grouping in groupings)
    design, store = RandomDesign.of(problem.separation.store, tuple(g.size for g in groupings), owners)
    problem = problem.on_store(store)
    expansion = Joint(problem.objective(function), design).expand(problem.theta, np.zeros(design.size), False)
    squares = _mean_squares(problem, design)
    all_variances = []
    usual = []
    given = []
    for r, (grouping, scores) in enumerate(zip(groupings, design.split(expansion.scores), strict=True)):
        blocks = np.nan_to_num(expansion.blocks[r, r], posinf=0, neginf=0)
        _check_distinct(grouping, squares[r])
        variances = Variances.of(grouping, squares[r])
        whitening = variances.whitening
        information = np.einsum("ai,gab,bi->gi", whitening, blocks, whitening)
        deviations = np.array(
            [_deviation(*pair) for pair in zip((scores @ whitening).T, information.T, strict=True)]
        )
        for place, effect in enumerate(grouping.effects):
            if effect.is_intercept and len(next(block for block in grouping.blocks if place in block)) == 1:
                deviations[place] = min(deviations[place], largest.get(effect.predictor, np.inf))
        all_variances.append(variances)
        usual += [deviations[j] for _, j in entries(grouping)]
        given += list(_started(variances, deviations, variance_labels(problem.spec, grouping), start))
    names = problem.setup.variance_names
    scalars = {
        name: replace(problem.scalars[name], typical=size) for name, size in zip(names, usual, strict=True)
    }
    random = RandomPart(design, tuple(all_variances))
    problem = problem.with_setup(scalars={**problem.scalars, **scalars}, random=random, edges=None)
    problem = replace(problem, modes=np.zeros(design.size))
    return with_variances(problem, np.array(given)).only(*problem.varying, *names)


def with_variances(problem: Problem, tau: np.ndarray) -> Problem:
    """The problem at this τ, or as near as its bounds allow."""
    scalars = {name: problem.scalars[name] for name in problem.setup.variance_names}
    return problem.having(
        {name: x.clip(each.lower, each.upper) for (name, each), x in zip(scalars.items(), tau, strict=True)}
    )


@dataclass(frozen=True)
class _HalfSquares:
    """A row function whose information is 1 along each of these predictors."""

    names: tuple[str, ...]

    def __call__(self, values: Values) -> Any:
        return sum(-(values[name] ** 2) / 2 for name in self.names)


def _mean_squares(problem: Problem, design: RandomDesign) -> list[np.ndarray]:
    """ZᵀZ of a typical level of each grouping.

    The nodes of the quadrature follow it, so it must not depend on the starting values.
    """
    if all(len(owners) == 1 for owners in design.owners):
        return [np.ones((1, 1))] * len(design.owners)
    joint = Joint(problem.only().objective(_HalfSquares(tuple(problem.coordinates))), design)
    blocks = joint.expand(np.zeros(0), np.zeros(design.size), along_theta=False).blocks
    return [blocks[r, r].mean(axis=0) for r in range(len(design.owners))]


def _check_distinct(grouping: Grouping, squares: np.ndarray) -> None:
    """Refuse effects whose columns repeat each other, as a slope on a constant does the intercept."""
    lengths = np.sqrt(np.where(squares.diagonal() > 0, squares.diagonal(), 1.0))
    scaled = squares / np.outer(lengths, lengths)
    for places in (*combinations(range(len(scaled)), 2), *grouping.blocks):
        if np.linalg.eigvalsh(scaled[np.ix_(places, places)])[0] < _COLLINEAR:
            names = quoted(grouping.effects[place].name for place in places)
            raise DataError(
                f"The random effects of {grouping.name!r} on {names} cannot be told apart, since "
                "one column is constant or follows from the others. Leave it out."
            )


def _deviation(scores: np.ndarray, information: np.ndarray) -> float:
    """The likeliest standard deviation of one effect, if each level's log-likelihood were quadratic."""
    step = -(-len(scores) // _MOST_LEVELS)
    scores = np.nan_to_num(scores[::step], posinf=0, neginf=0)
    information = np.abs(information[::step])
    if not information.any():
        return 1.0
    variances = _MULTIPLES[:, None] / information.mean()
    gains = variances * scores**2 / (1 + variances * information) - np.log1p(variances * information)
    return float(np.sqrt(variances[gains.sum(axis=1).argmax(), 0]))


def _started(
    variances: Variances, deviations: np.ndarray, labels: list[str], start: Mapping[str, float]
) -> np.ndarray:
    """τ at the usual start, but for the standard deviations and correlations that `start` names."""
    tau = variances.tau_from(np.diag(deviations))
    named = [label for label in labels if label in start]
    if not named:
        return tau
    reported = [
        start.get(label, usual) for label, usual in zip(labels, variances.reported(tau)[0], strict=True)
    ]
    inverse = np.linalg.inv(variances.whitening)
    covariance = inverse @ covariance_from(variances.grouping, reported) @ inverse.T
    floor = np.diag((_OFF_BOUND * deviations) ** 2)
    for matrix in (covariance, covariance + floor):
        try:
            lower = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
        if matrix is not covariance or (lower.diagonal() > _OFF_BOUND * deviations).all():
            return variances.tau_from(lower)
    raise FormulaError(
        f"The start= of {', '.join(named)} is no covariance. Keep correlations between -1 and 1."
    )
