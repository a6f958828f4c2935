"""The chapter on what a refit changed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxglm.analysis.inference.movement import SIDES, scalar_names
from jaxglm.analysis.inference.refit_changes import MOVED, MOVED_IF_ADDED, Change, refit_changes
from jaxglm.errors import counted, first_few
from jaxglm.models.fit import Fit
from jaxglm.report.axes import (
    COLOURS,
    GREY,
    MOST_LABELS,
    as_text,
    by_ratios,
    exposure_bars,
    fit_range,
    label_levels,
    legend,
    new_axes,
    positions_on,
)
from jaxglm.report.page import MOST_LISTED, Page
from jaxglm.results.sections import Section, as_section

_NAMES = dict(zip(SIDES, ("old", "new"), strict=True))
_MOST_NAMED = 8


def describe_refit(page: Page, before: Fit, after: Fit) -> None:
    changes = refit_changes(before, after)
    page.chapter("What the refit changed")
    page.lead(_headline(changes))
    page.section(_fits(before, after))
    findings = [[_name(change), _findings(change)] for change in changes]
    page.section(Section("By variable", ["variable", "finding"], findings, left=2))
    page.section(Section("How to read the tests", notes=_assumptions(before, after, changes)))
    for change in changes:
        _variable(page, change)
    if scalars := scalar_names(before, after):
        tables = {
            name: fit.table().reindex(scalars)[["estimate", "lower", "upper"]]
            for name, fit in zip(_NAMES.values(), (before, after), strict=True)
        }
        table = pd.concat(tables, axis=1)
        table.columns = [f"{side} {name}".removesuffix(" estimate") for side, name in table.columns]
        page.section(as_section("Other parameters, which are not tested", table))


def _headline(changes: list[Change]) -> str:
    if all(change.table["pvalue"].isna().all() for change in changes):
        return "No change can be tested."
    moved, if_added = (
        [_name(change) for change in changes if (change.table["verdict"] == verdict).any()]
        for verdict in (MOVED, MOVED_IF_ADDED)
    )
    words = f"Moved by more than chance: {first_few(moved, _MOST_NAMED) or 'nothing that the test can tell'}."
    if more := [name for name in if_added if name not in moved]:
        words += f" If rows were only added to the old ones: {first_few(more, _MOST_NAMED)}."
    return words


def _name(change: Change) -> str:
    return change.term if change.axes else change.term.replace("Intercept", "base rate")


def _fits(before: Fit, after: Fit) -> Section:
    """The two models, line by line."""
    described = []
    for fit in (before, after):
        lines = dict(fit.result.spec.description()) | {"Rows used": f"{fit.nobs:,.0f}"}
        if (volume := fit.result.statistics.exposure) != fit.nobs:
            lines["Total exposure or weight"] = f"{volume:,.2f}"
        described.append(lines)
    rows = [[key, *(lines.get(key, "") for lines in described)] for key in described[1] | described[0]]
    rows = [row for row in rows if any(row[1:])]
    return Section("The two fits", [" ", *_NAMES.values()], rows, left=3)


def _assumptions(before: Fit, after: Fit, changes: list[Change]) -> list[str]:
    notes = [
        "Both fits are measured from one base level, or from a number's median, over all the terms that read "
        "the variable. If every other level moved alike, it is the base that moved. A curve covers the range "
        "that both fits have seen. The limits are each fit's own, at 95%.",
        "The test takes the two fits as independent, as they are if they share no rows. If they share years, "
        "their estimates are correlated, and the test is too cautious: what it finds has moved, but it "
        "misses more. The sharp test is a fit to all the years, with the variable crossed with the year.",
        "Many levels are tested, and one in twenty would pass 5% by chance. So a level has moved only if its "
        "adjusted p-value is under 5%. That is Holm's within the variable, times the number of variables. If "
        "nothing has changed, at most one such report in twenty names any level.",
        "The tests trust each fit's standard errors. Counts that vary more than the family allows need "
        "scale='pearson' in both fits, or robust().",
    ]
    if before.result.spec.description() != after.result.spec.description():
        notes.append(
            "The models differ, so a change need not come from the experience. A term that comes, goes or "
            "takes another form also moves the base rate, and the variables that go with it."
        )
    if any((change.table["verdict"] == MOVED_IF_ADDED).any() for change in changes):
        notes.append(
            f'"{MOVED_IF_ADDED}" is a sharper test. It holds only if the new fit has every row of the old, '
            "unchanged, and more. Ignore it if a year was dropped, or if claims have developed since."
        )
    if any(r.random or r.statistics.smooths or r.spec.shrink for r in (before.result, after.result)):
        notes.append(
            "Random effects, smooths and shrunk levels are tested by the limits of their true effects, which "
            "is cautious. A change in their variance or strength moves them too."
        )
    if any((change.table["verdict"] == "no test").any() for change in changes):
        notes.append(
            '"No test" marks a level without a standard error in one of the fits: it is under a lasso, on a '
            "bound, aliased, or has no finite estimate."
        )
    return notes


def _is_curve(change: Change) -> bool:
    return len(change.axes) == 1 and next(iter(change.axes.values())).is_numeric


def _findings(change: Change) -> str:
    table = change.table
    style = "+.4g" if change.measure == "effect" else "+.1%"
    findings = []
    for verdict in sorted(set(table["verdict"]) - {""}, key=lambda each: (not each.startswith(MOVED), each)):
        is_so = (table["verdict"] == verdict).to_numpy()
        rows = table[is_so]
        if verdict in ("new term", "term dropped"):
            findings.append(verdict)
        elif not change.axes:
            findings.append(f"{verdict}: {rows['change'].iloc[0]:{style}}")
        elif _is_curve(change):
            # The base has no test, and does not break a stretch.
            places = np.flatnonzero(is_so)
            gaps = np.cumsum(~is_so & table["pvalue"].notna().to_numpy())[places]
            runs = np.split(table.index[places].to_numpy(), np.flatnonzero(np.diff(gaps)) + 1)
            stretches = [
                f"between {run[0]} and {run[-1]}" if len(run) > 1 else f"at {run[0]}" for run in runs
            ]
            findings.append(f"{verdict}: {first_few(stretches, _MOST_NAMED)}")
        else:
            rows = rows.sort_values("pvalue", kind="stable")
            named = [
                f"{level} ({x:{style}})" if np.isfinite(x) else level for level, x in rows["change"].items()
            ]
            findings.append(f"{verdict}: {first_few(named, _MOST_NAMED)}")
    if table["pvalue"].notna().any() and not table["verdict"].str.startswith(MOVED).any():
        findings.insert(0, "within chance")
    return "; ".join(findings) or "the same"


def _variable(page: Page, change: Change) -> None:
    table = change.table
    page.heading(_name(change))
    if change.axes:
        title = f"{change.term}, against {change.base}" + (
            f", at {change.condition}" * bool(change.condition)
        )
        page.figure(_picture(change, title), title)
    elif change.condition:
        page.note(f"This is the rate at {change.condition}.")
    if len(table) > MOST_LISTED:
        page.note(
            f"Of {counted(len(table), 'level')}, these are the {MOST_LISTED:,} with the least p-values."
        )
        table = table.iloc[np.sort(np.argsort(table["pvalue"].to_numpy(), kind="stable")[:MOST_LISTED])]
    if change.measure != "effect":
        shares = ["" if np.isnan(x) else f"{round(x, 4) + 0.0:+.2%}" for x in table["change"]]
        table = table.assign(change=shares)
    names = {name: name.replace(side, new) for name in table for side, new in _NAMES.items() if side in name}
    table = table.rename(columns=names).rename_axis(change.term if change.axes else None)
    section = as_section("", table.drop(columns="exposure") if table["exposure"].isna().all() else table)
    section.header[-1] = ""
    if _is_curve(change):
        page.numbers(section)
    else:
        page.section(section, "short")


def _picture(change: Change, title: str) -> Figure:
    """Both fits with their limits, over the new exposure. What moved by more than chance is ringed."""
    table = change.table
    figure, (axes,) = new_axes(title, height=3.6)
    is_curve = _is_curve(change)
    is_cloud = not is_curve and len(table) > MOST_LABELS
    by_size = is_cloud and not any(axis.is_numeric for axis in change.axes.values())
    if by_size:
        table = table.sort_values("exposure", ascending=False, kind="stable")
    x = np.arange(len(table), dtype=float)
    if is_curve:
        (axis,) = change.axes.values()
        x = positions_on(axes.xaxis, axis.shown(axis.points))
        if axis.is_skewed:
            by_ratios(axes.xaxis)
    dodge = 0.0 if is_curve or is_cloud else 0.1
    handles = {}
    for side, colour, at in zip(SIDES, (GREY, COLOURS[0]), (x - dodge, x + dodge), strict=True):
        limits = table[f"{side}_lower"], table[f"{side}_upper"]
        if is_curve:
            axes.fill_between(at, *limits, color=colour, alpha=0.15, linewidth=0)
        else:
            axes.vlines(at, *limits, color=colour, alpha=min(0.6, 50 / len(x)), linewidth=1.2)
        style = "-" if is_curve else "." if is_cloud else "o"
        (handles[_NAMES[side]],) = axes.plot(at, table[side], style, color=colour, markersize=4)
    for verdict, name, marker in ((MOVED, MOVED, "o"), (MOVED_IF_ADDED, "if only added", "s")):
        if (is_so := (table["verdict"] == verdict).to_numpy()).any():
            ring: dict[str, Any] = {
                "color": COLOURS[1],
                "fillstyle": "none",
                "markersize": 5 if is_curve else 10,
            }
            (handles[name],) = axes.plot(x[is_so] + dodge, table["after"][is_so], marker, **ring)
    limits = table.filter(regex="_(lower|upper)$").to_numpy().ravel()
    fit_range(axes, table[list(SIDES)].to_numpy().ravel(), limits)
    axes.axhline(float(change.measure != "effect"), color=GREY, linewidth=0.7, zorder=1)
    axes.set(xlabel=as_text(change.term), ylabel=change.measure)
    if by_size:
        axes.set_xlabel(as_text(f"{len(table):,} levels of {change.term}, largest first"))
    elif not is_curve:
        label_levels(axes, table.index, change.term)
    if table["exposure"].any():
        exposure_bars(axes, x, table["exposure"].fillna(0.0).to_numpy(), is_curve)
    legend(axes, list(handles.values()), list(handles))
    return figure
