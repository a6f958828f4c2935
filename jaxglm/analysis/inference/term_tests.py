"""Type 1 and Type 3 tests of each term of a fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp

from jaxglm.analysis.inference.conventions import (
    chosen_test,
    f_denominator,
    fall_to,
    holding_scale,
    ready_for,
)
from jaxglm.analysis.inference.hypotheses import (
    Hypothesis,
    containing,
    no_effect,
    restrictions_of,
    term_df,
    tests_table,
    wald,
)
from jaxglm.analysis.inference.likelihood_ratio import LikelihoodRatio
from jaxglm.analysis.reattach import with_errors_as, with_rows
from jaxglm.analysis.refit import check_no_lasso, refitted, training_of
from jaxglm.design.terms import Term
from jaxglm.engine.settings import fitting
from jaxglm.errors import ConvergenceError, warn
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.models.fit import Fit
from jaxglm.results.estimates import UNSETTLED
from jaxglm.results.smooth_tests import tested_parts
from jaxglm.results.terms import free_positions, smooths_of
from jaxglm.spec.glm import DISPERSION, POWER
from jaxglm.spec.options import FixedCells

# A null vector that others give to within this share adds nothing.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class _Tested:
    """A fit's predictor whose terms are tested or, under `each`, those of all the levels at once."""

    fit: Fit
    prefix: str
    predictors: tuple[str, ...]

    @classmethod
    def all_of(cls, fit: Fit) -> list[_Tested]:
        together = fit.result.spec.tested_together.items()
        return [cls(fit, prefix, names) for prefix, names in together if names[0] in fit.result.effects]

    @property
    def terms(self) -> list[Term]:
        return [term for term in self.fit.result.designs[self.predictors[0]].terms if term.variables]

    def name(self, term: Term) -> str:
        return self.prefix + term.name

    def df(self, term: Term) -> float:
        return sum(term_df(self.fit, predictor, term) for predictor in self.predictors)

    def in_any(self, holds: Callable[[Fit, str, Any], Any], terms: Term | Sequence[Term]) -> bool:
        return any(holds(self.fit, predictor, terms) for predictor in self.predictors)

    def no_effect(self, term: Term) -> Hypothesis:
        return Hypothesis.joined([no_effect(self.fit, predictor, term) for predictor in self.predictors])

    def all_zero(self, terms: Sequence[Term]) -> Hypothesis:
        positions = [free_positions(self.fit.result, predictor, terms) for predictor in self.predictors]
        return Hypothesis.setting(self.fit, np.concatenate(positions))

    def cells(self, terms: Sequence[Term]) -> tuple[FixedCells, ...]:
        designs = self.fit.result.designs
        return tuple(
            FixedCells(name, designs[name].cells[term]) for name in self.predictors for term in terms
        )

    def refit_without(self, terms: Sequence[Term]) -> Fit:
        return refitted(self.fit, holding_scale(self.fit.model, self.fit), fixed_cells=self.cells(terms))


@fitting()
def type1(fit: Fit, test: str | None = None, *, data: Any = None) -> pd.DataFrame:
    """Test each term as it is added to those before it, while any other predictor keeps all its terms.

    Args:
        fit: A fitted model.
        test: "lr" (likelihood ratio), "wald" or "f", as for `type3`.
        data: The fitted rows, which a loaded fit needs.

    Returns:
        `df`, `statistic` and `pvalue` by term. A GLM's table also has the `deviance` with the term in and how
        far that made it `fall`, unless p, k, a dispersion model or a random effect is estimated.
    """
    check_no_lasso(fit, "type1")
    fit = with_rows(fit, data, "type1")
    test = chosen_test(fit, test)
    fit = fit if test == "wald" else ready_for(test, fit)
    ratio_test = None if test == "wald" else LikelihoodRatio.of(fit)
    results = {}
    deviances = {}
    for tested in _Tested.all_of(fit):
        terms = tested.terms
        names = [tested.name(term) for term in terms]
        if ratio_test is None:
            for index, term in enumerate(terms):
                later = tested.cells(terms[index + 1 :])
                so_far = replace(
                    tested, fit=with_errors_as(fit, refitted(fit, fixed_cells=later)) if later else fit
                )
                results[names[index]] = _wald(so_far, term, so_far.all_zero([term]))
            continue
        steps = [_without_last(ratio_test, tested, terms[index:]) for index in range(len(terms) + 1)]
        for name, term, before, after in zip(names, terms, steps, steps[1:], strict=False):
            results[name] = tested.df(term), max(before.statistic - after.statistic, 0.0)
            deviances[name] = after.deviance, before.deviance - after.deviance
    table = tests_table(results, f_denominator(fit), test == "f")
    if deviances and _has_one_deviance(fit):
        table[["deviance", "fall"]] = list(deviances.values())
    return table


