"""The same rows in any container give the same fit, and bad rows are named."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close, same_fit

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, simulate_book

MODEL = GLM("count ~ a + C(trials) + age", "poisson", exposure="e")
CONTAINERS = {
    "object": lambda book: book.astype(object),
    "str": lambda book: book.astype({"a": str, "trials": str}),
    "nullable": lambda book: book.convert_dtypes(),
    "arrow-backed": lambda book: book.convert_dtypes(dtype_backend="pyarrow"),
    "category": lambda book: book.astype({"a": pd.CategoricalDtype(list("ABCDZ")), "trials": "category"}),
    "float32": lambda book: book.astype({"age": "float32", "trials": "float32", "count": "uint8"}),
    "arrow": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "polars categorical": lambda book: pl.from_pandas(book).with_columns(pl.col("a").cast(pl.Categorical)),
    "dict": lambda book: book.to_dict("list"),
    "repeated index": lambda book: book.set_index(np.zeros(len(book), int)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(book, container):
    data, expected = CONTAINERS[container](book), MODEL.fit(book)
    fit = MODEL.fit(data)
    same_fit(fit, expected, 1e-12)
    assert fit.params.dtype == np.float64
    close(expected.predict(data), fit.predict(book), 1e-12)


@pytest.mark.parametrize("name", ["book.csv", "book.csv.gz", "book.parquet"])
def test_files_and_globs(book, tmp_path, name):
    def write(frame, path):
        frame.to_parquet(path) if name.endswith("parquet") else frame.to_csv(path, index=False)

    write(book, tmp_path / name)
    write(book[:150], tmp_path / f"part1-{name}")
    write(book[150:], tmp_path / f"part2-{name}")
    same_fit(MODEL.fit(tmp_path / name), MODEL.fit(book), 1e-12)
    same_fit(MODEL.fit(str(tmp_path / "part*")), MODEL.fit(book), 1e-12)


def test_codes_in_a_csv_keep_their_text(tmp_path):
    (tmp_path / "codes.csv").write_text("zip,y\n007,1\n07,2\n7,4\n")
    fit = GLM("y ~ zip", "poisson").fit(tmp_path / "codes.csv")
    close(fit.predict({"zip": ["7", "007", "07"]}), [4, 1, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "is empty"), (b"y,x\n", "no rows"), (b"y,x\n1,2\n3\n", "one cell for each column"),
     (b"PAR1abc", "Cannot read"), (b"y,x,x\n1,2,3\n", "2 columns named 'x'"), (b"\x00\x01\x02", "not a CSV")],
)  # fmt: skip
def test_broken_files(tmp_path, content, message):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(DataError, match=message):
        GLM("y ~ x", "poisson").fit(tmp_path / "data.csv")


@pytest.mark.parametrize(
    "name", ["Earned Exposure (yrs)", "class", "C", "Skadeår", "log", "a.b", "2019", "x-1"]
)
def test_awkward_column_names_work_in_every_role(book, name):
    columns = {"y": "amount", "f": "a", "n": "x", "e": "e", "w": "w", "r": "trials", "o": "off"}

    def fit(data, y, f, n, e, w, r, o):
        model = GLM(
            f"`{y}` ~ C(`{f}`) + sqrt(`{n}`)",
            "gamma",
            exposure=e,
            weights=w,
            replicate=r,
            offset=o,
            base={f: "C"},
        )
        return model.fit(data).predict(data)

    expected = fit(book, **columns)
    for role, column in columns.items():
        close(fit(book.rename(columns={column: name}), **columns | {role: name}), expected, 1e-12)


def test_bare_keywords_and_function_names_are_columns(book):
    data = book.rename(columns={"a": "class", "b": "C", "x": "Skadeår"})
    assert list(GLM("count ~ class + C(C) + Skadeår", "poisson", base="first").fit(data).params.index) == [
        "Intercept", "class[B]", "class[C]", "class[D]", "C[v]", "C[w]", "Skadeår",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("e", 0, "exposure 'e' is zero but 'amount' is not"),
        ("e", -1, "exposure 'e' is negative"),
        ("w", -1, "weight 'w' is negative"),
        ("amount", -5, "response 'amount' is negative"),
        ("amount", 0, "response 'amount' is zero although 'e' is not"),
        ("amount", np.inf, "'amount' is infinite or undefined"),
        ("x", np.inf, "'x' is infinite or undefined"),
        ("age", 0, r"'log\(age\)' is infinite or undefined"),
        ("x", np.nan, "'x' is missing"),
        ("a", None, "'a' is missing"),
        ("a", " ", "'a' is missing"),
        ("w", np.nan, "'w' is missing"),
    ],
)
def test_bad_rows_are_counted_and_shown(book, column, value, message):
    book.loc[[17, 40], column] = value
    with pytest.raises(DataError, match=rf"{message} in 2 rows \(17, 40\)\. \w"):
        GLM("amount ~ a + x + log(age)", "gamma", exposure="e", weights="w").fit(book)


def test_rows_left_out_are_counted_in_the_summary(book):
    book.loc[:2, ["e", "count"]] = 0
    book.loc[10:13, "a"] = None
    book.loc[20:24, "w"] = 0
    fit = GLM("count ~ a", "poisson", exposure="e", weights="w", missing="drop").fit(book)
    lines = [" ".join(line.split()) for line in fit.summary().splitlines()]
    for line in (
        "read 400",
        "left out: zero exposure 3",
        "left out: missing values 4",
        "left out: zero weight 5",
        "used 388",
    ):
        assert f"Rows {line}" in lines
    same_fit(fit, fit.model.fit(book.dropna().query("e > 0 and w > 0")))
    with pytest.warns(FitWarning, match="NaN in 4 rows"):
        assert list(np.flatnonzero(np.isnan(fit.predict(book)))) == [10, 11, 12, 13]


def test_missing_as_a_level(book):
    holes = book.assign(a=book["a"].mask(book["a"] == "C"), age=book["age"].mask(book["age"] > 70))
    fit = GLM("count ~ a + cut(age, [40])", "poisson", missing="level").fit(holes)
    assert {"a[(missing)]", "cut(age)[(missing)]"} <= set(fit.table().index)
    close(fit.predict(holes), GLM("count ~ a + cut(age, [40, 71])", "poisson").fit(book).predict(book))
    with pytest.raises(DataError, match="'age' is missing"):
        GLM("count ~ age", "poisson", missing="level").fit(holes)


@pytest.mark.parametrize("count", [2_000, 200_000])
def test_a_policy_number_is_refused_as_a_factor(count):
    data = pd.DataFrame({"policy": [f"P{i}" for i in range(count)], "y": 1})
    with pytest.raises(DataError, match="'policy' has .* different values"):
        GLM("y ~ policy", "poisson").fit(data)


def test_amounts_with_stray_words_do_not_become_a_factor(book):
    book["x"] = book["x"].astype(str).mask(book.index == 5, "unknown")
    with pytest.raises(DataError, match="'x' looks numeric, but has 'unknown'"):
        GLM("count ~ x", "poisson").fit(book)


def test_a_rate_fitted_as_a_count_warns(book):
    with pytest.warns(FitWarning, match="not a whole number"):
        GLM("I(count / e) ~ a", "poisson").fit(book)


def test_unknown_names_get_a_suggestion(book):
    with pytest.raises(DataError, match="no column 'Age'. Did you mean 'age'"):
        GLM("count ~ Age", "poisson").fit(book)
    with pytest.raises(FormulaError, match="level 'Q'"):
        GLM("count ~ a", "poisson", base={"a": "Q"}).fit(book)
    with pytest.raises(FormulaError, match="needs C"):
        GLM("count ~ trials", "poisson", base={"trials": 2}).fit(book)


def test_the_frame_is_left_as_it_was(book):
    before = book.copy()
    MODEL.fit(book).predict(book)
    pd.testing.assert_frame_equal(book, before)


def test_the_simulated_book_has_the_papers_shape():
    book = simulate_book()
    cars = book[book["coverage"] == "PD"].groupby("policy").size()
    assert (len(book), cars.sum(), (cars == 1).sum(), (cars > 1).sum()) == (75_000, 50_000, 24_993, 11_038)
    close(book.groupby("coverage")["claims"].sum()[["PD", "COMP"]], [7_414, 6_143], 0.04)
    pd.testing.assert_frame_equal(book, simulate_book())


@pytest.mark.parametrize("twin", ["SÜD", "Süd ", "Su\u0308d", "Süd."])
def test_levels_that_look_alike_draw_a_warning(twin):
    with pytest.warns(jaxglm.FitWarning, match="fitted apart"):
        jaxglm.GLM("y ~ area", "poisson").fit({"y": [1, 2, 3], "area": ["Süd", twin, "Nord"]})


def test_a_line_of_spaces_is_no_row(tmp_path):
    (tmp_path / "data.csv").write_text("y,x\n1,2\n   \n3,4\n2,5\n")
    assert jaxglm.GLM("y ~ x", "poisson").fit(tmp_path / "data.csv").nobs == 3
