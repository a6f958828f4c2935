"""A fitted model."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.engine.storage.devices import Placement
from jaxglm.errors import warn
from jaxglm.models.estimates import Effects, Estimates, Statistics

if TYPE_CHECKING:
    from jaxglm.design.terms import Design
    from jaxglm.models.roles import Roles
    from jaxglm.models.summary import Summary
    from jaxglm.models.training import Training


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What a model's `fit` and `jaxglm.load` return. A number that does not apply to the model is NaN."""

    model: Any
    _estimates: Estimates
    _effects: dict[str, Effects]
    _statistics: Statistics
    _roles: Roles
    _training: Training | None = None

    @property
    def params(self) -> pd.Series:
        """The estimates by name. An aliased one is 0, and one with no finite estimate is infinite."""
        return self._series(self._estimates.reported, "estimate")

    @property
    def stderr(self) -> pd.Series:
        """NaN for a parameter that is aliased, infinite, fixed, unidentified or on a bound."""
        return self._series(self._estimates.stderr, "stderr")

    @property
    def cov(self) -> pd.DataFrame:
        listed, names = self._estimates.listed, self.params.index
        return pd.DataFrame(self._estimates.covariance.dense()[listed, listed], index=names, columns=names)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        listed = self._estimates.listed
        return pd.Series(values[listed], index=self._estimates.names[listed], name=name, copy=True)

    @property
    def loglik(self) -> float:
        """The full log-density of the response as the formula writes it, constants included."""
        return self._statistics.loglik

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self._statistics.parameters

    @property
    def aicc(self) -> float:
        k, spare = self._statistics.parameters, self.nobs - self._statistics.parameters - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.nan

    @property
    def bic(self) -> float:
        return -2 * self.loglik + math.log(self.nobs) * self._statistics.parameters

    @property
    def deviance(self) -> float:
        """Not divided by the scale."""
        return self._statistics.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with an intercept alone, and the same exposure, weights and offset."""
        return self._statistics.null_deviance

    @property
    def pearson(self) -> float:
        """Pearson's chi-square, not divided by the scale."""
        return self._statistics.pearson

    @property
    def nobs(self) -> float:
        """The number of rows used, each counted `replicate` times."""
        return _plain(self._statistics.nobs)

    @property
    def df_resid(self) -> float:
        return _plain(self._statistics.df_resid)

    @property
    def dispersion(self) -> float:
        """The constant φ. For the negative binomial family it is k, in the variance μ + kμ²."""
        return self._statistics.dispersion

    @property
    def power(self) -> float:
        """The p in the variance φ μ ** p."""
        return self._statistics.power

    @property
    def converged(self) -> bool:
        """Always true: a fit that does not converge raises `ConvergenceError`."""
        return True

    @property
    def warnings(self) -> list[str]:
        return list(self._statistics.warnings)

    @property
    def _designs(self) -> dict[str, Design]:
        return {name: effects.coding.design for name, effects in self._effects.items()}

    @property
    def _test_df(self) -> float:
        return self.model._test_df(self._statistics.nobs)

    @property
    def _placement(self) -> Placement:
        return (
            Placement.of(None, None)
            if self._training is None
            else self._training.problem.encoded.store.placement
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each level and parameter, base levels included, with Wald limits at this confidence."""
        from jaxglm.models.table import parameter_table

        return parameter_table(self, level)

    def summary(self, level: float = 0.95) -> Summary:
        """The report of the fit, as text that also renders as HTML in a notebook."""
        from jaxglm.models.summary import Summary

        return Summary.of(self, level)

    def predict(
        self,
        data: Any,
        kind: Any = "total",
        *,
        level: float | None = None,
        unseen: str = "error",
        devices: Any = None,
    ) -> Any:
        """A prediction for each row of `data`, in order, as an array.

        Args:
            data: Anything that `fit` takes.
            kind: The expected "total" over the row's exposure, the "rate" per unit of exposure, or that
                rate on the "link" scale; the "dispersion" φ or the "variance" of the total; a Tweedie model's
                "frequency", "severity" or probability of "no_claim"; or a function of columns and of `mu`,
                `eta`, `phi` and `p`. For a `Likelihood`: a function of its arguments, or a predictor.
            level: A confidence level such as 0.95. The result is then a frame with `prediction`, `stderr`,
                `lower` and `upper`. These are limits of the expectation, not of an outcome.
            unseen: What a level that the fit never saw does: "error", or be rated as the "base" level.
            devices: As for `fit`. By default they are those that the model was fitted on.
        """
        from jaxglm.models.predict import predict

        return predict(self, data, kind, level, unseen, devices)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, without any rows of data. `jaxglm.load` reads it."""
        from jaxglm.models.model_file import save

        if os.fspath(path).lower().endswith((".xlsx", ".csv", ".sql")):
            warn(f"{path} will hold JSON. For tables, save RatingPlan.from_fit(fit), or write fit.table().")
        if self._training is not None:
            self._training.problem.encoded.source.check_not_read(path)
        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_training": None}

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}: {self.nobs:,} rows, log-likelihood {self.loglik:.10g}>"


def _plain(count: float) -> float:
    return int(count) if float(count).is_integer() else count
