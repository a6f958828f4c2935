"""The bootstrap and cross-validation."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxglm.analysis.diagnostics.exploration import unit_codes, unit_labels
from jaxglm.analysis.grouping import check_count
from jaxglm.analysis.refit import check_fit
from jaxglm.analysis.simulation.simulator import Simulator
from jaxglm.batches.batch import Batch
from jaxglm.batches.drawn_outcomes import DrawnOutcomes
from jaxglm.batches.held_out import HeldOut
from jaxglm.batches.members import Members
from jaxglm.batches.pool import Pool, check_model
from jaxglm.batches.selections import Folds, Resamples
from jaxglm.batches.simulated import Draws, SimulatedMembers, pool_of_draws
from jaxglm.batches.truth import Truth
from jaxglm.data.opening import open_source
from jaxglm.engine.settings import fitting
from jaxglm.errors import DataError, FormulaError
from jaxglm.estimators.estimator import columns_needed
from jaxglm.models.fit import Fit
from jaxglm.models.model import Model
from jaxglm.results.table import quantile
from jaxglm.spec.arguments import check_role


def bootstrap(
    model: Model,
    data: Any,
    n: int = 200,
    seed: int = 0,
    *,
    by: str | None = None,
    truth: Fit | None = None,
    **options: Any,
) -> Bootstrap:
    """Refit a model on resamples of the rows, drawn with replacement, or on simulated outcomes.

    A parameter's standard error is the standard deviation of its `n` estimates, and its limits are their
    quantiles at (1 ± level) / 2.

    Args:
        model: A `GLM` or `Likelihood`, not yet fitted.
        data: The rows, in any form that `GLM.fit` takes.
        n: How many resamples to draw.
        seed: Resample k depends on this and on k alone.
        by: A column such as the policy number, whose rows are drawn together where they share a value.
            Without it, a row with a whole `replicate` stands for that many rows.
        truth: A fit to draw outcomes from. The rows then stay as they are, and fit k is to column k of
            `simulate(truth, data, n, seed)`. The data need not hold the outcome.
        options: The arguments of the model's `fit`, such as `memory_limit`.

    Returns:
        The batch of fits, whose `table()` gives standard errors and limits and, with `truth`, bias and
        coverage.

    Example:
        >>> import jaxglm
        >>> rows = {"claims": [0, 1, 2, 1, 3, 2, 4, 3]}
        >>> batch = jaxglm.bootstrap(jaxglm.GLM("claims ~ 1", "poisson"), rows, n=20)
        >>> batch
        <Batch of 20 fits: 20 converged>
        >>> batch.table().columns.tolist()
        ['estimate', 'stderr', 'lower', 'upper', 'resamples']
    """
    check_count("n", n)
    if truth is not None:
        return _simulated(model, data, n, seed, by, truth, options)
    if isinstance(model, Model) and model.spec.has_random_effects:
        raise FormulaError(
            "bootstrap cannot take random effects: a row or a level that is drawn twice would count as "
            "more evidence of that level's effect. Give truth=fit, which draws new effects and outcomes."
        )
    pool, units, unit_of_row = _pool_and_units(model, data, by, seed, options, "bootstrap")
    replicates = None
    if by is None and model.replicate is not None:
        replicates = pool.encoded.store.by_row(lambda block: block.columns["replicate"])
        replicates = None if (replicates % 1).any() else replicates
    members = Members(pool, Resamples(n, seed, units, unit_of_row, replicates))
    batch = Bootstrap(pd.RangeIndex(n, name="resample"), pool.names, members)
    batch._estimates = None if pool.fit is None else pool.fit.params  # noqa: SLF001
    return batch


@fitting()
def _simulated(
    model: Model, data: Any, n: int, seed: int, by: str | None, truth: Fit, options: dict[str, Any]
) -> Bootstrap:
    check_model(model, "bootstrap")
    check_fit(truth, "truth=")
    check_count("seed", seed, 0)
    if by is not None:
        raise FormulaError(
            "by= keeps rows together in resamples, and with truth= no rows are resampled. Leave it out. For "
            f"outcomes that are alike within its values, give the truth the random effect (1 | {by})."
        )
    source = open_source(data)
    read = {
        *truth.result.columns_read,
        *columns_needed(model.spec, [*source.names, *truth.result.columns_read]),
    }
    source = source.in_memory(name for name in source.names if name in read)
    outcomes = DrawnOutcomes.of(model, source, Simulator.of(truth.result, source), seed)
    pool = pool_of_draws(outcomes, options)
    members = SimulatedMembers(pool, Draws(n, pool, outcomes))
    batch = Bootstrap(pd.RangeIndex(n, name="draw"), pool.names, members)
    batch._truth = Truth.of(members.any_fit(), truth, members.shared_rows())  # noqa: SLF001
    return batch


class Bootstrap(Batch):
    """Fits of one model to resamples or to simulated outcomes, numbered from 0. `bootstrap` makes it.

    `batch[k]` takes one out as a full `Fit`, or raises the exception that stopped it.

    Attributes:
        params: A row of estimates for each resample. One that its rows do not determine is NaN.
        stderr: Their standard errors in each resample's own fit. `table()` has those of the bootstrap.
        loglik: For each resample, its log-likelihood.
        status: For each resample, "converged" or "failed".
        notes: For each resample, why it failed or what it warns of.
    """

    _estimates: pd.Series | None = None
    _truth: Truth | None = None

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the standard errors and limits that the resamples give.

        Args:
            level: The confidence of the limits.

        Returns:
            Each parameter's `estimate` on all the rows, and the resamples' `stderr` and percentile limits.
            `resamples` counts those that gave it a value. One infinite value leaves it limits, but no
            standard error. With `truth=`, `estimate` gives way to the parameter's value in the `truth`, the
            `mean` of its estimates and their `bias`. `coverage` is then the share of the fits whose own
            limits hold the true value.
        """
        quantile(level)  # Checks the level.
        shares = [(1 - level) / 2, (1 + level) / 2]
        rows = {}
        for name, column in self.params.items():
            draws = column.dropna().to_numpy()
            finite = np.isfinite(draws).all()
            method: Literal["linear", "inverted_cdf"] = "linear" if finite else "inverted_cdf"
            limits = np.quantile(draws, shares, method=method) if len(draws) else [np.nan, np.nan]
            stderr = draws.std(ddof=1) if finite and len(draws) > 1 else np.nan
            rows[name] = [stderr, *limits, len(draws)]
        table = pd.DataFrame.from_dict(
            rows, orient="index", columns=["stderr", "lower", "upper", "resamples"]
        )
        if self._truth is None:
            table.insert(0, "estimate", np.nan if self._estimates is None else self._estimates)
        else:
            table = self._truth.bias(self.params).join(table)
            table.insert(
                len(table.columns) - 1, "coverage", self._truth.coverage(self.params, self.stderr, level)
            )
        return table.rename_axis("parameter")


