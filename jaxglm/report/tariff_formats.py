"""How the numbers of a tariff's report are written."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import pandas as pd

from jaxglm.results.sections import Section, as_section

Format = Callable[[float], str]
COUNT: Format = "{:,.0f}".format
SHARE: Format = "{:.1%}".format
RATIO: Format = "{:.3f}".format


def change(share: float) -> str:
    return "from 0" if math.isinf(share) else f"{round(share, 4) + 0.0:+.2%}"


def amount(x: float) -> str:
    return f"{x:,.0f}" if abs(x) >= 10_000 else f"{x:,.2f}" if abs(x) >= 10 or not x else f"{x:.4g}"


def formatted(title: str, table: pd.DataFrame, formats: Mapping[str, Format]) -> Section:
    """The columns that `formats` names, each written in its own way."""
    texts = {
        name: [("" if pd.isna(x) else write(x)) for x in table[name]]
        for name, write in formats.items()
        if name in table
    }
    return as_section(title, pd.DataFrame(texts, table.index))


def totals_section(title: str, totals: pd.DataFrame) -> Section:
    formats = {"rows": COUNT} | dict.fromkeys(("exposure", "premium", "claims"), amount)
    return formatted(title, totals, formats | {"loss_ratio": SHARE, "Gini": RATIO})
