"""The columns that a model reads besides those of its formulas: weights of all kinds, and offsets."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.engine.traced import Traced
from jaxglm.errors import DataError, FormulaError, suggest


class Offset(Protocol):
    @property
    def sources(self) -> list[str]:
        """The offset's columns or expressions, in the standard spelling that a model file keeps."""

    def reads(self, unseen: str) -> dict[Expression, bool]:
        """The expressions that it evaluates, each with whether it must have a value in every row."""

    @property
    def expressions(self) -> list[Expression]:
        """The expressions whose values it adds as they stand, its own or an earlier fit's."""

    def values(self, table: Table, unseen: str) -> np.ndarray: ...


@dataclass(frozen=True)
class Roles:
    """A model's arguments, each settled as a column or an expression by the data that it was fitted on."""

    named: dict[str, Expression]
    offsets: tuple[Offset, ...] = ()

    @cached_property
    def first_traces(self) -> dict[tuple[str, bool], Traced]:
        """A custom likelihood's functions, as this process first traced them for these columns."""
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Roles, (self.named, self.offsets)

    def offsets_read(self, unseen: str = "error") -> dict[Expression, bool]:
        return merged_reads(*(offset.reads(unseen) for offset in self.offsets))

    @property
    def offset_expressions(self) -> list[Expression]:
        return [expression for offset in self.offsets for expression in offset.expressions]

    @property
    def columns(self) -> list[str]:
        return [
            name for expression in (*self.named.values(), *self.offsets_read()) for name in expression.columns
        ]

    def offset(self, table: Table, unseen: str = "error") -> np.ndarray | float:
        return sum((offset.values(table, unseen) for offset in self.offsets), 0.0)


def merged_reads(*parts: dict[Expression, bool]) -> dict[Expression, bool]:
    return {key: any(other.get(key) for other in parts) for part in parts for key in part}


def resolve(role: str, text: str, columns: Collection[str]) -> Expression:
    try:
        expression = Expression.parse(text, columns)
    except FormulaError as error:
        if any(sign in text for sign in "+*/`=") or "(" in text.split(" ")[0]:
            raise
        raise DataError(f"The data has no column {text!r} for {role}=. {suggest(text, columns)}") from error
    return expression
