"""How two fits' rates differ along each variable, from their predictions at the same points."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.analysis.effect_axes import Axis
from jaxglm.analysis.effect_grid import warn_if_not_of_the_mean
from jaxglm.analysis.grouping import for_plot, is_nested
from jaxglm.analysis.shared_axes import Policies, SharedAxes, terms_of
from jaxglm.data.labels import label
from jaxglm.data.opening import open_source
from jaxglm.data.table import Table
from jaxglm.design.expression import Expression
from jaxglm.design.terms import Term
from jaxglm.errors import DataError, warn
from jaxglm.models.fit import Fit
from jaxglm.results.result import Result
from jaxglm.spec.glm import MEAN

SIDES = ("before", "after")
_COLUMNS = ["term", "level", "exposure", *SIDES, "change", "status"]
# Without rows to say which of them occur, no more combinations of levels than this are listed.
_MOST_CELLS = 1_000_000
# Columns of the frames of points. No axis can have these names.
_WEIGHT = 0
_POINT = 1


def movement_table(before: Fit, after: Fit, data: Any) -> pd.DataFrame:
    data = None if data is None else open_source(data).remembering()
    books = list(filter(None, [Policies.of(before, data, after), Policies.of(after, data, before)]))
    tables = {side: fit.table() for side, fit in zip(SIDES, (before, after), strict=True)}
    parts = []
    curves = []
    slopes = []
    conditions: dict[str, str] = {}
    held: dict[str, Any] = {}
    for rates in rates_by_predictor(before, after, books):
        parts += [rates.along(names, tables) for names in rates.groups]
        parts.append(_from_tables(rates.slopes, tables))
        curves += [rates.prefix + name for name, axis in rates.shared.axes.items() if axis.is_numeric]
        slopes += rates.slopes
        conditions |= {rates.term_of(names): rates.condition(names) for names in rates.groups}
        held |= {rates.prefix + name: value for name, value in rates.held_values.items()}
    parts.append(_from_tables(scalar_names(before, after), tables))
    table = pd.concat([part for part in parts if len(part)])[_COLUMNS].rename_axis("parameter")
    measure = "relativity" if tables["after"]["relativity"].notna().any() else "effect"
    details = {"curves": curves, "slopes": slopes, "conditions": conditions, "held": held, "measure": measure}
    return for_plot(table, "movement", "How each variable's rates moved", **details)


def rates_by_predictor(before: Fit, after: Fit, books: list[Policies]) -> Iterator[Rates]:
    """The rates of each predictor that either fit has. The first book that can sets a number's points."""
    fits = dict(zip(SIDES, (before, after), strict=True))
    for predictor in {**before.result.effects, **after.result.effects}:
        results = {side: fit.result for side, fit in fits.items() if predictor in fit.result.effects}
        for result in results.values():
            warn_if_not_of_the_mean(result, predictor)
        has_offsets = predictor == MEAN and before.result.is_glm and after.result.is_glm
        offsets = _differing_offsets(before.result, after.result, books) if has_offsets else []
        yield Rates(SharedAxes(list(results.values()), predictor, books, offsets), results)


def scalar_names(*fits: Fit) -> list[str]:
    """The listed parameters that are no coefficients, in any of the fits."""
    listed = (fit.result.estimates.index[fit.result.coefficient_count :] for fit in fits)
    return list(dict.fromkeys(name for names in listed for name in names))


def _differing_offsets(one: Result, other: Result, books: list[Policies]) -> list[Expression]:
    """What the offsets read, unless they are the same in both fits and so move nothing."""
    if one.glm.offsets == other.glm.offsets:
        return []

    def with_exposure(result: Result, table: Table) -> np.ndarray | float:
        exposure = result.roles.named.get("exposure")
        return result.roles.offset(table, "base") + (np.log(exposure.numbers(table)) if exposure else 0.0)

    for book in books:
        if book.has([*one.roles.columns, *other.roles.columns]):
            with suppress(DataError), np.errstate(all="ignore"):
                plain = [result.roles.offset(book.table, "base") for result in (one, other)]
                totals = [with_exposure(result, book.table) for result in (one, other)]
                is_same = any(np.allclose(x, y, rtol=0, atol=1e-12) for x, y in (plain, totals))
                return [] if is_same else [*one.roles.offsets_read(), *other.roles.offsets_read()]
    warn(
        "movement leaves out the offsets, which may differ between the fits. To count them, pass rows that "
        "both fits can rate as data=."
    )
    return []


