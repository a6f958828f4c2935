"""A plan gives its fit's rates, in every form that it can take."""

import csv
import json
import math
import sqlite3

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT, close

import jaxglm
from jaxglm import GLM, ClaimType, DataError, FitWarning, FormulaError, RatingPlan, Relativities, RiskPremium
from jaxglm.cli.main import main

AWKWARD = ["=1+1", "O'Brien", 'say "x"', "007", "7", "'; DROP TABLE book; --", "-2", "@a", " Å,;\n", "1-2"]


@pytest.fixture(scope="module")
def rows(small_book):
    rng, count = np.random.default_rng(0), len(small_book)
    return small_book.assign(
        start=(pd.Timestamp("1999-06-01") + pd.to_timedelta(rng.integers(900, size=count), "D")).strftime(
            "%Y-%m-%d"
        ),
        age=rng.integers(18, 80, count),
        value=rng.gamma(3, 5000, count),
        owner=rng.random(count) < 0.5,
        gaps=pd.Series(rng.choice(["a", "b"], count)).where(rng.random(count) < 0.8),
        **{'odd "name"': rng.choice(AWKWARD, count)},
    )


def poisson(terms, rows, **arguments):
    return GLM(f"claims ~ {terms}", "poisson", exposure="exposure", **arguments).fit(rows)


@pytest.fixture(scope="module")
def frequency(rows):
    return poisson("coverage + territory + cut(age, [25, 60]) + log(value)", rows)


@pytest.fixture(scope="module")
def severity(rows):
    return GLM("loss ~ coverage + cut(age, [40, 60]) + log(value)", "gamma", exposure="claims").fit(rows)


@pytest.fixture(scope="module")
def plan(frequency, severity):
    return RatingPlan.from_fit(frequency) * RatingPlan.from_fit(severity)


def by_sql(plan, rows):
    query = f"SELECT {plan.to_sql('book')} FROM book"
    lite = sqlite3.connect(":memory:")
    # Some builds of SQLite lack its mathematical functions.
    for name, function in {
        "EXP": math.exp,
        "LN": math.log,
        "SQRT": math.sqrt,
        "POWER": math.pow,
        "FLOOR": math.floor,
    }.items():
        lite.create_function(name, -1, lambda *x, function=function: None if None in x else function(*x))
    rows.to_sql("book", lite, index=False)
    duck = duckdb.connect()
    duck.register("book", rows.astype({name: object for name in rows if rows[name].dtype.kind not in "ifb"}))
    return [np.array(own.execute(query).fetchall(), float)[:, 0] for own in (lite, duck)]


def check_every_form(plan, rows, expected, folder):
    close(plan.rate(rows), expected, 1e-10)
    for suffix in ("json", "csv", "xlsx"):
        plan.save(folder / f"plan.{suffix}")
        close(RatingPlan.load(folder / f"plan.{suffix}").rate(rows), expected, 1e-10)
    for rates in by_sql(plan, rows):
        close(rates, expected, 1e-10)


TABLES = [
    Relativities("symbol", {1: 0.9, 2: 1.0}, default=1.2),
    Relativities("value", {5000: 1.0, 20000: 1.5, 40000: 1.6}, interpolate=True),
    Relativities(["cut(age, [30])", "coverage"], {("<30", "PD"): 1.3}, default=1.0),
    "log(1 + policy_age / 10)",
]


@pytest.mark.parametrize(
    ("terms", "arguments"),
    [
        ("1", {}),
        ("C(year(start)) + month(start) + I((days(start) - 18000) / 365.25)", {}),
        ("0 + territory + owner + I(age < 30) + C(age // 20)", {}),
        ('`odd "name"` + gaps + cut(value / 1000, [7.5, 20])', {"missing": "level"}),
        (
            "C(driver_age) + C(credit) + C(symbol)",
            {
                "fixed": {"driver_age": {3: 1.05, 4: 1.25}},
                "groups": {"credit": [[0, 2]]},
                "shrink": {"symbol": 30.0},
            },
        ),
        ("coverage * territory + owner * age + age:sqrt(value)", {}),
        ("ns(age, df=3) * coverage + bs(value, df=5) + poly(policy_age, 4)", {}),
        (
            "poly(age, 2):ns(value, df=2) + clip(age, 25, 70) + minimum(value, 9000) + I(abs(age % 7 - 3) ** "
            "2)",
            {},
        ),
        ("I((coverage == 'PD') * (25 < age <= 60) / 2) + C(symbol)", {"offset": TABLES}),
    ],
)
def test_the_rate_is_the_prediction(terms, arguments, rows, tmp_path):
    fit = poisson(terms, rows, **arguments)
    new = rows[:500].assign(value=rows["value"][:500] * 1.1)
    check_every_form(RatingPlan.from_fit(fit), new, fit.predict(new, "rate"), tmp_path)


