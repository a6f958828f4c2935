"""A tariff's rate as an SQL expression.

It uses CASE, which every database reads alike. In some, LEAST and GREATEST would ignore a NULL.
"""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxglm.data.labels import MISSING_LEVEL
from jaxglm.data.short_floats import short_form
from jaxglm.design.expression import Expression, unquote
from jaxglm.design.operations import FUNCTIONS, INFINITY
from jaxglm.pricing.plans.keys import NUMBER, POINTS, Key
from jaxglm.pricing.plans.product import Product
from jaxglm.pricing.plans.sql_dialects import Dialect
from jaxglm.pricing.plans.sql_expressions import (
    Expressions,
    as_float,
    may_be_stored_otherwise,
    number,
    restored,
)
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import HALVES_UP, Limit, Tariff

# Up to this, a float holds every whole number.
_LARGEST_EXACT = 2**53


@dataclass
class RateWriter:
    """Writes a rate with every table spelt out in it. `prefix` qualifies the book's columns.

    Its methods take `exempt`: conditions, any one of which means that a row does not need the value.
    """

    prefix: str
    dialect: Dialect

    def rate(self, tariff: Tariff) -> str:
        # Limits repeat the rates that they compare, so the checks of the columns are made once, first.
        checks: dict[str, None] = {}
        rate = self._final(tariff, [], checks)
        if not checks:
            return rate
        return "(CASE WHEN " + "\nAND ".join(map(self.dialect.translated, checks)) + f"\nTHEN {rate} END)"

    def truth(self, writer: Expressions, condition: Expression) -> str:
        """A value that is 1 where a condition is true, and 0 where it is false."""
        value = writer.value(condition.tree)
        checks = list(map(writer.is_readable, writer.read_as_numbers))
        return f"CASE WHEN {' AND '.join(checks)} THEN {value} END" if checks else value

    def relativity(self, writer: Expressions, name: str, table: RateTable, exempt: Sequence[str]) -> str:
        return _table_sql(writer, table)

    def _final(self, tariff: Tariff, exempt: Sequence[str], checks: dict[str, None]) -> str:
        """The rate after the limits and the rounding. This adds to the `checks` that it depends on."""
        numeric = _numeric_columns(list(tariff.tables.values()))
        numeric |= {x.column for part in tariff.parts.values() for x in part.columns if x.column}
        parts = [self._component(part, numeric, exempt, checks) for part in tariff.parts.values()]
        products, lacks = zip(*parts, strict=True)
        rate = self.dialect.translated("(" + "\n+ ".join(products) + ")")
        has_no_cover = [f"({' AND '.join(lacks)})"] if all(lacks) else []
        for limit in tariff.limits:
            today = limit.against and self._final(limit.against, [*exempt, *has_no_cover], checks)
            rate = _limited(rate, today, limit)
        if tariff.limits and has_no_cover:
            rate = f"(CASE WHEN {self.dialect.translated(has_no_cover[0])} THEN 0e0\nELSE {rate} END)"
        if tariff.rate_decimals is None:
            return rate
        scale = 10.0**tariff.rate_decimals
        return f"(FLOOR({rate} * {number(scale * HALVES_UP)} + 0.5e0) / {number(scale)})"

    def _component(
        self, part: Product, numeric: set[str], exempt: Sequence[str], checks: dict[str, None]
    ) -> tuple[str, str]:
        """A component's rate, and the condition that a row lacks it, if one can."""
        truths = [self.truth(Expressions(self.prefix, self.dialect, numeric), x) for x in part.conditions]
        lacks = f"({' OR '.join(f'{x} = 0' for x in truths)})" if truths else ""
        exempt = [*exempt, lacks] if lacks else exempt
        writer = Expressions(self.prefix, self.dialect, numeric)
        base_rate = number(part.base_rate)
        factors = [as_float(base_rate) if self.dialect.has_decimal_constants else base_rate]
        factors += [_column_sql(writer, column) for column in part.columns]
        factors += [self.relativity(writer, name, table, exempt) for name, table in part.tables.items()]
        needed = {name for expression in (*part.needs, *part.columns) for name in expression.columns}
        own = [writer.is_readable(name) for name in writer.read_as_numbers if name in needed]
        if self.dialect.takes_any_text_as_number:
            optional = (name for name in writer.read_as_numbers if name not in needed)
            own += [f"({writer.is_missing(name, True)} OR ({writer.is_readable(name)}))" for name in optional]
        if exempt:
            own = [f"({' OR '.join(exempt)} OR ({' AND '.join(own)}))"] if own else []
        checks |= dict.fromkeys(own)
        rate = "\n* ".join(factors)
        if not truths:
            return rate, lacks
        has = " AND ".join(f"{x} = 1" for x in truths)
        return f"CASE WHEN {lacks} THEN 0e0 WHEN {has} THEN {rate} END", lacks


