"""Which cover do customers choose? A multinomial model beside an ordinal one, on a Belgian motor book.

    python examples/cover_choice.py ../shared/data/insurance/beMTPL97.csv.gz

Each policy has third-party cover alone, with limited own damage, or with full own damage. The ordinal model
takes those for steps on one scale. The multinomial gives each its own effects, so it shows whether they are.
The data is beMTPL97, from Denuit and Lang (2004), in R's CASdatasets.
"""

import sys

import jax
import jax.numpy as jnp
import pandas as pd

import jaxglm
from jaxglm import Likelihood, Param

COVERS = ["TPL", "TPL+", "TPL++"]
TERMS = "cut(agec, [2, 4, 7, 11]) + cut(ageph, [30, 45, 60]) + log(power) + bm + use"


def shares(eta):
    return jax.nn.softmax(eta)


def ordered_shares(eta, cut):
    return jnp.diff(jax.nn.sigmoid(cut - eta), prepend=0, append=1)


def multinomial(eta, coverage):
    return jax.nn.log_softmax(eta)[coverage]


def ordinal(eta, cut, coverage):
    return jnp.log(ordered_shares(eta, cut)[coverage])


train, test = jaxglm.split(pd.read_csv(sys.argv[1]), [0.8, 0.2])
factors = {"coverage": COVERS}
cuts = {"cut": Param(0, size=len(COVERS) - 1, increasing=True), "eta.Intercept": Param(0, fixed=True)}
fits = {
    "multinomial": Likelihood(multinomial, {"eta": TERMS}, factors=factors, each={"eta": "coverage"}).fit(
        train
    ),
    "ordinal": Likelihood(ordinal, {"eta": TERMS}, cuts, factors=factors).fit(train),
}
print(fits["multinomial"].summary(), jaxglm.type3(fits["multinomial"]), jaxglm.compare(fits), sep="\n\n")

held_out = pd.Series({name: jaxglm.holdout(fit, test)["loglik"] for name, fit in fits.items()})
print("\nThe log-likelihood of the policies that were held out", held_out.round(1).to_string(), sep="\n")

car_age = pd.cut(test["agec"], [0, 2, 4, 7, 11, 100], right=False)
by_row = {
    "actual": pd.get_dummies(test["coverage"]),
    "multinomial": fits["multinomial"].predict(test, shares),
    "ordinal": fits["ordinal"].predict(test, ordered_shares),
}
by_age = pd.concat(by_row, axis=1).groupby(car_age, observed=True).mean()
print("\nThe share of each cover, by the age of the car", by_age.round(3).to_string(), sep="\n")
