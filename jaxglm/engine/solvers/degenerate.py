"""Newton's method, carried on past the places where it stops short of a single maximum.

From a saddle there is a way up. On a ridge, or where the log-likelihood levels off towards infinity, some
coordinates are held so that the others can be finished, and the directions left open are reported.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxglm.engine.linalg import Covariance, Factorisation, find_aliased
from jaxglm.engine.objective import Point
from jaxglm.engine.restricted import Restricted, Surface
from jaxglm.engine.solvers.asymptote import Asymptote, find_asymptote
from jaxglm.engine.solvers.newton import Optimum, Status, maximise, off_saddle

# Near a curved ridge the smallest pivot shrinks with the gradient. One below this is measured again.
_SUSPECT_PIVOT = 1e-5
_MOST_ROUNDS, _MOST_RIDGES = 30, 4
_FEWEST_RUNGS, _MOST_RUNGS = 5, 24


@dataclass(frozen=True)
class SolverResult:
    """Where the search ended. `gradient` is that of the last point evaluated, and `step` leads on from there.

    `drift` is a direction in which the maximum is at infinity, and the columns of `flat` are directions in
    which the log-likelihood does not change. The covariance treats both as known.
    """

    status: Status
    theta: np.ndarray
    value: float
    gradient: np.ndarray
    step: np.ndarray
    units: np.ndarray
    covariance: Covariance | None
    drift: np.ndarray
    flat: np.ndarray
    iterations: int


def maximise_fully(
    objective: Surface,
    point: Point,
    most: int,
    separates: Callable[[np.ndarray], bool] | None = None,
    may_drift: bool = True,
) -> SolverResult:
    """`separates` is asked about drifts, and ends the search if it says yes. Others need `may_drift`."""
    state = _Maximisation(
        objective,
        objective,
        point.theta,
        np.zeros(objective.size),
        np.zeros((objective.size, 0)),
        separates,
        may_drift,
    )
    iterations = 0
    for _ in range(_MOST_ROUNDS):
        optimum = maximise(state.surface, point, most - iterations, state.is_drift, state.levels_off)
        iterations += optimum.iterations
        if (following := state.carry_on(optimum)) is None:
            return state.result(optimum, iterations)
        point = following
    return state.result(replace(maximise(state.surface, point, 0), status=Status.STALLED), iterations)


@dataclass
class _Maximisation:
    objective: Surface
    surface: Any
    start: np.ndarray
    drift: np.ndarray
    flat: np.ndarray
    separates: Callable[[np.ndarray], bool] | None
    may_drift: bool
    held: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    cornered: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    far: Point | None = None
    asymptote: Asymptote | None = None

    def whole(self, directions: np.ndarray) -> np.ndarray:
        return directions if self.surface is self.objective else self.surface.basis @ directions

    def position(self, theta: np.ndarray) -> np.ndarray:
        return theta if self.surface is self.objective else self.surface.expanded(theta)

    def is_drift(self, point: Point, step: np.ndarray) -> bool:
        sizes = np.abs(step / self.surface.units(point))
        main = np.where(sizes > 1e-3 * sizes.max(), step, 0.0)
        if not self.surface.constraints.hold(point.theta + 2**_MOST_RUNGS * main):
            return False
        if self.separates is not None and self.separates(self.whole(step)):
            self.far = None
            return True
        self.far = _far_out(self.surface, point, main) if self.may_drift else None
        return self.far is not None

    def levels_off(self, point: Point) -> bool:
        self.asymptote = (
            find_asymptote(self.surface, self.start[self._free], point) if self.may_drift else None
        )
        return self.asymptote is not None

    def carry_on(self, optimum: Optimum) -> Point | None:
        point = optimum.point
        status = optimum.status
        if status in (Status.STALLED, Status.FLAT, Status.EXHAUSTED):
            self.levels_off(point)
        if (limit := self.asymptote) is not None:
            self.asymptote = None
            self.drift += self.whole(limit.drift)
            return self._hold(np.array([limit.coordinate]), replace(point, theta=limit.theta))
        if status is Status.CONVERGED:
            return _if_unsteady(self.surface, optimum) or self._off_bounds(point)
        if status is Status.DRIFTING and self.far is not None:
            far = self.surface.evaluate(self.far.theta)
            moved = far.theta - point.theta
            self.drift += self.whole(moved)
            faded = np.abs(far.information.diagonal()) < 1e-3 * np.abs(point.information.diagonal())
            faded[np.argmax(np.abs(moved) / self.surface.units(point))] |= not faded.any()
            return self._hold(np.flatnonzero(faded), far)
        if status not in (Status.FLAT, Status.STALLED):
            return None
        resting = np.unique(self.surface.constraints.active(point.theta).indices)
        inside = np.setdiff1d(np.arange(self.surface.size), resting)
        higher = off_saddle(self.surface, point)
        if higher is not None or status is Status.STALLED:
            return higher
        return self._at_ridges(point, inside, resting)

    def _at_ridges(self, point: Point, inside: np.ndarray, resting: np.ndarray) -> Point | None:
        diagonal = np.flatnonzero(np.isin(inside, self.surface.diagonal))
        aliased, null = find_aliased(point.information[np.ix_(inside, inside)], diagonal)
        if not len(aliased) + len(resting):
            return None
        directions = np.zeros((self.surface.size, len(aliased)))
        directions[inside] = null.toarray()
        units = self.surface.units(point)[:, None]
        directions /= np.abs(directions / units).max(axis=0, initial=0)
        directions[np.abs(directions) < 1e-6 * units] = 0
        if (higher := _off_ridge(self.surface, point, directions)) is not None:
            return higher
        self.flat = np.hstack([self.flat, self.whole(directions)])
        self.cornered = np.union1d(self.cornered, self._free[resting])
        return self._hold(np.union1d(inside[aliased], resting), point)

    @property
    def _free(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.objective.size), self.held)

    def _off_bounds(self, point: Point) -> Point | None:
        """Let go of coordinates held on a bound, if the others' moves have left a way up from it."""
        if not len(self.cornered):
            return None
        whole = self.objective.evaluate(self.position(point.theta))
        moves = np.sign(whole.gradient) * self.objective.units(whole)
        rising = [
            index
            for index in self.cornered
            if moves[index] * whole.gradient[index] > 1e-6 * whole.magnitude
            and self.objective.constraints.hold(whole.theta + 1e-6 * moves * (np.arange(len(moves)) == index))
        ]
        if not rising:
            return None
        self.held, self.cornered = np.setdiff1d(self.held, rising), np.setdiff1d(self.cornered, rising)
        return self._hold(self.held[:0], point)

    def _hold(self, coordinates: np.ndarray, point: Point) -> Point:
        theta = self.position(point.theta)
        self.held = np.union1d(self.held, self._free[coordinates])
        self.surface = Restricted.holding(self.objective, self.held, theta)
        return self.surface.evaluate(theta[self.surface.free])

    def result(self, optimum: Optimum, iterations: int) -> SolverResult:
        point = optimum.point
        status = optimum.status
        covariance = None
        theta = self.position(optimum.theta)
        gradient = np.zeros(self.objective.size)
        gradient[self._free] = point.gradient
        if status is Status.CONVERGED and optimum.factorisation is not None:
            own = self.surface.constraints.restricted(optimum.factorisation.inverse(), optimum.theta)
            covariance = Covariance(self.whole(own.diagonal), self.whole(own.factor))
        units = self.whole(self.surface.units(point))
        step = self.whole(optimum.step)
        return SolverResult(
            status, theta, point.value, gradient, step, units, covariance, self.drift, self.flat, iterations
        )


