"""Which rows each member of a batch has, and how many times."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import scipy.sparse as sp

from jaxglm.data.seeds import generator
from jaxglm.data.threads import host_cores
from jaxglm.design.products import Block
from jaxglm.engine.batch.own_rows import MemberRows, OwnRows, Tiling
from jaxglm.engine.rows import TIMES
from jaxglm.engine.storage.devices import OnEachDevice, in_threads
from jaxglm.engine.storage.store import Store

# A longer resample is drawn in up to eight parts, to take little memory.
_DRAWS_AT_ONCE = 1 << 20


class Selection(ABC):
    """The rows of `count` members. `reason` says, in a member's summary, why it lacks the others.

    The times that a member has a row multiply the row's replicate, unless they `replace_replicates`.
    Unless it `may_rebase`, a member that lacks a base level must have its own fit, to predict with.
    """

    count: int
    reason: str
    replace_replicates = False
    may_rebase = True

    @abstractmethod
    def rows_of(self, member: int) -> MemberRows: ...

    def in_tiles(self, tiling: Tiling, members: range) -> OwnRows:
        return tiling.group([self.rows_of(member) for member in members])


@dataclass
class Segments(Selection):
    """Members that have no row in common."""

    positions: Sequence[np.ndarray]
    reason = "another segment"

    def __post_init__(self) -> None:
        self.count = len(self.positions)

    def rows_of(self, member: int) -> MemberRows:
        return MemberRows(self.positions[member])


class SharedSelection(Selection):
    """Members that each have most of the rows."""

    @abstractmethod
    def times(self, member: int) -> np.ndarray:
        """How many times the member has each row, in a small type of integer."""

    @abstractmethod
    def in_lanes(self, store: Store, members: range, lanes: int) -> Store:
        """The store with the column `TIMES` for these members."""

    def rows_of(self, member: int) -> MemberRows:
        times = self.times(member)
        positions = np.flatnonzero(times)
        return MemberRows(positions, times[positions])


@dataclass
class Resamples(SharedSelection):
    """Draws with replacement from `units` units.

    A unit is a row, or else the rows with one code in `unit_of_row`. If `replicates` are given, each row
    stands for so many units.
    """

    count: int
    seed: int
    units: int
    unit_of_row: np.ndarray | None = None
    replicates: np.ndarray | None = None
    reason = "not drawn"

    def __post_init__(self) -> None:
        self.replace_replicates = self.replicates is not None

    def times(self, member: int) -> np.ndarray:
        rng = generator(self.seed, "bootstrap", member)
        if self.replicates is not None:
            total = self.replicates.sum()
            return rng.multinomial(int(total), self.replicates / total).astype(np.min_scalar_type(int(total)))
        # A unit is drawn once on average, and so never 256 times.
        times = np.zeros(self.units, np.uint8)
        step = max(_DRAWS_AT_ONCE, self.units // 8)
        kind = np.promote_types(np.int32, np.min_scalar_type(-self.units))
        for done in range(0, self.units, step):
            times += _counted(
                rng.integers(self.units, size=min(step, self.units - done), dtype=kind), self.units
            )
        return times if self.unit_of_row is None else times[self.unit_of_row]

    def in_lanes(self, store: Store, members: range, lanes: int) -> Store:
        drawn = in_threads(self.times, members, host_cores())
        return store.with_columns(_drawn_lanes, np.stack(drawn + drawn[:1] * (lanes - len(drawn))))


def _counted(draws: np.ndarray, units: int) -> np.ndarray:
    """SciPy lets other threads run while it counts. NumPy's `add.at` would make them all wait."""
    ends = np.array([0, len(draws)], draws.dtype)
    return sp.csr_array((np.ones(len(draws), np.uint8), draws, ends), (1, units)).toarray()[0]


def _drawn_lanes(_: Block, by_member: jax.Array) -> dict[str, jax.Array]:
    return {TIMES: _transposed(by_member)}


@jax.jit
def _transposed(x: jax.Array) -> jax.Array:
    return x.T


@dataclass
class Folds(SharedSelection):
    """Members that each lack the rows of one fold."""

    count: int
    fold_of_row: np.ndarray
    reason = "held out"
    may_rebase = False

    @classmethod
    def random(cls, count: int, seed: int, units: int, unit_of_row: np.ndarray | None) -> Folds:
        folds = np.resize(np.arange(count, dtype=np.min_scalar_type(count)), units)
        generator(seed, "cross-validation").shuffle(folds)
        return cls(count, folds if unit_of_row is None else folds[unit_of_row])

    def times(self, member: int) -> np.ndarray:
        return (self.fold_of_row != member).view(np.uint8)

    def in_lanes(self, store: Store, members: range, lanes: int) -> Store:
        folds = OnEachDevice(np.resize(members, lanes).astype(self.fold_of_row.dtype))
        return store.with_columns(partial(_fold_lanes, folds), self.fold_of_row)


def _fold_lanes(folds: OnEachDevice, _: Block, fold_of_row: jax.Array) -> dict[str, jax.Array]:
    return {TIMES: _outside(fold_of_row, folds.here())}


@jax.jit
def _outside(fold_of_row: jax.Array, folds: jax.Array) -> jax.Array:
    return (fold_of_row[:, None] != folds[None]).astype(np.uint8)
