"""What a quote asks for: each column that the plan reads, with its choices and a value to start from."""

from __future__ import annotations

import ast
import datetime
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.table import Table
from jaxglm.design.expression import Expression, unquote
from jaxglm.pricing.plans.banding import roundest
from jaxglm.pricing.plans.keys import BANDS, POINTS, STEPS, Key
from jaxglm.pricing.plans.plan_parts import Document

# Where a column is read only through an expression, its example is the one of these that suits best.
_ROUND_NUMBERS = np.array([digit * 10.0**power for power in range(-2, 9) for digit in (1, 2, 3, 5)])


@dataclass
class Input:
    """One column of a quote.

    Attributes:
        choices: What its drop-down offers.
        is_label: Whether it is looked up as text, which the spreadsheet must then not turn into a number.
        is_closed: Whether the plan rates nothing but the choices.
    """

    example: Any = None
    choices: dict[Any, None] = field(default_factory=dict)
    is_label: bool = False
    is_closed: bool = False


def inputs_of(document: Document) -> dict[str, Input]:
    inputs: dict[str, Input] = {}
    tables = [table for component in document["components"] for table in component["tables"]]
    for table in tables:
        definition = table["definition"]
        for source in (*(key["expression"] for key in definition["keys"]), *definition["variables"]):
            _add_columns(inputs, Expression.parse(source))
    # An example from a table's own levels is better than one from a curve's range, so those come first.
    for table in sorted(tables, key=lambda table: bool(table["definition"]["variables"])):
        rows = table["rows"]
        typical = max(rows, key=lambda row: row["exposure"] or 0)
        if not typical["exposure"]:
            typical = rows[len(rows) // 2]
        definition = table["definition"]
        for variable, fitted in zip(definition["variables"], definition.get("ranges", ()), strict=False):
            if fitted:
                _suggest(inputs, Expression.parse(variable), fitted["low"], fitted["high"])
        for index, key in enumerate(definition["keys"]):
            levels = tuple(dict.fromkeys(row["levels"][index] for row in rows))
            found = Key(Expression.parse(key["expression"]), key["type"], levels)
            _add_key(inputs, found, typical["levels"][index], not definition["default"])
    own_rate = document["components"][0]["base_rate"]
    for source in (source for each in document["components"] for source in each.get("columns", ())):
        expression = Expression.parse(source)
        _add_columns(inputs, expression)
        if inputs[expression.columns[0]].example is None:
            inputs[expression.columns[0]].example = float(f"{own_rate:.3g}")
    for source in (source for each in document["components"] for source in each.get("conditions", ())):
        condition = Expression.parse(source)
        _add_columns(inputs, condition)
        if condition.column is not None and not inputs[condition.column].choices:
            inputs[condition.column].choices = dict.fromkeys(("True", "False"))
    for entry in inputs.values():
        if entry.example is None:
            entry.example = next(iter(entry.choices), 1)
    return inputs


def _add_columns(inputs: dict[str, Input], expression: Expression) -> None:
    for column in expression.columns:
        inputs.setdefault(column, Input(datetime.date.today() if column in expression.date_columns else None))
    for node in ast.walk(expression.tree):
        match node:
            case ast.Compare(left=ast.Name(id=name), comparators=[ast.Constant(value=str() as level)]):
                inputs[unquote(name)].choices[level] = None
                inputs[unquote(name)].is_label = True


def _add_key(inputs: dict[str, Input], key: Key, typical: str, is_closed: bool) -> None:
    column = key.expression.column
    if key.type == BANDS:
        if typical in key.intervals:
            _suggest(inputs, key.expression, *key.intervals[typical])
    elif column is None or key.type in (STEPS, POINTS):
        if column is not None and key.type == STEPS and len(key.levels) > 1:
            inputs[column].choices |= dict.fromkeys(map(float, key.intervals))
        if typical.lstrip("-").replace(".", "", 1).isdecimal():
            _suggest(inputs, key.expression, float(typical), float(typical))
    else:
        entry = inputs[column]
        if not entry.is_label:
            entry.choices = {}
            entry.example = None
        entry.choices |= dict.fromkeys(key.levels)
        entry.is_label = True
        entry.is_closed |= is_closed
        entry.example = typical if entry.example is None else entry.example


def _suggest(inputs: dict[str, Input], expression: Expression, low: float, high: float) -> None:
    """If an expression's one column has no example yet, give it one that puts the expression in a range."""
    if len(expression.columns) != 1:
        return
    (column,) = expression.columns
    entry = inputs[column]
    if entry.example is not None or entry.is_label:
        return
    low, high = (high - 1 if low == -np.inf else low), (low + 1 if high == np.inf else high)
    if expression.column is not None:
        entry.example = low if low == high else roundest(np.nextafter(low, -np.inf), (low + high) / 2)
        return
    values = expression.numbers(Table(pd.DataFrame({column: _ROUND_NUMBERS})))
    entry.example = float(
        _ROUND_NUMBERS[np.argmin(np.nan_to_num(abs(values - (low + high) / 2), nan=np.inf))]
    )
