"""Giving a fit its rows again, with the kind of standard errors that it had."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from jaxglm.analysis.refit import check_fit, check_no_lasso, needs_data, options_like
from jaxglm.analysis.sandwich import with_sandwich_errors
from jaxglm.data.opening import open_source
from jaxglm.engine.settings import fitting
from jaxglm.errors import DataError, FormulaError
from jaxglm.estimators.estimator import estimator_of
from jaxglm.models.fit import Fit, with_result
from jaxglm.models.fitting import fit_encoded
from jaxglm.spec.arguments import check_role


def with_rows(fit: Fit, data: Any, purpose: str) -> Fit:
    """The fit with its encoded rows. Data that is given must reproduce the fit."""
    check_fit(fit, purpose)
    if data is None:
        if fit.result.training is None:
            raise needs_data(purpose)
        return fit
    statistics = fit.result.statistics
    model = fit.model
    options = options_like(fit)
    again = fit_encoded(
        model, estimator_of(model.spec).encode(open_source(data), fit.result.placement), options
    )
    found, expected = (each.result.statistics.quasi_loglik or each.loglik for each in (again, fit))
    if again.nobs != fit.nobs or not math.isclose(found, expected, rel_tol=1e-9, abs_tol=1e-9):
        raise DataError(
            f"{purpose} needs the data that was fitted, and this is other data: {again.nobs:,} rows with the "
            f"log-likelihood {found:.10g}, where the fit has {fit.nobs:,} with {expected:.10g}."
        )
    kept = replace(again.result.statistics, tuned=statistics.tuned, maxima=statistics.maxima)
    again = with_result(again, statistics=kept)
    return with_errors_as(fit, again)


def with_errors_as(pattern: Fit, fit: Fit) -> Fit:
    """The fit, with sandwich standard errors if the pattern has them."""
    statistics = pattern.result.statistics
    return with_sandwich_errors(fit, statistics.cluster) if statistics.robust else fit


@fitting()
def robust(fit: Fit, cluster: str | None = None, *, data: Any = None) -> Fit:
    """Give a fit sandwich standard errors, which hold even if the model's variance is wrong.

    The covariance is H⁻¹ (Σ s sᵀ) H⁻¹, where H is the information and s the score of a row or a cluster.

    Args:
        fit: A fitted model.
        cluster: A column whose rows may be correlated where they share a value. With G values, the covariance
            is multiplied by G / (G − 1). Without one it is HC0.
        data: The fitted rows, which a loaded fit needs.

    Returns:
        The same fit, whose tables, predictions and Wald tests use those standard errors.
    """
    check_role("cluster", cluster)
    check_no_lasso(fit, "robust")
    if fit.result.random:
        raise FormulaError(
            "robust cannot take random effects, whose rows are not independent. Their standard errors "
            "already allow for the grouping. For sandwich standard errors, fit without them and name the "
            "grouping in cluster=."
        )
    if fit.result.statistics.smooths:
        raise FormulaError(
            "robust cannot take smooths, whose limits must allow for the bias of smoothing. Use "
            "scale='pearson', or write the curves with ns()."
        )
    return with_sandwich_errors(with_rows(fit, data, "robust"), cluster)
