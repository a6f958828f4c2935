"""The parameters of a custom likelihood, as the user states them and as scalars."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np

from jaxglm.errors import FormulaError
from jaxglm.spec.arguments import frozen, is_number, is_whole

# The elements of all vectors are differentiated in pairs, so more would take hours to compile.
_LONGEST = 100


@dataclass(frozen=True)
class Param:
    """A parameter of a `Likelihood`, or what is asked of one of its coefficients or standard deviations.

    Args:
        start: Its starting value. Given a list, the fit starts from the best point of the grid of all lists.
            For a vector, a list has the start of each element.
        lower: The least value allowed. The estimate may rest on it.
        upper: The greatest value allowed.
        fixed: Whether to hold it at `start`.
        size: The length of a vector, whose elements are named as in `cut[0]`.
        increasing: Whether each element of the vector is at least the one before. Given one start, they are
            spread out around it.
    """

    start: float | Sequence[float]
    lower: float | None = None
    upper: float | None = None
    fixed: bool = False
    _: KW_ONLY
    size: int | None = None
    increasing: bool = False

    def __post_init__(self) -> None:
        for name in ("start", "lower", "upper", "size"):
            object.__setattr__(self, name, frozen(getattr(self, name)))
        low, high = limits_of(self)
        starts = starts_of(self)
        if not (is_number(low) and is_number(high) and low < high):
            raise FormulaError(
                f"{self!r} needs a lower bound below its upper one. To hold it, use fixed=True."
            )
        if not starts or not all(is_number(x) and math.isfinite(x) for x in starts):
            raise FormulaError(f"A starting value is a finite number or a list of them, not {self.start!r}.")
        if not all(low <= x <= high for x in starts):
            raise FormulaError(f"{self!r} starts outside its bounds. Move the start or the bound.")
        if self.size is not None:
            self._check_vector()
        elif self.increasing:
            raise FormulaError(f"{self!r} is one number, so it has no order. Give its length with size=.")
        elif self.fixed and len(starts) > 1:
            raise FormulaError(f"{self!r} is fixed, so it takes one value, not a grid. A vector has size=.")

    def _check_vector(self) -> None:
        size = self.size
        if not (is_whole(size) and 1 <= size <= _LONGEST):
            raise FormulaError(
                f"size={size!r} must be a whole number from 1 to {_LONGEST}. For an effect of each of many "
                "levels, put their factor in a predictor."
            )
        is_listed = isinstance(self.start, tuple)
        if is_listed and len(starts_of(self)) != size:
            raise FormulaError(f"{self!r} needs one start for all its elements, or a list of {size}.")
        if self.increasing and (np.diff(starts_of(self)) <= 0).any():
            raise FormulaError(f"{self!r} is increasing, so each start must be above the one before.")
        if self.increasing and self.fixed and not is_listed:
            raise FormulaError(f"{self!r} is fixed and increasing, so it needs a list of {size} values.")

    def __repr__(self) -> str:
        shown = [field.name for field in fields(self) if not field.kw_only or self.size or self.increasing]
        return f"Param({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def starts_of(param: Param) -> tuple[Any, ...]:
    """A parameter's starting values: one, or its side of a grid."""
    return param.start if isinstance(param.start, tuple) else (param.start,)


def limits_of(param: Param) -> tuple[float, float]:
    """A parameter's bounds, which are infinite where it has none."""
    lower = -math.inf if param.lower is None else param.lower
    upper = math.inf if param.upper is None else param.upper
    return lower, upper


def range_of(param: Param) -> tuple[float, float]:
    """The values that a scalar may take: its bounds or, if it is fixed, that value alone."""
    return (starts_of(param)[0],) * 2 if param.fixed else limits_of(param)


def elements_of(name: str, vector: Param, others: Mapping[str, Param]) -> dict[str, Param]:
    """A vector's elements as scalars. One that is among the `others` is as stated there."""
    assert vector.size is not None
    names = [f"{name}[{place}]" for place in range(vector.size)]
    low, high = limits_of(vector)
    starts = _spread(vector) if vector.increasing else np.broadcast_to(starts_of(vector), vector.size)
    own = {place: others[each] for place, each in enumerate(names) if each in others}
    if own and vector.increasing and not isinstance(vector.start, tuple):
        # The others move along with these, and so keep their order.
        moves = [starts_of(param)[0] - starts[place] for place, param in own.items()]
        starts = (starts + np.interp(range(vector.size), list(own), moves)).clip(low, high)
    elements = [replace(vector, start=float(x), size=None, increasing=False) for x in starts]
    for place, param in own.items():
        lower = vector.lower if param.lower is None else param.lower
        upper = vector.upper if param.upper is None else param.upper
        elements[place] = replace(param, lower=lower, upper=upper)
    return dict(zip(names, elements, strict=True))


def _spread(vector: Param) -> np.ndarray:
    """The starts of an increasing vector: those listed, or else equal steps around the one start."""
    assert vector.size is not None
    if isinstance(vector.start, tuple):
        return np.array(vector.start, float)
    (centre,) = starts_of(vector)
    low, high = limits_of(vector)
    half = max(abs(centre), vector.size) / 2
    edges = np.linspace(max(centre - half, low), min(centre + half, high), vector.size + 1)
    return (edges[:-1] + edges[1:]) / 2
