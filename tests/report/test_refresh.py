"""Next year: what a refit changed, and a holdout that is rebalanced."""

import html
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import stats

import jaxglm
from jaxglm import GLM, DataError, FormulaError
from jaxglm.analysis.inference.refit_changes import MOVED, MOVED_IF_ADDED, refit_changes

AREAS = {"A": 1.0, "B": 1.4, "C": 0.8, "D": 1.1}


def year(seed, rows=4000, level=1.0, **areas):
    rng = np.random.default_rng(seed)
    areas = {name: x for name, x in (AREAS | areas).items() if x}
    postcode = rng.integers(0, 24, rows)
    book = pd.DataFrame(
        {
            "area": rng.choice(list(areas), rows),
            "sex": rng.choice(["F", "M"], rows),
            "age": rng.integers(18, 60, rows),
            "postcode": postcode,
            "region": np.array(["north", "south", "west"])[postcode % 3],
            "years": rng.uniform(0.5, 1, rows),
            "times": rng.integers(1, 4, rows),
        }
    )
    rate = level * book["area"].map(areas) * np.exp(np.exp(-book["age"] / 20) + 0.2 * np.sin(postcode))
    return book.assign(claims=rng.poisson(book["years"] * rate), amount=rng.gamma(2, rate))


def fitted(terms, rows, **arguments):
    return GLM(f"claims ~ {terms}", "poisson", exposure="years", **arguments).fit(rows)


def tables(old, new):
    return {change.term: change.table for change in refit_changes(old, new)}


def text_of(path):
    return html.unescape(re.sub(r"\s*(<[^>]*>\s*)+", " ", path.read_text(encoding="utf-8")))


def test_limits_and_tests_agree_with_statsmodels_whatever_the_bases():
    import statsmodels.formula.api as smf

    books = year(0), year(1, C=1.1)
    old, new = fitted("area + age", books[0], base="first"), fitted("area + age", books[1], base="last")
    peers = [smf.poisson("claims ~ area + age", rows, exposure=rows["years"]).fit(disp=0) for rows in books]
    found = tables(old, new)
    area = found["area"].iloc[1:]
    for side, peer in zip(("before", "after"), peers, strict=True):
        close(area[side], np.exp(peer.params.iloc[1:4]))
        close(area[[f"{side}_lower", f"{side}_upper"]], np.exp(peer.conf_int().iloc[1:4]))
    pvalues = 2 * stats.norm.sf(abs(peers[1].params - peers[0].params) / np.hypot(peers[0].bse, peers[1].bse))
    close(area["pvalue"], pvalues[1:4], 1e-4)
    close(area.loc["C", "adjusted_pvalue"], 3 * 3 * pvalues[2], 1e-4)
    # A straight line is one test, at however many points it is drawn.
    close(found["age"]["adjusted_pvalue"].dropna(), min(3 * pvalues[4], 1), 1e-4)
    assert list(found["area"]["verdict"]) == ["", "", MOVED, ""]
    close(found["area"]["exposure"], books[1].groupby("area")["years"].sum())


def test_a_loaded_old_fit_with_other_levels_terms_and_curves(tmp_path):
    old = fitted("area + sex + ns(age, df=3)", year(0), base="first")
    new = fitted("area + region + poly(age, 2)", year(1, A=0, C=1.2, E=1))
    old.save(tmp_path / "old.json")
    found, with_rows = tables(jaxglm.load(tmp_path / "old.json"), new), tables(old, new)
    for term, table in found.items():
        pd.testing.assert_frame_equal(table, with_rows[term], rtol=1e-7)
    assert found["area"]["verdict"].to_dict() == {
        "A": "level gone",
        "B": "",
        "C": MOVED,
        "D": "",
        "E": "new level",
    }
    assert set(found["sex"]["verdict"]) == {"term dropped"} and set(found["region"]["verdict"]) == {
        "new term"
    }
    own = jaxglm.relativities(new, "age")
    close(found["age"][["after", "after_lower", "after_upper"]], own[["relativity", "lower", "upper"]])
    jaxglm.write_report(new, tmp_path / "a.html", against=tmp_path / "old.json", notes="<i>Mine</i>")
    text = text_of(tmp_path / "a.html")
    for words in (
        f"moved: C ({found['area'].loc['C', 'change']:+.1%})",
        "level gone: A",
        "share years",
        "<i>Mine</i>",
    ):
        assert words in text


@pytest.mark.filterwarnings("ignore:Aliased")
def test_the_same_rates_written_in_two_ways_have_the_same_limits():
    old, new = fitted("C(postcode)", year(0)), fitted("region + C(postcode)", year(0))
    for table in tables(old, new).values():
        close(table.filter(like="after"), table.filter(like="before"))
        assert not table["verdict"].str.startswith(MOVED).any()


