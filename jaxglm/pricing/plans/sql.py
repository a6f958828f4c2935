"""A rating plan as SQL, in either form. Names and labels are always quoted, so none can end up as SQL."""

from __future__ import annotations

from jaxglm.errors import check_choice
from jaxglm.pricing.plans.sql_dialects import Dialect
from jaxglm.pricing.plans.sql_rates import RateWriter
from jaxglm.pricing.plans.sql_tables import tables_and_query
from jaxglm.pricing.plans.tariff import Tariff

FORMS = ("expression", "tables")
# The table that a query reads if none is named.
_BOOK = "book"


def plan_sql(tariff: Tariff, table: str | None, dialect: str | None, form: str = "expression") -> str:
    check_choice("form", form, FORMS)
    database = Dialect.of(dialect)
    if form == "tables":
        statements = tables_and_query(tariff, _BOOK if table is None else str(table), database)
    else:
        prefix = "" if table is None else database.identifier(str(table)) + "."
        statements = [RateWriter(prefix, database).rate(tariff)]
    if tariff.columns:
        database.caution(statements[-1])
    return ";\n\n".join(statements)
