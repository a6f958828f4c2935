"""A pass over one block as one compiled program: the predictors, the row function and the sums.

The numbers that it needs go to the device as one vector, and its sums come back as one. An accelerator takes
the whole block at once. A CPU takes it in chunks that stay in the cache, and leaves XᵀWX to the kernels of
`design/crosses.py`, whose tables would not.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglm.design.crosses import CrossPlan
from jaxglm.design.layout import Layout
from jaxglm.design.products import Block, Footprint, Sums, Weights, times
from jaxglm.engine.rows import RowFunction, Values, for_row_functions, row_derivatives, row_totals
from jaxglm.engine.storage.store import Store
from jaxglm.families.elementwise import for_accelerator

_FEWEST_ROWS = 400_000
# With more stored columns, a fresh histogram for each block costs more than the program saves.
_MOST_STORED_COLUMNS = 1 << 16
_CHUNK_ROWS = 1 << 13
# With more numeric rows than this, copying out a chunk costs more than the cache saves.
_WIDEST_CHUNK = 12

Pair = tuple[str, str]


class PassPlan(NamedTuple):
    """All that the program is compiled for.

    Attributes:
        names: What the function is differentiated along. With None, its named quantities are summed.
        predictors: The name and the footprint of each, whether it varies or not.
        scalars: The names of the scalars and constants.
        crosses: The products that the program takes too. With None, it gives back the rows' information.
        curvature: Whether there is any use for the information.
    """

    function: RowFunction
    names: tuple[str, ...] | None
    predictors: tuple[tuple[str, Footprint], ...]
    scalars: tuple[str, ...]
    crosses: tuple[tuple[Pair, CrossPlan], ...] | None = None
    curvature: bool = True

    @classmethod
    def of(
        cls,
        function: RowFunction,
        names: tuple[str, ...] | None,
        footprints: Mapping[str, Footprint],
        scalars: Iterable[str],
    ) -> PassPlan:
        return cls(function, names, tuple(footprints.items()), tuple(sorted(set(scalars))))

    @property
    def sizes(self) -> list[int]:
        """Those of the parts of the vector of numbers."""
        of_weights = (
            n for _, each in self.predictors for n in (each.width, *(size for _, size in each.slots))
        )
        return [len(self.scalars), *of_weights]

    def packed(self, layout: Layout, weights: Mapping[str, np.ndarray], scalars: Mapping[str, float]) -> Any:
        """The scalars, and each predictor's weights of the stored columns, as one vector."""
        parts = [np.array([scalars[name] for name in self.scalars], float)]
        for name, footprint in self.predictors:
            parts.append(weights[name][: layout.width])
            parts += [weights[name][layout.spans[slot]] for slot, _ in footprint.slots]
        return np.concatenate(parts)

    def unpacked(self, numbers: Array) -> tuple[Values, dict[str, Weights]]:
        parts = (numbers[start:stop] for start, stop in pairwise(accumulate(self.sizes)))
        weights = {
            name: Weights(next(parts), {slot: next(parts) for slot, _ in footprint.slots})
            for name, footprint in self.predictors
        }
        return {name: numbers[index] for index, name in enumerate(self.scalars)}, weights


@partial(jax.tree_util.register_dataclass, data_fields=["vector"], meta_fields=["shapes"])
@dataclass(frozen=True)
class _FlatSums:
    vector: Any
    shapes: tuple[tuple[Hashable, tuple[int, ...]], ...]

    @classmethod
    def of(cls, sums: Sums) -> _FlatSums:
        vector = jnp.concatenate([x.ravel() for x in sums.values()])
        return cls(vector, tuple((key, x.shape) for key, x in sums.items()))

    def fetched(self) -> Sums:
        vector = jax.device_get(self.vector)
        ends = accumulate(prod(shape) for _, shape in self.shapes)
        return {
            key: vector[end - prod(shape) : end].reshape(shape)
            for (key, shape), end in zip(self.shapes, ends, strict=True)
        }


def is_fused(store: Store) -> bool:
    """Whether a pass is one program. On a CPU, that is worth compiling for each model only on many rows."""
    has_few_levels = store.layout.size <= _MOST_STORED_COLUMNS
    return store.placement.is_accelerator or (store.count >= _FEWEST_ROWS and has_few_levels)


