"""Models with random effects on reference/grouped.csv, by the names of their fits in R."""

import pandas as pd
from helpers import REFERENCE

from jaxglm import GLM


def grouped():
    return pd.read_csv(REFERENCE / "grouped.csv")


def counts(random, **arguments):
    return GLM(f"count ~ a + x + {random}", "poisson", exposure="e", base="first", **arguments)


def glm(formula, family, **arguments):
    return GLM(formula, family, base="first", **arguments)


LAPLACE = {"quadrature": 1}
AS_IN_R = {
    "crossed": (counts("(1 | g) + (1 | h)"), LAPLACE),
    "nested": (counts("(1 | g/part) + (1 | h)"), LAPLACE),
    "slopes": (counts("(1 + x | g) + (1 | h)"), LAPLACE),
    "crossed_slopes": (counts("(1 | g:part) + (x | g)"), LAPLACE),
    "uncorrelated": (counts("(1 + x || g)"), LAPLACE),
    "weighted_counts": (counts("(1 | g)", weights="w"), LAPLACE),
    "poisson_reml": (counts("(1 + x | g) + (1 | h)"), LAPLACE | {"reml": True}),
    "cloglog": (glm("wins ~ a + x + (1 | g)", "binomial", exposure="trials", link="cloglog"), LAPLACE),
    "negative_binomial": (glm("spread ~ a + x + (1 | g)", "negative_binomial", exposure="e"), LAPLACE),
    "gamma": (glm("amount ~ a + x + (1 | g) + (1 | h)", "gamma"), LAPLACE),
    "gamma_double": (glm("amount ~ a + x + (1 | g)", "gamma", dispersion="x"), LAPLACE),
    "tweedie": (glm("loss ~ a + x + (1 | g)", "tweedie"), LAPLACE),
    "weighted_normal": (glm("level ~ a + x + (1 + x | g) + (1 | h)", "normal", weights="w"), {}),
    "weighted_reml": (glm("level ~ a + x + (1 + x | g) + (1 | h)", "normal", weights="w"), {"reml": True}),
    "three_points": (glm("flag ~ a + x + (1 | g)", "binomial"), {"quadrature": 3}),
    "many_points": (glm("flag ~ a + x + (1 | g)", "binomial"), {"quadrature": 25}),
}
