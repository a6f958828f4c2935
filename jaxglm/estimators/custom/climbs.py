"""Taking starts to their maxima: together where the batch engine can, and else one by one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxglm.engine.batch.copies import evaluator
from jaxglm.engine.batch.far_starts import End, climb
from jaxglm.engine.objective import Objective
from jaxglm.engine.solvers.newton import Status
from jaxglm.errors import ConvergenceError, DataError
from jaxglm.estimators.stages import Stage, State, run
from jaxglm.iterations import Iteration, Log
from jaxglm.problem.parameters import started_at
from jaxglm.problem.problem import Problem
from jaxglm.problem.spikes import spike_advice

# Two maxima are one if they differ by less than this share of the magnitude, and by less than the second.
_SAME = 3e-8
_MOST_APART = 1e-3
# On a sample, they need only be roughly told apart.
_SAME_ON_SAMPLE = 1e-5
# The quadrature that is chosen for random effects depends a little on the start, and so does the value.
_SAME_MARGINAL = 0.02
# Finished fits within this share of such a difference are tied, and the earliest is kept.
_TIE = 1e-3
# A start climbs until its next step promises less than this share of such a difference.
_ARRIVAL = 0.03
# With more coordinates, the ordinary solver's use of a Hessian's structure is worth more than a batch.
_MOST_COORDINATES = 128
_MOST_PASSES = 120
_MOST_AT_ONCE = 256


@dataclass(frozen=True)
class Climb:
    """Some starts that have come to the same place.

    Attributes:
        theta: That place, without any variances.
        given: The values by name that the first of them began with.
        value: The log-likelihood there, less the `penalty`.
        tolerance: How far another value may be from this one, and be the same maximum.
        steps: The way from the first of them.
        state: The finished fit, once the ordinary stages have made it.
        error: Why they could not.
    """

    theta: np.ndarray
    given: Mapping[str, float]
    starts: int = 1
    end: End = End.CLIMBING
    value: float = -math.inf
    penalty: float = 0.0
    tolerance: float = 0.0
    steps: Sequence[Iteration] = ()
    state: State | None = None
    error: Exception | None = None

    def again(self) -> Climb:
        """The same starts, about to climb on under other rows or another penalty."""
        return Climb(self.theta, self.given, self.starts)


def merged(climbs: Iterable[Climb]) -> list[Climb]:
    """The distinct maxima, best first, and then the failures. A finished fit stands for its equals.

    Maxima are told apart by their values alone, so a mixture's parts may come in any order.
    """
    climbs = list(climbs)
    runs: list[list[int]] = []
    for number in sorted(range(len(climbs)), key=lambda number: -climbs[number].value):
        each = climbs[number]
        if each.end is End.ARRIVED:
            top = climbs[runs[-1][0]] if runs else None
            if top is None or top.value - each.value > max(top.tolerance, each.tolerance):
                runs.append([])
            runs[-1].append(number)
    maxima = []
    for numbers in runs:
        finished = [number for number in numbers if climbs[number].state] or numbers[:1]
        top = climbs[finished[0]]
        kept = min(n for n in finished if top.value - climbs[n].value <= _TIE * top.tolerance)
        maxima.append(replace(climbs[kept], starts=sum(climbs[number].starts for number in numbers)))
    return maxima + sorted((x for x in climbs if x.end is not End.ARRIVED), key=lambda x: -x.value)


@dataclass(frozen=True)
class Climber:
    """Runs the stages within a state's own from any start. The first of those stages sets the start."""

    state: State

    @property
    def can_batch(self) -> bool:
        problem = self.state.problem
        is_special = problem.spec.has_random_effects or problem.spec.has_lasso
        return not is_special and len(problem.theta) <= _MOST_COORDINATES

    def started(self, given: Mapping[str, float], starts: int = 1) -> Climb:
        """Where a fit with these values in `start=` would set out from."""
        try:
            problem = run(self.state.stage.within[:1], replace(self.state, given=given)).problem
        except DataError as error:
            theta = started_at(self.state.problem, given).theta
            return Climb(theta, given, starts, End.NOT_FINITE, error=error)
        return Climb(problem.theta, given, starts)

    def together(
        self, starts: Sequence[Climb], objective: Objective, usual: np.ndarray, is_sample: bool = False
    ) -> list[Climb]:
        """Climb as a batch. `usual` is a moderate change in each coordinate."""

        def tolerance(magnitude: np.ndarray) -> np.ndarray:
            return _SAME_ON_SAMPLE * magnitude if is_sample else _tolerance(magnitude)

        evaluate = evaluator(objective, len(starts))
        passes = self.state.goal.options.max_iterations or _MOST_PASSES
        climbs = []
        for first in range(0, len(starts), _MOST_AT_ONCE):
            some = starts[first : first + _MOST_AT_ONCE]
            thetas = np.array([each.theta for each in some])
            found = climb(
                evaluate, thetas, objective.constraints, usual, lambda x: _ARRIVAL * tolerance(x), passes
            )
            for start, theta, value, magnitude, end, steps in zip(some, *found, strict=True):
                penalty = objective.penalty.value(theta) if objective.penalty else 0.0
                history = [Iteration(self.state.stage.name, "newton", *step) for step in steps]
                reached = End(end), value, penalty, float(tolerance(magnitude)), history
                climbs.append(Climb(theta, start.given, start.starts, *reached))
        return climbs

    def alone(self, start: Climb, centre: Problem) -> Climb:
        """Climb by the ordinary solver. Without random effects, smooths keep the strengths of `centre`."""
        if self.state.stage.integration.effects:
            return self.finished(start)
        if centre.setup.free_labels:
            found = replace(self._run(self.state.stage.within[-1:], centre, start), state=None)
        else:
            found = self.finished(start)
        # As in a batch, a spike is no maximum, though a bound of next to 0 has stopped it.
        objective = centre.objective(self.state.function)
        if found.end is End.ARRIVED and objective.constraints.active(found.theta).nnz:
            ends = (objective.values(objective.just_inside(each.theta)) for each in (start, found))
            if spike_advice(centre, self.state.function, *ends):
                return replace(start, end=End.SPIKE)
        return found

    def finished(self, start: Climb) -> Climb:
        """Go through all the ordinary stages from here."""
        return self._run(self.state.stage.within[1:], self.state.problem, start)

    def _run(self, stages: Sequence[Stage], problem: Problem, start: Climb) -> Climb:
        steps = list(start.steps)
        state = replace(self.state, goal=self.state.goal._replace(log=Log(steps)), given=start.given)
        try:
            state = run(stages, state.at(problem.at(start.theta)))
        except (ConvergenceError, DataError) as error:
            rises = isinstance(error, ConvergenceError) and error.reason == Status.DRIFTING.value
            end = End.SPIKE if rises else End.UNSETTLED
            last = {} if rises else getattr(error, "state", {})
            theta = started_at(
                problem.at(start.theta), {k: x for k, x in last.items() if math.isfinite(x)}
            ).theta
            return Climb(theta, start.given, start.starts, end, steps=steps, error=error)
        solution = state.solutions[-1]
        found = solution.problem
        lasso = found.penalties.lasso.value(found.theta)
        tolerance = _SAME_MARGINAL
        if not found.setup.random:
            point = solution.point or found.objective(state.function).evaluate(found.theta, False)
            tolerance = float(_tolerance(np.array(point.magnitude)))
        reached = End.ARRIVED, solution.value - lasso, found.penalty_paid + lasso, tolerance, steps, state
        return Climb(found.without_variances().theta, start.given, start.starts, *reached)


def _tolerance(magnitude: np.ndarray) -> np.ndarray:
    """On very many rows, rounding sets the limit."""
    return np.clip(_MOST_APART, 1e-11 * magnitude, _SAME * magnitude)
