"""A likelihood written by hand: lognormal losses, seen only above a deductible and up to a limit.

    python examples/censored_severity.py

The losses are simulated, so the estimates can be set beside the truth, and beside a Gamma GLM that ignores
the deductible and the limit. The built-in "lognormal" family fits the same model.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import log_ndtr

import jaxglm
from jaxglm import densities

TRUE_RELATIVITIES, TRUE_SIGMA = {"car": 1.0, "truck": 2.0, "van": 1.3}, 1.2

rng = np.random.default_rng(1)
losses = pd.DataFrame({"vehicle": rng.choice(list(TRUE_RELATIVITIES), 30_000)})
losses["deductible"], losses["limit"] = rng.choice([250, 1000], 30_000), rng.choice([5000, 20_000], 30_000)
ground_up = 1500 * losses["vehicle"].map(TRUE_RELATIVITIES) * rng.lognormal(0, TRUE_SIGMA, 30_000)
claims = losses.assign(loss=np.minimum(ground_up, losses["limit"]))[ground_up > losses["deductible"]]


def loglik(location, sigma, loss, deductible, limit):
    def log_survival(amount):
        return log_ndtr((location - jnp.log(amount)) / sigma)

    exact = densities.normal(jnp.log(loss), location, sigma**2) - jnp.log(loss)
    return jnp.where(loss < limit, exact, log_survival(limit)) - log_survival(deductible)


model = jaxglm.Likelihood(loglik, {"location": "vehicle"}, {"sigma": jaxglm.Param(1, lower=0)}, base="first")
fit = model.fit(claims)
print(fit.summary(), jaxglm.type3(fit), jaxglm.profile_limits(fit, "sigma"), sep="\n\n")

naive = jaxglm.GLM("loss ~ vehicle", "gamma", base="first").fit(claims)
table = jaxglm.relativities(fit, "vehicle").drop(columns="exposure")
table["truth"], table["naive"] = (
    pd.Series(TRUE_RELATIVITIES),
    jaxglm.relativities(naive, "vehicle")["relativity"],
)
print("", table.round(3), sep="\n")

vehicles = pd.DataFrame({"vehicle": table.index}, table.index)
means = fit.predict(vehicles, lambda location, sigma: jnp.exp(location + sigma**2 / 2), level=0.95)
print("\nThe mean ground-up loss", means.round(), sep="\n")
