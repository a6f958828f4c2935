"""What is shown of an effect is what the model charges."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxglm
from jaxglm import GLM, FitWarning, RatingPlan, relativities


@pytest.fixture(scope="module")
def policies():
    rng, rows = np.random.default_rng(0), 3000
    frame = pd.DataFrame(
        {
            "age": rng.integers(18, 96, rows),
            "sex": rng.choice(["F", "M"], rows, p=[0.4, 0.6]),
            "area": rng.choice(list("ABC"), rows),
            "value": rng.lognormal(9, 1.2, rows).round(),
            "power": rng.uniform(40, 200, rows),
            "start": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1400, rows), "D"),
            "exposure": rng.uniform(0.5, 1, rows),
        }
    )
    young_men = np.exp(-(frame["age"] - 18) / 10) * (frame["sex"] == "M")
    return frame.assign(claims=rng.poisson(frame["exposure"] * np.exp(young_men)))


def frequency(terms, data, **arguments):
    return GLM(f"claims ~ {terms}", "poisson", exposure="exposure", **arguments).fit(data)


@pytest.mark.parametrize(
    ("terms", "keys"),
    [
        ("ns(age, df=4) * sex + area", ["age", "sex", "age:sex", "sex:age", "ns(age, df=4):sex", "area"]),
        ("age + I(age^2) + I(age < 25) + sex:age", ["age", "I(age**2)", "sex", "age:sex"]),
        ("log(value) * poly(power, 2)", ["value", "power", "value:power"]),
        ("age + I(power / value) + power", ["power", "value"]),
        ("sex * area * bs(age, df=3)", ["area", "sex:area", "age", "age:area"]),
        ("area + I(area == 'A'):age + sex / power", ["area", "age", "sex", "sex:power"]),
        ("C(year(start)) + month(start)", ["start"]),
        ("0 + sex + cut(age, [30, 60]) + cut(age, [45])", ["age", "sex"]),
    ],
)
def test_a_shown_effect_is_the_ratio_of_two_predictions(policies, terms, keys):
    fit = frequency(terms, policies)
    plan = RatingPlan.from_fit(fit)
    for key in keys:
        table = relativities(fit, key)
        # Whatever the table does not name may be anything, so it is taken from an arbitrary row.
        rows = table.index.to_frame(index=False)
        rows = rows.assign(**{**policies.iloc[7].drop(rows.columns).to_dict(), **table.attrs["held"]})
        for rates in (fit.predict(rows, "rate"), plan.rate(rows)):
            close(table["relativity"] / table["relativity"].iloc[0], rates / rates[0], 1e-9)
        close(table["exposure"].sum(), policies["exposure"].sum())
        assert all(f"{name} = " in table.attrs["title"] for name in table.attrs["held"])
        jaxglm.plot(table)


def test_the_limits_of_a_main_effect_are_those_at_the_held_value(policies, tmp_path):
    fit = frequency("age * sex", policies)
    table = relativities(fit, "sex")
    age = policies["age"].median()
    assert table.attrs["held"] == {"age": age}
    right = frequency(f"I(age - {age}) * sex", policies).table().loc["sex[F]"]
    close(table.loc["F"].iloc[1:], right[["relativity", "relativity_lower", "relativity_upper"]])
    close(
        jaxglm.differences(fit, "sex")[["estimate", "stderr"]].iloc[0], [-right["estimate"], right["stderr"]]
    )
    assert "The rows of age, sex hold only where" in fit.summary()
    fit.save(tmp_path / "model.json")
    loaded = jaxglm.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(relativities(loaded, "sex"), table)
    assert relativities(loaded, "age:sex").index.levels[0][[0, -1]].tolist() == [18, 95]
    pd.testing.assert_frame_equal(relativities(fit.model.fit(policies, memory_limit="50KB"), "sex"), table)


def test_a_curve_covers_its_whole_range_without_a_comb(policies):
    assert relativities(frequency("ns(age, df=3)", policies), "age").index.tolist() == list(range(18, 96))
    even = policies.assign(weight=600 + 5 * (np.arange(3000) % 500), exposure=1.0)
    curve = relativities(frequency("ns(weight, df=3)", even), "weight")
    assert curve.index[[0, -1]].tolist() == [600, 3095]
    assert not (curve.index % 5).to_numpy().any()
    assert curve["exposure"].iloc[1:-2].nunique() == 1
    skewed = relativities(frequency("log(value)", policies), "value")
    assert skewed.index[[0, -1]].tolist() == [policies["value"].min(), policies["value"].max()]
    assert skewed["exposure"].max() < 0.1 * policies["exposure"].sum()


def test_subsets_share_one_grid_and_one_reference(policies):
    table = jaxglm.consistency(frequency("ns(age, df=3)", policies), "age", by="sex")["relativity"].unstack()
    assert not table.isna().any(axis=None)
    assert (table == 1).all(axis=1).sum() == 1


def test_levels_with_an_order_keep_it_in_a_plot(policies):
    names = [a + b for a in "ABCDEFGHI" for b in "abcdefghi"]
    text = pd.Series(np.array(names)[policies["age"] - 18])
    data = policies.assign(text=text, grade=pd.Categorical(text, names, ordered=True))
    bands = f"cut(age, {list(range(20, 90))})"
    for term, key in (("C(age)", "age"), (bands, "age"), ("grade", "grade"), ("text", "text")):
        fit = frequency(term, data, shrink={key: 5.0})
        for table in (relativities(fit, key), jaxglm.actual_vs_expected(fit, term)):
            axes = jaxglm.plot(table).axes[0]
            assert ("largest first" in axes.get_xlabel()) == (key == "text")
            if key != "text":
                assert axes.get_xticklabels()[0].get_text() == table.index[0]


def test_a_shrunk_level_has_limits_against_the_average_level(policies):
    fit = frequency("area + age", policies, shrink={"area": 2.0})
    table, names = relativities(fit, "area"), ["area[A]", "area[B]", "area[C]"]
    against = np.eye(3) - (table["exposure"] / table["exposure"].sum()).to_numpy()
    errors = np.sqrt(np.diag(against @ fit.cov.loc[names, names].to_numpy() @ against.T))
    close(np.log(table["upper"] / table["relativity"]), 1.959964 * errors)
    assert (errors < fit.stderr[names] / 10).all()
    close(fit.table().loc[names, ["relativity", "relativity_lower", "relativity_upper"]], table.iloc[:, 1:])


@pytest.mark.parametrize(
    ("terms", "quiet", "wild"),
    [("ns(age, df=3)", 95, 96), ("poly(age, 2):sex", 18, 17), ("age + I(age^2)", 95, 96), ("age", 110, 999)],
)
def test_a_value_past_the_fitted_range_is_named(policies, terms, quiet, wild, tmp_path):
    fit = frequency(terms, policies)
    fit.save(tmp_path / "model.json")
    plan = (RatingPlan.from_fit(fit) * 2).round()
    scorers = [fit.predict, jaxglm.load(tmp_path / "model.json").predict, plan.rate]
    for name in ("plan.json", "plan.csv", "plan.xlsx"):
        plan.save(tmp_path / name)
        scorers.append(RatingPlan.load(tmp_path / name).rate)
    scorers.append(lambda rows: jaxglm.holdout(fit, rows))
    for score in scorers:
        score(policies[:2].assign(age=[40, quiet]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            score(policies[:2].assign(age=[40, wild]))
        (warning,) = caught
        assert re.match(
            r"'age' was fitted from 18 to 95, and is outside that in 1 row \(1\)", str(warning.message)
        )


def test_an_effect_says_what_it_leaves_out(policies):
    fit = frequency(
        "area + age + cut(age, [30])", policies, offset=jaxglm.Relativities("area", {"A": 2}, default=1)
    )
    assert relativities(fit, "area").attrs["title"] == "area, without the offset"
    assert relativities(fit, "cut(age)").attrs["title"] == "cut(age), without age"


def test_the_report_shows_variables_not_terms(policies, tmp_path):
    jaxglm.write_report(frequency("(age + I(age^2)) * sex", policies), tmp_path / "report.html")
    pictures = re.findall('alt="(.*?)"', (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert pictures[:4] == [
        "age, at sex = M",
        "Actual and expected claims by age",
        "sex, at age = 58",
        "age:sex",
    ]


def test_a_level_that_takes_the_default_for_its_spelling_is_named(policies):
    table = jaxglm.Relativities("area", {"b": 0.8}, default=1.0)
    with pytest.warns(FitWarning, match="'B' takes the default of .* which lists 'b'"):
        frequency("1", policies, offset=table)
    with pytest.warns(FitWarning, match="'B' takes the default of .* which lists 'b'"):
        RatingPlan(100, [table]).rate(policies)


@pytest.mark.parametrize(
    ("terms", "column", "stretch_of"),
    [
        ("days(start) + C(month(start))", "start", lambda x: x.to_numpy().astype("datetime64[M]")),
        ("power + cut(power, [100, 100.8])", "power", lambda x: np.searchsorted([100, 100.8], x, "right")),
        ("power + I(120 < power < 120.9)", "power", lambda x: np.searchsorted([120, 120.9], x)),
        ("power + I(power // 2 % 2)", "power", lambda x: x // 2),
    ],
)
def test_a_curve_passes_over_no_step(policies, terms, column, stretch_of):
    start = policies["start"] + pd.to_timedelta(policies.index % 3 * 1400, "D")
    rows = policies.assign(start=start)
    table = relativities(frequency(terms, rows), column)
    assert set(stretch_of(table.index)) == set(stretch_of(rows[column]))
    close(table["exposure"].sum(), rows["exposure"].sum())


def test_a_shrunk_interaction_leaves_the_limits_of_a_factor_against_its_base(policies):
    fit = frequency("sex + area:sex", policies, shrink={"area:sex": 50})
    table = relativities(fit, "sex")
    close(table.loc["M", ["relativity", "lower", "upper"]], [1, 1, 1])
    error = np.log(table.loc["F", "upper"] / table.loc["F", "relativity"]) / 1.959963984540054
    held = table.attrs["held"]["area"]
    contrast = pd.Series({"sex[F]": 1, f"area[{held}]:sex[F]": 1, f"area[{held}]:sex[M]": -1})
    names = [name if name in fit.params else ":".join(name.split(":")[::-1]) for name in contrast.index]
    close(error**2, contrast.to_numpy() @ fit.cov.loc[names, names].to_numpy() @ contrast.to_numpy())


def test_relativities_do_not_depend_on_which_term_holds_the_intercept(policies):
    with_one, without = (
        relativities(frequency(terms, policies), "area") for terms in ("area + sex", "0 + area + sex")
    )
    pd.testing.assert_frame_equal(without, with_one, rtol=1e-6)


def test_an_effect_that_no_alias_changes_has_limits(policies):
    rows = policies.assign(band=policies["age"] // 20)
    with pytest.warns(FitWarning, match="Aliased"):
        table = relativities(frequency("C(band) + band:sex", rows), "sex")
    plain = frequency("C(band) + I(band * (sex == 'F'))", rows)
    band = float(table.attrs["held"]["band"])
    reach = 1.959963984540054 * plain.stderr.iloc[-1]
    close(
        table.loc["F", ["lower", "upper"]],
        np.exp(band * (plain.params.iloc[-1] + np.array([-reach, reach]))),
        1e-6,
    )


def test_a_short_float_on_an_edge_counts_as_the_number_that_it_shows(policies):
    share = (policies["age"] % 10) / 10
    wide, short = policies.assign(share=share), policies.assign(share=share.astype("float32"))
    for term in ("cut(share, [0.1, 0.7])", "I(share == 0.1)", "I(share > 0.3)", "I(0.7 <= share < 0.9)"):
        fit = frequency(term, wide)
        close(frequency(term, short).params, fit.params)
        close(RatingPlan.from_fit(fit).rate(short), RatingPlan.from_fit(fit).rate(wide))
