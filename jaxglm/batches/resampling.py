"""The bootstrap and cross-validation."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxglm.analysis.diagnostics.exploration import unit_codes
from jaxglm.analysis.diagnostics.validation import holdout
from jaxglm.analysis.grouping import check_count
from jaxglm.analysis.refit import further_columns
from jaxglm.batches.batch import CONVERGED, Batch
from jaxglm.batches.pool import Members, Pool, check_model
from jaxglm.batches.vectorised import WeightedRows
from jaxglm.data.opening import open_source
from jaxglm.data.seeds import generator
from jaxglm.data.source import Frame
from jaxglm.design.expression import Expression
from jaxglm.errors import DataError, FormulaError
from jaxglm.models.fit import Fit
from jaxglm.models.model import Model
from jaxglm.results.table import quantile
from jaxglm.spec.arguments import check_role


def bootstrap(
    model: Model, data: Any, n: int = 200, seed: int = 0, *, by: str | None = None, **options: Any
) -> Bootstrap:
    """Refit a model on resamples of the rows, drawn with replacement.

    A parameter's standard error is the standard deviation of its `n` estimates, and its limits are their
    quantiles at (1 ± level) / 2.

    Args:
        model: A `GLM` or `Likelihood`, not yet fitted.
        data: The rows, in any form that `GLM.fit` takes.
        n: How many resamples to draw.
        seed: Resample k depends on this and on k alone.
        by: A column such as the policy number, whose rows are drawn together where they share a value.
            Without it, a row with a whole `replicate` stands for that many rows.
        options: The arguments of the model's `fit`, such as `memory_limit`.

    Returns:
        The batch of fits, whose `table()` gives errors and limits.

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
    if isinstance(model, Model) and model.spec.has_random_effects:
        raise FormulaError(
            "bootstrap cannot take random effects: a row or a level that is drawn twice would count as "
            "more evidence of that level's effect. Use the fit's own errors, or profile_limits."
        )
    pool, units = _pool_and_units(model, data, by, seed, options, "bootstrap")
    replicate = pool.replicate
    count = int(units.max()) + 1
    counts_rows = by is None and model.replicate is not None and not (replicate % 1).any()

    def rows_of(index: int) -> WeightedRows:
        rng = generator(seed, "bootstrap", index)
        if counts_rows:
            times = rng.multinomial(int(replicate.sum()), replicate / replicate.sum()).astype(float)
        else:
            draws = np.bincount(rng.integers(count, size=count), minlength=count)
            times = replicate * (draws if by is None else draws[units])
        positions = np.flatnonzero(times > 0)
        return WeightedRows(positions, times[positions])

    members = Members(pool, rows_of, n, "not drawn")
    batch = Bootstrap(pd.RangeIndex(n, name="resample"), pool.names, members.outcomes(), members.fit)
    batch._estimates = None if pool.fit is None else pool.fit.params  # noqa: SLF001
    return batch


class Bootstrap(Batch):
    """Fits of one model to resamples of the rows, numbered from 0. `bootstrap` makes it.

    `batch[k]` takes one out as a full `Fit`, or raises the error that stopped it.

    Attributes:
        params: A row of estimates for each resample. One that its rows do not determine is NaN.
        status: For each resample, "converged" or "failed".
        notes: For each resample, why it failed or what it warns of.
    """

    _estimates: pd.Series | None

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the errors and limits that the resamples give.

        Args:
            level: The confidence of the limits.

        Returns:
            Each parameter's `estimate` on all the rows, and the resamples' `stderr` and percentile limits.
            `resamples` counts those that gave it a value. One infinite value leaves it limits, but no error.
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
        table.insert(0, "estimate", np.nan if self._estimates is None else self._estimates)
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
    pool, units = _pool_and_units(model, data, by, seed, options, "cross_validate")
    count = int(units.max()) + 1
    if count < folds:
        raise DataError(
            f"folds={folds} is more than the {count:,} rows or values of by= that there are to share."
        )
    fold = (generator(seed, "cross-validation").permutation(count) % folds)[units]

    def rows_of(index: int) -> WeightedRows:
        positions = np.flatnonzero(fold != index)
        return WeightedRows(positions, pool.replicate[positions])

    members = Members(pool, rows_of, folds, "held out")
    batch = CrossValidation(pd.RangeIndex(folds, name="fold"), pool.names, members.outcomes(), members.fit)
    batch._rows = pool.encoded.sample.table.frame  # noqa: SLF001
    batch._fold = fold  # noqa: SLF001
    return batch


class CrossValidation(Batch):
    """Fits of one model, each without one fold of the rows, numbered from 0. `cross_validate` makes it.

    `batch[k]` takes out the full `Fit` that did not see fold k, or raises the error that stopped it.

    Attributes:
        params: A row of estimates for each fold left out. One that the other rows do not determine is NaN.
        status: For each fold, "converged" or "failed".
        notes: For each fold, why its fit failed or what it warns of.
        predictions: Each row's `fold` and, if the model has a mean, its out-of-fold `prediction`.
    """

    _rows: pd.DataFrame
    _fold: np.ndarray

    def _held_out(self, position: int) -> Frame:
        return Frame(self._rows[self._fold == position])

    def table(self) -> pd.DataFrame:
        """Judge each fold by the fit that did not see it.

        Returns:
            The measures of `holdout` for each fold.
        """
        return self._by_fit(lambda position, fit: holdout(fit, self._held_out(position)))

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each row's `fold`, and the `prediction` of its total by the fit that did not see it."""
        values = np.full(len(self._fold), np.nan)
        for position in np.flatnonzero(self.status == CONVERGED).tolist():
            fit: Fit = self._fit(position)
            if fit.result.has_mean:
                values[self._fold == position] = fit.predict(self._held_out(position))
        return pd.DataFrame({"fold": self._fold, "prediction": values}, self._rows.index)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rows": None}


def _pool_and_units(
    model: Model, data: Any, by: str | None, seed: int, options: dict[str, Any], purpose: str
) -> tuple[Pool, np.ndarray]:
    """Fit all the rows, and give each row the code of its sampling unit: itself, or its value of `by`."""
    check_model(model, purpose)
    check_count("seed", seed, 0)
    check_role("by", by)
    pool = Pool.of(model, open_source(data), filter(None, [by]), options)
    encoded = pool.encoded
    if by is None:
        return pool, np.arange(encoded.row_totals.count)
    units = unit_codes(further_columns(encoded.source, encoded.sample, [Expression.parse(by, [by])]), by)
    if not units.any():
        raise FormulaError(f"by={by!r} has one value only. Name a column such as the policy number.")
    return pool, units
