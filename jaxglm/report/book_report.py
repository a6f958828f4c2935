"""The chapters of a first look at a book."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from jaxglm.analysis.diagnostics.first_look.amounts import EXPOSURE, REPEATED
from jaxglm.analysis.diagnostics.first_look.look import ANY_FAULT, RATES, Look
from jaxglm.data.labels import MISSING_LEVEL, label
from jaxglm.errors import counted, warn
from jaxglm.report.axes import COLOURS, GREY, PALE, label_levels, legend, new_axes
from jaxglm.report.book_sections import ALL, faults_section, totals_section, variables_section, written
from jaxglm.report.page import Page
from jaxglm.results.sections import Section

_OFF_THE_SCALE = (MISSING_LEVEL, "-inf", "inf")


def describe_book(page: Page, look: Look, notes: str | Sequence[str] | None) -> None:
    page.chapter("The book")
    page.authors_notes(notes)
    named = [[total, expression.name] for total, expression in look.amounts.given.items()]
    page.section(Section("Data", rows=[["source", look.title], *named], left=2))
    page.section(totals_section(look))
    _dirty_rows(page, look)
    page.chapter("Variables")
    page.section(variables_section(look))
    page.note(
        "Every table has all the rows, so each adds up to the totals above. A missing value is a level. "
        "These are one-way figures: a level's rate also holds the effects of whatever goes with it. The grey "
        "line is the rate of the whole book."
    )
    for variable in look.variables:
        if variable.table is None:
            continue
        page.heading(variable.name)
        if len(variable.table) > 1:
            page.figure(_picture(look, variable.table), f"Experience by {variable.name}")
        else:
            page.note(f"All the rows are in one level: {variable.table.index[0]}.")
        _numbers(page, look, variable.table)


def _dirty_rows(page: Page, look: Look) -> None:
    page.chapter("Dirty rows")
    page.section(faults_section(look, ""))
    found = {name: fault for name, fault in look.faults.items() if len(fault.first) and name != ANY_FAULT}
    if passed := [name for name in look.faults if name not in (*found, ANY_FAULT)]:
        page.note(f"Sought and not found: {'; '.join(passed)}.")
    if not found:
        return
    dirty, rows = (int(totals["rows"]) for totals in (look.faults[ANY_FAULT].totals, look.totals))
    warn(f"{counted(dirty, 'row')} of {rows:,} may be wrong. They are in every total: see Dirty rows.")
    page.note(
        "A row may be of several kinds. A value that is missing, infinite or not a number adds nothing to "
        "its total, and a negative one counts as it stands. A file's rows are numbered from 1 below its "
        "headings, and a frame's by its index."
        + " In a book with no policy number, two policies may well be alike in every column."
        * (REPEATED in found)
    )
    if columns := list(look.faults[ANY_FAULT].first.columns):
        lines = [
            [name, str(row), *("" if pd.isna(cell) else label(cell) for cell in cells)]
            for name, fault in found.items()
            for row, *cells in fault.first.itertuples(name=None)
        ]
        page.heading("The first few of each kind")
        page.numbers(Section("", ["kind", "row", *columns], lines))


def _numbers(page: Page, look: Look, totals: pd.DataFrame) -> None:
    """A variable's table for all perils and for each, with the sum of its levels at the foot."""
    totals = pd.concat([totals, totals.sum().to_frame("(total)").T]).rename_axis(totals.index.name)
    tables = {ALL if peril is None else peril: look.with_rates(totals, peril) for peril in look.perils}
    page.numbers(written("", pd.concat(tables, names=["peril"]) if look.amounts.perils else tables[ALL]))


def _picture(look: Look, totals: pd.DataFrame) -> Figure:
    """A panel for each rate, above one of the exposure. Several perils are each over their own mean."""
    perils: list[str | None] = look.perils if len(look.perils) > 2 else [None]
    by_level = {peril: look.with_rates(totals, peril) for peril in perils}
    overall = {peril: look.with_rates(totals.sum().to_frame().T, peril).iloc[0] for peril in perils}
    rates = [rate for rate in RATES if rate in by_level[None]]
    figure, panels = new_axes("", height=2.0 + 1.1 * len(rates), rows=len(rates) + 1)
    x = np.arange(len(totals))
    is_joined = ~totals.index.isin(_OFF_THE_SCALE) & totals.attrs["ordered"]
    handles = {}
    for axes, rate in zip(panels, rates, strict=False):
        drawn = [peril for peril in perils if rate in by_level[peril]]
        is_relative = len(drawn) > 1
        for peril in drawn:
            y = by_level[peril][rate].to_numpy() / ((overall[peril][rate] or np.nan) if is_relative else 1.0)
            colour = COLOURS[max(perils.index(peril) - 1, 0) % len(COLOURS)]
            colour = "black" if peril is None and len(perils) > 1 else colour
            axes.plot(x[is_joined], y[is_joined], linewidth=1.2, color=colour)
            (handles[ALL if peril is None else peril],) = axes.plot(x, y, "o", markersize=3.5, color=colour)
        axes.axhline(1.0 if is_relative else overall[None][rate], color=GREY, linewidth=0.7, zorder=1)
        axes.update_datalim([(0, 0)])
        axes.margins(y=0.08)
        axes.autoscale_view()
        axes.set_ylabel(f"{rate}\nover its mean" if is_relative else rate, fontsize=9)
    panels[-1].bar(x, totals[EXPOSURE], color=PALE)
    panels[-1].set_ylabel(EXPOSURE if EXPOSURE in look.amounts.given else "rows", fontsize=9)
    if totals[EXPOSURE].max() >= 1:
        panels[-1].yaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in panels:
        axes.set(xlim=(-0.6, len(x) - 0.4), xticks=[])
    label_levels(panels[-1], totals.index, str(totals.index.name))
    figure.align_ylabels(panels)
    if len(handles) > 1:
        legend(panels[0], list(handles.values()), list(handles))
    return figure
