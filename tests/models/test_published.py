"""Published figures, on public data."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_printed, close, public
from public_models import FRENCH_GLM1, french_motor

import jaxglm


def test_french_motor_glm1_of_noll_salzmann_and_wuethrich():
    learn, test = french_motor()
    fit = FRENCH_GLM1.fit(learn)
    assert (fit.nobs, len(fit.params)) == (610_212, 49)
    as_printed([fit.deviance, fit.null_deviance, fit.aic], "190797.3 200974 253062")
    names = ["Intercept", "VehPower[5]", "cut(VehAge)[<1]", "cut(DrivAge)[21 to <26]"]
    as_printed(fit.params[names], "-4.023725 0.199495 1.167945 -0.306926")
    as_printed(fit.stderr[names], "0.03870 0.01925 0.01720 0.02787")
    y, mu = test["ClaimNb"], fit.predict(test)
    as_printed(2 * np.sum(y * np.log(np.maximum(y, 1) / mu) - y + mu), "21812.42")


def test_genmods_gamma_example():
    fit = jaxglm.GLM("lifetime ~ mfg", "gamma", base="last").fit(public("small/lifdat.csv"))
    scale = 1 / fit.dispersion
    as_printed(
        [fit.deviance, fit.deviance * scale, fit.pearson, fit.pearson * scale],
        "287.0591 237.5335 211.687 175.165",
    )
    as_printed([fit.loglik, scale], "-1432.4177 0.8275")
    for figure in ("287.0591", "237.5335", "211.68", "175.16", "-1432.4177", "0.8275"):
        assert figure in fit.summary()


def test_genmods_poisson_example():
    fit = jaxglm.GLM("c ~ car + C(age)", "poisson", exposure="n", base="last").fit(public("small/insure.csv"))
    as_printed(
        fit.params[["Intercept", "car[large]", "car[medium]", "age[1]"]],
        "-1.31676 -1.76428 -0.69278 -1.31993",
    )
    as_printed(fit.loglik, "-16.4638")
    assert "837.4533" in fit.summary()


def test_mass_insurance():
    model = jaxglm.GLM("Claims ~ C(District) + Group + Age", "poisson", exposure="Holders")
    fit = model.fit(public("insurance/Insurance.csv"))
    as_printed([fit.deviance, fit.pearson, fit.aic], "51.42003 48.62933 388.7")
    assert fit.df_resid == 54


def test_longley_to_nine_digits():
    fit = jaxglm.GLM("y ~ x1 + x2 + x3 + x4 + x5 + x6", "normal", scale="pearson").fit(
        public("nist/Longley.csv")
    )
    close(
        fit.params[["Intercept", "x1", "x6"]], [-3482258.63459582, 15.0618722713733, 1829.15146461355], 1e-10
    )
    close([fit.stderr["Intercept"], np.sqrt(fit.dispersion)], [890420.383607373, 304.854073561965], 1e-10)


def test_swedish_motorcycles_with_claims_but_no_exposure():
    data = public("insurance/dataOhlsson.csv.gz")
    model = jaxglm.GLM("antskad ~ C(zon) + C(mcklass)", "poisson", exposure="duration")
    with pytest.raises(jaxglm.DataError, match="'duration' is zero but 'antskad' is not in 4 rows"):
        model.fit(data)
    fit = model.fit(data.query("duration > 0 or antskad == 0"))
    assert pd.Series(fit.summary().splitlines()).str.fullmatch(r" +Rows left out: zero exposure +2,070").any()