def _from_tables(names: Sequence[str], tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The rows of parameters that mean the same in both fits."""
    one, other = (table.reindex(list(dict.fromkeys(names))) for table in tables.values())
    change = other["estimate"] - one["estimate"]
    is_log = one["relativity"].notna() | other["relativity"].notna()
    return pd.DataFrame(
        {
            "term": one.index,
            "level": "",
            "exposure": np.nan,
            "before": one["relativity"].fillna(one["estimate"]),
            "after": other["relativity"].fillna(other["estimate"]),
            "change": change.where(~is_log, np.expm1(change.where(is_log))),
            "status": other["status"].fillna("dropped"),
        }
    )


class Spread(NamedTuple):
    """Policies with a value on every axis, the place of the point that each stands for, and its weight."""

    policies: pd.DataFrame
    places: np.ndarray
    weights: np.ndarray
    is_tied: bool

    def mean(self, eta: np.ndarray, is_log: bool) -> np.ndarray:
        """The predictor at each point, from those of its policies."""
        if not self.is_tied:
            return eta
        with np.errstate(all="ignore"):
            totals = np.bincount(self.places, self.weights * (np.exp(eta) if is_log else eta))
            mean = totals / np.bincount(self.places, self.weights)
            return np.log(mean) if is_log else mean


@dataclass(frozen=True)
class Rates:
    """One predictor of the fits that have it."""

    shared: SharedAxes
    results: dict[str, Result]

    @property
    def prefix(self) -> str:
        return self.shared.results[0].spec.prefix(self.shared.predictor)

    @property
    def is_log(self) -> bool:
        return self.shared.results[0].spec.is_log(self.shared.predictor)

    @cached_property
    def all_groups(self) -> list[tuple[str, ...]]:
        """The sets of axes: none for the intercept, each by itself, and those of each interaction."""
        shared = self.shared
        found = [(), *((name,) for name in shared.axes), *(offset.columns for offset in shared.offsets)]
        for term in shared.terms:
            found.append(tuple({name: None for each in term.variables for name in shared.names_of(each)}))
        groups: dict[frozenset[str], tuple[str, ...]] = {}
        for names in found:
            groups.setdefault(frozenset(names), names)
        return list(groups.values())

    @cached_property
    def groups(self) -> list[tuple[str, ...]]:
        """The sets of axes to list. A line that both fits have is told in full by its slope."""
        lines = [term for term in self._lines if sum(other.name == term.name for other in self._lines) > 1]
        told = {frozenset(self.shared.names_of(term.variables[0])) for term in lines}
        return [names for names in self.all_groups if frozenset(names) not in told]

    @property
    def slopes(self) -> list[str]:
        return [self.prefix + term.name for term in self._lines]

    @cached_property
    def _lines(self) -> list[Term]:
        """The straight lines that are all that reads their columns, so that a slope is the whole effect."""
        terms = self.shared.terms
        in_offsets = {name for offset in self.shared.offsets for name in offset.columns}
        return [
            term
            for term in terms
            if len(term.variables) == len(term.numerics) == 1
            and not (term.numerics[0].curve or term.columns_read & in_offsets)
            and all(other.name == term.name for other in terms if other.columns_read & term.columns_read)
        ]

    @cached_property
    def _books(self) -> list[pd.DataFrame]:
        """Each book's points and their exposure."""
        books = [self.shared.points_of(book) for book in self.shared.books]
        for points, book in zip(books, self.shared.books, strict=True):
            points[_WEIGHT] = book.exposure
        return books

    @cached_property
    def _nestings(self) -> tuple[pd.DataFrame, list[tuple[str, str]]]:
        """The book with the most axes, and each pair of them where the first settles the second."""
        book = max(self._books, key=lambda points: points.shape[1], default=pd.DataFrame({_WEIGHT: []}))
        codes = {name: pd.factorize(book[name])[0] for name in book.columns.drop(_WEIGHT)}
        # An amount with many values may tell one policy from another, but that ties nothing to it.
        fine = [name for name in codes if codes[name].max() < len(self.shared.axes[name].points)]
        return book, [(a, b) for a in fine for b in codes if a != b and is_nested(codes[a], codes[b])]

    @cached_property
    def _held(self) -> dict[str, float]:
        """Where each axis is held while others move. A region is that of the postcode which is held."""
        held = {name: self.shared.reference(name) for name in self.shared.axes}
        book, pairs = self._nestings
        for fine, coarse in pairs:
            if len(values := book.loc[book[fine] == held[fine], coarse].dropna()):
                held[coarse] = values.iloc[0]
        return held

    @cached_property
    def held_values(self) -> dict[str, Any]:
        """The level or value at which each variable is held. A level with no experience is None."""
        return {name: self._value(name, at) for name, at in self._held.items()}

    def term_of(self, names: tuple[str, ...]) -> str:
        return self.prefix + (":".join(names) or "Intercept")

    def condition(self, names: tuple[str, ...]) -> str:
        """Where the axes that interact with these are held, in words."""
        others = {name: None for group in self.groups if set(group) & set(names) for name in group}
        return self.held_at([name for name in others if name not in names])

    def held_at(self, names: Sequence[str]) -> str:
        """Where these axes are held, in words."""
        return self._in_words({name: self.held_values[name] for name in names})

    def base_of(self, names: Sequence[str]) -> str:
        """The point that the rates along these axes are measured from, in words."""
        return self._in_words({name: self._value(name, self.shared.reference(name)) for name in names})

    def _value(self, name: str, at: float) -> Any:
        axis = self.shared.axes[name]
        return axis.shown([at]).tolist()[0] if axis.is_numeric else (*axis.points, None)[int(at)]

    @staticmethod
    def _in_words(held: dict[str, Any]) -> str:
        return " and ".join(
            f"a new {name}" if x is None else f"{name} = {f'{x:.6g}' if isinstance(x, float) else label(x)}"
            for name, x in held.items()
        )

    def points(self, names: tuple[str, ...]) -> tuple[dict[str, Axis], pd.DataFrame]:
        """Some axes, and the points to show along them. The last point is the reference."""
        shared = self.shared
        axes = {n: shared.with_points(n, len(names)) if names[1:] else shared.axes[n] for n in names}
        reference = pd.DataFrame([{name: shared.reference(name) for name in names}])
        return axes, pd.concat([self._grid(axes), reference], ignore_index=True)

    def labels(self, grid: pd.DataFrame, axes: dict[str, Axis]) -> tuple[list[str], list[str]]:
        """The name of each point as a fit's table would have it, and its levels alone."""
        texts = [_texts(axis, grid[name].to_numpy()) for name, axis in axes.items()]
        cells = list(zip(*texts, strict=True)) or [()]
        names = [self.prefix + (":".join(map("{}[{}]".format, axes, cell)) or "Intercept") for cell in cells]
        return names, [":".join(cell) for cell in cells]

    def along(self, names: tuple[str, ...], tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        """The table's rows for some axes."""
        axes, points = self.points(names)
        grid = points.iloc[:-1]
        effects = self._predictors(points, axes)
        with np.errstate(invalid="ignore"):
            effects = effects.iloc[:-1] - (effects.iloc[-1] if names else 0.0)
        effects.index, levels = self.labels(grid, axes)
        stated = {side: table.reindex(effects.index) for side, table in tables.items()}
        exposure = stated["before"]["exposure"].fillna(stated["after"]["exposure"])
        is_dropped = effects["after"].isna() | (not self.is_read("after", names))
        back, changed = (np.exp, np.expm1) if self.is_log else (np.asarray, np.asarray)
        with np.errstate(all="ignore"):
            columns = {side: back(effects[side] + _anchor(effects[side], stated[side])) for side in SIDES}
            change = changed(effects["after"] - effects["before"])
        return pd.DataFrame(
            {
                "term": self.term_of(names),
                "level": levels,
                "exposure": exposure.where(exposure.notna(), self.exposure(grid, axes)),
                **columns,
                "change": change,
                "status": stated["after"]["status"].fillna(is_dropped.map({True: "dropped", False: ""})),
            },
            effects.index,
        )

    def is_read(self, side: str, names: tuple[str, ...]) -> bool:
        """Whether one of a fit's terms or offsets reads all these axes."""
        if side not in self.results:
            return False
        result = self.results[side]
        read = [
            {name for variable in term.variables for name in self.shared.names_of(variable)}
            for term in terms_of(result, self.shared.predictor)
        ]
        if self.shared.offsets:
            read.append({name for offset in result.roles.offsets_read() for name in offset.columns})
        return any(set(names) <= each for each in read)

    def _grid(self, axes: dict[str, Axis]) -> pd.DataFrame:
        """Each number's points by each combination of levels that occurs. Numbers change fastest."""
        factors = [name for name, axis in axes.items() if not axis.is_numeric]
        sides = [
            pd.DataFrame({name: axis.points if axis.is_numeric else np.arange(float(len(axis.points)))})
            for name, axis in axes.items()
        ]
        seen = [book[factors].drop_duplicates() for book in self._books if set(factors) <= set(book.columns)]
        if len(factors) > 1 and seen:
            sides = [side for side in sides if side.columns[0] not in factors]
            sides.append(pd.concat(seen).dropna().drop_duplicates())
        elif len(factors) > 1 and math.prod(map(len, sides)) > _MOST_CELLS:
            raise DataError(
                f"movement needs rows to tell which levels of {':'.join(factors)} occur. Pass them as data=."
            )
        grid = reduce(lambda left, right: left.merge(right, "cross"), sides, pd.DataFrame(index=[0]))
        order = [*factors[::-1], *(name for name in reversed(axes) if name not in factors)]
        return grid.sort_values(order, ignore_index=True)

    def exposure(self, grid: pd.DataFrame, axes: dict[str, Axis]) -> np.ndarray:
        """The exposure that is nearest to each point, in the first book that has these axes."""
        book = next((book for book in self._books if set(axes) <= set(book.columns)), None)
        if book is None or not axes:
            return np.full(len(grid), np.nan if book is None else book[_WEIGHT].sum())
        nearest = book[[*axes, _WEIGHT]].dropna()
        for name, axis in axes.items():
            if axis.is_numeric:
                nearest[name] = axis.points[axis.places(nearest[name].to_numpy())]
        totals = nearest.groupby(list(axes), as_index=False).sum()
        return grid.merge(totals, "left", list(axes))[_WEIGHT].fillna(0.0).to_numpy()

    def spread(self, points: pd.DataFrame, axes: dict[str, Axis]) -> Spread:
        """The policies that stand for some points of these axes.

        Other axes are held, unless they are nested with these. A postcode then takes its region with it,
        and a region is the mean of its postcodes by exposure.
        """
        book, pairs = self._nestings
        # A number whose points are not its own values matches no rows.
        exact = [n for n in axes if n in book and book[n].nunique() <= len(axes[n].points)]
        tied = {b: a for pair in pairs for a, b in (pair, pair[::-1]) if a in exact and b not in axes}
        count = len(points)
        points = points.copy()
        points[_POINT] = np.arange(count)
        if tied:
            on = list(dict.fromkeys(tied.values()))
            points = points.merge(book.groupby([*on, *tied], as_index=False)[[_WEIGHT]].sum(), "left", on)
        points = points.reindex(columns=[*self._held, _POINT, _WEIGHT]).fillna(self._held).fillna(1.0)
        return Spread(points, points[_POINT].to_numpy(), points[_WEIGHT].to_numpy(), bool(tied))

    def _predictors(self, points: pd.DataFrame, axes: dict[str, Axis]) -> pd.DataFrame:
        """Each fit's predictor at some points of these axes."""
        spread = self.spread(points, axes)
        means = {
            side: spread.mean(self.shared.predictor_at(result, spread.policies), self.is_log)
            for side, result in self.results.items()
        }
        return pd.DataFrame(means, columns=list(SIDES), dtype=float)


def _anchor(effects: pd.Series, stated: pd.DataFrame) -> float:
    """What puts a factor's effects on the scale of its `fixed` levels, which leave it no base."""
    gaps = (stated["estimate"] - effects)[(stated["status"] == "fixed") & ~stated["term"].str.contains(":")]
    return float(gaps.iloc[0]) if len(gaps) else 0.0


def _texts(axis: Axis, values: np.ndarray) -> list[str]:
    if not axis.is_numeric:
        return np.array(axis.points, object)[values.astype(int)].tolist()
    return [f"{x:.12g}" if isinstance(x, float) else label(x) for x in axis.shown(values)]
