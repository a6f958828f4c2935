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


class QuadraticForm(NamedTuple):
    """C in the columns of Z, cut into parts. A part off the diagonal is doubled, to stand for its mirror."""

    numeric: Array
    with_numeric: dict[Slot, Array]
    pairs: dict[tuple[Slot, Slot], Array]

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
        dense = {}
        for slot, span in spans.items():
            rows = columns.matrix[span]
            used = np.unique(rows.indices)
            dense[slot] = dense_if_full(rows[:, used]) @ factor[used]
        sparse = {
            slot: columns.matrix[span] @ sp.diags_array(np.sqrt(diagonal)) for slot, span in spans.items()
        }

        def part(s: Slot | None, t: Slot | None) -> Any:
            if s is not None and t is not None and s.pack == t.pack:
                table = np.einsum("ij,ij->i", dense[s], dense[t]) + sparse[s].multiply(sparse[t]).sum(axis=1)
                if s == t and of_zones is not None:
                    table += of_zones(columns.matrix[spans[s]])
            else:
                table = dense[s] @ dense[t].T
                entries = sp.coo_array(sparse[s] @ sparse[t].T)
                table[entries.row, entries.col] += entries.data
            table *= 1 if s == t else 2
            return table

        pairs = {(s, t): part(s, t) for s, t in combinations_with_replacement(columns.slots, 2)}
        return cls(part(None, None), {slot: part(slot, None) for slot in columns.slots}, pairs)

    def __call__(self, block: Block) -> Array:
        total = _among_numeric(block.numeric, self.numeric)
        for s, table in self.with_numeric.items():
            total = _add_with_numeric(
                total, table, block.codes[s.pack], block.numeric, jax.device_put(s.numeric)
            )
        for (s, t), table in self.pairs.items():
            codes = (block.codes[s.pack], block.codes[t.pack])[: table.ndim]
            total = _add_pair(total, table, codes, block.numeric, *jax.device_put((s.numeric, t.numeric)))
        return total


@jax.jit
def _among_numeric(numeric: Array, table: Array) -> Array:
    return (numeric * (table @ numeric)).sum(axis=0)


@partial(jax.jit, donate_argnums=0)
def _add_with_numeric(total: Array, table: Array, codes: Array, numeric: Array, row: int) -> Array:
    return total + numeric[row] * jnp.sum(table[codes] * numeric.T, axis=1)


@partial(jax.jit, donate_argnums=0)
def _add_pair(total: Array, table: Array, codes: tuple[Array, ...], numeric: Array, s: int, t: int) -> Array:
    return total + table[codes] * numeric[s] * numeric[t]
