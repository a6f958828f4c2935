"""The picture of one table of a tariff, with its exposure, today's relativity and the observed one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxglm.analysis.grouping import quantile_codes
from jaxglm.pricing.plans.keys import NUMBER, Key
from jaxglm.pricing.plans.review import LIMITED, observed_limits
from jaxglm.pricing.plans.tables import RateTable
from jaxglm.report.axes import COLOURS, GREY, as_text, exposure_bars, fit_range, label_levels, new_axes

# With more levels than this, the claims of each are mostly noise, so they are pooled into so many groups.
_MOST_SEPARATE = 30
_POOLS = 15
# Numbers with more values than this are more likely codes than amounts, and are put in order of relativity.
_MOST_NUMBERS = 100
_MOST_PANELS = 3
# What today's relativity is called where it comes from today's premiums, and not from its tables.
IMPLIED = "implied today"
# The columns of relativities that are drawn as lines, and the colours of those beside the table's own.
_BESIDE = {LIMITED: COLOURS[2], "today": GREY, IMPLIED: GREY}
RATES = ("relativity", *_BESIDE)


def table_picture(title: str, levels: pd.DataFrame, table: RateTable, with_map: bool = True) -> Figure:
    """Draw a table's levels, as `Review.by_level` gives them or with their `relativity` alone."""
    counts = [levels.index.get_level_values(place).nunique() for place in range(levels.index.nlevels)]
    if len(counts) == 2 and min(counts) <= _MOST_PANELS:
        split = 0 if counts[0] < counts[1] else 1
        name = levels.index.names[split]
        by_level = levels.groupby(level=split, sort=False)
        panels = {f"{name} = {level}": rows.droplevel(split) for level, rows in by_level}
    else:
        panels = {"": levels}
    is_grid = len(table.keys) == 2 and not table.is_curve and all(key.is_banded for key in table.keys)
    has_map = with_map and is_grid and "" in panels
    figure, all_axes = new_axes(title, len(panels) + has_map)
    if has_map:
        _map(figure, all_axes.pop(0), table, levels)
    handles: dict[str, Any] = {}
    for axes, (heading, rows) in zip(all_axes, panels.items(), strict=True):
        is_ordered = _is_ordered(rows, table)
        handles = _levels(axes, rows, levels, is_ordered, len(panels) + has_map)
        if heading:
            axes.set_title(as_text(heading), fontsize=10)
    lines = [line for axes in all_axes for line in axes.lines]
    bars = [bar for axes in all_axes for bar in axes.collections if isinstance(bar, LineCollection)]
    ends = [np.reshape(segment, (-1, 2))[:, 1] for bar in bars for segment in bar.get_segments()]
    drawn = np.concatenate([*ends, *(np.asarray(line.get_ydata(), float) for line in lines)])
    rates = np.concatenate(
        [np.asarray(line.get_ydata(), float) for line in lines if line.get_label() in RATES]
    )
    for axes in all_axes:
        fit_range(axes, rates, drawn)
        _mark_beyond_range(axes)
    all_axes[0].set_ylabel("relativity")
    if len(handles) > 1:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _mark_beyond_range(axes: Axes) -> None:
    """Show an observed relativity that is off the picture as an arrowhead at its edge."""
    bottom, top = axes.get_ylim()
    for line in [line for line in axes.lines if line.get_marker() == "D"]:
        x, y = np.asarray(line.get_data(), float)
        for is_beyond, edge, marker in ((y > top, top, "^"), (y < bottom, bottom, "v")):
            at_edge = np.full(is_beyond.sum(), edge)
            axes.scatter(x[is_beyond], at_edge, 30, COLOURS[1], marker=marker, clip_on=False, zorder=5)
    axes.set_ylim(bottom, top)


def _is_ordered(rows: pd.DataFrame, table: RateTable) -> bool:
    """Whether the levels are drawn in their own order, and not in that of their relativities."""
    if len(rows) <= _MOST_SEPARATE:
        return True
    if rows.index.nlevels > 1:
        return False
    key = next((key for key in table.keys if key.expression.name == rows.index.name), None)
    if key is None or key.is_banded:
        return True
    return key.type == NUMBER and len(rows) <= _MOST_NUMBERS


