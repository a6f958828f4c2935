"""A fit is a list of stages. Here is what a stage is, and the one loop that runs them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from jaxglm.encoding.encoded import Encoded
from jaxglm.engine.linalg.information import Information
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.surface import NO_INFORMATION, Point
from jaxglm.estimators.lasso_path import FLAT
from jaxglm.iterations import Log
from jaxglm.problem.mixed_solve import Integration
from jaxglm.problem.parameters import by_name, starting_values
from jaxglm.problem.problem import Problem
from jaxglm.problem.solve import Search, Solution
from jaxglm.results.training import Training
from jaxglm.spec.options import FitOptions
from jaxglm.spec.spec import PenalisedTerm, Spec

# A row's log-density or, where only a GLM's mean varies, its cheaper kernel.
Function = Literal["density", "kernel"]
Action = Callable[["State"], "State"]


class Trial(NamedTuple):
    """How the model differs from the user's while a strength is being chosen.

    Attributes:
        without: The arguments that are left out.
        flat: The lassos that are made too strong for any data to pull against.
    """

    without: tuple[str, ...] = ()
    flat: tuple[PenalisedTerm, ...] = ()

    def of(self, spec: Spec) -> Spec:
        spec = spec.with_strengths(dict.fromkeys(self.flat, FLAT))
        # A fused term stays at a strength of 0, since `neighbours` may refer to it.
        unfused = dict.fromkeys(spec.fuse or (), 0.0)
        changes: dict[str, Any] = {name: unfused if name == "fuse" else None for name in self.without}
        return replace(spec, **changes) if changes else spec


@dataclass(frozen=True)
class Stage:
    """One part of a fit.

    Attributes:
        name: What `Fit.iterations` calls it.
        solver: Climbs to the maximum, or does whatever else the stage is for.
        varying: The predictors and scalars that it estimates.
        function: The row function that it maximises.
        integration: What is integrated out of that.
        start: What is done to the values before the solver has them.
        within: The stages that the solver itself runs.
        trial: The model that it sets up, if it is a set-up.
        optimizer: The user's, unless the stage gives only a start.
        max_iterations: Likewise.
        advice: What to tell the user if it finds no maximum.
    """

    name: str
    solver: Action
    varying: tuple[str, ...] = ()
    function: Function = "density"
    integration: Integration = Integration()  # noqa: RUF009
    start: tuple[Action, ...] = ()
    within: tuple[Stage, ...] = ()
    trial: Trial = Trial()  # noqa: RUF009
    optimizer: Any = "newton"
    max_iterations: int | None = None
    advice: str = ""


class RowFunctions(NamedTuple):
    """The function that is maximised, and the one whose Hessian gives the standard errors."""

    maximised: RowFunction
    informative: RowFunction


class Goal(NamedTuple):
    """What is to be fitted. `spec` has the strengths that cross-validation has chosen so far."""

    spec: Spec
    encoded: Encoded
    options: FitOptions
    set_up: Callable[[Spec, Encoded, FitOptions], Problem]
    functions: Mapping[Function, RowFunctions]
    log: Log


@dataclass(frozen=True)
class State:
    """How far a fit has come.

    Attributes:
        stage: The one that is running, or that ran last.
        given: The values in `start=`, by name.
        solutions: The maxima that stand so far. No two of them vary the same parameter.
        first: The stage's row function at the problem's values, if it has been evaluated there.
        nearby: The log-likelihood's information along all the predictors, if it is known not far off.
        null_kernel: For a GLM, the kernel of the model with no terms.
        maxima: What many starts have found, as in `Statistics`.
        notes: What the user is to be warned of about those.
    """

    goal: Goal
    stage: Stage
    problem: Problem
    given: Mapping[str, float]
    solutions: tuple[Solution, ...] = ()
    first: Point | None = None
    nearby: Information = NO_INFORMATION
    null_kernel: float = math.nan
    maxima: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, goal: Goal, stage: Stage) -> State:
        """Set up the stage's trial model. One with arguments left out may lack what `start=` names."""
        problem = goal.set_up(stage.trial.of(goal.spec), goal.encoded, goal.options)
        return cls(
            goal, stage, problem, {} if stage.trial.without else starting_values(goal.options, problem)
        )

    def entering(self, stage: Stage) -> State:
        is_alike = (stage.varying, stage.function) == (self.stage.varying, self.stage.function)
        problem = self.problem.only(*stage.varying)
        return replace(self, stage=stage, problem=problem, first=self.first if is_alike else None)

    def at(self, problem: Problem) -> State:
        return replace(self, problem=problem, first=None)

    def solved(self, solution: Solution) -> State:
        """The state at a new maximum, which replaces any earlier one that it overlaps."""
        varying = set(solution.problem.varying)
        solutions = (*(each for each in self.solutions if varying.isdisjoint(each.problem.varying)), solution)
        estimated = [name for each in solutions for name in each.problem.varying]
        return replace(self.at(solution.problem.only(*estimated)), solutions=solutions)

    @property
    def function(self) -> RowFunction:
        return self.goal.functions[self.stage.function].maximised

    @property
    def search(self) -> Search:
        stage = self.stage
        return Search(
            stage.optimizer, stage.max_iterations, stage.advice, replace(self.goal.log, stage=stage.name)
        )

    @property
    def training(self) -> Training:
        """What a refit needs. It varies what the last stage did, and holds the smooths' strengths."""
        smoothing = self.problem.smoothing if self.problem.setup.smooths else self.goal.options.smoothing
        options = replace(self.goal.options, smoothing=smoothing)
        if options.starts is not None:
            # A refit sets out from the best maximum, and does not look for it again.
            options = replace(options, starts=None, start=by_name(self.problem))
        return Training(self.problem, *self.goal.functions[self.stage.function], options)


def run(stages: Iterable[Stage], state: State) -> State:
    for stage in stages:
        state = state.entering(stage)
        for action in (*stage.start, stage.solver):
            state = action(state)
    return state
