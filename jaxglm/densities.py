"""The built-in distributions, to compose in a `Likelihood` or to evaluate by themselves.

Each takes the outcome and then the mean, except the generalised Pareto, which may have none. The dispersion φ
multiplies the variance, so give φ / w for a prior weight w. Inside a likelihood or any other JAX
transformation the result is a JAX value. Otherwise it is NumPy, in float64. An outcome that cannot occur
gives −∞, and a parameter out of range NaN.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglm.engine.settings import jax_settings, usual_promotion
from jaxglm.errors import DataError
from jaxglm.families import tails
from jaxglm.families.catalogue import FAMILIES
from jaxglm.families.family import Row
from jaxglm.families.links import Mean
from jaxglm.families.special import LOG_2PI, count_deviance, log1p_ratio, stirling_error
from jaxglm.families.tweedie import Tweedie

__all__ = [
    "beta",
    "binomial",
    "gamma",
    "gamma_log_cdf",
    "gamma_log_survival",
    "generalized_pareto",
    "inverse_gaussian",
    "negative_binomial",
    "normal",
    "poisson",
    "tweedie",
    "tweedie_cdf",
    "tweedie_joint",
    "tweedie_log_cdf",
    "tweedie_log_survival",
    "tweedie_sample",
]


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(function)
    # In a likelihood, its program is copied and not traced again at each fit.
    compiled = jax.jit(function, inline=True)

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        bound = signature.bind(*arguments, **named)
        bound.apply_defaults()
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(bound.args)):
            with usual_promotion():
                return compiled(*jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in bound.args)))
        arrays = np.broadcast_arrays(*(np.asarray(x, np.float64) for x in bound.args))
        with jax_settings(), jax.core.eval_context():
            return np.array(compiled(*arrays))[()]

    return call


def _row(y: Any, mu: Any, phi: Any = 1.0, power: Any = np.nan, trials: Any = 1.0) -> Row:
    def full(x: Any) -> Any:
        return jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape)

    return Row(y, full(trials), full(1.0), Mean.of(mu), full(phi), full(power))


def _guarded(value: Any, impossible: Any, valid: Any, otherwise: float = -np.inf) -> Any:
    return jnp.where(valid, jnp.where(impossible, otherwise, value), jnp.nan)


def _is_tweedie(mu: Any, phi: Any, power: Any) -> Any:
    return (mu >= 0) & (phi > 0) & (power > 1) & (power < 2)


@_elementwise
def normal(y: Any, mu: Any, phi: Any) -> Any:
    """The log-density of the normal distribution.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The variance.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return FAMILIES["normal"].log_density(_row(y, mu, phi))


@_elementwise
def poisson(y: Any, mu: Any) -> Any:
    """The log-probability of a Poisson count.

    Args:
        y: The outcome.
        mu: The mean μ.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _guarded(FAMILIES["poisson"].log_density(_row(y, mu)), y < 0, mu >= 0)


@_elementwise
def binomial(y: Any, probability: Any, trials: Any = 1.0) -> Any:
    """The log-probability of a number of successes.

    Args:
        y: The number of successes.
        probability: The chance of a success in one trial.
        trials: The number of trials.

    Returns:
        An array of the arguments' broadcast shape.
    """
    value = FAMILIES["binomial"].log_density(_row(y, probability, trials=trials))
    return _guarded(value, (y < 0) | (y > trials), (probability >= 0) & (probability <= 1))


@_elementwise
def negative_binomial(y: Any, mu: Any, k: Any) -> Any:
    """The log-probability of a negative binomial count, whose variance is μ + kμ².

    Args:
        y: The outcome.
        mu: The mean μ.
        k: The dispersion. At 0 the count is Poisson.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _guarded(FAMILIES["negative_binomial"].log_density(_row(y, mu, k)), y < 0, (mu >= 0) & (k >= 0))


@_elementwise
def gamma(y: Any, mu: Any, phi: Any) -> Any:
    """The log-density of the Gamma distribution with the variance φμ², and so the shape 1 / φ.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The dispersion φ.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _guarded(FAMILIES["gamma"].log_density(_row(y, mu, phi)), y <= 0, (mu > 0) & (phi > 0))


@_elementwise
def inverse_gaussian(y: Any, mu: Any, phi: Any) -> Any:
    """The log-density of the inverse Gaussian distribution with the variance φμ³.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The dispersion φ.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _guarded(FAMILIES["inverse_gaussian"].log_density(_row(y, mu, phi)), y <= 0, (mu > 0) & (phi > 0))


@_elementwise
def beta(y: Any, mu: Any, precision: Any) -> Any:
    """The log-density of the beta distribution with the variance μ (1 − μ) / (1 + precision).

    Its two shapes are μ × precision and (1 − μ) × precision.

    Args:
        y: The outcome, strictly between 0 and 1.
        mu: The mean μ.
        precision: The sum of the shapes. Unlike a dispersion, a larger one gives less variance.

    Returns:
        An array of the arguments' broadcast shape.
    """
    impossible = (y <= 0) | (y >= 1)
    y = jnp.where(impossible, 0.5, y)
    log_y, log_rest = jnp.log(y), jnp.log1p(-y)
    # In Stirling's form no large terms cancel, however great the precision.
    deviance = count_deviance(mu, y, log_y) + count_deviance(1 - mu, 1 - y, log_rest)
    errors = stirling_error(precision) - stirling_error(mu * precision) - stirling_error((1 - mu) * precision)
    peak = (jnp.log(mu * (1 - mu) * precision) - LOG_2PI) / 2 + errors
    value = peak - precision * deviance - log_y - log_rest
    return _guarded(value, impossible, (mu > 0) & (mu < 1) & (precision > 0))


