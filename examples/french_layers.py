"""Deductibles, limits and layers on the French motor claims (freMTPL2, from R's CASdatasets).

python examples/french_layers.py freMTPL2freq.csv.gz freMTPL2sev.csv
"""

import argparse
from itertools import pairwise

import pandas as pd

import jaxglm
from jaxglm import GLM, RatingPlan, Relativities

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("policies")
parser.add_argument("claims")
arguments = parser.parse_args()
amounts = pd.read_csv(arguments.claims)
claims = amounts.merge(pd.read_csv(arguments.policies), on="IDpol", validate="many_to_one")
print(f"{len(amounts) - len(claims):,} amounts have no policy, and are left out.")

# Many claims were settled at fixed sums near 1,200, which no smooth distribution follows. So the smaller ones
# are set aside as if by a deductible. Cover is taken to end at a limit.
DEDUCTIBLE = 1500
LIMIT = 500_000
large = claims[claims["ClaimAmount"] > DEDUCTIBLE]
print(f"{len(large):,} of {len(claims):,} claims are above {DEDUCTIBLE:,}.")

formula = "ClaimAmount ~ cut(DrivAge, [26, 61])"
fits = {
    family: GLM(formula, family, truncated=DEDUCTIBLE, censored=LIMIT).fit(large)
    for family in ("weibull", "lognormal", "pareto")
}
comparison = jaxglm.compare(fits)
best = fits[comparison["aic"].idxmin()]
print("", comparison.round(1), "", best.summary(), sep="\n")
jaxglm.plot(jaxglm.tail(fits)).savefig("tail.png")
jaxglm.plot(jaxglm.residuals(best)).savefig("residuals.png")

# layer_cost is for one ground-up claim. A recorded claim stands for 1 / P(it passes the deductible) of those.
ground_up_claims = 1 / best.predict(large, "recorded")
edges = [DEDUCTIBLE, 5000, 20_000, 100_000, LIMIT]
costs = {
    f"{lower:,} to {upper:,}": {
        "actual": (large["ClaimAmount"].clip(lower, upper) - lower).sum(),
        "expected": jaxglm.layer_cost(best, large, lower, upper) @ ground_up_claims,
    }
    for lower, upper in pairwise(edges)
}
layers = pd.DataFrame(costs).T
print("\nThe cost of each layer, in thousands", (layers / 1000).round(), sep="\n")
print("Where a high layer is short of its actual cost, tail.png shows the same gap. Load it for that.")

table = jaxglm.layer_relativities(
    best,
    large,
    deductibles=[DEDUCTIBLE, 2500, 5000],
    limits=[50_000, 100_000, LIMIT],
    base=(DEDUCTIBLE, LIMIT),
)
print("\nRelativities of the pure premium", table.unstack().round(3), sep="\n")
plan = RatingPlan(100, [Relativities(["deductible", "limit"], table)])
plan.save("layers.xlsx")
