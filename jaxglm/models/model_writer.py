"""Writing the model file, which `docs/file-formats.md` describes."""

from __future__ import annotations

import base64
import hashlib
import json
import math
import os
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxglm.data.labels import label
from jaxglm.data.writing import replacing
from jaxglm.design.curves import Polynomial, Spline
from jaxglm.design.smooths import Smooth
from jaxglm.design.variables import Factor, Variable
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.families.links import PowerLink
from jaxglm.families.tweedie import Tweedie
from jaxglm.models.fit import Fit
from jaxglm.models.model import Model
from jaxglm.results.estimates import Effects
from jaxglm.results.level_effects import LevelEffects
from jaxglm.results.offsets import nested_results
from jaxglm.results.result import Result
from jaxglm.spec.glm import GLMSpec
from jaxglm.spec.known_plan import KnownPlan
from jaxglm.spec.likelihood import LikelihoodSpec, arguments_of
from jaxglm.spec.params import Param
from jaxglm.spec.relativities import Relativities
from jaxglm.version import __version__

FORMAT = "jaxglm-model"
# A model is written in the earliest version that can hold it. Version 1 lacks these arguments and statistics.
VERSION = 3
_NEW_IN_VERSION_3 = ("maxima", "factors", "each", "size", "increasing", "origin")
_NEW_IN_VERSION_2 = (
    "lasso",
    "fuse",
    "neighbours",
    "quadrature",
    "approximate_errors",
    "smooths",
    "tilts",
    "quasi_loglik",
    "truncated",
    "censored",
    "zero_inflation",
    "mean",
    "response",
)
# Each of these, like a model itself, is stored as the name of its class and its fields.
MODEL_PARTS: tuple[type[Any], ...] = (Param, Relativities, Tweedie, PowerLink, Polynomial, Spline, Smooth)
_STORED_BY_FIELDS: tuple[type[Any], ...] = (Model, *MODEL_PARTS)
LEVEL_ARRAYS = ("exposure", "modes", "centres", "roots", "weights", "with_others", "slopes")


class _Packed(NamedTuple):
    """A large array, to be stored as compressed bytes in base 64: far smaller than a list of numbers."""

    array: np.ndarray


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    document = {
        "format": FORMAT,
        "version": _version_for(fit.result),
        "written_by": f"jaxglm {__version__}",
    }
    document |= _encode(_describe(fit))
    document["checksum"] = checksum(document)
    entries = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    with replacing(path) as draft:
        draft.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="ascii")


def _version_for(result: Result) -> int:
    if any(map(_needs_version_3, nested_results(result))):
        return 3
    return 2 if _needs_version_2(result) else 1


def _needs_version_3(result: Result) -> bool:
    if result.statistics.origin:
        return True
    spec = result.spec
    is_new = isinstance(spec, LikelihoodSpec) and any(
        [spec.factors, spec.vectors, spec.stated, spec.sample, spec.cdf]
    )
    return is_new or bool(result.estimates.covariance.zones or getattr(result.statistics, "maxima", None))


def _needs_version_2(result: Result) -> bool:
    return any(
        each.random
        or each.statistics.smooths
        or each.spec.lasso
        or each.spec.fuse
        or each.estimates.covariance.loadings is not None
        or (_is_new_glm(each.glm) if each.is_glm else each.has_mean)
        for each in nested_results(result)
    )


def _is_new_glm(spec: GLMSpec) -> bool:
    has_plan = any(isinstance(offset, KnownPlan) for offset in spec.offsets)
    return has_plan or not (spec.has_deviance and spec.family.has_likelihood)


