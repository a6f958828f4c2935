"""Newton's method on many fits at once, each on its own weighted rows.

It settles the ordinary cases. A fit that is singular, drifts or stalls is given up, for the caller to hand to
the full optimiser. No fit's path depends on the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from jaxglm.data.memory import effective_limit
from jaxglm.engine import progress
from jaxglm.engine.batched_objective import BatchedObjective
from jaxglm.engine.linalg.information import Information
from jaxglm.engine.objective import Objective
from jaxglm.engine.storage.devices import in_threads

# Wider than this, a dense factorisation for each fit costs more than the full optimiser does.
MOST_COORDINATES = 600
# Bounds on a stack's shape, so that few are compiled and no stack waits long for its slowest fit.
_MOST_LANES = 32
_MOST_GROUPS = 64
_USUAL_ROWS = 1 << 17
_FEWEST_ROWS = 1 << 12
# The last step is taken too, and leaves an error of about its square.
_TOLERANCE = 1e-6
# The longest step, in `Objective.units`.
_RADIUS = 2.0
# A fit is given up if it is this near to singular, or takes more passes or setbacks than an ordinary one.
_SMALLEST_PIVOT = 1e-9
_MOST_PASSES = 40
_MOST_SETBACKS = 7
# A fall in value below this share of the magnitude is rounding error.
_VALUE_NOISE = 1e-12
# Multiples of the diagonal that are added to an indefinite Hessian, from the first to the last tried.
_FIRST_SHIFT = 1e-3
_LAST_SHIFT = 1e6
# A step within this share of the last one's length is not shrinking, as in a drift to infinity.
_SAME_LENGTH = 0.1


class Task(NamedTuple):
    """The positions of a fit's rows, their replicates, and the coordinates that stay where they start."""

    positions: np.ndarray
    replicate: np.ndarray
    is_fixed: np.ndarray


@dataclass
class NewtonState:
    """The progress of one fit. `empty` marks the coordinates that none of its rows has, which stay 0."""

    objective: Objective
    units: np.ndarray
    trial: np.ndarray
    active: bool = True
    converged: bool = False
    is_fixed: np.ndarray = field(init=False)
    empty: np.ndarray = field(init=False)
    theta: np.ndarray = field(init=False)
    value: float = -np.inf
    length: float = np.inf
    setbacks: int = 0

    def advance_from(self, totals: np.ndarray, gradient: np.ndarray, half: np.ndarray) -> None:
        """Take the sums at `trial`, and set the next one."""
        value, magnitude = totals
        information = half + half.T
        penalty = self.objective.penalty
        if penalty:
            value = value - penalty.value(self.trial)
            gradient = gradient - penalty.gradient(self.trial)
            information += penalty.matrix.toarray()
        if self.value == -np.inf:
            self.empty = (information.diagonal() == 0) & (gradient == 0)
            self.theta = self.trial = np.where(self.empty, 0.0, self.trial)
            self.active = not self.empty[self.objective.constraints.matrix.indices].any()
        if not (
            np.isfinite(value + gradient.sum() + information.trace())
            and value >= self.value - _VALUE_NOISE * magnitude
        ):
            self.trial = self.theta + (self.trial - self.theta) / 4
            self.setbacks += 1
            self.active &= self.value > -np.inf
        elif self.active:
            self.theta = self.trial
            self.value = value
            still = np.flatnonzero(self.empty | self.is_fixed)
            information[still] = 0
            information[:, still] = 0
            information[still, still] = 1
            gradient = np.where(self.is_fixed, 0.0, gradient)
            self._step(gradient, information)
        self.active &= self.setbacks <= _MOST_SETBACKS

    def _step(self, gradient: np.ndarray, information: np.ndarray) -> None:
        constraints = self.objective.constraints
        diagonal = np.abs(information.diagonal())
        shift = 0.0
        lower, step, failed = lapack.dposv(information, gradient, lower=True)
        while failed and shift < _LAST_SHIFT:
            shift = max(8 * shift, _FIRST_SHIFT)
            lower, step, failed = lapack.dposv(information + np.diag(shift * diagonal), gradient, lower=True)
        if len(constraints) and not failed and not constraints.are_met(self.theta + step):
            metric = Information.of(information).factorise(shift * diagonal)
            step = metric and constraints.corrected(self.theta, step, metric)
        if failed or step is None or (lower.diagonal() ** 2 < _SMALLEST_PIVOT * diagonal).any():
            self.active = False
            return
        length = float(np.abs(step / self.units).max())
        if shift or abs(length - self.length) < _SAME_LENGTH * self.length:
            self.setbacks += 1
        self.converged = length <= _TOLERANCE and not shift
        self.length = length
        self.active = not self.converged
        if length > _RADIUS:
            # One thin level that wants a wild step need not hold back the rest. But clipping fails where
            # many must move together, as against a thin base level.
            clipped = np.clip(step, -_RADIUS * self.units, _RADIUS * self.units)
            is_promising = clipped @ (gradient - information @ clipped / 2) > 0
            step = clipped if is_promising and not len(constraints) else step * _RADIUS / length
        self.trial = (
            constraints.snapped(self.theta + step, self.units) if len(constraints) else self.theta + step
        )


