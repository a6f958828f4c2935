"""Tests, limits, sandwich errors and merging. The R calls are in reference/analysis.json."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import as_printed, close, from_r, misspecified
from public_models import FRENCH_GLM1, french_motor

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, Likelihood, Param, compare, type1, type3
from jaxglm.engine import rows as kernels

R = {name: np.array(case["value"], float) for name, case in from_r("analysis").items()}
POISSON = GLM("count ~ a + b + x", "poisson", exposure="e", base="first")
GAMMA = GLM("amount ~ a + b + x", "gamma", weights="w", scale="pearson", base="first")


def poisson(terms, **arguments):
    return GLM(f"count ~ {terms}", "poisson", exposure="e", **arguments)


def by_refit(data, large, small):
    return 2 * (large.fit(data).loglik - small.fit(data).loglik)


def test_type1_is_rs_anova(book):
    close(
        type1(POISSON.fit(book))[["df", "statistic", "deviance", "pvalue"]],
        R["type1_poisson"][:, [0, 1, 3, 4]],
    )
    close(
        type1(GAMMA.fit(book))[["df", "fall", "deviance", "f", "f_pvalue"]],
        R["type1_gamma"][:, [0, 1, 3, 4, 5]],
    )
    by_ml = GLM("amount ~ a + b + x", "gamma", weights="w").fit(book)
    close(type1(by_ml, "f")[["statistic", "pvalue"]], R["type1_gamma"][:, 4:])


def test_the_french_sequential_deviances():
    table = type1(FRENCH_GLM1.fit(french_motor()[0]))
    as_printed(table["statistic"], "154.1 4818.8 977.5 3815.2 59.1 59.5 123.4 169.4 0.2")


@pytest.mark.parametrize("base", ["largest", "last"])
@pytest.mark.parametrize("terms", [name.removeprefix("type3 ") for name in R if name.startswith("type3 ")])
def test_type3_is_cars_with_sum_contrasts(book, terms, base):
    fit = GLM(f"count ~ {terms}", "poisson", base=base).fit(book.assign(old=book["age"] > 50))
    close(type3(fit)[["statistic", "df", "pvalue"]], R[f"type3 {terms}"])


def test_type3_wald_and_f(book):
    close(type3(GLM("count ~ a * b + x", "poisson").fit(book), "wald"), R["type3_wald"])
    close(type3(GLM("amount ~ a * b", "gamma").fit(book), "f"), R["type3_gamma_f"][:, 1:])


def test_an_ml_scale_is_estimated_afresh(book):
    close(type3(GLM("amount ~ a + b + x", "gamma").fit(book))["statistic"], R["type3_gamma_ml"].ravel())
    close(
        type3(GLM("spread ~ a + b", "negative_binomial").fit(book))["statistic"],
        R["type3_negative_binomial"].ravel(),
    )


def test_dispersion_terms_are_tested_too(book):
    def model(mean="a + x", spread="b + x"):
        return GLM(f"loss ~ {mean}", "tweedie", counts="claims", dispersion=spread)

    table = type3(model().fit(book))
    assert list(table.index) == ["a", "x", "phi.b", "phi.x"]
    smaller = [model("x"), model("a"), model(spread="x"), model(spread="b")]
    close(table["statistic"], [by_refit(book, model(), small) for small in smaller])
    close(
        type1(model().fit(book)).loc["phi.b", "statistic"],
        by_refit(book, model(spread="b"), model(spread="1")),
    )


@pytest.mark.filterwarnings("ignore:No finite estimate", "ignore:Aliased")
def test_terms_that_are_separated_or_aliased(book):
    book.loc[book["a"] == "D", "count"] = 0
    book["zone"] = book["b"] + (book["age"] > 50).astype(str)
    table = type3(poisson("a + b + zone + x").fit(book))
    assert list(table["df"]) == [3, 0, 3, 1]
    rest = ["b + zone + x", "a + zone + x", "a + b + x", "a + b + zone"]
    close(
        table["statistic"], [by_refit(book, poisson("a + b + zone + x"), poisson(t)) for t in rest], atol=1e-8
    )
    steps = ["1", "x", "x + a", "x + a + b"]
    close(
        type1(poisson(steps[-1]).fit(book))["statistic"],
        2 * np.diff([poisson(t).fit(book).loglik for t in steps]),
    )


@pytest.mark.filterwarnings("ignore:Aliased")
def test_an_empty_cell_leaves_the_main_effects_untested(book):
    data = book.query("not (a == 'D' and b == 'w')")
    with pytest.warns(FitWarning, match="has no Type 3 test"):
        table = type3(poisson("a * b").fit(data))
    close(table.loc["a:b", ["df", "statistic"]], [5, by_refit(data, poisson("a * b"), poisson("a + b"))])
    assert table["statistic"].isna().tolist() == [True, True, False]


def test_tests_keep_the_constraints_on_other_terms(book):
    arguments = {"monotone": {"a": "increasing"}, "fixed": {"b": {"u": 1, "v": 1.2}}}
    table = type3(poisson("a + b + x", **arguments).fit(book))
    close(
        table.loc["x", "statistic"],
        by_refit(book, poisson("a + b + x", **arguments), poisson("a + b", **arguments)),
    )
    shrunk = poisson("C(policy) + x", shrink={"policy": 10}).fit(book)
    close(type3(shrunk)["df"].sum() + 1, (shrunk.aic + 2 * shrunk.loglik) / 2)


def test_refits_compile_nothing_new(book):
    fit = POISSON.fit(book)
    compiled = kernels.row_derivatives._cache_size()
    type3(fit), type1(fit), jaxglm.profile_limits(fit, "x"), jaxglm.merge_levels(fit)
    assert kernels.row_derivatives._cache_size() == compiled


def test_compare(book):
    small, large = GLM("amount ~ b", "gamma", weights="w", scale="pearson").fit(book), GAMMA.fit(book)
    close(compare(small, large)[["df", "f", "f_pvalue"]], R["compare_f"][:, [2, 4, 5]])
    restricted = poisson("a + b", groups={"b": [["v", "w"]]}, offset="0.1 * x", base="last").fit(book)
    close(compare(restricted, POISSON.fit(book), "wald"), R["compare_wald"][:, 1:])
    close(
        compare(restricted, POISSON.fit(book))["statistic"],
        2 * (POISSON.fit(book).loglik - restricted.loglik),
    )


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        (poisson("age"), poisson("ns(age, df=3)"), 2),
        (poisson("trials"), poisson("C(trials)"), 6),
        (poisson("0 + a"), poisson("a * x"), 4),
        (GLM("spread ~ a", "poisson"), GLM("spread ~ a", "negative_binomial"), 1),
        (GLM("loss ~ a", jaxglm.Tweedie(1.5)), GLM("loss ~ a", "tweedie"), 1),
        (GLM("amount ~ a", "gamma"), GLM("amount ~ a", "gamma", dispersion="b"), 2),
        (GLM("amount ~ a", "gamma", scale=0.2), GLM("amount ~ a", "gamma"), 1),
    ],
)
@misspecified
def test_models_that_are_nested_however_they_are_written(book, small, large, df):
    fits = small.fit(book), large.fit(book)
    close(compare(*fits)[["df", "statistic"]], [[df, 2 * (fits[1].loglik - fits[0].loglik)]])
    if large.family != "negative_binomial":
        assert compare(*fits, "wald")["df"].item() == df


@misspecified
def test_compare_refuses(book):
    large = POISSON.fit(book)
    for other, message in [
        (poisson("age"), "cannot reproduce age"),
        (poisson("a", offset="log(w)"), "offsets"),
        (poisson("a", link="identity"), "links differ"),
        (poisson("a * b + x"), "cannot reproduce"),
        (POISSON, "nothing to test"),
    ]:
        with pytest.raises(FormulaError, match=message):
            compare(other.fit(book), large)
    for data in (book[1:], book[::-1], book.assign(count=book["spread"])):
        with pytest.raises(DataError, match="not on the same rows"):
            compare(poisson("a").fit(data), large)


def test_compare_custom_likelihoods(book):
    def gamma(eta, phi, amount):
        return jaxglm.densities.gamma(amount, jnp.exp(eta), phi)

    large = Likelihood(gamma, {"eta": "a + b"}, {"phi": Param(1, 0)}).fit(book)
    small = Likelihood(gamma, {"eta": "a"}, {"phi": Param(0.2, fixed=True)}).fit(book)
    glm = GLM("amount ~ a", "gamma", scale=0.2).fit(book)
    expected = compare(glm, GLM("amount ~ a + b", "gamma").fit(book))
    close(compare(small, large), expected)
    close(compare(glm, large, assume_nested=True), expected)
    with pytest.raises(FormulaError, match="assume_nested"):
        compare(glm, large)
    assert (
        jaxglm.merge_levels(large).groups
        == jaxglm.merge_levels(GLM("amount ~ a + b", "gamma").fit(book)).groups
    )


@pytest.mark.parametrize(("model", "name"), [(POISSON, "poisson"), (GAMMA, "gamma")])
def test_profile_limits_and_sandwiches(book, model, name):
    fit = model.fit(book, information="expected")
    close(jaxglm.profile_limits(fit)[["lower", "upper"]], R[f"confint_{name}"], atol=1e-7)
    close(jaxglm.robust(fit).stderr, R[f"hc0_{name}"].ravel())
    clustered = jaxglm.robust(jaxglm.robust(fit), "policy")
    close(clustered.stderr, R[f"cluster_{name}"].ravel())
    close(type3(clustered).loc["x", "statistic"], clustered.table().loc["x", "chi_square"])
    assert "clustered by policy" in clustered.summary()


def test_sandwiches_of_replicates_and_of_custom_likelihoods(book):
    repeated = book.loc[book.index.repeat(book["trials"])]
    own = Likelihood(
        lambda eta, count, e: count * eta - e * jnp.exp(eta),
        {"eta": "a + b + x"},
        replicate="trials",
        base="first",
    )
    for cluster in (None, "policy"):
        close(
            jaxglm.robust(own.fit(book), cluster).stderr, jaxglm.robust(POISSON.fit(repeated), cluster).stderr
        )
    double = GLM("amount ~ a", "gamma", dispersion="b").fit(book.assign(row=range(400)))
    close(jaxglm.robust(double, "row").cov, jaxglm.robust(double).cov * 400 / 399, 1e-6, 1e-12)


def test_differences_are_the_fits_with_each_other_base(book):
    table = jaxglm.differences(POISSON.fit(book), "a")
    assert len(table) == 6
    for (level, against), row in table.iterrows():
        close(
            row, poisson("a + b + x", base={"a": against}).fit(book).table().loc[f"a[{level}]", table.columns]
        )


def test_merging_follows_the_procedure(book):
    model = poisson("C(trials) + a")
    merged = jaxglm.merge_levels(model.fit(book))
    first = pd.concat([jaxglm.differences(model.fit(book), term) for term in ("trials", "a")])["chi_square"]
    close(merged.steps["statistic"].iloc[0], first.min())
    assert {*merged.steps.iloc[0][["first", "second"]]} == {*first.idxmin()}
    assert (merged.steps["pvalue"] > 0.05).all()
    assert all((jaxglm.differences(merged.fit, term)["pvalue"] <= 0.05).all() for term in ("trials", "a"))
    close(poisson("C(trials) + a", groups=merged.groups).fit(book).params, merged.fit.params)
    assert len(merged.fit.params) == 11 - len(merged.steps)


def test_ordered_factors_merge_only_neighbours():
    data = pd.DataFrame({"band": [1, 2, 3, 4], "e": 1000.0, "count": [100, 200, 101, 104]})
    fit = poisson("C(band)").fit(data)
    assert jaxglm.merge_levels(fit).groups == {"band": [["1", "3", "4"]]}
    assert jaxglm.merge_levels(fit, ordered="band").groups == {"band": [["3", "4"]]}


def test_merging_mends_a_level_with_no_claims(book):
    book.loc[book["a"] == "D", "count"] = 0
    with pytest.warns(FitWarning):
        fit = POISSON.fit(book)
    merged = jaxglm.merge_levels(fit, terms="a")
    assert (
        list(merged.steps.iloc[0][["first", "second"]]) == ["C", "D"] and np.isfinite(merged.fit.params).all()
    )


def test_merging_in_the_dispersion_and_in_interactions(book):
    assert jaxglm.merge_levels(GLM("amount ~ b", "gamma", dispersion="b").fit(book)).groups["phi.b"] == [
        ["u", "w"]
    ]
    fit = poisson("a * b").fit(book)
    step = jaxglm.merge_levels(fit, 1e-4, terms="a").steps.iloc[0]
    grouped = poisson("a * b", groups={"a": [[step["first"], step["second"]]]}).fit(book)
    close(step[["df", "statistic", "pvalue"]], compare(grouped, fit, "wald").iloc[0])


@pytest.mark.parametrize(
    "analysis", [type1, type3, jaxglm.robust, jaxglm.merge_levels, jaxglm.profile_limits, jaxglm.residuals]
)
def test_a_loaded_fit_asks_for_its_data(book, tmp_path, analysis):
    fit = POISSON.fit(book)
    fit.save(tmp_path / "model.json")
    loaded = jaxglm.load(tmp_path / "model.json")
    with pytest.raises(DataError, match="Pass them as data="):
        analysis(loaded)
    with pytest.raises(DataError, match="this is other data"):
        analysis(loaded, data=book.assign(count=book["spread"]))
    results = analysis(loaded, data=book), analysis(fit)
    close(*(getattr(getattr(result, "fit", result), "stderr", result) for result in results), atol=1e-9)


@pytest.mark.filterwarnings("ignore:Aliased")
def test_a_wald_test_leaves_out_what_other_columns_repeat(book):
    book["zone"] = book["b"] + (book["age"] > 50).astype(str)
    table = type3(poisson("b + zone + x").fit(book), "wald")
    assert list(table["df"]) == [0, 3, 1]
    close(
        table.loc["zone"], compare(poisson("b + x").fit(book), poisson("zone + x").fit(book), "wald").iloc[0]
    )


@pytest.mark.filterwarnings("ignore:No finite estimate")
def test_the_one_limit_of_a_level_with_no_claims():
    data = pd.DataFrame({"zone": ["p", "q"], "e": [100.0, 300.0], "count": [40, 0]})
    limits = jaxglm.profile_limits(poisson("zone").fit(data), "zone[q]").iloc[0]
    # Given the total, all 40 claims fall in p with the chance (100 / (100 + 300 r)) ** 40.
    close(limits, [-np.inf, -np.inf, np.log(np.expm1(3.841458821 / 80) / 3)])


def test_merging_under_bounds_and_shrinkage(book):
    free = jaxglm.merge_levels(POISSON.fit(book), 0.001, terms="a").groups
    assert (
        jaxglm.merge_levels(
            poisson("a + b + x", bounds={"a": (0.01, 100)}).fit(book), 0.001, terms="a"
        ).groups
        == free
        != {}
    )
    with pytest.warns(FitWarning, match="No levels of a can merge"):
        jaxglm.merge_levels(poisson("a", shrink={"a": 5}).fit(book), terms="a")


def test_likelihoods_of_different_outcomes_are_not_compared(book):
    fits = (GLM("loss ~ a", jaxglm.Tweedie(1.5), counts=counts).fit(book) for counts in (None, "claims"))
    with pytest.raises(DataError, match="different outcomes"):
        compare(*fits, assume_nested=True)


def test_wald_tests_of_a_loaded_fit_with_an_aliased_term(book, tmp_path):
    with pytest.warns(FitWarning, match="Aliased"):
        fit = poisson("a + b + x + I(2 * x)").fit(book)
    fit.save(tmp_path / "model.json")
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        close(type3(jaxglm.load(tmp_path / "model.json"), "wald", data=book), type3(fit, "wald"))
