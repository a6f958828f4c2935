"""The description of a model whose log-likelihood the user writes."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

from jaxglm.design.formula import Formula, parse_formula
from jaxglm.engine.storage.devices import Placement
from jaxglm.engine.traced import name_of
from jaxglm.errors import FormulaError, suggest
from jaxglm.models.constraint_arguments import is_number
from jaxglm.models.model import FitOptions, Model, check_role, frozen

if TYPE_CHECKING:
    from jaxglm.data.source import Source
    from jaxglm.models.encoded import Encoded, Observed
    from jaxglm.models.fit import Fit
    from jaxglm.models.roles import Roles


@dataclass(frozen=True)
class Param:
    """A scalar parameter of a `Likelihood`.

    Args:
        start: Its starting value. Given a list, the fit starts from the best point of the grid of all lists.
        lower: The least value allowed. The estimate may rest on it.
        upper: The greatest value allowed.
        fixed: Whether to hold it at `start`.
    """

    start: float | Sequence[float]
    lower: float | None = None
    upper: float | None = None
    fixed: bool = False

    def __post_init__(self) -> None:
        for name in ("start", "lower", "upper"):
            object.__setattr__(self, name, frozen(getattr(self, name)))
        low, high = self._limits
        if not (is_number(low) and is_number(high) and low < high):
            raise FormulaError(
                f"{self!r} needs a lower bound below its upper one. To hold it, use fixed=True."
            )
        if not self._grid or not all(is_number(x) and math.isfinite(x) for x in self._grid):
            raise FormulaError(f"A starting value is a finite number or a list of them, not {self.start!r}.")
        if not all(low <= x <= high for x in self._grid):
            raise FormulaError(f"{self!r} starts outside its bounds. Move the start or the bound.")
        if self.fixed and len(self._grid) > 1:
            raise FormulaError(f"{self!r} is fixed, so it takes one value, not a grid.")

    @property
    def _grid(self) -> tuple[Any, ...]:
        return self.start if isinstance(self.start, tuple) else (self.start,)

    @property
    def _limits(self) -> tuple[float, float]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper


@dataclass(frozen=True, repr=False)
class Likelihood(Model):
    """A model given by the log-likelihood of one row.

    Args:
        loglik: A function written with `jax.numpy`. Each of its arguments is a predictor, a parameter or a
            column, and is a single number.
        predictors: The terms of each linear predictor: {"eta": "area + C(agecat)"}.
        params: The scalar parameters, each a `Param`, a starting value or a list of starting values.
        columns: The column or expression for an argument, where that is not simply its name.
        replicate: How many times each row counts. It may be fractional.

    The other arguments are as for `GLM`, with the exponential of a coefficient as its relativity.
    """

    loglik: Callable[..., Any]
    predictors: Mapping[str, str] | None = None
    params: Mapping[str, Param | float | Sequence[float]] | None = None
    _: KW_ONLY
    columns: Mapping[str, str] | None = None
    replicate: str | None = None
    base: str | Mapping[str, Any] = "largest"
    groups: Mapping[str, Any] | None = None
    fixed: Mapping[str, Any] | None = None
    bounds: Mapping[str, Any] | None = None
    monotone: Mapping[str, Any] | None = None
    shrink: Mapping[str, Any] | None = None
    missing: str = "error"

    def __post_init__(self) -> None:
        arguments = arguments_of(self.loglik)
        roles: dict[str, str] = {}
        for role in ("predictors", "params", "columns"):
            named = frozen(getattr(self, role))
            if named is not None and not isinstance(named, Mapping):
                raise FormulaError(f"{role}= takes a dict, keyed by the arguments of the log-likelihood.")
            object.__setattr__(self, role, named)
            for name in named or ():
                if name not in arguments:
                    raise FormulaError(
                        f"{role}= names {name!r}, which is not an argument of the log-likelihood. "
                        + suggest(name, arguments)
                    )
                if name in roles or (name == "replicate" and role != "columns"):
                    raise FormulaError(
                        f"{name!r} is in {role}= and is also {roles.get(name, name)}=. Rename one."
                    )
                roles[name] = role
        for text in (self.columns or {}).values():
            check_role("columns", text)
        if not self.predictors and not self._params:
            raise FormulaError("The likelihood has nothing to estimate. Give predictors=, params= or both.")
        super().__post_init__()

    @property
    def _params(self) -> dict[str, Param]:
        return {name: p if isinstance(p, Param) else Param(p) for name, p in (self.params or {}).items()}

    @property
    def _formulas(self) -> dict[str, Formula]:
        return {
            name: parse_formula(text, with_response=False) for name, text in (self.predictors or {}).items()
        }

    def _prefix(self, predictor: str) -> str:
        return f"{predictor}."

    def _adding(self, predictor: str, terms: str) -> Self:
        predictors = dict(self.predictors or {})
        return self._with(predictors=predictors | {predictor: f"{predictors[predictor]} + {terms}"})

    def _test_df(self, nobs: float) -> float:
        return nobs

    def _description(self) -> list[tuple[str, str]]:
        name = name_of(self.loglik).removesuffix("()").replace("The function", "function")
        lines = [("Log-likelihood", f"{name}({', '.join(arguments_of(self.loglik))})")]
        lines += [(f"Predictor {name}", text) for name, text in (self.predictors or {}).items()]
        lines += [(f"Column {name}", text) for name, text in (self.columns or {}).items()]
        for name, param in self._params.items():
            if param.lower is not None or param.upper is not None:
                lines.append((f"Bounds of {name}", "{:g} to {:g}".format(*param._limits)))
        return [*lines, ("Replicate", self.replicate or ""), *super()._description()]

    def fit(
        self,
        data: Any,
        *,
        information: str = "observed",
        optimizer: Any = "newton",
        start: Mapping[str, float] | Fit | None = None,
        max_iterations: int | None = None,
        progress: bool = False,
        memory_limit: str | int | None = None,
        devices: Any = None,
    ) -> Fit:
        """Maximise the likelihood. The arguments are as for `GLM.fit`. Coefficients start at 0."""
        if information == "expected":
            raise FormulaError("A custom likelihood has no expected information. Use information='observed'.")
        options = FitOptions(information, optimizer, start, max_iterations, progress)
        return self._fit(data, options, Placement.of(memory_limit, devices))

    def _roles(self, columns: list[str]) -> Roles:
        from jaxglm.models.likelihood_fitting import likelihood_roles

        return likelihood_roles(self, columns)

    def _observe(self, roles: Roles, source: Source, unseen: str = "error") -> Observed:
        from jaxglm.models.likelihood_fitting import observe_likelihood

        return observe_likelihood(self, roles, source)

    def _encode(self, source: Source, placement: Placement) -> Encoded:
        from jaxglm.models.likelihood_fitting import encode_likelihood

        return encode_likelihood(self, source, placement)

    def _fit_encoded(self, encoded: Encoded, options: FitOptions) -> Fit:
        from jaxglm.models.likelihood_fitting import fit_likelihood

        return fit_likelihood(self, encoded, options)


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
