"""Arithmetic on columns, from a fixed set of operations. Nothing here is ever passed to `eval`."""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import Labels, factorize, labels_of, match_levels
from jaxglm.data.short_floats import restored
from jaxglm.data.table import Table
from jaxglm.design.operations import COMPARISONS, DATE_FUNCTIONS, FUNCTIONS, OPERATORS, operation_at
from jaxglm.design.spellings import FUNCTION_ADVICE, PLAIN_SIGNS, SAME_FUNCTIONS, SIGN_ADVICE
from jaxglm.errors import FormulaError, suggest

# Limits on a formula's characters and nesting, past which parsing could exhaust memory or the stack.
MAX_LENGTH = 100_000
MAX_DEPTH = 100
NAME = r"[^\W\d][\w.]*"
TOKEN = re.compile(
    rf"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>(?:[^`]|``)+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
    |(?P<call>{NAME})(?=\s*\()|(?P<keyword>{NAME})(?=\s*=(?!=))|(?P<name>{NAME})|(?P<sign>\*\*|\S)""",
    re.VERBOSE,
)
TERM_FUNCTIONS = ("C", "cut", "poly", "bs", "ns", "s", "te", "mrf")
# A literal beyond this does not fit a float.
LARGEST_NUMBER = 1e308


def quote(name: str) -> str:
    """A column name as a formula must write it."""
    return name if re.fullmatch(NAME, name) else f"`{name.replace('`', '``')}`"


def unquote(written: str) -> str:
    return written[1:-1].replace("``", "`") if written.startswith("`") else written


def check_size(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"A formula of {len(text):,} characters is past the limit of {MAX_LENGTH:,}. Shorten it."
        )
    steps = ({"(": 1, "[": 1, ")": -1, "]": -1}.get(token.group(), 0) for token in TOKEN.finditer(text))
    if max(accumulate(steps), default=0) > MAX_DEPTH:
        raise FormulaError(f"{text[:60]!r}... is over {MAX_DEPTH} brackets deep. Compute it as a column.")


def check_characters(text: str) -> None:
    """Name any sign from a word processor, which may look like the plain one or not show at all."""
    for token in TOKEN.finditer(text):
        if token.lastgroup == "sign" and not (sign := token.group()).isascii():
            remedy = f"Write {PLAIN_SIGNS[sign]} in its place" if sign in PLAIN_SIGNS else "Take it out"
            raise FormulaError(
                f"Cannot read {text[:200]!r}, which has the character {sign!r} "
                f"({unicodedata.name(sign, 'unnamed').lower()}). {remedy} or, if it is part of a column's "
                "name, put backticks around that."
            )


def _with_plain_spaces(text: str) -> str:
    """The text with an ordinary space for any other, such as a no-break one. Names and labels keep theirs."""
    return re.sub(r"""("[^"]*"|'[^']*'|`[^`]*`)|\s""", lambda found: found[1] or " ", text)


def _check_signs(text: str) -> None:
    bare = TOKEN.sub(
        lambda token: {"text": "''", "quoted": "x"}.get(str(token.lastgroup), token.group()), text
    )
    for pattern, advice in SIGN_ADVICE.items():
        if re.search(pattern, bare):
            raise FormulaError(
                f"Cannot read {text[:200]!r}. {advice} A column name with spaces or signs needs backticks."
            )


def parse_tree(text: str) -> ast.expr:
    """Parse an expression with Python's parser. Columns get stand-ins, as `class` is no name to Python."""
    check_size(text)
    text = _with_plain_spaces(text)
    columns: list[str] = []
    check_characters(text)
    _check_signs(text)

    def stand_in(token: re.Match[str]) -> str:
        if token.lastgroup in ("quoted", "name"):
            columns.append(quote(unquote(token.group())))
            return f" _{len(columns) - 1} "
        if token.lastgroup == "call" and token.group() in SAME_FUNCTIONS:
            return SAME_FUNCTIONS[token.group()]
        if token.lastgroup == "call" and "." in token.group():
            _check_call(token.group(), 0, False)
        if token.group() == "#":
            raise SyntaxError
        return "**" if token.group() == "^" else token.group()

    try:
        tree = ast.parse(f"({TOKEN.sub(stand_in, text)})", mode="eval").body
    except FormulaError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read {text[:200]!r}. Check its brackets and operators, and put backticks around a "
            "column name that has spaces or signs in it: `Sum Insured`."
        ) from None
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    level = [tree]
    for _ in range(MAX_DEPTH):
        for node in level:
            if isinstance(node, ast.Name) and id(node) not in called:
                node.id = columns[int(node.id[1:])]
        level = [child for node in level for child in ast.iter_child_nodes(node)]  # type: ignore[misc]
    if level:
        raise FormulaError(f"{text[:60]!r}... is over {MAX_DEPTH} operations deep. Compute it as a column.")
    return tree


