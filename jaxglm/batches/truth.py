"""A model's estimates beside their true values, where its outcomes were drawn from a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxglm.data.table import Table
from jaxglm.errors import collecting_warnings, first_few, warn
from jaxglm.models.fit import Fit
from jaxglm.results.result import Result
from jaxglm.results.scoring import Scored
from jaxglm.results.table import quantile
from jaxglm.spec.glm import MEAN
from jaxglm.spec.likelihood import LikelihoodSpec

# Two curves are compared in so many rows.
_ROWS_COMPARED = 200
# A term, by its variables, and the names of its coefficients with their columns of the design.
_Terms = dict[frozenset[tuple[type, str]], dict[str, np.ndarray]]


@dataclass(frozen=True)
class Truth:
    """The true `values` by name, and what sets a member's limits as its own table would.

    The parameters that are `recoded` have a namesake in the truth that means something else.
    """

    values: pd.Series
    recoded: tuple[str, ...] = ()
    test_df: float = np.inf
    deviations: tuple[str, ...] = ()
    correlations: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: Fit | None, truth: Fit, table: Table) -> Truth:
        """`fit` is that of any member, if one has converged."""
        if fit is None:
            return cls(pd.Series(dtype=float))
        result = fit.result
        pairs = {
            result.estimates.names[place]: pair
            for levels in result.random
            for place, pair in levels.parameters.items()
        }
        return cls(
            *_true_values(result, truth.result, table),
            result.test_df,
            tuple(name for name, (i, j) in pairs.items() if i == j),
            tuple(name for name, (i, j) in pairs.items() if i != j),
        )

    @np.errstate(all="ignore")
    def bias(self, estimates: pd.DataFrame) -> pd.DataFrame:
        if self.recoded:
            warn(
                "The truth has other base levels, groups or knots than the model has on these rows, so it "
                f"gives no true value of {first_few(self.recoded)}. Give both the same base=, "
                "groups= and knots."
            )
        true = self.values.reindex(estimates.columns)
        mean = estimates.mean()
        return pd.DataFrame({"truth": true, "mean": mean, "bias": mean - true})

    @np.errstate(all="ignore")
    def coverage(self, estimates: pd.DataFrame, stderr: pd.DataFrame, level: float) -> np.ndarray:
        """The share of the estimates whose limits hold the truth. One with no limits counts as a miss."""
        names = estimates.columns
        true = self.values.reindex(names).to_numpy(float)
        value = estimates.to_numpy()
        # Limits are set on the logarithm of a deviation, and on Fisher's z of a correlation.
        distance = np.select(
            [names.isin(self.deviations), names.isin(self.correlations)],
            [value * np.log(value / true), (1 - value**2) * (np.arctanh(value) - np.arctanh(true))],
            value - true,
        )
        covered = np.abs(distance) <= quantile(level, self.test_df) * stderr.to_numpy()
        share = covered.sum(axis=0) / estimates.notna().sum().to_numpy()
        return np.where(np.isfinite(true) & stderr.notna().any().to_numpy(), share, np.nan)


def _true_values(result: Result, truth: Result, table: Table) -> tuple[pd.Series, tuple[str, ...]]:
    """The truth's value of each parameter of a result, or else NaN; and the names of those that are recoded.

    The table has rows that both models can take, in which their terms are compared.
    """
    known = pd.Series(truth.estimates.reported, truth.estimates.names)
    values = pd.Series(np.nan, result.estimates.index)
    pairs = _same_predictors(result, truth)
    if result.is_glm and truth.is_glm and truth.glm.family.is_compound:
        known["p"] = truth.statistics.power
    for place, name in list(enumerate(values.index))[result.coefficient_count :]:
        others = [name] if result.is_glm == truth.is_glm else []
        if place < result.variance_span.stop:
            # A standard deviation is on the scale of its predictor.
            others = [name] if others and pairs else []
            for ours, theirs in pairs.items():
                others.append(truth.spec.prefix(theirs) + name.removeprefix(result.spec.prefix(ours)))
        values[name] = next((known[other] for other in others if other in known), np.nan)
    some = table.taken(np.unique(np.linspace(0, len(table) - 1, _ROWS_COMPARED).astype(int)))
    recoded = []
    for ours, theirs in pairs.items():
        terms = _terms(result, ours, some)
        true_terms = _terms(truth, theirs, some)
        changed = [term for term in terms.keys() & true_terms if not _are_same(terms[term], true_terms[term])]
        is_nested = not changed and true_terms.keys() <= terms.keys()
        for term, columns in terms.items():
            for name in columns:
                label = result.spec.prefix(ours) + name
                # Another base level changes the meaning of the intercept, and of each margin, too.
                if any(term <= other for other in changed):
                    recoded.append(label)
                elif term in true_terms:
                    values[label] = known[truth.spec.prefix(theirs) + name]
                elif is_nested:
                    values[label] = 0.0
    return values, tuple(recoded)


def _same_predictors(result: Result, truth: Result) -> dict[str, str]:
    """The truth's name for each predictor that is on the same scale in both, as far as can be told."""
    if result.is_glm != truth.is_glm:
        custom = truth if result.is_glm else result
        if len(custom.effects) != 1:
            return {}
        (name,) = custom.effects
        return {MEAN: name} if result.is_glm else {name: MEAN}
    names = [name for name in result.effects if name in truth.effects]
    if isinstance(result.spec, LikelihoodSpec) and isinstance(truth.spec, LikelihoodSpec):
        if result.spec.each_bases != truth.spec.each_bases:
            names = [name for name in names if name not in result.spec.elements(result.spec.each)]
    else:
        ours, theirs = result.glm, truth.glm
        if ours.link != theirs.link or ours.response.name != theirs.response.name:
            return {}
        if ours.family.general != theirs.family.general:
            names = [MEAN]
    return {name: name for name in names}


def _terms(result: Result, predictor: str, table: Table) -> _Terms:
    effects = result.effects[predictor]
    with collecting_warnings():
        design = effects.matrix(Scored.on(result, table, [predictor], "base", "average").rows).toarray()
    names = effects.coding.names
    return {
        frozenset((type(each), each.name) for each in term.variables): {
            names[column]: design[:, column] for column in effects.coding.columns(term)
        }
        for term in effects.coding.design.terms
    }


def _are_same(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> bool:
    return ours.keys() == theirs.keys() and all(np.allclose(ours[name], theirs[name]) for name in ours)
