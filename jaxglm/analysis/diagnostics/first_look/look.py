"""A book's totals, its doubtful rows, and its experience by every variable."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.diagnostics.first_look.amounts import (
    CLAIMS,
    COST,
    EXPOSURE,
    REPEATED,
    Amounts,
    of_peril,
    row_hashes,
)
from jaxglm.analysis.diagnostics.first_look.columns import Column
from jaxglm.data.opening import open_source
from jaxglm.data.source import Source, in_part
from jaxglm.errors import DataError, collecting_warnings, plain_memory_errors, warn_of_parts

ANY_FAULT = "any of these"
_FIRST_FEW = 5
# Each rate, with the totals above and below its line.
RATES = {"frequency": (CLAIMS, EXPOSURE), "severity": (COST, CLAIMS), "burning cost": (COST, EXPOSURE)}


@dataclass(frozen=True)
class Fault:
    """Some rows' totals, and the first few of them with their amounts as the book has them."""

    totals: pd.Series
    first: pd.DataFrame

    def joined(self, other: Fault) -> Fault:
        first = [frame for frame in (self.first, other.first) if len(frame)] or [self.first]
        return Fault(self.totals + other.totals, pd.concat(first).head(_FIRST_FEW))


@dataclass(frozen=True)
class Variable:
    """A column's totals by level, unless it is not shown; and in words, what was done to it."""

    name: str
    table: pd.DataFrame | None
    words: str
    missing: int


@dataclass(frozen=True)
class Look:
    """All that is found in a book. `faults` has every kind that was sought, even with no rows."""

    title: str
    amounts: Amounts
    totals: pd.Series
    faults: dict[str, Fault]
    variables: list[Variable]
    warnings: list[str]

    @property
    def perils(self) -> list[str | None]:
        """Each peril, after None for them all."""
        return [None, *self.amounts.perils]

    def with_rates(self, totals: pd.DataFrame, peril: str | None) -> pd.DataFrame:
        """Totals of all perils or of one, with the rates that they give."""
        names = {
            of_peril(total, peril): total for total in (CLAIMS, COST) if of_peril(total, peril) in totals
        }
        table = totals[["rows", EXPOSURE, *names]].rename(columns=names)
        for rate, (above, below) in RATES.items():
            if above in table and below in table:
                table[rate] = table[above] / table[below].where(table[below] > 0)
        return table if EXPOSURE in self.amounts.given else table.drop(columns=EXPOSURE)

    def table(self) -> pd.DataFrame:
        """Every variable's levels in one table, for all perils and then for each."""
        tables = {
            (each.name, "(all)" if peril is None else peril): self.with_rates(each.table, peril)
            for each in self.variables
            if each.table is not None
            for peril in self.perils
        }
        if not tables:
            raise DataError("The book has no variable to tabulate. Check the file's columns.")
        table = pd.concat(tables, names=["variable", "peril", "level"])
        return table if self.amounts.perils else table.droplevel("peril")


@dataclass(frozen=True)
class _Part:
    totals: pd.Series
    faults: dict[str, Fault]
    columns: list[Column]
    warnings: list[str]

    def joined(self, other: _Part) -> _Part:
        return _Part(
            self.totals + other.totals,
            {name: fault.joined(other.faults[name]) for name, fault in self.faults.items()},
            [one.joined(more) for one, more in zip(self.columns, other.columns, strict=True)],
            self.warnings + other.warnings,
        )


@plain_memory_errors()
def first_look(data: Any, exposure: Any, counts: Any, actual: Any, limit: int | None = None) -> Look:
    """Go through a book, a part at a time if it is larger than the memory limit."""
    with collecting_warnings() as warnings:
        source = open_source(data)
        amounts = Amounts.of(source.names, exposure, counts, actual)
        source.check(name for expression in amounts.given.values() for name in expression.columns)
        unread = _unreadable(source)
        names = [name for name in source.names if name not in unread]
        found = reduce(_joined, _parts(source, names, amounts, limit), None)
        if found is None:
            raise DataError("The book has no rows. Check the file, or the filter that made the frame.")
        warn_of_parts(found.warnings)
    variables = [Variable(each.name, *each.by_level(), each.missing) for each in found.columns]
    variables += [Variable(name, None, f"Not shown: {reason}", 0) for name, reason in unread.items()]
    warnings = list(dict.fromkeys([*source.guesses, *warnings]))
    return Look(source.title, amounts, found.totals, found.faults, variables, warnings)


def _unreadable(source: Source) -> dict[str, str]:
    """The columns that have a namesake or are in only some of the files, each with the reason."""
    reasons = {}
    for name in source.names:
        try:
            source.check([name])
        except DataError as error:
            reasons[name] = str(error).partition(". ")[0].removesuffix(".") + "."
    return reasons


def _joined(one: _Part | None, other: _Part | None) -> _Part | None:
    return one.joined(other) if one and other else one or other


def _parts(source: Source, names: list[str], amounts: Amounts, limit: int | None) -> Iterable[_Part | None]:
    parts = source.parts(names, limit)
    if parts is None:
        whole = source.remembering()
        return [_of_rows(names, amounts, _repeats([_hashes(names, whole)])[0], whole)]
    repeats = _repeats(list(parts.each(partial(_hashes, names))))
    return parts.each(partial(_of_part, names, amounts), repeats)


def _hashes(names: list[str], source: Source) -> np.ndarray:
    return row_hashes(source.read(names), names)


def _repeats(hashes: list[np.ndarray]) -> list[np.ndarray]:
    """For each part, the rows that repeat an earlier one in any part."""
    keys = np.concatenate([np.zeros(0, np.uint64), *hashes])
    ordered = np.sort(keys)
    # Only rows with a twin go into a hash table, which takes several times their room.
    twins = pd.Index(ordered[1:][ordered[1:] == ordered[:-1]]).unique()
    places = np.flatnonzero(twins.get_indexer(keys) >= 0)
    is_repeat = np.zeros(len(keys), bool)
    is_repeat[places] = pd.Index(keys[places]).duplicated()
    return np.split(is_repeat, np.cumsum([len(part) for part in hashes])[:-1])


def _of_part(names: list[str], amounts: Amounts, part: Source, is_repeat: np.ndarray) -> _Part | None:
    found = in_part(partial(_of_rows, names, amounts, is_repeat), part)
    if found is None:
        return None
    columns = [replace(each, found=each.found and each.found.condensed()) for each in found.columns]
    return replace(found, columns=columns)


def _of_rows(names: list[str], amounts: Amounts, is_repeat: np.ndarray, source: Source) -> _Part | None:
    table = source.read(names)
    if not len(table):
        return None
    with collecting_warnings() as warnings:
        values = amounts.read(table.frame)
    totals = amounts.totals(values, len(table))
    masks = dict(amounts.faults(table, values, totals)) | {REPEATED: is_repeat}
    masks[ANY_FAULT] = np.any(list(masks.values()), axis=0)
    read = list({name: None for expression in amounts.given.values() for name in expression.columns})

    def summed(rows: np.ndarray | slice) -> pd.Series:
        return pd.Series({name: x[rows].sum() for name, x in totals.items()})

    faults = {
        name: Fault(summed(rows), table.frame.iloc[np.flatnonzero(rows)[:_FIRST_FEW]][read].astype(object))
        for name, rows in masks.items()
    }
    columns = [Column.of(name, table, totals) for name in names if name not in amounts.own_columns]
    return _Part(summed(slice(None)), faults, columns, warnings)
