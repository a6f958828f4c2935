"""The report of a tariff, and the numbers behind its pictures."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from tariff_books import plan_of, tariff_book
from test_report import HOSTILE, Parsed

import jaxglm
from jaxglm import GLM, DataError, FormulaError, RatingPlan, Relativities
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.review import Review


@pytest.fixture(scope="module")
def rows():
    return tariff_book().replace({"area": HOSTILE})


@pytest.fixture(scope="module")
def curves(rows):
    return 1000 * plan_of("area + ns(age, df=2):sex + east:north + (1 | zone)", rows)


def test_the_page_has_the_tariffs_figures(curves, rows, tmp_path):
    free = curves.tabulate(rows, 0.05)
    plan = free.limit("premium", cap=0.15, collar=0.1, minimum=900).balance(rows, 2.1e6, exposure="years")
    jaxglm.write_report(plan, tmp_path / "tariff.html", data=rows, holdout=rows[:900], actual="loss")
    page = Parsed(tmp_path / "tariff.html")
    unlimited = free.rate(rows) * plan.base_rate / free.base_rate
    is_capped = (unlimited > 1.15 * rows["premium"]) & (1.15 * rows["premium"] >= 900)
    cost = ((plan.rate(rows) - unlimited) * rows["years"])[is_capped].sum()
    gini = jaxglm.gini(jaxglm.Predictions(rows[:900], "loss", "premium * years", exposure="years"))
    most = (plan.rate(rows) / rows["premium"]).max() - 1
    figures = ["2,100,000", f"{plan.base_rate:,.6g}", f"{is_capped.sum():,}", f"{cost:,.0f}", f"{gini:.3f}"]
    for text in (*figures, f"{most:+.2%}", *plan.history, HOSTILE["A"], "Limits set the rates of"):
        assert text in page.text
    assert "Not shown" not in page.text and not {"script", "link"} & {tag for tag, _ in page.tags}
    pictures = [attributes["alt"] for tag, attributes in page.tags if tag == "img"]
    assert {*plan.tables, "The spread of rate changes", "Lift: loss"} <= set(pictures)
    assert "Actual and expected loss by age" in pictures


@pytest.mark.parametrize("with_book", [False, True])
@pytest.mark.slow
def test_any_plan_has_a_report(with_book, curves, rows, tmp_path):
    points = Relativities("value", {1000: 1, 30000: 2}, interpolate=True)
    cells = Relativities(["zone", "sex", "cut(age, [40])"], {(101, "F", "<40"): 2}, default=1)
    plan = curves + RatingPlan(5, [points, cells]) + RatingPlan.from_column("premium")
    jaxglm.write_report(plan, tmp_path / "tariff.html", data=rows if with_book else None)
    page = Parsed(tmp_path / "tariff.html")
    assert sum(tag == "img" for tag, _ in page.tags) == (12 if with_book else 4)
    assert ("No exposure= was given" if with_book else "No book was given") in page.text


@pytest.mark.slow
def test_a_table_is_printed_whole_and_the_book_is_split_by_its_bands(curves, rows, tmp_path):
    plan = curves.tabulate(rows, edges={"age": [30, 47], "east": [0], "north": [51]})
    plan = plan * Relativities("cut(value, [9000])", {"<9000": 1, ">=9000": 1.2})
    some = rows[rows["zone"] != 139]
    jaxglm.write_report(plan, tmp_path / "tariff.html", data=some, exposure="years", against="premium")
    page = (tmp_path / "tariff.html").read_text()
    assert ">139<" in page.split("<details>", 1)[1] and "implied today" in page
    assert "&gt;=9000" in page.split("Changes</h2>")[1]


def test_observed_and_todays_relativities(rows):
    plan = plan_of("area + sex", rows)
    table = plan.tariff.tables["area"]
    stated = dict(zip(sorted(rows["area"].unique()), [2.0, 3.0, 5.0], strict=True))
    today = RatingPlan(7, {"area": stated, "sex": {"F": 1, "M": 4}})
    levels = Review.of(Book.of(rows), plan.tariff, today.tariff, "years", "claims").by_level("area", table)
    # A Poisson fit meets each level's claims exactly.
    close(levels["observed"], levels["relativity"], 1e-8)
    close(levels["exposure"], rows.groupby("area")["years"].sum()[levels.index], 1e-12)
    close(levels["today"], pd.Series(stated)[levels.index] / stated[HOSTILE["A"]], 1e-12)
    priced = rows.assign(premium=3 * plan.rate(rows))
    review = Review.of(Book.of(priced), plan.tariff, RatingPlan.from_column("premium").tariff, "years")
    close(review.by_level("area", table)["today"], levels["relativity"], 1e-12)


def test_a_table_with_no_base_level_meets_todays_on_average(rows):
    plan = RatingPlan(1, {"sex": {"F": 0.8, "M": 0.9}})
    review = Review.of(Book.of(rows), plan.tariff, RatingPlan(7).tariff, "years")
    levels = review.by_level("sex", plan.tariff.tables["sex"])
    close(levels["today"], np.average(plan.rate(rows), weights=rows["years"]), 1e-12)


def test_a_report_that_cannot_be_written_leaves_no_file(curves, rows, tmp_path):
    path = tmp_path / "tariff.html"
    with pytest.raises(FormulaError, match="actual="):
        jaxglm.write_report(curves, path, data=rows, holdout=rows)
    with pytest.raises(DataError, match="not a positive number"):
        jaxglm.write_report(curves, path, data=rows.assign(premium=0), against="premium")
    with pytest.raises(FormulaError, match="report of a plan"):
        jaxglm.write_report(GLM("claims ~ 1", "poisson").fit(rows), path, exposure="years")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_models_report_judges_the_holdout_by_variable(rows, tmp_path):
    fit = GLM("claims ~ cut(age, [30]) + east:north + (1 | zone)", "poisson", exposure="years").fit(rows)
    jaxglm.write_report(fit, tmp_path / "model.html", holdout=rows[:500])
    pictures = {attributes["alt"] for tag, attributes in Parsed(tmp_path / "model.html").tags if tag == "img"}
    names = ("age", "east", "north", "zone")
    assert {f"Actual and expected claims by {name}, on the holdout" for name in names} <= pictures


@pytest.mark.parametrize("by", ["age", "area", "zone", "cut(value, [9000])", "rate"])
def test_residuals_against_a_variable_that_the_model_lacks(by, rows):
    book = rows.assign(rate=rows["east"].where(rows.index > 9), years=rows["years"].where(rows.index != 5, 0))
    book.loc[5, "claims"] = 0
    table = jaxglm.residuals(GLM("claims ~ C(zone)", "poisson", exposure="years").fit(book), by=by)
    variable = table[table.attrs["by"]]
    means = jaxglm.plot(table).axes[1].lines[0].get_ydata()
    if by == "area":
        assert variable.tolist() == book["area"].drop(5).tolist()
        close(means, table.groupby(variable, observed=True)["quantile"].mean(), 1e-12)
    elif by == "age":
        assert means[0] > 0.3 > np.max(means[-5:])
    assert len(means) == {"zone": 30, "cut(value, [9000])": 2}.get(by, len(means))
