"""Forty starts of a mixture, beside one fit of it."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from cases import DEVICES, Case, Side, Work

_STARTS = 40


def _book(rows: int, seed: int) -> pd.DataFrame:
    """Log claim sizes of three kinds: small, ordinary and large."""
    rng = np.random.default_rng([seed, 2])
    kind = rng.choice(3, rows, p=[0.3, 0.6, 0.1])
    return pd.DataFrame({"y": rng.normal(np.array([5.0, 7.5, 10.5])[kind], np.array([0.5, 0.8, 1.0])[kind])})


@cache
def _model() -> Any:
    """One function for all books, as in a user's script. A new function would be compiled anew."""
    import jax
    import jax.numpy as jnp

    import jaxglm

    def mixture(mu, log_sd, odds, y):
        log_shares = jax.nn.log_softmax(jnp.append(odds, 0.0))
        return jax.nn.logsumexp(log_shares + jax.scipy.stats.norm.logpdf(y, mu, jnp.exp(log_sd)))

    sizes = {"mu": 3, "log_sd": 3, "odds": 2}
    return jaxglm.Likelihood(mixture, params={name: jaxglm.Param(0, size=n) for name, n in sizes.items()})


def _fitter(starts: int | None, book: pd.DataFrame) -> Work:
    # The single fit has a good start, so that it is a quick one.
    start = {"mu[0]": 4.0, "mu[1]": 7.0, "mu[2]": 11.0}
    model = _model()
    return lambda: model.fit(book, start=start, starts=starts, devices=DEVICES).params


def start_cases(rows: int) -> dict[str, Case]:
    def case(rows: int) -> Case:
        book = partial(_book, rows)
        many = Side("jaxglm", book, partial(_fitter, _STARTS))
        return Case(many, Side("jaxglm, one start", book, partial(_fitter, None)), None)

    return {"starts": case(rows // 10), "starts-small": case(2_000)}
