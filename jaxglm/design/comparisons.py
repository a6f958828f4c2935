"""Comparisons such as area == 'b' that are true in no row, as where a level is misspelt."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator, Sequence

from jaxglm.data.labels import folded, label, match_levels
from jaxglm.data.short_floats import restored
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression, unquote
from jaxglm.errors import suggest, warn

# For a column and the value that it is compared with, the levels that the column does have.
Unmatched = dict[tuple[str, str | float], tuple[str, ...]]


def _equalities(expression: Expression) -> Iterator[tuple[str, str | float]]:
    for node in ast.walk(expression.tree):
        match node:
            case ast.Compare(
                left=ast.Name(id=name),
                ops=[ast.Eq() | ast.NotEq()],
                comparators=[ast.Constant(value=str() | int() | float() as value)],
            ):
                yield unquote(name), value


def find_unmatched(expressions: Iterable[Expression], table: Table) -> Unmatched:
    unmatched: Unmatched = {}
    equalities = (equality for expression in expressions for equality in _equalities(expression))
    for column, value in dict.fromkeys(equalities):
        if isinstance(value, str):
            labels = table.labels(column)
            if match_levels([value], labels.levels, labels.from_numbers)[0] < 0:
                unmatched[column, value] = labels.levels
        elif not (restored(table.numbers(column), [value]) == value).any():
            unmatched[column, value] = ()
    return unmatched


def unmatched_in_all(parts: Sequence[Unmatched]) -> Unmatched:
    return {
        key: tuple({level: None for part in parts for level in part[key]})
        for key in (parts[0] if parts else ())
        if all(key in part for part in parts)
    }


def unmatched_notes(unmatched: Unmatched) -> list[str]:
    return [
        f"{column!r} is never {value if isinstance(value, str) else label(value)!r}, so that comparison is "
        f"the same in every row. {suggest(value, levels) if levels else 'Check the value.'}"
        for (column, value), levels in unmatched.items()
    ]


def warn_of_near_misses(expression: Expression, table: Table) -> None:
    """Warn of a compared level that the rows have only in another case or spacing.

    A level that is simply absent is no fault, as a few rows may well lack it.
    """
    for (column, value), levels in find_unmatched([expression], table).items():
        if folded(str(value)) in map(folded, levels):
            warn(*unmatched_notes({(column, value): levels}))


def warn_of_look_alikes(table_name: str, listed: Iterable[str], defaulted: Iterable[str]) -> None:
    """Warn of a level that takes a table's default, but is listed in another case or spacing."""
    spellings = {folded(level): level for level in listed}
    for level in defaulted:
        if spellings.get(folded(level), level) != level:
            warn(
                f"{level!r} takes the default of {table_name}, which lists {spellings[folded(level)]!r}. "
                "Spell them alike."
            )
