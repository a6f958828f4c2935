"""Columns of one data set, read as numbers or as labels."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxglm.data.dates import iso_date
from jaxglm.data.labels import (
    AMOUNT,
    MAX_LEVELS,
    NUMERAL,
    Labels,
    factorize,
    labels_of,
    too_many_levels,
    written_label,
)
from jaxglm.data.options import option
from jaxglm.data.threads import by_column
from jaxglm.errors import DataError, counted, first_few, quoted

_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")
YES_WORDS = ("true", "yes", "y", "ja", "oui", "si", "sí", "sì")
NO_WORDS = ("false", "no", "n", "nein", "nej", "nei", "nee", "non")
_TRUTH = dict.fromkeys(YES_WORDS, 1.0) | dict.fromkeys(NO_WORDS, 0.0)


def spelling_of(name: str) -> str:
    """The name under which a frame may keep a converted column's text."""
    return name + "\0"


def missing_words_of(name: str) -> str:
    """The name under which a frame may keep the words, such as NA, that were read as a missing value."""
    return name + "\0missing"


def with_spellings(names: Iterable[str], present: Collection[str]) -> list[str]:
    """Each name, followed by the columns of its text and its missing words where those are present."""
    columns = []
    for name in names:
        columns.append(name)
        columns += [extra for extra in (spelling_of(name), missing_words_of(name)) if extra in present]
    return columns


def extent_of(x: np.ndarray) -> tuple[float, float]:
    return float(x.min(initial=np.inf)), float(x.max(initial=-np.inf))