def test_splines_go_on_beyond_their_ends_as_the_fit_does(rows):
    fit, new = (
        poisson("ns(age, df=3) + bs(policy_age, knots=[3], degree=2)", rows),
        {"age": [5, 18, 79, 99], "policy_age": [-2, 0, 15, 20]},
    )
    with pytest.warns(FitWarning, match="was fitted from"):
        close(RatingPlan.from_fit(fit).rate(new), fit.predict(new, "rate"), 1e-10)


def test_plans_multiply_into_one_table_for_each_variable(plan, frequency, severity, rows, tmp_path):
    check_every_form(
        plan, rows[:300], (frequency.predict(rows, "rate") * severity.predict(rows, "rate"))[:300], tmp_path
    )
    tables, row = plan.tables, rows.query("25 <= age < 40").iloc[0]
    assert list(tables["cut(age)"].index) == ["<25", "25 to <40", "40 to <60", ">=60"]
    entries = [
        tables[name].loc[level, "relativity"]
        for name, level in [("cut(age)", "25 to <40"), *row[["coverage", "territory"]].items()]
    ]
    slope = tables["log(value)"]["coefficient of log(value)"].item()
    close(plan.base_rate * math.prod(entries) * row["value"] ** slope, plan.rate(row), 1e-12)


def test_plans_add_and_take_known_tables(plan, rows, tmp_path):
    glass = RatingPlan(20, {"symbol": {1: 1, 2: 1, 3: 1.5, 4: 2, 5: 2}}, name="glass")
    total = np.float64(1.1) * sum([plan, glass, glass]) * Relativities("owner", {True: 0.9, False: 1})
    expected = (
        1.1
        * (plan.rate(rows) + 40 * rows["symbol"].map({1: 1, 2: 1, 3: 1.5, 4: 2, 5: 2}))
        * (1 - 0.1 * rows["owner"])
    )
    check_every_form(total, rows[:300], expected[:300], tmp_path)
    assert list(total.components) == ["claims x loss", "glass", "glass (2)"]


def test_a_later_fit_carries_its_offset_once(frequency, rows):
    later, first = poisson("C(multicar):owner", rows, offset=frequency), RatingPlan.from_fit(frequency)
    close(RatingPlan.from_fit(later).rate(rows), later.predict(rows, "rate"), 1e-12)
    close((first * RatingPlan.from_fit(later, offsets=False)).rate(rows), later.predict(rows, "rate"), 1e-12)
    with pytest.warns(FitWarning, match="counts it twice"):
        first * RatingPlan.from_fit(later)


def test_rebasing_rounding_and_balancing(plan, rows):
    rebased = plan.rebase({"territory": "T4", "age": 70, "log(value)": 9})
    close(rebased.rate(rows), plan.rate(rows), 1e-12)
    close(
        rebased.rate({"territory": "T4", "age": 70, "value": math.exp(9), "coverage": "PD"}),
        rebased.base_rate,
        1e-12,
    )
    assert rebased.rebase().tables["territory"]["relativity"]["T2"] == 1
    final = rebased.round(2).balance(rows, "loss", exposure="exposure")
    assert (
        final.tables["territory"]["relativity"].tolist()
        == rebased.tables["territory"]["relativity"].round(2).tolist()
    )
    close(final.rate(rows) @ rows["exposure"], rows["loss"].sum(), 1e-12)
    assert [step.split()[0] for step in final.history[-3:]] == ["rebased", "rounded", "balanced"]


