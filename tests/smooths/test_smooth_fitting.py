"""Fitting smooths: identities, constraints, bad input, and rows that are not in memory."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, misspecified, same_fit
from smooth_models import PAIRS, PAIRS_WITH_ROWS, counts, curved

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError

pytestmark = misspecified
ROWS = curved()


def same_rates(one, other, rtol=1e-6, rows=ROWS):
    close(one.predict(rows), other.predict(rows), rtol)


def test_the_ends_of_the_strength_are_a_free_spline_and_a_line():
    knots = np.quantile(ROWS["age"].unique(), [0.25, 0.5, 0.75]).tolist()
    free = counts("s(age, k=5)", shrink={"age": 0}).fit(ROWS)
    same_rates(free, counts(f"ns(age, knots={knots})").fit(ROWS))
    straight = counts("s(age)", shrink={"age": 1e13}).fit(ROWS)
    same_rates(straight, counts("age").fit(ROWS))
    close([free.edf["s(age, k=5)"], straight.edf["s(age)"]], [4, 1])


def test_the_summary_hides_the_basis_and_aic_counts_effective_df():
    fit = counts("a + s(age) + te(u, v)").fit(ROWS)
    sections = {section.title: section for section in fit.summary().sections}
    assert [row[0] for row in sections["Smooths"].rows] == ["s(age)", "te(u, v)"]
    assert not any("s(age)" in row[0] for row in sections["Estimates"].rows)
    assert list(fit.edf.index) == ["Intercept", "a", "s(age)", "te(u, v)"]
    close(fit.aic, 2 * fit.edf.sum() - 2 * fit.loglik)
    close(fit.df_resid, len(ROWS) - fit.edf.sum())
    assert fit.table().loc[lambda table: table.index.str.startswith("s(age)"), "pvalue"].isna().all()


def test_units_order_and_repeated_rows_change_nothing():
    model = counts("s(x) + te(u, v)")
    repeated = ROWS.loc[ROWS.index.repeat(ROWS["w"])].sample(frac=1, random_state=0)
    moved = repeated.assign(x=2000 - 1e-3 * repeated["x"], u=1e9 * repeated["u"])
    fit = counts("s(x) + te(u, v)", replicate="w").fit(ROWS, reml=True)
    other = model.fit(moved, reml=True)
    close(other.predict(moved), fit.predict(repeated), 1e-4)
    close(other.edf, fit.edf, 1e-3)


@pytest.mark.parametrize(
    "terms", ["ns(age, df=4) + a:bs(u, df=4) + poly(v, 3)", "a + s(age, by=a) + te(u, v)"]
)
def test_codes_give_what_columns_give(terms, monkeypatch):
    coded = counts(terms).fit(ROWS)
    assert coded.result.training.problem.encoded.store.layout.lookups
    monkeypatch.setattr("jaxglm.design.lookups._ROWS_PER_VALUE", np.inf)
    columns = counts(terms).fit(ROWS)
    assert not columns.result.training.problem.encoded.store.layout.lookups
    close(coded.params, columns.params, 0, 1e-6)
    close(coded.stderr, columns.stderr, 1e-4)


def test_a_smooth_that_the_data_make_straight_is_a_result():
    rows = pd.DataFrame({"x": np.arange(200) // 2, "y": np.arange(200) // 2 + np.tile([-1, 1], 100)})
    fit = GLM("y ~ s(x)", "normal").fit(rows)
    close(fit.edf["s(x)"], 1, 1e-3)
    close(fit.predict(rows), rows["x"], 0, 1e-6)


@pytest.mark.parametrize(("terms", "order"), [("s(x)", "increasing"), ("a + s(x, by=a)", "decreasing")])
def test_a_monotone_curve_never_turns(terms, order):
    fit = counts(terms, monotone={"x": order}).fit(ROWS)
    grid = np.linspace(ROWS["x"].min(), ROWS["x"].max(), 2000)
    for level in "ABC":
        rises = np.diff(fit.predict({"x": grid, "a": [level] * len(grid)}, "link"))
        assert (rises if order == "increasing" else -rises).min() > -1e-10
    free = counts(terms).fit(ROWS)
    assert fit.edf.sum() < free.edf.sum() and fit.loglik < free.loglik
    assert order == "increasing" or np.ptp(fit.predict(ROWS, "link")) > 0.5


def test_an_order_that_the_curve_has_anyway_changes_nothing():
    rows = ROWS.assign(count=np.random.default_rng(0).poisson(np.exp(1 + 2 * ROWS["x"] + ROWS["x"] ** 2)))
    model = GLM("count ~ s(x)", "poisson")
    same_rates(
        GLM("count ~ s(x)", "poisson", monotone={"x": "increasing"}).fit(rows), model.fit(rows), 1e-6, rows
    )


def test_a_map_is_at_the_optimum_of_its_penalty_and_an_empty_zone_between_its_neighbours():
    with pytest.warns(FitWarning, match="names '13'.*takes its neighbours' rate"):
        fit = counts("mrf(zone)", neighbours={"zone": PAIRS}, shrink={"zone": 20.0}).fit(
            ROWS.astype({"zone": int})
        )
    effects = pd.Series(fit.predict({"zone": range(1, 26)}, "link"), range(1, 26))
    pulls = pd.Series(0.0, effects.index)
    for one, other in PAIRS:
        pulls[[one, other]] += 20 * (effects[one] - effects[other]) * np.array([1, -1])
    close((ROWS["count"] - fit.predict(ROWS)).groupby(ROWS["zone"], observed=False).sum(), pulls, 0, 1e-6)
    close(effects[13], effects[[8, 12, 14, 18]].mean())
    assert jaxglm.relativities(fit, "zone").loc["13", "exposure"] == 0


def test_without_pairs_the_levels_are_a_chain_and_pairs_may_come_in_any_form():
    chain = [(u, u + 1) for u in range(1, 12)]
    fit = counts("mrf(u)").fit(ROWS)
    both_ways = [*chain, *((str(b), float(a)) for a, b in chain)]
    for pairs in (chain, both_ways, np.array(chain), pd.DataFrame(chain)):
        same_fit(counts("mrf(u)", neighbours={"u": pairs}).fit(ROWS), fit, 1e-6)


def test_an_island_keeps_its_own_experience():
    pairs = [pair for pair in PAIRS_WITH_ROWS if 25 not in pair]
    with pytest.warns(FitWarning, match="'zone' has no neighbour for '25'"):
        fit = counts("mrf(zone)", neighbours={"zone": pairs}).fit(ROWS)
    island = ROWS[ROWS["zone"] == 25]
    close(fit.predict(island).sum(), island["count"].sum())
    with pytest.warns(FitWarning, match="is in 2 pieces"):
        counts("mrf(u)", neighbours={"u": [(u, u + 1) for u in range(1, 12) if u != 6]}).fit(ROWS)


def test_notes_on_a_curve():
    with pytest.warns(FitWarning, match="'trials' has only 6 different values"):
        fit = counts("s(trials)").fit(ROWS)
    same_rates(fit, counts("s(trials, k=6)").fit(ROWS))
    with pytest.warns(FitWarning, match="fitted from 1 to 6"):
        fit.predict(ROWS.assign(trials=9))
    with pytest.warns(FitWarning, match=r"one height. Add \+ a"):
        counts("s(x, by=a)").fit(ROWS)
    wavy = ROWS.assign(count=np.random.default_rng(0).poisson(np.exp(1 + np.sin(30 * ROWS["x"]))))
    with pytest.warns(FitWarning, match=r"k looks too small in s\(x, k=5\)"):
        GLM("count ~ s(x, k=5)", "poisson").fit(wavy)
    assert GLM("count ~ s(x, k=30)", "poisson").fit(wavy).edf.iloc[1] > 15


def test_a_level_without_claims_beside_a_smooth():
    rows = ROWS.assign(count=ROWS["count"].where(ROWS["a"] != "C", 0))
    with pytest.warns(FitWarning, match="No finite estimate"):
        fit = counts("a + s(age, k=5)").fit(rows, reml=True)
    others = rows[rows["a"] != "C"]
    same_rates(fit, counts("a + s(age, k=5)").fit(others, reml=True), 1e-4, others)


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("s(age, k=2)", {}, "k is from 3"),
        ("s(u, v)", {}, r"write te\(long, lat\)"),
        ("te(u)", {}, "are not right"),
        ("s(age, bs='tp')", {}, "are not right"),
        ("a * s(age)", {}, "cannot be multiplied"),
        ("(s(age) | g)", {}, "cannot stand in a random effect"),
        ("s(age)", {"shrink": {"age": -1}}, "shrink="),
        ("s(age)", {"shrink": {"age": "cv"}}, "Leave it out, and the data chooses"),
        ("te(u, v)", {"shrink": {"te(u, v)": (1, 2, 3)}}, "or a list of 2"),
        ("s(age)", {"bounds": {"age": (1, 2)}}, "cannot take the smooth"),
        ("s(age)", {"lasso": {"age": 1}}, "cannot take the smooth"),
        ("te(u, v)", {"monotone": {"te(u, v)": "increasing"}}, "a smooth of one number"),
        ("te(u, v)", {"monotone": {"u": "increasing"}}, r"only a margin of te\(u, v\)"),
        ("C(zone)", {"neighbours": {"zone": PAIRS}}, "is in no mrf"),
        ("mrf(zone)", {"neighbours": {"zone": [(1, 2, 3)]}}, "pairs"),
        ("mrf(zone)", {"neighbours": {"zone": [("north", "south")]}}, "north"),
    ],
)
def test_a_wrong_model_is_refused(terms, arguments, message):
    with pytest.raises(FormulaError, match=message):
        counts(terms, **arguments).fit(ROWS)


def test_what_is_no_curve_is_refused():
    with pytest.raises(DataError, match=r"needs numbers.*mrf\(a\)"):
        counts("s(a)").fit(ROWS)
    with pytest.raises(DataError, match="at least 3 different values"):
        counts("s(w)").fit(ROWS[ROWS["w"] < 3])


@pytest.mark.slow
def test_a_file_in_parts_gives_the_same_fit(tmp_path):
    rows = pd.concat([ROWS] * 8, ignore_index=True).sort_values("age", kind="stable")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    model = counts("s(age, k=20) + s(x) + te(u, v) + mrf(zone)", neighbours={"zone": PAIRS_WITH_ROWS})
    with pytest.warns(FitWarning, match="k looks too small"):
        fit = model.fit(tmp_path / "rows.csv", memory_limit="100KB")
        whole = model.fit(rows)
    assert not fit.result.training.problem.encoded.in_memory
    close(fit.params, whole.params, 0, 1e-7)
    assert fit.warnings == whole.warnings
