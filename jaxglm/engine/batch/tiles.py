"""Passes over rows that are sorted by member and cut into short *tiles*, each with the rows of one member."""

from __future__ import annotations

from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.design.products import histogram
from jaxglm.engine.objective import Objective
from jaxglm.engine.rows import IN_BOUNDS, RowFunction, Values, replicated, replicated_second_order
from jaxglm.tracing import for_accelerator

# A CPU takes as many tiles at once as have this many rows.
_CPU_ROWS = 1 << 10
# It adds one pair of entries to a Hessian in the time of this many cells of a matrix product.
_CELLS_PER_PAIR = 20


class Entry(NamedTuple):
    """One nonzero entry in each row of a design matrix. A scalar is a column of ones.

    It is at `column[code]` of θ, and is `weight[code]` times a stored numeric row.
    """

    column: Any
    weight: Any


class Part(NamedTuple):
    """A predictor or scalar that varies: its coordinates, and the pack and the numeric row of each entry.

    An entry with no pack is the same for all codes.
    """

    name: str
    start: int
    stop: int
    sources: tuple[tuple[int | None, int], ...]


def entries_of(objective: Objective) -> tuple[tuple[Part, ...], list[list[Entry]]]:
    layout = objective.store.layout
    parts = []
    entries = []
    for name, span in objective.derivatives.spans.items():
        found: list[tuple[tuple[int | None, int], Entry]] = []
        if name in objective.scalars:
            found.append(((None, 0), Entry(np.int32(span.start), np.float64(1))))
        else:
            matrix = objective.predictors[name].columns.matrix
            numeric = matrix[: layout.width].tocoo()
            for row, column, weight in zip(numeric.row, numeric.col, numeric.data, strict=True):
                found.append(((None, int(row)), Entry(np.int32(span.start + column), weight)))
            for slot, codes in layout.spans.items():
                of_slot = matrix[codes]
                counts = np.diff(of_slot.indptr)
                for place in range(counts.max()):
                    at = np.where(counts > place, of_slot.indptr[:-1] + place, 0)
                    columns = (span.start + of_slot.indices[at]).astype(np.int32)
                    found.append((slot, Entry(columns, np.where(counts > place, of_slot.data[at], 0.0))))
        parts.append(Part(name, span.start, span.stop, tuple(source for source, _ in found)))
        entries.append([entry for _, entry in found])
    return tuple(parts), entries


class Tiles(NamedTuple):
    """Arrays by tile and row. `owners` has each tile's member, and a predictor's column is its fixed part."""

    owners: Any
    codes: list[Any]
    numeric: dict[int, Any]
    columns: dict[str, Any]


class Model(NamedTuple):
    """What a pass needs besides the rows. `theta` is by member, and `scalars` may be."""

    entries: list[list[Entry]]
    theta: Any
    scalars: dict[str, Any]


class _RowDerivatives(NamedTuple):
    """Some tiles' design, as `_design` gives it, and their derivatives along each part and pair of parts."""

    parts: tuple[Part, ...]
    owners: Array
    columns: list[Array]
    xs: list[Array]
    slopes: dict[str, Array]
    curvatures: dict[tuple[str, str], Array]


def _design(parts: tuple[Part, ...], tiles: Tiles, model: Model) -> tuple[Values, list[Array], list[Array]]:
    """The row function's values and, for each part, its columns and values by entry, tile and row."""
    shape = tiles.columns["replicate"].shape
    values = dict(tiles.columns)
    theta = model.theta.ravel()
    first = tiles.owners[:, None] * model.theta.shape[1]
    all_columns = []
    all_xs = []
    for part, entries in zip(parts, model.entries, strict=True):
        columns = []
        xs = []
        eta = values.get(part.name, 0.0)
        for (pack, row), entry in zip(part.sources, entries, strict=True):
            column, x = (
                entry if pack is None else (table.at[tiles.codes[pack]].get(**IN_BOUNDS) for table in entry)
            )
            x = x * tiles.numeric[row] if row else x
            eta = eta + x * theta.at[first + column].get(**IN_BOUNDS)
            columns.append(jnp.broadcast_to(column, shape))
            xs.append(jnp.broadcast_to(x, shape))
        values[part.name] = eta
        all_columns.append(jnp.stack(columns))
        all_xs.append(jnp.stack(xs))
    for name, x in model.scalars.items():
        values[name] = x.at[tiles.owners].get(**IN_BOUNDS)[:, None] if x.ndim else x
    flat = {name: jnp.broadcast_to(x, shape).ravel() if jnp.ndim(x) else x for name, x in values.items()}
    return flat, all_columns, all_xs


