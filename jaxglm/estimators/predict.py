"""Predictions: a GLM's mean, what its dispersion implies, and any function of a fit's predictors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.nn import sigmoid

from jaxglm.data.opening import open_source
from jaxglm.data.parts import LocalParts
from jaxglm.data.source import Frame, Source, in_part
from jaxglm.design.expression import Expression
from jaxglm.encoding.sample import non_negative
from jaxglm.engine.rows import RowFunction, Slopes, Values, map_rows
from jaxglm.engine.storage.devices import Placement
from jaxglm.engine.traced import SCALARS, Traced
from jaxglm.engine.traps import check_table, row_function_doubts
from jaxglm.errors import (
    FormulaError,
    check_choice,
    collecting_warnings,
    plain_memory_errors,
    quoted,
    warn,
    warn_of_parts,
)
from jaxglm.estimators.custom.data import (
    argument_columns,
    argument_values,
    columns_of,
    packing_of,
    traced_mean,
)
from jaxglm.estimators.glm.row_functions import LogOf, glm_rows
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
from jaxglm.spec.glm import DEDUCTIBLE, DISPERSION, MEAN, POWER, ZERO, GLMSpec
from jaxglm.spec.likelihood import EXPOSURE, LikelihoodSpec, arguments_of
from jaxglm.spec.spec import Spec

MEAN_KINDS = ("total", "rate", "link")
TWEEDIE_KINDS = ("frequency", "severity", "no_claim")
KINDS = (*MEAN_KINDS, "dispersion", "variance", *TWEEDIE_KINDS, "zero_inflation", "recorded")
# What a function given to a GLM's `predict` may ask for, and the predictor or scalar behind it.
_GLM_ARGUMENTS = {"eta": MEAN, "mu": MEAN, "phi": DISPERSION, "p": POWER}
# From the log of the expected number of claims to the chance of none.
_NO_CLAIM = Scale(lambda x: (np.exp(-np.exp(x)), -np.exp(x - np.exp(x))), lambda p: np.log(-np.log(p)))

_OF_AMOUNTS = [MEAN, DISPERSION]
# The predictors that some kinds depend on, where that is not all of them.
_READ_FOR = {"dispersion": [DISPERSION], "zero_inflation": [ZERO]} | {
    kind: [MEAN, ZERO] for kind in MEAN_KINDS
}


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
    return pd.concat(results) if isinstance(results[0], pd.DataFrame) else np.concatenate(results)


def columns_scored(result: Result, kind: Any, columns: list[str]) -> list[str]:
    """The columns, among these, that a prediction may read."""
    wanted = [*result.columns_read, *(arguments_of(kind) if callable(kind) else ())]
    if callable(kind) and isinstance(result.spec, LikelihoodSpec):
        wanted += [
            n for each in columns_of(kind, result.spec, result.roles, columns).values() for n in each.columns
        ]
    unread = set() if callable(kind) or not result.is_glm else _outcome_columns(result, kind)
    return [name for name in dict.fromkeys(wanted) if name in columns and name not in unread]


def _outcome_columns(result: Result, kind: str) -> set[str]:
    """The columns that only the response reads. In rows to be scored they may hold anything."""
    named = dict(result.roles.named)
    roles = ["censored"] if kind == "recorded" else ["truncated", "censored"]
    of_outcome = [result.glm.response, *filter(None, (named.pop(role, None) for role in roles))]
    others = [*named.values(), *result.roles.offsets_read(), *(atom.expression for atom in result.spec.atoms)]
    return {name for each in of_outcome for name in each.columns} - {
        n for each in others for n in each.columns
    }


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
        if kind == "recorded":
            return _chance_recorded(request, data)
        is_predictor = kind in MEAN_KINDS and result.glm.zero_inflation is None
        return (_of_mean if is_predictor else _implied)(request, data)
    assert isinstance(result.spec, LikelihoodSpec)
    if isinstance(kind, str) and kind in result.spec.each:
        return _of_each(request, data)
    if result.has_mean:
        check_choice("kind", kind, ["total", "rate", *result.effects])
    if result.has_mean and kind in ("total", "rate"):
        if kind in result.effects:
            warn(
                f"This is the mean's {kind}, and not the predictor {kind!r}. For the predictor, pass "
                f"lambda {kind}: {kind}. Rename it to stop this warning."
            )
        return _of_custom_mean(request, data)
    if not isinstance(kind, str) or kind not in result.effects:
        raise FormulaError(
            "A custom likelihood does not say what its mean is, unless it is given mean=. Pass a function of "
            "its predictors, parameters and columns, as in "
            "fit.predict(data, lambda eta, exposure: exposure * jnp.exp(eta))"
            + (f", or one of {quoted(result.effects)}." if result.effects else ".")
        )
    return _by_delta_method(
        Scored.of(result, data, [kind], {}, request.unseen, request.random), Itself(kind), [kind], {}, request
    )


def scalar_values(result: Result) -> tuple[dict[str, float], dict[str, int]]:
    """The scalars by the names that row functions use, and the positions of those with a standard error."""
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


def _inputs(scored: Scored, columns: Mapping[str, Any]) -> Values:
    return {**scalar_values(scored.result)[0], **scored.predictors, **columns, "replicate": 1.0}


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
    positions = scalar_values(scored.result)[1]
    values = _inputs(scored, columns)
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


def _of_custom_mean(request: Request, source: Source) -> Any:
    result, kind, _, unseen, random, _ = request
    assert isinstance(result.spec, LikelihoodSpec)
    mean = traced_mean(result.spec, result.roles)
    named = result.roles.named
    columns = {key: named[key] for key in mean.arguments if key in named}
    exposure = named.get(EXPOSURE) if kind == "rate" else None
    at_one = {key: 1.0 for key, expression in columns.items() if expression == exposure}
    columns = {key: expression for key, expression in columns.items() if key not in at_one}
    if exposure is not None and not at_one:
        columns[EXPOSURE] = exposure
    names = [name for name in mean.arguments if name not in named]
    scored = Scored.of(result, source, names, dict.fromkeys(columns.values(), True), unseen, random)
    values = {key: argument_values(result.spec, key, each, scored.table) for key, each in columns.items()}
    check_table(mean, _inputs(scored, at_one | values), scored.table, request.placement)
    return _by_delta_method(scored, _PerUnit(mean), names, at_one | values, request)


@dataclass(frozen=True)
class _PerUnit:
    total: RowFunction

    def __call__(self, values: Values) -> Array:
        return self.total(values) / values.get(EXPOSURE, 1.0)


def _of_function(request: Request, source: Source) -> Any:
    result, function, _, unseen, random, _ = request
    spec = result.spec
    if isinstance(spec, LikelihoodSpec):
        packing = packing_of(spec)
        columns = columns_of(function, spec, result.roles, source.names)
        asked = [name for name in arguments_of(function) if name in spec.estimated_arguments]
        names = spec.elements(asked)
    else:
        packing = SCALARS
        columns = argument_columns(function, _GLM_ARGUMENTS, {}, source.names)
        asked = [name for name in arguments_of(function) if name in _GLM_ARGUMENTS]
        names = list(dict.fromkeys(_GLM_ARGUMENTS[name] for name in asked))
        names += [ZERO] if "mu" in asked and ZERO in result.effects else []
    traced = Traced.of(function, [*asked, *columns], packing, may_be_vector=True)
    inputs = packing.inputs(asked)
    for note in row_function_doubts(traced, columns, () if request.level is None else inputs):
        warn(note)
    traced = traced.reading([*inputs, *(f"column {name}" for name in columns)])
    offsets = result.roles.offsets_read(unseen) if MEAN in names else {}
    scored = Scored.of(result, source, names, offsets | dict.fromkeys(columns.values(), True), unseen, random)
    values: dict[str, Any] = {
        f"column {name}": argument_values(spec, name, each, scored.table) for name, each in columns.items()
    }
    if result.is_glm:
        values["offset"] = result.roles.offset(scored.table, unseen) if MEAN in names else 0.0

    def within(function: RowFunction) -> RowFunction:
        return _InGlmTerms(result.glm.link, function) if result.is_glm else function

    check_table(traced, _inputs(scored, values), scored.table, request.placement, within)
    if traced.outputs is None:
        return _by_delta_method(scored, within(traced), names, values, request)
    found = [
        _by_delta_method(scored, within(_Element(traced, key)), names, values, request)
        for key in traced.outputs
    ]
    return _side_by_side(found, _element_labels(spec, [*asked, *columns], len(found)), scored.index)


@dataclass(frozen=True)
class _Element:
    vector: RowFunction
    key: str

    def __call__(self, values: Values) -> Array:
        return self.vector(values)[self.key]


def _element_labels(spec: Spec, arguments: list[str], size: int) -> Sequence[Any]:
    """A factor's levels, if the vector is plainly by level: from its `each` predictor, or from its cuts."""
    if isinstance(spec, LikelihoodSpec):
        of_each = {spec.each[name] for name in arguments if name in spec.each}
        has_cuts = any(
            len(chain) == size - 1 and chain[0] in spec.elements(arguments) for chain in spec.chains
        )
        found = [
            levels
            for name, levels in spec.factors.items()
            if len(levels) == size and name not in arguments and (name in of_each or has_cuts)
        ]
        if len(found) == 1:
            return found[0]
    return range(size)


