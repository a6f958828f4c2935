"""The row functions of a GLM: its family and link, applied to the stored columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxglm.encoding.code_sums import CENSORED
from jaxglm.engine.rows import RowFunction, Values, WithRareRows, second_order
from jaxglm.families.family import Continuous, Family, Row, Tails
from jaxglm.families.links import Link, Logit, Mean
from jaxglm.families.recorded import Amount, lowest_of
from jaxglm.families.special import log_sum
from jaxglm.spec.glm import DEDUCTIBLE, DISPERSION, LIMIT, MEAN, POWER, ZERO, GLMSpec


@dataclass(frozen=True)
class GlmRows:
    family: Family
    link: Link

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, (type(self), self.family, self.link)

    def row(self, values: Values) -> Row:
        mean = self.link.mean(values[MEAN] + values["offset"])
        phi = jnp.exp(values[DISPERSION])
        return Row(
            values["y"], values["exposure"], values["weight"], mean, phi, values[POWER], values.get("count")
        )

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
        if self.family.is_compound:
            return WithRareRows(self._log_density, self._log_no_claim, _has_claim)
        return self._log_density

    def _log_density(self, values: Values) -> Array:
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

    def statistics(self, values: Values) -> Values:
        return self.measures(values) | {"loglik": self.log_density(values)}

    def measures(self, values: Values) -> Values:
        """The statistics other than the log-likelihood."""
        row = self.row(values)
        deviance = self.family.deviance(row)
        pearson = self.family.pearson(row)
        return {
            "deviance": deviance,
            "pearson": pearson,
            "scaled_deviance": deviance / self.scale(row),
            "scaled_pearson": pearson / self.scale(row),
            "kernel": self.family.kernel(row),
            "factorials": self.family.combinatorial_term(row),
        }

    def overdispersion(self, values: Values) -> Values:
        """Two terms whose sums' ratio estimates k. At a Poisson fit, `excess` is the score of k."""
        row = self.row(values)
        mu = row.exposure * row.mean.value
        return {"excess": row.weight * ((row.y - mu) ** 2 - row.y), "squares": row.weight * mu**2}

    def claim_count(self, values: Values) -> Values:
        row = self.row(values)
        return {"expected": row.exposure * self.family.claim_rate(row), "claimed": jnp.sign(row.y)}

    def log_rate(self, values: Values) -> Array:
        """The log of the expected response for one unit of exposure."""
        return self.row(values).mean.log

    def outcomes(self, values: Values) -> Values:
        """The expected `rate` of the response as it is recorded, and that rate's `variance` times volume."""
        row = self.row(values)
        variance = self.scale(row) * self.family.variance(row)
        return {
            "rate": row.mean.value,
            "variance": jnp.where(row.mean.value == 0, jnp.nan_to_num(variance), variance),
        }

    def expected_rate(self, values: Values) -> Array:
        return self.outcomes(values)["rate"]

    def tails(self, values: Values) -> Tails:
        """Those of a `Continuous` family's rows."""
        return self.amount(values).tails(self.deductible(values), values.get(CENSORED, 0.0) > 0)

    def amount(self, values: Values) -> Amount:
        assert isinstance(self.family, Continuous)
        return Amount(self.family, self.row(values))

    def deductible(self, values: Values) -> Array:
        assert isinstance(self.family, Continuous)
        return values.get(DEDUCTIBLE, lowest_of(self.family))

    def recorded_quantile(self, values: Values) -> Array:
        """The amount that one above the deductible exceeds with the "chance"."""
        return self.amount(values).exceeded(values[DEDUCTIBLE], values["chance"])

    def law(self, values: Values) -> tuple[Row, Values]:
        """What a draw needs: the row, and any `claims` that it expects or chance of an extra `zero`."""
        more = {"claims": self.claim_count(values)["expected"]} if self.family.is_compound else {}
        if ZERO in values:
            more["zero"] = _chance_of_extra_zero(values).value
        return self.row(values), more

    def chance_of_limit(self, values: Values) -> Values:
        amount = self.amount(values)
        return {
            "censored": jnp.exp(
                amount.log_survival(values[LIMIT]) - amount.log_survival(self.deductible(values))
            )
        }

    def log_variance(self, values: Values) -> Array:
        """The log of the mean square of the row's total, about its "expected rate" if that is given."""
        row = self.row(values)
        moments = self.outcomes(values)
        bias = (
            row.exposure * (moments["rate"] - values["expected rate"]) if "expected rate" in values else 0.0
        )
        weight = row.weight if self.family.is_exponential else 1.0
        return jnp.log(moments["variance"] * row.exposure / weight + bias**2)


