"""Claims that cannot be right, and maxima that lie on a bound or do not exist."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from claim_models import CLAIMS, LAWS, RECORDED, glm, inflated, severity
from helpers import close, misspecified, same_fit

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, RatingPlan, Tweedie

pytestmark = misspecified
WEIBULL = glm("amount ~ a + x", "weibull", **RECORDED)


def with_first(**values):
    rows = CLAIMS.astype(dict.fromkeys(values, float))
    for name, value in values.items():
        rows.loc[0, name] = value
    return rows


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            {"amount": 50, "deductible": 100},
            "is below its truncation point 'deductible'.*fit 'amount . deductible'",
        ),
        ({"deductible": 2000, "limit": 2000, "amount": 2000}, "is at or above the limit 'limit'"),
        ({"deductible": -1}, "deductible 'deductible' is negative"),
        ({"deductible": np.nan}, "missing"),
        ({"limit": np.nan}, "missing"),
        ({"amount": 0, "deductible": 0}, "needs positive amounts"),
    ],
)
def test_a_claim_that_cannot_have_been_recorded(values, message):
    with pytest.raises(DataError, match=message):
        WEIBULL.fit(with_first(**values))


def test_a_missing_deductible_can_be_left_out_and_is_counted():
    fit = replace(WEIBULL, missing="drop").fit(with_first(deductible=np.nan))
    assert fit.nobs == len(CLAIMS) - 1 and "missing" in str(fit.summary())
    same_fit(fit, WEIBULL.fit(CLAIMS[1:]))


@pytest.mark.parametrize("family", ["gamma", "weibull"])
@pytest.mark.slow
def test_no_deductible_and_no_limit_give_the_plain_fit(family):
    whole = glm("amount ~ a + x", family, **RECORDED).fit(CLAIMS.assign(deductible=0, limit=np.inf))
    plain = glm("amount ~ a + x", family).fit(CLAIMS)
    same_fit(whole, plain, 1e-6)
    close(whole.loglik, plain.loglik, 1e-12)


def test_an_amount_past_its_limit_counts_as_one_at_it():
    capped = CLAIMS.assign(amount=np.minimum(CLAIMS["amount"], CLAIMS["limit"]))
    same_fit(WEIBULL.fit(capped), severity("weibull"))
    same_fit(replace(WEIBULL, censored=2000).fit(CLAIMS), WEIBULL.fit(CLAIMS.assign(limit=2000)))


def test_a_level_whose_claims_are_all_censored():
    rows = CLAIMS.assign(limit=CLAIMS["limit"].mask(CLAIMS["a"] == "C", CLAIMS["amount"]))
    with pytest.warns(FitWarning, match="all censored"):
        fit = WEIBULL.fit(rows)
    assert fit.params["a[C]"] == np.inf
    close(fit.params.drop("a[C]"), WEIBULL.fit(rows[rows["a"] != "C"]).params, 1e-6)
    with pytest.raises(DataError, match="C"):
        RatingPlan.from_fit(fit)
    with pytest.warns(FitWarning, match="taken to fill the layer"):
        close(jaxglm.layer_cost(fit, rows[fit.predict(rows) == np.inf], 100, 1000), 900, 1e-12)
    with pytest.raises(DataError, match="Every amount is censored"):
        WEIBULL.fit(rows.assign(limit=rows["amount"]))


def test_a_flag_is_not_a_limit():
    with pytest.raises(DataError, match="is a flag, but must be each row's limit"):
        replace(WEIBULL, censored="amount >= limit").fit(CLAIMS)


def test_limits_in_other_units_are_noticed():
    rows = CLAIMS.assign(amount=CLAIMS["amount"].clip(upper=1900))
    with pytest.warns(FitWarning, match="No amount reaches its limit"):
        WEIBULL.fit(rows.assign(limit=2000))
    with pytest.warns(FitWarning, match=r"write censored='log\(limit\)'"):
        GLM("log(amount) ~ a", "normal", censored="limit").fit(CLAIMS)
    assert not GLM("log(amount) ~ a", "normal", censored="top").fit(CLAIMS.assign(top=15.0)).warnings
    with pytest.warns(FitWarning, match="round the amounts and the limits alike"):
        WEIBULL.fit(rows.assign(limit=1900.5))


def test_the_censored_claims_are_counted_and_those_that_just_miss_are_noticed():
    reached = CLAIMS["amount"] >= CLAIMS["limit"]
    assert ["Censored", str(reached.sum())] in WEIBULL.fit(CLAIMS).summary().sections[1].rows
    missed = reached & (np.arange(len(CLAIMS)) % 2 == 0)
    with pytest.warns(FitWarning, match=f"{missed.sum()} amounts are less than 0.1% below their limit"):
        WEIBULL.fit(CLAIMS.assign(amount=CLAIMS["amount"].mask(missed, CLAIMS["limit"] - 0.4)))


@pytest.mark.slow
def test_a_tail_tells_little_of_what_lies_below_it():
    rng = np.random.default_rng(0)
    with pytest.raises(jaxglm.ConvergenceError, match="heavier tail than this family can follow"):
        GLM("amount ~ 1", "gamma", truncated=1).fit({"amount": 1 + rng.pareto(1.2, 900)})
    amounts = rng.lognormal(0, 1, 100_000)
    with pytest.warns(FitWarning, match="to pass its deductible"):
        GLM("amount ~ 1", "lognormal", truncated=6).fit({"amount": amounts[amounts > 6]})


def test_a_pareto_tail_too_heavy_for_a_mean_or_too_light_for_a_shape():
    rng = np.random.default_rng(0)
    model = GLM("amount ~ 1", "pareto")
    with pytest.raises(DataError, match="too heavy to have a mean"):
        model.fit({"amount": rng.pareto(0.7, 900)})
    light = {"amount": rng.gamma(3, size=900)}
    with pytest.warns(FitWarning, match="no heavier than an exponential"):
        fit = model.fit(light)
    assert fit.dispersion == 0
    close(fit.loglik, LAWS["gamma"](light["amount"].mean(), 1).logpdf(light["amount"]).sum(), 1e-12)


@pytest.mark.parametrize("zeros", ["1", "b"])
def test_counts_with_no_extra_zeros_give_the_plain_model(zeros, tmp_path):
    rows = CLAIMS.assign(count=np.random.default_rng(0).binomial(4, 0.3, len(CLAIMS)))
    plain = glm("count ~ a + x", "poisson").fit(rows)
    with pytest.warns(FitWarning, match="rests on its bound, 0, and this is the plain fit"):
        fit = glm("count ~ a + x", "poisson", zero_inflation=zeros).fit(rows)
    close(fit.params[:4], plain.params, 1e-7)
    close(fit.stderr[:4], plain.stderr, 1e-7)
    close(fit.loglik, plain.loglik, 1e-12)
    assert fit.params["zero.Intercept"] == -np.inf and "bound" in str(fit.summary())
    fit.save(tmp_path / "model.json")
    close(jaxglm.load(tmp_path / "model.json").predict(rows), plain.predict(rows), 1e-7)
    close(RatingPlan.from_fit(fit).rate(rows), plain.predict(rows), 1e-7)


def test_one_level_with_no_extra_zeros():
    none = np.random.default_rng(0).binomial(8, 0.25, len(CLAIMS))
    rows = CLAIMS.assign(count=CLAIMS["count"].where(CLAIMS["b"] == "u", none))
    with pytest.warns(FitWarning, match="extra zero rests on its bound"):
        fit = glm("count ~ b", "poisson", zero_inflation="b").fit(rows)
    close(fit.predict({"b": ["u", "v"]}), rows.groupby("b")["count"].mean(), 1e-6)


def test_an_average_of_claims_is_not_one_claim():
    with pytest.raises(DataError, match="lognormal family is of one claim"):
        GLM("amount ~ a", "lognormal", exposure="w").fit(CLAIMS)
    with pytest.raises(DataError, match="A deductible or a limit is of one claim"):
        GLM("amount ~ a", "gamma", exposure="w", censored="limit").fit(CLAIMS)


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("poisson", {"censored": "limit"}, "need a continuous distribution"),
        ("tweedie", {"truncated": "deductible"}, "need a continuous distribution"),
        (Tweedie(2.5), {"censored": "limit"}, "need a continuous distribution"),
        (Tweedie(2.5), {"counts": "count"}, "counts= belongs"),
        ("gamma", {"zero_inflation": "1"}, "goes with the Poisson and negative binomial"),
        ("poisson", {"zero_inflation": "1", "scale": "pearson"}, "has no scale"),
        ("weibull", {"scale": "pearson"}, "shapes its distribution"),
        ("lomax", {}, "Write 'pareto'"),
    ],
)
def test_arguments_that_do_not_go_together(family, arguments, message):
    with pytest.raises(FormulaError, match=message):
        GLM("amount ~ a", family, **arguments)


def test_what_a_model_without_a_deviance_cannot_do():
    for call, message in [
        (lambda: WEIBULL.fit(CLAIMS, information="expected"), "no expected information"),
        (lambda: WEIBULL.fit(CLAIMS, reml=True), "REML only for"),
        (lambda: jaxglm.layer_cost(inflated(), CLAIMS), "distribution of one claim's amount"),
        (lambda: jaxglm.tail(inflated()), "distribution of amounts"),
    ]:
        with pytest.raises(FormulaError, match=message):
            call()


def test_layers_that_make_no_sense():
    fit = severity("weibull")
    rows = pd.DataFrame({"a": "A", "x": [1.0, 1.0], "start": [0, np.nan]})
    for lower, upper, message in [
        (500, 100, "ends below its start"),
        (-1, 9, "below 0"),
        ("start", 9, "missing"),
    ]:
        with pytest.raises(DataError, match=message):
            jaxglm.layer_cost(fit, rows, lower, upper)
    for arguments, message in [
        ({}, "needs deductibles="),
        ({"deductibles": [0, 900], "limits": [500]}, "at or above the limit"),
        ({"limits": [500, 500]}, "twice"),
        ({"limits": [500], "base": 100}, "not in the table"),
    ]:
        with pytest.raises(FormulaError, match=message):
            jaxglm.layer_relativities(fit, rows, **arguments)