@fitting()
def type3(fit: Fit, test: str | None = None, *, data: Any = None) -> pd.DataFrame:
    """Test each term with all others in the model.

    A term that is part of an interaction is tested at the even average over the other factors' levels, so the
    result does not depend on the base levels. A smooth has the approximate test of the summary.

    Args:
        fit: A fitted model.
        test: "lr" (likelihood ratio), "wald" or "f". The default is "lr", but "wald" for a robust fit. With a
            Pearson or deviance scale the table has the columns `f` and `f_pvalue` too.
        data: The fitted rows, which a loaded fit needs for all but Wald tests.

    Returns:
        `df`, `statistic` and `pvalue` by term.
    """
    check_no_lasso(fit, "type3")
    test = chosen_test(fit, test)
    ratio_test = None
    results: dict[str, tuple[float, float]] = {}
    if test != "wald":
        fit = ready_for(test, with_rows(fit, data, "type3"))
        ratio_test = LikelihoodRatio.of(fit)
    elif fit.result.training is None and any(
        _is_aliased_in_part(fit, predictor, term) for predictor, term, _ in all_terms(fit)
    ):
        fit = with_rows(fit, data, "The Wald test of an aliased term")
    for tested, term in [(each, term) for each in _Tested.all_of(fit) for term in each.terms]:
        name = tested.name(term)
        if term.is_smooth:
            results |= _of_smooth(tested, term)
        elif tested.in_any(_lacks_average, term):
            warn(
                f"{name} has no Type 3 test: it is part of an interaction, and some of their cells have no "
                "estimate. Group thin levels, or use type1."
            )
            results[name] = len(tested.no_effect(term).pivots), math.nan
        elif ratio_test is None:
            parts = [
                (_estimable_part if _is_aliased_in_part(fit, predictor, term) else no_effect)(
                    fit, predictor, term
                )
                for predictor in tested.predictors
            ]
            results[name] = _wald(tested, term, Hypothesis.joined(parts))
        else:
            results[name] = _likelihood_ratio(ratio_test, tested, term)
    return tests_table(results, f_denominator(fit), test == "f")


def _of_smooth(tested: _Tested, term: Term) -> dict[str, tuple[float, float]]:
    """The test of a smooth. Several levels' curves are correlated, so their statistics do not add up."""
    result = tested.fit.result
    if len(tested.predictors) > 1:
        restrictions = restrictions_of(tested.fit)
        fitted = {curve.label: curve for curve in result.statistics.smooths}
        parts = [
            tested_parts(smooth, fitted[smooth.label], result.estimates, result.effects[name])
            for name in tested.predictors
            for smooth in restrictions[name].smooths
            if smooth.term == term
        ]
        if all(part is not None for part in parts):
            rows = sp.vstack(parts, format="csr")
            return {tested.name(term): wald(tested.fit, rows, rows @ result.estimates.values)}
    curves = {result.spec.prefix(name): smooths_of(result, name, term) for name in tested.predictors}
    return {
        prefix + term.name: (sum(s.test_df for s in own), sum(s.statistic for s in own))
        for prefix, own in curves.items()
    }


def _is_aliased_in_part(fit: Fit, predictor: str, term: Term) -> bool:
    if not _repeats_columns(fit, predictor, term) or _lacks_average(fit, predictor, term):
        return False
    return not fit.result.estimates.having(*UNSETTLED)[no_effect(fit, predictor, term).pivots].any()


def _has_one_deviance(fit: Fit) -> bool:
    """Whether the deviances of Type 1 steps compare, as they do if the variance keeps its form."""
    if not fit.result.is_glm or fit.result.glm.dispersion is not None or fit.result.random:
        return False
    if not fit.result.glm.has_deviance:
        return False
    varying = training_of(fit).problem.varying
    return POWER not in varying and not (
        DISPERSION in varying and fit.result.glm.family.dispersion == "shape"
    )


def all_terms(fit: Fit) -> Iterator[tuple[str, Term, str]]:
    for predictor, design in fit.result.designs.items():
        prefix = fit.result.spec.prefix(predictor)
        yield from ((predictor, term, prefix + term.name) for term in design.terms if term.variables)


def _wald(tested: _Tested, term: Term, hypothesis: Hypothesis) -> tuple[float, float]:
    fit = tested.fit
    rank, statistic = wald(fit, hypothesis.rows, hypothesis.rows @ fit.result.estimates.values)
    if math.isnan(statistic):
        warn(f"{tested.name(term)} has no Wald test, as some estimates are not finite. Use test='lr'.")
    return min(rank, tested.df(term)), statistic


