"""The products Xβ and Xᵀv on one block of rows. `crosses.py` has the third product, XᵀWX.

X is the stored columns Z times a sparse map. `times` gives Zb. A `Footprint` adds a block's Zᵀv to running
sums, and `Columns` reads Xᵀv from them.

Each kernel handles one slot and knows nothing of the model, so it compiles quickly
and once. Sums are added in place: a fresh histogram for each block costs more than filling it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxglm.design.in_place import NumbersInPlace
from jaxglm.design.layout import CellColumns, Layout, Slot
from jaxglm.tracing import for_accelerator, received, sent

# The running sums of a pass. A caller only gives each product a label: the keys are the product's own affair.
Sums = dict[Hashable, Any]
# Zᵀv, cut into its parts: that of the numeric rows (None), and that of each slot.
BySlot = dict[Slot | None, np.ndarray]
# With no more numeric rows than this, plain arithmetic beats the ways that suit a wide matrix.
NARROW = 8
# An accelerator spreads a histogram over copies with up to this many cells in all, which its cache holds.
_SPREAD_CELLS = 1 << 20


class Block(NamedTuple):
    """Encoded rows, which stand at `rows` among all. Padding and rows left out have 0 in "replicate".

    `numbers` is the matrix of numeric rows, or `NumbersInPlace` that stand for it.
    """

    codes: list[Any]
    numbers: Any
    columns: dict[str, Any]
    rows: range

    @property
    def length(self) -> int:
        """The number of rows with the padding."""
        return self.numbers.shape[1]

    @property
    def is_in_place(self) -> bool:
        return isinstance(self.numbers, NumbersInPlace)

    @property
    def numeric(self) -> Any:
        """The matrix of numeric rows. If they are in place, it is made anew each time."""
        return jax.device_put(self.numbers.matrix()) if self.is_in_place else self.numbers

    @property
    def arrays(self) -> tuple[list[Any], Any, dict[str, Any]]:
        return self.codes, self.numeric, self.columns

    def copied(self) -> Block:
        """The block with its matrix made, for work that reads that several times."""
        return self._replace(numbers=self.numeric)


class Weights(NamedTuple):
    """The vector b of the product Zb, split into the weights of the numeric rows and of each slot."""

    numeric: Any
    slots: dict[Slot, Any]

    @classmethod
    def of(cls, layout: Layout, b: np.ndarray) -> Weights:
        return cls(b[: layout.width], {slot: b[span] for slot, span in layout.spans.items() if b[span].any()})


@jax.jit
def _numeric_times(numeric: Array, b: Array) -> Array:
    if len(numeric) > NARROW:
        return b @ numeric
    # As plain arithmetic, it merges with the look-ups. The first row is all ones.
    return sum((b[row] * numeric[row] for row in range(1, len(numeric))), jnp.full(numeric.shape[1], b[0]))


@partial(jax.jit, donate_argnums=0)
def _add_lookup(total: Array, codes: Array, table: Array, x: Array | None) -> Array:
    values = table.at[codes].get(mode="promise_in_bounds")
    return total + (values if x is None else values * x)


@jax.jit
def _row(numeric: Array, index: Array) -> Array:
    return numeric[index]


def numeric_row(block: Block, index: int) -> Array:
    if block.is_in_place:
        return block.numbers.times(np.eye(block.numbers.shape[0])[index])
    return _row(block.numeric, sent(np.int32(index)))


@partial(jax.jit, donate_argnums=0)
def add_numeric(total: Array, numeric: Array, v: Array) -> Array:
    return total + numeric @ v


def histogram(total: Array, codes: Array, v: Array) -> Array:
    """Add each row of v to the row of `total` that its code names."""
    axes = jax.lax.ScatterDimensionNumbers(tuple(range(1, v.ndim)), (0,), (0,))
    if not for_accelerator.value:
        # Twice as fast as `.at[codes].add`, which first widens the codes.
        return jax.lax.scatter_add(total, codes[:, None], v, axes, mode="promise_in_bounds")
    # Each add is atomic there, and those to one address wait in line. So neighbouring rows go to different
    # copies, and rows of zeros, such as the padding, are dropped by an index out of range.
    size = len(total)
    copies = max(min(_SPREAD_CELLS, v.size) // total.size, 1)
    cell = jax.lax.iota(jnp.int32, len(codes)) % copies * size + codes.astype(jnp.int32)
    cell = jnp.where((v != 0).reshape(len(v), -1).any(axis=1), cell, copies * size)
    spread = jnp.zeros((copies * size, *total.shape[1:]), total.dtype)
    spread = jax.lax.scatter_add(spread, cell[:, None], v, axes, mode="drop")
    return total + spread.reshape(copies, *total.shape).sum(axis=0)


_add_histogram = jax.jit(histogram, donate_argnums=0)


def add_to(sums: Sums, key: Hashable, shape: tuple[int, ...], kernel: Any, *arguments: Any) -> None:
    sums[key] = kernel(sums[key] if key in sums else sent(np.zeros(shape)), *arguments)


def add_on_host(sums: Sums, more: Mapping) -> None:
    with np.errstate(all="ignore"):
        for key, value in zip(more, received(list(more.values())), strict=True):
            sums[key] = sums.get(key, 0.0) + value


def add_by_code(sums: Sums, key: Hashable, size: int, codes: Array, v: Array) -> None:
    add_to(sums, key, (size, *v.shape[1:]), _add_histogram, codes, v)


def scaled(block: Block, v: Array, *slots: Slot) -> Array:
    for slot in slots:
        if slot.numeric:
            v = v * numeric_row(block, slot.numeric)
    return v


def times(block: Block, b: Weights) -> Array:
    total = block.numbers.times(b.numeric) if block.is_in_place else _numeric_times(block.numeric, b.numeric)
    for slot, table in b.slots.items():
        x = numeric_row(block, slot.numeric) if slot.numeric else None
        total = _add_lookup(total, block.codes[slot.pack], table, x)
    return total


def dense_if_full(matrix: sp.csr_array | sp.csc_array) -> Any:
    """The columns of a curve that is stored as codes fill their matrix, and BLAS is then far quicker."""
    return matrix.toarray() if 2 * matrix.nnz > matrix.shape[0] * matrix.shape[1] else matrix


def stored_rows(layout: Layout, block: Block) -> sp.csr_array:
    """The matrix Z itself, for a few rows in NumPy."""
    count = block.numeric.shape[1]
    parts = [sp.csr_array(block.numeric.T)]
    for slot in layout.slots:
        entries = block.numeric[slot.numeric], (np.arange(count), block.codes[slot.pack].astype(int))
        parts.append(sp.csr_array(entries, shape=(count, layout.packs[slot.pack].size)))
    return sp.csr_array(sp.hstack(parts))


class Footprint(NamedTuple):
    """The shapes that compiled code depends on: a design matrix's numeric rows, and its slots' sizes."""

    width: int
    slots: tuple[tuple[Slot, int], ...]

    @classmethod
    def of(cls, layout: Layout, slots: Iterable[Slot]) -> Footprint:
        return cls(layout.width, tuple((slot, layout.packs[slot.pack].size) for slot in slots))

    @classmethod
    def of_cells(cls, layout: Layout, cells: CellColumns) -> Footprint:
        """The footprint of all the cells of a design, whether or not they have coefficients."""
        is_used = np.diff(cells.stored.indptr) + np.diff(cells.indicator.indptr) > 0
        return cls.of(layout, [slot for slot, span in layout.spans.items() if is_used[span].any()])

    def add_transposed(self, sums: Sums, label: Hashable, block: Block, v: Array) -> None:
        if block.is_in_place:
            add_on_host(sums, {(label, None): block.numbers.transposed_times(np.asarray(v))})
        else:
            add_to(sums, (label, None), (self.width,), add_numeric, block.numeric, v)
        for slot, size in self.slots:
            add_by_code(sums, (label, slot), size, block.codes[slot.pack], scaled(block, v, slot))


@dataclass(frozen=True, eq=False)
class Columns:
    """The design matrix X = Z @ matrix. Its `footprint` adds a block to running sums."""

    layout: Layout
    matrix: sp.csr_array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def pieces(self) -> dict[Slot | None, tuple[np.ndarray, sp.csc_array]]:
        """For each slot in use, the columns of X that it enters and the map to them.

        The key None stands for the numeric rows.
        """
        pieces = {}
        for slot, span in [(None, slice(0, self.layout.width)), *self.layout.spans.items()]:
            starts = self.matrix.indptr[span.start : span.stop + 1]
            entries = slice(starts[0], starts[-1])
            used, places = np.unique_inverse(self.matrix.indices[entries])
            if len(used) or slot is None:
                # A copy, as SciPy may sort either matrix's entries in place.
                compressed = self.matrix.data[entries].copy(), places, starts - starts[0]
                pieces[slot] = (used, sp.csc_array(compressed, (len(used), span.stop - span.start)))
        return pieces

    @property
    def slots(self) -> list[Slot]:
        return [slot for slot in self.pieces if slot is not None]

    @property
    def cost(self) -> float:
        """The rough cost of Xθ and Xᵀv together, in nanoseconds a row."""
        return 1.7 * len(self.slots) + self.layout.width

    @cached_property
    def footprint(self) -> Footprint:
        return Footprint.of(self.layout, self.slots)

    def transposed(self, sums: Sums, label: Hashable) -> np.ndarray:
        """Read Xᵀv from the sums that `add_transposed` made."""
        return self.from_slots({slot: sums[label, slot] for slot in self.pieces})

    def from_slots(self, by_slot: BySlot) -> np.ndarray:
        """Xᵀv from Zᵀv."""
        result = np.zeros((self.size, *by_slot[None].shape[1:]))
        for slot, (columns, to_columns) in self.pieces.items():
            result[columns] += to_columns @ by_slot[slot]
        return result
