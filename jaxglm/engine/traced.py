"""A user's function of one row, as a row function.

It is traced once, to a fixed program. Compiled code is looked up by that program, so a function whose
global variables have changed since the last fit is compiled again, not answered from the cache.
"""

from __future__ import annotations

import pickle
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from jaxglm.autodiff.programs import fingerprint_of, inner_programs, is_from_user
from jaxglm.autodiff.substitutes import substituted
from jaxglm.autodiff.unrolling import unrolled
from jaxglm.engine.jax_errors import differentiating, name_of, plain_errors
from jaxglm.engine.rows import Values
from jaxglm.engine.settings import jax_settings
from jaxglm.errors import FormulaError, counted, quoted

_COSTLY = re.compile(r"\b(log_gamma_or_beta|log|log1p|exp|expm1|pow|erfc?|igammac?|sin|cos|tanh)\b")
# JAX keeps its trace of a jitted function or a loop's body. Under a new value of this, it traces them anew.
_tracing = jax.make_user_context(0)
_tracings = count(1)


class Packing(NamedTuple):
    """How the engine's numbers become those arguments of a function that are not single floats.

    Attributes:
        vectors: The name of each element of a vector. None stands for a 0.
        integers: The arguments that are whole numbers.
    """

    vectors: Mapping[str, Sequence[str | None]]
    integers: Collection[str]

    def inputs(self, arguments: Sequence[str]) -> list[str]:
        return [name for argument in arguments for name in self.vectors.get(argument, [argument]) if name]

    def arguments(self, names: Sequence[str], values: Values, library: Any = jnp) -> Values:
        """The named arguments. With NumPy as the `library`, a vector's elements follow the rows' axis."""

        def argument(name: str) -> Any:
            if name in self.vectors:
                elements = [values[each] if each else 0.0 for each in self.vectors[name]]
                return library.stack(library.broadcast_arrays(*elements), axis=-1)
            return values[name].astype(int) if name in self.integers else values[name]

        return {name: argument(name) for name in names}

    def description(self, arguments: Sequence[str]) -> str:
        sizes = [
            f"{name} has {counted(len(self.vectors[name]), 'element')}"
            for name in arguments
            if name in self.vectors
        ]
        return f" Here {' and '.join(sizes)}." if sizes else ""


SCALARS = Packing({}, ())


