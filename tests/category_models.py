"""Likelihoods with categories and vectors."""

import jax
import jax.numpy as jnp

from jaxglm import Likelihood, Param

NO_INTERCEPT = {"eta.Intercept": Param(0, fixed=True)}


def multinomial(eta, tier):
    return jax.nn.log_softmax(eta)[tier]


def chances(eta, cut):
    return jnp.diff(jax.nn.sigmoid(cut - eta), prepend=0, append=1)


def ordered_logit(eta, cut, rating):
    return jnp.log(chances(eta, cut)[rating])


def ordered_probit(eta, cut, rating):
    edges = jnp.concatenate([jnp.array([-jnp.inf]), cut, jnp.array([jnp.inf])])
    below = jax.scipy.stats.norm.cdf
    return jnp.log(below(edges[rating + 1] - eta) - below(edges[rating] - eta))


def choice(terms="a + x", **arguments):
    return Likelihood(multinomial, {"eta": terms}, **{"each": {"eta": "tier"}, "base": "first"} | arguments)


def ordinal(terms="a + x", loglik=ordered_logit, params=None, **arguments):
    params = {"cut": Param(0, size=3, increasing=True)} | NO_INTERCEPT | (params or {})
    return Likelihood(loglik, {"eta": terms}, params, **{"factors": ["rating"], "base": "first"} | arguments)
