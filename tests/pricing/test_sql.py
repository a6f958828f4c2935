"""A plan's SQL gives the plan's rate, or NULL where the plan refuses the row."""

import os
import sqlite3
import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot
from helpers import close

import jaxglm
from jaxglm import GLM, RatingPlan, Relativities
from jaxglm.pricing.plans import sql_dialects

TYPES = {"f": "DOUBLE PRECISION", "i": "BIGINT", "b": "BOOLEAN", "M": "DATE", "O": "TEXT"}


def in_sqlite(frame, sql):
    database = sqlite3.connect(":memory:")
    frame.to_sql("t", database, index=False)
    return database.execute(f"SELECT {sql} FROM t ORDER BY id").fetchall()


def in_duckdb(frame, sql):
    database = duckdb.connect()
    database.register("t", frame)
    return database.execute(f"SELECT {sql} FROM t ORDER BY id").fetchall()


def in_postgres(frame, sql):
    if not (address := os.environ.get("JAXGLM_TEST_POSTGRES")):
        pytest.skip(
            "needs a PostgreSQL server, whose address is in JAXGLM_TEST_POSTGRES; .ci/postgres starts one"
        )
    import psycopg

    kinds = ["REAL" if kind == "float32" else TYPES[kind.kind] for kind in frame.dtypes]
    with psycopg.connect(address) as database, database.cursor() as cursor:
        cursor.execute(f"CREATE TEMP TABLE t ({', '.join(map(' '.join, zip(frame, kinds, strict=True)))})")
        with cursor.copy("COPY t FROM STDIN") as copy:
            for row in frame.astype(object).itertuples(index=False):
                # A missing float is stored as NaN, as a careless load leaves it.
                copy.write_row(
                    [None if pd.isna(x) and kind == "TEXT" else x for x, kind in zip(row, kinds, strict=True)]
                )
        return cursor.execute(f"SELECT {sql} FROM t ORDER BY id".encode()).fetchall()


DATABASES = {"sqlite": in_sqlite, "duckdb": in_duckdb, "postgres": in_postgres}
TERMS = [
    "area",
    "C(code)",
    "C(share)",
    "C(short)",
    "garaged",
    "points",
    "C(share // 0.1)",
    "C(age // 7)",
    "I(x % 0.3)",
    "I(x // share)",
    "I(alarm * x)",
    "I(garaged * age)",
    "I(area == 'A'):x",
    "I(code == '2')",
    "cut(short, [0.3, 0.7])",
    "I(0.3 < short <= 0.6)",
    "cut(log(value), [7])",
    "log(value)",
    "sqrt(value)",
    "I(value ** 0.3)",
    "I(x / (age - 17))",
    "maximum(log(value), 6)",
    "clip(x / value, -0.001, 0.001)",
    "exp(-abs(x))",
    "I(25 <= age < 60)",
    "ns(age, df=3):garaged",
    "bs(x, df=4)",
    "poly(value, 2)",
    "days(start)",
    "C(month(start))",
]
GIVEN = [
    Relativities("area", {"A": 1.1, "it's": 0.7}, default=0.9),
    Relativities(["code", "cut(age, [40])"], {(2, "<40"): 1.2, (1, ">=40"): 0.8}, default=1.05),
    Relativities("value", {500: 0.9, 2000: 1.3}, interpolate=True),
    Relativities("clause", {"1.1": 1.5, "1.10": 2.5}),
]
# Each of these makes one row that some plans cannot rate.
ODDITIES = {
    "area": ["new", None, "", "a"],
    "code": [9],
    "share": [0.25, np.nan, 0.0],
    "age": [17],
    "x": [np.nan, np.inf, 0.0],
    "value": [0.0, -5.0, np.nan, np.inf],
    "points": [None],
}


