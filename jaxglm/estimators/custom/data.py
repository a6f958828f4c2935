"""The columns of a custom likelihood, and its function as traced for them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxglm.data.labels import AMOUNT
from jaxglm.data.source import Source
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.encoding.encode import encode
from jaxglm.encoding.encoded import Encoded
from jaxglm.encoding.roles import Roles, resolve
from jaxglm.encoding.sample import Sample, non_negative
from jaxglm.engine.jax_errors import name_of
from jaxglm.engine.rows import row_values
from jaxglm.engine.storage.devices import Placement, working_on
from jaxglm.engine.traced import Packing, Traced
from jaxglm.errors import DataError, FormulaError, quoted, suggest, warn
from jaxglm.estimators.custom.factors import factor_codes
from jaxglm.spec.likelihood import EXPOSURE, RESPONSE, LikelihoodSpec, arguments_of
from jaxglm.spec.spec import Spec
from jaxglm.tracing import for_accelerator

# A text column with no more values than this holds categories.
_MOST_CATEGORIES = 50


def column_key(argument: str) -> str:
    """The stored column of an argument. The engine keeps the name "replicate" for itself."""
    return "replicate argument" if argument == "replicate" else argument


def argument_columns(
    function: Any, known: Collection[str], given: Mapping[str, Expression], columns: Collection[str]
) -> dict[str, Expression]:
    """What each argument reads, unless it is `known` to the model or is left at its default."""
    found = {}
    for name, has_default in arguments_of(function).items():
        if name in known:
            continue
        if name in given or name in columns:
            found[name] = given.get(name) or Expression.parse(name, columns)
        elif not has_default:
            raise FormulaError(
                f"{name_of(function)} has the argument {name!r}, which is not a column, a predictor or a "
                f"parameter. {suggest(name, [*known, *given, *columns])}"
            )
    return found


def likelihood_roles(spec: LikelihoodSpec, columns: list[str]) -> Roles:
    given = {name: resolve("columns", text, columns) for name, text in spec.columns.items()}
    named: dict[str, Expression] = {}
    for function in filter(None, [spec.loglik, spec.mean]):
        arguments = argument_columns(function, spec.estimated_arguments, given, columns)
        named |= {column_key(name): expression for name, expression in arguments.items()}
    for key, role in (("replicate", "replicate"), (RESPONSE, "response"), (EXPOSURE, "exposure")):
        if (text := getattr(spec, role)) is not None:
            named[key] = resolve(role, text, columns)
    return Roles(named)


def likelihood_columns(spec: LikelihoodSpec, roles: Roles) -> dict[str, Expression]:
    """The roles that the likelihood itself reads, without those that only its mean does."""
    keys = ["replicate", *map(column_key, arguments_of(spec.loglik))]
    return {key: expression for key, expression in roles.named.items() if key in keys}


def encode_likelihood(spec: LikelihoodSpec, source: Source, placement: Placement) -> Encoded:
    assert spec.each.keys() <= spec.vectors.keys() and all(spec.factors.values())
    roles = likelihood_roles(spec, source.names)
    source.check(spec.columns_read(roles.columns))
    if spec.mean is not None:
        # So that a fault in it shows before the fit, and not after.
        traced_mean(spec, roles)
    with working_on(placement.devices[0]):
        prepare, function = traced_likelihood(spec, roles).hoisted(roles.named)
    encoded = encode(spec, roles, partial(observe_likelihood, spec, roles), source, placement)
    store = encoded.store.with_columns(lambda block: row_values(prepare, block.columns))
    return replace(encoded, store=store, function=function)


def observe_likelihood(
    spec: LikelihoodSpec, roles: Roles, source: Source, unseen: str = "error"
) -> tuple[Sample, dict[str, Any]]:
    """A custom likelihood has no offsets, and so no use for `unseen`."""
    named = roles.named
    sample = Sample.read(source, spec.atoms, named.values())
    sample.leave_out_zeros("replicate", named.get("replicate"))
    sample.handle_missing(spec.atoms, named.values(), spec.missing)
    columns: dict[str, Any] = {
        key: argument_values(spec, key, expression, sample.table) for key, expression in named.items()
    }
    return sample, columns | {"replicate": non_negative(sample.table, "replicate", named.get("replicate"))}


def argument_values(spec: Spec, argument: str, expression: Expression, table: Table) -> np.ndarray:
    """An argument's value in each row, as a float. That of a factor is the number of its level."""
    if isinstance(spec, LikelihoodSpec) and (levels := spec.levels_of(argument)):
        return factor_codes(expression, levels, table).astype(float)
    try:
        return expression.defined_numbers(table)
    except DataError:
        if expression.column is None:
            raise
        texts = sorted(map(str, table.factorized(expression.column)[1]))
        if len(texts) > _MOST_CATEGORIES or any(AMOUNT.fullmatch(text.strip()) for text in texts):
            raise
        remedy = "Number the categories from 0 in a new column, and use that."
        if isinstance(spec, LikelihoodSpec) and argument in arguments_of(spec.loglik):
            remedy = f"To number the categories from 0, add factors=[{argument!r}]."
        raise DataError(
            f"Column {expression.column!r} holds the text {quoted(texts)}, where a number is needed. "
            + remedy
        ) from None


def packing_of(spec: LikelihoodSpec) -> Packing:
    return Packing(spec.vectors, tuple(spec.factors))


def columns_of(
    function: Any, spec: LikelihoodSpec, roles: Roles, columns: Collection[str], skipped: Collection[str] = ()
) -> dict[str, Expression]:
    """What each argument of a further function reads, in data with these columns, unless it is `skipped`."""
    taken = [name for name in arguments_of(function) if name in spec.columns]
    given = {
        name: roles.named.get(column_key(name)) or resolve("columns", spec.columns[name], columns)
        for name in taken
    }
    return argument_columns(function, [*spec.estimated_arguments, *skipped], given, columns)


def traced_for(function: Any, spec: LikelihoodSpec, keys: Collection[str]) -> Traced:
    """One of a model's functions, reading the predictors, the scalars and the columns with these keys."""
    known = spec.estimated_arguments
    names = [name for name in arguments_of(function) if name in known or column_key(name) in keys]
    traced = Traced.of(function, names, packing_of(spec))
    return traced.reading([column_key(name) for name in traced.arguments])


def _as_fitted(traced: Traced, role: str, roles: Roles) -> Traced:
    """Warn if a function has changed since the fit, as a lambda in a loop does with the loop's variable."""
    # A density may be written otherwise for an accelerator.
    if roles.first_traces.setdefault((role, for_accelerator.value), traced).fingerprint != traced.fingerprint:
        warn(
            f"{name_of(traced.function)} no longer computes the {role} that was fitted: a variable that it "
            "reads has changed since. Fit again, or bind the value with functools.partial."
        )
    return traced


def traced_likelihood(spec: LikelihoodSpec, roles: Roles) -> Traced:
    return _as_fitted(traced_for(spec.loglik, spec, roles.named), "likelihood", roles)


def traced_mean(spec: LikelihoodSpec, roles: Roles) -> Traced:
    return _as_fitted(traced_for(spec.mean, spec, roles.named), "mean", roles)


def fitted_mean(spec: LikelihoodSpec, roles: Roles) -> Traced:
    """The mean as it was when the rows were encoded, which spares a fit the tracing of it again."""
    return roles.first_traces.get(("mean", for_accelerator.value)) or traced_mean(spec, roles)
