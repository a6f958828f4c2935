"""Blocks on the workers of a Dask cluster. A pass sends out the coefficients, and gets back the sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxglm.data.cluster import ClusterParts
from jaxglm.design.layout import Layout
from jaxglm.design.products import Block, Sums
from jaxglm.design.terms import Rows
from jaxglm.engine import progress
from jaxglm.engine.storage.blocks import (
    HostColumns,
    block_length,
    encode_block,
    on_device,
    part_for,
    without_unused,
)
from jaxglm.engine.storage.devices import Placement, current_device, working_on
from jaxglm.engine.storage.store import Adder, NewColumns, Store, added, summed

Output = TypeVar("Output")
Unpack = Callable[[Any], tuple[Rows, HostColumns] | None]


@dataclass(frozen=True)
class ClusterStore(Store):
    """Blocks on a cluster. Each part is a list of them in NumPy, which Dask can measure, spill and move.

    `starts` has the position of each part's first row.
    """

    parts: ClusterParts
    starts: Sequence[int]

    @classmethod
    def encode(
        cls, layout: Layout, parts: ClusterParts, unpack: Unpack, counts: Sequence[int], placement: Placement
    ) -> ClusterStore:
        encode = partial(_encoded, layout, unpack, max(counts))
        starts = np.cumsum([0, *counts[:-1]]).tolist()
        return cls(layout, sum(counts), placement, parts.kept(encode, 0, starts), starts)

    def sum(self, add: Adder) -> Sums:
        advance = progress.start_pass(1)
        sums = self.parts.kept(partial(_on_worker, _sum, add), 0).reduced(added)
        advance()
        return sums

    def each(self, function: Callable[[Block], Output]) -> list[Output]:
        return [result for part in self.parts.each(partial(_on_worker, _each, function)) for result in part]

    def with_columns(self, columns: NewColumns, *by_row: np.ndarray) -> Store:
        shares = (np.split(x, self.starts[1:], axis=-1) for x in by_row)
        return replace(self, parts=self.parts.kept(partial(_on_worker, _with_columns, columns), 0, *shares))

    def _renumbered(self, starts: dict[int, int], count: int) -> Store:
        parts = self.parts.kept(partial(_on_worker, _each, partial(without_unused, starts)), 0)
        return replace(self, count=count, parts=parts, starts=[starts.get(old, count) for old in self.starts])

    def __reduce__(self) -> Any:
        raise TypeError("A function that is sent to the workers holds a store.")


def _encoded(layout: Layout, unpack: Unpack, typical: int, part: Any, first: int) -> list[Block]:
    if (found := unpack(part)) is None:
        return []
    length = block_length(typical, layout.width, Placement())
    return [encode_block(layout, *found, first, length, start) for start in range(0, found[0].count, length)]


def _on_worker(task: Callable[..., Any], *arguments: Any) -> Any:
    with working_on(current_device()):
        return task(*arguments)


def _sum(add: Adder, blocks: list[Block]) -> Sums:
    return summed(add, map(on_device, blocks))


def _each(function: Callable[[Block], Any], blocks: list[Block]) -> list[Any]:
    return [jax.device_get(function(on_device(block))) for block in blocks]


def _with_columns(columns: NewColumns, blocks: list[Block], *by_row: np.ndarray) -> list[Block]:
    new = _each(
        lambda block: columns(block, *(part_for(block, x, blocks[0].rows.start) for x in by_row)), blocks
    )
    return [block._replace(columns=block.columns | more) for block, more in zip(blocks, new, strict=True)]
