"""Comparing fits with random effects, where a variance of 0 is on the larger one's boundary."""

from __future__ import annotations

import math

from scipy import special

from jaxglm.analysis.refit import refitted
from jaxglm.models.fit import Fit
from jaxglm.problem.stated import stated_in
from jaxglm.problem.variances import entries
from jaxglm.spec.params import range_of

Parameter = tuple[frozenset[str], frozenset[tuple[str, str]]]


def variance_parameters(fit: Fit) -> set[Parameter]:
    """Each variance or covariance, as its grouping and its one or two effects, however they were written."""
    found = set()
    for grouping in (levels.grouping for levels in fit.result.random):
        factors = frozenset(factor.atom.source for factor in grouping.factors)
        effects = [(effect.predictor, effect.name) for effect in grouping.effects]
        found |= {(factors, frozenset([effects[i], effects[j]])) for i, j in entries(grouping)}
    return found


def added_variances(small: Fit, large: Fit) -> int:
    """How many of the larger fit's estimated variances are 0 in the smaller, or are not in it."""
    added = sum(len(effects) == 1 for _, effects in variance_parameters(large) - variance_parameters(small))
    return added + len(_fixed_at_zero(small) - _fixed_at_zero(large))


def _fixed_at_zero(fit: Fit) -> set[str]:
    names = fit.result.estimates.names[fit.result.variance_span]
    return {
        name
        for name, param in stated_in(fit.result.spec).items()
        if name in names and range_of(param) == (0, 0)
    }


def on_same_rule(small: Fit, large: Fit) -> Fit:
    """The smaller fit with the larger's quadrature, so that both are approximated alike."""
    points = large.result.statistics.quadrature
    if (
        small.result.random
        and small.result.statistics.quadrature != points
        and len(large.result.random) >= len(small.result.random)
    ):
        return refitted(small, quadrature=points)
    return small


def boundary_pvalue(statistic: float, df: float, variances: int) -> float:
    """The p-value of a likelihood ratio, when so many of its degrees of freedom are variances that are 0.

    Each of their estimates is 0 half of the time, so the statistic is a mixture of chi-squares (Self and
    Liang, 1987). That is exact for one variance, with any covariances that it brings (Stram and Lee, 1994).
    """
    if statistic == 0:
        return 1.0
    tails = (special.chdtrc(df - zeros, statistic) if df > zeros else 0.0 for zeros in range(variances + 1))
    return float(sum(math.comb(variances, zeros) * tail for zeros, tail in enumerate(tails)) / 2**variances)
