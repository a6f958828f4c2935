"""Claim distributions against R, mpmath and quadrature, and against the truth of a simulated book."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from claim_models import CLAIMS, LAWS, RECORDED, glm, law_of, severity
from helpers import close, from_r, misspecified
from scipy import integrate, special, stats

import jaxglm
from jaxglm import GLM, Tweedie
from jaxglm.families.catalogue import FAMILIES
from jaxglm.families.family import Row
from jaxglm.families.links import Mean
from jaxglm.families.recorded import Amount

pytestmark = misspecified
R = from_r("claims")
CENSORED = {"censored": "limit"}

SURVREG = {
    "weibull": glm("amount ~ a + x", "weibull"),
    "lognormal": glm("amount ~ a + x", "lognormal"),
    "weibull_censored": glm("amount ~ a + x", "weibull", weights="w", **CENSORED),
    "lognormal_censored": glm("amount ~ a + x", "lognormal", weights="w", **CENSORED),
    "normal_censored": glm("amount ~ a + x", "normal", **CENSORED),
    "weibull_shapes": glm("amount ~ a + x + b", "weibull", dispersion="b", **CENSORED),
}


@pytest.mark.parametrize("name", SURVREG)
def test_as_survreg(name):
    fit, expected = SURVREG[name].fit(CLAIMS), R[name]
    close(fit.loglik, expected["loglik"], 1e-11)
    close(fit.params[1:4], expected["slopes"], 1e-6)
    close(fit.stderr[1:4], expected["stderr"], 1e-6)
    phi = fit.predict(CLAIMS, "dispersion")
    family = fit.model.family
    close(np.unique(phi if family == "weibull" else np.sqrt(phi)), expected["scale"], 1e-6)
    mean_over_location = {"weibull": special.gammaln(1 + phi), "lognormal": phi / 2, "normal": 0}[family]
    close((fit.predict(CLAIMS, "link") - mean_over_location)[:8], expected["location"], 1e-6)


@pytest.mark.parametrize("name", [name for name in R if name.endswith(("_recorded", "_double"))])
@pytest.mark.slow
def test_truncated_and_censored_as_by_the_densities_of_r(name):
    family, kind = name.rsplit("_", 1)
    fit = severity(family, dispersion="b") if kind == "double" else severity(family)
    expected = R[name]
    close(fit.loglik, expected["loglik"], 1e-11)
    count = len(fit.params)
    close(fit.params, expected["coef"][:count], 0, 1e-6)
    close(fit.stderr, expected["stderr"][:count], 1e-5)
    if kind == "recorded":
        close(np.log(fit.dispersion), expected["coef"][-1], 0, 1e-5)
    assert np.isnan([fit.deviance, fit.null_deviance]).all()
    assert "eviance" not in str(fit.summary())


PSCL = {
    "poisson": glm("count ~ a + x", "poisson", exposure="e", zero_inflation="b"),
    "poisson_weighted": glm("count ~ a + x", "poisson", weights="w", zero_inflation="1"),
    "negative_binomial": glm("spread ~ a + x", "negative_binomial", exposure="e", zero_inflation="b + x"),
}


@pytest.mark.parametrize("name", PSCL)
def test_as_pscl(name):
    fit, expected = PSCL[name].fit(CLAIMS), R[name]
    assert "zero.Intercept" in fit.params
    close(fit.loglik, expected["loglik"], 1e-11)
    close(fit.params, expected["coef"], 0, 1e-6)
    # pscl's Hessian is by finite differences.
    close(fit.stderr, expected["stderr"], 1e-4)
    close(fit.dispersion, expected["phi"], 1e-5)
    close(fit.predict(CLAIMS[:8]), expected["fitted"], 1e-6)
    close(fit.predict(CLAIMS[:8], "zero_inflation"), expected["zero"], 1e-6)
    close(jaxglm.residuals(fit)["pearson"][:8], expected["pearson"], 1e-5)


@pytest.mark.parametrize(("power", "response"), [(2.5, "amount"), (4, "amount"), (0.5, "count")])
def test_other_powers_as_statmod(power, response):
    fit = glm(f"{response} ~ a + x", Tweedie(power), weights="w").fit(CLAIMS, information="expected")
    expected = R[f"power_{power}"]
    close(fit.params, expected["coef"], 0, 1e-7)
    close(fit.stderr, expected["stderr"], 1e-6)
    close([fit.deviance, fit.dispersion], [expected["deviance"], expected["phi"]], 1e-6)
    assert np.isnan([fit.loglik, fit.aic]).all()


@pytest.mark.slow
def test_random_effects_as_glmmtmb_and_lme4():
    fit = glm("count ~ a + x + (1 | g)", "poisson", exposure="e", zero_inflation="b").fit(
        CLAIMS, quadrature=1
    )
    is_sd = fit.params.index.str.contains("sd")
    expected = R["poisson_random"]
    close(fit.loglik, expected["loglik"], 1e-9)
    close([*fit.params[~is_sd], *fit.params[is_sd]], [*expected["coef"], expected["sd"]], 0, 1e-5)

    fit = glm("amount ~ a + x + (1 | g)", "lognormal").fit(CLAIMS)
    expected = R["lognormal_random"]
    close(fit.loglik + np.log(CLAIMS["amount"]).sum(), expected["loglik"], 1e-9)
    close(fit.params - [fit.dispersion / 2, 0, 0, 0, 0], [*expected["coef"], expected["sd"]], 0, 1e-5)


def amount_of(family, log_mean, log_phi, y=1.0):
    one = jnp.ones(())
    return Amount(FAMILIES[family], Row(y * one, one, one, Mean.of(jnp.exp(log_mean)), jnp.exp(log_phi), one))


def exact_log_survival(family, x, log_mean, log_phi):
    x, mu, phi = mp.mpf(x), mp.exp(log_mean), mp.exp(log_phi)
    if family == "normal":
        return mp.log(mp.ncdf((mu - x) / mp.sqrt(phi)))
    if family == "gamma":
        return mp.log(mp.gammainc(1 / phi, x / (mu * phi), regularized=True))
    if family == "inverse_gaussian":
        root = mp.sqrt(phi * x)
        return mp.log(mp.ncdf((1 - x / mu) / root) - mp.exp(2 / (phi * mu)) * mp.ncdf(-(1 + x / mu) / root))
    if family == "lognormal":
        return mp.log(mp.ncdf(-(mp.log(x / mu) + phi / 2) / mp.sqrt(phi)))
    if family == "weibull":
        return -((x * mp.gamma(1 + phi) / mu) ** (1 / phi))
    return -(1 + 1 / phi) * mp.log1p(phi * x / mu)


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.slow
def test_the_tail_and_its_derivatives_keep_their_digits(family):
    def survival(x, point):
        return amount_of(family, *point).log_survival(x)

    parts = jax.jit(lambda *at: (survival(*at), jax.jacfwd(survival, 1)(*at), hessian(*at)))
    hessian = jax.jacfwd(jax.jacfwd(survival, 1), 1)
    for phi in (0.05, 0.7, 3.0):
        for x in (0.3, 1.1, 8.0, 200.0, 1e5):
            point = (0.1, np.log(phi))
            with jax.enable_x64(True):
                value, slopes, curvatures = map(np.asarray, parts(x, jnp.array(point)))
            with mp.workdps(40):
                orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
                expected = [
                    mp.diff(lambda *at, x=x: exact_log_survival(family, x, *at), point, n) for n in orders
                ]
            found = [value, *slopes, *curvatures[np.triu_indices(2)]]
            close(found, expected, 1e-8, 1e-12 * abs(float(expected[0])))


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.slow
def test_layers_are_integrals_of_the_tail(family):
    fit = severity(family) if family != "normal" else SURVREG["normal_censored"].fit(CLAIMS)
    rows = pd.DataFrame(
        {
            "a": "B",
            "x": 1.0,
            "low": [0, 0, 250, 2e3, 2e4, 500, 0],
            "high": [np.inf, 1e3, 5e3, np.inf, 3e4, 500, 1e-3],
        }
    )
    law = law_of(fit, rows[:1])
    expected = [
        integrate.quad(lambda x: law.sf(x * 1e3)[0], low / 1e3, high / 1e3, epsabs=0, epsrel=1e-11)[0] * 1e3
        for low, high in zip(rows["low"], rows["high"], strict=True)
    ]
    # A layer is a difference of two excesses, so its rounding is a share of the mean.
    close(jaxglm.layer_cost(fit, rows, "low", "high"), expected, 1e-8, 1e-13 * law.mean()[0])


@pytest.mark.parametrize("family", ["gamma", "lognormal", "weibull", "pareto"])
@pytest.mark.slow
def test_residuals_are_of_the_amounts_as_recorded(family):
    fit = severity(family)
    table = jaxglm.residuals(fit)
    law = law_of(fit, CLAIMS)
    is_seen = CLAIMS["amount"] < CLAIMS["limit"]
    given = law.sf(CLAIMS["deductible"])
    recorded = np.minimum(CLAIMS["amount"], CLAIMS["limit"])
    lowest = stats.norm.isf(law.sf(recorded) / given)
    close(table["quantile"][is_seen], lowest[is_seen], 1e-8, 1e-10)
    assert (table["quantile"][~is_seen] > lowest[~is_seen]).all()
    for row in range(6):
        one = law_of(fit, CLAIMS[row : row + 1])
        low, high = CLAIMS.loc[row, ["deductible", "limit"]] / 1e3
        first, second = (
            integrate.quad(
                lambda x, k=k, one=one, low=low: k * (x - low) ** (k - 1) * one.sf(1e3 * x)[0], low, high
            )[0]
            / given[row]
            for k in (1, 2)
        )
        close(table["pearson"][row], (recorded[row] / 1e3 - low - first) / np.sqrt(second - first**2), 1e-3)


@pytest.mark.parametrize(
    ("family", "phi"), [("gamma", 1.5), ("lognormal", 1.2), ("weibull", 1.3), ("pareto", 0.4)]
)
@pytest.mark.slow
def test_a_book_with_deductibles_and_limits_gives_back_its_ground_up_relativities(family, phi):
    rng = np.random.default_rng(1)
    area = rng.choice(["A", "B", "C"], 4000 * 2)
    truth = {"A": 1.0, "B": 2.0, "C": 0.6}
    # Those with the larger claims take the lower limits, and those with the smaller the higher deductibles.
    book = pd.DataFrame(
        {
            "a": area,
            "amount": LAWS[family](1000 * pd.Series(area).map(truth), phi).rvs(random_state=rng),
            "deductible": rng.choice([0, 1, 2], len(area)) * np.where(area == "C", 200, 50),
            "limit": rng.choice([2500, np.inf], len(area), p=[0.8, 0.2]) * np.where(area == "B", 1, 3),
        }
    )
    book = book[book["amount"] > book["deductible"]].assign(
        amount=lambda rows: rows["amount"].clip(upper=rows["limit"])
    )
    true = np.log([1000, 2.0, 0.6])
    fit = glm("amount ~ a", family, **RECORDED).fit(book)
    assert (np.abs(fit.params - true) < 3 * fit.stderr).all()
    close(fit.dispersion, phi, 0.15)
    assert stats.kstest(jaxglm.residuals(fit)["quantile"], "norm").pvalue > 0.01
    shares = jaxglm.tail(fit).query("rows * actual > 400")
    close(shares.iloc[:, -1], shares["actual"], 0.1)
    plain = GLM("amount ~ a", "gamma", base={"a": "A"}).fit(book)
    assert (np.abs(plain.params - true) > 5 * plain.stderr)[1:].all()
