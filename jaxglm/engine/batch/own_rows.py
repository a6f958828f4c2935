"""Members with their own few rows, as segments have. Those rows are gathered from the store into tiles."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from jaxglm.design.layout import Slot
from jaxglm.design.products import Block
from jaxglm.engine.batch.group import Group, Quantities, Start, power_of_two_above, power_of_two_below
from jaxglm.engine.batch.newton import Points, ScaledInformation, climb
from jaxglm.engine.batch.tiles import (
    Entry,
    Model,
    Part,
    Tiles,
    entries_of,
    replicate_without,
    tile_derivatives,
    tile_sums_by_code,
    tile_totals,
)
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.rows import RowFunction, for_row_functions
from jaxglm.engine.storage.devices import OnEachDevice
from jaxglm.engine.wide_vectors import widened

# Wider than this, a dense factorisation for each member costs more than its ordinary fit does.
MOST_COORDINATES = 600
# The bounds on a tile's rows, and on a group's: a group is as slow to start however few it has.
_TILE_ROWS = (16, 256)
_FEWEST_ROWS = 1 << 12
_CPU_ROWS = 1 << 17
_ACCELERATOR_ROWS = 1 << 21


class MemberRows(NamedTuple):
    """The rising positions of a member's rows in the store, and how many times it has each."""

    positions: np.ndarray
    times: np.ndarray | float = 1.0


