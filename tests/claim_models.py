"""Models of reference/claims.csv, and each family's distribution as SciPy has it."""

from functools import cache

import numpy as np
import pandas as pd
from helpers import REFERENCE
from scipy import special, stats

from jaxglm import GLM

CLAIMS = pd.read_csv(REFERENCE / "claims.csv")
RECORDED = {"truncated": "deductible", "censored": "limit"}

# Each takes a mean and a φ.
LAWS = {
    "normal": lambda mu, phi: stats.norm(mu, np.sqrt(phi)),
    "gamma": lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi),
    "inverse_gaussian": lambda mu, phi: stats.invgauss(mu * phi, scale=1 / phi),
    "lognormal": lambda mu, phi: stats.lognorm(np.sqrt(phi), scale=mu * np.exp(-phi / 2)),
    "weibull": lambda mu, phi: stats.weibull_min(1 / phi, scale=mu / special.gamma(1 + phi)),
    "pareto": lambda mu, phi: stats.lomax(1 + 1 / phi, scale=mu / phi),
}


def glm(formula, family, **arguments):
    """With R's base levels."""
    terms = " ".join([formula, arguments.get("dispersion", ""), arguments.get("zero_inflation", "")]).split()
    base = {name: level for name, level in (("a", "A"), ("b", "u")) if name in terms}
    return GLM(formula, family, base=base, **arguments)


@cache
def severity(family, terms="a + x", **arguments):
    return glm(f"amount ~ {terms}", family, **RECORDED | arguments).fit(CLAIMS)


@cache
def inflated(terms="a + x", zeros="b"):
    return glm(f"count ~ {terms}", "poisson", exposure="e", zero_inflation=zeros).fit(CLAIMS)


def law_of(fit, rows):
    return LAWS[fit.model.family](fit.predict(rows), fit.predict(rows, "dispersion"))
