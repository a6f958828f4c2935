"""The stage that climbs from many starts, and goes on with the best."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxglm.data.seeds import generator
from jaxglm.engine.batch.far_starts import End
from jaxglm.engine.objective import Objective
from jaxglm.errors import FormulaError, counted
from jaxglm.estimators.custom.climbs import Climb, Climber, merged
from jaxglm.estimators.custom.narrow_peaks import narrow_peak_notes
from jaxglm.estimators.custom.random_starts import Surroundings, within
from jaxglm.estimators.custom.row_sample import on_sample
from jaxglm.estimators.stages import State
from jaxglm.problem.parameters import started_at, starting_values
from jaxglm.problem.problem import Problem
from jaxglm.spec.likelihood import LikelihoodSpec

# So few starts do not repay the compiling of a batch, and each then ends exactly where `start=` would.
_SHORT_LIST = 7
_ROWS_TO_DRAW_ON = 128
_DRAWN_AT_ONCE = 60
# Random starts first climb on a sample: at least so many rows, and so many for each coordinate.
_FEWEST_SAMPLED = 480
_SAMPLED_PER_COORDINATE = 60
# It grows with the rows, up to a limit. Those that are still apart go on to a sample so many times as large.
_SAMPLED_SHARE = 1 / 64
_MOST_SAMPLED = 8_000
_LARGER = 8
_LARGEST_SAMPLE = 1 << 17
# So many starts that the batch left unsettled, though they may be the best, get a further try.
_MOST_UNSETTLED = 3
# The smooths' strengths and the best maximum depend on each other, and are found in turns.
_MOST_TURNS = 3


def climb_all(state: State) -> State:
    """Run the stages within from the ordinary start, and then from any other that leads higher."""
    options = state.goal.options
    climber = Climber(state)
    listed = [climber.started(given) for given in _listed(state)]
    # Beside a list, the model's own start is only a safeguard, and is not counted.
    start = climber.started(state.given, int(not listed or options.start is not None))
    ordinary = climber.finished(start) if start.end is End.CLIMBING else start
    search = _Search.near(ordinary, climber, state.problem.at(start.theta))
    if not len(start.theta):
        # Only variances are estimated, or nothing at all, so there is nothing to draw.
        others = [climber.finished(each) for each in listed]
    elif isinstance(options.starts, int):
        others = search.climbed(search.on_samples(search.drawn(options.starts - 1)))
    elif len(listed) <= _SHORT_LIST:
        others = [climber.alone(x, search.centre) if x.end is End.CLIMBING else x for x in listed]
    else:
        others = search.climbed(listed, insists=True)
    best, *others = search.with_best_finished([ordinary, *others])
    for turn in reversed(range(_MOST_TURNS)):
        if best.state is None or not search.has_other_strengths(best.state):
            break
        search = _Search.near(best, climber, search.start)
        others = search.climbed(
            [x.again() if x.end is End.ARRIVED else replace(x, value=-math.inf) for x in others]
        )
        if turn:
            best, *others = search.with_best_finished([best, *others])
        else:
            # Each wins under the other's strengths. Either will do, so long as all are given under the same.
            others = merged(others)

    if best.state is None:
        state.goal.log.iterations.extend(ordinary.steps)
        raise _failure(ordinary, sum(each.starts for each in (best, *others)) - ordinary.starts)
    state.goal.log.iterations.extend(best.steps)
    maxima = _tally(best, others)
    notes = (
        narrow_peak_notes(best.state, ordinary.state) if len(maxima["starts"]) > 1 or maxima["spikes"] else []
    )
    return replace(best.state, goal=state.goal, maxima=maxima, notes=tuple(notes))


def _listed(state: State) -> list[dict[str, float]]:
    """The values by name of each start that the user has listed."""
    options = state.goal.options
    problem = state.problem.only(*state.problem.values)
    listed = []
    for number, start in enumerate(options.starts if isinstance(options.starts, tuple) else ()):
        try:
            listed.append(starting_values(replace(options, start=start), problem))
        except FormulaError as error:
            # A trial model with arguments left out may lack a name. The user's own model comes later.
            if not state.stage.trial.without:
                raise FormulaError(str(error).replace("start=", f"starts[{number}]")) from None
    return listed


def _failure(ordinary: Climb, others: int) -> Exception:
    error = ordinary.error
    assert error is not None
    if others:
        error.args = (f"{error} No maximum was reached from {counted(others, 'other start')} either.",)
    return error


def _tally(best: Climb, others: list[Climb]) -> dict[str, Any]:
    """The maxima as `Statistics` keeps them."""
    maxima = [best, *(each for each in others if each.end is End.ARRIVED and each.starts)]
    return {
        "loglik": [float(each.value + each.penalty) for each in maxima],
        "penalty": [float(each.penalty) for each in maxima],
        "starts": [max(each.starts, 1) for each in maxima],
        "failed": sum(each.starts for each in others if each.end is not End.ARRIVED),
        "spikes": sum(each.starts for each in others if each.end is End.SPIKE),
    }


@dataclass(frozen=True)
class _Search:
    """What all the starts share.

    Attributes:
        start: The problem at the ordinary start.
        centre: That at the best maximum so far, with its smooths' strengths, or where the search stalled.
    """

    climber: Climber
    start: Problem
    centre: Problem

    @classmethod
    def near(cls, best: Climb, climber: Climber, start: Problem) -> _Search:
        if best.state is None:
            return cls(climber, start, start.at(best.theta))
        solution = best.state.solutions[-1]
        # Far out on the way to infinity, the rows respond to nothing.
        theta = np.where(solution.drift[~solution.problem.is_variance] == 0, best.theta, start.theta)
        return cls(climber, start, replace(start.at(theta), smoothing=solution.problem.smoothing).allowed())

    @cached_property
    def _objective(self) -> Objective:
        return self.centre.objective(self.climber.state.function)

    def _sample(self, size: int) -> Objective:
        return on_sample(self._objective, self.centre.theta, size, self.climber.state.goal.options.seed)

    @cached_property
    def _around(self) -> Surroundings:
        is_few = self._objective.store.count <= _ROWS_TO_DRAW_ON
        return Surroundings.of(self.centre, self._objective if is_few else self._sample(_ROWS_TO_DRAW_ON))

    def has_other_strengths(self, finished: State) -> bool:
        """Whether a fit's value is under another penalty than the starts'. A marginal one allows for that."""
        strengths = finished.problem.smoothing.strengths
        return not finished.problem.setup.random and strengths != self.centre.smoothing.strengths

    def drawn(self, count: int) -> list[Climb]:
        """Random starts. Up to half of them are points of any grid."""
        state = self.climber.state
        rng = generator(state.goal.options.seed, "starts")
        thetas = _grid_points(self.start, state.given, (count + 1) // 2, rng)
        while more := min(count - len(thetas), _DRAWN_AT_ONCE):
            thetas = np.concatenate([thetas, self._around.draw(more, self.start, rng)])
        return [Climb(theta, state.given) for theta in within(self._objective.constraints, thetas)]

    def on_samples(self, climbs: list[Climb]) -> list[Climb]:
        """Do most of the climbing on ever larger samples of many rows. Starts that meet go on as one."""
        rows = self._objective.store.count
        size = min(int(rows * _SAMPLED_SHARE), _MOST_SAMPLED)
        size = max(size, _FEWEST_SAMPLED, _SAMPLED_PER_COORDINATE * self._objective.size)
        failed = []
        while climbs and self.climber.can_batch and size < min(rows / 2, _LARGEST_SAMPLE):
            found = merged(self.climber.together(climbs, self._sample(size), self._around.usual, True))
            hopeful = _hopeful(found)[:_MOST_UNSETTLED]
            climbs = [x.again() for n, x in enumerate(found) if x.end is End.ARRIVED or n in hopeful]
            lost = (x for n, x in enumerate(found) if x.end is not End.ARRIVED and n not in hopeful)
            failed += [replace(each, value=-math.inf) for each in lost]
            size *= _LARGER
        return climbs + failed

    def climbed(self, climbs: list[Climb], insists: bool = False) -> list[Climb]:
        """Take those that are still climbing to their maxima on all the rows.

        If it `insists`, none that the batch cannot settle is given up before the ordinary solver has tried.
        """
        climber = self.climber
        waiting = [each for each in climbs if each.end is End.CLIMBING]
        done = [each for each in climbs if each.end is not End.CLIMBING]
        if not (waiting and climber.can_batch):
            return done + [climber.alone(each, self.centre) for each in waiting]
        together = climber.together(waiting, self._objective, self._around.usual)
        return done + [
            climber.alone(start, self.centre) if insists and each.end is End.UNSETTLED else each
            for start, each in zip(waiting, together, strict=True)
        ]

    def with_best_finished(self, climbs: list[Climb]) -> list[Climb]:
        """The maxima and the failures. The first is a finished fit, unless all have failed.

        The ordinary solver has the last word. It may go higher from a member's top, or find that it is none.
        """
        tries = _MOST_UNSETTLED
        while True:
            climbs = merged(climbs)
            if tries and (hopeful := _hopeful(climbs)):
                tries -= 1
                place = hopeful[0]
            elif climbs[0].end is End.ARRIVED and climbs[0].state is None:
                place = 0
            else:
                return climbs
            climbs[place] = finished = self.climber.finished(climbs[place])
            if finished.state is not None and self.has_other_strengths(finished.state):
                return [climbs.pop(place), *climbs]


def _hopeful(climbs: list[Climb]) -> list[int]:
    """Which of some merged starts were unsettled, though already above every maximum."""
    bar = climbs[0].value + climbs[0].tolerance if climbs[0].end is End.ARRIVED else -math.inf
    return [number for number, each in enumerate(climbs) if each.end is End.UNSETTLED and each.value > bar]


def _grid_points(
    start: Problem, given: Mapping[str, float], most: int, rng: np.random.Generator
) -> np.ndarray:
    """θ at the other points of any grid of starts, or at so many of them."""
    assert isinstance(start.spec, LikelihoodSpec)
    grids = start.spec.grids(given)
    shape = [len(values) for values in grids.values()]
    thetas = []
    for number in rng.permutation(math.prod(shape))[: most + 1] if grids else ():
        places = np.unravel_index(number, shape)
        point = {name: values[place] for (name, values), place in zip(grids.items(), places, strict=True)}
        if ((theta := started_at(start, point).theta) != start.theta).any():
            thetas.append(theta)
    return np.reshape(thetas[:most], (len(thetas[:most]), len(start.theta)))
