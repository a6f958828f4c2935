"""Where an effect jumps along a column, as at the edge of a band or the turn of a month."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.design.variables import Factor, Variable

# A remainder rises and falls back. Cutting each rise into this many stretches shows that.
_PARTS_OF_A_CYCLE = 4


def stretches(column: pd.Index, variables: Iterable[Variable]) -> np.ndarray:
    """For each of a column's sorted values, a number that rises at every jump of a variable made of it."""
    table = Table(column.to_frame(index=False))
    jumps = np.zeros(len(column), bool)
    for variable in variables:
        if variable.atom.expression.columns == (column.name,):
            for steps in _steps(variable, table):
                jumps[1:] |= steps[1:] != steps[:-1]
    return np.cumsum(jumps)


def _steps(variable: Variable, table: Table) -> Iterator[np.ndarray]:
    if isinstance(variable, Factor):
        yield variable.codes(table, allow_unseen=True)
        return
    for node in ast.walk(variable.atom.expression.tree):
        match node:
            case ast.Compare() | ast.BinOp(op=ast.FloorDiv()) | ast.Call(func=ast.Name(id="month" | "year")):
                yield np.nan_to_num(Expression.of(node).numbers(table))
            case ast.BinOp(op=ast.Mod(), right=right):
                shares = Expression.of(ast.BinOp(node, ast.Div(), right)).numbers(table)
                yield np.nan_to_num(np.floor(_PARTS_OF_A_CYCLE * shares))