def _of_each(request: Request, source: Source) -> pd.DataFrame:
    """The predictor of each level, that of the base included."""
    result, kind, _, unseen, random, _ = request
    spec = result.spec
    assert isinstance(spec, LikelihoodSpec)
    names = spec.elements([kind])
    scored = Scored.of(result, source, names, {}, unseen, random)
    zero = {"base": np.zeros(scored.rows.count)}
    found = [
        _by_delta_method(scored, Itself(name or "base"), names, zero, request) for name in spec.vectors[kind]
    ]
    return _side_by_side(found, spec.factors[spec.each[kind]], scored.index)


def _side_by_side(elements: list[Any], labels: Sequence[Any], index: pd.Index) -> pd.DataFrame:
    """A column for each element or, with limits, for each of those and each element."""
    if not isinstance(elements[0], pd.DataFrame):
        return pd.DataFrame(np.column_stack(elements), index, labels)
    columns = {
        (name, label): each[name].to_numpy()
        for name in elements[0]
        for label, each in zip(labels, elements, strict=True)
    }
    return pd.DataFrame(columns, index)


def _implied(request: Request, data: Source) -> Any:
    result, kind, _, unseen, random, _ = request
    spec = result.glm
    roles = result.roles
    if kind in TWEEDIE_KINDS and not spec.family.is_compound:
        raise FormulaError(f"kind={kind!r} is implied by a Tweedie model, not by {spec.family.description}.")
    if kind == "zero_inflation" and spec.zero_inflation is None:
        raise FormulaError("kind='zero_inflation' needs a model that was fitted with zero_inflation=.")
    named = roles.named if kind in ("total", "variance", "no_claim") else {}
    sizes: dict[str, Expression | None] = {"exposure": named.get("exposure")}
    sizes["weight"] = None if kind == "total" else named.get("weights")
    names = _READ_FOR.get(kind, [MEAN, DISPERSION, ZERO, POWER])
    reads = (roles.offsets_read(unseen) if MEAN in names else {}) | {e: True for e in sizes.values() if e}
    scored = Scored.of(result, data, names, reads, unseen, random)
    columns = {role: non_negative(scored.table, role, expression) for role, expression in sizes.items()}
    columns |= {"offset": roles.offset(scored.table, unseen)} if MEAN in names else {"offset": 0.0, MEAN: 0.0}
    columns["y"] = 1.0
    rows = glm_rows(spec)
    if kind == "variance" and scored.random is not None:
        values = {**scalar_values(result)[0], **scored.predictors, **columns}
        columns["expected rate"] = expected(
            scored, rows.expected_rate, values, (), AS_IT_IS, request.placement
        )[0]
    scale = _NO_CLAIM if kind == "no_claim" else LOGARITHM
    found = _by_delta_method(scored, LogOf(rows, kind), names, columns, request, scale)
    return _in_logs(found) if kind == "link" else found


