"""The outcomes of a GLM: draws from its family, with any extra zeros, deductibles and limits."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxglm.analysis.simulation.drawn_rows import DrawnRows
from jaxglm.analysis.simulation.law import Law, Predictors, Sampler
from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.encoding.sample import non_negative
from jaxglm.engine.rows import Values, map_rows
from jaxglm.errors import DataError, FormulaError, warn
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.estimators.predict import scalar_values
from jaxglm.families.family import LEAST_AMOUNT, Continuous, Row
from jaxglm.families.recorded import lowest_of
from jaxglm.results.result import Result
from jaxglm.spec.glm import DEDUCTIBLE, LIMIT, MEAN

# An amount below its deductible is drawn again so many times, before its tail is inverted instead.
_REDRAWS = 30
_WHOLE = 1e-6
_OUT_OF_RANGE = "Those rows lie beyond the fitted data: remove them."


class GlmLaw(Law):
    def __init__(self, result: Result) -> None:
        spec = result.glm
        family = spec.family
        if not family.has_likelihood:
            raise FormulaError(
                f"A quasi-likelihood has no distribution to draw from, and this fit is {family.description}. "
                "Fit a Tweedie power between 1 and 2, or the family with that variance."
            )
        if family.dispersion == "none" and spec.scale not in ("ml", 1.0):
            wider = "a random effect" if family.support == "trials" else "the negative binomial family"
            raise FormulaError(
                f"A quasi-likelihood has no distribution to draw from, and this fit is {family} with "
                f"scale={spec.scale!r}. Leave out the scale, and model any extra variance with {wider}."
            )
        self._result = result
        self._spec = spec
        self._rows = glm_rows(spec)
        self._named = {
            role: each for role, each in result.roles.named.items() if role not in ("replicate", "counts")
        }
        self.response = spec.response
        self.reads = result.roles.offsets_read() | dict.fromkeys(self._named.values(), True)

    def completed(self, source: Source) -> Source:
        """The trials of cbind(sold, quotes - sold) are the same whatever was sold."""
        trials: Any = self._spec.formulas[MEAN].trials
        name = self.response.column
        if trials is None or name is None or name in source.names:
            return source
        failures = Expression.of(trials.tree.right)
        return DrawnRows(source, {name: 0.0}) if name in failures.columns else source

    def without_draw(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        unexposed, unweighted = (
            self._named[role].numbers(table) == 0 if role in self._named else np.zeros(len(table), bool)
            for role in ("exposure", "weights")
        )
        if (unweighted := unweighted & ~unexposed).any():
            warn(f"A weight of 0 makes the outcome NaN in {table.describe(unweighted)}.")
        return unexposed, unweighted

    def on(self, table: Table) -> Callable[[Predictors], Sampler]:
        spec = self._spec
        family = spec.family
        values: Values = scalar_values(self._result)[0] | {"y": 0.0}
        values["offset"] = self._result.roles.offset(table)
        for key, role in (("exposure", "exposure"), ("weight", "weights")):
            values[key] = np.broadcast_to(non_negative(table, key, self._named.get(role)), len(table))
        if family.support == "trials":
            trials = values["exposure"] * values["weight"]
            table.refuse(
                (np.abs(trials - np.round(trials)) > _WHOLE) | (trials < 0.5),
                "The trials, which are the exposure times the weight, are not a whole number",
                "Give whole numbers. For one trial a row, set both to 1.",
            )
        if not (family.weight_sets_variance and spec.zero_inflation is None):
            if (values["weight"] != 1).any():
                warn(
                    f"In this model weights={spec.weights!r} only multiplies the log-likelihood, so the "
                    "draws do not depend on it. If a row is a total of several units, give exposure=."
                )
            values["weight"] = 1.0
        if isinstance(family, Continuous):
            values |= self._recording(table, family, values["exposure"])
        return lambda predictors: self._sampler(table, values | dict(predictors))

    def _recording(self, table: Table, family: Continuous, exposure: np.ndarray) -> Values:
        """Each row's deductible and limit, if the model has either."""
        lowest = lowest_of(family)
        deductible, limit = (
            self._named[role].defined_numbers(table) if role in self._named else np.full(len(table), end)
            for role, end in (("truncated", lowest), ("censored", np.inf))
        )
        table.refuse(deductible < lowest, "The deductible is negative", "Where there is none, write 0.")
        table.refuse(
            limit <= deductible,
            "Nothing lies between the deductible and the limit",
            "Both are from the ground up. For no limit, write inf.",
        )
        is_one_claim = (deductible > lowest) | (limit < np.inf) | (not family.is_exponential)
        table.refuse(
            is_one_claim & (exposure != 1),
            f"The model is of one claim, not of a total, but the exposure {self._spec.exposure!r} is not 1",
            "Give one row for each claim.",
        )
        return {DEDUCTIBLE: deductible, LIMIT: limit} if self._spec.is_ground_up else {}

    def _sampler(self, table: Table, values: Values) -> Sampler:
        row, more = map_rows(self._rows.law, values, len(table), self._result.placement)
        family = self._spec.family
        mean = row.mean.value
        lowest = -np.inf if family.support == "real" else 0.0
        highest = 1.0 if family.support == "trials" else np.inf
        # A level whose claims were all censored has no finite mean, and is sure to reach its limit.
        is_sure = np.isfinite(mean) | np.isfinite(values.get(LIMIT, np.inf))
        table.refuse(
            ~((mean >= lowest) & (mean <= highest) & is_sure),
            f"The {self._spec.link} link gives a mean that the {family} family cannot have",
            _OUT_OF_RANGE,
        )
        return partial(self._draw, table, values, row, more)

    @np.errstate(all="ignore")
    def _draw(self, table: Table, values: Values, row: Row, more: Values, rng: np.random.Generator) -> Any:
        family = self._rows.family
        try:
            if "claims" in more:
                claims: Any = rng.poisson(more["claims"])
                row = row._replace(claims=claims)
            y = family.sample(rng, row)
        except ValueError as error:
            raise DataError(f"Some counts are too large to draw ({error}). {_OUT_OF_RANGE}") from None
        if "zero" in more:
            y = np.where(rng.random(len(y)) < more["zero"], 0, y)
        if family.support == "positive":
            y = np.maximum(y, LEAST_AMOUNT)
        if DEDUCTIBLE in values:
            y = np.minimum(self._above_deductibles(y, values, row, rng), values[LIMIT])
        table.refuse(~np.isfinite(y), "The outcome that was drawn is not finite", _OUT_OF_RANGE)
        return [y] if row.claims is None else [y, row.claims]

    def _above_deductibles(self, y: Any, values: Values, row: Row, rng: np.random.Generator) -> Any:
        deductible = values[DEDUCTIBLE]
        below = np.flatnonzero(y <= deductible)

        def in_rows_below(arrays: Any) -> Any:
            return jax.tree.map(lambda x: x[below] if np.ndim(x) else x, arrays)

        for _ in range(_REDRAWS):
            y[below] = self._rows.family.sample(rng, in_rows_below(row))
            if not len(below := below[y[below] <= deductible[below]]):
                return y
        given = in_rows_below(values) | {"chance": 1 - rng.random(len(below))}
        y[below] = map_rows(self._rows.recorded_quantile, given, len(below), self._result.placement)
        return y