def cross_validate(
    model: Model, data: Any, folds: int = 5, seed: int = 0, *, by: str | None = None, **options: Any
) -> CrossValidation:
    """Refit a model without each of several random parts of the rows.

    Args:
        model: A `GLM` or `Likelihood`, not yet fitted.
        data: The rows, in any form that `GLM.fit` takes.
        folds: How many parts to make.
        seed: All that the random result depends on.
        by: A column such as the policy number. Rows that share a value stay in one fold.
        options: The arguments of the model's `fit`, such as `memory_limit`.

    Returns:
        The batch of fits, whose `table()` judges each on the part that it did not see.

    Example:
        >>> import jaxglm
        >>> rows = {"claims": [1, 2, 3, 4, 5]}
        >>> batch = jaxglm.cross_validate(jaxglm.GLM("claims ~ 1", "poisson"), rows, folds=5)
        >>> batch.predictions["prediction"].round(2).tolist()  # Each is the mean of the other four.
        [3.5, 3.25, 3.0, 2.75, 2.5]
    """
    check_count("folds", folds, 2)
    pool, units, unit_of_row = _pool_and_units(model, data, by, seed, options, "cross_validate")
    if units < folds:
        raise DataError(
            f"folds={folds} is more than the {units:,} rows or values of by= that there are to share."
        )
    selection = Folds.random(folds, seed, units, unit_of_row)
    members = Members(pool, selection, keeps_fits=True)
    batch = CrossValidation(pd.RangeIndex(folds, name="fold"), pool.names, members)
    batch._make_held_out = lambda: HeldOut(pool, selection.fold_of_row, members.scorers())  # noqa: SLF001
    return batch


class CrossValidation(Batch):
    """Fits of one model, each without one fold of the rows, numbered from 0. `cross_validate` makes it.

    `batch[k]` takes out the full `Fit` that did not see fold k, or raises the exception that stopped it.

    Attributes:
        params: A row of estimates for each fold left out. One that the other rows do not determine is NaN.
        stderr: Their standard errors, labelled as `params` is.
        loglik: For each fold, its fit's log-likelihood on the other rows. `table()` has that of the fold.
        status: For each fold, "converged" or "failed".
        notes: For each fold, why its fit failed or what it warns of.
        predictions: Each row's `fold` and, if the model has a mean, its out-of-fold `prediction`.
    """

    _make_held_out: Callable[[], HeldOut]

    @cached_property
    def _held_out(self) -> HeldOut:
        self._with_rows("held-out rows")
        return self._make_held_out()

    @cached_property
    def _records(self) -> pd.DataFrame:
        records = self._held_out.records()
        return pd.DataFrame([dict(records.get(fold, {})) for fold in self._labels], self._labels)

    def table(self) -> pd.DataFrame:
        """Judge each fold by the fit that did not see it.

        Returns:
            The measures of `holdout` for each fold.
        """
        return self._records.assign(status=self.status)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each row's `fold`, and the `prediction` of its total by the fit that did not see it."""
        return self._held_out.predictions()

    def __getstate__(self) -> dict[str, Any]:
        with suppress(DataError):
            _ = self._records
        return {name: x for name, x in super().__getstate__().items() if not name.endswith("_held_out")}


def _pool_and_units(
    model: Model, data: Any, by: str | None, seed: int, options: dict[str, Any], purpose: str
) -> tuple[Pool, int, np.ndarray | None]:
    """Fit all the rows, and count the sampling units: the rows, or else the values of `by`.

    With `by`, each row has the code of its unit, which does not depend on the order of the rows.
    """
    check_model(model, purpose)
    check_count("seed", seed, 0)
    check_role("by", by)
    pool = Pool.of(model, open_source(data), [by] if by else [], options, may_stream=True)
    if by is None:
        return pool, pool.encoded.store.count, None
    unit_of_row = unit_codes(pool.by_part(partial(unit_labels, by)))
    if not unit_of_row.any():
        raise FormulaError(f"by={by!r} has one value only. Name a column such as the policy number.")
    return pool, int(unit_of_row.max()) + 1, unit_of_row