def _in_logs(found: Any) -> Any:
    """The logarithms of predictions, with any standard errors and limits."""
    with np.errstate(all="ignore"):
        if isinstance(found, pd.DataFrame):
            return np.log(found).assign(stderr=found["stderr"] / found["prediction"])
        return np.log(found)


def layer_costs(request: Request, data: Source, lower: np.ndarray, upper: np.ndarray) -> Any:
    """The expected cost of a layer of one claim, in each row."""
    scored, columns = _one_claim(request, data, {})
    if (is_infinite := scored.predictors[MEAN] == np.inf).any():
        warn(
            f"The claim has no finite mean in {scored.table.describe(is_infinite)}, so it is taken to fill "
            "the layer. The data shows that only up to the limits at which those claims were censored."
        )
    columns |= {"lower": lower[~scored.absent], "upper": upper[~scored.absent]}
    log_cost = LogOf(glm_rows(request.result.glm), "layer")
    return _by_delta_method(scored, log_cost, _OF_AMOUNTS, columns, request, LOGARITHM)


def _chance_recorded(request: Request, data: Source) -> Any:
    deductible = request.result.roles.named.get("truncated")
    if deductible is None:
        raise FormulaError("kind='recorded' needs a model that was fitted with truncated=.")
    scored, columns = _one_claim(request, data, {deductible: True})
    columns[DEDUCTIBLE] = deductible.defined_numbers(scored.table)
    log_chance = LogOf(glm_rows(request.result.glm), "recorded")
    found = _by_delta_method(scored, log_chance, _OF_AMOUNTS, columns, request, LOGARITHM)
    return found if request.level is None else found.assign(upper=found["upper"].clip(upper=1))


def _one_claim(request: Request, data: Source, reads: dict[Expression, bool]) -> tuple[Scored, Values]:
    """The scored rows, and the columns that make each of them one claim."""
    result, _, _, unseen, random, _ = request
    scored = Scored.of(result, data, _OF_AMOUNTS, result.roles.offsets_read(unseen) | reads, unseen, random)
    ones = dict.fromkeys(("y", "exposure", "weight"), 1.0)
    return scored, ones | {"offset": result.roles.offset(scored.table, unseen)}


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
            "mu": self.link.mean(eta).value * (sigmoid(-values[ZERO]) if ZERO in values else 1.0),
            "phi": jnp.exp(values[DISPERSION]),
            "p": values[POWER],
        }
        return self.function(values | arguments)
