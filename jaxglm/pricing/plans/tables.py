"""One table of a rating plan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import MISSING_LEVEL, label
from jaxglm.data.table import Table
from jaxglm.design.comparisons import warn_of_look_alikes
from jaxglm.design.expression import Expression
from jaxglm.design.fitted_range import FittedRange
from jaxglm.design.variables import band_labels
from jaxglm.errors import FormulaError, quoted, suggest, warn
from jaxglm.pricing.plans.keys import BANDS, POINTS, TEXT, Key, finest
from jaxglm.pricing.plans.unlisted import CodesOf, Unlisted, codes_on_grid, grid_shape
from jaxglm.spec.arguments import is_number

# A refusal names the unknown levels of only this many rows, so that a large book fails quickly.
_MOST_ROWS_SEARCHED = 1000
# A table has a number for every combination of its keys' levels, so more would fill the memory.
MOST_CELLS = 20_000_000
# Rounding draws a warning if it moves a relativity by this share, and so many times as far as it can move 1.
_COARSE_SHARE = 0.05
_COARSE_TIMES = 10


@dataclass(frozen=True, eq=False)
class RateTable:
    """Relativities, or pieces of a curve, for each combination of the levels of some keys.

    Attributes:
        values: A row for each cell, with the last key changing fastest, and NaN in a cell that is not rated.
            Without `variables` a row is one relativity. With them it is an origin for each variable and then
            the coefficients of a polynomial in their distances from it, whose exponential is the relativity.
        exposure: By cell, and NaN where it is not known.
        powers: For each coefficient, the power of each variable.
        default: The relativity of any level that is not listed.
        unseen: The relativity of such a level under unseen="base", if it is not the base level's.
        ranges: Those that the variables were fitted on, where they are known.
        unlisted: Relativities under unseen="base" that neither `unseen` nor the base level gives.
    """

    keys: tuple[Key, ...]
    values: np.ndarray
    exposure: np.ndarray
    variables: tuple[Expression, ...] = ()
    powers: tuple[tuple[int, ...], ...] = ()
    default: float | None = None
    unseen: float | None = None
    ranges: tuple[FittedRange | None, ...] = ()
    unlisted: Unlisted | None = None

    @property
    def all_keys(self) -> tuple[Key, ...]:
        """Its own keys, and those of `unlisted`."""
        return (*self.keys, *(self.unlisted.keys if self.unlisted else ()))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(key.levels) for key in self.keys)

    @property
    def listed(self) -> np.ndarray:
        """The cells that have a relativity."""
        return np.flatnonzero(~np.isnan(self.values[:, 0]))

    @property
    def is_interpolated(self) -> bool:
        return any(key.type == POINTS for key in self.keys)

    @property
    def is_curve(self) -> bool:
        """Whether its relativities are computed, and not just looked up."""
        return bool(self.variables) or self.is_interpolated

    @property
    def reads(self) -> dict[Expression, bool]:
        """Each expression that the table reads, with whether it must have a value in every row."""
        return {key.expression: MISSING_LEVEL not in key.levels for key in self.keys} | dict.fromkeys(
            self.variables, True
        )

    def levels_of(self, cells: np.ndarray) -> list[list[str]]:
        """For each key, its level in each of the cells."""
        codes_by_key = np.unravel_index(cells, self.shape) if self.keys else ()
        return [
            np.array(key.levels, object)[codes].tolist()
            for key, codes in zip(self.keys, codes_by_key, strict=True)
        ]

    def frame(self) -> pd.DataFrame:
        """The table as users see it."""
        cells = self.listed
        names = [key.expression.name for key in self.keys]
        index = pd.Index(["all"])
        if self.keys:
            index = pd.MultiIndex.from_arrays(self.levels_of(cells), names=names)
        if len(names) == 1:
            index = index.get_level_values(0)
        frame = pd.DataFrame(self.values[cells], index, column_names(self.variables, self.powers))
        if self.default:
            frame.attrs["default"] = self.default
        return frame if np.isnan(self.exposure).all() else frame.assign(exposure=self.exposure[cells])

    def cells(self, table: Table, unseen: str) -> np.ndarray:
        """Each row's cell, or −1."""
        at_base = unseen == "base" and self.unseen is None and self.default is None
        return np.broadcast_to(self._cells(lambda key: key.codes(table), at_base), len(table))

    def _cells(self, codes_of: CodesOf, at_base: bool = False) -> np.ndarray:
        """The cells of some codes, or −1 where there is no relativity. `at_base` moves new levels there."""
        cells = np.zeros(1, np.intp)
        lacking = np.zeros(1, bool)
        for key in self.keys:
            codes = codes_of(key)
            if at_base:
                codes = np.where(codes < 0, np.intp(key.position(key.base)), codes)
            if codes.min(initial=0) < 0:
                lacking = lacking | (codes < 0)
                codes = np.maximum(codes, 0)
            cells = cells * len(key.levels) + codes
        if (is_empty := np.isnan(self.values[:, 0])).any():
            lacking = lacking | is_empty[cells]
        return np.where(lacking, -1, cells) if lacking.any() else cells

    def unlisted_relativity(self, unseen: str) -> float | None:
        """The relativity of a level that the table lacks, if it has one for that."""
        return self.default or (self.unseen if unseen == "base" else None)

    def looked_up(self, codes_of: CodesOf, xs: list[np.ndarray], unseen: str) -> np.ndarray:
        """The relativities at some codes and values of the variables, with NaN where there is none."""
        cells = self._cells(codes_of)
        values = self.at(cells, xs)
        if cells.min(initial=0) >= 0:
            return values
        otherwise: Any = self.unlisted_relativity(unseen) or np.nan
        if unseen == "base" and not self.default:
            if not self.unseen:
                at_base = self._cells(codes_of, at_base=True)
                otherwise = np.where(at_base < 0, np.nan, self.at(at_base, xs))
            if self.unlisted:
                stated = self.unlisted.at(codes_of)
                otherwise = np.where(np.isnan(stated), otherwise, stated)
        return np.where(cells < 0, otherwise, values)

    def relativity(self, name: str, table: Table, unseen: str = "error") -> np.ndarray:
        """Each row's relativity. `name` is the table's, for messages."""
        if self.is_interpolated:
            return np.interp(self.keys[0].expression.finite_numbers(table), *self.points)
        codes_of = cache(lambda key: key.codes(table))
        values = self.looked_up(codes_of, [x.finite_numbers(table) for x in self.variables], unseen)
        if np.isnan(values).any():
            self._refuse(name, table, np.isnan(values), unseen)
        if self.default and (lacking := self._cells(codes_of) < 0).any():
            for key in self.keys:
                if key.type == TEXT:
                    defaulted = key.expression.labels(table.without(~lacking)).levels
                    warn_of_look_alikes(f"the table {name!r}", key.levels, defaulted)
        return values

    @property
    def points(self) -> np.ndarray:
        """An interpolated table's points in rising order: a row of positions, and one of relativities."""
        return np.array(sorted(zip(map(float, self.keys[0].levels), self.values[:, 0], strict=True))).T

    def as_line(self) -> RateTable:
        """An interpolated table as straight pieces.

        Unlike a curve's, their value is the relativity itself.
        """
        x, y = self.points
        expression = self.keys[0].expression
        values = np.column_stack([np.r_[x[0], x], np.r_[y[0], y], np.r_[0, np.diff(y) / np.diff(x), 0]])
        key = Key(expression, BANDS, tuple(band_labels(x.tolist())))
        return RateTable((key,), values, np.full(len(values), np.nan), (expression,), ((0,), (1,)))

    def at(self, cells: np.ndarray, xs: list[np.ndarray]) -> np.ndarray:
        """Each row's relativity in its cell or its piece of the curve. `xs` has each variable's values."""
        if not self.variables:
            return self.values[cells, 0]
        distances = [x - self.values[cells, index] for index, x in enumerate(xs)]
        total = np.zeros(len(xs[0]))
        for column, powers in enumerate(self.powers, len(xs)):
            total += self.values[cells, column] * math.prod(
                x**n for x, n in zip(distances, powers, strict=True) if n
            )
        with np.errstate(over="ignore"):
            return np.exp(total)

    def _refuse(self, name: str, table: Table, lacking: np.ndarray, unseen: str) -> None:
        unrated = table.without(~lacking)
        by_key = [
            key.expression.numbers(unrated) if key.is_banded else unrated.frame.get(key.expression.name)
            for key in self.keys
        ]
        columns = [column[:_MOST_ROWS_SEARCHED] for column in by_key if column is not None]
        shown = dict.fromkeys(":".join(map(label, levels)) for levels in zip(*columns, strict=True))
        remedy = "Add it to the table, or map it to a listed level."
        if unseen != "base":
            remedy += " A plan's rate() also takes unseen='base', and `jaxglm predict` takes --unseen base."
        table.refuse(
            lacking, f"The table {name!r} has no relativity for {quoted(shown) or 'the value'}", remedy
        )

    def divided(self, by: float) -> RateTable:
        """The table with every relativity divided by a number."""
        default = self.default / by if self.default else None
        unseen = self.unseen / by if self.unseen else None
        if not self.variables:
            unlisted = self.unlisted and replace(self.unlisted, values=self.unlisted.values / by)
            return replace(self, values=self.values / by, default=default, unseen=unseen, unlisted=unlisted)
        constant = (0,) * len(self.variables)
        values = self.values.copy()
        powers = self.powers
        if constant not in powers:
            # The new coefficient is 0, but stays NaN in a cell that is not rated.
            values = np.column_stack([values, 0 * values[:, 0]])
            powers = (*powers, constant)
        values[:, len(constant) + powers.index(constant)] -= math.log(by)
        return replace(self, values=values, powers=powers, default=default, unseen=unseen)

    def rebased(self, name: str, level: Any) -> tuple[RateTable, float]:
        """The table with the relativity 1 at a level or at a value of its variable, and the divisor."""
        if (
            len(self.reads) == 1
            and is_number(level)
            and (self.variables or self.is_interpolated or self.keys[0].is_banded)
        ):
            x = np.array([float(level)])
            if self.is_interpolated:
                divisor = float(np.interp(x, *self.points)[0])
                return self.divided(divisor), divisor
            cell = int(self.keys[0].band_at(x)[0]) if self.keys else 0
            if self.variables:
                divisor = float(self.at(np.array([cell]), [x])[0])
                return self.divided(divisor), divisor
            level = self.keys[0].levels[cell] if cell >= 0 else label(level)
        if self.variables:
            raise FormulaError(
                f"The table {name!r} is a curve, and cannot be rebased at {level!r}. Give a number if it "
                "reads only one, or else call tabulate() first."
            )
        divisor = float(self.values[self.cell_of(name, level), 0])
        return self.divided(divisor), divisor

    def cell_of(self, name: str, level: Any) -> int:
        """The cell that a user names: by a level or, in an interaction, a tuple or text such as "3:M"."""
        levels = level if isinstance(level, (tuple, list)) else (level,)
        if len(self.keys) > 1 and isinstance(level, str):
            levels = level.split(":")
        if len(levels) != len(self.keys):
            raise FormulaError(
                f"The table {name!r} has no level {level!r}. Give a level for each of its factors, "
                f"{quoted(key.expression.name for key in self.keys)}."
            )
        codes = []
        for key, given in zip(self.keys, levels, strict=True):
            codes.append(key.position(label(given), is_number(given)))
            if codes[-1] < 0:
                part = f": its part {len(codes)} is of {key.expression.name!r}" if len(self.keys) > 1 else ""
                raise FormulaError(
                    f"The table {name!r} has no level {level!r}{part}. {suggest(given, key.levels)}"
                )
        cell = int(np.ravel_multi_index(codes, self.shape))
        if np.isnan(self.values[cell, 0]):
            raise FormulaError(f"The table {name!r} has no level {level!r}: it lacks that combination.")
        return cell

    def rounded(self, name: str, decimals: int) -> RateTable:
        if self.variables:
            return self
        default = round(self.default, decimals) if self.default else None
        unseen = round(self.unseen, decimals) if self.unseen else None
        values = self.values.round(decimals)
        unlisted = self.unlisted and replace(self.unlisted, values=self.unlisted.values.round(decimals))
        if (values == 0).any() or 0 in (default, unseen) or (unlisted and (unlisted.values == 0).any()):
            raise FormulaError(f"With {decimals} decimals a relativity of {name!r} would be 0. Keep more.")
        change = np.nanmax(np.abs(values / self.values - 1))
        if change > max(_COARSE_SHARE, _COARSE_TIMES * 10.0**-decimals / 2):
            warn(
                f"With {decimals} decimals a small relativity of {name!r} moves by {change:.0%}. Keep more "
                "decimals, or rebase the table at a lower level."
            )
        return replace(self, values=values, default=default, unseen=unseen, unlisted=unlisted)

    def merges_with(self, other: RateTable) -> bool:
        """Whether the product of the two tables can be written as one."""
        if self.variables or other.variables:
            # Only log-linear curves with no keys and an origin of 0.
            plain = not (self.keys or other.keys or self.values[0, 0] or other.values[0, 0])
            return plain and self.variables == other.variables and self.powers == other.powers == ((1,),)
        left, right = ([key.reading for key in table.keys] for table in (self, other))
        return left == right and not self.is_interpolated

    def merged(self, name: str, other: RateTable) -> RateTable:
        """The product of two tables over the same variables."""
        if self.variables:
            # Both were fitted only where their ranges meet.
            known = [fitted for fitted in (*self.ranges, *other.ranges) if fitted]
            ranges = (reduce(FittedRange.shared_with, known),) if known else ()
            return replace(self, values=self.values + other.values, ranges=ranges)
        keys = tuple(left.joined(right) for left, right in zip(self.keys, other.keys, strict=True))
        first, first_exposure = self._on_keys(keys)
        second, second_exposure = other._on_keys(keys)
        merged = RateTable(
            keys,
            (first * second)[:, None],
            second_exposure if np.isnan(self.exposure).all() else first_exposure,
            default=self.default * other.default if self.default and other.default else None,
        )
        lost = np.flatnonzero((np.isnan(first) != np.isnan(second)) & (merged.exposure > 0))
        if len(lost):
            levels = map(":".join, zip(*merged.levels_of(lost), strict=True))
            warn(
                f"Only one of the plans rates {quoted(levels)} in {name!r}, so their product does not. Group "
                "such levels in the data before fitting."
            )
        grid = finest([*keys, *self.all_keys, *other.all_keys])
        wanted = math.prod(table.looked_up(codes_on_grid(grid), [], "base") for table in (self, other))
        return merged.trimmed().charging_unlisted(grid, wanted)

    def charging_unlisted(self, keys: Sequence[Key], wanted: Any) -> RateTable:
        """The table, made to charge under unseen="base" what is `wanted` on an `Unlisted` grid of `keys`.

        It does so by its base level if it can, or else by one number, or else cell by cell.
        """
        codes_of = codes_on_grid(keys)
        wanted = np.where(self._cells(codes_of) < 0, np.broadcast_to(wanted, grid_shape(keys)), np.nan)
        for axis, key in enumerate(keys):
            if key.holds_every_value:
                np.moveaxis(wanted, axis, 0)[-1] = np.nan
        matters = ~np.isnan(wanted)
        for unseen in (None, *wanted[matters][-1:].tolist()):
            table = replace(self, unseen=unseen, unlisted=None)
            charged = np.broadcast_to(table.looked_up(codes_of, [], "base"), wanted.shape)
            if np.allclose(charged[matters], wanted[matters], rtol=1e-12, atol=0):
                return table
        return replace(table, unlisted=Unlisted(tuple(keys), wanted))

    def _on_keys(self, keys: Sequence[Key]) -> tuple[np.ndarray, np.ndarray]:
        """Relativities and exposures on finer keys. The exposure of a band that is cut up is not known."""
        places = [own.positions_of(key) for own, key in zip(self.keys, keys, strict=True)]

        def regridded(x: np.ndarray, at: Sequence[np.ndarray]) -> np.ndarray:
            return np.pad(x.reshape(self.shape), (0, 1), constant_values=np.nan)[np.ix_(*at)].ravel()

        uncut = [np.where(np.bincount(at + 1)[at + 1] == 1, at, -1) for at in places]
        values = regridded(self.values, places)
        return np.where(np.isnan(values), self.default or np.nan, values), regridded(self.exposure, uncut)

    def trimmed(self) -> RateTable:
        """The table without the levels that have no relativity in any cell."""
        if not self.keys:
            return self
        used = [np.unique(codes) for codes in np.unravel_index(self.listed, self.shape)]
        if not len(self.listed):
            raise FormulaError(f"The plans have no level of {self.keys[0].expression.name!r} in common.")
        cells = np.arange(len(self.values)).reshape(self.shape)[np.ix_(*used)].ravel()
        keys = tuple(
            replace(key, levels=tuple(key.levels[code] for code in codes))
            for key, codes in zip(self.keys, used, strict=True)
        )
        return replace(self, keys=keys, values=self.values[cells], exposure=self.exposure[cells])


def column_names(variables: tuple[Expression, ...], powers: tuple[tuple[int, ...], ...]) -> list[str]:
    """The headings of the columns of a table's `values`."""
    names = [variable.name for variable in variables]

    def monomial(exponents: tuple[int, ...]) -> str:
        parts = [name + (f"^{n}" if n > 1 else "") for name, n in zip(names, exponents, strict=True) if n]
        return f"coefficient of {' * '.join(parts)}" if parts else "constant"

    return [*(f"origin of {name}" for name in names), *map(monomial, powers)] if names else ["relativity"]
