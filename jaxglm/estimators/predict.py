"""Predictions: a GLM's mean, what its dispersion implies, and any function of a fit's predictors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxglm.data.opening import open_source
from jaxglm.data.parts import LocalParts
from jaxglm.data.source import Frame, Source, in_part
from jaxglm.design.expression import Expression
from jaxglm.encoding.sample import non_negative
from jaxglm.engine.rows import RowFunction, Slopes, Values, map_rows
from jaxglm.engine.storage.devices import Placement
from jaxglm.engine.traced import Traced
from jaxglm.errors import (
    FormulaError,
    check_choice,
    collecting_warnings,
    plain_memory_errors,
    quoted,
    warn,
    warn_of_parts,
)
from jaxglm.estimators.custom import argument_columns, column_key
from jaxglm.estimators.glm.row_functions import glm_rows
from jaxglm.families.links import Link
from jaxglm.results.expectation import (
    AS_IT_IS,
    LOGARITHM,
    Itself,
    MeanOf,
    Scale,
    expected,
    expected_predictor,
)
from jaxglm.results.offsets import nested_results
from jaxglm.results.result import Result
from jaxglm.results.scoring import Scored
from jaxglm.results.table import quantile
from jaxglm.spec.glm import DISPERSION, MEAN, POWER, GLMSpec
from jaxglm.spec.likelihood import LikelihoodSpec, arguments_of

MEAN_KINDS = ("total", "rate", "link")
TWEEDIE_KINDS = ("frequency", "severity", "no_claim")
KINDS = (*MEAN_KINDS, "dispersion", "variance", *TWEEDIE_KINDS)
# What a function given to a GLM's `predict` may ask for, and the predictor or scalar behind it.
_GLM_ARGUMENTS = {"eta": MEAN, "mu": MEAN, "phi": DISPERSION, "p": POWER}
# From the log of the expected number of claims to the chance of none.
_NO_CLAIM = Scale(lambda x: (np.exp(-np.exp(x)), -np.exp(x - np.exp(x))), lambda p: np.log(-np.log(p)))


class Request(NamedTuple):
    """What is asked of `Fit.predict`, besides the data."""

    result: Result
    kind: Any
    level: float | None
    unseen: str
    random: str
    devices: Any

    @property
    def placement(self) -> Placement:
        return Placement.of(None, self.devices)


@plain_memory_errors()
def predict(
    result: Result, data: Any, kind: Any, level: float | None, unseen: str, random: str, devices: Any
) -> Any:
    if random != "mean" and any(earlier.random for earlier in list(nested_results(result))[1:]):
        raise FormulaError(
            f"random={random!r} cannot reach the random effects of the fit in offset=, since this model was "
            "fitted on top of that fit's credibility premiums. Leave it out, or fit all terms in one model."
        )
    source = open_source(data)
    placement = result.placement
    if devices is not None:
        placement = Placement.of(placement.limit, devices)
    source.warn_if_unordered()
    parts = None
    if not isinstance(source, Frame) and len(names := columns_scored(result, kind, source.names)):
        parts = source.parts(names, placement.limit)
    is_on_workers = parts is not None and not isinstance(parts, LocalParts)
    request = Request(
        result,
        kind,
        level,
        unseen,
        random,
        None if is_on_workers or placement.devices == (None,) else placement.actual,
    )
    if parts is None:
        return _predict(request, source)
    results, messages = zip(*parts.each(partial(_predict_part, request)), strict=True)
    warn_of_parts([message for of_part in messages for message in of_part])
    return np.concatenate(results) if level is None else pd.concat(results)


def columns_scored(result: Result, kind: Any, columns: list[str]) -> list[str]:
    """The columns, among these, that a prediction may read."""
    wanted = [*result.columns_read, *(arguments_of(kind) if callable(kind) else ())]
    unread = set() if callable(kind) or not result.is_glm else _outcome_columns(result)
    return [name for name in dict.fromkeys(wanted) if name in columns and name not in unread]


def _outcome_columns(result: Result) -> set[str]:
    """The columns that only the response reads. In rows to be scored they may hold anything."""
    others = {
        *result.roles.columns,
        *(name for atom in result.spec.atoms for name in atom.expression.columns),
    }
    return set(result.glm.response.columns) - others


def _predict_part(request: Request, part: Source) -> tuple[Any, list[str]]:
    with collecting_warnings() as messages:
        return in_part(partial(_predict, request), part), messages


def _predict(request: Request, data: Source) -> Any:
    result = request.result
    kind = request.kind
    if callable(kind):
        return _of_function(request, data)
    if result.is_glm:
        check_choice("kind", kind, KINDS)
        return (_of_mean if kind in MEAN_KINDS else _implied)(request, data)
    if not isinstance(kind, str) or kind not in result.effects:
        raise FormulaError(
            "A custom likelihood does not say what its mean is. Pass a function of its predictors, "
            "parameters and columns, as in fit.predict(data, lambda eta, exposure: exposure * jnp.exp(eta))"
            + (f", or one of {quoted(result.effects)}." if result.effects else ".")
        )
    return _by_delta_method(
        Scored.of(result, data, [kind], {}, request.unseen, request.random), Itself(kind), [kind], {}, request
    )


def scalar_values(result: Result) -> tuple[dict[str, float], dict[str, int]]:
    """The scalars by the names that row functions use, and the positions of those that have an error."""
    estimates = result.estimates
    first = result.variance_span.stop
    positions = {name: first + index for index, name in enumerate(estimates.names[first:])}
    if not isinstance(result.spec, GLMSpec):
        return {name: estimates.values[index] for name, index in positions.items()}, positions
    positions = {POWER if name == "p" else DISPERSION: index for name, index in positions.items()}
    if result.spec.scale != "ml":
        positions.pop(DISPERSION, None)
    phi = result.statistics.dispersion
    return {POWER: result.statistics.power, DISPERSION: math.log(phi) if phi else -math.inf}, positions


def _by_delta_method(
    scored: Scored,
    function: RowFunction,
    names: list[str],
    columns: Mapping[str, Any],
    request: Request,
    scale: Scale = AS_IT_IS,
) -> Any:
    """Predict from a row function, with limits set on its own scale."""
    level = request.level
    placement = request.placement
    scalars, positions = scalar_values(scored.result)
    values = {**scalars, **scored.predictors, **columns, "replicate": 1.0}
    back = scale.back
    with np.errstate(all="ignore"):
        if level is None:
            return scored.in_all_rows(back(expected(scored, function, values, (), scale, placement)[0])[0])
        moving = tuple(name for name in names if name in positions or name in scored.predictors)
        value, slopes = expected(scored, function, values, moving, scale, placement)
        stderr = scored.stderr(slopes, positions)
        prediction, slope = back(value)
        reach = quantile(level, scored.result.test_df) * stderr
        lower, upper = np.sort([back(value - reach)[0], back(value + reach)[0]], axis=0)
        return scored.frame(prediction=prediction, stderr=stderr * np.abs(slope), lower=lower, upper=upper)


def _of_function(request: Request, source: Source) -> Any:
    result, function, _, unseen, random, _ = request
    known = _GLM_ARGUMENTS
    given = {}
    if isinstance(result.spec, LikelihoodSpec):
        known = {name: name for name in (*result.effects, *result.spec.params)}
        given = {name: result.roles.named[column_key(name)] for name in result.spec.columns}
    columns = argument_columns(function, known, given, source.names)
    asked = [name for name in arguments_of(function) if name in known]
    names = list(dict.fromkeys(known[name] for name in asked))
    traced = Traced.of(function, [*asked, *columns])
    row_function: RowFunction = traced.reading([*asked, *(f"column {name}" for name in columns)])
    offsets = result.roles.offsets_read(unseen) if MEAN in names else {}
    scored = Scored.of(result, source, names, offsets | dict.fromkeys(columns.values(), True), unseen, random)
    values: dict[str, Any] = {
        f"column {name}": expression.defined_numbers(scored.table) for name, expression in columns.items()
    }
    if result.is_glm:
        row_function = _InGlmTerms(result.glm.link, row_function)
        values["offset"] = result.roles.offset(scored.table, unseen) if MEAN in names else 0.0
    return _by_delta_method(scored, row_function, names, values, request)


def _implied(request: Request, data: Source) -> Any:
    result, kind, _, unseen, random, _ = request
    spec = result.glm
    roles = result.roles
    if kind in TWEEDIE_KINDS and spec.family.name != "tweedie":
        raise FormulaError(f"kind={kind!r} is implied by a Tweedie model, not by the {spec.family} family.")
    named = roles.named if kind in ("variance", "no_claim") else {}
    sizes: dict[str, Expression | None] = {"exposure": named.get("exposure"), "weight": named.get("weights")}
    names = [DISPERSION] if kind == "dispersion" else [MEAN, DISPERSION, POWER]
    reads = (roles.offsets_read(unseen) if MEAN in names else {}) | {e: True for e in sizes.values() if e}
    scored = Scored.of(result, data, names, reads, unseen, random)
    columns = {role: non_negative(scored.table, role, expression) for role, expression in sizes.items()} | {
        "y": 1.0
    }
    columns |= {"offset": roles.offset(scored.table, unseen)} if MEAN in names else {"offset": 0.0, MEAN: 0.0}
    if kind == "variance" and scored.random is not None:
        eta, _ = expected_predictor(
            scored, spec.link, scored.predictors[MEAN] + columns["offset"], request.placement
        )
        columns["expected rate"] = mean_of(spec.link, eta, request.placement)
    in_logs = getattr(glm_rows(spec), "log_claims" if kind == "no_claim" else f"log_{kind}")
    return _by_delta_method(
        scored, in_logs, names, columns, request, _NO_CLAIM if kind == "no_claim" else LOGARITHM
    )


def _of_mean(request: Request, data: Source) -> Any:
    result, kind, level, unseen, random, _ = request
    placement = request.placement
    link = result.glm.link
    roles = result.roles
    exposure = roles.named.get("exposure") if kind == "total" else None
    scored = Scored.of(
        result,
        data,
        [MEAN],
        roles.offsets_read(unseen) | ({exposure: True} if exposure else {}),
        unseen,
        random,
    )
    eta = scored.predictors[MEAN] + roles.offset(scored.table, unseen)
    eta, along = expected_predictor(scored, link, eta, placement, with_slopes=level is not None)
    units = non_negative(scored.table, "exposure", exposure)

    def on_scale(eta: np.ndarray) -> np.ndarray:
        return eta if kind == "link" else units * mean_of(link, eta, placement)

    if kind != "link":
        _check_range(scored, eta, placement)
    if level is None:
        return scored.in_all_rows(on_scale(eta))
    z = quantile(level)
    stderr = scored.stderr(along, {})
    ends = [eta - z * stderr, eta + z * stderr]
    if kind != "link":
        if not link.unitless and str(link) != "identity":
            # The mean has a pole or an edge at 0, which a limit must not pass.
            ends = [np.where(end * eta < 0, np.copysign(0.0, eta), end) for end in ends]
        _, slopes = map_rows(Slopes(MeanOf(link), (MEAN,)), {MEAN: eta}, len(eta), placement)
        stderr = stderr * units * np.abs(slopes[MEAN])
    lower, upper = np.sort([on_scale(end) for end in ends], axis=0)
    return scored.frame(prediction=on_scale(eta), stderr=stderr, lower=lower, upper=upper)


def mean_of(link: Link, eta: np.ndarray, placement: Placement) -> np.ndarray:
    return map_rows(MeanOf(link), {MEAN: eta}, len(eta), placement)


def _check_range(scored: Scored, eta: np.ndarray, placement: Placement) -> None:
    family = scored.result.glm.family
    link = scored.result.glm.link
    if link.unitless and (link.ends[1] or family.support != "trials"):
        return
    mean = mean_of(link, eta, placement)
    lowest = -np.inf if family.support == "real" else 0
    highest = 1 if family.support == "trials" else np.inf
    if (outside := ~((mean >= lowest) & (mean <= highest)) & ~np.isnan(eta)).any():
        warn(
            f"The {link} link gives a mean that the {family} family cannot have in "
            f"{scored.table.describe(outside)}. Those rows lie beyond the fitted data: do not use them."
        )


@dataclass(frozen=True)
class _InGlmTerms:
    link: Link
    function: RowFunction

    def __call__(self, values: Values) -> Array:
        eta = values.get(MEAN, 0.0) + values["offset"]
        arguments = {
            "eta": eta,
            "mu": self.link.mean(eta).value,
            "phi": jnp.exp(values[DISPERSION]),
            "p": values[POWER],
        }
        return self.function(values | arguments)