def maximise_together(
    objective: Objective,
    start: np.ndarray,
    task_of: Callable[[int], Task | None],
    count: int,
    sizes: Sequence[int] | None,
    limit: int | None,
) -> list[NewtonState]:
    """Maximise `count` fits from one start, many in each device call.

    `sizes` bound the fits' numbers of rows where each has its own. Without them, all draw on every row.
    """
    batched = BatchedObjective.of(objective)
    placement = objective.store.placement
    units = objective.units(objective.evaluate(start))
    devices = len(placement.devices)
    room = effective_limit(limit) / 2 / placement.threads
    shape = _Shape.of(objective, count, sizes, room, devices)
    shared = (
        batched.rows([np.arange(objective.store.count)] * devices, shape.length) if sizes is None else None
    )
    states = [NewtonState(objective, units, start) for _ in range(count)]
    loads = list(shape.loads(count, sizes))
    slices = [loads[first : first + devices] for first in range(0, len(loads), devices)]
    advance = progress.start_pass(len(slices))

    def run(loads: list[range]) -> None:
        _LoadedStacks(batched, shape, shared, loads, task_of, states).iterate()
        advance()

    # The arrays carry their own sharding, so the threads need no default device.
    in_threads(run, slices, placement.threads // devices)
    return states


@dataclass(frozen=True)
class _Shape:
    groups: int
    lanes: int
    length: int

    @classmethod
    def of(
        cls, objective: Objective, count: int, sizes: Sequence[int] | None, room: float, devices: int
    ) -> _Shape:
        """The largest stack within `room` bytes. Sides are powers of two, so that few are compiled."""
        each = -(-count // devices)
        matrices = 24 * objective.size**2
        if sizes is None:
            length = _power_of_two_above(max(objective.store.count, _FEWEST_ROWS))
            return cls(
                1,
                min(
                    _power_of_two_above(max(each, 8)),
                    _MOST_LANES,
                    _power_of_two_below(room / (16 * length + matrices)),
                ),
                length,
            )
        rows = min(
            _USUAL_ROWS, _power_of_two_below(room / 2 / (16 * (objective.store.layout.width + 8))), sum(sizes)
        )
        groups = min(
            _power_of_two_above(max(each, 8)), _MOST_GROUPS, _power_of_two_below(room / 2 / matrices)
        )
        return cls(groups, 1, _power_of_two_above(max(rows, max(sizes), _FEWEST_ROWS)))

    def loads(self, count: int, sizes: Sequence[int] | None) -> Iterator[range]:
        first = 0
        rows = 0
        for index in range(count):
            rows += 0 if sizes is None else sizes[index]
            if (sizes is not None and rows > self.length) or index - first == self.groups * self.lanes:
                yield range(first, index)
                first = index
                rows = 0 if sizes is None else sizes[index]
        yield range(first, count)


def _power_of_two_above(number: float) -> int:
    return 1 << (int(number) - 1).bit_length()


def _power_of_two_below(number: float) -> int:
    return 1 << max(int(number), 1).bit_length() - 1


class _LoadedStacks:
    """One stack of rows for each device, loaded."""

    def __init__(
        self,
        batched: BatchedObjective,
        shape: _Shape,
        shared: Any,
        loads: list[range],
        task_of: Callable[[int], Task | None],
        states: list[NewtonState],
    ) -> None:
        devices = batched.mesh.size
        self.batched = batched
        weights = np.zeros((devices, shape.lanes, shape.length))
        positions = [np.zeros(0, int)] * devices
        self.starts, self.counts = np.zeros((2, devices, shape.groups), int)
        self.theta = np.zeros((devices, shape.groups, shape.lanes, batched.objective.size))
        self.states: dict[tuple[int, int, int], NewtonState] = {}
        for device, load in enumerate(loads):
            for place, index in enumerate(load):
                if (found := task_of(index)) is None:
                    states[index].active = False
                    continue
                states[index].is_fixed = found.is_fixed
                if shared is not None:
                    weights[device, place, found.positions] = found.replicate
                    self.counts[device] = batched.objective.store.count
                    self.states[device, 0, place] = states[index]
                else:
                    start = len(positions[device])
                    count = len(found.positions)
                    weights[device, 0, start : start + count] = found.replicate
                    positions[device] = np.append(positions[device], found.positions)
                    self.starts[device, place] = start
                    self.counts[device, place] = count
                    self.states[device, place, 0] = states[index]
        self.rows = shared or batched.rows(positions, shape.length)
        self.weights = batched.sharded(weights)

    def iterate(self) -> None:
        for _ in range(_MOST_PASSES):
            active = {place: state for place, state in self.states.items() if state.active}
            if not active:
                return
            counts = np.zeros_like(self.counts)
            for place, state in active.items():
                self.theta[place] = state.trial
                counts[place[:2]] = self.counts[place[:2]]
            sums = self.batched.sums(self.rows, self.weights, self.starts, counts, self.theta.copy())
            with np.errstate(all="ignore"):
                for place, state in active.items():
                    state.advance_from(*(x[place] for x in sums))
