"""One pass over the rows for many members, which lie side by side in *lanes*, along the last axis.

A predictor is then a few look-ups of wide rows, and its gradient a few histograms of them.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.autodiff.elementwise import in_one_loop
from jaxglm.design.layout import Slot
from jaxglm.design.products import NARROW, Block, BySlot, Footprint, Sums, Weights, histogram
from jaxglm.engine.fused import PassPlan
from jaxglm.engine.rows import TIMES, RowFunction, Values, for_row_functions, replicated, sparing_common_rows
from jaxglm.engine.storage.blocks import rows_at_once, rows_from
from jaxglm.engine.storage.devices import OnEachDevice
from jaxglm.engine.wide_vectors import widened
from jaxglm.tracing import for_accelerator

# How many rows by lanes are taken at once: few enough for a CPU's cache, or enough to keep a GPU busy.
_CPU_VALUES = 1 << 14
_ACCELERATOR_VALUES = 1 << 24


class LanePlan(NamedTuple):
    """All that a pass is compiled for.

    Attributes:
        inputs: The row function, which gives named quantities, and the predictors and scalars that it reads.
        outputs: Each quantity's name, and the stored columns that it is multiplied by before it is summed.
            With a width of 1 and no slots, that is its plain total.
    """

    inputs: PassPlan
    outputs: tuple[tuple[Hashable, Footprint], ...]

    def read(self, sums: Sums, members: int) -> dict[Hashable, BySlot]:
        """Each quantity's Zᵀv, in the first so many lanes."""
        found: dict[Hashable, BySlot] = {name: {} for name, _ in self.outputs}
        for name, slot in _shapes(self, members):
            found[name][slot] = sums[name, slot][:, :members]
        return found


def add_lanes(plan: LanePlan, numbers: OnEachDevice, sums: Sums, block: Block) -> None:
    """Add a block to running sums, which the plan reads."""
    length, lanes = block.columns[TIMES].shape
    rows = block.columns[TIMES], (block.codes, block.numeric, for_row_functions(block))
    shapes = _shapes(plan, lanes)
    totals = [sums[key] if key in sums else jax.device_put(np.zeros(shape)) for key, shape in shapes.items()]
    if for_accelerator.value:
        # The calls are queued, so the device does not wait for the host between them.
        first = jax.device_put(np.int32(0))
        most = min(_ACCELERATOR_VALUES // lanes, length)
        step = rows_at_once(
            plan, rows, lambda step: _add_rows.lower(plan, step, totals, rows, numbers.here(), first), most
        )
        for start in range(0, len(block.rows), step):
            totals = _add_rows(plan, step, totals, rows, numbers.here(), jax.device_put(np.int32(start)))
    else:
        count = jax.device_put(np.int32(len(block.rows)))
        step = min(_CPU_VALUES // lanes, length)
        totals = widened(_add_block, 2, (2,))(plan, step, totals, rows, numbers.here(), count)
    sums.update(zip(shapes, totals, strict=True))


def _shapes(plan: LanePlan, lanes: int) -> dict[tuple[Hashable, Slot | None], tuple[int, int]]:
    return {
        (key, slot): (size, lanes)
        for key, footprint in plan.outputs
        for slot, size in [(None, footprint.width), *footprint.slots]
        if size
    }


@partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def _add_block(
    plan: LanePlan, step: int, totals: list[Array], rows: Any, numbers: Array, count: Array
) -> Any:
    def add(index: Array, totals: list[Array]) -> list[Array]:
        return _add_rows(plan, step, totals, rows, numbers, index * step)

    return jax.lax.fori_loop(0, (count + step - 1) // step, add, totals)


@partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def _add_rows(
    plan: LanePlan, count: int, totals: list[Array], rows: Any, numbers: Array, start: Array
) -> Any:
    times = jax.lax.dynamic_slice_in_dim(rows[0], start, count)
    codes, numeric, columns = rows_from(rows[1], start, count)
    scalars, weights = plan.inputs.unpacked(numbers)
    values = {name: x[:, None] for name, x in columns.items()}
    values |= {name: x[None] for name, x in scalars.items()}
    values |= {name: _predictor(codes, numeric, b) for name, b in weights.items()}
    values["replicate"] = values["replicate"] * times

    found = sparing_common_rows(partial(_by_row, start >= 0), plan.inputs.function, values)
    sums = dict(zip(_shapes(plan, times.shape[1]), totals, strict=True))
    for key, footprint in plan.outputs:
        v = found[key]
        if footprint.width:
            sums[key, None] += numeric[: footprint.width] @ v
        for slot, _ in footprint.slots:
            by_slot = v * numeric[slot.numeric][:, None] if slot.numeric else v
            sums[key, slot] = histogram(sums[key, slot], codes[slot.pack], by_slot)
    return list(sums.values())


def _by_row(always: Array, function: RowFunction, values: Values) -> Values:
    def evaluate(values: Values) -> Values:
        return replicated(function(values), values)

    shapes = jax.eval_shape(evaluate, values)
    if len(shapes) == 1 or for_accelerator.value:
        return evaluate(values)
    # XLA would merge the look-ups into the one loop, which it then cannot vectorise. A branch keeps them out.
    zeros = partial(jax.tree.map, lambda x: jnp.zeros(x.shape), shapes)
    return jax.lax.cond(always, lambda: in_one_loop(evaluate, values), zeros)


def _predictor(codes: list[Array], numeric: Array, b: Weights) -> Array:
    if len(numeric) > NARROW:
        total = numeric.T @ b.numeric
    else:
        total = sum(
            (x[:, None] * row for x, row in zip(numeric[1:], b.numeric[1:], strict=True)), b.numeric[:1]
        )
    for slot, table in b.slots.items():
        looked_up = table.at[codes[slot.pack]].get(mode="promise_in_bounds")
        total += looked_up * numeric[slot.numeric][:, None] if slot.numeric else looked_up
    return total