def checksum(document: Mapping[str, Any]) -> str:
    """A hash of the values, not the text, so that a file survives reindenting, or 1.0 written as 1."""
    plain = json.loads(json.dumps(document), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _describe(fit: Fit) -> dict[str, Any]:
    estimates = fit.result.estimates
    parts: list[Any] = [*fit.result.designs.values(), *(levels.grouping for levels in fit.result.random)]
    variables = list(dict.fromkeys(variable for part in parts for variable in part.variables))
    document = {
        "model": fit.model,
        "roles": {
            "named": {role: expression.source for role, expression in fit.result.roles.named.items()},
            "offsets": [offset.sources for offset in fit.result.roles.offsets],
        },
        "statistics": _without_unused(asdict(fit.result.statistics)),
        "variables": [_describe_variable(variable) for variable in variables],
        "predictors": [
            _describe_effects(name, effects, variables) for name, effects in fit.result.effects.items()
        ],
        "estimates": {
            name: getattr(estimates, name)
            for name in ("names", "values", "status", "gradient", "undetermined", "hidden")
        },
        "covariance": _describe_covariance(estimates.covariance),
    }
    if fit.result.random:
        document["random"] = [_describe_levels(levels, variables) for levels in fit.result.random]
    return document


def _without_unused(entries: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in entries.items()
        if name not in (*_NEW_IN_VERSION_2, *_NEW_IN_VERSION_3) or value
    }


def _describe_covariance(covariance: Covariance) -> dict[str, Any]:
    if covariance.loadings is None and covariance.zones is None:
        return {"diagonal": covariance.diagonal, "factor": covariance.root}
    entries = {"diagonal": covariance.diagonal, "root": _Packed(covariance.root)}
    if covariance.loadings is not None:
        entries["loadings"] = _describe_sparse(covariance.loadings)
    if covariance.zones is not None:
        placement, information = covariance.zones
        entries["zones"] = {
            "placement": _describe_sparse(placement),
            "sparse": _describe_sparse(information.sparse),
            "columns": _Packed(information.columns),
        }
    return entries


def _describe_sparse(matrix: sp.csr_array) -> dict[str, _Packed]:
    return {name: _Packed(getattr(matrix, name)) for name in ("data", "indices", "indptr")}


def _describe_levels(levels: LevelEffects, variables: list[Variable]) -> dict[str, Any]:
    grouping = levels.grouping
    effects = [
        {
            "predictor": effect.predictor,
            "term": list(map(variables.index, effect.term.variables)),
            "cell": effect.cell,
        }
        for effect in grouping.effects
    ]
    return {
        "factors": list(map(variables.index, grouping.factors)),
        "cells": _Packed(grouping.cells),
        "effects": effects,
        "blocks": grouping.blocks,
        "first": levels.first,
        **{name: _Packed(getattr(levels, name)) for name in LEVEL_ARRAYS},
    }


def _describe_variable(variable: Variable) -> dict[str, Any]:
    common = {"name": variable.name, "source": variable.atom.source, "extent": variable.extent}
    if isinstance(variable, Factor):
        return common | {
            "levels": variable.levels,
            "from_numbers": variable.from_numbers,
            "ordered": variable.ordered,
        }
    margin = {"margin": variable.atom.margin} if variable.atom.margin else {}
    return common | margin | {"curve": variable.curve, "median": variable.median}


def _describe_effects(name: str, effects: Effects, variables: list[Variable]) -> dict[str, Any]:
    coding = effects.coding
    return {
        "name": name,
        "terms": [[variables.index(variable) for variable in term.variables] for term in coding.design.terms],
        "bases": [coding.bases[factor] for factor in coding.design.factors],
        "coefficient": coding.column,
        "exposure": effects.exposure,
        "limits": effects.limits,
        "blind": effects.alias_direction,
        "shrunk": effects.shrunk,
    }


def _encode(value: Any) -> Any:
    """Turn a value into strict JSON. Whatever that lacks becomes an object with the key "$"."""
    if isinstance(value, (np.ndarray, np.generic)):
        return (
            value.tolist() if value.dtype.kind != "f" or np.isfinite(value).all() else _encode(value.tolist())
        )
    if isinstance(value, float) and not math.isfinite(value):
        return {"$": "number", "value": str(value)}
    if isinstance(value, _Packed):
        kind = "<f8" if value.array.dtype.kind == "f" else "<i8"
        text = base64.b64encode(zlib.compress(value.array.astype(kind).tobytes(), 1)).decode()
        return {"$": "array", "type": kind, "shape": list(value.array.shape), "bytes": text}
    if isinstance(value, (list, tuple)):
        return [_encode(item) for item in value]
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != "$" for key in value):
            return {key: _encode(item) for key, item in value.items()}
        return {"$": "pairs", "value": _encode(list(value.items()))}
    if isinstance(value, _STORED_BY_FIELDS):
        entries = _without_unused({field.name: getattr(value, field.name) for field in fields(value)})
        # Neither bears on the estimates, so `load` takes whichever it is given.
        entries = {name: x for name, x in entries.items() if name not in ("sample", "cdf")}
        if entries.get("loglik") and entries["exposure"] is None:
            del entries["exposure"]
        return {"$": type(value).__name__} | _encode(entries)
    if isinstance(value, Fit):
        return {"$": "Fit"} | _encode(_describe(value))
    if isinstance(value, KnownPlan):
        return {"$": "RatingPlan", "plan": _encode(value.tariff.document())}
    if callable(value):
        name = getattr(getattr(value, "func", value), "__name__", "function")
        return {"$": "function", "name": name, "arguments": list(arguments_of(value))}
    return value if value is None or isinstance(value, (str, int, float)) else label(value)
