"""The result of a batch of fits."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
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

CONVERGED, FAILED = "converged", "failed"


@dataclass(frozen=True)
class Outcome:
    """How one member's fit ended. `values` are by name, or in the order of the batch's columns."""

    values: pd.Series | np.ndarray | None
    note: str = ""
    error: JaxglmError | None = None

    @classmethod
    def of(cls, fit: Fit) -> Outcome:
        lacking = fit.result.estimates.having("aliased", "unidentified")[fit.result.estimates.listed]
        return cls(fit.params.mask(lacking), " ".join(fit.warnings))

    @classmethod
    def failure(cls, error: JaxglmError) -> Outcome:
        return cls(None, str(error), error.with_traceback(None))


class Batch:
    """Fits side by side. `batch[label]` takes one out as a full `Fit`, or raises the error that stopped it.

    Attributes:
        params: A row of estimates for each fit. One that its rows do not determine is NaN.
        status: "converged" or "failed".
        notes: Why a fit failed, or what it warns of.
    """

    def __init__(
        self,
        labels: pd.Index,
        columns: Sequence[str],
        outcomes: Sequence[Outcome],
        take: Callable[[int], Fit],
    ) -> None:
        named = (name for own in outcomes if isinstance(own.values, pd.Series) for name in own.values.index)
        names = pd.Index(list(columns) or list(dict.fromkeys(named)))
        rows = np.full((len(labels), len(names)), np.nan)
        for row, own in zip(rows, outcomes, strict=True):
            if own.values is not None:
                row[:] = own.values.reindex(names) if isinstance(own.values, pd.Series) else own.values
        self.params = pd.DataFrame(rows, labels, names)
        self.status = pd.Series(
            [FAILED if own.error else CONVERGED for own in outcomes], labels, name="status"
        )
        self.notes = pd.Series([own.note for own in outcomes], labels, name="notes")
        self._labels = labels
        self._errors = [own.error for own in outcomes]
        self._take: Callable[[int], Fit] | None = take
        if len(failed := self.notes[self.status == FAILED]):
            warn(
                f"{len(failed):,} of {counted(len(labels), 'fit')} failed ({first_few(failed.index)}); see "
                f".status and .notes. The first: {failed.iloc[0]}"
            )

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    def __getitem__(self, label: Hashable) -> Fit:
        if label not in self._labels or not isinstance(
            position := self._labels.get_loc(label), (int, np.integer)
        ):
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

    def _by_fit(self, describe: Callable[[int, Fit], Any]) -> pd.DataFrame:
        rows = []
        for position in range(len(self)):
            try:
                rows.append(
                    dict(describe(position, self._fit(position))) if not self._errors[position] else {}
                )
            except ConvergenceError:
                rows.append({})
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
    names = ("loglik", "aic", "bic", "deviance", "dispersion")
    return {"nobs": fit.nobs, "parameters": fit.result.statistics.parameters} | {
        n: getattr(fit, n) for n in names
    }
