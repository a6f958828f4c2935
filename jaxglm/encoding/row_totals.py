"""The counts and totals of a fit's rows, which add up over the parts of the data."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from jaxglm.data.threads import by_column
from jaxglm.design.comparisons import Unmatched, unmatched_in_all
from jaxglm.encoding.sample import NoRows, Sample

_PRODUCTS = (("weight", "y"), ("weight", "exposure"))
# A piece of so many rows stays in the cache while it is summed in several ways.
_PIECE = 1 << 17


@dataclass(frozen=True)
class RowTotals:
    """The numbers of rows read and left out, and summaries of the columns in those used.

    `totals` are sums of columns and of a few products, with replicates. `fractions` is whether "y" has any.

    `row_sum` adds up the positions of the rows in use, which tells one choice of rows from another.
    """

    rows_read: int
    left_out: dict[str, int]
    totals: dict[tuple[str, ...], float] = field(default_factory=dict)
    least: dict[str, float] = field(default_factory=dict)
    most: dict[str, float] = field(default_factory=dict)
    fractions: bool = False
    row_sum: int = 0
    unmatched: Unmatched = field(default_factory=dict)

    @classmethod
    def of(cls, rows_read: int, left_out: dict[str, int], columns: Mapping[str, Any]) -> RowTotals:
        count = rows_read - sum(left_out.values())

        def of_piece(start: int) -> RowTotals:
            rows = range(count)[start : start + _PIECE]
            piece = {name: x[rows.start : rows.stop] if np.ndim(x) else x for name, x in columns.items()}
            return cls._of_piece(len(rows), piece)

        pieces = by_column(of_piece, range(0, count, _PIECE), count)
        return replace(cls.joined(list(pieces.values())), rows_read=rows_read, left_out=left_out, row_sum=0)

    @classmethod
    def _of_piece(cls, count: int, columns: Mapping[str, Any]) -> RowTotals:
        def total(names: tuple[str, ...]) -> float:
            factors = [columns[name] for name in ("replicate", *names)]
            arrays = [x for x in factors if np.ndim(x)]
            with np.errstate(all="ignore"):
                of_arrays = reduce(np.multiply, arrays).sum() if arrays else count
                return float(of_arrays * np.prod([x for x in factors if not np.ndim(x)]))

        products = [
            (),
            *((name,) for name in columns),
            *(pair for pair in _PRODUCTS if set(pair) <= set(columns)),
        ]
        y = columns.get("y", 0.0)
        return cls(
            count,
            {},
            {names: total(names) for names in products},
            {name: float(np.min(x)) for name, x in columns.items()},
            {name: float(np.max(x)) for name, x in columns.items()},
            bool((y != np.rint(y)).any()),
        )

    @classmethod
    def of_sample(cls, sample: Sample, columns: Mapping[str, Any]) -> RowTotals:
        row_sum = math.comb(sample.rows_read, 2) if sample.used is None else int(sample.used.sum())
        row_totals = cls.of(sample.rows_read, sample.left_out, columns)
        return replace(row_totals, row_sum=row_sum, unmatched=sample.unmatched)

    @classmethod
    def of_no_rows(cls, empty: NoRows) -> RowTotals:
        return cls(empty.rows_read, empty.left_out, unmatched=empty.unmatched)

    @classmethod
    def joined(cls, parts: Sequence[RowTotals]) -> RowTotals:
        left_out = dict(sum((Counter(part.left_out) for part in parts), Counter[str]()))
        rows_read = sum(part.rows_read for part in parts)
        used = [part for part in parts if part.count]
        if not used:
            return cls(rows_read, left_out)
        starts = accumulate((part.rows_read for part in parts), initial=0)
        return cls(
            rows_read,
            left_out,
            {key: sum(part.totals[key] for part in used) for key in used[0].totals},
            {key: min(part.least[key] for part in used) for key in used[0].least},
            {key: max(part.most[key] for part in used) for key in used[0].most},
            any(part.fractions for part in used),
            sum(part.row_sum + start * part.count for part, start in zip(parts, starts, strict=False)),
            unmatched_in_all([part.unmatched for part in parts if part.rows_read]),
        )

    @property
    def count(self) -> int:
        return self.rows_read - sum(self.left_out.values())
