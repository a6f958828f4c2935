"""Names and loadings, a balance around held components, and tables like last year's, with optional covers."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, rates_in_sqlite, read_back
from tariff_books import plan_of, tariff_book

from jaxglm import DataError, FitWarning, FormulaError, RatingPlan

AREAS = {"A": 1.0, "B": 1.4, "C": 0.7}
DAMAGE = RatingPlan(300, {"area": AREAS}, name="damage")
FEE = RatingPlan(25, name="fee")


@pytest.fixture(scope="module")
def rows():
    book = tariff_book(800)
    return book.assign(cover=book["zone"] % 2, premium=book["premium"] / 3)


@pytest.fixture(scope="module")
def curves(rows):
    return plan_of("area + ns(age, df=3) + log(value)", rows)


def total_of(plan, rows):
    return plan.rate(rows) @ rows["years"].to_numpy()


def test_names_and_loadings_survive_every_file(rows, tmp_path):
    plan = (DAMAGE.loaded(1.17, "trend") + FEE).named("own damage") + FEE.named("007")
    assert "loaded by 1.17 for trend: applies to damage" in plan.history
    for each in (plan, *read_back(plan, tmp_path)):
        assert list(each.components) == ["own damage", "007"]
        close(each.components["own damage"].rate(rows), 351 * rows["area"].map(AREAS) + 25, 1e-12)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: DAMAGE.named(" "), "named takes a name"),
        (lambda: DAMAGE.loaded(0, "trend"), "positive multiple"),
        (lambda: DAMAGE.loaded("trend", 1.1), "positive multiple"),
        (lambda: DAMAGE.loaded(1.1, ""), "needs its reason"),
        (lambda: DAMAGE.limit(minimum=5).loaded(1.1, "trend"), "limits cannot be loaded"),
    ],
)
def test_a_bad_name_or_loading_is_refused(call, words):
    with pytest.raises(FormulaError, match=words):
        call()


@pytest.mark.parametrize("seed", range(12))
def test_a_balance_moves_only_what_is_not_held(seed, rows):
    rng = np.random.default_rng(seed)
    is_limited, is_rounded, is_optional = seed % 2, seed % 3 == 0, seed % 4 < 2
    glass = RatingPlan.from_column("value / 500").when("cover").named("glass")
    plan = (DAMAGE.when("age > 25") if is_optional else DAMAGE) + glass + FEE
    plan = plan.limit("premium", cap=0.2, collar=0.3, minimum=240) if is_limited else plan
    plan = plan.round(rate_decimals=2) if is_rounded else plan

    def rates_at(factor):
        damage = 300 * rows["area"].map(AREAS) * ((rows["age"] > 25) | (not is_optional))
        rates = plan.tariff.parts["glass"].base_rate * rows["value"] / 500 * rows["cover"]
        rates = factor * (damage + rates) + 25
        rates = (
            np.maximum(rates.clip(0.7 * rows["premium"], 1.2 * rows["premium"]), 240) if is_limited else rates
        )
        return rates.round(2) if is_rounded else rates

    target = rates_at(rng.uniform(0.8, 1.3)) @ rows["years"]
    balanced = plan.balance(rows, target, exposure="years", hold=["fee"])
    assert balanced.tariff.parts["fee"].base_rate == 25 and "not scaled: fee, which" in balanced.history[-1]
    close(balanced.rate(rows), rates_at(balanced.tariff.parts["damage"].base_rate / 300), 1e-12)
    close([total_of(balanced, rows), balanced.tariff.total.premium], target, 1e-12)
    close(rates_in_sqlite(balanced, rows), balanced.rate(rows), 1e-12)


def test_rounded_rates_come_as_near_as_they_can_and_say_so(rows):
    plan = (DAMAGE + FEE).round(rate_decimals=0)
    balanced = plan.balance(rows, 170_000, exposure="years", hold="fee")
    years = rows.groupby("area")["years"].sum()
    totals = (np.outer(np.linspace(250, 450, 20_001), list(AREAS.values())) + 25).round() @ years
    reached = total_of(balanced, rows)
    close([reached, balanced.tariff.total.premium], totals[np.abs(totals - 170_000).argmin()], 1e-12)
    assert f"the rounded rates add up to {reached:,.2f}" in balanced.history[-1]


def test_a_flat_fee_is_not_scaled_in_silence(rows):
    plan = DAMAGE + FEE
    target = 2 * total_of(plan, rows)
    with pytest.warns(FitWarning, match=r"flat fee 'fee' too, from 25 to 50.*hold=\['fee'\]"):
        said = plan.balance(rows, target, exposure="years")
    assert "the flat amount fee is scaled too, from 25 to 50" in said.history[-1]
    assert plan.balance(rows, target, exposure="years", hold=[]).history == said.history
    assert "flat" not in FEE.balance(rows, target, exposure="years").history[-1]


def test_a_balance_with_no_exposure_says_so(rows):
    with pytest.warns(FitWarning, match="no exposure=, so each row counts as one unit"):
        plan = (DAMAGE + FEE).balance(rows, 250_000, hold=["fee"])
    close(plan.rate(rows).sum(), 250_000, 1e-12)
    assert "each row counts as one unit" in plan.history[-1]


@pytest.mark.parametrize(
    ("plan", "total", "hold", "error", "words"),
    [
        (DAMAGE + FEE, 1e5, ["fees"], FormulaError, "no component. Did you mean 'fee'"),
        (DAMAGE + FEE, 1e5, ["fee", "damage"], FormulaError, "every component"),
        (DAMAGE + FEE, 1e5, 3, FormulaError, "names of components"),
        (DAMAGE + FEE, 20_000, ["fee"], DataError, "fee alone brings 20,000.00"),
        ((DAMAGE + FEE).limit(minimum=10), 20_000, ["fee"], DataError, "With fee held.*20,000.00 or more"),
        ((DAMAGE + FEE).limit(FEE, cap=1), 1e5, ["fee"], DataError, "from 20,000.00 to 40,000.00"),
        (DAMAGE.when("age > 99") + FEE, 1e5, ["fee"], DataError, "charge nothing"),
    ],
)
def test_a_total_out_of_reach_is_refused_with_the_reason(plan, total, hold, error, words, rows):
    with pytest.raises(error, match=words):
        plan.balance(rows, total, exposure=None, hold=hold)


def test_tables_take_last_years_bands_and_bases_from_any_file(curves, rows, tmp_path):
    last_year = tariff_book(800, seed=3).query("age <= 75")
    old = plan_of("area + sex + log(age) + value", last_year)
    old = old.tabulate(last_year, edges={"value": [8000, 15000, 30000]}, exposure="years")
    old = old.rebase({"area": "C", "age": 40, "value": 20000}).round(4)
    for like in (old, *read_back(old, tmp_path)):
        new = curves.tabulate(rows, like=like, exposure="years")
        for name, base in {"area": "C", "age": "40", "value": "15000 to <30000"}.items():
            assert list(new.tables[name].index) == list(old.tables[name].index)
            assert new.tables[name].loc[base, "relativity"] == 1
    # A band has the mean of its rows' relativities.
    rates = np.full(len(rows), curves.rate(rows[:1])[0])
    bands = {"area": rows["area"], "age": rows["age"].clip(upper=75)}
    for name, band in (bands | {"value": np.digitize(rows["value"], [8000, 15000, 30000])}).items():
        effect = curves.rate(rows.iloc[[0] * len(rows)].assign(**{name: rows[name].to_numpy()}))
        effect = pd.Series(effect / curves.rate(rows[:1])[0])
        means = (effect * rows["years"]).groupby(band).transform("sum") / rows["years"].groupby(
            band
        ).transform("sum")
        rates *= means
        if name != "area":
            assert (
                f"within {np.abs(means / effect - 1).max():.2%}, on the earlier bands of {name}"
                in new.history[-1]
            )
    close(new.rate(rows), rates, 1e-12)
    assert "earlier, with no counterpart: sex" in new.history[-1]


def test_each_component_follows_its_namesake_and_the_history_says_what_has_none(curves, rows):
    def banded(name, edges, base):
        return curves.tabulate(rows, edges={"age": edges}).rebase({"area": base}).named(name)

    old = banded("damage", [30, 50], "B") + banded("theft", [25], "C")
    sexes = RatingPlan(1, {"sex": {"F": 1, "M": 2}})
    plan = (curves * sexes).named("theft") + curves.named("damage") + curves.named("glass")
    new = plan.tabulate(rows, like=old, edges={"value": [9000]})
    assert list(new.tables["theft: age"].index) == ["<25", ">=25"] and len(new.tables["damage: age"]) == 3
    assert new.tables["theft: area"]["relativity"]["C"] == new.tables["damage: area"]["relativity"]["B"] == 1
    assert list(new.tables["damage: value"].index) == ["<9000", ">=9000"]
    for words in (
        "new, with no counterpart: theft: sex",
        "damage: value has other bands",
        "glass is a new comp",
    ):
        assert words in new.history[-1]


@pytest.mark.slow
def test_a_tariff_tabulated_like_itself_is_the_same(rows):
    plan = plan_of("sex * log(age) + te(east, north, k=3) + (1 | zone)", rows)
    old = plan.tabulate(rows, edges={"east": [0], "north": [50.5, 51]}, exposure="years")
    new = plan.tabulate(rows, like=old, exposure="years")
    close(new.base_rate, old.base_rate, 1e-12)
    for name, table in old.tables.items():
        pd.testing.assert_frame_equal(new.tables[name], table, rtol=1e-12)


def test_levels_that_come_and_go_are_named(curves, rows):
    old = RatingPlan(1, {"area": {"A": 1.2, "B": 0.9, "D": 1.0}})
    new = curves.tabulate(rows, like=old)
    close(new.rate(rows), curves.tabulate(rows).rate(rows), 1e-12)
    assert "area lacks the earlier base D, and keeps its own; area gains C; area loses D" in new.history[-1]
    with pytest.warns(FitWarning, match="like= has no look-up table"):
        curves.tabulate(rows, like=RatingPlan.from_column("premium"))
    with pytest.raises(FormulaError, match="RatingPlan.load"):
        curves.tabulate(rows, like="old.xlsx")


def test_rows_without_a_cover_count_for_nothing_in_its_tables(curves, rows):
    has = rows["cover"] == 1
    book = rows.assign(age=rows["age"].where(has), area=rows["area"].where(has, "none"))
    alone = curves.tabulate(rows[has], exposure="years")
    plan = curves.when("cover").tabulate(book, exposure="years")
    for name, table in alone.tables.items():
        pd.testing.assert_frame_equal(plan.tables[name], table)
    assert f"on the {has.sum()} of 800 rows that were charged" in plan.history[-1]
    rates = plan.rate(book)
    close(plan.rebase().rate(book), rates, 1e-12)
    close(plan.round(9, base_digits=10).rate(book), rates, 1e-7)
    higher = 2 * plan.tables["area"]["relativity"]["B"]
    adjusted = plan.adjust({"area": {"B": higher}}, book=book, exposure="years")
    close(adjusted.rate(book), rates * np.where(book["area"] == "B", 2, 1), 1e-12)
    change = total_of(adjusted, book) / total_of(plan, book) - 1
    assert f"+0.00% to +100.00% and their total by {change:+.3%}" in adjusted.history[-1]
    limited = plan.limit(minimum=9999, book=book)
    assert f"the minimum holds {has.sum()} rows" in limited.history[-1]
    with pytest.raises(DataError, match="No row of the book is charged for 'claims'"):
        curves.when("cover").tabulate(book[~has])
    assert "none of the" in plan.tabulate(book[~has], exposure="years").history[-1]
