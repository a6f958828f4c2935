"""Checking the arguments of a `Likelihood`, and parsing them into its spec."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxglm.data.labels import label, match_levels
from jaxglm.design.formula import parse_formula
from jaxglm.errors import FormulaError, quoted, suggest
from jaxglm.models.model import is_restoring
from jaxglm.spec.arguments import check_role
from jaxglm.spec.likelihood import LikelihoodSpec, arguments_of
from jaxglm.spec.params import Param, elements_of


def check_arguments(model: Any) -> None:
    """Refuse a name that is no argument of the model's functions, or that has two roles."""
    arguments = arguments_of(model.loglik)
    others = [
        name
        for each in (model.mean, model.sample, model.cdf)
        if each is not None
        for name in arguments_of(each)
    ]
    for role in ("predictors", "params", "columns", "each"):
        if not isinstance(getattr(model, role), Mapping | None):
            raise FormulaError(f"{role}= takes a dict, keyed by the arguments of the log-likelihood.")
    names = {
        "predictors": model.predictors or (),
        "params": [name for name in model.params or () if not _is_part(model, name)],
        "columns": model.columns or (),
        "factors": [name for name in _factors(model) if name not in (model.columns or ())],
    }
    roles: dict[str, str] = {}
    for role, named in names.items():
        is_column = role in ("columns", "factors")
        for name in named:
            # A loaded model may be without the function that reads a column.
            if name not in arguments and not (is_column and (name in others or is_restoring())):
                raise FormulaError(
                    f"{role}= names {name!r}, which is not an argument of the log-likelihood. "
                    + suggest(name, arguments)
                )
            if name in roles or (name == "replicate" and role != "columns"):
                raise FormulaError(
                    f"{name!r} is in {role}= and is also {roles.get(name, name)}=. Rename one."
                )
            roles[name] = role
    for name in model.each or ():
        if roles.get(name) != "predictors":
            raise FormulaError(
                f"each= names {name!r}, which is not in predictors=. Give its terms there, and its factor "
                "here, as in each={'eta': 'tier'}."
            )
    for text in (model.columns or {}).values():
        check_role("columns", text)
    for role, functions in (("response", [model.mean, model.sample, model.cdf]), ("exposure", [model.mean])):
        check_role(role, getattr(model, role))
        if getattr(model, role) is not None and not (any(functions) or is_restoring()):
            raise FormulaError(
                f"{role}= goes with mean=. The log-likelihood reads its own columns, as its arguments."
            )
    if not model.predictors and not model.params:
        raise FormulaError("The likelihood has nothing to estimate. Give predictors=, params= or both.")


def _is_part(model: Any, name: Any) -> bool:
    """Whether a key of `params` is written as a coefficient, a correlation or an element of a vector is."""
    starts = [f"{owner}{sign}" for owner in model.predictors or () for sign in ".["]
    starts += [f"{owner}[" for owner, param in model.params.items() if getattr(param, "size", None)]
    return str(name).startswith((*starts, "cor("))


def _factors(model: Any) -> dict[str, tuple[str, ...]]:
    """Each factor's levels, or none where the data is to give them. A factor of `each` is one too."""
    given = (model.factors,) if isinstance(model.factors, str) else model.factors or ()
    listed = (
        given.items()
        if isinstance(given, Mapping)
        else [(name, None) for name in given]
        if isinstance(given, tuple)
        else [(given, None)]
    )
    factors: dict[str, tuple[str, ...]] = {}
    for name, levels in [*((name, None) for name in (model.each or {}).values()), *listed]:
        if not isinstance(name, str) or not isinstance(levels, tuple | None):
            raise FormulaError(
                "factors= takes a list of arguments, or a dict from each to its levels in order, and each= "
                "the name of one: factors={'tier': ['basic', 'plus']}, each={'eta': 'tier'}."
            )
        factors[name] = tuple(map(label, levels or ()))
        if len(set(factors[name])) < len(factors[name]):
            raise FormulaError(f"factors= lists a level of {name!r} twice. List each once.")
    return factors


