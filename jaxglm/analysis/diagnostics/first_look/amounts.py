"""Each row's exposure, claims and cost as a book has them, and the rows in which they look wrong."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import NUMERAL
from jaxglm.data.table import Table
from jaxglm.design.comparisons import warn_of_near_misses
from jaxglm.design.expression import Expression
from jaxglm.encoding.roles import resolve
from jaxglm.errors import DataError, FormulaError, quoted
from jaxglm.spec.arguments import check_role

EXPOSURE = "exposure"
CLAIMS = "claims"
COST = "cost"
REPEATED = "a repeat of an earlier row in every column"
# Exposure that was added up from months may pass 1 by a rounding error.
_YEAR = 1 + 1e-9
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def of_peril(total: str, peril: str | None) -> str:
    """The name of one peril's total, or of that of all perils."""
    return total if peril is None else f"{total}: {peril}"


@dataclass(frozen=True)
class Amounts:
    """What gives each total that the user has named."""

    given: dict[str, Expression]
    perils: tuple[str, ...]

    @classmethod
    def of(cls, columns: Collection[str], exposure: Any, counts: Any, actual: Any) -> Amounts:
        check_role("exposure", exposure)
        given = {} if exposure is None else {EXPOSURE: resolve("exposure", exposure, columns)}
        perils: dict[str, list[str]] = {}
        for argument, total, value in (("counts", CLAIMS, counts), ("actual", COST, actual)):
            if isinstance(value, Mapping):
                if not (value and all(isinstance(text, str) for text in (*value, *value.values()))):
                    raise FormulaError(
                        f"{argument}= takes a column, or a dict from each peril to its column."
                    )
                perils[argument] = list(value)
                given |= {of_peril(total, p): resolve(argument, text, columns) for p, text in value.items()}
            elif value is not None:
                check_role(argument, value)
                given[total] = resolve(argument, value, columns)
        if len({frozenset(names) for names in perils.values()}) > 1:
            raise FormulaError(
                f"counts= has the perils {quoted(perils['counts'])}, but actual= has "
                f"{quoted(perils['actual'])}. Give both the same ones."
            )
        return cls(given, tuple(next(iter(perils.values()), ())))

    @property
    def own_columns(self) -> set[str]:
        """The columns that are a total themselves, and so no variable."""
        return {each.columns[0] for each in self.given.values() if len(each.columns) == 1}

    def read(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The values as they stand. Text that is no number is NaN."""
        table = _Lenient(frame)
        for expression in self.given.values():
            warn_of_near_misses(expression, table)
        return {name: expression.numbers(table) for name, expression in self.given.items()}

    def totals(self, values: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
        """What each row adds to the totals. A value that is missing or infinite adds nothing."""
        totals = {"rows": np.ones(count), EXPOSURE: np.ones(count)}
        totals |= {name: np.where(np.isfinite(x), x, 0.0) for name, x in values.items()}
        for total in (CLAIMS, COST):
            if parts := [totals[name] for p in self.perils if (name := of_peril(total, p)) in totals]:
                totals[total] = np.sum(parts, axis=0)
        return totals

    def faults(
        self, table: Table, values: dict[str, np.ndarray], totals: dict[str, np.ndarray]
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Each kind of doubtful row, with the rows that are so."""
        if EXPOSURE in values:
            has_claim = np.zeros(len(table), bool)
            for name in values.keys() - {EXPOSURE}:
                has_claim |= totals[name] != 0
            if len(values) > 1:
                yield "a claim with no exposure", has_claim & ~(values[EXPOSURE] > 0)
            yield f"zero exposure{' and no claim' * (len(values) > 1)}", (values[EXPOSURE] == 0) & ~has_claim
            yield "exposure above a year", totals[EXPOSURE] > _YEAR
        perils = None, *self.perils
        paired = [p for p in perils if {of_peril(CLAIMS, p), of_peril(COST, p)} <= totals.keys()]
        for peril in paired[1:] or paired:
            claims, cost = (totals[of_peril(total, peril)] for total in (CLAIMS, COST))
            yield of_peril("a cost with no count", peril), (cost != 0) & (claims == 0)
            yield of_peril("a count with no cost", peril), (claims != 0) & (cost == 0)
        for name, x in values.items():
            expression = self.given[name]
            is_absent = expression.absent(table)
            yield f"{expression.name} is missing", is_absent
            yield f"{expression.name} is not a number", np.isnan(x) & ~is_absent
            yield f"{expression.name} is infinite", np.isinf(x)
            yield f"{expression.name} is negative", totals[name] < 0
            if name.startswith(CLAIMS):
                yield f"{expression.name} is not a whole number", totals[name] % 1 != 0


class _Lenient(Table):
    """A table in which stray text among numbers is NaN. A column of nothing but text is still refused."""

    def numbers(self, name: str) -> np.ndarray:
        try:
            return super().numbers(name)
        except DataError:
            codes, values = self.factorized(name)
            texts = [str(value).strip() for value in values]
            parsed = np.array([float(text) if NUMERAL.fullmatch(text) else np.nan for text in texts])
            numbers = np.append(parsed, np.nan)[codes]
            # Where most amounts cannot be read, the file has been read in the wrong way.
            if 2 * np.count_nonzero(~np.isnan(parsed)) < len(parsed):
                raise
            return numbers


def row_hashes(table: Table, names: Collection[str]) -> np.ndarray:
    """A hash of each row's exact values, which does not depend on whether whole numbers are floats."""
    keys = np.zeros(len(table), np.uint64)
    for name in names:
        column = table.frame[name]
        if table.holds_numbers(name):
            x = table.numbers(name)
            hashes = np.where(np.isnan(x), np.uint64(0), pd.util.hash_array(x + 0.0))
            if column.dtype.kind in "iu" and (is_long := np.abs(x) >= 2.0**53).any():
                # A float drops the last digits of a long policy number.
                hashes[is_long] = pd.util.hash_array(column[is_long].astype(str).to_numpy(object))
        else:
            try:
                codes, values = table.factorized(name)
            except DataError:
                codes, values = pd.factorize(column.astype(str))
            texts = (values.map(str) if values.dtype.kind in "mM" else values.astype(str)).to_numpy(object)
            hashes = np.append(pd.util.hash_array(texts, categorize=False), np.uint64(0))[codes]
        keys = pd.util.hash_array(keys * _MIXER + hashes)
    return keys
