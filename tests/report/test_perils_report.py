"""A tariff's report for a committee: its first screen, each peril beside its claims, and observed limits."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from helpers import close
from peril_book import ACTUAL, FEE, PLANS, peril_book
from scipy.stats import binomtest
from test_what_is_charged import numbers_under

import jaxglm
from jaxglm import DataError, FormulaError, RatingPlan, Relativities
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.observed import claim_limits, squared_residuals
from jaxglm.pricing.plans.review import Review
from jaxglm.report import page as pages
from jaxglm.report import tariff_tables
from jaxglm.report.assumptions import assumptions_in
from jaxglm.report.tariff_plots import table_picture
from jaxglm.results.sections import Section

PERILS = sum(PLANS.values())


@pytest.fixture(scope="module")
def rows():
    return peril_book()


@pytest.fixture
def report(tmp_path, monkeypatch, rows):
    """Write a report with no pictures, and give its HTML."""
    monkeypatch.setattr(pages.Page, "figure", lambda page, figure, title: page.heading(f"figure of {title}"))
    monkeypatch.setattr(pages, "plot", lambda table: None)
    monkeypatch.setattr(tariff_tables, "table_picture", lambda *arguments, **options: None)

    def write(plan, **arguments):
        jaxglm.write_report(plan, tmp_path / "tariff.html", **{"data": rows, "exposure": "years"} | arguments)
        return (tmp_path / "tariff.html").read_text(encoding="utf-8")

    return write


def chapter(title, html):
    return html.split(f">{title}</h2>")[1].split("<h2")[0]


def words(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def observed(frame, by, loss, rates, relativity):
    totals = frame.assign(paid=rates * frame["years"]).groupby(by)[[loss, "paid"]].sum()
    return pd.Series(relativity) * totals[loss] / totals["paid"] * totals["paid"].sum() / totals[loss].sum()


def test_the_first_screen_says_what_changes_for_whom_and_why(rows, report):
    free = PERILS.loaded(1.17, "trend") + FEE
    plan = free.limit("premium", cap=0.25, collar=0.2).round(3, rate_decimals=2)
    html = report(plan, notes=["Theft is <b>thin</b>.", "One.\n\nTwo."])
    summary = words(chapter("Summary", html))
    paid = rows.assign(new=plan.rate(rows) * rows["years"], today=rows["premium"] * rows["years"])
    new, today = paid[["new", "today"]].sum()
    assert f"from {today:,.0f} to {new:,.0f}, a change of {new / today - 1:+.2%}" in summary
    no_alarm = paid[paid["alarm"] == "no"][["years", "today", "new"]].sum()
    rates = " ".join(f"{no_alarm[name] / no_alarm['years']:.2f}" for name in ("today", "new"))
    assert f"alarm: no {no_alarm['years'] / rows['years'].sum():.1%} {rates}" in summary
    ratio = free.rate(rows) / rows["premium"]
    assert f"Limits set the rates of {((ratio > 1.25) | (ratio < 0.8)).mean():.1%} of the rows" in summary
    for text in ("trend × 1.17", "a cap of +25%", "only where has_theft", "rounded to 2 decimals"):
        assert text in summary
    assert "given tables" not in summary and "(missing)" not in html
    assert html.count('class="own"') == 3 and "Theft is &lt;b&gt;thin" in chapter("Summary", html)


def test_a_tiny_group_does_not_lead_and_no_change_is_claimed_without_today(rows, report):
    book = rows.assign(club=np.where(rows.index < 10, "rare", np.where(rows.index % 2, "odd", "even")))
    plan = RatingPlan(100, {"club": {"rare": 9, "odd": 1.5, "even": 1}})
    summary = words(chapter("Summary", report(plan, data=book)))
    mean = np.average(plan.rate(book), weights=book["years"])
    assert f"150.00 {150 / mean - 1:+.2%}" in summary and "rare" not in summary
    assert "no change is shown" in summary and "has no limits" in summary


def test_rounding_is_no_limit(report):
    html = report((PERILS * 1.2345678).round(3, rate_decimals=2).limit(minimum=1))
    assert "rates of 0.0% of the rows" in html and "There are none." in html and 'class="alert"' not in html


def test_warnings_are_announced_above_the_summary(report):
    html = report(PERILS.limit(minimum=5000))
    place = re.search(r'class="alert" href="#(\w+)">This report has 1 warning', html.split("<h2")[0])[1]
    assert f'id="{place}">Warnings' in html


def test_assumptions_keep_their_component_and_order():
    damage = RatingPlan(1, name="loss").loaded(1.1, "trend").loaded(1.0523809, "reserving").named("damage")
    other = RatingPlan(2, name="loss").loaded(1.2, "trend") * 2
    assert assumptions_in([*((other + damage) * 1.3).rebase().history, "a step of a new kind"]) == [
        "loss: trend × 1.2; times 2",
        "damage: trend × 1.1; reserving × 1.0524",
        "times 1.3",
        "a step of a new kind",
    ]


def test_held_and_averaged_columns_and_a_held_fee_are_assumptions(rows):
    plan = PERILS.at({"age": 45}).without("area", rows, exposure="years") + FEE
    with pytest.warns(jaxglm.FitWarning, match="flat fee"):
        plan = plan.limit(minimum=200).balance(rows, 900_000, exposure="years", hold=["fee"])
    *steps, balance = assumptions_in(plan.history)
    assert steps == [
        "theft: charged only where has_theft is true",
        "damage: held age at 45",
        "damage + injury: averaged over area",
        "limited by a minimum of 200",
    ]
    assert re.fullmatch(r"balanced to 900,000.00, by the factor [\d.]{3,7}; not scaled: fee.*", balance)


def test_each_peril_stands_beside_its_own_claims(rows, report):
    html = report((PERILS + FEE).limit("premium", cap=0.1), actual=ACTUAL)
    totals = words(chapter("Premium", html))
    for name, by in (("damage", "area"), ("injury", "area"), ("theft", "alarm")):
        rates = PLANS[name].rate(rows)
        shown = numbers_under(f"{name}: {by}", html).replace(",", "", regex=True).astype(float)
        relativity = PLANS[name].tables[by]["relativity"]
        expected = observed(rows, by, ACTUAL[name], rates, relativity)[shown.index]
        assert np.abs(shown["observed"] - expected).max() <= 0.0005
        assert (shown["lower"] < shown["observed"]).all() and (shown["observed"] < shown["upper"]).all()
        exposure = rows["years"][rates > 0].sum()
        close(shown["exposure"].sum(), exposure, 1e-4)
        premium, claims = rates @ rows["years"], rows[ACTUAL[name]].sum()
        assert f"{name} {exposure:,.2f} {premium:,.0f} {claims:,.0f} {claims / premium:.1%}" in totals
    assert "observed" not in chapter("All components", html) and "No claims were given for 'fee'" in totals


@pytest.mark.parametrize("fee", [{}, {"fee": "0"}])
def test_the_whole_stands_beside_the_sum_if_every_component_has_claims(fee, rows, report):
    plan = PERILS + FEE if fee else PERILS
    shown = numbers_under("All components, by the levels of area", report(plan, actual=ACTUAL | fee))
    book = rows.assign(loss=rows[list(ACTUAL.values())].sum(axis=1)).groupby("area")[["loss", "years"]].sum()
    expected = book["loss"] / book["years"] / (book["loss"].sum() / book["years"].sum())
    assert np.abs(shown["observed"].astype(float) - expected).max() <= 0.0005


@pytest.mark.parametrize("names", [("damage", "large damage"), ("damage", "damage large claims"), None])
def test_a_peril_is_judged_with_its_large_claims(names, rows, report):
    large = RatingPlan(50, {"area": {"A": 1, "B": 2, "C": 3}}, name=names[1] if names else "other")
    damage = PLANS["damage"] + large
    glass = RatingPlan(10, {"area": {"A": 1, "B": 1, "C": 1}}, name="damage to glass")
    html = report((damage if names else damage.named("damage")) + glass, actual={"damage": "loss_damage"})
    title = "damage with its large claims" if names else "damage"
    premium = damage.rate(rows) @ rows["years"]
    assert f"{rows['loss_damage'].sum() / premium:.1%} for {title}." in words(chapter("Summary", html))
    assert "observed" in numbers_under(f"{title}, by the levels of area", html)
    assert "observed" not in numbers_under(r"damage(?: \(part 1\))?: area", html)


def test_claims_without_the_cover_are_warned_of_and_counted(rows, report):
    book = rows.copy()
    book.loc[book.index[~book["has_theft"]][0], "loss_theft"] = 1234.5
    html = report(PERILS, data=book, actual=ACTUAL)
    assert "Claims of 1,234.50 in" in chapter("Warnings", html)
    assert f"{book['loss_theft'].sum():,.0f}" in chapter("Premium", html)


@pytest.mark.parametrize("today", ["premium", PLANS["theft"] * 1.25, RatingPlan(50).when("age > 30")])
def test_rates_of_zero(today, rows, report):
    html = report(PLANS["theft"], actual="loss_theft", against=today, holdout=rows[:2000])
    assert not re.search(r"\b(nan|inf)\b|Not shown", words(html)) and "There are none." in html
    shown = numbers_under("alarm", html)
    close(shown["exposure"].astype(float).sum(), rows["years"][rows["has_theft"]].sum(), 1e-4)
    if today != "premium" and today.tables:
        assert set(shown["change"]) == {"-20.00%"}


def test_a_number_may_be_missing_without_the_cover(rows, report):
    book = rows.assign(value=(1000 + 7.0 * rows.index.to_series()).where(rows["age"] > 30))
    curve = Relativities("value", {1000: 1, 30000: 2}, interpolate=True)
    bands = Relativities("cut(value, [9000])", {"<9000": 1, ">=9000": 1.2})
    plan = PLANS["damage"] + RatingPlan(20, [curve, bands], name="glass").when("age > 30")
    html = report(plan, data=book, holdout=book, against="premium", actual="loss_damage")
    assert not re.search(r"\b(nan|inf)\b|Not shown|\(missing\)", words(html)) and "There are none." in html
    assert f"only the {book['value'].count():,} rows with a cover" in html
    paid = book.assign(new=plan.rate(book))[book["age"] <= 30]
    change = (paid["new"] @ paid["years"]) / (paid["premium"] @ paid["years"]) - 1
    assert re.search(rf"age > 30 \w+ {re.escape(f'{change:+.2%}')}", words(chapter("Changes", html)))


def test_a_cover_that_no_row_has(rows, report):
    book = rows[~rows["has_theft"]]
    html = report(PERILS, data=book, actual=ACTUAL, holdout=book, against="premium")
    assert f"0 of {len(book):,}" in html and not re.search(r"\b(nan|inf)\b|Not shown", words(html))
    with pytest.raises(DataError, match="charges this book nothing"):
        report(PLANS["theft"], data=book)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"actual": {"fire": "loss_damage"}}, "'fire', which is no component.*'damage', 'injury', 'theft'"),
        ({"actual": {}}, "is empty"),
        ({"actual": {"damage": 3}}, "as text"),
        ({"actual": {"damage": "loss_damage", "injury": "loss_damage"}}, "count twice"),
        ({"notes": [1]}, "list of paragraphs"),
    ],
)
def test_refusals(arguments, message, report):
    with pytest.raises(FormulaError, match=message):
        report(PERILS, **arguments)


@pytest.mark.parametrize("rebalance", [False, True])
def test_a_later_year_can_be_rebalanced(rebalance, rows, report):
    later = rows.assign(loss_damage=1.25 * rows["loss_damage"])
    html = report(PERILS, holdout=later, actual={"damage": "loss_damage"}, rebalance=rebalance)
    holdout = chapter("Holdout", html)
    assert ("times the factor 1.2500" if rebalance else "are 1.2500 times") in holdout
    shown = numbers_under("Actual and expected loss_damage by area", holdout)
    totals = shown[["actual", "expected"]].replace(",", "", regex=True).astype(float).sum()
    close(totals["actual"] / totals["expected"], 1 if rebalance else 1.25, 1e-5)


def limits_of(levels, claims, premium):
    totals = np.bincount(levels, claims)
    variance = np.bincount(levels, squared_residuals(levels, claims, premium))
    return np.array(claim_limits(totals, variance, totals.sum(), variance.sum())) / totals.sum()


def test_limits_for_claims_of_one_size_are_those_of_a_binomial_share():
    counts = np.array([0, 1, 7, 40])
    lower, upper = claim_limits(500.0 * counts, 500.0**2 * counts, 500.0 * 48, 500.0**2 * 48)
    exact = np.array([binomtest(count, 48).proportion_ci() for count in counts])
    assert np.abs(np.c_[lower, upper] / (500 * 48) - exact).max() < 1e-9


@pytest.mark.parametrize("sigma", [0.5, 1.5])
def test_the_limits_cover_the_truth(sigma):
    """Levels that expect 3 to 600 claims, with severities that differ and a tariff that is wrong."""
    rng = np.random.default_rng(0)
    levels = np.repeat(np.arange(4), [15, 100, 900, 3000])
    premium = rng.uniform(0.5, 1.5, len(levels))
    severity = np.array([1, 2, 0.5, 1])[levels]
    truth = np.bincount(levels, premium * severity) / (premium @ severity)
    is_covered = []
    for _ in range(1000):
        owners = np.repeat(np.arange(len(levels)), rng.poisson(0.2 * premium))
        claims = severity * np.bincount(owners, rng.lognormal(0, sigma, len(owners)), len(levels))
        lower, upper = limits_of(levels, claims, premium)
        is_covered.append((lower <= truth) & (truth <= upper))
    coverage = np.mean(is_covered, axis=0)
    assert coverage.min() >= 0.93 and coverage[2:].max() <= 0.98


def test_a_picture_has_the_limits_of_its_levels_or_of_their_pools(rows):
    plan = PLANS["damage"] * Relativities("age", dict.fromkeys(range(18, 81), 1.0))
    review = Review.of(Book.of(rows), plan.tariff, None, "years", "loss_damage")
    drawn = {}
    for name in ("cut(age)", "age"):
        table = plan.tariff.tables[name]
        levels = review.by_level(name, table)
        (bars,) = table_picture(name, levels, table).axes[0].collections[:1]
        drawn[name] = np.array(bars.get_segments())[:, :, 1], levels[["lower", "upper"]].to_numpy()
    close(*drawn["cut(age)"], 1e-12)
    pooled, separate = (np.diff(ends).mean() for ends in drawn["age"])
    # About four levels make a pool.
    assert 0.35 < pooled / separate < 0.6


def test_a_long_table_is_folded_once_and_its_notes_are_not():
    page = pages.Page("", "")
    page.chapter("Tables")
    page.section(Section("long", ["level"], [[f"L{n}"] for n in range(31)], ["a note"]))
    page.section(Section("short", ["level"], [[f"S{n}"] for n in range(30)]))
    folded, after = page.html([0]).split("<details>")[1].split("</details>")
    assert ">L30<" in folded and "a note" in after and ">S29<" in after and ">L30<" not in after
