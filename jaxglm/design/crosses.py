"""The product ZᵀWZ on one block of rows, and its sum in the coordinates of two predictors."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxglm.design.layout import PACK_CODES, Slot, aligned_zeros
from jaxglm.design.products import (
    NARROW,
    Block,
    Columns,
    Footprint,
    Sums,
    add_by_code,
    add_numeric,
    add_on_host,
    add_to,
    dense_if_full,
    histogram,
    scaled,
)

# The rows in a piece that fits the cache. Past the width below, a quarter as many do.
_GRAM_PIECE = 1024
_WIDE = 16
# A table with more cells than this costs more to clear and to read than a sparse one does to sort.
_DENSE_TABLE = 1 << 22
# A pack that enters no more columns than this has its tables summed into those on the device.
_FEW_COLUMNS = 32
# From this many such pairs, it pays to compile a loop over them.
_MANY_PAIRS = 15


@partial(jax.jit, donate_argnums=0)
def _add_joint_histogram(total: Array, left: Array, right: Array, w: Array) -> Array:
    kind = jnp.uint16 if total.size <= 1 << 16 else jnp.uint32
    cell = left.astype(kind) * kind(total.shape[1]) + right.astype(kind)
    return histogram(total.ravel(), cell, w).reshape(total.shape)


@partial(jax.jit, donate_argnums=0)
def _add_mapped_histogram(total: Array, to_columns: Array, left: Array, right: Array, w: Array) -> Array:
    """Sum a pair's table into the left pack's few columns at once, while it is still in the cache."""
    table = jnp.zeros((to_columns.shape[1], total.shape[1]))
    return total + to_columns @ _add_joint_histogram(table, left, right, w)


@partial(jax.jit, static_argnums=1, donate_argnums=0)
def _add_mapped_histograms(
    total: Array,
    pairs: tuple[SlotPair, ...],
    maps: Mapping[Slot, Array],
    codes: Mapping[Slot, Array],
    w: Array,
) -> Array:
    """The same for many pairs of one-byte packs, in a loop that keeps using one table."""
    firsts = jnp.stack(list(maps.values()))
    stacked = jnp.stack(list(codes.values()))
    places = [(list(maps).index(s), list(codes).index(s), list(codes).index(t)) for s, t, _ in pairs]

    def of_pair(place: Array) -> Array:
        table = jnp.zeros((PACK_CODES, PACK_CODES))
        return firsts[place[0]] @ _add_joint_histogram(table, stacked[place[1]], stacked[place[2]], w)

    return total + jax.lax.map(of_pair, jnp.array(places))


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


def add_by_pair(
    sums: Sums, key: Hashable, shape: tuple[int, int], left: Array, right: Array, w: Array
) -> None:
    """Add w to a table by two codes. The cross of two large factors is mostly empty, so it is kept sparse."""
    if shape[0] * shape[1] <= _DENSE_TABLE:
        add_to(sums, key, shape, _add_joint_histogram, left, right, w)
        return
    rows, columns, values = jax.device_get((left, right, w))
    table = sp.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)
    sums[key] = sums[key] + table if key in sums else table


class SlotPair(NamedTuple):
    """Two slots of different packs, whose cross is summed in one table.

    If it `is_mapped`, the table is indexed by the first slot's columns, and not by its codes.
    """

    first: Slot
    second: Slot
    is_mapped: bool


class CrossPlan(NamedTuple):
    """The shapes of a `Cross`, which are all that its compiled code depends on."""

    footprint: Footprint
    pairs: tuple[SlotPair, ...]

    @property
    def has_sparse_table(self) -> bool:
        sizes = dict(self.footprint.slots)
        return any(sizes[pair.first] * sizes[pair.second] > _DENSE_TABLE for pair in self.pairs)

    @property
    def looped(self) -> tuple[SlotPair, ...]:
        """The pairs whose tables are made in one loop, and kept in one array."""
        plain = [slot for slot, size in self.footprint.slots if size == PACK_CODES and not slot.numeric]
        pairs = tuple(pair for pair in self.pairs if pair.is_mapped and {pair.first, pair.second} <= {*plain})
        return pairs if len(pairs) >= _MANY_PAIRS else ()

    def add(self, sums: Sums, label: Hashable, block: Block, w: Array, maps: Mapping[Slot, Any]) -> None:
        width = self.footprint.width
        sizes = dict(self.footprint.slots)
        weighted: dict[int, Array] = {}
        if block.is_in_place:
            add_on_host(sums, {(label, None, None): block.numbers.gram(np.asarray(w))})
            block = block.copied() if sizes else block
        elif sizes and width <= NARROW:
            weighted[0] = _weighted_rows(block.numeric, w)
            add_to(sums, (label, None, None), (width, width), add_numeric, block.numeric, weighted[0])
        else:
            add_to(sums, (label, None, None), (width, width), _add_gram, block.numeric, w)
        for slot in sorted(sizes, key=lambda slot: slot.numeric):
            if slot.numeric not in weighted:
                weighted = {slot.numeric: _weighted_rows(block.numeric, scaled(block, w, slot))}
            add_by_code(
                sums, (label, slot, None), sizes[slot], block.codes[slot.pack], weighted[slot.numeric]
            )
        if looped := self.looped:
            codes = {slot: block.codes[slot.pack] for pair in looped for slot in (pair.first, pair.second)}
            shape = (len(looped), _FEW_COLUMNS, PACK_CODES)
            add_to(sums, (label, "looped"), shape, _add_mapped_histograms, looped, maps, codes, w)
        for s, t, is_mapped in sorted(set(self.pairs) - set(looped)):
            by_row = block.codes[s.pack], block.codes[t.pack], scaled(block, w, s, t)
            if is_mapped:
                add_to(sums, (label, s, t), (_FEW_COLUMNS, sizes[t]), _add_mapped_histogram, maps[s], *by_row)
            else:
                add_by_pair(sums, (label, s, t), (sizes[s], sizes[t]), *by_row)


@dataclass(frozen=True, eq=False)
class Cross:
    """XₐᵀWXᵦ, for two design matrices over the same stored rows. Its `plan` adds a block to running sums."""

    left: Columns
    right: Columns

    @cached_property
    def _slots(self) -> list[Slot]:
        return sorted({*self.left.slots, *self.right.slots})

    @cached_property
    def _maps_and_places(self) -> tuple[dict[Slot, np.ndarray], dict[Slot, list[slice]]]:
        maps = {}
        places = {}
        for slot in self._slots:
            if self.left.layout.packs[slot.pack].size > PACK_CODES:
                continue
            left, right = (
                side.pieces[slot][1].toarray() if slot in side.pieces else np.zeros((0, PACK_CODES))
                for side in (self.left, self.right)
            )
            start = 0 if np.array_equal(left, right) else len(left)
            if start + len(right) <= _FEW_COLUMNS:
                places[slot] = [slice(len(left)), slice(start, start + len(right))]
                maps[slot] = aligned_zeros((_FEW_COLUMNS, PACK_CODES), np.float64)
                maps[slot][places[slot][0]] = left
                maps[slot][places[slot][1]] = right
        return maps, places

    @property
    def maps(self) -> dict[Slot, np.ndarray]:
        """For each slot that enters few columns, the map from its codes to those of both sides."""
        return self._maps_and_places[0]

    @cached_property
    def plan(self) -> CrossPlan:
        left = self.left.slots
        right = self.right.slots
        packs = self.left.layout.packs
        pairs = []
        for s, t in combinations(self._slots, 2):
            if s.pack != t.pack and ((s in left and t in right) or (t in left and s in right)):
                first, second = (t, s) if t in self.maps and s not in self.maps else (s, t)
                is_dense = PACK_CODES * packs[second.pack].size <= _DENSE_TABLE
                pairs.append(SlotPair(first, second, first in self.maps and is_dense))
        return CrossPlan(Footprint.of(self.left.layout, self._slots), tuple(pairs))

    @property
    def cost(self) -> float:
        """The rough cost of the product, in nanoseconds a row."""
        width = self.left.layout.width
        return 3.2 * len(self.plan.pairs) + 0.75 * width * len(self._slots) + 3 * width + width**2 / 30

    @cached_property
    def _pieces(self) -> list[dict[Slot | None, tuple[np.ndarray, Any]]]:
        """The `Columns.pieces` of the left and right design matrices.

        The small ones are dense, as SciPy takes long to start a sparse product.
        """
        maps, places = ({}, {}) if self.plan.has_sparse_table else self._maps_and_places
        return [
            {
                slot: (columns, maps[slot][places[slot][index]] if slot in maps else dense_if_full(matrix))
                for slot, (columns, matrix) in side.pieces.items()
            }
            for index, side in enumerate((self.left, self.right))
        ]

    def total_weight(self, sums: Sums, label: Hashable) -> float:
        """The sum of W, since the first stored column is all ones."""
        return float(sums[label, None, None][0, 0])

    def parts(self, sums: Sums, label: Hashable) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """Read the product from the sums, as dense or sparse blocks with their rows and columns."""
        symmetric = self.left is self.right
        if looped := self.plan.looped:
            sums = sums | {
                (label, s, t): table for (s, t, _), table in zip(looped, sums[label, "looped"], strict=True)
            }
        mapped = {(pair.first, pair.second) for pair in self.plan.pairs if pair.is_mapped}

        def by_columns(side: int, s: Any, t: Any) -> Any:
            """A table, with its first slot's codes summed into the columns of one side."""
            if (s, t) in mapped:
                return sums[label, s, t][self._maps_and_places[1][s][side]]
            return self._pieces[side][s][1] @ sums[label, s, t]

        for s, (rows, left) in self._pieces[0].items():
            for t, (columns, right) in self._pieces[1].items():
                if s is not None and t is not None and s.pack == t.pack:
                    # A row has one code in a pack, so this part of ZᵀWZ is diagonal.
                    yield rows, columns, (left * sums[label, s, None][:, t.numeric]) @ right.T
                elif (label, s, t) in sums:
                    values = (right @ by_columns(0, s, t).T).T
                    yield rows, columns, values
                    if symmetric and s != t:
                        yield columns, rows, values.T
                elif not symmetric:
                    yield rows, columns, left @ by_columns(1, t, s).T


@dataclass(frozen=True)
class LevelCross:
    """The sums of w × X within each level of a grouping factor, which is not among the stored columns."""

    columns: Columns

    def add(self, sums: Sums, label: Hashable, block: Block, size: int, codes: Array, w: Array) -> None:
        add_by_code(sums, (label, None), size, codes, _weighted_rows(block.numeric, w))
        for slot in self.columns.slots:
            shape = (size, self.columns.layout.packs[slot.pack].size)
            add_by_pair(sums, (label, slot), shape, codes, block.codes[slot.pack], scaled(block, w, slot))

    def result(self, sums: Sums, label: Hashable) -> np.ndarray:
        result = np.zeros((len(sums[label, None]), self.columns.size))
        for slot, (columns, to_columns) in self.columns.pieces.items():
            part = sums[label, slot] @ to_columns.T
            result[:, columns] += part if isinstance(part, np.ndarray) else part.toarray()
        return result
