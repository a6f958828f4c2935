"""Approximations to the information of a marginal log-likelihood, along the objective's θ and then τ."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from jaxglm.data.seeds import generator
from jaxglm.engine.mixed.joint import Expansion
from jaxglm.engine.mixed.laplace import Integral
from jaxglm.engine.mixed.mode import Mode
from jaxglm.engine.mixed.random_design import product
from jaxglm.engine.mixed.working import strength_information


def approximate_information(integral: Integral, places: np.ndarray | None = None) -> np.ndarray:
    """The information of the log posterior with its mode profiled out, and the expected information of τ.

    It leaves out the curvature of the log-determinant along θ, and all between θ and τ. With `places`, which
    must include all of τ, it is among those coordinates alone.
    """
    mode = integral.mode
    size = len(mode.posterior.theta)
    places = np.arange(size + mode.posterior.prior.size) if places is None else places
    along, order = np.unique(places, return_inverse=True)
    of_theta = _along_theta(mode, [mode.expansion], along[along < size])
    return scipy.linalg.block_diag(of_theta, _along_tau(mode))[np.ix_(order, order)]


def averaged_information(integral: Integral) -> np.ndarray:
    """The information with each row's curvature averaged over its posterior.

    The average is over two opposite draws. What is still left out is under a tenth of the effects' variance,
    as a share of the information.
    """
    mode = integral.mode
    posterior = mode.posterior
    design = posterior.joint.design
    theta = mode.expansion.point.theta
    signs = generator(0, "posterior").choice([-1.0, 1.0], design.size)
    deviation = design.times(posterior.factors, design.times(mode.hessian.levels.roots, signs))
    change, skew = posterior.direction(integral.skew)
    centre = mode.expansion.effects + skew
    expansions = [posterior.joint.expand(theta + change, centre + sign * deviation, True) for sign in (1, -1)]
    if not all(expansion.point.finite for expansion in expansions):
        return approximate_information(integral)
    return scipy.linalg.block_diag(_along_theta(mode, expansions, np.arange(len(theta))), _along_tau(mode))


def _along_theta(mode: Mode, expansions: list[Expansion], places: np.ndarray) -> np.ndarray:
    """The mean curvature of some expansions along these coordinates, with the mode following them."""
    posterior = mode.posterior
    design = posterior.joint.design
    moves = 1.0 * (np.arange(len(posterior.theta))[:, None] == places)
    columns = mode.expansion.point.information @ moves
    pull = posterior.along((columns, mode.expansion.border[:, places]))
    follows = -mode.hessian.solve(pull)
    if expansions[0] is mode.expansion:
        return columns[places] + pull.T @ follows
    theta, effects = posterior.direction(follows)
    theta += moves
    u, coefficients = np.split(follows, [design.size])
    total = u.T @ u + coefficients.T @ (posterior.precision @ coefficients)
    for expansion in expansions:
        mixed = effects.T @ expansion.border @ theta
        curvature = theta.T @ (expansion.point.information @ theta) + mixed + mixed.T
        total += (curvature + effects.T @ design.product(expansion.blocks, effects)) / len(expansions)
    return total


def _along_tau(mode: Mode) -> np.ndarray:
    """As if each level were one normal observation, and the log-likelihood quadratic in the coefficients."""
    posterior = mode.posterior
    parts = []
    for r, (basis, factor) in enumerate(zip(posterior.prior.bases, posterior.factors, strict=True)):
        blocks = mode.expansion.blocks[r, r]
        explained = product(product(blocks, factor), mode.hessian.levels.roots[r])
        # The inverse of a level's variance: that of its effects plus that of their estimates.
        precision = blocks - product(explained, explained.mT)
        changes = basis @ factor.T + factor @ basis.mT
        squares = np.tensordot(precision, precision, (0, 0))
        expected = np.einsum("abcd,ibc,jda->ij", squares, changes, changes) / 2
        # That is 0 where L is singular, and there the curvature comes from the slope along the covariance.
        scores = posterior.joint.design.split(mode.expansion.scores)[r]
        slope = precision.sum(axis=0) - scores.T @ scores
        parts.append(expected + np.diag(np.einsum("iab,ac,icb->i", basis, slope, basis).clip(0)))
    if posterior.prior.penalties:
        coefficients = mode.expansion.point.theta[posterior.prior.integrated]
        parts.append(
            strength_information(posterior.prior, posterior.tau, mode.hessian.covariance, coefficients)
        )
    return scipy.linalg.block_diag(np.zeros((0, 0)), *parts)
