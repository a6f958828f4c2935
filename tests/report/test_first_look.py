"""The page and the command that look at a book before any model."""

import datetime
import html
import re

import numpy as np
import pandas as pd
import pytest
from helpers import close, public_path

import jaxglm
from jaxglm import DataError, FormulaError
from jaxglm.analysis.diagnostics.first_look.look import first_look
from jaxglm.cli.main import main

ROLES = {"exposure": "years", "counts": "n", "actual": "cost"}


def dirty_book(seed=0, rows=3000):
    rng = np.random.default_rng(seed)
    n = rng.poisson(0.3, rows).astype(float)
    book = pd.DataFrame(
        {
            "policy": np.arange(rows) * 7 + 10**9,
            "plate": [f"P{x}" for x in rng.permutation(rows)],
            "area": rng.choice(["A", "B", "<b>", None], rows),
            "postcode": [f"Z{x}" for x in rng.integers(200, size=rows)],
            "age": np.where(rng.random(rows) < 0.05, np.nan, rng.integers(18, 80, rows)),
            "value": np.where(rng.random(rows) < 0.01, np.inf, rng.lognormal(9, 1, rows).round()),
            "start": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 1400, rows), "D"),
            "years": rng.uniform(0.1, 1, rows).round(3),
            "n": n,
            "cost": rng.gamma(n, 500).round(2),
        }
    )
    for name in ROLES.values():
        for value in (0, -1, np.nan, np.inf, 1.5):
            book.loc[rng.integers(rows, size=rng.integers(1, 9)), name] = value
    return pd.concat([book, book.sample(7, random_state=seed)], ignore_index=True)


def text_of(path):
    return html.unescape(re.sub(r"\s*(<[^>]*>\s*)+", " ", path.read_text(encoding="utf-8")))


def amounts(book):
    clean = book[list(ROLES.values())].replace(np.inf, np.nan).fillna(0)
    return clean.set_axis(["exposure", "claims", "cost"], axis=1).assign(rows=1)


@pytest.mark.parametrize("seed", range(3))
def test_every_table_has_all_the_rows_and_every_dirty_row_is_counted(seed):
    book = dirty_book(seed)
    look, clean = first_look(book, *ROLES.values()), amounts(book)
    tables = {each.name: each.table for each in look.variables if each.table is not None}
    assert list(tables) == ["area", "postcode", "age", "value", "start"]
    for table in tables.values():
        close(table.sum()[clean.columns], clean.sum(), 1e-12)
    quarters = book["start"].dt.to_period("Q").dt.strftime("%Y Q%q")
    for name, levels in {"area": book["area"].fillna("(missing)"), "start": quarters}.items():
        sums, found = clean.groupby(levels).sum(), look.with_rates(tables[name], None)
        close(found["frequency"][sums.index], sums["claims"] / sums["exposure"])
        close(found["severity"][sums.index], sums["cost"] / sums["claims"])
        close(found["burning cost"][sums.index], sums["cost"] / sums["exposure"])
    assert tables["age"].loc["(missing)", "rows"] == book["age"].isna().sum()
    assert tables["value"].loc["inf", "rows"] == np.isinf(book["value"]).sum()
    low, high = map(float, tables["value"].index[3].split(" to <"))
    assert tables["value"]["rows"].iloc[3] == book["value"].between(low, high, "left").sum()
    assert tables["postcode"].index[-1] == "(160 others)"
    expected = {
        "a claim with no exposure": ~(book["years"] > 0) & ((clean["claims"] != 0) | (clean["cost"] != 0)),
        "exposure above a year": book["years"] == 1.5,
        "a cost with no count": (clean["claims"] == 0) & (clean["cost"] != 0),
        "a count with no cost": (clean["claims"] != 0) & (clean["cost"] == 0),
        "n is not a whole number": book["n"] == 1.5,
        "a repeat of an earlier row in every column": book.duplicated(),
    }
    for name in ROLES.values():
        expected |= {f"{name} is missing": book[name].isna(), f"{name} is negative": book[name] < 0}
        expected[f"{name} is infinite"] = np.isinf(book[name])
    for name, rows in expected.items():
        close(look.faults[name].totals[clean.columns], clean[rows].sum(), 1e-12)
        assert list(look.faults[name].first.index) == list(book.index[rows][:5])


@pytest.mark.parametrize("form", ["csv", "parquet", "dask", "polars"])
def test_a_book_in_parts_gives_the_same(form, tmp_path):
    book = dirty_book()
    data = tmp_path / f"book.{form}"
    if form == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(book, npartitions=3)
    elif form == "polars":
        data = pytest.importorskip("polars").from_pandas(book)
    else:
        getattr(book, f"to_{form}")(data, index=False)
    whole, parts = first_look(book, *ROLES.values()), first_look(data, *ROLES.values(), 10_000)
    pd.testing.assert_frame_equal(parts.table(), whole.table())
    for name, fault in whole.faults.items():
        close(parts.faults[name].totals, fault.totals, 1e-12)
        assert list(parts.faults[name].first.index) == list(fault.first.index + (form in ("csv", "parquet")))


def test_long_policy_numbers_are_not_repeats_and_stray_text_is_shown():
    book = pd.DataFrame({"policy": 2**60 + np.arange(4), "years": ["1", "1", "?", "1"], "list": [[1]] * 4})
    look = first_look(book, "years", None, None)
    found = {name: list(fault.first.index) for name, fault in look.faults.items() if len(fault.first)}
    assert found == {"years is not a number": [2], "any of these": [2]}
    assert look.totals["exposure"] == 3
    with pytest.raises(DataError, match="must hold numbers"):
        first_look(book.assign(years="one"), "years", None, None)


