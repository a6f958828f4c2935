"""A tariff's curves turned into look-up tables, one for each variable or interaction."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import MISSING_LEVEL, label
from jaxglm.data.short_floats import narrowed
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression, variable_of
from jaxglm.design.variables import band_labels
from jaxglm.errors import DataError, FormulaError, counted, suggest, warn
from jaxglm.pricing.plans.banding import MOST_BANDS, MOST_ROWS, Points, TooFine, edges_within
from jaxglm.pricing.plans.curve_groups import CurveGroup, curve_groups
from jaxglm.pricing.plans.jumps import has_comparison, just_below
from jaxglm.pricing.plans.keys import BANDS, STEPS, Key
from jaxglm.pricing.plans.likeness import Earlier
from jaxglm.pricing.plans.product import Product, unused_name
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff
from jaxglm.pricing.plans.unlisted import Unlisted, codes_on_grid, grid_codes, grid_shape
from jaxglm.spec.arguments import frozen, is_number

# A whole number with a wider range, such as a sum insured, is banded. So are those of a larger interaction.
_MOST_STEPS = 400
_MOST_STEPS_IN_ALL = 10_000
# So that rounding error cannot take a table past its tolerance.
_MARGIN = 1 - 1e-6
# A table with no relativity between these is rebased, so that it can be read and rounded.
_NEAR_ONE = (0.9, 1.1)


def tabulated(
    tariff: Tariff,
    book: Table,
    book_exposure: np.ndarray | None,
    tolerance: float,
    edges: Any,
    like: Tariff | None = None,
) -> tuple[Tariff, str]:
    """The tariff with look-up tables for its curves, and a line for its history.

    With `like`, the tables have the bands and bases of that earlier tariff, except where `edges` are given.
    """
    check_tolerance(tolerance)
    groups = {name: curve_groups(part.tables) for name, part in tariff.parts.items()}
    numbers = [number.name for found in groups.values() for group in found for number in group.numbers]
    by_hand = _checked_edges(edges, numbers)
    parts = {}
    notes = []
    earlier = like and Earlier(like)
    for component, part in tariff.parts.items():
        covered = part.covered(book)
        rows = book.without(~covered)
        exposure = None if book_exposure is None else book_exposure[covered]
        if groups[component] and not len(rows):
            raise DataError(
                f"No row of the book is charged for {component!r}, so its curves cannot be tabulated. Use a "
                "book in which some policies have that cover."
            )
        for group in groups[component]:
            given = {x: _bands(x, by_hand[x.name]) for x in group.numbers if x.name in by_hand}
            kept = _earlier_bands(earlier, component, group, rows, given) if earlier else {}
            tabulation = _Tabulation(group, rows, exposure, math.log1p(tolerance) * _MARGIN, given | kept)
            try:
                part, table, distance = tabulation.applied_to(part)
            except TooFine:
                raise FormulaError(
                    f"To stay within tolerance={tolerance:g}, the table {group.name!r} would need more than "
                    f"{MOST_BANDS:,} bands or {MOST_ROWS:,} rows. Allow a larger tolerance, or set its bands "
                    "with edges=."
                ) from None
            size = counted(len(table.listed), "row")
            notes.append(f"{tariff.title_of(component, group.name)} in {size}, within {distance:.2%}")
            if kept:
                notes[-1] += f", on the earlier bands of {' and '.join(x.name for x in kept)}"
            if group.goes_past(rows):
                notes[-1] += ", but flat past the ends of this book, where the curve went on"
                if any(map(has_comparison, group.numbers)):
                    warn(
                        f"The book has only a part of the values of {group.name!r}, and its table is flat "
                        "past them. A loading for other rows is lost: tabulate on a book that has some."
                    )
        parts[component] = part if exposure is None else _with_exposure(part, rows, exposure)
    tariff = replace(tariff, parts=parts, total=None)
    step = f"tabulated {'; '.join(notes) or 'no curves'}"
    if earlier:
        tariff, notes = earlier.with_bases(tariff)
        step = "; ".join([step, f"laid out like the earlier {earlier.tariff.name}", *notes])
    return tariff, step


def _earlier_bands(
    earlier: Earlier, component: str, group: CurveGroup, rows: Table, given: Collection[Expression]
) -> dict[Expression, Key]:
    """An earlier tariff's key for each number of a group that it has one for, but for those `given`."""
    variables = {*group.numbers, *(variable_of(key.expression) for key in group.factors)}
    return {
        number: key
        for number in group.numbers
        if number not in given and (key := earlier.bands(component, variables, number, number.numbers(rows)))
    }


