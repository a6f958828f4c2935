"""A plan's SQL gives the plan's rate, or NULL where the plan refuses the row."""

import os
import shutil
import sqlite3
import sys
import uuid
import warnings
from collections import Counter
from functools import partial

import covers
import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot
from helpers import close
from sqlglot import exp

import jaxglm
from jaxglm import GLM, FitWarning, RatingPlan, Relativities
from jaxglm.pricing.plans import sql_dialects

# PySpark forks only to start Java.
pytestmark = pytest.mark.filterwarnings("ignore:os.fork", "ignore:PySpark does not yet")

TYPES = {"f": "DOUBLE PRECISION", "i": "BIGINT", "b": "BOOLEAN", "M": "DATE", "O": "TEXT"}


def statements_of(sql):
    """The statements to run for either form. The last gives each row's id and rate."""
    if not sql.startswith(("DROP", "SELECT")):
        return [f"SELECT id, {sql} FROM t"]
    *making, query = sql.split(";\n\n")
    return [*making, f"SELECT id, rate FROM ({query}) AS rated"]


def rates_from(cursor, sql):
    for statement in statements_of(sql):
        cursor.execute(statement)
    return [rate for _, rate in sorted(cursor.fetchall(), key=lambda row: row[0])]


def in_sqlite(frame, sql):
    database = sqlite3.connect(":memory:")
    frame.to_sql("t", database, index=False)
    return rates_from(database.cursor(), sql)


def in_duckdb(frame, sql):
    database = duckdb.connect()
    database.register("t", frame)
    return rates_from(database, sql)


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
        return rates_from(cursor, sql)


def plain_rows(frame):
    """The rows as Python's own values, with None for a missing one."""
    dates = {name: frame[name].dt.date for name in frame.select_dtypes("datetime")}
    return frame.assign(**dates).astype(object).where(frame.notna(), None).to_numpy().tolist()


def in_mariadb(frame, sql):
    if not (settings := os.environ.get("JAXGLM_TEST_MARIADB")):
        pytest.skip("needs a MariaDB server, whose port is in JAXGLM_TEST_MARIADB; .ci/mariadb starts one")
    import pymysql

    port, password = settings.split()
    # A text column is in another character set than the query, as in many an old database.
    types = TYPES | {"O": "TEXT CHARACTER SET latin1"}
    columns = [
        f"`{name}` {'FLOAT' if kind == 'float32' else types[kind.kind]}"
        for name, kind in frame.dtypes.items()
    ]
    login = {"host": "127.0.0.1", "port": int(port), "user": "tests", "password": password}
    with pymysql.connect(**login, database="tests") as database, database.cursor() as cursor:
        cursor.execute(f"CREATE TEMPORARY TABLE t ({', '.join(columns)})")
        cursor.executemany(f"INSERT INTO t VALUES ({', '.join(['%s'] * len(columns))})", plain_rows(frame))
        return rates_from(cursor, sql)


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    pyspark = pytest.importorskip(
        "pyspark.sql", reason="needs the spark-tests extra, which .ci/spark installs"
    )
    if not shutil.which("java"):
        pytest.skip("needs Java, which .ci/spark installs")
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        # Hundreds of queries run in one session, which keeps each one's plan and a page for each join.
        "spark.sql.ui.retainedExecutions": "1",
        "spark.buffer.pageSize": "1m",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("spark")),
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        # Compiling a query takes far longer than interpreting it on so few rows.
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        session = pyspark.SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def database(request, tmp_path):
    """The dialect's name, and a function that gives the value of some SQL in each row of a frame."""

    def in_spark(frame, sql):
        session = request.getfixturevalue("spark")
        dates = {name: frame[name].dt.date for name in frame.select_dtypes("datetime")}
        frame.assign(**dates).to_parquet(path := tmp_path / f"{uuid.uuid4()}.parquet")
        session.read.parquet(str(path)).createOrReplaceTempView("t")
        for statement in statements_of(sql):
            rows = session.sql(statement).collect()
        return [rate for _, rate in sorted(rows, key=lambda row: row[0])]

    name = request.param
    run = (RUNNERS | {"spark": in_spark}).get(name) or partial(in_imitation, name)
    return name, lambda frame, sql: np.array(run(frame, sql), float).ravel()


def parsed(sql, dialect):
    # Athena's queries are Trino's, but sqlglot 27 first tries them as Hive's.
    return sqlglot.parse_one(sql, read="trino" if dialect == "athena" else dialect)


