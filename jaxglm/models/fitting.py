"""From a public model to a `Fit`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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
from jaxglm.estimators.fit import fit
from jaxglm.estimators.refusals import check_combination
from jaxglm.models.fit import Fit
from jaxglm.models.model import Model, variant
from jaxglm.spec.options import FitOptions
from jaxglm.spec.spec import Spec


def fit_options(start: Any = None, starts: Any = None, **arguments: Any) -> FitOptions:
    """Check the arguments of a model's `fit`. A `Fit` to start from is passed on as its result."""
    if isinstance(starts, Iterable) and not isinstance(starts, (str, Mapping)):
        starts = tuple(map(_as_start, starts))
    return FitOptions(start=_as_start(start), starts=starts, **arguments)


def _as_start(start: Any) -> Any:
    return start.result if isinstance(start, Fit) else start


def fit_model(model: Model, data: Any, options: FitOptions, placement: Placement) -> Fit:
    """Read the data, fit the model to it, and issue the fit's warnings."""
    check_combination(model.spec, options)
    with progress.showing(options.progress, "Fitting"), fitting(), freed_on_failure():
        source = open_source(data)
        fitted = fit_encoded(model, estimator_of(model.spec).encode(source, placement), options)
    for note in fitted.warnings:
        # The reader's guesses were issued as it made them.
        if note not in source.guesses:
            warn(note)
    return fitted


def fit_encoded(model: Model, encoded: Encoded, options: FitOptions) -> Fit:
    """Fit to rows that are already encoded. Any warnings are kept in the fit, and not issued.

    The fit's `model` holds any strengths that cross-validation has chosen.
    """
    result = fit(model.spec, encoded, options)
    if result.statistics.tuned:
        model = with_penalties_of(model, result.spec)
        result = replace(result, spec=model.spec)
    return Fit(model, result)


def with_penalties_of(model: Model, spec: Spec) -> Model:
    return variant(model, shrink=spec.shrink, lasso=spec.lasso, fuse=spec.fuse)
