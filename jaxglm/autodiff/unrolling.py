"""Running a program of one row with its short vectors taken apart into numbers.

Each number then carries derivatives only along what it depends on. An element is computed when it is asked
for, so picking one by a row's index costs that element alone, and no look-up is left in the program.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglm.autodiff.gamma import SPECIAL
from jaxglm.autodiff.programs import interpreted, operation_of

_ELEMENTWISE = {
    *(
        "add",
        "sub",
        "mul",
        "div",
        "neg",
        "abs",
        "max",
        "min",
        "pow",
        "integer_pow",
        "square",
        "sqrt",
        "rsqrt",
    ),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "erf", "erfc", "sign", "is_finite"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n"),
    *("convert_element_type", "stop_gradient", "copy", SPECIAL.name),
}
# These functions are level, to the last digit, so far from 0.
_S_SHAPED = {"logistic", "tanh", "erf", "erfc"}
_LEVEL = 750.0
_FOLDS = {"sum": lax.add, "prod": lax.mul, "max": lax.max, "min": lax.min}


@dataclass(frozen=True)
class _Vector:
    """`element` takes a place, and may take a row's own index too if the vector `is_lazy`."""

    size: int
    element: Callable[[Any], Any]
    is_lazy: bool = False
    known: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, x: Any) -> _Vector:
        if isinstance(x, _Vector):
            return x
        if isinstance(x, list):
            return cls(len(x), x.__getitem__)
        return cls(len(x), lambda place: x[place] if isinstance(place, int) else jnp.asarray(x)[place], True)

    def at(self, place: Any) -> Any:
        if self.size == 1 or isinstance(place, int):
            place = 0 if self.size == 1 else place
            if place not in self.known:
                self.known[place] = self.element(place)
            return self.known[place]
        return self.element(place) if self.is_lazy else lax.select_n(place, *self.elements)

    @property
    def elements(self) -> list[Any]:
        return [self.at(place) for place in range(self.size)]


def unrolled(program: Any, constants: Sequence[Any], inputs: Sequence[Any], longest: int) -> list[Any]:
    """The program's results. Longer vectors than `longest`, and operations with no rule here, stay whole."""
    return [_whole(x) for x in interpreted(partial(_apply, longest), program, constants, inputs)]


def _whole(x: Any) -> Any:
    return jnp.stack(x.elements) if isinstance(x, _Vector) else x


def _apply(longest: int, program: Any, equation: Any, operands: list[Any]) -> list[Any]:
    if equation.primitive.name == "jit":
        inner = equation.params["jaxpr"]
        return interpreted(partial(_apply, longest), inner.jaxpr, inner.consts, operands)
    shapes = [variable.aval.shape for variable in (*equation.invars, *equation.outvars)]
    is_short = any(shapes) and all(len(shape) <= 1 and 0 < np.prod(shape) <= longest for shape in shapes)
    if is_short and (found := _by_element(equation, operands)) is not None:
        return found
    return operation_of(program, equation)(*(_within_reach(equation, _whole(x)) for x in operands))


def _within_reach(equation: Any, x: Any) -> Any:
    """Keep an infinite cut out of an S-shaped function, where its derivatives would be 0 times infinity."""
    if equation.primitive.name not in _S_SHAPED:
        return x
    return jnp.where(x > _LEVEL, _LEVEL, jnp.where(x < -_LEVEL, -_LEVEL, x))


def _by_element(equation: Any, operands: list[Any]) -> list[Any] | None:
    name, params = equation.primitive.name, equation.params
    given = [_Vector.of(x) if v.aval.shape else x for x, v in zip(operands, equation.invars, strict=True)]
    shape = equation.outvars[0].aval.shape

    def pick(x: Any, place: Any) -> Any:
        return x.at(place) if isinstance(x, _Vector) else x

    def lazily(element: Callable[[Any], Any]) -> list[Any]:
        return [_Vector(shape[0], element, True) if shape else element(0)]

    if name in _ELEMENTWISE:
        operation = partial(equation.primitive.bind, **params)
        return lazily(lambda place: operation(*(_within_reach(equation, pick(x, place)) for x in given)))
    match name, given:
        case "broadcast_in_dim" | "squeeze" | "reshape", [x]:
            return lazily(partial(pick, x))
        case "slice", [x]:
            (start,), (stride,) = params["start_indices"], params["strides"] or (1,)
            return lazily(lambda place: x.at(start + stride * place))
        case "dynamic_slice", [x, start]:
            first = lax.clamp(np.int32(0), jnp.asarray(start, jnp.int32), np.int32(x.size - shape[0]))
            return lazily(lambda place: x.at(first + place))
        case "rev", [x]:
            return lazily(lambda place: x.at(x.size - 1 - place))
        case "stack", _:
            return [_Vector.of(given)]
        case "unstack", [x]:
            return x.elements
        case "concatenate", _:
            return [_Vector.of([element for x in given for element in x.elements])]
        case "dot_general", [x, y] if (
            not shape and len({v.aval.dtype for v in (*equation.invars, *equation.outvars)}) == 1
        ):
            return [reduce(lax.add, map(lax.mul, x.elements, y.elements))]
        case _, [x] if not shape and (fold := _FOLDS.get(name.removeprefix("reduce_"))):
            return [reduce(fold, x.elements)]
        case _, [x] if not params.get("reverse") and (fold := _FOLDS.get(name.removeprefix("cum"))):
            return [_Vector.of(list(accumulate(x.elements, fold)))]
    return None