def in_imitation(dialect, frame, sql):
    return in_duckdb(frame, ";\n\n".join(imitated(dialect, frame, each) for each in sql.split(";\n\n")))


def imitated(dialect, frame, sql):
    """Another database's SQL as DuckDB's, with what its manual says that it does otherwise."""
    tree = parsed(sql, dialect)
    for cast in tree.find_all(exp.Cast):
        if isinstance(cast.this, exp.Column) and frame[cast.this.name.lower()].dtype == bool:
            assert not cast.to.is_type(*NO_CAST_OF_BOOLEANS.get(dialect, ()))
    if dialect in ("oracle", "snowflake"):
        assert all(name.name.isupper() for name in tree.find_all(exp.Identifier) if name.quoted)
    if dialect == "oracle":
        assert all(x.name and (x.is_string or float(x.name) < 1e126) for x in tree.find_all(exp.Literal))
    if dialect == "tsql":
        assert not any(x.is_string for x in tree.find_all(exp.Literal))
        assert not any(kind.is_type("varchar") for kind in tree.find_all(exp.DataType))

    def as_duckdb(node):
        if isinstance(node, exp.Collate):
            return as_duckdb(node.this)
        if isinstance(node, (exp.ColumnConstraint, exp.PrimaryKey)):
            return None
        if isinstance(node, exp.National):
            return exp.Literal.string(node.name)
        if isinstance(node, exp.Trim) and dialect == "oracle":
            return exp.Nullif(this=node.copy(), expression=exp.Literal.string(""))
        return node

    text = tree.transform(as_duckdb).sql("duckdb")
    for theirs, ours in {
        "(MAX)": "",
        "SUPER": "TEXT",
        "VARIANT": "TEXT",
        "JSON_SERIALIZE": "TRIM",
        " REAL": " DOUBLE",
    }.items():
        text = text.replace(theirs, ours)
    return text


RUNNERS = {"sqlite": in_sqlite, "duckdb": in_duckdb, "postgres": in_postgres, "mysql": in_mariadb}
RUN = [*RUNNERS, "spark"]
# Spark is slow to plan a long expression, and its default memory does not hold one of 370 kB.
LONGEST_FOR_SPARK = 50_000
FORMS = ["expression", "tables"]
NEVER_RUN = [name for name in sql_dialects._KNOWN if name not in RUN]
NO_CAST_OF_BOOLEANS = {
    "bigquery": ["double"],
    "snowflake": ["double"],
    "redshift": ["double", "varchar", "text"],
}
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
    "alarm": [None],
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
        book.dtypes.to_dict() | dict.fromkeys(["area", "points", "alarm"], object)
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
        optional = found[1].when("garaged") + (found[3] * GIVEN[0]).when("alarm").when("x > -1")
        found.append((optional + found[5]).round(rate_decimals=2))
        found.append(optional.limit(today.round(rate_decimals=1), cap=0.1, minimum=4).round(rate_decimals=2))
        found.append(found[6].when("area != 'B'").limit(found[7].when("age > 17"), collar=0.1))
        for terms in ("C(code):area", "area + cut(code, [2])"):
            found.append(RatingPlan.from_fit(GLM(f"y ~ {terms}", "poisson", missing="level").fit(gaps)))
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


@pytest.mark.parametrize(
    ("database", "standard"),
    [*((name, False) for name in RUN), *((name, True) for name in ("sqlite", "duckdb", "postgres"))],
    indirect=["database"],
)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_random_plans_give_the_same_rate_in_each_database(cases, database, standard, form):
    plans, rows, rates = cases
    name, run = database
    if standard and name == "postgres":
        # Standard SQL has no way to use a boolean as a number that PostgreSQL takes.
        rows = rows.astype({"garaged": int})
    # MariaDB stores no infinity.
    kept = ~np.isinf(rows[["x", "value"]]).any(axis=1).to_numpy() | (name != "mysql")
    pairs = list(zip(plans, rates, strict=True))
    # Making tables is slow, so one database has all the plans, and the others every fourth.
    is_whole = form == "expression" or (name == "sqlite" and not standard)
    for plan, right in pairs if is_whole else pairs[-1 - standard :: -4]:
        sql = plan.to_sql("t", dialect=None if standard else name, form=form)
        if name == "spark" and form == "expression" and len(sql) > LONGEST_FOR_SPARK:
            continue
        found = run(rows[kept], sql)
        wrong = ~np.isclose(found, np.array(right)[kept], rtol=1e-9, equal_nan=True)
        assert not wrong.any(), (
            list(plan.tables),
            rows[kept][wrong][:3].to_dict("records"),
            found[wrong][:3],
        )


