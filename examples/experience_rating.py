"""Experience rating: what each policy's own claims should do to its next premium.

python examples/experience_rating.py ClaimsLong.csv.gz

The data is ClaimsLong, from de Jong and Heller's Generalized Linear Models for Insurance Data, by way of R's
insuranceData: three periods of claim counts for each of 40,000 simulated policies.
The first two periods price the third.
"""

import argparse
import warnings

import pandas as pd

import jaxglm
from jaxglm import GLM, RatingPlan

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("claims")
book = pd.read_csv(parser.parse_args().claims)
past = book[book["period"] < 3]
renewals = book[book["period"] == 3]

terms = "numclaims ~ C(agecat) + C(valuecat)"
with warnings.catch_warnings():
    # It warns that the counts vary more than it allows, which is what the random effect is there for.
    warnings.simplefilter("ignore", jaxglm.FitWarning)
    class_plan = GLM(terms, "poisson").fit(past)
rated = GLM(f"{terms} + (1 | policyID)", "poisson").fit(past)
print(rated.summary())
print(f"\nDo policies differ within their class?\n{jaxglm.compare(class_plan, rated)}")

# A bonus-malus scale: the premium of a policy with so many claims, over that of a new policy in its class.
policies = jaxglm.relativities(rated, "policyID")
claims = past.groupby("policyID")["numclaims"].sum().rename(index=str)
scale = policies.groupby(claims.clip(upper=5).rename("claims, up to 5"))[["relativity", "credibility"]].mean()
print(f"\nThe scale\n{scale.round(2)}")

holdout = pd.DataFrame(
    {"class plan": jaxglm.holdout(class_plan, renewals), "with experience": jaxglm.holdout(rated, renewals)}
)
print(f"\nThe third period\n{holdout.round(3)}")

jaxglm.plot(policies).savefig("experience.png")
RatingPlan.from_fit(rated).save("experience.csv")
print("\nThe policies are drawn in experience.png, and the plan is in experience.csv.")
