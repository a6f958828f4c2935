"""What a model needs of a rating plan that is its offset. Plans are made from models, and so stand above."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from jaxglm.data.table import Table
from jaxglm.design.expression import Expression


class Rates(Protocol):
    """The part of a `Tariff` that fitting, scoring and saving use."""

    @property
    def reads(self) -> dict[Expression, bool]: ...

    @property
    def table_reads(self) -> dict[Expression, bool]: ...

    @property
    def offset_expressions(self) -> list[Expression]: ...

    def rate(self, rows: Table, unseen: str) -> np.ndarray: ...

    def document(self) -> dict[str, Any]: ...


class KnownPlan:
    """The base of `RatingPlan`."""

    tariff: Rates