def _limited(rate: str, today: str | None, limit: Limit) -> str:
    if today is None:
        return f"({_at_least(rate, limit.minimum or 0.0)})"
    whens = []
    if limit.cap is not None:
        # No rate is above a NULL, so a row whose rate today is 0 goes on to the last test.
        highest = f"NULLIF({today}, 0) * {number(1 + limit.cap)}"
        whens.append(f"WHEN {rate} > {highest} THEN {_at_least(highest, limit.minimum)}")
    lowest = f"NULLIF({today}, 0) * {number(1 - (1.0 if limit.collar is None else limit.collar))}"
    lowest = _at_least(lowest, limit.minimum)
    whens += [f"WHEN {rate} < {lowest} THEN {lowest}", f"WHEN {today} > 0 THEN {rate}"]
    return "(CASE " + "\n".join(whens) + " END)"


def _at_least(rate: str, minimum: float | None) -> str:
    if minimum is None:
        return rate
    return f"CASE WHEN {rate} < {number(minimum)} THEN {number(minimum)} ELSE {rate} END"


def _column_sql(writer: Expressions, column: Expression) -> str:
    value = writer.value(column.tree)
    return f"CASE WHEN {value} > 0 AND {value} < {INFINITY} THEN {value} END"


def _numeric_columns(tables: Sequence[RateTable]) -> set[str]:
    """The columns that the plan shows to hold numbers other than 0 and 1."""
    columns = set()
    for table in tables:
        for variable, fitted in zip(table.variables, table.ranges, strict=False):
            if fitted and (fitted.low, fitted.high) != (0, 1):
                columns.add(variable.column)
        for key in table.keys:
            if key.type in (NUMBER, POINTS) or (key.is_banded and any(not 0 < x <= 1 for x in key.edges)):
                columns.add(key.expression.column)
        for node in (node for expression in table.reads for node in ast.walk(expression.tree)):
            match node:
                case ast.Call(func=ast.Name(id="log"), args=[ast.Name(id=name)]):
                    columns.add(unquote(name))
                case ast.Compare(
                    left=ast.Name(id=name), comparators=[ast.Constant(value=int() | float() as x)]
                ) if x > 1:
                    columns.add(unquote(name))
    return {name for name in columns if name is not None}


def is_missing(writer: Expressions, key: Key) -> str:
    conditions = [
        writer.is_missing(name, key.type == NUMBER or key.is_banded or name in writer.read_as_numbers)
        for name in key.expression.columns
    ]
    return " OR ".join(conditions) or "1 = 0"


def level_numbers(key: Key) -> dict[str, list[float]] | None:
    """Each level as a number and as the nearest short float, or None if the key is looked up as text."""
    levels = [level for level in key.levels if level != MISSING_LEVEL]
    if key.expression.column is None:
        return {level: [float({"True": 1, "False": 0}.get(level, level))] for level in levels}
    # Codes such as 1.1 and 1.10, or very long ones, are told apart only by their text.
    numbers = set(map(float, levels)) if key.type == NUMBER else set()
    if len(numbers) < len(levels) or any(abs(x) >= _LARGEST_EXACT for x in numbers):
        return None
    shorts = {level: short_form(float(level)) for level in levels}
    return {level: [float(level), *([] if x is None or x in numbers else [x])] for level, x in shorts.items()}


def _conditions(writer: Expressions, key: Key) -> dict[str, str]:
    """For each level but the missing one, the condition that a row has it, given that it has no earlier."""
    if key.is_banded:
        return _band_conditions(writer, key)
    if (numbers := level_numbers(key)) is not None:
        value = writer.value(key.expression.tree)
        return {
            level: f"{value} IN ({', '.join(map(number, xs))})" if xs[1:] else f"{value} = {number(xs[0])}"
            for level, xs in numbers.items()
        }
    levels = [level for level in key.levels if level != MISSING_LEVEL]
    through_text = any(map(may_be_stored_otherwise, levels))
    return {level: writer.is_label(str(key.expression.column), level, through_text) for level in levels}


