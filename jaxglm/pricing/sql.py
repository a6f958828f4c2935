"""A rating plan as one SQL expression. Names and labels are always quoted, so none can end up as SQL."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from jaxglm.data.labels import MISSING_LEVEL
from jaxglm.design.expression import DATE_FUNCTIONS, unquote
from jaxglm.errors import DataError, FormulaError
from jaxglm.pricing.keys import BANDS, NUMBER, TEXT, TRUTH, Key
from jaxglm.pricing.product import Product
from jaxglm.pricing.tables import RateTable

_LEAST, _GREATEST = (
    f"CASE WHEN {{0}} {a} {{1}} THEN {{0}} WHEN {{0}} {b} {{1}} THEN {{1}} END"
    for a, b in (("<=", ">"), (">=", "<"))
)
_FORMS: dict[Any, str] = {
    ast.Add: "({0} + {1})",
    ast.Sub: "({0} - {1})",
    ast.Mult: "({0} * {1})",
    ast.Div: "({0} / NULLIF({1}, 0))",
    ast.FloorDiv: "FLOOR({0} / NULLIF({1}, 0))",
    ast.Mod: "({0} - {1} * FLOOR({0} / NULLIF({1}, 0)))",
    ast.Pow: "POWER({0}, {1})",
    ast.USub: "(- {0})",
    ast.UAdd: "{0}",
    "I": "{0}",
    "log": "LN({0})",
    "exp": "EXP({0})",
    "sqrt": "SQRT({0})",
    "abs": "ABS({0})",
    "minimum": _LEAST,
    "maximum": _GREATEST,
    "clip": _LEAST.format(_GREATEST, "{2}"),
}
_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=", ast.NotEq: "<>"}
_LONGEST_TERM = 100_000


def plan_sql(parts: Iterable[Product], table: str | None) -> str:
    writer = _Writer("" if table is None else _quoted(str(table), '"') + ".")
    products = [
        "\n* ".join([_number(part.base_rate), *map(writer.table, part.tables.values())]) for part in parts
    ]
    return "(" + "\n+ ".join(products) + ")"


def _quoted(text: str, mark: str = "'") -> str:
    if "\0" in text:
        raise DataError(f"{text!r} has a null character, which SQL cannot hold. Rename it.")
    return mark + text.replace(mark, 2 * mark) + mark


def _number(value: float) -> str:
    """With an exponent, as some databases would otherwise compute in short decimals."""
    text = repr(float(value)) + "e0" * ("e" not in repr(float(value)))
    return f"({text})" if text.startswith("-") else text


def _of_date(function: str, column: str) -> str:
    """Through its ISO text, as the databases share no functions of dates. Years are counted from March."""
    year, month, day = (
        f"CAST(SUBSTR(CAST({column} AS VARCHAR(40)), {at}) AS DOUBLE PRECISION)"
        for at in ("1, 4", "6, 2", "9, 2")
    )
    early = f"FLOOR((14 - {month}) / 12)"
    y, m = f"({year} - {early})", f"({month} + 12 * {early} - 3)"
    leap_days = f"FLOOR({y} / 4) - FLOOR({y} / 100) + FLOOR({y} / 400)"
    days = f"(365 * {y} + {leap_days} + FLOOR((153 * {m} + 2) / 5) + {day} - 719469)"
    return {"year": year, "month": month, "days": days}[function]


def _indicator(condition: str) -> str:
    return f"CASE WHEN {condition} THEN 1e0 WHEN NOT ({condition}) THEN 0e0 END"


@dataclass(frozen=True)
class _Writer:
    prefix: str

    def column(self, name: str) -> str:
        return self.prefix + _quoted(name, '"')

    def expression(self, node: Any) -> str:
        if isinstance(node, ast.Name):
            return f"CAST({self.column(unquote(node.id))} AS DOUBLE PRECISION)"
        if isinstance(node, ast.Constant):
            return _number(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Compare):
            text = self.comparison(node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in DATE_FUNCTIONS:
            text = _of_date(ast.unparse(node.func), self.column(unquote(ast.unparse(node.args[0]))))
        elif isinstance(node, ast.Call):
            text = _FORMS[ast.unparse(node.func)].format(*map(self.expression, node.args))
        else:
            operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
            text = _FORMS[type(node.op)].format(*map(self.expression, operands))
        if len(text) > _LONGEST_TERM:
            raise FormulaError(
                "An expression of the plan is nested too deeply for SQL. Compute it as a column."
            )
        return text

    def comparison(self, node: Any) -> str:
        if isinstance(text := getattr(node.comparators[0], "value", None), str):
            column, is_truth = self.column(unquote(node.left.id)), text.lower() in ("true", "false")
            equal = self.is_level(column, TRUTH if is_truth else TEXT, text)
            return _indicator(equal if isinstance(node.ops[0], ast.Eq) else f"NOT ({equal})")
        operands = pairwise(map(self.expression, [node.left, *node.comparators]))
        parts = [
            _indicator(f"{a} {_SIGNS[type(op)]} {b}") for op, (a, b) in zip(node.ops, operands, strict=True)
        ]
        return f"({' * '.join(parts)})"

    def is_level(self, value: str, kind: str, level: str) -> str:
        if kind == TRUTH:
            spellings = "'true', '1', '1.0'" if level.lower() == "true" else "'false', '0', '0.0'"
            return f"LOWER(CAST({value} AS VARCHAR(5))) IN ({spellings})"
        if kind == NUMBER:
            return f"{value} = {level if level.isdecimal() else _number(float(level))}"
        return f"{value} = {_quoted(level)}"

    def conditions(self, key: Key) -> dict[str, str]:
        """By level, and for a missing value whether or not that is a level."""
        column = key.expression.column if key.type != BANDS else None
        value = self.column(column) if column else self.expression(key.expression.tree)
        blank = f" OR TRIM(CAST({value} AS VARCHAR(255))) = ''" * (key.type == TEXT)
        found = {MISSING_LEVEL: f"{value} IS NULL{blank}"}
        for level in (level for level in key.levels if level != MISSING_LEVEL):
            if key.type == BANDS:
                ends = zip((">=", "<"), key.intervals[level], strict=True)
                found[level] = " AND ".join(
                    f"{value} {sign} {_number(x)}" for sign, x in ends if math.isfinite(x)
                )
            else:
                found[level] = self.is_level(
                    value, key.type if column else NUMBER, level if column else _as_number(level)
                )
        return found

    def table(self, table: RateTable) -> str:
        if table.is_interpolated:
            return self.interpolated(table)
        conditions = [self.conditions(key) for key in table.keys]
        otherwise = f" ELSE {_number(table.default)}" if table.default else ""

        def case(depth: int, cells: np.ndarray) -> str:
            if depth == len(table.keys):
                return self.entry(table, table.values[cells])
            own, levels, line = conditions[depth], table.keys[depth].levels, "\n" + "  " * (depth + 1)
            rated = {
                n: case(depth + 1, at)
                for n, at in zip(levels, cells, strict=True)
                if not np.isnan(table.values[at, 0]).all()
            }
            rated = {MISSING_LEVEL: "NULL"} | rated if otherwise else rated
            whens = "".join(f"{line}WHEN {own[level]} THEN {x}" for level, x in rated.items())
            return f"CASE{whens}{otherwise} END"

        return case(0, np.arange(len(table.values)).reshape(table.shape))

    def entry(self, table: RateTable, row: np.ndarray) -> str:
        if not table.variables:
            return _number(row[0])
        xs = [self.expression(variable.tree) for variable in table.variables]
        gaps = [f"({x} - {_number(origin)})" if origin else x for x, origin in zip(xs, row, strict=False)]
        terms = [
            " * ".join(
                [
                    _number(c),
                    *(x if n == 1 else f"POWER({x}, {n})" for x, n in zip(gaps, powers, strict=True) if n),
                ]
            )
            for c, powers in zip(row[len(xs) :], table.powers, strict=True)
        ]
        return f"EXP({' + '.join(terms)})"

    def interpolated(self, table: RateTable) -> str:
        x, points = self.expression(table.keys[0].expression.tree), table.points.T
        whens = [f"{x} < {_number(points[0, 0])} THEN {_number(points[0, 1])}"]
        for (low, first), (high, second) in pairwise(points):
            slope = _number((second - first) / (high - low))
            whens.append(f"{x} < {_number(high)} THEN {_number(first)} + {slope} * ({x} - {_number(low)})")
        whens.append(f"{x} IS NOT NULL THEN {_number(points[-1, 1])}")
        return "CASE" + "".join(f"\n  WHEN {when}" for when in whens) + " END"


def _as_number(level: str) -> str:
    return {"True": "1", "False": "0"}.get(level, level)
