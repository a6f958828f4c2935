"""Exposure that has come in through an offset, where it counts as part of the rate."""

from __future__ import annotations

import ast
from collections.abc import Iterable

from jaxglm.data.labels import folded
from jaxglm.design.expression import Expression
from jaxglm.errors import warn
from jaxglm.results.result import Result
from jaxglm.spec.glm import GLMSpec


def counted_twice(exposure: Expression | None, in_rate: Iterable[Expression]) -> list[str]:
    """A note if the exposure that multiplies a rate is also in these expressions, which the rate holds."""
    columns = {folded(name) for expression in in_rate for name in expression.columns}
    both = [name for name in (exposure.columns if exposure else ()) if folded(name) in columns]
    return [
        f"{name!r} is the exposure, and the rate depends on it too. If that is through an offset, it counts "
        "twice: give it as exposure= alone, in every fit."
        for name in both[:1]
    ]


def warn_if_rate_holds_exposure(result: Result, consequence: str) -> None:
    """Warn if a model has no exposure=, and an offset that may be the exposure, as in R and SAS."""
    spec = result.spec
    if not isinstance(spec, GLMSpec) or spec.volume is not None:
        return
    if spec.family.support == "real" or str(spec.link) not in ("log", "cloglog"):
        return
    for offset in result.roles.offset_expressions:
        if offset.columns and not any(isinstance(node, ast.Compare) for node in ast.walk(offset.tree)):
            warn(
                f"The fit has the offset {offset.source!r} and no exposure=, so its rate includes that "
                f"offset. If it is the exposure, {consequence}: fit it with exposure= instead."
            )
            return
