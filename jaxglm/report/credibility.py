"""The levels of a grouping factor with their limits, beside their credibility."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxglm.report.axes import COLOURS, GREY, as_text, by_ratios, label_levels, new_axes

# So many levels can each have a label. Of more than the second number, an even sample is drawn.
_MOST_LABELLED = 40
_MOST_DRAWN = 2_000
# Values that span this ratio get a logarithmic axis.
_WIDE_RATIO = 10


def credibility(table: pd.DataFrame, _: str | None) -> Figure:
    """Draw the levels from the lowest to the highest, and their credibility against their exposure."""
    measure = "relativity" if "relativity" in table else "effect"
    figure, (left, right) = new_axes(table.attrs["title"], 2)
    left.get_gridspec().set_width_ratios([2, 1])  # type: ignore[union-attr]
    ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_DRAWN).round().astype(int))
    drawn = table.iloc[np.argsort(table[measure].to_numpy(), kind="stable")[ranks]]
    _levels(left, drawn, ranks, measure, len(table))
    left.set_ylabel(table.attrs.get("measure") or measure)

    exposed = drawn[drawn["exposure"] > 0]
    is_few = len(table) <= _MOST_LABELLED
    right.plot(
        exposed["exposure"], exposed["credibility"], "o", color=COLOURS[0], markersize=4 if is_few else 1.5
    )
    if exposed["exposure"].max() > _WIDE_RATIO * exposed["exposure"].min():
        by_ratios(right.xaxis)
    right.set(xlabel="exposure", ylabel="credibility", ylim=(-0.02, 1.02))
    right.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _levels(axes: Axes, drawn: pd.DataFrame, ranks: np.ndarray, measure: str, count: int) -> None:
    name = str(drawn.index.name)
    if count <= _MOST_LABELLED:
        axes.vlines(ranks, drawn["lower"], drawn["upper"], color=COLOURS[0], alpha=0.5, linewidth=1.2)
        axes.plot(ranks, drawn[measure], "o", color=COLOURS[0], markersize=4)
        label_levels(axes, drawn.index, name)
    else:
        width = min(300 / len(drawn), 1.2)
        axes.vlines(ranks + 1, drawn["lower"], drawn["upper"], color=COLOURS[0], alpha=0.3, linewidth=width)
        axes.plot(ranks + 1, drawn[measure], color=COLOURS[0], linewidth=1.6)
        sample = f" ({len(drawn):,} drawn)" if len(drawn) < count else ""
        axes.set_xlabel(as_text(f"{count:,} levels of {name}, lowest first{sample}"))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.locator_params("x", nbins=5)
    axes.axhline(float(measure == "relativity"), color=GREY, linewidth=0.7, zorder=1)
    if measure == "relativity" and drawn["upper"].max() > _WIDE_RATIO * drawn["lower"].min():
        by_ratios(axes.yaxis)
