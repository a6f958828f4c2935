"""Cutting rows into blocks of a few fixed lengths, and moving a block to a device."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxglm.data.threads import host_cores
from jaxglm.design.in_place import NumbersInPlace
from jaxglm.design.layout import Layout, aligned_zeros
from jaxglm.design.products import NARROW, Block
from jaxglm.design.terms import Rows
from jaxglm.engine.storage.devices import Placement, current_device, in_threads

# Each length is compiled once. On a CPU, long blocks spread the cost of loading a histogram into the cache.
_CPU_LENGTHS = (1 << 10, 1 << 13, 1 << 16, 1 << 18)
# That cost for one block, in rows. Blocks of half the greatest length may be shared more evenly.
_ROWS_TO_START = 25_000
_ACCELERATOR_LENGTHS = (1 << 13, 1 << 16, *(1 << power for power in range(18, 25)))
# The most numbers in a block, so that a wide one does not take too much scratch memory.
_CPU_NUMBERS = 1 << 22
_ACCELERATOR_NUMBERS = 1 << 27
# A CPU shares up to this many blocks among its threads before it takes the next length.
_MOST_SHORT_BLOCKS = 4
# The share of a device's free memory that one program may take as scratch. A batch runs a few at once.
_SCRATCH_SHARE = 0.25
_FEWEST_AT_ONCE = 1 << 10
# The scratch bytes that an ordinary pass needs for a row, besides those for its numbers.
_SCRATCH_PER_ROW = 128
# With more numbers than this, a wide book is fitted where it lies.
_MOST_COPIED = 1 << 22

HostColumns = Mapping[str, np.ndarray | float]


def block_length(rows: int, width: int, placement: Placement, longest: float = np.inf) -> int:
    """An accelerator gets all its rows in one block, if they fit, so that a pass is one call."""
    lengths: tuple[int, ...]
    if placement.is_accelerator:
        lengths, numbers, blocks = _ACCELERATOR_LENGTHS, _ACCELERATOR_NUMBERS, 1
        longest = min(longest, _SCRATCH_SHARE * placement.free_on_device / (_SCRATCH_PER_ROW + 16 * width))
    else:
        lengths, numbers, blocks = _CPU_LENGTHS, _CPU_NUMBERS, _MOST_SHORT_BLOCKS
    usable = [n for n in lengths if n * width <= numbers and n <= longest] or lengths[:1]
    length = next((n for n in usable if rows <= n * blocks * len(placement.devices)), usable[-1])
    if placement.is_accelerator or length < lengths[-1]:
        return length
    return min(length, length // 2, key=lambda n: -(-rows // (n * placement.threads)) * (n + _ROWS_TO_START))


def padded(values: np.ndarray, length: int) -> np.ndarray:
    result = aligned_zeros((*values.shape[:-1], length), values.dtype.type)
    result[..., : values.shape[-1]] = values
    return result


def encode_block(
    layout: Layout,
    rows: Rows,
    columns: HostColumns,
    first: int,
    length: int,
    start: int,
    in_place: NumbersInPlace | None = None,
) -> Block:
    """Encode the block at `start` of a part with `first` rows before it. A constant stays one number."""
    count = min(length, rows.count - start)
    codes = layout.empty_codes(length)
    arrays = {name: c for name, c in columns.items() if isinstance(c, np.ndarray)}
    stored = {name: aligned_zeros((length,), c.dtype.type) for name, c in arrays.items()}
    numbers: Any
    if in_place:
        numbers = in_place.block(start, length)
    else:
        numbers = aligned_zeros((layout.width, length), np.float64)
        numbers[0] = 1

    def fill(place: int) -> None:
        places = slice(place, min(place + _CPU_LENGTHS[-1], count))
        part = slice(start + places.start, start + places.stop)
        some = rows.part(part)
        layout.write_codes(some, [packed[places] for packed in codes])
        for index in [] if in_place else layout.varying_rows:
            layout.numeric_row(some, index, numbers[index, places])
        for name, column in arrays.items():
            stored[name][places] = column[part]

    # An accelerator's long block is shared among all the host's cores.
    in_threads(fill, range(0, count, _CPU_LENGTHS[-1]), host_cores())
    return Block(codes, numbers, {**columns, **stored}, range(first + start, first + start + count))


def numbers_in_place(layout: Layout, rows: Rows, placement: Placement) -> NumbersInPlace | None:
    """The numbers of rows that stay in memory, if they are too many to be worth a copy."""
    is_large = layout.width > NARROW and rows.count * layout.width > _MOST_COPIED
    return NumbersInPlace.of(layout, rows) if is_large and not placement.is_accelerator else None


def part_for(block: Block, by_row: np.ndarray, first: int = 0) -> jax.Array:
    """A block's share of an array whose last axis has the rows from `first` on, on the block's device."""
    part = by_row[..., block.rows.start - first : block.rows.stop - first]
    return jax.device_put(padded(part, block.length))


def without_unused(starts: Mapping[int, int], block: Block) -> Block:
    """The block in NumPy, with only its rows in use. `starts` maps each old first position to the new."""
    arrays = jax.device_get(block.arrays)
    used = np.flatnonzero(arrays[2]["replicate"])
    codes, numeric, columns = jax.tree.map(lambda x: padded(x.take(used, axis=-1), x.shape[-1]), arrays)
    start = starts[block.rows.start]
    return Block(codes, numeric, columns, range(start, start + len(used)))


def rows_at_once(plan: Hashable, arguments: Any, program: Callable[[int], Any], length: int) -> int:
    """The longest of `length` and its halves at which a lowered program's scratch memory fits the device.

    The `plan` and the shapes of the `arguments` identify the program, so that each is measured only once.
    """
    room = _SCRATCH_SHARE * Placement.of(None, None).free_on_device
    while room < np.inf and length > _FEWEST_AT_ONCE:
        key = plan, length, tuple((np.shape(x), x.dtype) for x in jax.tree.leaves(arguments))
        if not (measured := notes_on(key)):
            analysis = program(length).compile().memory_analysis()
            measured.append(0 if analysis is None else analysis.temp_size_in_bytes)
        if measured[0] <= room:
            break
        length = max(length >> int(np.ceil(np.log2(measured[0] / max(room, 1)))), _FEWEST_AT_ONCE)
    return length


@lru_cache(maxsize=256)
def notes_on(program: Hashable) -> list[Any]:
    """A list in which to keep what has been learned of a program. It is empty at first."""
    return []


def shapes_of(arrays: Any, length: int) -> Any:
    """Stand-ins for so many rows of some arrays, to compile a program with."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], length), x.dtype), arrays)


@partial(jax.jit, static_argnums=2)
def rows_from(arrays: Any, start: jax.Array, count: int) -> Any:
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, count, axis=-1), arrays)


def size_of(block: Block) -> int:
    return sum(getattr(x, "nbytes", 0) for x in (*block.codes, block.numbers, *block.columns.values()))


def on_device(block: Block) -> Block:
    length = block.length
    arrays = {name: x for name, x in block.columns.items() if not isinstance(x, float)}
    codes, columns = jax.device_put((block.codes, arrays))
    numbers = block.numbers if block.is_in_place else jax.device_put(block.numbers)
    for name in block.columns.keys() - arrays.keys():
        columns[name] = _constant(block.columns[name], len(block.rows), length, current_device())
    return Block(codes, numbers, columns, block.rows)


@lru_cache(maxsize=16)
def _constant(value: float, count: int, length: int, device: Any) -> jax.Array:
    return jax.device_put(padded(np.full(count, value), length))
