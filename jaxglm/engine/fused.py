"""A pass over one block as one compiled program, for an accelerator: predictors, row function and sums.

The numbers that it needs go to the device as one vector, and its sums come back as one. A CPU runs the same
steps one by one. They are as quick there, and compile once for all models.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.design.crosses import CrossPlan
from jaxglm.design.layout import Layout
from jaxglm.design.products import Block, Footprint, Sums, Weights, add_on_host, times
from jaxglm.engine.derivative_sums import DerivativePlan, LevelCurvature
from jaxglm.engine.rows import NamePair, RowFunction, Values, for_row_functions, row_derivatives, row_totals
from jaxglm.engine.storage.blocks import rows_at_once, rows_from, shapes_of


class PassPlan(NamedTuple):
    """All that the program is compiled for.

    Attributes:
        names: What the function is differentiated along. With None, its named quantities are summed.
        predictors: The name and the footprint of each, whether it varies or not.
        scalars: The names of the scalars and constants.
        curvature: Whether to sum the information too.
        crosses: The plan of each product of two predictors, but for one that needs a sparse table.
        levels: What is summed of the information where not all of it is.
    """

    function: RowFunction
    names: tuple[str, ...] | None
    predictors: tuple[tuple[str, Footprint], ...]
    scalars: tuple[str, ...]
    curvature: bool = False
    crosses: tuple[tuple[NamePair, CrossPlan], ...] = ()
    levels: LevelCurvature | None = None

    def packed(self, layout: Layout, weights: Mapping[str, np.ndarray], scalars: Mapping[str, Any]) -> Any:
        """The scalars, and each predictor's weights of the stored columns, joined along their first axis."""
        parts = [np.array([scalars[name]], float) for name in self.scalars]
        for name, footprint in self.predictors:
            parts.append(weights[name][: layout.width])
            parts += [weights[name][layout.spans[slot]] for slot, _ in footprint.slots]
        return np.concatenate(parts or [np.zeros(0)])

    def unpacked(self, numbers: Array) -> tuple[Values, dict[str, Weights]]:
        sizes = (n for _, each in self.predictors for n in (each.width, *(size for _, size in each.slots)))
        parts = (numbers[start:stop] for start, stop in pairwise(accumulate([len(self.scalars), *sizes])))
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
    def of(cls, sums: Mapping[Any, Array]) -> _FlatSums:
        vector = jnp.concatenate([x.ravel() for x in sums.values()])
        return cls(vector, tuple((key, x.shape) for key, x in sums.items()))

    def fetched(self) -> Sums:
        vector = jax.device_get(self.vector)
        ends = accumulate(prod(shape) for _, shape in self.shapes)
        return {
            key: vector[end - prod(shape) : end].reshape(shape)
            for (key, shape), end in zip(self.shapes, ends, strict=True)
        }


def fused_pass(
    plan: PassPlan, block: Block, numbers: Array, maps: Any = None
) -> tuple[Sums, dict[NamePair, Array]]:
    """A block's sums, in NumPy, and the information by row of each cross that the plan leaves out.

    The block goes in one call, unless the program would then need more scratch memory than is free.
    """
    rows = block.codes, block.numeric, for_row_functions(block)
    length = block.length
    step = rows_at_once(
        plan, rows, lambda count: _program.lower(plan, *shapes_of(rows, count), numbers, maps), length
    )
    sums: Sums = {}
    left_out = []
    for start in range(0, length, step):
        some = rows if step == length else rows_from(rows, jax.device_put(np.int32(start)), step)
        flat, by_row = _program(plan, *some, numbers, maps)
        add_on_host(sums, flat.fetched())
        left_out.append(by_row)
    return sums, left_out[0] if step == length else jax.tree.map(lambda *x: jnp.concatenate(x), *left_out)


@partial(jax.jit, static_argnums=0)
def _program(
    plan: PassPlan, codes: list[Array], numeric: Array, columns: Values, numbers: Array, maps: Any
) -> tuple[_FlatSums, dict[NamePair, Array]]:
    block = Block(codes, numeric, columns, range(0))
    scalars, weights = plan.unpacked(numbers)
    values = columns | scalars | {name: times(block, b) for name, b in weights.items()}
    if plan.names is None:
        return _FlatSums.of(row_totals(plan.function, values)), {}
    rows = row_derivatives(plan.function, plan.names, values)
    sums: Sums = {}
    if plan.levels:
        plan.levels.add(sums, block, rows.information)
    rows = rows if plan.curvature else rows.gradient_only()
    left_out = DerivativePlan(plan.predictors, plan.crosses).add(sums, block, rows, maps, dict.update)
    return _FlatSums.of(sums), left_out