def _with_exposure(part: Product, rows: Table, exposure: np.ndarray) -> Product:
    """The component with this book's exposure in every look-up table.

    A table from a severity model would otherwise show its claim counts.
    """
    tables = dict(part.tables)
    for name, table in part.tables.items():
        if not table.is_curve:
            cells = table.cells(rows, "error") if len(rows) else np.zeros(0, int)
            is_listed = cells >= 0
            totals = np.bincount(cells[is_listed], exposure[is_listed], len(table.values)).astype(float)
            tables[name] = replace(table, exposure=totals)
    return replace(part, tables=tables)


def check_tolerance(tolerance: Any) -> None:
    if not (is_number(tolerance) and 0 < tolerance < 1):
        raise FormulaError(f"tolerance={tolerance!r} must be a share between 0 and 1, such as 0.01 for 1%.")


def _checked_edges(edges: Any, numbers: Sequence[str]) -> dict[str, np.ndarray]:
    edges = frozen({} if edges is None else edges)
    if not isinstance(edges, Mapping):
        raise FormulaError("edges= takes a dict from variables to edges, such as {'age': [25, 40, 60]}.")
    for name, cuts in edges.items():
        if name not in numbers:
            raise FormulaError(
                f"edges= names {name!r}, which is in no curve of the plan. {suggest(name, numbers)}"
            )
        are_numbers = (
            isinstance(cuts, tuple) and cuts and all(is_number(x) and math.isfinite(x) for x in cuts)
        )
        if not (are_numbers and all(a < b for a, b in pairwise(cuts))):
            raise FormulaError(f"The edges of {name!r} must be rising numbers, such as [25, 40, 60].")
    return {name: np.array(cuts, float) for name, cuts in edges.items()}