def test_unseen_and_missing_values(plan, frequency, severity, rows):
    new = rows[:2].assign(territory=["T1", "T9"])
    with pytest.raises(DataError, match=r"'territory' has no relativity for 'T9' in 1 row \(1\)"):
        plan.rate(new)
    close(
        plan.rate(new, unseen="base"),
        frequency.predict(new, "rate", unseen="base") * severity.predict(new, "rate"),
        1e-12,
    )
    with pytest.raises(DataError, match="'age' is missing"):
        plan.rate(new.assign(age=np.nan))
    defaulted = plan * Relativities("gaps", {"a": 2}, default=1)
    odd = rows[:4].assign(
        territory=["T1", "T9", "T1", "T1"], age=[30, 30, None, 30], gaps=["b", "b", "b", None]
    )
    for rates in by_sql(defaulted, odd):
        assert np.isnan(rates).tolist() == [False, True, True, True]


def test_what_cannot_be_a_plan(rows):
    with pytest.warns(FitWarning):
        separated = poisson(
            "territory", rows.assign(claims=rows["claims"].where(rows["territory"] != "T4", 0))
        )
    with pytest.raises(DataError, match=r"No finite estimate exists for territory\[T4\].*groups="):
        RatingPlan.from_fit(separated)
    with pytest.raises(FormulaError, match="needs the log link"):
        RatingPlan.from_fit(GLM("value ~ owner", "normal").fit(rows))


def test_labels_stay_text(tmp_path):
    plan = RatingPlan(1, {"=cmd": dict.fromkeys(AWKWARD, 2.0)}, name="+x")
    for suffix in ("xlsx", "csv"):
        plan.save(tmp_path / f"plan.{suffix}")
        assert list(RatingPlan.load(tmp_path / f"plan.{suffix}").tables["=cmd"].index) == AWKWARD
    assert all(
        cell.data_type != "f" or (sheet.title == "Quote" and cell.value not in AWKWARD)
        for sheet in openpyxl.load_workbook(tmp_path / "plan.xlsx")
        for row in sheet
        for cell in row
    )
    with (tmp_path / "plan.csv").open(encoding="utf-8-sig", newline="") as file:
        assert not [cell for line in csv.reader(file) for cell in line if cell[:1] and cell[0] in "=+-@"]


def edited_workbook(plan, path, edit):
    plan.save(path)
    edit(book := openpyxl.load_workbook(path))
    book.save(path)
    return RatingPlan.load(path)


def test_edits_to_the_workbook_are_read(plan, rows, tmp_path):
    def edit(book):
        book["Plan"]["D5"] = 2 * plan.base_rate
        book["territory"]["B5"] = 1.5
        book["territory"].append(["T5", 3])
        book["territory"].insert_cols(1)
        book["cut(age)"]["A5"], book["cut(age)"]["A6"] = "<21", "21 to <40"

    new, row = edited_workbook(plan, tmp_path / "plan.xlsx", edit), rows[:1].assign(territory="T2")
    assert new.tables["territory"]["relativity"][["T1", "T5"]].tolist() == [1.5, 3]
    close(new.rate(row.assign(age=22)), 2 * plan.rate(row.assign(age=30)), 1e-12)


