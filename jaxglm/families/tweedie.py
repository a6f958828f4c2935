"""Families whose variance is a power of the mean: the compound Poisson, and quasi-likelihoods beyond it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.errors import FormulaError
from jaxglm.families import series
from jaxglm.families.family import LEAST_AMOUNT, Family, Row, ShownAs, Tails
from jaxglm.families.special import LOG_2PI, exp_excess, times
from jaxglm.families.tails import tweedie_tails

FIRST_POWER = 1.5
_compiled_tails = jax.jit(tweedie_tails)


class _PowerVariance(Family):
    """The variance φμᵖ, for any p but 1 and 2."""

    dispersion_lines = (ShownAs("phi"),)

    def at_power(self, power: float) -> Family:
        return Tweedie(power)

    def kernel(self, row: Row) -> Array:
        p = row.power
        log_mu = row.mean.log
        claims = times(row.rate, jnp.exp((1 - p) * log_mu)) / (1 - p)
        return row.volume * (claims - jnp.exp((2 - p) * log_mu) / (2 - p))

    def deviance(self, row: Row) -> Array:
        p = row.power
        log_rate = _log_rate(row)
        gap = jnp.where(row.y == 0, 0.0, row.mean.log - log_rate)
        with_claims = exp_excess((2 - p) * gap) / (2 - p) + exp_excess((1 - p) * gap) / (p - 1)
        level = jnp.exp((2 - p) * jnp.where(row.y == 0, row.mean.log, log_rate))
        return 2 * row.volume * level * jnp.where(row.y == 0, 1 / (2 - p), with_claims)

    def pearson(self, row: Row) -> Array:
        without_claims = row.volume * jnp.exp((2 - row.power) * row.mean.log)
        return jnp.where(row.y == 0, without_claims, super().pearson(row))

    def variance(self, row: Row) -> Array:
        return jnp.exp(row.power * row.mean.log)


@dataclass(frozen=True)
class Tweedie(_PowerVariance):
    """The family whose variance is φ μ ** power.

    Between the powers 1 and 2 it is the compound Poisson: a Poisson number of Gamma claims. Outside them it
    is fitted by quasi-likelihood, and has no `loglik`.

    Args:
        power: The power, or None to estimate it between 1 and 2.
    """

    power: float | None = None
    name = "tweedie"
    support = "non-negative"
    is_compound = True

    def __post_init__(self) -> None:
        if self.power is None:
            return
        is_number = isinstance(self.power, Real) and not isinstance(self.power, bool)
        if not (is_number and math.isfinite(self.power)) or self.power in (1, 2):
            raise FormulaError(
                f"A Tweedie power is a number other than 1 and 2, not {self.power!r}. For those powers, use "
                "the families 'poisson' and 'gamma'."
            )
        object.__setattr__(self, "power", float(self.power))

    @property
    def variance_power(self) -> float:
        return FIRST_POWER if self.power is None else self.power

    @property
    def estimates_power(self) -> bool:
        return self.power is None

    @property
    def general(self) -> Family:
        return Tweedie()

    @property
    def description(self) -> str:
        return f"tweedie, power {self.power or 'estimated'}"

    def log_density(self, row: Row) -> Array:
        """The log-density of `y` or, with its `claims`, of both (Smyth and Jørgensen, 2002)."""
        p = row.power
        count = row.claims
        log_rate = _log_rate(row)
        alpha = (2 - p) / (p - 1)
        log_m = (2 - p) * log_rate + jnp.log(row.volume / ((2 - p) * row.phi))
        if count is None:
            terms = series.log_sum(log_m, alpha, row.y > 0)
        else:
            terms = series.log_term(jnp.where(count == 0, 1.0, count), log_m, alpha)
        peak = terms + 0.5 * jnp.log(alpha) - LOG_2PI - jnp.log(jnp.where(row.y == 0, 1.0, row.y))
        return jnp.where(row.y == 0, 0.0, peak) - self.deviance(row) / (2 * row.phi)

    def claim_rate(self, row: Row) -> Array:
        return row.weight * jnp.exp((2 - row.power) * row.mean.log) / ((2 - row.power) * row.phi)

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        assert row.claims is not None
        p = row.power
        scale = (p - 1) * row.phi / row.weight * row.mean.value ** (p - 1)
        total = scale * rng.standard_gamma(row.claims * (2 - p) / (p - 1))
        # Near a power of 2, the cost of a claim may underflow.
        return np.where(row.claims == 0, 0.0, np.maximum(total, LEAST_AMOUNT))

    def tails(self, row: Row) -> Tails:
        rate, mean, phi, power = map(np.asarray, (row.rate, row.mean.value, row.phi / row.volume, row.power))
        no_claim = np.where(mean > 0, -(mean ** (2 - power)) / ((2 - power) * phi), 0.0)
        below = np.full(len(rate), -np.inf)
        above = np.log(-np.expm1(no_claim))
        some = rate > 0
        if some.any():
            below[some], above[some] = _compiled_tails(rate[some], mean[some], phi[some], power[some])
        return below, np.where(some, -np.inf, no_claim), above


@dataclass(frozen=True)
class QuasiPower(_PowerVariance):
    """What `Tweedie(power)` stands for outside 1 to 2. This one is for powers below 1."""

    power: float
    name = "tweedie"
    support: ClassVar[Literal["non-negative", "positive"]] = "non-negative"
    has_likelihood = False

    @property
    def variance_power(self) -> float:
        return self.power

    @property
    def general(self) -> Family:
        return type(self)(math.inf)

    @property
    def description(self) -> str:
        return f"tweedie, power {self.power}, by quasi-likelihood"

    def log_density(self, row: Row) -> Array:
        """The extended quasi-likelihood (Nelder and Pregibon, 1987), without its terms in y alone."""
        return -(self.deviance(row) / row.phi + jnp.log(row.phi)) / 2


@dataclass(frozen=True)
class PositiveQuasiPower(QuasiPower):
    """Above the power 2, the deviance of a zero is infinite."""

    support = "positive"


def _log_rate(row: Row) -> Array:
    return jnp.log(jnp.where(row.y == 0, 1.0, row.rate))