@_elementwise
def generalized_pareto(y: Any, scale: Any, shape: Any) -> Any:
    """The log-density of the generalised Pareto distribution, for the excess of a claim over a threshold.

    P(Y > y) = (1 + shape × y / scale) ** (−1 / shape). Its log is (log-density + log scale) / (1 + shape).

    Args:
        y: The excess, from 0 up.
        scale: The scale σ.
        shape: The shape ξ. At 0 the excess is exponential. Below 0 it cannot pass −σ / ξ, and from 1 up it
            has no mean.

    Returns:
        An array of the arguments' broadcast shape.
    """
    is_past = (y < 0) | (y == np.inf) | (shape * (y / scale) <= -1)
    relative = jnp.where(is_past, 0.0, y) / scale
    value = -jnp.log(scale) - (1 + shape) * relative * log1p_ratio(shape * relative)
    # At a shape of −1 it is uniform, and includes its end.
    return _guarded(value, is_past & ~((shape == -1) & (y == scale)), scale > 0)


@_elementwise
def tweedie(y: Any, mu: Any, phi: Any, power: Any) -> Any:
    """The Tweedie log-density with the variance φμᵖ or, at y = 0, the log-probability.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The dispersion φ.
        power: The power p, between 1 and 2.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _guarded(Tweedie().log_density(_row(y, mu, phi, power)), y < 0, _is_tweedie(mu, phi, power))


@_elementwise
def tweedie_joint(count: Any, y: Any, mu: Any, phi: Any, power: Any) -> Any:
    """The joint Tweedie log-density of the number of claims and their total.

    Args:
        count: The number of claims.
        y: Their total.
        mu: The mean μ.
        phi: The dispersion φ.
        power: The power p, between 1 and 2.

    Returns:
        An array of the arguments' broadcast shape.
    """
    value = Tweedie().log_density(_row(y, mu, phi, power)._replace(claims=count))
    return _guarded(value, (y < 0) | (count < 0) | ((y == 0) != (count == 0)), _is_tweedie(mu, phi, power))


def _tail(upper: bool, y: Any, both: Callable[[Any], Any], before: Any, valid: Any) -> Any:
    """One log tail probability, with the exact values for a y `before` the support or infinite."""
    value = both(jnp.where(before | jnp.isinf(y), 1.0, y))[upper]
    value = jnp.where(y == np.inf, -np.inf if upper else 0.0, value)
    return _guarded(value, before, valid, 0.0 if upper else -np.inf)


def _gamma_tail(upper: bool, y: Any, mu: Any, phi: Any) -> Any:
    return _tail(upper, y, lambda y: tails.gamma_tails(1 / phi, y / (phi * mu)), y <= 0, (mu > 0) & (phi > 0))


def _tweedie_tail(upper: bool, y: Any, mu: Any, phi: Any, power: Any) -> Any:
    safe = jnp.where(mu == 0, 1.0, mu)
    y = jnp.where((mu == 0) & (y >= 0), np.inf, y)
    return _tail(
        upper, y, lambda y: tails.tweedie_tails(y, safe, phi, power), y < 0, _is_tweedie(mu, phi, power)
    )


@_elementwise
def gamma_log_cdf(y: Any, mu: Any, phi: Any) -> Any:
    """log P(Y ≤ y) for the Gamma distribution.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The dispersion φ.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _gamma_tail(False, y, mu, phi)


@_elementwise
def gamma_log_survival(y: Any, mu: Any, phi: Any) -> Any:
    """log P(Y > y) for the Gamma distribution, as for a censored or truncated claim.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The dispersion φ.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _gamma_tail(True, y, mu, phi)


@_elementwise
def tweedie_cdf(y: Any, mu: Any, phi: Any, power: Any) -> Any:
    """P(Y ≤ y) for the Tweedie distribution, which includes the chance of no claim.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The dispersion φ.
        power: The power p, between 1 and 2.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return jnp.exp(_tweedie_tail(False, y, mu, phi, power))


@_elementwise
def tweedie_log_cdf(y: Any, mu: Any, phi: Any, power: Any) -> Any:
    """log P(Y ≤ y) for the Tweedie distribution.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The dispersion φ.
        power: The power p, between 1 and 2.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _tweedie_tail(False, y, mu, phi, power)


@_elementwise
def tweedie_log_survival(y: Any, mu: Any, phi: Any, power: Any) -> Any:
    """log P(Y > y) for the Tweedie distribution.

    Args:
        y: The outcome.
        mu: The mean μ.
        phi: The dispersion φ.
        power: The power p, between 1 and 2.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return _tweedie_tail(True, y, mu, phi, power)


def tweedie_sample(mu: Any, phi: Any, power: Any, size: Any = None, *, seed: Any = None) -> Any:
    """Draw random totals from the Tweedie distribution.

    Args:
        mu: The mean μ.
        phi: The dispersion φ.
        power: The power p, between 1 and 2.
        size: The shape of the result. By default it is that of the other arguments.
        seed: A number or a NumPy generator.

    Returns:
        A NumPy array.
    """
    mu, phi, power = (np.asarray(x, np.float64) for x in (mu, phi, power))
    if not np.all(_is_tweedie(mu, phi, power) & np.isfinite(mu * phi)):
        raise DataError("A Tweedie sample needs finite mu ≥ 0 and phi > 0, and a power between 1 and 2.")
    rng = np.random.default_rng(seed)
    claims = rng.poisson(mu ** (2 - power) / ((2 - power) * phi), size)
    return rng.gamma(claims * (2 - power) / (power - 1), (power - 1) * phi * mu ** (power - 1))
