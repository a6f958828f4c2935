"""Outcomes that are categories, parameters that are vectors, and a predictor for each level."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from category_models import chances, choice, multinomial, ordered_logit, ordered_probit, ordinal
from helpers import REFERENCE, close, from_r, identical, is_own_fit, same_fit

import jaxglm
from jaxglm import DataError, FitWarning, FormulaError, Likelihood, Param

R = from_r("categories")
TIERS = ["basic", "gold", "plus", "top"]
IN_R_ORDER = ["cut[0]", "cut[1]", "cut[2]", "eta.a[B]", "eta.a[C]", "eta.x"]


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(REFERENCE / "categories.csv")


@pytest.fixture(scope="module")
def chosen(rows):
    return choice().fit(rows)


@pytest.fixture(scope="module")
def rated(rows):
    return ordinal().fit(rows)


@pytest.mark.parametrize(
    ("case", "model"),
    [("logit", ordinal()), ("probit", ordinal(loglik=ordered_probit)), ("weighted", ordinal(replicate="k"))],
)
def test_an_ordinal_model_is_that_of_clm(rows, case, model):
    fit = model.fit(rows)
    close(fit.params[IN_R_ORDER], R[case]["estimate"], 1e-6)
    close(fit.stderr[IN_R_ORDER], R[case]["stderr"], 1e-6)
    close(fit.loglik, R[case]["loglik"], 1e-11)


@pytest.mark.slow
def test_an_ordinal_model_with_random_effects_is_that_of_clmm(rows):
    fit = ordinal("a + x + (1 | g)").fit(rows, quadrature=15)
    close(fit.params[[*IN_R_ORDER, "eta.sd(g)"]], [*R["mixed"]["estimate"], R["mixed"]["sd"]], 0, 1e-5)
    close(fit.stderr[IN_R_ORDER], R["mixed"]["stderr"], 1e-4)
    close(fit.loglik, R["mixed"]["loglik"], 1e-9)


def test_a_multinomial_is_that_of_multinom(rows, chosen):
    expected = R["multinomial"]
    assert list(chosen.params.index[:5]) == [
        *(f"eta[gold].{name}" for name in ("Intercept", "a[B]", "a[C]", "x")),
        "eta[plus].Intercept",
    ]
    close(chosen.params, expected["estimate"], 0, 1e-6)
    close(chosen.stderr, expected["stderr"], 1e-6)
    close(chosen.loglik, expected["loglik"], 1e-11)
    found = chosen.predict(rows[:3].drop(columns="tier"), lambda eta: jax.nn.softmax(eta))
    assert list(found) == TIERS
    close(found, expected["chances"], 1e-6)


def test_a_term_is_tested_across_all_levels_whatever_the_base(rows, chosen):
    table = jaxglm.type3(chosen)
    assert table["df"].to_dict() == {"eta.a": 6, "eta.x": 3}
    close(table.loc["eta.a", "statistic"], R["multinomial"]["statistic_of_a"], 1e-7)
    close(jaxglm.compare(choice("x").fit(rows), chosen)["statistic"], table.loc["eta.a", "statistic"])
    close(jaxglm.type1(chosen).loc["eta.x"], table.loc["eta.x"])
    other = choice(base={"tier": "plus"}).fit(rows)
    assert "eta[basic].x" in other.params and "eta[plus].x" not in other.params
    for test in ("lr", "wald"):
        close(jaxglm.type3(other, test), jaxglm.type3(chosen, test))
    assert jaxglm.rank_terms(chosen, "k").loc["k", "df"] == 3


def test_the_default_base_is_the_largest_level_and_later_fits_keep_it(rows):
    largest = rows.groupby("tier")["k"].sum().idxmax()
    fit = choice(base="largest", replicate="k").fit(rows)
    assert (fit.predict(rows, "eta")[largest] == 0).all()
    thinned = rows[(rows["tier"] != largest) | (rows.index % 4 == 0)]
    assert list(fit.model.fit(thinned).params.index.str.split(".").str[0].unique()) == [
        f"eta[{tier}]" for tier in TIERS if tier != largest
    ]


def test_a_vector_is_predicted_with_limits_for_each_element(rows, rated):
    found = rated.predict(rows[5:8], chances, level=0.9)
    assert list(found["prediction"]) == ["1", "2", "3", "4"] and list(found.index) == [5, 6, 7]
    second = rated.predict(rows[5:8], lambda eta, cut: chances(eta, cut)[1], level=0.9)
    close(found.xs("2", axis=1, level=1), second, 1e-12)
    assert list(rated.predict(rows, lambda eta, x: [eta, x])) == [0, 1]
    close(np.log(rated.predict(rows, lambda eta, cut, rating: chances(eta, cut)[rating])).sum(), rated.loglik)


def test_a_vector_is_one_parameter_of_a_function_of_the_estimates(rated):
    gaps = jaxglm.estimate(rated, lambda p: jnp.diff(p["cut"]))
    close(gaps.iloc[0], jaxglm.estimate(rated, lambda p: p["cut[1]"] - p["cut[0]"]).iloc[0])


def test_levels_are_numbered_in_the_order_of_the_column_or_of_the_list(rows, rated):
    words = ["poor", "fair", "good", "best"]
    worded = rows.assign(rating=np.array(words)[rows["rating"] - 1])
    identical(ordinal(factors={"rating": words}).fit(worded), rated)
    identical(ordinal().fit(worded.astype({"rating": pd.CategoricalDtype(words)})), rated)
    identical(ordinal(columns={"rating": "10 * score"}).fit(rows.rename(columns={"rating": "score"})), rated)
    with pytest.warns(FitWarning, match="order of their text: 'best', 'fair'"):
        ordinal().fit(worded)


def test_a_level_whose_rows_are_all_left_out_is_no_level(rows):
    kept = choice().fit(rows[rows["tier"] != "top"])
    identical(choice(replicate="tier != 'top'").fit(rows), kept)
    identical(choice(missing="drop").fit(rows.assign(x=rows["x"].where(rows["tier"] != "top"))), kept)


def test_a_file_in_parts_gives_the_same_fit_and_predictions(rows, chosen, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxglm.data.source.rows_per_part", lambda *_: 100)
    monkeypatch.setattr("jaxglm.data.source.Source._is_large", lambda *_: True)
    ordered = rows.sort_values("tier", ascending=False)
    fit = choice().fit(ordered, memory_limit="64MB")
    assert len(fit.result.training.problem.encoded.part_counts) == 6
    identical(fit, chosen)


def test_a_saved_fit_keeps_its_levels_and_vectors(rows, chosen, rated, tmp_path):
    for fit, loglik, kind in ((chosen, multinomial, "eta"), (rated, ordered_logit, chances)):
        fit.save(tmp_path / "fit.json")
        loaded = jaxglm.load(tmp_path / "fit.json", loglik)
        assert loaded.model == fit.model
        pd.testing.assert_frame_equal(
            loaded.predict(rows, kind, level=0.9), fit.predict(rows, kind, level=0.9)
        )
        close(jaxglm.type3(loaded, data=rows), jaxglm.type3(fit))


@pytest.mark.parametrize("model", [choice(), ordinal()], ids=["each", "increasing"])
def test_a_member_of_a_batch_is_its_own_fit(rows, model):
    rows = rows.assign(half=rows.index % 2)
    is_own_fit(jaxglm.fit_by(model, rows, "half"), 1, model.fit(rows[1::2]))
    close(jaxglm.fit_many([model], rows).loglik, model.fit(rows).loglik)


def test_a_penalty_on_a_term_is_one_on_each_level(rows):
    shrunk = choice(shrink={"a": 4.0}).fit(rows)
    same_fit(choice(shrink={f"eta[{tier}].a": 4.0 for tier in TIERS[1:]}).fit(rows), shrunk)
    own = choice(shrink={"eta[top].a": 1.0, "eta.a": 4.0}).fit(rows)
    assert own.model.shrink == {"eta[gold].a": 4.0, "eta[plus].a": 4.0, "eta[top].a": 1.0}
    assert len(jaxglm.penalty_path(choice(lasso={"a": 1.0}), rows, None, steps=3).params) == 3


def test_a_coefficient_in_params_is_that_of_each_level(rows):
    params = {"eta[top].x": Param(0.5, fixed=True), "eta.x": Param(0.25, fixed=True)}
    fit = choice(params=params).fit(rows)
    assert fit.params[[f"eta[{tier}].x" for tier in TIERS[1:]]].tolist() == [0.25, 0.25, 0.5]


def test_reml_is_refused_as_it_would_favour_one_level(rows):
    with pytest.raises(FormulaError, match="reml=True.*each="):
        choice("x + (1 | g)").fit(rows, reml=True)


@pytest.mark.slow
def test_smooths_of_all_levels_have_one_test_that_allows_for_their_correlation(rows, chosen):
    straight = choice("a + s(x)", shrink={"s(x)": 1e9}).fit(rows)
    close(jaxglm.type3(straight, "wald").loc["eta.s(x)"], jaxglm.type3(chosen, "wald").loc["eta.x"], 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_each_level_has_its_own_random_effect(rows):
    def by_hand(gold, plus, tier):
        return jnp.where(tier == 1, gold, jnp.where(tier == 2, plus, 0)) - jnp.log1p(
            jnp.exp(gold) + jnp.exp(plus)
        )

    rows = rows.assign(tier=rows["rating"].clip(2, 4) - 2)
    fit = choice("x + (1 | g)").fit(rows, quadrature=1)
    expected = Likelihood(by_hand, dict.fromkeys(["gold", "plus"], "x + (1 | g)")).fit(rows, quadrature=1)
    assert fit.params["eta[2].sd(g)"] > 0.3
    close(fit.params, expected.params, 1e-6, 1e-8)


def test_elements_that_would_cross_meet_on_the_bound_of_their_order(rows):
    def means(mu, a, x):
        return -((x - mu[a]) ** 2) / 2

    rows = rows.assign(x=rows["x"] + rows["a"].map({"A": 0, "B": 3, "C": 2}))
    with pytest.warns(FitWarning, match=r"mu\[1\] = mu\[2\], on the bound of their order"):
        fit = Likelihood(means, params={"mu": Param(0, size=3, increasing=True)}, factors=["a"]).fit(rows)
    close(fit.params, rows.groupby(rows["a"] > "A")["x"].mean().to_numpy()[[0, 1, 1]])
    assert list(fit.table()["status"]) == ["", "bound", "bound"]


def test_one_element_may_be_fixed_in_place_of_the_intercept(rows, rated):
    params = {"cut": Param(0, size=3, increasing=True), "cut[0]": Param(0, fixed=True)}
    fit = dataclasses.replace(ordinal(), params=params).fit(rows)
    close(fit.loglik, rated.loglik, 1e-11)
    close(fit.params["eta.Intercept"], -rated.params["cut[0]"])


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (
            lambda: ordinal(params={"cut": Param(0, size=2, increasing=True)}),
            DataError,
            "index that is out of",
        ),
        (lambda: ordinal(loglik=lambda eta, cut, rating: cut - eta), FormulaError, r"shape \(3,\). Pick an"),
        (
            lambda: ordinal(loglik=lambda eta, cut, rating: cut @ jnp.ones(4)),
            FormulaError,
            "cut has 3 elements",
        ),
        (
            lambda: ordinal(factors={"rating": [1, 2, 3]}),
            DataError,
            "has the level '4', which the model lacks",
        ),
        (lambda: ordinal(factors={"rating": range(1, 6)}), DataError, "no rows at the level '5'"),
        (lambda: ordinal(factors=["ratin"]), FormulaError, "factors= names 'ratin'"),
        (lambda: ordinal(factors=["eta"]), FormulaError, "'eta' is in factors= and is also predictors="),
        (lambda: ordinal(factors={"rating": [1, 1.0]}), FormulaError, "twice"),
        (lambda: ordinal(params={"cut[3]": 2.0}), FormulaError, r"'cut\[3\]', which is not a parameter"),
        (lambda: choice(each={"tier": "eta"}), FormulaError, "each= names 'tier'|is also"),
        (lambda: choice(base={"tier": "tin"}), FormulaError, "base= names the level 'tin'"),
        (lambda: choice(columns={"tier": "x"}), DataError, "2 to 100 levels"),
        (lambda: Likelihood(lambda eta, tier: eta * tier, {"eta": "x"}), DataError, r"factors=\['tier'\]"),
        (lambda: Param([0, 1], size=3), FormulaError, "or a list of 3"),
        (lambda: Param([1, 0], size=2, increasing=True), FormulaError, "above the one before"),
        (lambda: Param(0, increasing=True), FormulaError, "size="),
        (lambda: Param(0, size=0), FormulaError, "whole number from 1"),
    ],
)
def test_bad_input_is_refused(rows, model, error, message):
    with pytest.raises(error, match=message):
        model().fit(rows)


def test_new_and_empty_levels_and_a_start_out_of_order_are_refused(rows, chosen):
    with pytest.raises(DataError, match="'tier' has the level 'tin'"):
        jaxglm.holdout(chosen, rows.replace("top", "tin"))
    with pytest.raises(DataError, match="no rows at the level 'tin'"):
        choice().fit(rows.astype({"tier": pd.CategoricalDtype(["tin", *TIERS])}))
    with pytest.raises(FormulaError, match=r"cut\[0\] = 5 is above cut\[1\]"):
        ordinal().fit(rows, start={"cut[0]": 5})


@pytest.mark.parametrize("bounds", [(None, None), (2.0, None), (None, 2.0), (1.9, 2.3)])
def test_an_increasing_vector_starts_spread_out_within_its_bounds(bounds):
    model = Likelihood(lambda v: v[0], params={"v": Param(2.0, *bounds, size=5, increasing=True)})
    starts = [param.start for param in model.spec.params.values()]
    assert (np.diff([bounds[0] or -np.inf, *starts, bounds[1] or np.inf]) > 0).all()


def test_the_mean_of_a_factor_is_of_its_own_numbers_or_else_of_its_codes(rows):
    for outcomes, first in ((rows["rating"], 1), (rows["rating"].map(dict(enumerate("abcd", 1))), 0)):
        levels = {"rating": sorted(set(outcomes))}
        model = ordinal(
            factors=levels, mean=lambda eta, cut, first=first: chances(eta, cut) @ (jnp.arange(4.0) + first)
        )
        record = jaxglm.holdout(model.fit(rows.assign(rating=outcomes)), rows.assign(rating=outcomes))
        assert record["actual"] == (rows["rating"] - 1 + first).sum()
        close(record["ratio"], 1, 0.01)
