"""A custom likelihood that says what its mean is."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import pytest
from claim_models import CLAIMS, glm, inflated
from helpers import close, misspecified, read_back

import jaxglm
from jaxglm import FormulaError, Likelihood, Param, RatingPlan, densities

pytestmark = misspecified


def extra_zeros(eta, zero, count, exposure):
    counted = jax.nn.log_sigmoid(-zero) + densities.poisson(count, exposure * jnp.exp(eta))
    return jnp.where(count == 0, jnp.logaddexp(jax.nn.log_sigmoid(zero), counted), counted)


def claims(eta, zero, exposure):
    return exposure * jnp.exp(eta) * jax.nn.sigmoid(-zero)


MODEL = Likelihood(extra_zeros, {"eta": "a + x", "zero": "b"}, columns={"exposure": "e"}, mean=claims)


@cache
def fitted():
    return MODEL.fit(CLAIMS)


def test_relativities_that_are_no_ratios_of_means_say_so():
    with pytest.warns(jaxglm.FitWarning, match="not ratios of means.*'zero.b'"):
        odds = jaxglm.relativities(fitted(), "b")
    close(odds["relativity"], jaxglm.relativities(fitted(), "zero.b")["relativity"], 1e-12)
    ratios = jaxglm.relativities(fitted(), "a")["relativity"]
    close(ratios / ratios["A"], jaxglm.relativities(inflated(), "a")["relativity"], 1e-6)


def test_it_is_predicted_and_judged_as_the_same_glm_is():
    fit, same = fitted(), inflated()
    close(fit.predict(CLAIMS), same.predict(CLAIMS), 1e-6)
    close(
        fit.predict(CLAIMS, "rate", level=0.9)["stderr"],
        same.predict(CLAIMS, "rate", level=0.9)["stderr"],
        1e-5,
    )
    for judge in (
        lambda f: jaxglm.actual_vs_expected(f, "g"),
        jaxglm.lift,
        lambda f: jaxglm.lift(f, data=CLAIMS[:400]),
    ):
        columns = ["exposure", "actual", "expected"]
        close(judge(fit)[columns], judge(same)[columns], 1e-6)
    names = ["actual", "expected", "ratio", "gini", "loglik"]
    close(jaxglm.holdout(fit, CLAIMS[:400])[names], jaxglm.holdout(same, CLAIMS[:400])[names], 1e-6)


def test_its_plan_and_its_file(tmp_path):
    fit = fitted()
    plan = RatingPlan.from_fit(fit)
    for each in [plan, *read_back(plan, tmp_path)]:
        close(each.rate(CLAIMS), fit.predict(CLAIMS, "rate"), 1e-11)
    fit.save(tmp_path / "model.json")
    close(
        jaxglm.load(tmp_path / "model.json", extra_zeros, mean=claims).predict(CLAIMS),
        fit.predict(CLAIMS),
        1e-12,
    )
    with pytest.raises(FormulaError, match="has a function for its mean too"):
        jaxglm.load(tmp_path / "model.json", extra_zeros)


def test_a_parameter_in_the_mean_goes_into_the_base_rate():
    def loglik(location, variance, amount):
        return densities.normal(jnp.log(amount), location, variance)

    def mean(location, variance):
        return jnp.exp(location + variance / 2)

    fit = Likelihood(loglik, {"location": "a + x"}, {"variance": Param(1, lower=0)}, mean=mean).fit(CLAIMS)
    close(
        RatingPlan.from_fit(fit).rate(CLAIMS),
        glm("amount ~ a + x", "lognormal").fit(CLAIMS).predict(CLAIMS),
        1e-6,
    )


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda eta, zero, exposure: exposure * (jnp.exp(eta) + jnp.exp(zero)), "no product of tables"),
        (lambda eta, exposure: exposure**2 * jnp.exp(eta), "not in proportion to the exposure"),
        (lambda eta, exposure, w: w * exposure * jnp.exp(eta), "reads 'w', which no table holds"),
        (None, "needs the model's mean"),
    ],
)
def test_a_mean_that_is_no_product_of_tables_has_no_plan(mean, message):
    with pytest.raises(FormulaError, match=message):
        RatingPlan.from_fit(replace(MODEL, mean=mean).fit(CLAIMS))


def test_the_outcome_must_be_clear():
    with pytest.raises(FormulaError, match="Name the column that mean= is the expectation of"):
        replace(MODEL, mean=lambda eta: jnp.exp(eta))
    with pytest.raises(FormulaError, match="response= goes with mean="):
        replace(MODEL, mean=None, response="count")


@pytest.mark.slow
def test_folds_and_the_report(tmp_path):
    folds = jaxglm.cross_validate(MODEL, CLAIMS, 2)
    first = folds.predictions["fold"] == 0
    close(folds.predictions["prediction"][first], MODEL.fit(CLAIMS[~first]).predict(CLAIMS[first]), 1e-5)
    jaxglm.write_report(fitted(), tmp_path / "report.html", holdout=CLAIMS)
    page = (tmp_path / "report.html").read_text()
    assert "The holdout, by variable" in page and "Lift" in page and "Not shown" not in page


def test_a_predictor_does_not_hide_the_rate():
    def loglik(rate, count):
        return densities.poisson(count, jnp.exp(rate))

    fit = Likelihood(loglik, {"rate": "1"}, mean=lambda rate: jnp.exp(rate)).fit(CLAIMS)
    with pytest.warns(jaxglm.FitWarning, match="not the predictor 'rate'"):
        close(fit.predict(CLAIMS, "rate"), CLAIMS["count"].mean())
