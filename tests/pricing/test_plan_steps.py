"""Every step and file keeps a plan's rates: in the book, outside it, and for new levels."""

import json
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import close, rates_in_sqlite, read_back
from quotes import filled_in, quoted_rate, recalculated
from tariff_books import plan_of, tariff_book

from jaxglm import GLM, ClaimType, DataError, FitWarning, FormulaError, RatingPlan, Relativities, RiskPremium

MODES = ("error", "base")
AREAS = {"A": 1.1, "B": 0.8, "D": 1.7}
# Terms, other arguments, and the rows to fit.
MODELS = [
    ("area + sex", {}, "age > 0"),
    ("area * sex", {"base": {"area": "C", "sex": "M"}}, "age > 0"),
    ("area * sex + cut(age, [30, 60])", {"base": {"area": "B", "sex": "F"}}, "area != 'C'"),
    ("area * sex", {"shrink": {"area:sex": 5.0}}, "age > 0"),
    ("area + sex:age", {"shrink": {"area": 20.0}, "base": {"sex": "M"}}, "age > 0"),
    ("sex * ns(age, df=2)", {"base": {"sex": "F"}}, "age > 0"),
    ("log(age) + I(age < 25)", {}, "age > 0"),
    ("age + C(age // 20)", {}, "age > 0"),
    ("cut(age, [22, 75]):log(age) + log(value)", {}, "age > 0"),
    ("cut(age, [40]):area + I((value > 30000) * 1) + sqrt(value)", {}, "age > 0"),
    ("area + sex", {"offset": Relativities("area", {"A": 1.2, "B": 1, "C": 0.9, "D": 2})}, "age > 0"),
    ("area + (1 | zone)", {}, "age > 0"),
]
TYPED = [
    Relativities("area", AREAS),
    Relativities("area", AREAS | {"C": 1.3}),
    Relativities("area", AREAS, default=1.25),
    Relativities(["area", "sex"], {("A", "F"): 1.2, ("B", "M"): 0.7, ("D", "F"): 2.0}),
    Relativities(["area", "sex"], {("A", "F"): 1.2, ("C", "X"): 0.7}, default=1.1),
    Relativities("zone", {100: 1.3, 999: 0.6}, default=0.95),
    Relativities("I(age >= 85)", {False: 1.0, True: 2.0}),
    Relativities("I(12 * age < 240)", {False: 1.0, True: 1.5}),
    Relativities("I(value > 90000)", {False: 1.0, True: 1.4}),
    Relativities("cut(age, [17, 90])", {"<17": 3.0, "17 to <90": 1.1, ">=90": 2.0}),
    Relativities("cut(age, [17, 90])", {"17 to <90": 1.1}),
    Relativities("cut(log(age), [4.5])", {"<4.5": 0.9, ">=4.5": 1.6}),
    Relativities("age", {age: 1 + age % 3 / 10 for age in range(18, 86)}),
    Relativities(
        ["cut(age, [21])", "sex"], dict(zip(product(["<21", ">=21"], "FMX"), range(2, 8), strict=True))
    ),
]


@pytest.fixture(autouse=True)
def quiet(request):
    """Rows outside the book draw warnings, which the tests of many plans have no use for."""
    with warnings.catch_warnings():
        if "pieces" in request.fixturenames or "fits" in request.fixturenames:
            warnings.simplefilter("ignore", FitWarning)
        yield


@pytest.fixture(scope="module")
def rows():
    return tariff_book(1500)


@pytest.fixture(scope="module")
def policies(rows):
    """Rows with the levels and the ages of the book, and with others."""
    rng, count = np.random.default_rng(0), 120
    return rows[:count].assign(
        area=rng.choice(list("AABBCDZ"), count),
        sex=rng.choice(list("FFMMXZ"), count),
        zone=rng.choice([100, 101, 998, 999], count),
        age=rng.choice([16, 18, 19, 21, 24, 25, 33, 47, 70, 75, 80, 85, 91, 104], count),
        value=rng.choice([*rows["value"][:8], 30000, 30001, 95000], count),
    )


