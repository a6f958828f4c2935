"""Large claims from a joined book, and the risk premium as a plan."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxglm
from jaxglm import GLM, ClaimType, DataError, FitWarning, FormulaError, RatingPlan, RiskPremium, large_claims

CAP = 1500


@pytest.fixture(scope="module")
def files():
    rng = np.random.default_rng(1)
    count = 1500
    policies = pd.DataFrame(
        {
            "id": range(count),
            "area": rng.choice(list("ABC"), count),
            "age": rng.integers(20, 70, count),
            "year": rng.integers(2022, 2025, count),
            "years": rng.uniform(0.5, 1, count),
            "has_glass": rng.random(count) < 0.5,
        }
    )
    policies["screen"] = pd.Series(rng.choice(["flat", "curved"], count)).where(policies["has_glass"])
    claims = pd.concat(
        pd.DataFrame({"id": np.repeat(policies["id"], rng.poisson(mean * policies["years"])), "peril": peril})
        for peril, mean in (("own damage", 1.2), ("glass", 0.5 * policies["has_glass"]))
    )
    return policies, claims.assign(paid=rng.gamma(2, 500, len(claims)))


@pytest.fixture(scope="module")
def book(files):
    return jaxglm.join_claims(*files, "id", "paid", peril="peril", cap={"own damage": CAP}).book


@pytest.fixture(scope="module")
def damage_claims(files):
    return files[1].query("peril == 'own damage'").merge(files[0])


@pytest.fixture(scope="module")
def fits(book):
    frequency = GLM("`claims_own damage` ~ area + ns(age, df=3) + area:C(year)", "poisson", exposure="years")
    severity = GLM("`capped_own damage` ~ area + year", "gamma", exposure="claims_own damage")
    return frequency.fit(book), severity.fit(book)


@pytest.fixture(scope="module")
def glass(book):
    cost = GLM("loss_glass ~ screen", jaxglm.Tweedie(1.5), exposure="years", scale="pearson").fit(
        book[book["has_glass"]]
    )
    return ClaimType(cost, when="has_glass", trend=-0.02, years=2)


def test_a_joined_book_gives_what_the_single_claims_do(book, damage_claims):
    paid = damage_claims["paid"]
    large = large_claims(book, "loss_own damage", CAP, propensity="area")
    assert (large.capped, large.count) == ("`capped_own damage`", (paid > CAP).sum())
    close(
        [large.load, large.excess],
        [paid.sum() / paid.clip(upper=CAP).sum(), paid[paid > CAP].mean() - CAP],
        1e-12,
    )
    single = large_claims(damage_claims, "paid", CAP, propensity="area").propensity
    close(large.propensity.params, single.params, atol=1e-8)
    close(large.propensity.stderr, single.stderr)
    renamed = book.rename(columns={"loss_own damage": "x", "capped_own damage": "c", "large_own damage": "k"})
    columns = {"counts": "claims_own damage", "capped": "c", "large": "k"}
    assert large_claims(renamed, "x", CAP, **columns).load == large.load
    assert large_claims(renamed, "x", CAP, counts="claims_own damage").count < large.count
    twice = large_claims(renamed.assign(n=1 + renamed["id"] % 2), "x", CAP, replicate="n", **columns)
    close(twice.load, large_claims(pd.concat([renamed, renamed[1::2]]), "x", CAP, **columns).load, 1e-12)
    with pytest.raises(DataError, match="do not agree with 'x' and a cap of 1,501"):
        large_claims(renamed, "x", CAP + 1, **columns)
    with pytest.raises(FormulaError, match="go together"):
        large_claims(renamed, "x", CAP, capped="c")
    with pytest.warns(FitWarning, match="not claim by claim"):
        large_claims(book, "loss_own damage", 1000, counts="claims_own damage")


def test_a_fit_of_other_totals_draws_a_warning(book, fits):
    large = large_claims(book, "loss_own damage", CAP)
    formula = f"minimum(`loss_own damage`, {CAP} * `claims_own damage`) ~ 1"
    severity = GLM(formula, "gamma", exposure="claims_own damage").fit(book)
    whole = GLM("`loss_own damage` ~ 1", jaxglm.Tweedie(1.5), exposure="years", scale="pearson").fit(book)
    for parts in ((fits[0], severity), (whole,)):
        with pytest.warns(FitWarning, match="Fit it to `capped_own damage`"):
            ClaimType(*parts, large=large)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"propensity": "1"},
        {"propensity": "area + C(year) + cut(age, [40])"},
        pytest.param(
            {"propensity": "area", "link": "probit", "shrink": {"area": 5.0}}, marks=pytest.mark.slow
        ),
        pytest.param({"propensity": "area + age", "link": "log"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_plan_has_the_same_rates(book, fits, glass, arguments, tmp_path):
    large = large_claims(book, "loss_own damage", CAP, **arguments)
    damage = ClaimType(*fits, large=large, reserving=1.03, trend=[0.01, 0.04], years=1.5, at={"year": 2024})
    risk = RiskPremium({"damage": damage, "glass": glass})
    plan = risk.plan()
    held = book.assign(year=2024)
    frequency, severity = (fit.predict(held, "rate") for fit in fits)
    if arguments:
        severity = severity + large.propensity.predict(held, "rate") * large.excess
    expected = frequency * severity * (1 if arguments else large.load) * 1.03 * (1.01 * 1.04) ** 1.5
    by_screen = book.groupby("screen")[["loss_glass", "years"]].transform("sum")
    expected_glass = (by_screen["loss_glass"] / by_screen["years"]).fillna(0) * 0.98**2
    rows = book[["area", "age", "screen", "has_glass"]]
    close(risk.table(rows), np.column_stack([expected, expected_glass]))
    plan.save(tmp_path / "plan.json")
    for own in (plan, RatingPlan.load(tmp_path / "plan.json")):
        assert list(own.components) == ["damage", "glass"]
        close(own.components["damage"].rate(rows), expected, 1e-10)
        close(own.rate(rows), risk.rate(rows), 1e-10)
    new = rows.assign(area="Z")
    close(plan.rate(new, unseen="base"), risk.rate(new, unseen="base"), 1e-10)
    assert sum("large claims" in step and "above 1,500" in step for step in plan.history) == 1


def test_the_history_names_every_assumption_and_outlives_smoothing(book, fits, glass, tmp_path):
    large = large_claims(book, "loss_own damage", CAP)
    damage = ClaimType(*fits, large=large, reserving=1.03, trend=0.1, years=2, at={"year": 2024})
    risk = RiskPremium({"damage": damage, "glass": glass})
    smooth = risk.smooth("area + has_glass", book, exposure="years")
    smooth.save(tmp_path / "smooth.json")
    plans = [
        risk.plan(),
        RatingPlan.from_fit(smooth),
        RatingPlan.from_fit(jaxglm.load(tmp_path / "smooth.json")),
    ]
    for plan in plans:
        for start in (
            "damage frequency: poisson fit of",
            "damage severity: gamma fit of",
            "damage: held year at 2024",
            f"loaded by {large.load:.10g} for large claims",
            "loaded by 1.03 for reserving",
            "loaded by 1.21 for trend (+10% a year for 2 years): applies to damage",
            "loaded by 0.9604 for trend (-2% a year for 2 years): applies to glass",
            "glass: charged only where has_glass",
            "added: damage, and glass",
        ):
            assert sum(step.startswith(start) for step in plan.history) == 1, start
    assert plans[1].history == plans[2].history
    assert "fit of risk_premium ~" in plans[1].history[-1]
    fits[0].save(tmp_path / "plain.json")
    assert "origin" not in json.loads((tmp_path / "plain.json").read_text())["statistics"]


def test_a_frequency_with_a_sum_of_plans_as_its_offset(book, fits):
    today = RatingPlan(1.0, {"area": {"A": 1, "B": 2, "C": 3}}) + RatingPlan(0.5, name="flat")
    frequency = GLM("`claims_own damage` ~ age", "poisson", exposure="years", offset=today).fit(book)
    large = large_claims(book, "loss_own damage", CAP, propensity="area")
    risk = RiskPremium({"damage": ClaimType(frequency, fits[1], large=large, when="age > 30")})
    assert list(risk.plan().components) == ["damage"]
    close(risk.plan().rate(book), risk.rate(book), 1e-10)
    assert ((risk.rate(book) > 0) == (book["age"] > 30)).all()
    rounded = GLM("`claims_own damage` ~ age", "poisson", offset=today.round(rate_decimals=0)).fit(book)
    with pytest.raises(FormulaError, match="rounded rates"):
        RatingPlan.from_fit(rounded)


def test_what_is_no_plan_is_refused_by_name_and_can_be_smoothed(book, fits, glass):
    additive = GLM("`capped_own damage` ~ area", "gamma", link="identity", exposure="claims_own damage")
    large = large_claims(book, "loss_own damage", CAP, propensity="age")
    for claim_type, words in [
        (ClaimType(fits[0], additive.fit(book)), "'damage severity' .* log link"),
        (ClaimType(*fits, large=large), "'damage chance of a large claim' .* link='log'"),
    ]:
        risk = RiskPremium({"damage": claim_type})
        with pytest.raises(FormulaError, match=words):
            risk.plan()
        assert (
            "damage severity" in RatingPlan.from_fit(risk.smooth("area", book, exposure="years")).history[1]
        )
    with pytest.raises(FormulaError, match="name of its own"):
        RiskPremium({"a (part 1)": glass}).plan()
    with pytest.raises(FormulaError, match="when takes"):
        ClaimType(fits[0], when=True)
    with pytest.raises(DataError, match="has_glass"):
        RiskPremium({"glass": glass}).rate(book.assign(has_glass=np.nan))
