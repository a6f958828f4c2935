"""What a family is. A new one is a subclass, in a file of its own, and a line in `catalogue.py`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families.links import Mean

# The log-probabilities of less than a row's outcome, of just that, and of more.
Tails = tuple[Any, Any, Any]
# What stands for a positive draw that has underflowed.
LEAST_AMOUNT = 1e-300


class Row(NamedTuple):
    """A response `y`, the total over `exposure` units that each have the expectation `mean`.

    `claims` is the number of claims in it, where that is known and the family has a use for it.
    """

    y: Array
    exposure: Array
    weight: Array
    mean: Mean
    phi: Array
    power: Array
    claims: Array | None = None

    @property
    def rate(self) -> Array:
        return self.y / self.exposure

    @property
    def volume(self) -> Array:
        """The prior weight of `rate`."""
        return self.weight * self.exposure


class ShownAs(NamedTuple):
    """A line of the summary, which shows shift + φ ** power."""

    label: str
    power: float = 1.0
    shift: float = 0.0


class Family(ABC):
    """The distribution of a response, given its mean and φ. No other code goes by a family's name."""

    name: ClassVar[str]
    default_link: ClassVar[str] = "log"
    # Under this link, actual equals expected in every free level.
    canonical_link: ClassVar[str | None] = None
    # Links that keep a mean between 0 and 1 go with "trials" alone.
    support: ClassVar[Literal["real", "non-negative", "positive", "trials"]]
    is_count: ClassVar[bool] = False
    # How φ enters the density: not at all, as a multiple of the variance, or in some other way.
    dispersion: ClassVar[Literal["none", "scale", "shape"]] = "scale"
    dispersion_lines: ClassVar[tuple[ShownAs, ...]] = (ShownAs("phi"), ShownAs("Scale (root of phi)", 0.5))
    # The distribution that it becomes at φ = 0, if it is one.
    without_dispersion: ClassVar[str | None] = None
    # If it is not an exponential family, it has no deviance, and its `kernel` only gives the fit a start.
    is_exponential: ClassVar[bool] = True
    # Without one, `log_density` is a quasi-likelihood, which is maximised but not reported.
    has_likelihood: ClassVar[bool] = True
    # Whether the response is the total of a number of claims, which has a `claim_rate`.
    is_compound: ClassVar[bool] = False
    # Whether a prior weight is a part of the distribution. If not, it only multiplies the log-likelihood.
    weight_sets_variance: ClassVar[bool] = True

    @property
    def variance_power(self) -> float:
        """The p in the variance φμᵖ, or its start if it is estimated, or NaN if there is none."""
        return math.nan

    @property
    def estimates_power(self) -> bool:
        return False

    def at_power(self, power: float) -> Family:
        """The family as a user would name it, with any power held at this value."""
        return self

    @property
    def general(self) -> Family:
        """A family that computes the same, and is equal for all powers, so that they share compiled code."""
        return self

    @abstractmethod
    def kernel(self, row: Row) -> Array:
        """The log-likelihood at a scale of 1, without the terms free of the mean. It is linear in y."""

    @abstractmethod
    def deviance(self, row: Row) -> Array:
        """Twice what `kernel` gains when the mean equals the response."""

    @abstractmethod
    def variance(self, row: Row) -> Array:
        """The variance function: the variance of `rate`, times `volume`, at a scale of 1."""

    @abstractmethod
    def log_density(self, row: Row) -> Array:
        """The full log-density of `y`."""

    def tails(self, row: Row) -> Tails:
        """The `Tails` of rows in NumPy, or NaN where they have none."""
        return math.nan, math.nan, math.nan

    def sample(self, rng: np.random.Generator, row: Row) -> Any:
        """Draw the `y` of rows in NumPy, if the family `has_likelihood`. A compound one is given `claims`."""
        raise NotImplementedError

    def claim_rate(self, row: Row) -> Array:
        """The expected number of claims per unit of exposure, if the family `is_compound`."""
        raise NotImplementedError

    def combinatorial_term(self, row: Row) -> Array:
        """The factorials in `log_density`, which SAS leaves out of its shorter log-likelihood."""
        return 0 * row.y

    def pearson(self, row: Row) -> Array:
        """The row's part of Pearson's chi-square, which is 0 where a mean of 0 has come true."""
        residual = row.rate - row.mean.value
        return row.volume * jnp.where(residual == 0, 0.0, residual / self.variance(row) * residual)

    @property
    def description(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name


class Continuous(Family):
    """A family of amounts whose tails JAX can differentiate, so that they may be truncated or censored.

    Both methods take a finite total `x` inside the support.
    """

    # Past this φ the distribution has no mean, or as good as none.
    largest_dispersion: ClassVar[float] = math.inf

    @abstractmethod
    def log_tails(self, row: Row, x: Array) -> tuple[Array, Array]:
        """log P(Y ≤ x) and log P(Y > x)."""

    @abstractmethod
    def mean_excess(self, row: Row, x: Array) -> Array:
        """E[Y − x | Y > x]."""
