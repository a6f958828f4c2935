"""A plan's workbook, recalculated by LibreOffice."""

import datetime
import re

import covers
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import close
from quotes import filled_in, quoted_rate, recalculated
from tariff_books import plan_of, tariff_book

from jaxglm import DataError, RatingPlan, Relativities

LABELS = ["=1+1", "007", "7", "b*", "bb", "MAR1", 'say "x"', "1.10", "1.1"]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(1)
    book = tariff_book(1500)
    return book.assign(
        code=rng.choice(LABELS, len(book)),
        owner=rng.random(len(book)) < 0.5,
        gaps=pd.Series(rng.choice(["a", "b"], len(book))).where(rng.random(len(book)) < 0.6),
        start=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=len(book)), "D"),
    )


@pytest.fixture(scope="module")
def tariff(rows):
    curves = 1000 * plan_of(
        "area + code + sex + s(age, by=sex, k=4) + log(value) + east:north + (1 | zone)", rows
    )
    limited = curves.tabulate(rows, 0.05, exposure="years").limit("premium", cap=0.3, collar=0.2, minimum=900)
    return limited.balance(rows, 1.1e6, exposure="years")


@pytest.mark.slow
def test_the_quote_sheet_gives_the_plans_rate(tariff, rows, tmp_path):
    known = [
        Relativities("value", {5000: 1.0, 20000: 1.5, 40000: 1.6}, interpolate=True),
        Relativities(["cut(age, [30])", "area"], {("<30", "A"): 1.3}, default=1.1),
    ]
    terms = (
        "gaps + owner + ns(age, df=3):sex + te(east, north, k=3) + C(age // 20) + I(area == 'B'):sqrt(value)"
    )
    terms += " + I(25 < age <= 60) + C(month(start)) + I(days(start) / 365) + clip(-east ** 2, -0.5, 0)"
    curves = plan_of(terms, rows, missing="level") + RatingPlan(0.1, known)
    stacked = curves.limit(RatingPlan(1.2, {"sex": {"F": 1, "M": 1.1}}).limit(minimum=1.25), cap=0.5)
    edges = rows[:3].assign(
        age=[5, 40.5, 120], zone=[999, 100, 101], value=[1e9, 10000, 0.5], code=LABELS[:3]
    )
    cases = [(tariff, pd.concat([rows[:12], edges])), (curves, rows[:10]), (stacked, rows[:4])]
    books = []
    for plan, policies in cases:
        plan.save(tmp_path / "plan.xlsx")
        books += [filled_in(tmp_path / "plan.xlsx", policy) for policy in policies.to_dict("records")]
        books.append(filled_in(tmp_path / "plan.xlsx", {}))
    quotes = iter(map(quoted_rate, recalculated(books, tmp_path)))
    for plan, policies in cases:
        close([next(quotes) for _ in range(len(policies))], plan.rate(policies), 1e-10)
        # The example that the sheet opens with is rated too.
        assert next(quotes) > 0


@pytest.mark.slow
def test_the_quote_follows_edits_and_refuses_what_the_plan_does(tariff, rows, tmp_path):
    tariff.save(path := tmp_path / "plan.xlsx")
    policy = rows.iloc[0].to_dict() | {"area": "D", "value": 3.0}
    edited = filled_in(path, policy)
    edited["area"].append(["D", 0.5])
    edited["value"]["A5"].value = edited["value"]["A5"].value.replace("<", "5 to <")
    edited["value"].append(["<5", 3.0])
    for entry, _, _, value in edited["Plan"].iter_rows(min_row=5, max_col=4):
        value.value = {"cap": "none", "collar": 0.99, "minimum": 1}.get(entry.value, value.value)
    wrongs = [{"area": "a"}, {"age": None}, {"zone": None}, {"premium": 0}, {"value": "much"}]
    books = [edited, filled_in(path, {}), *(filled_in(path, wrong) for wrong in wrongs)]
    new, untouched, *refused = recalculated(books, tmp_path)
    plan = RatingPlan.load(new)
    close(quoted_rate(new), plan.rate(policy)[0], 1e-10)
    assert plan.tables["area"]["relativity"]["D"] == 0.5 and plan.history[-1].endswith("with edits")
    assert [quoted_rate(each) for each in refused] == ["not rated"] * len(wrongs)
    again = RatingPlan.load(untouched)
    close(again.rate(rows), tariff.rate(rows), 1e-12)
    assert again.tariff.total == tariff.tariff.total
    assert set(again.tables["code"].index) == set(LABELS)


@pytest.mark.slow
def test_the_quote_gives_no_rate_from_a_spoilt_cell(tariff, rows, tmp_path):
    tariff.save(path := tmp_path / "plan.xlsx")
    policy = rows[rows["area"] == "A"].iloc[0].to_dict()
    spoilt = [("area", "A", value) for value in (None, "1,05", -1.0)]
    spoilt += [
        ("Plan", "base rate", None),
        ("Plan", "cap", None),
        ("Plan", "cap", -0.5),
        ("Plan", "collar", 10),
    ]
    books = [filled_in(path, policy) for _ in spoilt]
    for book, (sheet, entry, value) in zip(books, spoilt, strict=True):
        row = next(row for row in book[sheet].iter_rows() if row[0].value == entry)
        row[3 if sheet == "Plan" else 1].value = value
    assert [quoted_rate(each) for each in recalculated(books, tmp_path)] == ["not rated"] * len(spoilt)


