"""A formula's expressions in SQL, with NumPy's values. One that is not finite is NULL."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product

import pandas as pd

from jaxglm.data.dates import iso_date
from jaxglm.data.labels import NUMERAL, label
from jaxglm.data.short_floats import short_form
from jaxglm.data.table import NO_WORDS, YES_WORDS, Table
from jaxglm.design.expression import Expression, unquote
from jaxglm.design.operations import COMPARISONS, DATE_FUNCTIONS, INFINITY, OPERATORS, Operation, operation_at
from jaxglm.errors import FormulaError
from jaxglm.pricing.plans.sql_dialects import Dialect, quoted

# Multiplying by this splits a float into two halves whose products are exact (Dekker, 1971).
_SPLITTER = 2.0**27 + 1
# Operands are repeated, so the SQL grows exponentially with nesting. More characters than this are refused.
_LONGEST_TERM = 300_000
# What is left of a number's text without its digits and the sign of its exponent.
_NUMBER_SHAPES = [
    *map("".join, product(("", "-", "+"), ("", "."), ("", "e"))),
    "inf",
    "-inf",
    "infinity",
    "-infinity",
]


def number(value: float) -> str:
    """A number as SQL, with an exponent, as some databases would otherwise compute in short decimals."""
    text = repr(float(value))
    if "e" not in text:
        text += "e0"
    return f"({text})" if text.startswith("-") else text


def as_text(value: str) -> str:
    return f"CAST({value} AS VARCHAR(4000))"


def among(value: str, texts: Iterable[str]) -> str:
    return f"{value} IN ({', '.join(map(quoted, texts))})"


def as_float(value: str) -> str:
    return f"CAST({value} AS DOUBLE PRECISION)"


def _is_numeral(text: str) -> str:
    """The condition that a text in small letters is one number. 6,5 and 25+ only start with one."""
    unsigned = f"REPLACE(REPLACE({text}, 'e-', 'e'), 'e+', 'e')"
    shape = unsigned
    for digit in range(10):
        shape = f"REPLACE({shape}, '{digit}', '')"
    strays = (f"{unsigned} NOT LIKE '{pattern}'" for pattern in ("_%-%", "_%+%", "%e"))
    return " AND ".join([among(shape, _NUMBER_SHAPES), *strays])


def _indicator(condition: str) -> str:
    """1 where the condition holds, 0 where it does not, and NULL where it is unknown."""
    return f"CASE WHEN {condition} THEN 1e0 WHEN NOT ({condition}) THEN 0e0 END"


def _constant(node: ast.expr) -> float | None:
    """The value of an expression that reads no column, or None.

    It is computed here, as PostgreSQL would work it out in decimals and not in floats.
    """
    expression = Expression.of(node)
    if expression.columns:
        return None
    value = float(expression.numbers(Table(pd.DataFrame(index=[0])))[0])
    return value if math.isfinite(value) else None


@dataclass
class Expressions:
    """Writes expressions, and notes how they read each column.

    Attributes:
        prefix: What qualifies a column.
        numeric_columns: Those that surely hold numbers. Any other may hold yes and no, or true and false.
        read_as_numbers: Those read as numbers so far.
        read_as_truths: Those compared with true or false so far.
    """

    prefix: str
    dialect: Dialect
    numeric_columns: set[str]
    read_as_numbers: dict[str, None] = field(default_factory=dict)
    read_as_truths: set[str] = field(default_factory=set)

    def column(self, name: str) -> str:
        return self.prefix + self.dialect.identifier(name)

    def plain_text(self, name: str) -> str:
        text = as_text(self.column(name))
        may_be_truth = (
            name in self.read_as_truths or name in self.read_as_numbers.keys() - self.numeric_columns
        )
        if self.dialect.name == "redshift" and may_be_truth:
            # It casts a boolean neither to text nor to a float, but any plain value to SUPER.
            text = f"""REPLACE(JSON_SERIALIZE(CAST({self.column(name)} AS SUPER)), '"', '')"""
        return f"LOWER(TRIM({text}))"

    def is_missing(self, name: str, is_number: bool) -> str:
        text = self.plain_text(name)
        words = ["nan"] if is_number else []
        if self.dialect.has_empty_text:
            return f"({self.column(name)} IS NULL OR {among(text, ['', *words])})"
        return "(" + " OR ".join([f"{text} IS NULL", *(among(text, [word]) for word in words)]) + ")"

    def is_readable(self, name: str) -> str:
        """The condition that a column holds a number in this row. SQL puts NaN above every number."""
        text = self.plain_text(name)
        present = f"NOT {self.is_missing(name, True)}"
        if not self.dialect.takes_any_text_as_number:
            return present
        words = "" if name in self.numeric_columns else f"{among(text, [*YES_WORDS, *NO_WORDS])} OR "
        has_digits = f"({text} LIKE '%0%' OR {self._number(name)} <> 0)"
        return f"{present} AND ({words}({_is_numeral(text)} AND {has_digits}))"

    def _number(self, name: str) -> str:
        column = self.column(name)
        cast = as_float(column)
        if name in self.numeric_columns:
            return cast
        # These refuse even to compile the cast of a boolean to a float.
        if self.dialect.name == "postgres":
            # Through text, a REAL must not gain digits.
            cast = (
                f"CASE WHEN {as_text(f'PG_TYPEOF({column})')} = 'real' THEN CAST({as_text(column)} AS REAL) "
                f"ELSE {as_float(as_text(column))} END"
            )
        elif self.dialect.name in ("bigquery", "redshift"):
            cast = as_float(self.plain_text(name))
        elif self.dialect.name == "snowflake":
            cast = as_float(f"CAST({column} AS VARIANT)")
        text = self.plain_text(name)
        return (
            f"CASE WHEN {among(text, YES_WORDS)} THEN 1e0 WHEN {among(text, NO_WORDS)} THEN 0e0 ELSE {cast} "
            "END"
        )

    def value(self, node: ast.expr, is_capped: bool = False) -> str:
        """An expression as SQL. `is_capped` says that an infinite value may yet lead to a finite one."""
        if isinstance(node, ast.Name):
            self.read_as_numbers[unquote(node.id)] = None
            return self._number(unquote(node.id))
        if (constant := _constant(node)) is not None:
            return number(constant)
        operation, nodes = operation_at(node)
        if isinstance(node, ast.Compare):
            text = self._comparison(node)
        elif operation in DATE_FUNCTIONS.values():
            text = operation.sql.format(*self._date_parts(self.column(unquote(ast.unparse(nodes[0])))))
        else:
            text = self._operation(operation, nodes, is_capped)
        if len(text) > _LONGEST_TERM:
            raise FormulaError(
                "An expression of the plan is nested too deeply for SQL. Compute it as a column."
            )
        return text

    def _operation(self, operation: Operation, nodes: list[ast.expr], is_capped: bool) -> str:
        passes_infinity = operation.is_cap or (is_capped and operation.infinite_sql == operation.sql)
        operands = [self.value(node, passes_infinity) for node in nodes]
        last = _constant(nodes[-1])
        is_whole = last is not None and last.is_integer()
        if operation in (OPERATORS[ast.FloorDiv], OPERATORS[ast.Mod]) and not is_whole:
            return _floor_division(operation is OPERATORS[ast.Mod], operands[0], operands[1], last)
        # These two need no guard.
        if operation is OPERATORS[ast.Pow] and is_whole and (last or 0) >= 0:
            return "POWER({}, {})".format(*operands)
        if operation is OPERATORS[ast.Div] and last:
            return "({} / {})".format(*operands)
        text = ((is_capped and operation.infinite_sql) or operation.sql).format(*operands)
        if operation.is_cap and not is_capped and INFINITY in text:
            return f"NULLIF(NULLIF({text}, {INFINITY}), -{INFINITY})"
        return text

    def _comparison(self, node: ast.Compare) -> str:
        level = getattr(node.comparators[0], "value", None)
        if isinstance(level, str):
            name = unquote(node.left.id)  # type: ignore[attr-defined]
            is_equality = isinstance(node.ops[0], ast.Eq)
            equal = "1e0" if is_equality else "0e0"
            other = "0e0" if is_equality else "1e0"
            is_level = self.is_label(name, level, through_text=True)
            return (
                f"CASE WHEN {is_level} THEN {equal} WHEN NOT {self.is_missing(name, False)} THEN {other} END"
            )
        nodes = [node.left, *node.comparators]
        constants = [constant for constant in map(_constant, nodes) if constant is not None]
        operands = pairwise(restored(self.value(operand, True), constants) for operand in nodes)
        parts = [
            _indicator(COMPARISONS[type(op)].sql.format(*pair))
            for op, pair in zip(node.ops, operands, strict=True)
        ]
        return f"({' * '.join(parts)})"

    def is_label(self, name: str, level: str, through_text: bool) -> str:
        """The condition that a column has this level, stored as text, a number, a date or a truth value."""
        if level.lower() in ("true", "false"):
            self.read_as_truths.add(name)
            digit = str(int(level.lower() == "true"))
            return among(self.plain_text(name), [level.lower(), digit, f"{digit}.0"])
        # In a table of limits, no limit is an infinite one.
        if level == "inf" and through_text:
            return among(self.plain_text(name), ["inf", "infinity"])
        # MySQL compares bytes here, so the column must first be in the character set of the query.
        is_cast = through_text or self.dialect.name == "mysql"
        value = as_text(self.column(name)) if is_cast else self.column(name)
        texts = [*map(quoted, spellings(level)), own_spelling(level, self.dialect)]
        return "(" + " OR ".join(f"{value} = {text}" for text in texts if text) + ")"

    def _date_parts(self, column: str) -> list[str]:
        """The year, the month and the day of a date column."""
        if self.dialect.has_iso_dates:
            text = f"CASE WHEN {as_text(column)} LIKE '____-__-__%' THEN {as_text(column)} END"
            parts = [f"SUBSTR({text}, {place})" for place in ("1, 4", "6, 2", "9, 2")]
        else:
            parts = [f"EXTRACT({part} FROM CAST({column} AS DATE))" for part in ("YEAR", "MONTH", "DAY")]
        return list(map(as_float, parts))


def spellings(level: str) -> list[str]:
    """A level, and its text if it is stored as a float or a time."""
    if level.lstrip("-").isdecimal():
        return [level, f"{level}.0"]
    return [level, f"{level} 00:00:00"] if _is_day(level) else [level]


def own_spelling(level: str, dialect: Dialect) -> str | None:
    """SQL for the text of a level that is a date or a number, if the database spells it in its own way."""
    if dialect.name == "oracle" and _is_day(level):
        return as_text(f"DATE {quoted(level)}")
    if NUMERAL.fullmatch(level) and label(x := float(level)) == level and dialect.spells_otherwise(x):
        return as_text(as_float(number(x)))
    return None


def _is_day(level: str) -> bool:
    return iso_date(level, "dmy") == level and " " not in level


def _floor_division(is_remainder: bool, a: str, b: str, constant: float | None) -> str:
    """SQL for a // b or a % b, with NumPy's result even if b is not whole.

    A quotient such as 0.5 / 0.1 rounds up to 5, so the exact remainder says whether to take 1 off.
    """
    quotient = OPERATORS[ast.FloorDiv].sql.format(a, b)
    if constant is None:
        high = f"({b} * {number(_SPLITTER)} - ({b} * {number(_SPLITTER)} - {b}))"
        low = f"({b} - {high})"
    else:
        leading = constant * _SPLITTER - (constant * _SPLITTER - constant)
        high = number(leading)
        low = number(constant - leading)
    remainder = f"(({a} - {quotient} * {high}) - {quotient} * {low})"
    excess = f"CASE WHEN {remainder} * {b} < 0 THEN 1e0 ELSE 0e0 END"
    return f"({remainder} + {b} * {excess})" if is_remainder else f"({quotient} - {excess})"


def restored(value: str, numbers: Sequence[float]) -> str:
    """SQL for a value, in which the short-float form of each of `numbers` is replaced by that number."""
    whens = []
    for exact in numbers:
        short = short_form(exact)
        if short is not None and short not in numbers:
            whens.append(f"WHEN {number(short)} THEN {number(exact)}")
    if not whens or value in map(number, numbers):
        return value
    return f"CASE {value} {' '.join(whens)} ELSE {value} END"


def may_be_stored_otherwise(level: str) -> bool:
    """Whether a column with this label may be of another type than text."""
    return bool(NUMERAL.fullmatch(level) or iso_date(level, "dmy"))
