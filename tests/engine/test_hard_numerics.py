"""Data on which other fitters go wrong, or stop with a wrong answer."""

import numpy as np
import optax
import pandas as pd
import pytest
from helpers import as_printed, close, misspecified, same_fit

import jaxglm
from jaxglm import GLM, ConvergenceError, DataError, FitWarning


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("amount", "gamma")])
@pytest.mark.parametrize(("scale", "shift"), [(1e3, 0), (1e9, 0), (1e-9, 0), (1e3, 1e9)])
def test_the_units_of_a_column_do_not_matter(book, response, family, scale, shift):
    model = GLM(f"{response} ~ a + x", family)
    plain, raw = model.fit(book), model.fit(book.assign(x=book["x"] * scale + shift))
    close([raw.params["x"] * scale, raw.stderr["x"] * scale], [plain.params["x"], plain.stderr["x"]])
    close(raw.loglik, plain.loglik, 1e-10)


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
@pytest.mark.parametrize("family", ["gamma", "normal"])
@pytest.mark.parametrize("unit", [1e-8, 1e12])
def test_the_units_of_the_response_do_not_matter(book, family, link, unit):
    model = GLM("amount ~ a + x", family, link=link)
    plain, scaled = model.fit(book), model.fit(book.assign(amount=book["amount"] * unit))
    close(scaled.predict(book) / unit, plain.predict(book), 1e-9)
    close(scaled.table()["chi_square"].iloc[1:], plain.table()["chi_square"].iloc[1:])


def test_gamma_with_shape_a_tenth():
    rng = np.random.default_rng(3)
    x = rng.normal(size=4000)
    data = pd.DataFrame({"x": x, "y": rng.gamma(0.1, 10 * np.exp(8 + 0.5 * x))})
    fit = GLM("y ~ x", "gamma").fit(data)
    score = np.c_[np.ones(len(x)), x].T @ (data["y"] / fit.predict(data) - 1)
    close(score, [0, 0], atol=1e-7)
    close(fit.dispersion, 10, 0.05)


@pytest.mark.parametrize("power", [0.5, 1, -1])
def test_tweedie_with_an_offset_and_a_power_link_starts_inside_its_domain(power):
    rng = np.random.default_rng(1)
    x, offset = rng.uniform(0, 1, 1000), rng.uniform(-4, 0, 1000)
    mu = (5 + 2 * x + offset) ** (1 / power)
    y = rng.gamma(rng.poisson(2 * np.sqrt(mu)), np.sqrt(mu) / 2)
    model = GLM("y ~ x", jaxglm.Tweedie(1.5), link=jaxglm.PowerLink(power), offset="o", scale="pearson")
    fit = model.fit({"x": x, "o": offset, "y": y})
    assert (np.abs(fit.params - [5, 2]) < 3.5 * fit.stderr).all()


@pytest.mark.parametrize("level", ["A", "B"])
@pytest.mark.parametrize("base", ["largest", "first"])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", "poisson"),
        ("flag", "binomial"),
        ("spread", "negative_binomial"),
        ("loss", jaxglm.Tweedie(1.5)),
    ],
)
def test_a_level_with_no_claims(book, response, family, base, level):
    book.loc[book["a"] == level, response] = 0
    model = GLM(f"{response} ~ a + b + x", family, base={"b": "u"} if base == "largest" else base)
    with pytest.warns(FitWarning) as caught:
        fit = model.fit(book)
    message = next(str(w.message) for w in caught if "No finite estimate" in str(w.message))
    assert all(word in message for word in (f"a[{level}]", "groups", "shrink"))
    assert "No finite estimate" in fit.summary()
    without = model.fit(book[book["a"] != level])
    close(fit.params[without.params.index], without.params)
    close(fit.stderr[without.params.index], without.stderr)
    close([fit.loglik, fit.df_resid], [without.loglik, without.df_resid])
    assert fit.params[f"a[{level}]"] == -np.inf
    assert (fit.predict(book)[book["a"] == level] == 0).all()


