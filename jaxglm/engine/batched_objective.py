"""The derivatives of many small fits of one model, from one device call.

A *stack* holds groups of rows, and each group is fitted in several *lanes*, each with its own weights and θ.
Segments are many groups of one lane; resamples are one group of many lanes. There is a stack for each device,
stacked along a first axis that JAX shards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxglm.design.products import Block, histogram
from jaxglm.engine.objective import Objective
from jaxglm.engine.rows import RowFunction, row_expansion
from jaxglm.engine.settings import jax_settings

# The values in one step of the loop over a stack's rows: few enough for a CPU's cache, or enough for a GPU.
_CPU_PIECE = 1 << 14
_GPU_PIECE = 1 << 20
# However few the lanes, a CPU takes no more rows in a step.
_MOST_CPU_ROWS = 1 << 12
_SHARDED = PartitionSpec("devices")

Spans = tuple[tuple[str, int, int], ...]


class Entries(NamedTuple):
    """The nonzero entries in a row of the design matrices, a scalar being a column of ones.

    Entry e is weight[e, c] × numeric[row[e]], at column[e, c] of θ, where c is the code of pack[e].
    """

    pack: np.ndarray
    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray


def _entries(objective: Objective) -> tuple[Entries, Spans]:
    layout = objective.store.layout
    found: list[tuple[int, int, np.ndarray, np.ndarray]] = []
    spans: list[tuple[str, int, int]] = []
    codes = max((pack.size for pack in layout.packs), default=1)
    for name, span in objective.spans.items():
        first = len(found)
        if name in objective.scalars:
            found.append((0, 0, np.full(codes, span.start), np.ones(codes)))
        else:
            matrix = objective.predictors[name].columns.matrix
            numeric = matrix[: layout.width].tocoo()
            for row, column, weight in zip(numeric.row, numeric.col, numeric.data, strict=True):
                found.append((0, row, np.full(codes, span.start + column), np.full(codes, weight)))
            for slot, slot_span in layout.spans.items():
                part = matrix[slot_span]
                for place in range(np.diff(part.indptr).max()):
                    (rows,) = np.nonzero(np.diff(part.indptr) > place)
                    index = np.zeros(codes, int)
                    weights = np.zeros(codes)
                    index[rows] = span.start + part.indices[part.indptr[rows] + place]
                    weights[rows] = part.data[part.indptr[rows] + place]
                    found.append((slot.pack, slot.numeric, index, weights))
        if len(found) > first:
            spans.append((name, first, len(found)))
    packs, rows, indices, all_weights = map(np.array, zip(*found, strict=True))
    return Entries(packs, rows, indices.astype(np.int32), all_weights), tuple(spans)


@dataclass(frozen=True)
class BatchedObjective:
    """All rows of an objective in NumPy, ready to be stacked. A predictor's column is its fixed part."""

    objective: Objective
    entries: Entries
    spans: Spans
    block: Block
    mesh: Mesh

    @classmethod
    def of(cls, objective: Objective) -> BatchedObjective:
        store = objective.store
        values = objective.values(np.zeros(objective.size))
        fixed = [name for name, predictor in objective.predictors.items() if predictor.fixed.any()]
        if fixed:
            store = store.with_columns(
                lambda block: {name: x for name, x in values(block).items() if name in fixed}
            )
        mesh = Mesh(np.array(store.placement.actual), ("devices",))
        return cls(objective, *_entries(objective), store.gathered(np.arange(store.count)), mesh)

    def sharded(self, stacked: Any) -> Any:
        with jax_settings():
            return jax.device_put(stacked, NamedSharding(self.mesh, _SHARDED))

    def rows(self, positions: Sequence[np.ndarray], length: int) -> Any:
        """Put on each device the rows at its positions, and what is needed to read them."""

        def stacked(x: np.ndarray) -> np.ndarray:
            return np.stack(
                [x.take(np.pad(chosen, (0, length - len(chosen))), axis=-1) for chosen in positions]
            )

        block = self.block
        objective = self.objective
        codes = np.stack(block.codes or [np.zeros(len(block.rows), np.uint8)])
        columns = {name: x for name, x in block.columns.items() if name != "replicate"}
        constants = dict.fromkeys(objective.predictors, 0.0) | dict(objective.constants)
        common = jax.tree.map(lambda x: np.stack([x] * len(positions)), (self.entries, constants))
        return self.sharded((*jax.tree.map(stacked, (codes, block.numeric, columns)), *common))

    def sums(
        self, rows: Any, weights: Array, starts: np.ndarray, counts: np.ndarray, theta: np.ndarray
    ) -> Any:
        """Sum ℓ and |ℓ|, the gradient, and half of the information, by device, group and lane.

        `weights` is by device, lane and row; `starts` and `counts` by device and group.
        """
        lanes, length = weights.shape[1:]
        on_cpu = self.objective.store.placement.platform == "cpu"
        piece = min(min(_CPU_PIECE // lanes, _MOST_CPU_ROWS) if on_cpu else _GPU_PIECE // lanes, length)
        with jax_settings():
            kernel = batched_kernel(self.mesh, self.objective.function, self.spans, piece)
            results = jax.device_get(kernel(rows, weights, *self.sharded((starts, counts, theta))))
        return [np.moveaxis(x, -1, 2) for x in results]


@lru_cache(maxsize=64)
def batched_kernel(mesh: Mesh, function: RowFunction, spans: Spans, piece: int) -> Any:
    def on_one_device(*stacked: Any) -> Any:
        results = _batched_sums(function, spans, piece, *jax.tree.map(lambda x: x[0], stacked))
        return jax.tree.map(lambda x: x[None], results)

    return jax.jit(
        jax.shard_map(on_one_device, mesh=mesh, in_specs=_SHARDED, out_specs=_SHARDED, check_vma=False)
    )


def _batched_sums(
    function: RowFunction,
    spans: Spans,
    piece: int,
    rows: Any,
    weights: Array,
    starts: Array,
    counts: Array,
    theta: Array,
) -> tuple[Array, Array, Array]:
    codes, numeric, columns, entries, constants = rows
    groups, lanes, size = theta.shape
    ends = jnp.cumsum(counts)
    table = jnp.moveaxis(theta, 1, 2).reshape(-1, lanes)
    names = tuple(name for name, _, _ in spans)
    entries_of = {name: range(low, high) for name, low, high in spans}

    def add_piece(step: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place = step * piece + jnp.arange(piece)
        group = jnp.minimum(jnp.searchsorted(ends, place, "right", method="scan_unrolled"), groups - 1)
        row = jnp.where(place < ends[-1], place + (starts + counts - ends)[group], 0)
        code = _pick(codes, row)[entries.pack].astype(jnp.int32)
        index = jnp.take_along_axis(entries.column, code, 1, mode="promise_in_bounds")
        x = (
            jnp.take_along_axis(entries.weight, code, 1, mode="promise_in_bounds")
            * _pick(numeric, row)[entries.row]
        )
        cell = group * size + index

        values = constants | {name: jnp.repeat(_pick(column, row), lanes) for name, column in columns.items()}
        values["replicate"] = (_pick(weights, row).T * (place < ends[-1])[:, None]).ravel()
        for name, span in entries_of.items():
            eta = _fold(
                span, lambda e, eta: eta + x[e][:, None] * _pick(table, cell[e], 0), jnp.zeros((piece, lanes))
            )
            values[name] = eta.ravel() + (values[name] if name in columns else 0.0)
        value, first, second = row_expansion(function, names, values)

        totals, gradient, information = sums
        totals = histogram(
            totals, group, jnp.stack([value.reshape(-1, lanes), abs(value).reshape(-1, lanes)], 1)
        )
        for name, span in entries_of.items():
            v = first[name].reshape(-1, lanes)
            gradient = _fold(span, partial(_add_entry, cell, x, v), gradient)
        for (a, b), w in second.items():
            pairs = list(
                combinations_with_replacement(entries_of[a], 2)
                if a == b
                else product(entries_of[a], entries_of[b])
            )
            information = _fold(
                pairs, partial(_add_pair, cell * size, index, x, w.reshape(-1, lanes)), information
            )
        return totals, gradient, information

    empty = tuple(
        jnp.zeros((*shape, lanes)) for shape in ((groups, 2), (groups * size,), (groups * size**2,))
    )
    totals, gradient, information = jax.lax.fori_loop(0, -(-ends[-1] // piece), add_piece, empty)
    return totals, gradient.reshape(groups, size, lanes), information.reshape(groups, size, size, lanes)


def _fold(items: Any, add: Any, total: Array) -> Array:
    """Apply `add` for each item in a compiled loop, as the time to compile grows with unrolled code."""
    return jax.lax.scan(lambda total, item: (add(item, total), None), total, np.array(items, np.int32))[0]


def _pick(x: Array, positions: Array, axis: int = -1) -> Array:
    return x.at[(..., positions) if axis else positions].get(mode="promise_in_bounds")


def _add_entry(cell: Array, x: Array, v: Array, entry: Array, total: Array) -> Array:
    return histogram(total, cell[entry], x[entry][:, None] * v)


def _add_pair(outer: Array, inner: Array, x: Array, w: Array, pair: Array, total: Array) -> Array:
    a, b = pair
    return histogram(total, outer[a] + inner[b], (x[a] * x[b] * jnp.where(a == b, 0.5, 1.0))[:, None] * w)
