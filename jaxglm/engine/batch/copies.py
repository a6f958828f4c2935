"""One objective, evaluated at many points at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxglm.data.memory import effective_limit
from jaxglm.engine.batch.group import Start
from jaxglm.engine.batch.newton import Points
from jaxglm.engine.batch.own_rows import MemberRows, OwnRows, Tiling
from jaxglm.engine.objective import Objective

# From a matrix with a θ in each row to the derivatives there.
Evaluate = Callable[[np.ndarray], Points]
# With more rows than this, an ordinary pass for each point loses no time in getting started.
_MOST_TILED_ROWS = 1 << 14
# The tiles are always planned for members of these sizes, so that one compiled pass serves any rows.
_PLANNED = [1 << 10] * 128
_MEMORY_SHARE = 0.25
# Fewer rows than this are not worth a thread.
_ROWS_PER_THREAD = 1 << 12
# As in an ordinary pass, a likelihood is taken this share of a scalar's size inside its bound.
_JUST_INSIDE = 1e-9


def evaluator(objective: Objective, points: int) -> Evaluate:
    """The quickest way to evaluate the objective at up to so many points."""
    count = objective.store.count
    if count > _MOST_TILED_ROWS:
        return _InTurn(objective)
    placement = objective.store.placement
    room = _MEMORY_SHARE * min(effective_limit(placement.limit), placement.free_on_device)
    origin = np.zeros(objective.size)
    tiling = Tiling.of(Start(objective, origin, origin, False, 0), _PLANNED, room)
    members = [MemberRows(np.arange(count))] * len(next(tiling.groups([count] * points)))
    return _InTiles(objective, placement.map(lambda _: tiling.group(members), placement.devices))


@dataclass(frozen=True)
class _InTurn:
    objective: Objective

    def __call__(self, thetas: np.ndarray) -> Points:
        points = map(self.objective.evaluate, thetas)
        fields = [(p.value, p.magnitude, p.gradient, p.information.dense()) for p in points]
        return Points(*map(np.array, zip(*fields, strict=True)))


@dataclass(frozen=True)
class _InTiles:
    """On each device there is a group whose members all have every row."""

    objective: Objective
    groups: list[OwnRows]

    def __call__(self, thetas: np.ndarray) -> Points:
        placement = self.objective.store.placement
        most = self.groups[0].count

        def evaluate(numbered: tuple[int, np.ndarray]) -> Points:
            number, some = numbered
            padded = np.concatenate([some, np.zeros((most - len(some), some.shape[1]))])
            group = self.groups[number % len(self.groups)]
            return group.evaluate(self.objective.function, padded, np.arange(len(some)))

        threads = min(
            placement.threads, len(thetas), len(thetas) * self.objective.store.count // _ROWS_PER_THREAD
        )
        pieces = np.array_split(self._inside(thetas), max(-(-len(thetas) // most), threads))
        return Points(*map(np.concatenate, zip(*placement.map(evaluate, enumerate(pieces)), strict=True)))

    def _inside(self, thetas: np.ndarray) -> np.ndarray:
        """A likelihood is often undefined exactly on a scalar's bound."""
        objective = self.objective
        margin = np.zeros(objective.size)
        margin[objective.size - len(objective.scalars) :] = list(objective.scalars.values())
        # Snapping puts what is beyond a coordinate's own bound on it.
        far = np.outer([-np.inf, np.inf], np.ones(objective.size))
        low, high = objective.constraints.snapped(far, np.zeros(objective.size))
        side = 1.0 * (thetas == low) - (thetas == high)
        return thetas + side * _JUST_INSIDE * np.maximum(margin, np.abs(thetas)) * (margin > 0)
