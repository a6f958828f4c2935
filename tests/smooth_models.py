"""Models with smooths on reference/curved.csv, by the names of their fits in R."""

import pandas as pd
from helpers import REFERENCE

from jaxglm import GLM

# The zones 1 to 25 are a square, and 13 in its middle has no rows.
PAIRS = [(z, z + 1) for z in range(1, 26) if z % 5] + [(z, z + 5) for z in range(1, 21)]
PAIRS_WITH_ROWS = [pair for pair in PAIRS if 13 not in pair]
CURVES = "a + s(age) + s(x)"


def curved():
    rows = pd.read_csv(REFERENCE / "curved.csv")
    return rows.assign(zone=pd.Categorical(rows["zone"], range(1, 26)))


def levelled():
    """The rows with their whole numbers as factors."""
    rows = pd.read_csv(REFERENCE / "curved.csv")
    return rows.astype(dict.fromkeys(["age", "u", "v", "g", "zone"], "category"))


def counts(terms, **arguments):
    return GLM(f"count ~ {terms}", "poisson", exposure="e", base="first", **arguments)


def glm(response, family, **arguments):
    return GLM(f"{response} ~ {CURVES}", family, base="first", **arguments)


AS_IN_R = {
    "poisson": counts(CURVES),
    "poisson_ml": counts(CURVES),
    "held": counts("s(age, k=6) + te(u, v)", shrink={"age": 30, "te(u,v)": (2, 7)}),
    "straight": counts("s(z) + s(x)"),
    "by_factor": counts("a + s(x, by=a)"),
    "by_number": counts("s(age) + s(x, by=z)"),
    "surface": counts("te(u, v) + te(age, x, k=[4, 6])"),
    "surface_by": counts("a + te(age, x, k=4, by=a)"),
    "map": counts("a + mrf(zone) + s(x)", neighbours={"zone": PAIRS}),
    "random": counts("a + s(x) + (1 | g)"),
    "binomial": glm("wins", "binomial", exposure="trials"),
    "normal": glm("level", "normal", weights="w"),
    "normal_ml": glm("level", "normal", weights="w"),
    "gamma": glm("amount", "gamma"),
    "gamma_inverse": glm("amount", "gamma", link="inverse"),
    "inverse_gaussian": glm("amount", "inverse_gaussian", link="log"),
    "negative_binomial": glm("spread", "negative_binomial", exposure="e"),
    "tweedie": glm("loss", "tweedie"),
    "double": glm("level", "normal", dispersion="s(x)"),
}