@pytest.mark.parametrize("shift", [0, 1000])
def test_a_numeric_column_that_separates_the_zeros(book, shift):
    book["z"] = shift + np.where((book["count"] == 0) & (book.index % 2 == 0), book["x"] + 0.01, 0)
    with pytest.warns(FitWarning, match="No finite estimate exists for .*z"):
        fit = GLM("count ~ a + z + x", "poisson", base="first").fit(book)
    without = GLM("count ~ a + x", "poisson", base="first").fit(book[book["z"] == shift])
    close(fit.params[without.params.index[1:]], without.params.iloc[1:])
    close(fit.predict(book), np.where(book["z"] == shift, without.predict(book), 0))


@pytest.mark.parametrize("more", [{"dispersion": "b"}, {"zero_inflation": "1"}])
def test_a_numeric_column_that_separates_the_zeros_beside_a_second_predictor(book, more):
    book["count"] *= np.random.default_rng(0).poisson(2, len(book))
    book["z"] = np.where((book["count"] == 0) & (book.index % 4 == 0), book["x"] + 0.01, 0)
    family = "negative_binomial" if "dispersion" in more else "poisson"
    with pytest.warns(FitWarning, match="No finite estimate exists for z"):
        fit = GLM("count ~ a + z", family, base="first", **more).fit(book)
    without = GLM("count ~ a", family, base="first", **more).fit(book[book["z"] == 0])
    close(fit.params.drop("z"), without.params)


def test_separation_that_takes_two_factors(book):
    # Every claim-free cell here has a level that also has claims, so no one level gives it away.
    data = book[(book["a"] != "A") | (book["b"] != "w")].copy()
    data = data[(data["b"] != "u") | (data["a"] == "A")]
    data.loc[(data["a"] == "A") & (data["b"] == "v"), "count"] = 0
    with pytest.warns(FitWarning, match="No finite estimate"):
        fit = GLM("count ~ a + b", "poisson").fit(data)
    separated = ((data["a"] == "A") & (data["b"] == "v")).to_numpy()
    assert (fit.predict(data)[separated] == 0).all()
    close(fit.predict(data).sum(), data["count"].sum(), 1e-10)


def test_an_interaction_cell_with_no_claims(book):
    for a, b in (("B", "u"), ("D", "w")):
        data = book.assign(count=book["count"].mask((book["a"] == a) & (book["b"] == b), 0))
        with pytest.warns(FitWarning, match="No finite estimate"):
            fit = GLM("count ~ a * b", "poisson").fit(data)
        close(fit.predict(data), data.groupby(["a", "b"])["count"].transform("mean"))


def test_complete_separation_of_a_binary_response(book):
    book["flag"] = (book["x"] > 1).astype(int)
    with pytest.warns(FitWarning, match="No finite estimate exists for .*x"):
        fit = GLM("flag ~ x", "binomial").fit(book)
    assert (fit.predict(book) == book["flag"]).all()
    assert "no finite estimate" in fit.summary()


@pytest.mark.parametrize(
    ("terms", "aliased", "plain"),
    [
        ("x + x2 + a", ["x2"], "x + a"),
        ("x2 + x + a", ["x"], "x + a"),
        ("a + region", ["region[south]"], "a"),
        ("region + a", ["a[D]"], "a"),
        ("x + one", ["one"], "x"),
    ],
)
@misspecified
def test_aliased_columns_go_in_the_order_written(book, terms, aliased, plain):
    book = book.assign(x2=2 * book["x"], one=7.0, region=np.where(book["a"] < "C", "north", "south"))
    with pytest.warns(FitWarning, match="Aliased"):
        fit = GLM(f"count ~ {terms}", "poisson", base="first").fit(book)
    table, full_rank = fit.table(), GLM(f"count ~ {plain}", "poisson").fit(book)
    assert list(table.index[table["status"] == "aliased"]) == aliased
    assert (table.loc[aliased, ["df", "estimate"]] == 0).all(axis=None)
    close(fit.predict(book, level=0.9), full_rank.predict(book, level=0.9))
    close([fit.aic, fit.df_resid], [full_rank.aic, full_rank.df_resid], 1e-12)


def test_an_empty_interaction_cell_is_aliased_and_scoring_it_warns(book):
    empty = (book["a"] == "D") & (book["b"] == "w")
    with pytest.warns(FitWarning, match=r"Aliased.*a\[D\]:b\[w\]"):
        fit = GLM("count ~ a * b", "poisson").fit(book[~empty])
    close(fit.predict(book[~empty]), book[~empty].groupby(["a", "b"])["count"].transform("mean"))
    with pytest.warns(FitWarning, match="does not determine"):
        fit.predict(book[empty])


