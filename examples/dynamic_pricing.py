"""The system of Murphy, Brockman and Lee (2000), "Using Generalized Linear Models to Build Dynamic Pricing
Systems", on a simulated renewal book. Its true costs and demand are known, so the gain can be checked.

    python examples/dynamic_pricing.py [--policies 100000]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxglm
from jaxglm import GLM, ClaimType, RatingPlan, RiskPremium

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--policies", type=int, default=100_000)
count = parser.parse_args().policies
rng = np.random.default_rng(2000)
NO_CLAIMS_SCALE = {0: 1.0, 1: 0.8, 2: 0.7, 3: 0.6}
EXPENSES, COMMISSION, FIXED_PER_QUOTE, INFLATION, LAST_YEAR = 25.0, 0.08, 15.0, 0.04, 2024
# By claim type: the base frequency and size, the multiples for young drivers and for cities, and the spread.
TRUTH = {"damage": (0.12, 1600, 1.6, 1.3, 0.8), "injury": (0.025, 6000, 2.2, 1.1, 1.3)}


def show(title, table):
    print(f"\n{title}\n{table.round(3).to_string()}")


def true_claims(book, kind):
    frequency, size, young, city, _ = TRUTH[kind]
    frequency *= young ** (book["age"] < 30) * city ** (book["area"] == "city") * 0.88 ** book["ncd"]
    return frequency, size * (1 + INFLATION) ** (book["year"] - LAST_YEAR)


def true_demand(book, price):
    """It levels off at both ends, which no fitted model below is told."""
    sensitivity = 4 + 5 * (book["channel"] == "broker")
    score = (
        0.6
        + 0.02 * book["age"]
        - sensitivity * np.log(price / book["last"])
        - 3 * np.log(price / book["market"])
    )
    return 0.02 + 0.95 * expit(score)


def policies(years):
    age = rng.integers(18, 80, count)
    book = pd.DataFrame(
        {
            "age": age,
            "ncd": rng.binomial(3, np.clip((age - 12) / 35, 0, 0.9)),
            "year": rng.choice(years, count),
        }
    )
    book["area"], book["channel"] = (
        rng.choice(["city", "country"], count),
        rng.choice(["direct", "broker"], count),
    )
    book["month"] = rng.integers(1, 13, count)
    book["true_cost"] = sum(np.multiply(*true_claims(book, kind)) for kind in TRUTH)
    # The old tariff follows the risk only in part.
    book["last"] = (
        1.3 * book["true_cost"] ** 0.7 * book["true_cost"].mean() ** 0.3 * rng.lognormal(0, 0.08, count)
    )
    return book.assign(market=1.35 * book["true_cost"] * rng.lognormal(0, 0.1, count))


# Sections 3.1 to 3.5: frequency and severity by claim type, with large injury claims capped and loaded back.
past, claim_types = policies([LAST_YEAR - 2, LAST_YEAR - 1, LAST_YEAR]), {}
for kind, (*_, spread) in TRUTH.items():
    frequency, size = true_claims(past, kind)
    past[kind] = rng.poisson(frequency)
    claims = past.assign(size=size).loc[past.index.repeat(past[kind])]
    claims["amount"] = claims["size"] * rng.lognormal(-(spread**2) / 2, spread, len(claims))
    large = (
        jaxglm.large_claims(claims, "amount", 25_000, propensity="cut(age, [30])")
        if kind == "injury"
        else None
    )
    claim_types[kind] = ClaimType(
        GLM(f"{kind} ~ cut(age, [30, 60]) + area + C(ncd)", "poisson").fit(past),
        GLM(f"{large.capped if large else 'amount'} ~ C(year)", "gamma").fit(claims),
        large=large,
        at={"year": LAST_YEAR},
        trend=INFLATION,
    )

# Section 3.4: one smooth model of the total, around a no-claims scale that cannot be changed.
risk = RiskPremium(claim_types)
smooth = risk.smooth(
    "cut(age, [30, 60]) + area + C(ncd)", past, exposure=None, fixed={"ncd": NO_CLAIMS_SCALE}
)
print(RatingPlan.from_fit(smooth).round(2))

# Section 4: renewal demand, from a year in which prices were varied at random.
past["premium"] = past["last"] * rng.uniform(0.8, 1.3, count)
past["renewed"] = 1 * (rng.random(count) < true_demand(past, past["premium"]))
demand = GLM("renewed ~ age + channel * ns(premium / last, df=2) + log(premium / market)", "binomial").fit(
    past
)
book = policies([LAST_YEAR + 1])
book = book.assign(premium=1.05 * book["last"], cost=risk.rate(book))
today = jaxglm.demand_curves(book, demand, changes=[0])["elasticity"].droplevel("change")
show("Elasticity at today's prices", today.groupby(book["channel"]).mean())

# Section 5: curves. Section 6.2: the most profit that keeps the volume of a flat 5% rise.
costs = {"expenses": EXPENSES, "commission": COMMISSION}
jaxglm.plot(jaxglm.demand_curves(book[:5], demand, cost="cost", **costs)).savefig("curves.png")
flat = jaxglm.assess_prices(book, demand, **costs)
limits = {"lower": "0.9 * last", "upper": "1.25 * last"}
best = jaxglm.optimize_prices(book, demand, **limits, min_volume=flat.volume, decimals=2, **costs)
jaxglm.plot(best.frontier()).savefig("frontier.png")
show("Under the fitted models", best.table())
print(f"One more renewal costs {best.multipliers['min_volume']:.2f} of profit.")


def truly(price):
    chance = true_demand(book, price)
    return {
        "volume": chance.sum(),
        "profit": chance @ ((1 - COMMISSION) * price - book["true_cost"] - EXPENSES),
    }


truth = pd.DataFrame({"current": truly(book["premium"]), "new": truly(best.quotes["price"])})
show("Under the true demand and costs", truth.assign(change=truth["new"] - truth["current"]))

# Section 6.1: each price in its components, and one more quote by the same rules.
show("Components", best.components(FIXED_PER_QUOTE * count, "inverse").head())
show("A new quote", best.quote(book.iloc[[0]].assign(market=400.0)))

# Section 6.3: a year on, what happened against what was expected.
outcome = book[["month"]].join(best.quotes)
outcome["renewed"] = 1 * (rng.random(count) < true_demand(book, outcome["price"]))
outcome["paid"] = outcome["renewed"] * sum(
    rng.poisson(f) * s for f, s in (true_claims(book, kind) for kind in TRUTH)
)
record = jaxglm.monitor(outcome, "month", "renewed", "paid", expenses=f"{EXPENSES} + {COMMISSION} * price")
jaxglm.plot(record).savefig("monitor.png")
show("By month", record[["written", "demand_ratio", "claims_ratio", "planned_profit", "forecast_profit"]])

# Section 7: where rates are fixed, who is worth keeping, and what a further 3% would do.
show("The most valuable customers", flat.ranking().head(3))
show("A further 3%", jaxglm.assess_prices(book, demand, proposed="1.03 * premium", **costs).table())
print("\nThe plots are curves.png, frontier.png and monitor.png.")
