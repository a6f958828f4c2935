"""A tariff set beside today's rates and the claims, table by table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import Groups, is_nested, totals_by
from jaxglm.data.source import Source, View
from jaxglm.design.expression import Expression, variable_of
from jaxglm.errors import collecting_warnings
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.curve_groups import CurveGroup
from jaxglm.pricing.plans.impact import Impact, change_between, impact_between
from jaxglm.pricing.plans.keys import BANDS, NUMBER, TEXT, Key
from jaxglm.pricing.plans.observed import claim_limits, squared_residuals
from jaxglm.pricing.plans.rated import Rated
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.pricing.plans.tariff import Tariff

NOT_LISTED = "(not listed)"
# The column of the relativities that the new premiums imply once they are limited.
LIMITED = "after limits"
# A curve is shown in this many bands of each number, and a table with no more in its own.
_CURVE_BANDS = 20
# An amount with more values may tell one policy from another, but that ties no other column to it.
_FEW_VALUES = 150
# How far today's own relativities may be from those that its premiums imply: as a root mean square, and
# in any one level.
_MOST_GAP = 0.05
_WIDEST_GAP = 0.1
# A number with many values is cut into so many segments.
_SEGMENTS = 10


@dataclass(frozen=True)
class Review:
    """A book under a new tariff and, where they are known, under today's and with its `actual` claims."""

    book: Book
    new: Rated
    today: Rated | None
    actual: np.ndarray | None
    actual_name: str | None = None

    @classmethod
    def of(
        cls,
        book: Book,
        tariff: Tariff,
        against: Tariff | None,
        exposure: str | None,
        actual: str | None = None,
        unseen: str = "error",
    ) -> Review:
        today = None if against is None else Rated.of(against, book, exposure, unseen)
        claims = None if actual is None else book.amounts("actual", actual)
        return cls(book, Rated.of(tariff, book, exposure, unseen), today, claims, actual)

    def of_parts(self, names: Iterable[str]) -> Review:
        """The book under some of the tariff's products alone, with no limits, today's rates or claims."""
        tariff = self.new.tariff
        parts = {name: tariff.parts[name] for name in names}
        return Review(self.book, self.new.under(Tariff(parts, (), tariff.missing)), None, None)

    def within(self, is_kept: np.ndarray) -> Review:
        """The review of some of the rows."""
        if is_kept.all():
            return self

        def cut(rated: Rated) -> Rated:
            rows = rated.rows.without(~is_kept)
            return replace(
                rated, rows=rows, exposure=rated.exposure[is_kept], unlimited=rated.unlimited[is_kept]
            )

        book = replace(self.book, source=_SomeRows(self.book.source, is_kept))
        actual = None if self.actual is None else self.actual[is_kept]
        return Review(book, cut(self.new), self.today and cut(self.today), actual, self.actual_name)

    @cached_property
    def covered(self) -> Review:
        """The review of the rows that some component charges."""
        return self.within(self.new.unlimited > 0)

    def rated_by(self, variables: Iterable[Expression]) -> Review:
        """The review of the rows whose rates read these variables. Only those rows need have their values."""
        is_kept = np.ones(len(self.book), bool)
        for variable in variables:
            is_kept &= self._readers[variable]
        return self.within(is_kept)

    @cached_property
    def _readers(self) -> dict[Expression, np.ndarray]:
        """For each variable, the rows in which the new tariff or today's reads it."""
        readers: dict[Expression, np.ndarray] = {}
        for rated in self._rated:
            # A tariff that the limits are set against is read only in the rows that have some cover.
            has_cover = rated.unlimited > 0
            rows = rated.rows.without(~has_cover)
            for part in (part for tariff in rated.tariff.nested() for part in tariff.parts.values()):
                is_charged = has_cover.copy()
                is_charged[has_cover] = part.covered(rows)
                for variable in (variable_of(read) for table in part.tables.values() for read in table.reads):
                    readers[variable] = readers.get(variable, np.zeros(len(self.book), bool)) | is_charged
        return readers

    @cached_property
    def is_held(self) -> np.ndarray:
        """Whether a limit sets each row's rate."""
        new = self.new
        return new.tariff.held(new.unlimited, new.rows, new.unseen) != new.unlimited

    @cached_property
    def impact(self) -> Impact:
        assert self.today is not None
        return impact_between(self.today.rates, self.new.rates, self.book, self.new.exposure)

    @property
    def variables(self) -> list[Expression]:
        """The variables that the new tariff or today's rates by."""
        return list(self._readers)

    def segments_of(self, variable: Expression) -> str:
        """The term by which to group a variable: the new tariff's bands if they are few, or the variable."""
        for table in self.new.tariff.tables.values():
            key = table.keys[0] if len(table.keys) == 1 and not table.is_curve else None
            if (
                key
                and key.type == BANDS
                and key.expression == variable
                and 1 < len(key.intervals) <= _CURVE_BANDS
            ):
                edges = sorted(low for low, _ in key.intervals.values())[1:]
                return f"cut({variable.source}, {edges})"
        return variable.source

    def impact_by_variable(self) -> pd.DataFrame:
        """The impact on the whole book, and then on each level or band of each variable."""
        overall = self.impact.summary().to_frame("all").T.iloc[:, :7]
        tables = {"all": overall} | {name: rated.impact.by(term) for name, term, rated in self._segmentations}
        return pd.concat(tables, names=["variable", "level"]).astype({"rows": int})

    def segments(self) -> pd.DataFrame:
        """The `exposure`, the `new` premium and any of `today` in each level or band of each variable."""
        tables = {}
        for name, term, rated in self._segmentations:
            exposure = rated.new.exposure
            sums = {"exposure": exposure, "new": exposure * rated.new.rates}
            if rated.today is not None:
                sums["today"] = exposure * rated.today.rates
            tables[name] = rated.book.totals(term, _SEGMENTS, sums)
        return pd.concat(tables, names=["variable", "level"]) if tables else pd.DataFrame()

    @cached_property
    def _segmentations(self) -> list[tuple[str, str, Review]]:
        """Each variable's name, the term that groups it, and the rows that it rates."""
        found = [(each.name, self.segments_of(each), self.rated_by([each])) for each in self.variables]
        # Who has an optional cover is a segment too. Only a part's last condition is known in every row.
        covers = {
            last
            for each in self._rated
            for part in each.tariff.parts.values()
            for last in part.conditions[-1:]
        }
        for cover in sorted(covers.difference(self.variables), key=lambda each: each.name):
            found.append((cover.name, cover.source if cover.column else f"I({cover.source})", self))
        return [(name, term, rated) for name, term, rated in found if rated.new.exposure.any()]

    def by_level(self, name: str, table: RateTable) -> pd.DataFrame:
        """The `exposure` and `relativity` in each level of a table, beside what can be compared with that.

        One component of a sum has nothing beside it, as the claims and today's rates are those of them all.
        """
        tariff = self.new.tariff
        if len(tariff.parts) > 1:
            owners = {
                tariff.title_of(key, each): key for key, part in tariff.parts.items() for each in part.tables
            }
            return self.of_parts([owners[name]]).by_level(name, table)
        if self.covered is not self:
            return self.covered.by_level(name, table)
        new = self.new
        with collecting_warnings():
            weight = new.exposure * new.unlimited / table.relativity(name, new.rows, new.unseen)
            return self._compared(table, weight, self._stated_today(table))

    def sum_by_level(self, table: RateTable) -> pd.DataFrame:
        """As `by_level`, for all the components together: a level's mean rate over that of the book."""
        new = self.new
        return self._compared(table, new.exposure * np.average(new.unlimited, weights=new.exposure), None)

    def _compared(self, table: RateTable, weight: np.ndarray, stated: np.ndarray | None) -> pd.DataFrame:
        """Set a factor of each row's whole rate beside the limited rates, today's and the claims.

        Each of those is shown as the relativity that would give a level its share of them. Today's is the
        `stated` one, if that tells much the same. `weight` is the premium at a relativity of 1, by which all
        of them are to be averaged, and `change` is that of the premium which is charged. `lower` and `upper`
        are the limits of the `observed` relativity, and `variance` is that of it times the weight.
        """
        new = self.new
        premium = new.exposure * new.unlimited
        charged = new.exposure * new.rates
        sums = {"exposure": new.exposure, "weight": weight, "relativity": premium}
        if self.is_held.any():
            sums[LIMITED] = _scaled_to(charged, premium)
        if self.today is not None:
            sums["today"] = _scaled_to(new.exposure * self.today.rates, premium)
        if stated is not None:
            sums["stated"] = sums["weight"] * stated
        if self.actual is not None:
            sums["observed"] = _scaled_to(self.actual, premium)
        groups = self._groups(table)
        levels = _averaged(totals_by(groups, sums))
        if self.actual is not None:
            cells = np.ravel_multi_index(
                [each.codes for each in groups], [len(each.labels) for each in groups]
            )
            squares = squared_residuals(pd.factorize(cells)[0], sums["observed"], premium)
            levels["variance"] = totals_by(groups, {"variance": squares})["variance"]
            levels["lower"], levels["upper"] = observed_limits(levels, levels)
        if self.today is not None:
            paid = totals_by(groups, {"new": charged, "today": new.exposure * self.today.rates})
            levels["change"] = change_between(paid["today"], paid["new"])
        levels.attrs["is_implied"] = stated is None or not _describes_premiums(levels)
        if not levels.attrs["is_implied"]:
            levels["today"] = levels["stated"]
            if LIMITED in levels:
                # Measured from today's own table, so that the gap between the two is the change that is paid.
                levels[LIMITED] = levels["today"] * (1 + levels["change"])
            for column in levels.columns.intersection([LIMITED, "today"]):
                levels[column] *= _to_base(levels["relativity"], levels[column], levels["weight"])
        return levels.drop(columns="stated", errors="ignore")

    def others_reading(self, table: RateTable, tariff: Tariff) -> dict[str, RateTable]:
        """The tariff's other tables that read one of this table's columns, or one that is nested with it."""
        return {
            name: other
            for name, other in tariff.tables.items()
            if not (other is table and tariff is self.new.tariff)
            and any(self._go_together(*pair) for pair in product(_columns(table), _columns(other)))
        }

    def _go_together(self, one: str, other: str) -> bool:
        return one == other or self._lies_within(one, other) or self._lies_within(other, one)

    def _lies_within(self, fine: str, coarse: str) -> bool:
        keys = (key for rated in self._rated for table in rated.tariff.tables.values() for key in table.keys)
        has_levels = any(key.expression.column == fine and key.type in (TEXT, NUMBER) for key in keys)
        codes = self._codes
        return (has_levels or codes[fine].max() < _FEW_VALUES) and is_nested(codes[fine], codes[coarse])

    @property
    def _rated(self) -> list[Rated]:
        return [rated for rated in (self.new, self.today) if rated is not None]

    @cached_property
    def _codes(self) -> dict[str, np.ndarray]:
        """Each row's code in each column that a table reads."""
        return {
            name: rated.rows.factorized(name)[0]
            for rated in self._rated
            for table in rated.tariff.tables.values()
            for name in _columns(table)
        }

    def _stated_today(self, table: RateTable) -> np.ndarray | None:
        """Each row's relativity in today's own tables, if they and this one are both the whole effect."""
        today = self.today
        if today is None or today.tariff.limits or self.others_reading(table, self.new.tariff):
            return None
        parts = [*today.tariff.parts.values(), *self.new.tariff.parts.values()]
        others = self.others_reading(table, today.tariff)
        reads_more = any(not _columns(other) <= _columns(table) for other in others.values())
        if reads_more or len(today.tariff.parts) > 1 or any(part.columns for part in parts):
            return None
        if not today.rates.all():
            return None
        stated = np.ones(len(today.rows))
        for name, other in others.items():
            stated *= other.relativity(name, today.rows, today.unseen)
        return stated

    def _groups(self, table: RateTable) -> list[Groups]:
        rows = self.new.rows
        if not table.is_curve:
            return [self._of_key(key) for key in table.keys]
        curve = CurveGroup({"": table}, {})
        numbers = [
            Groups.of(number.name, number.numbers(rows), self.new.exposure, _CURVE_BANDS)
            for number in curve.numbers
        ]
        return [*(replace(groups, ordered=True) for groups in numbers), *map(self._of_key, curve.factors)]

    def _of_key(self, key: Key) -> Groups:
        codes = key.codes(self.new.rows).astype(np.intp)
        codes = np.where(codes < 0, len(key.levels), codes)
        return Groups(key.expression.name, codes, [*key.levels, NOT_LISTED], key.is_banded)


