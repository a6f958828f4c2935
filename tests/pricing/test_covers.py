"""Covers that only some policies have, and final rates in cents."""

import json

import covers
import numpy as np
import pandas as pd
import pytest
from helpers import close
from tariff_books import plan_of, tariff_book

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, RatingPlan, Relativities


@pytest.fixture(scope="module")
def rows():
    book = tariff_book(600)
    return book.assign(glass=np.random.default_rng(2).random(len(book)) < 0.5)


@pytest.fixture(scope="module")
def basic():
    return RatingPlan(100, {"sex": {"F": 1, "M": 1.2}}, name="basic")


@pytest.fixture(scope="module")
def glass():
    return RatingPlan(30, [Relativities("area", {"A": 1, "B": 2}, default=3)], name="glass").when("glass")


def basic_rates(rows):
    return np.where(rows["sex"] == "M", 120.0, 100.0)


def glass_rates(rows):
    return np.where(rows["glass"], rows["area"].map({"A": 30.0, "B": 60.0, "C": 90.0}), 0)


def rate_or_nan(plan, row):
    try:
        return plan.rate(row)[0]
    except DataError:
        return np.nan


@pytest.mark.parametrize("suffix", [None, "json", "csv", "xlsx"])
def test_each_policy_is_rated_as_by_hand_from_every_file(suffix, tmp_path):
    plan = covers.optional_plan()
    if suffix:
        plan.save(path := tmp_path / f"plan.{suffix}")
        plan = RatingPlan.load(path)
        assert plan.history[-1] == f"read from {path.name}"
    policies = covers.POLICIES
    np.testing.assert_equal([rate_or_nan(plan, policies[n : n + 1]) for n in policies.index], covers.RATES)
    assert plan.rate(policies[:7]).tolist() == covers.RATES[:7]
    assert "glass: charged only where glass is true, and 0 elsewhere" in plan.history
    assert "theft: charged only where cover == 'COMP', and 0 elsewhere" in plan.history


def test_a_condition_survives_sums_products_and_limits(rows, basic, glass):
    own, extra = basic_rates(rows), glass_rates(rows)
    gaps = rows.assign(area=rows["area"].where(rows["glass"]))
    close(((basic + glass) * basic * 2).rate(gaps), 2 * (own + extra) * own, 1e-12)
    close((basic.when("age < 40") * glass).rate(gaps), own * extra * (rows["age"] < 40), 1e-12)
    close((basic + glass).limit(basic, cap=0.3).rate(gaps), np.minimum(own + extra, 1.3 * own), 1e-12)
    close(basic.limit(basic + glass, collar=0.1).rate(gaps), np.maximum(own, 0.9 * (own + extra)), 1e-12)
    close(basic.limit(minimum=110).when("glass").rate(rows), np.maximum(own, 110) * rows["glass"], 1e-12)
    balanced = glass.limit(minimum=50).balance(gaps, 20000, exposure="years")
    close(balanced.rate(gaps) @ rows["years"], 20000, 1e-10)
    assert not balanced.rate(gaps)[~rows["glass"]].any()
    with pytest.raises(DataError, match="No cap or collar can be set against 'glass', whose rate is 0"):
        basic.limit(glass, cap=0.1).rate(rows)


def test_a_condition_must_be_true_or_false(rows, basic):
    for wrong in (True, "", "1", None):
        with pytest.raises(FormulaError, match="when takes"):
            basic.when(wrong)
    with pytest.raises(FormulaError, match="Cannot read|not allowed"):
        basic.when("age > 20 and glass")
    with pytest.raises(DataError, match="'age' is neither true nor false"):
        basic.when("age").rate(rows)
    with pytest.raises(DataError, match="'has cover' is missing in 1 row"):
        basic.when("has cover").rate({"has cover": [True, None], "sex": ["F", "F"]})
    with pytest.warns(FitWarning, match="'area' is never 'b'"):
        basic.when("area == 'b'").rate(rows)


