"""A test, a comparison or a rate that would mislead says so."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, public

import jaxglm
from jaxglm import GLM, FitWarning, RatingPlan


@pytest.fixture(scope="module")
def rows():
    rng, count = np.random.default_rng(0), 3000
    frame = pd.DataFrame({"area": rng.choice(list("ABC"), count), "years": rng.uniform(0.1, 1, count)})
    claims = rng.poisson(frame["years"])
    return frame.assign(
        claims=claims,
        loss=rng.gamma(2 * claims, 500),
        heavy=rng.lognormal(0, 1.7, count),
        mixed=rng.poisson(3 * rng.gamma(0.5, 2, count)),
        wild=rng.poisson(3 * rng.lognormal(0, 1.8, count)),
        won=rng.binomial(20, rng.beta(1, 1, count)),
        log_years=np.log(frame["years"]),
    )


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (GLM("heavy ~ area", "gamma"), "scale='pearson'"),
        (GLM("heavy ~ area", "gamma", scale="deviance"), "scale='pearson'"),
        (GLM("heavy ~ area", "gamma", dispersion="area"), "Use robust"),
        (GLM("I(heavy * claims) ~ area", jaxglm.Tweedie(1.7)), "scale='pearson'"),
        (GLM("mixed ~ area", "poisson"), "scale='pearson'"),
        (GLM("wild ~ area", "negative_binomial"), "Use robust"),
        (GLM("won ~ area", "binomial", exposure="20"), "scale='pearson'"),
    ],
)
def test_a_pearson_scale_far_above_the_one_in_use(rows, model, remedy):
    with pytest.warns(FitWarning, match=f"Pearson scale is .* times the one in use.*{remedy}"):
        fit = model.fit(rows)
    assert not jaxglm.robust(fit).warnings


def test_a_right_model_is_not_accused_by_chance():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        exposure = rng.choice([0.002, 1], 300)
        data = {"y": rng.gamma(0.2, 5, 300), "n": rng.poisson(0.5 * exposure), "e": exposure}
        assert not GLM("y ~ 1", "gamma").fit({"y": data["y"][:30]}).warnings
        assert not GLM("n ~ 1", "poisson", exposure="e").fit(data).warnings


def test_real_severities_are_warned_of_and_real_frequencies_are_not():
    book = public("insurance/beMTPL97.csv.gz")
    with pytest.warns(FitWarning, match="Pearson scale"):
        GLM("amount ~ coverage", "gamma", exposure="nclaims").fit(book)
    assert not GLM("amount ~ coverage", "gamma", exposure="nclaims", scale="pearson").fit(book).warnings
    french = public("insurance/freMTPL2freq.csv.gz")
    assert not GLM("ClaimNb ~ Area + BonusMalus", "poisson", exposure="Exposure").fit(french).warnings


def test_likelihoods_of_other_data_are_marked(rows):
    gaps = rows.assign(a=rows["years"].mask(rows.index == 0), b=rows["years"].mask(rows.index == 1))
    gaps.loc[:1, ["claims", "loss"]] = 0
    tweedie = jaxglm.Tweedie(1.5)
    models = {
        "counts": GLM("claims ~ area", "poisson", exposure="years"),
        "the same counts": GLM("I(claims) ~ 1", "negative_binomial"),
        "counts as amounts": GLM("claims ~ area", "normal"),
        "cost": GLM("loss ~ area", tweedie),
        "count and cost": GLM("loss ~ area", tweedie, counts="claims"),
        "without one row": GLM("claims ~ a", "poisson", missing="drop"),
        "without another": GLM("claims ~ b", "poisson", missing="drop"),
    }
    batch = jaxglm.fit_many(models, gaps)
    assert batch.table()["aic_group"].tolist() == [1, 1, 2, 3, 4, 5, 6]
    assert batch.notes.str.contains("compare only with").all()
    alike = jaxglm.fit_many(list(models.values())[:2], gaps)
    assert "aic_group" not in alike.table()


def test_exposure_in_an_offset_is_named_wherever_it_is_taken_for_a_rate(rows):
    for formula, offset in (("claims ~ area + offset(log(years))", None), ("claims ~ area", "log_years")):
        fit = GLM(formula, "poisson", offset=offset).fit(rows)
        for use in (
            RatingPlan.from_fit,
            jaxglm.gini,
            jaxglm.lift,
            jaxglm.lorenz,
            jaxglm.holdout,
            jaxglm.ClaimType,
        ):
            with pytest.warns(FitWarning, match="no exposure=, so its rate includes that offset"):
                use(fit)
        RatingPlan.from_fit(fit, offsets=False)


@pytest.mark.parametrize("offset", ["log(years)", "log(`years`) + 0.1", "log(2 * years)", "log_years"])
def test_exposure_that_counts_twice(rows, offset):
    with pytest.warns(FitWarning, match="counts twice"):
        GLM("claims ~ area", "poisson", exposure="years", offset=offset, scale="pearson").fit(rows)


def test_a_lone_fixed_level_changes_the_rates_of_a_shrunk_factor(rows):
    def rates(**constraints):
        return GLM("claims ~ area", "poisson", exposure="years", **constraints).fit(rows).predict(rows)

    assert not np.allclose(
        rates(fixed={"area": {"A": 2}}, shrink={"area": 50.0}), rates(shrink={"area": 50.0}), 0.01
    )
    with pytest.warns(FitWarning, match="changes no rate"):
        close(rates(fixed={"area": {"A": 2}}), rates())


def test_an_offset_that_is_given_twice(rows):
    with pytest.warns(FitWarning, match="is given 2 times"):
        GLM("claims ~ 1 + offset(log(years))", "poisson", offset="log(years)", scale="pearson").fit(rows)