class Table:
    """The columns that a model uses. The frame's index names the rows in messages."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._columns: dict[str, pd.Series] = {}
        self._numbers: dict[str, np.ndarray] = {}
        self._extents: dict[str, tuple[float, float]] = {}
        self._factorized: dict[str, tuple[np.ndarray, pd.Index]] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def _column(self, name: str) -> pd.Series:
        if name not in self._columns:
            self._columns[name] = self.frame[name]
        return self._columns[name]

    def holds_numbers(self, name: str) -> bool:
        column = self._column(name)
        if column.dtype == object:
            return pd.api.types.infer_dtype(column, skipna=True) in _NUMBER_OBJECTS
        return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)

    def holds_dates(self, name: str) -> bool:
        return self._column(name).dtype.kind in "mM"

    def numbers(self, name: str) -> np.ndarray:
        """The column in float64, with NaN where it is missing. Do not write to the result."""
        if name not in self._numbers:
            if self.holds_numbers(name):
                self._numbers[name] = self._column(name).to_numpy(np.float64, na_value=np.nan)
            else:
                self._numbers[name] = self._parse_numbers(name)
        return self._numbers[name]

    def extent(self, name: str) -> tuple[float, float]:
        """The least and greatest number, or NaN if any is missing. One look then serves several checks."""
        if name not in self._extents:
            self._extents[name] = extent_of(self.numbers(name))
        return self._extents[name]

    def _parse_numbers(self, name: str) -> np.ndarray:
        codes, values = self.factorized(name)
        texts = [str(value).strip() for value in values]
        parsed = np.array(
            [float(t) if NUMERAL.fullmatch(t) else _TRUTH.get(t.lower(), np.nan) for t in texts]
        )
        words = np.flatnonzero(np.isnan(parsed))
        # Amounts such as 1,5 would have been read but for the true strays, so those are the ones to show.
        words = np.array([word for word in words if not AMOUNT.fullmatch(texts[word])] or words, int)
        if len(words):
            raise DataError(
                f"Column {name!r} must hold numbers, but has {quoted(texts[word] for word in words)} in "
                f"{self.describe(np.isin(codes, words))}. Correct those cells, and write the "
                "numbers in one way. Leave a missing value empty, or name its text with a DataFile's na= or "
                "--na."
            )
        return np.append(parsed, np.nan)[codes]

    def factorized(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """The column as a code for each row (-1 where missing), and its distinct values."""
        if name not in self._factorized:
            try:
                self._factorized[name] = factorize(self._column(name))
            except (TypeError, NotImplementedError) as error:
                raise DataError(
                    f"Column {name!r} holds lists or other nested values. Give it one value a row."
                ) from error
        return self._factorized[name]

    def labels(self, name: str) -> Labels:
        if spelling_of(name) in self.frame:
            return self._spelled_labels(name)
        kind = self._column(name).dtype
        found = labels_of(name, *self.factorized(name), getattr(kind, "categories", None))
        return replace(found, ordered=bool(getattr(kind, "ordered", False)))

    def _spelled_labels(self, name: str) -> Labels:
        """Label a converted column by the text that the file had for it."""
        codes, texts = self.factorized(spelling_of(name))
        if len(texts) > MAX_LEVELS:
            raise too_many_levels(name, len(texts))
        # One row that has each text. The last entry takes the missing ones.
        rows = np.zeros(len(texts) + 1, int)
        rows[codes] = np.arange(len(codes))
        labels = self.frame[name].iloc[rows[:-1]].tolist()
        is_number = self.holds_numbers(name)
        if is_number:
            labels = list(map(written_label, texts, labels))
        found = labels_of(name, codes, pd.Index(labels, dtype=object))
        spellings = dict(zip(labels, texts, strict=True))
        return replace(found, from_numbers=is_number, spellings=spellings)

    def dates(self, name: str) -> np.ndarray:
        """The column as days, with NaT where it is missing."""
        if self.holds_numbers(name) and not self.missing(name).all():
            raise DataError(
                f"Column {name!r} holds numbers, not dates. If they are a spreadsheet's, format them as "
                "dates."
            )
        codes, values = self.factorized(name)
        texts = [str(value)[: len("2024-01-31")] for value in values]
        days = [iso_date(text, "dmy") if re.match(r"\d{4}", text) else None for text in texts]
        if wrong := [index for index, day in enumerate(days) if not day]:
            raise DataError(
                f"Column {name!r} must hold dates, but has {quoted(values[wrong])} in "
                f"{self.describe(np.isin(codes, wrong))}. Write them as 2024-01-31 or, for a file, name "
                f"their order: {option('dates', 'dmy')}."
            )
        return np.array([*days, "NaT"], "datetime64[D]")[codes]

    def completeness(self, names: Iterable[str]) -> dict[str, bool]:
        """Whether each column has no missing values. It uses threads, as it is the slowest step."""
        # pandas builds the look-up of a frame's columns at its first use, which threads must not race to.
        columns = {name: self._column(name) for name in names}
        return by_column(self.is_complete, columns, len(self))

    def is_complete(self, name: str) -> bool:
        if self.holds_numbers(name):
            return not np.isnan(self.extent(name)[0])
        return bool(self.factorized(name)[0].min(initial=0) >= 0)

    def missing(self, name: str) -> np.ndarray:
        return np.isnan(self.numbers(name)) if self.holds_numbers(name) else self.factorized(name)[0] < 0

    def missing_words(self, name: str) -> list[str]:
        """The words in a file's column that were read as a missing value."""
        key = missing_words_of(name)
        return sorted(self.frame[key].dropna().unique()) if key in self.frame else []

    def is_reordered_in(self, given: object) -> bool:
        """Whether `given` is a Series with these rows' labels in another order."""
        index = self.frame.index
        if not isinstance(given, pd.Series) or given.index.equals(index):
            return False
        return len(given) == len(index) and bool(given.index.isin(index).all())

    def without(self, rows: np.ndarray) -> Table:
        return Table(self.frame[~rows]) if rows.any() else self

    def taken(self, rows: np.ndarray) -> Table:
        """The rows at some positions. Columns that are factorized stay so, with all of their values."""
        table = Table(self.frame.iloc[rows])
        table._factorized = {
            name: (codes[rows], values) for name, (codes, values) in self._factorized.items()
        }
        return table

    def describe(self, rows: np.ndarray) -> str:
        """How many rows a mask picks, and the first few: "2 rows (17, 40)"."""
        picked = self.frame.index[rows]
        return f"{counted(len(picked), 'row')} ({first_few(picked)})"

    def refuse(self, rows: np.ndarray, fault: str, remedy: str) -> None:
        """Raise a `DataError` if the mask picks any row."""
        if rows.any():
            raise DataError(f"{fault} in {self.describe(rows)}. {remedy}")