@dataclass(frozen=True)
class Expression:
    """A checked expression. `source` is its standard spelling, and parses back to it."""

    source: str
    columns: tuple[str, ...] = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)

    @classmethod
    def of(cls, tree: ast.expr) -> Expression:
        return cls(ast.unparse(tree), tuple(dict.fromkeys(_checked_columns(tree))), tree)

    @classmethod
    def parse(cls, text: str, columns: Collection[str] = ()) -> Expression:
        """Read `text`, unless it is exactly the name of one of `columns`."""
        return cls.of(ast.Name(quote(text)) if text in columns else parse_tree(text))

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is just that."""
        return unquote(self.tree.id) if isinstance(self.tree, ast.Name) else None

    @property
    def name(self) -> str:
        return self.column or self.source

    @property
    def is_comparison(self) -> bool:
        tree = self.tree
        while isinstance(tree, ast.Call) and ast.unparse(tree.func) == "I":
            tree = tree.args[0]
        return isinstance(tree, ast.Compare)

    @property
    def is_logarithm(self) -> bool:
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) == "log"

    @property
    def date_columns(self) -> set[str]:
        """The columns that it reads as dates."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return {
            unquote(ast.unparse(call.args[0])) for call in calls if ast.unparse(call.func) in DATE_FUNCTIONS
        }

    def numbers(self, table: Table) -> np.ndarray:
        """The value in each row. NaN and infinity are passed on, for the caller to judge."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_evaluate(self.tree, table), len(table))

    def absent(self, table: Table) -> np.ndarray:
        """The rows where a column that the expression reads is missing."""
        rows = np.zeros(len(table), bool)
        for name in self.columns:
            rows |= table.missing(name)
        return rows

    def finite_numbers(self, table: Table, allow_absent: bool = False) -> np.ndarray:
        values = self.numbers(table)
        if not np.isfinite(values if self.column is None else table.extent(self.column)).all():
            wrong = ~np.isfinite(values)
            table.refuse(
                wrong & ~self.absent(table) if allow_absent else wrong,
                f"{self.name!r} is infinite or undefined",
                "Correct or remove them." if self.column else "Remove them, or keep it in range with clip().",
            )
        return values

    def defined_numbers(self, table: Table) -> np.ndarray:
        """The value in each row, which may be infinite, as a policy limit is where there is none."""
        values = self.numbers(table)
        table.refuse(np.isnan(values), f"{self.name!r} is undefined", "Correct or remove them.")
        return values

    def labels(self, table: Table) -> Labels:
        if self.column is not None:
            return table.labels(self.column)
        values = pd.Series(self.finite_numbers(table, allow_absent=True))
        if self.is_comparison:
            values = values.astype("boolean")
        return labels_of(self.name, *factorize(values))


def variable_of(expression: Expression) -> Expression:
    """The numeric column that an expression is a function of. Any other expression stands for itself."""
    reads_text = any(_text(node) is not None for node in ast.walk(expression.tree))
    if len(expression.columns) != 1 or expression.date_columns or reads_text:
        return expression
    return Expression.parse(quote(expression.columns[0]))


def _text(node: ast.AST) -> str | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def _checked_columns(node: ast.expr) -> list[str]:
    """The columns under `node`. Anything outside the allowed set is refused here."""
    operands: list[ast.expr]
    match node:
        case ast.Name(id=written):
            return [unquote(written)]
        case ast.Constant(value=int() | float() as number) if abs(number) < LARGEST_NUMBER:
            return []
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
            operands = [operand]
        case ast.BinOp(op=op, left=left, right=right) if type(op) in OPERATORS:
            operands = [left, right]
        case ast.Compare(left=ast.Name() as left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]) if (
            _text(right) is not None
        ):
            operands = [left]
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in COMPARISONS for op in ops):
            operands = [left, *rest]
        case ast.Call(func=ast.Name(id=function), args=operands, keywords=keywords) if (
            function in DATE_FUNCTIONS
        ):
            if keywords or len(operands) != 1 or not isinstance(operands[0], ast.Name):
                raise FormulaError(f"{function}() takes one column of dates, as in {function}(start).")
        case ast.Call(func=ast.Name(id=function), args=operands, keywords=keywords):
            _check_call(function, len(operands), bool(keywords))
        case _:
            raise FormulaError(
                f"{ast.unparse(node)!r} is not allowed in a formula. Use columns, numbers, arithmetic, "
                f"comparisons such as area == 'A', and the functions {', '.join(FUNCTIONS)}."
            )
    return [name for operand in operands for name in _checked_columns(operand)]


def _check_call(function: str, arguments: int, has_keywords: bool) -> None:
    if function in TERM_FUNCTIONS:
        raise FormulaError(f"{function}() makes a term of the formula. It cannot stand inside an expression.")
    if advice := FUNCTION_ADVICE.get(function.rpartition(".")[2]):
        raise FormulaError(f"{function}() cannot be used here. {advice}")
    if function not in FUNCTIONS:
        known = suggest(function.rpartition(".")[2], [*FUNCTIONS, *DATE_FUNCTIONS, *TERM_FUNCTIONS])
        raise FormulaError(
            f"{function}() is not a formula function. {known} A column name with brackets needs backticks."
        )
    if has_keywords or arguments != FUNCTIONS[function].operands:
        raise FormulaError(f"{function}() takes {FUNCTIONS[function].operands} unnamed argument(s).")


def operation_of(node: ast.expr) -> tuple[str, list[ast.expr]]:
    """NumPy's name for what a node of a checked expression does, and its operands."""
    operation, operands = operation_at(node)
    return operation.numpy.__name__, operands


