"""How one fit is to be made, whatever the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.engine.solvers.first_order import check_optimizer
from jaxglm.errors import FormulaError, check_choice
from jaxglm.spec.spec import EarlierFit


class Held(NamedTuple):
    """Cells of a predictor that a test holds at a value."""

    predictor: str
    cells: slice | np.ndarray
    value: float = 0.0


@dataclass(frozen=True)
class FitOptions:
    """The arguments of a model's `fit`. A fit that is given as `start` is kept as its result."""

    information: str = "observed"
    optimizer: Any = "newton"
    start: Any = None
    max_iterations: int | None = None
    progress: bool = False
    reml: bool = False
    held: tuple[Held, ...] = ()

    def __post_init__(self) -> None:
        check_choice("information", self.information, ("observed", "expected"))
        check_optimizer(self.optimizer)
        limit = self.max_iterations
        if limit is not None and not (isinstance(limit, Integral) and limit > 0):
            raise FormulaError(f"max_iterations={limit!r} must be a positive whole number.")
        if self.start is None or isinstance(self.start, (Mapping, pd.Series, EarlierFit)):
            return
        result = getattr(self.start, "result", None)
        if not isinstance(result, EarlierFit):
            raise FormulaError("start= takes an earlier fit, or values by name such as {'Intercept': -2.0}.")
        object.__setattr__(self, "start", result)

    @property
    def optimizer_name(self) -> str:
        return self.optimizer if isinstance(self.optimizer, str) else "optax"
