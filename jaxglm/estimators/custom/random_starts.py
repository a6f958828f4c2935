"""Drawing starts that may lead to other maxima, whatever the units of the data.

Each predictor and scalar is first moved by itself along a ladder of values. Its range is where the rows still
respond to it, and are not fitted much worse. For the mean of a mixture's spare part, that is the span of the
data. Several candidates are drawn for each start, and the one is kept in which the rows respond to the most
parameters: a part of a mixture that starts with no rows seldom finds any.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxglm.design.products import Block
from jaxglm.engine.constraints import Constraints
from jaxglm.engine.objective import Objective
from jaxglm.engine.rows import Values, map_rows
from jaxglm.problem.problem import Problem

# The rungs, in the changes that a row would feel.
_LADDER = np.outer([-1, 1], 2.0 ** np.arange(-1, 6, 0.75)).ravel()
# Further rungs lie across any bounds, and at these quantiles of the first few columns.
_QUANTILES = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
_MOST_COLUMNS = 3
# A slope is a difference over this share of a parameter's size.
_DIFFERENCE = 1e-7
# Within its range, the rows keep this share of their response, and each loses at most this log-likelihood.
_LEAST_RESPONSE = 0.1
_MOST_LOSS = 2.0
# A parameter is idle if no row would feel a change of this many times its size.
_IDLE = 1e4
# The shares of the draws that set out from a like parameter's value, and that use the whole range.
_BORROWED = 0.3
_FAR = 0.4
# In a small model the share is larger, so that so many of a start's parameters go far or wild, on average.
_FEWEST_FAR = 1.8
# Every so many starts, one ignores the ranges, and moves by up to this many felt changes.
_WILD_EVERY = 6
_WILDEST = 100.0
_CANDIDATES = 4
# Between these, a candidate is the better for the rows' response to a felt change.
_RESPONSES = (1e-8, 0.3)
_MOST_REFLECTIONS = 50
_ROWS_AT_ONCE = 1 << 15
# Like parts of a model have names such as mu[0], mu1 and mu_a.
_NUMBERING = re.compile(r"\[.*\]$|_?\d+$|_.$")


class Reach(NamedTuple):
    """Where one predictor or scalar stands, and how far it may sensibly move.

    Attributes:
        level: Its mean over the rows.
        felt: A change that those rows would feel which depend on it, however few they are.
        down: The furthest change downwards, which is negative.
        up: The furthest change upwards.
        is_idle: Whether the rows ignore it, as they do a part of a mixture that has no weight.
    """

    level: float
    felt: float
    down: float
    up: float
    is_idle: bool


@dataclass(frozen=True)
class _Probe:
    """A few rows, with their values at some θ. A *move* adds a number to each of `names` in every row."""

    objective: Objective
    rows: Mapping[str, np.ndarray]
    names: tuple[str, ...]
    weights: np.ndarray

    @classmethod
    def of(cls, objective: Objective, theta: np.ndarray) -> _Probe:
        pieces = objective.store.each(partial(_rows_in_use, objective.values(theta)))
        rows = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        return cls(objective, rows, objective.derivatives.names, rows["replicate"] / rows["replicate"].sum())

    @property
    def levels(self) -> np.ndarray:
        return np.array([self.rows[name] @ self.weights for name in self.names])

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(np.abs(self.levels), [self.objective.scalars.get(name, 1.0) for name in self.names])

    def logliks(self, moves: np.ndarray) -> np.ndarray:
        """By move and row."""
        at_once = max(_ROWS_AT_ONCE // len(self.weights), 1)
        found = []
        for some in np.split(moves, range(at_once, len(moves), at_once)):
            columns = {name: np.tile(x, (len(some), 1)) for name, x in self.rows.items()}
            for name, changes in zip(self.names, some.T, strict=True):
                columns[name] += changes[:, None]
            flat = {name: x.ravel() for name, x in columns.items()}
            count = len(flat["replicate"])
            found.append(map_rows(self.objective.function, flat, count, self.objective.store.placement))
        return np.concatenate(found).reshape(len(moves), -1)

    def slopes(self, moves: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After each move, the mean log-likelihood, and each row's slopes along the names with these numbers.

        Differences are precise enough here, and far quicker than derivatives to compile and to run.
        """
        steps = _DIFFERENCE * self.sizes
        nudged = np.concatenate([moves[:, None], moves[:, None] + np.diag(steps)[along]], axis=1)
        logliks = self.logliks(nudged.reshape(-1, len(steps))).reshape(*nudged.shape[:2], -1)
        return logliks[:, 0] @ self.weights, (logliks[:, 1:] - logliks[:, :1]) / steps[along][..., None]


