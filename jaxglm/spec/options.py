"""How one fit is to be made, whatever the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.engine.solvers.first_order import check_optimizer
from jaxglm.errors import FormulaError, check_choice
from jaxglm.spec.arguments import is_whole
from jaxglm.spec.spec import EarlierFit

# The outermost weights of a rule with many more points underflow.
_MOST_POINTS = 200
_MOST_STARTS = 10_000
_ONE_START = (Mapping, pd.Series, EarlierFit)


class FixedCells(NamedTuple):
    """Cells of a predictor that a test holds at a value."""

    predictor: str
    cells: slice | np.ndarray
    value: float = 0.0


class Smoothing(NamedTuple):
    """What the marginal likelihood has chosen for a model's smooths.

    Attributes:
        strengths: Those of each margin of each smooth, by its label.
        slopes: The slope along each scalar that is taken off the penalised likelihood, so that its maximum
            is at that of the marginal one. It is what allows for the smooths' degrees of freedom in φ.
        integrated: Whether the smooths' coefficients are integrated out beside any random effects.
        is_partial: Whether the model at hand has further smooths, whose strengths are yet to be chosen.
    """

    strengths: Mapping[str, Sequence[float]]
    slopes: Mapping[str, float]
    integrated: bool = True
    is_partial: bool = False


@dataclass(frozen=True)
class FitOptions:
    """The arguments of a model's `fit`, and the cells and the smoothing that a refit holds."""

    information: str = "observed"
    optimizer: Any = "newton"
    start: Mapping[str, float] | pd.Series | EarlierFit | None = None
    starts: int | tuple[Mapping[str, float] | pd.Series | EarlierFit, ...] | None = None
    seed: int = 0
    max_iterations: int | None = None
    progress: bool = False
    reml: bool = False
    quadrature: int | str = "auto"
    fixed_cells: tuple[FixedCells, ...] = ()
    smoothing: Smoothing | None = None

    def __post_init__(self) -> None:
        check_choice("information", self.information, ("observed", "expected"))
        check_optimizer(self.optimizer)
        points = self.quadrature
        if points != "auto" and not (isinstance(points, Integral) and 1 <= int(points) <= _MOST_POINTS):
            raise FormulaError(
                f"quadrature={points!r} must be 'auto', or a number of points from 1 to {_MOST_POINTS}."
            )
        limit = self.max_iterations
        if limit is not None and not (isinstance(limit, Integral) and limit > 0):
            raise FormulaError(f"max_iterations={limit!r} must be a positive whole number.")
        if not (self.start is None or isinstance(self.start, _ONE_START)):
            raise FormulaError("start= takes an earlier fit, or values by name such as {'Intercept': -2.0}.")
        if not (is_whole(self.seed) and self.seed >= 0):
            raise FormulaError(f"seed={self.seed!r} must be a whole number, 0 or more.")
        if is_whole(self.starts):
            if not 1 <= self.starts <= _MOST_STARTS:
                raise FormulaError(f"starts={self.starts} must be from 1 to {_MOST_STARTS:,}.")
            object.__setattr__(self, "starts", int(self.starts))
        elif self.starts is not None and not (
            isinstance(self.starts, tuple)
            and self.starts
            and all(isinstance(x, _ONE_START) for x in self.starts)
        ):
            raise FormulaError(
                "starts= takes a whole number of random starts, or a list of starts, each an earlier fit or "
                "values by name: [{'mu': 0.0}, {'mu': 5.0}]. Give a single one as start=."
            )

    @property
    def optimizer_name(self) -> str:
        return self.optimizer if isinstance(self.optimizer, str) else "optax"
