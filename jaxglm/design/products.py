"""The three products Zb, Zᵀv and ZᵀWZ on one block of rows, and their sums in a predictor's coordinates.

Each kernel handles one slot or one pair of slots and knows nothing of the model, so it compiles quickly
and once. Sums are added in place: a fresh histogram for each block costs more than filling it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxglm.design.layout import Layout, Slot

Sums = dict[Hashable, Any]
# With this few numeric rows, one plain product beats the loop of `_add_gram`.
_NARROW = 8
# The rows in a piece that fits the cache. Past the width below, a quarter as many do.
_GRAM_PIECE = 1024
_WIDE = 16
# A table with more cells than this costs more to clear and to read than a sparse one does to sort.
_DENSE_TABLE = 1 << 22


class Block(NamedTuple):
    """Encoded rows, which stand at `rows` among all. Padding and rows left out have 0 in "replicate"."""

    codes: list[Any]
    numeric: Any
    columns: dict[str, Any]
    rows: range


class Weights(NamedTuple):
    """The b of Zb, cut into its parts."""

    numeric: Any
    slots: dict[Slot, Any]

    @classmethod
    def of(cls, layout: Layout, b: np.ndarray) -> Weights:
        return cls(b[: layout.width], {slot: b[span] for slot, span in layout.spans.items() if b[span].any()})


@jax.jit
def _numeric_times(numeric: Array, b: Array) -> Array:
    return b @ numeric


@partial(jax.jit, donate_argnums=0)
def _add_lookup(total: Array, codes: Array, table: Array, x: Array | None) -> Array:
    values = table.at[codes].get(mode="promise_in_bounds")
    return total + (values if x is None else values * x)


@jax.jit
def _row(numeric: Array, index: Array) -> Array:
    return numeric[index]


def numeric_row(block: Block, index: int) -> Array:
    return _row(block.numeric, jax.device_put(np.int32(index)))


@partial(jax.jit, donate_argnums=0)
def _add_numeric(total: Array, numeric: Array, v: Array) -> Array:
    return total + numeric @ v


def histogram(total: Array, codes: Array, v: Array) -> Array:
    # Twice as fast as `.at[codes].add`, which first widens the codes.
    axes = jax.lax.ScatterDimensionNumbers(tuple(range(1, v.ndim)), (0,), (0,))
    return jax.lax.scatter_add(total, codes[:, None], v, axes, mode="promise_in_bounds")


_add_histogram = jax.jit(histogram, donate_argnums=0)


@partial(jax.jit, donate_argnums=0)
def _add_joint_histogram(total: Array, left: Array, right: Array, w: Array) -> Array:
    kind = jnp.uint16 if total.size <= 1 << 16 else jnp.uint32
    cell = left.astype(kind) * kind(total.shape[1]) + right.astype(kind)
    return histogram(total.ravel(), cell, w).reshape(total.shape)


@partial(jax.jit, donate_argnums=0)
def _add_gram(total: Array, numeric: Array, w: Array) -> Array:
    """Add NWNᵀ for the numeric rows N. A CPU takes pieces that stay in the cache and on one thread."""
    rows = _GRAM_PIECE // (4 if len(numeric) > _WIDE else 1)

    def add(piece: Array, total: Array) -> Array:
        x = jax.lax.dynamic_slice_in_dim(numeric, piece * rows, rows, axis=1)
        return total + (x * jax.lax.dynamic_slice_in_dim(w, piece * rows, rows)[None]) @ x.T

    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.fori_loop(0, len(w) // rows, add, total),
        default=lambda: total + (numeric * w[None]) @ numeric.T,
    )


@jax.jit
def _weighted_rows(numeric: Array, w: Array) -> Array:
    return (numeric * w[None]).T


def _add(sums: Sums, key: Hashable, shape: tuple[int, ...], kernel: Any, *arguments: Array) -> None:
    sums[key] = kernel(sums[key] if key in sums else jax.device_put(np.zeros(shape)), *arguments)


def add_by_code(sums: Sums, key: Hashable, size: int, codes: Array, v: Array) -> None:
    _add(sums, key, (size, *v.shape[1:]), _add_histogram, codes, v)


def add_by_pair(
    sums: Sums, key: Hashable, shape: tuple[int, int], left: Array, right: Array, w: Array
) -> None:
    """Add w to a table by two codes. The cross of two large factors is mostly empty, so it is kept sparse."""
    if shape[0] * shape[1] <= _DENSE_TABLE:
        _add(sums, key, shape, _add_joint_histogram, left, right, w)
        return
    rows, columns, values = jax.device_get((left, right, w))
    table = sp.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)
    sums[key] = sums[key] + table if key in sums else table


def _scaled(block: Block, v: Array, *slots: Slot) -> Array:
    for slot in slots:
        if slot.numeric:
            v = v * numeric_row(block, slot.numeric)
    return v


def times(block: Block, b: Weights) -> Array:
    total = _numeric_times(block.numeric, b.numeric)
    for slot, table in b.slots.items():
        x = numeric_row(block, slot.numeric) if slot.numeric else None
        total = _add_lookup(total, block.codes[slot.pack], table, x)
    return total


def stored_rows(layout: Layout, block: Block) -> sp.csr_array:
    """The matrix Z itself, for a few rows in NumPy."""
    count = block.numeric.shape[1]
    parts = [sp.csr_array(block.numeric.T)]
    for slot in layout.slots:
        entries = block.numeric[slot.numeric], (np.arange(count), block.codes[slot.pack].astype(int))
        parts.append(sp.csr_array(entries, shape=(count, layout.packs[slot.pack].size)))
    return sp.csr_array(sp.hstack(parts))


@dataclass(frozen=True, eq=False)
class Columns:
    """The design matrix X = Z @ matrix. Its methods add a block to running sums, or read the sums."""

    layout: Layout
    matrix: sp.csr_array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def pieces(self) -> dict[Slot | None, tuple[np.ndarray, sp.csr_array]]:
        """The columns that the numeric rows (None) and each slot in use enter, with the map to them."""
        pieces = {}
        for slot, span in [(None, slice(self.layout.width)), *self.layout.spans.items()]:
            part = self.matrix[span]
            used = np.unique(part.indices)
            if len(used) or slot is None:
                pieces[slot] = (used, sp.csr_array(part[:, used].T))
        return pieces

    @property
    def slots(self) -> list[Slot]:
        return [slot for slot in self.pieces if slot is not None]

    @property
    def cost(self) -> float:
        """The rough cost of Xθ and Xᵀv together, in nanoseconds a row."""
        return 4 * len(self.slots) + 2 * self.layout.width

    def add_transposed(self, sums: Sums, key: Hashable, block: Block, v: Array) -> None:
        _add(sums, (key, None), (self.layout.width,), _add_numeric, block.numeric, v)
        for slot in self.slots:
            size = self.layout.packs[slot.pack].size
            add_by_code(sums, (key, slot), size, block.codes[slot.pack], _scaled(block, v, slot))

    def transposed(self, sums: Sums, key: Hashable) -> np.ndarray:
        """Read Xᵀv from the sums that `add_transposed` made."""
        result = np.zeros(self.size)
        for slot, (columns, to_columns) in self.pieces.items():
            result[columns] += to_columns @ sums[key, slot]
        return result


@dataclass(frozen=True, eq=False)
class Cross:
    """XₐᵀWXᵦ, for two design matrices over the same stored rows."""

    left: Columns
    right: Columns

    @cached_property
    def slots(self) -> list[Slot]:
        return sorted({*self.left.slots, *self.right.slots})

    @cached_property
    def pairs(self) -> list[tuple[Slot, Slot]]:
        left = self.left.slots
        right = self.right.slots
        return [
            (s, t)
            for s, t in combinations(self.slots, 2)
            if s.pack != t.pack and ((s in left and t in right) or (t in left and s in right))
        ]

    @property
    def cost(self) -> float:
        """The rough cost of the product, in nanoseconds a row."""
        width = self.left.layout.width
        return 4 * len(self.pairs) + 2 * width * len(self.slots) + 2 * width + width**2 / 6

    def add(self, sums: Sums, key: Hashable, block: Block, w: Array) -> None:
        layout = self.left.layout
        weighted: dict[int, Array] = {}
        if self.slots and layout.width <= _NARROW:
            weighted[0] = _weighted_rows(block.numeric, w)
            _add(sums, (key, None, None), (layout.width,) * 2, _add_numeric, block.numeric, weighted[0])
        else:
            _add(sums, (key, None, None), (layout.width,) * 2, _add_gram, block.numeric, w)
        for slot in sorted(self.slots, key=lambda slot: slot.numeric):
            if slot.numeric not in weighted:
                weighted = {slot.numeric: _weighted_rows(block.numeric, _scaled(block, w, slot))}
            size = layout.packs[slot.pack].size
            add_by_code(sums, (key, slot, None), size, block.codes[slot.pack], weighted[slot.numeric])
        for s, t in self.pairs:
            shape = (layout.packs[s.pack].size, layout.packs[t.pack].size)
            add_by_pair(
                sums, (key, s, t), shape, block.codes[s.pack], block.codes[t.pack], _scaled(block, w, s, t)
            )

    def parts(self, sums: Sums, key: Hashable) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """Read the product from the sums, as dense or sparse blocks with their rows and columns."""
        symmetric = self.left is self.right
        for s, (rows, left) in self.left.pieces.items():
            for t, (columns, right) in self.right.pieces.items():
                if s is not None and t is not None and s.pack == t.pack:
                    # A row has one code in a pack, so this part of ZᵀWZ is diagonal.
                    yield rows, columns, left.multiply(sums[key, s, None][:, t.numeric]) @ right.T
                elif (key, s, t) in sums:
                    values = (right @ (left @ sums[key, s, t]).T).T
                    yield rows, columns, values
                    if symmetric and s != t:
                        yield columns, rows, values.T
                elif not symmetric:
                    yield rows, columns, left @ (right @ sums[key, t, s]).T


@dataclass(frozen=True)
class LevelCross:
    """The sums of w × X within each level of a grouping factor, which is not among the stored columns."""

    columns: Columns

    def add(self, sums: Sums, key: Hashable, block: Block, size: int, codes: Array, w: Array) -> None:
        add_by_code(sums, (key, None), size, codes, _weighted_rows(block.numeric, w))
        for slot in self.columns.slots:
            shape = (size, self.columns.layout.packs[slot.pack].size)
            add_by_pair(sums, (key, slot), shape, codes, block.codes[slot.pack], _scaled(block, w, slot))

    def result(self, sums: Sums, key: Hashable) -> np.ndarray:
        result = np.zeros((len(sums[key, None]), self.columns.size))
        for slot, (columns, to_columns) in self.columns.pieces.items():
            part = sums[key, slot] @ to_columns.T
            result[:, columns] += part if isinstance(part, np.ndarray) else part.toarray()
        return result
