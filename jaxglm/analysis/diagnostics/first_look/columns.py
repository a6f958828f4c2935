"""A column of any kind with its totals, gathered over a book's parts and then put into a few levels."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxglm.analysis.group_totals import GroupTotals, Key
from jaxglm.analysis.grouping import Groups, totals_by
from jaxglm.data.labels import (
    MISSING_LEVEL,
    NUMERAL,
    Labels,
    factorize,
    labels_of,
    look_alikes,
    with_missing_level,
)
from jaxglm.data.table import Table
from jaxglm.errors import DataError, counted, quoted

BANDS = 20
# The total by which bands are cut and levels ranked: the exposure, without any that is negative.
_SIZE = "size"
# Past the first number of levels, only the second are shown, and the rest as one.
_MOST_LEVELS = 60
_LARGEST = 40
# Text with more values is an identifier in a book of any size, and is not gathered further.
_MOST_TEXTS = 200_000
# An identifier has at least so many values, and so many for each row: a policy may have several years.
_FEWEST_IDENTIFIERS = 100
_SHARE_IF_TEXT = 0.5
_SHARE_IF_SERIAL = 0.2
_NEARLY_ALL = 0.95
_IDENTIFIER = "Not shown: it looks like an identifier."
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:.*)?")
_MOST_PERIODS = 36
_PERIODS: dict[str, Callable[[str], str]] = {
    "day": lambda day: day,
    "month": lambda day: day[:7],
    "quarter": lambda day: f"{day[:4]} Q{(int(day[5:7]) + 2) // 3}",
    "year": lambda day: day[:4],
    "decade": lambda day: f"{day[:3]}0s",
}


@dataclass(frozen=True)
class Column:
    """The totals under each value of a column, or else None and the reason."""

    name: str
    found: GroupTotals | None
    missing: int
    reason: str = ""
    # How many rows have a number that is no less than that of the row before.
    rises: int = 0

    @classmethod
    def of(cls, name: str, table: Table, totals: dict[str, np.ndarray]) -> Column:
        try:
            missing = int(table.missing(name).sum())
        except DataError:
            return cls(name, None, 0, "Not shown: it holds lists or other nested values.")
        key = _key(name, table)
        if key is None:
            return cls(name, None, missing, _IDENTIFIER)
        rises = 0 if isinstance(key, Labels) else int((key[1:] >= key[:-1]).sum())
        return cls(
            name, GroupTotals({name: key}, totals | {_SIZE: totals["exposure"].clip(0)}), missing, rises=rises
        )

    def joined(self, other: Column) -> Column:
        both = replace(self, missing=self.missing + other.missing, rises=self.rises + other.rises)
        if self.found is None or other.found is None:
            return replace(both, found=None, reason=self.reason or other.reason)
        parts = [self.found, other.found]
        keys = [part.keys[self.name] for part in parts]
        if isinstance(keys[0], Labels) != isinstance(keys[1], Labels):
            # A part in which the column is empty may have given it either type.
            is_text = any(isinstance(key, Labels) and key.levels != (MISSING_LEVEL,) for key in keys)
            keys = [_as_labels(self.name, key) if is_text else _as_numbers(key) for key in keys]
            parts = [replace(part, keys={self.name: key}) for part, key in zip(parts, keys, strict=True)]
        found = parts[0].joined(parts[1])
        if isinstance(key := found.keys[self.name], Labels) and len(key.levels) > _MOST_TEXTS:
            return replace(both, found=None, reason=_IDENTIFIER)
        return replace(both, found=found)

    def by_level(self) -> tuple[pd.DataFrame | None, str]:
        """The totals in levels that can be read, if the column is worth showing; and what was done to it."""
        if self.found is None:
            return None, self.reason
        key = self.found.keys[self.name]
        totals = dict(self.found.totals)
        # Rows count for a little, so that a book or a column with no exposure is still cut evenly.
        weights = totals.pop(_SIZE)
        weights = weights + totals["rows"] * (1e-12 * weights.sum() / totals["rows"].sum() or 1.0)
        if isinstance(key, Labels):
            groups, words = _of_labels(self.name, key, weights, totals["rows"].sum())
        elif self._is_serial(key):
            groups, words = None, _IDENTIFIER
        else:
            groups, words = _of_numbers(self.name, key, weights)
        return None if groups is None else totals_by([groups], totals), words

    def _is_serial(self, x: np.ndarray) -> bool:
        """Whether many whole numbers rise through the file or leave few gaps, as no amount would."""
        assert self.found is not None
        rows = self.found.totals["rows"].sum()
        values = pd.unique(x[np.isfinite(x)])
        # Values are rounded only where there are very many.
        count = rows if self.found.digits else len(values)
        if count < max(_FEWEST_IDENTIFIERS, _SHARE_IF_SERIAL * rows) or (values % 1).any():
            return False
        is_dense = count >= _NEARLY_ALL * np.ptp(values) and count > _SHARE_IF_TEXT * rows
        return bool(is_dense or self.rises >= _NEARLY_ALL * rows)


def _key(name: str, table: Table) -> Key | None:
    """A column's numbers or labels, with dates as days. None if its texts are too many."""
    column = table.frame[name]
    if table.holds_numbers(name):
        return table.numbers(name)
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    codes, values = table.factorized(name)
    if len(values) and _DATE.fullmatch(str(values[0])):
        texts = values.astype(str)
        if texts.str.fullmatch(_DATE.pattern).all():
            places, days = pd.factorize(texts.str[:10])
            return with_missing_level(labels_of(name, np.append(places, -1)[codes], days))
    return None if len(values) > _MOST_TEXTS else with_missing_level(table.labels(name))