def test_columns_of_every_type_are_shown(tmp_path):
    days = pd.date_range("2024-01-30 12:00", periods=40, tz="Europe/Paris")
    book = pd.DataFrame(
        {
            "zoned": days,
            "day": [datetime.date(1930 + 2 * year, 1, 1) for year in range(40)],
            "span": days - days[0],
            "flag": pd.array([True, False, None, True] * 10),
            "band": pd.Categorical(["low", "high"] * 20, ["low", "high"], ordered=True),
            "empty": np.nan,
            "none": None,
            "years": 0.0,
        }
    )
    levels = {each.name: list(each.table.index) for each in first_look(book, "years", None, None).variables}
    assert levels["zoned"] == ["2024-01", "2024-02", "2024-03"]
    assert levels["day"][0] == "1930s" and len(levels["span"]) == 20
    assert levels["flag"] == ["False", "True", "(missing)"] and levels["band"] == ["low", "high"]
    assert levels["empty"] == levels["none"] == ["(missing)"]
    jaxglm.write_report(book[["flag", "empty"]], tmp_path / "book.html")
    assert "each row counts as one unit" in text_of(tmp_path / "book.html")


def test_the_page_by_peril(tmp_path):
    book = dirty_book()[["policy", "area", *ROLES.values()]].assign(m=2, fire=30.0)
    roles = {"counts": {"theft": "n", "fire": "m"}, "actual": {"fire": "fire", "theft": "cost"}}
    path = tmp_path / "book.html"
    jaxglm.write_report(book, path, exposure="years", notes=["<i>Mine</i>"], **roles)
    text, clean = text_of(path), amounts(book)
    own = clean[book["area"] == "<b>"].sum()
    assert (
        f"theft <b> {own['rows']:,.0f} {own['exposure']:,.2f} {own['claims']:,.2f} {own['cost']:,.2f}" in text
    )
    assert f"{clean['cost'].sum() + 30 * len(book):,.2f}" in text
    for words in ("<i>Mine</i>", "looks like an identifier", "a cost with no count: theft", "may be wrong"):
        assert words in text
    assert not re.search("<[bi]>", path.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"holdout": "other.csv"}, "holdout= is for the report of a fit or a plan, and not of a book"),
        ({"against": "premium"}, "against= is for"),
        ({"rebalance": True}, "rebalance= is for"),
        ({"unseen": "base"}, "unseen= is for"),
        ({"counts": {"a": "n"}, "actual": {"b": "cost"}}, "Give both the same"),
        ({"counts": {}}, "a dict from each peril"),
        ({"actual": 3}, "column name"),
    ],
)
def test_what_does_not_apply_to_a_book_is_refused(arguments, message, tmp_path):
    with pytest.raises(FormulaError, match=message):
        jaxglm.write_report(dirty_book(rows=20), tmp_path / "book.html", **arguments)
    assert not list(tmp_path.iterdir())


def test_an_empty_book_and_the_books_own_file_are_refused(tmp_path):
    with pytest.raises(DataError, match="no rows"):
        jaxglm.write_report(dirty_book()[:0], tmp_path / "book.html", **ROLES)
    dirty_book(rows=20).to_csv(path := tmp_path / "book.csv")
    with pytest.raises(DataError, match="also an input"):
        jaxglm.write_report(path, path)


@pytest.fixture
def explore(capsys, monkeypatch):
    monkeypatch.setattr("jaxglm.cli.cache.use_compilation_cache", lambda: None)
    return lambda *arguments: (main(["explore", *map(str, arguments)]), *capsys.readouterr())


def test_the_command(explore, tmp_path):
    book = dirty_book()[["area", *ROLES.values()]]
    book.to_csv(path := tmp_path / "book.csv", sep=";", index=False)
    flags = ["--exposure", "years", "--counts", "a=n", "--counts", "b=n * (area == 'A')", "--delimiter", ";"]
    code, out, _ = explore(path, *flags, "--out", tmp_path / "t.csv", "--report", tmp_path / "t.html")
    assert code == 0 and "a claim with no exposure" in out and "Dirty rows" in text_of(tmp_path / "t.html")
    table = pd.read_csv(tmp_path / "t.csv").query("variable == 'area'").groupby("peril")["claims"].sum()
    claims = amounts(book)["claims"]
    close(table[["a", "b"]], [claims.sum(), claims[book["area"] == "A"].sum()])
    for wrong, message in {
        ("--counts", "n", "--counts", "n"): "PERIL=COLUMN",
        ("--actual", "cst"): "'cost'",
    }.items():
        code, out, err = explore(path, *wrong)
        assert (code, out) == (2, "") and message in err


def test_the_swedish_motorcycles(explore):
    path = public_path("insurance/dataOhlsson.csv.gz")
    out = explore(path, "--exposure", "duration", "--counts", "antskad", "--actual", "skadkost")[1]
    book = pd.read_csv(path)
    lost = book.query("duration == 0 and antskad > 0")
    assert re.search(
        rf"a claim with no exposure +{len(lost)} +0.00 +{len(lost)} +{lost['skadkost'].sum():,} ", out
    )
    assert f"{book['duration'].sum():,.2f}" in out
