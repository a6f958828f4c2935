"""Passes over the design alone, which need no likelihood."""

from __future__ import annotations

import jax
import numpy as np

from jaxglm.design.crosses import Cross
from jaxglm.design.products import Block, Columns, Sums, Weights, times
from jaxglm.engine.linalg.information import Information, InformationSum
from jaxglm.engine.rows import RowFunction, row_values
from jaxglm.engine.storage.devices import OnEachDevice
from jaxglm.engine.storage.store import Store
from jaxglm.tracing import sent


def column_sums(store: Store, columns: Columns, function: RowFunction) -> np.ndarray:
    """Xᵀv, for the v that a row function makes of the stored columns."""

    def add(sums: Sums, block: Block) -> None:
        columns.footprint.add_transposed(sums, "v", block, row_values(function, block.columns))

    return columns.transposed(store.sum(add), "v")


def gram(store: Store, columns: Columns, outer: np.ndarray, head: int | None = None) -> Information:
    """XᵀX over the rows in use, or over those among the first `head`, divided by their number.

    Weights play no part, so a light row still tells two columns apart. `outer` is its diagonal block.
    """
    cross = Cross(columns, columns)
    total = InformationSum(columns.size, outer)
    stop = head or store.count
    maps = OnEachDevice(cross.maps)

    def add(sums: Sums, block: Block) -> None:
        if block.rows.start < stop:
            remaining = sent(np.int64(stop - block.rows.start))
            cross.plan.add(sums, "gram", block, _in_use(block.columns["replicate"], remaining), maps.here())

    sums = store.sum(add)
    count = max(cross.total_weight(sums, "gram"), 1)
    for rows, others, part in cross.parts(sums, "gram"):
        total.add(rows, others, part / count)
    return total.result()


@jax.jit
def _in_use(replicate: jax.Array, stop: jax.Array) -> jax.Array:
    return ((replicate > 0) & (jax.lax.iota(int, len(replicate)) < stop)).astype(float)


def largest_move(store: Store, weights: np.ndarray) -> float:
    """The largest |Z @ weights| among the rows in use."""
    shared = OnEachDevice(Weights.of(store.layout, weights))
    return float(
        max(store.each(lambda block: _largest(times(block, shared.here()), block.columns["replicate"])))
    )


@jax.jit
def _largest(x: jax.Array, replicate: jax.Array) -> jax.Array:
    return (abs(x) * (replicate > 0)).max()
