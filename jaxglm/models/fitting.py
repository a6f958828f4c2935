"""From a public model to a `Fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from jaxglm.data.opening import open_source
from jaxglm.data.scratch import freed_on_failure
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import warn
from jaxglm.estimators.estimator import estimator_of
from jaxglm.estimators.shrink_cv import FIRST_STRENGTH, FOLDS, best_strength
from jaxglm.models.fit import Fit, with_result
from jaxglm.models.model import Model, variant
from jaxglm.spec.options import FitOptions


def fit_options(start: Any = None, **arguments: Any) -> FitOptions:
    """Check the arguments of a model's `fit`. A `Fit` to start from is passed on as its result."""
    return FitOptions(start=start.result if isinstance(start, Fit) else start, **arguments)


def fit_model(model: Model, data: Any, options: FitOptions, placement: Placement) -> Fit:
    """Read the data, fit the model to it, and issue the fit's warnings."""
    with progress.showing(options.progress, "Fitting"), fitting(), freed_on_failure():
        source = open_source(data)
        fit = fit_tuned(model, estimator_of(model.spec).encode(source, placement), options)
    for note in fit.warnings:
        # The reader's guesses were issued as it made them.
        if note not in source.guesses:
            warn(note)
    return fit


def fit_encoded(model: Model, encoded: Encoded, options: FitOptions) -> Fit:
    """Fit to rows that are already encoded. Any warnings are kept in the fit, and not issued."""
    return Fit(model, estimator_of(model.spec).fit(encoded, options))


def fit_tuned(model: Model, encoded: Encoded, options: FitOptions) -> Fit:
    """Fit to encoded rows, after choosing each strength of `shrink` that is left to cross-validation.

    The fit's `model` holds the chosen strengths. Several are chosen one after another, twice over.
    """
    strengths = dict(model.shrink or {})
    wanted = [key for key, value in strengths.items() if value == "cv"]
    if not wanted:
        return fit_encoded(model, encoded, options)
    strengths |= dict.fromkeys(wanted, FIRST_STRENGTH)
    fit = fit_encoded(variant(model, shrink=strengths), encoded, options)
    for key in wanted * min(len(wanted), 2):
        strengths[key] = best_strength(fit.result, key)
        fit = fit_encoded(variant(model, shrink=strengths), encoded, replace(options, start=fit.result))
    notes = [f"{key} by {FOLDS}-fold cross-validation" for key in wanted]
    return with_result(fit, statistics=replace(fit.result.statistics, tuned=notes))
