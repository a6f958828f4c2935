"""Links: from a linear predictor to a mean, and back."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxglm.errors import FormulaError, check_choice
from jaxglm.families.special import log_complement, log_normal_cdf, log_with_zero

# Below this predictor, the cloglog link takes log μ from a series.
_RARE_EVENT = -3
# Its μ is 1 to the last digit from η = 7. This cap keeps an infinite hazard out of the slopes.
_CERTAIN_EVENT = 10.0


class Mean(NamedTuple):
    """A mean as μ, log μ and log(1 − μ), each without loss in the tails. XLA drops what is unused."""

    value: Array
    log: Array
    log_complement: Array

    @classmethod
    def of(cls, mu: Array) -> Mean:
        certain = mu == 1
        complement = jnp.where(certain, -jnp.inf, jnp.log1p(-jnp.where(certain, 0.0, mu)))
        return cls(mu, log_with_zero(mu), complement)


class Link(ABC):
    name: ClassVar[str]
    # Whether a step of 1 in the predictor is sizeable, whatever the units of the response.
    unitless: ClassVar[bool] = True

    @abstractmethod
    def mean(self, eta: Array) -> Mean:
        """The inverse link: the mean at a linear predictor."""

    @abstractmethod
    def predictor(self, mu: Any) -> Any:
        """The link itself, in NumPy: the linear predictor at a mean, or at each of an array of them."""

    @property
    def ends(self) -> tuple[int, int]:
        """The signs of the infinite predictors at which the mean is 0 and 1, or 0 where none gives it.

        They are (-1, 1) for the logit, and (-1, 0) for the log link.
        """
        return -1, 1

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Log(Link):
    name = "log"

    def mean(self, eta: Array) -> Mean:
        return Mean(jnp.exp(eta), eta, log_complement(eta))

    def predictor(self, mu: Any) -> Any:
        return np.log(mu)

    @property
    def ends(self) -> tuple[int, int]:
        return -1, 0


@dataclass(frozen=True)
class Logit(Link):
    name = "logit"

    def mean(self, eta: Array) -> Mean:
        # Written with `where`, since the derivatives of abs and maximum are not these at eta = 0.
        below = eta < 0
        odds = jnp.exp(jnp.where(below, eta, -eta))
        shared = jnp.log1p(odds)
        value = jnp.where(below, odds, 1.0) / (1 + odds)
        return Mean(value, jnp.where(below, eta, 0) - shared, jnp.where(below, 0, -eta) - shared)

    def predictor(self, mu: Any) -> Any:
        return special.logit(mu)


@dataclass(frozen=True)
class Probit(Link):
    name = "probit"

    def mean(self, eta: Array) -> Mean:
        value = lax.erfc(-eta / math.sqrt(2)) / 2
        return Mean(value, log_normal_cdf(eta), log_normal_cdf(-eta))

    def predictor(self, mu: Any) -> Any:
        return special.ndtri(mu)


@dataclass(frozen=True)
class CLogLog(Link):
    name = "cloglog"

    def mean(self, eta: Array) -> Mean:
        hazard = jnp.exp(jnp.where(eta > _CERTAIN_EVENT, _CERTAIN_EVENT, eta))
        mu = jnp.where(eta < 0, -jnp.expm1(-hazard), 1 - jnp.exp(-hazard))
        # For a small hazard h, the series of log(μ / h) keeps the curvature, which is only −h / 2.
        rare = eta < _RARE_EVENT
        square = hazard**2
        series = eta - hazard / 2 + square * (1 / 24 - square * (1 / 2880 - square / 181440))
        log_mu = jnp.where(rare, series, log_complement(-jnp.where(rare, 1.0, hazard)))
        return Mean(mu, log_mu, -jnp.exp(eta))

    def predictor(self, mu: Any) -> Any:
        return np.log(-np.log1p(-mu))


@dataclass(frozen=True)
class PowerLink(Link):
    """The link η = μ ** power.

    Args:
        power: The power of the mean. 0 stands for the log link.
    """

    power: float
    name = "power"
    unitless = False

    def __post_init__(self) -> None:
        if not isinstance(self.power, Real) or not math.isfinite(self.power):
            raise FormulaError(f"PowerLink needs a finite number, such as 0.5, not {self.power!r}.")
        object.__setattr__(self, "power", float(self.power))

    def mean(self, eta: Array) -> Mean:
        if abs(self.power) == 1:
            return Mean.of(eta if self.power == 1 else 1 / eta)
        log_mu = jnp.log(eta) / self.power
        return Mean(jnp.exp(log_mu), log_mu, log_complement(log_mu))

    def predictor(self, mu: Any) -> Any:
        return np.power(mu, self.power)

    @property
    def ends(self) -> tuple[int, int]:
        return int(self.power < 0), 0

    def __str__(self) -> str:
        return {1.0: "identity", -1.0: "inverse"}.get(self.power, f"power({self.power:g})")


LINKS: dict[str, Link] = {
    str(link): link for link in (Log(), PowerLink(1), PowerLink(-1), Logit(), Probit(), CLogLog())
}
_R_POWERS = {"sqrt": 0.5, "1/mu^2": -2.0}


def as_link(link: str | Link) -> Link:
    if isinstance(link, Link):
        return Log() if link == PowerLink(0) else link
    if isinstance(link, str) and link in _R_POWERS:
        return PowerLink(_R_POWERS[link])
    check_choice("link", link, LINKS)
    return LINKS[link]
