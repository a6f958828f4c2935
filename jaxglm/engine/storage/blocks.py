"""Cutting rows into blocks of a few fixed lengths, and moving a block to a device."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxglm.design.layout import Layout, aligned_zeros
from jaxglm.design.products import Block
from jaxglm.design.terms import Rows
from jaxglm.engine.storage.devices import Placement, current_device

# Each length is compiled once. On a CPU, long blocks spread the cost of loading a histogram into the cache.
_CPU_LENGTHS = (1 << 10, 1 << 13, 1 << 16, 1 << 18)
_ACCELERATOR_LENGTHS = (1 << 13, 1 << 16, *(1 << power for power in range(18, 25)))
# The most numbers in a block, so that a wide one does not take too much scratch memory.
_CPU_NUMBERS = 1 << 22
_ACCELERATOR_NUMBERS = 1 << 27
# A CPU shares up to this many blocks among its threads before it takes the next length.
_MOST_SHORT_BLOCKS = 4

HostColumns = Mapping[str, np.ndarray | float]


def block_length(rows: int, width: int, placement: Placement, longest: float = np.inf) -> int:
    """An accelerator gets all its rows in one block, if they fit, so that a pass is one call."""
    lengths: tuple[int, ...]
    if placement.is_accelerator:
        lengths, numbers, blocks = _ACCELERATOR_LENGTHS, _ACCELERATOR_NUMBERS, 1
    else:
        lengths, numbers, blocks = _CPU_LENGTHS, _CPU_NUMBERS, _MOST_SHORT_BLOCKS
    usable = [n for n in lengths if n * width <= numbers and n <= longest] or lengths[:1]
    return next((n for n in usable if rows <= n * blocks * len(placement.devices)), usable[-1])


def padded(values: np.ndarray, length: int) -> np.ndarray:
    result = aligned_zeros((*values.shape[:-1], length), values.dtype.type)
    result[..., : values.shape[-1]] = values
    return result


def encode_block(
    layout: Layout, rows: Rows, columns: HostColumns, first: int, length: int, start: int
) -> Block:
    """Encode the block at `start` of a part with `first` rows before it. A constant stays one number."""
    part = slice(start, start + length)
    some = rows.part(part)
    stored = {
        name: padded(c[part], length) if isinstance(c, np.ndarray) else c for name, c in columns.items()
    }
    return Block(*layout.encode(some, length), stored, range(first + start, first + start + some.count))


def size_of(block: Block) -> int:
    return sum(getattr(x, "nbytes", 0) for x in (*block.codes, block.numeric, *block.columns.values()))


def on_device(block: Block) -> Block:
    length = block.numeric.shape[1]
    arrays = {name: x for name, x in block.columns.items() if not isinstance(x, float)}
    codes, numeric, columns = jax.device_put((block.codes, block.numeric, arrays))
    for name in block.columns.keys() - arrays.keys():
        columns[name] = _constant(block.columns[name], len(block.rows), length, current_device())
    return Block(codes, numeric, columns, block.rows)


@lru_cache(maxsize=16)
def _constant(value: float, count: int, length: int, device: Any) -> jax.Array:
    return jax.device_put(padded(np.full(count, value), length))
