"""What the fitting code knows of any model: its formulas, its constraints and the names of its parts."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from jaxglm.design.formula import Atom, Formula
from jaxglm.errors import first_few
from jaxglm.spec.arguments import CONSTRAINT_ARGUMENTS

# The argument "shrink", "lasso" or "fuse", and one of its keys.
PenalisedTerm = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Spec(ABC):
    """A model's arguments, parsed. `formulas` has one for each linear predictor. `GLM` documents the rest."""

    formulas: dict[str, Formula]
    replicate: str | None
    base: str | Mapping[str, Any]
    groups: Mapping[str, Any] | None
    fixed: Mapping[str, Any] | None
    bounds: Mapping[str, Any] | None
    monotone: Mapping[str, Any] | None
    shrink: Mapping[str, Any] | None
    lasso: Mapping[str, Any] | None
    fuse: Mapping[str, Any] | None
    neighbours: Mapping[str, Any] | None
    missing: str

    @abstractmethod
    def prefix(self, predictor: str) -> str:
        """What stands before the names of a predictor's coefficients."""

    @property
    @abstractmethod
    def scalar_names(self) -> tuple[str, ...]:
        """The row function's parameters other than its predictors, in their order in θ."""

    def qualifier(self, predictor: str) -> str:
        """What picks out one predictor's term in an argument. It is never empty."""
        return self.prefix(predictor)

    @property
    def qualifiers(self) -> dict[str, str]:
        """The qualifier of each predictor that can take terms."""
        return {name: self.qualifier(name) for name in self.formulas}

    @property
    def tested_together(self) -> dict[str, tuple[str, ...]]:
        """The predictors whose terms are tested as one, by the prefix of those tests."""
        return {self.prefix(name): (name,) for name in self.formulas}

    @property
    def term_bases(self) -> str | Mapping[str, Any]:
        """What `base` says of the factors in the formulas."""
        return self.base

    @abstractmethod
    def arguments_with_terms(self, predictor: str, terms: str) -> dict[str, Any]:
        """The arguments of the model that change when these terms are added to a predictor."""

    def is_log(self, predictor: str) -> bool:
        """Whether the exponential of a coefficient is a relativity."""
        return True

    def is_odds(self, predictor: str) -> bool:
        """Whether that relativity is an odds ratio."""
        return False

    def is_rate(self, predictor: str) -> bool:
        """Whether the exponential of the predictor is a rate, and so is averaged over random effects."""
        return self.is_log(predictor) and not self.is_odds(predictor)

    def test_df(self, nobs: float) -> float:
        """The degrees of freedom of t tests and limits. If infinite, those are normal."""
        return math.inf

    @property
    def has_moment_scale(self) -> bool:
        """Whether φ comes from Pearson's statistic or the deviance, and not from the likelihood."""
        return False

    @property
    def volume(self) -> str | None:
        """The argument that measures exposure."""
        return None

    @property
    def volume_column(self) -> str | None:
        """The stored column that measures exposure."""
        return None

    @property
    def has_random_effects(self) -> bool:
        return any(formula.random for formula in self.formulas.values())

    @property
    def smooth_names(self) -> list[str]:
        """The smooth terms, each with its predictor's prefix."""
        return [
            self.prefix(name) + term[0].source
            for name, formula in self.formulas.items()
            for term in formula.terms
            if term and term[0].is_smooth
        ]

    @property
    def has_lasso(self) -> bool:
        """Whether `lasso` or `fuse` penalises anything."""
        return any(strength for terms in (self.lasso, self.fuse) for strength in (terms or {}).values())

    @property
    def is_penalised(self) -> bool:
        return bool(self.has_lasso or self.smooth_names or any((self.shrink or {}).values()))

    def cross_validated(self, *arguments: str) -> tuple[PenalisedTerm, ...]:
        """The terms whose strength, in one of these arguments, is "cv"."""
        return tuple(
            (name, key) for name in arguments for key, x in (getattr(self, name) or {}).items() if x == "cv"
        )

    def with_strengths(self, strengths: Mapping[PenalisedTerm, float]) -> Self:
        arguments: dict[str, Any] = {}
        for (name, key), strength in strengths.items():
            arguments.setdefault(name, dict(getattr(self, name)))[key] = strength
        return replace(self, **arguments) if arguments else self

    @property
    def atoms(self) -> list[Atom]:
        """The variables of all the formulas, as they are written."""
        return [atom for formula in self.formulas.values() for atom in formula.atoms]

    def columns_read(self, of_roles: Iterable[str]) -> list[str]:
        """All the columns that a fit reads, given those of its weights and offsets."""
        expressions = [formula.response for formula in self.formulas.values() if formula.response]
        expressions += [atom.expression for atom in self.atoms]
        names = [name for expression in expressions for name in expression.columns]
        return list(dict.fromkeys([*names, *of_roles]))

    def description(self) -> list[tuple[str, str]]:
        """A heading and a text for each line that describes the model in its summary."""
        return [
            (
                argument.capitalize(),
                f"{term}: {f'{len(value):,} pairs' if argument == 'neighbours' else _in_words(value)}",
            )
            for argument in CONSTRAINT_ARGUMENTS
            for term, value in (getattr(self, argument) or {}).items()
        ]


class EarlierFit(ABC):
    """The base of `Result`, so that an argument here can hold a fit without knowing how it was made."""

    spec: Spec

    @abstractmethod
    def finite_estimates(self) -> dict[str, float]:
        """The estimates by name that another fit could start from."""


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        return first_few([f"{level} {_in_words(item)}" for level, item in value.items()], 30)
    if isinstance(value, tuple):
        text = first_few([_in_words(item) for item in value], 30)
        return text if value and isinstance(value[0], tuple) else f"({text})"
    return f"{value:g}" if isinstance(value, float) else str(value)
