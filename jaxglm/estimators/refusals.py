"""The combinations of features that cannot be fitted, each with its reason."""

from __future__ import annotations

from jaxglm.errors import FormulaError
from jaxglm.estimators.glm.dispersion import estimated_dispersion_names
from jaxglm.spec.glm import GLMSpec
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.options import FitOptions
from jaxglm.spec.spec import Spec


def check_penalties(spec: Spec) -> None:
    """Refuse what no options could make fit. This is known as soon as the model is written."""
    if spec.has_random_effects and spec.cross_validated("shrink"):
        raise FormulaError(
            "shrink= cannot choose a strength by 'cv' beside random effects. Give it a number, or make "
            "that term a random effect too."
        )
    if spec.has_random_effects and spec.has_lasso:
        raise FormulaError(
            "lasso= and fuse= cannot stand beside random effects. Find the groups without the random "
            "effects, and then fit those with groups=fit.groups."
        )


def check_combination(spec: Spec, options: FitOptions) -> None:
    check_penalties(spec)
    if options.starts is not None and isinstance(spec, GLMSpec):
        raise FormulaError("starts= is for a Likelihood, as a GLM finds its own start. Leave it out.")
    if options.reml and isinstance(spec, LikelihoodSpec) and next(iter(spec.predictors), "") in spec.each:
        raise FormulaError(
            "reml=True integrates out the coefficients of one predictor, and each= makes one for every "
            "level. Leave out reml=True."
        )
    if spec.has_lasso and options.optimizer != "newton":
        raise FormulaError("lasso= and fuse= have an optimiser of their own. Leave out optimizer=.")
    if spec.cross_validated("lasso", "fuse"):
        check_lasso_path(spec)
    if options.information == "expected" and (kind := _kind_without_deviance(spec)):
        raise FormulaError(f"{kind} has no expected information. Use information='observed'.")
    if spec.has_random_effects:
        _check_random_effects(spec, options)
    elif options.quadrature != "auto":
        raise FormulaError(
            "quadrature= is for random effects, such as (1 | postcode), and the model has none."
        )
    elif options.reml and not spec.smooth_names:
        _check_reml_of_dispersion(spec)


def check_lasso_path(spec: Spec) -> None:
    if isinstance(spec, GLMSpec) and spec.has_moment_scale and spec.family.estimates_power:
        raise FormulaError(
            "A lasso's path cannot estimate the Tweedie power beside a Pearson or deviance scale. Give it."
        )


def _kind_without_deviance(spec: Spec) -> str:
    """What a message calls a model that is not of an exponential family. It is empty for one that is."""
    if not isinstance(spec, GLMSpec):
        return "A custom likelihood"
    if spec.is_ground_up:
        return "A truncated or censored model"
    if spec.zero_inflation is not None:
        return "A zero-inflated model"
    return "" if spec.has_deviance else f"The {spec.family} family"


def _check_random_effects(spec: Spec, options: FitOptions) -> None:
    if isinstance(spec, GLMSpec):
        has_no_scale = spec.family.dispersion == "none"
        if spec.has_moment_scale or (has_no_scale and spec.scale not in ("ml", 1.0)):
            remedy = "Leave scale='ml', or give φ as a number."
            if has_no_scale:
                remedy = (
                    "Leave out scale=. For extra variation, use the negative binomial family or a random "
                    "effect for each row."
                )
            raise FormulaError(
                f"Random effects need a true likelihood, which scale={spec.scale!r} does not give. {remedy}"
            )
    if options.information == "expected":
        raise FormulaError(
            "A model with random effects has no expected information. Use information='observed'."
        )
    groupings = {frozenset(term.group) for formula in spec.formulas.values() for term in formula.random}
    if options.quadrature not in ("auto", 1) and (options.reml or len(groupings) > 1):
        raise FormulaError(
            f"quadrature={options.quadrature} integrates each level by itself, so it needs one grouping "
            "factor and no reml=True. Leave it out, for Laplace's approximation."
        )


def _check_reml_of_dispersion(spec: Spec) -> None:
    if kind := _kind_without_deviance(spec):
        raise FormulaError(f"{kind} has REML only for random effects and smooths. Leave out reml=True.")
    if spec.has_lasso:
        raise FormulaError("reml=True cannot allow for the coefficients under lasso= or fuse=. Leave it out.")
    assert isinstance(spec, GLMSpec)
    if spec.scale != "ml" or not estimated_dispersion_names(spec):
        raise FormulaError(
            "reml=True is a way to estimate φ, so it needs a family that has one, and scale='ml' (the "
            "default). Leave it out."
        )