@dataclass(frozen=True)
class Traced:
    """A user's function as a fixed program of named `arguments`. With `outputs`, it returns a dict.

    Vectors up to the `longest` are worked element by element. `whole` is the function that this is a part
    of, if it has been `hoisted`.
    """

    function: Any
    fingerprint: str
    arguments: tuple[str, ...]
    outputs: tuple[str, ...] | None
    program: Any = field(compare=False, repr=False)
    constants: Any = field(compare=False, repr=False)
    recipe: Callable[[], Traced] = field(compare=False, repr=False)
    longest: int = 0
    whole: Traced | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        arguments: Sequence[str],
        packing: Packing = SCALARS,
        may_be_vector: bool = False,
    ) -> Traced:
        """Trace a function. If it gives a vector, and may, the elements are `outputs` named from "0"."""
        names = packing.inputs(arguments)

        def one_row(*values: Any) -> Any:
            result = function(**packing.arguments(arguments, dict(zip(names, values, strict=True))))
            if may_be_vector and isinstance(result, (tuple, list)) and all(jnp.ndim(x) == 0 for x in result):
                result = jnp.array(result)
            is_array = not (result is None or isinstance(result, (tuple, list, dict, str)))
            if may_be_vector and is_array and jnp.ndim(result) == 1 and len(result) > 1:
                return list(jnp.asarray(result, float))
            if not is_array or jnp.size(result) != 1:
                found = f"the shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
                remedy = "Each argument is a single value, and jaxglm goes through the rows."
                if vectors := [name for name in arguments if name in packing.vectors]:
                    remedy = f"Pick an element of {quoted(vectors)} with a factor, or sum over the elements."
                raise FormulaError(
                    f"{name_of(function)} must return one number{' or vector' * may_be_vector} for one row, "
                    f"but gave {found}. {remedy}"
                )
            return jnp.asarray(result, float).reshape(())

        with jax_settings(), plain_errors(function, packing.description(arguments)):
            closed = substituted(_trace(one_row, len(names)))
            fingerprint = fingerprint_of(closed) + _own_derivatives(closed)
        # A copy, as a NumPy array that the function closes over may be changed in place.
        constants = [np.array(constant) for constant in closed.consts]
        key = function if getattr(function, "__hash__", None) else id(function)
        recipe = partial(cls.of, function, arguments, packing, may_be_vector)
        # Cuts are often given an end on either side.
        longest = max(
            (len(packing.vectors[name]) + 2 for name in arguments if name in packing.vectors), default=0
        )
        outputs = tuple(map(str, range(len(closed.out_avals)))) if len(closed.out_avals) > 1 else None
        return cls(key, fingerprint, tuple(names), outputs, closed.jaxpr, constants, recipe, longest)

    def reading(self, arguments: Sequence[str]) -> Traced:
        """The same program, with its inputs under other names."""
        return replace(self, arguments=tuple(arguments), recipe=partial(_reading, self.recipe, arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        """A program does not pickle, so a Dask worker traces the function for itself, once."""
        import cloudpickle

        return _retraced, (
            self.fingerprint,
            self.arguments,
            self.outputs,
            _Unhashed(cloudpickle.dumps(self.recipe)),
        )

    def explaining_failures(self) -> AbstractContextManager[None]:
        return differentiating(self.function)

    def inputs(self, values: Values) -> list[jax.Array]:
        """The replicates, which give the result its rows, and then the arguments."""
        return [jnp.asarray(values.get(name, 1.0), float) for name in ("replicate", *self.arguments)]

    def __call__(self, values: Values) -> Any:
        def one_row(_: Any, *inputs: Any) -> list[Any]:
            if self.longest:
                return unrolled(self.program, self.constants, inputs, self.longest)
            return jax.core.eval_jaxpr(self.program, self.constants, *inputs)

        with self.explaining_failures():
            results = by_element(one_row, *self.inputs(values))
        return results[0] if self.outputs is None else dict(zip(self.outputs, results, strict=True))

    def hoisted(self, columns: Collection[str]) -> tuple[Traced, Traced]:
        """Split off the costly results that depend on the columns alone, such as log y!.

        The first part makes them as new columns, once. The second is the function, reading those.
        """
        return _split(self, tuple(sorted(columns)))


@lru_cache(maxsize=64)
def _split(whole: Traced, columns: tuple[str, ...]) -> tuple[Traced, Traced]:
    program = whole.program
    moving = {v for v, name in zip(program.invars, whole.arguments, strict=True) if name not in columns}
    by_row = set(program.invars) - moving
    costly: set[Any] = set()
    wanted: dict[Any, None] = {}
    for equation in program.eqns:
        inputs = [v for v in equation.invars if not isinstance(v, Literal)]
        if moving.intersection(inputs):
            moving.update(equation.outvars)
            wanted |= {v: None for v in inputs if v in costly and v.aval.dtype == float and not v.aval.ndim}
        elif by_row.intersection(inputs) and len(equation.outvars) == 1:
            by_row.update(equation.outvars)
            if costly.intersection(inputs) or _COSTLY.search(f"{equation.primitive} {equation.params}"):
                costly.update(equation.outvars)
    names = tuple(f"prepared {index}" for index in range(len(wanted)))
    first = program.replace(outvars=list(wanted), debug_info=program.debug_info.with_unknown_names())
    second = first.replace(
        invars=[*program.invars, *wanted],
        outvars=program.outvars,
        eqns=[equation for equation in program.eqns if not any(v in wanted for v in equation.outvars)],
    )
    part = partial(replace, whole, fingerprint=f"{whole.fingerprint} given {columns}")
    recipe = partial(_hoisted, whole.recipe, columns)
    return (
        part(outputs=names, program=first, recipe=partial(recipe, 0)),
        part(arguments=whole.arguments + names, program=second, recipe=partial(recipe, 1), whole=whole),
    )


def _trace(function: Callable[..., Any], inputs: int) -> Any:
    """Trace a function as it is now, though the user's own jitted helpers may have been traced before."""

    def trace() -> Any:
        return jax.make_jaxpr(partial(function))(*[np.float64(1)] * inputs)

    closed = trace()
    # What comes from JAX's cache is the same object each time.
    if (helpers := _helpers(closed)) and {*map(id, helpers)} & {*map(id, _helpers(trace()))}:
        with _tracing(next(_tracings)):
            return trace()
    return closed


def _helpers(program: Any) -> list[Any]:
    """The user's jitted functions and loops' bodies in a program."""
    inner = [part for equation in program.eqns for part in inner_programs(equation) if is_from_user(part)]
    return [*inner, *(deeper for part in inner for deeper in _helpers(part))]


def _own_derivatives(closed: Any) -> str:
    """A fingerprint of any derivatives that the user has written. The program has only their names."""

    def has_any(program: Any) -> bool:
        return any(
            (equation.primitive.name == "custom_jvp_call" and is_from_user(part)) or has_any(part)
            for equation in program.eqns
            for part in inner_programs(equation)
        )

    if has_any(closed):
        ones = [np.float64(1)] * len(closed.in_avals)
        # A fault is explained where a derivative is wanted, if one ever is.
        with suppress(Exception):
            return fingerprint_of(jax.make_jaxpr(partial(jax.jvp, jaxpr_as_fun(closed)))(ones, ones))
    return ""


def by_element(function: Callable[..., Any], *inputs: jax.Array) -> Any:
    """Map a function of numbers over arrays of one rank. A number, or an axis of length 1, is shared."""
    if not (lengths := [len(x) for x in inputs if x.ndim]):
        return function(*inputs)
    axes = [0 if x.ndim and len(x) == max(lengths) else None for x in inputs]
    inner = [x[0] if x.ndim and axis is None else x for x, axis in zip(inputs, axes, strict=True)]
    return jax.vmap(partial(by_element, function), axes)(*inner)


def _reading(recipe: Callable[[], Traced], arguments: Sequence[str]) -> Traced:
    return recipe().reading(arguments)


def _hoisted(recipe: Callable[[], Traced], columns: Collection[str], part: int) -> Traced:
    return recipe().hoisted(columns)[part]


@dataclass(frozen=True)
class _Unhashed:
    pickled: bytes = field(compare=False)


@lru_cache(maxsize=64)
def _retraced(fingerprint: str, arguments: tuple[str, ...], outputs: Any, recipe: _Unhashed) -> Traced:
    traced = pickle.loads(recipe.pickled)()
    if traced.fingerprint != fingerprint:
        raise FormulaError(
            f"{name_of(traced.function)} computes something else on a worker than it did here. Install the "
            "same versions of JAX and of its module everywhere, and do not change the variables that it "
            "reads."
        )
    return traced
