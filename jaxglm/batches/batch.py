"""The result of a batch of fits."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    JaxglmError,
    counted,
    first_few,
    suggest,
    warn,
)
from jaxglm.models.fit import Fit

CONVERGED = "converged"
FAILED = "failed"


@dataclass(frozen=True)
class Outcome:
    """How one member's fit ended. `values` are by name, or in the order of the batch's columns."""

    values: pd.Series | np.ndarray | None
    note: str = ""
    error: JaxglmError | None = None

    @classmethod
    def of(cls, fit: Fit) -> Outcome:
        estimates = fit.result.estimates
        undetermined = estimates.having("aliased", "unidentified")[estimates.listed]
        return cls(fit.params.mask(undetermined), " ".join(fit.warnings))

    @classmethod
    def failure(cls, error: JaxglmError) -> Outcome:
        return cls(None, str(error), error.with_traceback(None))


class Batch:
    """Many fits side by side, by label. `fit_by` makes it, and the other batches are kinds of it.

    `batch[label]` takes one out as a full `Fit`, or raises the error that stopped it. Iterating gives the
    labels.

    Attributes:
        params: A row of estimates for each fit. One that its rows do not determine is NaN.
        status: For each fit, "converged" or "failed".
        notes: For each fit, why it failed or what it warns of.
    """

    def __init__(
        self,
        labels: pd.Index,
        columns: Sequence[str],
        outcomes: Sequence[Outcome],
        take: Callable[[int], Fit],
    ) -> None:
        named = [outcome.values for outcome in outcomes if isinstance(outcome.values, pd.Series)]
        names = pd.Index(
            list(columns) or list(dict.fromkeys(name for values in named for name in values.index))
        )
        rows = np.full((len(labels), len(names)), np.nan)
        for row, outcome in zip(rows, outcomes, strict=True):
            if isinstance(outcome.values, pd.Series):
                row[:] = outcome.values.reindex(names)
            elif outcome.values is not None:
                row[:] = outcome.values
        self.params = pd.DataFrame(rows, labels, names)
        self.status = pd.Series(
            [FAILED if outcome.error else CONVERGED for outcome in outcomes], labels, name="status"
        )
        self.notes = pd.Series([outcome.note for outcome in outcomes], labels, name="notes")
        self._labels = labels
        self._errors = [outcome.error for outcome in outcomes]
        self._take: Callable[[int], Fit] | None = take
        failed = self.notes[self.status == FAILED]
        if len(failed):
            warn(
                f"{len(failed):,} of {counted(len(labels), 'fit')} failed ({first_few(failed.index)}); see "
                f".status and .notes. The first: {failed.iloc[0]}"
            )

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    def __getitem__(self, label: Hashable) -> Fit:
        position = self._labels.get_loc(label) if label in self._labels else None
        if not isinstance(position, (int, np.integer)):
            raise FormulaError(f"The batch has no fit {label!r}. {suggest(label, map(str, self._labels))}")
        fit = self._fit(int(position))
        for note in fit.warnings:
            warn(note)
        return fit

    def _fit(self, position: int) -> Fit:
        if error := self._errors[position]:
            raise error
        if self._take is None:
            raise DataError("A batch that was pickled holds no rows, so it has its tables but not its fits.")
        return self._take(position)

    def _by_fit(self, describe: Callable[[int, Fit], dict[str, float] | pd.Series]) -> pd.DataFrame:
        """Tabulate `describe(position, fit)` for each fit, with an empty row for one that fails."""
        rows: list[dict[str, float]] = [{} for _ in self._labels]
        for position, error in enumerate(self._errors):
            if not error:
                with suppress(ConvergenceError):
                    rows[position] = dict(describe(position, self._fit(position)))
        return pd.DataFrame(rows, self._labels).assign(status=self.status)

    def table(self) -> pd.DataFrame:
        """Tabulate each fit's size and measures of fit.

        Returns:
            A row for each fit. AIC compares only fits of one response on the same rows.
        """
        return self._by_fit(lambda _, fit: measures(fit))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_take": None}

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.status.value_counts().items())
        return f"<Batch of {counted(len(self), 'fit')}: {counts}>"


def measures(fit: Fit) -> dict[str, float]:
    """A fit's size and measures of fit, as one row of a table."""
    size = {"nobs": fit.nobs, "parameters": fit.result.statistics.parameters}
    names = ["loglik", "aic", "bic", "deviance", "dispersion"]
    if fit.result.is_glm and not fit.result.glm.has_deviance:
        names.remove("deviance")
    return size | {name: getattr(fit, name) for name in names}
