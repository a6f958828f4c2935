"""A fitted model."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import warn
from jaxglm.estimators.predict import predict
from jaxglm.iterations import iteration_table
from jaxglm.models.model import Model
from jaxglm.problem.restrictions import resolve_restrictions
from jaxglm.results.estimates import plain_count
from jaxglm.results.result import Result
from jaxglm.results.summary import Summary
from jaxglm.results.table import parameter_table
from jaxglm.results.terms import Groups, effective_dfs, level_groups


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, as `fit` and `jaxglm.load` return it. A number that does not apply to it is NaN.

    Attributes:
        model: The `GLM` or `Likelihood` that was fitted, with any strengths that were chosen for it.
    """

    model: Model
    result: Result

    @property
    def params(self) -> pd.Series:
        """The estimates by name. An aliased one is 0, and one with no finite estimate is infinite."""
        return self._series(self.result.estimates.reported, "estimate")

    @property
    def stderr(self) -> pd.Series:
        """The standard errors. One is NaN if its estimate is aliased, infinite, fixed or on a bound.

        So is that of an estimate under a lasso, or one which the data does not identify.
        """
        return self._series(self.result.estimates.stderr, "stderr")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        listed = self.result.estimates.listed
        names = self.params.index
        return pd.DataFrame(
            self.result.estimates.covariance.dense()[listed, listed], index=names, columns=names
        )

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        estimates = self.result.estimates
        return pd.Series(values[estimates.listed], index=estimates.index.view(), name=name, copy=True)

    @property
    def loglik(self) -> float:
        """The full log-density of the response as the formula writes it. A quasi-likelihood has none."""
        return self.result.statistics.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion, −2 loglik + 2k for k parameters."""
        return self.result.statistics.aic

    @property
    def aicc(self) -> float:
        """The AIC corrected for few rows, by adding 2k (k + 1) / (nobs − k − 1)."""
        return self.result.statistics.aicc

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, −2 loglik + k log(nobs)."""
        return self.result.statistics.bic

    @property
    def deviance(self) -> float:
        """The deviance, not divided by the scale. Only the rows of an exponential family have one."""
        return self.result.statistics.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with an intercept alone, and the same exposure, weights and offset."""
        return self.result.statistics.null_deviance

    @property
    def pearson(self) -> float:
        """Pearson's chi-square, not divided by the scale."""
        return self.result.statistics.pearson

    @property
    def nobs(self) -> float:
        """The number of rows used, each counted `replicate` times."""
        return plain_count(self.result.statistics.nobs)

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom."""
        return plain_count(self.result.statistics.df_resid)

    @property
    def dispersion(self) -> float:
        """The constant φ. For the negative binomial family it is k, in the variance μ + kμ²."""
        return self.result.statistics.dispersion

    @property
    def power(self) -> float:
        """The p in the variance φ μ ** p."""
        return self.result.statistics.power

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each term: its coefficients, less what a penalty takes back."""
        return effective_dfs(self.result)

    @property
    def groups(self) -> Groups:
        """The levels that `fuse`, `lasso` or `groups` has made equal, in the form that `groups=` takes."""
        return level_groups(self.result, resolve_restrictions(self.result.spec, self.result.designs))

    @property
    def converged(self) -> bool:
        """Always true: a fit that does not converge raises `ConvergenceError`."""
        return True

    @property
    def iterations(self) -> pd.DataFrame:
        """The history of the search, with a row for each step. That of a loaded fit is empty.

        `stage` names the part of the fit, and `solver` the kind of step. `loglik` is what that stage
        maximises, after the step: the log-likelihood less any penalty, but in an early stage perhaps without
        its constant terms. `gradient` is the largest element of its gradient, and `step_length` the largest
        move as a share of a moderate one. Under a constraint or a lasso, the gradient need not reach 0.
        """
        return iteration_table(self.result.history)

    @property
    def maxima(self) -> pd.DataFrame:
        """Each distinct maximum that was found, best first: its `loglik`, and how many `starts` reached it.

        The first is this fit, which is the only one if there was one start. Starts that failed are counted in
        the summary. Under a penalty, the order is that of a third column, the `penalised` log-likelihood.
        """
        found = self.result.statistics.maxima or {"loglik": [self.loglik], "starts": [1], "penalty": [0.0]}
        table = pd.DataFrame({name: found[name] for name in ("loglik", "starts")})
        return table.assign(penalised=table["loglik"] - found["penalty"]) if any(found["penalty"]) else table

    @property
    def warnings(self) -> list[str]:
        """The warnings of the fit, which its summary also shows."""
        return list(self.result.statistics.warnings)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every level and parameter, base levels included.

        Args:
            level: The confidence of the limits.

        Returns:
            A row for each, with its estimate, standard error, Wald limits and test, and its relativity where
            it has one.
        """
        return parameter_table(self.result, level)

    def summary(self, level: float = 0.95) -> Summary:
        """Report the fit, in a layout that can be read beside that of SAS.

        Args:
            level: The confidence of the limits.

        Returns:
            Text, which a notebook shows as HTML tables.
        """
        return Summary.of(self.result, level)

    def predict(
        self,
        data: Any,
        kind: Any = "total",
        *,
        level: float | None = None,
        unseen: str = "error",
        random: str = "mean",
        devices: Any = None,
    ) -> Any:
        """Predict each row of some data.

        Args:
            data: The rows, in any form that `GLM.fit` takes.
            kind: The expected "total" over the row's exposure, the "rate" per unit of exposure, or that rate
                on the "link" scale; the "dispersion" φ or the "variance" of the total; a Tweedie model's
                "frequency", "severity" or probability of "no_claim"; or a function of columns and of `mu`,
                `eta`, `phi` and `p`. A zero-inflated model allows for its extra zeros, whose chance is
                "zero_inflation". A truncated or censored one is of the ground-up amount, and "recorded" is
                the chance that it passes the row's deductible. For a `Likelihood`: a function of its
                arguments, a predictor or, if it has a `mean`, "total" or "rate".
            level: A confidence level such as 0.95. The result is then a frame with `prediction`, `stderr`,
                `lower` and `upper`. These are limits of the expectation, not of an outcome.
            unseen: What a level that the fit never saw does: "error", or be rated as the "base" level. For
                random effects, "average" rates a new level as the average one, and so does "base".
            random: How random effects count. "mean" is the expectation given each level's experience: its
                credibility premium. "mode" takes the likeliest effects, as lme4 does. "average" is the
                expectation for a level with no experience.
            devices: As for `fit`. By default they are those that the model was fitted on.

        Returns:
            An array in the order of the rows or, with `level`, a frame.
        """
        return predict(self.result, data, kind, level, unseen, random, devices)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, without any rows of data. `jaxglm.load` reads it.

        Args:
            path: The file to write.
        """
        # Imported here because the file's writer needs this class.
        from jaxglm.models.model_writer import save

        if os.fspath(path).lower().endswith((".xlsx", ".csv", ".sql")):
            warn(f"{path} will hold JSON. For tables, save RatingPlan.from_fit(fit), or write fit.table().")
        if self.result.training is not None:
            self.result.training.problem.encoded.source.check_not_read(path)
        save(self, path)

    def __repr__(self) -> str:
        measure = (
            f"deviance {self.deviance:.10g}"
            if np.isnan(self.loglik)
            else f"log-likelihood {self.loglik:.10g}"
        )
        return f"<Fit of {self.model!r}: {self.nobs:,} rows, {measure}>"


def with_result(fit: Fit, **changes: Any) -> Fit:
    """The fit with some fields of its result changed."""
    return Fit(fit.model, replace(fit.result, **changes))