@dataclass(frozen=True)
class Surroundings:
    """A problem, with the reach of each predictor and scalar that varies."""

    problem: Problem
    probe: _Probe
    reaches: Mapping[str, Reach]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, problem: Problem, objective: Objective) -> Surroundings:
        """`objective` is the problem's, on a few rows."""
        probe = _Probe.of(objective, problem.theta)
        count = len(probe.names)
        (now,), (slopes,) = probe.slopes(np.zeros((1, count)), np.arange(count))
        responses = slopes**2 @ probe.weights
        felts = 2 * np.sqrt(responses / (slopes**4 @ probe.weights))
        columns = [probe.rows[name] for name in problem.encoded.roles.named if name in probe.rows]
        landmarks = np.ravel([np.quantile(x, _QUANTILES, method="nearest") for x in columns[:_MOST_COLUMNS]])
        reaches = {}
        for number, (name, level, size) in enumerate(
            zip(probe.names, probe.levels, probe.sizes, strict=True)
        ):
            low, high = _room(problem, name)
            is_idle = not 0 < felts[number] < _IDLE * size
            felt = objective.scalars.get(name, 1.0) if is_idle else felts[number]
            rungs = _short_of(np.array([-1.0, 1.0]) * min(felt, size), low, high)
            if not is_idle:
                tried = np.concatenate([landmarks - level, low + (high - low) * _QUANTILES])
                tried = np.append(tried[(low < tried) & (tried < high)], _short_of(felt * _LADDER, low, high))
                there, found = probe.slopes(np.outer(tried, np.arange(count) == number), np.array([number]))
                responds = found[:, 0] ** 2 @ probe.weights > _LEAST_RESPONSE * responses[number]
                rungs = np.append(rungs, tried[responds & (there > now - _MOST_LOSS)])
            reaches[name] = Reach(level, felt, rungs.min(), rungs.max(), is_idle)
        return cls(problem, probe, reaches)

    @property
    def usual(self) -> np.ndarray:
        """A moderate change in each coordinate."""
        usual = np.ones(len(self.problem.theta))
        for name, reach in self.reaches.items():
            usual[self.problem.spans[name]] = min(reach.felt, (reach.up - reach.down) / 2)
        return usual

    def draw(self, count: int, start: Problem, rng: np.random.Generator) -> np.ndarray:
        """Random values of θ, which may break the constraints. What is idle goes back to the `start`."""
        problem = self.problem
        is_wild = np.repeat(np.arange(count) % _WILD_EVERY == _WILD_EVERY - 1, _CANDIDATES)
        drawn = np.array([self._moves(name, is_wild, start, rng) for name in self.reaches])
        moves, felts = drawn[:, 0].T, drawn[:, 1].T
        kept = self._merits(moves, felts, is_wild).reshape(count, _CANDIDATES).argmax(axis=1)
        kept += _CANDIDATES * np.arange(count)
        thetas = np.tile(problem.theta, (count, 1))
        for (name, reach), move, felt in zip(self.reaches.items(), moves[kept].T, felts[kept].T, strict=True):
            values = thetas[:, problem.spans[name]]
            direction = _level_direction(problem, name)
            is_slope = (direction == 0) | (np.count_nonzero(direction) > 1)
            if reach.is_idle:
                values[:, is_slope] = start.values[name][is_slope]
            # The columns are standardised, so together the slopes move a row about as the level does.
            sizes = np.abs(values) + felt[:, None] / np.sqrt(max(is_slope.sum(), 1))
            noise = rng.random((count, 1)) * rng.normal(size=values.shape)
            values += move[:, None] * direction + sizes * is_slope * noise
        return thetas

    def _moves(
        self, name: str, is_wild: np.ndarray, start: Problem, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's change in one name's level, and the change that the rows would feel there."""
        count = len(is_wild)
        reach = self.reaches[name]
        own = reach._replace(level=reach.level + reach.is_idle * _shift(start, self.problem, name))
        sources = [own, *self._donors(name)]
        borrows = rng.random(count) < (1 - _BORROWED if reach.is_idle else _BORROWED)
        choices = (borrows & (len(sources) > 1)) * rng.integers(1, max(len(sources), 2), count)
        level, felt, down, up, _ = np.array(sources)[choices].T
        near = (felt * rng.uniform(-1, 1, count)).clip(down, up)
        is_far = rng.random(count) < max(_FAR, _FEWEST_FAR / len(self.reaches))
        moves = level - reach.level + np.where(is_far, rng.uniform(down, up), near)

        low, high = _room(self.problem, name)
        if np.isfinite(high - low):
            return np.where(is_wild, rng.uniform(low, high, count), moves), felt
        signs = rng.choice([-1, 1], count) * (rng.random(count) < _FEWEST_FAR / len(self.reaches))
        wild = _short_of(signs * felt * _WILDEST ** rng.random(count), low - moves, high - moves)
        return moves + is_wild * wild, felt

    def _donors(self, name: str) -> list[Reach]:
        """The reaches of its like, by their names. For an idle one with a name of its own, any may be."""
        stem = _NUMBERING.sub("", name)
        like = [other for other in self.reaches if other != name and _NUMBERING.sub("", other) == stem]
        if not like and self.reaches[name].is_idle:
            like = list(self.reaches)
        bounds = _bounds(self.problem, name)
        return [
            self.reaches[other]
            for other in like
            if not self.reaches[other].is_idle and _bounds(self.problem, other) == bounds
        ]

    @np.errstate(all="ignore")
    def _merits(self, moves: np.ndarray, felts: np.ndarray, is_wild: np.ndarray) -> np.ndarray:
        """How widely the rows respond to each candidate, and how well they are fitted."""
        along = np.arange(moves.shape[1])
        values, slopes = self.probe.slopes(moves, along)
        responses = np.log((slopes**2 @ self.probe.weights * felts**2).clip(*_RESPONSES)).sum(axis=1)
        # A wild one need only be finite.
        return np.where(np.isfinite(values + responses), (responses + values) * ~is_wild, -np.inf)


def _bounds(problem: Problem, name: str) -> tuple[float, float]:
    scalar = problem.scalars.get(name)
    return (-np.inf, np.inf) if scalar is None else (scalar.lower, scalar.upper)


def _room(problem: Problem, name: str) -> np.ndarray:
    """The changes that would put a scalar on its bounds."""
    return np.array(_bounds(problem, name)) - (problem.scalar(name) if name in problem.scalars else 0)


def _level_direction(problem: Problem, name: str) -> np.ndarray:
    """The change in its coordinates that adds 1 in every row, or 0 if there is none."""
    if (coordinates := problem.coordinates.get(name)) is None:
        return np.ones(1)
    return coordinates.level_at(1.0) - coordinates.level_at(0.0)


def _shift(start: Problem, problem: Problem, name: str) -> float:
    """How much higher its level is at the start."""
    direction = _level_direction(problem, name)
    return float((start.values[name] - problem.values[name]) @ direction / (direction @ direction or 1))


def _rows_in_use(values: Callable[[Block], Values], block: Block) -> dict[str, np.ndarray]:
    found = jax.device_get(values(block))
    is_used = found["replicate"] > 0
    return {name: np.broadcast_to(x, is_used.shape)[is_used] for name, x in found.items()}


@np.errstate(all="ignore")
def _short_of(changes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The changes, shortened so that they come ever nearer to a bound, and never reach it."""
    limits = np.where(changes < 0, low, high)
    return np.nan_to_num(changes / (1 + np.abs(changes / limits)))


def within(constraints: Constraints, thetas: np.ndarray) -> np.ndarray:
    """Reflect each θ in the constraints that it breaks. That sorts an increasing vector, and ties nothing."""
    if not (len(constraints) and len(thetas)):
        return thetas
    matrix = constraints.matrix
    squares = matrix.power(2).sum(axis=1)
    for _ in range(_MOST_REFLECTIONS):
        values = thetas @ matrix.T
        excess = (values - values.clip(constraints.lower, constraints.upper)) / squares
        worst = (np.abs(excess) * np.sqrt(squares)).argmax(axis=1)
        if not (moves := excess[np.arange(len(thetas)), worst]).any():
            return thetas
        thetas = thetas - 2 * moves[:, None] * matrix[worst].toarray()
    return np.array([constraints.nearest(theta) for theta in thetas])
