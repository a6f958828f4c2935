"""GLMs beside R's. The calls are in reference/glm.json and reference/formulas.json."""

import re
import warnings

import numpy as np
import pytest
from helpers import close, from_r, misspecified

import jaxglm

GLMS, FORMULAS = from_r("glm"), from_r("formulas")
RESPONSES = {"poisson": "count", "binomial": "wins", "tweedie": "loss", "negative_binomial": "spread"}


def slow_to_compile(case):
    family, link = case.split("/")[:2]
    return family in ("negative_binomial", "tweedie") and link != "log"


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] if slow_to_compile(c) else []) for c in GLMS]
)
def test_family_link_weights_and_offset(book, case):
    family, link, weights, offset = case.split("/")
    r = GLMS[case]
    has_scale = family not in ("poisson", "binomial", "negative_binomial")
    fit = jaxglm.GLM(
        f"{RESPONSES.get(family, 'amount')} ~ a + b + x",
        jaxglm.Tweedie(1.4) if family == "tweedie" else family,
        link=jaxglm.PowerLink(0.5) if link == "sqrt" else link,
        exposure="trials" if family == "binomial" else None,
        weights=weights or None,
        offset=offset or None,
        scale="pearson" if has_scale else "ml",
        base="first",
    ).fit(book, information="expected")
    # R's iterations stop on the deviance, which leaves a coefficient near 0 right to 1e-6 of its error only.
    assert (np.abs(fit.params - r["coef"]) <= 1e-6 * np.maximum(np.abs(r["coef"]), r["stderr"])).all()
    close(fit.stderr, r["stderr"])
    close([fit.deviance, fit.null_deviance, fit.df_resid], [r["deviance"], r["null_deviance"], r["df_resid"]])
    close(fit.dispersion, 1 / r["theta"] if family == "negative_binomial" else r["dispersion"])
    if not has_scale:
        close(fit.loglik, r["loglik"])
    rates = fit.predict(book.head(5), "rate", level=0.95)
    close(rates["prediction"], r["fitted"])
    close(rates["stderr"], r["fitted_stderr"])


@pytest.mark.parametrize("terms", FORMULAS)
@misspecified
def test_formula(book, terms):
    r = FORMULAS[terms]
    model = jaxglm.GLM(
        "count ~ " + re.sub(r"\bc\((.*?)\)", r"[\1]", terms), "poisson", exposure="e", base="first"
    )
    aliased = None in np.atleast_1d(r["coef"])
    with pytest.warns(jaxglm.FitWarning, match="Aliased") if aliased else warnings.catch_warnings():
        fit = model.fit(book)
    close(fit.params, np.nan_to_num(np.array(r["coef"], float)), atol=1e-9)
    close(fit.stderr, r["stderr"])
    close([fit.deviance, fit.loglik, fit.df_resid], [r["deviance"], r["loglik"], r["df_resid"]])
    totals = fit.predict(book.head(5), level=0.95)
    close(totals["prediction"], r["fitted"])
    close(totals["stderr"], r["fitted_stderr"])


@pytest.mark.parametrize("family", ["normal", "inverse_gaussian"])
def test_ml_scale_gives_rs_log_likelihood(book, family):
    fit = jaxglm.GLM("amount ~ a + b + x", family, link="log").fit(book)
    close(fit.loglik, GLMS[f"{family}/log//"]["loglik"], 1e-10)
    close(fit.aic, -2 * fit.loglik + 2 * 8, 1e-14)
