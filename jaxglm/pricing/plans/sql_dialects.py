"""Standard SQL as one database spells it. sqlglot translates, and this says where their meanings differ."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from jaxglm.errors import DataError, FormulaError, suggest, warn

if TYPE_CHECKING:
    from sqlglot import exp

_OTHER_NAMES = {"postgresql": "postgres", "mssql": "tsql", "sqlserver": "tsql", "mariadb": "mysql"}
# The names that sqlglot has for the databases in common use.
_KNOWN = (
    "athena",
    "bigquery",
    "databricks",
    "duckdb",
    "hive",
    "mysql",
    "oracle",
    "postgres",
    "presto",
    "redshift",
    "snowflake",
    "spark",
    "sqlite",
    "trino",
    "tsql",
)
# The tests run these. MariaDB stands for MySQL.
_TESTED = (None, "duckdb", "mysql", "postgres", "spark", "sqlite")
_OF_HIVE = ("hive", "spark", "databricks")
# These store a name that was given without quotes in capitals.
_IN_CAPITALS = ("oracle", "snowflake")
_PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_$]*")
# Oracle reads a constant as a NUMBER, which ends at 1e126.
_ORACLE_INFINITY = 1e120
_SQL_SERVER_CASE_DEPTH = 10
_SQL_SERVER_COLLATION = "Latin1_General_BIN2"
# Constants that every database spells alike: a plain label, and a number of an ordinary size.
_PLAIN_TEXT = re.compile(r"'[A-Za-z0-9_ .()+<>=-]*'")
_PLAIN_NUMBER = re.compile(r"\(?-?[\d.]+(e0)?\)?")
# The types of a column where they are not the standard ones. MySQL's labels are bytes, to keep their case.
_FLOAT_TYPES = {"bigquery": "FLOAT64", "oracle": "BINARY_DOUBLE", "tsql": "FLOAT"}
_FLOAT_TYPES |= dict.fromkeys((*_OF_HIVE, "athena", "presto", "trino"), "DOUBLE")
_TEXT_TYPES = {
    "mysql": "VARBINARY({})",
    "oracle": "VARCHAR2({})",
    "tsql": f"NVARCHAR({{}}) COLLATE {_SQL_SERVER_COLLATION}",
}
_TEXT_TYPES |= dict.fromkeys((*_OF_HIVE, "athena", "bigquery"), "STRING")


def quoted(text: str, mark: str = "'") -> str:
    if "\0" in text:
        raise DataError(f"{text!r} has a null character, which SQL cannot hold. Rename it.")
    return mark + text.replace(mark, 2 * mark) + mark


@dataclass(frozen=True)
class Dialect:
    """One database's SQL. `name` is sqlglot's for it, or None for standard SQL."""

    name: str | None
    is_pretty: bool = True

    @classmethod
    def of(cls, name: Any) -> Dialect:
        if name is None:
            return cls(None)
        spelling = str(name).lower().replace(" ", "")
        if spelling == "sas":
            raise FormulaError(
                "There is no dialect for SAS. Pass the SQL through to its database, or save the plan as "
                "CSV and merge its tables."
            )
        spelling = _OTHER_NAMES.get(spelling, spelling)
        if spelling not in _KNOWN:
            raise FormulaError(f"dialect={name!r} is not known. {suggest(name, sorted(_KNOWN))}")
        return cls(spelling)

    @property
    def has_iso_dates(self) -> bool:
        """Whether dates are read as ISO text. Standard SQL does so to suit SQLite, which has no dates."""
        return self.name in (None, "sqlite")

    @property
    def takes_any_text_as_number(self) -> bool:
        """Whether casting text such as 'abc' to a number gives 0, and does not stop the query."""
        return self.name in (None, "sqlite", "mysql")

    @property
    def stops_on_overflow(self) -> bool:
        """Whether EXP of a number far from 0 may stop the query, and not give infinity or 0."""
        return self.name not in (None, "sqlite", "duckdb")

    @property
    def has_empty_text(self) -> bool:
        """Whether '' is a value. Oracle takes it for NULL."""
        return self.name != "oracle"

    @property
    def has_decimal_constants(self) -> bool:
        """Whether 1.5e0 may be a decimal, so that a product of several overflows or is cut short."""
        return self.name in ("redshift", "snowflake")

    def spells_otherwise(self, x: float) -> bool:
        """Whether this number, as a float cast to text, may be spelt otherwise than 2, 2.0 or 0.5."""
        if self.name in _OF_HIVE:
            return bool(x) and not 1e-3 <= abs(x) < 1e7
        return self.name in ("trino", "presto", "athena", "oracle")

    @property
    def has_primary_keys(self) -> bool:
        """Whether it enforces a primary key, and finds rows by it."""
        return self.name in (None, "duckdb", "mysql", "oracle", "postgres", "sqlite", "tsql")

    def identifier(self, name: str) -> str:
        """A name in quotes, as the database stores one that was given without them."""
        return quoted(
            name.upper() if self.name in _IN_CAPITALS and _PLAIN_NAME.fullmatch(name) else name, '"'
        )

    def column_type(self, text_bytes: int | None) -> str:
        """The type of a column for text of so many bytes, or else for floats."""
        if text_bytes is None:
            return _FLOAT_TYPES.get(str(self.name), "DOUBLE PRECISION")
        return _TEXT_TYPES.get(str(self.name), "VARCHAR({})").format(text_bytes)

    def exactly(self, column: str) -> str:
        """A column of that type, such that a comparison with it minds the letter case."""
        return f"{column} COLLATE {_SQL_SERVER_COLLATION}" if self.name == "tsql" else column

    def constant(self, sql: str) -> str:
        """Translate a constant, which is slow unless it is one of the plain ones."""
        is_plain = _PLAIN_NUMBER.fullmatch(sql) or (_PLAIN_TEXT.fullmatch(sql) and self.name != "tsql")
        return sql if is_plain else self.translated(sql)

    def caution(self, sql: str) -> None:
        """Warn if no test has run this dialect, or if its database will refuse this SQL."""
        if self.name not in _TESTED:
            names = " It takes the columns' names to be stored in capitals." * (self.name in _IN_CAPITALS)
            warn(
                f"The SQL for {self.name} has never been run in that database by jaxglm's tests.{names} "
                "Compare its rates with those of the plan's rate() on your own book before you rely on it."
            )
        if self.name == "tsql":
            words = re.findall(r"'[^']*'|\[(?:[^]]|]])*]|\b(CASE|END)\b", sql)
            depths = accumulate({"CASE": 1, "END": -1}.get(word, 0) for word in words)
            if (depth := max(depths, default=0)) > _SQL_SERVER_CASE_DEPTH:
                warn(
                    f"The SQL nests CASE {depth} deep, and SQL Server allows {_SQL_SERVER_CASE_DEPTH}. "
                    "Call tabulate() first, or compute the plan's expressions as columns."
                )

    def translated(self, sql: str) -> str:
        if self.name is None:
            return sql
        import sqlglot
        from sqlglot import exp

        # Read as DuckDB's, a division is between floats and is left alone.
        # The brackets give even a lone constant a parent, within which it can be replaced.
        tree = sqlglot.parse_one(f"({sql})", read="duckdb")
        for division in tree.find_all(exp.Div):
            division.set(
                "typed", self.name in ("postgres", "sqlite", "tsql", "presto", "trino", "redshift", "athena")
            )
        for kind in list(tree.find_all(exp.DataType)):
            if kind.is_type("text", "varchar"):
                # SQL Server's VARCHAR has only the letters of one code page.
                sized = {"tsql": "NVARCHAR(4000)", "oracle": "VARCHAR(4000)"}
                kind.replace(exp.DataType.build(sized.get(self.name, "TEXT")))
            elif kind.is_type("double") and self.name == "oracle":
                # Its DOUBLE PRECISION is a decimal.
                kind.replace(exp.DataType(this=exp.DataType.Type.USERDEFINED, kind="BINARY_DOUBLE"))
        if self.name in _OF_HIVE:
            # Their FLOOR gives a BIGINT, which stops at 9.2e18. The innermost comes first.
            for floor in reversed(list(tree.find_all(exp.Floor))):
                fits = exp.LT(this=exp.Abs(this=floor.this.copy()), expression=exp.Literal.number("9e18"))
                floor.replace(exp.case().when(fits, floor.copy()))
        for literal in list(tree.find_all(exp.Literal)):
            if literal.is_string:
                self._spell_text(literal)
            else:
                self._spell_number(literal)
        return tree.this.sql(
            self.name, pretty=self.is_pretty, max_text_width=110, unsupported_level=sqlglot.ErrorLevel.RAISE
        )

    def _spell_text(self, text: exp.Expression) -> None:
        """Keep a text's letters, and make a comparison with it case-sensitive where by default it is not."""
        from sqlglot import exp

        is_label = isinstance(text.parent, exp.EQ)
        if self.name == "tsql":
            national = exp.National(this=text.name)
            exactly = exp.Collate(this=national.copy(), expression=exp.var(_SQL_SERVER_COLLATION))
            text.replace(exactly if is_label else national)
        elif self.name == "mysql" and is_label:
            text.replace(exp.cast(text.copy(), "BINARY"))

    def _spell_number(self, constant: exp.Expression) -> None:
        """Keep a constant within what the database can read."""
        from sqlglot import exp

        x = float(constant.name)
        if self.name == "oracle" and x > _ORACLE_INFINITY:
            constant.replace(exp.Literal.number(repr(_ORACLE_INFINITY)))
        elif self.has_decimal_constants and x and not 1e-18 < x < 1e18:
            # A decimal holds 38 digits.
            constant.replace(exp.cast(exp.Literal.string(constant.name), "DOUBLE"))
