"""Forward-mode autodiff that carries a value, its gradient and its Hessian through a function together.

Nested `jax.jvp` goes through the whole function once for each pair of inputs, which is slow to compile. Here
each operation is visited once, and only along the inputs that it depends on. The rules of arithmetic are
written out, and every other derivative comes from JAX.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglm.autodiff.gamma import SPECIAL, derived
from jaxglm.autodiff.programs import interpreted, operation_of

Name = TypeVar("Name")
InputPair = tuple[int, int]
_ONE = np.float64(1)
_SMOOTH_FUNCTIONS = {
    *("exp", "expm1", "log1p", "sqrt", "rsqrt", "square", "integer_pow", "abs"),
    *("logistic", "tanh", "sin", "cos", "erf", "erfc"),
}
# With more pairs of inputs than this, an operation is traced once and mapped over them.
_MOST_PAIRS_UNROLLED = 6


@dataclass(frozen=True, eq=False)
class Jet:
    """A value with its derivatives along numbered inputs. One that is absent is 0.

    With `inner`, they are along that one quantity, as input 0. A polynomial in it then costs the same,
    however many inputs it has itself.
    """

    value: Any
    first: dict[int, Any]
    second: dict[InputPair, Any]
    inner: Jet | None = None

    @cached_property
    def along_inputs(self) -> Jet:
        if self.inner is None:
            return self
        return _chained(self.value, self.first.get(0), self.second.get((0, 0)), self.inner)


def second_order(
    function: Callable[[dict[Name, Any]], Any], names: Sequence[Name], values: Mapping[Name, Any]
) -> tuple[Array, dict[Name, Array], dict[tuple[Name, Name], Array]]:
    """The value, gradient and upper Hessian along `names` of a function that works element by element."""

    def moved(*points: Any) -> Any:
        return function({**values, **dict(zip(names, points, strict=True))})

    points = [jnp.asarray(values[name], float) for name in names]
    program = jax.make_jaxpr(moved)(*points)
    inputs = [Jet(point, {index: _ONE}, {}) for index, point in enumerate(points)]
    result = _as_jet(_run(program, inputs)[0]).along_inputs
    gradient = {name: _like(result.value, result.first.get(i)) for i, name in enumerate(names)}
    pairs = combinations_with_replacement(range(len(names)), 2)
    hessian = {(names[i], names[j]): _like(result.value, result.second.get((i, j))) for i, j in pairs}
    return jnp.asarray(result.value), gradient, hessian


def _run(closed: Any, inputs: list[Any]) -> list[Any]:
    return interpreted(partial(_apply, _with_slopes(closed.jaxpr)), closed.jaxpr, closed.consts, inputs)


def _with_slopes(program: Any) -> set[int]:
    """The ids of the values whose derivatives reach a result. The largest term of a log-sum-exp has none."""
    wanted = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        is_wanted = any(id(v) in wanted and _is_real(v.aval.dtype) for v in equation.outvars)
        if is_wanted and equation.primitive.name != "stop_gradient":
            wanted.update(map(id, equation.invars))
    return wanted


def _apply(wanted: set[int], program: Any, equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if wanted.isdisjoint(map(id, equation.outvars)):
        operands = [x.value if isinstance(x, Jet) else x for x in operands]
    if name == "jit":
        return _run(equation.params["jaxpr"], operands)
    operation = operation_of(program, equation)
    plain = [x.value if isinstance(x, Jet) else x for x in operands]
    kinds = [variable.aval.dtype for variable in equation.outvars]
    has_slope = any(isinstance(x, Jet) for x in operands) and any(map(_is_real, kinds))
    if name == "stop_gradient" or not has_slope:
        return operation(*plain)
    rule = _smooth_function if _is_own_smooth_function(equation) else _RULES.get(name)
    if equation.primitive is SPECIAL:
        rule = partial(_special_function, equation.params["orders"])
    if rule and kinds == [np.float64] and all(_is_double(x) for x in operands):
        return [_by_rule(rule, operation, operands, operation(*plain)[0])]
    jets = [_as_jet(x).along_inputs for x in operands]
    if name == "select_n":
        return [_selection(operation(*plain)[0], plain[0], jets[1:])]
    if name in ("broadcast_in_dim", "convert_element_type") and _keeps_slopes(equation):
        return [Jet(operation(*plain)[0], jets[0].first, jets[0].second)]
    has_loop = re.search(r"\b(while|scan)\[", str(equation)) is not None
    return _by_nested_jvp(operation, jets, kinds, has_loop)


def _is_own_smooth_function(equation: Any) -> bool:
    """Whether it is arithmetic on one operand with a derivative of its own, as a polynomial is."""
    if equation.primitive.name != "custom_jvp_call" or len(equation.invars) != 1:
        return False
    return all(inner.primitive.name in _RULES for inner in equation.params["call_jaxpr"].eqns)


def _is_real(kind: Any) -> bool:
    return jnp.issubdtype(kind, jnp.inexact)


def _is_double(x: Any) -> bool:
    return not isinstance(x, Jet) or x.value.dtype == np.float64


def _keeps_slopes(equation: Any) -> bool:
    """Whether it only spreads a scalar over the rows, or changes nothing."""
    before = equation.invars[0].aval
    after = equation.outvars[0].aval
    is_same = equation.primitive.name == "convert_element_type" or not before.shape
    return is_same and before.dtype == after.dtype


def _as_jet(x: Any) -> Jet:
    return x if isinstance(x, Jet) else Jet(x, {}, {})


def _like(value: Any, slope: Any) -> Array:
    """A derivative in the shape of its value. Until then it may be a scalar, or absent."""
    kind = jnp.result_type(value)
    if slope is None:
        return lax.full(jnp.shape(value), 0, kind)
    is_alike = isinstance(slope, Array) and slope.shape == jnp.shape(value) and slope.dtype == kind
    return slope if is_alike else jnp.broadcast_to(jnp.asarray(slope, kind), jnp.shape(value))


def _times(*factors: Any) -> Any:
    if any(factor is None for factor in factors):
        return None
    return reduce(lax.mul, [factor for factor in factors if factor is not _ONE] or [_ONE])


def _plus(*terms: Any) -> Any:
    present = [term for term in terms if term is not None]
    return reduce(lax.add, present) if present else None


def _minus(term: Any) -> Any:
    return None if term is None else lax.neg(term)


def _inputs(*jets: Jet) -> list[int]:
    return sorted({index for jet in jets for index in jet.first})


def _pairs(*jets: Jet) -> list[InputPair]:
    return list(combinations_with_replacement(_inputs(*jets), 2))


def _present(derivatives: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: x for key, x in derivatives.items() if x is not None}


def _by_rule(rule: Callable[..., Jet], operation: Any, operands: list[Any], value: Any) -> Jet:
    """Apply a rule along the one quantity that all its operands are functions of, if there is one."""
    inner, *others = {x.inner or x for x in operands if isinstance(x, Jet)}
    if others or len(inner.first) == 1:
        return rule(operation, value, *(_as_jet(x).along_inputs for x in operands))
    jets = [Jet(x.value, {0: _ONE}, {}) if x is inner else _as_jet(x) for x in operands]
    found = rule(operation, value, *jets)
    return Jet(value, found.first, found.second, inner)


def _termwise(value: Any, combine: Callable[..., Any], *jets: Jet) -> Jet:
    """The derivatives of an operation that is linear in its operands."""

    def combined(tables: list[Mapping[Any, Any]]) -> dict[Any, Any]:
        keys: dict[Hashable, None] = {key: None for table in tables for key in table}
        return {key: combine(*(table.get(key) for table in tables)) for key in keys}

    return Jet(value, combined([jet.first for jet in jets]), combined([jet.second for jet in jets]))


def _selection(value: Any, choice: Any, cases: list[Jet]) -> Jet:
    """Derivatives are selected and not multiplied by 0, so a NaN in an unused branch does no harm."""
    return _termwise(value, lambda *slopes: lax.select_n(choice, *(_like(value, x) for x in slopes)), *cases)


def _cross(x: Mapping[int, Any], y: Mapping[int, Any], pair: InputPair) -> Any:
    i, j = pair
    one_way = _times(x.get(i), y.get(j))
    return _plus(one_way, one_way if i == j else _times(x.get(j), y.get(i)))


def _product(_: Any, value: Any, x: Jet, y: Jet) -> Jet:
    found = _termwise(value, lambda dx, dy: _plus(_times(dx, y.value), _times(x.value, dy)), x, y)
    second = {pair: _plus(found.second.get(pair), _cross(x.first, y.first, pair)) for pair in _pairs(x, y)}
    return Jet(value, found.first, _present(second))


def _quotient(_: Any, value: Any, x: Jet, y: Jet) -> Jet:
    """From the product rule for x = value × y."""
    inverse = lax.div(_ONE, y.value)
    rest = _termwise(value, lambda dx, dy: _plus(dx, _minus(_times(value, dy))), x, y)
    first = {index: _times(slope, inverse) for index, slope in rest.first.items()}
    second = {
        pair: _times(_plus(rest.second.get(pair), _minus(_cross(first, y.first, pair))), inverse)
        for pair in _pairs(x, y)
    }
    return Jet(value, first, _present(second))


def _logarithm(_: Any, value: Any, x: Jet) -> Jet:
    """Slopes are divided by x before they are squared, which keeps them in range."""
    inverse = lax.div(_ONE, x.value)
    relative = _termwise(value, lambda slope: _times(slope, inverse), x)
    return _chained(value, _ONE, -_ONE, relative)


def _chained(value: Any, slope: Any, curvature: Any, x: Jet) -> Jet:
    """The chain rule, for a function of x that has this slope and curvature."""
    first = {index: _times(slope, dx) for index, dx in x.first.items()}
    second = {
        (i, j): _plus(_times(slope, x.second.get((i, j))), _times(curvature, x.first[i], x.first[j]))
        for i, j in _pairs(x)
    }
    return Jet(value, _present(first), _present(second))


def _smooth_function(operation: Any, value: Any, x: Jet) -> Jet:
    ones = lax.full_like(x.value, 1)

    def slope_at(point: Array) -> Array:
        return jax.jvp(operation, (point,), (ones,))[1][0]

    slope, curvature = jax.jvp(slope_at, (x.value,), (ones,))
    return _chained(value, slope, curvature, x)


def _special_function(orders: tuple[int, ...], _: Any, value: Any, *jets: Jet) -> Jet:
    """The chain rule, for a function that knows its partial derivatives of every order."""
    points = [jet.value for jet in jets]
    moving = [place for place, jet in enumerate(jets) if jet.first]
    slopes = {k: derived(points, orders, k) for k in moving}
    found = _termwise(value, lambda *xs: _plus(*(_times(slopes[k], xs[k]) for k in moving)), *jets)
    second = dict(found.second)
    for k, m in combinations_with_replacement(moving, 2):
        curvature = derived(points, orders, k, m)
        x, y = jets[k].first, jets[m].first
        for i, j in _pairs(*jets):
            both = _times(x.get(i), x.get(j)) if k == m else _cross(x, y, (i, j))
            second[i, j] = _plus(second.get((i, j)), _times(curvature, both))
    return Jet(value, found.first, _present(second))


_RULES: dict[str, Callable[..., Jet]] = {
    "add": lambda _, value, x, y: _termwise(value, _plus, x, y),
    "sub": lambda _, value, x, y: _termwise(value, lambda dx, dy: _plus(dx, _minus(dy)), x, y),
    "neg": lambda _, value, x: _termwise(value, _minus, x),
    "exp": lambda _, value, x: _chained(value, value, value, x),
    "mul": _product,
    "div": _quotient,
    "log": _logarithm,
}
_RULES = dict.fromkeys(_SMOOTH_FUNCTIONS, _smooth_function) | _RULES


def _by_nested_jvp(operation: Any, jets: list[Jet], kinds: list[Any], has_loop: bool) -> list[Any]:
    """Any other operation, such as a loop or a function with a derivative of its own."""
    moving = {place: jet for place, jet in enumerate(jets) if jet.first}
    points = [jnp.asarray(jet.value) for jet in moving.values()]
    pairs = _pairs(*jets)

    def moved(*points: Array) -> tuple[list[Array], list[Any]]:
        given = dict(zip(moving, points, strict=True))
        results = operation(*(given.get(place, jet.value) for place, jet in enumerate(jets)))
        return [x for x, kind in zip(results, kinds, strict=True) if _is_real(kind)], results

    def slopes(points: list[Array], direction: list[Array]) -> tuple[list[Array], list[Any]]:
        return jax.jvp(moved, points, direction, has_aux=True)[1:]

    def for_pair(one: list[Array], other: list[Array], both: list[Array]) -> Any:
        return jax.jvp(slopes, (points, one), (other, both), has_aux=True)

    def directions(pair: InputPair) -> tuple[list[Array], ...]:
        firsts = ([_like(jet.value, jet.first.get(index)) for jet in moving.values()] for index in pair)
        return *firsts, [_like(jet.value, jet.second.get(pair)) for jet in moving.values()]

    if len(pairs) > (1 if has_loop else _MOST_PAIRS_UNROLLED):
        stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *map(directions, pairs))
        *derivatives, results = jax.vmap(for_pair, out_axes=(0, 0, None))(*stacked)
        found = {pair: jax.tree.map(lambda x, row=row: x[row], derivatives) for row, pair in enumerate(pairs)}
    else:
        found = {pair: for_pair(*directions(pair)) for pair in pairs}
        results = found[pairs[0]][2]
    outputs = list(results)
    real_places = [place for place, kind in enumerate(kinds) if _is_real(kind)]
    for number, place in enumerate(real_places):
        first = {index: found[index, index][0][number] for index in _inputs(*jets)}
        outputs[place] = Jet(results[place], first, {pair: found[pair][1][number] for pair in pairs})
    return outputs