def _as_labels(name: str, key: Key) -> Labels:
    return key if isinstance(key, Labels) else with_missing_level(labels_of(name, *factorize(pd.Series(key))))


def _as_numbers(key: Key) -> np.ndarray:
    return np.full(len(key.codes), np.nan) if isinstance(key, Labels) else key


def _of_numbers(name: str, x: np.ndarray, weights: np.ndarray) -> tuple[Groups, str]:
    groups = Groups.of(name, np.where(np.isinf(x), np.nan, x), weights, BANDS)
    count = len(groups.labels)
    codes = np.select([x == -np.inf, x == np.inf], [count, count + 1], groups.codes)
    words = "A number, value by value."
    if not all(level == MISSING_LEVEL or NUMERAL.fullmatch(level) for level in groups.labels):
        words = "A number, in bands of about equal exposure."
    return Groups(name, codes, [*groups.labels, "-inf", "inf"], ordered=True), words


def _of_labels(name: str, key: Labels, weights: np.ndarray, rows: float) -> tuple[Groups | None, str]:
    levels = [level for level in key.levels if level != MISSING_LEVEL]
    if levels and all(map(_DATE.fullmatch, levels)):
        by_unit = {unit: {day: period(day[:10]) for day in levels} for unit, period in _PERIODS.items()}
        unit = next((u for u, of in by_unit.items() if len(set(of.values())) <= _MOST_PERIODS), "decade")
        periods = by_unit[unit]
        return _merged(name, key, periods, sorted(set(periods.values())), True), f"A date, by {unit}."
    if len(levels) >= max(_FEWEST_IDENTIFIERS, _SHARE_IF_TEXT * rows) and not _strays(levels):
        return None, _IDENTIFIER
    words = f"{counted(len(levels), 'level')}."
    groups = Groups(name, key.codes.astype(np.intp), list(key.levels), key.ordered)
    if len(levels) > _MOST_LEVELS:
        # Rounded, so that the order of adding up cannot break a tie.
        sizes = pd.Series(
            np.bincount(key.codes, weights / weights.sum(), len(key.levels)).round(11), key.levels
        )
        largest = sizes.drop(MISSING_LEVEL, errors="ignore").nlargest(_LARGEST).index.tolist()
        rest = f"({len(levels) - _LARGEST:,} others)"
        merged = dict.fromkeys(levels, rest) | dict(zip(largest, largest, strict=True))
        groups = _merged(name, key, merged, [*largest, rest], False)
        words = f"{len(levels):,} levels: the {_LARGEST} largest, and the others as one."
    if strays := _strays(levels):
        words += f" It has numbers, and also {quoted(strays, 3)}."
    if twins := look_alikes(levels):
        words += f" These look alike: {quoted((level for each in twins for level in each), 4)}."
    return groups, words


def _strays(levels: list[str]) -> list[str]:
    """The few words that keep a column of many numbers from being read as numbers."""
    words = [level for level in levels if not NUMERAL.fullmatch(level.strip())]
    return words if len(levels) > _MOST_LEVELS and len(words) < (1 - _NEARLY_ALL) * len(levels) else []


def _merged(name: str, key: Labels, new_of: dict[str, str], order: list[str], ordered: bool) -> Groups:
    places = {level: place for place, level in enumerate([*order, MISSING_LEVEL])}
    new = np.array([places[new_of.get(level, MISSING_LEVEL)] for level in key.levels], np.intp)
    return Groups(name, new[key.codes], list(places), ordered)
