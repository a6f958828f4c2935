"""Going through a traced program: what reaches each operation, and which line of the user's wrote it."""

from __future__ import annotations

import contextlib
import hashlib
import linecache
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy
from jax.extend.core import Literal

Names = frozenset[str]
# Which of the names that reach an operation's operands go on to its results.
Rule = Callable[["Step"], Names]

_NONE: Names = frozenset()
_OWN = f"{Path(__file__).parents[1]}{os.sep}"
_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_OTHERS = (
    *(f"{Path(str(module.__file__)).parent}{os.sep}" for module in (np, pd, scipy)),
    contextlib.__file__,
)
# Densities and special functions. Their insides are smooth as a whole, and no concern of the user's.
_FORMULAS = (
    _OWN,
    *(str(Path(_JAX, "_src", part)) for part in ("nn", "scipy", "ops/special", "lax/other", "numpy/linalg")),
)
# These call one program once, with their own operands.
CALLS = ("jit", "checkpoint", "remat2", "closed_call", "custom_jvp_call", "custom_vjp_call")


def is_users(file: str) -> bool:
    return not file.startswith((_OWN, _JAX, *_OTHERS))


def at_line(file: str, number: int | None) -> str:
    """A place in the user's code, to follow the name of the function in a message."""
    line = linecache.getline(file, number or 0).strip()
    return f", at line {number}{f' (`{line}`)' if line else ''},"


@dataclass(frozen=True, eq=False)
class Step:
    """One operation, with the arguments that reach each operand, and the call or loop that it is inside."""

    equation: Any
    operands: list[Names]
    caller: Step | None

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def reads(self) -> Names:
        return _NONE.union(*self.operands)

    @property
    def kind(self) -> Any:
        """The type of its first result."""
        return getattr(self.equation.outvars[0].aval, "dtype", None) if self.equation.outvars else None

    @cached_property
    def _frames(self) -> list[Any]:
        """The stack that traced it, innermost first. JAX's own record of that stops at each call."""
        own = getattr(self.equation.source_info.traceback, "frames", [])
        return [*own, *(self.caller._frames if self.caller else ())]  # noqa: SLF001

    @cached_property
    def through(self) -> list[str]:
        """The file and name of each library function between the user's line and the operation."""
        frames = takewhile(lambda frame: not is_users(frame.file_name), self._frames)
        return [f"{frame.file_name}:{frame.function_name}" for frame in frames]

    def is_through(self, pattern: str) -> bool:
        return any(re.search(pattern, place) for place in self.through)

    @property
    def is_written(self) -> bool:
        """Whether the user wrote it, or else it is part of a library's density or special function."""
        return not any(place.startswith(_FORMULAS) for place in self.through)

    @property
    def place(self) -> str:
        frames = self._frames[len(self.through) :]
        return at_line(frames[0].file_name, frames[0].line_num) if frames else ""


def inner_programs(equation: Any) -> list[Any]:
    return [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]


def opened(program: Any) -> Any:
    """A program without the values of its constants."""
    return getattr(program, "jaxpr", program)


def source_of(program: Any) -> str:
    """The function that an inner program is of: "name at file:line"."""
    return opened(program).debug_info.func_src_info or f"JAX at {_JAX}"


def is_from_user(program: Any) -> bool:
    _, _, place = source_of(program).partition(" at ")
    return bool(place) and is_users(place)


def once_for_library(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Remember a function of inner programs for those of libraries, which JAX hands out again and again."""
    remembered = lru_cache(maxsize=256)(function)
    return lambda program: function(program) if is_from_user(program) else remembered(program)


def fingerprint_of(program: Any) -> str:
    """A hash of a program's operations and constants, which is alike in every process."""
    digest = hashlib.sha256(_operations_of(program).encode())
    for constant in constants_of(program):
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def _operations_of(program: Any) -> str:
    """JAX's own printing of a program takes longer than tracing it."""
    program = opened(program)
    numbers = {variable: str(n) for n, variable in enumerate([*program.constvars, *program.invars])}
    lines = [repr(variable.aval) for variable in numbers]

    def named(variables: Sequence[Any]) -> str:
        return " ".join(repr(v.aval) if isinstance(v, Literal) else numbers[v] for v in variables)

    for equation in program.eqns:
        if equation.primitive.name == "jit":
            settings = _inner_operations(equation.params["jaxpr"])
        else:
            # Printing a loop or a derivative's rule leaves out what differs from one trace to the next.
            settings = equation if inner_programs(equation) else equation.params
        lines.append(f"{equation.primitive} {named(equation.invars)} {settings}")
        numbers.update({variable: f"{len(lines)}.{n}" for n, variable in enumerate(equation.outvars)})
    return "\n".join(["{", *lines, named(program.outvars), "}"])


_inner_operations = once_for_library(_operations_of)


def constants_of(program: Any) -> Iterator[Any]:
    """The constants of a program and of the programs inside it."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (v.val for v in equation.invars if isinstance(v, Literal))
        for part in inner_programs(equation):
            yield from constants_of(part)


def follow(
    program: Any, names: Sequence[str], rule: Rule = lambda step: step.reads
) -> tuple[list[Step], Names]:
    """Follow a program's named arguments through it. Give its operations, and the names in its results."""
    steps: list[Step] = []

    def walk(program: Any, inputs: list[Names], caller: Step | None) -> list[Names]:
        reached = dict(zip(program.invars, inputs, strict=True))

        def read(variables: Sequence[Any]) -> list[Names]:
            return [_NONE if isinstance(v, Literal) else reached.get(v, _NONE) for v in variables]

        for equation in program.eqns:
            steps.append(step := Step(equation, read(equation.invars), caller))
            results = [rule(step)] * len(equation.outvars)
            for inner in map(opened, inner_programs(equation)):
                if step.name in CALLS and len(inner.invars) == len(step.operands):
                    found = walk(inner, step.operands, step)
                    # A function with a derivative of its own may have one where its program has none.
                    results = results if step.name.startswith("custom") and results[0] else found
                else:
                    walk(inner, [step.reads] * len(inner.invars), step)
            reached.update(zip(equation.outvars, results, strict=True))
        return read(program.outvars)

    return steps, _NONE.union(*walk(program, [frozenset([name]) for name in names], None))


def operation_of(program: Any, equation: Any) -> Callable[..., list[Any]]:
    """One equation as a function of its operands."""
    primitive = equation.primitive
    if not (primitive.multiple_results or "jaxpr" in "".join(equation.params)):
        return lambda *operands: [primitive.bind(*operands, **equation.params)]
    places = {v: index for index, v in enumerate(equation.invars) if not isinstance(v, Literal)}
    alone = program.replace(
        constvars=[],
        invars=list(places),
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=program.debug_info.with_unknown_names(),
    )
    return lambda *operands: jax.core.eval_jaxpr(alone, [], *(operands[index] for index in places.values()))


def interpreted(
    apply: Callable[[Any, Any, list[Any]], list[Any]],
    program: Any,
    constants: Sequence[Any],
    inputs: Sequence[Any],
) -> list[Any]:
    """Run a program, with `apply` in place of each equation that its results need."""
    known = dict(zip([*program.constvars, *program.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in _needed(program):
        results = apply(program, equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in program.outvars]


def _needed(program: Any) -> list[Any]:
    wanted = {variable for variable in program.outvars if not isinstance(variable, Literal)}
    equations = []
    for equation in reversed(program.eqns):
        if wanted.intersection(equation.outvars):
            equations.append(equation)
            wanted.update(variable for variable in equation.invars if not isinstance(variable, Literal))
    return equations[::-1]
