"""A model's data after its one encoding. Fits and refits work from this."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxglm.data.labels import look_alikes
from jaxglm.data.source import Source
from jaxglm.design.comparisons import unmatched_notes
from jaxglm.design.groupings import Grouping
from jaxglm.design.layout import CellColumns
from jaxglm.design.learning import outlier_note, stray_words
from jaxglm.design.products import Block
from jaxglm.design.terms import Design
from jaxglm.design.variables import Factor, Numeric
from jaxglm.encoding.code_sums import CodeSums, LevelTotals
from jaxglm.encoding.excerpt import EXCERPT_ROWS, Excerpt
from jaxglm.encoding.roles import Roles
from jaxglm.encoding.row_totals import RowTotals
from jaxglm.encoding.sample import Sample
from jaxglm.engine.objective import compile_ahead
from jaxglm.engine.rows import RowFunction
from jaxglm.engine.storage.store import Store
from jaxglm.errors import counted, first_few, quoted

Observed = tuple[Sample, dict[str, Any]]


@dataclass(frozen=True)
class Encoded:
    """A model's rows in blocks, with the designs that were learned from them.

    `observe` gives the rows as NumPy and pandas have them. Unless they are `in_memory`, it reads them again.

    `volume` names the column that measures exposure. `function` is a user's likelihood as it was when these
    rows were encoded for it. `part_counts` are the rows used in each part of the source. Where `is_subset`,
    the source has further rows that could be used, so only `observe` gives the right ones.
    """

    source: Source
    row_totals: RowTotals
    observe: Callable[[], Observed]
    in_memory: bool
    volume: str | None
    roles: Roles
    designs: dict[str, Design]
    cells: dict[str, CellColumns]
    store: Store
    groupings: tuple[Grouping, ...] = ()
    function: RowFunction | None = None
    part_counts: tuple[int, ...] = ()
    is_subset: bool = False
    excerpt_of_parts: Callable[[], Excerpt] | None = None

    @cached_property
    def _observed(self) -> Observed:
        return self.observe()

    @property
    def sample(self) -> Sample:
        return self._observed[0]

    @property
    def columns(self) -> dict[str, Any]:
        return self._observed[1]

    @cached_property
    def excerpt(self) -> Excerpt:
        """Some of the rows. Those of a source in parts were put by as it was read."""
        if self.excerpt_of_parts and not self.in_memory:
            return self.excerpt_of_parts()
        atoms = [variable.atom for design in self.designs.values() for variable in design.variables]
        return Excerpt.of(self.sample.table, self.columns, self.volume, atoms, EXCERPT_ROWS)

    @cached_property
    def _code_sums(self) -> dict[tuple[str, ...], CodeSums]:
        return {}

    def code_sums(self, outcomes: tuple[str, ...]) -> CodeSums:
        """The exposure and these outcomes by level. Refits of the same rows share one pass."""
        if outcomes not in self._code_sums:
            self._code_sums[outcomes] = CodeSums.of(self.store, self.volume, outcomes)
        return self._code_sums[outcomes]

    @cached_property
    def level_totals(self) -> list[LevelTotals]:
        """The totals by level of each grouping. In a part of the rows, some levels may have none."""
        return [
            LevelTotals.of(self.store, self.volume, r, grouping.size)
            for r, grouping in enumerate(self.groupings)
        ]

    def compile_ahead(
        self, function: RowFunction, names: tuple[str, ...] | None, scalars: Collection[str]
    ) -> None:
        """Have another core compile a function's derivatives along `names` or, with None, its totals."""
        compile_ahead(self.store, function, names, self.designs, scalars)

    def taken(self, positions: np.ndarray, reason: str, replicate: np.ndarray | None = None) -> Encoded:
        """Some of the rows, perhaps with other replicates. The levels and knots stay those of them all."""
        new = {} if replicate is None else {"replicate": replicate.astype(float)}
        columns = self._columns_at(positions) | new
        row_totals = RowTotals.of(self.row_totals.rows_read, self._left_out(len(positions), reason), columns)

        def observe() -> Observed:
            return self.sample.only(positions, reason), columns

        return replace(
            self,
            row_totals=row_totals,
            observe=observe,
            in_memory=True,
            is_subset=True,
            store=self.store.taken(positions, new),
        )

    def repeated(self, times: np.ndarray, reason: str, from_one: bool) -> Encoded:
        """Each row so many times, or not at all. Rows that are not in memory stay where they are.

        The times multiply the rows' replicates or, `from_one`, replace them.
        """

        def observe() -> Observed:
            self.source.check_pairs_with("A resample or a fold")
            positions = np.flatnonzero(times)
            columns = self._columns_at(positions)
            columns["replicate"] = times[positions] * (1.0 if from_one else columns["replicate"])
            return self.sample.only(positions, reason), columns

        store = self.store.with_columns(partial(_repeated, from_one), times).compacted()
        parts = store.each(partial(_totals_in, tuple(self.row_totals.least)))
        row_totals = replace(
            RowTotals.joined(parts),
            rows_read=self.row_totals.rows_read,
            left_out=self._left_out(store.count, reason),
            row_sum=0,
        )
        return replace(self, row_totals=row_totals, observe=observe, store=store, is_subset=True)

    def _columns_at(self, positions: np.ndarray) -> dict[str, Any]:
        return {name: x[positions] if np.ndim(x) else x for name, x in self.columns.items()}

    def _left_out(self, kept: int, reason: str) -> dict[str, int]:
        """The counts of rows left out, once only so many are kept."""
        others = self.row_totals.count - kept
        return self.row_totals.left_out | ({reason: others} if others else {})

    def describe(self, flags: Callable[[Block], Any]) -> str:
        """How many rows are flagged and the first few, or nothing if there are none."""
        count, first = self.store.find(flags)
        names = (
            self.sample.table.frame.index[first] if self.in_memory else [position + 1 for position in first]
        )
        more = f" and {count - len(first):,} more" if count > len(first) else ""
        among = "" if self.in_memory else ", counting the rows used"
        return f"{counted(count, 'row')} ({first_few(names)}{more}{among})" if count else ""

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for design in self.designs.values() for factor in design.factors))

    def total(self, *names: str | None) -> float:
        """The sum over rows of the product of some columns, replicates counted."""
        return self.row_totals.totals[tuple(filter(None, names))]

    @property
    def outlier_notes(self) -> list[str]:
        variables = [variable for design in self.designs.values() for variable in design.variables]
        outlying = [v for v in variables if isinstance(v, Numeric) and v.outlier is not None]
        # Of several terms in one column, the plainest is named.
        outlying.sort(key=lambda variable: -len(variable.atom.expression.source))
        return list({v.atom.expression.columns: outlier_note(v) for v in outlying}.values())

    def notes(self) -> list[str]:
        notes = [*self.source.guesses, *unmatched_notes(self.row_totals.unmatched), *self.outlier_notes]
        explained = {column for column, _ in self.row_totals.unmatched}
        grouping_factors = [factor for grouping in self.groupings for factor in grouping.factors]
        for factor in dict.fromkeys([*self.factors, *grouping_factors]):
            # A plain column with one value is a segment of the book, but these were meant to divide it.
            is_split = factor.atom.function == "cut" or factor.atom.expression.is_comparison
            if is_split and factor.size == 1 and explained.isdisjoint(factor.atom.expression.columns):
                notes.append(
                    f"{factor.atom.source} is {factor.levels[0]!r} in every row, so it has no effect. Check "
                    "its values against the column's."
                )
            if self.source.is_text and (words := stray_words(factor)):
                notes.append(
                    f"{factor.name!r} is fitted as a factor, since it has {quoted(words)} among its numbers. "
                    f"If that is meant, write C({factor.atom.source}). If not, correct the cells, or name "
                    "them as missing with na."
                )
            if self.source.is_text and "NA" in factor.levels:
                notes.append(
                    f"{factor.name!r} has the text 'NA', which was fitted as a level. If it means a missing "
                    "value, leave those cells empty."
                )
            are_whole = factor.from_numbers and all(map(str.isdecimal, factor.levels))
            with_rows = (level for level in factor.levels if level not in factor.without_rows)
            if not are_whole and (twins := look_alikes(with_rows)):
                notes.append(
                    f"{factor.name!r} has levels that differ only in case, spacing or spelling of the same "
                    "letters, and were fitted apart: "
                    f"{first_few([' and '.join(map(ascii, t)) for t in twins])}. If they are one level, "
                    "spell them alike."
                )
        return notes


def _repeated(from_one: bool, block: Block, times: jax.Array) -> dict[str, jax.Array]:
    return {"replicate": times.astype(float) if from_one else block.columns["replicate"] * times}


def _totals_in(names: tuple[str, ...], block: Block) -> RowTotals:
    count = len(block.rows)
    columns = {name: jax.device_get(block.columns[name])[:count] for name in names}
    return RowTotals.of(count, {}, columns) if count else RowTotals(0, {})