@pytest.mark.parametrize(
    ("sheet", "cell", "value", "message"),
    [
        ("territory", "B6", "high", r"'territory', at 'T2', has 'high'"),
        ("territory", "B6", "=B5*2", "has nothing where a positive number"),
        ("territory", "B6", -1, "positive number"),
        ("territory", "A6", "T1", "two rows"),
        ("territory", "B4", "factor", "lost its headings"),
        ("cut(age)", "A5", "<30", "overlap"),
        ("cut(age)", "A5", "young", "is not a band"),
        ("Plan", "D6", "nowhere", "is gone"),
        ("Plan", "A6", "note", "added or lost"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*added sheet")
def test_wrong_edits_are_refused(plan, tmp_path, sheet, cell, value, message):
    with pytest.raises(DataError, match=message):
        edited_workbook(plan, tmp_path / "plan.xlsx", lambda book: book[sheet].__setitem__(cell, value))


def test_the_csv_file_may_be_edited_sorted_and_saved_with_decimal_commas(plan, rows, tmp_path):
    plan.save(path := tmp_path / "plan.csv")
    lines = pd.read_csv(path, dtype=str).sort_values("level 1", ascending=False)
    lines.loc[lines["level 1"] == "T1", "value"] = "0.5"
    numbers = pd.to_numeric(lines["value"], errors="coerce").notna()
    lines.loc[numbers, "value"] = lines["value"][numbers].str.replace(".", ",")
    lines.to_csv(path, sep=";", index=False, encoding="cp1252")
    change = np.where(rows["territory"] == "T1", 0.5 / plan.tables["territory"]["relativity"]["T1"], 1)
    close(RatingPlan.load(path).rate(rows), plan.rate(rows) * change, 1e-12)


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx"])
def test_a_plan_that_is_cut_short_is_refused(plan, tmp_path, suffix):
    plan.save(path := tmp_path / f"plan.{suffix}")
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 20, 25).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(DataError):
            RatingPlan.load(path)


def test_a_newer_plan_is_refused(plan, tmp_path):
    plan.save(path := tmp_path / "plan.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 4}))
    with pytest.raises(DataError, match="Upgrade"):
        RatingPlan.load(path)


def test_who_wins_and_loses(plan, rows):
    new = plan * Relativities("territory", {"T1": 0.92, "T4": 1.1}, default=1)
    impact, shares = (
        plan.compare(new, rows, exposure="exposure"),
        rows["territory"].value_counts(normalize=True),
    )
    close(
        impact.summary()[["winners", "losers", "least", "most"]],
        [shares["T1"], shares["T4"], -0.08, 0.1],
        1e-12,
    )
    close(impact.summary()["new"], new.rate(rows) @ rows["exposure"], 1e-12)
    close(impact.by("territory")["change"], [-0.08, 0, 0, 0.1], atol=1e-12)
    close(impact.spread()["share"][["-10% to <-5%", "+10% to <+15%"]], shares[["T1", "T4"]])
    assert jaxglm.plot(impact.spread()).axes and jaxglm.plot(impact.by("age")).axes


@pytest.fixture(scope="module")
def claims(rows):
    return rows[rows["claims"] == 1]


def test_large_claims_are_loaded_back_in_full(claims, frequency):
    for propensity in (None, "coverage"):
        large = jaxglm.large_claims(claims, "loss", 3000, propensity=propensity)
        capped = GLM(f"{large.capped} ~ coverage", "gamma").fit(claims)
        cost = RiskPremium({"all": ClaimType(frequency, capped, large=large)}).rate(
            claims
        ) / frequency.predict(claims, "rate")
        assert large.count == (claims["loss"] > 3000).sum()
        close(cost.sum(), claims["loss"].sum(), 1e-9)
    share = (claims["loss"] > 3000).groupby(claims["coverage"]).transform("mean")
    close(cost, capped.predict(claims) + share * (claims["loss"][claims["loss"] > 3000] - 3000).mean(), 1e-9)


def test_claim_types_are_adjusted_held_in_time_and_smoothed(rows, frequency, severity):
    timed = poisson("territory + C(credit)", rows)
    damage = ClaimType(timed, severity, reserving=1.05, trend=[-0.01, 0.04], years=2, at={"credit": 4})
    risk = RiskPremium({"damage": damage, "other": ClaimType(frequency, reserving=100)})
    expected = (
        timed.predict(rows.assign(credit=4), "rate")
        * severity.predict(rows, "rate")
        * 1.05
        * (0.99 * 1.04) ** 2
    )
    close(risk.table(rows.drop(columns="credit"))["damage"], expected, 1e-12)
    scale = {1: 1.0, 2: 0.9, 3: 0.8, 4: 0.7}
    smooth = risk.smooth(
        "coverage + territory + C(driver_age)", rows, exposure="exposure", fixed={"driver_age": scale}
    )
    plan = RatingPlan.from_fit(smooth)
    close(plan.tables["driver_age"]["relativity"], list(scale.values()), 1e-12)
    totals = [(own.rate(rows) * rows["exposure"]).groupby(rows["territory"]).sum() for own in (plan, risk)]
    close(*totals, 1e-9)
    for wrong, message in [({"trend": 1.04}, "0.04 for 4%"), ({"at": {"year": 1}}, "none of the fits reads")]:
        with pytest.raises(FormulaError, match=message):
            ClaimType(timed, **wrong)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "formats").glob("plan-v*")), ids=lambda path: path.name
)
def test_the_plans_of_every_release_open(path, book):
    expected = json.loads(path.with_name(f"{path.stem.replace('plan', 'rates')}.json").read_text())
    close(RatingPlan.load(path).rate(book.head(20)), expected, 1e-12)


