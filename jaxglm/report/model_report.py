"""The chapters of a fit's report, for a reviewer to sign off."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.diagnostics import validation
from jaxglm.analysis.diagnostics.credibility import random_effect_names
from jaxglm.analysis.diagnostics.effects import relativities
from jaxglm.analysis.diagnostics.residuals import crunched_table, has_residuals, residual_table
from jaxglm.analysis.diagnostics.tail import tail
from jaxglm.analysis.effect_grid import warn_if_not_of_the_mean
from jaxglm.analysis.group_totals import GroupTotals
from jaxglm.analysis.inference.term_tests import all_terms, type3
from jaxglm.analysis.refit import encoded_of
from jaxglm.data.opening import open_source
from jaxglm.data.source import Source
from jaxglm.design.expression import variable_of
from jaxglm.design.terms import Design, Term
from jaxglm.families.family import Continuous
from jaxglm.models.fit import Fit
from jaxglm.report.page import MOST_LISTED, Page
from jaxglm.results.sections import Section, as_section
from jaxglm.spec.glm import MEAN, ZERO
from jaxglm.spec.likelihood import LikelihoodSpec, arguments_of

# A crunched residual needs this many rows to be near normal, and its plot so many of them to be read.
_ROWS_IN_GROUP = 20
_RESIDUAL_GROUPS = (10, 200)
_BANDS = 10


def describe_fit(page: Page, fit: Fit, holdout: Any, unseen: str, rebalance: bool) -> None:
    """Add the chapters of a fit that has its rows, after those of its summary."""
    for predictor in _of_mean(fit):
        if fit.result.designs[predictor].variables or fit.result.spec.formulas[predictor].random:
            warn_if_not_of_the_mean(fit.result, predictor)
    if any(all_terms(fit)):
        _tests(page, fit)
        _terms(page, fit)
    _random_effects(page, fit)
    fitted = validation.fitness_totals(fit, None)
    if fit.result.is_glm:
        _residuals(page, fit, fitted)
    elif has_residuals(fit):
        _quantile_residuals(page, fit)
    _validation(page, fit, fitted, holdout, unseen, rebalance)


def summarise_fit(page: Page, fit: Fit, notes: str | Sequence[str] | None) -> None:
    page.chapter("Model and data")
    page.authors_notes(notes)
    for section in fit.summary().sections:
        if section.title == "Data":
            section = Section("Data", rows=[["Source", encoded_of(fit).source.title], *section.rows])
        if section.title == "Goodness of fit":
            page.chapter("Fit and estimates")
        if section.title != "Warnings":
            page.section(section)


def _tests(page: Page, fit: Fit) -> None:
    page.chapter("Tests")
    if fit.result.spec.has_lasso:
        page.note("A lasso has chosen the model from these rows, so no test holds. Judge it on a holdout.")
        return
    with page.optional():
        kind = "Wald" if fit.result.statistics.robust else "likelihood-ratio"
        page.section(
            as_section(f"Type 3 {kind} tests", type3(fit).rename(columns={"statistic": "chi-square"}))
        )
        page.note(
            "Each term is tested with all others in the model. One that interacts with a number is tested "
            "where that is 0, or at the start of its spline."
        )
        if fit.result.statistics.smooths:
            page.note("A smooth has an approximate Wald test, and the other tests hold its strength.")


def _terms(page: Page, fit: Fit) -> None:
    page.chapter("Terms")
    spec = fit.result.spec
    reading = (
        "The band around an expected rate is where the actual rate falls 95% of the time, if the model is "
        "right."
    )
    if isinstance(spec, LikelihoodSpec):
        reading = "A relativity is the exponential of an effect on its predictor."
        for name, factor in spec.each.items():
            base = spec.each_bases[spec.column_of(factor)]
            reading += f" Each level's {name} is measured against that of {base}, which is 0."
    page.note(
        "Each variable's effect is shown over all the terms that read it, with 95% Wald limits, and its "
        f"title says what is held or left out. A curve is relative to the median of its variable. {reading}"
    )
    judged = set()
    for predictor, design in fit.result.designs.items():
        for names, terms in _by_variables(design).items():
            with page.optional():
                page.picture(relativities(fit, spec.prefix(predictor) + ":".join(names)))
            if (
                predictor in _of_mean(fit)
                and len(names) == 1
                and names not in judged
                and _tells_more(fit, terms)
            ):
                judged.add(names)
                with page.optional():
                    page.picture(validation.actual_vs_expected(fit, _by(terms, names[0])))


def _of_mean(fit: Fit) -> list[str]:
    """The names of the predictors that the mean depends on."""
    spec = fit.result.spec
    if isinstance(spec, LikelihoodSpec):
        read = spec.elements(arguments_of(spec.mean)) if spec.mean is not None else []
        return [name for name in spec.formulas if name in read]
    return [name for name in spec.formulas if name in (MEAN, ZERO)]


def _random_effects(page: Page, fit: Fit) -> None:
    if not fit.result.random:
        return
    page.chapter("Credibility")
    page.note(
        "Each level is shown against one with no experience, with 95% limits of its true effect. Its "
        "credibility is the share of the variance between levels that its own experience has explained."
    )
    for name in random_effect_names(fit.result):
        table = relativities(fit, name)
        page.picture(table, with_numbers=len(table) <= MOST_LISTED)


def _by_variables(design: Design) -> dict[tuple[str, ...], list[Term]]:
    """Group a design's terms by the columns that they read.

    An expression of several columns counts as one variable, under its own name.
    """
    groups: dict[frozenset[str], tuple[tuple[str, ...], list[Term]]] = {}
    for term in filter(lambda term: term.variables, design.terms):
        expressions = [(variable.name, variable.atom.expression) for variable in term.variables]
        names = tuple(
            {read.columns[0] if len(read.columns) == 1 else name: None for name, read in expressions}
        )
        groups.setdefault(frozenset(names), (names, []))[1].append(term)
    return dict(groups.values())


def _tells_more(fit: Fit, terms: list[Term]) -> bool:
    """Whether actual against expected by these terms is worth showing.

    It is not for a free factor under a canonical link, where the two are equal in every level.
    """
    if not fit.result.is_glm:
        return True
    spec = fit.result.glm
    canonical = spec.family.canonical_link if spec.has_deviance else None
    is_free = not any(
        [spec.groups, spec.fixed, spec.bounds, spec.monotone, spec.shrink, spec.dispersion, spec.has_lasso]
    )
    return not (
        all(term.is_one_factor and not term.is_smooth for term in terms)
        and is_free
        and canonical == str(spec.link)
    )


def _by(terms: list[Term], name: str) -> str:
    atom = terms[0].variables[0].atom
    if len(terms) == 1 and terms[0].factors:
        return atom.source
    return (
        name
        if name in atom.expression.columns and not atom.expression.date_columns
        else atom.expression.source
    )


def _residuals(page: Page, fit: Fit, fitted: GroupTotals) -> None:
    page.chapter("Residuals")
    page.note(
        "If the model is right, quantile residuals are standard normal at every expected rate, and about 95% "
        "of the crunched residuals lie in the shaded band."
    )
    with page.optional():
        if encoded_of(fit).in_memory:
            page.picture(residual_table(fit, None, 0, in_full=False), with_numbers=False)
        else:
            page.note("The rows were not held in memory, so only groups of them are shown.")
        bins = int(np.clip(fit.nobs // _ROWS_IN_GROUP, *_RESIDUAL_GROUPS))
        if np.isfinite(fitted.totals["variance"]).all():
            page.picture(crunched_table(fitted, bins, fit.result.response.name), with_numbers=False)
    family = fit.result.glm.family
    if isinstance(family, Continuous) and family.support == "positive" and encoded_of(fit).in_memory:
        with page.optional():
            page.picture(tail(fit))


def _quantile_residuals(page: Page, fit: Fit) -> None:
    page.chapter("Residuals")
    if not encoded_of(fit).in_memory:
        page.note("The rows were not held in memory. Plot the residuals of a sample of them.")
        return
    page.note("If the model is right, quantile residuals are standard normal, whatever the predictors are.")
    with page.optional():
        page.picture(residual_table(fit, None, 0, in_full=False), with_numbers=False)


def _validation(
    page: Page, fit: Fit, fitted: GroupTotals, holdout: Any, unseen: str, rebalance: bool
) -> None:
    if not fit.result.has_mean and holdout is None:
        return
    page.chapter("Validation")
    judged = fitted
    factor = None
    records = {"fitted rows": validation.holdout_record(fitted)}
    if holdout is not None:
        holdout = open_source(holdout).read_once(fit.result.columns_read, fit.result.placement.limit)
        judged = validation.fitness_totals(fit, holdout, unseen)
        records["holdout"] = validation.holdout_record(judged)
        if rebalance:
            factor = validation.balancing_factor(judged)
            judged = validation.fitness_totals(fit, holdout, unseen, factor)
            records["holdout, rebalanced"] = validation.holdout_record(judged)
    page.section(as_section("Totals", pd.DataFrame(records.values(), list(records))))
    if factor is not None:
        page.note(
            f"The holdout is rebalanced by {factor:.4f}: every prediction is multiplied by that, so that the "
            "expected total is the actual one. What follows judges the shape of the model, and not its level."
        )
    if fit.result.has_mean:
        page.note(
            "These plots are of the fitted rows, which flatter a model. No holdout was given."
            if holdout is None
            else "These plots are of the holdout."
        )
        response = fit.result.response.name
        page.picture(validation.lift_table(judged, _BANDS, response, factor))
        page.picture(validation.lorenz_table(judged, response), with_numbers=False)
        if holdout is not None:
            _holdout_by_variable(page, fit, holdout, unseen, factor)


def _holdout_by_variable(page: Page, fit: Fit, holdout: Source, unseen: str, factor: float | None) -> None:
    page.heading("The holdout, by variable")
    sources: dict[str, str] = {}
    designs = [fit.result.designs[name] for name in _of_mean(fit)]
    for names, terms in (entry for design in designs for entry in _by_variables(design).items()):
        if len(names) == 1:
            sources.setdefault(names[0], _by(terms, names[0]))
    # A variable may be only in an interaction, a surface or a random effect.
    variables = [variable for design in designs for variable in design.variables]
    variables += [each for levels in fit.result.random for each in levels.grouping.factors]
    for expression in (variable_of(variable.atom.expression) for variable in variables):
        sources.setdefault(expression.name, expression.source)
    for source in dict.fromkeys(sources.values()):
        with page.optional():
            table = validation.by_level_table(fit, source, holdout, _BANDS, unseen, factor)
            table.attrs["title"] += ", on the holdout"
            page.picture(table, with_numbers=len(table) <= MOST_LISTED)
