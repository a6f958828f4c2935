"""One table of a rating plan."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce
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
from jaxglm.pricing.plans.keys import BANDS, POINTS, TEXT, Key
from jaxglm.spec.arguments import is_number


@dataclass(frozen=True, eq=False)
class RateTable:
    """A row of `values` for each combination of the keys' levels, the last changing fastest; NaN if it has
    none.

    Without `variables` a row is one relativity. With them it is an origin for each variable and then the
    coefficients of a polynomial in their distances from it, whose exponential is the relativity.
    `default` is the relativity of any other level. `unseen` is that under unseen="base", if not the base's.
    `ranges` are those that the variables were fitted on, where they are known.
    """

    keys: tuple[Key, ...]
    values: np.ndarray
    exposure: np.ndarray
    variables: tuple[Expression, ...] = ()
    powers: tuple[tuple[int, ...], ...] = ()
    default: float | None = None
    unseen: float | None = None
    ranges: tuple[FittedRange | None, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(key.levels) for key in self.keys)

    @property
    def listed(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.values[:, 0]))

    @property
    def is_interpolated(self) -> bool:
        return any(key.type == POINTS for key in self.keys)

    @property
    def reads(self) -> dict[Expression, bool]:
        """Each expression, with whether it must have a value in every row."""
        return {key.expression: MISSING_LEVEL not in key.levels for key in self.keys} | dict.fromkeys(
            self.variables, True
        )

    def levels_of(self, cells: np.ndarray) -> list[list[str]]:
        """For each key, its level in each of the cells."""
        codes = np.unravel_index(cells, self.shape) if self.keys else ()
        return [np.array(key.levels, object)[own].tolist() for key, own in zip(self.keys, codes, strict=True)]

    def frame(self) -> pd.DataFrame:
        cells = self.listed
        names = [key.expression.name for key in self.keys]
        index = (
            pd.MultiIndex.from_arrays(self.levels_of(cells), names=names) if self.keys else pd.Index(["all"])
        )
        frame = pd.DataFrame(
            self.values[cells],
            index if len(names) > 1 else index.get_level_values(0),
            column_names(self.variables, self.powers),
        )
        return frame if np.isnan(self.exposure).all() else frame.assign(exposure=self.exposure[cells])

    def cells(self, table: Table, unseen: str) -> np.ndarray:
        """Each row's cell, or −1."""
        cells = np.zeros(len(table), np.intp)
        lacking = np.zeros(len(table), bool)
        for key in self.keys:
            codes = key.codes(table)
            if unseen == "base" and self.unseen is None and self.default is None:
                codes = np.where(codes < 0, key.position(key.base), codes)
            cells = cells * len(key.levels) + codes
            lacking = lacking | (codes < 0)
        return np.where(lacking, -1, cells)

    def relativity(self, name: str, table: Table, unseen: str = "error") -> np.ndarray:
        if self.is_interpolated:
            return np.interp(self.keys[0].expression.finite_numbers(table), *self.points)
        cells = self.cells(table, unseen)
        if self.variables:
            values = self.curve(cells, [variable.finite_numbers(table) for variable in self.variables])
        else:
            values = self.values[cells, 0]
        if (lacking := (cells < 0) | np.isnan(self.values[cells, 0])).any():
            otherwise = self.default or (self.unseen if unseen == "base" else None)
            if otherwise is None:
                self._refuse(name, table, lacking)
            for key in self.keys if self.default else ():
                if key.type == TEXT:
                    defaulted = key.expression.labels(table.without(~lacking)).levels
                    warn_of_look_alikes(f"the table {name!r}", key.levels, defaulted)
            values[lacking] = otherwise
        return values

    @property
    def points(self) -> np.ndarray:
        return np.array(sorted(zip(map(float, self.keys[0].levels), self.values[:, 0], strict=True))).T

    def as_line(self) -> RateTable:
        """An interpolated table as straight pieces.

        Unlike a curve's, their value is the relativity itself.
        """
        (x, y) = self.points
        expression = self.keys[0].expression
        values = np.column_stack([np.r_[x[0], x], np.r_[y[0], y], np.r_[0, np.diff(y) / np.diff(x), 0]])
        key = Key(expression, BANDS, tuple(band_labels(x.tolist())))
        return RateTable((key,), values, np.full(len(values), np.nan), (expression,), ((0,), (1,)))

    def curve(self, cells: np.ndarray, xs: list[Any]) -> np.ndarray:
        gaps = [x - self.values[cells, index] for index, x in enumerate(xs)]
        total = np.zeros(len(cells))
        for column, powers in enumerate(self.powers, len(xs)):
            total += self.values[cells, column] * math.prod(
                x**n for x, n in zip(gaps, powers, strict=True) if n
            )
        with np.errstate(over="ignore"):
            return np.exp(total)

    def _refuse(self, name: str, table: Table, lacking: np.ndarray) -> None:
        some = table.without(~lacking)
        found = [
            key.expression.numbers(some) if key.type == BANDS else some.frame.get(key.expression.name)
            for key in self.keys
        ]
        shown = dict.fromkeys(
            ":".join(map(label, own)) for own in zip(*(x[:1000] for x in found if x is not None), strict=True)
        )
        remedy = "Add it to the table, or use unseen='base' to rate it as the base level."
        table.refuse(
            lacking, f"The table {name!r} has no relativity for {quoted(shown) or 'the value'}", remedy
        )

    def divided(self, by: float) -> RateTable:
        others: dict[str, Any] = {
            name: x / by for name in ("default", "unseen") if (x := getattr(self, name))
        }
        if not self.variables:
            return replace(self, values=self.values / by, **others)
        constant = (0,) * len(self.variables)
        values = self.values.copy()
        powers = self.powers
        if constant not in powers:
            values = np.column_stack([values, 0 * values[:, 0]])
            powers = (*powers, constant)
        values[:, len(constant) + powers.index(constant)] -= math.log(by)
        return replace(self, values=values, powers=powers, **others)

    def rebased(self, name: str, level: Any) -> tuple[RateTable, float]:
        """With the relativity 1 at a level, or at a value of a curve's variable; and what was taken out."""
        expressions = list(self.reads)
        if (
            len(expressions) == 1
            and is_number(level)
            and (self.variables or self.keys[0].type in (BANDS, POINTS))
        ):
            x = np.array([float(level)])
            if self.is_interpolated:
                return self.divided(value := float(np.interp(x, *self.points)[0])), value
            cell = int(self.keys[0].band_at(x)[0]) if self.keys else 0
            if self.variables:
                return self.divided(value := float(self.curve(np.array([cell]), [x])[0])), value
            level = self.keys[0].levels[cell] if cell >= 0 else label(level)
        levels = level if isinstance(level, (tuple, list)) else (level,)
        if self.variables or len(levels) != len(self.keys):
            raise FormulaError(
                f"The table {name!r} cannot be rebased at {level!r}. Give a level for each of its factors."
            )
        codes = [key.position(label(own), is_number(own)) for key, own in zip(self.keys, levels, strict=True)]
        if min(codes) < 0 or math.isnan(
            value := float(self.values[np.ravel_multi_index(codes, self.shape), 0])
        ):
            raise FormulaError(
                f"The table {name!r} has no level {level!r}. {suggest(levels[0], self.keys[0].levels)}"
            )
        keys = tuple(replace(key, base=key.levels[code]) for key, code in zip(self.keys, codes, strict=True))
        return replace(self.divided(value), keys=keys), value

    def rounded(self, name: str, decimals: int) -> RateTable:
        if self.variables:
            return self
        others: dict[str, Any] = {
            n: round(x, decimals) for n in ("default", "unseen") if (x := getattr(self, n))
        }
        values = self.values.round(decimals)
        if (values == 0).any() or 0 in others.values():
            raise FormulaError(f"With {decimals} decimals a relativity of {name!r} would be 0. Keep more.")
        return replace(self, values=values, **others)

    def merges_with(self, other: RateTable) -> bool:
        kinds = [[(key.expression, key.type) for key in own.keys] for own in (self, other)]
        if self.variables or other.variables:
            plain = not (self.keys or other.keys or self.values[0, 0] or other.values[0, 0])
            return plain and self.variables == other.variables and self.powers == other.powers == ((1,),)
        return kinds[0] == kinds[1] and not self.is_interpolated

    def merged(self, name: str, other: RateTable) -> RateTable:
        """The product of two tables over the same variables."""
        if self.variables:
            # Both were fitted only where their ranges meet.
            known = [fitted for fitted in (*self.ranges, *other.ranges) if fitted]
            ranges = (reduce(FittedRange.shared_with, known),) if known else ()
            return replace(self, values=self.values + other.values, ranges=ranges)
        keys, *places = zip(*(a.joined(b) for a, b in zip(self.keys, other.keys, strict=True)), strict=True)
        (first, exposure), (second, more) = (
            own.on_keys(at) for own, at in zip((self, other), places, strict=True)
        )
        fallbacks = [own.fallback for own in (self, other)]
        merged = RateTable(
            keys,
            (first * second)[:, None],
            more if np.isnan(self.exposure).all() else exposure,
            default=self.default and other.default and self.default * other.default,
            unseen=fallbacks[0] and fallbacks[1] and fallbacks[0] * fallbacks[1],
        )
        if len(lost := np.flatnonzero((np.isnan(first) != np.isnan(second)) & (merged.exposure > 0))):
            warn(
                "Only one of the plans rates "
                f"{quoted(map(':'.join, zip(*merged.levels_of(lost), strict=True)))} in {name!r}, so their "
                "product does not. Group such levels in the data before fitting."
            )
        return merged._trimmed()

    def on_keys(self, places: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Relativities and exposures on other levels. The exposure of a band that is cut up is not known."""

        def regridded(x: np.ndarray, at: Any) -> np.ndarray:
            return np.pad(x.reshape(self.shape), (0, 1), constant_values=np.nan)[np.ix_(*at)].ravel()

        whole = [np.where(np.bincount(at + 1)[at + 1] == 1, at, -1) for at in places]
        values = regridded(self.values, places)
        return np.where(np.isnan(values), self.default or np.nan, values), regridded(self.exposure, whole)

    @property
    def fallback(self) -> float | None:
        base = self.keys[0].position(self.keys[0].base) if len(self.keys) == 1 else -1
        return self.default or self.unseen or (float(self.values[base, 0]) if base >= 0 else None)

    def _trimmed(self) -> RateTable:
        """Without the levels that have no cell."""
        used = [np.unique(codes) for codes in np.unravel_index(self.listed, self.shape)]
        if not len(self.listed):
            raise FormulaError(f"The plans have no level of {self.keys[0].expression.name!r} in common.")
        cells = np.arange(len(self.values)).reshape(self.shape)[np.ix_(*used)].ravel()
        keys = tuple(
            replace(k, levels=tuple(k.levels[i] for i in own)) for k, own in zip(self.keys, used, strict=True)
        )
        return replace(self, keys=keys, values=self.values[cells], exposure=self.exposure[cells])


def column_names(variables: tuple[Expression, ...], powers: tuple[tuple[int, ...], ...]) -> list[str]:
    names = [variable.name for variable in variables]

    def monomial(own: tuple[int, ...]) -> str:
        parts = [name + (f"^{n}" if n > 1 else "") for name, n in zip(names, own, strict=True) if n]
        return f"coefficient of {' * '.join(parts)}" if parts else "constant"

    return [*(f"origin of {name}" for name in names), *map(monomial, powers)] if names else ["relativity"]
