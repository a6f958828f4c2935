"""Where blocks live. The engine asks one thing of them: run a function on each, and add up the results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from threading import Thread
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxglm.data.memory import effective_limit, rows_per_part
from jaxglm.data.scratch import Scratch, Spilled, fetched
from jaxglm.data.seeds import generator
from jaxglm.design.layout import Layout
from jaxglm.design.products import Block, Sums
from jaxglm.design.terms import Rows
from jaxglm.engine import progress
from jaxglm.engine.settings import current_work
from jaxglm.engine.storage.blocks import (
    HostColumns,
    block_length,
    encode_block,
    notes_on,
    numbers_in_place,
    on_device,
    padded,
    part_for,
    size_of,
    without_unused,
)
from jaxglm.engine.storage.devices import Placement
from jaxglm.tracing import received

Output = TypeVar("Output")
Adder = Callable[[Sums, Block], None]
NewColumns = Callable[..., dict[str, jax.Array]]


@dataclass(frozen=True)
class Store(ABC):
    """Encoded rows in blocks. The functions that it is given may be pickled, so they must not refer to it."""

    layout: Layout
    count: int
    placement: Placement

    @abstractmethod
    def sum(self, add: Adder) -> Sums:
        """Let `add` put each block into running sums. The order is fixed, so the sums are reproducible."""

    @abstractmethod
    def each(self, function: Callable[[Block], Output]) -> list[Output]:
        """The function's result for each block, in the order of the rows and in NumPy."""

    @abstractmethod
    def with_columns(self, columns: NewColumns, *by_row: np.ndarray) -> Store:
        """The same rows, with some columns added or replaced.

        `columns` is given a block, and its share of each array in `by_row`, whose last axis is the rows.
        """

    @abstractmethod
    def _renumbered(self, starts: dict[int, int], count: int) -> Store:
        """The store with each block made `without_unused` rows."""

    def compacted(self) -> Store:
        """Only the rows in use. Each block stays where it is, so this needs no more memory than a fit."""
        old, sizes = zip(*self.each(_rows_in_use), strict=True)
        return self._renumbered(dict(zip(old, accumulate(sizes, initial=0), strict=False)), sum(sizes))

    def in_background(self, key: Hashable, task: Callable[[Block], object]) -> None:  # noqa: B027
        """Perhaps run a task on one block, in the background, if its key is new for blocks of this shape.

        Nothing may depend on it.
        """

    @cached_property
    def replicates(self) -> float:
        """The rows in use, replicates counted."""
        return float(sum(self.each(lambda block: jax.device_get(block.columns["replicate"]).sum())))

    def by_row(self, function: Callable[[Block], Any]) -> Any:
        """The arrays that the function gives, joined and without the padding."""
        return _joined(self.each(partial(_unpadded, function)))

    def find(self, flags: Callable[[Block], jax.Array], most: int = 5) -> tuple[int, list[int]]:
        """How many rows are flagged, and the positions of the first."""

        def search(block: Block) -> tuple[int, np.ndarray]:
            found = np.flatnonzero(_unpadded(flags, block))
            return len(found), block.rows.start + found[:most]

        counts, firsts = zip(*self.each(search), strict=True)
        return sum(counts), np.concatenate(firsts)[:most].tolist()

    def gathered(self, positions: np.ndarray | None = None) -> Block:
        """The rows at these rising positions, or else all the rows, in NumPy."""

        def gather(block: Block) -> Any:
            if positions is None:
                return jax.tree.map(lambda x: jax.device_get(x)[..., : len(block.rows)], block.arrays)
            low, high = np.searchsorted(positions, [block.rows.start, block.rows.stop])
            in_block = positions[low:high] - block.rows.start
            return jax.tree.map(lambda x: jax.device_get(x).take(in_block, axis=-1), block.arrays)

        codes, numeric, columns = _joined(self.each(gather))
        return Block(codes, numeric, columns, range(numeric.shape[1]))

    def taken(self, positions: np.ndarray, columns: HostColumns | None = None) -> LocalStore:
        """The rows at these rising positions, in this process's memory, with some columns replaced."""
        rows = self.gathered(positions)
        count = len(positions)
        arrays = rows.codes, rows.numeric, rows.columns | dict(columns or {})
        length = block_length(count, self.layout.width, self.placement)

        def block(start: int) -> Block:
            pieces = jax.tree.map(lambda x: padded(x[..., start : start + length], length), arrays)
            return on_device(Block(*pieces, range(start, min(start + length, count))))  # type: ignore[call-arg]

        return LocalStore(
            self.layout, count, self.placement, self.placement.map(block, range(0, count, length))
        )

    def folds(self, count: int, seed: int) -> list[tuple[Store, Store]]:
        """The rows outside and inside each random fold. Only "replicate" is stored anew."""

        def part(fold: int, inside: bool, block: Block) -> dict[str, jax.Array]:
            rng = generator(seed, "folds")
            skipped, odd = divmod(block.rows.start, 2)
            # One step of the generator gives two labels. So a row's fold follows from its position alone.
            rng.bit_generator.advance(skipped)  # type: ignore[attr-defined]
            labels = rng.integers(count, size=odd + block.length)[odd:]
            return {
                "replicate": block.columns["replicate"] * jax.device_put(1.0 * ((labels == fold) == inside))
            }

        return [
            (self.with_columns(partial(part, fold, False)), self.with_columns(partial(part, fold, True)))
            for fold in range(count)
        ]


