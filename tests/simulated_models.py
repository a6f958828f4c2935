"""A book with outcomes of every kind, and likelihoods that can draw theirs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxglm import Likelihood, Param, densities


def book(count, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"area": rng.choice(list("ABC"), count, p=[0.5, 0.3, 0.2]), "x": rng.normal(size=count)}
    )
    rows["years"] = rng.uniform(0.4, 2, count)
    rows["w"] = rng.uniform(0.5, 2, count)
    rows["quotes"] = rng.integers(1, 9, count)
    level = rng.integers(30, size=count)
    rows["g"] = [f"g{each}" for each in level]
    mean = np.exp(0.5 * (rows["area"] == "B") + 0.3 * rows["x"])
    rows["claims"] = rng.poisson(rows["years"] * mean)
    rows["wild"] = rng.poisson(2 * rows["years"] * mean * rng.gamma(2, 0.5, count)) * (
        rng.random(count) < 0.8
    )
    rows["loss"] = rng.gamma(2 * rows["claims"], 50)
    rows["size"] = rng.gamma(4, 25 * (3 + mean))
    rows["heavy"] = 300 * mean * rng.pareto(3, count)
    rows["sold"] = rng.binomial(rows["quotes"], mean / (1 + mean))
    first, second = rng.normal(size=(2, 30))
    rows["height"] = first[level] + (0.3 * first + 0.4 * second)[level] * rows["x"] + rng.normal(size=count)
    utilities = np.outer(rows["x"], [0, 0.8, -0.4]) + rng.gumbel(size=(count, 3))
    rows["tier"] = np.array(["basic", "gold", "plus"])[utilities.argmax(axis=1)]
    rows["rating"] = 1 + np.searchsorted([-1, 0.2, 1.5], rows["x"] + rng.logistic(size=count))
    return rows


def poisson(eta, claims, years):
    return densities.poisson(claims, years * jnp.exp(eta))


def draw_poisson(rng, eta, years):
    return rng.poisson(years * np.exp(eta))


def multinomial(eta, tier):
    return jax.nn.log_softmax(eta)[tier]


def draw_tier(rng, eta):
    return (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)


def ordinal(eta, cut, rating):
    below = jnp.concatenate([jnp.zeros(1), jax.nn.sigmoid(cut - eta), jnp.ones(1)])
    return jnp.log(below[rating + 1] - below[rating])


def draw_rating(rng, eta, cut):
    return ((eta + rng.logistic(size=len(eta)))[:, None] > cut).sum(axis=1)


POISSON = Likelihood(poisson, {"eta": "area + x"}, sample=draw_poisson)
MULTINOMIAL = Likelihood(multinomial, {"eta": "x"}, factors=["tier"], each={"eta": "tier"}, sample=draw_tier)
ORDINAL = Likelihood(
    ordinal,
    {"eta": "0 + x"},
    {"cut": Param(0, size=3, increasing=True)},
    factors=["rating"],
    sample=draw_rating,
)
