"""What a simulation asks of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression

Predictors = Mapping[str, np.ndarray]
# Draws all the rows' outcomes. The first array is the response, and a second has any numbers of claims.
Sampler = Callable[[np.random.Generator], list[Any]]


class Law(ABC):
    """The distribution of a fit's outcome, given its predictors.

    Attributes:
        response: What is drawn.
        reads: The other expressions that a draw needs, each with whether it must have a value in every row.
        levels: Those of a response that is a category.
    """

    response: Expression
    reads: dict[Expression, bool]
    levels: pd.Index | None = None

    def completed(self, source: Source) -> Source:
        """The source with a stand-in for any column that is read, but does not bear on the draws."""
        return source

    def without_draw(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose outcome is sure to be 0, and those that have none."""
        return np.zeros(len(table), bool), np.zeros(len(table), bool)

    @abstractmethod
    def on(self, table: Table) -> Callable[[Predictors], Sampler]:
        """Check some rows, and give the way from their predictors to their outcomes."""

    def check(  # noqa: B027
        self, source: Source, table: Table, is_drawn: np.ndarray, predictors: Callable[[Any], Predictors]
    ) -> None:
        """Look for faults in the draws of the table, which has the rows that are `is_drawn`.

        `predictors` draws their predictors from a generator.
        """

    def spread(self, drawn: Any, is_drawn: np.ndarray, is_zero: np.ndarray) -> Any:
        """A column for all the rows, from the outcomes of those that are drawn."""
        column = np.where(is_zero, 0.0, np.nan)
        column[is_drawn] = drawn
        return column
