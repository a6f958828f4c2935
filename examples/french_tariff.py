"""From the French motor files (freMTPL2freq and freMTPL2sev, from R's CASdatasets) to a tariff workbook.

python examples/french_tariff.py freMTPL2freq.csv.gz freMTPL2sev.csv [--out tariff.xlsx]
"""

import argparse

import pandas as pd

import jaxglm
from jaxglm import GLM, ClaimType, RatingPlan, RiskPremium

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("policies")
parser.add_argument("claims")
parser.add_argument("--out", default="tariff.xlsx")
parser.add_argument("--cap", type=float, default=50_000)
arguments = parser.parse_args()
policies, claims = pd.read_csv(arguments.policies), pd.read_csv(arguments.claims)

# The files do not agree. Frequency is fitted to the claims that have an amount, so that it goes with
# severity.
orphans = claims[~claims["IDpol"].isin(policies["IDpol"])]
policies["paid"] = policies["IDpol"].map(claims["IDpol"].value_counts()).fillna(0)
no_amount = policies[(policies["ClaimNb"] > 0) & (policies["paid"] == 0)]
miscounted = policies[(policies["paid"] > 0) & (policies["paid"] != policies["ClaimNb"])]
print("Unmatched claims")
print(
    f"  {len(orphans):,} amounts, of {orphans['ClaimAmount'].sum():,.0f} in all, have no policy and are left "
    "out."
)
print(
    f"  {len(no_amount):,} policies with {no_amount['ClaimNb'].sum():,} claims have no amount, and count as "
    "claim-free."
)
print(f"  {len(miscounted):,} more have another number of amounts than of claims, and count their amounts.")
claims = claims.merge(policies, on="IDpol", validate="many_to_one")

age = "cut(DrivAge, [21, 26, 31, 41, 51, 71])"
terms = f"{age} + cut(VehAge, [1, 11]) + cut(VehPower, [5, 7, 9]) + cut(BonusMalus, [51, 60, 80, 100, 120])"
terms += " + VehBrand + VehGas + Region + log(Density)"
frequency = GLM(f"paid ~ {terms}", "poisson", exposure="Exposure", shrink={"Region": 100.0}).fit(policies)
large = jaxglm.large_claims(claims, "ClaimAmount", arguments.cap)
severity = GLM(f"{large.capped} ~ {age} + cut(VehAge, [1, 11])", "gamma", scale="pearson").fit(claims)
print(f"\nLarge claims: {large}")

risk = RiskPremium({"liability": ClaimType(frequency, severity, large=large)})
smooth = risk.smooth(terms, policies, exposure="Exposure", monotone={"BonusMalus": "increasing"})
tariff = RatingPlan.from_fit(smooth, name="pure premium").round(3)
tariff = tariff.balance(policies, claims["ClaimAmount"].sum(), exposure="Exposure")
tariff.save(arguments.out)
print(f"\n{tariff}\n\nThe tariff is in {arguments.out}.")

flat = RatingPlan(1.0).balance(policies, claims["ClaimAmount"].sum(), exposure="Exposure")
impact = flat.compare(RatingPlan.load(arguments.out), policies, exposure="Exposure")
print(f"\nAgainst one rate for all\n{impact.by(age).round(2).to_string()}")