def _if_unsteady(surface: Surface, optimum: Optimum) -> Point | None:
    """The point after the last step, if the information there is markedly closer to singular or further."""
    if optimum.factorisation is None or optimum.factorisation.smallest_pivot > _SUSPECT_PIVOT:
        return None
    point = surface.evaluate(optimum.theta)
    if not point.finite or surface.constraints.active(point.theta).nnz:
        return None
    again = Factorisation.of(point.information, surface.diagonal)
    ratio = again.smallest_pivot / optimum.factorisation.smallest_pivot if again else 0.0
    return None if 0.9 < ratio < 1.1 else point


def _far_out(surface: Surface, point: Point, step: np.ndarray) -> Point | None:
    """Double the step for as long as the log-likelihood rises. Give the end, if it never turns down."""
    last = point
    noise = 1e-14 * point.magnitude
    for rung in range(1, _MOST_RUNGS):
        trial = surface.evaluate(point.theta + 2**rung * step, curvature=False)
        rise = trial.value - last.value if trial.finite else -np.inf
        if rung <= _FEWEST_RUNGS and rise < -10 * noise:
            return None
        if rung > _FEWEST_RUNGS and rise <= noise:
            # Far enough out, a likelihood's own rounding error outweighs what is left to gain.
            return (
                last if not trial.finite or -rise <= 0.01 * (last.value - point.value) + 10 * noise else None
            )
        last = trial
    return None


def _off_ridge(surface: Surface, point: Point, directions: np.ndarray) -> Point | None:
    """A level ridge may be a saddle further along, as where two parts of a mixture have merged."""
    for direction in directions.T[:_MOST_RIDGES]:
        for length in (1.25, -1.25, 0.5, -0.5, 2.5, -2.5):
            if surface.constraints.hold(theta := point.theta + length * direction):
                along = surface.evaluate(theta)
                if along.finite and along.value > point.value - 1e-6 * point.magnitude:
                    higher = off_saddle(surface, along)
                    if higher is not None and higher.value > point.value + 1e-9 * point.magnitude:
                        return higher
    return None
