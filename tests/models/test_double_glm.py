"""Estimated Tweedie powers, the joint likelihood, and models of the dispersion."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_printed, close, from_r, public

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, densities

R = from_r("double")
SWEDISH_TERMS = "C(Bonus) + C(Make) + C(Kilometres)"
SWEDISH_GROUPS = {"Bonus": [[5, 6]], "Kilometres": [[2, 3]]}


def swedish(family="tweedie", reml=False, **arguments):
    cells = public("insurance/motorins.csv").query("Zone == 1 and Make != 9")
    roles = {"exposure": "Insured", "counts": "Claims", "dispersion": SWEDISH_TERMS, "base": "first"}
    return GLM(f"Payment ~ {SWEDISH_TERMS}", family, **roles, **arguments).fit(cells, reml=reml)


def test_smyth_and_jorgensen():
    fit = swedish()
    as_printed([fit.nobs, fit.power], "280 1.72488")
    as_printed(jaxglm.compare(swedish(groups=SWEDISH_GROUPS), fit)["statistic"], "1.0")
    table = swedish(jaxglm.Tweedie(1.725), groups=SWEDISH_GROUPS).table().query("df == 1")
    as_printed(
        table["relativity"].iloc[:16],
        "694.527 0.734 0.685 0.500 0.418 0.268 1.260 0.960 0.536 1.005 0.685 0.768 1.557 1.282 1.399 1.663",
    )


def test_smyth_and_jorgensen_by_reml():
    as_printed(swedish(reml=True).power, "1.735")


def test_the_cplm_vignette():
    policies = public("insurance/AutoClaim.csv.gz").query("IN_YY")
    model = GLM(
        "CLM_AMT5 / 1000 ~ CAR_USE + MARRIED + AREA + MVR_PTS",
        "tweedie",
        base={"CAR_USE": "Private", "MARRIED": "No", "AREA": "Rural"},
    )
    fit = model.fit(policies)
    as_printed([fit.power, fit.dispersion, fit.deviance], "1.4021 7.1348 18332")
    as_printed(fit.params[:5], "0.0565 0.1252 -0.1473 1.0096 0.2168")
    as_printed(fit.pearson / fit.df_resid, "12.124")


def test_the_dglm_example():
    data, model = (
        public("small/clotting.csv"),
        {"formula": "lot1 ~ log(u)", "family": "gamma", "link": "inverse"},
    )
    constant, varying = (GLM(**model, dispersion=terms).fit(data) for terms in ("1", "u"))
    as_printed([*constant.params, -2 * constant.loglik], "-0.016554 0.015343 -6.2881 31.98992")
    as_printed([*varying.params, -2 * varying.loglik], "-0.01785 0.01596 -4.5926 -0.06967 22.17126")


@pytest.mark.parametrize(
    ("family", "response"), [("tweedie", "loss"), ("gamma", "amount"), ("negative_binomial", "spread")]
)
def test_against_glmmtmb(book, family, response):
    fit, r = GLM(f"{response} ~ a + x", family, dispersion="b + x", base="first").fit(book), R[family]
    coef, stderr = np.array(r["coef"]), np.array(r["stderr"])
    if family == "tweedie":
        # glmmTMB estimates logit(p - 1).
        share = 1 / (1 + np.exp(-coef[-1]))
        coef[-1], stderr[-1] = 1 + share, stderr[-1] * share * (1 - share)
    else:
        # It models the shape, 1 / phi.
        coef[5:] *= -1
    close(fit.params, coef)
    close(fit.stderr, stderr)
    close(fit.loglik, r["loglik"], 1e-10)


def test_reml_against_statmod(book):
    fit = GLM("amount ~ a + x", "normal", dispersion="b", base="first").fit(
        book, reml=True, information="expected"
    )
    close(fit.params, R["normal_reml"]["coef"])
    close(fit.stderr[:5], R["normal_reml"]["stderr"])


def test_reml_of_a_constant_normal_variance_is_the_unbiased_one(book):
    fit = GLM("amount ~ a + b + x", "normal", weights="w").fit(book, reml=True)
    close(fit.dispersion, fit.deviance / fit.df_resid, 1e-8)


def test_the_joint_model_is_poisson_times_gamma(book):
    joint = GLM(
        "loss ~ a + x", "tweedie", exposure="e", counts="claims", dispersion="a + x", base="first"
    ).fit(book)
    frequency = GLM("claims ~ a + x", "poisson", exposure="e", base="first").fit(book)
    severity = GLM("loss ~ a + x", "gamma", exposure="claims", base="first").fit(book)
    shape = 1 / severity.dispersion
    close(joint.params[:5], frequency.params + severity.params, 1e-8)
    close([joint.loglik, joint.power], [frequency.loglik + severity.loglik, (shape + 2) / (shape + 1)], 1e-9)
    claims, size = frequency.predict(book), severity.predict(book, "rate")
    implied = {
        "frequency": claims / book["e"],
        "severity": size,
        "no_claim": np.exp(-claims),
        "variance": claims * size**2 * (1 + 1 / shape),
    }
    for kind, expected in implied.items():
        close(joint.predict(book, kind), expected, 1e-7)
    close(joint.predict(book, "frequency", level=0.9), frequency.predict(book, "rate", level=0.9), 1e-6)


@pytest.mark.slow
def test_a_large_dispersion_and_its_power_are_recovered():
    rng = np.random.default_rng(3)
    x = rng.normal(size=30_000)
    data = pd.DataFrame({"x": x, "y": densities.tweedie_sample(np.exp(6 + 0.3 * x), 100, 1.6, seed=rng)})
    fit = GLM("y ~ x", "tweedie").fit(data)
    limits = jaxglm.profile_limits(fit, ["p", "phi"], 0.99)
    assert (limits["lower"] < [1.6, 100]).all() and (limits["upper"] > [1.6, 100]).all()
    close(limits[["lower", "upper"]].T, [[1.6, 100]] * 2, 0.12)


def test_the_profile_interval_of_the_power_is_where_refits_put_it(book):
    fit = GLM("loss ~ a", "tweedie", exposure="e").fit(book)
    limits = jaxglm.profile_limits(fit, "p").loc["p", ["lower", "upper"]]
    falls = [fit.loglik - GLM("loss ~ a", jaxglm.Tweedie(p), exposure="e").fit(book).loglik for p in limits]
    close(falls, [3.841458821 / 2] * 2)
    pearson = GLM("loss ~ a", "tweedie", exposure="e", scale="pearson").fit(book)
    close(jaxglm.profile_limits(pearson, "p").loc["p", ["lower", "upper"]], limits)


def test_the_log_likelihood_is_the_density_of_the_total(book):
    fit = GLM("loss ~ a", jaxglm.Tweedie(1.4), exposure="e", weights="w").fit(book)
    phi = fit.dispersion * book["e"] ** (1 - 1.4) / book["w"]
    close(fit.loglik, densities.tweedie(book["loss"], fit.predict(book), phi, 1.4).sum(), 1e-12)
    close(fit.aic, -2 * fit.loglik + 2 * 5, 1e-14)


def test_an_inverse_gaussian_dispersion_by_level_is_that_levels_mean_deviance(book):
    fit = GLM("amount ~ b", "inverse_gaussian", dispersion="b").fit(book)
    mu = book.groupby("b")["amount"].transform("mean")
    deviance = (book["amount"] - mu) ** 2 / (book["amount"] * mu**2)
    close(fit.predict(book, "dispersion"), deviance.groupby(book["b"]).transform("mean"), 1e-8)


def test_a_level_with_no_claims_in_both_parts(book):
    book.loc[book["a"] == "D", ["loss", "claims"]] = 0
    model = GLM("loss ~ a + x", "tweedie", counts="claims", dispersion="a", base="first")
    with pytest.warns(FitWarning, match=r"a\[D\]"):
        fit = model.fit(book)
    rest = model.fit(book[book["a"] != "D"])
    close(fit.params[rest.params.index], rest.params, 1e-7)


def test_a_power_at_its_limit_is_reported(book):
    with pytest.warns(FitWarning, match="rests on its limit.*Gamma"):
        fit = GLM("exp(amount / 2) ~ a", "tweedie").fit(book)
    assert np.isnan(fit.stderr["p"])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("claims", 0, "count 'claims' is zero"),
        ("loss", 0, "cost 'loss' is zero"),
        ("claims", 1.5, "whole number"),
    ],
)
def test_counts_that_contradict_costs(book, column, value, message):
    row = book.index[book["claims"] > 0][0]
    book[column] = book[column].mask(book.index == row, value)
    with pytest.raises(DataError, match=rf"{message} in 1 row \({row}\)"):
        GLM("loss ~ a", "tweedie", counts="claims").fit(book)


def test_arguments_that_do_not_go_together(book):
    with pytest.raises(FormulaError, match="no dispersion to model"):
        GLM("count ~ a", "poisson", dispersion="a")
    with pytest.raises(FormulaError, match="reml=True"):
        GLM("count ~ a", "poisson").fit(book, reml=True)
    with pytest.raises(FormulaError, match="implied by a Tweedie"):
        GLM("amount ~ a", "gamma").fit(book).predict(book, "frequency")
