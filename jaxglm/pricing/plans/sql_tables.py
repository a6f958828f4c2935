"""A rating plan as look-up tables in a database, and a query that joins a book to them."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, product
from typing import NamedTuple

from jaxglm.data.labels import MISSING_LEVEL
from jaxglm.data.short_floats import short_form
from jaxglm.design.expression import Expression
from jaxglm.design.operations import INFINITY
from jaxglm.pricing.plans.keys import TRUTH, Key
from jaxglm.pricing.plans.sql_dialects import Dialect, quoted
from jaxglm.pricing.plans.sql_expressions import Expressions, as_text, number, own_spelling, spellings
from jaxglm.pricing.plans.sql_rates import RateWriter, has_level, is_missing, level_numbers, relativity_sql
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff

# SQL Server takes 1,000 rows in one INSERT, and an older SQLite 500.
_BATCH = 500
# MySQL joins 61 tables at most, and SQLite 64. Any more are looked up by subqueries.
_MOST_JOINS = 60
# The least that any of the databases allows of a name, and of the columns and the bytes of a primary key.
_LONGEST_NAME = 30
_MOST_KEY_COLUMNS = 16
_MOST_KEY_BYTES = 400
# A column of labels has room for at least this many bytes.
_NARROWEST = 40
_BOOK = "b"


def tables_and_query(tariff: Tariff, book: str, dialect: Dialect) -> list[str]:
    """The statements that make a tariff's tables, and then the query."""
    document = tariff.document()
    # With this in their names, no table of the user's or of another plan is ever dropped.
    digest = hashlib.sha256(json.dumps(document["components"]).encode()).hexdigest()[:8]
    dialect = replace(dialect, is_pretty=False)
    conditions = {x for each in tariff.nested() for part in each.parts.values() for x in part.conditions}
    room = _MOST_JOINS - len(conditions) if dialect.name in (None, "mysql", "sqlite") else math.inf
    writer = _JoinWriter(f"{_BOOK}.", dialect, f"jaxglm_{digest}", room)
    rate = writer.rate(tariff)
    source = f"FROM {dialect.translated(dialect.identifier(book))} {_BOOK}"
    return [*writer.statements, "\n".join([f"SELECT {_BOOK}.*,", f"{rate} AS rate", source, *writer.joins])]


class _Match(NamedTuple):
    """How a table finds a row's level of one key.

    Attributes:
        columns: The table's columns for the key, with the bytes of each that holds text.
        entries: For each level, the constants in those columns. It has a row for each way to store it.
        tests: What a row of the book and its row of the table meet. No other row of the table meets them.
    """

    columns: dict[str, int | None]
    entries: dict[str, list[list[str]]]
    tests: list[str]


