"""What a change of rates does to a book: the spread of the changes, and who wins and loses."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.analysis.grouping import Groups, for_plot, totals_by
from jaxglm.errors import FormulaError
from jaxglm.pricing.book import Book
from jaxglm.spec.arguments import is_number

if TYPE_CHECKING:
    from jaxglm.pricing.plans.plan import RatingPlan

# The default bands of `spread`: narrow near no change, and wider in the tails.
EDGES = (-0.5, -0.25, -0.15, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.15, 0.25, 0.5)
# A change within this of zero, or of a band's edge, differs from it only by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Impact:
    """What moving from old rates to new ones does to a book. `RatingPlan.compare` makes it.

    A winner is a row that pays less, and a loser one that pays more.

    Attributes:
        changes: Each row's `old` and `new` rate, and the proportional `change`, new / old − 1. From a
            rate of 0, it is 0 if the new rate is 0 too, and otherwise infinite.
    """

    changes: pd.DataFrame
    _book: Book
    _exposure: np.ndarray

    @classmethod
    def of(cls, old: RatingPlan, new: RatingPlan | str, book: Book, exposure: str | None) -> Impact:
        """Rate a book both ways. Users call `RatingPlan.compare` instead.

        Args:
            old: The current plan.
            new: The new plan, or a column of new rates.
            book: The policies.
            exposure: The column or expression that multiplies each rate, or None if each row is one unit.

        Returns:
            The impact.
        """
        before = book.amounts("old", old, least=0)
        after = book.amounts("new", new, least=0)
        return impact_between(before, after, book, book.exposure(exposure, old, new))

    @property
    def _amounts(self) -> dict[str, np.ndarray]:
        """The amounts by row that the tables add up."""
        old, new, change = self.changes.to_numpy().T
        return {
            "rows": np.ones(len(old)),
            "exposure": self._exposure,
            "old": self._exposure * old,
            "new": self._exposure * new,
            "winners": (change < -_ROUNDING).astype(float),
            "losers": (change > _ROUNDING).astype(float),
        }

    def summary(self) -> pd.Series:
        """Sum up the change over the whole book.

        Returns:
            The `rows` and `exposure`, the `old` and `new` premium and its `change`, the shares of rows that
            are `winners` and `losers`, and quantiles of the rows' changes.
        """
        totals = _with_shares(pd.DataFrame([{name: x.sum() for name, x in self._amounts.items()}])).iloc[0]
        changes, shares = self.changes["change"], [0, 0.05, 0.5, 0.95, 1]
        # Interpolating beside an infinite change would give NaN.
        finite = changes.clip(upper=np.finfo(float).max).quantile(shares)
        quantiles = finite.mask(np.isinf(changes.quantile(shares, interpolation="higher")), np.inf)
        return pd.concat([totals, quantiles.set_axis(["least", "5%", "median", "95%", "most"])]).rename(
            "impact"
        )

    def spread(self, edges: Sequence[float] = EDGES) -> pd.DataFrame:
        """Tabulate the book by bands of the rate change.

        Args:
            edges: The rising changes at which the bands meet, such as [-0.1, 0, 0.1].

        Returns:
            Each band's `rows`, `exposure`, `old` and `new` premium, and `share` of the rows. `jaxglm.plot`
            draws it.
        """
        are_numbers = isinstance(edges, Collection) and len(edges) and all(map(is_number, edges))
        if not (are_numbers and all(a < b for a, b in pairwise(edges))):
            raise FormulaError("edges= takes rising changes, such as [-0.1, 0, 0.1].")
        texts = [f"{100 * edge:+g}%" for edge in edges]
        labels = [f"<{texts[0]}", *(f"{low} to <{high}" for low, high in pairwise(texts)), f">={texts[-1]}"]
        codes = np.searchsorted(edges, self.changes["change"] + _ROUNDING, side="right")
        table = totals_by([Groups("change", codes, labels)], self._amounts).drop(
            columns=["winners", "losers"]
        )
        table = table.reindex(labels[codes.min() : codes.max() + 1], fill_value=0)
        return for_plot(
            table.assign(share=table["rows"] / len(codes)), "spread", "The spread of rate changes"
        )

    def by(self, by: str | Sequence[str], *, bins: int = 10) -> pd.DataFrame:
        """Tabulate the change within the levels of one or two columns.

        Args:
            by: The column or columns to group by.
            bins: Into how many bands a number with many values is cut.

        Returns:
            For each level, the totals and shares of `summary`. `jaxglm.plot` draws it.
        """
        table = _with_shares(self._book.totals(by, bins, self._amounts))
        return for_plot(
            table, "experience", f"Rate change by {' and '.join(table.index.names)}", column="change"
        )

    def __repr__(self) -> str:
        summary = self.summary()
        shares = f"{summary['winners']:.1%} of rows pay less, {summary['losers']:.1%} more"
        return f"<Impact: premium {summary['change']:+.2%}; {shares}>"


def change_between(old: Any, new: Any) -> np.ndarray:
    """The proportional changes, new / old − 1, with none from 0 to 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(new == old, 0.0, np.divide(new, old) - 1)


def impact_between(old: np.ndarray, new: np.ndarray, book: Book, exposure: np.ndarray) -> Impact:
    changes = pd.DataFrame(
        {"old": old, "new": new, "change": change_between(old, new)}, book.rows.frame.index
    )
    return Impact(changes, book, exposure)


def _with_shares(table: pd.DataFrame) -> pd.DataFrame:
    """Add the premium's `change` to some totals, and turn their winners and losers into shares of rows."""
    shares = {name: table.pop(name) / table["rows"] for name in ("winners", "losers")}
    return table.assign(change=change_between(table["old"], table["new"]), **shares)
