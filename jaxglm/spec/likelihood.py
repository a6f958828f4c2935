"""What the fitting code knows of a likelihood that the user has written."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxglm.data.labels import NUMERAL
from jaxglm.engine.jax_errors import name_of
from jaxglm.errors import FormulaError, first_few
from jaxglm.spec.params import Param, limits_of, starts_of
from jaxglm.spec.spec import Spec

# The roles of the outcome and the exposure that go with a `mean`. No argument can have these names.
RESPONSE = "the response"
EXPOSURE = "the exposure"


@dataclass(frozen=True, eq=False)
class LikelihoodSpec(Spec):
    """The arguments of a `Likelihood`. The engine knows only scalars, so its vectors are taken apart.

    Attributes:
        predictors: The terms of each predictor as the user wrote them. `formulas` has one for each level.
        params: The scalars, among them each element of a vector.
        stated: What `params=` says of coefficients and standard deviations, by their names.
        vectors: The scalars or predictors in each argument that is a vector. None stands for the base's 0.
        chains: The elements of each increasing vector.
        factors: The levels of each argument that is a category. Until the data is seen there may be none.
        outcome: The argument that `sample` draws and `cdf` is of, if it can be told from the other columns.
        each_bases: The base level of each factor in `each`, by its column.
    """

    loglik: Callable[..., Any]
    predictors: dict[str, str]
    params: dict[str, Param]
    stated: dict[str, Param]
    vectors: dict[str, tuple[str | None, ...]]
    chains: tuple[tuple[str, ...], ...]
    columns: dict[str, str]
    factors: dict[str, tuple[str, ...]]
    each: dict[str, str]
    each_bases: dict[str, str]
    mean: Callable[..., Any] | None
    sample: Callable[..., Any] | None
    cdf: Callable[..., Any] | None
    response: str | None
    exposure: str | None
    outcome: str | None

    @property
    def scalar_names(self) -> tuple[str, ...]:
        return tuple(self.params)

    @property
    def estimated_arguments(self) -> list[str]:
        """The arguments that are predictors or parameters, and not columns."""
        parts = set(self.elements(self.vectors))
        return [*self.vectors, *(name for name in (*self.formulas, *self.params) if name not in parts)]

    def elements(self, arguments: Iterable[str]) -> list[str]:
        """The arguments, with the predictors or scalars of each vector in its place."""
        return [name for argument in arguments for name in self.vectors.get(argument, [argument]) if name]

    def grids(self, given: Container[str]) -> dict[str, tuple[float, ...]]:
        """The starts of each parameter that lists several, unless it is `given` one by name."""
        listed = {name: starts_of(param) for name, param in (self.params | self.stated).items()}
        return {name: starts for name, starts in listed.items() if len(starts) > 1 and name not in given}

    def column_of(self, argument: str) -> str:
        return self.columns.get(argument, argument)

    def levels_of(self, argument: str) -> tuple[str, ...]:
        """Any levels that an argument is numbered by. A response that is a number stays that number."""
        if argument != RESPONSE:
            return self.factors.get(argument, ())
        levels = self.factors.get(self.outcome or "", ())
        return () if all(map(NUMERAL.fullmatch, levels)) else levels

    def named_base(self, factor: str) -> Any:
        """The level that `base` names for one of `factors`, by its column or its argument. Else None."""
        named = self.base if isinstance(self.base, Mapping) else {}
        return named.get(self.column_of(factor), named.get(factor))

    @property
    def term_bases(self) -> str | Mapping[str, Any]:
        if not isinstance(self.base, Mapping):
            return self.base
        own = {name for factor in self.each.values() for name in (factor, self.column_of(factor))}
        own -= {column for atom in self.atoms for column in atom.expression.columns}
        return {key: level for key, level in self.base.items() if key not in own}

    def prefix(self, predictor: str) -> str:
        return f"{predictor}."

    @property
    def qualifiers(self) -> dict[str, str]:
        return {name: self.prefix(name) for name in self.predictors}

    @property
    def tested_together(self) -> dict[str, tuple[str, ...]]:
        return {self.prefix(name): tuple(self.elements([name])) for name in self.predictors}

    def arguments_with_terms(self, predictor: str, terms: str) -> dict[str, Any]:
        return {"predictors": self.predictors | {predictor: f"{self.predictors[predictor]} + {terms}"}}

    def test_df(self, nobs: float) -> float:
        return nobs

    def description(self) -> list[tuple[str, str]]:
        lines = [("Log-likelihood", _signature(self.loglik))]
        for name, text in self.predictors.items():
            lines.append((f"Predictor {name}", text))
            if factor := self.each.get(name):
                base = self.each_bases.get(self.column_of(factor))
                lines.append((f"Levels of {name}", f"those of {factor}, against {base}"))
        lines += [(f"Column {name}", text) for name, text in self.columns.items()]
        for name, levels in self.factors.items():
            numbered = [f"{code} = {level}" for code, level in enumerate(levels)]
            lines.append((f"Factor {name}", first_few(numbered, 30)))
        for name, param in (self.params | self.stated).items():
            if param.lower is not None or param.upper is not None:
                lines.append((f"Bounds of {name}", "{:g} to {:g}".format(*limits_of(param))))
        lines += [("Increasing", f"{chain[0]} to {chain[-1]}") for chain in self.chains]
        if self.mean is not None:
            lines.append(("Mean", _signature(self.mean)))
        lines += [("Response", self.response or ""), ("Exposure", self.exposure or "")]
        return [*lines, ("Replicate", self.replicate or ""), *super().description()]


def _signature(function: Any) -> str:
    name = name_of(function).removesuffix("()").replace("The function", "function")
    return f"{name}({', '.join(arguments_of(function))})"


def arguments_of(function: Any) -> dict[str, bool]:
    """Each argument, with whether it has a default. Those that `partial` set are left out."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise FormulaError(f"A function of named arguments is needed here, not {function!r:.80}.") from None
    for parameter in parameters.values():
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise FormulaError(
                f"{name_of(function)} has the argument {parameter}, which cannot be passed by name. "
                "Name each predictor, parameter and column that it needs."
            )
    settled = getattr(function, "keywords", None) or ()
    return {name: p.default is not p.empty for name, p in parameters.items() if name not in settled}
