"""Compiled steps on one block of rows: from the levels' effects to the rows, and back.

`stored` is the block's columns of random effects. Tables by level are padded, so that few shapes are
compiled.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.design.groupings import RANDOM, effect_key, levels_key
from jaxglm.design.layout import aligned_zeros
from jaxglm.design.products import Block, Sums, Weights, histogram, times
from jaxglm.engine.mixed.random_design import GroupingPair, Owners, pair_key
from jaxglm.engine.rows import RowFunction, Values, replicated, second_order

_TABLE_STEP = 256


def padded_length(count: int) -> int:
    return -(-count // _TABLE_STEP) * _TABLE_STEP


def padded(table: np.ndarray) -> np.ndarray:
    result = aligned_zeros((padded_length(len(table)), *table.shape[1:]), np.float64)
    result[: len(table)] = table
    return result


@partial(jax.jit, static_argnums=0)
def _zeros(shape: tuple[int, ...]) -> Array:
    return jnp.zeros(shape)


def running(sums: Sums, key: Hashable, shape: tuple[int, ...]) -> Array:
    """A running sum, which starts at 0."""
    return sums[key] if key in sums else _zeros(shape)


def stored_in(block: Block) -> Values:
    return {name: column for name, column in block.columns.items() if name.startswith(RANDOM)}


def multiplier(stored: Values, grouping: int, effect: int) -> Any:
    """What an effect is multiplied by in each row."""
    return stored.get(effect_key(grouping, effect), 1.0)


@partial(jax.jit, static_argnums=(0, 1))
def times_effects(grouping: int, effects: tuple[int, ...], stored: Values, by_row: Values) -> Values:
    """Each array times the multipliers of some effects."""
    return {name: x * prod(multiplier(stored, grouping, i) for i in effects) for name, x in by_row.items()}


def look_up(table: Array, codes: Array) -> Array:
    return table.at[codes].get(mode="promise_in_bounds")


def symmetric(entries: dict[tuple[str, str], Array], a: str, b: str) -> Array:
    return entries[a, b] if (a, b) in entries else entries[b, a]


@partial(jax.jit, static_argnums=0)
def plus_effects(owners: Owners, stored: Values, tables: list[Array], predictors: Values) -> Values:
    """The predictors with Zb added."""
    predictors = dict(predictors)
    for grouping, names in enumerate(owners):
        effects = look_up(tables[grouping], stored[levels_key(grouping)])
        for effect, name in enumerate(names):
            predictors[name] = predictors[name] + effects[:, effect] * multiplier(stored, grouping, effect)
    return predictors


@partial(jax.jit, static_argnums=(0, 1))
def of_effects(owners: Owners, names: tuple[str, ...], stored: Values, tables: list[Array]) -> Values:
    """Zb alone, in these predictors."""
    zeros = jnp.zeros(len(stored[levels_key(0)]))
    return plus_effects(owners, stored, tables, dict.fromkeys(names, zeros))


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def add_scores(owners: Owners, totals: list[Array], stored: Values, gradient: Values) -> list[Array]:
    """Add Zᵀg to a table for each grouping."""
    results = []
    for grouping, names in enumerate(owners):
        rows = [gradient[name] * multiplier(stored, grouping, effect) for effect, name in enumerate(names)]
        results.append(histogram(totals[grouping], stored[levels_key(grouping)], jnp.stack(rows, axis=1)))
    return results


def _add_blocks(
    owners: Owners,
    totals: dict[GroupingPair, Array],
    stored: Values,
    information: dict[tuple[str, str], Array],
) -> dict[GroupingPair, Array]:
    """Add ZᵀWZ to its blocks."""
    results = {}
    for (r, s), total in totals.items():
        rows = [
            symmetric(information, a, b) * multiplier(stored, r, i) * multiplier(stored, s, j)
            for i, a in enumerate(owners[r])
            for j, b in enumerate(owners[s])
        ]
        by_row = jnp.stack(rows, axis=1).reshape(-1, *total.shape[1:])
        results[r, s] = histogram(total, stored[pair_key((r, s))], by_row)
    return results


@partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def add_levels(
    owners: Owners,
    shapes: tuple[tuple[GroupingPair, tuple[int, ...]], ...],
    totals: list[Array] | None,
    stored: Values,
    gradient: Values,
    information: dict[tuple[str, str], Array],
) -> list[Array]:
    """Add to each grouping's scores and then, if there is `information`, to the blocks of these shapes."""
    count = len(owners)
    of_blocks = dict(shapes if information else ())
    if totals is None:
        totals = [jnp.zeros(x) for x in (*(shape[:2] for _, shape in shapes[:count]), *of_blocks.values())]
    blocks = _add_blocks(owners, dict(zip(of_blocks, totals[count:], strict=True)), stored, information)
    return [*add_scores(owners, totals[:count], stored, gradient), *blocks.values()]


