"""The marginal log-likelihood as a `Surface`, so that the ordinary optimisers and tests can use it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxglm.engine.constraints import Constraints
from jaxglm.engine.linalg.information import Information
from jaxglm.engine.mixed.approximation import approximate_information, averaged_information
from jaxglm.engine.mixed.hessian import Elimination
from jaxglm.engine.mixed.joint import Joint
from jaxglm.engine.mixed.laplace import Integral
from jaxglm.engine.mixed.laplace_hessian import laplace_information
from jaxglm.engine.mixed.mode import LogPosterior, Mode, with_border
from jaxglm.engine.mixed.prior import Prior
from jaxglm.engine.solvers.tolerances import TOLERANCES
from jaxglm.engine.surface import NO_INFORMATION, Point
from jaxglm.errors import OutOfMemory

# Fourth derivatives are worth compiling once differences would take this many nanoseconds, times the square
# of the number of a row's predictors and scalars. They are not taken if one table would have more numbers
# than the second.
_WORTH_COMPILING = 5e7
_LARGEST_TABLE = 3e7
# Otherwise the Hessian is the difference of exact gradients this many standard errors apart.
_DIFFERENCE = 1e-3
# Differences are central where they take under this many nanoseconds in all. On more rows the log-likelihood
# is so near to quadratic that one side will do. Past the second, those along the coefficients are not taken.
_CENTRAL_WORK = 5e7
_MOST_WORK = 1e10
# Quadrature is for thin groups, where the stand-in for those differences is poor. It takes this many.
_MOST_DIFFERENCES = 200
# A Hessian serves again within this many standard errors of where it was taken, and within a length in
# `units` that changes it about as little as the error of its differences: central, or one-sided.
_SAME_PLACE = 1e-2
_CENTRAL_REACH = 1e-6
_ONE_SIDED_REACH = 1e-4
# A rough surface is further out than an error of this length in its mode would put it.
_ROUGH_MODE_STEP = 1e-5
# Rough nanoseconds of one gradient: for starting its passes, for a row, for a row at one node, and for the
# cube of the core's width.
_PER_GRADIENT = 2e6
_PER_ROW = 100
_PER_NODE = 10
_PER_CUBE = 0.1


@dataclass(eq=False)
class Marginal:
    """A surface along the objective's θ, less what is integrated out, and the variance parameters τ.

    It remembers its last mode, to start the next from, which changes no result.

    Attributes:
        start: The objective's θ, for its integrated coefficients.
        is_tau: Which coordinates of this surface's θ are τ. The others keep their order.
        typical: A size that is typical of each of τ.
        points: The number of quadrature points along each effect. 1 is Laplace's approximation.
        tau_constraints: Any bounds on τ.
        tolerance: How closely a mode is found.
        is_rough: Whether the determinant is only that of a rough Hessian, whose top is near the true one.
    """

    joint: Joint
    prior: Prior
    start: np.ndarray
    is_tau: np.ndarray
    typical: np.ndarray
    points: int = 1
    tau_constraints: Constraints | None = None
    tolerance: float = TOLERANCES.mode_step
    is_rough: bool = False
    gram = None
    _near: Mode | None = None
    _last: tuple[bytes, Integral | None] | None = None
    _hessian: Point | None = field(default=None, repr=False)
    _border: np.ndarray | None = field(default=None, repr=False)
    _has_fourth_derivatives: bool = True
    _has_exact_hessian: bool = False

    def with_points(self, points: int) -> Marginal:
        return replace(self, points=points, _last=None, _hessian=None)

    def with_roughness(self, is_rough: bool) -> Marginal:
        other = replace(self, is_rough=is_rough, _last=None, _hessian=None)
        other.elimination = self.elimination
        return other

    @property
    def has_wide_core(self) -> bool:
        """Whether the dense matrix of the smaller groupings takes most of a gradient's time."""
        of_passes = _PER_GRADIENT + _PER_ROW * self.joint.objective.store.count
        return _PER_CUBE * len(self.elimination.rest) ** 3 > 4 * of_passes

    @property
    def size(self) -> int:
        return len(self.is_tau)

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.joint.design)

    @cached_property
    def places(self) -> np.ndarray:
        """Where each coordinate stands in the objective's θ followed by τ."""
        places = np.empty(self.size, int)
        places[~self.is_tau] = np.delete(np.arange(len(self.start)), self.prior.integrated)
        places[self.is_tau] = len(self.start) + np.arange(self.prior.size)
        return places

    @cached_property
    def constraints(self) -> Constraints:
        size = len(self.start) + self.prior.size
        of_tau = self.tau_constraints or Constraints.none(self.prior.size)
        joined = Constraints.joined([self.joint.objective.constraints, of_tau])
        return joined.through(sp.eye_array(size, format="csr")[:, self.places], np.zeros(size))

    @property
    def curvature_cost(self) -> float:
        return 1.0 + self.size

    def _split(self, theta: np.ndarray) -> list[np.ndarray]:
        full = np.concatenate([self.start, np.zeros(self.prior.size)])
        full[self.places] = theta
        return np.split(full, [len(self.start)])

    def mode(self, theta: np.ndarray) -> Mode | None:
        """The conditional mode. Where that is undefined on a scalar's bound, it is taken just inside."""
        of_objective, tau = self._split(theta)
        tolerance = _ROUGH_MODE_STEP if self.is_rough else self.tolerance
        posterior = LogPosterior(
            self.joint, self.elimination, self.prior, of_objective, tau, tolerance, self.is_rough
        )
        near = self._near
        if near is not None and self._border is not None and not near.expansion.border.size:
            # An earlier border still shows which way the effects will follow θ.
            near = replace(near, expansion=replace(near.expansion, border=self._border))
        with np.errstate(all="ignore"):
            mode = posterior.mode(near)
            if (
                mode is None
                and ((inside := self.joint.objective.just_inside(of_objective)) != of_objective).any()
            ):
                mode = replace(posterior, theta=inside).mode(near)
        return mode

    def _integral_at(self, mode: Mode | None) -> Integral | None:
        return None if mode is None else Integral.at(mode, self.points)

    def integral(self, theta: np.ndarray, exact: bool = False) -> Integral | None:
        """The integral at θ. Unless it must be `exact`, its mode is found only as closely as a step needs."""
        key = theta.tobytes()
        last = self._last[1] if self._last is not None and self._last[0] == key else None
        if last is None or (exact and not last.mode.is_exact):
            self._last = None
            mode = self.mode(theta)
            while exact and mode is not None and not mode.is_exact:
                self._near = mode
                mode = self.mode(theta)
            self._near = mode or self._near
            last = self._integral_at(mode)
            self._last = key, last
        return last

    def nearly(self, theta: np.ndarray) -> np.ndarray:
        """The θ of the last integral, if that is all but this one and so saves another. Else θ itself."""
        last = theta if self._last is None else np.frombuffer(self._last[0])
        is_same = (
            self._hessian is not None
            and (np.abs(last - theta) <= TOLERANCES.step * self.units(self._hessian)).all()
        )
        return last.copy() if is_same else theta

    def mode_at(self, theta: np.ndarray) -> Mode:
        """The mode at a θ where the surface is finite."""
        integral = self.integral(theta)
        assert integral is not None
        return integral.mode

    def bordered(self, theta: np.ndarray, exact: bool = True) -> Integral:
        """The integral at a θ where it is finite, with its mode expanded along θ too."""
        integral = self.integral(theta, exact)
        assert integral is not None and self._last is not None
        integral = replace(integral, mode=with_border(integral.mode))
        self._last = self._last[0], integral
        self._border = integral.mode.expansion.border
        return integral

    def evaluate(self, theta: np.ndarray, curvature: bool = True) -> Point:
        known = self._information_at(theta)
        if known is not None and ((last := self.nearly(theta)) != theta).any():
            # The Hessian bridges so short a step as well as another integral would.
            point = self._point(last, self.integral(last, exact=True))
            gradient = point.gradient - known @ (theta - last)
            value = point.value + (theta - last) @ (point.gradient + gradient) / 2
            information = known if curvature else NO_INFORMATION
            return replace(point, theta=theta, value=value, gradient=gradient, information=information)
        point = self._point(theta, self.integral(theta, exact=curvature))
        if not (curvature and point.finite):
            return point
        if known is not None:
            return replace(point, information=known)
        matrix = self.by_autodiff(theta)
        self._has_exact_hessian = matrix is not None
        if matrix is None:
            matrix = self._by_differences(point)
        point = replace(point, information=Information.of(matrix), finite=bool(np.isfinite(matrix).all()))
        self._hessian = point if point.finite else None
        self._near = self.mode_at(theta)
        return point

    def _information_at(self, theta: np.ndarray) -> Information | None:
        """The last Hessian, if it still serves here."""
        if (earlier := self._hessian) is None:
            return None
        step = theta - earlier.theta
        is_near = (np.abs(step) < self.reach * self.units(earlier)).all()
        serves = is_near and abs(step @ (earlier.information @ step)) < _SAME_PLACE**2
        return earlier.information if serves else None

    def _point(self, theta: np.ndarray, integral: Integral | None) -> Point:
        if integral is None:
            return Point(theta, np.nan, np.nan, np.nan, np.full(self.size, np.nan), NO_INFORMATION, False)
        gradient = np.concatenate([integral.along_theta, integral.along_tau])[self.places]
        finite = bool(np.isfinite(integral.value) and np.isfinite(gradient).all())
        return Point(
            theta, integral.value, integral.mode.point.magnitude, 0.0, gradient, NO_INFORMATION, finite
        )

    def units(self, point: Point, curvature: np.ndarray | None = None) -> np.ndarray:
        full = np.zeros(len(self.start) + self.prior.size)
        full[self.places] = np.abs(point.information.diagonal()) if curvature is None else curvature
        of_objective, tau = self._split(point.theta)
        units = self.joint.objective.units(replace(point, theta=of_objective), full[: len(self.start)])
        return np.concatenate([units, np.maximum(np.abs(tau), self.typical)])[self.places]

    def guess(self, theta: np.ndarray) -> np.ndarray:
        """A cheap approximation to the information, at a θ where the surface is finite."""
        integral = self.bordered(theta, exact=not self.joint.design.size)
        return approximate_information(integral, self.places)

    @property
    def uses_autodiff(self) -> bool:
        """Whether the Hessian is taken by autodiff, and not by differences."""
        design = self.joint.design
        if len(design.sizes) != 1 or self.points > 1 or len(self.prior.integrated):
            return False
        return (
            self._has_fourth_derivatives
            and self._work + _PER_GRADIENT * self.size > _WORTH_COMPILING * len(self.joint.names) ** 2
            and math.prod(design.shapes[0, 0]) * self.size <= _LARGEST_TABLE
        )

    def by_autodiff(self, theta: np.ndarray) -> np.ndarray | None:
        """The information at a θ where the surface is finite, if autodiff gives it."""
        if not self.uses_autodiff:
            return None
        integral = self.bordered(theta, exact=False)
        # Just inside a scalar's bound, fourth derivatives may be mostly rounding error.
        if self._is_on_bound(integral):
            return None
        try:
            information = laplace_information(integral)[np.ix_(self.places, self.places)]
        except (NotImplementedError, TypeError, ValueError, OutOfMemory):
            # Differences need no fourth derivative, which a function with its own rules may lack.
            information = np.full(1, np.nan)
        self._has_fourth_derivatives = bool(np.isfinite(information).all())
        return information if self._has_fourth_derivatives else None

    def _is_on_bound(self, integral: Integral) -> bool:
        theta = integral.mode.posterior.theta
        return bool((self.joint.objective.just_inside(theta) != theta).any())

    @property
    def _work(self) -> float:
        """The rough nanoseconds of a difference along every coordinate."""
        design = self.joint.design
        nodes = self.points ** len(design.owners[0]) if self.points > 1 else 0
        per_row = len(self.joint.names) * (_PER_ROW + _PER_NODE * nodes)
        return self.size * (
            self.joint.objective.store.count * per_row + _PER_CUBE * len(self.elimination.rest) ** 3
        )

    @property
    def reach(self) -> float:
        """How far from where it was taken, in `units`, a Hessian still serves."""
        if self.uses_autodiff:
            return 2 * TOLERANCES.step
        return _CENTRAL_REACH if self._work <= _CENTRAL_WORK else _ONE_SIDED_REACH

    @property
    def is_exact(self) -> bool:
        """Whether the Hessian is exact along the coefficients too."""
        return self._has_exact_hessian or self._affords_differences

    @property
    def _affords_differences(self) -> bool:
        return self._work <= _MOST_WORK or (self.points > 1 and self.size <= _MOST_DIFFERENCES)

    def _by_differences(self, point: Point) -> np.ndarray:
        """The Hessian, from differences along nearly uncorrelated directions, which magnify no error."""
        integral = self.bordered(point.theta)
        full = (
            approximate_information(integral) if self._affords_differences else averaged_information(integral)
        )
        guess = full[np.ix_(self.places, self.places)]
        units = self.units(point, np.abs(guess.diagonal()))
        factorisation = Information.of(guess).factorise()
        objective = self.joint.objective
        if factorisation is None or self._is_on_bound(integral):
            directions = np.diag(1 / np.fmax(np.sqrt(np.abs(guess.diagonal())), 1 / units))
        else:
            directions = factorisation.inverse().factor
            directions = directions / np.maximum(np.abs(directions / units[:, None]).max(axis=0), 1)
        # The coefficients come first, and an upper triangular root keeps their directions among themselves.
        first = 0 if self._affords_differences else self.size - self.prior.size - len(objective.scalars)
        products = directions.T @ guess @ directions
        for index in range(first, self.size):
            products[:, index] = directions.T @ self._difference(point, directions[:, index], integral.mode)
        products[first:, :first] = products[:first, first:].T
        inverse = np.linalg.inv(directions)
        return inverse.T @ (products + products.T) @ inverse / 2

    def _difference(self, point: Point, direction: np.ndarray, near: Mode) -> np.ndarray:
        """The fall in the gradient along a direction. One side will do if the other is out of range."""
        falls = []
        for step in (_DIFFERENCE, -_DIFFERENCE):
            self._near = near
            theta = point.theta + step * direction
            mode = self.mode(theta)
            moved = self._point(theta, self._integral_at(mode))
            if moved.finite:
                falls.append((point.gradient - moved.gradient) / step)
                if self._work > _CENTRAL_WORK:
                    break
        return np.mean(falls, axis=0) if falls else np.full(self.size, np.nan)
