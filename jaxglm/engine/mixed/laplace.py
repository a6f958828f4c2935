"""The marginal log-likelihood at a mode, and its exact gradient.

Laplace's approximation is h(γ̂) − ½ log det H, for the log posterior h of all that is integrated out. The
determinant changes with each row's curvature, weighted by that row's posterior covariance: a third
derivative. It also changes through the mode, which one solve with H accounts for. Quadrature has the same two
parts, as its nodes follow the mode and H.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.design.matrices import selection
from jaxglm.engine.mixed.mode import Mode
from jaxglm.engine.mixed.quadrature import Quadrature
from jaxglm.engine.mixed.random_design import Blocks, product, transformed
from jaxglm.engine.penalty import Penalty


@dataclass(frozen=True)
class Integral:
    """The marginal log-likelihood at a mode.

    Attributes:
        along_theta: Its gradient along the objective's θ, which means nothing where that is integrated out.
        along_tau: Its gradient along the variance parameters.
        covariance: Laplace's posterior covariance of b, given all of θ. Under quadrature it is a stand-in.
        skew: How far the posterior mean lies from the mode, to Laplace's first order.
    """

    mode: Mode
    value: float
    along_theta: np.ndarray
    along_tau: np.ndarray
    covariance: Blocks
    skew: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, mode: Mode, points: int) -> Integral:
        posterior = mode.posterior
        joint = posterior.joint
        prior = posterior.prior
        expansion = mode.expansion
        theta = expansion.point.theta
        normaliser, of_normaliser = prior.normaliser(posterior.tau)
        value = mode.point.value - mode.hessian.log_determinant / 2 + normaliser
        if points > 1:
            quadrature = Quadrature.of(mode, 0, points)
            nodes = quadrature.slopes()
            value += quadrature.correction
            covariance = {(0, 0): nodes.covariance}
            along_mode = nodes.mode
        else:
            covariance = mode.hessian.levels.covariance()
            along_mode = mode.point.gradient

        moving = _moving_predictors(mode)
        of_effects = transformed(covariance, posterior.factors)
        if joint.design.size:
            roots = mode.hessian.coefficient_roots()
            spread = list(map(posterior.direction, roots.T))
            by_curvature = joint.expanded_gradient(
                expansion, moving, 0.0, covariance=of_effects, roots=spread
            )
        else:
            roots = np.zeros((0, 0))
            placement = selection(prior.integrated, len(theta)).T.tocsr()
            of_theta = mode.hessian.covariance.mapped(placement)
            by_curvature = joint.expanded_gradient(expansion, moving, 0.0, of_theta=of_theta)
        skew = mode.hessian.solve(posterior.along(by_curvature) + along_mode)
        shift = posterior.direction(skew)
        # What the last step to the mode would add.
        value += (
            (skew - mode.hessian.solve(mode.point.gradient) / 2) @ mode.point.gradient if points == 1 else 0.0
        )
        by_mode = (np.zeros(len(theta)), np.zeros(0))
        if joint.design.size or len(prior.integrated) < len(theta):
            by_mode = joint.expanded_gradient(expansion, moving, 1.0 if points == 1 else 0.0, shift)

        along_theta = by_curvature[0] + by_mode[0]
        if joint.objective.penalty:
            along_theta -= joint.objective.penalty.gradient(theta + shift[0])
        along_factors = [
            pulled.T @ u + scores.T @ change - through_hessian
            for pulled, u, scores, change, through_hessian in zip(
                *map(
                    joint.design.split,
                    (by_curvature[1] + by_mode[1], mode.standardised, expansion.scores, skew),
                ),
                _through_hessian(mode, covariance, roots),
                strict=True,
            )
        ]
        if points > 1:
            along_theta += nodes.theta
            along_factors[0] += nodes.factor
        coefficients = theta[prior.integrated]
        along_strengths = of_normaliser - [
            (coefficients / 2 + shift[0][prior.integrated]) @ (precision @ coefficients)
            + Penalty(precision).shrinkage(mode.hessian.covariance).sum() / 2
            for precision in prior.precisions(posterior.tau)
        ]
        along_tau = np.concatenate([prior.along_factors(along_factors), along_strengths])
        return cls(mode, value, along_theta, along_tau, of_effects, skew)


def _moving_predictors(mode: Mode) -> tuple[str, ...]:
    """The predictors in which something is integrated out."""
    joint = mode.posterior.joint
    integrated = mode.posterior.prior.integrated
    random = {name for names in joint.design.owners for name in names}
    return tuple(
        name
        for name, span in joint.objective.spans.items()
        if name in random or ((span.start <= integrated) & (integrated < span.stop)).any()
    )


def _through_hessian(mode: Mode, covariance: Blocks, roots: np.ndarray) -> list[np.ndarray]:
    """The slope of ½ log det H along each L, with the rows' curvatures constant."""
    posterior = mode.posterior
    design = posterior.joint.design
    factors = posterior.factors
    slopes = [np.zeros_like(factor) for factor in factors]
    for (r, s), blocks in mode.expansion.blocks.items():
        slopes[r] += product(product(blocks, factors[s]), covariance[r, s].mT).sum(axis=0)
        if r != s:
            slopes[s] += product(product(blocks.mT, factors[r]), covariance[r, s]).sum(axis=0)
    if roots.size:
        theta, effects = posterior.direction(roots)
        pulled = design.product(mode.expansion.blocks, effects) + mode.expansion.border @ theta
        for slope, left, right in zip(slopes, design.split(pulled), design.split(roots), strict=True):
            slope += np.tensordot(left, right, ([0, 2], [0, 2]))
    return slopes


class ModeSlopes(NamedTuple):
    """How the objective's θ, b and u at the mode change with θ and then τ."""

    theta: np.ndarray
    effects: np.ndarray
    standardised: np.ndarray


def mode_slopes(mode: Mode) -> ModeSlopes:
    """The mode must have its border, and the prior no penalties."""
    posterior = mode.posterior
    prior = posterior.prior
    design = posterior.joint.design
    expansion = mode.expansion
    size = len(posterior.theta)
    # First the changes that each of τ makes with the mode left as it is.
    effects, pull = np.zeros((2, design.size, prior.size))
    parts = zip(*map(design.split, (effects, pull, mode.standardised, expansion.scores)), strict=True)
    for basis, span, (moved, pulled, u, scores) in zip(prior.bases, prior.spans, parts, strict=True):
        moved[:, :, span] = np.einsum("kij,gj->gik", basis, u)
        pulled[:, :, span] = np.einsum("kij,gi->gjk", basis, scores)
    of_theta = np.hstack([expansion.point.information.dense(), expansion.border.T @ effects])
    falls = posterior.along(
        (of_theta, np.hstack([expansion.border, design.product(expansion.blocks, effects)]))
    )
    falls[: design.size, size:] -= pull
    falls[:, prior.integrated] = 0
    follows = mode.hessian.solve(np.negative(falls, out=falls))
    theta_follows, effects_follow = posterior.direction(follows)
    effects_follow[:, size:] += effects
    theta = np.eye(size, size + prior.size)
    theta[prior.integrated] = theta_follows[prior.integrated]
    return ModeSlopes(theta, effects_follow, follows[: design.size])
