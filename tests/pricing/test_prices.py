"""Demand and price optimisation, against closed forms and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import optimize, special

import jaxglm
from jaxglm import GLM, DataError, FitWarning, FormulaError, Relativities, optimize_prices

EDGES = [0.95, 1.0, 1.05, 1.1]
LIMITS = {"lower": "0.85 * last", "upper": "1.25 * last"}
may_rise = pytest.mark.filterwarnings("ignore:Demand rises:jaxglm.FitWarning")


@pytest.fixture(scope="module")
def offers():
    rng, count = np.random.default_rng(0), 4000
    last, ratio, young = rng.uniform(300, 700, count), rng.uniform(0.7, 1.4, count), rng.random(count) < 0.4
    market = last * rng.uniform(0.9, 1.1, count)
    renewed = rng.random(count) < special.expit(
        1.5 - (7 + 3 * young) * (ratio - 1) - last * ratio / market + 1
    )
    columns = {
        "last": last,
        "premium": last * ratio,
        "market": market,
        "young": young,
        "renewed": renewed * 1,
    }
    return pd.DataFrame(
        columns | {"cost": last * rng.uniform(0.6, 0.95, count), "month": rng.integers(1, 5, count)}
    )


@pytest.fixture(scope="module")
def book(offers):
    return offers[:200].assign(premium=offers["last"] * 1.03)


def demand(terms, offers, **arguments):
    return GLM(f"renewed ~ {terms}", "binomial", **arguments).fit(offers)


@pytest.fixture(scope="module")
def linear(offers):
    return demand("young + I(premium / last)", offers)


@pytest.fixture(scope="module")
def banded(offers):
    return demand(f"young + cut(premium / last, {EDGES})", offers)


def closed_form(fit, book, cost):
    """With demand expit(a − b p), the best price is c + (1 + W(exp(a − b c − 1))) / b."""
    a, b = fit.predict(book.assign(premium=0), "link"), -fit.params.iloc[-1] / book["last"]
    return np.clip(
        cost + (1 + np.real(special.lambertw(np.exp(a - b * cost - 1)))) / b,
        0.85 * book["last"],
        1.25 * book["last"],
    )


def test_prices_match_the_closed_form(linear, book):
    result = optimize_prices(book, demand=linear, price="premium", cost="cost", **LIMITS)
    close(result.quotes["price"], prices := closed_form(linear, book, book["cost"]), 1e-10)
    chances = linear.predict(book.assign(premium=prices))
    close([result.volume, result.profit], [chances.sum(), chances @ (prices - book["cost"])], 1e-10)
    assert result.multipliers == {} and result.gap == 0


def test_a_volume_constraint_acts_as_a_lower_cost(linear, book):
    result = optimize_prices(book, linear, **LIMITS, min_volume=160)
    multiplier = result.multipliers["min_volume"]
    assert multiplier > 0 and 160 <= result.volume < 160 + 1e-7
    close(result.quotes["price"], closed_form(linear, book, book["cost"] - multiplier), 1e-9)
    close(result.quote(book.iloc[17]), result.quotes.loc[[17]], 1e-9)
    for same in (
        {"volume_value": multiplier},
        {"cross_sell": multiplier},
        {"objective": "volume", "min_profit": result.profit},
    ):
        close(optimize_prices(book, linear, **LIMITS, **same).quotes["price"], result.quotes["price"], 1e-8)
    assert optimize_prices(book, linear, **LIMITS, min_volume=10).multipliers == {"min_volume": 0}


def test_a_large_book_starts_from_a_sample(linear, offers, monkeypatch):
    monkeypatch.setattr("jaxglm.pricing.prices.multipliers.SAMPLE", 200)
    result = optimize_prices(offers[:1000], linear, **LIMITS, min_volume=800)
    assert 800 <= result.volume < 800.001
    close(
        result.quotes["price"],
        closed_form(linear, offers[:1000], offers["cost"][:1000] - result.multipliers["min_volume"]),
        1e-8,
    )


def test_the_narrowed_search_of_a_large_book_loses_nothing(banded, offers, monkeypatch):
    monkeypatch.setattr("jaxglm.pricing.prices.exact._MOST_POLICIES", 0)
    whole = optimize_prices(offers[:1000], banded, **LIMITS, min_volume=800)
    monkeypatch.setattr("jaxglm.pricing.prices.multipliers.SAMPLE", 200)
    close(optimize_prices(offers[:1000], banded, **LIMITS, min_volume=800).quotes, whole.quotes, 1e-12)
    assert whole.multipliers["min_volume"] > 0


def test_expenses_and_later_years(linear, book):
    result = optimize_prices(
        book,
        linear,
        **LIMITS,
        expenses=20,
        commission=0.1,
        years=3,
        retention=0.8,
        discount=0.05,
        later_profit=40,
    )
    later = 40 * (0.8 / 1.05 + (0.8 / 1.05) ** 2)
    close(result.quotes["price"], closed_form(linear, book, (book["cost"] + 20 - later) / 0.9), 1e-10)
    close(result.quotes["value"].sum(), result.profit + later * result.volume, 1e-12)


def test_two_constraints_match_a_general_optimiser(linear, book):
    book = book[:12]
    last, cost = book["last"].to_numpy(), book["cost"].to_numpy()
    base, slope = linear.predict(book.assign(premium=0), "link"), linear.params.iloc[-1]
    alone = optimize_prices(book, linear, **LIMITS, min_volume=8.5)
    ratio = alone.table().loc["loss_ratio", "new"] - 0.001
    result = optimize_prices(book, linear, **LIMITS, min_volume=8.5, max_loss_ratio=ratio)

    def chance(x):
        return special.expit(base + slope * x)

    rules = [lambda x: chance(x).sum() - 8.5, lambda x: chance(x) @ (ratio * x * last - cost) / 500]
    peer = optimize.minimize(
        lambda x: -chance(x) @ (x * last - cost) / 500,
        np.ones(12),
        method="SLSQP",
        bounds=[(0.85, 1.25)] * 12,
        constraints=[{"type": "ineq", "fun": rule} for rule in rules],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert min(result.multipliers.values()) > 0
    close(result.quotes["price"] / last, peer.x, 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_banded_demand_under_a_binding_constraint_matches_brute_force(banded, offers, seed):
    book = offers.sample(7, random_state=seed)
    prices = np.outer([*(np.array(EDGES) - 1e-12), 1.25], book["last"])
    chances = np.array([banded.predict(book.assign(premium=own)) for own in prices])
    picks = np.array(list(itertools.product(range(5), repeat=7))), np.arange(7)
    volumes, profits = (
        chances[picks].sum(axis=1),
        (chances * (prices - book["cost"].to_numpy()))[picks].sum(axis=1),
    )
    for share in (0.2, 0.5, 0.8):
        least = volumes[profits.argmax()] * (1 - share) + volumes.max() * share
        result = optimize_prices(book, banded, **LIMITS, min_volume=least)
        close(result.profit, profits[volumes >= least].max(), 1e-8)
        close(result.volume, banded.predict(book.assign(premium=result.quotes["price"])).sum(), 1e-12)
        most = optimize_prices(book, banded, **LIMITS, objective="volume", min_profit=result.profit - 1e-3)
        close(most.volume, volumes[profits >= result.profit - 1e-3].max(), 1e-8)


def test_identical_policies_do_not_all_jump(banded, book, monkeypatch):
    monkeypatch.setattr("jaxglm.pricing.prices.exact._MOST_POLICIES", 0)
    clones = book.loc[[0] * 1000]
    least = optimize_prices(clones, banded, **LIMITS).volume + 20
    assert least <= optimize_prices(clones, banded, **LIMITS, min_volume=least).volume < least + 0.5


@may_rise
@pytest.mark.parametrize(
    ("terms", "arguments"),
    [
        ("young * ns(premium / last, df=6) + log(premium / market)", {"link": "probit"}),
        (
            "young * cut(log(premium / last), [-0.05, 0.1]) + I(premium > market) + maximum(premium / "
            "market, 1)",
            {},
        ),
        (
            "cut(abs(premium / last - 1), [0.03, 0.1]) + poly(premium / market, 3)",
            {"offset": Relativities("I(premium / last)", {0.9: 1.2, 1.0: 1, 1.2: 0.5}, interpolate=True)},
        ),
    ],
    ids=["splined", "banded", "turning"],
)
def test_no_price_on_a_fine_grid_is_better(terms, arguments, offers, book):
    fit, book = demand(terms, offers, **arguments), book[:40]
    quotes = optimize_prices(book, fit, **LIMITS).quotes
    close(quotes["demand"], fit.predict(book.assign(premium=quotes["price"])), 1e-11)
    many = book.loc[book.index.repeat(801)]
    many = many.assign(premium=many["last"] * np.tile(np.linspace(0.85, 1.25, 801), len(book)))
    best = (fit.predict(many) * (many["premium"] - many["cost"])).groupby(level=0).max()
    assert (quotes["profit"] >= best * (1 - 1e-8)).all()


def test_whole_prices_stay_in_their_bands(banded, linear, book):
    for fit in (banded, linear):
        quotes = optimize_prices(book[:30], fit, **LIMITS, decimals=0).quotes
        many = book[:30].merge(pd.Series(np.arange(200.0, 900), name="price"), how="cross")
        many = many.assign(premium=many["price"]).query("0.85 * last <= premium <= 1.25 * last")
        best = (fit.predict(many) * (many["premium"] - many["cost"])).groupby(many["last"], sort=False).max()
        assert (quotes["price"] % 1 == 0).all()
        close(quotes["profit"], best, 1e-12)


def test_limits_may_meet_or_be_far_apart(banded, linear, book):
    close(optimize_prices(book, banded, lower="last", upper="last").quotes["price"], book["last"], 0)
    narrow, wide = (
        optimize_prices(book, linear, lower=low, upper=high).quotes["price"]
        for low, high in [LIMITS.values(), (1, 1e6)]
    )
    inside = (narrow < 1.249 * book["last"]) & (narrow > 0.851 * book["last"])
    close(wide[inside], narrow[inside], 1e-9)


def test_the_frontier_passes_through_the_constrained_optimum(linear, book):
    result = optimize_prices(book, linear, **LIMITS, min_volume=160)
    frontier = result.frontier(30)
    assert frontier["volume"].is_monotonic_increasing and frontier["profit"].is_monotonic_decreasing
    close(np.interp(160, frontier["volume"], frontier["profit"]), result.profit, 2e-3)
    assert jaxglm.plot(frontier).axes


def test_curves_and_elasticities(linear, banded, book):
    curves = jaxglm.demand_curves(book, linear, cost="cost", changes=[-0.1, 0, 0.1])
    now, chances = curves.xs(0, level="change"), linear.predict(book)
    close(now["elasticity"], linear.params.iloc[-1] * 1.03 * (1 - chances), 1e-10)
    close(now["profit"], chances * (book["premium"] - book["cost"]), 1e-10)
    less, more = (banded.predict(book.assign(premium=book["premium"] * x)) for x in (0.95, 1.05))
    close(
        jaxglm.demand_curves(book, banded, changes=[0])["elasticity"],
        np.log(more / less) / np.log(1.05 / 0.95),
        1e-10,
    )
    assert jaxglm.plot(curves).axes and jaxglm.plot(curves.loc[:2]).axes


@pytest.mark.parametrize("loading", ["flat", "inverse"])
def test_components_add_up_and_recover_the_fixed_expenses(linear, book, loading):
    priced = jaxglm.assess_prices(book, linear, expenses=15, commission=0.05)
    parts, chances = priced.components(5000, loading), priced.quotes["demand"]
    close(parts.drop(columns="price").sum(axis=1), book["premium"], 1e-12)
    close(
        [chances @ parts["fixed_expenses"], chances @ parts["profit_load"]],
        [5000, priced.profit - 5000],
        1e-12,
    )
    assert np.ptp(parts["fixed_expenses"] * (chances if loading == "inverse" else 1)) < 1e-9


def test_the_cost_of_a_rate_change_and_the_ranking(linear, book):
    priced = jaxglm.assess_prices(book, linear, proposed="1.05 * premium")
    before, after = linear.predict(book), linear.predict(book.assign(premium=1.05 * book["premium"]))
    close(priced.table().loc["volume"], [before.sum(), after.sum(), after.sum() - before.sum()], 1e-10)
    values = after * (1.05 * book["premium"] - book["cost"])
    assert priced.ranking().index.equals(values.sort_values(ascending=False).index)
    close(priced.forecast("month")["profit"], values.groupby(book["month"]).sum(), 1e-10)


def test_monitoring(linear, offers):
    quotes = offers.join(jaxglm.assess_prices(offers, linear).quotes[["price", "demand"]])
    quotes["paid"] = (0.6 * quotes["cost"] * quotes["month"]).where(quotes["renewed"] == 1)
    table = jaxglm.monitor(quotes, "month", "renewed", "paid", earned=0.5, expenses=10)
    close(table["claims_ratio"], [1.2, 2.4, 3.6, 4.8], 1e-12)
    close(table["written"].sum(), table["expected_written"].sum(), 1e-9)
    close(
        table["forecast_profit"].sum(), quotes["renewed"] @ (quotes["premium"] - quotes["cost"] - 10), 1e-12
    )
    assert jaxglm.plot(table).axes


def test_an_infeasible_constraint_reports_the_best_there_is(linear, book):
    most = linear.predict(book.assign(premium=0.85 * book["last"])).sum()
    with pytest.raises(DataError, match=f"most volume is {most:.8g}"):
        optimize_prices(book, linear, **LIMITS, min_volume=199)
    close(optimize_prices(book, linear, **LIMITS, min_volume=most).quotes["price"], 0.85 * book["last"], 1e-9)
    with pytest.raises(DataError, match=r"with min_volume=150, the lowest loss ratio is 0\.") as caught:
        optimize_prices(book, linear, **LIMITS, min_volume=150, max_loss_ratio=0.3)
    least = float(str(caught.value).split("ratio is ")[1].split(". ")[0])
    assert optimize_prices(book, linear, **LIMITS, min_volume=150, max_loss_ratio=least + 1e-5).volume >= 150
    with pytest.raises(DataError, match="cannot be met"):
        optimize_prices(book, linear, **LIMITS, min_volume=150, max_loss_ratio=least - 1e-5)


def test_warnings(linear, offers, book, tmp_path):
    linear.save(tmp_path / "demand.json")
    with pytest.warns(FitWarning, match=r"premium / last\)? outside 0.70\d* to 1.4"):
        optimize_prices(book, jaxglm.load(tmp_path / "demand.json"), lower="1.5 * last", upper="2 * last")
    with pytest.warns(FitWarning, match="Demand rises with the price"):
        optimize_prices(
            book, demand("young + I(premium / last)", offers.assign(renewed=1 - offers["renewed"])), **LIMITS
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"price": "cost"}, "No term of the demand model reads the price, 'cost'"),
        ({"lower": "upper_limit"}, "no column 'upper_limit'"),
        ({"lower": "2 * last"}, "lower= is above upper="),
        ({"lower": None}, "Give each price its limits"),
        ({"lower": 0}, "lower= is not positive"),
        ({"cost": [1, 2]}, "200 numbers"),
        ({"cost": "log(-cost)"}, "cost= is missing or infinite"),
        ({"objective": "volume"}, "needs min_profit"),
        ({"years": 3}, "retention="),
        ({"comission": 0.1}, "Did you mean 'commission'"),
        ({"min_volume": "90%"}, "must be a number"),
    ],
)
def test_bad_arguments(linear, book, arguments, message):
    with pytest.raises((DataError, FormulaError), match=message):
        optimize_prices(book, linear, **(LIMITS | arguments))


def test_monitoring_counts_the_expenses_that_the_quotes_did(offers):
    demand = GLM("renewed ~ log(premium / last)", "binomial").fit(offers)
    priced = jaxglm.assess_prices(offers, demand, cost="0.7 * last", expenses=15, commission=0.1)
    table = jaxglm.monitor(offers[["renewed"]].join(priced.quotes), "renewed", "renewed")
    close([table["planned_profit"].sum(), priced.value], [priced.profit] * 2, 1e-12)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"expenses": "0.1 * premium"}, "use commission="),
        ({"min_volume": 0.8}, "not a share"),
        ({"max_loss_ratio": 65}, "not a percentage"),
    ],
)
def test_likely_slips_warn(offers, slip, message):
    demand = GLM("renewed ~ log(premium / last)", "binomial").fit(offers)
    with pytest.warns(FitWarning, match=message):
        optimize_prices(offers[:50], demand, cost="0.7 * last", **LIMITS, **slip)


def test_the_price_in_a_file_matches_in_any_case_but_has_one_spelling(offers, tmp_path):
    offers.to_csv(path := tmp_path / "offers.csv", index=False)
    demand = GLM("renewed ~ log(Premium / last)", "binomial").fit(path)
    close(jaxglm.assess_prices(path, demand, cost=1).volume, offers["renewed"].sum(), 1e-9)
    twice = GLM("renewed ~ log(Premium / last) + log(premium)", "binomial").fit(path)
    with pytest.raises(FormulaError, match="one spelling"):
        jaxglm.assess_prices(path, twice, cost=1)


def test_a_negative_multiplier_or_a_profit_without_a_cost_is_refused():
    book = {"premium": [90.0, 100.0, 110.0, 120.0], "cost": [80.0] * 4, "renewed": [1, 0, 1, 0]}
    demand = jaxglm.GLM("renewed ~ premium", "binomial").fit(book)
    with pytest.raises(jaxglm.FormulaError, match="0 or more"):
        jaxglm.optimize_prices(
            book, demand, lower=90, upper=120, min_volume=1, multipliers={"min_volume": -5.0}
        )
    with pytest.raises(jaxglm.FormulaError, match="A profit needs cost="):
        jaxglm.demand_curves(book, demand, changes=[0.0], expenses=5)
