"""Every operation of an expression, as NumPy, SQL and a spreadsheet compute it. A new one is one entry."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# In SQL this stands for infinity within a cap or a comparison, as in maximum(log(x), 0).
INFINITY = "1e300"


class Operation(NamedTuple):
    """One function or sign. In its SQL and its formula, {0}, {1} and {2} stand for the operands.

    Attributes:
        sql: NULL where NumPy's value is not finite, and never an error that would stop a query.
        infinite_sql: SQL that gives ±`INFINITY` there instead, and passes on an operand that is so.
        is_cap: Whether it may give a finite value for an infinite operand.
    """

    numpy: Callable[..., Any]
    formula: str
    sql: str
    infinite_sql: str | None = None
    is_cap: bool = False

    @property
    def operands(self) -> int:
        return sum(f"{{{place}}}" in self.formula for place in range(3))


def _since_1970(dates: np.ndarray, unit: str) -> np.ndarray:
    return np.where(np.isnat(dates), np.nan, dates.astype(f"datetime64[{unit}]").astype(np.int64))


_LEAST = "CASE WHEN {0} <= {1} THEN {0} WHEN {0} > {1} THEN {1} END"
_GREATEST = "CASE WHEN {0} >= {1} THEN {0} WHEN {0} < {1} THEN {1} END"
_QUOTIENT = "FLOOR({0} / NULLIF({1}, 0))"
# The databases share no way to count days, so it is done in arithmetic, with years that start in March.
_YEAR = "({0} - FLOOR((14 - {1}) / 12))"
_MONTH = "({1} + 12 * FLOOR((14 - {1}) / 12) - 3)"
_LEAP_DAYS = f"FLOOR({_YEAR} / 4) - FLOOR({_YEAR} / 100) + FLOOR({_YEAR} / 400)"
_DAYS = f"(365 * {_YEAR} + {_LEAP_DAYS} + FLOOR((153 * {_MONTH} + 2) / 5) + {{2}} - 719469)"

FUNCTIONS = {
    "I": Operation(np.asarray, "{0}", "{0}", "{0}"),
    "log": Operation(
        np.log,
        "LN({0})",
        "LN(CASE WHEN {0} > 0 THEN {0} END)",
        f"CASE WHEN {{0}} > 0 THEN LN({{0}}) WHEN {{0}} = 0 THEN -{INFINITY} END",
    ),
    "exp": Operation(np.exp, "EXP({0})", "CASE WHEN {0} < -700 THEN 0e0 WHEN {0} < 700 THEN EXP({0}) END"),
    "sqrt": Operation(np.sqrt, "SQRT({0})", "SQRT(CASE WHEN {0} >= 0 THEN {0} END)"),
    "abs": Operation(np.abs, "ABS({0})", "ABS({0})", "ABS({0})"),
    "minimum": Operation(np.minimum, "MIN({0},{1})", _LEAST, is_cap=True),
    "maximum": Operation(np.maximum, "MAX({0},{1})", _GREATEST, is_cap=True),
    "clip": Operation(np.clip, "MIN(MAX({0},{1}),{2})", _LEAST.format(_GREATEST, "{2}"), is_cap=True),
}
# Each takes one column of dates. In SQL, the operands are its year, month and day.
DATE_FUNCTIONS = {
    "year": Operation(lambda dates: _since_1970(dates, "Y") + 1970, "YEAR({0})", "{0}"),
    "month": Operation(lambda dates: _since_1970(dates, "M") % 12 + 1, "MONTH({0})", "{1}"),
    "days": Operation(lambda dates: _since_1970(dates, "D"), "(INT({0})-DATE(1970,1,1))", _DAYS),
}
OPERATORS: dict[type, Operation] = {
    ast.Add: Operation(np.add, "({0}+{1})", "({0} + {1})"),
    ast.Sub: Operation(np.subtract, "({0}-{1})", "({0} - {1})"),
    ast.Mult: Operation(np.multiply, "({0}*{1})", "({0} * {1})"),
    ast.Div: Operation(
        np.divide,
        "({0}/{1})",
        "({0} / NULLIF({1}, 0))",
        f"CASE WHEN {{1}} <> 0 THEN {{0}} / {{1}} "
        f"WHEN {{1}} = 0 THEN NULLIF(SIGN({{0}}), 0) * {INFINITY} END",
    ),
    # These two are exact for a whole divisor. For any other, SQL corrects them and a workbook has no quote.
    ast.FloorDiv: Operation(np.floor_divide, "INT({0}/{1})", _QUOTIENT),
    ast.Mod: Operation(np.mod, "MOD({0},{1})", f"({{0}} - {{1}} * {_QUOTIENT})"),
    ast.Pow: Operation(
        np.power,
        "POWER({0},{1})",
        "POWER(CASE WHEN {0} > 0 OR ({0} < 0 AND {1} = FLOOR({1})) OR ({0} = 0 AND {1} >= 0) THEN {0} END, "
        "{1})",
    ),
    ast.USub: Operation(np.negative, "(-{0})", "(- {0})", "(- {0})"),
    ast.UAdd: Operation(np.positive, "{0}", "{0}", "{0}"),
}
COMPARISONS: dict[type, Operation] = {
    ast.Lt: Operation(np.less, "({0}<{1})", "{0} < {1}"),
    ast.LtE: Operation(np.less_equal, "({0}<={1})", "{0} <= {1}"),
    ast.Gt: Operation(np.greater, "({0}>{1})", "{0} > {1}"),
    ast.GtE: Operation(np.greater_equal, "({0}>={1})", "{0} >= {1}"),
    ast.Eq: Operation(np.equal, "({0}={1})", "{0} = {1}"),
    ast.NotEq: Operation(np.not_equal, "({0}<>{1})", "{0} <> {1}"),
}


def operation_at(node: Any) -> tuple[Operation, list[ast.expr]]:
    """What a node of a checked expression does, and its operands."""
    if isinstance(node, ast.Call):
        return (FUNCTIONS | DATE_FUNCTIONS)[ast.unparse(node.func)], node.args
    if isinstance(node, ast.Compare):
        return COMPARISONS[type(node.ops[0])], [node.left, *node.comparators]
    operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
    return OPERATORS[type(node.op)], operands
