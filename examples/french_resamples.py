"""A bootstrap and a cross-validation of the French motor policies (freMTPL2freq, from R's CASdatasets).

python examples/french_resamples.py freMTPL2freq.csv.gz --resamples 200
"""

import argparse

import numpy as np
import pandas as pd

import jaxglm

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("policies")
parser.add_argument("--resamples", type=int, default=200)
parser.add_argument("--devices", help="such as gpu")
arguments = parser.parse_args()
options = {"devices": arguments.devices, "progress": True}
policies = pd.read_csv(arguments.policies)
# The few counts and exposures above these are errors in the file.
policies["ClaimNb"] = policies["ClaimNb"].clip(upper=4)
policies["Exposure"] = policies["Exposure"].clip(upper=1)

terms = (
    "cut(DrivAge, [21, 26, 31, 41, 51, 71]) + cut(VehAge, [1, 11]) + VehBrand + VehGas"
    " + minimum(BonusMalus, 150) + log(Density)"
)
models = {
    name: jaxglm.GLM(f"ClaimNb ~ {terms}{more}", "poisson", exposure="Exposure")
    for name, more in {"without regions": "", "with regions": " + Region"}.items()
}

# The model's standard errors assume a Poisson variance, and the bootstrap's do not.
model = models["without regions"]
table = jaxglm.bootstrap(model, policies, arguments.resamples, **options).table()
relativities = np.exp(table[["estimate", "lower", "upper"]])
relativities["stderr over the model's"] = table["stderr"] / model.fit(policies).stderr
print(
    f"Relativities, with the 95% limits of {arguments.resamples} resamples", relativities.round(3), sep="\n"
)

# One seed gives both models the same folds, so they can be compared fold by fold.
folds = {
    name: jaxglm.cross_validate(model, policies, 10, **options).table() for name, model in models.items()
}
deviances = pd.DataFrame({name: table["deviance"] for name, table in folds.items()})
gains = deviances["without regions"] - deviances["with regions"]
print("\nThe deviance of each held-out fold", deviances.assign(gain=gains).round(1), sep="\n")
print(f"\nRegions lower it in {(gains > 0).sum()} of 10 folds, by {gains.sum():.0f} in all.")