def likelihood_spec(model: Any, shared: dict[str, Any]) -> LikelihoodSpec:
    factors = _factors(model)
    columns = dict(model.columns or {})
    each = dict(model.each or {})
    bases = {factor: _base_of(model, factor, factors[factor]) for factor in each.values()}
    vectors: dict[str, tuple[str | None, ...]] = {
        name: tuple(None if level == bases[factor] else f"{name}[{level}]" for level in factors[factor])
        for name, factor in each.items()
        if bases[factor] is not None
    }
    formulas = {
        element: parse_formula(text, with_response=False)
        for name, text in (model.predictors or {}).items()
        for element in vectors.get(name, [name])
        if element
    }
    given = {name: x if isinstance(x, Param) else Param(x) for name, x in (model.params or {}).items()}
    parts = {name: given.pop(name) for name in list(given) if _is_part(model, name)}
    if long := [name for name, param in parts.items() if param.size]:
        raise FormulaError(f"params= gives {quoted(long)} a size, but that is one number. Leave size= out.")
    # What is said of an `each` predictor's coefficient holds for every level that has no word of its own.
    for name in list(parts):
        owner, _, coefficient = name.partition(".")
        if owner in vectors:
            param = parts.pop(name)
            parts = {f"{element}.{coefficient}": param for element in vectors[owner] if element} | parts
    scalars: dict[str, Param] = {}
    chains = []
    for name, param in given.items():
        elements = elements_of(name, param, parts) if param.size else {name: param}
        scalars |= elements
        if param.size:
            vectors[name] = tuple(elements)
        if param.increasing and len(elements) > 1:
            chains.append(tuple(elements))
    outcome = _outcome(model)
    return LikelihoodSpec(
        loglik=model.loglik,
        predictors=dict(model.predictors or {}),
        formulas=formulas,
        params=scalars,
        stated={name: param for name, param in parts.items() if name not in scalars},
        vectors=vectors,
        chains=tuple(chains),
        columns=columns,
        factors=factors,
        each=each,
        each_bases={columns.get(name, name): level for name, level in bases.items() if level is not None},
        mean=model.mean,
        sample=model.sample,
        cdf=model.cdf,
        response=None if model.mean is None else model.response or _response_of_mean(model),
        exposure=model.exposure or _column_of_mean(model, "exposure"),
        outcome=outcome,
        **shared,
    )


def _base_of(model: Any, factor: str, levels: tuple[str, ...]) -> str | None:
    """The base level of a factor in `each`, or None while that waits for the data."""
    if not levels:
        return None
    if model.base in ("first", "last"):
        return levels[0 if model.base == "first" else -1]
    named = model.base if isinstance(model.base, Mapping) else {}
    if (level := named.get((model.columns or {}).get(factor, factor), named.get(factor))) is None:
        return None
    place = match_levels([label(level)], levels, not isinstance(level, str))[0]
    if place < 0:
        raise FormulaError(
            f"base= names the level {level!r}, which {factor!r} does not have. {suggest(level, levels)}"
        )
    return levels[place]


def _read_columns(model: Any, function: Any) -> list[str]:
    """The arguments of a function that must be columns."""
    known = [*(model.predictors or ()), *(model.params or ())]
    return [
        name for name, has_default in arguments_of(function).items() if not (has_default or name in known)
    ]


def _column_of_mean(model: Any, argument: str) -> str | None:
    """What an argument of the mean reads, if it has that argument and it is a column."""
    if model.mean is None or argument not in _read_columns(model, model.mean):
        return None
    return (model.columns or {}).get(argument, argument)


def _response_of_mean(model: Any) -> str:
    others = [name for name in _read_columns(model, model.loglik) if name not in arguments_of(model.mean)]
    if len(others) != 1:
        raise FormulaError(
            "Name the column that mean= is the expectation of, as in response='claims'. The "
            f"log-likelihood takes {quoted(others) or 'no column'} that the mean does not."
        )
    return (model.columns or {}).get(others[0], others[0])


def _outcome(model: Any) -> str | None:
    """The argument that is the outcome: that of `response`, or else the only one that can be."""
    columns = _read_columns(model, model.loglik)
    if model.response is not None:
        return next((n for n in columns if model.response in (n, (model.columns or {}).get(n))), None)
    inputs = [name for each in (model.mean, model.sample) if each is not None for name in arguments_of(each)]
    candidates = [name for name in columns if name not in inputs and name != "exposure"]
    if len(candidates) > 1:
        candidates = [name for name in candidates if name in (model.each or {}).values()]
    return candidates[0] if len(candidates) == 1 else None