def _estimable_part(fit: Fit, predictor: str, term: Term) -> Hypothesis:
    """The combinations of a term's coefficients that no other columns could stand in for."""
    coordinates = training_of(fit).problem.coordinates[predictor]
    columns = fit.result.effects[predictor].coding.columns(term)
    columns = columns[np.isnan(coordinates.fixed_values[columns])]
    null = np.column_stack([coordinates.null_direction(unit) for unit in np.eye(len(coordinates.aliased))])[
        columns
    ]
    null /= np.abs(null).max(axis=0).clip(1e-300)
    all_zero = Hypothesis.setting(fit, fit.result.effects[predictor].first + columns)
    rows = sp.csr_array(scipy.linalg.null_space(null.T, rcond=_RANK_TOLERANCE).T @ all_zero.rows)
    return Hypothesis(rows, np.zeros(rows.shape[0]), all_zero.pivots[:0])


def _moves(fit: Fit, predictor: str, terms: Sequence[Term], direction: np.ndarray | None) -> bool:
    """Whether a direction, by cell, moves an estimated coefficient of the terms."""
    effects = fit.result.effects[predictor]
    cells = effects.coding.first_cells[free_positions(fit.result, predictor, terms) - effects.first]
    return direction is not None and bool(direction[cells].any())


def _repeats_columns(fit: Fit, predictor: str, term: Term) -> bool:
    """Whether aliased columns could stand in for some of the term's own."""
    return _moves(fit, predictor, [term], fit.result.effects[predictor].alias_direction)


def _needs_refit(fit: Fit, predictor: str, terms: Sequence[Term]) -> bool:
    """Whether dropping the terms needs a full refit, as infinite or undetermined estimates may settle."""
    is_held = not set(fit.result.effects) <= set(training_of(fit).problem.varying)
    at_edge = fit.result.estimates.undetermined.size or fit.dispersion == 0 or is_held
    return bool(at_edge) or any(
        _moves(fit, predictor, terms, way) for way in fit.result.effects[predictor].limits
    )


def _lacks_average(fit: Fit, predictor: str, term: Term) -> bool:
    """Whether the term is in an interaction, and some of their cells have no estimate to average."""
    others = containing(fit, predictor, term)
    positions = fit.result.effects[predictor].positions(term, *others)
    is_lacking = fit.result.estimates.having("aliased", *UNSETTLED)[positions]
    return bool(others) and (_repeats_columns(fit, predictor, term) or is_lacking.any())


def _likelihood_ratio(ratio_test: LikelihoodRatio, tested: _Tested, term: Term) -> tuple[float, float]:
    fit = ratio_test.fit
    df = tested.df(term)
    if tested.predictors[0] not in training_of(fit).problem.varying:
        # The whole predictor is on its bound, where none of its terms has any effect.
        return df, 0.0
    try:
        if tested.in_any(containing, term):
            return df, _allowed(ratio_test.under(tested.no_effect(term))[0])
        if tested.in_any(_repeats_columns, term):
            # Columns that repeated this term's take its place, and only the rest of it is tested.
            smaller = tested.refit_without([term])
            return _coefficients(fit) - _coefficients(smaller), fall_to(fit, smaller)
        return df, _without(ratio_test, tested, [term])[0]
    except ConvergenceError as error:
        warn(f"{tested.name(term)} has no test. {error}")
        return df, math.nan


def _coefficients(fit: Fit) -> float:
    return sum(term_df(fit, predictor, term) for predictor, term, _ in all_terms(fit))


def _allowed(statistic: float) -> float:
    if math.isinf(statistic):
        raise ConvergenceError("The constraints do not allow it to have no effect.")
    return statistic


def _without(
    ratio_test: LikelihoodRatio, tested: _Tested, terms: Sequence[Term]
) -> tuple[float, Fit | np.ndarray]:
    if not terms or not tested.in_any(_needs_refit, terms):
        try:
            statistic, theta = ratio_test.under(tested.all_zero(terms))
        except ConvergenceError:
            pass  # A fit of its own has more ways to find a start.
        else:
            return _allowed(statistic), theta
    smaller = tested.refit_without(terms)
    return fall_to(ratio_test.fit, smaller), smaller


@dataclass(frozen=True)
class _Step:
    statistic: float
    deviance: float = math.nan


def _without_last(ratio_test: LikelihoodRatio, tested: _Tested, terms: Sequence[Term]) -> _Step:
    try:
        statistic, smaller = _without(ratio_test, tested, terms)
    except ConvergenceError as error:
        warn(f"The model that ends before {tested.name(terms[0])} has no fit. {error}")
        return _Step(math.nan)
    if isinstance(smaller, Fit):
        return _Step(statistic, smaller.deviance)
    if math.isnan(ratio_test.fit.deviance) or ratio_test.fit.result.random:
        return _Step(statistic)
    totals = training_of(ratio_test.fit).objective.totals(
        glm_rows(ratio_test.fit.result.glm).deviance, smaller
    )
    return _Step(statistic, totals["deviance"])