@dataclass
class _JoinWriter(RateWriter):
    """Writes a rate from joined tables, and gathers the statements that make them."""

    stem: str
    # How many tables can be joined, beside the conditions.
    room: float
    statements: list[str] = field(default_factory=list)
    joins: list[str] = field(default_factory=list)
    tables: int = 0
    conditions: dict[Expression, str] = field(default_factory=dict)

    def truth(self, writer: Expressions, condition: Expression) -> str:
        # A join gives the value a name, so that the query need not repeat it.
        if condition not in self.conditions:
            alias = self.conditions[condition] = f"c{len(self.conditions) + 1}"
            test = f"{alias}.holds = {super().truth(writer, condition)}"
            self._join("(SELECT 0 AS holds UNION ALL SELECT 1)", alias, [test])
        return f"{self.conditions[condition]}.holds"

    def _join(self, table: str, alias: str, tests: list[str]) -> None:
        self.joins.append(
            f"LEFT JOIN {table} {alias} ON " + "\n  AND ".join(map(self.dialect.translated, tests))
        )

    def relativity(self, writer: Expressions, name: str, table: RateTable, exempt: Sequence[str]) -> str:
        if not table.keys:
            return super().relativity(writer, name, table, exempt)
        is_line = table.is_interpolated
        table = table.as_line() if is_line else table
        self.tables += 1
        alias = f"t{self.tables}"
        matches = [self._match(writer, key, alias, place, exempt) for place, key in enumerate(table.keys, 1)]
        values = [f"origin_{n + 1}" for n in range(len(table.variables))]
        values += [f"coefficient_{n + 1}" for n in range(len(table.powers))] or ["relativity"]
        words = "_".join(re.findall("[a-z0-9]+", name.lower()))
        title = f"{self.stem}_{self.tables}_{words}"[:_LONGEST_NAME].rstrip("_")
        self._create(title, table, matches, values)
        tests = [test for match in matches for test in match.tests]
        row = [f"{alias}.{column}" for column in values]
        if self.tables <= self.room:
            self._join(title, alias, tests)
        else:
            row = [f"(SELECT {column} FROM {title} {alias} WHERE {' AND '.join(tests)})" for column in row]
        found = relativity_sql(writer, table, row, is_line)
        if not table.default:
            return found
        default = number(table.default)
        found = f"CASE WHEN {row[0]} IS NULL THEN {default} ELSE {found} END"
        return f"CASE WHEN {' AND '.join(has_level(writer, key) for key in table.keys)} THEN {found} END"

    def _create(self, title: str, table: RateTable, matches: list[_Match], values: list[str]) -> None:
        dialect = self.dialect
        keys = {name: size for match in matches for name, size in match.columns.items()}
        columns = [
            f"{name} {dialect.column_type(size)}" for name, size in (keys | dict.fromkeys(values)).items()
        ]
        is_short = (
            len(keys) <= _MOST_KEY_COLUMNS and sum(size or 8 for size in keys.values()) <= _MOST_KEY_BYTES
        )
        if dialect.has_primary_keys and is_short:
            columns.append(f"PRIMARY KEY ({', '.join(keys)})")
        rows = []
        cells = table.listed
        for numbers, *levels in zip(table.values[cells], *table.levels_of(cells), strict=True):
            for entries in product(*(match.entries[x] for match, x in zip(matches, levels, strict=True))):
                rows.append(f"({', '.join(map(dialect.constant, chain(*entries, map(number, numbers))))})")
        storage = " USING PARQUET" * (dialect.name == "spark")
        self.statements += [
            f"DROP TABLE IF EXISTS {title}",
            f"CREATE TABLE {title} ({', '.join(columns)}){storage}",
            *(
                f"INSERT INTO {title} VALUES\n" + ",\n".join(rows[start : start + _BATCH])
                for start in range(0, len(rows), _BATCH)
            ),
        ]

    def _match(self, writer: Expressions, key: Key, alias: str, place: int, exempt: Sequence[str]) -> _Match:
        numbers = None if key.is_banded else level_numbers(key)
        if numbers is None and not key.is_banded:
            return self._match_labels(writer, key, alias, place)
        value = writer.value(key.expression.tree)
        missing = is_missing(writer, key)
        # A join meets every row, so it must not cast what is blank or is of a cover that the row lacks.
        unread = "0e0" if MISSING_LEVEL in key.levels else "NULL"
        x = f"CASE WHEN {' OR '.join([*exempt, missing])} THEN {unread} ELSE {value} END"
        if numbers is None:
            match = _match_bands(key, x, alias, place)
        else:
            entries = {level: [[number(each)] for each in stored] for level, stored in numbers.items()}
            entries[MISSING_LEVEL] = [[number(0)]]
            match = _Match({f"level_{place}": None}, entries, [f"{alias}.level_{place} = {x}"])
        if MISSING_LEVEL not in key.levels:
            return match
        return _Match(
            match.columns | {f"is_missing_{place}": None},
            {
                level: [[*entry, str(int(level == MISSING_LEVEL))] for entry in stored]
                for level, stored in match.entries.items()
            },
            [*match.tests, f"{alias}.is_missing_{place} = CASE WHEN {missing} THEN 1 ELSE 0 END"],
        )

    def _match_labels(self, writer: Expressions, key: Key, alias: str, place: int) -> _Match:
        name = str(key.expression.column)
        text = as_text(writer.column(name))
        levels = [level for level in key.levels if level != MISSING_LEVEL]
        whens = {is_missing(writer, key): quoted(MISSING_LEVEL)} if MISSING_LEVEL in key.levels else {}
        for level in levels:
            if level.lower() in ("true", "false", "inf"):
                whens.setdefault(writer.is_label(name, level, through_text=True), quoted(level))
        listed = set(key.levels)
        texts = {level: [level, *(x for x in spellings(level) if x not in listed)] for level in key.levels}
        if all(map(str.isdecimal, levels)):
            # Codes such as postcodes then need only one row each.
            whens[f"{text} LIKE '%.0'"] = f"SUBSTR({text}, 1, LENGTH({text}) - 2)"
            texts = {level: [level] for level in key.levels}
        if whens:
            # Redshift refuses to cast a boolean to text.
            rest = "" if key.type == TRUTH else f" ELSE {text}"
            text = f"CASE {' '.join(f'WHEN {test} THEN {x}' for test, x in whens.items())}{rest} END"
        size = max(_NARROWEST, *(len(x.encode()) for stored in texts.values() for x in stored))
        columns: dict[str, int | None] = {f"level_{place}": size}
        entries = {level: [[quoted(x)] for x in stored] for level, stored in texts.items()}
        own = {level: own_spelling(level, self.dialect) for level in key.levels}
        if any(own.values()):
            # Only the database knows this text. In a row of its own, it might repeat another row.
            columns[f"as_stored_{place}"] = size
            for level, spelling in own.items():
                entries[level] = [[quoted(level), spelling]] if spelling else [2 * x for x in entries[level]]
        tests = [f"{self.dialect.exactly(f'{alias}.{column}')} = {text}" for column in columns]
        return _Match(columns, entries, [f"({' OR '.join(tests)})"] if tests[1:] else tests)


def _match_bands(key: Key, x: str, alias: str, place: int) -> _Match:
    # The value that stands for each edge in a column of short floats, if that is in the band below it.
    shorts = {}
    below = -math.inf
    for edge in key.edges:
        if (short := short_form(edge)) is not None and below < short < edge:
            shorts[edge] = short
        below = edge
    names = [f"{name}_{place}" for name in ("low", "high", *("short_low", "short_high") * bool(shorts))]
    low, high, *others = (f"{alias}.{name}" for name in names)
    tests = [f"{low} <= {x}", f"{high} > {x}"]
    if shorts:
        tests = [f"({tests[0]} OR {others[0]} = {x})", tests[1], f"{others[1]} <> {x}"]
    entries = {}
    for level, ends in (key.intervals | {MISSING_LEVEL: (-math.inf, math.inf)}).items():
        finite = [math.copysign(float(INFINITY), end) if math.isinf(end) else end for end in ends]
        entries[level] = [[number(end) for end in (*finite, *map(shorts.get, finite, finite))][: len(names)]]
    return _Match(dict.fromkeys(names), entries, tests)