@pytest.fixture(scope="module")
def book():
    rng, rows = np.random.default_rng(0), 400
    columns = {
        "area": rng.choice(["A", "B", "it's", 'Ö "\\'], rows),
        "code": rng.integers(1, 4, rows),
        "share": rng.integers(1, 10, rows) / 10,
        "short": (rng.integers(1, 10, rows) / 10).astype("float32"),
        "garaged": rng.random(rows) < 0.5,
        "alarm": rng.choice(["yes", "No"], rows),
        "points": rng.choice(["0", "1", "2+"], rows),
        "clause": rng.choice(["1.1", "1.10"], rows),
        "age": rng.integers(18, 80, rows),
        "x": rng.normal(size=rows).round(1),
        "value": rng.lognormal(7, 0.5, rows),
        "start": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1400, rows), "D"),
        "y": rng.poisson(5, rows),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def cases(book):
    """Random plans, the rows to rate, and what `rate` gives each, or NaN."""
    odd = [
        book.iloc[[n]].assign(**{name: x})
        for n, (name, values) in enumerate(ODDITIES.items())
        for x in values
    ]
    rows = pd.concat([book[:150], *odd], ignore_index=True).astype(
        book.dtypes.to_dict() | {"area": object, "points": object}
    )
    rng, found = np.random.default_rng(1), []
    choices = [
        *np.array_split(rng.permutation(TERMS), 14),
        *(rng.choice(TERMS, 3, replace=False) for _ in range(8)),
    ]
    gaps = book.assign(area=book["area"].mask(book.index < 20), code=book["code"].mask(book.index > 380))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxglm.FitWarning)
        for number, terms in enumerate(choices):
            plan = RatingPlan.from_fit(GLM("y ~ " + " + ".join(terms), "poisson").fit(book))
            found.append(plan * GIVEN[number % 8] if number % 8 < len(GIVEN) else plan)
        found.append(found[0] + found[1] * 3)
        found += [plan.tabulate(book, 0.02) for plan in found[:14:2]]
        today = RatingPlan.from_column("value / 200")
        found.append(found[2].limit(today, cap=0.1, collar=0.2, minimum=4).limit(found[-1], collar=0.1))
        found += [found[-2].limit(minimum=5), found[4].limit(today, cap=0.1)]
        found.append(
            RatingPlan.from_fit(GLM("y ~ area + cut(code, [2])", "poisson", missing="level").fit(gaps))
        )
        rates = [
            [*plan.rate(rows[:150]), *(rate_or_nan(plan, rows[n : n + 1]) for n in range(150, len(rows)))]
            for plan in found
        ]
    return found, rows.assign(id=rows.index), rates


def rate_or_nan(plan, row):
    try:
        return plan.rate(row)[0]
    except jaxglm.DataError:
        return np.nan


@pytest.mark.parametrize("standard", [False, True], ids=["dialect", "standard"])
@pytest.mark.parametrize("name", DATABASES)
@pytest.mark.slow
def test_random_plans_give_the_same_rate_in_each_database(cases, name, standard):
    plans, rows, rates = cases
    if standard and name == "postgres":
        # Standard SQL has no way to use a boolean as a number that PostgreSQL takes.
        rows = rows.astype({"garaged": int})
    for plan, right in zip(plans, rates, strict=True):
        found = np.array(
            DATABASES[name](rows, plan.to_sql("t", dialect=None if standard else name)), float
        ).ravel()
        wrong = ~np.isclose(found, right, rtol=1e-9, equal_nan=True)
        assert not wrong.any(), (list(plan.tables), rows[wrong][:3].to_dict("records"), found[wrong][:3])


def test_text_that_is_no_number_is_not_taken_for_zero(book):
    plan = RatingPlan(100, [Relativities("cut(age, [25])", {"<25": 2, ">=25": 1})])
    rows = pd.DataFrame({"age": ["20", "", "n/a", "0", "30"], "id": range(5)})
    for dialect in (None, "sqlite"):
        close(
            np.array(in_sqlite(rows, plan.to_sql(dialect=dialect)), float).ravel(),
            [200, np.nan, np.nan, 200, 100],
        )


@pytest.mark.parametrize("dialect", sql_dialects._KNOWN)
@pytest.mark.slow
def test_each_dialect_reads_its_own_sql_as_columns_and_the_same_labels(cases, dialect):
    plan = (cases[0][0] * GIVEN[0]).limit(cases[0][-2], cap=0.1, minimum=1)
    tree = sqlglot.parse_one(plan.to_sql(dialect=dialect), read=dialect)
    assert {column.name for column in tree.find_all(sqlglot.exp.Column)} >= set(plan.tariff.columns)
    labels = {node.name for node in tree.find_all(sqlglot.exp.Literal, sqlglot.exp.National)}
    assert "it's" in labels


def test_what_the_manuals_of_other_databases_ask_for(book, tmp_path):
    plan = RatingPlan.from_fit(GLM("y ~ area + log(value)", "poisson").fit(book))
    for dialect in ("spark", "bigquery"):
        assert "`area` = 'A'" in plan.to_sql(dialect=dialect)
    server = plan.to_sql(dialect="sql server")
    assert "LN(" not in server and "[area] = N'A' COLLATE Latin1_General_BIN2" in server
    plan.save(tmp_path / "plan.sql", dialect="tsql")
    assert (tmp_path / "plan.sql").read_text(encoding="utf-8") == server + "\n"
    for dialect, message in (("sas", "no dialect for SAS"), ("postgress", "Did you mean 'postgres'")):
        with pytest.raises(jaxglm.FormulaError, match=message):
            plan.to_sql(dialect=dialect)