def test_a_rebased_interaction_leaves_the_base_rate_as_that_of_the_named_risk(rows):
    plan, risk = RatingPlan.from_fit(poisson("territory * owner", rows)), {"territory": "T3", "owner": True}
    for own in (plan.rebase(risk), plan.rebase(risk | {"owner": False}).rebase(risk)):
        close(own.base_rate, plan.rate(pd.DataFrame([risk]))[0], 1e-12)
        close(own.rate(rows), plan.rate(rows), 1e-12)
    close((plan / 0.8).rate(rows), 1.25 * plan.rate(rows), 1e-12)


def test_exposure_in_both_the_rate_and_the_premium_warns(rows):
    with pytest.warns(FitWarning, match="rate is not for one unit"):
        plan = RatingPlan.from_fit(GLM("claims ~ territory", "poisson", offset="log(exposure)").fit(rows))
    with pytest.warns(FitWarning, match="counts twice"):
        plan.balance(rows, 100, exposure="exposure")


def test_parts_of_a_claim_type_that_do_not_match(rows, frequency):
    claims = rows[rows["claims"] == 1]
    large = jaxglm.large_claims(claims, "loss", cap := claims["loss"].median().round())
    whole = GLM("loss ~ 1", "gamma").fit(claims)
    with pytest.warns(FitWarning, match="may not stop there"):
        ClaimType(frequency, whole, large=large)
    ClaimType(frequency, whole.model.fit(claims.assign(loss=claims["loss"].clip(upper=cap))), large=large)
    with pytest.warns(FitWarning, match="looks like an amount"):
        ClaimType(whole, frequency)
    with pytest.raises(DataError, match="'loss' is zero"):
        jaxglm.large_claims(rows, "loss", cap, propensity="coverage")


def test_edits_that_would_be_misread_or_ignored(tmp_path):
    plan = RatingPlan(1250, {"area": {"A": 1.5, "B": 2.25}})
    plan.save(tmp_path / "plan.csv")
    lines = list(csv.reader((tmp_path / "plan.csv").read_text("utf-8-sig").splitlines()))
    changes = {"1250.0": "1.250", "1.5": "1,5"}
    with (tmp_path / "plan.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=";").writerows([changes.get(c, c) for c in line] for line in lines)
    with pytest.raises(DataError, match="grouped thousands"):
        RatingPlan.load(tmp_path / "plan.csv")

    plan.save(tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    book["area"].append(["A ", 3.0])
    book.create_sheet("ncd")
    book.save(tmp_path / "plan.xlsx")
    with pytest.warns(FitWarning, match="look alike"), pytest.warns(FitWarning, match="added sheet 'ncd'"):
        RatingPlan.load(tmp_path / "plan.xlsx")


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx"])
def test_the_command_line_rates_a_file_with_a_plan(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    RatingPlan(100, {"area": {"A": 1.5, "B": 2.25}}).save(f"plan.{suffix}")
    (tmp_path / "book.csv").write_text("area\nB\nA\n")
    assert main(["predict", f"plan.{suffix}", "book.csv", "--out", "rated.csv"]) == 0
    assert pd.read_csv("rated.csv")["rate"].tolist() == [225, 150]
    assert main(["predict", f"plan.{suffix}", "book.csv", "--out", "rated.csv", "--kind", "total"]) == 2