@pytest.mark.parametrize("database", [*RUN, *NEVER_RUN], indirect=True)
@pytest.mark.filterwarnings("ignore:.*has never been run")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_labels_truths_and_blanks_mean_the_same_in_each_dialect(database, form):
    name, run = database
    town = "Köln" if name == "mysql" else "Łódź"
    tables = [
        Relativities("town", {town: 1.5, "a\\'b": 1.7}, default=1.1),
        Relativities(f"I(town == '{town}')", {True: 3, False: 1}),
        Relativities("garaged", {True: 0.9, False: 1}),
        Relativities("cut(garaged * age / 2, [12])", {"<12": 2, ">=12": 1}),
        Relativities("cover", {"20000000": 1.3, "2": 1.4, "none": 1}, default=0.7),
    ]
    rows = pd.DataFrame(
        {
            "town": pd.Series([town, "a\\'b", "Lodz", " ", None], dtype=object),
            "garaged": [True, True, False, True, True],
            "age": [23, 25, 70, 30, 30],
            "cover": [2e7, 2.0, 5.0, 2.0, 2.0],
            "id": range(5),
        }
    )
    plan = RatingPlan(100, tables)
    close(run(rows, plan.to_sql("t", dialect=name, form=form)), [*plan.rate(rows[:3]), np.nan, np.nan], 1e-12)


@pytest.mark.parametrize(
    ("database", "standard"),
    [("sqlite", True), ("sqlite", False), pytest.param("mysql", False, marks=pytest.mark.slow)],
    indirect=["database"],
)
@pytest.mark.parametrize("missing", [{}, {"(missing)": 3}])
@pytest.mark.parametrize("form", FORMS)
def test_text_that_is_no_number_is_not_taken_for_one(database, standard, missing, form):
    name, run = database
    plan = RatingPlan(100, [Relativities("cut(age, [25])", {"<25": 2, ">=25": 1} | missing)])
    numbers = {"20": 200, "0": 200, " 30.5": 100, "-1": 200, "3E+1": 100, "": 300 if missing else np.nan}
    right = numbers | dict.fromkeys(
        ["n/a", "6,5", "25+", "20-30", "30 years", "1.2.3", "x0", "5e", "."], np.nan
    )
    rows = pd.DataFrame({"age": pd.Series(list(right), dtype=object), "id": range(len(right))})
    close(run(rows, plan.to_sql("t", dialect=None if standard else name, form=form)), list(right.values()))


EACH_DATABASE = ["sqlite", "duckdb", *(pytest.param(name, marks=pytest.mark.slow) for name in RUN[2:])]


@pytest.mark.parametrize("database", EACH_DATABASE, indirect=True)
@pytest.mark.parametrize("form", FORMS)
def test_a_row_without_the_cover_needs_none_of_its_values(database, form):
    name, run = database
    plan, rows, right = covers.optional_plan(), covers.POLICIES, covers.RATES
    close(run(rows.assign(id=rows.index), plan.to_sql("t", dialect=name, form=form)), right, 1e-12)


@pytest.mark.parametrize("database", EACH_DATABASE, indirect=True)
@pytest.mark.parametrize("form", FORMS)
def test_halves_of_a_cent_go_up(database, form):
    name, run = database
    plan, rows, right = covers.halves(400)
    found = run(rows.assign(id=rows.index), plan.to_sql("t", dialect=name, form=form))
    assert found.tolist() == right


@pytest.mark.parametrize("database", EACH_DATABASE, indirect=True)
def test_thousands_of_postcodes_with_limits_make_a_short_query(database):
    name, run = database
    rng = np.random.default_rng(2)
    codes = [f"{n:05}" for n in range(1000, 4000)]
    ages = Relativities("cut(age, [25, 60])", {"<25": 2, "25 to <60": 1, ">=60": 1.2})
    old, new = (
        RatingPlan(
            300, [Relativities("postcode", dict(zip(codes, rng.lognormal(0, 0.2, 3000), strict=True))), ages]
        )
        for _ in range(2)
    )
    plan = new.limit(old, cap=0.15, collar=0.1, minimum=280).round(rate_decimals=2)
    *making, query = (sql := plan.to_sql("t", dialect=name, form="tables")).split(";\n\n")
    assert len(query) < 4000
    batches = [statement.count("\n") for statement in making]
    assert max(batches) == 500 and sum(batches) == 2 * 3003
    rows = pd.DataFrame(
        {"postcode": rng.choice(codes, 300), "age": rng.integers(18, 90, 300), "id": range(300)}
    )
    assert run(rows, sql).tolist() == plan.rate(rows).tolist()


