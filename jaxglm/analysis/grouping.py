"""Rows put into groups, by a factor's levels or by bands of a number, and their totals."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxglm.analysis.group_totals import GroupTotals, Key
from jaxglm.data.labels import MISSING_LEVEL, Labels, factorize, labels_of, with_missing_level
from jaxglm.data.short_floats import narrowed
from jaxglm.design.expression import quote
from jaxglm.design.formula import Atom
from jaxglm.design.variables import band_labels
from jaxglm.errors import DataError, FormulaError, suggest
from jaxglm.spec.arguments import is_whole

# A number with no more values than this is shown value by value.
_FEW_VALUES = 25
# Many values usually show in so few rows, which spares a sort of them all.
_FIRST_ROWS = 10_000


@dataclass(frozen=True)
class Groups:
    name: str
    codes: np.ndarray
    labels: list[str]
    ordered: bool = False

    @classmethod
    def of(cls, name: str, key: Key, exposure: np.ndarray, bins: int) -> Groups:
        """Group by a key. A number with many values is cut into `bins` bands of about equal exposure."""
        if not isinstance(key, Labels):
            few = max(bins, _FEW_VALUES)
            if len(np.unique(key[:_FIRST_ROWS])) > few or len(np.unique(key)) > few:
                return _bands(name, key, exposure, bins)
            key = with_missing_level(labels_of(name, *factorize(pd.Series(narrowed(key)))))
        return cls(name, key.codes.astype(np.intp), list(key.levels), key.ordered)


def groups_of(grouped: GroupTotals, bins: int) -> list[Groups]:
    return [Groups.of(name, key, grouped.totals["exposure"], bins) for name, key in grouped.keys.items()]


def is_nested(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether the rows of each `fine` code all have one `coarse` code, as a postcode's have one region.

    That says nothing if most rows have a code to themselves, or if there is only one coarse code.
    """
    of_each = np.full(int(fine.max(initial=0)) + 2, -2, np.intp)
    for rows in (slice(_FIRST_ROWS), slice(None)):
        of_each[fine[rows]] = coarse[rows]
        if (of_each[fine[rows]] != coarse[rows]).any():
            return False
    return bool(2 * np.count_nonzero(of_each > -2) <= len(fine) and coarse.min() < coarse.max())


def check_count(argument: str, value: object, least: int = 1) -> None:
    if not (is_whole(value) and value >= least):
        raise FormulaError(f"{argument}={value!r} must be a whole number of at least {least}.")


def atoms_named(by: str | Sequence[str], columns: Collection[str], most: int = 2) -> list[Atom]:
    texts = [by] if isinstance(by, str) else list(by) if isinstance(by, Collection) else []
    if not (1 <= len(texts) <= most and all(isinstance(text, str) for text in texts)):
        raise FormulaError(
            f"by= takes a column, a term such as 'cut(age, [25, 60])', or a list of up to {most}."
        )
    atoms = []
    for text in texts:
        try:
            atoms.append(Atom.parse(quote(text) if text in columns else text))
        except FormulaError as error:
            if "(" in text:
                raise
            raise DataError(f"The data has no column {text!r}. {suggest(text, columns)}") from error
    return atoms


def quantile_codes(x: np.ndarray, exposure: np.ndarray, bins: int) -> np.ndarray:
    """Codes that rise with x, in up to `bins` groups of about equal exposure. Equal values stay together."""
    _, places = np.unique_inverse(x)
    return _band_of_each(np.bincount(places, exposure), bins)[places]


def _band_of_each(exposures: np.ndarray, bins: int) -> np.ndarray:
    """The band of each distinct value, given the values' exposures from the lowest value up."""
    middles = (np.cumsum(exposures) - exposures / 2) / exposures.sum()
    bands = np.minimum((middles * bins).astype(int), bins - 1)
    return (np.cumsum(np.bincount(bands) > 0) - 1)[bands]


def _bands(name: str, x: np.ndarray, exposure: np.ndarray, bins: int) -> Groups:
    known = ~np.isnan(x)
    values, places = np.unique_inverse(x[known])
    bands = _band_of_each(np.bincount(places, exposure[known]), bins)
    lowest = values[np.diff(bands, prepend=-1) > 0]
    digits = next((n for n in range(3, 17) if len({f"{e:.{n}g}" for e in lowest}) == len(lowest)), 17)
    # The bands are cut at the rounded edges, so that the labels are exactly true.
    inner = np.unique([float(f"{edge:.{digits}g}") for edge in lowest[1:]])
    labels = band_labels(inner.tolist()) if len(inner) else ["all"]
    codes = np.where(known, np.searchsorted(inner, x, side="right"), len(labels))
    return Groups(name, codes, [*labels, MISSING_LEVEL])


def totals_by(groups: Sequence[Groups], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A row for each combination that occurs, in the order of the levels."""
    sizes = [len(group.labels) for group in groups]
    places, cells = pd.factorize(np.ravel_multi_index([group.codes for group in groups], sizes), sort=True)
    codes = np.unravel_index(cells, sizes)
    index = pd.MultiIndex([group.labels for group in groups], codes, names=[group.name for group in groups])
    table = pd.DataFrame({name: np.bincount(places, x) for name, x in columns.items()}, index)
    table.attrs["ordered"] = groups[0].ordered
    if "rows" in table and (table["rows"] % 1 == 0).all():
        table["rows"] = table["rows"].astype(int)
    return table if len(groups) > 1 else table.set_axis(index.get_level_values(0))


def for_plot(table: pd.DataFrame, kind: str, title: str, **details: object) -> pd.DataFrame:
    """Note on the table how `jaxglm.plot` is to draw it."""
    table.attrs.update(plot=kind, title=title, **details)
    return table