@dataclass(frozen=True)
class _Tabulation:
    """The making of one table. `reach` is the log of the tolerance, which keys `by_hand` ignore."""

    group: CurveGroup
    rows: Table
    exposure: np.ndarray | None
    reach: float
    by_hand: Mapping[Expression, Key]

    @cached_property
    def _xs(self) -> list[np.ndarray]:
        return [number.finite_numbers(self.rows) for number in self.group.numbers]

    @cached_property
    def _codes(self) -> list[np.ndarray]:
        return [key.codes(self.rows) for key in self.group.factors]

    @cached_property
    def _weights(self) -> np.ndarray:
        """Each row's weight in its cell's mean: its exposure, or a tiny weight if it has none.

        So a cell in which no row has exposure still has a mean.
        """
        if self.exposure is None or not self.exposure.any():
            return np.ones(len(self.rows))
        return np.maximum(self.exposure, 1e-9 * self.exposure.max())

    def applied_to(self, part: Product) -> tuple[Product, RateTable, float]:
        """The component with the new table in place of the curves, that table, and its distance from them."""
        group = self.group
        table, absorbed, distance = self._look_up_table()
        table, divisor = _near_one(table)
        kept = [name for name in part.tables if name not in (*group.curves, *absorbed)]
        tables = {}
        for name, old in part.tables.items():
            if name in kept:
                tables[name] = old
            else:
                # It takes the place of the first table that it replaces.
                tables[unused_name(group.name, kept)] = table
        return replace(part, base_rate=part.base_rate * divisor, tables=tables), table, distance

    def _look_up_table(self) -> tuple[RateTable, list[str], float]:
        """The table, the plain tables that it has taken in, and its distance from the curves."""
        group = self.group
        keys = self._keys()
        if math.prod(len(key.levels) for key in (*keys, *group.factors)) > MOST_ROWS:
            raise TooFine
        middles = [self._middles(axis, key) for axis, key in enumerate(keys)]
        table, distance = self._table(keys, middles)
        table, absorbed = group.times_plain_tables(table, middles)
        table = self._with_new_levels(table, middles, absorbed)
        if group.listing not in (None, *absorbed) and not self._is_by_hand(0):
            return self._on_listed_values(table, absorbed), [*absorbed, str(group.listing)], 0.0
        return table, absorbed, distance

    def _with_new_levels(self, table: RateTable, middles: list[np.ndarray], absorbed: list[str]) -> RateTable:
        """The table without its empty levels, charging a new level what the tables that it replaces did."""
        shape = grid_shape(table.keys)
        grid = grid_codes(table.keys)
        xs = [middle[at] for middle, at in zip(middles, grid, strict=False)]
        codes = grid[len(xs) :]
        with np.errstate(over="ignore"):
            wanted = np.exp(self.group.log_relativity(xs, codes, "base", self._within_book(xs)))
        wanted = (wanted * self.group.plain_relativity(absorbed, xs, codes, "base")).reshape(shape)
        wanted[~((wanted > 0) & np.isfinite(wanted))] = np.nan
        # Whether the base level will do is judged at the bands' middles, and not on their means.
        own = wanted[(slice(-1),) * len(shape)].reshape(-1, 1)
        at_middles = np.where(np.isnan(table.values) | np.isnan(own), table.values, own)
        charging = replace(table, values=at_middles).trimmed().charging_unlisted(table.keys, wanted)
        return replace(charging, values=table.trimmed().values)

    def _on_listed_values(self, table: RateTable, absorbed: list[str]) -> RateTable:
        """A row for each value that a plain table lists. Any other takes `table` under unseen="base"."""
        group = self.group
        listing = group.plain[str(group.listing)]
        (key,) = listing.keys
        key = replace(key, levels=tuple(level for level in key.levels if level != MISSING_LEVEL))
        xs = [np.array(key.levels, float)]
        values = np.exp(group.log_relativity(xs, []))
        values *= group.plain_relativity([*absorbed, str(group.listing)], xs, [], "error")
        values[~((values > 0) & np.isfinite(values))] = np.nan
        exposure = np.full(len(values), np.nan)
        if self.exposure is not None:
            exposure = np.bincount(key.codes(self.rows), self.exposure, len(values))
        others = table.looked_up(codes_on_grid(table.keys), [], "base")
        others *= listing.looked_up(lambda _: np.array([-1]), [], "base")
        listed = RateTable((key,), values[:, None], exposure, unlisted=Unlisted(table.keys, others))
        return listed.trimmed()

    def _within_book(self, xs: list[np.ndarray]) -> list[np.ndarray]:
        return [np.clip(x, own.min(), own.max()) for x, own in zip(xs, self._xs, strict=True)]

    def _keys(self) -> list[Key]:
        """A key for each number: the bands given, a step for each whole number, or bands within reach."""
        numbers = self.group.numbers
        keys = {axis: self.by_hand[number] for axis, number in enumerate(numbers) if number in self.by_hand}
        for axis, bands in keys.items():
            _warn_if_one_band(bands, self._xs[axis])
        size = math.prod(len(key.levels) for key in (*keys.values(), *self.group.factors))
        for axis in sorted(set(range(len(numbers))) - set(keys), key=lambda axis: np.ptp(self._xs[axis])):
            key = self._steps(axis)
            if key is not None and size * len(key.levels) <= _MOST_STEPS_IN_ALL:
                keys[axis] = key
                size *= len(key.levels)
        if free := [axis for axis in range(len(numbers)) if axis not in keys]:
            required = [self.group.edges(axis) for axis in free]
            found = edges_within(self._points(free, keys), 2 * self.reach, required)
            keys |= {axis: self._found_bands(axis, cuts) for axis, cuts in zip(free, found, strict=True)}
        return [keys[axis] for axis in range(len(numbers))]

    def _steps(self, axis: int) -> Key | None:
        x = self._xs[axis]
        if np.ptp(x) >= _MOST_STEPS or (x % 1).any():
            return None
        # A band of another table may start outside the book's range.
        starts = np.ceil(self.group.edges(axis, is_whole=True))
        below = starts[:1] - 1 if (starts <= x.min()).any() else []
        steps = np.unique(np.concatenate([np.arange(x.min(), x.max() + 1), starts, below]))
        return Key(self.group.numbers[axis], STEPS, tuple(map(label, steps)))

    def _found_bands(self, axis: int, edges: np.ndarray) -> Key:
        number = self.group.numbers[axis]
        if len(edges):
            return _bands(number, edges)
        # One step stands for all values.
        return Key(number, STEPS, (label(_as_written(self._xs[axis]).min()),))

    def _is_by_hand(self, axis: int) -> bool:
        return self.group.numbers[axis] in self.by_hand

    def _followed_xs(self, keys: Mapping[int, Key]) -> list[np.ndarray]:
        """The points where the table must keep to the curves: the rows' values, or given bands' middles."""
        return [
            self._middles(axis, keys[axis])[keys[axis].band_at(x)] if self._is_by_hand(axis) else x
            for axis, x in enumerate(self._xs)
        ]

    def _points(self, free: list[int], keys: Mapping[int, Key]) -> Points:
        xs = self._followed_xs(keys)
        distinct = np.flatnonzero(~pd.DataFrame(dict(enumerate([*xs, *self._codes]))).duplicated())
        xs = [x[distinct] for x in xs]
        codes = [code[distinct] for code in self._codes]
        groups = np.zeros(len(distinct), int)
        for column in (*(xs[axis] for axis in keys), *codes):
            found, values = pd.factorize(column)
            groups = pd.factorize(groups * len(values) + found)[0]

        def at(some: np.ndarray, coordinates: list[np.ndarray]) -> np.ndarray:
            moved = dict(zip(free, coordinates, strict=True))
            places = [moved.get(axis, x[some]) for axis, x in enumerate(xs)]
            return self.group.log_relativity(places, [code[some] for code in codes])

        return Points(
            [_as_written(xs[axis]) for axis in free], groups, self.group.log_relativity(xs, codes), at
        )

    def _middles(self, axis: int, key: Key) -> np.ndarray:
        """The value that stands for each level of a number's key. Past the book it is the nearest to it."""
        x = self._xs[axis]
        if key.type != BANDS:
            steps = np.array(key.levels, float)
            return (
                np.where(steps < x.min(), np.r_[steps[1:] - 1, steps[-1]], steps) if len(steps) > 1 else steps
            )
        bands = key.band_at(x)
        weights = np.bincount(bands, self._weights, len(key.levels))
        lows, highs = np.array(list(key.intervals.values())).T
        last = np.r_[[just_below(high) for high in highs[:-1]], np.inf]
        empty = np.maximum(np.minimum(np.clip((lows + highs) / 2, x.min(), x.max()), last), lows)
        sums = np.bincount(bands, self._weights * x, len(key.levels))
        means = np.divide(sums, weights, out=empty.copy(), where=weights > 0)
        # Rounding must not take a mean out of its band.
        return np.where(key.band_at(means) == np.arange(len(means)), means, empty)

    def _table(self, keys: list[Key], middles: list[np.ndarray]) -> tuple[RateTable, float]:
        """Build the look-up table on these keys, and measure its distance from the curves.

        A cell has its rows' mean relativity, as far as the tolerance allows. An empty cell has the relativity
        at its middle.
        """
        group = self.group
        all_keys = (*keys, *group.factors)
        shape = [len(key.levels) for key in all_keys]
        grid = np.unravel_index(np.arange(math.prod(shape)), shape)
        xs = [middle[at] for middle, at in zip(middles, grid, strict=False)]
        logs = group.log_relativity(xs, list(grid[len(keys) :]), within_book=self._within_book(xs))

        cells = np.ravel_multi_index([*(key.codes(self.rows) for key in keys), *self._codes], shape)
        exact = group.log_relativity(self._xs, self._codes)
        is_all_by_hand = all(map(self._is_by_hand, range(len(keys))))
        followed = exact
        if not is_all_by_hand:
            followed = group.log_relativity(self._followed_xs(dict(enumerate(keys))), self._codes)
        by_cell = pd.Series(followed).groupby(cells)
        lowest, highest = by_cell.min(), by_cell.max()
        used = lowest.index.to_numpy()
        sums = np.bincount(cells, self._weights * np.exp(followed), len(logs))
        logs[used] = np.log(sums[used] / np.bincount(cells, self._weights)[used])
        if not is_all_by_hand:
            logs[used] = np.clip(logs[used], highest - self.reach, lowest + self.reach)

        with np.errstate(over="ignore"):
            values = np.exp(logs)
        values[~((values > 0) & np.isfinite(values))] = np.nan
        exposure = np.full(len(logs), np.nan)
        if self.exposure is not None:
            exposure = np.bincount(cells, self.exposure, len(logs))
        # Without an exposure, the numbers' bases are all that tells `rebase` where most of the book is.
        largest = np.unravel_index(np.argmax(np.bincount(cells, self._weights)), shape)
        based = [replace(key, base=key.levels[at]) for key, at in zip(keys, largest, strict=False)]
        table = RateTable((*based, *group.factors), values[:, None], exposure)
        return table, float(np.abs(np.expm1(logs[cells] - exact)).max())


def _bands(number: Expression, edges: np.ndarray) -> Key:
    return Key(number, BANDS, tuple(band_labels(edges.tolist())))


def _warn_if_one_band(bands: Key, x: np.ndarray) -> None:
    if np.ptp(x) and not np.ptp(bands.band_at(x)):
        warn(
            f"The edges of {bands.expression.name!r} put the whole book in one band, so it no longer moves "
            f"the rate. Its values run from {x.min():,.6g} to {x.max():,.6g}."
        )


def _as_written(x: np.ndarray) -> np.ndarray:
    """The values, as the decimals that they stand for if they came from a float32 column."""
    narrow = narrowed(x)
    return x if narrow is x else narrow.astype(str).astype(float)


def _near_one(table: RateTable) -> tuple[RateTable, float]:
    """The table, divided by a typical relativity if none is near 1, and that divisor."""
    values = table.values[table.listed, 0]
    if values.max() >= _NEAR_ONE[0] and values.min() <= _NEAR_ONE[1]:
        return table, 1.0
    exposure = table.exposure[table.listed]
    divisor = float(values[len(values) // 2 if np.isnan(exposure).all() else np.argmax(exposure)])
    return table.divided(divisor), divisor