@pytest.mark.parametrize("database", ["sqlite", "mysql"], indirect=True)
@pytest.mark.slow
def test_a_plan_may_have_more_tables_than_a_database_joins(database):
    name, run = database
    tables = [
        Relativities("area", {"A": 2}, default=1.1),
        Relativities("age", {20: 2, 40: 1}, interpolate=True),
    ]
    plan = sum(RatingPlan(n + 1, tables).when(f"age > {20 + 5 * (n % 3)}") for n in range(32))
    rows = pd.DataFrame({"area": ["A", "B", "A"], "age": [25, 33, 5], "id": range(3)})
    close(run(rows, plan.to_sql("t", dialect=name, form="tables")), plan.rate(rows), 1e-12)


@pytest.mark.parametrize("connect", [sqlite3.connect, duckdb.connect])
def test_the_tables_can_be_made_again_and_leave_others_alone(connect, tmp_path):
    labels = ["a'); DROP TABLE area; --", "7", "007", "A", "a", "a "]
    plan = RatingPlan(10, {"area": {level: n + 1 for n, level in enumerate(labels)}})
    plan.save(path := tmp_path / "plan.sql", form="tables")
    database = connect(":memory:")
    database.execute("CREATE TABLE book (area TEXT, relativity INT)")
    database.execute("CREATE TABLE area AS SELECT 42 AS kept")
    rows = [(level, 0) for level in (*labels, "A", "7.0", "new")]
    database.executemany("INSERT INTO book VALUES (?, ?)", rows)
    *making, query = path.read_text("utf-8").split(";\n\n")
    other = plan.adjust({"area": {"A": 9}}).to_sql(form="tables").split(";\n\n")
    for statement in (*making, *making, *other[:-1]):
        database.execute(statement)
    cursor = database.execute(query)
    assert [column[0] for column in cursor.description] == ["area", "relativity", "rate"]
    right = [(*row, rate) for row, rate in zip(rows, [10, 20, 30, 40, 50, 60, 40, 20, None], strict=True)]
    assert Counter(cursor.fetchall()) == Counter(right)
    assert database.execute("SELECT * FROM area").fetchall() == [(42,)]


def test_a_form_that_is_not_known_or_not_of_sql_is_refused(tmp_path):
    with pytest.raises(jaxglm.FormulaError, match="tables"):
        RatingPlan(1).to_sql(form="table")
    with pytest.raises(jaxglm.DataError, match="form= is that of SQL"):
        RatingPlan(1).save(tmp_path / "plan.csv", form="tables")


@pytest.mark.parametrize("dialect", NEVER_RUN)
def test_a_dialect_that_has_never_run_says_so(dialect):
    with pytest.warns(FitWarning, match=f"{dialect} has never been run"):
        RatingPlan(1, {"area": {"A": 2}}).to_sql(dialect=dialect)


@pytest.mark.filterwarnings("ignore:.*has never been run")
def test_sql_that_is_too_deep_for_sql_server_says_so():
    by = [f"x{n}" for n in range(11)]
    RatingPlan(1, [Relativities(by[:10], {("CASE",) * 10: 2})]).to_sql(dialect="tsql")
    with pytest.warns(FitWarning, match="nests CASE 11 deep"):
        RatingPlan(1, [Relativities(by, {("a",) * 11: 2})]).to_sql(dialect="tsql")


@pytest.mark.filterwarnings("ignore:.*has never been run", "ignore:.*nests CASE")
@pytest.mark.parametrize("dialect", sql_dialects._KNOWN)
@pytest.mark.slow
def test_each_dialect_reads_its_own_sql_as_columns_and_the_same_labels(cases, dialect):
    plan = (cases[0][0] * GIVEN[0]).limit(cases[0][-2], cap=0.1, minimum=1)
    tree = parsed(plan.to_sql(dialect=dialect), dialect)
    assert {column.name.lower() for column in tree.find_all(sqlglot.exp.Column)} >= set(plan.tariff.columns)
    labels = {node.name for node in tree.find_all(sqlglot.exp.Literal, sqlglot.exp.National)}
    assert "it's" in labels


@pytest.mark.filterwarnings("ignore:.*has never been run")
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
