"""The row functions of a GLM: its family and link, applied to the stored columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier, stop_gradient

from jaxglm.engine.rows import RowFunction, Values, WithRareRows, second_order
from jaxglm.families.catalogue import FAMILIES
from jaxglm.families.elementwise import along
from jaxglm.families.family import Family, Row
from jaxglm.families.links import Link, Mean
from jaxglm.families.tweedie import Tweedie
from jaxglm.spec.glm import DISPERSION, MEAN, POWER, GLMSpec

# Rows with a higher kurtosis are all but certain, and would swamp a variance with events that never happen.
_HIGHEST_KURTOSIS = 1e4


@dataclass(frozen=True)
class GlmRows:
    family: Family
    link: Link

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, (self.family.name, self.link)

    def row(self, values: Values) -> Row:
        mean = self.link.mean(values[MEAN] + values["offset"])
        phi = jnp.exp(values[DISPERSION])
        return Row(values["y"], values["exposure"], values["weight"], mean, phi, values[POWER])

    def scale(self, row: Row) -> Array | float:
        """The part of φ that multiplies the variance."""
        return 1.0 if self.family.dispersion == "shape" else row.phi

    def kernel(self, values: Values) -> Array:
        row = self.row(values)
        return self.family.kernel(row) / self.scale(row)

    def centred_kernel(self, values: Values) -> Array:
        """`kernel` less its value at the response. It costs more, and keeps its digits for huge counts."""
        row = self.row(values)
        return -self.family.deviance(row) / (2 * self.scale(row))

    @property
    def log_density(self) -> RowFunction:
        if isinstance(self.family, Tweedie):
            return WithRareRows(self._log_density, self._log_no_claim, _has_claim)
        return self._log_density

    def _log_density(self, values: Values) -> Array:
        if isinstance(self.family, Tweedie):
            return self.family.log_density(self.row(values), values.get("count"))
        return self.family.log_density(self.row(values))

    def _log_no_claim(self, values: Values) -> Array:
        return -self.claim_count(values)["expected"]

    def expected_kernel(self, values: Values) -> Array:
        """The kernel with y at its mean. It is linear in y, so its Hessian is then the expected one."""
        row = self.row(values | stop_gradient({name: values[name] for name in (DISPERSION, POWER)}))
        return self.family.kernel(row._replace(y=stop_gradient(row.exposure * row.mean.value))) / self.scale(
            row
        )

    def expected_density(self, values: Values) -> Array:
        """A function whose Hessian is the expected one: the mean's block, and one for φ and p beside it.

        That block is the observed one for the Tweedie and negative binomial families. In the others y
        enters only as a multiple of 1/φ, so the Hessian along a straight line in 1/φ is free of y.
        """
        at_fixed_mean = values | {MEAN: stop_gradient(values[MEAN])}
        if self.family.support != "non-negative":
            log_phi = stop_gradient(values[DISPERSION])
            at_fixed_mean[DISPERSION] = log_phi - jnp.log1p(log_phi - values[DISPERSION])
        return self.expected_kernel(values) + self.log_density(at_fixed_mean)

    def working_weight(self, values: Values) -> Array:
        """The W of XᵀWX: a row's expected information about its linear predictor."""
        return -second_order(self.expected_kernel, (MEAN,), values)[2][MEAN, MEAN]

    def deviance(self, values: Values) -> Values:
        """The deviance and Pearson terms, and `size`: the latter if the residual equalled the response."""
        row = self.row(values)
        size = row.volume * row.rate**2 / self.family.variance(row)
        return {"deviance": self.family.deviance(row), "pearson": self.family.pearson(row), "size": size}

    def pearson(self, values: Values) -> Values:
        return {"pearson": self.family.pearson(self.row(values))}

    def pearson_checks(self, values: Values) -> Values:
        """The scaled Pearson statistic's `variance` under the model, and its mean by working weight."""
        row = self.row(values)

        def variance_at(point: Values) -> Array:
            return self.family.variance(row._replace(mean=Mean.of(point["mu"])))

        (variance, slope), (_, curvature) = along(along(variance_at, "mu"), "mu")({"mu": row.mean.value})
        kurtosis = self.scale(row) / row.volume * (curvature + slope**2 / variance)
        weight = self.working_weight(values)
        checks = {
            "variance": 2 + kurtosis,
            "weighted": weight * self.family.pearson(row) / self.scale(row),
            "weights": weight,
        }
        return {name: jnp.where(kurtosis < _HIGHEST_KURTOSIS, x, 0.0) for name, x in checks.items()}

    def statistics(self, values: Values) -> Values:
        row = self.row(values)
        # Without the barrier, XLA compiles and computes them again for each sum that they enter.
        deviance, pearson = optimization_barrier((self.family.deviance(row), self.family.pearson(row)))
        return {
            "deviance": deviance,
            "pearson": pearson,
            "scaled_deviance": deviance / self.scale(row),
            "scaled_pearson": pearson / self.scale(row),
            "kernel": self.family.kernel(row),
            "loglik": self.log_density(values),
            "factorials": self.family.combinatorial_term(row),
        }

    def overdispersion(self, values: Values) -> Values:
        """Two terms whose sums' ratio estimates k. At a Poisson fit, `excess` is the score of k."""
        row = self.row(values)
        mu = row.exposure * row.mean.value
        return {"excess": row.weight * ((row.y - mu) ** 2 - row.y), "squares": row.weight * mu**2}

    def claim_count(self, values: Values) -> Values:
        assert isinstance(self.family, Tweedie)
        row = self.row(values)
        return {"expected": row.exposure * self.family.claim_rate(row), "claimed": jnp.sign(row.y)}

    def log_dispersion(self, values: Values) -> Array:
        return values[DISPERSION]

    def log_variance(self, values: Values) -> Array:
        """The log of the mean square of the row's total, about its "expected rate" if that is given."""
        row = self.row(values)
        bias = row.exposure * (row.mean.value - values["expected rate"]) if "expected rate" in values else 0.0
        return jnp.log(self.scale(row) * self.family.variance(row) * row.exposure / row.weight + bias**2)

    def log_claims(self, values: Values) -> Array:
        return jnp.log(self.claim_count(values)["expected"])

    def log_frequency(self, values: Values) -> Array:
        return self.log_claims(values | {"exposure": 1.0, "weight": 1.0})

    def log_severity(self, values: Values) -> Array:
        return self.row(values).mean.log - self.log_frequency(values)


def _has_claim(values: Values) -> Array:
    return values["y"] > 0


def glm_rows(spec: GLMSpec) -> GlmRows:
    return _shared(spec.family.name, spec.link)


@cache
def _shared(family: str, link: Link) -> GlmRows:
    """One instance for each family and link, as compiled code is reused only for equal methods."""
    return GlmRows(FAMILIES[family], link)


def distance_from_target(values: Values) -> Array:
    return -((values[MEAN] + values["offset"] - values["target"]) ** 2)
