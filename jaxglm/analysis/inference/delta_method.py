"""Functions of a fit's parameters, by the delta method."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxglm.analysis.inference.conventions import f_denominator
from jaxglm.analysis.inference.hypotheses import tests_table, wald
from jaxglm.analysis.refit import check_fit, check_no_lasso
from jaxglm.engine.jax_errors import differentiating, plain_errors
from jaxglm.engine.linalg.covariance import Covariance
from jaxglm.engine.settings import jax_settings
from jaxglm.engine.traps import check_function
from jaxglm.errors import FormulaError, suggest, warn
from jaxglm.models.fit import Fit
from jaxglm.results.estimates import LASSO
from jaxglm.results.table import wald_columns
from jaxglm.spec.likelihood import LikelihoodSpec

Function = Callable[[Mapping[str, Any]], Any]


def estimate(fit: Fit, function: Function, level: float = 0.95) -> pd.DataFrame:
    """Estimate a function of the parameters, with its standard error by the delta method.

    Args:
        fit: A fitted model.
        function: Written with `jax.numpy`, it reads parameters by name: `lambda p: 1 / (1 - p["zero"])`. Base
            levels are there as 0, a constant dispersion as "phi", and a vector whole as well as by element.
        level: The confidence of the limits.

    Returns:
        The value, its standard error, Wald limits and a test against 0. A function that returns a list or a
        dict gives a row for each entry.
    """
    check_fit(fit, "estimate")
    labels, values, slopes = _linearised(fit, function)
    estimates = fit.result.estimates

    def stderr_under(covariance: Covariance) -> np.ndarray:
        return np.sqrt(slopes**2 @ covariance.diagonal + (covariance.factor_of(slopes) ** 2).sum(axis=1))

    with np.errstate(all="ignore"):
        stderr = stderr_under(estimates.covariance)
        known = estimates.is_determined(stderr, stderr_under) & (stderr > 0)
    known &= ~slopes[:, estimates.having("aliased", "-inf", "+inf", LASSO)].any(axis=1)
    return pd.DataFrame(
        wald_columns(values, np.where(known, stderr, np.nan), level, fit.result.test_df), labels
    )


def contrast(fit: Fit, function: Function) -> pd.DataFrame:
    """Test jointly that all the values of a function of the parameters are 0.

    Args:
        fit: A fitted model.
        function: A function of the parameters, as for `estimate`.

    Returns:
        One row with the Wald test. A custom likelihood, or a Pearson or deviance scale, adds the columns `f`
        and `f_pvalue`.
    """
    check_no_lasso(fit, "contrast")
    _, values, slopes = _linearised(fit, function)
    df, statistic = wald(fit, slopes, values)
    if math.isnan(statistic) or slopes[:, fit.result.estimates.having("aliased")].any():
        warn(
            "The contrast involves a parameter that is aliased, infinite or not identified, so it has no "
            "test."
        )
        statistic = math.nan
    denominator = fit.result.test_df if math.isfinite(fit.result.test_df) else f_denominator(fit)
    return tests_table({"contrast": (df, statistic)}, denominator)


class _Parameters(Mapping[str, Any]):
    """Records which estimates a function reads, so that only those are differentiated."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.read = dict[int, Any]()
        self.positions = {name: index for index, name in enumerate(fit.params.index)}
        self.others: dict[str, int] = {}
        for predictor, effects in fit.result.effects.items():
            for name, column in zip(effects.coding.cell_names, effects.coding.column, strict=True):
                self.others[fit.result.spec.prefix(predictor) + name] = (
                    effects.first + column if column >= 0 else -1
                )

    def __getitem__(self, name: str) -> Any:
        estimates = self.fit.result.estimates
        if (position := self.positions.get(name, self.others.get(name))) is not None:
            return self._at(position) if position >= 0 else 0.0
        spec = self.fit.result.spec
        if isinstance(spec, LikelihoodSpec) and name in spec.vectors and name not in spec.each:
            return jnp.stack([self[element] for element in spec.elements([name])])
        if name == "phi" and not math.isnan(self.fit.dispersion):
            by_likelihood = estimates.hidden and self.fit.result.glm.scale == "ml"
            return jnp.exp(self._at(len(estimates.names) - 1)) if by_likelihood else self.fit.dispersion
        raise FormulaError(f"{name!r} is not a parameter of the fit. {suggest(name, self.positions)}")

    def _at(self, position: int) -> Any:
        if position not in self.read:
            self.read[position] = jnp.asarray(self.fit.result.estimates.reported[position])
        return self.read[position]

    def __contains__(self, name: object) -> bool:
        return name in self.positions or name in self.others

    def __iter__(self) -> Iterator[str]:
        return iter(self.positions)

    def __len__(self) -> int:
        return len(self.positions)


def _linearised(fit: Fit, function: Function) -> tuple[list[Any], np.ndarray, np.ndarray]:
    if not callable(function):
        raise FormulaError(
            f"Give a function of the parameters, such as lambda p: p['x'], not {function!r:.60}."
        )
    parameters = _Parameters(fit)

    def as_vector(result: Any) -> jax.Array:
        parts = list(result.values()) if isinstance(result, Mapping) else jax.tree.leaves(result)
        if not parts or (isinstance(result, Mapping) and any(jnp.size(part) != 1 for part in parts)):
            raise FormulaError("The function must return a number, a list of numbers or a dict of them.")
        return jnp.concatenate([jnp.asarray(part, float).ravel() for part in parts])

    def at(point: Any) -> jax.Array:
        parameters.read = dict(zip(read, point, strict=True))
        return as_vector(function(parameters))

    with jax_settings(), plain_errors(function):
        result = function(parameters)
        values = np.array(as_vector(result))
        read = list(parameters.read)
        point = fit.result.estimates.reported[read]
        slopes = np.zeros((len(values), len(fit.result.estimates.names)))
        if read:
            with differentiating(function):
                slopes[:, read] = jax.jacfwd(at)(jnp.asarray(point))
            names = [fit.result.estimates.names[position] for position in read]
            check_function(function, lambda *values: at(values), dict(zip(names, point, strict=True)))
    return list(result) if isinstance(result, Mapping) else list(range(len(values))), values, slopes
