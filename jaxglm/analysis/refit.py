"""A fit together with the rows that it was fitted on."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxglm.data.opening import open_source
from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.design.terms import Term
from jaxglm.encoding.encoded import Encoded
from jaxglm.encoding.sample import Sample
from jaxglm.errors import DataError, FormulaError, first_few, warn
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_encoded
from jaxglm.models.model import Model, variant
from jaxglm.problem.problem import Problem
from jaxglm.results.training import Training
from jaxglm.spec.glm import ZERO
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.lookup import find_term
from jaxglm.spec.options import FitOptions


def check_fit(fit: Any, purpose: str, glm_only: bool = False) -> None:
    if not isinstance(fit, Fit):
        raise FormulaError(f"{purpose} takes a fit, not a {type(fit).__name__}. {_way_to_a_fit(fit)}")
    if glm_only and not fit.result.is_glm:
        raise FormulaError(f"{purpose} needs a GLM, and not a custom likelihood.")


def _way_to_a_fit(given: Any) -> str:
    """Advice for whoever gave this in place of a fit. It names only what the object has."""
    if isinstance(given, Model):
        return "Call its fit() first."
    if isinstance(given, (str, os.PathLike)):
        return "Open a saved model with jaxglm.load(path)."
    held = getattr(given, "__dict__", {}).items()
    if fits := [f".{name}" for name, each in held if isinstance(each, Fit) and not name.startswith("_")]:
        return f"Give its {' or its '.join(fits)}."
    if isinstance(given, (Mapping, Sequence)):
        return "Give one fit at a time."
    if callable(getattr(type(given), "rate", None)):
        own = "Its smooth() gives one" if hasattr(type(given), "smooth") else "It has its own compare()"
        return f"{own}, and Predictions takes its rate() into a diagnostic."
    return "Make one with jaxglm.GLM(formula, family).fit(data)."


def named_fits(fits: Any, purpose: str) -> dict[str, Fit]:
    """Some fits under their keys or, if they came in a list, under their families."""
    if not (isinstance(fits, (Mapping, Sequence)) and fits) or isinstance(fits, str):
        raise FormulaError(f"{purpose} takes a list of fits, or a dict from names to fits.")
    for fit in fits.values() if isinstance(fits, Mapping) else fits:
        check_fit(fit, purpose)
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits.items()}
    names = [_family_of(fit) for fit in fits]
    return {
        name if names.count(name) == 1 else f"{name} {number}": fit
        for number, (name, fit) in enumerate(zip(names, fits, strict=True), 1)
    }


def _family_of(fit: Fit) -> str:
    if not fit.result.is_glm:
        return "custom"
    return f"{'' if fit.result.glm.zero_inflation is None else 'zero-inflated '}{fit.result.glm.family}"


def check_no_lasso(fit: Any, purpose: str) -> None:
    """Refuse a test or a standard error that would take a lasso's zeros and ties as known."""
    check_fit(fit, purpose)
    if fit.result.spec.has_lasso:
        raise FormulaError(
            f"{purpose} does not hold under lasso= or fuse=, which have chosen the model from the same rows. "
            "Refit without them, with groups=fit.groups, and judge that on a holdout."
        )


def needs_data(purpose: str) -> DataError:
    return DataError(f"{purpose} needs the rows, and a loaded fit holds none. Pass them as data=.")


def training_of(fit: Fit) -> Training:
    assert fit.result.training is not None
    return fit.result.training


def encoded_of(fit: Fit) -> Encoded:
    """The encoded rows of a fit that has them."""
    return training_of(fit).problem.encoded


def source_of(fit: Fit, data: Any, purpose: str) -> Source:
    """The source of `data`, or else of the fitted rows."""
    if data is None and fit.result.training is None:
        raise needs_data(purpose)
    return encoded_of(fit).source if data is None else open_source(data)


def options_like(fit: Fit) -> FitOptions:
    """The options that fit a model as this one was, started from it. A loaded fit knows these too."""
    statistics = fit.result.statistics
    has_choice = len(fit.result.random) == 1 and not statistics.reml
    quadrature: int | str = statistics.quadrature if has_choice else "auto"
    return FitOptions(
        statistics.information,
        start=fit.result,
        reml=statistics.reml,
        quadrature=quadrature,
        smoothing=statistics.smoothing,
    )


def refitted(fit: Fit, model: Model | None = None, **options: Any) -> Fit:
    """A related model on the same encoded rows, started from this fit. Its standard errors are not robust."""
    training = training_of(fit)
    settings = replace(training.options, optimizer="newton", start=fit.result, max_iterations=None, **options)
    return fit_encoded((model or fit.model), training.problem.encoded, settings)


def keeping_bases(fit: Fit) -> Model:
    """The fit's model with its base levels named, so that a refit cannot choose others."""
    bases = {
        f.name: f.levels[base]
        for effects in fit.result.effects.values()
        for f, base in effects.coding.bases.items()
    }
    anchored = [
        find_term(fit.result.spec, fit.result.designs, key, "fixed=")[1] for key in fit.model.fixed or ()
    ]
    for term in (term for term in anchored if term.is_one_factor):
        bases.pop(term.name, None)
    named = fit.model.base if isinstance(fit.model.base, Mapping) else {}
    spec = fit.result.spec
    of_each = spec.each_bases if isinstance(spec, LikelihoodSpec) else {}
    return variant(fit.model, base={**named, **bases, **of_each})


def by_likelihood(fit: Fit) -> Fit:
    """The fit at the maximum of its likelihood, with the standard errors that the likelihood gives."""
    statistics = fit.result.statistics
    if fit.result.random and statistics.smoothing:
        smoothing = statistics.smoothing._replace(integrated=False)
        return refitted(fit, reml=False, quadrature=statistics.quadrature, smoothing=smoothing)
    return (
        refitted(fit, reml=False)
        if (statistics.reml and not statistics.smooths) or statistics.robust
        else fit
    )


def further_columns(source: Source, sample: Sample, expressions: Iterable[Expression]) -> Table:
    """Further columns, for the rows of a sample."""
    names = [name for expression in expressions for name in expression.columns]
    if set(names) <= set(sample.table.frame.columns):
        return sample.table
    table = source.read(names)
    return table if sample.used is None else Table(table.frame.iloc[sample.used])


def varying_positions(fit: Fit, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Where the parameters that vary in a problem stand among the estimates, and which are coordinates."""
    names = fit.result.estimates.names
    first_scalar = fit.result.coefficient_count
    positions = [np.zeros(0, int)]
    kept = [np.zeros(0, bool)]
    for name in problem.varying:
        if name in problem.scalars:
            positions.append(np.array([names.index(problem.scalars[name].label, first_scalar)]))
            kept.append(np.ones(1, bool))
        else:
            columns = np.arange(fit.result.effects[name].coding.size)
            positions.append(fit.result.effects[name].first + columns)
            kept.append(np.isin(columns, problem.coordinates[name].kept))
    return np.concatenate(positions), np.concatenate(kept)


def warn_if_one_part(fit: Fit, terms: Iterable[Term], purpose: str) -> None:
    """Warn if the terms move the extra zeros too, so that coefficients miss their effect on the mean."""
    if not fit.result.is_glm or ZERO not in fit.result.designs:
        return
    of_zeros = {name for term in fit.result.designs[ZERO].terms for name in term.columns_read}
    if shared := [term.name for term in terms if of_zeros.intersection(term.columns_read)]:
        warn(
            f"{purpose} takes the count and the extra zeros apart, so it does not show the effect of "
            f"{first_few(shared)} on the mean. relativities() does."
        )