def fused_pass(
    plan: PassPlan, block: Block, numbers: Any, maps: Any = None
) -> tuple[Sums, dict[Pair, Array]]:
    """A block's sums, in NumPy, and whatever information the program leaves by row."""
    flat, by_row = _program(plan, _stored(block), numbers, maps)
    return flat.fetched(), by_row


def compile_ahead(store: Store, plan: PassPlan) -> None:
    """Have another core compile what a later pass will need, while this one goes on."""
    as_one_program = is_fused(store)

    def compile_for(block: Block) -> None:
        if as_one_program:
            _program.lower(plan, _stored(block), jax.device_put(np.zeros(sum(plan.sizes))), None).compile()
            return
        scalars = jax.device_put(dict.fromkeys(plan.scalars, np.float64(0)))
        values = (
            for_row_functions(block)
            | scalars
            | {name: block.columns["replicate"] for name, _ in plan.predictors}
        )
        if plan.names is None:
            row_totals.lower(plan.function, values).compile()
        else:
            row_derivatives.lower(plan.function, plan.names, values).compile()

    # An accelerator's derivatives have programs that depend on more than the plan says yet.
    if plan.names is None or not store.placement.is_accelerator:
        store.in_background(compile_for)


def _stored(block: Block) -> tuple[Any, ...]:
    return block.codes, block.numeric, for_row_functions(block)


@partial(jax.jit, static_argnums=0)
def _program(plan: PassPlan, stored: Any, numbers: Array, maps: Any) -> tuple[_FlatSums, dict[Pair, Array]]:
    scalars, weights = plan.unpacked(numbers)
    width, length = stored[1].shape
    size = length if for_accelerator.value or width > _WIDEST_CHUNK else min(length, _CHUNK_ROWS)

    def chunk(index: Any) -> Block:
        pieces = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(
                x, index * size, size, x.ndim - 1, allow_negative_indices=False
            ),
            stored,
        )
        return Block(*pieces, range(size))  # type: ignore[call-arg]

    def predictors_of(index: Any) -> Values:
        rows = chunk(index)
        return {name: times(rows, b) for name, b in weights.items()}

    def add(sums: Sums, index: Any, predictors: Values) -> tuple[Sums, dict[Pair, Array]]:
        rows = chunk(index)
        sums = OrderedDict(sums)
        return sums, _add_rows(plan, sums, rows, rows.columns | scalars | predictors, maps)

    if size == length:
        sums, by_row = add({}, 0, predictors_of(0))
        return _FlatSums.of(sums), by_row

    # A chunk's predictors are found a step ahead, or XLA would find them anew for each of their uses.
    def step(state: tuple[Sums, Values], index: Array) -> tuple[tuple[Sums, Values], dict[Pair, Array]]:
        sums, by_row = add(state[0], index, state[1])
        return (sums, predictors_of(index + 1)), by_row

    first = predictors_of(0)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(partial(add, {}, 0), first)[0])
    (sums, _), by_row = lax.scan(step, (zeros, first), jnp.arange(length // size))
    return _FlatSums.of(sums), jax.tree.map(jnp.ravel, by_row)


def _add_rows(plan: PassPlan, sums: Sums, rows: Block, values: Values, maps: Any) -> dict[Pair, Array]:
    """Add some rows to the sums, under the keys that `DerivativeSums` reads."""

    def add_total(key: Hashable, total: Array) -> None:
        sums[key] = sums[key] + total if key in sums else total

    if plan.names is None:
        for name, total in row_totals(plan.function, values).items():
            add_total(name, total)
        return {}
    footprints = dict(plan.predictors)
    crosses = dict(plan.crosses or ())
    totals, gradient, information = row_derivatives(plan.function, plan.names, values)
    add_total("totals", totals)
    derivatives: dict[Any, Array] = {(name,): slope for name, slope in gradient.items()}
    by_row = {}
    for key, x in (derivatives | (information if plan.curvature else {})).items():
        if key[0] not in footprints:
            add_total(key, x)
        elif key in crosses:
            crosses[key].add(sums, key, rows, x, maps[key])
        elif len(key) == 1 or plan.crosses is not None:
            footprints[key[0]].add_transposed(sums, key, rows, x)
        else:
            by_row[key] = x
    return by_row