@dataclass(frozen=True)
class LogOf:
    """The logarithm of one kind of prediction. For "no_claim", it is that of the expected claims."""

    rows: GlmRows
    kind: str

    def __call__(self, values: Values) -> Array:
        rows = self.rows
        match self.kind:
            case "rate" | "link":
                return rows.log_rate(values)
            case "total":
                return rows.log_rate(values) + jnp.log(values["exposure"])
            case "dispersion":
                return values[DISPERSION]
            case "variance":
                return rows.log_variance(values)
            case "zero_inflation":
                return _chance_of_extra_zero(values).log
            case "no_claim":
                return jnp.log(rows.claim_count(values)["expected"])
            case "frequency":
                return LogOf(rows, "no_claim")(values | {"exposure": 1.0, "weight": 1.0})
            case "severity":
                return rows.row(values).mean.log - LogOf(rows, "frequency")(values)
            case "recorded":
                return rows.amount(values).log_survival(rows.deductible(values))
        assert self.kind == "layer"
        return jnp.log(rows.amount(values).layer_cost(values["lower"], values["upper"]))


@dataclass(frozen=True)
class _WithoutDeviance(GlmRows):
    """Rows that are not of an exponential family. `kernel` and `deviance` then serve only to start a fit."""

    def statistics(self, values: Values) -> Values:
        return {"loglik": self.log_density(values)}


@dataclass(frozen=True)
class _GroundUp(_WithoutDeviance):
    """Truncated or censored amounts. In values that have no deductible or limit, they are ground-up."""

    def _log_density(self, values: Values) -> Array:
        is_censored = values[CENSORED] > 0 if CENSORED in values else None
        return self.amount(values).log_likelihood(values.get(DEDUCTIBLE), is_censored)

    def outcomes(self, values: Values) -> Values:
        ground_up = super().outcomes(values)
        if not values.keys() & {DEDUCTIBLE, LIMIT}:
            return ground_up
        amount = self.amount(values)
        row = amount.row
        ends = self.deductible(values), values.get(LIMIT, jnp.inf)
        # What turns the variance of a total into that of a rate times its volume.
        to_rate = (row.weight if self.family.is_exponential else 1.0) / row.exposure
        variance = amount.recorded_variance(*ends, ground_up["variance"] / to_rate)
        # A level whose claims are all censored has no finite mean, and is sure to reach its limit.
        is_sure = row.mean.value == jnp.inf
        return {
            "rate": jnp.where(is_sure, ends[1], amount.recorded_mean(*ends)) / row.exposure,
            "variance": jnp.where(is_sure, 0.0, variance * to_rate),
        }


@dataclass(frozen=True)
class _Inflated(_WithoutDeviance):
    """Counts that are 0 by some chance, and otherwise of the family. The predictor is of the latter."""

    def _log_density(self, values: Values) -> Array:
        row = self.row(values)
        chance = _chance_of_extra_zero(values)
        counted = chance.log_complement + self.family.log_density(row._replace(weight=jnp.ones(())))
        return row.weight * jnp.where(row.y == 0, log_sum(chance.log, counted), counted)

    def log_rate(self, values: Values) -> Array:
        return super().log_rate(values) + _chance_of_extra_zero(values).log_complement

    def outcomes(self, values: Values) -> Values:
        counted = super().outcomes(values)
        chance = _chance_of_extra_zero(values)
        kept = jnp.exp(chance.log_complement)
        between = chance.value * values["exposure"] * counted["rate"] ** 2
        return {"rate": kept * counted["rate"], "variance": kept * (counted["variance"] + between)}


def _chance_of_extra_zero(values: Values) -> Mean:
    return Logit().mean(values[ZERO])


def _has_claim(values: Values) -> Array:
    return values["y"] > 0


def glm_rows(spec: GLMSpec) -> GlmRows:
    kind = GlmRows if spec.has_deviance else _WithoutDeviance
    if spec.is_ground_up:
        kind = _GroundUp
    elif spec.zero_inflation is not None:
        kind = _Inflated
    return _shared(kind, spec.family.general, spec.link)


@cache
def _shared(kind: type[GlmRows], family: Family, link: Link) -> GlmRows:
    """One instance for each family and link, as compiled code is reused only for equal methods."""
    return kind(family, link)


def distance_from_target(values: Values) -> Array:
    return -((values[MEAN] + values["offset"] - values["target"]) ** 2)
