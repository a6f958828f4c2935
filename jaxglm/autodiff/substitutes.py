"""A user's program, with the operation of `gamma.py` in place of JAX's log-gamma and its kin."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxglm.autodiff.gamma import SPECIAL
from jaxglm.autodiff.programs import inner_programs, is_from_user, once_for_library, opened

_ORDERS = {"lgamma": 0, "digamma": 1}
# Up to this order, the formula keeps the digits of a polygamma.
_HIGHEST_ORDER = 20
_WRITTEN_OUT = str(Path(jax.__file__).parent / "_src/third_party/scipy/betaln.py")


def substituted(program: Any) -> Any:
    """Each operation keeps the line that wrote it. A program with nothing to replace is itself returned."""
    equations: list[Any] = []
    start = None
    for equation in program.eqns:
        # JAX 0.10 writes its log-beta out in line, from a minimum of the operands to a `where`.
        if equation.primitive.name == "min" and _is_in_log_beta(equation):
            start = len(equations)
        if start is not None and equation.primitive.name == "jit" and _is_in_log_beta(equation):
            equations[start:] = [_special(equation, equations[start].invars, 0, 0)]
            start = None
        else:
            equations.append(_substitute(equation))
    if all(new is old for new, old in zip(equations, program.eqns, strict=False)):
        return program
    changed = opened(program).replace(eqns=equations)
    return changed if opened(program) is program else program.replace(jaxpr=changed)


_inner_substituted = once_for_library(substituted)


def _substitute(equation: Any) -> Any:
    name, operands = equation.primitive.name, equation.invars
    if name in _ORDERS and _is_double(equation):
        return _special(equation, operands, _ORDERS[name])
    if name == "polygamma" and isinstance(operands[0], Literal) and _is_double(equation):
        is_known = float(operands[0].val) in range(_HIGHEST_ORDER + 1)
        return _special(equation, operands[1:], int(operands[0].val) + 1) if is_known else equation
    if name == "jit" and equation.params["name"] == "_betaln" and _is_double(equation):
        return equation if is_from_user(equation.params["jaxpr"]) else _special(equation, operands, 0, 0)
    changed = {
        id(old): new for old in inner_programs(equation) if (new := _inner_substituted(old)) is not old
    }
    if not changed:
        return equation
    return equation.replace(params=jax.tree.map(lambda part: changed.get(id(part), part), equation.params))


def _special(equation: Any, operands: list[Any], *orders: int) -> Any:
    return equation.replace(primitive=SPECIAL, invars=operands, params={"orders": orders})


def _is_double(equation: Any) -> bool:
    return equation.outvars[0].aval.dtype == np.float64


def _is_in_log_beta(equation: Any) -> bool:
    frames = getattr(equation.source_info.traceback, "frames", [])
    functions = (frame.function_name for frame in frames if frame.file_name == _WRITTEN_OUT)
    return next(functions, None) == "betaln" and _is_double(equation)