@pytest.mark.slow
def test_a_random_effects_limits_are_those_of_its_predictions():
    old, new = (fitted("(1 | postcode)", rows) for rows in (year(0).query("postcode != 5"), year(1)))
    table = tables(old, new)["postcode"]
    assert table["verdict"][table["verdict"] != ""].to_dict() == {"5": "new level"}
    own = jaxglm.relativities(new, "postcode")
    close(table["after"], own["relativity"], 1e-4)
    # Its own limits take the other estimates as known, so they are a little narrower.
    widths = (
        np.log(table["after_upper"] / table["after_lower"]) / np.log(own["upper"] / own["lower"]).to_numpy()
    )
    assert widths.between(1, 1.4).all()


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_levels_without_a_standard_error_are_not_tested():
    plain = fitted("area", year(0), base="first")
    empty = year(1).assign(claims=lambda rows: rows["claims"] * (rows["area"] != "C"))
    assert tables(plain, fitted("area", empty))["area"].loc["C", "verdict"] == "no test"
    assert tables(plain, fitted("area", year(1), lasso={"area": 5}))["area"]["pvalue"].isna().all()
    old, new = (fitted("area", year(0), fixed={"area": {"A": 1, "B": x}}) for x in (1.2, 1.5))
    assert tables(old, new)["area"].loc["B", "verdict"] == "set, not estimated"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_a_predictor_that_only_one_fit_has(tmp_path):
    new = fitted("area", year(1), zero_inflation="sex")
    jaxglm.write_report(new, tmp_path / "a.html", against=fitted("area", year(0)))
    for words in ("zero.sex new term", "Only one of the fits has extra zeros", "The models differ"):
        assert words in text_of(tmp_path / "a.html")


def test_a_year_that_is_added_gets_the_sharper_test():
    first = year(0)
    old, new = (
        fitted("area", first, base="first"),
        fitted("area", pd.concat([first, year(1, 1500, C=1.15)]), base="first"),
    )
    assert tables(old, new)["area"].loc["C", "verdict"] == MOVED_IF_ADDED
    assert tables(new, old)["area"].loc["C", "verdict"] == ""


@pytest.mark.slow
def test_few_reports_name_a_level_when_nothing_has_moved():
    named = np.zeros(2)
    for seed in range(0, 80, 2):
        first, second = year(seed, 1000), year(seed + 1, 1000)
        old, *news = (
            fitted("area + sex + C(postcode)", rows) for rows in (first, second, pd.concat([first, second]))
        )
        named += [pd.concat(tables(old, new))["verdict"].str.startswith(MOVED).any() for new in news]
    assert (named <= stats.binom.ppf(0.99, 40, 0.05)).all()


def test_against_is_refused_where_it_would_mislead(tmp_path):
    fit, path = fitted("area", year(0)), tmp_path / "a.html"
    wrong = [
        ({"against": fitted("area", year(0), link="identity")}, "different links"),
        ({"against": jaxglm.RatingPlan(1.0)}, "an earlier fit or its file"),
        ({"counts": "claims"}, "counts= is for the report of a book, and not of a fit"),
        ({"rebalance": True}, "Give one as holdout="),
        ({"rebalance": 1.1, "holdout": year(1)}, "True or False"),
        ({"notes": 3}, "notes="),
    ]
    for arguments, message in wrong:
        with pytest.raises(FormulaError, match=message):
            jaxglm.write_report(fit, path, **arguments)
    assert not path.exists()


def test_a_rebalanced_holdout_is_that_of_the_scaled_predictions(tmp_path):
    fit, later = fitted("area", year(0), replicate="times"), year(1, level=1.3)
    rows = later.loc[later.index.repeat(later["times"])]
    factor = rows["claims"].sum() / fit.predict(rows).sum()
    scaled = pd.Series(factor * fit.predict(rows), rows.index)
    record = jaxglm.holdout(fit, later, rebalance=True)
    close(record[["rebalanced_by", "ratio"]], [factor, 1])
    close(record["loglik"], stats.poisson.logpmf(rows["claims"], scaled).sum())
    close(record["gini"], jaxglm.holdout(fit, later)["gini"])
    table = jaxglm.actual_vs_expected(fit, "sex", later, rebalance=True)
    close(table["expected"], scaled.groupby(rows["sex"].to_numpy()).sum())
    close(table["stderr"], table["expected"] ** -0.5)
    close(table.attrs["rebalanced_by"], factor)
    close(jaxglm.lift(fit, later, rebalance=True)["expected"], factor * jaxglm.lift(fit, later)["expected"])
    close(jaxglm.holdout(fit, rebalance=True)["rebalanced_by"], 1)
    jaxglm.write_report(fit, tmp_path / "a.html", holdout=later, rebalance=True)
    assert f"rebalanced by {factor:.4f}" in text_of(tmp_path / "a.html")
    assert f"{scaled[(rows['area'] == 'B').to_numpy()].sum():,.1f}" in text_of(tmp_path / "a.html")
    with pytest.raises(DataError, match="positive totals"):
        jaxglm.holdout(fit, later.assign(claims=0), rebalance=True)


def test_rebalancing_a_severity_leaves_its_standard_errors():
    fit, later = GLM("amount ~ area", "gamma").fit(year(0)), year(1, level=2)
    tables = [jaxglm.actual_vs_expected(fit, "area", later, rebalance=x) for x in (False, True)]
    close(tables[1]["stderr"], tables[0]["stderr"])


def test_where_scaling_leaves_the_model_only_the_totals_are_given():
    def loglik(eta, claims):
        return claims * eta - jnp.exp(eta)

    later = year(1, level=1.3)
    custom = jaxglm.Likelihood(loglik, {"eta": "area"}, response="claims", mean=lambda eta: jnp.exp(eta))
    for judged in (
        (fitted("area", year(0), link="identity"), later),
        (custom.fit(year(0)), later),
        (jaxglm.Predictions(later, "claims", "years"),),
    ):
        record = jaxglm.holdout(*judged, rebalance=True)
        close(record[["expected", "rebalanced_by"]], jaxglm.holdout(*judged)[["actual", "ratio"]])
        assert not {"deviance", "loglik"} & set(record.index)
        assert jaxglm.lift(*judged, rebalance=True)["stderr"].isna().all()