@pytest.fixture(scope="module")
def fits(rows):
    return [
        GLM(f"claims ~ {terms}", "poisson", exposure="years", **arguments).fit(rows.query(subset))
        for terms, arguments, subset in MODELS
    ]


def rates_or_nan(rate, rows):
    try:
        return np.asarray(rate(rows))
    except DataError:
        if len(rows) == 1:
            return np.array([np.nan])
        return np.concatenate(
            [rates_or_nan(rate, half) for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :])]
        )


def rates_of(plan, policies):
    """The rate of each policy in each mode, or NaN where the plan refuses it."""
    return np.array(
        [rates_or_nan(lambda x, mode=mode: plan.rate(x, unseen=mode), policies) for mode in MODES]
    )


@pytest.fixture(scope="module")
def pieces(fits, policies):
    plans = [*map(RatingPlan.from_fit, fits), *(RatingPlan(2, [table]) for table in TYPED)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return [(plan, rates_of(plan, policies)) for plan in plans]


def check_rates(plan, policies, right, tolerance=1e-11):
    for mode, rates in zip(MODES, right, strict=True):
        if (is_rated := ~np.isnan(rates)).any():
            close(plan.rate(policies[is_rated], unseen=mode), rates[is_rated], tolerance)


def random_plan(rng, pieces):
    """A product of fitted and typed plans, perhaps with another added, and the rates that it must give."""
    plan, right = pieces[rng.integers(len(MODELS))]
    for index in rng.choice(len(pieces), rng.integers(1, 4), replace=False):
        plan, right = plan * pieces[index][0], right * pieces[index][1]
    if rng.random() < 0.3:
        other, rates = pieces[rng.integers(len(pieces))]
        plan, right = plan + other, right + rates
    return plan, right


@pytest.mark.slow
def test_a_plan_rates_new_levels_as_its_fit_does(fits, pieces, policies):
    for fit, (_, rates) in zip(fits, pieces, strict=False):
        close(rates[1], fit.predict(policies, "rate", unseen="base"), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_products_sums_and_files_keep_every_rate(seed, pieces, policies, tmp_path):
    plan, right = random_plan(np.random.default_rng(seed), pieces)
    check_rates(plan, policies, right)
    check_rates(plan.rebase(), policies, right)
    check_rates(plan.rebase().round(9, base_digits=10), policies, right, 1e-7)
    check_rates(sum(plan.components.values()), policies, right)
    check_rates(RatingPlan(1).limit(plan, cap=0, collar=0), policies, right)
    for loaded in read_back(plan, tmp_path):
        check_rates(loaded, policies, right)
        assert "edits" not in loaded.history[-1]
    close(rates_in_sqlite(plan, policies).astype(float), right[0], 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_tabulating_keeps_the_rates_between_the_ends_and_every_table_beyond(
    seed, pieces, rows, policies, tmp_path
):
    rng = np.random.default_rng(seed)
    curve, of_curve = pieces[rng.choice([4, 5, 6, 7, 8, 9])]
    looked_up = [piece for piece in pieces if not any(t.is_curve for t in piece[0].tariff.all_tables)]
    others = [looked_up[index] for index in rng.choice(len(looked_up), 2)]
    second, of_second = pieces[rng.choice([0, 4, 5])]
    curves, of_curves = curve * second, of_curve * of_second
    plan = curves * others[0][0] * others[1][0]
    of_tables = others[0][1] * others[1][1]
    book = pd.concat([rows[:400], policies]).query("25 <= age <= 70")
    book = book[book["area"].isin(["A", "B"]) & book["sex"].isin(["F", "M"])]
    if any("area:sex" in each.tables and "exposure" not in each.tables["area:sex"] for each, _ in others):
        book = book[(book["area"] == "A") & (book["sex"] == "F")]
    exposure = rng.choice(["years", None])
    tables = plan.tabulate(book, 0.002, exposure=exposure)

    within = policies["age"].between(25, 70) & policies["value"].isin(book["value"])
    check_rates(tables, policies, np.where(within, of_curves * of_tables, np.nan), 0.005)
    # Past the ends the curves go flat, and the look-up tables still have all their effect.
    flat = curves.tabulate(book, 0.002, exposure=exposure)
    if "cut(age):log(age)" not in curve.tables:
        beyond = np.array([flat.rate(policies, unseen="base")] * 2) * of_tables
        is_listed = np.isin(policies["age"], range(18, 86)) & any(
            len(each.tables.get("age", ())) == 68 for each, _ in others
        )
        check_rates(tables, policies, np.where(np.isnan(of_curves) | is_listed, np.nan, beyond), 0.005)
    right = [np.full(len(policies), np.nan), tables.rate(policies, unseen="base")]
    check_rates(tables.rebase().tabulate(book), policies, right)
    check_rates(tables * pieces[1][0], policies, right * pieces[1][1])
    tables.save(path := tmp_path / f"plan.{rng.choice(['json', 'csv'])}")
    check_rates(RatingPlan.load(path), policies, right)
    in_sql = rates_in_sqlite(tables, policies).to_numpy(float)
    check_rates(tables, policies, [in_sql, in_sql])
    assert not np.isnan(in_sql[within & ~np.isnan(of_curves * of_tables)[0]]).any()


@pytest.mark.slow
def test_the_quotes_of_random_plans_give_their_rates_or_none(pieces, policies, tmp_path):
    rng, books, rates = np.random.default_rng(0), [], []
    for _ in range(8):
        plan, (right, _) = random_plan(rng, pieces)
        plan.rebase().save(path := tmp_path / "plan.xlsx")
        for row in [*np.flatnonzero(~np.isnan(right))[:3], *np.flatnonzero(np.isnan(right))[:1]]:
            books.append(filled_in(path, policies.iloc[row].to_dict()))
            rates.append(right[row])
    quotes = map(quoted_rate, recalculated(books, tmp_path))
    close([np.nan if quote == "not rated" else quote for quote in quotes], rates, 1e-10)


@pytest.mark.parametrize(
    ("terms", "variable", "sides"),
    [
        ("log(age) + I(age < 25)", "age", [24, 25]),
        ("log(age) + I((age <= 22) * 1)", "age", [22, 23]),
        ("cut(age, [24]):age", "age", [23, 24]),
        ("I((value > 4000) * 1)", "value", [4000, 4000.01]),
        ("I((value < 4000) * 1)", "value", [3999.99, 4000]),
    ],
)
def test_a_step_survives_a_book_that_has_only_one_side_of_it(terms, variable, sides, rows):
    plan = plan_of(terms, rows)
    tables = plan.tabulate(rows.query("age >= 25 and value > 5000"))
    before, after = (np.divide(*each.rate({variable: sides})) for each in (plan, tables))
    # The curve beneath the step is flat there.
    slope = plan.tables.get("log(age)")
    close(after, before / (1 if slope is None else np.divide(*sides) ** slope.iloc[0, 1]), 1e-9)
    assert list(tables.tables) == [variable] and abs(after - 1) > 0.005


def test_the_history_says_where_a_curve_has_gone_flat(rows):
    plan = plan_of("log(age)", rows)
    assert "flat past the ends" in plan.tabulate(rows.query("age >= 30")).history[-1]
    assert "flat" not in plan.tabulate(rows).history[-1]
    loaded = (plan * Relativities("I(age > 80)", {False: 1, True: 2})).tabulate(rows)
    close(loaded.rate({"age": [80, 81, 99]}), plan.rate({"age": [80]}) * [1, 2, 2], 1e-12)


@pytest.mark.parametrize("exposure", [None, "years"])
@pytest.mark.parametrize("terms", ["sex * ns(age, df=2)", "area * sex + log(age)", "age:area + sex"])
def test_after_a_rebase_the_base_rate_is_that_of_the_largest_risk(terms, exposure, rows):
    risk = {"area": "A", "sex": "M", "age": 45}
    book = pd.concat([rows, rows[:300].assign(**risk)], ignore_index=True)
    plan = plan_of(terms, book).tabulate(book, exposure=exposure).rebase()
    close(plan.base_rate, plan.rate(pd.DataFrame([risk]))[0], 1e-12)
    assert all((table["relativity"] == 1).any() for table in plan.tables.values())


def test_a_level_that_only_one_table_lists_keeps_its_relativity(rows):
    fitted = plan_of("area", rows)
    plan = (fitted * Relativities("area", AREAS | {"C": 1.3})).rebase({"area": "B"})
    close(plan.rate({"area": ["D", "Z"]}, unseen="base"), [1.7 * fitted.base_rate, fitted.base_rate], 1e-12)
    with pytest.raises(DataError, match="no relativity for 'D'"):
        plan.rate({"area": ["D"]})


def test_a_file_says_what_it_cannot_hold(tmp_path):
    codes = {f"code {n}": 1 + n / 7 for n in range(1500)}
    plan = RatingPlan(1, {"code": codes}) * Relativities("code", {"code 0": 2})
    plan.save(tmp_path / "plan.json")
    close(RatingPlan.load(tmp_path / "plan.json").rate({"code": ["code 7"]}, unseen="base"), 2)
    for name in ("plan.csv", "plan.xlsx"):
        with pytest.warns(FitWarning, match="save the plan as JSON"):
            plan.save(tmp_path / name)
        assert "edits" not in RatingPlan.load(tmp_path / name).history[-1]


def test_rounding_says_when_it_moves_a_small_relativity_far():
    with pytest.warns(FitWarning, match="moves by 29%"):
        RatingPlan(1, {"area": {"A": 1, "B": 0.014}}).round(2)


@pytest.mark.parametrize(
    "edit",
    [
        {"default": 1.3},
        {"default": None},
        {"unseen": 2.0},
        {"keys": [{"expression": "zone", "type": "text", "base": None}]},
    ],
)
def test_an_edit_to_a_definition_is_noted(edit, tmp_path):
    plan = RatingPlan(100, [Relativities("area", AREAS, default=1.2)])
    plan.balance({"area": ["A"]}, 50, exposure=None).save(path := tmp_path / "plan.json")
    document = json.loads(path.read_text())
    # The files of earlier releases have only the first checksum.
    path.write_text(json.dumps({key: x for key, x in document.items() if key != "check_definitions"}))
    assert RatingPlan.load(path).history[-1] == "read from plan.json"
    document["components"][0]["tables"][0]["definition"] |= edit
    path.write_text(json.dumps(document))
    edited = RatingPlan.load(path)
    assert edited.history[-1].endswith("with edits") and edited.tariff.total is None


def test_the_count_of_the_contents_may_be_in_quotes(tmp_path):
    RatingPlan(200, {"area": AREAS}).save(path := tmp_path / "plan.json")
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"contents": "2"}))
    close(RatingPlan.load(path).rate({"area": ["B"]}), 160)
    path.write_text(json.dumps(document | {"contents": "two"}))
    with pytest.raises(DataError, match="'contents' is 'two'"):
        RatingPlan.load(path)
    path.write_text(json.dumps(document).replace("200.0", '"200"'))
    with pytest.raises(DataError, match="number without quotes"):
        RatingPlan.load(path)


def test_the_advice_for_what_is_no_fit_can_be_followed(rows):
    claim_type = ClaimType(GLM("claims ~ area", "poisson", exposure="years").fit(rows))
    risk = RiskPremium({"name": claim_type})
    for thing, advice in [
        (claim_type, r"the plan of RiskPremium\("),
        (risk, r"its plan\(\)"),
        (RatingPlan(1), "already"),
    ]:
        with pytest.raises(FormulaError, match=advice):
            RatingPlan.from_fit(thing)
    close(risk.plan().rate(rows), risk.rate(rows), 1e-12)


def test_a_step_over_two_columns_survives_a_book_without_it_or_is_warned_of(rows):
    older = rows.query("age >= 25")
    plan = plan_of("I((age < 25) * (value > 4000))", rows)
    close(plan.tabulate(older).rate(rows), plan.rate(rows), 1e-12)
    with pytest.warns(FitWarning, match="A loading for other rows is lost"):
        plan_of("I((age < 25) * value)", rows).tabulate(older)
