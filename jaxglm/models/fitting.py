"""From a public model to a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxglm.data.opening import open_source
from jaxglm.data.scratch import freed_on_failure
from jaxglm.encoding.encoded import Encoded
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import FormulaError, warn
from jaxglm.estimators.estimator import estimator_of
from jaxglm.estimators.glm.dispersion import degrees_of_freedom, estimated_dispersion_names, reported_scale
from jaxglm.estimators.lasso_path import FLAT, LassoPath, Step
from jaxglm.estimators.shrink_cv import FIRST_STRENGTH, FOLDS, SEED, best_strength
from jaxglm.models.fit import Fit, with_result
from jaxglm.models.model import Model, variant
from jaxglm.spec.lookup import find_term
from jaxglm.spec.options import FitOptions

# A term under a lasso: "lasso" or "fuse", and its key there.
LassoTerm = tuple[str, str]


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
    spec = model.spec
    known = options.smoothing.strengths if options.smoothing else ()
    is_smoothed = all(any(label.startswith(name) for label in known) for name in spec.smooth_names)
    if not is_smoothed and (spec.bounds or spec.monotone or spec.has_lasso):
        # The marginal likelihood needs a mode that nothing pins, so the strengths are chosen without these.
        free = replace(spec, bounds=None, monotone=None, lasso=None, fuse=_unfused(spec.fuse))
        smoothing = estimator_of(free).fit(encoded, replace(options, start=None)).statistics.smoothing
        assert smoothing is not None
        options = replace(options, smoothing=smoothing._replace(tilts={}) if spec.has_lasso else smoothing)
    return Fit(model, estimator_of(spec).fit(encoded, options))


def _unfused(fuse: Mapping[str, Any] | None) -> dict[str, float]:
    return dict.fromkeys(fuse or (), 0.0)


def lasso_terms(model: Model) -> dict[LassoTerm, Any]:
    """The strength of each term under `lasso` or `fuse`, by that argument and its key."""
    return {(name, key): x for name in ("lasso", "fuse") for key, x in (getattr(model, name) or {}).items()}


def with_lassos(model: Model, strengths: Mapping[LassoTerm, float], multiple: float) -> Model:
    """The model with a multiple of these strengths. Its other terms keep theirs."""
    arguments: dict[str, dict[str, Any]] = {}
    for (name, key), strength in strengths.items():
        arguments.setdefault(name, dict(getattr(model, name)))[key] = strength * multiple
    return variant(model, **arguments)


def true_multiple(flat: Fit, step: Step) -> float:
    """A step's multiple at its own Pearson or deviance scale. The path holds the flat fit's scale."""
    result = flat.result
    if not result.spec.has_moment_scale:
        return step.multiple
    if estimated_dispersion_names(result.glm):
        raise FormulaError(
            "A lasso's path cannot estimate the Tweedie power beside a Pearson or deviance scale. Give it."
        )
    assert result.training is not None
    problem = result.training.problem.at(step.active.theta)
    df_resid = degrees_of_freedom(problem, result.glm, len(problem.theta) - step.df)
    return step.multiple * flat.dispersion / reported_scale(problem, result.glm, df_resid)


def _with_tuned_lassos(model: Model, encoded: Encoded, options: FitOptions, wanted: list[LassoTerm]) -> Fit:
    """Scale the strengths together along a path, and then each by itself."""
    model = with_lassos(model, dict.fromkeys(wanted, 1.0), 1.0)
    for terms in [wanted, *([term] for term in wanted if len(wanted) > 1)]:
        ones = dict.fromkeys(terms, 1.0)
        flat = fit_encoded(with_lassos(model, ones, FLAT), encoded, options)
        assert flat.result.training is not None
        options = flat.result.training.options
        best = LassoPath.of(flat.result.training, FOLDS, SEED).best()
        model = with_lassos(model, ones, float(f"{true_multiple(flat, best):.4g}"))
    return fit_encoded(model, encoded, options)


def fit_tuned(model: Model, encoded: Encoded, options: FitOptions) -> Fit:
    """Fit to encoded rows, after choosing each strength that is left to cross-validation.

    The fit's `model` holds the chosen strengths.
    """
    lassos = [term for term, strength in lasso_terms(model).items() if strength == "cv"]
    ridges = [key for key, strength in (model.shrink or {}).items() if strength == "cv"]
    if lassos:
        fit = _with_tuned_lassos(model, encoded, options, lassos)
    elif ridges:
        fit = _with_tuned_ridges(model, encoded, options, ridges)
    else:
        return fit_encoded(model, encoded, options)
    notes = [f"{key} by {FOLDS}-fold cross-validation" for key in (*ridges, *(key for _, key in lassos))]
    return with_result(fit, statistics=replace(fit.result.statistics, tuned=notes))


def _with_tuned_ridges(model: Model, encoded: Encoded, options: FitOptions, wanted: list[str]) -> Fit:
    """Choose the strengths one after another, twice over."""
    for key in wanted:
        if (term := find_term(model.spec, encoded.designs, key, "shrink=")[1]).is_smooth:
            raise FormulaError(f"shrink= takes a number for {term.name}. Leave it out, and the data chooses.")
    strengths = dict(model.shrink or {}) | dict.fromkeys(wanted, FIRST_STRENGTH)
    fit = fit_encoded(variant(model, shrink=strengths), encoded, options)
    for key in wanted * min(len(wanted), 2):
        strengths[key] = best_strength(fit.result, key)
        fit = fit_encoded(variant(model, shrink=strengths), encoded, replace(options, start=fit.result))
    return fit
