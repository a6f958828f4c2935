"""From the solution of a problem with random effects to each level's posterior, and any warnings."""

from __future__ import annotations

import numpy as np

from jaxglm.design.groupings import Grouping
from jaxglm.engine.mixed.laplace import Integral
from jaxglm.engine.mixed.quadrature import Quadrature
from jaxglm.engine.mixed.random_design import matrix_roots, product
from jaxglm.errors import first_few
from jaxglm.problem.mixed_solve import MixedSolution, laplace_error
from jaxglm.results.estimates import Estimates
from jaxglm.results.level_effects import LevelEffects

# By the number of a level's effects, the fewest points along each at which its posterior is kept.
_FEWEST_POINTS = {1: 15, 2: 7, 3: 5}


def level_effects(mixed: MixedSolution, first: int) -> tuple[LevelEffects, ...]:
    """Each grouping's posteriors. `first` is where the variance parameters start among the estimates."""
    problem = mixed.problem
    integral = mixed.integral
    posterior = integral.mode.posterior
    design = problem.setup.random.design
    modes = design.split(integral.mode.expansion.effects)
    skews = design.split(posterior.direction(integral.skew)[1])
    found = []
    for r, (grouping, slopes) in enumerate(
        zip(problem.encoded.groupings, design.split(mixed.slopes), strict=True)
    ):
        if problem.points > 1 or (len(modes) == 1 and len(grouping.effects) in _FEWEST_POINTS):
            centres = modes[r]
            roots = product(posterior.factors[r], integral.mode.hessian.levels.roots[r])
            points = max(problem.points, _FEWEST_POINTS.get(len(grouping.effects), 1))
            weights = Quadrature.of(integral.mode, r, points).weights
        else:
            centres = modes[r] + skews[r]
            roots = matrix_roots(integral.covariance[r, r])
            weights = np.zeros((grouping.size, 0))
        exposure = problem.encoded.level_totals[r].exposure
        with_others = _with_others(integral, problem.encoded.groupings, r)
        found.append(
            LevelEffects(grouping, first, exposure, modes[r], centres, roots, weights, with_others, slopes)
        )
        first = found[-1].span.stop
    return tuple(found)


def _with_others(integral: Integral, groupings: tuple[Grouping, ...], r: int) -> np.ndarray:
    design = integral.mode.posterior.joint.design
    grouping = groupings[r]
    starts = np.cumsum([0, *(len(other.effects) for other in groupings)])
    result = np.zeros((grouping.size, len(grouping.effects), starts[-1]))
    for pair, levels in design.crossings.items():
        # Each pair's covariance is kept with the grouping that has more levels.
        if max(pair, key=lambda side: (groupings[side].size, side)) != r:
            continue
        side = pair.index(r)
        covariance, information = (
            x[pair].mT if side else x[pair] for x in (integral.covariance, integral.mode.expansion.blocks)
        )
        other = pair[1 - side]
        weights = np.abs(information).sum(axis=(1, 2))
        shares = weights / np.bincount(levels[side], weights).clip(np.finfo(float).tiny)[levels[side]]
        np.add.at(
            result[:, :, starts[other] : starts[other + 1]], levels[side], shares[:, None, None] * covariance
        )
    return result


def random_notes(
    mixed: MixedSolution, estimates: Estimates, random: tuple[LevelEffects, ...], is_default: bool
) -> list[str]:
    """Warnings of variances on a bound and, unless the user chose it, of a poor Laplace approximation."""
    problem = mixed.problem
    notes = []
    for r, (levels, tau) in enumerate(
        zip(random, problem.setup.random.split(problem.theta[problem.is_variance]), strict=True)
    ):
        grouping = levels.grouping
        names = np.array(estimates.names[levels.span])
        values = estimates.values[levels.span]
        is_deviation = np.array([i == j for i, j in levels.parameters.values()])
        at_zero = is_deviation & (values == 0)
        if (fallen := at_zero & ~estimates.having("fixed")[levels.span]).any():
            notes.append(
                f"{first_few(names[fallen])} is 0, on its bound: the levels of {grouping.name!r} differ no "
                "more than chance would make them, and get no credibility. The fit is that without this "
                "effect."
            )
        if (at_one := ~is_deviation & (np.abs(values) == 1)).any():
            notes.append(
                f"{first_few(names[at_one])} is ±1, on its bound: the data cannot tell these effects of "
                f"{grouping.name!r} apart. Make them uncorrelated with ||, or leave one out."
            )
        elif not at_zero.any() and (tau[is_deviation] == 0).any():
            notes.append(
                f"The covariance of the effects of {grouping.name!r} is singular, on its bound: one is a "
                "combination of the others. Make them uncorrelated with ||, or leave one out."
            )
        is_only_choice = len(random) > 1 or mixed.needs_laplace
        if is_default and is_only_choice and (error := laplace_error(mixed.integral.mode, r)):
            notes.append(
                f"The levels of {levels.grouping.name!r} are too thin for Laplace's approximation, which is "
                f"out by about {error:.3g} in the log-likelihood. Their variance, the intercept and the "
                "premiums may be far out too. With this grouping factor alone and no reml=True, quadrature "
                "is used instead."
            )
    return notes