@partial(jax.jit, donate_argnums=0)
def add_columns(total: Array, block: Block, columns: Weights, codes: Array, w: Array) -> Array:
    """Add w times each row of a design matrix to its level. `columns` has that matrix along its last axis."""
    return histogram(total, codes, jax.vmap(partial(times, block), 1, 1)(columns) * w[:, None])


@partial(jax.jit, static_argnums=0)
def plus_covariances(
    owners: Owners, stored: Values, blocks: dict[GroupingPair, Array], totals: dict[tuple[str, str], Array]
) -> dict[tuple[str, str], Array]:
    """Each row's covariances of its predictors, with those of ZCZᵀ added."""
    totals = dict(totals)
    for (r, s), table in blocks.items():
        entries = look_up(table, stored[pair_key((r, s))])
        for i, a in enumerate(owners[r]):
            for j, b in enumerate(owners[s]):
                part = entries[:, i, j] * multiplier(stored, r, i) * multiplier(stored, s, j)
                # A block between two groupings stands for its mirror too.
                for key in [(a, b)] if r == s else [(a, b), (b, a)]:
                    if key in totals:
                        totals[key] = totals[key] + part
    return totals


@jax.jit
def from_variances(variances: dict[tuple[str, str], Array]) -> dict[tuple[str, str], Array]:
    """Each row's covariances, from the variance of each predictor and of the sum of each two."""
    return {
        (a, b): x if a == b else (x - variances[a, a] - variances[b, b]) / 2
        for (a, b), x in variances.items()
    }


@jax.jit
def plus_squares(totals: dict[tuple[str, str], Array], shifts: Values) -> dict[tuple[str, str], Array]:
    return {(a, b): total + shifts[a] * shifts[b] for (a, b), total in totals.items()}


def all_slopes(function: RowFunction, names: tuple[str, ...], values: Values) -> Values:
    """Each row's slope along each name, from one trace of the function."""

    def moved(*points: Array) -> Array:
        return function(values | dict(zip(names, points, strict=True)))

    def along(direction: Array) -> Array:
        changes = tuple(jnp.full_like(values[name], direction[i]) for i, name in enumerate(names))
        return jax.jvp(moved, tuple(values[name] for name in names), changes)[1]

    return dict(zip(names, jax.vmap(along)(jnp.eye(len(names))), strict=True))


def collected(slopes: Values, values: Values) -> Values:
    """The slopes times each row's replicate, and summed where they are along a scalar."""
    weighted = replicated(slopes, values)
    return {name: x if jnp.ndim(values[name]) else x.sum() for name, x in weighted.items()}


@dataclass(frozen=True)
class _Expanded:
    """The row function weight × f + shift · ∇f + ½ covariance : ∇²f, in the predictors that have shifts."""

    function: RowFunction
    weight: Any
    shifts: Values
    covariances: dict[tuple[str, str], Array]

    def __call__(self, values: Values) -> Array:
        value, gradient, hessian = second_order(self.function, tuple(self.shifts), values)
        total = self.weight * value + sum(shift * gradient[name] for name, shift in self.shifts.items())
        for (a, b), covariance in self.covariances.items():
            total += (0.5 if a == b else 1.0) * covariance * symmetric(hessian, a, b)
        return total


def moment_key(*names: str) -> str:
    """The column of a predictor's shift, or of the covariance of two."""
    return RANDOM + " by ".join(sorted(names))


@dataclass(frozen=True)
class WithMoments:
    """`_Expanded` with a weight of 1, whose shifts and covariances are among its inputs."""

    moving: tuple[str, ...]
    function: RowFunction

    def __call__(self, values: Values) -> Array:
        shifts = {name: values[moment_key(name)] for name in self.moving}
        pairs = combinations_with_replacement(self.moving, 2)
        covariances = {pair: values[moment_key(*pair)] for pair in pairs}
        plain = {name: x for name, x in values.items() if not name.startswith(RANDOM)}
        return _Expanded(self.function, 1.0, shifts, covariances)(plain)


@partial(jax.jit, static_argnums=0)
def moments(owners: Owners, stored: Values, shifts: Array, covariances: Array) -> Values:
    """The inputs of `WithMoments`, from the tables of the only grouping."""
    moving = tuple(sorted(set(owners[0])))
    pairs = dict.fromkeys(combinations_with_replacement(moving, 2), 0.0)
    first = of_effects(owners, moving, stored, [shifts])
    second = plus_covariances(owners, stored, {(0, 0): covariances}, pairs)
    return {moment_key(a): x for a, x in first.items()} | {moment_key(*ab): x for ab, x in second.items()}


@partial(jax.jit, static_argnums=(0, 1))
def expanded_slopes(
    function: RowFunction,
    names: tuple[str, ...],
    values: Values,
    weight: Array,
    shifts: Values,
    covariances: dict[tuple[str, str], Array],
) -> Values:
    """The slopes of `_Expanded` along all names. Those of its last part are third derivatives."""
    return collected(all_slopes(_Expanded(function, weight, shifts, covariances), names, values), values)
