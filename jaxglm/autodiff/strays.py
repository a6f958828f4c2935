"""Operations for which JAX makes up an answer where Python would raise, such as an index past the end.

Such an answer does no harm if it is thrown away, as in the unused branch of a `where`. So the program is run
again with other made-up answers, and a row is at fault only if its result then changes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglm.autodiff.programs import CALLS, Step, inner_programs, interpreted, opened, operation_of

# A result has changed if it moves by more than this share, which rounding does not.
_CHANGED = 1e-11
# A float that is short of a whole number by less than this share was meant to be that number.
_ROUNDING = 1e-12
_NUDGE = 1e-3
# Functions such as jnp.interp keep their own indices in range.
_OWN_INDICES = r"(lax_numpy|polynomial|sorting|reductions)\.py:(?!.*(prod|astype))"


class Stray(Enum):
    PAST_END = "an index that is out of range"
    NEGATIVE = "a negative index, which counts from the end"
    SKIPPED = "an index that is out of range, and so sets nothing"
    INTEGER = "integer arithmetic that goes wrong"


def stray_of(step: Step) -> Stray | None:
    """What may go wrong in an operation that the user wrote."""
    name, params = step.name, step.equation.params
    if params.get("name") == "_one_hot":
        return Stray.SKIPPED if step.reads else None
    found = None
    if name in ("dynamic_slice", "gather"):
        # With mode="clip" or a fill value, the user has said what is to happen.
        fill = params.get("fill_value")
        is_meant = "CLIP" in str(params.get("mode")) or (fill is not None and not _is_default_fill(fill))
        if not is_meant and _is_users_index(step) and not step.is_through(r"\.get$"):
            found = Stray.PAST_END
    elif name == "clamp" and step.is_through(":switch$"):
        found = Stray.PAST_END
    elif name == "lt" and step.reads and _is_signed(step.equation.invars[0].aval.dtype):
        # JAX asks whether an index is below 0, to add the length to it.
        found = Stray.NEGATIVE if _is_users_index(step) and not step.is_through("remainder") else None
    elif name.startswith("scatter") and "CLIP" not in str(params["mode"]):
        found = Stray.SKIPPED if step.operands[1] and not step.is_through(_OWN_INDICES) else None
    elif name in _IN_FLOATS and step.reads and _is_signed(step.kind):
        if name == "convert_element_type":
            is_doubtful = step.equation.invars[0].aval.dtype.kind == "f"
        else:
            is_doubtful = not step.is_through(_OWN_INDICES)
        found = Stray.INTEGER if is_doubtful else None
    return found if found and step.is_written else None


def _is_users_index(step: Step) -> bool:
    return step.is_through(r"(indexing|slicing)\.py:") and not step.is_through(_OWN_INDICES)


def _is_signed(kind: Any) -> bool:
    return getattr(kind, "kind", "") == "i"


def _is_default_fill(fill: Any) -> bool:
    return fill != fill or fill in (np.iinfo(np.int32).min, np.iinfo(np.int64).min)


def is_affected(program: Any, constants: Any, strays: Mapping[int, Stray], inputs: Sequence[Any]) -> Array:
    """Whether one row's result rests on an answer made up by some equations, which are given by their ids."""
    plain = jnp.stack(jax.core.eval_jaxpr(program, constants, *inputs))
    is_changed = jnp.asarray(False)
    # A nudge shows in arithmetic, and another entry of the table in a comparison.
    for is_far in (False, True) if {Stray.PAST_END, Stray.NEGATIVE} & {*strays.values()} else (False,):
        other = jnp.stack(interpreted(partial(_apply, strays, is_far), program, constants, inputs))
        # A NaN may only be the other answer's, times a mask of 0.
        is_changed |= ~(jnp.isclose(other, plain, rtol=_CHANGED, atol=0) | jnp.isnan(other)).all()
    return is_changed