class _SomeRows(View):
    """The rows of a source that a mask picks, under their own numbers."""

    def __init__(self, origin: Source, is_kept: np.ndarray) -> None:
        super().__init__(origin)
        self._is_kept = is_kept

    def read_frame(self, names: list[str]) -> pd.DataFrame:
        return self._origin.read_frame(names)[self._is_kept]


def observed_limits(some: pd.DataFrame, levels: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The limits of the observed relativities of `some` of a table's `levels`, or of pools of them."""
    weight = some["weight"].to_numpy()
    total = (levels["observed"] * levels["weight"]).sum(min_count=1)
    claims = some["observed"].to_numpy() * weight
    lower, upper = claim_limits(claims, some["variance"].to_numpy(), total, levels["variance"].sum())
    return lower / weight, upper / weight


def _columns(table: RateTable) -> set[str]:
    return {name for expression in table.reads for name in expression.columns}


def _averaged(totals: pd.DataFrame) -> pd.DataFrame:
    """The levels that have a `weight`, with each total after it divided by it."""
    levels = totals[totals["weight"] > 0]
    return levels.assign(**{name: levels[name] / levels["weight"] for name in levels.columns[2:]})


def _describes_premiums(levels: pd.DataFrame) -> bool:
    """Whether today's stated relativities are near to the implied ones.

    They are not if an effect has moved to a variable that goes with this one, as from regions to a map.
    """
    gaps = np.log(levels["stated"] / levels["today"])
    premium = levels["weight"] * levels["relativity"]
    gaps -= np.average(gaps, weights=premium)
    return bool(np.average(gaps**2, weights=premium) <= _MOST_GAP**2 and abs(gaps).max() <= _WIDEST_GAP)


def _scaled_to(amounts: np.ndarray, premium: np.ndarray) -> np.ndarray:
    return amounts * premium.sum() / (amounts.sum() or np.nan)


def _to_base(relativity: pd.Series, other: pd.Series, weight: pd.Series) -> float:
    """The multiple that makes other relativities agree with the new ones at the base level.

    A table with no level at 1 has no base, so there they agree on average.
    """
    is_base = np.isclose(relativity, 1, rtol=0, atol=1e-9)
    if is_base.any():
        return float(1 / other[is_base].iloc[np.argmax(weight[is_base])])
    return float((relativity @ weight) / (other @ weight))
