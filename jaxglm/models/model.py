"""What the public classes of models share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import MISSING, fields, replace
from functools import cached_property
from typing import Any, TypeVar

from jaxglm.errors import FormulaError, check_choice
from jaxglm.estimators.refusals import check_penalties
from jaxglm.spec.arguments import CONSTRAINT_ARGUMENTS, check_constraint, check_role, frozen
from jaxglm.spec.spec import Spec

_is_restoring = ContextVar("restoring a saved model", default=False)


@contextmanager
def restoring() -> Iterator[None]:
    """A saved model must open as it was fitted, even if its formula would be refused today."""
    token = _is_restoring.set(True)
    try:
        yield
    finally:
        _is_restoring.reset(token)


def is_restoring() -> bool:
    return _is_restoring.get()


class Model(ABC):
    """The base of the frozen dataclasses that describe models."""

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

    def __post_init__(self) -> None:
        object.__setattr__(self, "base", frozen(self.base))
        if not isinstance(self.base, Mapping):
            check_choice("base", self.base, ("largest", "first", "last"))
        check_choice("missing", self.missing, ("error", "drop", "level"))
        check_role("replicate", self.replicate)
        for argument in CONSTRAINT_ARGUMENTS:
            object.__setattr__(self, argument, frozen(getattr(self, argument)))
            check_constraint(argument, getattr(self, argument))
        check_penalties(self.spec)
        for formula in self.spec.formulas.values():
            if formula.idle and not is_restoring():
                raise FormulaError(formula.idle)

    @cached_property
    @abstractmethod
    def spec(self) -> Spec:
        """The parsed arguments, for jaxglm's own use."""

    def _shared_arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("replicate", "base", "missing", *CONSTRAINT_ARGUMENTS)}

    def __repr__(self) -> str:
        arguments = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.default is MISSING or value != field.default:
                arguments.append(
                    f"{field.name}={value!r}" if field.kw_only or field.default is None else repr(value)
                )
        return f"{type(self).__name__}({', '.join(arguments)})"


AnyModel = TypeVar("AnyModel", bound=Model)


def variant(model: AnyModel, **arguments: Any) -> AnyModel:
    """The model with some arguments changed."""
    is_new_formula = arguments.keys() & {"formula", "dispersion", "predictors"}
    with nullcontext() if is_new_formula else restoring():
        return replace(model, **arguments)  # type: ignore[type-var]