def _levels(
    axes: Axes, rows: pd.DataFrame, levels: pd.DataFrame, is_ordered: bool, panels: int
) -> dict[str, Any]:
    """Draw one panel's `rows` of all the `levels`."""
    name = " and ".join(map(str, rows.index.names))
    if not is_ordered:
        rows = rows.sort_values("relativity")
    x = np.arange(len(rows))
    is_few = len(rows) <= _MOST_SEPARATE
    marker = "o" if is_few else ""
    own: dict[str, Any] = {"color": COLOURS[0], "marker": marker, "markersize": 4, "zorder": 4}
    handles = {"new": axes.plot(x, rows["relativity"], label="relativity", **own)[0]}
    for column in rows.columns.intersection(list(_BESIDE)):
        # A level that the book lacks has no value, and a line is not drawn to or from such a gap.
        known = rows[column].notna().to_numpy()
        shown = rows.assign(place=x)[known] if is_ordered else _pooled(rows)
        places, values = shown["place"], shown[column]
        style: dict[str, Any] = {"marker": "s" if len(places) <= _MOST_SEPARATE else "", "markersize": 3}
        (handles[column],) = axes.plot(
            places, values, "--", color=_BESIDE[column], label=column, zorder=5, **style
        )
    if "observed" in rows:
        shown = rows.assign(place=x) if is_few else _pooled(rows)
        axes.vlines(shown["place"], *observed_limits(shown, levels), color=COLOURS[1], linewidth=1, zorder=2)
        (handles["observed, with 95% limits"],) = axes.plot(
            shown["place"], shown["observed"], "D", markersize=4.5, color=COLOURS[1], zorder=3
        )
    axes.axhline(1, color=GREY, linewidth=0.7, zorder=1)
    if is_ordered:
        texts = [":".join(level) if isinstance(level, tuple) else level for level in rows.index]
        label_levels(axes, texts, name, panels)
    else:
        noun = "cells" if rows.index.nlevels > 1 else "levels"
        axes.set_xlabel(as_text(f"{len(rows):,} {noun} of {name}, lowest first"))
    if "exposure" in rows and rows["exposure"].any():
        exposure_bars(axes, x, rows["exposure"].to_numpy(), is_curve=False)
    return handles


def _pooled(rows: pd.DataFrame) -> pd.DataFrame:
    """The mean `place` and relativities of runs of levels of about equal weight, with their totals."""
    rows = rows.assign(place=np.arange(len(rows)))[rows["weight"] > 0]
    weight = rows["weight"].to_numpy()
    pools = quantile_codes(rows["place"].to_numpy(), weight, _POOLS)
    totals = {name: np.bincount(pools, rows[name]) for name in ("weight", "variance") if name in rows}
    averaged = rows.columns.intersection(["place", "observed", *_BESIDE])
    means = {name: np.bincount(pools, weight * rows[name]) / totals["weight"] for name in averaged}
    return pd.DataFrame(totals | means)


def _map(figure: Figure, axes: Axes, table: RateTable, levels: pd.DataFrame) -> None:
    """Colour the cells of two banded numbers. Those with no rows in the book are pale."""
    order = np.ix_(*([key.levels.index(level) for level in _rising(key)] for key in table.keys))
    logs = np.log(table.values.reshape(table.shape)[order])
    cells = pd.MultiIndex.from_product([_rising(key) for key in table.keys])
    is_used = cells.isin(levels.index).reshape(logs.shape)
    norm = CenteredNorm(0, np.nanmax(np.abs(logs[is_used]), initial=0.01))
    opacity: Any = np.where(is_used, 1, 0.2).T
    mesh = axes.pcolormesh(*map(_drawn_edges, table.keys), logs.T, norm=norm, cmap="RdBu_r", alpha=opacity)
    axes.grid(False)
    axes.set(xlabel=as_text(table.keys[0].expression.name), ylabel=as_text(table.keys[1].expression.name))
    bar = figure.colorbar(ScalarMappable(norm, mesh.get_cmap()), ax=axes, location="top", aspect=30)
    ticks = np.linspace(-1, 1, 5) * norm.halfrange
    bar.set_ticks(ticks.tolist(), labels=[f"{x:.2f}" for x in np.exp(ticks)], fontsize=8)


def _rising(key: Key) -> list[str]:
    return sorted(key.intervals, key=key.intervals.__getitem__)


def _drawn_edges(key: Key) -> np.ndarray:
    """The edges of a key's bands, with a finite width for the open ones at its ends."""
    ends = [key.intervals[level] for level in _rising(key)]
    edges = np.array([*(low for low, _ in ends), ends[-1][1]])
    finite = edges[np.isfinite(edges)] if len(ends) > 1 else np.zeros(1)
    margin = 0.06 * np.ptp(finite) or 1.0
    return np.nan_to_num(edges, neginf=finite[0] - margin, posinf=finite[-1] + margin)
