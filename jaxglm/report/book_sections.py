"""The tables that sum up a book, for its page and for a terminal."""

from __future__ import annotations

import math

import pandas as pd

from jaxglm.analysis.diagnostics.first_look.amounts import CLAIMS, COST, EXPOSURE
from jaxglm.analysis.diagnostics.first_look.look import ANY_FAULT, RATES, Look
from jaxglm.results.sections import Section, as_section, formatter

ALL = "(all)"
# A rate of this size is an amount of money, and needs no more than two decimals.
_LEAST_AMOUNT = 10


def written(title: str, table: pd.DataFrame) -> Section:
    """Totals to the cent, so that they can be checked against the books, and their rates."""

    def texts(values: pd.Series) -> pd.Series:
        if values.dtype.kind not in "iuf":
            return values
        if values.name in RATES and not values.abs().max() >= _LEAST_AMOUNT:
            return values.map(formatter(values))
        decimals = 2 if values.name in RATES or (values.dropna() % 1).any() else 0
        return values.map(lambda x: "" if math.isnan(x) else f"{x + 0.0:,.{decimals}f}")

    return as_section(title, pd.DataFrame({name: texts(table[name]) for name in table}))


def totals_section(look: Look) -> Section:
    totals = look.totals.to_frame().T
    rows = [
        look.with_rates(totals, peril).set_axis([ALL if peril is None else peril]) for peril in look.perils
    ]
    section = written("Totals", pd.concat(rows).rename_axis("peril" if look.amounts.perils else None))
    if EXPOSURE not in look.amounts.given:
        section.notes.append("No exposure was named, so each row counts as one unit.")
    return section


def faults_section(look: Look, title: str = "Dirty rows") -> Section:
    found = {name: fault for name, fault in look.faults.items() if len(fault.first)}
    if not found:
        return Section(title, notes=["None were found."])
    if len(found) == 2:
        del found[ANY_FAULT]
    table = pd.DataFrame([fault.totals for fault in found.values()], list(found))
    shown = [
        "rows",
        *[EXPOSURE] * (EXPOSURE in look.amounts.given),
        *(n for n in (CLAIMS, COST) if n in table),
    ]
    firsts = [", ".join(map(str, fault.first.index)) for fault in found.values()]
    return written(title, table[shown].assign(first_rows=firsts))


def variables_section(look: Look, title: str = "") -> Section:
    rows = [[each.name, f"{each.missing:,}", each.words] for each in look.variables]
    return Section(title, ["column", "missing", ""], rows, [] if rows else ["The book has no other columns."])
