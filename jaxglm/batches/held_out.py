"""The rows that each fold's fit did not see, a part of the data at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.diagnostics.validation import fitness_totals, holdout_record
from jaxglm.analysis.group_totals import GroupTotals
from jaxglm.batches.pool import Pool
from jaxglm.data.source import Frame
from jaxglm.data.table import Table
from jaxglm.models.fit import Fit


@dataclass(frozen=True)
class HeldOut:
    """The pool's rows with the fold of each, and the fit that did not see each fold."""

    pool: Pool
    fold_of_row: np.ndarray
    fits: Mapping[int, Fit]

    def _by_part(self, function: Callable[..., Any]) -> Iterator[Any]:
        folds = np.split(self.fold_of_row, np.cumsum(self.pool.encoded.part_counts)[:-1])
        return self.pool.by_part(partial(function, self.fits), folds)

    def records(self) -> dict[int, pd.Series]:
        """The measures of `holdout`, by fold."""
        totals: dict[int, GroupTotals] = {}
        for of_part in self._by_part(partial(_fitness, not self.pool.encoded.in_memory)):
            totals |= {fold: totals[fold].joined(x) if fold in totals else x for fold, x in of_part.items()}
        return {fold: holdout_record(x) for fold, x in totals.items()}

    def predictions(self) -> pd.DataFrame:
        return pd.concat(self._by_part(_predictions))


def _fitness(
    condense: bool, fits: Mapping[int, Fit], rows: Table, folds: np.ndarray
) -> dict[int, GroupTotals]:
    found = {fold: fitness_totals(fits[fold], own) for fold, own in _held_out(fits, rows, folds)}
    return {fold: x.condensed() for fold, x in found.items()} if condense else found


def _predictions(fits: Mapping[int, Fit], rows: Table, folds: np.ndarray) -> pd.DataFrame:
    values = np.full(len(folds), np.nan)
    for fold, own in _held_out(fits, rows, folds):
        if fits[fold].result.has_mean:
            values[folds == fold] = fits[fold].predict(own)
    return pd.DataFrame({"fold": folds.astype(int), "prediction": values}, rows.frame.index)


def _held_out(fits: Mapping[int, Fit], rows: Table, folds: np.ndarray) -> Iterator[tuple[int, Frame]]:
    for fold in np.unique(folds).tolist():
        if fold in fits:
            yield fold, Frame(rows.frame[folds == fold])
