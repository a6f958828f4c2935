"""The design matrix of the random effects, which is never built.

The effects b of all levels are one vector: grouping after grouping, and level after level. A matrix over
them, such as ZᵀWZ or a covariance, is kept as *blocks*: for a grouping with itself, one small matrix for each
level, and for two groupings, one for each pair of their levels that share a row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import jax
import numpy as np
import scipy.sparse as sp

from jaxglm.design.groupings import RANDOM, levels_key
from jaxglm.design.products import Block
from jaxglm.engine.storage.store import Store

GroupingPair = tuple[int, int]
Blocks = dict[GroupingPair, np.ndarray]
# For each grouping, the predictor that each of its effects enters.
Owners = tuple[tuple[str, ...], ...]


def pair_key(pair: GroupingPair) -> str:
    """The stored column of each row's place among the blocks of two groupings."""
    return levels_key(pair[0]) if pair[0] == pair[1] else f"{RANDOM}pairs {pair[0]} {pair[1]}"


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """The groupings' numbers of levels and their effects, and the pairs of levels that share a row."""

    sizes: tuple[int, ...]
    owners: Owners
    crossings: dict[GroupingPair, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, store: Store, sizes: tuple[int, ...], owners: Owners) -> tuple[RandomDesign, Store]:
        """The design, and the store with the columns that it needs."""
        cells = {
            pair: _distinct(np.concatenate(store.each(partial(_distinct_cells, pair, sizes))))
            for pair in combinations(range(len(sizes)), 2)
        }
        crossings = {pair: np.divmod(found, sizes[pair[1]]) for pair, found in cells.items()}
        if cells:
            store = store.with_columns(partial(_places, cells, sizes))
        return cls(sizes, owners, crossings), store

    @cached_property
    def shapes(self) -> dict[GroupingPair, tuple[int, int, int]]:
        """The shape of each array of blocks."""
        counts = {(r, r): size for r, size in enumerate(self.sizes)}
        counts |= {pair: len(levels[0]) for pair, levels in self.crossings.items()}
        return {(r, s): (count, len(self.owners[r]), len(self.owners[s])) for (r, s), count in counts.items()}

    @cached_property
    def spans(self) -> list[slice]:
        """Each grouping's place in the vector of effects."""
        lengths = [size * len(owners) for size, owners in zip(self.sizes, self.owners, strict=True)]
        return [
            slice(end - length, end) for length, end in zip(lengths, np.cumsum(lengths).tolist(), strict=True)
        ]

    @property
    def size(self) -> int:
        return self.spans[-1].stop if self.spans else 0

    def split(self, effects: np.ndarray) -> list[np.ndarray]:
        """Views of a vector, or of a matrix with such columns, by grouping, level and effect."""
        return [
            effects[span].reshape(size, len(owners), *effects.shape[1:])
            for span, size, owners in zip(self.spans, self.sizes, self.owners, strict=True)
        ]

    def join(self, parts: Sequence[np.ndarray], columns: tuple[int, ...] = ()) -> np.ndarray:
        flat = [part.reshape(len(part) * part.shape[1], *columns) for part in parts]
        return flat[0] if len(flat) == 1 else np.concatenate([np.zeros((0, *columns)), *flat])

    def times(self, matrices: Sequence[np.ndarray], effects: np.ndarray) -> np.ndarray:
        """Multiply each level's effects by its grouping's matrix, or by one for that level."""
        parts = zip(matrices, self.split(effects), strict=True)
        return self.join([by_level(matrix, part) for matrix, part in parts], effects.shape[1:])

    def product(self, blocks: Blocks, effects: np.ndarray) -> np.ndarray:
        """Multiply a vector or a matrix by the symmetric matrix that the blocks make up."""
        result = self.times([blocks[r, r] for r in range(len(self.sizes))], effects)
        parts = self.split(effects)
        totals = self.split(result)
        for (r, s), levels in self.crossings.items():
            for i, j in np.ndindex(self.shapes[r, s][1:]):
                cross = sp.coo_array((blocks[r, s][:, i, j], levels), (self.sizes[r], self.sizes[s]))
                totals[r][:, i] += cross @ parts[s][:, j]
                totals[s][:, j] += cross.T @ parts[r][:, i]
        return result


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply stacks of small matrices. NumPy's own product is slow for those of one number."""
    return left * right if left.shape[-1] == 1 else left @ right


def by_level(matrices: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Multiply each level's vector of effects, or its matrix of them, by one matrix or by its own."""
    return product(matrices, effects) if effects.ndim == 3 else product(matrices, effects[..., None])[..., 0]


def matrix_roots(covariances: np.ndarray) -> np.ndarray:
    """For each small covariance C, an R with RRᵀ = C, even if it is singular."""
    if covariances.shape[-1] == 1:
        return np.sqrt(covariances.clip(0))
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(values.clip(0))[:, None, :]


def transformed(blocks: Blocks, matrices: Sequence[np.ndarray]) -> Blocks:
    """The blocks of M A Mᵀ, where M has each grouping's matrix for each of its levels."""
    return {(r, s): product(product(matrices[r], block), matrices[s].T) for (r, s), block in blocks.items()}


def _cells(pair: GroupingPair, sizes: tuple[int, ...], block: Block) -> np.ndarray:
    first, second = jax.device_get([block.columns[levels_key(grouping)] for grouping in pair])
    return first.astype(np.int64) * sizes[pair[1]] + second


def _distinct(cells: np.ndarray) -> np.ndarray:
    """In rising order. `np.unique` hashes first, which is many times slower than this sort."""
    cells = np.sort(cells)
    return cells[np.diff(cells, prepend=-1) > 0]


def _distinct_cells(pair: GroupingPair, sizes: tuple[int, ...], block: Block) -> np.ndarray:
    return _distinct(_cells(pair, sizes, block)[: len(block.rows)])


def _places(
    cells: dict[GroupingPair, np.ndarray], sizes: tuple[int, ...], block: Block
) -> dict[str, jax.Array]:
    # Padding has the levels 0, whose cell sorts first whether or not it occurs.
    places = {}
    for pair, found in cells.items():
        by_row = _cells(pair, sizes, block)
        # In rising order, each search starts in the cache.
        order = np.argsort(by_row)
        places[pair_key(pair)] = codes = np.empty(len(order), np.int32)
        codes[order] = np.searchsorted(found, by_row[order])
    return jax.device_put(places)
