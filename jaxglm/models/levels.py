"""Settling the levels of a likelihood's factors, which decide how many predictors it has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxglm.data.source import Source
from jaxglm.engine.storage.devices import Placement
from jaxglm.estimators.custom.factors import levels_in
from jaxglm.models.model import AnyModel, variant
from jaxglm.spec.likelihood import LikelihoodSpec
from jaxglm.spec.lookup import key_parts

_BY_TERM = ("groups", "fixed", "bounds", "monotone", "shrink", "lasso", "fuse")


def with_levels(model: AnyModel, source: Source, placement: Placement) -> AnyModel:
    """The model with the levels of its `factors` listed, and all that follows from them written out."""
    spec = model.spec
    if not isinstance(spec, LikelihoodSpec) or not spec.factors:
        return model
    rows = levels_in(spec, source, placement)
    base = model.base
    if base not in ("first", "last"):
        named = dict(base) if isinstance(base, Mapping) else {}
        unnamed = [factor for factor in spec.each.values() if spec.named_base(factor) is None]
        named |= {
            spec.column_of(factor): max(rows[factor], key=rows[factor].__getitem__) for factor in unnamed
        }
        base = named or base
    model = variant(model, factors={name: tuple(levels) for name, levels in rows.items()}, base=base)
    spec = model.spec
    assert isinstance(spec, LikelihoodSpec)
    written_out = {name: _for_each_level(spec, name, getattr(model, name)) for name in _BY_TERM}
    return variant(model, **{name: terms for name, terms in written_out.items() if terms})


def _for_each_level(spec: LikelihoodSpec, argument: str, terms: Mapping[Any, Any] | None) -> dict[Any, Any]:
    """A constraint on a term of an `each` predictor is one for every level, unless a level has its own."""
    general: dict[Any, Any] = {}
    others = {}
    for key, value in (terms or {}).items():
        owner = next((name for name in spec.each if str(key).startswith(f"{name}.")), None)
        # Without a prefix, groups are those of every predictor already.
        owner = owner or (None if argument == "groups" else _only_owner(spec, str(key)))
        if owner in spec.each:
            term = key.removeprefix(f"{owner}.")
            general |= {spec.prefix(name) + term: value for name in spec.elements([owner])}
        else:
            others[key] = value
    return general | others


def _only_owner(spec: LikelihoodSpec, key: str) -> str | None:
    """The one of `predictors=` that a key with no prefix can mean."""
    if key.startswith(tuple(spec.prefix(name) for name in spec.formulas)):
        return None
    if len(spec.predictors) == 1:
        return next(iter(spec.predictors))
    parts = set(key_parts(key))
    owners = [
        name
        for name in spec.predictors
        for atoms in [spec.formulas[spec.elements([name])[0]].atoms]
        if any(parts & {"".join(atom.source.split()), *atom.expression.columns} for atom in atoms)
    ]
    return owners[0] if len(owners) == 1 else None
