"""What a change of rates does to a book: the spread of the changes, and who wins and loses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import Groups, for_plot, totals_by
from jaxglm.errors import FormulaError
from jaxglm.pricing.book import Book
from jaxglm.spec.arguments import is_number

_EDGES = (-0.5, -0.25, -0.15, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.15, 0.25, 0.5)
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Impact:
    """`changes` has each row's `old` and `new` rate and the proportional `change`. A winner pays less."""

    changes: pd.DataFrame
    _book: Book
    _exposure: np.ndarray

    @classmethod
    def of(cls, old: Any, new: Any, book: Book, exposure: str | None) -> Impact:
        before = book.amounts("old", old, least=0)
        after = book.amounts("new", new, least=0)
        changes = pd.DataFrame(
            {"old": before, "new": after, "change": after / before - 1}, book.rows.frame.index
        )
        return cls(changes, book, book.units(exposure, old, new))

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        old, new, change = self.changes.to_numpy().T
        exposure = self._exposure
        amounts = {
            "rows": np.ones(len(old)),
            "exposure": exposure,
            "old": exposure * old,
            "new": exposure * new,
        }
        return amounts | {"winners": 1.0 * (change < -_ROUNDING), "losers": 1.0 * (change > _ROUNDING)}

    def summary(self) -> pd.Series:
        """The `old` and `new` premium, its `change`, the shares of rows that win and lose, and quantiles."""
        totals = _with_shares(pd.DataFrame([{name: x.sum() for name, x in self._columns.items()}])).iloc[0]
        quantiles = self.changes["change"].quantile([0, 0.05, 0.5, 0.95, 1])
        return pd.concat([totals, quantiles.set_axis(["least", "5%", "median", "95%", "most"])]).rename(
            "impact"
        )

    def spread(self, edges: Sequence[float] = _EDGES) -> pd.DataFrame:
        """Rows, exposure and premium by bands of the change."""
        if not (len(edges) and all(map(is_number, edges)) and all(a < b for a, b in pairwise(edges))):
            raise FormulaError("edges= takes rising changes, such as [-0.1, 0, 0.1].")
        texts = [f"{100 * edge:+g}%" for edge in edges]
        labels = [f"<{texts[0]}", *(f"{low} to <{high}" for low, high in pairwise(texts)), f">={texts[-1]}"]
        codes = np.searchsorted(edges, self.changes["change"] + _ROUNDING, side="right")
        table = totals_by([Groups("change", codes, labels)], self._columns).drop(
            columns=["winners", "losers"]
        )
        table = table.reindex(labels[codes.min() : codes.max() + 1], fill_value=0)
        return for_plot(
            table.assign(share=table["rows"] / len(codes)), "spread", "The spread of rate changes"
        )

    def by(self, by: str | Sequence[str], *, bins: int = 10) -> pd.DataFrame:
        """The `summary` within the levels of one or two columns. `bins` is as for `experience`."""
        table = _with_shares(self._book.totals(by, bins, self._columns))
        return for_plot(
            table, "experience", f"Rate change by {' and '.join(table.index.names)}", column="change"
        )

    def __repr__(self) -> str:
        own = self.summary()
        shares = f"{own['winners']:.1%} of rows pay less, {own['losers']:.1%} more"
        return f"<Impact: premium {own['change']:+.2%}; {shares}>"


def _with_shares(table: pd.DataFrame) -> pd.DataFrame:
    shares = {name: table.pop(name) / table["rows"] for name in ("winners", "losers")}
    return table.assign(change=table["new"] / table["old"] - 1, **shares)
