"""xᵀCx for each row x of a design matrix, by a table look-up for each pair of slots."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxglm.design.layout import Slot
from jaxglm.design.products import Block, Columns, dense_if_full

# A table with more cells than this is kept as the product of two narrow ones, if it is such a product.
_LARGE_TABLE = 1 << 20


class QuadraticForm(NamedTuple):
    """C in the columns of Z, cut into parts. A part off the diagonal is doubled, to stand for its mirror."""

    numeric: Array
    with_numeric: dict[Slot, Array]
    pairs: dict[tuple[Slot, Slot], Array | tuple[Array, Array]]

    @classmethod
    def of(
        cls,
        columns: Columns,
        diagonal: np.ndarray,
        factor: np.ndarray,
        of_zones: Callable[[sp.csr_array], np.ndarray] | None = None,
    ) -> QuadraticForm:
        """Cut up the matrix C = diag(diagonal) + factor @ factor.T.

        C may have a further part among the zones of one map, which are all in one slot. `of_zones` gives its
        quadratic form.
        """
        layout = columns.layout
        spans = {None: slice(layout.width)} | {slot: layout.spans[slot] for slot in columns.slots}
        rows = {slot: columns.matrix[span] for slot, span in spans.items()}
        used = {slot: np.unique(matrix.indices) for slot, matrix in rows.items()}
        narrow = {slot: dense_if_full(matrix[:, used[slot]]) for slot, matrix in rows.items()}
        dense = {slot: matrix @ factor[used[slot]] for slot, matrix in narrow.items()}
        separate = sp.diags_array(diagonal, shape=(len(diagonal),) * 2)

        def part(s: Slot | None, t: Slot | None) -> Any:
            times = 1 if s == t else 2
            if s is not None and t is not None and s.pack == t.pack:
                table = np.vecdot(dense[s], dense[t]) + rows[s].multiply(rows[t]) @ diagonal
                return times * table + (of_zones(rows[s]) if of_zones and s == t else 0)
            if t is not None and len(dense[s]) * len(dense[t]) > _LARGE_TABLE:
                # A curve has many codes and few columns, and so has a pack of small factors.
                few, other = sorted([s, t], key=lambda slot: len(used[slot]))
                if 2 * len(used[few]) <= len(dense[few]):
                    left = dense[other] @ factor[used[few]].T + (rows[other] @ separate)[:, used[few]]
                    right = times * rows[few][:, used[few]].toarray()
                    return (left, right) if few == t else (right, left)
            table = dense[s] @ dense[t].T
            entries = sp.coo_array(rows[s] @ separate @ rows[t].T)
            table[entries.row, entries.col] += entries.data
            table *= times
            return table

        pairs = {(s, t): part(s, t) for s, t in combinations_with_replacement(columns.slots, 2)}
        return cls(part(None, None), {slot: part(slot, None) for slot in columns.slots}, pairs)

    def __call__(self, block: Block) -> Array:
        block = block.copied()
        total = _among_numeric(block.numeric, self.numeric)
        for s, table in self.with_numeric.items():
            total = _add_with_numeric(
                total, table, block.codes[s.pack], block.numeric, jax.device_put(s.numeric)
            )
        for (s, t), of_pair in self.pairs.items():
            codes = (block.codes[s.pack], block.codes[t.pack])[: 1 + (s.pack != t.pack)]
            total = _add_pair(total, of_pair, codes, block.numeric, *jax.device_put((s.numeric, t.numeric)))
        return total


@jax.jit
def _among_numeric(numeric: Array, table: Array) -> Array:
    return (numeric * (table @ numeric)).sum(axis=0)


@partial(jax.jit, donate_argnums=0)
def _add_with_numeric(total: Array, table: Array, codes: Array, numeric: Array, row: int) -> Array:
    return total + numeric[row] * jnp.sum(table[codes] * numeric.T, axis=1)


@partial(jax.jit, donate_argnums=0)
def _add_pair(total: Array, table: Any, codes: tuple[Array, ...], numeric: Array, s: int, t: int) -> Array:
    if isinstance(table, tuple):
        return total + (table[0][codes[0]] * table[1][codes[1]]).sum(axis=1) * numeric[s] * numeric[t]
    return total + table[codes] * numeric[s] * numeric[t]