@pytest.mark.slow
def test_the_quote_takes_an_infinite_limit(tmp_path):
    RatingPlan(10, {"limit": {2000: 1.0, np.inf: 1.5}}).save(path := tmp_path / "plan.xlsx")
    books = [filled_in(path, {"limit": limit}) for limit in (2000, "inf")]
    assert [quoted_rate(each) for each in recalculated(books, tmp_path)] == [10, 15]


@pytest.mark.slow
def test_the_quote_reads_only_such_text_as_the_plan_does(tmp_path):
    tables = [
        Relativities("cut(age, [25, 60])", {"<25": 2, "25 to <60": 1, ">=60": 1.5}),
        Relativities("month(start)", {1: 1, 2: 3}),
    ]
    RatingPlan(10, tables).save(path := tmp_path / "plan.xlsx")
    ages = {" 65": 15, "2.5E+1": 10, "-1": 20, "Yes": 20}
    ages |= dict.fromkeys(["6,5", "6 5", "65%", "?", "y*", "1-2", "25+"], "not rated")
    starts = {"2024-02-01": 30, "01/02/2024": "not rated"}
    books = [filled_in(path, {"age": age, "start": "2024-01-31"}) for age in ages]
    books += [filled_in(path, {"age": 30, "start": start}) for start in starts]
    # An edge with a decimal comma must not make its band hold other ages.
    books.append(filled_in(path, {"age": 70, "start": "2024-01-31"}))
    books[-1]["cut(age)"]["A5"] = "<24,5"
    assert list(map(quoted_rate, recalculated(books, tmp_path))) == [*ages.values(), *starts.values(), 15]


@pytest.mark.slow
def test_the_quote_charges_only_for_the_covers_held_and_rounds_halves_up(tmp_path):
    cases = [(covers.optional_plan(), covers.POLICIES, covers.RATES), covers.halves(6)]
    books = []
    for plan, policies, _ in cases:
        plan.save(path := tmp_path / "plan.xlsx")
        books += [filled_in(path, policy) for policy in policies.to_dict("records")]
    right = ["not rated" if np.isnan(rate) else rate for _, _, rates in cases for rate in rates]
    files = recalculated(books, tmp_path)
    assert list(map(quoted_rate, files)) == right
    assert RatingPlan.load(files[0]).history[-1] == "read from 0.xlsx"


def test_the_quote_looks_up_no_text_that_could_be_a_wildcard(tariff, tmp_path):
    tariff.save(path := tmp_path / "plan.xlsx")
    cells = [
        cell for row in openpyxl.load_workbook(path)["Quote"].iter_rows(values_only=True) for cell in row
    ]
    sought = re.findall(r"MATCH\(([^,]*),", " ".join(str(getattr(cell, "text", cell)) for cell in cells))
    assert set(sought) == {"1"}


def test_the_cover_and_the_sheets_are_ready_to_pass_round(tariff, tmp_path):
    tariff.save(tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    cover = [(row[0], row[3]) for row in book.worksheets[0].iter_rows(values_only=True)]
    close([dict(reversed(cover))[name] for name in ("base rate", "total premium")], [tariff.base_rate, 1.1e6])
    assert [value for entry, value in cover if entry == "history"] == tariff.history
    assert all(sheet.freeze_panes == "A5" for sheet in book)
    quote = book["Quote"]
    choices = {
        quote.cell(int(str(rule.sqref)[1:]), 1).value: [cell.value for (cell,) in quote[rule.formula1]]
        for rule in quote.data_validations.dataValidation
    }
    assert choices["area"] == ["A", "B", "C"] and choices["age"] == list(range(18, 81))
    assert sorted(choices["code"]) == sorted(LABELS)


def test_a_limit_is_not_lost_with_its_cell(tariff, tmp_path):
    tariff.save(path := tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(path)
    next(row for row in book["Plan"] if row[0].value == "cap")[3].value = None
    book.save(path)
    with pytest.raises(DataError, match="For no cap, write none"):
        RatingPlan.load(path)


def test_a_plan_that_no_formula_can_follow_says_so(rows, tmp_path):
    plan = plan_of("C(east // 0.5) + year(start)", rows)
    plan.save(path := tmp_path / "plan.xlsx")
    cells = [
        cell for row in openpyxl.load_workbook(path)["Quote"].iter_rows(values_only=True) for cell in row
    ]
    assert any("no quote sheet" in str(cell) for cell in cells)
    assert not any(isinstance(cell, datetime.date) or str(cell).startswith("=") for cell in cells)
    close(RatingPlan.load(path).rate(rows), plan.rate(rows), 1e-12)