@pytest.mark.parametrize(
    ("information", "errors"), [("observed", "2.067 0.849"), ("expected", "1.977 0.814")]
)
def test_observed_and_expected_information(information, errors):
    fit = GLM("y ~ x", "poisson", link="identity").fit(
        {"x": [1, 2, 3, 4], "y": [2, 3, 5, 4]}, information=information
    )
    as_printed(fit.stderr, errors)
    assert f"{information} information" in fit.summary()


def test_a_fit_that_does_not_converge_raises(book):
    with pytest.raises(ConvergenceError, match="max_iterations") as caught:
        GLM("count ~ a + x", "poisson").fit(book, max_iterations=1)
    assert "limit" in caught.value.reason
    assert caught.value.state["x"] != 0


def test_a_mean_pressed_against_zero_rests_there():
    with pytest.warns(FitWarning, match="edge of its range"):
        fit = GLM("y ~ x", "poisson", link="identity").fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 0, 0, 1, 4, 9]})
    close(fit.params, [0, 14 / 15], atol=1e-8)


def test_counts_without_overdispersion_give_the_poisson_fit(book):
    with pytest.warns(FitWarning, match="dispersion is 0"):
        fit = GLM("flag ~ a + x", "negative_binomial").fit(book)
    same_fit(fit, GLM("flag ~ a + x", "poisson").fit(book))
    assert fit.dispersion == 0
    assert "k (variance" in fit.summary()


@pytest.mark.parametrize(("family", "link"), [("normal", "identity"), ("gamma", "identity")])
def test_an_exact_fit_has_no_error(book, family, link):
    with pytest.warns(FitWarning, match="exactly"):
        fit = GLM("I(1 + 2 * x) ~ x", family, link=link).fit(book)
    close(fit.params, [1, 2], 1e-12)
    close(fit.stderr, [0, 0])
    assert "exactly" in fit.summary()


def test_no_degrees_of_freedom(book):
    with pytest.raises(DataError, match="no degrees of freedom.*weights="):
        GLM("amount ~ a + x", "gamma", replicate="w / 1000").fit(book)
    with pytest.raises(DataError, match="no degrees of freedom"):
        GLM("y ~ x", "normal").fit({"x": [1, 2], "y": [1, 3]})
    close(GLM("y ~ x", "poisson").fit({"x": [1, 2], "y": [1, 3]}).deviance, 0, atol=1e-12)


@misspecified
def test_levels_whose_rates_differ_by_twenty_orders_of_magnitude():
    data = pd.DataFrame(
        {"g": list("aabbcc"), "y": [1, 2, 3, 5, 1e9, 3e9], "e": [1e10, 1e10, 1, 1, 1e-3, 1e-3]}
    )
    close(GLM("y ~ g", "poisson", exposure="e").fit(data).predict(data), [1.5, 1.5, 4, 4, 2e9, 2e9])


@pytest.mark.parametrize(
    "optimizer", ["lbfgs", optax.adam(optax.exponential_decay(0.05, 100, 0.5)), optax.sgd(0.5)]
)
def test_other_optimisers_reach_the_same_fit(book, optimizer):
    model = GLM("count ~ a + b + age", "poisson", exposure="e")
    same_fit(model.fit(book, optimizer=optimizer), model.fit(book))


def test_an_optimiser_that_goes_nowhere_is_an_error(book):
    with pytest.raises(ConvergenceError, match="learning rate"):
        GLM("count ~ a", "poisson").fit(book, optimizer=optax.sgd(1e-12), max_iterations=20)


def test_starts(book):
    model = GLM("count ~ a + b + age", "poisson", exposure="e")
    fit = model.fit(book)
    assert "after 0 iterations" in model.fit(book, start=fit).summary()
    for wild in (-40, 40):
        same_fit(model.fit(book, start={"Intercept": wild, "age": 1}), fit)
    with pytest.raises(jaxglm.FormulaError, match="Did you mean 'Intercept'"):
        model.fit(book, start={"intercept": 0})
