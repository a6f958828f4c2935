"""Likelihoods that the user writes."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import as_printed, close, from_r, public
from jax.scipy.special import gammaln
from scipy import optimize, stats

import jaxglm
from jaxglm import GLM, ConvergenceError, DataError, FitWarning, FormulaError, Likelihood, Param, densities


def poisson(eta, count, e):
    return count * (eta + jnp.log(e)) - e * jnp.exp(eta) - gammaln(count + 1)


def zero_inflated(eta, zero, spread):
    counted = jnp.log1p(-zero) + densities.poisson(spread, jnp.exp(eta))
    return jnp.where(spread == 0, jnp.log(zero + jnp.exp(counted)), counted)


def normal(mean, sd, amount):
    return densities.normal(amount, mean, sd**2)


ZERO_INFLATED = Likelihood(zero_inflated, {"eta": "b + x"}, {"zero": Param(0.2, 0, 1)}, base="first")


def test_a_poisson_of_ones_own_is_the_built_in_one(book):
    own = Likelihood(poisson, {"eta": "a * b + ns(age, df=3)"}, replicate="w", base="first").fit(book)
    glm = GLM("count ~ a * b + ns(age, df=3)", "poisson", exposure="e", replicate="w", base="first").fit(book)
    assert list(own.params.index) == [f"eta.{name}" for name in glm.params.index]
    close(own.params, glm.params, 1e-8)
    close(own.cov, glm.cov, 1e-6, 1e-12)
    close([own.loglik, own.aic, own.aicc, own.bic], [glm.loglik, glm.aic, glm.aicc, glm.bic], 1e-12)
    totals = own.predict(book, lambda eta, e: e * jnp.exp(eta), level=0.95)
    close(totals[["prediction", "stderr"]], glm.predict(book, level=0.95)[["prediction", "stderr"]])


def test_nlmixeds_censored_weibull():
    def weibull(scale, shape, minutes, censor):
        log_hazard = shape * (jnp.log(minutes) - scale)
        return (1 - censor) * (jnp.log(shape / minutes) + log_hazard) - jnp.exp(log_hazard)

    model = Likelihood(weibull, {"scale": "C(group)"}, {"shape": Param(1, lower=0)}, base="last")
    fit = model.fit(public("small/headache.csv"))
    as_printed([*fit.params, *fit.stderr[:2], fit.loglik], "3.30912 -0.19330 4.7128 0.05885 0.07856 -99.8736")
    row = fit.table().loc["scale.group[1]"]
    close(
        [row["pvalue"], row["upper"]],
        [2 * stats.t.cdf(row["t"], 38), row["estimate"] + stats.t.ppf(0.975, 38) * row["stderr"]],
    )
    assert abs(row["gradient"]) < 1e-7
    assert all(word in fit.summary() for word in ("-2 log-likelihood", "AICC", "Gradient", "t on 38"))


def test_zero_inflation_against_statsmodels(book):
    from statsmodels.discrete.count_model import ZeroInflatedPoisson

    fit = ZERO_INFLATED.fit(book)
    x = np.column_stack([np.ones(400), book["b"] == "v", book["b"] == "w", book["x"]])
    peer = ZeroInflatedPoisson(book["spread"].to_numpy(), x).fit(
        method="bfgs", gtol=1e-9, maxiter=500, disp=0
    )
    logit = jaxglm.estimate(fit, lambda p: jnp.log(p["zero"] / (1 - p["zero"])))
    close([*logit["estimate"], *fit.params[:4], fit.loglik], [*peer.params, peer.llf])


@pytest.mark.slow
def test_the_public_tweedie_density_gives_the_built_in_double_glm(book):
    def tweedie(mean, spread, p, loss):
        return densities.tweedie(loss, jnp.exp(mean), jnp.exp(spread), p)

    own = Likelihood(
        tweedie, {"mean": "a + x", "spread": "b + x"}, {"p": Param(1.5, 1, 2)}, base="first"
    ).fit(book)
    r = from_r("double")["tweedie"]
    close([*own.params[:-1], *own.stderr[:-1], own.loglik], [*r["coef"][:-1], *r["stderr"][:-1], r["loglik"]])


def test_a_censored_gamma_against_scipy(book):
    def censored(mu, phi, amount):
        return jnp.where(
            amount < 5, densities.gamma(amount, mu, phi), densities.gamma_log_survival(5.0, mu, phi)
        )

    fit = Likelihood(censored, params={"mu": Param(1, 0), "phi": Param(1, 0)}).fit(book)
    below, (mu, phi) = book["amount"][book["amount"] < 5], fit.params

    def loglik(mu, phi):
        law = stats.gamma(1 / phi, scale=mu * phi)
        return law.logpdf(below).sum() + (400 - len(below)) * law.logsf(5)

    close(fit.loglik, loglik(mu, phi), 1e-12)
    assert all(
        loglik(mu * a, phi * b) < fit.loglik for a, b in [(1.0001, 1), (0.9999, 1), (1, 1.0001), (1, 0.9999)]
    )


def test_an_estimate_on_its_bound(book):
    fit = Likelihood(normal, params={"mean": Param(0, upper=3), "sd": Param(1, lower=0)}).fit(book)
    close(fit.params, [3, np.sqrt(np.mean((book["amount"] - 3) ** 2))], 1e-9)
    assert np.isnan(fit.stderr["mean"]) and fit.table().loc["mean", "gradient"] > 0
    assert "on a bound" in fit.summary()
    close(fit.stderr["sd"], fit.params["sd"] / np.sqrt(800))
    limits = jaxglm.profile_limits(fit, "mean").loc["mean"]
    assert limits["upper"] == 3 and 2.9 < limits["lower"] < 3


def test_no_zero_inflation_rests_on_zero(book):
    fit = ZERO_INFLATED.fit(book.assign(spread=book["wins"].clip(upper=2)))
    assert fit.params["zero"] == 0 and fit.table().loc["zero", "status"] == "bound"


def test_a_fixed_parameter(book):
    fit = Likelihood(normal, {"mean": "1"}, {"sd": Param(2, fixed=True)}).fit(book)
    close(
        [*fit.params, fit.stderr.iloc[0], fit.aic], [book["amount"].mean(), 2, 0.1, 2 - 2 * fit.loglik], 1e-9
    )
    assert fit.table().loc["sd", "status"] == "fixed"


def test_a_grid_of_starts_finds_the_higher_peak():
    data = pd.DataFrame({"y": [-10.0, -10.1, 9.9, 10, 10.1]})

    def fitted(start):
        return Likelihood(lambda centre, y: -jnp.log1p((y - centre) ** 2), params={"centre": start}).fit(data)

    assert fitted(-10).params.item() < 0 < fitted([-10, -5, 0, 5, 9]).params.item()


def test_a_start_from_an_earlier_fit(book):
    glm = GLM("count ~ a + x", "poisson", exposure="e").fit(book)
    assert Likelihood(poisson, {"eta": "a + x"}).fit(book, start=glm).result.statistics.iterations == 0


def test_a_mixture_leaves_the_saddle_where_its_parts_are_equal():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.append(rng.normal(-2, 1, 300), rng.normal(2, 1, 300))})

    def mixture(a, b, y):
        return jnp.logaddexp(densities.normal(y, a, 1), densities.normal(y, b, 1))

    close(np.sort(Likelihood(mixture, params={"a": 0, "b": 0}).fit(data).params), [-2, 2], 0.1)


@pytest.mark.parametrize("join", [jnp.add, jnp.multiply])
def test_an_optimum_that_is_not_identified(book, join):
    model = Likelihood(
        lambda u, v, sd, amount: normal(join(u, v), sd, amount), params={"u": 1, "v": 2, "sd": 1}
    )
    with pytest.warns(FitWarning, match="not identified: u, v can"):
        fit = model.fit(book)
    assert fit.stderr.isna().tolist() == [True, True, False]
    whole = jaxglm.estimate(fit, lambda p: [join(p["u"], p["v"]), p["u"]])
    close(whole["stderr"], [book["amount"].std(ddof=0) / 20, np.nan])
    close(fit.aic, 4 - 2 * fit.loglik)


def test_a_level_with_no_claims(book):
    book.loc[book["a"] == "D", "count"] = 0
    model = Likelihood(poisson, {"eta": "a + x"}, base="first")
    with pytest.warns(FitWarning, match=r"No finite estimate exists for eta.a\[D\]"):
        fit = model.fit(book)
    rest = model.fit(book[book["a"] != "D"])
    close(fit.params[rest.params.index], rest.params)
    close(fit.stderr[rest.params.index], rest.stderr)
    with pytest.warns(FitWarning):
        glm = GLM("count ~ a + x", "poisson", exposure="e").fit(book)
    close(jaxglm.type3(fit), jaxglm.type3(glm))


def test_a_likelihood_with_no_maximum(book):
    with pytest.raises(ConvergenceError, match="not its negative"):
        Likelihood(lambda m, amount: (amount - m) ** 2, params={"m": 0}).fit(book, max_iterations=50)


def test_estimate_and_contrast(book):
    fit = GLM("count ~ a + b + x", "poisson", exposure="e", base="first").fit(book)
    r = from_r("analysis")
    table = jaxglm.estimate(
        fit, lambda p: {"ratio": jnp.exp(p["a[B]"] - p["a[A]"]) / (1 + p["x"]), "x": p["x"]}
    )
    close(table.loc["ratio", ["estimate", "stderr"]], r["delta"]["value"][0])
    close(table.loc["x"], fit.table().loc["x", table.columns])
    test = jaxglm.contrast(fit, lambda p: [p["b[v]"] - p["b[w]"], p["x"] - 0.1, 2 * p["x"] - 0.2])
    close(test.iloc[0], r["compare_wald"]["value"][0][1:])
    with pytest.raises(FormulaError, match=r"Did you mean 'a\[B\]'"):
        jaxglm.estimate(fit, lambda p: p["a[b]"])
    with pytest.raises(FormulaError, match=r"jnp\.log"):
        jaxglm.estimate(fit, lambda p: np.exp(p["x"]))


def test_a_custom_contrast_is_an_f_test_on_n_degrees_of_freedom(book):
    fit = ZERO_INFLATED.fit(book)
    close(jaxglm.contrast(fit, lambda p: p["eta.x"])["f_pvalue"], fit.table().loc["eta.x", "pvalue"])


def test_the_error_of_a_prediction_is_that_of_the_same_estimate(book):
    fit = ZERO_INFLATED.fit(book)
    row = fit.predict({"b": "v", "x": 2.0}, lambda eta, zero: (1 - zero) * jnp.exp(eta), level=0.9)
    same = jaxglm.estimate(
        fit, lambda p: (1 - p["zero"]) * jnp.exp(p["eta.Intercept"] + p["eta.b[v]"] + 2 * p["eta.x"]), 0.9
    )
    close(row, same.iloc[:, :4], 1e-10)


def test_a_saved_fit_takes_its_function_from_the_caller(book, tmp_path):
    fit = ZERO_INFLATED.fit(book)
    fit.save(path := tmp_path / "model.json")
    assert "log1p" not in path.read_text()
    for wrong in (None, poisson):
        with pytest.raises(FormulaError, match=r"zero_inflated\(eta, zero, spread\)"):
            jaxglm.load(path, wrong)
    loaded = jaxglm.load(path, zero_inflated)
    assert loaded.summary() == fit.summary() and loaded.model == fit.model
    close(jaxglm.type3(loaded, data=book), jaxglm.type3(fit))
    close(jaxglm.holdout(loaded, book), [400, fit.loglik], 1e-12)


def test_a_changed_closure_is_not_answered_from_the_cache(book):
    shift = np.zeros(1)
    model = Likelihood(lambda m, amount: -((amount + shift[0] - m) ** 2), params={"m": 0})
    before = model.fit(book).params.item()
    shift[0] = 5
    close(model.fit(book).params.item(), before + 5)


def test_columns_under_other_names(book):
    renamed = book.rename(columns={"count": "Claim Count"}).assign(days=book["e"] * 365).drop(columns="e")
    fit = Likelihood(poisson, {"eta": "a"}, columns={"count": "Claim Count", "e": "days / 365"}).fit(renamed)
    close(fit.params, Likelihood(poisson, {"eta": "a"}).fit(book).params, 1e-9)


def test_a_start_that_is_not_finite_names_rows_and_values(book):
    rows = book.index[book["amount"] <= 1]
    with pytest.raises(
        DataError, match=rf"{len(rows)} rows \({rows[0]}, {rows[1]}.*at the start \(floor = 1\)"
    ):
        Likelihood(lambda floor, amount: jnp.log(amount - floor), params={"floor": 1}).fit(book)


def with_if(m, count):
    if count == 0:
        return -m
    return count * jnp.log(m) - m


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (with_if, r"if count == 0.*jnp\.where"),
        (lambda m, count: count * np.log(m) - m, r"jnp\.log\(x\) for np\.log"),
        (lambda m, count: count * math.log(m) - m, r"jnp\.log\(x\) for np\.log"),
        (lambda m, cuont: m * cuont, "'cuont', which is not a column.*Did you mean 'count'"),
        (lambda m, count: None, "must return one number"),
    ],
)
def test_mistakes_in_the_function(book, function, message):
    with pytest.raises(FormulaError, match=message) as error:
        Likelihood(function, params={"m": 1}).fit(book)
    assert len(str(error.value)) < 400


def test_mistakes_in_the_description():
    with pytest.raises(FormulaError, match="'etta'.*Did you mean 'eta'"):
        Likelihood(poisson, {"etta": "a"})
    with pytest.raises(FormulaError, match="starts outside its bounds"):
        Param(2, 0, 1)
    with pytest.raises(FormulaError, match="nothing to estimate"):
        Likelihood(poisson)


def two_normals(a, gap, share, s1, s2, y):
    first, second = densities.normal(y, a, s1**2), densities.normal(y, a + gap, s2**2)
    return jnp.logaddexp(jnp.log(share) + first, jnp.log1p(-share) + second)


def test_a_mixture_whose_share_has_no_curvature_at_the_start():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.append(rng.normal(5, 0.7, 600), rng.normal(8, 1.4, 300))})
    params = {"gap": 0, "share": Param(0.5, 0, 1), "s1": Param(1, 0), "s2": Param(1, 0)}
    fit = Likelihood(two_normals, {"a": "1"}, params).fit(data, max_iterations=60)

    def loss(x):
        return -np.log(stats.norm.pdf(data[["y"]], x[:2], x[2:4]) @ [x[4], 1 - x[4]]).sum()

    a, gap, share, s1, s2 = fit.params
    polished = optimize.minimize(loss, [a, a + gap, s1, s2, share], method="Nelder-Mead", tol=1e-7)
    close(fit.loglik, -polished.fun, 1e-9)
    # This sample has two close maxima. Either is above the truth, and far above the saddle.
    assert fit.loglik > -loss([5, 8, 0.7, 1.4, 2 / 3])


def test_the_parameters_of_a_part_that_has_vanished_are_not_identified():
    data = pd.DataFrame({"y": np.linspace(-1, 1, 200)})
    params = {
        "a": 0,
        "gap": Param(0, fixed=True),
        "share": Param(0.9, 0, 1),
        "s1": Param(0.6, 0),
        "s2": Param(3, 2, 5),
    }
    with pytest.warns(FitWarning, match="not identified: s2"):
        assert (
            Likelihood(
                lambda a, gap, share, s1, s2, y: two_normals(a, gap, share, s1, 3 + jnp.sin(s2), y),
                params=params,
            )
            .fit(data)
            .params["share"]
            == 1
        )