def _band_conditions(writer: Expressions, key: Key) -> dict[str, str]:
    """The SQL condition for each band of a key, to be tested in order.

    A band that starts where the one before it ends needs no test of its lower end.
    """
    value = writer.value(key.expression.tree)
    conditions = {}
    reached = None
    for level in sorted(key.intervals, key=key.intervals.__getitem__):
        low, high = np.clip(key.intervals[level], -float(INFINITY), float(INFINITY))
        if low != reached:
            # No band has this name, so the gap is not rated.
            conditions[f"below {level}"] = f"{restored(value, [low])} < {number(low)}"
        conditions[level] = f"{restored(value, [high])} < {number(high)}"
        reached = high
    return conditions


def _table_sql(writer: Expressions, table: RateTable) -> str:
    """A table as nested CASE expressions, one for each key."""
    if table.is_interpolated:
        return _interpolated_sql(writer, table)
    conditions = [_conditions(writer, key) for key in table.keys]

    def case(depth: int, cells: np.ndarray) -> str:
        if depth == len(table.keys):
            return relativity_sql(writer, table, list(map(number, table.values[cells])))
        key = table.keys[depth]
        line = "\n" + "  " * (depth + 1)
        rated = {
            level: case(depth + 1, at)
            for level, at in zip(key.levels, cells, strict=True)
            if not np.isnan(table.values[at, 0]).all()
        }
        whens = [
            (condition, rated.get(level, otherwise))
            for level, condition in conditions[depth].items()
            if level in rated or key.is_banded
        ]
        if MISSING_LEVEL in key.levels:
            whens.insert(0, (is_missing(writer, key), rated.get(MISSING_LEVEL, otherwise)))
        text = "".join(f"{line}WHEN {condition} THEN {rate}" for condition, rate in whens)
        return f"CASE{text} ELSE {otherwise} END" if table.default else f"CASE{text} END"

    otherwise = number(table.default) if table.default else "NULL"
    rate = case(0, np.arange(len(table.values)).reshape(table.shape))
    if not table.default:
        return rate
    # The default is for levels that the table lacks, not for rows that have none.
    return f"CASE WHEN {' AND '.join(has_level(writer, key) for key in table.keys)} THEN {rate} END"


def has_level(writer: Expressions, key: Key) -> str:
    """The condition that a row has a usable value of the key, whether the table lists it or not."""
    missing = is_missing(writer, key)
    present = f"NOT ({missing})"
    if key.is_banded or key.expression.column is None:
        present += f" AND {_is_finite(writer, key.expression)}"
    return f"({missing} OR ({present}))" if MISSING_LEVEL in key.levels else present


def _is_finite(writer: Expressions, expression: Expression) -> str:
    return f"ABS({writer.value(expression.tree)}) < {INFINITY}"


def relativity_sql(writer: Expressions, table: RateTable, row: Sequence[str], is_line: bool = False) -> str:
    """The relativity from a cell's values: the only one, or else a polynomial or its exponential."""
    if not table.variables:
        return row[0]
    xs = [writer.value(variable.tree) for variable in table.variables]
    distances = [
        x if origin == number(0) else f"({x} - {origin})" for x, origin in zip(xs, row, strict=False)
    ]
    terms = []
    for coefficient, powers in zip(row[len(xs) :], table.powers, strict=True):
        factors = [x if n == 1 else f"POWER({x}, {n})" for x, n in zip(distances, powers, strict=True) if n]
        terms.append(" * ".join([coefficient, *factors]))
    total = f"({' + '.join(terms)})"
    if is_line:
        return total
    relativity = FUNCTIONS["exp"].sql.format(total) if writer.dialect.stops_on_overflow else f"EXP{total}"
    banded = {key.expression for key in table.keys if key.is_banded}
    checks = [_is_finite(writer, variable) for variable in table.variables if variable not in banded]
    return f"CASE WHEN {' AND '.join(checks)} THEN {relativity} END" if checks else relativity


def _interpolated_sql(writer: Expressions, table: RateTable) -> str:
    expression = table.keys[0].expression
    points = table.points.T
    x = writer.value(expression.tree)
    whens = [
        f"NOT {_is_finite(writer, expression)} THEN NULL",
        f"{x} < {number(points[0, 0])} THEN {number(points[0, 1])}",
    ]
    for (low, first), (high, second) in pairwise(points):
        slope = number((second - first) / (high - low))
        whens.append(f"{x} < {number(high)} THEN {number(first)} + {slope} * ({x} - {number(low)})")
    whens.append(f"{x} IS NOT NULL THEN {number(points[-1, 1])}")
    return "CASE" + "".join(f"\n  WHEN {when}" for when in whens) + " END"
