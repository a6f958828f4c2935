"""A rating plan as one SQL expression. Names and labels are always quoted, so none can end up as SQL."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxglm.data.labels import MISSING_LEVEL
from jaxglm.design.expression import Expression, unquote
from jaxglm.encoding.roles import merged_reads
from jaxglm.pricing.plans.keys import NUMBER, POINTS, Key
from jaxglm.pricing.plans.sql_dialects import Dialect
from jaxglm.pricing.plans.sql_expressions import (
    INFINITY,
    Expressions,
    as_float,
    equals_level,
    exponential,
    may_be_stored_otherwise,
    number,
    quoted,
    restored,
)
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff

# Up to this, a float holds every whole number.
_LARGEST_EXACT = 2**53


def plan_sql(tariff: Tariff, alias: str | None, dialect: str | None, form: str = "expression") -> str:
    """A tariff's rate as SQL. `alias` qualifies the columns."""
    database = Dialect.of(dialect)
    prefix = "" if alias is None else quoted(database.stored_name(str(alias)), '"') + "."
    sql = _limited_sql(tariff, prefix, database)
    if tariff.columns:
        database.caution(sql)
    return sql


def _limited_sql(tariff: Tariff, prefix: str, dialect: Dialect) -> str:
    """A tariff's rate after its limits, as SQL.

    It uses CASE, which every database reads alike. In some, LEAST and GREATEST would ignore a NULL.
    """
    rate = _sum_sql(tariff, prefix, dialect)
    for limit in tariff.limits:
        minimum = number(limit.minimum or 0.0)
        if limit.against is None:
            rate = f"(CASE WHEN {rate} < {minimum} THEN {minimum}\nELSE {rate} END)"
            continue
        today = _limited_sql(limit.against, prefix, dialect)
        whens = []
        if limit.cap is not None:
            highest = f"{today} * {number(1 + limit.cap)}"
            whens.append(f"WHEN {rate} > {highest} THEN {_at_least(highest, limit.minimum)}")
        lowest = _at_least(
            f"{today} * {number(1 - (1.0 if limit.collar is None else limit.collar))}", limit.minimum
        )
        whens += [f"WHEN {rate} < {lowest} THEN {lowest}", f"WHEN {today} > 0 THEN {rate}"]
        rate = "(CASE " + "\n".join(whens) + " END)"
    return rate


def _at_least(rate: str, minimum: float | None) -> str:
    if minimum is None:
        return rate
    return f"CASE WHEN {rate} < {number(minimum)} THEN {number(minimum)} ELSE {rate} END"


def _sum_sql(tariff: Tariff, prefix: str, dialect: Dialect) -> str:
    """The sum of a tariff's components."""
    tables = list(tariff.tables.values())
    columns = [column for part in tariff.parts.values() for column in part.columns]
    of_rates = {name for column in columns for name in column.columns}
    writer = Expressions(prefix, dialect, _numeric_columns(tables) | {c.column for c in columns if c.column})
    products = []
    for part in tariff.parts.values():
        base_rate = (
            as_float(number(part.base_rate)) if dialect.has_decimal_constants else number(part.base_rate)
        )
        factors = [base_rate, *(_column_sql(writer, column) for column in part.columns)]
        products.append(
            "\n* ".join([*factors, *(_table_sql(writer, table) for table in part.tables.values())])
        )
    rate = "(" + "\n+ ".join(products) + ")"
    reads = merged_reads(*(table.reads for table in tables))
    needed = {name for expression in filter(reads.get, reads) for name in expression.columns} | of_rates
    checks = [writer.is_readable(name) for name in writer.read_as_numbers if name in needed]
    if dialect.takes_any_text_as_number:
        optional = (name for name in writer.read_as_numbers if name not in needed)
        checks += [f"({writer.is_missing(name, True)} OR ({writer.is_readable(name)}))" for name in optional]
    if checks:
        rate = "(CASE WHEN " + "\nAND ".join(checks) + f"\nTHEN {rate} END)"
    return dialect.translated(rate)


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


def _is_missing(writer: Expressions, key: Key) -> str:
    conditions = [
        writer.is_missing(name, key.type == NUMBER or key.is_banded or name in writer.read_as_numbers)
        for name in key.expression.columns
    ]
    return " OR ".join(conditions) or "1 = 0"


def _conditions(writer: Expressions, key: Key) -> dict[str, str]:
    """For each level but the missing one, the condition that a row has it, given that it has no earlier."""
    levels = [level for level in key.levels if level != MISSING_LEVEL]
    column = key.expression.column
    if key.is_banded:
        return _band_conditions(writer, key)
    if column is None:
        value = writer.value(key.expression.tree)
        return {
            level: f"{value} = {number(float({'True': 1, 'False': 0}.get(level, level)))}" for level in levels
        }
    # Codes such as 1.1 and 1.10, or very long ones, are told apart only by their text.
    numbers = set(map(float, levels)) if key.type == NUMBER else set()
    if len(numbers) == len(levels) and all(abs(x) < _LARGEST_EXACT for x in numbers):
        value = writer.value(key.expression.tree)
        return {level: equals_level(value, level, numbers) for level in levels}
    through_text = any(map(may_be_stored_otherwise, levels))
    return {level: writer.is_label(column, level, through_text) for level in levels}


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
            return _cell_sql(writer, table, table.values[cells])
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
            whens.insert(0, (_is_missing(writer, key), rated.get(MISSING_LEVEL, otherwise)))
        text = "".join(f"{line}WHEN {condition} THEN {rate}" for condition, rate in whens)
        return f"CASE{text} ELSE {otherwise} END" if table.default else f"CASE{text} END"

    otherwise = number(table.default) if table.default else "NULL"
    rate = case(0, np.arange(len(table.values)).reshape(table.shape))
    if not table.default:
        return rate
    # The default is for levels that the table lacks, not for rows that have none.
    return f"CASE WHEN {' AND '.join(_has_level(writer, key) for key in table.keys)} THEN {rate} END"


def _has_level(writer: Expressions, key: Key) -> str:
    """The condition that a row has a usable value of the key, whether the table lists it or not."""
    missing = _is_missing(writer, key)
    present = f"NOT ({missing})"
    if key.is_banded or key.expression.column is None:
        present += f" AND {_is_finite(writer, key.expression)}"
    return f"({missing} OR ({present}))" if MISSING_LEVEL in key.levels else present


def _is_finite(writer: Expressions, expression: Expression) -> str:
    return f"ABS({writer.value(expression.tree)}) < {INFINITY}"


def _cell_sql(writer: Expressions, table: RateTable, row: np.ndarray) -> str:
    """The relativity of one cell: a number, or the exponential of a polynomial."""
    if not table.variables:
        return number(row[0])
    xs = [writer.value(variable.tree) for variable in table.variables]
    distances = [f"({x} - {number(origin)})" if origin else x for x, origin in zip(xs, row, strict=False)]
    terms = []
    for coefficient, powers in zip(row[len(xs) :], table.powers, strict=True):
        factors = [x if n == 1 else f"POWER({x}, {n})" for x, n in zip(distances, powers, strict=True) if n]
        terms.append(" * ".join([number(coefficient), *factors]))
    total = f"({' + '.join(terms)})"
    relativity = exponential(total) if writer.dialect.stops_on_overflow else f"EXP{total}"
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
