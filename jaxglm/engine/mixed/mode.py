"""The conditional mode: the likeliest values of all that is integrated out, given the other parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from jaxglm.engine.constraints import Constraints
from jaxglm.engine.linalg.information import Information
from jaxglm.engine.mixed.hessian import Elimination, JointHessian, LevelHessian, inverse_roots
from jaxglm.engine.mixed.joint import Direction, Expansion, Joint
from jaxglm.engine.mixed.prior import Prior
from jaxglm.engine.mixed.random_design import by_level, product, transformed
from jaxglm.engine.solvers.bfgs import secant_shortcut
from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.engine.solvers.trust_region import TrustRegion, expected_gain, length_of, success_of
from jaxglm.engine.surface import NO_INFORMATION, Point

# On the way to the maximum, it is enough to know the mode to this share of how far it has moved.
_SHARE_OF_MOVE = 1e-4
# Past these, the parameters are taken as out of range: Newton steps, and the damping of one.
_MOST_STEPS = 100
_MOST_DAMPING = 1e12
# With a core this wide, a factorisation takes as long as many passes for the gradient.
_COSTLY_CORE = 500
_PASSES_PER_FACTORISATION = 30.0


@dataclass(frozen=True)
class Mode:
    """The top of a `LogPosterior`, with its expansion and Hessian. Unless `is_exact`, it is only near."""

    posterior: LogPosterior
    point: Point
    expansion: Expansion
    hessian: JointHessian
    is_exact: bool

    @property
    def standardised(self) -> np.ndarray:
        """The random effects as u."""
        return self.point.theta[: self.posterior.joint.design.size]

    def along_coefficients(self) -> Point:
        """The expansion along the integrated coefficients, less their prior. The effects follow them."""
        posterior = self.posterior
        integrated = posterior.prior.integrated
        information = self.expansion.point.information.submatrix(integrated)
        if self.hessian.coupling.size:
            border = posterior.border(self.expansion)
            information = Information.of(information.dense() - border.T @ self.hessian.coupling)
        theta = self.expansion.point.theta[integrated]
        return replace(self.point, theta=theta, gradient=posterior.precision @ theta, information=information)


@dataclass(frozen=True, eq=False)
class LogPosterior:
    """The log-likelihood plus the log prior, along u and then the integrated coefficients. It is a `Surface`.

    `theta` is the objective's, and its integrated coefficients are only a start. If it `is_rough`, so are
    its Hessians.
    """

    joint: Joint
    elimination: Elimination
    prior: Prior
    theta: np.ndarray
    tau: np.ndarray
    tolerance: float = TOLERANCES.mode_step
    is_rough: bool = False
    gram = None
    curvature_cost = _PASSES_PER_FACTORISATION

    @property
    def size(self) -> int:
        return self.joint.design.size + len(self.prior.integrated)

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints.none(self.size)

    @cached_property
    def factors(self) -> list[np.ndarray]:
        return self.prior.factors(self.tau)

    @cached_property
    def precision(self) -> sp.csr_array:
        return self.prior.precision(self.tau)

    def direction(self, change: np.ndarray) -> Direction:
        """A change along this surface, as one in the objective's θ and in b."""
        design = self.joint.design
        theta = np.zeros((len(self.theta), *change.shape[1:]))
        theta[self.prior.integrated] = change[design.size :]
        return theta, design.times(self.factors, change[: design.size])

    def along(self, gradient: Direction) -> np.ndarray:
        """A gradient along the objective's θ and b, as one along this surface."""
        of_theta, of_effects = gradient
        of_levels = self.joint.design.times([factor.T for factor in self.factors], of_effects)
        return np.concatenate([of_levels, of_theta[self.prior.integrated]])

    def expand(self, position: np.ndarray, curvature: bool = True) -> tuple[Point, Expansion]:
        u, coefficients = np.split(position, [self.joint.design.size])
        theta = self.theta.copy()
        theta[self.prior.integrated] = coefficients
        effects = self.joint.design.times(self.factors, u)
        expansion = self.joint.expand(theta, effects, bool(len(coefficients)), curvature)
        rows = expansion.point
        pull = np.concatenate([u, self.precision @ coefficients])
        gradient = self.along((rows.gradient, expansion.scores)) - pull
        finite = rows.finite and all(np.isfinite(x).all() for x in (gradient, *expansion.blocks.values()))
        value = rows.value - position @ pull / 2
        return Point(position, value, rows.magnitude, 0.0, gradient, NO_INFORMATION, finite), expansion

    def evaluate(self, theta: np.ndarray, curvature: bool = False) -> Point:
        return self.expand(theta, curvature=False)[0]

    def units(self, point: Point, curvature: np.ndarray | None = None) -> np.ndarray:
        """A standard deviation of the prior for u. For a coefficient, its size or else its standard error."""
        count = self.joint.design.size
        errors = np.zeros(0) if curvature is None else curvature**-0.5
        return np.concatenate([np.ones(count), np.maximum(np.abs(point.theta[count:]), errors)])

    def hessian(self, expansion: Expansion, damping: float = 0.0) -> JointHessian | None:
        design = self.joint.design
        integrated = self.prior.integrated
        transposed = [factor.T for factor in self.factors]
        levels = LevelHessian.of(
            self.elimination, transformed(expansion.blocks, transposed), 1 + damping, self.is_rough
        )
        if levels is None:
            return None
        if not len(integrated):
            return JointHessian.of(levels, np.zeros((design.size, 0)), NO_INFORMATION, self.prior.profiled)
        information = expansion.point.information.submatrix(integrated).plus(self.precision)
        information = information.plus_diagonal(damping * np.abs(information.diagonal()))
        return JointHessian.of(levels, self.border(expansion), information, self.prior.profiled)

    def border(self, expansion: Expansion) -> np.ndarray:
        """The information between u and the integrated coefficients."""
        transposed = [factor.T for factor in self.factors]
        return self.joint.design.times(transposed, expansion.border[:, self.prior.integrated])

    def mode(self, near: Mode | None) -> Mode | None:
        """Find the mode, from one at other parameters if given. None says that there is no finite top."""
        at_zero = np.concatenate([np.zeros(self.joint.design.size), self.theta[self.prior.integrated]])
        if near is not None and (found := self._mode_from(self._predicted(near), near)):
            return found
        return self._mode_from(at_zero, None)

    def _predicted(self, near: Mode) -> np.ndarray:
        """The top of the quadratic expansion at another mode, for each level with the others as they were."""
        design = self.joint.design
        expansion = near.expansion
        position = near.point.theta.copy()
        scores = expansion.scores
        if not design.size and (hessian := self.hessian(expansion)):
            moved = np.delete(np.arange(len(self.theta)), self.prior.integrated)
            change = np.zeros(len(self.theta))
            change[moved] = (self.theta - expansion.point.theta)[moved]
            gradient = expansion.point.gradient - expansion.point.information @ change
            return position + hessian.solve(gradient[self.prior.integrated] - self.precision @ position)
        if expansion.border.size and not len(self.prior.integrated):
            scores = scores - expansion.border @ (self.theta - expansion.point.theta)
        parts = zip(
            design.split(position), design.split(scores), design.split(expansion.effects), strict=True
        )
        for r, (u, score, effects) in enumerate(parts):
            factor = self.factors[r]
            information = expansion.blocks[r, r]
            roots = inverse_roots(np.eye(len(factor)) + product(product(factor.T, information), factor))
            if roots is not None:
                pull = by_level(factor.T, score + by_level(information, effects))
                u[...] = by_level(roots, by_level(roots.mT, pull))
        return position

    def _mode_from(self, position: np.ndarray, near: Mode | None) -> Mode | None:
        if len(self.elimination.rest) >= _COSTLY_CORE:
            position = self._without_factorising(position, None if near is None else near.hessian)
        point, expansion = self.expand(position)
        region = TrustRegion()
        previous = np.inf
        for _ in range(_MOST_STEPS if point.finite else 0):
            hessian = exact = self.hessian(expansion)
            damping = 1.0
            while hessian is None and damping < _MOST_DAMPING:
                hessian = self.hessian(expansion, damping)
                damping *= 4
            if hessian is None:
                return None
            units = self.units(point, hessian.coefficients.diagonal)
            step = hessian.solve(point.gradient)
            length = length_of(step, units)
            is_exact = bool(length <= self.tolerance or previous / 2 < length <= TOLERANCES.noisy_mode_step)
            moved = 0.0 if near is None else np.abs((point.theta - near.point.theta) / units).max()
            if is_exact or length <= _SHARE_OF_MOVE * min(moved, 1):
                return None if exact is None else Mode(self, point, expansion, exact, is_exact)
            previous = length
            attempt = partial(self._attempt, point, step, length <= TOLERANCES.noisy_mode_step)
            reached = region.advance(step, units, attempt, partial(_cut_to, point, step, units))
            if reached is None:
                return None
            point, expansion = reached
        return None

    def _attempt(
        self, point: Point, best: np.ndarray, is_noise: bool, step: np.ndarray
    ) -> tuple[tuple[Point, Expansion], float]:
        trial, expansion = self.expand(point.theta + step)
        expected = expected_gain(step @ point.gradient, best @ point.gradient)
        success = 1.0 if is_noise else success_of(point.gain_to(trial), expected)
        return (trial, expansion), success if trial.finite else -np.inf

    def _without_factorising(self, position: np.ndarray, earlier: JointHessian | None) -> np.ndarray:
        """Go most of the way on gradients, with an earlier Hessian or else a rough one."""
        point, expansion = self.expand(position, curvature=earlier is None)
        hessian = earlier or (replace(self, is_rough=True).hessian(expansion) if point.finite else None)
        if hessian is None or not point.finite:
            return position
        units = self.units(point, hessian.coefficients.diagonal)
        tolerance = self.tolerance / 10
        return secant_shortcut(
            self, point, lambda _, v: hessian.solve(v), units, TOLERANCES.radius, tolerance, _MOST_STEPS
        )[1]


def _cut_to(point: Point, step: np.ndarray, units: np.ndarray, radius: float) -> np.ndarray:
    """The step within a radius. One thin level that wants a wild step need not hold back the rest."""
    clipped = np.clip(step, -radius * units, radius * units)
    is_uphill = 0 < clipped @ point.gradient <= step @ point.gradient
    return clipped if is_uphill else step * radius / length_of(step, units)


def with_border(mode: Mode) -> Mode:
    """The mode, with its expansion along θ too."""
    expansion = mode.expansion
    if len(expansion.point.information):
        return mode
    return replace(
        mode, expansion=mode.posterior.joint.expand(expansion.point.theta, expansion.effects, True)
    )
