"""Adaptive Gauss–Hermite quadrature over the effects of each level of one grouping.

A level's nodes are u = û + Rz, where û is its mode, RRᵀ the inverse of its Hessian there, and z the nodes for
a standard normal. One node is Laplace's approximation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import product as combinations_of
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.design.groupings import levels_key
from jaxglm.design.layout import aligned_zeros
from jaxglm.design.products import Block, Sums, histogram
from jaxglm.engine.linalg.sparse import check_room_for
from jaxglm.engine.mixed import kernels
from jaxglm.engine.mixed.mode import Mode
from jaxglm.engine.mixed.random_design import RandomDesign, by_level, product
from jaxglm.engine.rows import RowDerivatives, RowFunction, Values, replicated
from jaxglm.engine.storage.devices import OnEachDevice
from jaxglm.engine.storage.store import Store
from jaxglm.engine.wide_vectors import widened
from jaxglm.errors import FormulaError

# Nodes are evaluated this many at a time, so that their number never needs a new compilation.
_NODES_AT_ONCE = 8
# Beside each thread's sums, their total, the weights and a copy for the passes are tables of levels by nodes.
_TABLE_COPIES = 3
# A level may always have this many nodes, and more if a pass then takes no more evaluations than the second
# number. Starting a pass takes as long as the third number of rows.
_FREE_NODES = 10_000
_MOST_EVALUATIONS = 1e9
_FEWEST_ROWS = 8192
# A node with less weight than this counts for nothing, even if the log-likelihood has no slope there.
_NO_WEIGHT = 1e-60
# Still less is raised to this logarithm, as arithmetic near underflow is many times slower.
_LEAST_LOG = -150.0


@cache
def normal_rule(points: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights for a standard normal vector, with so many points along each dimension."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    grid = np.array(list(combinations_of(range(points), repeat=dimensions)), int)
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)


def check_points(store: Store, design: RandomDesign, points: int) -> None:
    """Refuse a rule for the first grouping, before any of its work, if it is too long or too large."""
    levels, effects, _ = design.shapes[0, 0]
    most = max(_FREE_NODES, _MOST_EVALUATIONS / max(store.count, _FEWEST_ROWS))
    if (nodes := points**effects) > most:
        allowed = max(fewer for fewer in range(1, points) if fewer**effects <= most)
        raise FormulaError(
            f"quadrature={points} with {effects} effects gives each level {nodes:,} nodes. Each of the fit's "
            f"many passes would evaluate the likelihood {nodes * store.count:,} times. Give at most "
            f"{allowed} points, or leave quadrature= out, so that the fit takes as many as it needs."
        )
    if points > 1:
        _check_room(store, levels, points, nodes)


def _check_room(store: Store, levels: int, points: int, nodes: int) -> None:
    threads = min(store.placement.threads, -(-store.count // _FEWEST_ROWS))
    rows = (_TABLE_COPIES + threads) * kernels.padded_length(levels)
    check_room_for(rows, nodes, f"Quadrature with {points} points", "Give fewer with quadrature=")


class NodeSlopes(NamedTuple):
    """The integral's slopes along θ, L and û, and what stands in for H⁻¹ in its slope along H."""

    theta: np.ndarray
    factor: np.ndarray
    mode: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Quadrature:
    """One grouping's integrals, with any other groupings at their modes.

    Attributes:
        weights: Each level's posterior probability of each node.
        correction: What the quadrature adds to Laplace's log-likelihood.
    """

    mode: Mode
    grouping: int
    nodes: np.ndarray
    weights: np.ndarray
    correction: float

    @classmethod
    def of(cls, mode: Mode, grouping: int, points: int) -> Quadrature:
        joint = mode.posterior.joint
        u = joint.design.split(mode.standardised)[grouping]
        root = mode.hessian.levels.roots[grouping]
        nodes, rule = normal_rule(points, u.shape[1])
        _check_room(joint.objective.store, len(u), points, len(nodes))
        inputs = _inputs(mode, grouping)
        function = joint.objective.function
        chunks = OnEachDevice(_chunks(nodes, u.shape[1]))
        shape = (kernels.padded_length(len(u)), _NODES_AT_ONCE)

        def add(sums: Sums, block: Block) -> None:
            values, loadings, codes = inputs(block)
            for index, chunk in enumerate(chunks.here()):
                total = kernels.running(sums, index, shape)
                by_node = widened(_values_at, 1)(function, values, loadings, chunk)
                sums[index] = _add_values(total, codes, by_node)

        sums = joint.objective.store.sum(add)
        # The log prior at each node, less that at the mode and less that of the rule, is a quadratic in z.
        coefficients = np.column_stack(
            [np.ones(len(u)), by_level(root.mT, u), product(root.mT, root).reshape(len(u), -1)]
        )
        powers = np.column_stack([np.log(rule) + (nodes**2).sum(axis=1) / 2, -nodes, -_squares(nodes) / 2])
        logs = powers @ coefficients.T
        for index, first in enumerate(range(0, len(nodes), _NODES_AT_ONCE)):
            logs[first : first + _NODES_AT_ONCE] += sums.pop(index).T[: len(nodes) - first, : len(u)]
        peaks = logs.max(axis=0)
        with np.errstate(all="ignore"):
            logs -= peaks
            weights = np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)
            totals = weights.sum(axis=0)
            weights /= totals
        at_mode = mode.expansion.point
        penalty = joint.objective.penalty
        rows_at_mode = at_mode.value + (penalty.value(at_mode.theta) if penalty else 0.0)
        return cls(mode, grouping, nodes, weights.T, float((peaks + np.log(totals)).sum() - rows_at_mode))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each level's posterior mean of z, and of zzᵀ."""
        count = self.nodes.shape[1]
        return self.weights @ self.nodes, (self.weights @ _squares(self.nodes)).reshape(-1, count, count)

    def slopes(self) -> NodeSlopes:
        """Differentiate the rule itself, nodes and all, for a design with this grouping alone."""
        posterior = self.mode.posterior
        (factor,) = posterior.factors
        (u,) = posterior.joint.design.split(self.mode.standardised)
        (root,) = self.mode.hessian.levels.roots
        along_theta, scores, cross_moments = self._expected_scores()
        mean, squares = self.moments()
        along_factor = scores.T @ u + product(cross_moments, root.mT).sum(axis=0)
        along_mode = by_level(factor.T, scores) - u - by_level(root, mean)
        along_root = (
            product(factor.T, cross_moments) - u[:, :, None] * mean[:, None, :] - product(root, squares)
        )
        # R is the inverse transpose of a Cholesky factor, whose derivative keeps one triangle.
        upper = np.triu(np.eye(len(factor)) + product(root.mT, along_root))
        symmetric = upper + np.triu(upper, 1).mT
        return NodeSlopes(
            along_theta, along_factor, along_mode.ravel(), product(product(root, symmetric), root.mT)
        )

    def _expected_scores(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The posterior means of the gradient along θ, of that along b, and of the latter times zᵀ."""
        joint = self.mode.posterior.joint
        inputs = _inputs(self.mode, self.grouping)
        function = joint.objective.function
        names = joint.names
        adder = joint.sums
        owners = joint.design.owners
        count = self.nodes.shape[1]
        tables = _chunks(self.weights.T, kernels.padded_length(len(self.weights)))
        chunks = OnEachDevice(list(zip(_chunks(self.nodes, count), tables, strict=True)))

        def add(sums: Sums, block: Block) -> None:
            values, loadings, codes = inputs(block)
            totals = _no_slopes(names, count, values["replicate"])
            for nodes, weights in chunks.here():
                totals = _add_slopes(function, totals, values, loadings, codes, nodes, weights)
            slopes, *cross_moments = _collected(totals, values)
            adder.add(sums, block, RowDerivatives(None, slopes, {}), along_theta=True)
            for index, by_row in enumerate(cross_moments):
                key = ("cross moment", index)
                total = kernels.running(sums, key, adder.shapes[0, 0][:2])
                (sums[key],) = kernels.add_scores(owners, [total], kernels.stored_in(block), by_row)

        sums = joint.objective.store.sum(add)
        levels = len(self.weights)
        cross_moments = np.stack([sums["cross moment", index][:levels] for index in range(count)], axis=2)
        return joint.derivatives.gradient(sums), joint.design.split(joint.scores(sums))[0], cross_moments


def _squares(nodes: np.ndarray) -> np.ndarray:
    return (nodes[:, :, None] * nodes[:, None, :]).reshape(len(nodes), -1)


def _chunks(by_node: np.ndarray, width: int) -> list[np.ndarray]:
    """Pieces of equal length. The nodes that fill up the last are at the mode, and have no weight."""
    padded = aligned_zeros((-(-len(by_node) // _NODES_AT_ONCE) * _NODES_AT_ONCE, width), np.float64)
    padded[: len(by_node), : by_node.shape[1]] = by_node
    return np.split(padded, len(padded) // _NODES_AT_ONCE)


def _inputs(mode: Mode, grouping: int) -> Callable[[Block], tuple[Values, Values, Array]]:
    """For each block: the row function's inputs at the mode, how z moves each predictor, and the levels."""
    posterior = mode.posterior
    values = posterior.joint.values(mode.expansion.point.theta, mode.expansion.effects)
    scales = OnEachDevice(
        kernels.padded(product(posterior.factors[grouping], mode.hessian.levels.roots[grouping]))
    )
    owners = posterior.joint.design.owners[grouping]

    def inputs(block: Block) -> tuple[Values, Values, Array]:
        loadings = _loadings(grouping, owners, kernels.stored_in(block), scales.here())
        return values(block), loadings, block.columns[levels_key(grouping)]

    return inputs


@partial(jax.jit, static_argnums=(0, 1))
def _loadings(grouping: int, owners: tuple[str, ...], stored: Values, scales: Array) -> Values:
    by_row = kernels.look_up(scales, stored[levels_key(grouping)])
    loadings: dict[str, Any] = dict.fromkeys(owners, 0.0)
    for effect, name in enumerate(owners):
        loadings[name] += by_row[:, effect].T * kernels.multiplier(stored, grouping, effect)
    return loadings


def _at_node(values: Values, loadings: Values, node: Array) -> Values:
    return values | {
        name: values[name] + sum(z * row for z, row in zip(node, loading, strict=True))
        for name, loading in loadings.items()
    }


@partial(jax.jit, static_argnums=0)
def _values_at(function: RowFunction, values: Values, loadings: Values, nodes: Array) -> Array:
    """Each row's log-likelihood at some nodes. Where it is undefined, the node has no probability."""
    by_node = jax.vmap(lambda node: function(_at_node(values, loadings, node)))(nodes)
    return replicated(jnp.where(jnp.isnan(by_node), -jnp.inf, by_node), values)


@partial(jax.jit, donate_argnums=0)
def _add_values(total: Array, codes: Array, by_node: Array) -> Array:
    """A level's nodes share a line of the cache. Fused with this, `_values_at` would not be vectorised."""
    return histogram(total, codes, by_node.T)


@partial(jax.jit, static_argnums=(0, 1))
def _no_slopes(names: tuple[str, ...], count: int, column: Array) -> dict[str, Array]:
    return {name: jnp.zeros((1 + count, len(column))) for name in names}


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def _add_slopes(
    function: RowFunction,
    totals: Values,
    values: Values,
    loadings: Values,
    codes: Array,
    nodes: Array,
    weights: Array,
) -> Values:
    """Add each row's slopes at some nodes, times their probabilities, and those times each part of z."""
    slopes = jax.vmap(
        lambda node: kernels.all_slopes(function, tuple(totals), _at_node(values, loadings, node))
    )(nodes)
    by_row = weights.at[:, codes].get(mode="promise_in_bounds")
    multiples = jnp.concatenate([jnp.ones((1, len(nodes))), nodes.T])
    return {
        name: total + multiples @ jnp.where(by_row > _NO_WEIGHT, by_row * slopes[name], 0.0)
        for name, total in totals.items()
    }


@jax.jit
def _collected(totals: Values, values: Values) -> list[Values]:
    count = len(next(iter(totals.values())))
    return [
        kernels.collected({name: x[index] for name, x in totals.items()}, values) for index in range(count)
    ]
