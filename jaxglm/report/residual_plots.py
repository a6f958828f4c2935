"""Pictures of residuals: against the expected rate or any variable, against the normal, and in the tail."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from jaxglm.analysis.diagnostics.residuals import PREDICTOR
from jaxglm.data.labels import MISSING_LEVEL, label
from jaxglm.data.seeds import generator
from jaxglm.report.axes import (
    COLOURS,
    GREY,
    MOST_LABELS,
    PALE,
    as_text,
    by_ratios,
    label_levels,
    legend,
    new_axes,
)

# More points than this hide each other, and are drawn as a density.
_MOST_POINTS = 5_000
# Values that span this ratio get a logarithmic axis.
_WIDE_RATIO = 30
# Quantile residuals are drawn by default if this share of the rows has one.
_MOSTLY = 0.9
# The running mean has up to so many points, each of at least so many rows.
_MOST_MEANS = 30
_ROWS_IN_MEAN = 50
# A number with no more values than this gets a box for each.
_FEW_VALUES = 12
# A histogram has so many bars.
_BARS = 30
# Replicates are drawn as up to so many rows.
_MOST_REPEATS = 500_000


def _scatter(axes: Axes, x: np.ndarray, values: np.ndarray) -> None:
    if len(x) > _MOST_POINTS:
        # A few extreme values would squeeze all others into a corner. They are drawn at the edge.
        x = np.clip(x, *np.quantile(x, [0.001, 0.999]))
    if wide := x.min() > 0 and x.max() > _WIDE_RATIO * x.min():
        axes.set_xscale("log")
    if len(x) > _MOST_POINTS and np.ptp(x) > 0:
        scale: Any = "log" if wide else "linear"
        # No more columns than values, or the empty ones would show as stripes. A few values are stripes.
        count = len(np.unique(x))
        columns = min(55, count - 1) if count > _FEW_VALUES else 55
        axes.hexbin(
            x,
            values,
            gridsize=(columns, 31),
            bins="log",
            mincnt=1,
            xscale=scale,
            cmap="viridis_r",
            linewidths=0,
        )
    else:
        axes.plot(x[:_MOST_POINTS], values[:_MOST_POINTS], ".", color=COLOURS[0], alpha=0.6, markersize=4)
    axes.axhline(0, color=GREY, linewidth=0.7)


def _scatter_with_means(axes: Axes, x: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    """Draw the residuals under a line of their means in bands of about equal size, and give those means."""
    _scatter(axes, x, values)
    count = min(_MOST_MEANS, max(len(x) // _ROWS_IN_MEAN, 1))
    edges = np.unique(np.quantile(x, np.arange(1, count) / count))
    means = _means(np.searchsorted(edges, x), x, values)
    axes.plot(means["x"], means["mean"], color=COLOURS[1])
    return means


def _means(codes: np.ndarray, x: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    rows = pd.DataFrame({"x": x, "residual": values})
    return rows.groupby(codes).agg(x=("x", "mean"), mean=("residual", "mean"), stderr=("residual", "sem"))


def residuals(table: pd.DataFrame, column: str | None) -> Figure:
    has_quantiles = "quantile" in table and table["quantile"].notna().mean() > _MOSTLY
    kinds = ["quantile"] if has_quantiles else ["standardised_deviance", "pearson", "quantile"]
    column = column or next(kind for kind in kinds if kind in table)
    rows = table[np.isfinite(table[column])]
    if "replicate" in rows and len(rows):
        rows = _repeated(rows)
    figure, (left, right) = new_axes(table.attrs["title"], 2)
    if rows.empty:
        return figure
    values = rows[column].to_numpy()
    left.set_ylabel(column.replace("_", " ") + (" residual" if column != "leverage" else ""))
    if by := table.attrs.get("by"):
        _against_variable(left, right, rows[by], values)
        return figure
    _against_fitted(left, rows, values)
    # Evenly along the normal scale, which keeps every point in the tails.
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 1000)))
    right.plot(normal[shown], np.sort(values)[shown], ".", color=COLOURS[0], markersize=3)
    right.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
    right.set(xlabel="standard normal quantile", ylabel="sorted values")
    return figure


def _against_fitted(axes: Axes, rows: pd.DataFrame, values: np.ndarray) -> None:
    """Draw the residuals against the expected rate, or the first predictor that varies, or else alone."""
    predictors = [name for name in rows if name.startswith(PREDICTOR) and rows[name].nunique() > 1]
    if fitted := "rate" if "rate" in rows else next(iter(predictors), None):
        # A custom likelihood keeps rows with no exposure, which have no rate.
        is_known = np.isfinite(rows[fitted].to_numpy())
        _scatter_with_means(axes, rows[fitted].to_numpy()[is_known], values[is_known])
        axes.set_xlabel("expected rate" if fitted == "rate" else as_text(fitted))
        return
    _, edges, _ = axes.hist(values, _BARS, density=True, color=PALE)
    x = np.linspace(edges[0], edges[-1], 200)
    axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=COLOURS[1])
    axes.set(xlabel=axes.get_ylabel(), ylabel="density, and the standard normal's")


def _repeated(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows as often as their `replicate` says, or an even sample of those, each randomised anew."""
    ends = rows["replicate"].cumsum().to_numpy()
    count = max(len(rows), round(min(ends[-1], _MOST_REPEATS)))
    rows = rows.iloc[np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)]
    if "quantile" not in rows:
        return rows
    low, high = special.ndtr(rows[["least_quantile", "most_quantile"]].to_numpy().T)
    drawn = special.ndtri(low + generator(0, "residuals").random(count) * (high - low))
    # Far out in a tail, the chances round to 0 or 1.
    return rows.assign(quantile=np.where((high > low) & np.isfinite(drawn), drawn, rows["quantile"]))