def _rows_in_use(block: Block) -> tuple[int, int]:
    return block.rows.start, int(np.count_nonzero(jax.device_get(block.columns["replicate"])))


def _unpadded(function: Callable[[Block], Any], block: Block) -> Any:
    return jax.tree.map(lambda x: x[: len(block.rows)], jax.device_get(function(block)))


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *parts)


def summed(add: Adder, blocks: Iterable[Block], advance: Callable[[], object] = lambda: None) -> Sums:
    sums: Sums = {}
    arrays: Sums = {}
    for block in blocks:
        add(sums, block)
        # Otherwise JAX queues every block at once, each with its own scratch memory.
        arrays = {key: x.block_until_ready() for key, x in sums.items() if isinstance(x, jax.Array)}
        advance()
    return sums | dict(zip(arrays, received(list(arrays.values())), strict=True))


def added(parts: Sequence[Sums]) -> Sums:
    first, *others = [part for part in parts if part] or [{}]
    with np.errstate(all="ignore"):
        return {key: sum((other[key] for other in others), value) for key, value in first.items()}


class _OnDisk(NamedTuple):
    block: Spilled
    columns: dict[str, Spilled]


def _loaded(entry: Block | _OnDisk) -> Block:
    if isinstance(entry, Block):
        if entry.is_in_place:
            entry.numbers.check_unchanged(current_work())
        return entry
    block = fetched(entry.block)
    return on_device(
        block._replace(columns=block.columns | {n: fetched(c) for n, c in entry.columns.items()})
    )


@dataclass(frozen=True)
class LocalStore(Store):
    """Blocks on this machine's devices, each always on the same one. Those that do not fit are on disk."""

    blocks: Sequence[Block | _OnDisk]

    @classmethod
    def encode(
        cls,
        layout: Layout,
        parts: Iterable[tuple[Rows, HostColumns]],
        counts: Sequence[int],
        placement: Placement,
    ) -> LocalStore:
        """Encode parts with `counts` rows each. Their columns must include "replicate"."""
        longest = np.inf
        allowance = np.inf
        if len(counts) > 1:
            limit = effective_limit(placement.limit)
            longest = min(2 * max(counts), rows_per_part(limit, layout.width + 1))
            allowance = limit / 4
        on_devices = len(placement.devices) * placement.free_on_device
        scratch = Scratch(on_devices / 2 if on_devices < np.inf else allowance)
        disk = Scratch()
        length = block_length(sum(counts), layout.width, placement, longest)
        first = 0
        blocks: list[Block | _OnDisk] = []

        def place(encode: Callable[[int], Block], start: int) -> Block | _OnDisk:
            block = encode(start)
            if scratch.admits(size_of(block)):
                # The first loading notes the checksums of any numbers in place.
                return _loaded(on_device(block))
            return _OnDisk(disk.keep(block), {})

        for rows, columns in parts:
            in_place = numbers_in_place(layout, rows, placement) if len(counts) == 1 else None
            encode = partial(encode_block, layout, rows, columns, first, length, in_place=in_place)
            blocks += placement.map(partial(place, encode), range(0, rows.count, length), len(blocks))
            first += rows.count
        return cls(layout, first, placement, blocks)

    def sum(self, add: Adder) -> Sums:
        advance = progress.start_pass(len(self.blocks))
        threads = min(self.placement.threads, len(self.blocks))
        shares = [map(_loaded, self.blocks[first::threads]) for first in range(threads)]
        return added(self.placement.map(partial(summed, add, advance=advance), shares))

    def each(self, function: Callable[[Block], Output]) -> list[Output]:
        return self.placement.map(lambda entry: jax.device_get(function(_loaded(entry))), self.blocks)

    def in_background(self, key: Hashable, task: Callable[[Block], object]) -> None:
        def run(block: Block) -> None:
            # Any fault will be met again, and reported, where the result is wanted.
            with suppress(Exception):
                task(block)

        if self.placement.threads > 1 and not self.placement.is_accelerator:
            (block,) = self.placement.map(_loaded, self.blocks[:1])
            if not (started := notes_on((key, block.length, *block.columns))):
                started.append(True)
                Thread(target=self.placement.map, args=(run, [block]), name="jaxglm-compile").start()

    def with_columns(self, columns: NewColumns, *by_row: np.ndarray) -> Store:
        disk = Scratch()

        def update(entry: Block | _OnDisk) -> Block | _OnDisk:
            block = _loaded(entry)
            new = columns(block, *(part_for(block, x) for x in by_row))
            if isinstance(entry, Block):
                return entry._replace(columns=entry.columns | new)
            return _OnDisk(
                entry.block, entry.columns | {n: disk.keep(c) for n, c in jax.device_get(new).items()}
            )

        return replace(self, blocks=self.placement.map(update, self.blocks))

    def _renumbered(self, starts: dict[int, int], count: int) -> Store:
        disk = Scratch()

        def update(entry: Block | _OnDisk) -> Block | _OnDisk:
            block = without_unused(starts, _loaded(entry))
            return on_device(block) if isinstance(entry, Block) else _OnDisk(disk.keep(block), {})

        return replace(self, count=count, blocks=self.placement.map(update, self.blocks))
