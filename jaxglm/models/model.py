"""What all models share: immutable arguments, and the options of a fit."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import MISSING, dataclass, fields, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxglm.data.opening import open_source
from jaxglm.data.scratch import freed_on_failure
from jaxglm.data.source import Source
from jaxglm.design.formula import Atom, Formula
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.engine.solvers.first_order import check_optimizer
from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import FormulaError, check_choice, first_few, warn
from jaxglm.models.constraint_arguments import CONSTRAINT_ARGUMENTS, check_constraint

if TYPE_CHECKING:
    from jaxglm.models.encoded import Encoded, Observed
    from jaxglm.models.fit import Fit
    from jaxglm.models.roles import Roles


_is_restoring = ContextVar("restoring a saved model", default=False)


@contextmanager
def restoring() -> Iterator[None]:
    """A saved model must open as it was fitted, even if its formula would be refused today."""
    token = _is_restoring.set(True)
    try:
        yield
    finally:
        _is_restoring.reset(token)


class FrozenDict(Mapping[Any, Any]):
    def __init__(self, items: Mapping[Any, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def frozen(value: Any) -> Any:
    """A deep copy that cannot change, so that editing an argument later does not edit the model."""
    if isinstance(value, (Mapping, pd.Series)):
        return FrozenDict({frozen(key): frozen(item) for key, item in value.items()})
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return frozen(np.asarray(value).tolist())
    if isinstance(value, (set, frozenset)):
        return frozen(sorted(value, key=str))
    if isinstance(value, (list, tuple, range)):
        return tuple(frozen(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def check_role(role: str, value: Any) -> None:
    if value is not None and not isinstance(value, str):
        raise FormulaError(
            f"{role}= takes a column name or an expression as text, not a {type(value).__name__}. Put the "
            "values in a column of the data, so that the model can score new rows by itself."
        )


class Model(ABC):
    """The base of the frozen dataclasses that describe models."""

    replicate: str | None
    base: str | Mapping[str, Any]
    groups: Mapping[str, Any] | None
    fixed: Mapping[str, Any] | None
    bounds: Mapping[str, Any] | None
    monotone: Mapping[str, Any] | None
    shrink: Mapping[str, Any] | None
    missing: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "base", frozen(self.base))
        if not isinstance(self.base, Mapping):
            check_choice("base", self.base, ("largest", "first", "last"))
        check_choice("missing", self.missing, ("error", "drop", "level"))
        check_role("replicate", self.replicate)
        for argument in CONSTRAINT_ARGUMENTS:
            object.__setattr__(self, argument, frozen(getattr(self, argument)))
            check_constraint(argument, getattr(self, argument))
        for formula in self._formulas.values():
            if formula.idle and not _is_restoring.get():
                raise FormulaError(formula.idle)

    def _with(self, **arguments: Any) -> Self:
        is_new_formula = arguments.keys() & {"formula", "dispersion", "predictors"}
        with nullcontext() if is_new_formula else restoring():
            return replace(self, **arguments)  # type: ignore[type-var]

    @property
    @abstractmethod
    def _formulas(self) -> dict[str, Formula]:
        """The formula of each linear predictor."""

    @abstractmethod
    def _prefix(self, predictor: str) -> str:
        """What stands before the names of a predictor's coefficients."""

    def _qualifier(self, predictor: str) -> str:
        """What picks out one predictor's term in an argument. It is never empty."""
        return self._prefix(predictor)

    @property
    def _qualifiers(self) -> dict[str, str]:
        """Of each predictor that can take terms."""
        return {name: self._qualifier(name) for name in self._formulas}

    @abstractmethod
    def _adding(self, predictor: str, terms: str) -> Self: ...

    def _is_log(self, predictor: str) -> bool:
        """Whether the exponential of a coefficient is a relativity."""
        return True

    def _test_df(self, nobs: float) -> float:
        """The degrees of freedom of t tests and limits. If infinite, those are normal."""
        return math.inf

    @property
    def _volume(self) -> str | None:
        """The argument that measures exposure."""
        return None

    @property
    def _volume_column(self) -> str | None:
        """The stored column that measures exposure."""
        return None

    def _columns(self, roles: Roles) -> list[str]:
        """All that a fit reads."""
        expressions = [own.response for own in self._formulas.values() if own.response]
        expressions += [atom.expression for atom in self._atoms]
        return list(dict.fromkeys([*(name for own in expressions for name in own.columns), *roles.columns]))

    @property
    def _atoms(self) -> list[Atom]:
        return [atom for formula in self._formulas.values() for atom in formula.atoms]

    def _description(self) -> list[tuple[str, str]]:
        return [
            (argument.capitalize(), f"{term}: {_in_words(value)}")
            for argument in CONSTRAINT_ARGUMENTS
            for term, value in (getattr(self, argument) or {}).items()
        ]

    @abstractmethod
    def _roles(self, columns: list[str]) -> Roles:
        """What the arguments mean in data with these columns."""

    @abstractmethod
    def _observe(self, roles: Roles, source: Source, unseen: str = "error") -> Observed:
        """The rows that the model can use, and their columns under the names that its row functions read."""

    @abstractmethod
    def _encode(self, source: Source, placement: Placement) -> Encoded: ...

    @abstractmethod
    def _fit_encoded(self, encoded: Encoded, options: FitOptions) -> Fit:
        """Fit, with any warnings kept in the result and not yet issued."""

    def _fit_whole(self, encoded: Encoded, options: FitOptions) -> Fit:
        """As `_fit_encoded`, after choosing any strength that is left to cross-validation."""
        if "cv" not in (self.shrink or {}).values():
            return self._fit_encoded(encoded, options)
        from jaxglm.models.shrink_cv import fit_tuned

        return fit_tuned(self, encoded, options)

    def _fit(self, data: Any, options: FitOptions, placement: Placement) -> Fit:
        with progress.showing(options.progress, "Fitting"), fitting(), freed_on_failure():
            fit = self._fit_whole(self._encode(source := open_source(data), placement), options)
        for note in fit.warnings:
            if note not in source.guesses:
                warn(note)
        return fit

    def __repr__(self) -> str:
        arguments = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.default is MISSING or value != field.default:
                arguments.append(
                    f"{field.name}={value!r}" if field.kw_only or field.default is None else repr(value)
                )
        return f"{type(self).__name__}({', '.join(arguments)})"


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        return first_few([f"{level} {_in_words(own)}" for level, own in value.items()], 30)
    if isinstance(value, tuple):
        text = first_few([_in_words(own) for own in value], 30)
        return text if value and isinstance(value[0], tuple) else f"({text})"
    return f"{value:g}" if isinstance(value, float) else str(value)


class Held(NamedTuple):
    """Cells of a predictor that a test holds at a value."""

    predictor: str
    cells: slice | np.ndarray
    value: float = 0.0


@dataclass(frozen=True)
class FitOptions:
    information: str = "observed"
    optimizer: Any = "newton"
    start: Any = None
    max_iterations: int | None = None
    progress: bool = False
    reml: bool = False
    held: tuple[Held, ...] = ()

    def __post_init__(self) -> None:
        check_choice("information", self.information, ("observed", "expected"))
        check_optimizer(self.optimizer)
        limit = self.max_iterations
        if limit is not None and not (isinstance(limit, Integral) and limit > 0):
            raise FormulaError(f"max_iterations={limit!r} must be a positive whole number.")
        if not (self.start is None or isinstance(self.start, (Mapping, pd.Series)) or self.starts_from_fit):
            raise FormulaError("start= takes an earlier fit, or values by name such as {'Intercept': -2.0}.")

    @property
    def starts_from_fit(self) -> bool:
        return hasattr(self.start, "_estimates")

    @property
    def optimizer_name(self) -> str:
        return self.optimizer if isinstance(self.optimizer, str) else "optax"