def _over_tiles(add: Any, totals: Any, tiles: Tiles, chosen: Array, count: Array) -> Any:
    """Add up the first `count` of the chosen tiles. An accelerator takes all the tiles, in no loop."""
    if for_accelerator.value:
        return add(totals, tiles)
    step = min(_CPU_ROWS // tiles.columns["replicate"].shape[1], len(chosen))

    def add_some(index: Array, totals: Any) -> Any:
        some = jax.lax.dynamic_slice_in_dim(chosen, index * step, step)
        return add(totals, jax.tree.map(lambda x: x.at[some].get(**IN_BOUNDS) if x.ndim else x, tiles))

    return jax.lax.fori_loop(0, (count + step - 1) // step, add_some, totals)


@partial(jax.jit, static_argnums=(0, 1))
def tile_totals(
    function: RowFunction, parts: tuple[Part, ...], tiles: Tiles, model: Model
) -> dict[str, Array]:
    """Each member's sums of the named quantities that a function gives."""
    values = _design(parts, tiles, model)[0]
    empty = jnp.zeros(len(model.theta))
    return {
        name: histogram(empty, tiles.owners, x.reshape(len(tiles.owners), -1).sum(axis=1))
        for name, x in replicated(function(values), values).items()
    }


@partial(jax.jit, static_argnums=(0, 1))
def tile_derivatives(
    function: RowFunction, parts: tuple[Part, ...], tiles: Tiles, model: Model, chosen: Array, count: Array
) -> tuple[Array, Array, Array]:
    """Each member's sums of ℓ and |ℓ|, its gradient, and an H whose H + Hᵀ is its information."""
    members, size = model.theta.shape
    entries = sum(len(part.sources) for part in parts)
    is_sparse = size**2 > _CELLS_PER_PAIR * entries * (entries + 1) / 2 and not for_accelerator.value

    def add(sums: tuple[Array, Array, Array], tiles: Tiles) -> tuple[Array, Array, Array]:
        values, columns, xs = _design(parts, tiles, model)
        found = replicated_second_order(function, tuple(part.name for part in parts), values)
        value, slopes, curvatures = jax.tree.map(lambda x: x.reshape(len(tiles.owners), -1), found)
        totals = histogram(sums[0], tiles.owners, jnp.stack([value.sum(axis=1), abs(value).sum(axis=1)], 1))
        rows = _RowDerivatives(parts, tiles.owners, columns, xs, slopes, curvatures)
        add_products = _add_by_entries if is_sparse else _add_by_matrices
        return totals, *add_products(*sums[1:], rows)

    empty = jnp.zeros((members, 2)), jnp.zeros((members, size)), jnp.zeros((members, size, size))
    return _over_tiles(add, empty, tiles, chosen, count)


def _add_by_matrices(gradient: Array, half: Array, rows: _RowDerivatives) -> tuple[Array, Array]:
    """Write out each tile's design matrices, and multiply them."""
    parts, owners, columns, xs, slopes, curvatures = rows
    matrices: dict[str, Any] = {}
    for part, column, x in zip(parts, columns, xs, strict=True):
        places = jnp.arange(part.start, part.stop, dtype=jnp.int32)[:, None]
        matrices[part.name] = sum(
            jnp.where(c[:, None] == places, v[:, None], 0.0) for c, v in zip(column, x, strict=True)
        )

    def product_of(a: str, b: str) -> Array:
        if (a, b) not in curvatures:
            return jnp.zeros((len(owners), matrices[a].shape[1], matrices[b].shape[1]))
        weights = curvatures[a, b] / 2 if a == b else curvatures[a, b]
        return jnp.einsum("tpr,tqr->tpq", matrices[a] * weights[:, None], matrices[b])

    by_tile = jnp.concatenate([jnp.einsum("tpr,tr->tp", x, slopes[name]) for name, x in matrices.items()], 1)
    blocks = [[product_of(a, b) for b in matrices] for a in matrices]
    return histogram(gradient, owners, by_tile), histogram(half, owners, jnp.block(blocks))


def _add_by_entries(gradient: Array, half: Array, rows: _RowDerivatives) -> tuple[Array, Array]:
    """Add only the nonzero entries and their pairs. A CPU is quicker so, where factors have many levels."""
    parts, owners, columns, xs, slopes, curvatures = rows
    size = gradient.shape[1]
    cells = [owners[:, None] * size + column for column in columns]
    flat_gradient = gradient.ravel()
    for part, cell, x in zip(parts, cells, xs, strict=True):
        flat_gradient = histogram(flat_gradient, cell.ravel(), (x * slopes[part.name]).ravel())
    flat_half = half.ravel()
    for a, b in combinations_with_replacement(range(len(parts)), 2):
        weighted = xs[a] * curvatures[parts[a].name, parts[b].name]

        add_pair = partial(_add_pair, cells[a] * size, weighted, columns[b], xs[b], a == b)
        pairs = [(i, j) for i, j in product(range(len(xs[a])), range(len(xs[b]))) if a != b or i <= j]
        flat_half = jax.lax.scan(add_pair, flat_half, jnp.array(pairs, jnp.int32))[0]
    return flat_gradient.reshape(gradient.shape), flat_half.reshape(half.shape)


def _add_pair(
    row_starts: Array, left: Array, columns: Array, right: Array, is_square: bool, total: Array, pair: Array
) -> tuple[Array, None]:
    i, j = pair
    products = left[i] * right[j] * jnp.where(is_square & (i == j), 0.5, 1.0)
    return histogram(total, (row_starts[i] + columns[j]).ravel(), products.ravel()), None


@partial(jax.jit, static_argnums=(0, 1, 2))
def tile_sums_by_code(function: RowFunction, members: int, sizes: tuple[int, ...], tiles: Tiles) -> Any:
    """For each quantity, the members' totals, and then their sums by the codes of each pack."""
    owners = tiles.owners[:, None]

    def summed(v: Array) -> list[Array]:
        by_code = [
            histogram(jnp.zeros(members * size), (owners * size + codes).ravel(), v.ravel()).reshape(
                members, size
            )
            for size, codes in zip(sizes, tiles.codes, strict=True)
        ]
        return [histogram(jnp.zeros(members), tiles.owners, v.sum(axis=1))[:, None], *by_code]

    return {name: summed(v) for name, v in replicated(function(tiles.columns), tiles.columns).items()}


@jax.jit
def replicate_without(is_dropped: Array, owners: Array, codes: Array, replicate: Array) -> Array:
    return jnp.where(is_dropped.at[codes, owners[:, None]].get(**IN_BOUNDS), 0.0, replicate)
