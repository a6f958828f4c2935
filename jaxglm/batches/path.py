"""The path of a model's lassos, from where everything is flat downwards."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import check_count, for_plot
from jaxglm.analysis.refit import training_of
from jaxglm.batches.pool import check_model, fit_settings
from jaxglm.data.opening import open_source
from jaxglm.data.scratch import freed_on_failure
from jaxglm.engine import progress
from jaxglm.engine.settings import fitting
from jaxglm.errors import DataError, FormulaError, warn
from jaxglm.estimators.estimator import estimator_of
from jaxglm.estimators.lasso_cv import true_multiple
from jaxglm.estimators.lasso_path import FLAT, LassoPath
from jaxglm.estimators.refusals import check_lasso_path
from jaxglm.models.fit import Fit
from jaxglm.models.fitting import fit_encoded, with_penalties_of
from jaxglm.models.levels import with_levels
from jaxglm.models.model import Model
from jaxglm.problem.parameters import by_name
from jaxglm.results.estimates import LASSO, UNSETTLED


def penalty_path(
    model: Model, data: Any, folds: int | None = 5, seed: int = 0, *, steps: int = 20, **options: Any
) -> PenaltyPath:
    """Fit a model at many multiples of its `lasso` and `fuse` strengths, and cross-validate each.

    The first multiple is the least at which all penalised terms are flat, and the last a thousandth of that.
    A strength of "cv" counts as 1. The strengths of any smooths are chosen once, without the lassos.

    Args:
        model: A `GLM` or `Likelihood` with `lasso` or `fuse`, not yet fitted.
        data: The rows, in any form that `GLM.fit` takes.
        folds: How many random parts of the rows to hold out in turn, or None for no cross-validation.
        seed: All that the random result depends on.
        steps: How many multiples to fit.
        options: The arguments of the model's `fit`, such as `memory_limit`.

    Returns:
        The path, with its `params`, its `table()` and its `best` fit. `plot` draws it.

    Example:
        >>> import jaxglm
        >>> rows = {"age": [1, 2, 3, 4], "claims": [10, 11, 30, 29]}
        >>> model = jaxglm.GLM("claims ~ C(age)", "poisson", fuse={"age": 1.0})
        >>> jaxglm.penalty_path(model, rows, folds=None, steps=4).table()["df"].tolist()
        [1, 2, 4, 4]
    """
    check_model(model, "penalty_path")
    if not model.spec.has_lasso:
        raise FormulaError("penalty_path needs a model with lasso= or fuse=, such as fuse={'age': 1.0}.")
    if folds:
        check_count("folds", folds, 2)
    check_count("seed", seed, 0)
    check_count("steps", steps, 2)
    settings, placement = fit_settings(model, options)
    check_lasso_path(model.spec)
    source = open_source(data)
    model = with_levels(model, source, placement)
    given = {(name, key): x for name in ("lasso", "fuse") for key, x in (getattr(model, name) or {}).items()}

    def at_multiple(model: Model, multiple: float) -> Model:
        strengths = {term: multiple * (1.0 if x == "cv" else x) for term, x in given.items()}
        return with_penalties_of(model, model.spec.with_strengths(strengths))

    with progress.showing(settings.progress, "Fitting"), fitting(), freed_on_failure():
        encoded = estimator_of(model.spec).encode(source, placement)
        flat = fit_encoded(at_multiple(model, FLAT), encoded, settings)
        training = training_of(flat)
        path = LassoPath.of(training, given, folds or 0, seed)
        value = path.search.point.value + training.problem.penalty_paid
        found = list(islice(path.steps(steps), steps))
        multiples = pd.Index([true_multiple(training.problem, step) for step in found], name="multiple")
        sizes = path.fold_sizes
    states = [by_name(training.problem.at(step.active.theta)) for step in found]
    params = pd.DataFrame(states, multiples).reindex(columns=flat.params.index)
    estimates = flat.result.estimates
    # What is fixed or has no finite estimate is so all along.
    params.loc[:, estimates.having(*UNSETTLED)[estimates.listed]] = np.nan
    params = params.fillna(flat.params)

    constant = flat.result.tested_loglik - value
    table = pd.DataFrame(
        {
            "df": [step.df for step in found],
            "loss": [-(step.value + constant) / flat.nobs for step in found],
        },
        multiples,
    )
    if folds:
        table = table.assign(
            **_cross_validated(np.array([s.held_out for s in found]), sizes, constant, flat.nobs)
        )
        if table["cv_loss"].idxmin() == multiples[-1]:
            warn(
                "The cross-validated loss is least at the end of the path, so a still weaker penalty may be "
                "better."
            )

    def fit_at(multiple: float) -> Fit:
        return fit_encoded(at_multiple(flat.model, multiple), encoded, training.options)

    penalised = params.columns[estimates.having(LASSO)[estimates.listed]]
    return PenaltyPath(params, table, list(penalised), fit_at)


def _cross_validated(
    held_out: np.ndarray, sizes: np.ndarray, constant: float, nobs: float
) -> dict[str, np.ndarray]:
    """The loss, and the standard error of its excess over the least. `held_out` is by step and fold."""
    if not sizes.all():
        raise DataError(f"There are too few rows for folds={len(sizes)}. Use fewer, or None.")
    held_out = np.where(np.isfinite(held_out), held_out, -np.inf)
    totals = held_out.sum(axis=1)
    with np.errstate(invalid="ignore"):
        excess = (held_out[totals.argmax()] - held_out) / sizes
        return {
            "cv_loss": -(totals + constant) / nobs,
            "cv_stderr": excess.std(axis=1, ddof=1) / np.sqrt(len(sizes)),
        }


class PenaltyPath:
    """A model's estimates along a range of strengths. `penalty_path` makes it, and `plot` draws it.

    Attributes:
        params: A row of estimates for each multiple of the model's strengths, from the greatest down.
        best: The fit to all the rows at the multiple with the least cross-validated loss. Its `model` has
            those strengths.
    """

    def __init__(
        self, params: pd.DataFrame, table: pd.DataFrame, penalised: list[str], fit_at: Callable[[float], Fit]
    ) -> None:
        self.params = params
        self._table = table
        self._penalised = penalised
        self._fit_at: Callable[[float], Fit] | None = fit_at

    def table(self) -> pd.DataFrame:
        """Tabulate the fit at each multiple of the strengths.

        Returns:
            The `df` that are left, and the `loss`: the negative log-likelihood a row. With folds, `cv_loss`
            is that of the rows held out, and `cv_stderr` the standard error of its excess over the least.
        """
        paths = self.params[self._penalised].to_dict("list")
        return for_plot(self._table.copy(), "path", "The path of the penalty", paths=paths)

    @cached_property
    def best(self) -> Fit:
        """The fit at the multiple with the least cross-validated loss."""
        if "cv_loss" not in self._table:
            raise FormulaError("A path has a best fit only if it is cross-validated. Give folds=.")
        if self._fit_at is None:
            raise DataError(
                "A path that was pickled holds no rows, so it has its tables but not its best fit."
            )
        with fitting():
            fit = self._fit_at(float(self._table["cv_loss"].idxmin()))
        for note in fit.warnings:
            warn(note)
        return fit

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_fit_at": None}

    def __repr__(self) -> str:
        return f"<PenaltyPath of {len(self.params)} fits>"