def _against_variable(left: Axes, right: Axes, variable: pd.Series, values: np.ndarray) -> None:
    """Draw the spread of the residuals, and beside it their means, whose trend the spread would hide."""
    name = str(variable.name)
    if variable.dtype.kind == "f" and variable.nunique() > _FEW_VALUES:
        is_known = variable.notna().to_numpy()
        means = _scatter_with_means(left, variable.to_numpy()[is_known], values[is_known])
        right.set_xscale(left.get_xscale())
        if not is_known.all():
            name += f" (missing in {np.sum(~is_known):,} rows)"
        for axes in (left, right):
            axes.set_xlabel(as_text(name))
    else:
        means = _boxes(left, right, variable, values)
    right.errorbar(means["x"], means["mean"], 1.96 * means["stderr"], fmt="o", color=COLOURS[1], markersize=3)
    right.axhline(0, color=GREY, linewidth=0.7)
    right.set_ylabel("mean, with 95% limits")


def _boxes(left: Axes, right: Axes, variable: pd.Series, values: np.ndarray) -> pd.DataFrame:
    """Draw a box for each level, or for the largest ones, and give their means."""
    name = str(variable.name)
    codes, levels = pd.factorize(variable, sort=True, use_na_sentinel=False)
    sizes = np.bincount(codes)
    shown = np.sort(np.argsort(-sizes, kind="stable")[: MOST_LABELS // 2])
    if len(shown) < len(levels):
        name = f"the largest {len(shown)} of {len(levels):,} levels of {name}"
    left.boxplot(
        [values[codes == code] for code in shown],
        positions=np.arange(len(shown)),
        patch_artist=True,
        boxprops={"facecolor": PALE},
        medianprops={"color": COLOURS[1]},
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": COLOURS[0]},
    )
    left.axhline(0, color=GREY, linewidth=0.7)
    labels = [MISSING_LEVEL if pd.isna(level) else label(level) for level in levels[shown]]
    for axes in (left, right):
        label_levels(axes, labels, name, panels=2)
    is_shown = np.isin(codes, shown)
    places = np.searchsorted(shown, codes[is_shown])
    return _means(places, places, values[is_shown])


def crunched(table: pd.DataFrame, _: str | None) -> Figure:
    figure, (axes,) = new_axes(table.attrs["title"])
    _scatter(axes, table["rate"].to_numpy(), table["residual"].to_numpy())
    axes.set(xlabel="expected rate", ylabel="residual of the group")
    axes.axhspan(-1.96, 1.96, color=COLOURS[0], alpha=0.07, linewidth=0)
    return figure


def tail(table: pd.DataFrame, _: str | None) -> Figure:
    """Draw the shares above each amount, with the band in which the actual one is likely to lie."""
    figure, (axes,) = new_axes(table.attrs["title"])
    seen = table[table["actual"] > 0]
    counts = seen["actual"] * seen["rows"]
    limits = (
        special.betaincinv(counts, seen["rows"] - counts + 1, 0.025),
        special.betaincinv(counts + 1, np.maximum(seen["rows"] - counts, 1e-9), 0.975),
    )
    axes.fill_between(seen.index, *limits, color=PALE, linewidth=0)
    handles = {"actual": axes.plot(seen.index, seen["actual"], "o", color="black", markersize=3, zorder=3)[0]}
    for name, colour in zip(table.columns[2:], cycle(COLOURS)):
        handles[name] = axes.plot(table.index, table[name].where(table[name] > 0), color=colour)[0]
    by_ratios(axes.xaxis)
    axes.set(xlabel="amount", ylabel="share of claims above it", yscale="log")
    axes.set_ylim(seen["actual"].min() / 10, 1.3)
    legend(axes, list(handles.values()), list(handles))
    return figure