def _evaluate(node: ast.expr, table: Table) -> Any:
    match node:
        case ast.Name(id=written):
            return table.numbers(unquote(written))
        case ast.Constant(value=number):
            return np.asarray(number, float)
        case ast.Compare():
            return _compare(node, table)
        case ast.Call(func=ast.Name(id=function), args=[ast.Name(id=written)]) if function in DATE_FUNCTIONS:
            return DATE_FUNCTIONS[function].numpy(table.dates(unquote(written)))
    operation, operands = operation_at(node)
    return operation.numpy(*(_evaluate(operand, table) for operand in operands))


def _compare(node: Any, table: Table) -> np.ndarray:
    """Evaluate a comparison as 1 or 0, or NaN where an operand is missing and so neither holds."""
    if (text := _text(node.comparators[0])) is not None:
        labels = table.labels(unquote(node.left.id))
        equal = labels.codes == match_levels([text], labels.levels, labels.from_numbers)[0]
        return np.where(labels.codes < 0, np.nan, equal == isinstance(node.ops[0], ast.Eq))
    operands = [_evaluate(operand, table) for operand in [node.left, *node.comparators]]
    constants = [float(operand) for operand in operands if np.ndim(operand) == 0]
    operands = [restored(operand, constants) for operand in operands]
    result = np.ones(len(table))
    for op, left, right in zip(node.ops, operands, operands[1:], strict=False):
        result *= np.where(np.isnan(left) | np.isnan(right), np.nan, COMPARISONS[type(op)].numpy(left, right))
    return result