@dataclass(frozen=True)
class Tiling:
    """A store's rows in NumPy, and the shape of the groups that are cut from them.

    A group has at most `members` members, and `tiles` tiles of `tile_rows` rows unless one member needs more.
    """

    start: Start
    parts: tuple[Part, ...]
    entries: OnEachDevice[list[list[Entry]]]
    rows: Tiles
    members: int
    tiles: int
    tile_rows: int

    @classmethod
    def of(cls, start: Start, sizes: Sequence[int], room: float) -> Tiling:
        """Plan groups of members with about `sizes` rows, each group within `room` bytes."""
        objective = start.objective
        store = objective.store
        placement = store.placement
        parts, entries = entries_of(objective)
        fixed = [n for n, p in objective.predictors.items() if p.fixed.any() or not p.columns.size]
        if fixed:
            store = store.with_columns(partial(_only, fixed, objective.values(np.zeros(objective.size))))
        stored = store.gathered()
        numeric = {row: stored.numeric[row] for part in parts for _, row in part.sources if row}
        # Most books have columns that are all 1 or all 0.
        columns = {n: x[0] if x.min() == x.max() else x for n, x in for_row_functions(stored).items()}

        tile_rows = int(np.clip(power_of_two_below(np.median(sizes) / 3), *_TILE_ROWS))
        per_row = 8 * (4 * (len(numeric) + len(columns)) + 8 * sum(len(part.sources) for part in parts))
        per_member = 8 * (8 * objective.size**2 + 12 * store.layout.size)
        if placement.is_accelerator:
            per_row += 8 * (2 * objective.size + 2 * objective.size**2 // tile_rows)
        needed = sum(_tiles_for(size, tile_rows) for size in sizes) * tile_rows / placement.threads
        usual = _ACCELERATOR_ROWS if placement.is_accelerator else _CPU_ROWS
        length = max(
            min(power_of_two_below(min(usual, room / 2 / per_row)), power_of_two_above(needed)),
            _FEWEST_ROWS,
        )
        tiles = length // tile_rows
        typical = tiles / _tiles_for(int(np.median(sizes)) or 1, tile_rows)
        members = min(power_of_two_above(typical), power_of_two_below(room / 2 / per_member))
        rows = Tiles(None, stored.codes, numeric, columns)
        return cls(start, parts, OnEachDevice(entries), rows, members, tiles, tile_rows)

    def groups(self, sizes: Sequence[int]) -> Iterator[range]:
        """The numbers of the members in each group."""
        first = used = 0
        for member, size in enumerate(sizes):
            needed = _tiles_for(size, self.tile_rows)
            if member > first and (used + needed >= self.tiles or member - first == self.members):
                yield range(first, member)
                first, used = member, 0
            used += needed
        yield range(first, len(sizes))

    def group(self, members: Sequence[MemberRows]) -> OwnRows:
        """Put some members' rows on the current device. The last tile is always empty."""
        counts = [_tiles_for(len(member.positions), self.tile_rows) for member in members]
        tiles = max(self.tiles, power_of_two_above(sum(counts) + 1))
        positions = np.zeros(tiles * self.tile_rows, np.intp)
        times = np.zeros(len(positions))
        for member, first in zip(members, np.cumsum([0, *counts]) * self.tile_rows, strict=False):
            positions[first : first + len(member.positions)] = member.positions
            times[first : first + len(member.positions)] = member.times
        rows = jax.tree.map(lambda x: x.take(positions).reshape(tiles, -1) if x.ndim else x, self.rows)
        rows.columns["replicate"] = rows.columns["replicate"] * times.reshape(tiles, -1)
        owners = np.repeat(np.arange(len(members), dtype=np.int32), counts)
        on_device = jax.device_put(rows._replace(owners=np.pad(owners, (0, tiles - len(owners)))))
        return OwnRows(self, on_device, owners, len(members))


def _only(names: Sequence[str], values: Any, block: Block) -> dict[str, jax.Array]:
    return {name: x for name, x in values(block).items() if name in names}


def _tiles_for(rows: int, tile_rows: int) -> int:
    return -(-rows // tile_rows)


@dataclass(frozen=True)
class OwnRows(Group):
    """The tiles of `count` members, on a device. `owners` has the member of each tile that is in use."""

    tiling: Tiling
    tiles: Tiles
    owners: np.ndarray
    count: int

    def _padded(self, by_member: np.ndarray) -> np.ndarray:
        spare = np.zeros((self.tiling.members - self.count, *by_member.shape[1:]), by_member.dtype)
        return np.concatenate([by_member, spare])

    def _model(self, theta: np.ndarray, scalars: Mapping[str, np.ndarray]) -> Model:
        constants = {name: np.float64(x) for name, x in self.tiling.start.objective.constants.items()}
        numbers = self._padded(theta), constants | {name: self._padded(x) for name, x in scalars.items()}
        return Model(self.tiling.entries.here(), *jax.device_put(numbers))

    def sums_by_code(self, function: Quantities) -> dict[str, np.ndarray]:
        layout = self.tiling.start.objective.store.layout
        sizes = tuple(pack.size for pack in layout.packs)
        found = jax.device_get(tile_sums_by_code(function, self.tiling.members, sizes, self.tiles))
        spans = [slice(1), *(layout.spans[Slot(pack, 0)] for pack in range(len(sizes)))]
        by_code = {name: np.zeros((layout.size, self.count)) for name in found}
        for name, sums in found.items():
            for span, x in zip(spans, sums, strict=True):
                by_code[name][span] = x[: self.count].T
        return by_code

    def without(self, pack: int, is_dropped: np.ndarray) -> Group:
        tiles = self.tiles
        table = jax.device_put(self._padded(is_dropped.T).T)
        replicate = replicate_without(table, tiles.owners, tiles.codes[pack], tiles.columns["replicate"])
        return replace(self, tiles=tiles._replace(columns=tiles.columns | {"replicate": replicate}))

    def evaluate(self, function: RowFunction, theta: np.ndarray, members: np.ndarray) -> Points:
        """The derivatives of the members with these numbers. `theta` has a row for every member."""
        wanted = np.flatnonzero(np.isin(self.owners, members))
        chosen = np.full(len(self.tiles.owners), len(self.tiles.owners) - 1, np.int32)
        chosen[: len(wanted)] = wanted
        choice = jax.device_put((chosen, np.int32(len(wanted))))
        model = self._model(theta, {})
        sums = widened(tile_derivatives, 2)(function, self.tiling.parts, self.tiles, model, *choice)
        totals, gradient, half = (x[members] for x in jax.device_get(sums))
        value, magnitude = totals.T
        information = half + half.mT
        if penalty := self.tiling.start.objective.penalty:
            pull = theta[members] @ penalty.matrix
            value = value - (theta[members] * (pull / 2 + penalty.slope)).sum(axis=1)
            gradient = gradient - pull - penalty.slope
            information += penalty.matrix.toarray()
        return Points(value, magnitude, gradient, information)

    def maxima(self, rows: np.ndarray, is_held: np.ndarray) -> np.ndarray:
        start = self.tiling.start
        return climb(partial(self.evaluate, start.objective.function), start, rows > 0, is_held)

    def totals(
        self, function: Quantities, theta: np.ndarray, scalars: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        sums = tile_totals(function, self.tiling.parts, self.tiles, self._model(theta, scalars))
        return {name: x[: self.count] for name, x in jax.device_get(sums).items()}

    def variances(
        self, function: RowFunction, theta: np.ndarray, is_held: np.ndarray, combinations: sp.csr_array
    ) -> np.ndarray:
        variances = np.full((self.count, combinations.shape[0]), np.nan)
        members = np.flatnonzero(np.isfinite(theta).all(axis=1))
        points = self.evaluate(function, theta, members)
        members = members[points.is_finite]
        information = ScaledInformation.of(points.information[points.is_finite], is_held[members])
        roots = np.linalg.inv(np.linalg.cholesky(information.matrix)).mT
        roots *= (~is_held[members] / information.scales)[..., None]
        constraints = self.tiling.start.objective.constraints
        for place in np.flatnonzero(constraints.is_resting(theta[members])):
            unrestricted = Covariance(np.zeros(theta.shape[1]), roots[place])
            roots[place] = constraints.restricted(unrestricted, theta[members[place]]).root
        variances[members] = ((combinations.toarray() @ roots) ** 2).sum(axis=2)
        variances[members[information.is_singular | information.is_shifted]] = np.nan
        return variances
