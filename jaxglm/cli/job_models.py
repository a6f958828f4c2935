"""The [models.*] tables of a job."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

from jaxglm.cli.job_checks import check_keys
from jaxglm.cli.options import glm
from jaxglm.data.source import Source
from jaxglm.design.expression import TOKEN
from jaxglm.errors import FormulaError, check_choice
from jaxglm.models.fit import Fit
from jaxglm.models.glm import GLM
from jaxglm.models.model import variant
from jaxglm.pricing.plans.plan import RatingPlan, plan_of
from jaxglm.pricing.risk import LargeClaims, large_claims
from jaxglm.pricing.risk.tariffs import exact_tariff, with_large_claims
from jaxglm.results.scoring import UNSEEN_CHOICES
from jaxglm.spec.arguments import is_positive
from jaxglm.spec.options import FitOptions

_FIT_KEYS = {
    "information": str,
    "optimizer": str,
    "max_iterations": int,
    "reml": bool,
    "quadrature": (int, str),
}
# What the job does around the model, and does not hand to it.
_STEP_KEYS = {
    "data": (str, dict),
    "filter": (str, list),
    "holdout": (str, float, dict),
    "unseen": str,
    "large": (dict, bool, str),
    "against": str,
    "rebalance": bool,
    "notes": (str, list),
    "report": bool,
}
MODEL_KEYS: dict[str, Any] = {argument.name: object for argument in fields(GLM)} | {
    "power": (int, float, str)
}
MODEL_KEYS |= _FIT_KEYS | _STEP_KEYS
_LARGE_KEYS: dict[str, Any] = {"cap": float, "groups": dict, "shrink": dict}
_LARGE_KEYS |= dict.fromkeys(("counts", "capped", "large", "propensity"), str)
_STEP_KINDS = ("model", "plan")


def model_and_options(settings: Mapping[str, Any]) -> tuple[GLM, FitOptions]:
    """Check a model's table. The model has no offset from other steps yet, nor a cap on its claims."""
    # TOML has no null, so an empty text takes a default away.
    arguments = {key: value for key, value in settings.items() if value != ""}
    check_keys(arguments, MODEL_KEYS, required=("formula", "family"))
    check_choice("unseen", arguments.get("unseen", "average"), UNSEEN_CHOICES)
    options = FitOptions(**{key: arguments.pop(key) for key in _FIT_KEYS if key in arguments})
    if offset_steps(settings):
        arguments["offset"] = [each for each in _offsets(settings) if not isinstance(each, dict)] or None
    model = glm(**{key: value for key, value in arguments.items() if key not in _STEP_KEYS})
    if arguments.get("large", False) is not False:
        _check_large(arguments["large"], model)
    return model, options


def _offsets(settings: Mapping[str, Any]) -> list[Any]:
    given = settings.get("offset") or []
    return given if isinstance(given, list) else [given]


def offset_steps(settings: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The kind and the name of each step that is an offset of the model."""
    steps = []
    for offset in filter(lambda offset: isinstance(offset, dict), _offsets(settings)):
        if len(offset) != 1 or next(iter(offset)) not in _STEP_KINDS:
            raise FormulaError('An offset is an expression, { model = "NAME" } or { plan = "NAME" }.')
        steps += offset.items()
    return steps


def check_offset_columns(settings: Mapping[str, Any], steps: Collection[str], source: Source) -> None:
    for offset in _offsets(settings):
        if isinstance(offset, str) and offset in steps and offset not in source.names:
            raise FormulaError(
                f'The offset {offset!r} is no column. For the step, write offset = {{ model = "{offset}" }} '
                f'or {{ plan = "{offset}" }}.'
            )


def with_offsets(model: GLM, settings: Mapping[str, Any], made: Mapping[str, Any]) -> GLM:
    """The model with the results of earlier steps as its offsets."""
    if not offset_steps(settings):
        return model
    offsets = [
        made[next(iter(each.values()))] if isinstance(each, dict) else each for each in _offsets(settings)
    ]
    return variant(model, offset=offsets)


def _check_large(large: Any, model: GLM) -> None:
    check_keys(large, _LARGE_KEYS, required=["cap"])
    if not is_positive(large["cap"]):
        raise FormulaError(f"The cap of large is {large['cap']!r}. It must be a positive amount.")
    if model.spec.family.is_count:
        raise FormulaError(
            "large caps the amounts of a severity or a Tweedie model, but this model's family is one for "
            "counts. Use 'gamma' or 'tweedie'."
        )
    if not model.spec.has_deviance:
        raise FormulaError(
            "large cannot go with a model of each claim's whole distribution. Give the cap as censored."
        )
    if model.weights:
        raise FormulaError(
            "large cannot go with weights, as it needs each row's own total. Model that total, "
            "with the number of claims as the exposure."
        )
    if "propensity" in large and not _is_severity(model):
        raise FormulaError("The propensity of large is for each claim, so it goes with a severity model.")


def _is_severity(model: GLM) -> bool:
    return model.spec.family.support == "positive"


def large_claims_of(model: GLM, large: Mapping[str, Any], source: Source) -> LargeClaims:
    """Measure the large claims in a model's response. A severity's exposure is its number of claims."""
    counts = model.exposure if _is_severity(model) else model.counts
    arguments: dict[str, Any] = {"counts": counts, "replicate": model.replicate} | dict(large)
    if "propensity" in arguments:
        # Under the log link the chance is a product of tables, and so can be a part of a plan.
        arguments |= {"link": "log", "missing": model.missing}
    return large_claims(source, model.spec.response.source, **arguments)


def with_capped_response(model: GLM, large: LargeClaims) -> GLM:
    tilde = next(token for token in TOKEN.finditer(model.formula) if token.group() == "~")
    return variant(model, formula=f"{large.capped} {model.formula[tilde.start() :]}")


def plan_of_model(name: str, fit: Fit, large: LargeClaims | None) -> RatingPlan:
    """A model's plan, with any large claims put back."""
    return plan_of(with_large_claims(exact_tariff(fit.result, name), name, large))
