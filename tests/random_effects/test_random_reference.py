"""Random effects against published figures, glmmTMB, lme4 and plain numerical integration."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import as_printed, close, from_r, misspecified, public
from random_models import AS_IN_R, counts, glm, grouped
from scipy import special, stats

import jaxglm
from jaxglm import GLM, Likelihood, Param, densities

pytestmark = misspecified
SLOW_TO_COMPILE = ("negative_binomial", "tweedie", "gamma_double", "cloglog")


def variances(fit):
    return fit.params[fit.params.index.str.contains(r"\b(?:sd|cor)\(")]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW_TO_COMPILE else []) for name in AS_IN_R],
)
def test_as_in_r(name):
    model, options = AS_IN_R[name]
    rows, expected = grouped(), from_r("random")[name]
    fit = model.fit(rows, **options)
    close(fit.loglik, expected["loglik"], 1e-10)
    close(fit.params[:4], expected["coef"], 0, 1e-6)
    close(np.sort(variances(fit)), np.sort(expected["variances"]), 0, 1e-6)
    # lmer's errors take the variances as known.
    close(fit.stderr[:4], expected["stderr"], 2e-3 if expected["call"].startswith("lmer") else 1e-5)
    modes = fit.predict(rows.head(8), "link", random="mode", level=0.95)
    close(
        modes["prediction"] + (np.log(rows["e"][:8]) if model.exposure == "e" else 0),
        expected["fitted"],
        0,
        1e-6,
    )
    if "fitted_stderr" in expected:
        # The covariance of two crossed levels is kept only as an average.
        close(modes["stderr"], expected["fitted_stderr"], 0.05 if "| h" in expected["call"] else 0.02)


def test_orange():
    def growth(b1, b2, b3, s2, age, circumference):
        return densities.normal(circumference, b1 / (1 + jnp.exp(-(age - b2) / b3)), s2)

    model = Likelihood(growth, {"b1": "(1 | Tree)"}, {"b2": 700, "b3": 350, "s2": Param(60, lower=0)})
    fit = model.fit(public("grouped/Orange.csv"))
    as_printed(-2 * fit.loglik, "263.14377")
    as_printed(fit.params[["b1.Intercept", "b2", "b3", "s2"]], "192.0532 727.906 348.073 61.5128")
    as_printed(fit.params["b1.sd(Tree)"] ** 2, "1001.49")
    assert "t on 4 degrees of freedom" in fit.summary()


@pytest.mark.parametrize("quadrature", [21, "auto"])
@pytest.mark.slow
def test_theoph(quadrature):
    def concentration(cl, ka, ke, s2, Dose, Time, conc):
        cl, ka, ke = jnp.exp(cl), jnp.exp(ka), jnp.exp(ke)
        mean = Dose * ke * ka * (jnp.exp(-ke * Time) - jnp.exp(-ka * Time)) / (cl * (ka - ke))
        return densities.normal(conc, mean, s2)

    predictors = {"cl": "(1 | p | Subject)", "ka": "(1 | p | Subject)"}
    model = Likelihood(concentration, predictors, {"ke": -2.45, "s2": Param(0.5, lower=0)})
    start = {"cl.Intercept": -3.22, "ka.Intercept": 0.47}
    fit = model.fit(public("grouped/Theoph.csv"), start=start, quadrature=quadrature)
    as_printed(-2 * fit.loglik, "355.478")
    as_printed(fit.params[["cl.Intercept", "ka.Intercept", "ke", "s2"]], "-3.2268 0.4809 -2.4592 0.5016")
    cl, ka, correlation = variances(fit)
    as_printed([cl**2, ka**2, cl * ka * correlation], "0.02803 0.4345 -0.0013")
    assert variances(fit).index[-1] == "cor(cl.Intercept,ka.Intercept|Subject)"


def test_cbpp():
    model = glm("incidence ~ C(period) + (1 | herd)", "binomial", exposure="size")
    fit = model.fit(public("grouped/cbpp.csv"), quadrature=1)
    as_printed(
        [fit.loglik, *fit.params[["Intercept", "sd(herd)"]], fit.stderr["Intercept"]],
        "-92.026282 -1.398533 0.642262 0.232472",
    )
    as_printed(
        model.fit(public("grouped/cbpp.csv"), quadrature=25).params[["Intercept", "sd(herd)"]],
        "-1.39923 0.64752",
    )


def test_sleepstudy():
    model = GLM("Reaction ~ Days + (1 + Days | Subject)", "normal")
    fit = model.fit(public("grouped/sleepstudy.csv"))
    assert list(fit.params.index[2:]) == ["sd(Subject)", "sd(Days|Subject)", "cor(Intercept,Days|Subject)"]
    as_printed([fit.loglik, *variances(fit)], "-875.969672 23.7806 5.71683 0.0813")
    as_printed(variances(model.fit(public("grouped/sleepstudy.csv"), reml=True)), "24.7404 5.92213 0.0656")


@pytest.mark.slow
def test_fine_root():
    fit = glm("RLD ~ Stock * Zone + (1 | Plant)", "tweedie").fit(public("grouped/FineRoot.csv"), quadrature=1)
    as_printed([fit.loglik, fit.params["Intercept"], fit.stderr["Intercept"]], "94.266968 -2.096961 0.165233")
    as_printed([fit.params["sd(Plant)"], fit.dispersion, fit.power], "0.08787 0.328629 1.413083")


def test_hachemeister_is_buhlmann_straub():
    rows = public("grouped/hachemeister.csv")
    fit = GLM("severity ~ 1 + (1 | state)", "normal", weights="claims").fit(rows, reml=True)
    as_printed([fit.params["sd(state)"], *fit.predict({"state": [1, 4]})], "254.676 2053.122 1467.317")
    claims = rows.groupby("state")["claims"].sum()
    close(
        jaxglm.relativities(fit, "state")["credibility"],
        claims / (claims + fit.dispersion / fit.params["sd(state)"] ** 2),
    )


def test_belgian_postcodes():
    model = GLM("nclaims ~ coverage + fuel + bm + (1 | postcode)", "poisson", exposure="expo")
    fit = model.fit(public("insurance/beMTPL97.csv.gz"), quadrature=1)
    as_printed([fit.loglik, *fit.params[["bm", "sd(postcode)"]]], "-62500.6908 0.0687974 0.176323")


@pytest.mark.slow
def test_claims_long():
    rows = public("grouped/ClaimsLong.csv.gz")
    model = glm("numclaims ~ C(agecat) + C(valuecat) + C(period) + (1 | policyID)", "poisson")
    fit = model.fit(rows, quadrature=1)
    as_printed([fit.loglik, *fit.params[["Intercept", "sd(policyID)"]]], "-59178.048 -2.64107 1.7982")
    for quadrature in (41, "auto"):
        fit = model.fit(rows, quadrature=quadrature)
        as_printed([fit.loglik, *fit.params[["Intercept", "sd(policyID)"]]], "-60006.04 -2.4802 1.6645")
    close(fit.predict(rows).sum(), rows["numclaims"].sum(), 1e-4)


GRID = np.linspace(-9, 9, 1201)


def integrated(log_density, levels):
    """The log-likelihood and each level's posterior, from each row's log-density on a grid."""
    logs = pd.DataFrame(log_density).groupby(levels.to_numpy()).sum() + stats.norm.logpdf(GRID)
    totals = special.logsumexp(logs, axis=1)
    return (totals + np.log(GRID[1] - GRID[0])).sum(), np.exp(logs.sub(totals, axis=0))


def test_thin_levels_get_their_posterior_means():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(900) // 3})
    rows["y"] = rng.poisson(np.exp(-2 + 1.7 * rng.normal(size=300)[rows["g"]]))
    fit = GLM("y ~ (1 | g)", "poisson").fit(rows)
    intercept, sd = fit.params
    rates = np.exp(intercept + sd * GRID)
    loglik, posterior = integrated(stats.poisson.logpmf(rows[["y"]], rates), rows["g"])
    close(fit.loglik, loglik, 0, 1e-3)
    levels = {"g": range(300)}
    close(fit.predict(levels), posterior @ rates, 1e-4)
    close(fit.predict(levels, lambda mu: jnp.exp(-mu)), posterior @ np.exp(-rates), 0, 2e-3)
    close(fit.predict(levels, "variance"), posterior @ (rates + rates**2) - (posterior @ rates) ** 2, 2e-3)
    close(fit.predict(levels, random="average"), np.full(300, np.exp(intercept + sd**2 / 2)), 1e-12)
    variance = posterior @ GRID**2 - (posterior @ GRID) ** 2
    close(jaxglm.relativities(fit, "g")["credibility"], 1 - variance, 1e-3)


def test_a_probability_is_its_posterior_mean():
    rows = grouped()
    fit = GLM("flag ~ (1 | g:part)", "binomial").fit(rows)
    chances = special.expit(fit.params.iloc[0] + fit.params.iloc[1] * GRID)
    cells = 3 * rows["g"] + rows["part"]
    _, posterior = integrated(stats.bernoulli.logpmf(rows[["flag"]], chances), cells)
    close(fit.predict(rows), (posterior @ chances)[cells], 0, 1e-4)
    close(fit.predict(rows, "link"), special.logit(fit.predict(rows)), 1e-9)
    close(fit.predict(rows.head(1), random="average"), [stats.norm.pdf(GRID) @ chances * (GRID[1] - GRID[0])])


def gamma_density(rows, mu, phi, _):
    return stats.gamma.logpdf(rows[["amount"]], 1 / phi, scale=mu * phi)


def series_density(rows, mu, phi, power):
    return densities.tweedie(rows[["loss"]], mu, phi, power)


def joint_density(rows, mu, phi, power):
    return densities.tweedie_joint(rows[["claims"]], rows[["loss"]], mu, phi, power)


@pytest.mark.parametrize(
    ("model", "density"),
    [
        (GLM("amount ~ 1", "gamma", dispersion="(1 | h)"), gamma_density),
        pytest.param(
            GLM("loss ~ 1", "tweedie", dispersion="(1 | g)"), series_density, marks=pytest.mark.slow
        ),
        pytest.param(
            GLM("loss ~ 1", "tweedie", dispersion="(1 | g)", counts="claims"),
            joint_density,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_random_dispersion(model, density):
    rows = grouped()
    (group,) = set(model.dispersion) & set("gh")

    def loglik(mean, dispersion, sd, power=None):
        return integrated(density(rows, np.exp(mean), np.exp(dispersion + sd * GRID), power), rows[group])[0]

    fit = model.fit(rows, quadrature=15)
    assert fit.params.index[2] == f"phi.sd({group})"
    close(fit.loglik, loglik(*fit.params), 1e-9)
    for step in 0.01 * np.linalg.cholesky(fit.cov).T:
        above, below = loglik(*fit.params + step), loglik(*fit.params - step)
        close(above, below, 0, 2e-6)
        close(2 * fit.loglik - above - below, 1e-4, 2e-3)

    # Laplace's gradient has the third derivative of the density along the dispersion.
    training = model.fit(rows, quadrature=1).result.training
    theta = training.problem.theta + 0.05
    values = [
        [training.surface.evaluate(theta + h * step).value for h in (1e-5, -1e-5)]
        for step in np.eye(len(theta))
    ]
    close(training.surface.evaluate(theta).gradient, -np.diff(values).ravel() / 2e-5, 1e-5)


def test_a_likelihood_gives_the_glms_fit():
    def poisson(eta, count, e):
        return densities.poisson(count, e * jnp.exp(eta))

    rows = grouped()
    for random, options in (("(1 + x | g)", {}), ("(1 | g) + (1 | h)", {"reml": True})):
        ours = Likelihood(poisson, {"eta": f"a + x + {random}"}, base="first").fit(rows, **options)
        fit = counts(random).fit(rows, **options)
        assert list(ours.params.index) == [f"eta.{name}" for name in fit.params.index]
        close([ours.loglik, *ours.params, *ours.stderr], [fit.loglik, *fit.params, *fit.stderr], 1e-5)
        limits = ours.predict(rows, lambda eta, e: e * jnp.exp(eta), level=0.9, random="average")
        close(limits.iloc[:, :2], fit.predict(rows, level=0.9, random="average").iloc[:, :2], 1e-4)
        close(ours.predict(rows, lambda eta, e: e * jnp.exp(eta)), fit.predict(rows), 1e-5)
