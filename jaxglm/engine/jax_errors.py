"""JAX's complaints about a user's function, each as one line with the remedy."""

from __future__ import annotations

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from jaxglm.autodiff.programs import at_line, is_users
from jaxglm.errors import FormulaError, JaxglmError

_JNP = "after import jax.numpy as jnp"
# The first pattern to match the class and text of JAX's exception gives the fault and its remedy.
_FAULTS = {
    "TracerBoolConversionError": (
        "uses Python's if, and, or, min or max on a value that differs from row to row. Write "
        f"jnp.where(n == 0, a, b), (a > 0) & (b > 0) or jnp.minimum(a, b), {_JNP}"
    ),
    "NonConcreteBooleanIndex|Shapes must be|jnp.arange|[Ss]lice (entries|indices)|static start": (
        "makes an array whose length differs from row to row. Give it the greatest length, and mask the "
        "rest, as in jnp.where(jnp.arange(50) < n, terms, 0)"
    ),
    "TracerIntegerConversion|integer scalar|unhashable type: .*Tracer|(ndexer|indices).* integer": (
        "needs an integer where it has a float. To index, name that argument in factors=, or write "
        "jnp.asarray(table)[i.astype(int)]. A loop needs a fixed length, with jnp.where to mask the rest"
    ),
    r"Tracer\w+Error|ConcretizationTypeError": (
        "passes a traced value to NumPy, SciPy or plain Python. Write jnp.log(x) for np.log(x) or "
        f"math.log(x), jax.scipy.special.gammaln(x) for the log-gamma, and jnp.asarray(table)[i.astype(int)] "
        f"to index, {_JNP}"
    ),
    "Too many indices|0-d array|unsized object|array of dimension 0": (
        "takes an argument for an array, but each is a single number, and a list in params= is a grid of "
        "starts. Make it a vector, with Param(0, size=2) or each="
    ),
    "immutable": "assigns to a part of a JAX array. Write x = x.at[i].set(value)",
    "does not accept dtype float": (
        "uses &, | or ~ on a number, and every argument is a float. Compare it first, in brackets: "
        "(a == 1) & (b > 0)"
    ),
}
_WITHOUT_DERIVATIVE = {
    "custom_vjp|custom_lin": (
        "odeint, and any other jax.custom_vjp, has only a reverse derivative. Solve an ODE in a fixed number "
        "of steps with jax.lax.scan or, if it is linear, with jax.scipy.linalg.expm. Give a derivative of "
        "your own with jax.custom_jvp."
    ),
    "gamma|[Bb]eta": (
        "For Gamma and Tweedie tail probabilities, use those of jaxglm.densities. Write the tail of a count "
        "as 1 less the sum of the probabilities below it, and anything else in plain jax.numpy arithmetic."
    ),
    "": "Write that step in plain jax.numpy arithmetic, or give its derivative with jax.custom_jvp.",
}


def name_of(function: Any) -> str:
    name = getattr(getattr(function, "func", function), "__name__", "<lambda>")
    return "The function" if name == "<lambda>" else f"{name}()"


def _first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


@contextmanager
def differentiating(function: Any) -> Iterator[None]:
    """Explain the failure of a function that has run already: it can only be JAX's, to take a derivative."""
    try:
        yield
    except (NotImplementedError, ValueError, TypeError) as error:
        if isinstance(error, (JaxglmError, jax.errors.JAXTypeError)):
            raise
        cause = _first_line(error)
        remedy = next(text for pattern, text in _WITHOUT_DERIVATIVE.items() if re.search(pattern, cause))
        raise FormulaError(
            f"JAX cannot differentiate {name_of(function).replace('The ', 'the ')} as jaxglm needs: {cause}. "
            f"{remedy}"
        ) from error


@contextmanager
def plain_errors(function: Any, shapes: str = "") -> Iterator[None]:
    """Refuse a function that fails on JAX's values, with its line, the remedy and any vectors' `shapes`."""
    try:
        yield
    except (TypeError, ValueError, IndexError, AttributeError, NotImplementedError, OverflowError) as error:
        if isinstance(error, JaxglmError):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        text = f"{type(error).__name__}: {_first_line(error)}"
        lines = [at_line(frame.filename, frame.lineno) for frame in frames if is_users(frame.filename)]
        subject = f"{name_of(function)}{lines[-1] if lines else ''}"
        for pattern, fault in _FAULTS.items():
            if re.search(pattern, f"{type(error).__name__}: {error}"):
                raise FormulaError(f"{subject} {fault}.{shapes}") from None
        raise FormulaError(
            f"{subject} fails with {text[:300]}. Mend that, with jax.numpy for all arithmetic.{shapes}"
        ) from error
