"""Quantile residuals of a custom likelihood, beside SciPy's distribution functions and a GLM's residuals."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from jax.scipy.special import betainc, gammaincc, ndtr
from scipy import special, stats

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, Likelihood, Param, densities, residuals
from jaxglm.data.seeds import generator


def simulated(count=900, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=count), "e": rng.uniform(0.5, 2, count)})
    rows["g"] = rng.integers(25, size=count)
    mean = np.exp(0.3 + 0.5 * rows["x"])
    grade = np.digitize(rows["x"] + rng.logistic(size=count), [-1, 0.3, 1.5])
    return rows.assign(
        n=rng.poisson(rows["e"] * mean),
        amount=rng.exponential(5000 * mean).round() + 1,
        level=rows["x"] + rng.normal(size=count),
        grade=pd.Categorical.from_codes(grade, ["poor", "fair", "good", "best"], ordered=True),
    )


def between(low, high):
    """The residuals that the default seed draws between two chances."""
    return special.ndtri(low + generator(0, "residuals").random(len(low)) * (high - low))


def with_cdf(fit, cdf):
    spec = dataclasses.replace(fit.result.spec, cdf=cdf)
    return dataclasses.replace(fit, result=dataclasses.replace(fit.result, spec=spec))


def poisson(eta, n, e):
    return densities.poisson(n, e * jnp.exp(eta))


def poisson_cdf(eta, n, e):
    return gammaincc(n + 1, e * jnp.exp(eta))


def listed_cdf(eta, n, e):
    return jnp.cumsum(jnp.exp(poisson(eta, jnp.arange(40.0), e)))[jnp.round(n).astype(int)]


@pytest.fixture(scope="module")
def counts():
    return Likelihood(poisson, {"eta": "x"}, cdf=poisson_cdf).fit(simulated())


@pytest.mark.parametrize(
    "cdf", [poisson_cdf, listed_cdf, lambda eta, n, e: poisson_cdf(eta, jnp.floor(n), e)]
)
def test_counts_whatever_the_cdf_gives_between_them(counts, cdf):
    rows = simulated()
    exact = stats.poisson(rows["e"] * np.exp(counts.predict(rows, "eta")))
    table = residuals(with_cdf(counts, cdf))
    assert list(table) == ["actual", "predictor eta", "quantile"] and table.attrs["title"] == "Residuals of n"
    close(table["quantile"], between(exact.cdf(rows["n"] - 1), exact.cdf(rows["n"])), 0, 1e-9)


def test_other_rows_and_a_loaded_fit(counts, tmp_path):
    rows = simulated(300, 1).set_axis(range(1000, 1300))
    rows.loc[1000, "n"] = 90
    counts.save(tmp_path / "fit.json")
    table = residuals(jaxglm.load(tmp_path / "fit.json", poisson, cdf=poisson_cdf), data=rows, by="g")
    exact = stats.poisson(rows["e"] * np.exp(counts.predict(rows, "eta")))
    assert table.index.equals(rows.index) and 8 < table.loc[1000, "quantile"] < 9
    close(table["quantile"][1:], between(exact.cdf(rows["n"] - 1), exact.cdf(rows["n"]))[1:], 0, 1e-9)
    with pytest.raises(FormulaError, match="Likelihood with cdf=.*jaxglm.load"):
        residuals(jaxglm.load(tmp_path / "fit.json", poisson), data=rows)


@pytest.mark.slow
def test_replicates_and_random_effects_as_in_a_glm_and_with_no_factorial():
    rows = simulated().assign(times=lambda rows: 1 + rows.index % 3)
    rows["n"] += rows["g"] % 3

    def mean(eta, e):
        return e * jnp.exp(eta)

    arguments = {"exposure": "e", "replicate": "times"}
    model = Likelihood(
        lambda eta, n, e: n * eta - mean(eta, e),
        {"eta": "x + (1 | g)"},
        mean=mean,
        cdf=poisson_cdf,
        **arguments,
    )
    table = residuals(fit := model.fit(rows, quadrature=1), seed=4)
    built_in = residuals(GLM("n ~ x + (1 | g)", "poisson", **arguments).fit(rows, quadrature=1), seed=4)
    assert list(table)[:4] == ["actual", "expected", "rate", "quantile"] and "least_quantile" in table
    close(table, built_in[list(table)], 1e-5, 1e-5)
    assert residuals(fit, data=rows.assign(g=99), unseen="average")["quantile"].notna().all()


def exponential(eta, amount):
    return -eta - amount * jnp.exp(-eta)


def exponential_cdf(eta, amount):
    return 1 - jnp.exp(-amount * jnp.exp(-eta))


def test_amounts_in_whole_units_are_not_taken_for_counts():
    rows = simulated()
    fit = Likelihood(exponential, {"eta": "x"}, cdf=exponential_cdf).fit(rows)
    exact = stats.expon.cdf(rows["amount"], scale=np.exp(fit.predict(rows, "eta")))
    close(residuals(fit)["quantile"], special.ndtri(exact), 0, 1e-10)


@pytest.mark.parametrize("centre", [0, 1e6])
def test_a_density_without_its_constant_at_any_distance_from_zero(centre):
    def loglik(eta, sigma, level):
        return -jnp.log(sigma) - ((level - eta) / sigma) ** 2 / 2

    rows = simulated().assign(level=lambda rows: centre + rows["level"].round(2))
    params = {"sigma": Param(1, lower=0)}
    model = Likelihood(
        loglik, {"eta": "x"}, params, cdf=lambda eta, sigma, level: ndtr((level - eta) / sigma)
    )
    fit = model.fit(rows, start={"eta.Intercept": centre})
    close(
        residuals(fit)["quantile"], (rows["level"] - fit.predict(rows, "eta")) / fit.params["sigma"], 0, 1e-9
    )
    with pytest.raises(DataError, match="disagrees"):
        residuals(with_cdf(fit, lambda eta, sigma, level: (1 + ndtr((level - eta) / sigma)) / 2))


@pytest.mark.slow
def test_a_density_that_is_infinite_at_its_ends():
    rows = pd.DataFrame({"y": np.random.default_rng(0).beta(0.1, 0.35, 900)})

    def cdf(y, mu, precision):
        return betainc(mu * precision, (1 - mu) * precision, y)

    fit = Likelihood(densities.beta, params={"mu": Param(0.5, 0, 1), "precision": Param(1, 0)}, cdf=cdf).fit(
        rows
    )
    mu, precision = fit.params
    table = residuals(fit)
    close(
        table["quantile"],
        special.ndtri(stats.beta.cdf(rows["y"], mu * precision, (1 - mu) * precision)),
        0,
        1e-8,
    )
    assert jaxglm.plot(table).axes[0].get_xlabel() == "quantile residual"


@pytest.mark.parametrize("with_steps", [True, False])
def test_masses_at_zero_and_at_a_limit(with_steps):
    def loglik(eta, zero, paid, limit):
        amount = jnp.where(paid < limit, exponential(eta, paid), -limit * jnp.exp(-eta))
        return jnp.where(paid == 0, jnp.log(zero), jnp.log1p(-zero) + amount)

    def cdf(eta, zero, limit, paid):
        plain = zero + (1 - zero) * exponential_cdf(eta, paid)
        return jnp.select([paid < 0, paid >= limit], [0.0, 1.0], plain) if with_steps else plain

    rows = simulated().assign(limit=lambda rows: 9000.5 + 4000 * (rows["g"] % 2))
    rows["paid"] = np.minimum(rows["amount"], rows["limit"]) * (rows["n"] > 1)
    fit = Likelihood(loglik, {"eta": "x"}, {"zero": Param(0.5, 0, 1)}, cdf=cdf).fit(rows)
    zero = fit.params["zero"]
    plain = zero + (1 - zero) * stats.expon.cdf(rows["paid"], scale=np.exp(fit.predict(rows, "eta")))
    expected = between(plain * (rows["paid"] > 0), np.where(rows["paid"] == rows["limit"], 1, plain))
    close(residuals(fit)["quantile"], expected, 0, 1e-9)


def at_most(eta, cut, grade):
    return jnp.append(jax.nn.sigmoid(cut - eta), 1.0)[grade]


def ordinal(eta, cut, grade):
    return jnp.log(at_most(eta, cut, grade) - jnp.where(grade > 0, at_most(eta, cut, grade - 1), 0))


def test_ordered_categories():
    rows = simulated()
    params = {"cut": Param(0, size=3, increasing=True)}
    fit = Likelihood(ordinal, {"eta": "0 + x"}, params, factors=["grade"], cdf=at_most).fit(rows)
    cuts, codes = np.r_[-np.inf, fit.params.iloc[1:], np.inf], rows["grade"].cat.codes
    table = residuals(fit)
    low, high = (special.expit(cuts[codes + step] - fit.predict(rows, "eta")) for step in (0, 1))
    close(table["quantile"], between(low, high), 0, 1e-9)
    assert stats.kstest(table["quantile"], "norm").pvalue > 0.05
    assert jaxglm.plot(table).axes[0].get_xlabel() == "predictor eta"


@pytest.mark.parametrize(
    ("cdf", "message"),
    [
        (lambda eta, n, e: jnp.log(poisson_cdf(eta, n, e)), "not between 0 and 1 in 900 rows"),
        (lambda eta, n, e: 1 - poisson_cdf(eta, n, e), "disagrees with the log-likelihood"),
        (lambda eta, n, e: jnp.where(n > 0, poisson_cdf(eta, n - 1, e), 0), "disagrees"),
        (lambda eta, n: poisson_cdf(eta, n, 1.0), "neither its jump nor its slope at 'n'"),
        (lambda eta, n, e: jnp.exp(poisson(eta, n, e)), "disagrees"),
        (lambda eta, n, e: poisson_cdf(eta, n, e) / 2, "disagrees"),
        (lambda eta: jax.nn.sigmoid(eta), "must take the outcome"),
    ],
)
def test_a_wrong_cdf_is_refused(counts, cdf, message):
    with pytest.raises((DataError, FormulaError), match=message):
        residuals(with_cdf(counts, cdf))


def test_a_few_rows_that_disagree_are_named(counts):
    rows = simulated().astype({"n": float})
    rows.loc[7, "n"] = 1.5
    with pytest.warns(FitWarning, match=r"disagrees with the log-likelihood in 1 row \(7\)"):
        table = residuals(counts, data=rows)
    assert table.index[table["quantile"].isna()].tolist() == [7]


@pytest.mark.slow
def test_the_report_of_a_choice_among_levels(tmp_path):
    def chances(eta, lean):
        return jax.nn.softmax(eta + jnp.array([0, lean[0], lean[1], 0]))

    model = Likelihood(
        lambda eta, lean, grade: jnp.log(chances(eta, lean)[grade]),
        {"eta": "x"},
        {"lean": Param(0, size=2, fixed=True)},
        each={"eta": "grade"},
        base="first",
        mean=lambda eta, lean: chances(eta, lean)[3],
        response="grade == 'best'",
        cdf=lambda eta, lean, grade: jnp.cumsum(chances(eta, lean))[grade],
    )
    jaxglm.write_report(model.fit(simulated()), tmp_path / "report.html", holdout=simulated(300, 1))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    pictures = " | ".join(re.findall(r'alt="([^"]*)"', page))
    assert "Not shown" not in page and "lean[1]" in page and "against that of poor" in page
    for shown in ("eta[fair].x", "eta[best].x", "Residuals of grade", "by x, on the holdout"):
        assert shown in pictures
