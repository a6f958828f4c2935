"""Columns of one data set, read as numbers or as labels."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxglm.data.labels import NUMERAL, Labels, factorize, labels_of
from jaxglm.errors import DataError, counted, first_few, quoted

_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")
_TRUTH = {"true": 1.0, "false": 0.0}


class Table:
    """The columns that a model uses. The frame's index names the rows in messages."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._numbers: dict[str, np.ndarray] = {}
        self._factorized: dict[str, tuple[np.ndarray, pd.Index]] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def holds_numbers(self, name: str) -> bool:
        column = self.frame[name]
        if column.dtype == object:
            return pd.api.types.infer_dtype(column, skipna=True) in _NUMBER_OBJECTS
        return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)

    def holds_dates(self, name: str) -> bool:
        return self.frame[name].dtype.kind in "mM"

    def numbers(self, name: str) -> np.ndarray:
        """The column in float64, with NaN where it is missing. Do not write to the result."""
        if name not in self._numbers:
            if self.holds_numbers(name):
                self._numbers[name] = self.frame[name].to_numpy(np.float64, na_value=np.nan)
            else:
                self._numbers[name] = self._parse_numbers(name)
        return self._numbers[name]

    def _parse_numbers(self, name: str) -> np.ndarray:
        codes, values = self.factorized(name)
        texts = [str(value).strip() for value in values]
        parsed = np.array(
            [float(t) if NUMERAL.fullmatch(t) else _TRUTH.get(t.lower(), np.nan) for t in texts]
        )
        words = np.flatnonzero(np.isnan(parsed))
        if len(words):
            raise DataError(
                f"Column {name!r} must hold numbers, but has {quoted(texts[word] for word in words)} in "
                f"{self.describe(np.isin(codes, words))}. Write plain numbers, with a decimal point and "
                "no units or thousands marks, and leave missing values empty."
            )
        return np.append(parsed, np.nan)[codes]

    def factorized(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """A code a row (-1 where missing) and the distinct values, however many there are."""
        if name not in self._factorized:
            try:
                self._factorized[name] = factorize(self.frame[name])
            except (TypeError, NotImplementedError) as error:
                raise DataError(
                    f"Column {name!r} holds lists or other nested values. Give it one value a row."
                ) from error
        return self._factorized[name]

    def labels(self, name: str) -> Labels:
        categories = getattr(self.frame[name].dtype, "categories", None)
        return labels_of(name, *self.factorized(name), categories)

    def missing(self, name: str) -> np.ndarray:
        return np.isnan(self.numbers(name)) if self.holds_numbers(name) else self.factorized(name)[0] < 0

    def without(self, rows: np.ndarray) -> Table:
        return Table(self.frame[~rows]) if rows.any() else self

    def describe(self, rows: np.ndarray) -> str:
        """How many rows a mask picks, and the first few: "2 rows (17, 40)"."""
        picked = self.frame.index[rows]
        return f"{counted(len(picked), 'row')} ({first_few(picked)})"

    def refuse(self, rows: np.ndarray, fault: str, remedy: str) -> None:
        """Raise a `DataError` if the mask picks any row."""
        if rows.any():
            raise DataError(f"{fault} in {self.describe(rows)}. {remedy}")
