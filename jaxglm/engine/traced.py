"""A user's function of one row, as a row function.

It is traced once, to a fixed program. Compiled code is looked up by that program, so a function whose
global variables have changed since the last fit is compiled again, not answered from the cache.
"""

from __future__ import annotations

import hashlib
import pickle
import re
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxglm.engine.rows import Values
from jaxglm.engine.settings import jax_settings
from jaxglm.errors import FormulaError, JaxglmError

_COSTLY = re.compile(r"\b(lgamma|digamma|log|log1p|exp|expm1|pow|erfc?|igammac?|sin|cos|tanh)\b")
_LIBRARIES = re.compile(r"[\\/](jax|jaxglm|numpy|scipy|contextlib\.py)([\\/](?!tests|examples)|$)")


@dataclass(frozen=True)
class Traced:
    """A user's function as a fixed program of named `arguments`. With `outputs`, it returns a dict."""

    function: Any
    fingerprint: str
    arguments: tuple[str, ...]
    outputs: tuple[str, ...] | None
    program: Any = field(compare=False, repr=False)
    constants: Any = field(compare=False, repr=False)
    recipe: Callable[[], Traced] = field(compare=False, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: Sequence[str]) -> Traced:
        def one_row(*values: Any) -> Any:
            result = function(**dict(zip(arguments, values, strict=True)))
            if result is None or isinstance(result, (tuple, list, dict, str)) or jnp.size(result) != 1:
                found = f"the shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
                raise FormulaError(
                    f"{name_of(function)} must return one number for one row, but gave {found}. "
                    "Each argument is a single value, and jaxglm goes through the rows."
                )
            return jnp.asarray(result, float).reshape(())

        with jax_settings(), plain_errors(function):
            closed = jax.make_jaxpr(one_row)(*[np.float64(1)] * len(arguments))
        digest = hashlib.sha256(str(closed).encode())
        for constant in _constants(closed):
            digest.update(np.asarray(constant).tobytes())
        # A copy, as a NumPy array that the function closes over may be changed in place.
        constants = [np.array(constant) for constant in closed.consts]
        key = function if getattr(function, "__hash__", None) else id(function)
        recipe = partial(cls.of, function, arguments)
        return cls(key, digest.hexdigest(), tuple(arguments), None, closed.jaxpr, constants, recipe)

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

    def __call__(self, values: Values) -> Any:
        def one_row(_: Any, *inputs: Any) -> list[Any]:
            return jax.core.eval_jaxpr(self.program, self.constants, *inputs)

        inputs = [jnp.asarray(values.get(name, 1.0), float) for name in ("replicate", *self.arguments)]
        with self.explaining_failures():
            results = _by_element(one_row, *inputs)
        return results[0] if self.outputs is None else dict(zip(self.outputs, results, strict=True))

    def hoisted(self, columns: Collection[str]) -> tuple[Traced, Traced]:
        """Split off the costly results that depend on the columns alone, such as log y!.

        The first part makes them as new columns, once. The second is the function, reading those.
        """
        program = self.program
        moving = {v for v, name in zip(program.invars, self.arguments, strict=True) if name not in columns}
        by_row = set(program.invars) - moving
        costly: set[Any] = set()
        wanted: dict[Any, None] = {}
        for equation in program.eqns:
            inputs = [v for v in equation.invars if not isinstance(v, Literal)]
            if moving.intersection(inputs):
                moving.update(equation.outvars)
                wanted |= {
                    v: None for v in inputs if v in costly and v.aval.dtype == float and not v.aval.ndim
                }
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
        key = f"{self.fingerprint} given {sorted(columns)}"
        return (
            Traced(
                self.function,
                key,
                self.arguments,
                names,
                first,
                self.constants,
                partial(_hoisted, self.recipe, list(columns), 0),
            ),
            Traced(
                self.function,
                key,
                self.arguments + names,
                None,
                second,
                self.constants,
                partial(_hoisted, self.recipe, list(columns), 1),
            ),
        )


def _by_element(function: Callable[..., Any], *inputs: jax.Array) -> Any:
    """Map a function of numbers over arrays of one rank. A number, or an axis of length 1, is shared."""
    if not (lengths := [len(x) for x in inputs if x.ndim]):
        return function(*inputs)
    axes = [0 if x.ndim and len(x) == max(lengths) else None for x in inputs]
    inner = [x[0] if x.ndim and axis is None else x for x, axis in zip(inputs, axes, strict=True)]
    return jax.vmap(partial(_by_element, function), axes)(*inner)


def _reading(recipe: Callable[[], Traced], arguments: Sequence[str]) -> Traced:
    return recipe().reading(arguments)


def _hoisted(recipe: Callable[[], Traced], columns: list[str], part: int) -> Traced:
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


def _constants(program: Any) -> Iterator[Any]:
    """The constants of a program and of the programs inside it, which printing would shorten."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (v.val for v in equation.invars if isinstance(v, Literal))
        for part in jax.tree.leaves(equation.params):
            if hasattr(part, "eqns"):
                yield from _constants(part)


def name_of(function: Any) -> str:
    name = getattr(getattr(function, "func", function), "__name__", "<lambda>")
    return "The function" if name == "<lambda>" else f"{name}()"


@contextmanager
def differentiating(function: Any) -> Iterator[None]:
    """Explain the failure of a function that has run already: it can only be JAX's, to take a derivative."""
    try:
        yield
    except (NotImplementedError, ValueError, TypeError) as error:
        if isinstance(error, (JaxglmError, jax.errors.JAXTypeError)):
            raise
        cause = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
        raise FormulaError(
            f"JAX cannot differentiate {name_of(function).replace('The ', 'the ')} twice: {cause}. For "
            "Gamma and Tweedie tail probabilities, use those of jaxglm.densities. Write the tail of a "
            "count as 1 less the sum of the probabilities below it, and anything else in plain jax.numpy "
            "arithmetic."
        ) from error


@contextmanager
def plain_errors(function: Any) -> Iterator[None]:
    """Turn JAX's long complaints about traced values into one line with the remedy."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        if isinstance(error, jax.errors.TracerBoolConversionError):
            fault = (
                "uses Python's if, and, or, min or max on a value that differs from row to row. Write "
                "jnp.where(n == 0, a, b), (a > 0) & (b > 0) or jnp.minimum(a, b)"
            )
        else:
            fault = (
                "passes a traced value to NumPy, SciPy or plain Python. Write jnp.log(x) for np.log(x) or "
                "math.log(x), jax.scipy.special.gammaln(x) for the log-gamma, and jnp.asarray(table)[i] to "
                "index"
            )
        frames = [f for f in traceback.extract_tb(error.__traceback__) if not _LIBRARIES.search(f.filename)]
        where = (
            f", at line {frames[-1].lineno}{f' (`{frames[-1].line}`)' if frames[-1].line else ''},"
            if frames
            else ""
        )
        raise FormulaError(f"{name_of(function)}{where} {fault}, after import jax.numpy as jnp.") from None