def _apply(
    strays: Mapping[int, Stray], is_far: bool, program: Any, equation: Any, operands: list[Any]
) -> Any:
    apply = partial(_apply, strays, is_far)
    stray = strays.get(id(equation))
    name = equation.primitive.name
    if stray is None and any(_holds(inner, strays) for inner in inner_programs(equation)):
        if name in CALLS:
            inner = inner_programs(equation)[0]
            return interpreted(apply, opened(inner), getattr(inner, "consts", ()), operands)
        if name in ("scan", "while", "cond"):
            params = {key: _retraced(apply, part) for key, part in equation.params.items()}
            equation = equation.replace(params=params)
    operation = operation_of(program, equation)
    if stray is None:
        return operation(*operands)
    if stray is Stray.NEGATIVE:
        # The index then stays below 0, and is out of range.
        return [jnp.zeros(equation.outvars[0].aval.shape, bool)]
    if stray is Stray.INTEGER:
        (result,) = operation(*operands)
        return [_nudged(result, _IN_FLOATS[name](result, equation.params, *map(_float, operands)))]
    if name == "jit":
        (result,) = operation(*operands)
        return [_nudged(result, ~result.any(keepdims=True))]
    return [_by_index(lambda *operands: operation(*operands)[0], equation, operands, is_far)]


def _holds(program: Any, strays: Mapping[int, Stray]) -> bool:
    return any(
        id(equation) in strays or any(_holds(inner, strays) for inner in inner_programs(equation))
        for equation in program.eqns
    )


def _retraced(apply: Callable[..., Any], part: Any) -> Any:
    """A loop's parameter, with `apply` for the equations of any programs in it."""
    if type(part) is tuple:
        return tuple(_retraced(apply, each) for each in part)
    if not hasattr(part, "eqns"):
        return part
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in part.in_avals]
    return jax.make_jaxpr(lambda *inputs: interpreted(apply, part.jaxpr, part.consts, inputs))(*shapes)


def _by_index(operation: Callable[..., Array], equation: Any, operands: list[Any], is_far: bool) -> Array:
    """A look-up, an update or a choice of branch, with another answer where its index is out of range."""
    name, params = equation.primitive.name, equation.params
    if name == "clamp":
        index = operation(*operands)
        return jnp.where(index == operands[1], index, (index + 1) % (operands[2] + 1)).astype(index.dtype)
    table, *indices = map(jnp.asarray, operands)
    if name.startswith("scatter"):
        lengths = [table.shape[axis] for axis in params["dimension_numbers"].scatter_dims_to_operand_dims]
        is_out = ((indices[0] < 0) | (indices[0] >= np.array(lengths))).any()
        return _nudged(operation(*operands), is_out)
    lasts = np.subtract(table.shape, params["slice_sizes"])
    if name == "gather":
        lasts = [lasts[list(params["dimension_numbers"].start_index_map)]]
    inside = [jnp.clip(i, 0, last).astype(i.dtype) for i, last in zip(indices, lasts, strict=True)]
    outside = [i != j for i, j in zip(indices, inside, strict=True)]
    if is_far:
        far = (
            jnp.where(out, last - i, i).astype(i.dtype)
            for i, last, out in zip(inside, lasts, outside, strict=True)
        )
        return operation(table, *far)
    result = operation(table, *inside)
    if name == "gather":
        return _nudged(
            result, jnp.expand_dims(outside[0].any(axis=-1), params["dimension_numbers"].offset_dims)
        )
    return _nudged(result, jnp.stack(outside).any())


def _nudged(x: Array, where: Array) -> Array:
    other = (
        ~x
        if x.dtype == bool
        else x * (1 + _NUDGE) + _NUDGE
        if x.dtype.kind == "f"
        else jnp.where(x == 1, 2, 1)
    )
    return lax.select(jnp.broadcast_to(where, x.shape), other.astype(x.dtype), x)


def _float(x: Any) -> Array:
    return jnp.asarray(x, float)


def _overflows(result: Array, exact: Array) -> Array:
    return ~(jnp.abs(exact) < float(jnp.iinfo(result.dtype).max))


def _is_cut_wrongly(result: Array, _: Any, x: Array) -> Array:
    """Whether a float has no integer, or is cut down as 0.29 * 100 is to 28."""
    return _overflows(result, x) | (jnp.trunc(x * (1 + _ROUNDING)) != jnp.trunc(x)) & (x != jnp.trunc(x))


# Where an operation on integers goes wrong, from its result, its parameters and its operands as floats.
_IN_FLOATS: dict[str, Callable[..., Array]] = {
    "mul": lambda result, _, x, y: _overflows(result, x * y),
    "integer_pow": lambda result, params, x: _overflows(result, x ** params["y"]),
    "reduce_prod": lambda result, params, x: _overflows(result, x.prod(params["axes"])),
    "cumprod": lambda result, params, x: _overflows(result, lax.cumprod(x, **params)),
    "div": lambda result, _, x, y: y == 0,
    "convert_element_type": _is_cut_wrongly,
}