def test_only_the_rows_with_the_cover_are_dropped_or_past_a_curves_range(rows):
    plan = plan_of("ns(age, df=2)", rows, missing="drop")
    some = pd.DataFrame({"age": [30, 500, None], "glass": [1, 0, 0]})
    close(plan.when("glass").rate(some), [plan.rate(some[:1])[0], 0, 0], 1e-12)
    with pytest.warns(FitWarning, match=r"rate NaN in 1 row \(2\)"):
        assert np.isnan(plan.when("glass").rate(some.assign(glass=[1, 0, 1]))[2])


def test_a_comparison_takes_rates_of_zero(rows, basic, glass):
    same = glass.compare(glass * 1.1, rows, exposure="years")
    close(same.changes["change"], 0.1 * rows["glass"], 1e-12)
    close(same.summary()[["change", "losers", "least"]], [0.1, rows["glass"].mean(), 0], 1e-12)
    close(same.by("glass")["change"], [0, 0.1], 1e-12)
    wider = glass.compare(basic, rows, exposure="years")
    assert np.isinf(wider.changes["change"]).tolist() == (~rows["glass"]).tolist()
    assert wider.summary()["most"] == np.inf and wider.summary().notna().all()
    assert wider.spread()["rows"].sum() == len(rows)


def test_a_plan_with_an_optional_cover_is_an_offset_wherever_it_charges(rows, basic, glass, tmp_path):
    gaps = rows.assign(area=rows["area"].where(rows["glass"]), known=basic_rates(rows) + glass_rates(rows))
    fit = GLM("claims ~ age", "poisson", exposure="years", offset=basic + glass).fit(gaps)
    close(fit.params, GLM("claims ~ age", "poisson", exposure="years", offset="log(known)").fit(gaps).params)
    fit.save(tmp_path / "fit.json")
    close(
        RatingPlan.from_fit(jaxglm.load(tmp_path / "fit.json")).rate(gaps), fit.predict(gaps, "rate"), 1e-10
    )
    with pytest.raises(DataError, match="'area' is missing"):
        fit.predict(gaps.assign(glass=True))
    with pytest.raises(DataError, match="has a rate of 0"):
        GLM("claims ~ age", "poisson", offset=glass).fit(rows)


def test_halves_go_up_as_in_decimal_arithmetic():
    plan, amounts, right = covers.halves(5000)
    assert plan.rate(amounts).tolist() == right
    assert right[:3] == [1.01, 2.68, 1.0]


def test_rounding_stays_the_last_step():
    plan, row = RatingPlan(10.004).round(rate_decimals=2), {"premium": [9.003]}
    later = [plan * 2, plan + plan, plan * RatingPlan(3), plan.limit("premium", cap=0.1), plan.round()]
    assert [each.rate(row)[0] for each in later] == [20.01, 20.01, 30.01, 9.9, 10]
    assert plan.balance(row, 12.3456, exposure=None).rate(row)[0] == 12.35
    for wrong in (-1, 2.5, 9, True, "2"):
        with pytest.raises(FormulaError, match="rate_decimals is"):
            plan.round(rate_decimals=wrong)


def test_only_a_plan_that_needs_it_is_of_version_3(basic, glass, tmp_path):
    cents = basic.round(rate_decimals=2)
    plans = [
        basic,
        basic.limit(minimum=1),
        glass,
        cents,
        basic.limit(cents, cap=1),
        basic.limit(glass, cap=1),
    ]
    versions = []
    for plan in plans:
        plan.save(path := tmp_path / "plan.json")
        versions.append(json.loads(path.read_text())["version"])
    assert versions == [1, 2, 3, 3, 3, 3]


@pytest.mark.parametrize(
    ("entry", "old", "new"), [("only where", "COMP", "TPL"), (",,rate decimals", "2", "1")]
)
def test_a_condition_or_the_rounding_can_be_edited_but_not_lost(entry, old, new, tmp_path):
    covers.optional_plan().save(path := tmp_path / "plan.csv")
    text = path.read_text("utf-8")
    line = next(line for line in text.splitlines() if entry in line and old in line)
    path.write_text(text.replace(line, line.replace(old, new)), "utf-8")
    assert RatingPlan.load(path).history[-1].endswith("with edits")
    path.write_text(text.replace(line, ""), "utf-8")
    with pytest.raises(DataError, match="a condition or the rounding"):
        RatingPlan.load(path)
