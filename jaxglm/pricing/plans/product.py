"""A base rate times tables: one component of a rating plan."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from jaxglm.data.table import Table
from jaxglm.pricing.plans.tables import RateTable


@dataclass(frozen=True, eq=False)
class Product:
    """`fits` identifies the fits that went into it, so that none is counted twice unnoticed."""

    base_rate: float
    tables: dict[str, RateTable]
    fits: frozenset[tuple[str, float]] = frozenset()

    def times(
        self,
        factor: float,
        tables: Iterable[tuple[str, RateTable]] = (),
        fits: Iterable[tuple[str, float]] = (),
    ) -> Product:
        """Tables over the same variables become one."""
        result = dict(self.tables)
        for name, table in tables:
            twin = next((known for known, own in result.items() if own.merges_with(table)), None)
            result[twin or unused_name(name, result)] = result[twin].merged(twin, table) if twin else table
        return Product(self.base_rate * factor, result, self.fits.union(fits))

    def rate(self, table: Table, unseen: str) -> np.ndarray:
        rate = np.full(len(table), self.base_rate)
        for name, own in self.tables.items():
            rate *= own.relativity(name, table, unseen)
        return rate


def unused_name(name: str, taken: Collection[str]) -> str:
    return next(
        own for n in range(1, len(taken) + 2) if (own := name if n == 1 else f"{name} ({n})") not in taken
    )
