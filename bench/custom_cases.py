"""Likelihoods with a log-gamma of a predictor, beside a custom Poisson."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import books
import numpy as np
import pandas as pd
from cases import DEVICES, Case, Side, Work
from scipy import special

# Few enough that the passes do not hide the compiling.
_ROWS = 10_000


def _book(seed: int) -> pd.DataFrame:
    book, rng = books.portfolio([3, 7], 2, _ROWS, seed), np.random.default_rng([seed, 1])
    mean, size = special.expit(0.3 + 0.5 * book["x0"]), np.exp(1.5 + 0.3 * book["x1"])
    counts = rng.negative_binomial(size, size / (size + 5 * mean))
    return book.assign(share=rng.beta(3 * size * mean, 3 * size * (1 - mean)), count=counts)


@cache
def _logliks() -> dict[str, Any]:
    """One function for all books, as in a user's script. A new function would be compiled anew."""
    import jax.numpy as jnp
    from jax.scipy import stats
    from jax.scipy.special import expit, gammaln

    def poisson(eta, count):
        return count * eta - jnp.exp(eta) - gammaln(count + 1)

    def beta(eta, shape, share):
        a, b = expit(eta) * jnp.exp(shape), expit(-eta) * jnp.exp(shape)
        return (
            gammaln(a + b) - gammaln(a) - gammaln(b) + (a - 1) * jnp.log(share) + (b - 1) * jnp.log1p(-share)
        )

    def beta_logpdf(eta, shape, share):
        return stats.beta.logpdf(share, expit(eta) * jnp.exp(shape), expit(-eta) * jnp.exp(shape))

    def nbinom_logpmf(eta, shape, count):
        return stats.nbinom.logpmf(count, jnp.exp(shape), expit(shape - eta))

    return {function.__name__: function for function in (poisson, beta, beta_logpdf, nbinom_logpmf)}


def _fitter(name: str, book: pd.DataFrame) -> Work:
    import jaxglm

    predictors = {"eta": " + ".join(books.variables(book))} | ({} if name == "poisson" else {"shape": "x1"})
    model = jaxglm.Likelihood(_logliks()[name], predictors)
    return lambda: model.fit(book, devices=DEVICES).params


def custom_cases(_: int) -> dict[str, Case]:
    poisson = Side("custom Poisson", _book, partial(_fitter, "poisson"))
    return {
        f"custom-{name.replace('_', '-')}": Case(Side("jaxglm", _book, partial(_fitter, name)), poisson, None)
        for name in ("beta", "beta_logpdf", "nbinom_logpmf")
    }
