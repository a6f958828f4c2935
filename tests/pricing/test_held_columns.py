"""A column held at one value, or averaged out: the rates are those of the plan at its values."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close, rates_in_sqlite, read_back
from quotes import filled_in, quoted_rate, recalculated
from tariff_books import plan_of, tariff_book

from jaxglm import GLM, DataError, FitWarning, FormulaError, RatingPlan, Relativities

TERMS = [
    "area * sex + C(year)",
    "sex * ns(age, df=3) + area:C(year)",
    "te(east, age, k=3) + year:area",
    "I((year - built) ** 2 / 50) + cut(year - built, [4, 9]) + I((sex == 'M') * (age < 30))",
    "ns(year - built, df=2):sex + I((east - 2) ** 2 * age / 100) + days(start)",
    "area + (1 | zone) + (1 | zone:sex)",
]
TYPED = [
    Relativities(["area", "sex"], {("A", "F"): 1.2, ("C", "X"): 0.7}, default=1.1),
    Relativities(
        ["sex", "cut(age, [30])"],
        {(s, b): 1 + len(b) / 9 + (s == "M") for s in "FM" for b in ("<30", ">=30")},
    ),
    Relativities("age", {20: 2.0, 50: 1.0, 70: 1.3}, interpolate=True),
    Relativities("I(year - built)", {0: 1.5, 6: 1.0}, interpolate=True),
]
HELD = {
    "year": 2023,
    "sex": "M",
    "area": "B",
    "age": 27,
    "east": -0.4,
    "built": 2016,
    "zone": 107,
    "start": "2023-03-01",
    "premium": 900.5,
    "cover": 1,
}
SEXES = RatingPlan(100, {"sex": {"F": 1.0, "M": 1.5}}, name="damage")


@pytest.fixture(scope="module")
def rows():
    book, rng = tariff_book(900), np.random.default_rng(1)
    return book.assign(
        year=rng.integers(2022, 2025, len(book)),
        built=rng.integers(2010, 2022, len(book)),
        start=rng.choice(["2023-01-01", "2023-03-01", "2023-09-15"], len(book)),
        cover=rng.integers(0, 2, len(book)),
        zone=book["zone"] % 8 + 100,
    )


@pytest.fixture(scope="module")
def pieces(rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fitted = [plan_of(terms, rows) for terms in TERMS]
    columns = [RatingPlan.from_column(x) for x in ("premium / 1000", "premium / (year - 1000)")]
    return [*fitted, *(RatingPlan(2, [table]) for table in TYPED), *columns]


def random_plan(rng, pieces):
    """A sum of products, of which some have conditions."""
    components = []
    for name in ("a", "b", "c")[: rng.integers(1, 4)]:
        plan = RatingPlan(100)
        for index in rng.choice(len(pieces), rng.integers(1, 4), replace=False):
            plan = plan * pieces[index]
        if components and rng.random() < 0.7:
            plan = plan.when(
                str(rng.choice(["cover", "sex == 'F'", "year - built < 8", "cover * (age > 25)"]))
            )
        components.append(plan.named(name))
    return sum(components)


def mean_rates(plan, column, book, policies, **arguments):
    shares = book.groupby(column)["years"].sum() / book["years"].sum()
    return sum(share * plan.rate(policies.assign(**{column: x}), **arguments) for x, share in shares.items())


def with_new_levels(policies):
    return policies.assign(
        area=np.where(policies["age"] % 3, policies["area"], "Z"),
        zone=np.where(policies["age"] % 4, policies["zone"], 999),
    )


def random_steps(seed, rows, pieces):
    """A random plan with columns held, and with one averaged out: each with those columns and its rates."""
    rng = np.random.default_rng(seed)
    plan = random_plan(rng, pieces)
    read = [name for name in HELD if name in plan.tariff.columns]
    values = {str(name): HELD[name] for name in rng.choice(read, min(len(read), seed % 2 + 1), replace=False)}
    yield plan.at(values), list(values), lambda x, **how: plan.rate(x.assign(**values), **how)
    column, book = str(rng.choice(read)), rows[:12]
    mean = plan.without(column, book, exposure="years")
    assert set(mean.components) == set(plan.components)
    yield mean, [column], lambda x, **how: mean_rates(plan, column, book, x, **how)


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize(
    "seed", [*range(1, 6), *(pytest.param(x, marks=pytest.mark.slow) for x in range(6, 20))]
)
def test_random_plans_give_their_rates_at_those_values(seed, rows, pieces, tmp_path):
    policies = rows[100:160]
    for plan, gone, right in random_steps(seed, rows, pieces):
        assert not set(gone) & set(plan.tariff.columns)
        expected, others = right(policies), policies.drop(columns=gone)
        close(plan.rate(others), expected, 1e-11)
        new = with_new_levels(policies)
        close(plan.rate(new.drop(columns=gone), unseen="base"), right(new, unseen="base"), 1e-11)
        close(rates_in_sqlite(plan, others), expected, 1e-10)
        for loaded in read_back(plan, tmp_path) if seed % 6 == 0 else ():
            close(loaded.rate(others), expected, 1e-11)
            assert list(loaded.components) == list(plan.components) and loaded.history[:-1] == plan.history


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_the_workbook_quotes_those_rates(rows, pieces, tmp_path):
    books, rates = [], []
    for seed in range(4):
        for plan, _, right in random_steps(seed, rows, pieces):
            plan.save(tmp_path / "plan.xlsx")
            books.append(filled_in(tmp_path / "plan.xlsx", rows.iloc[seed].to_dict()))
            rates.append(right(rows[seed : seed + 1])[0])
    close(list(map(quoted_rate, recalculated(books, tmp_path))), rates, 1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
@pytest.mark.parametrize("index", [1, 3, 4, 9])
@pytest.mark.parametrize("column", ["year", "built"])
def test_what_is_left_of_a_curve_can_be_tabulated_and_rebased(index, column, rows, pieces):
    plan = pieces[index] * pieces[9]
    for changed in (plan.at({column: HELD[column]}), plan.without(column, rows[:4], exposure="years")):
        tables = changed.tabulate(rows, 0.02, exposure="years")
        assert not any(table.is_curve for table in tables.tariff.all_tables)
        close(tables.rebase().rate(rows), changed.rate(rows), 0.04)


def test_a_held_plan_is_the_fit_at_that_value_with_one_table_for_what_is_left(rows):
    fit = GLM("claims ~ area * C(year)", "poisson", exposure="years").fit(rows)
    plan = RatingPlan.from_fit(fit).at({"YEAR": "2024"})
    close(plan.rate(rows[["area"]]), fit.predict(rows.assign(year=2024), "rate"), 1e-12)
    assert list(plan.tables) == ["area"]
    close(plan.tables["area"]["exposure"], rows.groupby("area")["years"].sum())
    assert plan.history[-1].startswith("held YEAR at 2024 for every policy: applies to claims; the base rate")


def test_a_negative_value_keeps_its_sign_under_a_power():
    plan = RatingPlan.from_column("x ** n + 20").at({"x": -3})
    for each in (plan.rate({"n": [2, 1]}), rates_in_sqlite(plan, pd.DataFrame({"n": [2, 1]}))):
        close(each, [29, 17])


@pytest.mark.parametrize(
    ("values", "error", "words"),
    [
        ({"sexe": "F"}, FormulaError, "reads no column 'sexe'.*Did you mean 'sex'"),
        ({"sex": "X"}, DataError, "'sex' has no relativity for sex = 'X'. It lists 'F', 'M'.*loaded"),
        ({"sex": None}, DataError, "no relativity for sex = '.missing.'"),
        ({"sex": ["F", "M"]}, FormulaError, "one value.*without"),
        ({"cover": 0}, FormulaError, "0 in every row"),
        ({"cover": 2}, DataError, "neither true nor false"),
        ({}, FormulaError, "at takes a dict"),
        ("sex", FormulaError, "at takes a dict"),
    ],
)
def test_what_cannot_be_held_is_refused(values, error, words):
    with pytest.raises(error, match=words):
        SEXES.when("cover").at(values)


def test_a_value_that_the_data_says_nothing_about_draws_a_warning(rows, pieces):
    with pytest.warns(FitWarning, match="age was fitted from 18 to 80, and is 95"):
        assert "age was fitted from 18 to 80" in pieces[1].at({"age": 95}).history[-1]
    with pytest.warns(FitWarning, match="does not list zone = '999'"):
        close(pieces[5].at({"zone": 999}).rate(rows), pieces[5].rate(rows.assign(zone=999)), 1e-12)
    with pytest.raises(DataError, match="'log.value.' is infinite or undefined at value = '0'"):
        plan_of("log(value)", rows).at({"value": 0})


def test_a_cover_that_is_held_off_is_left_out_and_needs_no_level():
    plan = (SEXES.when("cover") + RatingPlan(5, name="fee")).at({"cover": False, "sex": "X"})
    assert list(plan.components) == ["fee"] and "damage is then never charged" in plan.history[-1]


def test_a_limit_is_held_too(rows):
    today = RatingPlan(110, {"sex": {"F": 1.0, "M": 0.9}, "area": {"A": 1, "B": 1.5, "C": 2}}, name="today")
    plan = SEXES.limit(today, cap=0.1, collar=0.1).round(rate_decimals=0)
    with pytest.warns(FitWarning, match="call at.. before limit"):
        held = plan.at({"sex": "M"})
    assert held.rate({"area": ["A", "B", "C"]}).tolist() == [109, 150, 178]
    assert "held in today too" in held.history[-1]


def test_the_history_has_the_mix_and_the_change_in_the_total():
    book = pd.DataFrame({"sex": list("FMM"), "area": list("AAB"), "years": [2.0, 1.0, 1.0]})
    plan = (SEXES * Relativities("area", {"A": 1, "B": 2})).without("sex", book, exposure="years")
    assert plan.history[-1] == (
        "averaged over sex: applies to damage; every policy is rated at the book's mix by years "
        "(F 50%, M 50%); on 3 rows, rates change by -16.67% to +25.00% and their total by -3.846%, "
        "from 650.00 to 625.00"
    )
    assert plan.base_rate == 125 and list(plan.tables) == ["area"]


def test_look_up_tables_stay_one_component_and_curves_become_its_parts(rows, pieces):
    plan = (pieces[0] * pieces[7]).named("damage")
    assert list(plan.without("sex", rows, exposure="years").tariff.parts) == ["damage"]
    mean = pieces[1].named("damage").without("sex", rows, exposure="years")
    assert list(mean.tariff.parts) == ["damage (part 1)", "damage (part 2)"]
    assert "damage is now the sum of 2 parts" in mean.history[-1]
    close(mean.components["damage"].rate(rows), mean_rates(pieces[1], "sex", rows, rows), 1e-12)
    close(mean.tabulate(rows).rate(rows), mean.rate(rows), 1e-12)


def test_a_number_with_many_values_is_averaged_unless_it_shapes_a_curve(rows, pieces):
    plan = plan_of("area * log(value)", rows)
    book = rows[:150]
    close(
        plan.without("value", book, exposure="years").rate(book), mean_rates(plan, "value", book, book), 1e-12
    )
    with pytest.raises(FormulaError, match="cannot be written exactly.*900 products.*tabulate"):
        pieces[2].without("east", rows, exposure="years")
    tables = pieces[2].tabulate(book, 0.2)
    close(
        tables.without("east", book, exposure="years").rate(book),
        mean_rates(tables, "east", book, book),
        1e-12,
    )


def test_a_missing_value_is_in_the_mix_only_if_it_is_a_level():
    book = pd.DataFrame({"sex": ["F", "M", None, "X"], "cover": [1, 1, 0, 0], "years": [3.0, 1.0, 4.0, 0.0]})
    mean = SEXES.when("cover").without("sex", book, exposure="years")
    assert mean.rate(book).tolist() == [112.5, 112.5, 0, 0] and "leaving out 1 row" in mean.history[-1]
    with pytest.raises(DataError, match="'sex' is missing in 1 row"):
        SEXES.without("sex", book, exposure="years")
    levels = RatingPlan(100, {"sex": {"F": 1.0, "M": 1.5, "(missing)": 2.0}})
    assert levels.without("sex", book[:3], exposure="years").base_rate == (300 + 150 + 800) / 8


def test_a_mean_that_no_tables_can_give_is_refused(rows):
    for plan, words in [
        (SEXES.limit(minimum=120), "with limits cannot be averaged"),
        (SEXES.round(rate_decimals=2), "with rounded rates cannot be averaged"),
        (RatingPlan(5), "reads no column 'sex'"),
    ]:
        with pytest.raises(FormulaError, match=words):
            plan.without("sex", rows, exposure="years")
    with pytest.raises(DataError, match="no relativity for sex = 'X'"):
        SEXES.without("sex", {"sex": ["F", "X"]}, exposure=None)
    with pytest.raises(DataError, match="no exposure"):
        SEXES.without("sex", rows, exposure="0 * years")
    nested = {("A", "F"): 1.2, ("B", "M"): 0.7}
    book = {"area": ["A", "B"], "sex": ["F", "M"]}
    for cells, words in [
        (nested, "no level has a relativity at every"),
        (nested | {("A", "M"): 1}, "lacks some"),
    ]:
        with pytest.raises(DataError, match=words):
            RatingPlan(1, [Relativities(["area", "sex"], cells)]).without("sex", book, exposure=None)


def test_the_history_gives_the_base_rate_of_a_year_on_a_straight_line(rows):
    trended = rows.assign(y=1.1 ** (rows["year"] - 2024))
    plan = RatingPlan.from_fit(GLM("y ~ year", "poisson", scale=1.0).fit(trended)).at({"year": 2023})
    close(float(plan.history[-1].split(" becomes ")[1]), 1 / 1.1, 1e-7)


def test_a_step_that_would_lose_its_relativity_is_refused(tmp_path):
    table = RatingPlan(1, [Relativities(["sex", "age"], {("F", 20): 2, ("F", 30): 1, ("M", 20): 3})])
    table.save(path := tmp_path / "plan.json")
    path.write_text(path.read_text().replace('"type": "number"', '"type": "steps"'))
    steps = RatingPlan.load(path)
    assert steps.at({"sex": "F"}).rate({"age": [25, 35]}).tolist() == [2, 1]
    with pytest.raises(DataError, match="'age' has no relativity for '30' at sex = 'M'"):
        steps.at({"sex": "M"})
