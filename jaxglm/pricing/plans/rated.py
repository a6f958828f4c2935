"""A tariff's rates on a book: what the limits hold, and how the rates differ from others."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxglm.data.table import Table
from jaxglm.errors import collecting_warnings, counted
from jaxglm.pricing.book import Book
from jaxglm.pricing.plans.tariff import Tariff

HOLDERS = ("cap", "collar", "minimum")


@dataclass(frozen=True)
class Rated:
    """A book under a tariff. `unlimited` has each row's rate before the limits."""

    tariff: Tariff
    rows: Table
    exposure: np.ndarray
    unlimited: np.ndarray
    unseen: str = "error"

    @classmethod
    def of(cls, tariff: Tariff, book: Book, exposure: str | None, unseen: str = "error") -> Rated:
        rows, absent = tariff.complete_rows(book.source)
        remedy = "Fill it in, or remove them."
        book.rows.refuse(absent, "A value that the plan needs is missing", remedy)
        unlimited = tariff.unlimited_rate(rows, unseen)
        rows.refuse(~np.isfinite(unlimited), "The plan's rate is infinite", "Correct those rows.")
        return cls(tariff, rows, book.exposure(exposure, tariff), unlimited, unseen)

    def under(self, tariff: Tariff) -> Rated:
        """The same rows under a changed tariff, without repeating the warnings that they have drawn."""
        with collecting_warnings():
            return replace(self, tariff=tariff, unlimited=tariff.unlimited_rate(self.rows, self.unseen))

    @cached_property
    def rates(self) -> np.ndarray:
        return self.tariff.rounded(self.tariff.held(self.unlimited, self.rows, self.unseen))

    def holds(self) -> pd.DataFrame:
        """Count the rows whose rates the cap, the collar and the minimum set, and the premium each adds."""
        rates = self.unlimited
        holder = np.full(len(rates), "", object)
        for low, high, minimum in self.tariff.bands(self.rows, self.unseen):
            holder[rates > high] = "cap"
            holder[rates < low] = "collar"
            rates = np.clip(rates, low, high)
            holder[rates < minimum] = "minimum"
            rates = np.maximum(rates, minimum)
        amounts = {
            "rows": np.ones(len(rates), int),
            "exposure": self.exposure,
            "without_limits": self.exposure * self.unlimited,
            "premium": self.exposure * rates,
        }
        in_use = [name for name in HOLDERS if any(getattr(x, name) is not None for x in self.tariff.limits)]
        table = pd.DataFrame(amounts).groupby(holder).sum().reindex(in_use, fill_value=0)
        return table.assign(difference=table["premium"] - table["without_limits"]).rename_axis("held by")

    def holds_in_words(self) -> str:
        holds = self.holds()
        return ", ".join(
            f"the {name} holds {counted(int(row['rows']), 'row')} ({row['difference']:+,.2f})"
            for name, row in holds.iterrows()
        )

    def change_from(self, before: Rated) -> str:
        """The effect on the book, in words, of moving to these rates."""
        old = before.rates
        new = self.rates
        is_charged = old > 0
        if not is_charged.any():
            return (
                f"none of the {counted(len(old), 'row')} was charged, and {np.count_nonzero(new):,} now are"
            )
        changes = new[is_charged] / old[is_charged] - 1
        total = (new @ self.exposure) / (old @ self.exposure or math.nan) - 1
        rows = counted(len(old), "row")
        if not is_charged.all():
            rows = f"the {len(changes):,} of {rows} that were charged"
        words = (
            f"on {rows}, rates change by {changes.min():+z.2%} to {changes.max():+z.2%} "
            f"and their total by {total:+z.3%}"
        )
        if newly := np.count_nonzero(new[~is_charged]):
            words += f" with the {counted(int(newly), 'row')} newly charged"
        return words
